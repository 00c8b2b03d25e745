//! Wires the buses, the table, the gate and the outlets together, and keeps them running.

mod lines;
pub mod logging;
mod outlets;
mod service;
mod systemd;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::task::JoinHandle;

pub use lines::Lines;
pub use service::{Signals, serve, serve_and_reload};
pub use systemd::Notifier;

use crate::config::{Config, HttpConfig, ModbusConfig, MqttConfig};
use crate::control;
use crate::outlet::{Outlet, Services};
use outlets::Slot;

/// The longest wait for the clients' writes in flight, and then for the outlets' goodbyes. Both
/// together keep a shutdown under two seconds. The safe values are written meanwhile.
const LINES_GRACE: Duration = Duration::from_millis(500);
const OUTLETS_GRACE: Duration = Duration::from_millis(1200);

pub struct Daemon {
    config: Config,
    lines: Lines,
    modbus: Slot<ModbusConfig>,
    mqtt: Slot<MqttConfig>,
    http: Slot<HttpConfig>,
    control: Option<Outlet>,
    clocks: JoinHandle<()>,
}

impl Daemon {
    /// Fails only for what will not mend by itself, such as a listening address that is taken.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        log_warnings(&config);
        let mut lines = Lines::new(config.gateway.clone());
        lines.apply(&config.buses).await.context("cannot start a line")?;
        let services = &lines.services;
        let (Services { table, gate, .. }, journal) = (services.clone(), lines.journal.clone());
        Ok(Self {
            modbus: Slot::start(config.modbus.as_ref(), services).await?,
            http: Slot::start(config.http.as_ref(), services).await?,
            mqtt: Slot::start(config.mqtt.as_ref(), services).await?,
            control: control::start(services).await,
            clocks: tokio::spawn(async move {
                tokio::join!(
                    table.watch_freshness(),
                    gate.watch_for_pauses(),
                    journal.catch_up(&table)
                );
            }),
            config,
            lines,
        })
    }

    pub fn services(&self) -> &Services {
        &self.lines.services
    }

    pub fn modbus_address(&self) -> Option<SocketAddr> {
        self.modbus.outlet()?.address
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http.outlet()?.address
    }

    /// Follows a new config, disturbing only what it changes. False if a part of it is not in force.
    async fn reload(&mut self, config: Config) -> bool {
        log_warnings(&config);
        let (running, wanted) = (&self.lines.services.gateway, &config.gateway);
        let fixed = [
            ("name", running.name != wanted.name),
            ("state_dir", running.state_dir != wanted.state_dir),
        ];
        let mut is_whole = true;
        for (key, _) in fixed.iter().filter(|(_, changed)| *changed) {
            is_whole = false;
            tracing::warn!("gateway.{key} has changed; that needs a restart");
        }
        if let Err(error) = self.lines.apply(&config.buses).await {
            is_whole = false;
            tracing::error!("cannot start a line: {error}");
        }
        let services = &self.lines.services;
        is_whole &= self.modbus.follow(config.modbus.as_ref(), services).await;
        is_whole &= self.http.follow(config.http.as_ref(), services).await;
        is_whole &= self.mqtt.follow(config.mqtt.as_ref(), services).await;
        tracing::info!(buses = config.buses.len(), devices = config.devices().count(), "reloaded");
        self.config = config;
        is_whole
    }

    /// The part that has died, if any has. The daemon must not go on looking healthy without it.
    fn dead_part(&self) -> Option<&'static str> {
        let ended = |outlet: Option<&Outlet>| outlet.is_some_and(Outlet::has_ended);
        [
            ("the Modbus server", ended(self.modbus.outlet())),
            ("the MQTT client", ended(self.mqtt.outlet())),
            ("the HTTP server", ended(self.http.outlet())),
            ("the control socket", ended(self.control.as_ref())),
            ("the clock of the table and the gate", self.clocks.is_finished()),
        ]
        .into_iter()
        .find_map(|(part, is_dead)| is_dead.then_some(part))
    }

    /// The lines stop first, so that the outlets can still report how each write ended.
    pub async fn stop(self) {
        let deadline = tokio::time::Instant::now() + LINES_GRACE + OUTLETS_GRACE;
        let lines = tokio::spawn(self.lines.stop()).map(drop).shared();
        let _ = tokio::time::timeout(LINES_GRACE, lines.clone()).await;
        let outlets = [
            self.modbus.into_outlet(),
            self.mqtt.into_outlet(),
            self.http.into_outlet(),
            self.control,
        ];
        let _ = tokio::time::timeout(
            OUTLETS_GRACE,
            join_all(outlets.into_iter().flatten().map(Outlet::stop)),
        )
        .await;
        let _ = tokio::time::timeout_at(deadline, lines).await;
        self.clocks.abort();
    }
}

fn log_warnings(config: &Config) {
    for warning in &config.warnings {
        tracing::warn!("{}", warning.summary());
    }
}
