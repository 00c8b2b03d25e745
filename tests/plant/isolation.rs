//! Instruments that die together, or need a rest, beside those that do not.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use flowgate::bus::Settings;
use flowgate::bus::port::{Opener, Port};
use flowgate::tag::Standard::*;
use flowgate::tag::{Condition, LinkState};
use tokio::time::{Instant, sleep};

use crate::kinds::{self, Kind, MODBUS};
use crate::log::Log;
use crate::plant::{Plant, SECOND, parse};
use crate::support::{Fault, MemoryLine, Valve};

const TICK: Duration = Duration::from_millis(10);

/// The fewest samples of a device in any two seconds of the next `seconds`, while it stays good.
async fn fewest_samples(plant: &Plant, device: usize, seconds: usize) -> u16 {
    let mut counts = Vec::new();
    for _ in 0..seconds * 100 {
        assert_eq!(plant.condition(device), Condition::Good, "after {} ms", counts.len() * 10);
        counts.push(plant.samples(device));
        sleep(TICK).await;
    }
    counts.windows(201).map(|window| window[200].wrapping_sub(window[0])).min().unwrap()
}

async fn cabinet(kind: &Kind, bus_keys: &str, keys: &str) -> Plant {
    let count = if kind.driver == "brooks-s" { 13 } else { 16 };
    Plant::online(&kind.config(count, &format!("baud = 38400\n{bus_keys}"), keys)).await
}

fn cut_power(plant: &Plant, survivor: usize) -> Vec<usize> {
    let dead: Vec<_> = (0..plant.devices.len()).filter(|device| *device != survivor).collect();
    dead.iter().for_each(|device| plant.cause(&format!("d{device}"), Fault::Silent));
    dead
}

#[tokio::test(start_paused = true)]
async fn a_cabinet_that_loses_power_leaves_its_neighbour_good_and_half_its_samples() {
    use kinds::*;
    let usual = [&MODBUS, &BROOKS, &PROPAR_BINARY, &PROPAR_IN_FLIGHT, &MODBUS_TCP_IN_FLIGHT];
    let cases = usual.map(|kind| (kind, "", "250ms", 15)).into_iter();
    let more = [
        (&MODBUS, "", "0ms", 0),
        (&MODBUS, "", "1s", 7),
        (&MODBUS, "timeout = '500ms'", "250ms", 15),
    ];
    for (kind, bus_keys, poll, survivor) in cases.chain(more) {
        let plant = cabinet(kind, bus_keys, &format!("poll = '{poll}'")).await;
        let survivor = survivor.min(plant.devices.len() - 1);
        let usual = fewest_samples(&plant, survivor, 4).await;
        let (dead, what) = (cut_power(&plant, survivor), format!("{kind:?} {bus_keys} {poll}"));
        let are_bad = || dead.iter().all(|device| plant.good(*device, Flow).is_none());
        let (fewest, ()) = tokio::join!(
            fewest_samples(&plant, survivor, 40),
            plant.within(SECOND * 4, &what, are_bad)
        );
        assert!(fewest * 2 >= usual, "{fewest} of {usual}: {what}");
        assert!(
            dead.iter().all(|at| plant.devices[*at].view().link() == LinkState::NoAnswer),
            "{what}"
        );
        plant.clear_faults();
        plant.within(SECOND * 25, &what, || plant.all_good()).await;
        plant.lines.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_safe_values_of_the_dead_leave_the_line_to_the_living() {
    let failsafe = "failsafe = { after = '20s', setpoint_percent = 0, valve_mode = 'closed' }";
    let server = Kind { line: "port = 'tcp://server.example:4001'", ..MODBUS };
    for kind in [&MODBUS, &server, &kinds::MODBUS_TCP_IN_FLIGHT] {
        let plant = cabinet(kind, "", failsafe).await;
        sleep(SECOND * 25).await;
        cut_power(&plant, 0);
        let client = async {
            sleep(SECOND * 3).await;
            for percent in 1..12 {
                assert_eq!(plant.write(SetpointPercent, percent).await, Ok(()), "{kind:?}");
                plant.process(0, |process| process.valve = Valve::Open);
                let is_closed = || plant.process(0, |process| process.valve == Valve::Closed);
                plant.within(SECOND * 3, kind.line, is_closed).await;
                // Opened again before it is read back, it would count as a valve that does not obey.
                sleep(SECOND * 2).await;
            }
        };
        tokio::join!(client, fewest_samples(&plant, 0, 40));
        assert!(
            (1..16).all(|at| plant.devices[at].view().link() == LinkState::NoAnswer),
            "{kind:?}"
        );
        let plant =
            plant.restart(&kind.config(16, "baud = 38400", &failsafe.replace("20s", "1s"))).await;
        plant.within(SECOND * 10, kind.line, || plant.condition(0) == Condition::Good).await;
        plant.lines.stop().await;
    }
}

/// Requests are lost unless the line has rested this long since a reply.
struct Drowsy<T>(T, Duration, Option<Instant>);

#[async_trait]
impl Opener for Drowsy<MemoryLine> {
    async fn open(&self, settings: &Settings) -> io::Result<Box<dyn Port>> {
        Ok(Box::new(Drowsy(self.0.open(settings).await?, self.1, None)))
    }
}

#[async_trait]
impl Port for Drowsy<Box<dyn Port>> {
    async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        let is_rested = self.2.is_none_or(|reply| reply.elapsed() >= self.1);
        if is_rested { self.0.send(frame).await } else { Ok(()) }
    }

    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        self.0.receive(buffer).await?;
        self.2 = Some(Instant::now());
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn an_instrument_that_needs_a_rest_after_each_reply_gets_it() {
    let others = [(&MODBUS, 2, 20, "25ms"), (&MODBUS, 1, 80, "100ms")];
    for (kind, count, millis, gap) in
        kinds::ALL.map(|kind| (kind, 1, 20, "25ms")).into_iter().chain(others)
    {
        let (config, log) = (parse(&kind.config(count, "", "poll = '1s'")), Log::start());
        let line = MemoryLine::for_bus(&config, 1);
        let drowsy = Drowsy(line.clone(), Duration::from_millis(millis), None);
        let plant = Plant::with_opener(&config, line, Arc::new(drowsy));
        let what = format!("{kind:?} {count} {millis}");
        plant.within(SECOND * 10, &what, || plant.all_good()).await;
        let silent = plant.figures().silent;
        plant.throughout(SECOND * 20, &what, || plant.all_good()).await;
        assert_eq!(plant.figures().silent, silent, "{what}");
        let lines = log.take().concat();
        assert!(
            lines.contains(&format!("`gap = \"{gap}\"`")) && !lines.contains("offline"),
            "{what}: {lines}"
        );
        plant.lines.stop().await;
    }
}
