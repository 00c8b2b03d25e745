//! The steps that clients ask for: writes and archive pages.

use std::time::Duration;

use tokio::time::Instant;

use super::Job;
use super::queue::ArchiveRead;
use super::station::{Phase, Station};
use super::steps::{Action, Answer, Context, Lost};
use crate::driver::Error;
use crate::tag::{Command, Failure, Link, Standard, Update, Value};

/// A safe value waits this long for an identification before it is sent without one.
const IDENTIFYING_TIME: Duration = Duration::from_millis(400);

/// An instrument that has not been heard for this long could have been replaced unnoticed.
const SWAP_TIME: Duration = Duration::from_secs(5);

impl Station {
    /// Takes one step for a job. Gives the job back while it is unfinished.
    pub async fn serve(
        &mut self,
        bus: &mut Context<'_, '_>,
        mut job: Job,
    ) -> Result<Option<Job>, Lost> {
        let device = self.member.device.clone();
        let (link, allowed, age) = {
            let view = device.view();
            (view.link(), view.require_expected(), view.reply_age())
        };
        if job.is_applied() {
            return self.read_written(bus, job).await;
        }
        let verdict = match allowed {
            Ok(()) if job.awaits_showing() => Ok(()),
            _ if link != Link::Online && !job.is_safe_value => {
                Err(Failure::Offline.because("the instrument does not answer"))
            }
            allowed => allowed,
        };
        if let Err(error) = verdict {
            job.fail(error);
            return Ok(None);
        }
        if device.spec.expect.is_some()
            && self.phase == Phase::Polling
            && self.longest_pause.max(age.unwrap_or_default()) > SWAP_TIME
        {
            self.identify_anew();
        }
        let is_stalled = job.failures > 0
            || self.is_offline()
            || (self.phase != Phase::Polling && job.queued.elapsed() > IDENTIFYING_TIME);
        if job.is_safe_value && is_stalled && !job.awaits_showing() && self.may_write_blind(&job) {
            // With `expect`, whatever has just been connected gets the chance to answer first.
            if device.spec.expect.is_none() || job.failures > 0 {
                return self.write_blind(bus, job).await;
            }
        } else if self.is_offline() {
            job.fail(Failure::Offline.because("the instrument does not answer"));
            return Ok(None);
        }
        if self.phase == Phase::Polling {
            return self.write(bus, job).await;
        }
        // The instrument may have a new range: finish identifying it first.
        self.step(bus).await?;
        job.failures = u8::from(self.silences > 0 || self.is_offline());
        Ok(Some(job))
    }

    /// Not where there is cause to think that another instrument has this address. Where one could
    /// have, only a value that means no flow to any.
    fn may_write_blind(&self, job: &Job) -> bool {
        let shuts = job.command().is_some_and(Command::shuts);
        let device = &self.member.device;
        match device.spec.expect {
            _ if self.is_stranger => false,
            Some(_) => shuts && !self.is_unverified,
            None => shuts || device.view().connections() > 0,
        }
    }

    async fn write_blind(
        &mut self,
        bus: &mut Context<'_, '_>,
        mut job: Job,
    ) -> Result<Option<Job>, Lost> {
        let Some(command) = job.command().cloned() else { return Ok(None) };
        if let Err(error) = (job.check)() {
            job.fail(error);
            return Ok(None);
        }
        let was_in_doubt = std::mem::replace(&mut job.in_doubt, true);
        let attempt = self.attempt(bus, Action::WriteBlind(&command)).await;
        job.in_doubt = was_in_doubt || attempt.trail.wrote;
        self.read_back(&command);
        if attempt.trail.last_reply.is_some() && self.is_offline() {
            self.is_unverified = true;
            self.identify_anew();
        }
        job.fail(match &attempt.result {
            Err(error) if !attempt.trail.wrote => Failure::Offline.because(error.to_string()),
            _ => Failure::Unconfirmed.because("sent without waiting for the instrument to answer"),
        });
        if let Err(Error::PortLost(why)) = attempt.result { Err(Lost(why)) } else { Ok(None) }
    }

    /// Runs one poll that shows what the job wrote.
    async fn read_written(
        &mut self,
        bus: &mut Context<'_, '_>,
        mut job: Job,
    ) -> Result<Option<Job>, Lost> {
        let shows = |scheduled: &super::station::Scheduled| {
            job.unread.iter().any(|tag| scheduled.shows(*tag))
        };
        let place = self.plan.iter().position(shows).filter(|_| self.phase == Phase::Polling);
        let Some((place, scheduled)) = place.and_then(|at| Some((at, self.plan.get(at)?))) else {
            return Ok(None);
        };
        let mut unread = job.unread.clone();
        unread.retain(|tag| !scheduled.shows(*tag));
        match self.poll(bus, place).await? {
            Ok(Some(_)) => job.unread = unread,
            Ok(None) => {}
            Err(_) => return Ok(None),
        }
        Ok((!job.unread.is_empty()).then_some(job))
    }

    async fn confirm(
        &mut self,
        bus: &mut Context<'_, '_>,
        job: Job,
        command: &Command,
    ) -> Result<Option<Job>, Lost> {
        let looked = Instant::now();
        let mut attempt = self.attempt(bus, Action::Confirm(command)).await;
        self.absorb(bus, &mut attempt);
        Ok(match attempt.result {
            Err(Error::PortLost(why)) => return Err(Lost(why)),
            Ok(Answer::Postponed) | Err(Error::Silent | Error::Corrupt(_)) => Some(job),
            Ok(_) => {
                self.read_back(command);
                job.advance()
            }
            Err(Error::NotShown(why)) => job.not_shown(why, looked),
            Err(error) => {
                job.fail(Failure::Unconfirmed.because(error.to_string()));
                None
            }
        })
    }

    /// Makes one attempt at a job's current command.
    async fn write(
        &mut self,
        bus: &mut Context<'_, '_>,
        mut job: Job,
    ) -> Result<Option<Job>, Lost> {
        let Some(command) = job.command().cloned() else { return Ok(None) };
        if job.awaits_showing() {
            return self.confirm(bus, job, &command).await;
        }
        if let Err(error) = (job.check)() {
            job.fail(error);
            return Ok(None);
        }
        let error = match self.holds_already(bus, &command).await? {
            Ok(Some(true)) => return Ok(job.advance()),
            Ok(None) => return Ok(Some(job)),
            Err(error) => error,
            Ok(Some(false)) => {
                // Set beforehand, so that it holds even if the driver panics.
                let was_in_doubt = std::mem::replace(&mut job.in_doubt, true);
                let mut attempt = self.attempt(bus, Action::Write(&command, job.deadline)).await;
                let refused =
                    matches!(attempt.result, Err(Error::Refused(_) | Error::Unsupported(_)));
                job.in_doubt = was_in_doubt || (attempt.trail.wrote && !refused);
                let shown = command.shown_by();
                let spellings =
                    [Some(shown), shown.standard().and_then(Standard::twin).map(Into::into)];
                let is_reported = |tag| matches!(attempt.out.get(tag), Some(Update::Value(..)));
                if !spellings.into_iter().flatten().any(is_reported) && !job.unread.contains(&shown)
                {
                    job.unread.push(shown);
                }
                self.absorb(bus, &mut attempt);
                if attempt.trail.wrote {
                    self.read_back(&command);
                }
                match attempt.result {
                    Ok(Answer::Postponed) if !job.in_doubt || job.is_repeatable(&command) => {
                        return Ok(Some(job));
                    }
                    Ok(Answer::Postponed) => Error::Ambiguous,
                    Ok(_) => return Ok(job.advance()),
                    Err(Error::NotShown(why)) => return Ok(job.not_shown(why, Instant::now())),
                    Err(error) => error,
                }
            }
        };
        let may_repeat = !job.in_doubt || job.is_repeatable(&command);
        let failure = match &error {
            Error::Silent | Error::Corrupt(_)
                if may_repeat
                    && job.failures < bus.settings.retries.max(job.is_safe_value.into()) =>
            {
                job.failures += 1;
                return Ok(Some(job));
            }
            Error::Refused(_) | Error::NotShown(_) => Failure::Rejected,
            Error::Unsupported(_) => Failure::NotWritable,
            Error::Expired => Failure::Expired,
            Error::Silent
            | Error::Corrupt(_)
            | Error::Ambiguous
            | Error::Interrupted
            | Error::PortLost(_) => Failure::Offline,
        };
        job.fail(failure.because(error.to_string()));
        if let Error::PortLost(why) = error { Err(Lost(why)) } else { Ok(None) }
    }

    /// Whether a setting in non-volatile memory has the wanted value, going by a fresh read.
    /// `None` means: ask again.
    async fn holds_already(
        &mut self,
        bus: &mut Context<'_, '_>,
        command: &Command,
    ) -> Result<Result<Option<bool>, Error>, Lost> {
        let Command::Tag(tag, wanted) = command else { return Ok(Ok(Some(false))) };
        let persistent =
            self.member.device.spec.tags.get(*tag).is_some_and(|tag| tag.def.access.persistent);
        let place = self.plan.iter().position(|scheduled| scheduled.poll.tags.contains(tag));
        let Some(place) = place.filter(|_| persistent) else { return Ok(Ok(Some(false))) };
        Ok(match self.poll(bus, place).await? {
            Ok(Some(read)) if read.identify_again || (read.replan && read.get(*tag).is_none()) => {
                Ok(None)
            }
            Ok(read) => {
                Ok(read.map(|read| read.value(*tag).is_some_and(|held| same(held, wanted))))
            }
            Err(Error::Refused(_) | Error::Unsupported(_)) => Ok(Some(false)),
            Err(error) => Err(error),
        })
    }

    /// Makes one attempt at a page. Gives the request back while it is unanswered.
    pub async fn read_archive(
        &mut self,
        bus: &mut Context<'_, '_>,
        mut read: ArchiveRead,
    ) -> Result<Option<ArchiveRead>, Lost> {
        let mut attempt = self.attempt(bus, Action::Archive(&read.kind, read.cursor)).await;
        self.absorb(bus, &mut attempt);
        read.due = Instant::now();
        let result = match attempt.result {
            Err(Error::PortLost(why)) => return Err(Lost(why)),
            Err(Error::Silent | Error::Corrupt(_)) if read.failures < bus.settings.retries => {
                read.failures += 1;
                return Ok(Some(read));
            }
            Ok(Answer::Page(page)) => Ok(page),
            Ok(_) => return Ok(Some(read)),
            Err(error) => Err(error),
        };
        let _ = read.reply.send(result);
        Ok(None)
    }
}

/// A driver may report a number in another width than the tag's type.
fn same(held: &Value, wanted: &Value) -> bool {
    match (held, wanted) {
        (Value::F64(wide), Value::F32(narrow)) | (Value::F32(narrow), Value::F64(wide)) => {
            *wide as f32 == *narrow
        }
        _ => held == wanted || held.as_int().is_some_and(|held| Some(held) == wanted.as_int()),
    }
}
