//! The standard tags mean the same for every driver, and the table in the docs says who has which.

use flowgate::tag::Standard::{self, *};
use flowgate::tag::{
    self, Alarms as Alarm, Condition, Failure, Quality, Reason, ValveMode as Mode,
};
use tokio::time::sleep;

use crate::kinds::Kind;
use crate::plant::{Plant, SECOND};
use crate::support::{self, Fault, Valve, is_near};

for_every_kind!(
    it_has_the_tags_that_the_docs_list,
    flow_percent_and_range_agree,
    a_setpoint_in_either_spelling_moves_the_flow,
    each_valve_mode_does_what_it_says,
    the_total_counts_the_flow_and_resets,
    a_failure_makes_the_flow_bad,
    silence_takes_it_offline_and_it_returns,
    nothing_is_changed_unasked,
);

async fn it_has_the_tags_that_the_docs_list(kind: &Kind) {
    let plant = Plant::steady(kind, "").await;
    let readable = Standard::ALL.into_iter().filter(|tag| tag.def().access.read);
    let found =
        |tag: Standard| (tag, plant.devices[0].view().reading(tag).map(|reading| reading.quality));
    let documented = |tag: Standard| (tag, kind.has(tag.name()).then_some(Quality::Good));
    let wrong: Vec<_> = readable.filter(|tag| found(*tag) != documented(*tag)).map(found).collect();
    assert_eq!(wrong, []);
}

async fn flow_percent_and_range_agree(kind: &Kind) {
    let plant = Plant::steady(kind, "").await;
    plant.process(0, |process| (process.flow_percent, process.temperature) = (62.5, 31.5));
    let range = plant.process(0, |process| process.range());
    plant.shows(Flow, range * 0.625).await;
    let unit = |tag| plant.devices[0].view().reading(tag).and_then(|reading| reading.unit);
    assert!(unit(Flow).unwrap().is_rate());
    for (tag, expected) in
        [(FlowPercent, 62.5), (FullScale, range), (Temperature, 31.5), (ValvePercent, 57.5)]
    {
        if kind.has(tag.name()) {
            plant.shows(tag, expected).await;
        }
    }
    for tag in [FullScale, Setpoint].into_iter().filter(|tag| kind.has(tag.name())) {
        assert_eq!(unit(tag), unit(Flow));
    }
}

async fn a_setpoint_in_either_spelling_moves_the_flow(kind: &Kind) {
    let plant = Plant::online(&kind.config(1, "", "")).await;
    if !kind.can_write("setpoint") {
        return assert_eq!(plant.write(Setpoint, 1.0).await, Err(Failure::NotWritable));
    }
    let range = plant.process(0, |process| process.range());
    for (tag, value, percent) in
        [(SetpointPercent, 30.0, 30.0), (Setpoint, range * 0.75, 75.0), (Setpoint, 0.0, 0.0)]
    {
        assert_eq!(plant.write(tag, value).await, Ok(()));
        assert!(is_near(plant.process(0, |process| process.setpoint_percent), percent));
        plant.shows(SetpointPercent, percent).await;
        plant.shows(Setpoint, range * percent / 100.0).await;
        plant.shows(FlowPercent, percent).await;
    }
    assert_eq!(plant.write(Setpoint, range * 1.01).await, Err(Failure::OutOfRange));
    assert_eq!(plant.write(SetpointPercent, -1.0).await, Err(Failure::OutOfRange));
}

async fn each_valve_mode_does_what_it_says(kind: &Kind) {
    let plant = Plant::online(&kind.config(1, "", "")).await;
    if !kind.can_write("valve_mode") {
        return assert_eq!(plant.write(ValveMode, Mode::Closed).await, Err(Failure::NotWritable));
    }
    let valve = || plant.process(0, |process| process.valve);
    plant.write(SetpointPercent, 50.0).await.unwrap();
    for (mode, expected) in
        [(Mode::Closed, Valve::Closed), (Mode::Open, Valve::Open), (Mode::Hold, Valve::Hold)]
    {
        let outcome = plant.write(ValveMode, mode).await;
        if kind.documented("valve_mode").contains(&format!("no {}", mode.name())) {
            assert!(
                matches!(outcome, Err(Failure::Rejected | Failure::NotWritable)),
                "{outcome:?}"
            );
            assert_eq!(valve(), Valve::Control);
            continue;
        }
        assert_eq!((outcome, valve()), (Ok(()), expected));
        plant.shows(ValveMode, f64::from(mode as u8)).await;
        // A setpoint is kept for later, and does not end the override.
        assert_eq!((plant.write(SetpointPercent, 20.0).await, valve()), (Ok(()), expected));
        assert_eq!(
            (plant.write(ValveMode, Mode::Control).await, valve()),
            (Ok(()), Valve::Control)
        );
        plant.shows(ValveMode, 0.0).await;
        plant.shows(FlowPercent, 20.0).await;
        plant.write(SetpointPercent, 50.0).await.unwrap();
    }
    assert_eq!(plant.write(ValveMode, Mode::Other).await, Err(Failure::OutOfRange));
}

async fn the_total_counts_the_flow_and_resets(kind: &Kind) {
    let plant = Plant::steady(kind, "").await;
    plant.process(0, |process| process.total = 1234.5);
    plant.shows(Total, 1234.5).await;
    let unit = |tag| plant.devices[0].view().reading(tag).unwrap().unit.unwrap();
    let per_second = tag::Unit::named(&format!("{}/s", unit(Total)));
    let factor = unit(Flow).factor_to(&per_second).expect("the total is the flow's integral");
    assert!(is_near(1.0 / factor, plant.process(0, |process| process.time_base)));
    if !kind.can_write("reset_total") {
        return assert_eq!(plant.write(ResetTotal, 1).await, Err(Failure::NotWritable));
    }
    assert_eq!(plant.write(ResetTotal, 0).await, Ok(()));
    assert_eq!(plant.process(0, |process| process.resets), 0);
    assert_eq!(plant.write(ResetTotal, 1).await, Ok(()));
    assert_eq!(plant.process(0, |process| process.resets), 1);
    plant.shows(Total, 0.0).await;
}

async fn a_failure_makes_the_flow_bad(kind: &Kind) {
    let plant = Plant::steady(kind, "").await;
    let state = || {
        let view = plant.devices[0].view();
        (view.alarms(), view.reading(Flow).unwrap().quality)
    };
    assert_eq!(state(), (Alarm::NONE, Quality::Good));
    for (condition, name, alarm, quality) in [
        (
            support::Condition::Failure,
            "failure",
            Alarm::FAILURE,
            Quality::Bad(Reason::INSTRUMENT_FAILURE),
        ),
        (support::Condition::LowFlow, "low_flow", Alarm::LOW_FLOW, Quality::Good),
        (support::Condition::HighFlow, "high_flow", Alarm::HIGH_FLOW, Quality::Good),
        (
            support::Condition::EmptyPipe,
            "empty_pipe",
            Alarm::EMPTY_PIPE,
            Quality::Uncertain(Reason::EMPTY_PIPE),
        ),
    ] {
        plant.process(0, |process| process.condition = condition);
        sleep(SECOND).await;
        let expected = if kind.has(name) { (alarm, quality) } else { (Alarm::NONE, Quality::Good) };
        assert_eq!(state(), expected, "{name}");
        plant.process(0, |process| process.condition = support::Condition::Healthy);
        plant.within(SECOND, "the alarm clears", || state() == (Alarm::NONE, Quality::Good)).await;
    }
}

async fn silence_takes_it_offline_and_it_returns(kind: &Kind) {
    let plant = Plant::steady(kind, "").await;
    plant.cause("d0", Fault::Silent);
    plant.within(SECOND * 3, "offline", || plant.condition(0) == Condition::NoAnswer).await;
    sleep(SECOND * 600).await;
    let qualities: Vec<_> =
        plant.devices[0].view().readings().map(|(.., reading)| reading.quality).collect();
    assert!(
        !qualities.is_empty()
            && qualities.iter().all(|quality| *quality == Quality::Bad(Reason::NO_ANSWER))
    );
    let refusal =
        if kind.can_write("reset_total") { Failure::Offline } else { Failure::NotWritable };
    assert_eq!(plant.write(ResetTotal, 1).await, Err(refusal));
    plant.clear_faults();
    plant.within(SECOND * 3, "back", || plant.all_back(kind)).await;
    assert_eq!(plant.process(0, |process| process.resets), 0);
}

async fn nothing_is_changed_unasked(kind: &Kind) {
    let plant = Plant::new(&kind.config(1, "", ""));
    let before = plant.process(0, |process| {
        (process.frozen, process.total) = (true, 7.0);
        process.clone()
    });
    for fault in [Fault::Unplug, Fault::Silent, Fault::Unplug] {
        plant.within(SECOND * 10, "online", || plant.all_good()).await;
        sleep(SECOND * 5).await;
        plant.cause("line", fault);
        sleep(SECOND * 5).await;
        plant.clear_faults();
    }
    assert_eq!(plant.process(0, |process| process.clone()), before);
}
