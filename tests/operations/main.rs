//! The daemon as a service: reload, signals, logs, and what it tells systemd.
#![cfg(feature = "demo-broker")]
#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod large_files;
mod logs;
mod reload;
mod safety;
#[path = "../support/mod.rs"]
mod support;
mod systemd;

use support::*;

/// The timeout keeps a busy machine from making an instrument look offline.
fn bus(name: &str) -> String {
    format!("[[bus]]\nname = '{name}'\nport = '{name}.tty'\ntimeout = '5s'\n")
}

/// A controller whose address is also its unit id.
fn device(name: &str, address: u8) -> String {
    format!(
        "[[bus.device]]\nname = '{name}'\ndriver = 'brooks-s'\naddress = {address}\n\
         unit_id = {address}\npoll = '100ms'\nwritable = ['setpoint']\n"
    )
}

/// How many lines of the log hold all of `parts`.
fn count(program: &Program, parts: &[&str]) -> usize {
    program.log().lines().filter(|line| parts.iter().all(|part| line.contains(part))).count()
}

async fn stops_in_order_on(signal: Signal) {
    let mut rig = Rig::start(&(bus("rack") + &device("argon", 1))).await;
    let mqtt = rig.mqtt().await;
    mqtt.wait_for_text("argon/status", "online").await;
    assert_eq!(mqtt.set("argon/setpoint_percent", "40").await["ok"], true);

    rig.gateway.signal(signal);
    assert_eq!(rig.gateway.wait().await.code(), Some(0));
    mqtt.wait_for_text("status", "offline").await;
    assert!(is_near(rig.sim.process("argon", |process| process.setpoint_percent), 40.0));
    assert!(!rig.site.path("state/control.sock").exists());
}

#[tokio::test]
async fn sigterm_stops_it_in_order() {
    stops_in_order_on(Signal::TERM).await;
}

#[tokio::test]
async fn sigint_stops_it_in_order() {
    stops_in_order_on(Signal::INT).await;
}
