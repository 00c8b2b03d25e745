//! The control function of a FLEXI-FLOW.

use super::simulated::Simulated;
use super::*;
use crate::sim::Valve;
use crate::tag::ValveMode;

#[tokio::test]
async fn a_setpoint_is_refused_while_the_valve_follows_a_pressure() {
    let mut rig = Simulated::online("flexi_flow").await;
    for function in [0, 1, 5, 2, 3, 6, 4] {
        rig.far.is_written(&format!("730A{function:02X}"));
        rig.far.exchanges = 0;
        let result = rig.percent(0.0).await;
        if (1..=4).contains(&function) {
            assert_refused(result, &format!("pressure (control function {function})"));
            assert_eq!(rig.far.exchanges, 1);
        } else {
            result.unwrap();
            assert_eq!((rig.far.process.setpoint_percent, rig.far.exchanges), (0.0, 3));
        }
    }
    rig.valve(ValveMode::Closed).await.unwrap();
    assert_eq!(rig.far.process.valve, Valve::Closed);
    assert_refused(rig.percent(0.0).await, "control function 4");
}

#[tokio::test]
async fn an_instrument_that_refuses_the_parameter_still_takes_setpoints() {
    let mut rig = Rig::surveyed("", &SURVEY.replace("< 00 04 05", "< 00 0A 05")).await;
    rig.write(writing::HALF, &(writing::state(0, 0) + writing::WRITE_HALF)).await.unwrap();
}

#[tokio::test]
async fn changing_it_needs_service_but_a_config_without_still_loads() {
    for service in [false, true] {
        let keys = format!("writable = ['range_select']\nservice = {service}");
        let mut rig = Simulated::new("flexi_flow", &(keys + "\n[[tag]]\nname = 'range_select'"));
        rig.identify().await;
        assert_eq!(rig.bench.warnings.len(), usize::from(!service));
        let result = rig.write(Command::Tag(rig.bench.tag("range_select"), Value::Int(0))).await;
        assert_eq!(result.is_err_and(|why| why.to_string().contains("service = true")), !service);
        assert_eq!(rig.percent(10.0).await.is_ok(), service);
    }
    assert!(CATALOGUE.find("range_select").unwrap().def.access.service);
}
