//! Several exchanges under way at once.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use flowgate::bus::Settings;
use flowgate::bus::port::{Opener, Port};
use flowgate::config::Config;
use flowgate::input::Source;
use flowgate::tag::Standard::*;
use flowgate::tag::{Condition, Failure};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use crate::kinds::{
    BROOKS, Kind, MODBUS, MODBUS_TCP, PROPAR_ASCII, PROPAR_BINARY, PROPAR_IN_FLIGHT,
};
use crate::log::Log;
use crate::plant::{Plant, SECOND, parse};
use crate::support::{Fault, MemoryLine};

const FLAT_OUT: &str = "poll = '0ms'\nslow_poll = '1h'";

/// Flow samples per second and device. All must get about the same.
async fn rate(plant: &Plant) -> f64 {
    let samples =
        || (0..plant.devices.len()).map(|device| plant.samples(device)).collect::<Vec<_>>();
    let before = samples();
    sleep(SECOND * 10).await;
    let counts: Vec<_> =
        samples().iter().zip(before).map(|(now, then)| now.wrapping_sub(then)).collect();
    assert!(counts.iter().all(|count| count.abs_diff(counts[0]) <= counts[0] / 20), "{counts:?}");
    f64::from(counts[0]) / 10.0
}

#[tokio::test(start_paused = true)]
async fn three_propar_requests_give_over_twice_the_samples_as_predicted() {
    let mut rates = Vec::new();
    for kind in [&PROPAR_BINARY, &PROPAR_IN_FLIGHT] {
        let config = kind.config(5, "baud = 38400", FLAT_OUT);
        let (measured, predicted) =
            (rate(&Plant::online(&config).await).await, parse(&config).forecast().best_rate);
        assert!((measured / predicted - 1.0).abs() < 0.1, "{measured} against {predicted}");
        rates.push(measured);
    }
    assert!(rates[1] > rates[0] * 2.2, "{rates:?}");
}

#[tokio::test(start_paused = true)]
async fn slow_units_are_asked_side_by_side_and_a_write_takes_the_next_free_place() {
    let mut rates = Vec::new();
    for in_flight in [1, 8] {
        let keys = format!("baud = 4000000\nin_flight = {in_flight}");
        let plant = Plant::online(&MODBUS_TCP.config(8, &keys, FLAT_OUT)).await;
        plant.line.with(|line| line.set_lateness("line", Duration::from_millis(18)));
        plant.cause("line", Fault::Late);
        rates.push(rate(&plant).await);
        let asked = Instant::now();
        drop(plant.write_to(0, SetpointPercent, 50.0));
        let is_applied = || plant.process(0, |process| process.setpoint_percent) == 50.0;
        plant.within(SECOND, "applied", is_applied).await;
        assert!(asked.elapsed() <= Duration::from_millis(25));
        plant.lines.stop().await;
    }
    assert!(rates[1] > rates[0] * 7.0, "{rates:?}");
}

/// An interface with two buffers. It answers a third request as section 3.3.3.1 of the manual has it.
struct TwoBuffers<T> {
    line: T,
    errors: Vec<u8>,
    /// The ends of the replies that it owes.
    owed: VecDeque<Instant>,
    simulator: MemoryLine,
}

#[async_trait]
impl Opener for TwoBuffers<()> {
    async fn open(&self, settings: &Settings) -> io::Result<Box<dyn Port>> {
        let (line, simulator) = (self.simulator.open(settings).await?, self.simulator.clone());
        simulator.with(|line| line.keep_log(1));
        Ok(Box::new(TwoBuffers { line, errors: Vec::new(), owed: VecDeque::new(), simulator }))
    }
}

#[async_trait]
impl Port for TwoBuffers<Box<dyn Port>> {
    async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.owed.retain(|end| *end > Instant::now());
        if self.owed.len() >= 2 {
            self.errors.extend([0x10, 0x02, frame[2], frame[3], 0x00, 0x01, 0x10, 0x03]);
            return Ok(());
        }
        self.line.send(frame).await?;
        let record = self.simulator.with(|line| line.take_log().pop());
        self.owed.extend(record.and_then(|record| record.replied_at).map(Instant::from_std));
        Ok(())
    }

    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        // Only between two frames.
        if self.errors.is_empty() || !buffer.is_empty() {
            return self.line.receive(buffer).await;
        }
        buffer.append(&mut self.errors);
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn an_interface_with_fewer_buffers_lowers_the_window_and_costs_no_value() {
    let (config, log) =
        (parse(&PROPAR_BINARY.config(5, "baud = 9600\nin_flight = 5", FLAT_OUT)), Log::start());
    let line = MemoryLine::for_bus(&config, 1);
    let interface =
        TwoBuffers { line: (), errors: Vec::new(), owed: VecDeque::new(), simulator: line.clone() };
    let plant = Plant::with_opener(&config, line, Arc::new(interface));
    plant.within(SECOND * 15, "online", || plant.all_good()).await;
    let one_at_a_time =
        parse(&PROPAR_BINARY.config(5, "baud = 9600", FLAT_OUT)).forecast().best_rate;
    assert!(rate(&plant).await > one_at_a_time * 1.7);
    plant.throughout(SECOND * 130, "good", || plant.all_good()).await;
    let figures = plant.figures();
    assert!(figures.silent + figures.corrupt == 0 && figures.dropped_frames < 10, "{figures:?}");
    let warnings = log.take().into_iter().filter(|line| line.starts_with("WARN"));
    assert!(
        matches!(&warnings.collect::<Vec<_>>()[..], [line] if line.contains("Lower `in_flight`"))
    );
}

#[test]
fn the_key_is_for_lines_that_can_have_it_and_is_suggested_there() {
    let parse = |kind: &Kind, keys| {
        Config::parse(&Source::new("plant.toml", &kind.config(4, keys, FLAT_OUT)))
    };
    for (kind, keys, words) in [
        (&BROOKS, "in_flight = 2", "do not say which request they answer"),
        (&MODBUS, "in_flight = 2", "do not say which request they answer"),
        (&PROPAR_ASCII, "in_flight = 2", "do not say which request they answer"),
        (&PROPAR_BINARY, "in_flight = 2\nrs485 = true", "share one pair of wires"),
        (&PROPAR_BINARY, "in_flight = 6", "from 1 to 5"),
        (&MODBUS_TCP, "in_flight = 0", "from 1 to 64"),
    ] {
        assert!(parse(kind, keys).err().unwrap().to_string().contains(words), "{kind:?} {keys}");
    }
    let advice = |kind: &Kind| parse(kind, "").unwrap().buses[0].in_flight_advice();
    assert!(advice(&PROPAR_BINARY).unwrap().contains("`in_flight = 3`"));
    assert!(advice(&MODBUS_TCP).unwrap().contains("`in_flight = 4`"));
    assert_eq!([&PROPAR_IN_FLIGHT, &PROPAR_ASCII, &MODBUS].map(advice), [None, None, None]);
}

/// Gives the reply to a request's unit and protocol data unit, and when it comes.
type Answer = dyn FnMut(&[u8]) -> Option<(Vec<u8>, Instant)> + Send;

/// A Modbus TCP server, with frames as the specification has them.
#[derive(Clone)]
struct Server {
    answer: Arc<Mutex<Box<Answer>>>,
    replies: Vec<(Instant, Vec<u8>)>,
}

#[async_trait]
impl Opener for Server {
    async fn open(&self, _settings: &Settings) -> io::Result<Box<dyn Port>> {
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Port for Server {
    async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        assert_eq!(frame[2..6], [0, 0, 0, frame.len() as u8 - 6]);
        if let Some((message, at)) = self.answer.lock()(&frame[6..]) {
            self.replies.push((at, [&frame[..5], &[message.len() as u8], &message].concat()));
            self.replies.sort_by_key(|(at, _)| *at);
        }
        Ok(())
    }

    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        match self.replies.first() {
            Some((at, _)) => sleep_until(*at).await,
            None => std::future::pending().await,
        }
        // In two pieces, the second with whatever follows.
        let (_, reply) = &mut self.replies[0];
        buffer.extend(reply.drain(..if buffer.is_empty() { 7 } else { reply.len() }));
        self.replies.retain(|(_, reply)| !reply.is_empty());
        Ok(())
    }
}

fn served(
    units: &[u8],
    answer: impl FnMut(&[u8]) -> Option<(Vec<u8>, Instant)> + Send + 'static,
) -> Plant {
    let device = |(place, unit)| {
        format!(
            "[[bus.device]]\nname = 'd{place}'\ndriver = 'modbus'\naddress = {unit}\nwritable = ['setpoint']\n\
             tag = [{{ name = 'flow', address = 0 }}, {{ name = 'setpoint', address = 1 }}]\n"
        )
    };
    let config =
        parse(&(MODBUS_TCP.bus("") + &units.iter().enumerate().map(device).collect::<String>()));
    let server = Server { answer: Arc::new(Mutex::new(Box::new(answer))), replies: Vec::new() };
    Plant::with_opener(&config, MemoryLine::for_bus(&config, 1), Arc::new(server))
}

#[tokio::test(start_paused = true)]
async fn units_0_and_255_are_read_and_a_late_reply_is_dropped() {
    let mut count = 0;
    let plant = served(&[0, 255], move |request| {
        count += 1;
        let (flow, delay) = if count % 7 == 0 { (0xEE, 700) } else { (request[0] / 2, 1) };
        let data = &[0, flow, 0, 0][..2 * usize::from(request[5])];
        Some((
            [&[request[0], request[1], data.len() as u8], data].concat(),
            Instant::now() + Duration::from_millis(delay),
        ))
    });
    plant.within(SECOND, "online", || plant.all_good()).await;
    let is_own = |device, own| plant.good(device, Flow).is_none_or(|flow| flow == own);
    plant.throughout(SECOND * 20, "their own flows", || is_own(0, 0.0) && is_own(1, 127.0)).await;
    assert!(plant.figures().dropped_frames > 5 && plant.figures().port_losses == 0);
}

/// A gateway to a serial line takes one request after the other, and waits 400 ms for a dead unit.
#[tokio::test(start_paused = true)]
async fn no_write_waits_in_a_gateway_behind_requests_that_were_given_up() {
    for says_so in [false, true] {
        let (dies_at, mut free_at) = (Instant::now() + SECOND * 5, Instant::now());
        let plant = served(&(1..=16).collect::<Vec<_>>(), move |request| {
            let (now, is_dead) = (Instant::now(), request[0] > 1 && Instant::now() > dies_at);
            assert!(request[1] != 6 || free_at < now + SECOND / 2, "it waits {:?}", free_at - now);
            free_at = free_at.max(now) + Duration::from_millis(if is_dead { 400 } else { 5 });
            let reply = match request[1] {
                function if is_dead => vec![request[0], function | 0x80, 0x0B],
                6 => request.into(),
                function => [
                    &[request[0], function, 2 * request[5]],
                    &[0; 4][..2 * usize::from(request[5])],
                ]
                .concat(),
            };
            (says_so || !is_dead).then_some((reply, free_at))
        });
        let mut outcomes = Vec::new();
        for _ in 0..300 {
            outcomes.push(tokio::spawn(plant.write_to(0, Setpoint, 5.0)));
            sleep(SECOND / 5).await;
        }
        let outcomes = futures_util::future::try_join_all(outcomes).await.unwrap();
        assert!(
            !outcomes.contains(&Err(Failure::Unconfirmed)) && outcomes.last() == Some(&Ok(())),
            "{outcomes:?}"
        );
        assert_eq!((plant.condition(0), plant.figures().panics), (Condition::Good, 0));
    }
}

/// A serial server in RTU mode, whose instrument answers whatever it hears.
struct Rtu(bool);

#[async_trait]
impl Opener for Rtu {
    async fn open(&self, _settings: &Settings) -> io::Result<Box<dyn Port>> {
        Ok(Box::new(Rtu(false)))
    }
}

#[async_trait]
impl Port for Rtu {
    async fn send(&mut self, _frame: &[u8]) -> io::Result<()> {
        self.0 = true;
        Ok(())
    }

    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        if !std::mem::take(&mut self.0) {
            std::future::pending::<()>().await;
        }
        buffer.extend([0x01, 0x03, 0x04, 0x00, 0x06, 0x00, 0x05, 0xDA, 0x31]);
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_speaks_rtu_is_named_as_such() {
    let config = parse(&MODBUS_TCP.config(1, "", ""));
    let plant = Plant::with_opener(&config, MemoryLine::for_bus(&config, 1), Arc::new(Rtu(false)));
    let is_named = || plant.figures().problem.is_some_and(|why| why.contains("use tcp://"));
    plant.within(SECOND, "named", is_named).await;
    plant.throughout(SECOND * 5, "no value", || plant.good(0, Flow).is_none()).await;
}
