//! One step: the line is lent to a driver, and comes back with a result.

use std::time::Duration;

use tokio::time::Instant;

use super::meter::Window;
use super::station::Station;
use super::wire::{Terms, Trail, Turn, Wire};
use super::{Handle, Settings};
use crate::driver::{ArchivePage, Error, Line, Progress};
use crate::status::BusStatus;
use crate::tag::{Command, Readings};

/// The rest after a step that needed no exchange, which must not make the task spin.
pub const IDLE_STEP: Duration = Duration::from_millis(10);

/// The port must be reopened.
pub struct Lost(pub String);

/// What a step needs of its bus.
pub struct Context<'a, 'w> {
    pub wire: &'a mut Wire<'w>,
    pub settings: &'a Settings,
    pub status: &'a BusStatus,
    pub window: &'a mut Window,
    /// The line time that all polls of all devices take once.
    pub round: Duration,
    /// Where writes wait that may interrupt the step.
    pub writes: Option<&'a Handle>,
}

#[derive(Clone, Copy)]
pub enum Action<'a> {
    Identify,
    Poll(usize),
    Write(&'a Command, Instant),
    Confirm(&'a Command),
    WriteBlind(&'a Command),
    Archive(&'a str, u64),
}

pub enum Answer {
    Done,
    Identified(Progress),
    Page(ArchivePage),
    /// The turn went to resynchronising or to a write; the action itself is still to do.
    Postponed,
}

pub struct Attempt {
    pub result: Result<Answer, Error>,
    pub out: Readings,
    pub trail: Trail,
    pub took: Duration,
}

impl Station {
    /// Lends the line to the driver for one step.
    pub async fn attempt(&mut self, bus: &mut Context<'_, '_>, action: Action<'_>) -> Attempt {
        let started = Instant::now();
        let terms = match (action, bus.writes) {
            (Action::Write(_, deadline), _) => Terms::Write(deadline),
            (Action::WriteBlind(_), _) => Terms::Blind,
            _ if self.member.device.view().mismatch().is_some() => Terms::ReadOnly,
            (_, Some(writes)) if !self.gave_way => Terms::GiveWay(writes),
            _ => Terms::Whole,
        };
        let is_blind = matches!(action, Action::WriteBlind(_));
        let dropped =
            (self.is_offline() && !is_blind).then(|| bus.status.figures.lock().dropped_frames);
        let short = dropped.and_then(|dropped| self.probing.short_wait(bus.settings, dropped));
        let short = if is_blind { self.probing.blind_wait(bus.settings) } else { short };
        let timeout = short.map_or(self.timeout, |short| short.min(self.timeout));
        let mut turn = Turn::new(bus.wire, &self.name, timeout, &mut self.unanswered, terms);
        let (mut out, line, driver) = (Readings::default(), &mut Line(&mut turn), &mut self.driver);
        let result = match action {
            Action::WriteBlind(command) => {
                let result = driver.write_blind(command, line).await.map(|()| Answer::Done);
                return Attempt { result, out, trail: turn.trail, took: started.elapsed() };
            }
            _ if self.out_of_step => match driver.resync(line).await {
                Ok(()) | Err(Error::Refused(_) | Error::Unsupported(_)) => Ok(Answer::Postponed),
                Err(error) => Err(error),
            },
            Action::Identify => driver.identify(line, &mut out).await.map(Answer::Identified),
            Action::Poll(id) => driver.poll(id, line, &mut out).await.map(|()| Answer::Done),
            Action::Write(command, _) => {
                driver.write(command, line, &mut out).await.map(|()| Answer::Done)
            }
            Action::Confirm(command) => {
                driver.confirm(command, line, &mut out).await.map(|()| Answer::Done)
            }
            Action::Archive(kind, cursor) => {
                driver.archive(kind, cursor, line).await.map(Answer::Page)
            }
        };
        let (trail, took) = (turn.trail, started.elapsed());
        if let Some(delay) = trail.longest_delay {
            self.probing.answered(delay);
        } else if let Some(dropped) = dropped.filter(|_| short.is_none() && trail.exchanges > 0) {
            self.probing.waited_in_full(dropped);
        }
        if self.out_of_step && trail.exchanges == 0 {
            tokio::time::sleep(IDLE_STEP).await;
        }
        self.out_of_step = matches!(result, Err(Error::Ambiguous));
        match &result {
            Err(Error::Silent | Error::Corrupt(_)) => {
                self.note_silence();
                bus.window.disturbed |= !self.is_offline();
            }
            _ if trail.last_reply.is_some() => self.silences = 0,
            _ => {}
        }
        if let (Err(Error::Refused(_) | Error::Unsupported(_)), Some(_)) =
            (&result, trail.last_reply)
        {
            bus.status.figures.lock().refused += 1;
        }
        let interrupted = matches!(result, Err(Error::Interrupted));
        // Another step of one exchange may come between: the interrupted one must get its turn.
        if interrupted || (trail.exchanges > 1 && matches!(terms, Terms::Whole)) {
            self.gave_way = interrupted;
        }
        let result = if self.out_of_step || interrupted { Ok(Answer::Postponed) } else { result };
        if matches!(result, Ok(Answer::Postponed)) {
            out.updates.clear();
        }
        Attempt { result, out, trail, took }
    }
}
