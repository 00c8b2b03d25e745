//! One exchange: the request, and the search for its reply among whatever arrives.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, timeout};

use super::Wire;
use crate::bus::Handle;
use crate::bus::echo::Start;
use crate::bus::unanswered::Unanswered;
use crate::driver::{self, Effect, Error, Request, Scan};
use crate::protocol::Decoded;
use crate::status::{Direction, Outcome};
use crate::tag::Moment;

/// A port that takes longer to accept one frame is stuck.
const SEND_LIMIT: Duration = Duration::from_millis(250);

/// The longest pause within a reply: several rounds of a USB adapter's latency timer.
const PAUSE_LIMIT: Duration = Duration::from_millis(60);

/// How far a reply that keeps trickling in may overrun its timeout.
const OVERRUN_LIMIT: Duration = Duration::from_secs(1);

/// A serial server may collect this much of a reply before it passes any of it on.
const HELD_BACK: usize = 256;

/// More bytes than this beyond the longest reply are a flood, not an answer.
const BUFFER_LIMIT: usize = 4096;

/// For how long after a secret request stray bytes could be its echo or its reply.
const SECRECY: Duration = Duration::from_secs(10);

/// The wire as lent to one device for one step.
pub struct Turn<'a, 'w> {
    wire: &'a mut Wire<'w>,
    device: &'a Arc<str>,
    timeout: Duration,
    unanswered: &'a mut Unanswered,
    terms: Terms<'a>,
    pub trail: Trail,
}

#[derive(Clone, Copy)]
pub enum Terms<'a> {
    /// The step carries out a write that expires then.
    Write(Instant),
    /// Between its exchanges, the step gives way to writes that wait here.
    GiveWay(&'a Handle),
    /// The step is one write, sent whatever is unanswered.
    Blind,
    /// The instrument is not the expected one, so it is only read.
    ReadOnly,
    Whole,
}

/// What a step did on the line.
#[derive(Debug, Clone, Copy, Default)]
pub struct Trail {
    pub exchanges: u32,
    /// A request that carries out a write has left.
    pub wrote: bool,
    pub last_reply: Option<Moment>,
    /// The longest that a read took beyond its wire time.
    pub longest_delay: Option<Duration>,
}

/// How far the search for one reply has come.
struct Search {
    past_echo: bool,
    echoed: bool,
    /// Bytes that were no frame.
    noise: Vec<u8>,
    request_end: Instant,
}

impl<'a, 'w> Turn<'a, 'w> {
    pub fn new(
        wire: &'a mut Wire<'w>,
        device: &'a Arc<str>,
        timeout: Duration,
        unanswered: &'a mut Unanswered,
        terms: Terms<'a>,
    ) -> Self {
        unanswered.forget_lost(Instant::now());
        Self { wire, device, timeout, unanswered, terms, trail: Trail::default() }
    }

    async fn send(&mut self, request: &Request) -> Result<Instant, Error> {
        self.wire.settle().await.map_err(lost)?;
        let started = Instant::now();
        match (request.effect, self.terms) {
            (Effect::Write, Terms::Write(deadline)) if started < deadline => {
                self.trail.wrote = true
            }
            (Effect::Write, Terms::Blind) if !self.trail.wrote => self.trail.wrote = true,
            (_, Terms::Blind) => return Err(Error::Silent),
            (Effect::Upkeep, Terms::ReadOnly) => {
                return Err(Error::Refused("nothing is written to a wrong instrument".into()));
            }
            // Also in any step but a client's write, which must not change anything.
            (Effect::Write, _) => return Err(Error::Expired),
            (_, Terms::GiveWay(writes)) if self.trail.exchanges > 0 && writes.has_jobs() => {
                return Err(Error::Interrupted);
            }
            (Effect::Upkeep, Terms::GiveWay(_)) => self.terms = Terms::Whole,
            _ => {}
        }
        self.trail.exchanges += 1;
        match timeout(SEND_LIMIT, self.wire.port.send(&request.bytes)).await {
            Ok(result) => result.map_err(lost)?,
            Err(_) => return Err(Error::PortLost("it does not transmit".into())),
        }
        self.wire.busy_until =
            Instant::now() + self.wire.settings.framing.wire_time(request.bytes.len());
        if request.secret {
            self.wire.secret_until = started + SECRECY;
        }
        self.wire.trace(Some(self.device), Direction::Sent, &request.bytes, request.secret);
        Ok(started)
    }

    async fn await_reply(&mut self, request: &Request, scan: &mut Scan<'_>) -> io::Result<Outcome> {
        let begun = self.wire.busy_until + self.timeout + request.extra_time;
        let reply_time = |bytes| self.wire.settings.framing.wire_time(bytes);
        let due = begun + reply_time(request.reply_len.min(HELD_BACK));
        let limit = begun + reply_time(request.reply_len) + OVERRUN_LIMIT;
        self.wire.status.expect_back(limit);
        let request_end = self.wire.busy_until;
        let mut search = Search { past_echo: false, echoed: false, noise: Vec::new(), request_end };
        let mut deadline = due;
        let found = loop {
            let received = self.wire.port.receive(&mut self.wire.buffer);
            let Some(result) = self.wire.timer.timeout_at(deadline, received).await else {
                // What looked like the start of an echo may have been a short reply.
                let may_be_reply = self.wire.echo.is_ruled_out() || request.mirrored;
                break !search.past_echo
                    && may_be_reply
                    && self.find_reply(request, scan, &mut search);
            };
            result?;
            self.wire.heard();
            // The process was paused: the reply is too old to count as fresh.
            if request.effect == Effect::Read && Instant::now() >= limit {
                break false;
            }
            if self.pass_echo(request, &mut search) && self.find_reply(request, scan, &mut search) {
                break true;
            }
            let now = Instant::now();
            if now >= limit
                || self.wire.buffer.len() + search.noise.len() > BUFFER_LIMIT + request.reply_len
            {
                break false;
            }
            if request.reply_len > HELD_BACK && search.past_echo {
                // A long reply comes in blocks, each of which the instrument has to prepare.
                deadline = deadline
                    .max(now + self.timeout + self.wire.settings.framing.wire_time(HELD_BACK));
            } else if !self.wire.buffer.is_empty() {
                deadline = deadline.max(now + PAUSE_LIMIT);
            }
        };
        search.noise.append(&mut self.wire.buffer);
        let noisy = self.wire.note_dropped(Some(self.device), &search.noise);
        if found && !search.echoed && !noisy && !request.mirrored {
            self.wire.echo.saw_none();
        }
        Ok(match (found, noisy) {
            (true, _) => Outcome::Answered,
            (false, true) => Outcome::Corrupt,
            (false, false) => Outcome::Silent,
        })
    }

    /// Whether the received bytes are now known not to start with the echo.
    fn pass_echo(&mut self, request: &Request, search: &mut Search) -> bool {
        if !search.past_echo {
            match self.wire.echo.classify(request, &self.wire.buffer) {
                Start::Undecided => return false,
                Start::Reply => {}
                Start::Echo(len) => {
                    self.wire.buffer.drain(..len);
                    search.echoed = true;
                }
            }
            search.past_echo = true;
        }
        true
    }

    fn find_reply(&mut self, request: &Request, scan: &mut Scan<'_>, search: &mut Search) -> bool {
        while !self.wire.buffer.is_empty() {
            let available = self.wire.buffer.len();
            match scan(&self.wire.buffer) {
                Decoded::Incomplete => break,
                Decoded::Invalid { skip } => {
                    search.noise.extend(self.wire.buffer.drain(..skip.clamp(1, available)));
                }
                Decoded::Complete { frame: false, len } => {
                    // It may have been the echo, behind another frame: learn nothing from this exchange.
                    search.echoed = true;
                    self.wire.discard(Some(self.device), len.max(1));
                }
                Decoded::Complete { frame: true, len } => {
                    self.trail.last_reply = Some(Moment::now());
                    if matches!(request.effect, Effect::Read | Effect::Fence) {
                        let wire_time = self.wire.settings.framing.wire_time(len);
                        let delay = (search.request_end + wire_time).elapsed();
                        self.trail.longest_delay = self.trail.longest_delay.max(Some(delay));
                    }
                    let reply: Vec<u8> = self.wire.buffer.drain(..len.min(available)).collect();
                    self.wire.trace(Some(self.device), Direction::Received, &reply, request.secret);
                    return true;
                }
            }
        }
        false
    }
}

#[async_trait]
impl driver::Wire for Turn<'_, '_> {
    async fn transact(
        &mut self,
        request: &Request,
        scan: Option<&mut Scan<'_>>,
    ) -> Result<(), Error> {
        let Some(scan) = scan else { return self.send(request).await.map(drop) };
        let is_heeded = request.effect != Effect::Fence && !matches!(self.terms, Terms::Blind);
        if is_heeded && self.unanswered.blocks(request) {
            return Err(Error::Ambiguous);
        }
        let started = self.send(request).await?;
        self.unanswered.sent(request.kind, started, self.timeout + request.extra_time);
        self.wire.silent_since.get_or_insert(started);
        let outcome = self.await_reply(request, scan).await.map_err(lost)?;
        self.wire.status.figures.lock().count(outcome, started.elapsed());
        if outcome == Outcome::Answered {
            let is_sure = self.unanswered.answered(request, Instant::now());
            return if is_sure { Ok(()) } else { self.transact(request, Some(scan)).await };
        }
        self.unanswered.missed();
        let changes = matches!(request.effect, Effect::Write | Effect::Upkeep);
        self.wire.port.check_after_silence(changes).map_err(lost)?;
        Err(match outcome {
            Outcome::Corrupt => Error::Corrupt("bytes arrived, but no valid frame".into()),
            _ => Error::Silent,
        })
    }

    fn unanswered(&self, kind: u64) -> Option<usize> {
        self.unanswered.position(kind)
    }
}

fn lost(error: io::Error) -> Error {
    Error::PortLost(error.to_string())
}
