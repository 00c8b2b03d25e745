//! Another instrument at the address: always a warning, and with `expect` no value and no write.

use flowgate::config::Config;
use flowgate::input::Source;
use flowgate::tag::Standard::*;
use flowgate::tag::{Condition, Failure, Quality, Reason};
use tokio::time::sleep;

use crate::kinds::{APLISENS, BROOKS, BURKERT_SERIAL, Kind, MODBUS, PROPAR_BINARY};
use crate::log::Log;
use crate::plant::{Plant, SECOND};
use crate::support::Fault;

for_every_kind!(a_swap_is_logged, a_wrong_instrument_is_neither_shown_nor_driven);

async fn a_swap_is_logged(kind: &Kind) {
    let plant = Plant::steady(kind, "").await;
    let (log, old) = (Log::start(), plant.text(SerialNumber).unwrap());
    plant.cause("d0", Fault::Swap);
    sleep(SECOND * 10).await;
    let told = format!("serial number is {} and was {old}", plant.text(SerialNumber).unwrap());
    let lines = log.take();
    let is_it = |line: &&String| line.starts_with("WARN") && line.contains(&told);
    assert_eq!(lines.iter().filter(is_it).count(), 1, "{lines:?}");
}

async fn a_wrong_instrument_is_neither_shown_nor_driven(kind: &Kind) {
    let right = Plant::steady(kind, "").await.text(SerialNumber).unwrap();
    let failsafe = "failsafe = { after = '20s', setpoint_percent = 0 }";
    let failsafe = if kind.can_write("setpoint") { failsafe } else { "" };
    let plant =
        Plant::steady(kind, &format!("expect = {{ serial_number = '{right}' }}\n{failsafe}")).await;
    let serial_number = plant.process(0, |process| process.serial_number);
    plant.cause("d0", Fault::Silent);
    sleep(SECOND * 5).await;
    plant.cause("d0", Fault::Swap);
    plant.process(0, |process| process.setpoint_percent = 60.0);
    plant.clear_faults();
    plant.throughout(SECOND * 40, "no flow", || plant.good(0, Flow).is_none()).await;
    assert_eq!(plant.condition(0), Condition::WrongInstrument);
    assert!(plant.text(SerialNumber).is_some_and(|shown| shown != right));
    for tag in [Flow, Total] {
        let reading = plant.devices[0].view().reading(tag).unwrap();
        assert_eq!((reading.held, reading.quality), (None, Quality::Bad(Reason::WRONG_INSTRUMENT)));
    }
    for tag in [SetpointPercent, ResetTotal].into_iter().filter(|tag| kind.can_write(tag.name())) {
        assert_eq!(plant.write(tag, 1).await, Err(Failure::Rejected));
    }
    assert_eq!(plant.process(0, |process| (process.setpoint_percent, process.resets)), (60.0, 0));
    plant.process(0, |process| process.serial_number = serial_number);
    plant.cause("d0", Fault::Restart);
    plant.within(SECOND * 10, "the right one again", || plant.all_good()).await;
}

#[tokio::test(start_paused = true)]
async fn the_gas_and_the_range_count_too_in_any_unit() {
    for kind in [&PROPAR_BINARY, &BROOKS, &MODBUS] {
        let plain = Plant::steady(kind, "").await;
        let (fluid, range) =
            (plain.text(Fluid).unwrap(), plain.devices[0].view().native_range().unwrap());
        let per_hour =
            format!("{} {}", range.value * 60.0, range.unit.name().replace("/min", "/h"));
        for keys in
            [format!("fluid = '{}'", fluid.to_uppercase()), format!("full_scale = '{per_hour}'")]
        {
            let plant = Plant::steady(kind, &format!("expect = {{ {keys} }}")).await;
            plant.cause("d0", Fault::OtherGas);
            plant
                .within(SECOND * 5, &keys, || plant.condition(0) == Condition::WrongInstrument)
                .await;
            plant.cause("d0", Fault::OtherGas);
            plant.within(SECOND * 5, &keys, || plant.all_good()).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_swap_between_rare_polls_is_noticed_before_a_write() {
    let right = Plant::steady(&MODBUS, "").await.text(SerialNumber).unwrap();
    let keys = format!("expect = {{ serial_number = {right} }}\npoll = '1h'\nslow_poll = '1h'");
    let plant = Plant::steady(&MODBUS, &keys).await;
    sleep(SECOND * 60).await;
    assert_eq!(plant.write(SetpointPercent, 20.0).await, Ok(()));
    sleep(SECOND * 60).await;
    plant.cause("d0", Fault::Swap);
    assert_eq!(plant.write(SetpointPercent, 50.0).await, Err(Failure::Rejected));
    assert_eq!(plant.process(0, |process| process.setpoint_percent), 0.0);
}

#[test]
fn what_cannot_be_checked_is_a_config_error() {
    for (kind, keys, words) in [
        (&BROOKS, "expect = {}", "names nothing"),
        (&BROOKS, "expect = { serial = '1' }", "serial_number"),
        (&APLISENS, "expect = { fluid = 'water' }", "does not tell its `fluid`"),
        (
            &BURKERT_SERIAL,
            "expect = { full_scale = '20 Nl/min' }",
            "does not tell its `full_scale`",
        ),
        (&APLISENS, "deviation = { percent = 5, after = '1s' }", "no `setpoint` to compare"),
        (&BROOKS, "deviation = { percent = nan, after = '1s' }", "must be above 0"),
    ] {
        let error = Config::parse(&Source::new("plant.toml", &kind.config(1, "", keys))).err();
        assert!(error.is_some_and(|error| error.to_string().contains(words)), "{keys}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_swap_that_costs_one_poll_is_noticed_before_any_value_shows() {
    let right = Plant::steady(&MODBUS, "").await.text(SerialNumber).unwrap();
    let keys = format!("expect = {{ serial_number = {right} }}\nslow_poll = '1h'");
    let plant = Plant::online(&MODBUS.config(1, "timeout = '1500ms'", &keys)).await;
    plant.inject("d0", Fault::Silent, crate::support::When::ONCE);
    sleep(SECOND).await;
    plant.cause("d0", Fault::Swap);
    plant.process(0, |process| (process.frozen, process.flow_percent) = (true, 77.0));
    plant
        .throughout(SECOND * 5, "not its flow", || {
            plant.good(0, FlowPercent).is_none_or(|it| it < 70.0)
        })
        .await;
    assert_eq!(plant.condition(0), Condition::WrongInstrument);
}
