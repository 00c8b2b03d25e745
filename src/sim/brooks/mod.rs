//! A Brooks GF40 controller or meter.

mod commands;
mod memory;

use serde::Deserialize;

use super::{Blueprint, Condition, Instrument, Model, Process, Simulate};
use crate::protocol::Decoded;
use crate::protocol::hart::{
    self, Address, Frame, Identity, Sender, Status, brooks, code, command, flag, packed,
};
use memory::Memory;

pub const MODELS: &[Model] = &[Model { driver: "brooks-s", build }];

const DEVICE_TYPE: u8 = 90;
/// In Nl/min, for the first gas.
const FULL_SCALE: f64 = 10.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Variant {
    #[default]
    Controller,
    Meter,
    /// A controller whose valve override pin holds the valve closed.
    OverridePin,
    /// A controller that is switched on with its valve override at "manual".
    Manual,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    address: u8,
    tag_name: Option<String>,
    simulate: Simulate<Variant>,
}

fn build(blueprint: &Blueprint<'_>) -> Result<Box<dyn Instrument>, String> {
    let options: Options = blueprint.read()?;
    let name =
        options.tag_name.unwrap_or_else(|| format!("{:08}", 4000 + u32::from(options.address)));
    let tag = packed::pack(&name, brooks::TAG_LEN).ok_or("the tag name cannot be packed")?;
    let hash = crc::Crc::<u32>::new(&crc::CRC_24_OPENPGP).checksum(&tag);
    Ok(Box::new(Gf40 {
        variant: options.simulate.variant,
        memory: Memory::new(options.address, &tag),
        id_base: hash,
        first_serial_number: 4000 + u32::from(options.address),
        seen: None,
        cold_start: true,
        configuration_changed: false,
        digital_setpoint: false,
        fixed_output: None,
        stopped_total: None,
    }))
}

struct Gf40 {
    variant: Variant,
    memory: Memory,
    /// Keeps the long addresses of instruments on one line apart.
    id_base: u32,
    first_serial_number: u32,
    /// The process's serial number, gas and unit at the last request.
    seen: Option<(u32, u8, bool)>,
    cold_start: bool,
    configuration_changed: bool,
    digital_setpoint: bool,
    fixed_output: Option<f32>,
    stopped_total: Option<f64>,
}

impl Gf40 {
    fn identity(&self, process: &Process) -> Identity {
        let [_, device_id @ ..] = self.id_base.wrapping_add(process.serial_number).to_be_bytes();
        let (manufacturer, preambles) = (brooks::MANUFACTURER, brooks::PREAMBLES as u8);
        Identity { manufacturer, device_type: DEVICE_TYPE, preambles, device_id }
    }

    fn is_addressed(&self, request: &Frame, process: &Process) -> bool {
        let own = [
            Address::Short(self.memory.polling_address),
            self.identity(process).long_address(),
            Address::BROADCAST,
        ];
        let other_tag = request.command == brooks::IDENTITY_BY_TAG
            && request.data != self.memory.label[..brooks::TAG_LEN];
        request.sender == Sender::Master && own.contains(&request.address) && !other_tag
    }

    /// Raises the flags for what was done to the process behind the protocol's back.
    fn notice_changes(&mut self, process: &Process) {
        let now = (process.serial_number, process.gas, process.other_unit);
        match self.seen.replace(now) {
            Some(before) if before.0 != now.0 => self.cold_start = true,
            Some(before) if before != now => self.configuration_changed = true,
            _ => {}
        }
    }

    fn additional_status(&self, process: &Process) -> u32 {
        let raised: u32 = match process.condition {
            Condition::Healthy | Condition::EmptyPipe => 0,
            Condition::Failure => 1 << 5,
            Condition::LowFlow => 1 << 16,
            Condition::HighFlow => 1 << 17,
        };
        raised & self.memory.enabled_alarms
    }

    fn flags(&self, process: &Process) -> u8 {
        let output_fixed = self.fixed_output.is_some() || self.memory.polling_address != 0;
        [
            (process.condition == Condition::Failure, flag::MALFUNCTION),
            (self.configuration_changed, flag::CONFIGURATION_CHANGED),
            (self.cold_start, flag::COLD_START),
            (self.additional_status(process) != 0, flag::MORE_STATUS),
            (output_fixed, flag::OUTPUT_FIXED),
        ]
        .into_iter()
        .fold(0, |flags, (set, flag)| if set { flags | flag } else { flags })
    }

    fn answer(&mut self, request: &Frame, process: &mut Process) -> Frame {
        self.notice_changes(process);
        let result = self.execute(request.command, &request.data, process);
        self.notice_changes(process);
        let status = Status {
            code: *result.as_ref().err().unwrap_or(&code::OK),
            flags: self.flags(process),
        };
        self.cold_start &= !request.primary;
        if request.command == commands::MASTER_RESET && result.is_ok() {
            process.setpoint_percent =
                if self.digital_setpoint { 0.0 } else { process.setpoint_percent };
            self.restart(process);
        }
        request.reply(status, result.unwrap_or_default())
    }
}

impl Instrument for Gf40 {
    fn process(&self) -> Process {
        let at_rest =
            Process { serial_number: self.first_serial_number, ..Process::new(FULL_SCALE, 60.0) };
        match self.variant {
            Variant::Controller => at_rest,
            Variant::Meter => at_rest.flowing(42.0),
            Variant::OverridePin => Process { valve: super::Valve::Closed, ..at_rest },
            Variant::Manual => Process { valve: super::Valve::Hold, ..at_rest },
        }
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        if let Some(total) = self.stopped_total {
            process.total = total;
        }
        hart::decode_damaged(bytes).map(|(request, intact)| {
            if !self.is_addressed(&request, process) {
                return None;
            }
            let reply = if intact {
                self.answer(&request, process)
            } else {
                request.reply(Status { code: code::BAD_CHECKSUM, flags: 0 }, Vec::new())
            };
            Some(reply.encode(self.memory.preambles.into()))
        })
    }

    fn restart(&mut self, process: &mut Process) {
        self.cold_start = true;
        self.digital_setpoint = false;
        self.fixed_output = None;
        process.valve = self.process().valve;
    }

    fn foreign_frame(&self) -> Vec<u8> {
        let stranger = Address::Long([brooks::MANUFACTURER, DEVICE_TYPE + 1, 0x12, 0x34, 0x56]);
        let flow = hart::encode_variable(17, 777.0).into();
        Frame::request(stranger, command::PRIMARY_VARIABLE, &[])
            .reply(Status { code: code::OK, flags: 0 }, flow)
            .encode(brooks::PREAMBLES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::testing::hex;

    fn built(config: &str) -> Result<Box<dyn Instrument>, String> {
        build(&Blueprint { device: &config.parse().unwrap(), files: &[] })
    }

    #[test]
    fn an_unknown_variant_or_key_is_an_error() {
        assert!(built("simulate = { variant = 'pump' }").err().unwrap().contains("pump"));
        assert!(built("simulate = { colour = 'red' }").err().unwrap().contains("colour"));
    }

    #[test]
    fn a_damaged_request_gets_the_checksum_error_from_its_addressee_only() {
        let mut gf40 = built("address = 1").unwrap();
        let mut process = gf40.process();
        let error = hex("FFFFFFFFFF 06 81 01 02 88 00 0C");
        for (request, frame) in
            [("FFFF 02 81 01 00 83", Some(error)), ("FFFF 02 82 01 00 83", None)]
        {
            let answer = gf40.receive(&hex(request), &mut process);
            assert_eq!(answer, Decoded::Complete { frame, len: 7 });
        }
    }

    #[test]
    fn each_accepted_request_has_a_reply_of_the_manuals_length() {
        for (command, len, fill) in (0..=255).flat_map(|command| {
            (0..=25).flat_map(move |len| [0, 1, 57, 0xFF].map(|fill| (command, len, fill)))
        }) {
            let mut gf40 = built("address = 1").unwrap();
            let request = Frame::request(Address::Short(1), command, &vec![fill; len]).encode(2);
            let answer = gf40.receive(&request, &mut gf40.process());
            let Decoded::Complete { frame: Some(reply), .. } = answer else {
                assert_eq!(command, brooks::IDENTITY_BY_TAG);
                continue;
            };
            let Decoded::Complete { frame: reply, .. } = hart::decode(&reply) else { panic!() };
            if matches!(reply.sender, Sender::Instrument(Status { code: code::OK, .. })) {
                let shape = brooks::shape(command).unwrap();
                assert_eq!((len, reply.data.len()), (shape.request, shape.reply), "#{command}");
            }
        }
    }
}
