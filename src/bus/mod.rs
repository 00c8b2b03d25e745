//! One task owns one port: exchanges, timing, retries, the schedule and each device's health.

mod echo;
mod errands;
mod job;
mod load;
mod meter;
mod polling;
pub mod port;
mod probe;
mod queue;
mod results;
mod runner;
mod station;
mod steps;
mod supervisor;
mod timer;
mod unanswered;
mod visit;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use job::{Job, ReadBack};
pub use load::{Forecast, forecast};
pub use queue::Handle;
pub use steps::Lost;
pub use supervisor::{Bus, Running};
pub use timer::Timer;
pub use visit::{Heard, Visit};

use crate::driver::{Duty, Framing, Instrument};
use crate::tag::Device;

/// The longest that a USB adapter's latency timer (16 ms by default) holds a reply back.
const ADAPTER_LATENCY: Duration = Duration::from_millis(20);

/// Allowed for the way to a serial server and back.
const NETWORK_LATENCY: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub name: String,
    pub endpoint: port::Endpoint,
    pub framing: Framing,
    /// Replaces the wait that each driver's manual suggests. Wire time comes on top.
    pub timeout: Option<Duration>,
    pub retries: u8,
    /// The silence before each request.
    pub gap: Duration,
    /// Whether the adapter echoes requests; found out when `None`.
    pub echo: Option<bool>,
    pub rs485: Option<port::Rs485>,
}

impl Settings {
    /// How long to wait for an instrument that its manual allows `response_time`.
    fn timeout_for(&self, response_time: Duration) -> Duration {
        let latency = if self.endpoint.is_network() { NETWORK_LATENCY } else { ADAPTER_LATENCY };
        self.timeout.unwrap_or(response_time + latency)
    }
}

/// A device on a bus.
#[derive(Clone)]
pub struct Member {
    pub device: Arc<Device>,
    pub instrument: Arc<dyn Instrument>,
    pub response_time: Duration,
    /// Where what is known of the instrument waits for a reload to end.
    legacy: Arc<Mutex<Option<Legacy>>>,
}

struct Legacy {
    duty: Option<Duty>,
    unanswered: unanswered::Unanswered,
    probing: probe::Probing,
}

impl Member {
    pub fn new(
        device: Arc<Device>,
        instrument: Arc<dyn Instrument>,
        response_time: Duration,
    ) -> Self {
        Self { device, instrument, response_time, legacy: Arc::default() }
    }

    /// Takes over from `earlier`, which is the same instrument under other settings.
    pub fn succeeding(self, earlier: &Self) -> Self {
        Self { legacy: earlier.legacy.clone(), ..self }
    }
}
