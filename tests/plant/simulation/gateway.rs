//! The gateway under test, which can be reloaded, and killed and started again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use flowgate::bus::Settings;
use flowgate::bus::port::{Opener, Port};
use flowgate::daemon::Lines;
use flowgate::outlet::Services;
use flowgate::tag::{Device, Failure, Observation, Standard};
use parking_lot::Mutex;

use super::layout::Layout;
use super::truth::Truth;
use crate::plant::{describe, start};
use crate::support::MemoryLine;

pub struct Gateway {
    line: MemoryLine,
    truth: Truth,
    layout: Mutex<Layout>,
    process: Mutex<Process>,
}

struct Process {
    services: Services,
    /// Taken out during a reload.
    lines: Option<Lines>,
    is_killed: Arc<AtomicBool>,
    _observation: Observation,
}

impl Process {
    fn start(layout: &Layout, line: &MemoryLine, truth: &Truth) -> Self {
        let is_killed = Arc::<AtomicBool>::default();
        let opener = Watched(line.clone(), truth.clone(), is_killed.clone());
        truth.gateway_started();
        let lines = start(&layout.config(), Arc::new(opener));
        let (services, truth) = (lines.services.clone(), truth.clone());
        let _observation = services.table.observe(move |device| truth.check_values(device));
        Self { services, lines: Some(lines), is_killed, _observation }
    }
}

impl Gateway {
    pub fn start(layout: &Layout, line: &MemoryLine, truth: &Truth) -> Self {
        let process = Mutex::new(Process::start(layout, line, truth));
        Self { line: line.clone(), truth: truth.clone(), layout: layout.clone().into(), process }
    }

    pub fn device(&self, place: usize) -> Arc<Device> {
        self.process.lock().services.table.roster().devices()[place].clone()
    }

    /// A client of a gateway that is killed never learns how its write ended.
    pub fn write(
        &self,
        place: usize,
        tag: Standard,
        value: f64,
    ) -> impl Future<Output = Result<(), Failure>> + Send + use<> {
        let (device, process) = (self.device(place), self.process.lock());
        let outcome = process.services.gate.write("test", &device, &[(tag.into(), value.into())]);
        let is_killed = process.is_killed.clone();
        async move {
            let outcome = outcome.await.map(drop).map_err(|error| error.failure);
            if is_killed.load(Relaxed) { Err(Failure::Unconfirmed) } else { outcome }
        }
    }

    pub async fn reload(&self, change: impl FnOnce(&mut Layout)) {
        change(&mut self.layout.lock());
        let (config, mut lines) = (self.layout.lock().config(), self.take_lines());
        lines.apply(&[config]).await.unwrap();
        self.process.lock().lines = Some(lines);
    }

    /// The old process sends nothing more, and the replies that it was owed go to the new one.
    pub fn restart(&self) {
        self.process.lock().is_killed.store(true, Relaxed);
        tokio::spawn(self.take_lines().stop());
        *self.process.lock() = Process::start(&self.layout.lock(), &self.line, &self.truth);
    }

    pub async fn stop(self) {
        self.take_lines().stop().await;
    }

    fn take_lines(&self) -> Lines {
        let lines = self.process.lock().lines.take().unwrap();
        assert_eq!(lines.services.status.buses.load()[0].figures.lock().panics, 0);
        lines
    }

    pub fn first_with_a_bad_value(&self) -> Option<usize> {
        let roster = self.process.lock().services.table.roster();
        let has_bad = |device: &Arc<Device>| {
            device.view().readings().any(|(.., reading)| reading.value().is_none())
        };
        roster.devices().iter().position(has_bad)
    }

    pub fn describe(&self, place: usize) -> String {
        let device = self.device(place);
        let bus = self.process.lock().services.status.buses.load()[0].clone();
        format!("{}\n{}", device.spec.name, describe(&device, &bus))
    }
}

/// A port that lets the books see what each request does.
struct Watched<T>(T, Truth, Arc<AtomicBool>);

impl<T> Watched<T> {
    fn check_alive(&self) -> io::Result<()> {
        if self.2.load(Relaxed) { Err(io::Error::other("killed")) } else { Ok(()) }
    }
}

#[async_trait]
impl Opener for Watched<MemoryLine> {
    async fn open(&self, settings: &Settings) -> io::Result<Box<dyn Port>> {
        self.check_alive()?;
        let port = self.0.open(settings).await?;
        self.1.port_opened();
        Ok(Box::new(Watched(port, self.1.clone(), self.2.clone())))
    }
}

#[async_trait]
impl Port for Watched<Box<dyn Port>> {
    async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.check_alive()?;
        self.1.before_request();
        let result = self.0.send(frame).await;
        self.1.after_request();
        result
    }

    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        let (mut receive, is_killed) = (self.0.receive(buffer), &self.2);
        std::future::poll_fn(|context| match is_killed.load(Relaxed) {
            true => std::task::Poll::Ready(Err(io::Error::other("killed"))),
            false => receive.as_mut().poll(context),
        })
        .await
    }
}
