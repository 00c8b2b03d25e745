//! One connection to a broker, in MQTT 3.1.1 with a clean session.
//!
//! The packets are rumqttc's, but its event loop is not used: that drops the connection on an
//! oversize message, waits for a stalled socket, and does not tell which message was confirmed.
//! Here sending only queues, and [`Transport::next`] moves bytes both ways.

mod decoder;
mod lazy_acks;
mod ledger;
mod stream;

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use rumqttc::{
    Connect, ConnectReturnCode, LastWill, Login, Packet, PubAck, Publish, QoS, Subscribe,
    SubscribeReasonCode, Unsubscribe,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

pub use decoder::Decoder;
pub use ledger::Receipt;
pub use stream::{Dialer, Stream};

use self::decoder::Decoded;
use self::lazy_acks::LazyAcks;
use self::ledger::{Answer, Ledger};
use crate::config::MqttConfig;

/// With this much unsent, there is no room for more values.
const BACKLOG: usize = 32 << 10;
/// Results and goodbyes are queued even without room, up to these limits. The second keeps packet
/// ids from being used twice.
const MOST_UNSENT: usize = 8 << 20;
const MOST_IN_FLIGHT: usize = 60_000;

pub enum Event {
    Accepted,
    Message(Message),
    Confirmed(Receipt),
    /// The broker refused a subscription to this filter.
    Denied(String),
    /// Something was confirmed or sent, so there may be room again.
    Progress,
}

pub struct Message {
    pub topic: String,
    /// `None` if it was over the limit.
    pub payload: Option<Bytes>,
    /// The broker had kept it from before the subscription.
    pub retained: bool,
    /// The broker says that it may have delivered it before.
    pub repeated: bool,
}

/// The broker ended the connection, as it does when another client takes the same id.
#[derive(Debug, thiserror::Error)]
#[error("the broker closed the connection")]
pub struct Closed;

pub struct Transport {
    stream: Box<dyn Stream>,
    decoder: Decoder,
    output: BytesMut,
    ledger: Ledger,
    lazy_acks: LazyAcks,
    subscribing: Vec<(u16, String)>,
    last_id: u16,
    last_probe: Instant,
    opened: Instant,
    accepted: bool,
    is_leaving: bool,
    keep_alive: Duration,
    max_in_flight: usize,
    published: u64,
}

impl Transport {
    pub fn new(stream: Box<dyn Stream>, config: &MqttConfig, id: &str, will: LastWill) -> Self {
        let mut transport = Self {
            stream,
            decoder: Decoder::new(config.max_payload),
            output: BytesMut::new(),
            ledger: Ledger::new(config.max_command_delay),
            lazy_acks: LazyAcks::new(),
            subscribing: Vec::new(),
            last_id: 0,
            last_probe: Instant::now(),
            opened: Instant::now(),
            accepted: false,
            is_leaving: false,
            keep_alive: config.keep_alive,
            max_in_flight: config.max_in_flight,
            published: 0,
        };
        let password = config.password.as_ref().map_or("", |password| password.expose());
        transport.queue(Packet::Connect(Connect {
            keep_alive: config.keep_alive.as_secs_f64().ceil() as u16,
            // A kept session would hold commands for the gateway while it is away.
            clean_session: true,
            last_will: Some(will),
            login: config.username.as_ref().map(|name| Login::new(name, password)),
            ..Connect::new(id)
        }));
        transport
    }

    /// Publishes at QoS 1, retained. An empty payload removes what was retained.
    pub fn retain(&mut self, topic: String, payload: impl Into<Vec<u8>>) {
        self.publish(Publish { retain: true, ..Publish::new(topic, QoS::AtLeastOnce, payload) });
    }

    pub fn send(&mut self, topic: String, qos: QoS, payload: impl Into<Vec<u8>>) {
        self.publish(Publish::new(topic, qos, payload));
    }

    pub fn subscribe(&mut self, filter: String, qos: QoS) {
        let pkid = self.next_id();
        self.queue(Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(&filter, qos) }));
        self.lazy_acks.subscribed(&filter);
        self.subscribing.push((pkid, filter));
    }

    pub fn unsubscribe(&mut self, filter: String) {
        let pkid = self.next_id();
        self.lazy_acks.unsubscribed(&filter);
        self.queue(Packet::Unsubscribe(Unsubscribe { pkid, ..Unsubscribe::new(filter) }));
    }

    pub fn ask_for(&mut self, receipt: Receipt) {
        self.ledger.ask_for(receipt);
    }

    pub fn has_room(&self) -> bool {
        self.ledger.in_flight() < self.max_in_flight && self.output.len() < BACKLOG
    }

    /// Whether there is room for what can wait, with most of it left for live values.
    pub fn is_quiet(&self) -> bool {
        self.ledger.in_flight() < self.max_in_flight / 4 && self.output.len() < BACKLOG / 4
    }

    pub fn is_confirmed(&self) -> bool {
        self.ledger.is_empty()
    }

    pub fn is_subscribing(&self) -> bool {
        !self.subscribing.is_empty()
    }

    /// Whether a message that arrives now left the broker within `max_command_delay`.
    pub fn is_prompt(&self) -> bool {
        self.ledger.is_prompt()
    }

    /// How many messages were published since the last call.
    pub fn take_published(&mut self) -> u64 {
        std::mem::take(&mut self.published)
    }

    /// Pings if nothing that will be answered was sent for `period`. Fails if the broker is silent.
    pub fn check(&mut self, period: Duration) -> anyhow::Result<()> {
        let waited = if self.accepted { self.ledger.longest_wait() } else { self.opened.elapsed() };
        let patience = humantime::format_duration(self.keep_alive);
        ensure!(waited < self.keep_alive, "the broker has not answered for {patience}");
        if self.accepted && self.last_probe.elapsed() >= period.min(self.keep_alive / 2) {
            self.ping();
        }
        self.lazy_acks.check();
        Ok(())
    }

    /// How long the next [`Transport::check`] with this period can wait.
    pub fn time_to_check(&self, period: Duration) -> Duration {
        if self.lazy_acks.is_busy() {
            return Duration::ZERO;
        }
        let to_ping = period.min(self.keep_alive / 2).saturating_sub(self.last_probe.elapsed());
        to_ping.min(self.keep_alive.saturating_sub(self.ledger.longest_wait()))
    }

    /// The last words have been queued, so their confirmation is urgent.
    pub fn prepare_to_leave(&mut self) {
        self.is_leaving = true;
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> anyhow::Result<Event> {
        std::future::poll_fn(|context| self.poll(context)).await
    }

    /// Tells the broker to drop the will. It does not wait: once all is confirmed, the socket has room.
    pub fn disconnect(&mut self) {
        self.queue(Packet::Disconnect);
        let mut context = Context::from_waker(Waker::noop());
        let _ = self.write(&mut context);
        let _ = Pin::new(&mut self.stream).poll_shutdown(&mut context);
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<anyhow::Result<Event>> {
        if self.output.len() > MOST_UNSENT || self.ledger.in_flight() > MOST_IN_FLIGHT {
            return Poll::Ready(Err(anyhow!("the broker sends, but does not take what is sent")));
        }
        let mut progressed = false;
        loop {
            if let Some(receipt) = self.ledger.next_receipt() {
                return Poll::Ready(Ok(Event::Confirmed(receipt)));
            }
            let decoded = self.decoder.decode().map_err(|error| {
                anyhow!("the answer is not MQTT ({error}); check the port and the scheme in `url`")
            })?;
            if let Some(decoded) = decoded {
                match self.receive(decoded)? {
                    Event::Progress => progressed = true,
                    event => return Poll::Ready(Ok(event)),
                }
                continue;
            }
            if self.write(context).map_err(ended)? || progressed {
                return Poll::Ready(Ok(Event::Progress));
            }
            let mut bytes = [0; 4096];
            match ready!(self.read(context, &mut bytes)).map_err(ended)? {
                0 => return Poll::Ready(Err(Closed.into())),
                length => self.decoder.input.extend_from_slice(&bytes[..length]),
            }
        }
    }

    fn read(
        &mut self,
        context: &mut Context<'_>,
        bytes: &mut [u8],
    ) -> Poll<std::io::Result<usize>> {
        let may_wait = self.is_quiet()
            && self.decoder.is_between_packets()
            && !self.is_subscribing()
            && !self.is_leaving;
        if let Some(socket) = self.stream.plain()
            && let Some(length) = self.lazy_acks.collect(socket, may_wait, bytes)?
        {
            return Poll::Ready(Ok(length));
        }
        let mut read = ReadBuf::new(bytes);
        Pin::new(&mut self.stream).poll_read(context, &mut read).map_ok(|()| read.filled().len())
    }

    /// Writes what the socket takes, and tells whether it took anything.
    fn write(&mut self, context: &mut Context<'_>) -> std::io::Result<bool> {
        if self.ledger.needs_ping() {
            self.ping();
        }
        let before = self.output.len();
        while !self.output.is_empty() {
            match Pin::new(&mut self.stream).poll_write(context, &self.output)? {
                Poll::Ready(0) => return Err(std::io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => self.output.advance(written),
                Poll::Pending => break,
            }
        }
        let _ = Pin::new(&mut self.stream).poll_flush(context)?;
        let wrote = self.output.len() < before;
        if wrote {
            self.lazy_acks.wrote();
        }
        Ok(wrote)
    }

    fn receive(&mut self, decoded: Decoded) -> anyhow::Result<Event> {
        match decoded {
            Decoded::Packet(Packet::ConnAck(answer)) if !self.accepted => {
                check_acceptance(answer.code)?;
                ensure!(
                    !answer.session_present,
                    "the broker kept a session, and may hold commands"
                );
                self.accepted = true;
                return Ok(Event::Accepted);
            }
            _ if !self.accepted => bail!("the broker spoke before it accepted the connection"),
            Decoded::Packet(Packet::Publish(publish)) => return self.message(publish, true),
            Decoded::Oversize(publish) => return self.message(publish, false),
            Decoded::Packet(Packet::PubAck(ack)) => self.ledger.answered(Answer::PubAck(ack.pkid)),
            Decoded::Packet(Packet::PingResp) => self.ledger.answered(Answer::PingResp),
            Decoded::Packet(Packet::SubAck(answer)) => {
                let asked = self.subscribing.extract_if(.., |(id, _)| *id == answer.pkid).next();
                if let Some((_, filter)) = asked
                    && answer.return_codes.contains(&SubscribeReasonCode::Failure)
                {
                    return Ok(Event::Denied(filter));
                }
            }
            Decoded::Packet(Packet::UnsubAck(_)) => {}
            Decoded::Packet(_) => bail!("the broker sent a packet that nothing asked for"),
        }
        Ok(Event::Progress)
    }

    fn message(&mut self, publish: Publish, is_whole: bool) -> anyhow::Result<Event> {
        match publish.qos {
            QoS::AtMostOnce => {}
            QoS::AtLeastOnce => self.queue(Packet::PubAck(PubAck::new(publish.pkid))),
            QoS::ExactlyOnce => bail!("the broker sent a message at QoS 2 unasked"),
        }
        let Publish { topic, payload, retain: retained, dup: repeated, .. } = publish;
        Ok(Event::Message(Message {
            topic,
            payload: is_whole.then_some(payload),
            retained,
            repeated,
        }))
    }

    fn publish(&mut self, mut publish: Publish) {
        let is_answered = publish.qos != QoS::AtMostOnce;
        if is_answered {
            publish.pkid = self.next_id();
            self.last_probe = Instant::now();
        }
        self.ledger.sent(is_answered.then_some(Answer::PubAck(publish.pkid)));
        self.published += 1;
        self.queue(Packet::Publish(publish));
    }

    fn ping(&mut self) {
        self.last_probe = Instant::now();
        self.ledger.sent(Some(Answer::PingResp));
        self.queue(Packet::PingReq);
    }

    fn queue(&mut self, packet: Packet) {
        // Encoding fails only without a packet id, or beyond 256 MB.
        let _ = packet.write(&mut self.output, usize::MAX);
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }
}

fn check_acceptance(code: ConnectReturnCode) -> anyhow::Result<()> {
    bail!(match code {
        ConnectReturnCode::Success => return Ok(()),
        ConnectReturnCode::RefusedProtocolVersion => "the broker does not speak MQTT 3.1.1",
        ConnectReturnCode::BadClientId => "the broker refuses the client id; set `client_id`",
        ConnectReturnCode::ServiceUnavailable => "the broker is not in service",
        ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
            "the broker refuses the login; check `username` and the password"
        }
    })
}

fn ended(error: std::io::Error) -> anyhow::Error {
    use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match error.kind() {
        BrokenPipe | ConnectionReset | UnexpectedEof => Closed.into(),
        _ => stream::explain(error),
    }
}
