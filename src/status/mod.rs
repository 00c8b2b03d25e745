//! What the gateway knows about itself, for the dashboard, the metrics and the watchdog.

mod audit;
mod broker;
mod bus;
mod clients;
mod journal;
mod writes;

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

pub use audit::AuditLine;
pub use broker::BrokerStatus;
pub use bus::{BusFigures, BusStatus, Describe, Direction, Frame, Outcome, RESPONSE_BOUNDS};
pub use clients::{Client, Clients, Presence};
pub use journal::Journal;
pub use writes::{WriteLog, WriteRecord};

#[derive(Default)]
pub struct Status {
    pub buses: ArcSwap<Vec<Arc<BusStatus>>>,
    pub clients: Clients,
    /// Lives as long as the Modbus server does.
    pub modbus_server: Mutex<Weak<()>>,
    /// `None` while MQTT is off.
    pub broker: Mutex<Option<BrokerStatus>>,
    pub writes: Mutex<WriteLog>,
}

impl Status {
    /// No line's task hangs or has just panicked.
    pub fn is_healthy(&self) -> bool {
        self.buses.load().iter().all(|bus| bus.is_alive())
    }

    pub fn serves_modbus(&self) -> bool {
        self.modbus_server.lock().strong_count() > 0
    }

    /// Every port is open.
    pub fn is_ready(&self) -> bool {
        self.buses.load().iter().all(|bus| bus.is_alive() && bus.figures.lock().open)
    }
}
