//! Compares what a failsafe wants with what the table shows, and says what to write.
//!
//! It does no I/O and reads no clock.

use tokio::time::Instant;

use super::Failsafe;
use super::part::{Goal, Part, Sight};
use crate::tag::{Failure, Link, Measures, Scale, Standard, TagId, ValveMode, View};

pub struct Machine {
    settings: Failsafe,
    last_heard: Instant,
    mode: Mode,
    setpoint: Option<Part>,
    valve: Option<Part>,
    /// The valve was closed because the safe setpoint could not be set, and goes back to `control`
    /// once the instrument takes a setpoint.
    owes_control: bool,
    /// The setpoint in force is a client's, written since the trip.
    has_client_setpoint: bool,
    /// A client's valve mode may have been applied, and has not been read back.
    may_be_forced: bool,
    /// The instrument has not been read since the gateway started.
    is_new: bool,
    connections: u64,
    tickets: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    Counting,
    /// The time has run out, and no write has been accepted since.
    Tripped,
    /// The gateway is stopping, or the device is leaving the config.
    Leaving,
}

/// How a client's write ended.
pub struct ClientWrite<'a> {
    /// The tags that the instrument accepted.
    pub accepted: &'a [TagId],
    /// The tag that it stopped at, and why.
    pub failed: Option<(Option<TagId>, Failure)>,
}

impl Machine {
    pub fn new(settings: Failsafe, now: Instant) -> Self {
        Self {
            settings,
            last_heard: now,
            mode: Mode::Counting,
            setpoint: None,
            valve: None,
            owes_control: false,
            has_client_setpoint: false,
            may_be_forced: false,
            is_new: true,
            connections: 0,
            tickets: 0,
        }
    }

    pub fn settings(&self) -> &Failsafe {
        &self.settings
    }

    /// Goes on after a reload. A value that is no longer the safe one is only watched.
    pub fn reload(&mut self, settings: Failsafe, is_same_instrument: bool, now: Instant) {
        let is_same = is_same_instrument
            && (settings.setpoint_percent, settings.valve_mode)
                == (self.settings.setpoint_percent, self.settings.valve_mode);
        self.settings = settings;
        if self.mode == Mode::Leaving {
            self.mode = Mode::Counting;
        }
        if !is_same {
            self.owes_control &= is_same_instrument;
            self.parts().for_each(|part| part.let_go(now));
            if self.mode == Mode::Tripped {
                self.trip(Mode::Tripped, now);
            }
        }
    }

    /// Writes the safe value whatever is known of it: a client's write may be on the line.
    pub fn leave(&mut self, now: Instant) {
        self.setpoint = None;
        self.valve.take_if(|_| self.settings.valve_mode.is_some());
        self.trip(Mode::Leaving, now);
    }

    pub fn is_leaving(&self) -> bool {
        self.mode == Mode::Leaving
    }

    pub fn is_tripped(&self) -> bool {
        self.mode != Mode::Counting
    }

    pub fn shows_alarm(&self) -> bool {
        self.is_tripped() || self.setpoint.is_some() || self.valve.is_some() || self.owes_control
    }

    /// Whether the instrument has acknowledged all that it is to hold, or the stopgap for it.
    pub fn is_confirmed(&self) -> bool {
        let is_done = |part: &Option<Part>| part.as_ref().is_none_or(Part::is_acknowledged);
        is_done(&self.valve) && (is_done(&self.setpoint) || self.owes_control)
    }

    /// The goals that the instrument does not take.
    pub fn failing(&self) -> impl Iterator<Item = Goal> {
        let parts = [&self.setpoint, &self.valve].into_iter().flatten();
        parts.filter(|part| part.is_failing()).map(|part| part.goal)
    }

    pub fn trips_at(&self) -> Option<Instant> {
        (!self.is_tripped()).then(|| self.last_heard + self.settings.after)
    }

    pub fn needs_readings(&self) -> bool {
        self.shows_alarm() || self.is_new
    }

    /// A write that failed through no fault of the client's still shows that it is alive.
    pub fn client_wrote(&mut self, write: &ClientWrite<'_>, view: &View<'_>, now: Instant) {
        use Failure::*;
        let is_alive = write.failed.is_none_or(|(_, failure)| {
            matches!(failure, Offline | Unconfirmed | Superseded | Expired | Busy)
        });
        if is_alive || !write.accepted.is_empty() {
            self.last_heard = now;
        }
        let (setpoint, valve) = (Standard::Setpoint.into(), Standard::ValveMode.into());
        if let Some((Some(tag), Unconfirmed)) = write.failed {
            self.may_be_forced |= tag == valve;
            let part = if tag == valve { &mut self.valve } else { &mut self.setpoint };
            part.iter_mut().for_each(|part| part.doubt(sight(part.goal, view), now));
        }
        if write.accepted.is_empty() || self.is_leaving() {
            return;
        }
        self.mode = Mode::Counting;
        self.has_client_setpoint |= write.accepted.contains(&setpoint);
        self.owes_control &= !write.accepted.contains(&valve);
        self.setpoint.take_if(|part| write.accepted.contains(&setpoint) || !part.may_stand());
        let is_release = |part: &Part| part.goal == Goal::Valve(ValveMode::Control);
        self.valve.take_if(|part| {
            write.accepted.contains(&valve) || !part.may_stand() || is_release(part)
        });
    }

    /// While clients are alive, a value that they cannot write is left to whoever can.
    pub fn let_go_of(&mut self, tag: Standard, now: Instant) {
        let part = if tag == Standard::ValveMode { &mut self.valve } else { &mut self.setpoint };
        if self.mode == Mode::Counting && !self.owes_control {
            part.iter_mut().for_each(|part| part.let_go(now));
        }
    }

    /// Takes in the time and the readings.
    pub fn follow(&mut self, view: &View<'_>, now: Instant) {
        let is_online = view.link() == Link::Online && view.mismatch().is_none();
        if is_online && std::mem::take(&mut self.is_new) {
            self.adopt_valve(view, now);
        }
        if self.mode == Mode::Counting && now >= self.last_heard + self.settings.after {
            self.trip(Mode::Tripped, now);
        }
        if is_online
            && std::mem::replace(&mut self.connections, view.connections()) != view.connections()
        {
            self.may_be_forced = false;
            for part in self.parts() {
                part.doubt(sight(part.goal, view), now);
                part.hurry(now);
            }
        }
        self.parts().for_each(|part| part.follow(sight(part.goal, view), now));
        self.setpoint.take_if(|part| part.is_gone());
        self.valve.take_if(|part| part.is_gone());
        if self.settings.valve_mode.is_none() && self.settings.has_valve_modes {
            self.back_up_setpoint(view, now);
        }
    }

    /// The writes to make now, each with its ticket.
    pub fn start_writes(&mut self, now: Instant) -> Vec<(Goal, u64)> {
        let first = self.tickets;
        self.tickets += 2;
        let start = |(part, ticket): (&mut Part, u64)| {
            part.start(ticket, now).then_some((part.goal, ticket))
        };
        self.parts().zip(first..).filter_map(start).collect()
    }

    /// The part that a write is for, while that write is still wanted.
    pub fn awaiting(&mut self, ticket: u64) -> Option<&mut Part> {
        self.parts().find(|part| part.awaits(ticket))
    }

    fn parts(&mut self) -> impl Iterator<Item = &mut Part> {
        [&mut self.setpoint, &mut self.valve].into_iter().flatten()
    }

    fn trip(&mut self, mode: Mode, now: Instant) {
        (self.mode, self.has_client_setpoint) = (mode, false);
        let goals = [
            self.settings.setpoint_percent.map(Goal::Setpoint),
            self.settings.valve_mode.map(Goal::Valve),
        ];
        for (part, goal) in [&mut self.setpoint, &mut self.valve].into_iter().zip(goals) {
            if let Some(goal) = goal
                && !part.as_ref().is_some_and(|part| part.goal == goal && part.is_held())
            {
                *part = Some(Part::due(goal, now));
            }
        }
    }

    /// An earlier run of the gateway may have closed the valve, which no setpoint undoes.
    fn adopt_valve(&mut self, view: &View<'_>, now: Instant) {
        let safe = self.settings.valve_mode.filter(|mode| *mode != ValveMode::Control);
        if let Some(mode) = safe.filter(|safe| last_valve_mode(view) == Some(*safe)) {
            self.valve.get_or_insert(Part::found(Goal::Valve(mode), now));
        }
    }

    /// A safe setpoint does nothing for a valve that is forced, nor where it is refused.
    fn back_up_setpoint(&mut self, view: &View<'_>, now: Instant) {
        use ValveMode::{Closed, Control};
        let is_blind = view.link() != Link::Online;
        let (setpoint, valve) =
            (self.setpoint.as_ref(), self.valve.as_ref().filter(|it| it.is_held()));
        let current = valve.map(|part| part.goal);
        let is_releasing = current == Some(Goal::Valve(Control));
        // On a pressure controller, zero may well mean a valve that is wide open.
        let may_close = self.is_tripped()
            && self.settings.setpoint_percent == Some(0.0)
            && view.measures() == Measures::Flow;
        let mode = last_valve_mode(view);
        let is_forced = mode.is_some_and(|mode| !matches!(mode, Control | Closed))
            || (is_blind && self.may_be_forced);
        let is_set = |part: &Part| part.is_acknowledged() || (is_blind && part.may_stand());
        let wanted = if may_close && setpoint.is_some_and(Part::is_failing) {
            self.owes_control |= current != Some(Goal::Valve(Closed)) && mode != Some(Closed);
            Closed
        } else if may_close && is_releasing && valve.is_some_and(Part::is_failing) {
            self.owes_control = false;
            Closed
        } else if is_releasing && valve.is_some_and(Part::is_standing) {
            (self.valve, self.owes_control) = (None, false);
            return;
        } else if self.owes_control && setpoint.map_or(self.has_client_setpoint, Part::is_standing)
        {
            Control
        } else if self.is_tripped()
            && current.is_none()
            && is_forced
            && setpoint.is_some_and(is_set)
        {
            Control
        } else {
            return;
        };
        if current != Some(Goal::Valve(wanted)) {
            self.valve = Some(Part::due(Goal::Valve(wanted), now));
        }
    }
}

fn last_valve_mode(view: &View<'_>) -> Option<ValveMode> {
    ValveMode::from_code(view.last_reported(Standard::ValveMode)?.0.as_int()?)
}

fn sight(goal: Goal, view: &View<'_>) -> Sight {
    if let Some(since) = view.unsure_since() {
        return Sight::Unsure(since);
    }
    let (tag, distance) = match goal {
        Goal::Setpoint(percent) => {
            let scale = Scale::of(view);
            (Standard::Setpoint, scale.distance(view, scale.nearest(percent)))
        }
        Goal::Valve(mode) => {
            let reading = view.reading(Standard::ValveMode);
            let differs = reading.and_then(|reading| Some(*reading.value()? != mode.into()));
            (Standard::ValveMode, differs.map(f64::from))
        }
    };
    view.read_at(tag)
        .zip(distance)
        .map_or(Sight::Unreadable, |(at, distance)| Sight::Read { at, distance })
}
