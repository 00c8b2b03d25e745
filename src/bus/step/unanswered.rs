//! The requests to one instrument whose replies may still come.
//!
//! Instruments answer in order. So a reply settles every request before the one it answers; and
//! where it could answer several, only the oldest of those is taken as settled.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::driver::{Effect, Request};

/// A reply is given up for lost after ten timeouts, but not before this.
const LEAST_HORIZON: Duration = Duration::from_secs(10);

/// How long the second reply to a request that was sent twice is reckoned with.
const SPARE_HORIZON: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub struct Unanswered {
    /// Each request's kind, and when its reply is given up.
    open: VecDeque<(u64, Instant)>,
    /// Until then, replies may come to requests that an earlier process or line made.
    inherited_until: Option<Instant>,
    /// The one open request, if that is open only because its reply may have been such a one.
    spare: Option<Vec<u8>>,
}

impl Unanswered {
    /// What was asked of the instrument before now is not known.
    pub fn inherit_unknown(&mut self, now: Instant) {
        self.inherited_until = Some(now + LEAST_HORIZON);
    }

    pub fn position(&self, kind: u64) -> Option<usize> {
        self.open.iter().position(|(known, _)| *known == kind)
    }

    /// Whether a reply that is still to come could be mistaken for this request's.
    pub fn blocks(&self, request: &Request) -> bool {
        self.position(request.kind).is_some() && self.spare.as_ref() != Some(&request.bytes)
    }

    pub fn forget_lost(&mut self, now: Instant) {
        self.open.retain(|(_, lost_at)| *lost_at > now);
        self.inherited_until.take_if(|until| *until <= now);
        self.spare.take_if(|_| self.open.is_empty());
    }

    pub fn sent(&mut self, kind: u64, now: Instant, timeout: Duration) {
        self.open.push_back((kind, now + LEAST_HORIZON.max(timeout * 10)));
    }

    /// False if the reply may be to a request from before, so that the read must be made again.
    pub fn answered(&mut self, request: &Request, now: Instant) -> bool {
        let is_first = request.effect == Effect::Read && self.inherited_until.take().is_some();
        let is_repeat = self.spare.take().is_some_and(|spare| spare == request.bytes);
        if let Some(oldest) = self.position(request.kind).filter(|_| !is_first) {
            self.open.drain(..=oldest);
        }
        if (is_first || is_repeat)
            && let Some((_, lost_at)) = self.open.back_mut()
        {
            *lost_at = now + SPARE_HORIZON;
            self.spare = Some(request.bytes.clone());
        }
        !is_first
    }

    pub fn missed(&mut self) {
        self.spare = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_settles_only_up_to_the_oldest_request_that_it_could_answer() {
        let (mut open, now) = (Unanswered::default(), Instant::now());
        for kind in [1, 9, 2, 9] {
            open.sent(kind, now, Duration::from_millis(100));
        }
        assert!(open.answered(&Request::new(Effect::Read, vec![], 9, 0), now));
        assert_eq!([1, 2, 9].map(|kind| open.position(kind)), [None, Some(0), Some(1)]);
        open.forget_lost(now + LEAST_HORIZON);
        assert_eq!(open.position(2), None);
    }
}
