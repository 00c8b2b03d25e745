//! Exchanges with one unit.
//!
//! RTU has no sequence number. A read's response shows its function and length, so those make its
//! [`kind`](driver::Request::kind). An exception shows only the function, so the kind of every
//! other request is its function alone, and an exception to a read counts only while no read of
//! another length could still be answered with one.

use super::{Block, Point};
use crate::driver::{self, Effect, Error, Line};
use crate::protocol::Decoded;
use crate::protocol::modbus::rtu::{self, Frame};
use crate::protocol::modbus::{
    ExceptionCode, Order, Reply, Request, Response, Span, Table, describe_exception, pdu,
};
use crate::tag::Value;

/// Turns an instrument's exception into the step's error.
pub type Explain = fn(ExceptionCode, &Request<'_>) -> Error;

/// What exceptions mean by the specification. A driver's own [`Explain`] can fall back on this.
pub fn explain(code: ExceptionCode, request: &Request<'_>) -> Error {
    use ExceptionCode::{Acknowledge, IllegalDataAddress, IllegalFunction};
    let exception = describe_exception(code);
    match (Span::read_by(request), code) {
        (Some(span), IllegalFunction | IllegalDataAddress) => {
            Error::Unsupported(format!("the instrument has no {span}: {exception}"))
        }
        (Some(span), _) => Error::Refused(format!("the instrument refused {span}: {exception}")),
        // The instrument is still at work on the request, so this is no refusal.
        (None, Acknowledge) => Error::Corrupt(format!("{exception} instead of a confirmation")),
        (None, _) => Error::Refused(format!("the instrument answered with {exception}")),
    }
}

/// One fence in this many tries something new while the instrument is silent, in case it has
/// been swapped for one that ignores the proven fence.
const EXPLORE_EVERY: usize = 4;

#[derive(Debug, Clone)]
pub struct Master {
    pub unit: u8,
    /// The order of every point that has none of its own.
    pub order: Order,
    /// Write one register with function 6 rather than 16. Exception 01 to it turns this off.
    pub single_writes: bool,
    pub explain: Explain,
    /// The last two reads of different kinds that were answered, the later first.
    proven: [Option<Span>; 2],
    /// The kind of the request that waits for a fence.
    blocked: Option<u64>,
    silent_fences: usize,
    replies: u64,
    /// How the last function 6 fared.
    takes_single: Option<bool>,
    blind_writes: u64,
}

impl Master {
    pub fn new(unit: u8) -> Self {
        Self {
            unit,
            order: Order::Abcd,
            single_writes: true,
            explain,
            proven: [None; 2],
            blocked: None,
            silent_fences: 0,
            replies: 0,
            takes_single: None,
            blind_writes: 0,
        }
    }

    /// How many replies have come, refusals included.
    pub fn replies(&self) -> u64 {
        self.replies
    }

    pub async fn read(&mut self, line: &mut Line<'_>, span: Span) -> Result<Block, Error> {
        let response = self.call(line, &span.request(), Effect::Read).await?;
        Ok(self.block(span, response))
    }

    pub async fn read_point(&mut self, line: &mut Line<'_>, point: &Point) -> Result<Value, Error> {
        let block = self.read(line, point.span).await?;
        block.value(point).ok_or_else(|| Error::Corrupt(format!("no value in {}", point.span)))
    }

    /// Writes a point. The registers around a single bit are read first and written as they were.
    pub async fn write(
        &mut self,
        line: &mut Line<'_>,
        point: &Point,
        value: &Value,
    ) -> Result<(), Error> {
        self.put(line, point, value, false).await
    }

    /// As [`write`](Self::write), with the frames kept out of traces.
    pub async fn write_secret(
        &mut self,
        line: &mut Line<'_>,
        point: &Point,
        value: &Value,
    ) -> Result<(), Error> {
        self.put(line, point, value, true).await
    }

    /// Serves [`Driver::write_blind`](driver::Driver::write_blind).
    pub async fn write_blind(
        &mut self,
        line: &mut Line<'_>,
        point: &Point,
        value: &Value,
    ) -> Result<(), Error> {
        if point.bit.is_some() {
            return Err(Error::Unsupported("a bit's neighbours would have to be read".into()));
        }
        let words = point.encode(value, self.order, &[]).map_err(Error::Refused)?;
        // No refusal of function 6 would be heard, so unless that is known to work 16 takes turns.
        self.blind_writes += 1;
        let is_single =
            self.single_writes && self.takes_single.unwrap_or(!self.blind_writes.is_multiple_of(3));
        let request =
            Self { single_writes: is_single, ..self.clone() }.write_request(point.span, &words)?;
        self.call(line, &request, Effect::Write).await.map(drop)
    }

    async fn put(
        &mut self,
        line: &mut Line<'_>,
        point: &Point,
        value: &Value,
        secret: bool,
    ) -> Result<(), Error> {
        let present = match point.bit {
            Some(_) => self.read(line, point.span).await?.words,
            None => Vec::new(),
        };
        let words = point.encode(value, self.order, &present).map_err(Error::Refused)?;
        loop {
            let request = self.write_request(point.span, &words)?;
            let is_single = matches!(request, Request::WriteSingleRegister(..));
            let frame = driver::Request { secret, ..self.frame(&request, Effect::Write) };
            match self.exchange(line, &request, &frame).await? {
                Ok(_) => {
                    self.takes_single = is_single.then_some(true).or(self.takes_single);
                    return Ok(());
                }
                Err(ExceptionCode::IllegalFunction) if is_single => {
                    (self.single_writes, self.takes_single) = (false, Some(false));
                }
                Err(code) => return Err((self.explain)(code, &request)),
            }
        }
    }

    /// The shortest request that puts `words` into `span`.
    pub fn write_request(&self, span: Span, words: &[u16]) -> Result<Request<'static>, Error> {
        let at = span.address;
        Ok(match (span.table, words) {
            (Table::Holding, [word]) if self.single_writes => {
                Request::WriteSingleRegister(at, *word)
            }
            (Table::Holding, _) if words.len() <= pdu::MAX_WRITE_REGISTERS.into() => {
                Request::WriteMultipleRegisters(at, words.to_vec().into())
            }
            (Table::Coil, [word]) => Request::WriteSingleCoil(at, *word != 0),
            _ => return Err(Error::Refused(format!("{span} cannot be written"))),
        })
    }

    /// Any request, with an exception explained.
    pub async fn call(
        &mut self,
        line: &mut Line<'_>,
        request: &Request<'_>,
        effect: Effect,
    ) -> Result<Response, Error> {
        self.ask(line, request, effect).await?.map_err(|code| (self.explain)(code, request))
    }

    /// Any request, with an exception left to the caller.
    pub async fn ask(
        &mut self,
        line: &mut Line<'_>,
        request: &Request<'_>,
        effect: Effect,
    ) -> Result<Reply, Error> {
        self.exchange(line, request, &self.frame(request, effect)).await
    }

    /// A request as it goes to the line, but for RTU's checksum, for callers that set `secret` or `extra_time` on it.
    pub fn frame(&self, request: &Request<'_>, effect: Effect) -> driver::Request {
        let mut bytes = vec![self.unit];
        pdu::encode_request(request, &mut bytes);
        let reply_len = pdu::response_len(request) + rtu::OVERHEAD;
        let mirrored = pdu::is_mirrored(request);
        driver::Request {
            mirrored,
            ..driver::Request::new(effect, bytes, kind(request), reply_len)
        }
    }

    /// Sends a request's [`frame`](Self::frame). A response has been checked against the request.
    pub async fn exchange(
        &mut self,
        line: &mut Line<'_>,
        request: &Request<'_>,
        frame: &driver::Request,
    ) -> Result<Reply, Error> {
        let (unit, function) = (self.unit, request.function_code().value());
        let span = Span::read_by(request);
        let others_may_refuse = span.is_some()
            && (1..=pdu::MAX_LEN)
                .map(|length| kind_of(function, length))
                .any(|other| other != frame.kind && line.0.unanswered(other).is_some());
        let mut heard = false;
        let mut accept = |frame: Frame| {
            let is_ours = frame.unit == unit && frame.function() == function;
            match pdu::decode_reply(&frame.pdu).filter(|_| is_ours)? {
                Ok(response) => pdu::answers(request, &response).then_some(Ok(response)),
                // A gateway's word that the instrument did not answer. It still may.
                Err(ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice) => {
                    None
                }
                Err(code) => {
                    heard = true;
                    (!others_may_refuse).then_some(Err(code))
                }
            }
        };
        let result = if line.carries_messages() {
            let whole = |bytes: &[u8]| Decoded::Complete {
                frame: Frame::bare(bytes).and_then(&mut accept),
                len: bytes.len(),
            };
            line.exchange(frame, whole).await
        } else {
            let frame = driver::Request { bytes: rtu::with_crc(&frame.bytes), ..*frame };
            line.exchange(&frame, |bytes| rtu::decode_reply(bytes, unit, request).map(&mut accept))
                .await
        };

        match (&result, span) {
            (Ok(Ok(_)), Some(span)) => self.prove(span),
            (Err(Error::Ambiguous), _) => self.blocked = Some(frame.kind),
            (Err(_), _) if frame.effect == Effect::Fence => self.silent_fences += 1,
            _ => {}
        }
        if heard || result.is_ok() {
            self.replies += 1;
            self.silent_fences = 0;
        }
        result
    }

    /// Serves [`Driver::resync`](driver::Driver::resync). `likely` are harmless reads that the
    /// instrument should answer, best of several lengths, such as [`Plan::fences`](super::Plan).
    ///
    /// Reads that were answered before go first, since some instruments meet an unknown function
    /// or register with silence. Guesses come last, another table first: its refusal is as good
    /// as a response, while one from the same table could be the late one.
    pub async fn resync(&mut self, line: &mut Line<'_>, likely: &[Span]) -> Result<(), Error> {
        let kind_of_span = |span: &Span| kind(&span.request());
        let first = likely.first().copied().unwrap_or(Table::Holding.span(0, 1));
        let other = if first.table == Table::Holding { Table::Input } else { Table::Holding };
        let guesses = [other, first.table, Table::Coil];
        let guesses = guesses.map(|table| table.span(first.address, 1));
        let mut fences: Vec<Span> = Vec::new();
        for span in self.proven.iter().flatten().chain(likely).chain(&guesses) {
            let kind = kind_of_span(span);
            if Some(kind) != self.blocked && !fences.iter().any(|f| kind_of_span(f) == kind) {
                fences.push(*span);
            }
        }
        let is_proven = fences.first().is_some_and(|span| self.proven.contains(&Some(*span)));
        let turn = |turn: usize| fences.iter().cycle().nth(turn % fences.len().max(1)).copied();
        let fence = match self.silent_fences {
            0 => line.best_fence(fences.iter().copied(), kind_of_span),
            silent if !is_proven => turn(silent),
            silent if silent.is_multiple_of(EXPLORE_EVERY) => turn(silent / EXPLORE_EVERY),
            _ => turn(0),
        };
        let fence = fence.unwrap_or(first);
        let reply = self.ask(line, &fence.request(), Effect::Fence).await?;
        if reply.is_err() && fence.table != first.table {
            self.prove(fence);
        }
        Ok(())
    }

    pub(super) fn block(&self, span: Span, response: Response) -> Block {
        Block { span, words: span.content(response), order: self.order }
    }

    fn prove(&mut self, span: Span) {
        if self.proven[0].is_some_and(|last| kind(&last.request()) != kind(&span.request())) {
            self.proven[1] = self.proven[0];
        }
        self.proven[0] = Some(span);
    }
}

fn kind(request: &Request<'_>) -> u64 {
    kind_of(request.function_code().value(), Span::read_by(request).map_or(0, Span::data_bytes))
}

fn kind_of(function: u8, length: usize) -> u64 {
    u64::from(function) << 16 | length as u64
}
