//! The `burkert-modbus` driver in the real binary, against its simulator.
#![cfg(feature = "demo-broker")]

mod support;

use serde_json::json;
use support::*;

fn config(list: u8, rest: &str) -> String {
    format!(
        r#"
        [[bus]]
        name = "rack"
        port = "rack.tty"
        baud = 38400
        [[bus.device]]
        name = "mfc"
        driver = "burkert-modbus"
        address = 3
        register_list = {list}
        unit_id = 1
        {rest}
        "#
    )
}

const FAST: &str = "poll = '50ms'\nslow_poll = '200ms'\n";

#[tokio::test]
async fn setpoint_valve_and_total_work_in_both_lists() {
    for list in [0, 1] {
        let writable = "writable = ['setpoint', 'valve_mode', 'reset_total']";
        let rig = Rig::start(&config(list, &format!("{FAST}{writable}"))).await;
        let (mut plc, mqtt) = (rig.modbus(1).await, rig.mqtt().await);
        plc.wait_for_quality(GOOD).await;
        plc.write_f32(SETPOINT, 7.33).await.unwrap();
        plc.wait_for_f32(SETPOINT_PERCENT, 36.65).await;
        plc.wait_for_f32(FLOW_PERCENT, 36.65).await;
        plc.wait_for_f32(TEMPERATURE, 21.5).await;
        assert_eq!(mqtt.wait_for_value("mfc/flow", 7.33).await["unit"], "Nl/min");

        for (name, valve) in [
            ("open", Valve::Open),
            ("hold", Valve::Hold),
            ("control", Valve::Control),
            ("closed", Valve::Closed),
        ] {
            assert_eq!(mqtt.set("mfc/valve_mode", name).await["ok"], true);
            assert_eq!(rig.sim.process("mfc", |process| process.valve), valve);
            mqtt.wait_for_value("mfc/valve_mode", name).await;
        }

        rig.sim.process("mfc", |process| (process.frozen, process.total) = (true, 12.5));
        assert_eq!(mqtt.wait_for_value("mfc/total", 12.5).await["unit"], "Nl");
        plc.write_u16(RESET_TOTAL, 1).await.unwrap();
        plc.wait_for_f32(TOTAL, 0.0).await;

        rig.sim.process("mfc", |process| process.condition = Condition::Failure);
        plc.wait_for_quality(INSTRUMENT_FAILURE).await;
    }
}

#[tokio::test]
async fn a_pinned_unit_stays_right_when_unit_gas_or_instrument_change() {
    for list in [0, 1] {
        let rest = format!("{FAST}flow_unit = 'Nl/h'\n[[bus.device.tag]]\nname = 'active_gas'");
        let rig = Rig::start(&config(list, &rest)).await;
        let mqtt = rig.mqtt().await;
        rig.sim.process("mfc", |process| *process = process.clone().flowing(50.0));
        mqtt.wait_for_value("mfc/flow", 600.0).await;
        mqtt.wait_for_value("mfc/setpoint", 600.0).await;

        rig.sim.process("mfc", |process| process.other_unit = true);
        rig.gateway.wait_for_log("identifying it again").await;
        rig.sim.process("mfc", |process| process.gas = 1);
        mqtt.wait_for_value("mfc/flow", 900.0).await;
        mqtt.wait_for_value("mfc/full_scale", 1800.0).await;
        mqtt.wait_for_value("mfc/fluid", "Argon").await;
        mqtt.wait_for_value("mfc/active_gas", "gas_2").await;
        rig.sim.process("mfc", |process| process.serial_number = 77);
        mqtt.wait_for_value("mfc/serial_number", "2100077").await;

        for message in ["mfc/flow", "mfc/setpoint"].iter().flat_map(|tag| mqtt.messages(tag)) {
            let value = message.json()["value"].as_f64();
            let is_true = |value| [0.0, 600.0, 900.0].iter().any(|flow| is_near(value, *flow));
            assert!(value.is_none_or(is_true), "{}", message.text());
        }
    }
}

#[tokio::test]
async fn a_meter_loses_only_the_controllers_tags() {
    for list in [0, 1] {
        let rest = format!("{FAST}writable = ['setpoint']\nsimulate = {{ variant = 'meter' }}");
        let rig = Rig::start(&config(list, &rest)).await;
        let (mut plc, mqtt) = (rig.modbus(1).await, rig.mqtt().await);
        plc.wait_for_f32(FLOW, 8.4).await;
        // Flow, percent, full scale, temperature and total.
        plc.wait_for_u16(VALID, 0b10_1111).await;
        mqtt.wait_for_value("mfc/fluid", "Luft").await;
        assert_eq!(mqtt.set("mfc/setpoint_percent", "10").await["ok"], false);
        rig.sim.process("mfc", |process| process.other_unit = true);
        plc.wait_for_f32(FLOW, 8400.0).await;
        plc.wait_for_text(FLOW_UNIT, 8, "Nml/min").await;
    }
}

#[tokio::test]
async fn every_catalogue_tag_is_read_and_settings_are_written() {
    let entries = flowgate::driver::family("burkert-modbus").unwrap().catalogue.entries();
    for list in [0, 1] {
        let in_list = |source: &str| source.split(" | ").nth(list.into()) != Some("-");
        let defs: Vec<_> = entries.iter().filter(|e| in_list(&e.source)).map(|e| &e.def).collect();
        let writable: Vec<_> = defs.iter().filter(|d| d.access.write).map(|d| &d.name).collect();
        let mut rest = format!("{FAST}service = true\nwritable = {writable:?}\n");
        rest.extend(defs.iter().map(|def| format!("[[bus.device.tag]]\nname = '{}'\n", def.name)));
        let rig = Rig::start(&config(list, &rest)).await;
        let mqtt = rig.mqtt().await;
        for def in defs.iter().filter(|def| def.access.read) {
            mqtt.wait_for_quality(&format!("mfc/{}", def.name), "good").await;
        }
        mqtt.wait_for_value("mfc/modbus_address", 3).await;
        for (tag, written, shows_in, shown) in [
            ("communication_timeout", "45", "communication_timeout", json!(45)),
            ("modbus_baud", "baud_19200", "modbus_baud", json!("baud_19200")),
            ("modbus_parity", "even", "modbus_parity", json!("even")),
            ("modbus_stop_bits", "2", "modbus_stop_bits", json!(2)),
            ("drive_valve_directly", "1", "controller_function", json!("direct")),
            ("restart", "1", "controller_function", json!("control")),
            ("active_gas", "gas_2", "full_scale", json!(30.0)),
            ("start_autotune", "1", "alarms", json!(["function_check"])),
        ] {
            // Direct drive is a function check.
            let quality = if tag == "restart" { "uncertain" } else { "good" };
            mqtt.wait_for_quality("mfc/flow", quality).await;
            let result = mqtt.set(&format!("mfc/{tag}"), written).await;
            assert_eq!(result["ok"], true, "{tag}: {result}");
            mqtt.wait_for_value(&format!("mfc/{shows_in}"), shown).await;
        }
    }
}

#[tokio::test]
async fn the_log_names_the_right_register_list() {
    for list in [0, 1] {
        let site = Site::new(&config(list, ""));
        let _sim = site.simulate();
        site.configure(&config(1 - list, ""));
        site.run().await.wait_for_log(&format!("register_list = {list}")).await;
    }
}

#[tokio::test]
async fn check_warns_when_the_polling_is_too_slow_for_the_instruments_timeout() {
    for (rest, warns) in [
        ("poll = '40s'\nslow_poll = '40s'", true),
        ("poll = '40s'\nslow_poll = '40s'\ninstrument_timeout = '0s'", false),
        ("poll = '2s'\ninstrument_timeout = '3s'", true),
        ("poll = '2s'", false),
    ] {
        let site = Site::new(&config(0, rest));
        let mut check = site.spawn(&["check"]);
        assert!(check.wait().await.success(), "{rest}");
        assert_eq!((check.log() + &check.output()).contains("too slow"), warns, "{rest}");
    }
}
