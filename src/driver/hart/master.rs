//! One command and its reply, with the status bytes turned into errors.

use std::time::Duration;

use super::Query;
use crate::driver::{Effect, Error, Line, Request};
use crate::protocol::hart::{self, Address, Frame, Identity, Shape, Status, code, command};

/// Neither manual says how long saving a setting or zeroing a sensor takes.
const SETTING_TIME: Duration = Duration::from_millis(250);
const STATUS_LEN: usize = 2;

/// What differs between the vendors.
pub struct Dialect {
    pub vendor: &'static str,
    pub manufacturer: u8,
    pub preambles: usize,
    pub shape: fn(u8) -> Option<Shape>,
    /// The vendor's own meaning of a response code to a command, where it has one.
    pub error: fn(command: u8, code: u8) -> Option<Error>,
}

pub struct HartMaster {
    dialect: &'static Dialect,
    pub address: Address,
    identity: Option<Identity>,
    preambles: usize,
    flags: u8,
    raised: u8,
}

impl HartMaster {
    pub fn new(dialect: &'static Dialect, address: Address) -> Self {
        Self { dialect, address, identity: None, preambles: dialect.preambles, flags: 0, raised: 0 }
    }

    /// The second status byte of the last reply.
    pub fn flags(&self) -> u8 {
        self.flags
    }

    /// The flags that have gone from clear to set since the last call. Refusals and fences count
    /// too, since a cold start shows in one reply only.
    pub fn take_raised(&mut self) -> u8 {
        std::mem::take(&mut self.raised)
    }

    /// Asks who is there, by command 0 or 11, and from then on sends as many preambles as it wants.
    pub async fn identify(
        &mut self,
        line: &mut Line<'_>,
        command: u8,
        data: &[u8],
    ) -> Result<Identity, Error> {
        let reply = self.read(line, command, data).await?;
        let identity = Identity::parse(&reply).ok_or_else(malformed)?;
        let Dialect { vendor, manufacturer, preambles, .. } = *self.dialect;
        if identity.manufacturer != manufacturer {
            return Err(Error::Refused(format!(
                "the instrument's manufacturer code is {}, and that of {vendor} is {manufacturer}",
                identity.manufacturer
            )));
        }
        self.preambles = usize::from(identity.preambles).clamp(preambles, hart::MAX_PREAMBLES);
        self.identity = Some(identity);
        Ok(identity)
    }

    /// Whether a reply to command 0 is from another instrument than the identified one.
    pub fn is_swapped(&self, reply: &[u8]) -> bool {
        Identity::parse(reply) != self.identity
    }

    /// The bytes of a command's request and reply together.
    pub fn bytes(&self, command: u8) -> usize {
        let Shape { request, reply, .. } = self.shape(command);
        let framing = self.preambles + self.dialect.preambles + 2 * self.address.frame_overhead();
        framing + request + STATUS_LEN + reply
    }

    pub async fn read(
        &mut self,
        line: &mut Line<'_>,
        command: u8,
        data: &[u8],
    ) -> Result<Vec<u8>, Error> {
        self.ask(line, Effect::Read, command, data, Duration::ZERO).await
    }

    pub async fn poll(&mut self, line: &mut Line<'_>, query: Query) -> Result<Vec<u8>, Error> {
        self.read(line, query.command, query.gas.as_slice()).await
    }

    pub async fn write(
        &mut self,
        line: &mut Line<'_>,
        command: u8,
        data: &[u8],
    ) -> Result<Vec<u8>, Error> {
        self.ask(line, Effect::Write, command, data, Duration::ZERO).await
    }

    /// A write that may reach non-volatile memory before it is answered.
    pub async fn write_setting(
        &mut self,
        line: &mut Line<'_>,
        command: u8,
        data: &[u8],
    ) -> Result<Vec<u8>, Error> {
        self.ask(line, Effect::Write, command, data, SETTING_TIME).await
    }

    pub async fn write_unanswered(
        &self,
        line: &mut Line<'_>,
        command: u8,
        data: &[u8],
    ) -> Result<(), Error> {
        line.send(&self.request(Effect::Write, &Frame::request(self.address, command, data))).await
    }

    /// A fence from among commands that read and take no data.
    pub async fn fence(&mut self, line: &mut Line<'_>, commands: &[u8]) -> Result<(), Error> {
        let address = self.address;
        let frames = commands.iter().map(|command| Frame::request(address, *command, &[]));
        self.fence_with(line, frames.collect()).await
    }

    /// Any reply will do for a fence, a refusal included.
    pub async fn fence_with(
        &mut self,
        line: &mut Line<'_>,
        candidates: Vec<Frame>,
    ) -> Result<(), Error> {
        let fallback = || Frame::request(self.address, command::IDENTITY, &[]);
        let frame = line.best_fence(candidates, kind).unwrap_or_else(fallback);
        self.exchange(line, &frame, self.request(Effect::Fence, &frame)).await.map(drop)
    }

    async fn ask(
        &mut self,
        line: &mut Line<'_>,
        effect: Effect,
        command: u8,
        data: &[u8],
        extra_time: Duration,
    ) -> Result<Vec<u8>, Error> {
        let frame = Frame::request(self.address, command, data);
        let request = Request { extra_time, ..self.request(effect, &frame) };
        let (status, reply) = self.exchange(line, &frame, request).await?;
        match status.code {
            // HART lets later firmware append fields, so a longer reply is sound.
            code::OK if reply.len() >= self.shape(command).shortest_reply => Ok(reply),
            code::OK => Err(malformed()),
            // A read is worth repeating at once; a client is better told that nothing was written.
            code::BUSY if effect == Effect::Read => {
                Err(Error::Corrupt("the instrument is busy".into()))
            }
            code => {
                Err((self.dialect.error)(command, code).unwrap_or_else(|| error(command, code)))
            }
        }
    }

    async fn exchange(
        &mut self,
        line: &mut Line<'_>,
        frame: &Frame,
        request: Request,
    ) -> Result<(Status, Vec<u8>), Error> {
        let decode = |bytes: &[u8]| {
            hart::decode(bytes).map(|reply| Some((reply.answers(frame)?, reply.data)))
        };
        let (status, data) = line.exchange(&request, decode).await?;
        // Each master has flags of its own, and the reply to a damaged request has none.
        if frame.primary && status.code & code::DAMAGED == 0 {
            self.raised |= status.flags & !self.flags;
            self.flags = status.flags;
        }
        Ok((status, data))
    }

    fn request(&self, effect: Effect, frame: &Frame) -> Request {
        let framing = hart::MAX_PREAMBLES + frame.address.frame_overhead() + STATUS_LEN;
        let reply_len = framing + self.shape(frame.command).reply;
        Request::new(effect, frame.encode(self.preambles), kind(frame), reply_len)
    }

    fn shape(&self, command: u8) -> Shape {
        let unlisted = Shape { request: 0, reply: 0, shortest_reply: 0 };
        (self.dialect.shape)(command).unwrap_or(unlisted)
    }
}

/// A refusal repeats nothing of the request but these.
fn kind(frame: &Frame) -> u64 {
    u64::from(!frame.primary) << 8 | u64::from(frame.command)
}

fn error(command: u8, code: u8) -> Error {
    let reason = match code {
        code::DAMAGED.. => {
            return Error::Corrupt(format!("the request arrived damaged (status {code:02X})"));
        }
        code::NOT_IMPLEMENTED => {
            return Error::Unsupported(format!("the instrument does not have command {command}"));
        }
        code::INVALID_SELECTION => "invalid selection",
        code::TOO_LARGE => "value too large",
        code::TOO_SMALL => "value too small",
        code::BYTE_COUNT => "wrong number of bytes",
        code::WRITE_PROTECTED => "write protected",
        code::ACCESS_RESTRICTED => "access restricted",
        code::BUSY => "busy",
        _ => "reason unknown",
    };
    Dialect::refusal(command, code, reason)
}

impl Dialect {
    pub fn refusal(command: u8, code: u8, reason: &str) -> Error {
        Error::Refused(format!("the instrument refused command {command}: {reason} (code {code})"))
    }
}

pub fn malformed() -> Error {
    Error::Corrupt("its data does not fit the command".into())
}

/// `None` for a reply that identification can do without, if the instrument will not give it.
pub fn optional(reply: Result<Vec<u8>, Error>) -> Result<Option<Vec<u8>>, Error> {
    match reply {
        Err(Error::Unsupported(_) | Error::Refused(_)) => Ok(None),
        other => other.map(Some),
    }
}
