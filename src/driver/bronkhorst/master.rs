//! Single exchanges with one node, and telling their replies from any other frame.

use std::time::Duration;

use super::chain::{Chain, Values};
use crate::driver::{Effect, Error, Line, Request};
use crate::protocol::propar::parameter::{INIT_RESET, LOCK, MEASURE, UNLOCK};
use crate::protocol::propar::{
    ANY_NODE, Datum, Delivery, Entry, Frame, Framing, Group, MAX_DATA, Message, Parameter, Query,
    Status,
};

/// The kind of every ASCII request that may draw a status, which does not say what it answers.
const ASCII_STATUS: u64 = 0x100;
const INDEXES: u8 = 32;
/// As a sequence number this would have to be escaped, at the cost of two bytes.
const ESCAPE: u8 = 0x10;
/// For a setting to reach non-volatile memory. The manual names no figure.
const STORING_TIME: Duration = Duration::from_millis(400);
const STATUS_DATA: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Expect {
    /// The instrument has given these parameters before.
    Values,
    /// It may as well answer with a status.
    Anything,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Storage {
    Volatile,
    Persistent,
    Secured,
}

pub struct ProparMaster {
    pub framing: Framing,
    node: u8,
    /// The last request's mark: its sequence number, or in ASCII its first index.
    mark: u8,
    /// The instrument may have been left unlocked.
    pub owes_lock: bool,
}

impl ProparMaster {
    pub fn new(framing: Framing, node: u8) -> Self {
        Self { framing, node, mark: 0, owes_lock: false }
    }

    pub async fn read(
        &mut self,
        line: &mut Line<'_>,
        chain: &Chain,
        expect: Expect,
    ) -> Result<Values, Error> {
        self.advance();
        self.ask(line, chain, expect, Effect::Read).await
    }

    pub async fn fence(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        let first = self.following(self.mark);
        let others = std::iter::successors(Some(first), |mark| Some(self.following(*mark)));
        self.mark = line.best_fence(others.take(256), |mark| (*mark).into()).unwrap_or(first);
        self.ask(line, &Chain::of(&[MEASURE]), Expect::Values, Effect::Fence).await.map(drop)
    }

    /// A secured parameter goes in one chain between unlocking and locking, so that neither an
    /// expiry nor a lost line can come between the three.
    pub async fn write(
        &mut self,
        line: &mut Line<'_>,
        parameter: Parameter,
        datum: Datum,
        storage: Storage,
    ) -> Result<(), Error> {
        if storage != Storage::Secured {
            return self.send(line, vec![(parameter, datum)], Effect::Write, storage).await;
        }
        let key = |key| (INIT_RESET, Datum::Byte(key));
        let entries = vec![key(UNLOCK), (parameter, datum), key(LOCK)];
        let owed_before = std::mem::replace(&mut self.owes_lock, true);
        let result = self.send(line, entries, Effect::Write, storage).await;
        match result {
            Ok(()) => self.owes_lock = false,
            Err(Error::Expired | Error::Ambiguous) => self.owes_lock = owed_before,
            // The chain stopped short of its lock. If this fails too, the next poll tries again.
            Err(Error::Refused(_) | Error::Unsupported(_)) => drop(self.lock_if_owed(line).await),
            Err(_) => {}
        }
        result
    }

    /// Fails only if the line does: an instrument that will not lock can still be read.
    pub async fn lock_if_owed(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        if !self.owes_lock {
            return Ok(());
        }
        let lock = vec![(INIT_RESET, Datum::Byte(LOCK))];
        match self.send(line, lock, Effect::Upkeep, Storage::Persistent).await {
            Ok(()) | Err(Error::Unsupported(_)) => self.owes_lock = false,
            Err(Error::Refused(_)) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Another instrument has taken this one's place.
    pub fn forget_lock(&mut self) {
        self.owes_lock = false;
    }

    fn advance(&mut self) {
        self.mark = self.following(self.mark);
    }

    fn following(&self, mark: u8) -> u8 {
        match (self.framing, mark.wrapping_add(1)) {
            (Framing::Binary, ESCAPE) => ESCAPE + 1,
            (Framing::Binary, next) => next,
            (Framing::Ascii, next) => next % INDEXES,
        }
    }

    async fn ask(
        &self,
        line: &mut Line<'_>,
        chain: &Chain,
        expect: Expect,
        effect: Effect,
    ) -> Result<Values, Error> {
        let ascii = self.framing == Framing::Ascii;
        let indexes = (0..INDEXES).cycle().skip(if ascii { self.mark.into() } else { 1 });
        let queries =
            Group::chain(chain.iter().zip(indexes).map(|(p, at)| (p.process, p.query(at))));
        let longest = chain.longest_reply_data().min(MAX_DATA);
        let request = self.request(effect, Message::Read(queries.clone()), expect, longest);
        // While a status is owed to an earlier request, none can be taken for this one's.
        let status_is_ours =
            !ascii || (effect != Effect::Fence && line.0.unanswered(ASCII_STATUS).is_none());
        self.exchange(line, &request, |message| match message {
            Message::Values(Delivery::Plain, entries) if answers(&entries, &queries) => {
                let data = entries.into_iter().flat_map(|group| group.items).map(|e| e.datum);
                Some(Ok(Values(chain.iter().zip(data).collect())))
            }
            Message::Status { status, .. } if status != Status::OK && status_is_ours => {
                Some(Err(failure(status)))
            }
            _ => None,
        })
        .await
    }

    async fn send(
        &mut self,
        line: &mut Line<'_>,
        entries: Vec<(Parameter, Datum)>,
        effect: Effect,
        storage: Storage,
    ) -> Result<(), Error> {
        self.advance();
        let entry = |(p, datum): (Parameter, _)| (p.process, Entry { number: p.number, datum });
        let chain = Group::chain(entries.into_iter().map(entry));
        let message = Message::Values(Delivery::Acknowledged, chain);
        let mut request = self.request(effect, message, Expect::Anything, STATUS_DATA);
        if storage != Storage::Volatile {
            request.extra_time = STORING_TIME;
        }
        self.exchange(line, &request, |message| match message {
            Message::Status { status: Status::OK, .. } => Some(Ok(())),
            Message::Status { status, .. } => Some(Err(failure(status))),
            _ => None,
        })
        .await
    }

    fn request(&self, effect: Effect, message: Message, expect: Expect, data: usize) -> Request {
        let kind = match (self.framing, expect) {
            (Framing::Ascii, Expect::Anything) => ASCII_STATUS,
            _ => self.mark.into(),
        };
        let bytes = self.framing.encode(&Frame { sequence: self.mark, node: self.node, message });
        // Escapes can make a binary frame about as long as an ASCII one.
        Request::new(effect, bytes, kind, Framing::Ascii.wire_len(data) + 3)
    }

    async fn exchange<T: Send>(
        &self,
        line: &mut Line<'_>,
        request: &Request,
        accept: impl Fn(Message) -> Option<Result<T, Error>> + Send + Sync,
    ) -> Result<T, Error> {
        let binary = self.framing == Framing::Binary;
        let reply = |frame: Frame| {
            let from_node = frame.node == self.node || self.node == ANY_NODE;
            match frame.message {
                _ if !from_node || (binary && frame.sequence != self.mark) => None,
                // An ASCII error names neither node nor request, so it counts as no answer.
                Message::Error(code) => binary.then(|| Err(undelivered(code))),
                message => accept(message),
            }
        };
        line.exchange(request, |bytes| self.framing.decode(bytes).map(reply)).await?
    }
}

/// Whether each entry repeats its query's process, index and type.
fn answers(entries: &[Group<Entry>], queries: &[Group<Query>]) -> bool {
    let given = Group::flatten(entries).map(|(process, e)| (process, e.number, e.datum.width()));
    given.eq(Group::flatten(queries).map(|(process, q)| (process, q.index, q.width)))
}

fn failure(status: Status) -> Error {
    let text = format!("the instrument answered with {status}");
    if status.is_lack() {
        Error::Unsupported(text)
    } else if status.is_transport_fault() {
        Error::Corrupt(text)
    } else {
        Error::Refused(text)
    }
}

pub fn undelivered(code: u8) -> Error {
    const NODE_REJECTED: u8 = 5;
    const TIMED_OUT: u8 = 9;
    match code {
        NODE_REJECTED | TIMED_OUT => Error::Silent,
        _ => Error::Corrupt(format!("the interface answered with error {code}")),
    }
}
