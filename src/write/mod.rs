//! The one gate for every write: permission, range, expiry and the audit line.

mod admit;
mod gate;
mod pulse;
mod record;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use gate::{Gate, Route};

pub use crate::bus::ReadBack;

/// What the config says about writing to one device, beyond which tags are writable.
#[derive(Debug, Clone, PartialEq)]
pub struct Rules {
    pub min_setpoint_percent: Option<f64>,
    pub max_setpoint_percent: Option<f64>,
    /// A write that cannot reach the line in this time is never sent.
    pub timeout: Duration,
    /// How many writes may wait for the device's line.
    pub queue_limit: usize,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            min_setpoint_percent: None,
            max_setpoint_percent: None,
            timeout: Duration::from_secs(1),
            queue_limit: 256,
        }
    }
}
