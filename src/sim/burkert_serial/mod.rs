//! A Bürkert mass flow controller or meter, on its serial protocol.

mod commands;

use std::time::Duration;

use serde::Deserialize;

use super::{Blueprint, Condition, Instrument, Model, Process, Simulate, Valve};
use crate::protocol::Decoded;
use crate::protocol::hart::{
    self, Address, Frame, Identity, Sender, Status, burkert, code, command, flag,
};
use crate::tag::{Quantity, Unit};

pub const MODELS: &[Model] = &[Model { driver: "burkert-serial", build }];

const DEVICE_TYPE: u8 = 0xEE;
/// In Nl/min, for gas 1.
const FULL_SCALE: f64 = 20.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Variant {
    /// With a fieldbus module, so that it has every catalogue tag.
    #[default]
    Controller,
    /// Without a fieldbus module.
    Meter,
    /// A controller from before the commands 0x92 to 0x98.
    OldFirmware,
    SafetyValue,
    Profile,
}

impl Variant {
    fn has_setpoint(self) -> bool {
        !matches!(self, Self::Meter | Self::OldFirmware)
    }

    /// The bit in OTHERS of a state that keeps the valve closed, whatever the setpoint.
    fn state_bit(self) -> Option<u16> {
        match self {
            Self::Controller | Self::Meter | Self::OldFirmware => None,
            Self::SafetyValue => Some(1 << 9),
            Self::Profile => Some(1 << 10),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    address: u8,
    full_scale: Option<String>,
    simulate: Simulate<Variant>,
}

fn build(blueprint: &Blueprint<'_>) -> Result<Box<dyn Instrument>, String> {
    let options: Options = blueprint.read()?;
    // The protocol cannot tell the range, so the config is right by definition.
    let configured = options.full_scale.and_then(|text| {
        let range: Quantity = text.parse().ok()?;
        Some(range.value * range.unit.factor_to(&Unit::named("Nl/min"))?)
    });
    let addresses = Addresses { polling: options.address, bus: 126 };
    Ok(Box::new(Mfc {
        variant: options.simulate.variant,
        full_scale: configured.unwrap_or(FULL_SCALE),
        addresses,
        saved: addresses,
        idle_total: 812.5,
        uptime: Duration::ZERO,
    }))
}

#[derive(Clone, Copy)]
struct Addresses {
    polling: u8,
    bus: u16,
}

struct Mfc {
    variant: Variant,
    full_scale: f64,
    addresses: Addresses,
    /// The copy in the EEPROM.
    saved: Addresses,
    /// The total of the gas that is not active.
    idle_total: f64,
    uptime: Duration,
}

fn identity(process: &Process) -> Identity {
    let [_, device_id @ ..] = process.serial_number.to_be_bytes();
    let (manufacturer, preambles) = (burkert::MANUFACTURER, burkert::PREAMBLES as u8);
    Identity { manufacturer, device_type: DEVICE_TYPE, preambles, device_id }
}

impl Mfc {
    fn is_addressed(&self, request: &Frame, process: &Process) -> bool {
        let identity = identity(process);
        let own = [
            Address::Short(self.addresses.polling),
            identity.long_address(),
            Identity { device_id: [0; 3], ..identity }.long_address(),
            Address::BROADCAST,
        ];
        request.sender == Sender::Master && own.contains(&request.address)
    }

    fn answer(&mut self, request: &Frame, process: &mut Process) -> Option<Frame> {
        let result = self.execute(request.command, &request.data, process);
        let code = *result.as_ref().err().unwrap_or(&code::OK);
        if request.command == burkert::WRITE_SETPOINT_UNANSWERED && code != code::NOT_IMPLEMENTED {
            return None;
        }
        let flags = if process.condition == Condition::Failure { flag::MALFUNCTION } else { 0 };
        Some(request.reply(Status { code, flags }, result.unwrap_or_default()))
    }
}

impl Instrument for Mfc {
    fn process(&self) -> Process {
        let serial_number = 5000 + u32::from(self.saved.polling);
        let valve = if self.variant.state_bit().is_some() { Valve::Closed } else { Valve::Control };
        let at_rest = Process { serial_number, valve, ..Process::new(self.full_scale, 60.0) };
        if self.variant.has_setpoint() { at_rest } else { at_rest.flowing(42.0) }
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        hart::decode_damaged(bytes).map(|(request, intact)| {
            let reply = match (self.is_addressed(&request, process), intact) {
                (false, _) => return None,
                (true, true) => self.answer(&request, process)?,
                (true, false) => {
                    request.reply(Status { code: code::BAD_CHECKSUM, flags: 0 }, Vec::new())
                }
            };
            Some(reply.encode(burkert::PREAMBLES))
        })
    }

    fn advance(&mut self, elapsed: Duration, _process: &mut Process) {
        self.uptime += elapsed;
    }

    fn restart(&mut self, _process: &mut Process) {
        self.addresses = self.saved;
        self.uptime = Duration::ZERO;
    }

    fn foreign_frame(&self) -> Vec<u8> {
        let stranger = Address::Short(burkert::MAX_ADDRESS + 1);
        let flow = hart::encode_variable(hart::PERCENT, 777.0).into();
        Frame::request(stranger, command::PRIMARY_VARIABLE, &[])
            .reply(Status { code: code::OK, flags: 0 }, flow)
            .encode(burkert::PREAMBLES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::testing::hex;

    fn controller() -> (Box<dyn Instrument>, Process) {
        let mfc = build(&Blueprint { device: &toml::Table::new(), files: &[] }).unwrap();
        let process = mfc.process().flowing(25.0);
        (mfc, process)
    }

    fn answer(mfc: &mut dyn Instrument, process: &mut Process, request: &str) -> Option<Vec<u8>> {
        match mfc.receive(&hex(request), process) {
            Decoded::Complete { frame, .. } => frame,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn it_answers_and_refuses_as_in_the_manual() {
        let (mut mfc, mut process) = controller();
        for (request, reply) in [
            ("FFFF 02 80 01 00 83", Some("FFFF 06 80 01 07 0000 39 41C80000 30")),
            ("FFFF 02 80 92 05 01 42480000 1E", Some("FFFF 06 80 92 07 0000 01 42480000 18")),
            ("FFFF 02 80 98 05 01 42C80000 94", None),
            ("FFFF 02 81 01 00 82", None),
            ("FFFF 02 80 01 00 84", Some("FFFF 06 80 01 02 8800 0D")),
            ("FFFF 02 80 02 00 80", Some("FFFF 06 80 02 02 4000 C6")),
            ("FFFF 02 80 96 00 14", Some("FFFF 06 80 96 02 0500 17")),
            ("FFFF 02 80 96 01 02 17", Some("FFFF 06 80 96 02 0300 11")),
        ] {
            assert_eq!(answer(&mut *mfc, &mut process, request), reply.map(hex), "{request}");
        }
        assert_eq!(process.setpoint_percent, 100.0);
    }

    #[test]
    fn the_last_setpoint_outlasts_any_silence() {
        let (mut mfc, mut process) = controller();
        answer(&mut *mfc, &mut process, "FFFF 02 80 92 05 01 42480000 1E");
        mfc.advance(Duration::from_secs(3600), &mut process);
        assert_eq!(process.setpoint_percent, 50.0);
    }
}
