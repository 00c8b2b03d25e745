//! A Millennium whose start and stop coil is a toggle that takes effect late.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use flowgate::protocol::Decoded;
use flowgate::sim::line::Line;
use flowgate::sim::{self, Blueprint, Instrument};
use flowgate::tag::Failure;
use tokio::time::{Instant, sleep};

use crate::plant::{Plant, SECOND, parse};
use crate::support::{MemoryLine, Process};

const CONFIG: &str = "[[bus]]\nname = 'line'\nport = '/dev/none'\n[[bus.device]]\nname = 'd0'\n\
    driver = 'millennium-modbus'\naddress = 1\nwritable = ['batch_start', 'batch_stop']\n\
    simulate = { variant = 'ml3f1' }";

/// Function 5 for coil 0 of unit 1, by the manual.
const TOGGLE: [u8; 8] = [0x01, 0x05, 0x00, 0x00, 0xFF, 0x00, 0x8C, 0x3A];

struct Sluggish {
    converter: Box<dyn Instrument>,
    lag: Duration,
    /// The time left for each toggle that has been acknowledged.
    pending: Vec<Duration>,
    toggles: Arc<AtomicU32>,
}

impl Instrument for Sluggish {
    fn process(&self) -> Process {
        self.converter.process()
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        if bytes != TOGGLE {
            return self.converter.receive(bytes, process);
        }
        self.toggles.fetch_add(1, Relaxed);
        self.pending.push(self.lag);
        Decoded::Complete { frame: Some(TOGGLE.into()), len: TOGGLE.len() }
    }

    fn advance(&mut self, elapsed: Duration, process: &mut Process) {
        self.pending.iter_mut().for_each(|left| *left = left.saturating_sub(elapsed));
        for _ in self.pending.extract_if(.., |left| left.is_zero()) {
            self.converter.receive(&TOGGLE, process);
        }
        self.converter.advance(elapsed, process);
    }

    fn foreign_frame(&self) -> Vec<u8> {
        self.converter.foreign_frame()
    }
}

#[tokio::test(start_paused = true)]
async fn a_toggle_is_sent_once_and_is_unconfirmed_if_it_does_not_show() {
    for (millis, outcome) in
        [(0, Ok(())), (50, Ok(())), (150, Ok(())), (1500, Err(Failure::Unconfirmed))]
    {
        let (config, toggles) = (parse(CONFIG), Arc::<AtomicU32>::default());
        let (table, counted) = (config.devices[0].content.clone(), toggles.clone());
        let build = move || {
            let converter = (sim::model("millennium-modbus").unwrap().build)(&Blueprint {
                device: &table,
                files: &[],
            })?;
            let lag = Duration::from_millis(millis);
            Ok(Box::new(Sluggish { converter, lag, pending: Vec::new(), toggles: counted.clone() })
                as _)
        };
        let mut line =
            Line::new("line", config.settings.medium.framing(), 1, Instant::now().into_std());
        line.add("d0", Box::new(build), SECOND).unwrap();
        let line = MemoryLine::new(line);
        let plant = Plant::with_opener(&config, line.clone(), Arc::new(line));
        plant.within(SECOND * 5, "online", || plant.all_good()).await;
        for (count, tag, runs) in [(1, "batch_start", true), (2, "batch_stop", false)] {
            let written = plant.gate.write_named("test", "d0", tag, Ok(true.into())).await;
            assert_eq!(written.map(drop).map_err(|error| error.failure), outcome, "{tag} {millis}");
            if outcome.is_err() {
                let again = plant.gate.write_named("test", "d0", tag, Ok(true.into())).await;
                assert_eq!(again.unwrap_err().failure, Failure::Busy);
            }
            sleep(SECOND * 3).await;
            let is_dosing = plant.process(0, |process| process.setpoint_percent > 0.0);
            assert_eq!((toggles.load(Relaxed), is_dosing), (count, runs), "{tag} {millis}");
        }
    }
}
