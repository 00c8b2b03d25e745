//! The daemon's life as a process: signals and supervision.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::MissedTickBehavior;

use super::Daemon;
use super::systemd::Notifier;
use crate::config::Config;
use crate::status::Status;

/// More errors would overflow the log's queue, and the line that says what came of them be lost.
const MOST_LOGGED: usize = 100;

/// Made before anything starts, so that an early signal is handled in order too.
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// Returns on SIGTERM, Ctrl-C, or the hang-up of the terminal.
    pub async fn stop_requested(&mut self) {
        self.next().await;
    }

    async fn terminated(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    /// True for SIGHUP.
    async fn next(&mut self) -> bool {
        tokio::select! {
            biased;
            _ = self.terminate.recv() => false,
            _ = self.interrupt.recv() => false,
            _ = self.hangup.recv() => true,
        }
    }
}

/// Supervises the daemon until a signal stops it, or a part of it dies.
pub async fn serve(daemon: Daemon, signals: Signals) -> anyhow::Result<()> {
    supervise(daemon, signals, None).await
}

/// As [`serve`], but SIGHUP reads `file` again instead of stopping the daemon.
pub async fn serve_and_reload(daemon: Daemon, signals: Signals, file: &Path) -> anyhow::Result<()> {
    supervise(daemon, signals, Some(file)).await
}

async fn supervise(
    mut daemon: Daemon,
    mut signals: Signals,
    file: Option<&Path>,
) -> anyhow::Result<()> {
    let (buses, devices) = (daemon.config.buses.len(), daemon.config.devices().count());
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(gateway = daemon.config.gateway.name, version, buses, devices, "started");
    let mut systemd = Notifier::from_environment();
    systemd.ready(daemon.services());
    let mut ticks = tokio::time::interval(systemd.period());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut dead_lines = HashSet::new();
    let result = loop {
        tokio::select! {
            is_hangup = signals.next() => match file.filter(|_| is_hangup) {
                Some(file) => {
                    systemd.reloading();
                    let Some(is_in_force) = reload(&mut daemon, file, &mut signals).await else { break Ok(()) };
                    systemd.reloaded(daemon.services(), is_in_force);
                }
                None => break Ok(()),
            },
            _ = ticks.tick() => {}
        }
        if let Some(part) = daemon.dead_part() {
            break Err(anyhow::anyhow!("{part} has died"));
        }
        report_dead_lines(&daemon.services().status, &mut dead_lines);
        systemd.tick(daemon.services());
    };
    tracing::info!("stopping");
    systemd.stopping();
    daemon.stop().await;
    result
}

/// Whether all of the file is now in force. `None` if a stop came between.
async fn reload(daemon: &mut Daemon, file: &Path, signals: &mut Signals) -> Option<bool> {
    match Config::load(file) {
        Ok(config) => {
            tokio::select! {
                biased;
                () = signals.terminated() => return None,
                () = daemon.lines.release(&config.buses) => {}
            }
            Some(daemon.reload(config).await)
        }
        Err(invalid) => {
            for problem in invalid.0.iter().take(MOST_LOGGED) {
                tracing::error!("{}", problem.summary());
            }
            if let more @ 1.. = invalid.0.len().saturating_sub(MOST_LOGGED) {
                tracing::error!("and {more} more errors");
            }
            tracing::error!("the config was not reloaded; nothing has changed");
            Some(false)
        }
    }
}

fn report_dead_lines(status: &Status, known: &mut HashSet<String>) {
    for bus in status.buses.load().iter() {
        if bus.is_alive() {
            if known.remove(&bus.name) {
                tracing::info!(bus = bus.name, "the line's task runs again");
            }
        } else if known.insert(bus.name.clone()) {
            tracing::error!(bus = bus.name, "the line's task does not run; its values are stale");
        }
    }
}
