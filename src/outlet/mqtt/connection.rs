//! What lives as long as one connection does.

use std::time::Duration;

use anyhow::ensure;
use tokio::time::Instant;

use super::behind::Behind;
use super::clean_up::CleanUp;
use super::feed::Change;
use super::format::{Format, Setback};
use super::transport::Transport;
use crate::config::MqttConfig;
use crate::tag::Roster;

/// Subscribers get this long to return to a restarted broker before the backlog is sent.
const REPLAY_DELAY: Duration = Duration::from_secs(2);
/// How long one of several brokers may keep the gateway waiting for its Sparkplug host.
const HOST_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum Phase {
    Connecting,
    /// Accepted, but the format may not publish yet.
    Waiting(&'static str),
    Ready(Instant),
    /// The last words are on their way. The connection is dropped when they have arrived.
    Leaving(&'static str),
}

pub struct Connection {
    pub transport: Transport,
    pub phase: Phase,
    pub accepted: Option<Instant>,
    pub behind: Behind,
    pub clean_up: Option<CleanUp>,
    pub was_denied: bool,
}

impl Connection {
    pub fn new(transport: Transport) -> Self {
        let (phase, behind) = (Phase::Connecting, Behind::default());
        Self { transport, phase, accepted: None, behind, clean_up: None, was_denied: false }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.phase, Phase::Ready(_))
    }

    /// Live values come first.
    pub fn may_replay(&self) -> bool {
        matches!(self.phase, Phase::Ready(since) if since.elapsed() >= REPLAY_DELAY)
            && self.behind.is_empty()
            && self.transport.is_quiet()
    }

    /// Publishes the change if it can go out now, and otherwise notes that its device is behind.
    pub fn offer(&mut self, format: &mut dyn Format, change: &Change) -> Result<(), Setback> {
        let name = &change.device.spec.name;
        if !self.is_ready() || self.behind.holds_back(change) {
            return Err(Setback::NotYet);
        }
        if !self.transport.has_room() {
            self.behind.missed(change);
            return Err(Setback::NotYet);
        }
        let is_its_turn = self.behind.take_turn(name) || !format.announces_first();
        let outcome = if is_its_turn {
            format.publish(&mut self.transport, change)
        } else {
            Err(Setback::NotYet)
        };
        match outcome {
            Ok(()) => self.behind.remove(name),
            Err(_) => self.behind.postpone(name),
        }
        outcome
    }

    /// Whether nothing waits for a tick, but for the connection's own checks.
    pub fn is_settled(&self) -> bool {
        self.is_ready()
            && self.behind.is_empty()
            && self.clean_up.as_ref().is_none_or(CleanUp::is_done)
    }

    pub fn tick(
        &mut self,
        config: &MqttConfig,
        roster: &Roster,
        probe_period: Duration,
    ) -> anyhow::Result<()> {
        self.transport.check(probe_period)?;
        self.behind.retry_postponed();
        if let Some(clean_up) = &mut self.clean_up {
            clean_up.advance(&mut self.transport, roster);
        }
        if let (Phase::Waiting(reason), Some(accepted)) = (self.phase, self.accepted) {
            ensure!(config.brokers.len() == 1 || accepted.elapsed() < HOST_PATIENCE, reason);
        }
        Ok(())
    }
}
