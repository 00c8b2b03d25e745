//! What wakes the outlet's task, and how long it keeps the thread. The tests play the broker.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use rumqttc::{LastWill, QoS};
use tokio::task::yield_now;

use super::session::Session;
use super::transport::{Dialer, Event, Transport};
use super::*;
use crate::config::GatewayConfig;
use crate::daemon::Lines;
use crate::input::{Section, Source};

const CONNACK: &[u8] = b"\x20\x02\0\0";
const COMMAND: &[u8] = b"\x30\x18\0\x15flowgate/test/a/b/set1";

fn broker(keys: &str) -> (TcpListener, MqttConfig) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let text = format!("url = 'mqtt://{}'\n{keys}", listener.local_addr().unwrap());
    let source = Source::new("mqtt.toml", &text);
    (listener, MqttConfig::read(&Section::parse(&source).unwrap(), &mut Vec::new()).unwrap())
}

async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        if let Ok((mut stream, _)) = listener.accept() {
            stream.set_nodelay(true).unwrap();
            stream.write_all(CONNACK).unwrap();
            return stream;
        }
        yield_now().await;
    }
}

fn services() -> Services {
    Lines::new(Arc::new(GatewayConfig::new("test", "".into()))).services
}

#[derive(Default)]
struct WakeUps(AtomicUsize);

impl Wake for WakeUps {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// A connection that has published many samples since its last check.
struct Busy {
    transport: Transport,
    broker: TcpStream,
    last_id: u16,
    wake_ups: Arc<WakeUps>,
}

impl Busy {
    async fn start(keys: &str) -> Self {
        let (listener, config) = broker(keys);
        let stream = Dialer::new(config.tls.clone()).open(&config.brokers[0]).await.unwrap();
        let will = LastWill::new("will", "", QoS::AtMostOnce, false);
        let (transport, broker) =
            (Transport::new(stream, &config, "id", will), accept(&listener).await);
        let mut busy = Self { transport, broker, last_id: 1, wake_ups: Arc::default() };
        busy.transport.next().await.unwrap();
        tokio::time::pause();
        busy.transport.check(Duration::MAX).unwrap();
        busy.transport.subscribe("flowgate/test/+/+/set".into(), QoS::AtLeastOnce);
        busy.broker.write_all(b"\x90\x03\0\x01\x01").unwrap();
        for _ in 0..20 {
            let acks = busy.publish(1);
            busy.is_woken_by(&acks).await;
        }
        busy.transport.check(Duration::MAX).unwrap();
        busy
    }

    /// Runs the connection until it sleeps, and counts the messages that it received.
    fn run(&mut self) -> usize {
        let (waker, mut messages) = (Waker::from(self.wake_ups.clone()), 0);
        let mut context = Context::from_waker(&waker);
        while let Poll::Ready(event) = self.transport.next().boxed().poll_unpin(&mut context) {
            messages += usize::from(matches!(event.unwrap(), Event::Message(_)));
        }
        messages
    }

    /// Returns the acknowledgements that are due.
    fn publish(&mut self, tags: u16) -> Vec<u8> {
        (0..tags).for_each(|_| self.transport.retain("tag".into(), "1"));
        self.run();
        assert!(self.broker.read(&mut [0; 4096]).unwrap() > 0);
        let ids = self.last_id + 1..=self.last_id + tags;
        self.last_id += tags;
        ids.flat_map(|id| [[0x40, 2], id.to_be_bytes()].concat()).collect()
    }

    /// Loopback delivers within the write, and a yield lets the runtime ask the kernel.
    async fn is_woken_by(&mut self, bytes: &[u8]) -> bool {
        let before = self.wake_ups.0.load(Relaxed);
        self.broker.write_all(bytes).unwrap();
        yield_now().await;
        yield_now().await;
        self.wake_ups.0.load(Relaxed) > before
    }
}

#[tokio::test]
async fn acknowledgements_wait_for_the_next_sample_or_check_but_a_command_does_not() {
    let mut busy = Busy::start("").await;
    for _ in 0..20 {
        let acks = busy.publish(4);
        assert!(!busy.is_woken_by(&acks).await);
    }
    busy.transport.check(Duration::MAX).unwrap();
    busy.run();
    assert!(busy.transport.is_confirmed());

    assert!(busy.is_woken_by(COMMAND).await);
    assert_eq!(busy.run(), 1);
    let (head, tail) = COMMAND.split_at(COMMAND.len() - 1);
    let acks = busy.publish(1);
    assert!(busy.is_woken_by(&[&acks, head].concat()).await);
    assert_eq!(busy.run(), 0);
    assert!(busy.is_woken_by(tail).await, "the rest of a command is as urgent as the whole");
    assert_eq!(busy.run(), 1);
}

#[tokio::test]
async fn an_acknowledgement_wakes_a_link_that_is_short_of_room_or_no_longer_busy() {
    let mut busy = Busy::start("max_in_flight = 10").await;
    let acks = busy.publish(1);
    assert!(!busy.is_woken_by(&acks).await);
    let acks = busy.publish(10);
    assert!(busy.is_woken_by(&acks[..4]).await);

    tokio::time::resume();
    let mut busy = Busy::start("").await;
    busy.transport.check(Duration::MAX).unwrap();
    let acks = busy.publish(1);
    assert!(busy.is_woken_by(&acks).await);
}

#[tokio::test]
async fn a_flood_of_commands_lets_other_tasks_run() {
    const COMMANDS: u64 = 1500;
    let ((listener, config), services) = (broker(""), services());
    let _outlet = start(&config, &services).await.unwrap();
    let mut broker = accept(&listener).await;
    broker.write_all(&COMMAND.repeat(COMMANDS as usize)).unwrap();
    let taken = || services.status.writes.lock().by_outcome.values().sum::<u64>();
    while let before @ ..COMMANDS = taken() {
        yield_now().await;
        assert!(taken() - before <= 256, "{} in one go", taken() - before);
    }
}

#[tokio::test]
async fn an_idle_outlet_wakes_once_a_second() {
    let ((listener, config), services) = (broker("clean_up = false"), services());
    let (session, polls) =
        (Session::new(&config, &services).unwrap(), Arc::new(WakeUps::default()));
    let (mut running, counted) = (session.run(Default::default()).boxed(), polls.clone());
    tokio::spawn(std::future::poll_fn(move |context| {
        counted.wake_by_ref();
        running.poll_unpin(context)
    }));
    let _broker = accept(&listener).await;
    while !services.status.broker.lock().as_ref().unwrap().connected {
        yield_now().await;
    }
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(1)).await;
    let before = polls.0.load(Relaxed);
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert!((4..=6).contains(&(polls.0.load(Relaxed) - before)));
}
