//! A simulated Millennium converter, behind any of its three protocols.

mod batch;
mod binary;
mod converter;
mod logs;
mod registers;
mod settings;
#[cfg(test)]
mod tests;
mod text;

use std::time::Duration;

use self::converter::{Converter, Regulator, Variant};
use super::{Blueprint, Instrument, Model, Process, modbus};
use crate::protocol::dpp::{self, Message, bcp};
use crate::protocol::{Decoded, etp};

pub const MODELS: &[Model] = &[
    Model { driver: "millennium-dpp", build: |blueprint| build(blueprint, Protocol::Dpp) },
    Model { driver: "millennium-htp", build: |blueprint| build(blueprint, Protocol::Htp) },
    Model { driver: "millennium-modbus", build: |blueprint| build(blueprint, Protocol::Modbus) },
];

const VARIANTS: [(&str, (Variant, Regulator)); 9] = [
    ("ml210", (Variant::Ml210, Regulator::Automatic)),
    ("meter", (Variant::Ml210, Regulator::Automatic)),
    ("ml210-batch", (Variant::Ml210Batch, Regulator::Automatic)),
    ("ml211", (Variant::Ml211, Regulator::Automatic)),
    ("ml211-short", (Variant::Ml211Short, Regulator::Automatic)),
    ("ml212", (Variant::Ml212, Regulator::Automatic)),
    ("ml212-manual", (Variant::Ml212, Regulator::Manual)),
    ("ml212-safety", (Variant::Ml212, Regulator::Safety)),
    ("ml3f1", (Variant::Ml3f1, Regulator::Automatic)),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Dpp,
    Htp,
    Modbus,
}

struct Simulator {
    protocol: Protocol,
    address: u8,
    converter: Converter,
}

fn build(blueprint: &Blueprint<'_>, protocol: Protocol) -> Result<Box<dyn Instrument>, String> {
    let device = blueprint.device;
    let mut variant = if protocol == Protocol::Dpp { Variant::Ml212 } else { Variant::Ml210 };
    let mut regulator = Regulator::Automatic;
    let mut access_code = device.get("access_code");
    let simulate =
        device.get("simulate").map(|table| table.as_table().ok_or("`simulate` must be a table"));
    for (key, value) in simulate.transpose()?.into_iter().flatten() {
        match key.as_str() {
            "variant" => {
                let found = VARIANTS.iter().find(|(name, _)| Some(*name) == value.as_str());
                let names = || VARIANTS.map(|(name, _)| name).join(", ");
                (variant, regulator) = found
                    .ok_or_else(|| format!("unknown variant {value}; use one of {}", names()))?
                    .1;
            }
            "access_code" => access_code = Some(value),
            _ => {
                return Err(format!(
                    "unknown key `{key}` in `simulate`; use `variant` or `access_code`"
                ));
            }
        }
    }
    let access_code = match access_code {
        None => Some(0),
        Some(toml::Value::String(code)) => code.parse().ok(),
        Some(code) => code.as_integer().and_then(|code| code.try_into().ok()),
    };
    let address = device.get("address").and_then(toml::Value::as_integer).unwrap_or(0);
    Ok(Box::new(Simulator {
        protocol,
        address: address.try_into().map_err(|_| "an address is from 0 to 255")?,
        converter: Converter::new(
            variant,
            regulator,
            access_code.ok_or("`access_code` takes digits only")?,
        ),
    }))
}

impl Instrument for Simulator {
    fn process(&self) -> Process {
        let valve = self.converter.first_state.valve();
        let process = Process { valve, ..Process::new(10.0, 1.0) };
        // Only DPP can give a controller its setpoint.
        let waits = self.converter.variant == Variant::Ml212 && self.protocol == Protocol::Dpp;
        if waits || self.converter.batch.is_some() { process } else { process.flowing(42.0) }
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        let converter = &mut self.converter;
        match self.protocol {
            Protocol::Dpp => dpp::decode(bytes).map(|request| {
                let is_ours = request.to == self.address && request.code & dpp::REPLY == 0;
                let data = is_ours.then(|| binary::answer(converter, &request, process))??;
                Some(request.reply(data).encode())
            }),
            Protocol::Htp => etp::decode_request(bytes)
                .map(|line| text::answer(converter, &line, etp::MAX_TEXT, process)),
            Protocol::Modbus => modbus::serve(self.address, bytes, |request| {
                registers::answer(converter, request, process)
            }),
        }
    }

    fn advance(&mut self, elapsed: Duration, process: &mut Process) {
        self.converter.advance(elapsed, process);
    }

    fn restart(&mut self, process: &mut Process) {
        self.converter.restart(process);
    }

    fn foreign_frame(&self) -> Vec<u8> {
        match self.protocol {
            Protocol::Dpp => {
                let (from, code) = (self.address ^ 0x40, bcp::PROCESS | dpp::REPLY);
                Message { to: 255, from, code, data: vec![0x46; 40] }.encode()
            }
            // A line of the converter's print function.
            Protocol::Htp => b"dm3/s +9999.9\r\n".to_vec(),
            Protocol::Modbus => modbus::foreign_frame(self.address),
        }
    }
}
