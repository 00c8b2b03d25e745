//! How long a probe waits for an instrument that has fallen silent.
//!
//! The manual's response time can be a hundred times the instrument's own, and the whole line
//! stands still for it. So most probes wait only as long as this instrument has ever needed.

use std::time::Duration;

use tokio::time::Instant;

use super::{ADAPTER_LATENCY, Settings};

/// One probe in this time waits in full, in case a slower instrument has taken the address.
const FULL_EVERY: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Probing {
    /// The longest that the instrument has kept a request waiting.
    slowest: Option<Duration>,
    /// Since the instrument last answered.
    last_full: Option<Instant>,
    /// The line's count at the last full probe.
    dropped_frames: u64,
}

impl Probing {
    pub fn answered(&mut self, delay: Duration) {
        (self.slowest, self.last_full) = (self.slowest.max(Some(delay)), None);
    }

    /// The wait for the next probe, unless that is to be the full one.
    pub fn short_wait(&self, settings: &Settings, dropped_frames: u64) -> Option<Duration> {
        // A frame that nobody awaited may have been the reply to the last probe.
        let is_calm = dropped_frames == self.dropped_frames;
        // A Modbus gateway stays busy for its own timeout, and a configured one is the user's word.
        let may_shorten = !settings.endpoint.is_network() && settings.timeout.is_none();
        let had_full = self.last_full.is_some_and(|last| last.elapsed() < FULL_EVERY);
        (is_calm && may_shorten && had_full).then_some(self.slowest? * 2 + ADAPTER_LATENCY)
    }

    /// The wait after a blind write, which only keeps the line free for a reply.
    pub fn blind_wait(&self, settings: &Settings) -> Option<Duration> {
        let slowest = self.slowest.unwrap_or(ADAPTER_LATENCY);
        (!settings.endpoint.is_network()).then_some(slowest * 2 + ADAPTER_LATENCY)
    }

    pub fn waited_in_full(&mut self, dropped_frames: u64) {
        (self.last_full, self.dropped_frames) = (Some(Instant::now()), dropped_frames);
    }
}
