//! A Modbus TCP device or gateway. Drivers give and get a unit and a protocol data unit.

use std::io;

use tokio::time::Instant;

use super::Carrier;
use crate::bus::wire::Exchange;
use crate::driver::Request;
use crate::protocol::Decoded;
use crate::protocol::modbus::tcp;

pub struct ModbusTcp {
    window: usize,
    transaction: u16,
}

impl ModbusTcp {
    pub fn new(window: usize) -> Self {
        Self { window, transaction: u16::MAX }
    }
}

impl Carrier for ModbusTcp {
    fn window(&self) -> usize {
        self.window
    }

    fn wrap(&mut self, request: &Request) -> (Vec<u8>, u16) {
        self.transaction = self.transaction.wrapping_add(1);
        (tcp::encode(self.transaction, &request.bytes), self.transaction)
    }

    fn deliver(
        &mut self,
        received: &mut Vec<u8>,
        open: &mut [Exchange],
        now: Instant,
    ) -> io::Result<Vec<Vec<u8>>> {
        let mut strays = Vec::new();
        loop {
            let (transaction, len) = match tcp::decode_header(received) {
                Decoded::Incomplete => return Ok(strays),
                Decoded::Invalid { .. } => {
                    let why = "the server does not speak Modbus TCP; for RTU over TCP, use tcp://";
                    return Err(io::Error::new(io::ErrorKind::InvalidData, why));
                }
                Decoded::Complete { frame, len } => (frame, len),
            };
            let frame: Vec<u8> = received.drain(..len).collect();
            let Some(exchange) = Exchange::awaiting(open, transaction) else {
                strays.push(frame);
                continue;
            };
            let ahead = exchange.id();
            if tcp::is_gateways_timeout(&frame) {
                exchange.cut_off();
                strays.push(frame);
            } else {
                exchange.receive_frame(&frame, tcp::HEADER);
            }
            // A gateway to a serial line only now begins with the next request.
            open.iter_mut().filter(|other| other.id() > ahead).for_each(|it| it.wait_anew(now));
        }
    }
}
