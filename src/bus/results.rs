//! How a step's readings reach the table.
//!
//! From the start of an identification until every poll has run once, readings are staged, and then
//! stored together. So clients never see a new instrument's range with the old one's flow.

use std::time::Duration;

use super::station::{Phase, Station};
use super::steps::{Attempt, Context};
use crate::tag::{Moment, Readings, Reason, TagId, Update};

/// No value goes stale sooner, however fast it is polled.
const LEAST_LIFETIME: Duration = Duration::from_secs(1);

impl Station {
    /// Keeps a step's readings if it succeeded, and follows the driver's wishes in any case.
    pub fn absorb(&mut self, bus: &Context<'_, '_>, attempt: &mut Attempt) {
        let mut out = std::mem::take(&mut attempt.out);
        if out.identify_again {
            tracing::info!(
                device = &*self.name,
                "the instrument has changed or restarted; identifying it again"
            );
            // Its values may belong to the new range; what the driver calls bad is bad regardless.
            out.updates.retain(|(_, update)| matches!(update, Update::Bad(_)));
            self.amend(out.updates);
            self.is_unverified = true;
            return self.identify_anew();
        }
        if out.replan {
            let polled: Vec<_> =
                self.plan.iter().flat_map(|scheduled| scheduled.poll.tags.clone()).collect();
            self.replan(bus.settings);
            if matches!(self.phase, Phase::FirstRound | Phase::Polling) {
                self.drop_unpolled(&polled);
            }
        }
        if attempt.result.is_ok() && (attempt.trail.last_reply.is_some() || !out.updates.is_empty())
        {
            self.store(bus, out, attempt.trail.last_reply.unwrap_or_else(Moment::now));
        }
    }

    fn store(&mut self, bus: &Context<'_, '_>, mut out: Readings, at: Moment) {
        for (tag, update) in &out.updates {
            tracing::trace!(target: "flowgate::values", device = &*self.name, tag = self.tag_name(*tag), ?update);
        }
        if matches!(self.phase, Phase::FirstRound | Phase::Polling) {
            // A value that no poll refreshes would stay good for ever.
            let is_value = |update: &Update| matches!(update, Update::Value(..));
            out.updates.retain(|(tag, update)| !is_value(update) || self.is_kept_up(*tag));
        } else {
            self.identified.extend(out.updates.iter().map(|(tag, _)| *tag));
        }
        let pause = self.member.device.view().reply_age().unwrap_or_default();
        self.longest_pause = self.longest_pause.max(pause);
        match self.phase {
            Phase::Polling => self.member.device.store(out, at, |tag| self.lifetime(bus, tag)),
            _ => self.staged.push((out, at)),
        }
    }

    fn is_kept_up(&self, tag: TagId) -> bool {
        self.period_of(tag).is_some() || self.identified.contains(&tag)
    }

    /// A poll may miss one turn, wait out a full line that it shares with writes, and be retried.
    fn lifetime(&self, bus: &Context<'_, '_>, tag: TagId) -> Option<Duration> {
        let retrying = self.timeout * (u32::from(bus.settings.retries) + 1);
        Some(LEAST_LIFETIME.max(self.period_of(tag)? * 2 + bus.round * 3 + retrying))
    }

    pub fn spoil(&mut self, tags: &[TagId], reason: Reason) {
        self.amend(tags.iter().map(|tag| (*tag, Update::Bad(reason))).collect());
    }

    /// Marks those of `tags` absent that no poll reports any more.
    pub fn drop_unpolled(&mut self, tags: &[TagId]) {
        let unpolled = tags.iter().filter(|tag| !self.is_kept_up(**tag));
        self.amend(unpolled.map(|tag| (*tag, Update::Absent)).collect());
    }

    fn amend(&mut self, updates: Vec<(TagId, Update)>) {
        match self.staged.last_mut() {
            _ if updates.is_empty() => {}
            Some((staged, _)) => staged.updates.extend(updates),
            None if self.phase != Phase::Polling => {}
            None => self.member.device.amend(Readings { updates, ..Readings::default() }),
        }
    }

    pub fn go_online(&mut self, bus: &Context<'_, '_>) {
        let staged = std::mem::take(&mut self.staged);
        // A polled tag that has not been reported yet is awaited, not absent.
        let mut awaited = Readings::default();
        for tag in self.plan.iter().flat_map(|scheduled| &scheduled.poll.tags) {
            awaited.bad(*tag, Reason::NO_READING_YET);
        }
        let replies = [(awaited, Moment::now())].into_iter().chain(staged).collect();
        self.phase = Phase::Polling;
        let device = &self.member.device;
        device.connect(replies, |tag| self.lifetime(bus, tag));
        self.longest_pause = Duration::ZERO;
        (self.is_unverified, self.is_stranger) = (false, false);
    }

    pub fn tag_name(&self, tag: TagId) -> &str {
        self.member.device.spec.tags.get(tag).map_or("", |tag| &tag.def.name)
    }
}
