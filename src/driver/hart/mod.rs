//! What the Brooks and the Bürkert serial drivers share.

mod field;
mod format;
mod master;
mod plan;
#[cfg(test)]
pub(super) mod testing;
mod units;

use std::time::Duration;

pub use field::Fields;
pub use format::version;
pub use master::{Dialect, HartMaster, malformed, optional};
pub use plan::{Plan, Query, flow_query, shorter_period};
pub use units::unit;

use super::Protocol;
use crate::protocol::hart;

/// The preambles give a transceiver time to turn round, so no gap is needed.
pub static PROTOCOL: Protocol =
    Protocol { name: "HART", gap: |_| Duration::ZERO, describe: |bytes, _| hart::describe(bytes) };

/// Whether a setpoint in percent is the one that was sent. Instruments round it, at worst to a
/// thousandth of their range.
pub fn same_setpoint(sent: f32, reported: f32) -> bool {
    (sent - reported).abs() <= 0.1
}
