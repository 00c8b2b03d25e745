//! Modbus TCP in front of RTU instruments, as a serial gateway provides it.

use std::ops::Range;
use std::time::Instant;

use super::Line;
use crate::protocol::Decoded;
use crate::protocol::modbus::{rtu, tcp};

pub const PROTOCOL_ID: Range<usize> = 2..4;

impl Line {
    /// Takes the whole requests from the start of `bytes`. False if they are not Modbus TCP.
    pub fn receive_modbus_tcp(&mut self, bytes: &mut Vec<u8>, now: Instant) -> bool {
        loop {
            match tcp::decode_header(bytes) {
                Decoded::Incomplete => return true,
                Decoded::Complete { frame: transaction, len } if len >= tcp::HEADER + 2 => {
                    let message: Vec<u8> = bytes.drain(..len).skip(tcp::HEADER).collect();
                    self.hear(&rtu::with_crc(&message), Some(transaction), now);
                }
                _ => return false,
            }
        }
    }
}

/// Leaves an RTU frame as it is where there is no transaction.
pub fn wrap(transaction: Option<u16>, frame: Vec<u8>) -> Vec<u8> {
    match (transaction, frame.split_last_chunk::<2>()) {
        (Some(id), Some((message, _crc))) => tcp::encode(id, message),
        _ => frame,
    }
}
