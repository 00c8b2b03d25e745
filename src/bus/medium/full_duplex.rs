//! A serial line with a wire each way, to an interface that has a few buffers for requests.

use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::Carrier;
use crate::bus::wire::Exchange;
use crate::driver::{Numbering, Request};
use crate::protocol::Decoded;

/// The interface may have been busy with something else, so a lowered window widens again.
const WIDEN_AFTER: Duration = Duration::from_secs(60);

pub struct FullDuplex {
    bus: String,
    numbering: &'static Numbering,
    most: usize,
    window: usize,
    /// When the window last changed. `None` while it never has.
    changed: Option<Instant>,
}

impl FullDuplex {
    pub fn new(bus: &str, numbering: &'static Numbering, in_flight: usize) -> Self {
        Self { bus: bus.into(), numbering, most: in_flight, window: in_flight, changed: None }
    }

    fn narrow(&mut self, window: usize, now: Instant) {
        self.window = self.window.min(window);
        if self.changed.replace(now).is_none() {
            let most = self.most;
            tracing::warn!(
                bus = self.bus,
                "the interface has no room for {most} requests; sending fewer. Lower `in_flight`"
            );
        }
    }
}

impl Carrier for FullDuplex {
    fn window(&self) -> usize {
        self.window
    }

    fn wrap(&mut self, request: &Request, _ahead: usize) -> (Vec<u8>, u16) {
        let number = match (self.numbering.read)(&request.bytes) {
            Decoded::Complete { frame, .. } => frame.number,
            _ => 0,
        };
        (request.bytes.clone(), number)
    }

    fn deliver(
        &mut self,
        received: &mut Vec<u8>,
        open: &mut [Exchange],
        now: Instant,
    ) -> io::Result<Vec<Vec<u8>>> {
        if self.window < self.most && self.changed.is_some_and(|at| now >= at + WIDEN_AFTER) {
            (self.window, self.changed) = (self.window + 1, Some(now));
        }
        let (mut strays, mut noise) = (Vec::new(), Vec::new());
        while !received.is_empty() {
            let (header, len) = match (self.numbering.read)(received) {
                Decoded::Incomplete => break,
                Decoded::Invalid { skip } => {
                    noise.extend(received.drain(..skip.clamp(1, received.len())));
                    continue;
                }
                Decoded::Complete { frame, len } => (frame, len.clamp(1, received.len())),
            };
            let frame: Vec<u8> = received.drain(..len).collect();
            let Some(exchange) = Exchange::awaiting(open, header.number) else {
                strays.push(frame);
                continue;
            };
            if header.may_be_overflow && exchange.ahead() > 0 {
                self.narrow(exchange.ahead(), now);
                if exchange.send_again() {
                    strays.push(frame);
                    continue;
                }
            }
            exchange.receive_frame(&frame, 0);
        }
        strays.extend((!noise.is_empty()).then_some(noise));
        Ok(strays)
    }
}
