//! What differs between the ways to carry frames: how many exchanges may be open, how a request
//! travels, and whose the received bytes are.

mod echo;
mod full_duplex;
mod half_duplex;
mod modbus_tcp;
mod overlap;

use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::Settings;
use super::port::Rs485;
use super::wire::Exchange;
use crate::driver::{Framing, Numbering, Request};

#[derive(Debug, Clone, PartialEq)]
pub enum Medium {
    /// A serial line with room for one exchange.
    HalfDuplex(Serial),
    /// A serial line with a wire each way, whose frames name the request that they answer.
    FullDuplex(Serial, &'static Numbering),
    /// With the framing of the line behind a gateway, by which its replies are waited for.
    ModbusTcp(Framing),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Serial {
    pub framing: Framing,
    /// Whether the adapter echoes requests; found out when `None`.
    pub echo: Option<bool>,
    pub rs485: Option<Rs485>,
}

impl Medium {
    pub fn serial(&self) -> Option<&Serial> {
        match self {
            Self::HalfDuplex(serial) | Self::FullDuplex(serial, _) => Some(serial),
            Self::ModbusTcp(_) => None,
        }
    }

    pub fn framing(&self) -> Framing {
        match self {
            Self::HalfDuplex(serial) | Self::FullDuplex(serial, _) => serial.framing,
            Self::ModbusTcp(framing) => *framing,
        }
    }

    pub fn wire_time(&self, bytes: usize) -> Duration {
        self.framing().wire_time(bytes)
    }
}

/// A medium at work on an open port. It does no I/O and reads no clock.
pub(super) trait Carrier: Send {
    /// How many exchanges may be open.
    fn window(&self) -> usize;

    /// The bytes that carry a request, and the number that its reply will bear. `ahead` others
    /// are open.
    fn wrap(&mut self, request: &Request, ahead: usize) -> (Vec<u8>, u16);

    /// Takes from `received` what can be placed: hands it to the exchange that it belongs to, or
    /// gives it back as belonging to none. An error means that the port is of no use.
    fn deliver(
        &mut self,
        received: &mut Vec<u8>,
        open: &mut [Exchange],
        now: Instant,
    ) -> io::Result<Vec<Vec<u8>>>;

    /// The exchange's time is up: the last chance to hand it what has not been placed.
    fn give_up(&mut self, _received: &mut Vec<u8>, _exchange: &mut Exchange, _now: Instant) {}

    /// The port has been opened anew. False if nothing is worth keeping.
    fn outlives_port(&mut self, _was_lost: bool, _now: Instant) -> bool {
        false
    }

    /// A reply came, with nothing before or after it.
    fn note_clean_reply(&mut self, _request: &Request) {}
}

pub(super) fn carrier(settings: &Settings) -> Box<dyn Carrier> {
    match settings.medium {
        Medium::HalfDuplex(serial) => Box::new(half_duplex::HalfDuplex::new(serial.echo)),
        Medium::FullDuplex(_, numbering) => {
            Box::new(full_duplex::FullDuplex::new(&settings.name, numbering, settings.in_flight))
        }
        Medium::ModbusTcp(_) => {
            Box::new(modbus_tcp::ModbusTcp::new(&settings.name, settings.in_flight))
        }
    }
}
