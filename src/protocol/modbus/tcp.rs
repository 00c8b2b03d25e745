//! Modbus TCP frames: a transaction's header, a unit and a protocol data unit.

use super::pdu::{self, EXCEPTION};
use crate::protocol::Decoded;

/// The transaction id, the protocol id, and the length of what follows.
pub const HEADER: usize = 6;

/// `message` is the unit and the protocol data unit.
pub fn encode(transaction: u16, message: &[u8]) -> Vec<u8> {
    [&transaction.to_be_bytes(), &[0, 0], &(message.len() as u16).to_be_bytes(), message].concat()
}

/// The transaction id of the whole frame at the start of `bytes`. After an invalid header, nobody
/// can tell where the next frame begins.
pub fn decode_header(bytes: &[u8]) -> Decoded<u16> {
    match *bytes {
        [high, low, 0, 0, 0, length, ref rest @ ..] if usize::from(length) <= 1 + pdu::MAX_LEN => {
            if rest.len() < length.into() {
                return Decoded::Incomplete;
            }
            let (frame, len) = (u16::from_be_bytes([high, low]), HEADER + usize::from(length));
            Decoded::Complete { frame, len }
        }
        _ if bytes.len() < HEADER => Decoded::Incomplete,
        _ => Decoded::Invalid { skip: bytes.len() },
    }
}

/// Exception 06.
pub fn is_busy(frame: &[u8]) -> bool {
    matches!(frame.get(HEADER..), Some([_, function, 0x06]) if function & EXCEPTION != 0)
}

/// Exception 0A or 0B: a gateway's word that the instrument did not answer.
pub fn is_gateways_timeout(frame: &[u8]) -> bool {
    matches!(frame.get(HEADER..), Some([_, function, 0x0A | 0x0B]) if function & EXCEPTION != 0)
}
