//! The gateway's own `deviation` alarm.

use flowgate::tag;
use flowgate::tag::Standard::*;

use crate::kinds;
use crate::plant::{Plant, SECOND};

#[tokio::test(start_paused = true)]
async fn it_shows_while_the_flow_has_stayed_away_from_the_setpoint_under_control() {
    for kind in kinds::ALL.into_iter().filter(|kind| kind.can_write("setpoint")) {
        let plant = Plant::steady(kind, "deviation = { percent = 5, after = '10s' }").await;
        let is_raised = || plant.devices[0].view().alarms().has(tag::Alarms::DEVIATION);
        plant.write(SetpointPercent, 44.0).await.unwrap();
        plant.throughout(SECOND * 30, "near enough", || !is_raised()).await;
        for setpoint in [46.0, 34.0] {
            plant.write(SetpointPercent, setpoint).await.unwrap();
            plant.throughout(SECOND * 9, "not yet", || !is_raised()).await;
            plant.within(SECOND * 2, kind.driver, is_raised).await;
            assert!(plant.good(0, Flow).is_some() && plant.good(0, Alarms) == Some(64.0));
            plant.write(SetpointPercent, 40.0).await.unwrap();
            plant.within(SECOND, "cleared", || !is_raised()).await;
        }
        if kind.can_write("valve_mode") {
            plant.write(ValveMode, 1).await.unwrap();
            plant.write(SetpointPercent, 90.0).await.unwrap();
            plant.throughout(SECOND * 30, "closed", || !is_raised()).await;
        }
    }
}
