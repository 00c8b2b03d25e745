//! A driver joined to the simulator, for tests that ask what becomes of the valve.

use super::*;
use crate::driver::{Request, Scan, Wire};
use crate::protocol::Decoded;
use crate::sim::{self, Blueprint, Process};
use crate::tag::{Setpoint, ValveMode};

pub struct Simulated {
    pub bench: Bench,
    pub far: Far,
    config: String,
}

/// The far end of the line.
pub struct Far {
    instrument: Box<dyn sim::Instrument>,
    pub process: Process,
    pub exchanges: usize,
}

impl Far {
    fn answer(&mut self, request: &[u8]) -> Vec<u8> {
        match self.instrument.receive(request, &mut self.process) {
            Decoded::Complete { frame: Some(reply), .. } => reply,
            other => panic!("{other:?}"),
        }
    }

    /// Another master writes a process, a parameter and a value, given in hex.
    pub fn is_written(&mut self, data: &str) {
        let reply = self.answer(format!(":{:02X}0301{data}\r\n", 2 + data.len() / 2).as_bytes());
        assert!(reply.starts_with(b":04030000"), "{data}");
    }

    pub fn set_mode(&mut self, mode: u8) {
        self.is_written(&format!("0104{mode:02X}"));
    }

    pub fn mode(&mut self) -> u8 {
        let reply = String::from_utf8(self.answer(b":06030401040104\r\n")).unwrap();
        u8::from_str_radix(reply.strip_prefix(":0503020104").unwrap().trim_end(), 16).unwrap()
    }
}

#[async_trait]
impl Wire for Far {
    async fn transact(
        &mut self,
        request: &Request,
        scan: Option<&mut Scan<'_>>,
    ) -> Result<(), Error> {
        self.exchanges += 1;
        let reply = self.answer(&request.bytes);
        assert!(matches!(scan.unwrap()(&reply), Decoded::Complete { frame: true, .. }));
        Ok(())
    }

    fn unanswered(&self, _kind: u64) -> Option<usize> {
        None
    }
}

impl Simulated {
    /// Not yet identified.
    pub fn new(variant: &str, keys: &str) -> Self {
        let config = format!("address = 3\nsimulate.variant = '{variant}'\n{keys}");
        let blueprint = Blueprint { device: &config.parse().unwrap(), files: &[] };
        let instrument = (sim::model(FAMILIES[0].name).unwrap().build)(&blueprint).unwrap();
        let far = Far { process: instrument.process(), instrument, exchanges: 0 };
        Self { bench: Bench::new(&FAMILIES[0], &config).unwrap(), far, config }
    }

    pub async fn online(variant: &str) -> Self {
        let mut rig = Self::new(variant, "");
        rig.identify().await;
        rig
    }

    pub async fn identify(&mut self) -> Readings {
        let (driver, mut out) = (&mut self.bench.driver, Readings::default());
        driver.restart();
        while driver.identify(&mut Line(&mut self.far), &mut out).await.unwrap() == Progress::More {
        }
        out
    }

    /// Runs the first `count` polls.
    pub async fn poll(&mut self, count: usize) -> Readings {
        let (driver, mut out) = (&mut self.bench.driver, Readings::default());
        for poll in driver.polls().into_iter().take(count) {
            driver.poll(poll.id, &mut Line(&mut self.far), &mut out).await.unwrap();
        }
        out
    }

    pub async fn poll_all(&mut self) -> Readings {
        self.poll(usize::MAX).await
    }

    pub async fn write(&mut self, command: Command) -> Result<Readings, Error> {
        let mut out = Readings::default();
        self.bench.driver.write(&command, &mut Line(&mut self.far), &mut out).await?;
        Ok(out)
    }

    pub async fn percent(&mut self, percent: f64) -> Result<Readings, Error> {
        self.write(Command::Setpoint(Setpoint { percent: Some(percent), absolute: None })).await
    }

    pub async fn valve(&mut self, mode: ValveMode) -> Result<Readings, Error> {
        self.write(Command::ValveMode(mode)).await
    }

    /// Leaves the new driver to be identified.
    pub fn reload(&mut self) {
        let handover = self.bench.driver.hand_over().unwrap();
        self.bench = Bench::new(&FAMILIES[0], &self.config).unwrap();
        self.bench.driver.take_over(handover);
    }

    pub async fn restart_gateway(&mut self) {
        self.bench = Bench::new(&FAMILIES[0], &self.config).unwrap();
        self.identify().await;
    }
}
