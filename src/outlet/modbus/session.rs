//! One client's bytes to its replies, without a socket.
//!
//! A write goes to the gate the moment it is received, whatever waits before it: so its time counts
//! from its arrival, and a newer one can take its place. Replies keep the order of the requests.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::layout::{self, BLOCK};
use super::read::{self, Style};
use super::write;
use crate::config::ModbusConfig;
use crate::outlet::Services;
use crate::protocol::modbus::{ExceptionCode, Request, pdu};
use crate::tag::{Failure, Roster, Value, WriteError};
use crate::write::ReadBack;

/// A length that no Modbus frame has. Where the next frame begins cannot be known.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the bytes are not Modbus TCP")]
pub struct Unframed;

/// What a reply repeats of its request.
#[derive(Clone, Copy)]
struct Header {
    transaction: [u8; 2],
    unit: u8,
    function: u8,
}

enum Answer {
    /// Read when the reply is due.
    Registers(Range<usize>),
    /// The address, and the value or the quantity.
    Written([u16; 2]),
    Exception(ExceptionCode),
}

type Outcome = BoxFuture<'static, Result<Vec<Value>, WriteError>>;

struct Job {
    header: Header,
    /// The answer holds only if this succeeds.
    write: Option<Outcome>,
    answer: Answer,
}

pub struct Session {
    services: Services,
    style: Style,
    max_pipelined: usize,
    who: String,
    may_write: bool,
    /// What is being received has waited for an unknown time, so its writes have expired.
    pub is_behind: bool,
    /// The start of a frame.
    partial: Vec<u8>,
    /// Empty, or led by a write.
    waiting: VecDeque<Job>,
}

impl Session {
    pub fn new(config: &ModbusConfig, services: &Services, peer: SocketAddr) -> Self {
        Self {
            services: services.clone(),
            style: Style { order: config.order, on_offline: config.on_offline },
            max_pipelined: config.max_pipelined,
            who: format!("modbus {peer}"),
            may_write: config.may_write(peer.ip()),
            is_behind: false,
            partial: Vec::new(),
            waiting: VecDeque::new(),
        }
    }

    /// Takes on a reloaded config.
    pub fn follow(&mut self, config: &ModbusConfig, peer: IpAddr) {
        self.style = Style { order: config.order, on_offline: config.on_offline };
        (self.max_pipelined, self.may_write) = (config.max_pipelined, config.may_write(peer));
    }

    /// Appends the replies that are ready to `out`, and returns the number of frames completed.
    pub fn receive(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<u64, Unframed> {
        let roster = self.services.table.roster();
        let mut input = std::mem::take(&mut self.partial);
        input.extend_from_slice(bytes);
        let (mut rest, mut frames) = (input.as_slice(), 0);
        while let Some((&[t0, t1, p0, p1, l0, l1], after)) = rest.split_first_chunk() {
            let length = usize::from(u16::from_be_bytes([l0, l1]));
            if !(2..=1 + pdu::MAX_LEN).contains(&length) {
                return Err(Unframed);
            }
            let Some(([unit, pdu @ ..], after)) = after.split_at_checked(length) else { break };
            // Another protocol's frame is discarded, as the TCP implementation guide asks.
            if let ([0, 0], [function, ..]) = ([p0, p1], pdu) {
                let header = Header { transaction: [t0, t1], unit: *unit, function: *function };
                self.handle(&roster, header, pdu, out);
            }
            (rest, frames) = (after, frames + 1);
        }
        input.drain(..input.len() - rest.len());
        self.partial = input;
        Ok(frames)
    }

    pub fn has_partial_frame(&self) -> bool {
        !self.partial.is_empty()
    }

    pub fn awaits_write(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Waits for the oldest write, and appends its reply and those that only waited for it.
    /// Dropping the future loses nothing.
    pub async fn finish_write(&mut self, out: &mut Vec<u8>) {
        if let Some(Job { write: Some(outcome), answer, .. }) = self.waiting.front_mut()
            && let Err(error) = outcome.await
        {
            *answer = Answer::Exception(ExceptionCode::new(error.failure.code()));
        }
        let roster = self.services.table.roster();
        let mut next = self.waiting.pop_front();
        while let Some(Job { header, answer, .. }) = next {
            self.reply(&roster, header, answer, out);
            next = self.waiting.pop_front_if(|job| job.write.is_none());
        }
    }

    fn handle(&mut self, roster: &Roster, header: Header, pdu: &[u8], out: &mut Vec<u8>) {
        let (write, answer) = match header.function {
            3 | 4 => (None, wanted(pdu).map_or_else(Answer::Exception, Answer::Registers)),
            6 | 16 | 23 => match self.start_write(roster, header.unit, pdu) {
                Ok((outcome, answer)) => (Some(outcome), answer),
                Err(code) => (None, Answer::Exception(code)),
            },
            _ => (None, Answer::Exception(ExceptionCode::IllegalFunction)),
        };
        if self.is_full() {
            self.reply(roster, header, Answer::Exception(ExceptionCode::ServerDeviceBusy), out);
        } else if write.is_some() || self.awaits_write() {
            self.waiting.push_back(Job { header, write, answer });
        } else {
            self.reply(roster, header, answer, out);
        }
    }

    fn is_full(&self) -> bool {
        self.waiting.len() >= self.max_pipelined
    }

    fn start_write(
        &self,
        roster: &Roster,
        unit: u8,
        pdu: &[u8],
    ) -> Result<(Outcome, Answer), ExceptionCode> {
        let (address, registers, answer) = parse_write(pdu).map_err(|code| {
            let error = self.obstacle().unwrap_or_else(|| failure_for(code));
            self.refuse(roster, unit, None, &error)
        })?;
        let refuse = |error: WriteError| self.refuse(roster, unit, Some(address), &error);
        if let Some(error) = self.obstacle() {
            return Err(refuse(error));
        }
        let Some((device, start)) = write::target(roster, unit, address) else {
            let code = refuse(Failure::UnknownTag.because("no device has this unit id"));
            let is_known = layout::is_overview(unit);
            return Err(if is_known { code } else { ExceptionCode::GatewayPathUnavailable });
        };
        if layout::is_overview(unit) && start + registers.len() > BLOCK.into() {
            return Err(refuse(Failure::NotWritable.because("the write leaves its unit's block")));
        }
        if let Answer::Registers(wanted) = &answer {
            read::check(roster, unit, wanted).map_err(|code| refuse(failure_for(code)))?;
        }
        let values = write::values(device, self.style.order, start, &registers).map_err(refuse)?;
        let is_read = matches!(answer, Answer::Registers(_));
        let read_back = if is_read { ReadBack::Always } else { ReadBack::IfFree };
        Ok((self.services.gate.write_then(&self.who, device, &values, read_back).boxed(), answer))
    }

    /// Why no write of this client is taken now.
    fn obstacle(&self) -> Option<WriteError> {
        Some(if !self.may_write {
            Failure::Forbidden.because("the client's address is not in `write_from`")
        } else if self.is_behind {
            Failure::Expired.because("it aged in a backlog: the client floods, or does not read")
        } else if self.is_full() {
            Failure::Busy.because("`max_pipelined` requests of this client wait already")
        } else {
            return None;
        })
    }

    fn refuse(
        &self,
        roster: &Roster,
        unit: u8,
        address: Option<u16>,
        error: &WriteError,
    ) -> ExceptionCode {
        let target = write::target(roster, unit, address.unwrap_or(0));
        let tag = address.map(|address| match target {
            Some((device, start)) => write::name_at(device, start),
            None => format!("register {address}"),
        });
        let unknown = format!("unit {unit}");
        let device = target.map(|(device, _)| &**device).ok_or(unknown.as_str());
        self.services.gate.refuse(&self.who, device, tag.as_deref().unwrap_or("?"), error);
        ExceptionCode::new(error.failure.code())
    }

    fn reply(&self, roster: &Roster, header: Header, answer: Answer, out: &mut Vec<u8>) {
        let Header { transaction: [t0, t1], unit, function } = header;
        let mut frame = |function: u8, byte: Option<u8>, words: &[u16]| {
            let length = 2 + usize::from(byte.is_some()) + 2 * words.len();
            out.extend([t0, t1, 0, 0, 0, length as u8, unit, function]);
            out.extend(byte);
            out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        };
        let code = match answer {
            Answer::Registers(wanted) => {
                match read::read(roster, self.style, unit, wanted, &mut [0; _]) {
                    Ok(words) => return frame(function, Some(2 * words.len() as u8), words),
                    Err(code) => code,
                }
            }
            Answer::Written(words) => return frame(function, None, &words),
            Answer::Exception(code) => code,
        };
        frame(function | pdu::EXCEPTION, Some(code.into()), &[]);
    }
}

/// What function 3 or 4 reads. The general decoder allocates, so the hot path does without it.
fn wanted(pdu: &[u8]) -> Result<Range<usize>, ExceptionCode> {
    match *pdu {
        [_, high, low, 0, count] if (1..=pdu::MAX_READ_REGISTERS).contains(&count.into()) => {
            Ok(run(u16::from_be_bytes([high, low]), count.into()))
        }
        _ => Err(ExceptionCode::IllegalDataValue),
    }
}

fn run(address: u16, count: u16) -> Range<usize> {
    usize::from(address)..usize::from(address) + usize::from(count)
}

/// The first address, the registers, and the answer if the write succeeds.
fn parse_write(pdu: &[u8]) -> Result<(u16, Vec<u16>, Answer), ExceptionCode> {
    Ok(match pdu::decode_request(pdu)? {
        Request::WriteSingleRegister(at, word) => (at, vec![word], Answer::Written([at, word])),
        Request::WriteMultipleRegisters(at, words) => {
            let answer = Answer::Written([at, words.len() as u16]);
            (at, words.into_owned(), answer)
        }
        Request::ReadWriteMultipleRegisters(from, count, at, words) => {
            (at, words.into_owned(), Answer::Registers(run(from, count)))
        }
        _ => return Err(ExceptionCode::IllegalFunction),
    })
}

fn failure_for(code: ExceptionCode) -> WriteError {
    if code == ExceptionCode::IllegalDataAddress {
        Failure::UnknownTag.because("the request names a register that does not exist")
    } else {
        Failure::BadValue.because("the request's length, quantity or byte count is wrong")
    }
}
