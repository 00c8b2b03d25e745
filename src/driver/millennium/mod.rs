//! The Millennium converters (Bürkert SE56): ML210, ML211, ML212 and ML3F1.
//!
//! One driver serves all three protocols. Each carries the same ETP text; DPP and Modbus add a
//! block of binary process data, batches and loggers.

mod archive;
mod batch;
mod block;
mod converter;
mod link;
mod model;
mod options;
mod plan;
mod sample;
mod setpoint;
mod setting;
mod source;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::catalogue::Catalogue;
use super::{Family, Framing, Parity, Protocol, Wiring};
use crate::input::Keys;
use crate::protocol::{dpp, etp};

pub const FAMILIES: &[Family] = &[
    Family {
        name: "millennium-dpp",
        instruments: "Bürkert SE56, ISOIL ML210, ML211, ML212 and ML3F1, set to DPP",
        protocol: &DPP,
        wiring: Wiring::Serial(Framing { baud: 9600, parity: Parity::None, stop_bits: 1 }),
        response_time: RESPONSE_TIME,
        catalogue: &DPP_CATALOGUE,
        archives: archive::KINDS,
        device_keys: Keys::of::<options::DppKeys>(),
        tag_keys: Keys::NONE,
        configure: options::configure_dpp,
    },
    Family {
        name: "millennium-htp",
        instruments: "Bürkert SE56, ISOIL ML210, ML211, ML212 and ML3F1, set to HTP",
        protocol: &HTP,
        wiring: Wiring::Serial(Framing { baud: 38400, parity: Parity::None, stop_bits: 1 }),
        response_time: RESPONSE_TIME,
        catalogue: &HTP_CATALOGUE,
        archives: archive::KINDS,
        device_keys: Keys::of::<options::HtpKeys>(),
        tag_keys: Keys::NONE,
        configure: options::configure_htp,
    },
    Family {
        name: "millennium-modbus",
        instruments: "Bürkert SE56, ISOIL ML210, ML211, ML212 and ML3F1, set to Modbus",
        protocol: &super::modbus::PROTOCOL,
        wiring: Wiring::Serial(Framing { baud: 9600, parity: Parity::Even, stop_bits: 1 }),
        response_time: RESPONSE_TIME,
        catalogue: &MODBUS_CATALOGUE,
        archives: archive::KINDS,
        device_keys: Keys::of::<options::ModbusKeys>(),
        tag_keys: Keys::NONE,
        configure: options::configure_modbus,
    },
];

/// Section 3.3.11 allows 25 ms, then four characters: 17 ms at the lowest speed.
const RESPONSE_TIME: Duration = Duration::from_millis(42);

/// Section 3.3.11 asks for three characters of silence between blocks.
const DPP: Protocol =
    Protocol { name: "DPP", gap: |framing| framing.wire_time(3), describe: dpp::describe };
const HTP: Protocol = Protocol { name: "HTP", gap: |_| Duration::ZERO, describe: etp::describe };

macro_rules! with_etp {
    ($own:literal) => {
        Catalogue::new(concat!(
            include_str!(concat!("../../../config/catalogues/", $own)),
            include_str!("../../../config/catalogues/millennium-etp.csv")
        ))
    };
}
static DPP_CATALOGUE: Catalogue = with_etp!("millennium-dpp.csv");
static HTP_CATALOGUE: Catalogue = with_etp!("millennium-htp.csv");
static MODBUS_CATALOGUE: Catalogue = with_etp!("millennium-modbus.csv");
