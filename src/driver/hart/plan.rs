//! Tags that come in one reply share one poll, at the shortest of their periods.

use std::time::Duration;

use super::HartMaster;
use crate::driver::Poll;
use crate::protocol::hart::command::{DYNAMIC_VARIABLES, PRIMARY_VARIABLE};
use crate::tag::{Standard, TagId, Tags};

/// A command that reads, and the gas that it asks about if it takes one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Query {
    pub command: u8,
    pub gas: Option<u8>,
}

impl Query {
    pub fn for_gas(command: u8, gas: u8) -> Self {
        Self { command, gas: Some(gas) }
    }

    /// The reverse of the id that [`Plan`] gives a poll.
    pub fn from_id(id: usize) -> Self {
        Self { command: id as u8, gas: (id >> 8).checked_sub(1).map(|gas| gas as u8) }
    }

    fn id(self) -> usize {
        self.gas.map_or(0, |gas| usize::from(gas) + 1) << 8 | usize::from(self.command)
    }
}

impl From<u8> for Query {
    fn from(command: u8) -> Self {
        Self { command, gas: None }
    }
}

pub struct Plan<'a> {
    master: &'a HartMaster,
    tags: &'a Tags,
    pub polls: Vec<Poll>,
}

impl<'a> Plan<'a> {
    pub fn new(master: &'a HartMaster, tags: &'a Tags) -> Self {
        Self { master, tags, polls: Vec::new() }
    }

    /// Has a query report a tag.
    pub fn report(&mut self, query: impl Into<Query>, tag: impl Into<TagId>) {
        let tag = tag.into();
        let period = match tag.standard() {
            Some(standard) => shorter_period(self.tags, standard),
            None => self.tags.period(tag),
        };
        self.repeat(query, period).tags.push(tag);
    }

    /// Has a query run at least this often.
    pub fn repeat(&mut self, query: impl Into<Query>, every: Duration) -> &mut Poll {
        let query = query.into();
        let id = query.id();
        let place = self.polls.iter().position(|poll| poll.id == id).unwrap_or_else(|| {
            let bytes = self.master.bytes(query.command);
            self.polls.push(Poll { id, every, tags: Vec::new(), bytes });
            self.polls.len() - 1
        });
        let poll = &mut self.polls[place];
        poll.every = poll.every.min(every);
        poll
    }
}

/// A tag's period, or that of its other spelling if that is shorter.
pub fn shorter_period(tags: &Tags, tag: Standard) -> Duration {
    tags.period(tag).min(tags.period(tag.twin().unwrap_or(tag)))
}

/// The command that reads the flow in the fewest bytes, given that the further variables of
/// command 3 are wanted every `others`.
pub fn flow_query(master: &HartMaster, tags: &Tags, others: Duration) -> u8 {
    let flow = shorter_period(tags, Standard::Flow);
    let (short, long) = (master.bytes(PRIMARY_VARIABLE), master.bytes(DYNAMIC_VARIABLES));
    let surplus = others.as_nanos() * long.saturating_sub(short) as u128;
    if surplus <= flow.as_nanos() * long as u128 { DYNAMIC_VARIABLES } else { PRIMARY_VARIABLE }
}
