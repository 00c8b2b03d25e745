//! A write is acknowledged only once accepted, and is never sent late or twice.

use std::time::Duration;

use flowgate::tag::Standard::*;
use flowgate::tag::{Failure, Value};
use tokio::time::{Instant, sleep};

use crate::kinds::{APLISENS, BROOKS, MILLENNIUM_DPP, MODBUS, PROPAR_BINARY};
use crate::plant::{Plant, SECOND};
use crate::support::{Fault, Valve, When, is_near};

const QUIET: &str = "poll = \"1h\"\nslow_poll = \"1h\"";

/// Two devices, and a line that waits three seconds for the second.
async fn blocked_line(gateway_keys: &str) -> Plant {
    let config = MODBUS.config(2, "timeout = \"3s\"\nretries = 0", QUIET);
    let plant = Plant::online(&format!("[gateway]\n{gateway_keys}\n{config}")).await;
    plant.cause("d1", Fault::Silent);
    drop(plant.write_to(1, SetpointPercent, 1.0));
    sleep(Duration::from_millis(100)).await;
    plant
}

#[tokio::test(start_paused = true)]
async fn a_write_that_cannot_reach_the_line_expires_on_time_and_is_never_sent() {
    let plant = blocked_line("").await;
    let asked = Instant::now();
    assert_eq!(plant.write(SetpointPercent, 50.0).await, Err(Failure::Expired));
    assert_eq!((asked.elapsed(), plant.devices[0].view().last_write()), (SECOND, 6));
    sleep(SECOND * 60).await;
    assert_eq!(plant.process(0, |process| process.setpoint_percent), 0.0);
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_bounded_and_a_reset_is_never_superseded() {
    let plant = blocked_line("max_queued_writes = 2\nwrite_timeout = \"10s\"").await;
    let [first, second, third] = [1, 1, 1].map(|one| plant.write_to(0, ResetTotal, one));
    assert_eq!((third.await, first.await, second.await), (Err(Failure::Busy), Ok(()), Ok(())));
    assert_eq!(plant.process(0, |process| process.resets), 2);
}

#[tokio::test(start_paused = true)]
async fn a_newer_write_supersedes_but_does_not_overtake() {
    let plant = blocked_line("write_timeout = \"10s\"").await;
    let writes = [(SetpointPercent, 90.0), (ValveMode, 1.0), (Setpoint, 2.0)];
    let [old, valve, new] = writes.map(|(tag, value)| plant.write_to(0, tag, value));
    assert_eq!((old.await, valve.await, new.await), (Err(Failure::Superseded), Ok(()), Ok(())));
    let log = plant.status.writes.lock().clone();
    let order: Vec<_> = log
        .recent
        .iter()
        .filter(|w| w.device == "d0")
        .map(|w| format!("{} {} {}", w.tag, w.value, w.outcome()))
        .collect();
    assert_eq!(order, ["setpoint_percent 90 superseded", "valve_mode closed ok", "setpoint 2 ok"]);
}

#[tokio::test(start_paused = true)]
async fn a_lost_acknowledgement_repeats_a_setpoint_but_never_a_reset() {
    let plant = Plant::steady(&MODBUS, QUIET).await;
    plant.inject("d0", Fault::LostReply, When::ONCE);
    assert_eq!(plant.write(SetpointPercent, 50.0).await, Ok(()));
    sleep(SECOND).await;
    plant.inject("d0", Fault::LostReply, When::ONCE);
    assert_eq!(plant.write(ResetTotal, 1).await, Err(Failure::Unconfirmed));
    sleep(SECOND * 10).await;
    assert_eq!(plant.process(0, |process| process.resets), 1);
}

#[tokio::test(start_paused = true)]
async fn a_write_of_several_tags_stops_at_the_first_that_fails() {
    let plant = Plant::steady(&BROOKS, "").await;
    let writes = [(SetpointPercent, 10), (ValveMode, 3), (ResetTotal, 1)]
        .map(|(tag, value)| (tag.into(), Value::Int(value)));
    assert!(plant.gate.write("test", &plant.devices[0], &writes).await.is_err());
    assert_eq!(
        plant.process(0, |p| (p.setpoint_percent, p.valve, p.resets)),
        (10.0, Valve::Control, 0)
    );
    let accepted: Vec<_> =
        plant.status.writes.lock().recent.iter().map(|write| write.error.is_none()).collect();
    assert_eq!(accepted, [true, false, false]);
}

#[tokio::test(start_paused = true)]
async fn a_setpoint_is_not_sent_by_a_range_that_changed_while_it_waited() {
    let plant = Plant::steady(&PROPAR_BINARY, "").await;
    plant.cause("d0", Fault::OtherGas);
    let range = plant.process(0, |process| process.range());
    let connections = || plant.devices[0].view().connections();
    let mut outcomes = Vec::new();
    while connections() == 1 {
        outcomes.push(tokio::spawn(plant.write_to(0, Setpoint, 10.0)));
        sleep(Duration::from_millis(1)).await;
    }
    let outcomes = futures_util::future::try_join_all(outcomes).await.unwrap();
    assert!(outcomes.contains(&Err(Failure::Rejected)), "{outcomes:?}");
    plant.write(Setpoint, 15.0).await.unwrap();
    assert_eq!(plant.process(0, |process| process.setpoint_percent), 1500.0 / range);
}

#[tokio::test(start_paused = true)]
async fn a_stored_setting_is_not_rewritten_with_the_value_that_it_has() {
    let plant = Plant::online(
        &MODBUS.config(1, "", QUIET).replace("writable = [", "writable = [\"ramp_time\", "),
    )
    .await;
    for (value, writes) in [(12.3, 1), (12.3, 0), (4.0, 1)] {
        plant.take_log();
        plant.gate.write_named("test", "d0", "ramp_time", Ok(Value::F64(value))).await.unwrap();
        let sent =
            plant.take_log().iter().filter(|record| matches!(record.request[1], 6 | 16)).count();
        assert_eq!(sent, writes, "{value}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_for_one_exchange_of_an_archive_at_most() {
    let config = APLISENS.config(1, "", "poll = \"0ms\"")
        + MODBUS
            .config(2, "", "")
            .rsplit_once("[[bus.device]]")
            .map(|(_, device)| format!("[[bus.device]]{device}"))
            .unwrap()
            .as_str();
    let plant = Plant::online(&config.replacen(
        "\nport",
        "\nbaud = 19200\nparity = \"even\"\nstop_bits = 1\nport",
        1,
    ))
    .await;
    let route = plant.gate.route("d0").unwrap();
    let download = tokio::spawn(async move {
        let (mut cursor, mut records) = (Some(0), 0);
        while let Some(at) = cursor {
            let page = route.bus.archive(&route.device, "events", at).await.unwrap();
            (cursor, records) = (page.next, records + page.records.len());
        }
        records
    });
    let samples = plant.samples(0);
    while !download.is_finished() {
        sleep(Duration::from_millis(170)).await;
        plant.take_log();
        plant.write_to(1, SetpointPercent, 5.0).await.unwrap();
        assert_eq!(plant.take_log()[0].device.as_deref(), Some("d1"));
    }
    assert_eq!(download.await.unwrap(), 110);
    assert!(plant.samples(0) > samples + 3);
}

#[tokio::test(start_paused = true)]
async fn a_setpoint_is_still_refreshed_after_its_device_was_reconfigured() {
    let plant = Plant::online(&MILLENNIUM_DPP.config(1, "", "")).await;
    plant.write(SetpointPercent, 30.0).await.unwrap();
    let plant = plant.reload(&MILLENNIUM_DPP.config(1, "", "poll = \"1s\"")).await;
    sleep(SECOND * 60).await;
    assert_eq!(plant.process(0, |process| process.flow_percent), 30.0);
}

#[tokio::test(start_paused = true)]
async fn the_table_shows_a_write_by_the_time_that_it_is_acknowledged() {
    for kind in crate::kinds::ALL {
        let plant = Plant::steady(kind, QUIET).await;
        plant.process(0, |process| process.total = 50.0);
        for (tag, value, shown_by, shown) in [
            (SetpointPercent, 10, SetpointPercent, 10.0),
            (ValveMode, 1, ValveMode, 1.0),
            (ResetTotal, 1, Total, 0.0),
        ] {
            if kind.can_write(tag.name()) {
                plant.write(tag, value).await.unwrap();
                assert!(is_near(plant.good(0, shown_by).unwrap(), shown), "{kind:?} {tag:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_reads_back_late_is_accepted_and_sent_once() {
    for kind in crate::kinds::ALL.into_iter().filter(|kind| kind.can_write("valve_mode")) {
        let plant = Plant::steady(kind, "").await;
        plant.cause("d0", Fault::Lag);
        for (tag, value) in [(SetpointPercent, 50), (ValveMode, 1), (ValveMode, 0)] {
            assert_eq!(plant.write(tag, value).await, Ok(()), "{kind:?} {tag:?}");
            sleep(SECOND).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_applied_in_part_says_which() {
    let plant = Plant::steady(&BROOKS, "").await;
    let writes = [(SetpointPercent, 10), (ValveMode, 3), (ResetTotal, 1)]
        .map(|(tag, value)| (tag.into(), Value::Int(value)));
    let error = plant.gate.write("test", &plant.devices[0], &writes).await.unwrap_err();
    assert!(error.message.ends_with("; applied before it: setpoint_percent"), "{error}");
    let audit = plant.status.writes.lock().recent.clone();
    assert_eq!(audit[1].error, Some(error));
    assert_eq!(
        audit[2].error.as_ref().unwrap().message,
        "not sent, since valve_mode failed before it"
    );
}
