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
use tokio::time::{Instant, sleep};

use crate::kinds::{
    BROOKS, Kind, MODBUS, MODBUS_TCP, MODBUS_TCP_IN_FLIGHT, PROPAR_ASCII, PROPAR_BINARY,
    PROPAR_IN_FLIGHT,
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
    let alone =
        PROPAR_IN_FLIGHT.bus("") + "[[bus.device]]\nname = 'a'\ndriver = 'bronkhorst-propar'";
    let refusal = Config::parse(&Source::new("plant.toml", &alone)).err().unwrap();
    assert!(refusal.to_string().contains("address 128"), "{refusal}");
    let advice = |kind: &Kind| parse(kind, "").unwrap().buses[0].in_flight_advice();
    assert!(advice(&PROPAR_BINARY).unwrap().contains("`in_flight = 3`"));
    assert!(advice(&MODBUS_TCP).unwrap().contains("`in_flight = 4`"));
    assert_eq!([&PROPAR_IN_FLIGHT, &PROPAR_ASCII, &MODBUS].map(advice), [None, None, None]);
}

#[tokio::test(start_paused = true)]
async fn a_device_that_is_switched_on_late_gets_its_turn_beside_busy_ones() {
    for kind in [&PROPAR_IN_FLIGHT, &MODBUS_TCP_IN_FLIGHT] {
        let plant = Plant::new(&kind.config(5, "", "poll = '20ms'"));
        plant.cause("d4", Fault::Silent);
        sleep(SECOND * 3).await;
        plant.clear_faults();
        plant.within(SECOND * 20, kind.driver, || plant.all_good()).await;
    }
}

/// As behind a serial server, where nothing checks `baud`.
#[tokio::test(start_paused = true)]
async fn writes_go_on_where_the_line_is_faster_than_the_config_says() {
    let config = |baud| parse(&PROPAR_IN_FLIGHT.config(5, &format!("baud = {baud}"), FLAT_OUT));
    let line = MemoryLine::for_bus(&config(115_200), 1);
    let plant = Plant::with_opener(&config(38_400), line.clone(), Arc::new(line));
    sleep(SECOND * 20).await;
    assert_eq!(plant.write(SetpointPercent, 50.0).await, Ok(()));
}
