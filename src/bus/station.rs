//! One device on a bus: its health, and what is due for it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::load::exchange_time;
use super::probe::Probing;
use super::unanswered::Unanswered;
use super::{Legacy, Member, Settings};
use crate::driver::{Driver, Poll};
use crate::tag::{Command, Link, Moment, Readings, Standard, TagId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Silent. `cost` is the line time that the last attempt took.
    Offline {
        since: Instant,
        cost: Duration,
    },
    Identifying {
        due: Instant,
    },
    /// Each poll runs once, so that the first values shown are complete.
    FirstRound,
    Polling,
}

pub struct Scheduled {
    pub poll: Poll,
    pub due: Instant,
    /// The line time that it took last, or is expected to take.
    pub cost: Duration,
    pub failures: u8,
    /// It has not come to a result since the identification.
    pub pending: bool,
    /// The last refusal, so that it is logged once.
    pub complaint: Option<String>,
}

impl Scheduled {
    /// In either spelling.
    pub fn shows(&self, tag: TagId) -> bool {
        let twin = tag.standard().and_then(Standard::twin).map_or(tag, TagId::from);
        self.poll.tags.iter().any(|own| [tag, twin].contains(own))
    }
}

pub struct Station {
    pub member: Member,
    pub name: Arc<str>,
    pub driver: Box<dyn Driver>,
    pub timeout: Duration,
    pub probing: Probing,
    pub unanswered: Unanswered,
    /// The driver must resynchronise before its next step.
    pub out_of_step: bool,
    /// Its last step of several exchanges was interrupted, so the next is not.
    pub gave_way: bool,
    pub phase: Phase,
    pub plan: Vec<Scheduled>,
    /// The polls that the instrument does not support.
    pub dropped: Vec<Poll>,
    /// The tags that the identification reported.
    pub identified: Vec<TagId>,
    /// What has been read since the identification began, and is not yet in the table.
    pub staged: Vec<(Readings, Moment)>,
    /// Steps in a row without an answer.
    pub silences: u8,
    /// Failed attempts at the current step of the identification.
    pub failures: u8,
    /// What has answered at this address since it was last identified may be another instrument.
    pub is_unverified: bool,
    /// What answers here does not speak as the driver expects.
    pub is_stranger: bool,
    /// Between two replies, since the identification.
    pub longest_pause: Duration,
    /// When a client's write last had the line.
    pub last_write_turn: Option<Instant>,
}

impl Drop for Station {
    fn drop(&mut self) {
        let (unanswered, probing) =
            (std::mem::take(&mut self.unanswered), std::mem::take(&mut self.probing));
        *self.member.legacy.lock() =
            Some(Legacy { duty: self.driver.hand_over(), unanswered, probing });
    }
}

impl Station {
    pub fn new(member: Member, settings: &Settings) -> Self {
        let mut station = Self {
            name: member.device.spec.name.as_str().into(),
            driver: member.instrument.driver(&member.device.spec.tags),
            timeout: settings.timeout_for(member.response_time),
            probing: Probing::default(),
            unanswered: Unanswered::default(),
            out_of_step: false,
            gave_way: false,
            phase: Phase::Identifying { due: Instant::now() },
            plan: Vec::new(),
            dropped: Vec::new(),
            identified: Vec::new(),
            staged: Vec::new(),
            silences: 0,
            failures: 0,
            is_unverified: true,
            is_stranger: false,
            longest_pause: Duration::ZERO,
            last_write_turn: None,
            member,
        };
        if let Some(Legacy { duty, unanswered, probing }) = station.member.legacy.lock().take() {
            (station.unanswered, station.probing) = (unanswered, probing);
            duty.into_iter().for_each(|duty| station.driver.take_over(duty));
        }
        station.replan(settings);
        station
    }

    /// A station of a running line, where replies to an earlier process may still be on their way.
    pub fn joining(member: Member, settings: &Settings) -> Self {
        let mut station = Self::new(member, settings);
        if !matches!(settings.endpoint, super::port::Endpoint::ModbusTcp(_)) {
            station.unanswered.inherit_unknown(Instant::now());
        }
        station
    }

    pub fn is_offline(&self) -> bool {
        matches!(self.phase, Phase::Offline { .. })
    }

    pub fn identify_anew(&mut self) {
        self.driver.restart();
        self.member.device.set_sure(false);
        self.dropped.clear();
        self.identified.clear();
        self.staged.clear();
        (self.silences, self.failures) = (0, 0);
        self.phase = Phase::Identifying { due: Instant::now() };
    }

    pub fn go_offline(&mut self, cost: Duration, why: &str) {
        self.member.device.set_link_because(Link::NoAnswer, Some(why));
        self.identify_anew();
        self.phase = Phase::Offline { since: Instant::now(), cost };
    }

    pub fn begin_first_round(&mut self, settings: &Settings) {
        self.plan.clear();
        self.replan(settings);
        self.phase = Phase::FirstRound;
    }

    /// Takes the driver's list of polls. Those that stay keep their place in the schedule.
    pub fn replan(&mut self, settings: &Settings) {
        let (mut old, now) = (std::mem::take(&mut self.plan), Instant::now());
        for poll in self.driver.polls().into_iter().filter(|poll| !self.dropped.contains(poll)) {
            let kept =
                old.iter().position(|known| known.poll == poll).map(|at| old.swap_remove(at));
            let cost = exchange_time(settings, &poll);
            let fresh =
                Scheduled { poll, due: now, cost, failures: 0, pending: true, complaint: None };
            self.plan.push(kept.unwrap_or(fresh));
        }
    }

    /// The poll that is next, by its place in the plan, and when it is due.
    pub fn next_poll(&self) -> Option<(usize, Instant)> {
        let mut polls = self.plan.iter().enumerate();
        let next = match self.phase {
            Phase::FirstRound if self.silences > 0 => polls.next(),
            Phase::FirstRound => polls.rfind(|(_, scheduled)| scheduled.pending),
            _ => polls.min_by_key(|(_, scheduled)| scheduled.due),
        };
        next.map(|(place, scheduled)| (place, scheduled.due))
    }

    /// The line time that all of its polls take once.
    pub fn round(&self) -> Duration {
        self.plan.iter().map(|scheduled| scheduled.cost).sum()
    }

    /// The shortest period at which a tag is read.
    pub fn period_of(&self, tag: TagId) -> Option<Duration> {
        let polls = self.plan.iter().filter(|scheduled| scheduled.poll.tags.contains(&tag));
        polls.map(|scheduled| scheduled.poll.every).min()
    }

    /// Makes the polls that show a command's effect due.
    pub fn read_back(&mut self, command: &Command) {
        let now = Instant::now();
        for scheduled in self.plan.iter_mut().filter(|it| it.shows(command.shown_by())) {
            scheduled.due = scheduled.due.min(now);
        }
    }

    /// After any silence the flow is asked for next: it decides whether the instrument is there.
    pub fn note_silence(&mut self) {
        self.silences = self.silences.saturating_add(1);
        self.member.device.set_sure(false);
        if let Some(flow) = self.plan.first_mut() {
            flow.due = flow.due.min(Instant::now());
        }
    }
}
