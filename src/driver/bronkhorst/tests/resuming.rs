//! Where `control` goes after the valve was overridden.

use super::simulated::Simulated;
use super::*;
use crate::sim::Valve;
use crate::tag::ValveMode::{Closed, Control};

/// Closed from `mode`, with a stored setpoint of 100 %.
async fn closed_from(variant: &str, mode: u8) -> Simulated {
    let mut rig = Simulated::online(variant).await;
    rig.far.set_mode(mode);
    rig.valve(Closed).await.unwrap();
    rig.far.process.setpoint_percent = 100.0;
    rig
}

async fn assert_stays_closed(rig: &mut Simulated, reason: &str) {
    assert_refused(rig.valve(Control).await, reason);
    assert_eq!(rig.far.process.valve, Valve::Closed);
}

#[tokio::test]
async fn the_mode_outlasts_reloads() {
    for mode in [0, 1, 2, 10, 11, 13, 18] {
        let mut rig = closed_from("controller", mode).await;
        // The first of the new drivers never meets the instrument.
        rig.reload();
        rig.reload();
        rig.identify().await;
        rig.valve(Control).await.unwrap();
        assert_eq!(rig.far.mode(), mode);
    }
}

#[tokio::test]
async fn the_mode_is_not_given_to_another_instrument() {
    let mut rig = closed_from("controller", 1).await;
    rig.reload();
    rig.far.process.serial_number += 1;
    rig.identify().await;
    assert_stays_closed(&mut rig, "write a setpoint").await;

    let mut rig = closed_from("controller", 1).await;
    rig.far.process.serial_number += 1;
    assert_stays_closed(&mut rig, "has just changed").await;
}

#[tokio::test]
async fn after_a_restart_a_stored_setpoint_does_not_open_the_valve_but_a_written_one_does() {
    for variant in ["controller", "basic", "pressure_offset"] {
        let mut rig = closed_from(variant, 1).await;
        rig.restart_gateway().await;
        assert_stays_closed(&mut rig, "write a setpoint").await;
        rig.percent(40.0).await.unwrap();
        rig.reload();
        rig.identify().await;
        rig.valve(Control).await.unwrap();
        assert_eq!(rig.far.mode(), 0, "{variant}");
    }
}

#[tokio::test]
async fn a_written_setpoint_counts_only_while_it_stands() {
    let mut rig = closed_from("controller", 1).await;
    rig.restart_gateway().await;
    rig.percent(40.0).await.unwrap();
    rig.far.is_written("01217D00");
    assert_stays_closed(&mut rig, "write a setpoint").await;
}

#[tokio::test]
async fn after_a_restart_a_stored_zero_will_do_where_it_keeps_the_valve_shut() {
    let at_zero = async |variant, setting: Option<&str>| {
        let mut rig = closed_from(variant, 0).await;
        rig.far.process.setpoint_percent = 0.0;
        setting.into_iter().for_each(|data| rig.far.is_written(data));
        rig.restart_gateway().await;
        rig
    };
    let mut rig = at_zero("controller", None).await;
    rig.valve(Control).await.unwrap();
    assert_eq!(rig.far.mode(), 0);

    assert_stays_closed(&mut at_zero("pressure", None).await, "write a setpoint").await;
    assert_stays_closed(&mut at_zero("flexi_flow", None).await, "control function 2").await;
    // Unlocked, and set to show the setpoint after its ramp.
    let mut ramped = at_zero("controller", Some("800A40731702")).await;
    assert_stays_closed(&mut ramped, "write a setpoint").await;
    ramped.percent(40.0).await.unwrap();
    ramped.valve(Control).await.unwrap();
}

#[tokio::test]
async fn a_setpoint_from_before_a_special_mode_does_not_open_the_valve() {
    for mode in [7, 12, 20, 21] {
        let mut rig = Simulated::new("controller", "");
        rig.far.set_mode(18);
        rig.identify().await;
        rig.percent(100.0).await.unwrap();
        rig.far.set_mode(mode);
        rig.valve(Closed).await.unwrap();
        rig.far.process.setpoint_percent = 100.0;
        assert_stays_closed(&mut rig, "write a setpoint").await;
        rig.percent(40.0).await.unwrap();
        rig.valve(Control).await.unwrap();
        assert_eq!(rig.far.mode(), 18, "{mode}");
    }
}

#[tokio::test]
async fn the_safe_state_is_left_like_an_override() {
    let mut rig = closed_from("controller", 18).await;
    rig.far.set_mode(22);
    rig.far.process.setpoint_percent = 100.0;
    rig.valve(Control).await.unwrap();
    assert_eq!(rig.far.mode(), 18);

    rig.far.set_mode(22);
    rig.far.process.setpoint_percent = 100.0;
    rig.restart_gateway().await;
    assert_refused(rig.valve(Control).await, "write a setpoint");
}

#[tokio::test]
async fn a_mode_that_a_client_wrote_counts_before_a_poll_has_seen_it() {
    let mut rig = Simulated::new("controller", "[[tag]]\nname = 'control_mode'");
    rig.identify().await;
    for mode in [1, 3] {
        rig.write(Command::Tag(rig.bench.tag("control_mode"), Value::Int(mode))).await.unwrap();
    }
    rig.valve(Control).await.unwrap();
    assert_eq!(rig.far.mode(), 1);
}
