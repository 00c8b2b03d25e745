//! RTU frames: a unit address, a protocol data unit and a CRC.
//!
//! The specification ends a frame with silence, which USB adapters and serial servers do not
//! preserve. So a frame's end is found from its content.

use crc::{CRC_16_MODBUS, Crc};

use super::pdu::{self, DEVICE_IDENTIFICATION, EXCEPTION};
use super::{DIAGNOSTICS, ETP_COMMAND, Reply, Request};
use crate::protocol::Decoded;

/// The bytes around a protocol data unit.
pub const OVERHEAD: usize = 3;
const MAX_LEN: usize = pdu::MAX_LEN + OVERHEAD;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    pub unit: u8,
    pub pdu: Vec<u8>,
}

impl Frame {
    /// Takes all of `bytes` for one frame, if its CRC is right.
    pub fn whole(bytes: &[u8]) -> Option<Self> {
        let (body, crc) = bytes.split_last_chunk()?;
        (CRC.checksum(body).to_le_bytes() == *crc).then(|| Self::bare(body))?
    }

    /// Takes all of `bytes` for a unit and a protocol data unit, as Modbus TCP carries them.
    pub fn bare(bytes: &[u8]) -> Option<Self> {
        let (&unit, pdu) = bytes.split_first()?;
        (!pdu.is_empty()).then(|| Self { unit, pdu: pdu.to_vec() })
    }

    /// The function code, without the mark of an exception.
    pub fn function(&self) -> u8 {
        self.pdu.first().map_or(0, |function| function & !EXCEPTION)
    }
}

pub fn encode_request(unit: u8, request: &Request<'_>) -> Vec<u8> {
    encode(unit, |out| pdu::encode_request(request, out))
}

pub fn encode_reply(unit: u8, function: u8, reply: &Reply) -> Vec<u8> {
    encode(unit, |out| pdu::encode_reply(function, reply, out))
}

/// Makes an RTU frame of a unit and a protocol data unit.
pub fn with_crc(message: &[u8]) -> Vec<u8> {
    [message, &CRC.checksum(message).to_le_bytes()].concat()
}

fn encode(unit: u8, put_pdu: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(16);
    bytes.push(unit);
    put_pdu(&mut bytes);
    bytes.extend(CRC.checksum(&bytes).to_le_bytes());
    bytes
}

/// Takes a request for any unit from the start of `bytes`.
pub fn decode_request(bytes: &[u8]) -> Decoded<Frame> {
    let is_frame = |rest: &[u8]| matches!(request_end(rest), End::At(len) if rest.get(..len).and_then(Frame::whole).is_some());
    match cut(bytes, request_end(bytes)) {
        Decoded::Incomplete => skip_false_start(bytes, is_frame),
        decoded => decoded,
    }
}

/// Takes a reply from the start of `bytes`, while `unit` owes one to `request`. The frame may be
/// any unit's reply to anything.
pub fn decode_reply(bytes: &[u8], unit: u8, request: &Request<'_>) -> Decoded<Frame> {
    let function = request.function_code().value();
    let is_awaited = |rest: &[u8]| matches!(*rest, [from, code, ..] if from == unit && code & !EXCEPTION == function);
    if bytes.first().is_some_and(|from| *from != unit && !(1..=247).contains(from)) {
        return Decoded::Invalid { skip: 1 };
    }
    let end = reply_end(bytes);
    // The awaited reply's data is never searched: registers may hold anything, even a frame.
    let is_likely = is_awaited(bytes) && end == End::At(pdu::response_len(request) + OVERHEAD);
    match cut(bytes, end) {
        Decoded::Incomplete if !is_likely => skip_false_start(bytes, |rest| {
            is_awaited(rest) && matches!(cut(rest, reply_end(rest)), Decoded::Complete { .. })
        }),
        decoded => decoded,
    }
}

/// Noise can look like the start of a long frame, whose end would never come.
fn skip_false_start(bytes: &[u8], is_frame: impl Fn(&[u8]) -> bool) -> Decoded<Frame> {
    let start = (1..bytes.len()).find(|at| bytes.get(*at..).is_some_and(&is_frame));
    start.map_or(Decoded::Incomplete, |skip| Decoded::Invalid { skip })
}

/// Where a frame ends, as far as its first bytes tell.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    TooEarly,
    Impossible,
    At(usize),
    /// At the first right CRC that follows data of this shape.
    After(Shape),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Any,
    /// A sub-function and at least one more word.
    Words,
    /// Nothing, the most that fits, or text with this ending.
    Text(&'static [u8]),
}

impl Shape {
    fn fits(self, data: &[u8]) -> bool {
        match self {
            Self::Any => true,
            Self::Words => data.len() >= 4 && data.len().is_multiple_of(2),
            Self::Text(ending) => data.is_empty() || data.len() >= 251 || data.ends_with(ending),
        }
    }
}

fn request_end(bytes: &[u8]) -> End {
    match *bytes {
        [] | [_] => End::TooEarly,
        [_, 0 | EXCEPTION..=0xFF, ..] => End::Impossible,
        [_, 1..=6, ..] => End::At(8),
        [_, 7 | 11 | 12 | 17, ..] => End::At(4),
        [_, DIAGNOSTICS, ..] => End::After(Shape::Words),
        [_, 15 | 16, ..] => counted(bytes, 6),
        [_, 22, ..] => End::At(10),
        [_, 23, ..] => counted(bytes, 10),
        [_, 43, DEVICE_IDENTIFICATION, ..] => End::At(7),
        [_, ETP_COMMAND, ..] => End::After(Shape::Text(b"\r")),
        _ => End::After(Shape::Any),
    }
}

fn reply_end(bytes: &[u8]) -> End {
    match *bytes {
        [] | [_] | [_, 43] => End::TooEarly,
        [_, 0x81..=0xFF, ..] => End::At(5),
        [_, 3 | 4 | 23, count, ..] if !count.is_multiple_of(2) => End::Impossible,
        [_, 1..=4 | 17 | 23, ..] => counted(bytes, 2),
        [_, 5 | 6 | 15 | 16, ..] => End::At(8),
        [_, DIAGNOSTICS, ..] => End::After(Shape::Words),
        [_, 22, ..] => End::At(10),
        [_, 43, DEVICE_IDENTIFICATION, ..] => identification_end(bytes).unwrap_or(End::TooEarly),
        [_, ETP_COMMAND, ..] => End::After(Shape::Text(b"\r\n")),
        _ => End::Impossible,
    }
}

/// For a frame whose byte at `at` counts the data that follows.
fn counted(bytes: &[u8], at: usize) -> End {
    bytes.get(at).map_or(End::TooEarly, |count| End::At(at + 1 + usize::from(*count) + 2))
}

/// Clause 6.21: a number of objects, each with an id and a length.
fn identification_end(bytes: &[u8]) -> Option<End> {
    let mut at = 8;
    for _ in 0..*bytes.get(7)? {
        if at > MAX_LEN {
            break;
        }
        at += 2 + usize::from(*bytes.get(at + 1)?);
    }
    Some(End::At(at + 2))
}

fn cut(bytes: &[u8], end: End) -> Decoded<Frame> {
    let frame =
        |len: usize| Frame::whole(bytes.get(..len)?).map(|frame| Decoded::Complete { frame, len });
    let invalid = Decoded::Invalid { skip: 1 };
    match end {
        End::TooEarly => Decoded::Incomplete,
        End::At(len) if len <= MAX_LEN && bytes.len() < len => Decoded::Incomplete,
        End::At(len) if len <= MAX_LEN => frame(len).unwrap_or(invalid),
        End::At(_) | End::Impossible => invalid,
        End::After(shape) => (4..=bytes.len().min(MAX_LEN))
            .filter(|len| bytes.get(2..len - 2).is_some_and(|data| shape.fits(data)))
            .find_map(frame)
            .unwrap_or(if bytes.len() < MAX_LEN { Decoded::Incomplete } else { invalid }),
    }
}
