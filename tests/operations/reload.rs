//! SIGHUP.

use std::net::TcpListener;

use crate::support::*;
use crate::{bus, count, device};

const OUTLETS: &str = "[modbus]\nlisten = '127.0.0.1:0'\n[mqtt]\nurl = '{broker}'\n";
const FAILSAFE_ALARM: u16 = 1 << 9;
const REFUSED: &str = "the config was not reloaded";

fn two_lines() -> String {
    bus("rack") + &device("argon", 1) + &device("helium", 2) + &bus("lab") + &device("neon", 3)
}

/// Adds a key to a bus or a device.
fn with_key(config: &str, name: &str, key: &str) -> String {
    let line = format!("name = '{name}'\n");
    assert!(config.contains(&line));
    config.replace(&line, &format!("{line}{key}\n"))
}

/// Has the gateway read this config, and waits for the next line of the log with `outcome`.
async fn offer(rig: &mut Rig, config: &str, outcome: &str) {
    let earlier = count(&rig.gateway, &[outcome]);
    rig.site.configure(&config.replace("{broker}", &rig.broker.url()));
    rig.gateway.signal(Signal::HUP);
    rig.gateway.wait_for_log_count(outcome, earlier + 1).await;
}

async fn reload(rig: &mut Rig, lines: &str) {
    offer(rig, &format!("{OUTLETS}{lines}"), " reloaded buses=").await;
}

/// A client that sees each of these units online.
async fn plc(rig: &Rig, units: &[u8]) -> Plc {
    let mut plc = rig.modbus(1).await;
    for unit in units {
        wait_for_samples(&mut plc, *unit).await;
    }
    plc
}

/// Leaves the client on that unit.
async fn wait_for_samples(plc: &mut Plc, unit: u8) {
    plc.set_unit(unit);
    plc.wait_for_quality(GOOD).await;
    let goal = plc.u16(SAMPLES).await.unwrap() + 3;
    eventually("new samples", async || plc.u16(SAMPLES).await.unwrap() >= goal).await;
}

fn identifications(rig: &Rig, device: &str) -> usize {
    count(&rig.gateway, &[" online ", &format!("device=\"{device}\"")])
}

fn openings(rig: &Rig, bus: &str) -> usize {
    count(&rig.gateway, &[" opened ", &format!("bus=\"{bus}\"")])
}

fn setpoint(rig: &Rig, device: &str) -> f64 {
    rig.sim.process(device, |process| process.setpoint_percent)
}

#[tokio::test]
async fn a_broken_config_is_reported_and_changes_nothing() {
    let mut rig = Rig::start(&two_lines()).await;
    let mut plc = plc(&rig, &[1, 2, 3]).await;

    // Its sound part would remove two devices and both outlets.
    offer(&mut rig, &(bus("rack") + &device("argon", 1) + "pol = '1s'\n"), REFUSED).await;
    assert_eq!(count(&rig.gateway, &["ERROR", "flowgate.toml:12", "`pol`"]), 1);
    offer(&mut rig, "[[bus", REFUSED).await;
    std::fs::remove_file(rig.site.config_path()).unwrap();
    rig.gateway.signal(Signal::HUP);
    rig.gateway.wait_for_log_count(REFUSED, 3).await;

    for (unit, name) in [(1, "argon"), (2, "helium"), (3, "neon")] {
        wait_for_samples(&mut plc, unit).await;
        assert_eq!(identifications(&rig, name), 1);
    }
    reload(&mut rig, &two_lines()).await;
}

#[tokio::test]
async fn a_changed_line_restarts_alone() {
    let mut rig = Rig::start(&two_lines()).await;
    let (mut plc, mqtt) = (plc(&rig, &[1, 2, 3]).await, rig.mqtt().await);
    mqtt.wait_for_text("neon/status", "online").await;
    // Without its name, the port could not be opened again.
    std::fs::remove_file(rig.site.path("lab.tty")).unwrap();

    reload(&mut rig, &with_key(&two_lines(), "rack", "retries = 1")).await;
    rig.gateway.wait_for_log_count(" online ", 5).await;
    for unit in [1, 2, 3] {
        wait_for_samples(&mut plc, unit).await;
    }
    assert_eq!((openings(&rig, "rack"), openings(&rig, "lab")), (2, 1));
    assert_eq!((identifications(&rig, "argon"), identifications(&rig, "neon")), (2, 1));
    assert_eq!(count(&rig.gateway, &["connected to the broker"]), 1);
    assert_eq!(mqtt.latest("neon/status").unwrap().text(), "online");
}

#[tokio::test]
async fn a_changed_device_leaves_its_neighbour_alone() {
    let mut rig = Rig::start(&two_lines()).await;
    let mut plc = plc(&rig, &[1, 2]).await;

    reload(&mut rig, &with_key(&two_lines(), "helium", "flow_unit = 'ml/h'")).await;
    plc.wait_for_text(FLOW_UNIT, 8, "ml/h").await;
    rig.gateway.wait_for_log_count(" online ", 4).await;
    wait_for_samples(&mut plc, 1).await;
    assert_eq!((identifications(&rig, "argon"), identifications(&rig, "helium")), (1, 2));
    assert_eq!(openings(&rig, "rack"), 1);
}

#[tokio::test]
async fn new_write_rules_hold_at_once_and_move_nothing() {
    let mut rig = Rig::start(&two_lines()).await;
    let mut plc = plc(&rig, &[1]).await;
    plc.write_f32(SETPOINT_PERCENT, 80.0).await.unwrap();

    reload(&mut rig, &with_key(&two_lines(), "argon", "max_setpoint_percent = 50")).await;
    assert_eq!(plc.write_f32(SETPOINT_PERCENT, 70.0).await, Err(ExceptionCode::IllegalDataValue));
    wait_for_samples(&mut plc, 1).await;
    assert!(is_near(setpoint(&rig, "argon"), 80.0));
    assert_eq!(identifications(&rig, "argon"), 1);
}

#[tokio::test]
async fn lines_and_devices_come_and_go() {
    let mut rig = Rig::start(&two_lines()).await;
    let (mut plc, mqtt) = (plc(&rig, &[1, 2, 3]).await, rig.mqtt().await);

    reload(&mut rig, &(bus("rack") + &device("argon", 1))).await;
    for unit in [2, 3] {
        plc.set_unit(unit);
        assert_eq!(plc.u16(QUALITY).await, Err(ExceptionCode::GatewayPathUnavailable));
    }
    wait_for_samples(&mut plc, 1).await;
    let requests = || (rig.sim.stats("rack").devices["helium"], rig.sim.stats("lab").requests);
    let before = requests();
    wait_for_samples(&mut plc, 1).await;
    assert_eq!(requests(), before);

    rig.sim.process("neon", |process| process.temperature = 33.0);
    reload(&mut rig, &two_lines()).await;
    for unit in [2, 3] {
        wait_for_samples(&mut plc, unit).await;
    }
    mqtt.wait_for_value("neon/temperature", 33.0).await;
    assert_eq!(mqtt.set("helium/setpoint_percent", "20").await["ok"], true);
    assert_eq!((identifications(&rig, "argon"), openings(&rig, "rack")), (1, 1));
}

#[tokio::test]
async fn no_setpoint_moves() {
    let mut rig = Rig::start(&two_lines()).await;
    let mut plc = plc(&rig, &[1]).await;
    plc.write_f32(SETPOINT_PERCENT, 40.0).await.unwrap();
    // Set at the instrument, so that a repeat of the gateway's last write would show too.
    rig.sim.process("argon", |process| process.setpoint_percent = 45.0);

    for config in [
        two_lines(),
        with_key(&two_lines(), "argon", "slow_poll = '3s'"),
        with_key(&two_lines(), "rack", "retries = 1"),
    ] {
        reload(&mut rig, &config).await;
        wait_for_samples(&mut plc, 1).await;
        assert_eq!(setpoint(&rig, "argon"), 45.0, "{config}");
    }
    reload(&mut rig, "").await;
    assert_eq!(setpoint(&rig, "argon"), 45.0);
}

#[tokio::test]
async fn an_ml212_keeps_getting_its_setpoint() {
    const SETPOINT_COMMAND: u8 = 14;
    let valve = "[[bus.device]]\nname = 'valve'\ndriver = 'millennium-dpp'\naddress = 17\n\
                 unit_id = 1\nsetpoint_refresh = '200ms'\nwritable = ['setpoint']\n";
    let lines = bus("rack") + valve;
    let mut rig = Rig::start(&lines).await;
    plc(&rig, &[1]).await.write_f32(SETPOINT_PERCENT, 40.0).await.unwrap();

    let changes = [("valve", "slow_poll = '3s'"), ("rack", "retries = 1")];
    for (round, (name, key)) in changes.into_iter().enumerate() {
        reload(&mut rig, &with_key(&lines, name, key)).await;
        rig.gateway.wait_for_log_count(" online ", round + 2).await;
        rig.sim.take_log("valve");
        eventually("a refresh by the new driver", async || {
            rig.sim.take_log("valve").iter().any(|record| record.request[2] == SETPOINT_COMMAND)
        })
        .await;
        assert!(is_near(setpoint(&rig, "valve"), 40.0));
    }
}

#[tokio::test]
async fn the_failsafe_keeps_counting() {
    let guarded = bus("rack") + &device("argon", 1);
    let guarded = guarded + "failsafe = { after = '3s', setpoint_percent = 5 }\n";
    let mut rig = Rig::start(&guarded).await;
    let mut plc = plc(&rig, &[1]).await;
    plc.write_f32(SETPOINT_PERCENT, 40.0).await.unwrap();
    rig.gateway.wait_for_log("who=\"modbus").await;
    let trips = |rig: &Rig| count(&rig.gateway, &["failsafe: no write"]);
    let earlier = trips(&rig);

    // Each reload replaces the device. If that started its timer anew, it would never run out.
    let mut slow_poll = 2;
    eventually("the failsafe trips between reloads", async || {
        slow_poll += 1;
        reload(&mut rig, &format!("{guarded}slow_poll = '{slow_poll}s'\n")).await;
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        trips(&rig) > earlier
    })
    .await;
    plc.wait_for_f32(SETPOINT_PERCENT, 5.0).await;

    reload(&mut rig, &guarded).await;
    assert_ne!(plc.u16(ALARMS).await.unwrap() & FAILSAFE_ALARM, 0);
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_is_named_and_the_rest_applies() {
    let mut rig = Rig::start(&two_lines()).await;
    let (mut plc, mqtt) = (plc(&rig, &[3]).await, rig.mqtt().await);

    let moved = "[gateway]\nname = 'other'\nstate_dir = 'elsewhere'\n";
    reload(&mut rig, &(bus("rack") + &device("argon", 1) + moved)).await;
    for key in ["gateway.name", "gateway.state_dir"] {
        assert_eq!(count(&rig.gateway, &["WARN", key, "needs a restart"]), 1);
    }
    assert_eq!(plc.u16(QUALITY).await, Err(ExceptionCode::GatewayPathUnavailable));
    rig.sim.process("argon", |process| process.temperature = 33.0);
    mqtt.wait_for_value("argon/temperature", 33.0).await;
}

#[tokio::test]
async fn a_changed_outlet_restarts_alone() {
    let mut rig = Rig::start(&two_lines()).await;
    let (mut plc, mqtt) = (plc(&rig, &[1]).await, rig.mqtt().await);
    mqtt.wait_for_text("status", "online").await;

    let others = "prefix = 'plant'\n[http]\nlisten = '127.0.0.1:0'\n";
    reload(&mut rig, &format!("{others}{}", two_lines())).await;
    mqtt.wait_for_text("plant/test/argon/status", "online").await;
    mqtt.wait_for_text("status", "offline").await;
    std::net::TcpStream::connect(rig.gateway.http_address().await).unwrap();
    wait_for_samples(&mut plc, 1).await;
    assert_eq!(identifications(&rig, "argon"), 1);
}

#[tokio::test]
async fn a_server_stays_where_it_is_if_its_new_address_is_taken() {
    let config = |address| format!("[modbus]\nlisten = '{address}'\n{}", two_lines());
    let (address, taken) = (free_address(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut rig = Rig::exactly(&config(address), &[]).await;

    offer(&mut rig, &config(taken.local_addr().unwrap()), " reloaded buses=").await;
    assert_eq!(count(&rig.gateway, &["[modbus] is not applied", "another program"]), 1);
    Plc::connect(address, 1).await.wait_for_quality(GOOD).await;
}

#[tokio::test]
async fn a_stop_during_a_reload_leaves_every_instrument_safe() {
    let failsafe = "failsafe = { after = '1h', setpoint_percent = 0, on_stop = true }";
    let staying = bus("rack") + &with_key(&device("argon", 1), "argon", failsafe);
    let leaving = bus("lab") + &with_key(&device("neon", 3), "neon", failsafe);
    let mut rig = Rig::start(&format!("{OUTLETS}{staying}{leaving}")).await;
    for unit in [1, 3] {
        plc(&rig, &[unit]).await.write_f32(SETPOINT_PERCENT, 50.0).await.unwrap();
    }
    // The reload waits for its confirmation.
    rig.sim.cause("neon", Fault::LostReply);
    rig.site.configure(&format!("{OUTLETS}{staying}").replace("{broker}", &rig.broker.url()));
    rig.gateway.signal(Signal::HUP);
    eventually("the safe value", async || setpoint(&rig, "neon") == 0.0).await;
    assert_eq!(setpoint(&rig, "argon"), 50.0);
    assert!(rig.gateway.stop().await.success());
    assert_eq!(setpoint(&rig, "argon"), 0.0);
}
