//! Wires the buses, the table, the gate and the outlets together, and keeps them running.

mod lines;
pub mod logging;
mod outlets;
mod service;
mod slot;
mod systemd;

use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use tokio::task::JoinHandle;

pub use lines::Lines;
pub use service::{Signals, serve, serve_and_reload};
pub use systemd::Notifier;

use crate::config::Config;
use crate::outlet::Services;
use outlets::Outlets;

/// The longest wait for the clients' writes in flight, and then for the outlets' goodbyes. Both
/// together keep a shutdown under two seconds. The safe values are written meanwhile.
const LINES_GRACE: Duration = Duration::from_millis(500);
const OUTLETS_GRACE: Duration = Duration::from_millis(1200);

pub struct Daemon {
    config: Config,
    lines: Lines,
    outlets: Outlets,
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
            outlets: Outlets::start(&config, services).await?,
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
        is_whole &= self.outlets.follow(&config, &self.lines.services).await;
        tracing::info!(buses = config.buses.len(), devices = config.devices().count(), "reloaded");
        self.config = config;
        is_whole
    }

    /// The part that has died, if any has. The daemon must not go on looking healthy without it.
    fn dead_part(&self) -> Option<&'static str> {
        let clocks = self.clocks.is_finished().then_some("the clock of the table and the gate");
        self.outlets.dead().or(clocks)
    }

    /// The lines stop first, so that the outlets can still report how each write ended.
    pub async fn stop(self) {
        let deadline = tokio::time::Instant::now() + LINES_GRACE + OUTLETS_GRACE;
        let lines = tokio::spawn(self.lines.stop()).map(drop).shared();
        let _ = tokio::time::timeout(LINES_GRACE, lines.clone()).await;
        let _ = tokio::time::timeout(OUTLETS_GRACE, self.outlets.stop()).await;
        let _ = tokio::time::timeout_at(deadline, lines).await;
        self.clocks.abort();
    }
}

fn log_warnings(config: &Config) {
    for warning in &config.warnings {
        tracing::warn!("{}", warning.summary());
    }
}
