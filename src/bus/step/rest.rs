//! Finds out whether an instrument ignores requests that follow a reply too closely.
//!
//! Some need time after their own reply, and some after any on the line. The sign is that they
//! answer after a long pause, and never have after a short one.

use std::time::Duration;

use tokio::time::Instant;

use crate::bus::wire::Finished;
use crate::status::Outcome;

/// The first rest that is tried. It doubles, until a pause this long no longer explains a silence.
const SHORTEST: Duration = Duration::from_millis(25);
const LONGEST: Duration = Duration::from_millis(150);

/// Pauses that differ by less are alike.
const JITTER: Duration = Duration::from_millis(2);

/// Fewer misses in a row could well be noise.
const MISSES: u8 = 3;

const FIRST_ANSWERS: u8 = 4;

#[derive(Debug, Default)]
pub struct Rest {
    own: Need,
    line: Need,
    /// `None` once a later request has gone unanswered.
    last_reply: Option<Instant>,
    answers: u8,
    /// Before its first answer.
    has_missed: bool,
}

#[derive(Debug, Default)]
struct Need {
    rest: Duration,
    shortest_answered: Option<Duration>,
    misses: u8,
}

impl Rest {
    /// No request leaves before this.
    pub fn until(&self) -> Option<Instant> {
        self.last_reply.filter(|_| !self.own.rest.is_zero()).map(|reply| reply + self.own.rest)
    }

    /// The silence on the line before a request.
    pub fn quiet(&self) -> Duration {
        // One that has never answered may only have been asked too soon each time. Or it has a
        // backlog, of an earlier process too, which the pauses after its first answers let pass.
        let is_doubtful = self.has_missed && self.answers < FIRST_ANSWERS;
        self.line.rest.max(if is_doubtful { SHORTEST * 2 } else { Duration::ZERO })
    }

    pub fn answered(&mut self, exchange: &Finished, now: Instant) {
        self.own.answered(self.last_reply.replace(now).map(|reply| exchange.sent_at - reply));
        self.line.answered(exchange.pause);
        self.answers = self.answers.saturating_add(1);
    }

    /// Whether the request may have come too soon.
    pub fn missed(&mut self, device: &str, exchange: &Finished) -> bool {
        self.has_missed |= self.answers == 0;
        let Some(reply) = self.last_reply.take().filter(|_| exchange.outcome == Outcome::Silent)
        else {
            return false;
        };
        let before = self.own.rest.max(self.line.rest);
        let is_early =
            self.own.missed(Some(exchange.sent_at - reply)) | self.line.missed(exchange.pause);
        let rest = self.own.rest.max(self.line.rest);
        if rest > before {
            tracing::warn!(
                device,
                "it ignores a request that comes right after a reply, so the gateway now waits \
                 {rest:?}. Set `gap = \"{rest:?}\"` on its bus to have that from the start"
            );
        }
        is_early
    }
}

impl Need {
    fn is_untried(&self, pause: Duration) -> bool {
        pause < LONGEST && self.shortest_answered.is_none_or(|shortest| pause + JITTER < shortest)
    }

    fn answered(&mut self, pause: Option<Duration>) {
        if let Some(pause) = pause.filter(|pause| self.is_untried(*pause)) {
            self.shortest_answered = Some(pause);
            if pause <= self.rest + SHORTEST / 4 {
                self.misses = 0;
            }
        }
    }

    fn missed(&mut self, pause: Option<Duration>) -> bool {
        let Some(pause) = pause.filter(|pause| self.is_untried(*pause)) else { return false };
        self.misses += 1;
        if self.misses >= MISSES {
            (self.rest, self.misses) = ((self.rest.max(pause) * 2).max(SHORTEST), 0);
            self.rest = SHORTEST * (self.rest.div_duration_f64(SHORTEST).round() as u32);
        }
        true
    }
}
