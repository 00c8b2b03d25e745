//! `on_stop`.

use tokio::time::Instant;

use super::*;
use crate::log::Log;

const ON_STOP: &str = "failsafe = { after = '1h', setpoint_percent = 0, on_stop = true }";

#[tokio::test(start_paused = true)]
async fn the_safe_value_is_the_last_write_of_a_gateway_that_stops() {
    for kind in controllers() {
        let config =
            kind.config(1, "", ON_STOP) + &kind.device(1, &ON_STOP.replace("true", "false"));
        for delay in [0, 3, 10, 30] {
            let plant = Plant::online(&config).await;
            for device in [0, 1] {
                plant.write_to(device, SetpointPercent, 50.0).await.unwrap();
            }
            drop(plant.write_to(0, SetpointPercent, 70.0));
            sleep(Duration::from_millis(delay)).await;
            let (log, line) = (Log::start(), plant.line.clone());
            plant.lines.stop().await;
            let setpoint = |name| line.with(|line| line.process(name).unwrap().setpoint_percent);
            assert!(setpoint("d0") == 0.0 && is_near(setpoint("d1"), 50.0), "{kind:?} {delay}");
            log.expect(&["WARN alarm failsafe: the gateway is letting go"]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_that_is_not_confirmed_in_time_is_an_error_and_holds_up_nothing() {
    let plant = Plant::online(&MODBUS.config(8, "", ON_STOP)).await;
    for device in 0..8 {
        plant.write_to(device, SetpointPercent, 50.0).await.unwrap();
    }
    plant.cause("d0", Fault::LostReply);
    (1..7).for_each(|device| plant.cause(&format!("d{device}"), Fault::Silent));
    let (log, line, asked) = (Log::start(), plant.line.clone(), Instant::now());
    plant.lines.stop().await;
    assert!(asked.elapsed() < SECOND * 19 / 10, "{:?}", asked.elapsed());
    let errors = log.take().into_iter().filter(|line| line.starts_with("ERROR the safe value"));
    assert_eq!(errors.count(), 7);
    assert_eq!(
        ["d0", "d7"].map(|name| line.with(|line| line.process(name).unwrap().setpoint_percent)),
        [0.0; 2]
    );
}

#[tokio::test(start_paused = true)]
async fn a_reload_writes_it_only_for_an_instrument_that_leaves_the_config() {
    let both = MODBUS.config(2, "", ON_STOP);
    let setpoint = |plant: &Plant| plant.process(1, |process| process.setpoint_percent);
    let mut plant = Plant::online(&both).await;
    plant.write_to(1, SetpointPercent, 50.0).await.unwrap();
    for config in
        [MODBUS.config(2, "retries = 5", ON_STOP), both.replace("d1", "renamed"), both.clone()]
    {
        plant = plant.reload(&config).await;
        sleep(SECOND * 3).await;
        assert_eq!(setpoint(&plant), 50.0);
    }
    let plant = plant.reload(&MODBUS.config(1, "", ON_STOP)).await;
    assert_eq!(setpoint(&plant), 0.0);
    assert!(!is_tripped(&plant));
}

#[tokio::test(start_paused = true)]
async fn a_valve_that_another_master_has_forced_open_is_seen_before_the_stop() {
    let plant = Plant::steady(&MODBUS, &format!("{ON_STOP}\nslow_poll = '1h'")).await;
    plant.process(0, |process| process.valve = Valve::Open);
    let line = plant.line.clone();
    plant.lines.stop().await;
    assert_eq!(line.with(|line| line.process("d0").unwrap().valve), Valve::Control);
}

#[tokio::test(start_paused = true)]
async fn the_instrument_at_a_new_address_inherits_no_alarm() {
    let plant = Plant::online(&MODBUS.config(2, "", ON_STOP)).await;
    let plant = plant.reload(&MODBUS.config(1, "", ON_STOP)).await;
    let plant =
        plant.reload(&MODBUS.config(1, "", ON_STOP).replace("address = 3", "address = 4")).await;
    plant.throughout(SECOND * 5, "no alarm", || !is_tripped(&plant)).await;
}
