//! What the JSON topics and Sparkplug have in common.

use rumqttc::LastWill;
use serde_json::Value as Json;

use super::feed::Change;
use super::store::Row;
use super::transport::{Message, Transport};
use crate::outlet::payload::Set;
use crate::tag::{Roster, WriteError};

pub trait Format: Send {
    /// Forgets the last connection, and gives the will for the next.
    fn begin(&mut self) -> LastWill;

    /// The broker has accepted the connection.
    fn greet(&mut self, transport: &mut Transport) -> Reaction;

    /// Whether every device has to be announced before any may send a change.
    fn announces_first(&self) -> bool;

    fn publish(&mut self, transport: &mut Transport, change: &Change) -> Result<(), Setback>;

    /// Publishes what was kept during an outage. Returns how many samples had no way out.
    fn replay(&mut self, transport: &mut Transport, rows: &[Row]) -> Result<u64, Setback>;

    fn receive(
        &mut self,
        transport: &mut Transport,
        roster: &Roster,
        message: &Message,
    ) -> Reaction;

    /// Deals with a retained message that the clean-up found.
    fn tidy(&mut self, transport: &mut Transport, roster: &Roster, message: &Message);

    fn answer(&mut self, transport: &mut Transport, answer: &Answer);

    /// The device has left the config.
    fn retire(&mut self, transport: &mut Transport, device: &str);

    /// Says what the will would have said.
    fn take_leave(&mut self, transport: &mut Transport);
}

/// Why something was not published. It is offered again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setback {
    NotYet,
    /// The format has started over: every device has to be announced again.
    Reborn,
}

pub enum Reaction {
    Nothing,
    /// Values may go out from now on, beginning with all of every device.
    Announce,
    /// Nothing may go out yet, for this reason.
    Wait(&'static str),
    /// End this connection, for this reason.
    Leave(&'static str),
    Write(Vec<Request>),
}

pub struct Request {
    pub device: String,
    pub tag: String,
    pub set: Set,
}

pub struct Answer {
    pub device: String,
    pub tag: String,
    pub id: Option<Json>,
    pub outcome: Result<Json, WriteError>,
}
