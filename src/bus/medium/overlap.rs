//! Tells from the times of its replies whether a server works on several requests at once.

use std::time::Duration;

use tokio::time::Instant;

use crate::bus::wire::Exchange;

/// The first exchanges run alone, as the measure for the others.
const ALONE_FIRST: usize = 3;

/// Replies that came sooner than a queue could have given them, less those that came as from one.
const PROOF: u32 = 3;
const MOST_COUNTED: u32 = 32;

/// No exchange on a serial line is quicker.
const QUICKEST: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Overlap {
    /// What the last exchanges took that had the server to themselves.
    alone: [Option<Duration>; ALONE_FIRST],
    last_reply: Option<Instant>,
    overlapped: u32,
    has_held_two: bool,
}

impl Overlap {
    /// `is_overtaken` if a later request was answered first.
    pub fn note_reply(&mut self, exchange: &Exchange, is_overtaken: bool, now: Instant) {
        let took = exchange.age(now);
        let since_last = self.last_reply.replace(now).map_or(took, |last| now - last);
        // In a queue, its own turn would have begun only after this time.
        let shared = took.saturating_sub(since_last);
        let is_quick = |alone| alone < QUICKEST || (shared >= alone / 2 && took <= alone * 5 / 4);
        self.has_held_two |= !shared.is_zero();
        if is_overtaken || (!shared.is_zero() && self.alone().is_some_and(is_quick)) {
            self.overlapped = MOST_COUNTED.min(self.overlapped + 1);
        } else if self.alone().is_some_and(|alone| shared.min(since_last) >= alone * 3 / 4) {
            self.overlapped = self.overlapped.saturating_sub(1);
        } else if exchange.ahead() == 0 && shared.is_zero() {
            self.alone.rotate_right(1);
            self.alone[0] = Some(took);
        }
    }

    fn alone(&self) -> Option<Duration> {
        self.alone.into_iter().min().flatten()
    }

    /// How many requests the server may be trusted with.
    pub fn window(&self) -> usize {
        match self.alone() {
            None => 1,
            Some(_) if self.overlapped < PROOF => 2,
            Some(_) => usize::MAX,
        }
    }

    /// It has answered two requests that it had at the same time, if only one after the other.
    pub fn has_held_two(&self) -> bool {
        self.has_held_two
    }
}
