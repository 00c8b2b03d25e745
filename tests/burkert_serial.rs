//! The real binary against simulated Bürkert instruments on their serial protocol.
#![cfg(feature = "demo-broker")]

mod support;

use serde_json::json;
use support::*;

async fn start(keys: &str, tags: &[&str]) -> Rig {
    let tags: String =
        tags.iter().map(|name| format!("[[bus.device.tag]]\nname = '{name}'\n")).collect();
    Rig::start(&format!(
        "[[bus]]\nname = 'bench'\nport = 'bench.tty'\n\
         [[bus.device]]\nname = 'mfc'\ndriver = 'burkert-serial'\nunit_id = 1\n\
         slow_poll = '1s'\n{keys}\n{tags}"
    ))
    .await
}

#[tokio::test]
async fn a_controller_is_read_and_written_over_modbus_and_mqtt() {
    let rig = start("full_scale = '20 Nl/min'\nwritable = ['setpoint', 'reset_total']", &[]).await;
    let (mut plc, mqtt) = (rig.modbus(1).await, rig.mqtt().await);
    plc.wait_for_quality(GOOD).await;
    assert_eq!(plc.u16(VALID).await, Ok(0x01F7));
    mqtt.wait_for_value("mfc/firmware", "A.00.90.02").await;

    plc.write_f32(SETPOINT, 5.0).await.unwrap();
    assert_eq!(rig.sim.process("mfc", |process| process.setpoint_percent), 25.0);
    assert_eq!(mqtt.wait_for_value("mfc/flow", 5.0).await["unit"], "Nl/min");
    assert_eq!(mqtt.set("mfc/setpoint_percent", "50").await["ok"], true);
    plc.wait_for_f32(VALVE_PERCENT, 50.0).await;

    rig.sim.process("mfc", |process| {
        (process.frozen, process.total, process.valve) = (true, 123.5, Valve::Hold);
    });
    mqtt.wait_for_value("mfc/valve_mode", "hold").await;
    assert_eq!(mqtt.wait_for_value("mfc/total", 123.5).await["unit"], "Nl");
    plc.write_u16(RESET_TOTAL, 1).await.unwrap();
    plc.wait_for_f32(TOTAL, 0.0).await;

    rig.sim.process("mfc", |process| process.condition = Condition::Failure);
    plc.wait_for_quality(INSTRUMENT_FAILURE).await;
    rig.sim.process("mfc", |process| process.serial_number = 777);
    plc.wait_for_text(SERIAL_NUMBER, 16, "777").await;
}

#[tokio::test]
async fn meters_and_old_firmware_give_what_they_have_in_percent() {
    for (variant, valid) in [("meter", 0x0023), ("old_firmware", 0x0003)] {
        let keys = format!("writable = ['setpoint']\nsimulate = {{ variant = '{variant}' }}");
        let rig = start(&keys, &[]).await;
        let mut plc = rig.modbus(1).await;
        plc.wait_for_f32(FLOW, 42.0).await;
        assert_eq!(plc.text(FLOW_UNIT, 8).await.as_deref(), Ok("%"));
        assert_eq!(plc.u16(VALID).await, Ok(valid), "{variant}");
        assert!(plc.write_f32(SETPOINT_PERCENT, 10.0).await.is_err());
    }
}

#[tokio::test]
async fn gas_2_has_its_own_range_or_no_absolute_flow() {
    for (keys, flow) in [("full_scale_gas_2 = '30 Nl/min'", json!(15.0)), ("", json!(null))] {
        let rig = start(&format!("full_scale = '20 Nl/min'\n{keys}"), &[]).await;
        let mqtt = rig.mqtt().await;
        rig.sim.process("mfc", |process| process.setpoint_percent = 50.0);
        mqtt.wait_for_value("mfc/flow", 10.0).await;
        rig.sim.process("mfc", |process| process.gas = 1);
        mqtt.wait_for_value("mfc/fluid", "Gas 2").await;
        mqtt.wait_for_value("mfc/flow", flow).await;
        mqtt.wait_for_value("mfc/flow_percent", 50.0).await;
        rig.sim.process("mfc", |process| process.gas = 0);
        mqtt.wait_for_value("mfc/flow", 10.0).await;
    }
}

#[tokio::test]
async fn every_readable_catalogue_tag_is_read() {
    let entries = flowgate::driver::family("burkert-serial").unwrap().catalogue.entries().iter();
    let names: Vec<_> = entries.filter(|it| it.def.access.read).map(|it| &*it.def.name).collect();
    let rig = start("address = 32", &names).await;
    let mqtt = rig.mqtt().await;
    for name in names {
        mqtt.wait_for_quality(&format!("mfc/{name}"), "good").await;
    }
    mqtt.wait_for_value("mfc/bios_version", "A.01.05.00").await;
    mqtt.wait_for_value("mfc/status_others", json!(["power_on", "gas_1"])).await;
}

#[tokio::test]
async fn catalogue_writes_reach_the_instrument() {
    let writable = [
        "setpoint_unanswered",
        "use_analog_setpoint",
        "reset_total_gas_2",
        "bus_address",
        "save_settings",
        "restore_settings",
    ];
    let keys = format!("service = true\nwritable = {writable:?}");
    let rig = start(&keys, &[&writable[..], &["total_gas_2"]].concat()).await;
    let mqtt = rig.mqtt().await;
    mqtt.wait_for_value("mfc/total_gas_2", 812.5).await;
    for (tag, payload, shown_by, value) in [
        ("setpoint_unanswered", "30", "setpoint_percent", 30),
        ("use_analog_setpoint", "true", "setpoint_percent", 0),
        ("reset_total_gas_2", "true", "total_gas_2", 0),
        ("bus_address", "17", "bus_address", 17),
        ("save_settings", "true", "bus_address", 17),
        ("bus_address", "18", "bus_address", 18),
        ("restore_settings", "true", "bus_address", 17),
    ] {
        let result = mqtt.set(&format!("mfc/{tag}"), payload).await;
        assert_eq!(result["ok"], true, "{tag}: {result}");
        mqtt.wait_for_value(&format!("mfc/{shown_by}"), value).await;
    }
    assert_eq!(rig.sim.process("mfc", |process| process.resets), 0);
}

#[tokio::test]
async fn check_has_no_timeout_to_hold_slow_polling_against() {
    let site = Site::new(
        "[[bus]]\nname = 'bench'\nport = 'bench.tty'\n\
         [[bus.device]]\nname = 'mfc'\ndriver = 'burkert-serial'\npoll = '90s'\nslow_poll = '90s'",
    );
    let mut check = site.spawn(&["check"]);
    assert!(check.wait().await.success());
    assert!(!(check.log() + &check.output()).contains("too slow"));
}
