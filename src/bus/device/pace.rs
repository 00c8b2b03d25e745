//! How quickly an instrument answers, and so how long it is worth waiting for it.
//!
//! The manual's response time can be a hundred times the instrument's own, and the line stands
//! still for it.

use std::time::Duration;

use tokio::time::Instant;

use crate::bus::ADAPTER_LATENCY;

/// One probe in this time waits in full, in case a slower instrument has taken the address.
const FULL_PROBE_EVERY: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Pace {
    /// The longest that the instrument has kept a request waiting.
    slowest: Option<Duration>,
    /// Since the instrument last answered.
    last_full_probe: Option<Instant>,
    /// The line's count at the last answer or full probe.
    dropped_frames: u64,
}

impl Pace {
    pub fn note_answer(&mut self, delay: Duration, dropped_frames: u64) {
        *self =
            Self { slowest: self.slowest.max(Some(delay)), last_full_probe: None, dropped_frames };
    }

    pub fn note_full_probe(&mut self, dropped_frames: u64, now: Instant) {
        (self.last_full_probe, self.dropped_frames) = (Some(now), dropped_frames);
    }

    /// A wait that the instrument has always been content with.
    pub fn usual_wait(&self) -> Option<Duration> {
        Some(self.slowest? * 2 + ADAPTER_LATENCY)
    }

    /// The same, unless a frame has come that nobody awaited: it may have been a slow reply.
    pub fn short_wait(&self, dropped_frames: u64) -> Option<Duration> {
        self.usual_wait().filter(|_| dropped_frames == self.dropped_frames)
    }

    pub fn short_probe(&self, dropped_frames: u64, now: Instant) -> Option<Duration> {
        let had_full = self.last_full_probe.is_some_and(|last| now - last < FULL_PROBE_EVERY);
        self.short_wait(dropped_frames).filter(|_| had_full)
    }
}

/// When a poll's reply is complete. Waking then, and not for each piece, saves processor time.
#[derive(Default)]
pub struct ReplyTime {
    estimate: Option<Duration>,
    /// Replies seen, and of the latest those in a row that were whole on waking.
    seen: u32,
    early: u32,
}

impl ReplyTime {
    /// The first few replies are watched, and the quickest counts.
    const WATCHED: u32 = 3;
    /// One slow reply moves the estimate no further.
    const RISE: Duration = Duration::from_micros(200);
    const FALL: Duration = Duration::from_micros(2);
    /// On a full line any lateness costs samples, so the reply's end is watched.
    const LEAD: Duration = Duration::from_micros(400);
    const LONGEST: Duration = Duration::from_millis(100);

    pub fn nap(&self, is_line_full: bool) -> Option<Duration> {
        let estimate = self.estimate.filter(|_| self.seen >= Self::WATCHED)?.min(Self::LONGEST);
        estimate.checked_sub(if is_line_full { Self::LEAD } else { Duration::ZERO })
    }

    pub fn note(&mut self, took: Duration, was_whole_on_waking: bool) {
        let estimate = self.estimate.unwrap_or(took);
        let is_early = was_whole_on_waking && self.seen >= Self::WATCHED;
        self.early = if is_early { self.early + 1 } else { 0 };
        self.estimate = Some(match is_early {
            // How much earlier is not known, so the steps grow until it wakes too soon.
            true => {
                estimate.min(took).saturating_sub(Self::FALL * (1 << (self.early / 12).min(10)))
            }
            false if self.seen < Self::WATCHED => estimate.min(took),
            false => took.min(estimate + Self::RISE),
        });
        self.seen = self.seen.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How late the thread was for each reply, or `None` where it woke before the end.
    fn lateness(time: &mut ReplyTime, micros: u64, count: usize) -> Vec<Option<u128>> {
        let (reply, waking) = (Duration::from_micros(micros), Duration::from_micros(60));
        let once = |_| {
            let late = time.nap(false).and_then(|nap| nap.checked_sub(reply));
            time.note(reply + late.unwrap_or_default() + waking, late.is_some());
            late.map(|late| late.as_micros())
        };
        (0..count).map(once).collect()
    }

    #[test]
    fn the_nap_ends_just_after_the_reply_and_follows_an_instrument_that_changes() {
        let mut time = ReplyTime::default();
        for micros in [9000, 20_000, 4000] {
            lateness(&mut time, micros, 200);
            let late: Vec<_> = lateness(&mut time, micros, 100).into_iter().flatten().collect();
            assert!(late.len() >= 90 && late.iter().all(|late| *late <= 100), "{micros}: {late:?}");
        }
    }
}
