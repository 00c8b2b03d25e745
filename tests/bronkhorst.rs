//! The real binary against simulated Bronkhorst instruments.
#![cfg(feature = "demo-broker")]

mod support;

use serde_json::json;
use support::*;

const FRAMINGS: [&str; 2] = ["binary", "ascii"];

/// One instrument, `mfc`, with further keys and tags.
async fn start(keys: &str, tags: &[&str]) -> Rig {
    let tags: String =
        tags.iter().map(|name| format!("[[bus.device.tag]]\nname = '{name}'\n")).collect();
    Rig::start(&format!(
        "[[bus]]\nname = 'bench'\nport = 'bench.tty'\n\
         [[bus.device]]\nname = 'mfc'\ndriver = 'bronkhorst-propar'\nunit_id = 1\n\
         poll = '50ms'\nslow_poll = '300ms'\n{keys}\n{tags}"
    ))
    .await
}

async fn online(rig: &Rig) -> (Plc, Mqtt) {
    let mut plc = rig.modbus(1).await;
    plc.wait_for_quality(GOOD).await;
    (plc, rig.mqtt().await)
}

#[tokio::test]
async fn a_controller_is_read_and_written_in_both_framings() {
    for framing in FRAMINGS {
        let keys =
            format!("address = 3\nframing = '{framing}'\nwritable = ['setpoint', 'reset_total']");
        let rig = start(&keys, &[]).await;
        let (mut plc, mqtt) = online(&rig).await;
        plc.write_f32(SETPOINT, 5.0).await.unwrap();
        plc.wait_for_f32(FLOW_PERCENT, 25.0).await;
        assert_eq!(mqtt.wait_for_value("mfc/flow", 5.0).await["unit"], "Nl/min");
        assert_eq!(mqtt.set("mfc/setpoint_percent", "50").await["ok"], true);
        plc.wait_for_f32(FLOW, 10.0).await;
        plc.wait_for_f32(VALVE_PERCENT, 50.0).await;
        plc.wait_for_f32(TEMPERATURE, 21.5).await;
        mqtt.wait_for_value("mfc/fluid", "N2").await;
        mqtt.wait_for_value("mfc/firmware", "V8.37").await;

        rig.sim.process("mfc", |it| (it.frozen, it.flow_percent, it.total) = (true, -2.5, 12.5));
        plc.wait_for_f32(FLOW, -0.5).await;
        assert_eq!(mqtt.wait_for_value("mfc/total", 12.5).await["unit"], "Nl");
        plc.write_u16(RESET_TOTAL, 1).await.unwrap();
        plc.wait_for_f32(TOTAL, 0.0).await;

        let first = if framing == "ascii" { b':' } else { 0x10 };
        assert!(rig.sim.take_log("mfc").iter().all(|record| record.request[0] == first));
    }
}

#[tokio::test]
async fn a_setpoint_written_while_the_valve_is_closed_waits_for_control() {
    let rig = start("writable = ['setpoint', 'valve_mode']", &[]).await;
    let (mut plc, _) = online(&rig).await;
    plc.write_u16(VALVE_MODE, 1).await.unwrap();
    plc.write_f32(SETPOINT_PERCENT, 40.0).await.unwrap();
    plc.wait_for_f32(SETPOINT_PERCENT, 40.0).await;
    assert_eq!(rig.sim.process("mfc", |it| (it.valve, it.flow_percent)), (Valve::Closed, 0.0));
    plc.write_u16(VALVE_MODE, 0).await.unwrap();
    plc.wait_for_f32(FLOW_PERCENT, 40.0).await;
}

#[tokio::test]
async fn on_the_analog_input_a_setpoint_is_refused_until_the_source_is_changed() {
    let keys = "simulate.variant = 'analog'\nservice = true\n\
                writable = ['setpoint', 'valve_mode', 'control_mode']";
    let rig = start(keys, &["control_mode"]).await;
    let (mut plc, mqtt) = online(&rig).await;
    for mode in ["closed", "control"] {
        assert_eq!(mqtt.set("mfc/valve_mode", mode).await["ok"], true);
        let result = mqtt.set("mfc/setpoint_percent", "60").await;
        assert_eq!(result["error"], "rejected");
        assert!(result["message"].to_string().contains("analog input"), "{result}");
    }
    assert_eq!(plc.write_f32(SETPOINT, 1.0).await, Err(ExceptionCode::ServerDeviceFailure));
    assert_eq!(mqtt.set("mfc/control_mode", "bus").await["ok"], true);
    plc.write_f32(SETPOINT_PERCENT, 60.0).await.unwrap();
    plc.wait_for_f32(FLOW_PERCENT, 60.0).await;
}

#[tokio::test]
async fn control_goes_back_to_the_analog_input_after_a_reload() {
    let mut rig = start("simulate.variant = 'analog'\nwritable = ['valve_mode']", &[]).await;
    let (mut plc, _) = online(&rig).await;
    plc.write_u16(VALVE_MODE, 1).await.unwrap();
    rig.sim.process("mfc", |it| it.setpoint_percent = 100.0);
    let config = std::fs::read_to_string(rig.site.config_path()).expect("written at the start");
    rig.site.configure(&config.replace("'50ms'", "'60ms'"));
    rig.gateway.signal(Signal::HUP);
    rig.gateway.wait_for_log(" reloaded buses=").await;
    plc.wait_for_quality(GOOD).await;
    plc.write_u16(VALVE_MODE, 0).await.unwrap();
    let state = rig.sim.process("mfc", |it| (it.valve, it.setpoint_percent));
    assert_eq!(state, (Valve::Control, 25.0));
}

#[tokio::test]
async fn a_flexi_flow_that_controls_a_pressure_refuses_setpoints_and_can_be_closed() {
    let keys = "simulate.variant = 'flexi_flow'\n\
                writable = ['setpoint', 'valve_mode', 'range_select']";
    let rig = start(keys, &[]).await;
    let (_, mqtt) = online(&rig).await;
    for (tag, error, why) in [
        ("range_select", "not_writable", "service = true"),
        ("setpoint_percent", "rejected", "downstream pressure"),
    ] {
        let result = mqtt.set(&format!("mfc/{tag}"), "0").await;
        assert_eq!(result["error"], error);
        assert!(result["message"].to_string().contains(why), "{result}");
    }
    rig.gateway.wait_for_log("`range_select`").await;
    assert_eq!(mqtt.set("mfc/valve_mode", "closed").await["ok"], true);
    assert_eq!(rig.sim.process("mfc", |it| it.valve), Valve::Closed);
}

#[tokio::test]
async fn a_pressure_below_zero_is_good() {
    for variant in ["pressure_compound", "vacuum", "vacuum_reversed"] {
        let rig = start(&format!("simulate.variant = '{variant}'"), &[]).await;
        let percent = if variant == "pressure_compound" { 25.0 } else { 50.0 };
        rig.sim.process("mfc", |it| (it.setpoint_percent, it.flow_percent) = (percent, percent));
        let (_, mqtt) = online(&rig).await;
        for tag in ["mfc/pressure", "mfc/setpoint"] {
            assert_eq!(mqtt.wait_for_value(tag, -0.5).await["quality"], "good", "{variant}");
        }
    }
}

#[tokio::test]
async fn different_instruments_and_framings_share_a_line() {
    let device = |(node, variant): (u8, &str)| {
        format!(
            "[[bus.device]]\nname = '{variant}'\ndriver = 'bronkhorst-propar'\naddress = {node}\n\
             unit_id = {node}\nframing = '{}'\nwritable = ['setpoint']\n\
             simulate.variant = '{variant}'\n[[bus.device.tag]]\nname = 'counter_limit'\n",
            FRAMINGS[usize::from(node % 2)]
        )
    };
    let devices =
        [(16, "meter"), (3, "basic"), (4, "pressure"), (5, "pressure_offset")].map(device);
    let rig =
        Rig::start(&format!("[[bus]]\nname = 'a'\nport = 'a.tty'\n{}", devices.concat())).await;
    let mqtt = rig.mqtt().await;

    mqtt.wait_for_value("meter/flow", 8.0).await;
    assert_eq!(mqtt.set("meter/setpoint_percent", "10").await["error"], "not_writable");

    mqtt.wait_for_value("basic/full_scale", 20.0).await;
    mqtt.wait_for("basic/counter_limit", |it| it.json()["reason"] == "unsupported").await;
    let valid = rig.modbus(3).await.u16(VALID).await;
    assert_eq!(valid, Ok(0b1_1101_0111), "all but temperature and total");

    for device in ["pressure", "pressure_offset"] {
        mqtt.wait_for_quality(&format!("{device}/pressure"), "good").await;
        assert_eq!(mqtt.set(&format!("{device}/setpoint"), "6").await["ok"], true);
        assert_eq!(mqtt.wait_for_value(&format!("{device}/pressure"), 6.0).await["unit"], "bar(a)");
    }
    assert_eq!(mqtt.set("pressure_offset/setpoint", "1").await["error"], "out_of_range");
}

#[tokio::test]
async fn a_flow_is_never_scaled_by_another_gas_or_unit() {
    let rig = start("simulate.variant = 'meter'\nflow_unit = 'Nl/min'", &[]).await;
    let (mut plc, mqtt) = online(&rig).await;
    mqtt.wait_for_value("mfc/flow", 8.0).await;
    rig.sim.process("mfc", |it| {
        (it.frozen, it.gas, it.other_unit, it.flow_percent) = (true, 1, true, 50.0);
    });
    plc.wait_for_f32(FLOW, 15.0).await;
    mqtt.wait_for_value("mfc/flow", 15.0).await;
    mqtt.wait_for_value("mfc/fluid", "Ar").await;
    for flow in mqtt.messages("mfc/flow").iter().filter_map(|it| it.json()["value"].as_f64()) {
        assert!(is_near(flow, 8.0) || is_near(flow, 15.0), "{flow}");
    }
}

#[tokio::test]
async fn a_secured_write_is_carried_out_and_leaves_the_instrument_locked() {
    let rig = start(
        "service = true\nwritable = ['pid_kp', 'capacity']",
        &["pid_kp", "capacity", "init_reset"],
    )
    .await;
    let (_, mqtt) = online(&rig).await;
    assert_eq!(mqtt.set("mfc/capacity", "-1").await["error"], "rejected");
    // Two slow polls pass.
    rig.sim.wait_for_requests("mfc", 20).await;
    assert_eq!(mqtt.set("mfc/pid_kp", "7.5").await["ok"], true);
    mqtt.wait_for_value("mfc/pid_kp", 7.5).await;
    mqtt.wait_for_value("mfc/init_reset", 82).await;
    assert!(mqtt.messages("mfc/init_reset").iter().all(|it| it.json()["value"] != 64));
}

/// The instrument lacks the parameter, so the chain stops between unlocking and locking.
#[tokio::test]
async fn the_instrument_is_locked_again_though_the_refusal_is_lost() {
    let (unlock, lock) = (b"01800A40", b"01000A52\r\n");
    let rig = Rig::start(
        "[[bus]]\nname = 'bench'\nport = 'bench.tty'\n\
         [[bus.device]]\nname = 'mfc'\ndriver = 'bronkhorst-propar'\nunit_id = 1\n\
         framing = 'ascii'\npoll = '1h'\nslow_poll = '1h'\nsimulate.variant = 'basic'\n\
         service = true\nwritable = ['setpoint_monitor_mode']\n\
         [[bus.device.tag]]\nname = 'setpoint_monitor_mode'",
    )
    .await;
    let (_, mqtt) = online(&rig).await;
    rig.sim.cause("mfc", Fault::LostReply);
    assert_eq!(mqtt.set("mfc/setpoint_monitor_mode", "1").await["error"], "unconfirmed");
    mqtt.wait_for_text("mfc/status", "offline").await;
    assert!(rig.sim.take_log("mfc").iter().any(|it| it.request[5..].starts_with(unlock)));
    rig.sim.clear("mfc");
    mqtt.wait_for_text("mfc/status", "online").await;
    assert!(rig.sim.take_log("mfc").iter().any(|it| it.request.ends_with(lock)));
}

#[tokio::test]
async fn a_finished_batch_shows_and_holds_the_setpoint_until_the_total_is_reset() {
    let settings = [
        ("counter_limit", "100"),
        ("counter_new_setpoint", "0"),
        ("counter_setpoint_mode", "on"),
        ("counter_mode", "batch"),
    ];
    let names = settings.map(|(name, _)| name);
    let keys = format!(
        "service = true\nwritable = {}",
        json!([&names[..], &["setpoint", "reset_total"]].concat())
    );
    let rig = start(&keys, &names).await;
    let (mut plc, mqtt) = online(&rig).await;
    for (name, value) in settings {
        assert_eq!(mqtt.set(&format!("mfc/{name}"), value).await["ok"], true, "{name}");
    }
    assert_eq!(mqtt.wait_for_value("mfc/counter_limit", 100.0).await["unit"], "Nl");
    rig.sim.process("mfc", |it| it.total = 100.0);
    mqtt.wait_for_value("mfc/alarms", json!(["batch_done"])).await;
    assert_eq!(plc.write_f32(SETPOINT, 2.0).await, Err(ExceptionCode::ServerDeviceFailure));
    plc.write_u16(RESET_TOTAL, 1).await.unwrap();
    plc.write_f32(SETPOINT, 2.0).await.unwrap();
}

#[tokio::test]
async fn every_readable_catalogue_tag_is_read() {
    let catalogue = flowgate::driver::family("bronkhorst-propar").expect("registered").catalogue;
    let readable = catalogue.entries().iter().filter(|entry| entry.def.access.read);
    let names: Vec<_> = readable.map(|entry| entry.def.name.as_str()).collect();
    assert_eq!(names.len(), 326);
    let rig = start("", &names).await;
    let (_, mqtt) = online(&rig).await;
    for name in names {
        mqtt.wait_for_quality(&format!("mfc/{name}"), "good").await;
    }
    mqtt.wait_for_value("mfc/device_type", "DMFC").await;
    mqtt.wait_for_value("mfc/sensor_type", "gas_volume_controller").await;
    mqtt.wait_for_value("mfc/reset_counter_enable", json!(["button", "external", "bus"])).await;
    mqtt.wait_for_value("mfc/analog_input", 8000).await;
}
