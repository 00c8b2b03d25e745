//! The steps that keep the table filled: identifying and polling, and what follows from each result.

use std::time::Duration;

use tokio::time::Instant;

use super::station::{Phase, Station};
use super::steps::{Action, Answer, Attempt, Context, IDLE_STEP, Lost};
use crate::driver::{Error, Progress};
use crate::tag::{Readings, Reason, Standard, printable};

/// An unanswered poll or device may take one part in this many of a full line.
pub const SILENCE_SHARE: u32 = 40;

/// While a safe value stands it is read this often, or else as often as the flow.
const GUARDED_PERIOD: Duration = Duration::from_secs(1);

impl Station {
    /// Takes the step that is due.
    pub async fn step(&mut self, bus: &mut Context<'_, '_>) -> Result<(), Lost> {
        match (self.phase, self.next_poll()) {
            (Phase::Offline { .. } | Phase::Identifying { .. }, _) => self.identify(bus).await?,
            (_, Some((place, _))) => drop(self.poll(bus, place).await?),
            (_, None) => {}
        }
        if self.phase == Phase::FirstRound && self.next_poll().is_none() {
            self.go_online(bus);
        }
        Ok(())
    }

    async fn identify(&mut self, bus: &mut Context<'_, '_>) -> Result<(), Lost> {
        let mut attempt = self.attempt(bus, Action::Identify).await;
        self.absorb(bus, &mut attempt);
        let again = Phase::Identifying { due: Instant::now() };
        self.is_unverified |= attempt.trail.last_reply.is_some();
        self.is_stranger |=
            matches!(attempt.result, Err(Error::Refused(_) | Error::Unsupported(_)));
        match attempt.result {
            Err(Error::PortLost(why)) => return Err(Lost(why)),
            Ok(Answer::Identified(Progress::Done)) => self.begin_first_round(bus.settings),
            Ok(Answer::Identified(Progress::More)) => (self.phase, self.failures) = (again, 0),
            Ok(_) if self.is_offline() => {}
            Ok(_) => self.phase = again,
            Err(Error::Silent | Error::Corrupt(_))
                if !self.is_offline() && self.failures < bus.settings.retries =>
            {
                (self.phase, self.failures) = (again, self.failures + 1);
            }
            Err(error) => self.go_offline(attempt.took, &error.to_string()),
        }
        bus.window.disturbed |= !self.is_offline();
        Ok(())
    }

    /// Runs the poll at `place` in the plan, and gives what it read.
    pub async fn poll(
        &mut self,
        bus: &mut Context<'_, '_>,
        place: usize,
    ) -> Result<Result<Option<Readings>, Error>, Lost> {
        let Some(id) = self.plan.get(place).map(|scheduled| scheduled.poll.id) else {
            return Ok(Ok(None));
        };
        let mut attempt = self.attempt(bus, Action::Poll(id)).await;
        let read = attempt.out.clone();
        let result = match &attempt.result {
            Err(Error::PortLost(why)) => return Err(Lost(why.clone())),
            Ok(Answer::Postponed) => Ok(None),
            Ok(_) => {
                self.reschedule(bus, place, &attempt, None);
                Ok(Some(read))
            }
            Err(error) => {
                self.poll_failed(bus, place, error, &attempt);
                Err(error.clone())
            }
        };
        if !self.is_offline() {
            self.absorb(bus, &mut attempt);
        }
        Ok(result)
    }

    fn poll_failed(
        &mut self,
        bus: &mut Context<'_, '_>,
        place: usize,
        error: &Error,
        attempt: &Attempt,
    ) {
        let retries = bus.settings.retries;
        let flow_failed = place == 0 || self.plan.first().is_some_and(|flow| flow.failures > 0);
        let Some(scheduled) = self.plan.get_mut(place) else { return };
        let tags = scheduled.poll.tags.clone();
        match error {
            // Where the driver has a new plan for these tags, they are not lost yet.
            Error::Refused(_) | Error::Unsupported(_) if attempt.out.replan => {
                scheduled.due = Instant::now();
            }
            Error::Unsupported(why) if place > 0 => {
                tracing::debug!(device = &*self.name, "no longer asking: {}", printable(why));
                self.dropped.push(self.plan.remove(place).poll);
                self.drop_unpolled(&tags);
            }
            Error::Silent | Error::Corrupt(_) => {
                scheduled.failures = scheduled.failures.saturating_add(1);
                // Behind the flow, which was made due a moment ago.
                scheduled.due = Instant::now() + Duration::from_nanos(place as u64);
                let exhausted = scheduled.failures > retries;
                if (exhausted && place == 0) || (self.silences > retries && flow_failed) {
                    self.go_offline(attempt.took, &error.to_string());
                } else if exhausted {
                    self.spoil(&tags, Reason::NO_ANSWER);
                    self.reschedule(bus, place, attempt, Some(error));
                }
            }
            _ => {
                self.spoil(&tags, Reason::REFUSED);
                self.reschedule(bus, place, attempt, Some(error));
            }
        }
    }

    /// Sets a poll's next deadline once it has come to a result. Missed turns are skipped.
    fn reschedule(
        &mut self,
        bus: &mut Context<'_, '_>,
        place: usize,
        attempt: &Attempt,
        error: Option<&Error>,
    ) {
        let guarded_period =
            self.plan.first().map_or(GUARDED_PERIOD, |flow| flow.poll.every.max(GUARDED_PERIOD));
        let Some(scheduled) = self.plan.get_mut(place) else { return };
        let (now, mut every) = (Instant::now(), scheduled.poll.every);
        let is_guarded = [Standard::Setpoint, Standard::ValveMode]
            .into_iter()
            .any(|tag| scheduled.shows(tag.into()));
        if is_guarded && every > guarded_period && self.member.device.view().failsafe().is_some() {
            every = guarded_period;
        }
        if place == 0
            && !matches!(error, Some(Error::Silent | Error::Corrupt(_)))
            && self.phase == Phase::Polling
        {
            self.member.device.set_sure(true);
        }
        let next = if scheduled.pending { now - attempt.took } else { scheduled.due } + every;
        let rest = match error {
            Some(Error::Silent | Error::Corrupt(_)) => attempt.took * SILENCE_SHARE,
            _ if attempt.trail.exchanges == 0 => IDLE_STEP,
            _ => Duration::ZERO,
        };
        scheduled.due = next.max(now + rest);
        if !every.is_zero() && now > next {
            // Fractions add up over the polls, so that a slight overload shows too.
            bus.window.missed += (now - next).div_duration_f64(every);
        }
        bus.window.polls += 1;
        bus.window.flow_polls += u64::from(place == 0);
        if error.is_none() {
            scheduled.cost = attempt.took + bus.settings.gap;
        }
        (scheduled.failures, scheduled.pending) = (0, false);
        let complaint = error.map(|error| printable(&error.to_string()));
        if std::mem::replace(&mut scheduled.complaint, complaint.clone()) != complaint {
            let tags = scheduled.poll.tags.clone();
            let tags: Vec<_> = tags.into_iter().map(|tag| self.tag_name(tag)).collect();
            let (device, tags) = (&*self.name, tags.join(" "));
            match complaint {
                Some(complaint) => tracing::warn!(device, tags, "cannot be read: {complaint}"),
                None => tracing::info!(device, tags, "can be read again"),
            }
        }
    }
}
