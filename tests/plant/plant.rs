//! One line with everything behind it, on the test's runtime.

use std::sync::Arc;
use std::time::Duration;

use flowgate::bus::port::Opener;
use flowgate::config::{BusConfig, Config, GatewayConfig};
use flowgate::daemon::Lines;
use flowgate::input::Source;
use flowgate::sim::line::Record;
use flowgate::status::{BusFigures, BusStatus, Status};
use flowgate::tag::{Alarms, Condition, Device, Failure, Quality, Standard, TagId, Value};
use flowgate::write::Gate;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};

use crate::kinds::Kind;
use crate::support::{Fault, MemoryLine, Process, When, is_near};

pub const SECOND: Duration = Duration::from_secs(1);

pub struct Plant {
    pub line: MemoryLine,
    pub gate: Arc<Gate>,
    pub status: Arc<Status>,
    pub bus: Arc<BusStatus>,
    pub devices: Vec<Arc<Device>>,
    pub lines: Lines,
}

pub fn parse(config: &str) -> BusConfig {
    parse_with_warnings(config).0
}

pub fn parse_with_warnings(config: &str) -> (BusConfig, Vec<String>) {
    let config = Config::parse(&Source::new("plant.toml", config));
    let mut config = config.unwrap_or_else(|invalid| panic!("{invalid}"));
    (config.buses.remove(0), config.warnings.iter().map(|warning| warning.summary()).collect())
}

/// A gateway without outlets.
pub fn start(config: &BusConfig, opener: Arc<dyn Opener>) -> Lines {
    let mut lines = Lines::simulated(Arc::new(GatewayConfig::new("plant", "".into())), opener);
    lines.apply(std::slice::from_ref(config)).now_or_never().unwrap().unwrap();
    lines
}

/// A device's values and the last frames, for a failure's message.
pub fn describe(device: &Device, bus: &BusStatus) -> String {
    let view = device.view();
    let values =
        view.readings().map(|(_, name, r)| format!("{name} {:?} {:?}\n", r.held, r.quality));
    let frames = bus.frames_after(0);
    let frames = frames.iter().skip(frames.len().saturating_sub(16)).map(|frame| {
        let bytes = frame.bytes.as_deref();
        let hex = flowgate::protocol::to_hex(bytes.unwrap_or_default());
        format!("{:?} {hex} {}\n", frame.direction, bus.meaning(frame.direction, bytes))
    });
    values.chain(frames).collect()
}

impl Plant {
    /// Nothing has happened yet when this returns.
    pub fn new(config: &str) -> Self {
        let config = parse(config);
        let line = MemoryLine::for_bus(&config, 1);
        line.with(|line| line.keep_log(100_000));
        Self::with_opener(&config, line.clone(), Arc::new(line))
    }

    pub fn with_opener(config: &BusConfig, line: MemoryLine, opener: Arc<dyn Opener>) -> Self {
        Self::around(line, start(config, opener))
    }

    fn around(line: MemoryLine, lines: Lines) -> Self {
        let flowgate::outlet::Services { table, gate, status, .. } = lines.services.clone();
        let (bus, devices) = (status.buses.load()[0].clone(), table.roster().devices().to_vec());
        Self { line, gate, status, bus, devices, lines }
    }

    /// The instruments stay as they are.
    pub async fn reload(mut self, config: &str) -> Self {
        let buses = [parse(config)];
        self.lines.release(&buses).await;
        self.lines.apply(&buses).await.unwrap();
        Self::around(self.line, self.lines)
    }

    /// Stops the gateway, and starts another at once.
    pub async fn restart(self, config: &str) -> Self {
        self.lines.stop().await;
        Self::with_opener(&parse(config), self.line.clone(), Arc::new(self.line))
    }

    /// With every device online.
    pub async fn online(config: &str) -> Self {
        let plant = Self::new(config);
        plant.within(SECOND * 30, "all online", || plant.all_good()).await;
        plant
    }

    /// One instrument, online, whose flow stands still at 40 %.
    pub async fn steady(kind: &Kind, device_keys: &str) -> Self {
        let plant = Self::new(&kind.config(1, "", device_keys));
        plant.process(0, |process| (process.frozen, process.flow_percent) = (true, 40.0));
        plant.within(SECOND * 30, "online", || plant.all_good()).await;
        plant
    }

    pub fn all_good(&self) -> bool {
        self.devices.iter().all(|device| device.view().condition() == Condition::Good)
    }

    /// Good after a long silence, which leaves a Bürkert on Modbus in safety mode.
    pub fn all_back(&self, kind: &Kind) -> bool {
        let in_safety_mode = |device: &Arc<Device>| {
            let view = device.view();
            view.condition() == Condition::Uncertain && view.alarms() == Alarms::FUNCTION_CHECK
        };
        self.devices.iter().all(|device| {
            let is_good = device.view().condition() == Condition::Good;
            is_good || kind.driver == "burkert-modbus" && in_safety_mode(device)
        })
    }

    /// Waits for a condition, and fails if it takes longer than `limit` of simulated time.
    pub async fn within(&self, limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
        let deadline = Instant::now() + limit;
        while !holds() {
            assert!(Instant::now() < deadline, "not within {limit:?}: {what}\n{}", self.describe());
            sleep(Duration::from_millis(5)).await;
        }
    }

    /// Waits until the first device shows a value, for as long as two slow polls take.
    pub async fn shows(&self, tag: Standard, expected: f64) {
        let holds = || self.good(0, tag).is_some_and(|value| is_near(value, expected));
        self.within(SECOND * 6, &format!("{tag:?} = {expected}"), holds).await;
    }

    /// Fails unless a condition holds all the time.
    pub async fn throughout(&self, time: Duration, what: &str, mut holds: impl FnMut() -> bool) {
        let end = Instant::now() + time;
        while Instant::now() < end {
            assert!(holds(), "not all the time: {what}\n{}", self.describe());
            sleep(Duration::from_millis(2)).await;
        }
    }

    pub fn describe(&self) -> String {
        describe(&self.devices[0], &self.bus)
    }

    pub fn good(&self, device: usize, tag: impl Into<TagId>) -> Option<f64> {
        let reading = self.devices[device].view().reading(tag)?;
        reading.number().filter(|_| reading.quality == Quality::Good)
    }

    pub fn text(&self, tag: Standard) -> Option<String> {
        self.devices[0].view().reading(tag)?.value().map(ToString::to_string)
    }

    pub fn condition(&self, device: usize) -> Condition {
        self.devices[device].view().condition()
    }

    pub fn samples(&self, device: usize) -> u16 {
        self.devices[device].view().flow_samples()
    }

    pub fn figures(&self) -> BusFigures {
        self.bus.figures.lock().clone()
    }

    pub fn write_to(
        &self,
        device: usize,
        tag: Standard,
        value: impl Into<Value>,
    ) -> impl Future<Output = Result<(), Failure>> + Send + 'static {
        let outcome = self.gate.write("test", &self.devices[device], &[(tag.into(), value.into())]);
        Box::pin(async move { outcome.await.map(drop).map_err(|error| error.failure) })
            as std::pin::Pin<Box<dyn Future<Output = _> + Send>>
    }

    pub async fn write(&self, tag: Standard, value: impl Into<Value>) -> Result<(), Failure> {
        self.write_to(0, tag, value).await
    }

    pub fn process<T>(&self, device: usize, action: impl FnOnce(&mut Process) -> T) -> T {
        self.line.with(|line| action(line.process(&format!("d{device}")).unwrap()))
    }

    /// `target` is a device's name, or `line`.
    pub fn inject(&self, target: &str, fault: Fault, when: When) {
        self.line.with(|line| line.inject(target, fault, when));
    }

    pub fn cause(&self, target: &str, fault: Fault) {
        self.line.with(|line| line.cause(target, fault));
    }

    pub fn clear_faults(&self) {
        self.line.with(|line| line.clear("line"));
    }

    pub fn take_log(&self) -> Vec<Record> {
        self.line.with(|line| line.take_log())
    }
}
