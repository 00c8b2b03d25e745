//! The Aplisens PEM-1000 electromagnetic flow meter.

mod archive;
mod driver;
mod order;
mod record;
mod source;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use self::driver::Pem;
use super::catalogue::Catalogue;
use super::{Driver, Family, Framing, Instrument, Parity, Setup, Wiring, modbus};
use crate::input::{Keys, Problem};
use crate::tag::{Standard, Tags};

static CATALOGUE: Catalogue =
    Catalogue::new(include_str!("../../../config/catalogues/aplisens-pem1000.csv"));

pub const FAMILIES: &[Family] = &[Family {
    name: "aplisens-pem1000",
    instruments: "Aplisens PEM-1000",
    protocol: &modbus::PROTOCOL,
    // The manual names no factory settings. These are the Modbus specification's defaults.
    wiring: Wiring::Serial(Framing { baud: 19_200, parity: Parity::Even, stop_bits: 1 }),
    response_time: Duration::from_millis(20),
    catalogue: &CATALOGUE,
    archives: &[archive::EVENTS.name, archive::MEASUREMENTS.name],
    device_keys: Keys::of::<Device>(),
    tag_keys: Keys::NONE,
    configure,
}];

#[derive(Deserialize, JsonSchema)]
struct Device {
    /// The Modbus address, from 1 to 247.
    address: u8,
}

fn configure(setup: &mut Setup<'_>) -> Result<Arc<dyn Instrument>, Problem> {
    let device: Device = setup.device.read()?;
    if !(1..=247).contains(&device.address) {
        return Err(setup.device.problem("address", "a Modbus address is from 1 to 247"));
    }
    Ok(Arc::new(device))
}

impl Instrument for Device {
    fn address(&self) -> String {
        format!("address {}", self.address)
    }

    fn offers(&self, tag: Standard) -> bool {
        use Standard::*;
        matches!(tag, Flow | Total | ResetTotal | Alarms | Model | SerialNumber | Firmware)
    }

    fn driver(&self, tags: &Tags) -> Box<dyn Driver> {
        Box::new(Pem::new(self.address, tags))
    }
}
