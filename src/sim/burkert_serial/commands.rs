//! Each command's data, or the response code that refuses it.

use std::cmp::Ordering;

use super::{Mfc, Variant, identity};
use crate::protocol::hart::{NOT_USED, PERCENT, burkert, code, command, encode_variable, variable};
use crate::sim::{Condition, Process, Valve};

const SECONDS: u8 = 51;
const NORMAL_LITRES: u8 = 167;

/// The instrument has two gases.
fn active_gas(process: &Process) -> u8 {
    process.gas.min(1)
}

fn flow_percent(process: &Process) -> f32 {
    if process.not_a_number { f32::NAN } else { process.flow_percent as f32 }
}

fn bit_fields(variant: Variant, process: &Process) -> Vec<u8> {
    let (errors, limits): (u16, u16) = match process.condition {
        Condition::Healthy | Condition::EmptyPipe => (0, 0b1001),
        Condition::Failure => (1 << 12, 0b1001),
        Condition::LowFlow => (0, 0b1010),
        Condition::HighFlow => (0, 0b0101),
    };
    let valve = match process.valve {
        Valve::Control => 0,
        Valve::Closed => variant.state_bit().unwrap_or(1 << 12),
        Valve::Open => 1 << 13,
        Valve::Hold => 1 << 14,
    };
    let others = 1 | 4 << active_gas(process) | valve;
    [errors, others, limits, 0].map(u16::to_le_bytes).concat()
}

impl Mfc {
    pub(super) fn execute(
        &mut self,
        command: u8,
        data: &[u8],
        process: &mut Process,
    ) -> Result<Vec<u8>, u8> {
        let known = self.variant != Variant::OldFirmware || command < burkert::WRITE_SETPOINT;
        let shape = burkert::shape(command).filter(|_| known).ok_or(code::NOT_IMPLEMENTED)?;
        match data.len().cmp(&shape.request) {
            Ordering::Less => return Err(code::BYTE_COUNT),
            Ordering::Greater => return Err(burkert::CODE_WRONG_LENGTH),
            Ordering::Equal => {}
        }
        match (command, data) {
            (burkert::BUS_ADDRESS | burkert::WRITE_BUS_ADDRESS, _)
            | (burkert::WRITE_SETPOINT | burkert::WRITE_SETPOINT_UNANSWERED, _)
                if self.variant == Variant::Meter =>
            {
                Err(code::ACCESS_RESTRICTED)
            }
            (burkert::TOTAL, &[gas @ 0..=1]) => {
                let total =
                    if gas == active_gas(process) { process.total } else { self.idle_total };
                Ok([&[gas][..], &encode_variable(NORMAL_LITRES, total as f32)].concat())
            }
            (_, []) => Ok(self.read(command, process)),
            _ => self.write(command, data, process).map(|()| data.to_vec()),
        }
    }

    fn read(&self, command: u8, process: &Process) -> Vec<u8> {
        match command {
            command::IDENTITY => {
                let id = identity(process);
                let head = [254, id.manufacturer, id.device_type, id.preambles, 5, 1, 90, 11, 0];
                [&head[..], &id.device_id].concat()
            }
            command::PRIMARY_VARIABLE => encode_variable(PERCENT, flow_percent(process)).into(),
            command::DYNAMIC_VARIABLES => self.variables(process),
            burkert::VERSION => self.version(process),
            burkert::BUS_ADDRESS => self.addresses.bus.to_le_bytes().into(),
            _ => bit_fields(self.variant, process),
        }
    }

    fn variables(&self, process: &Process) -> Vec<u8> {
        let control = |percent: f64| match self.variant.has_setpoint() {
            true => encode_variable(PERCENT, percent as f32),
            false => encode_variable(NOT_USED, f32::NAN),
        };
        let flow = flow_percent(process);
        let variables = [
            encode_variable(PERCENT, flow),
            control(process.setpoint_percent),
            control(process.valve_percent()),
            encode_variable(SECONDS, self.uptime.as_secs_f32()),
        ];
        [&(4.0 + 0.16 * flow).to_be_bytes(), variables.as_flattened()].concat()
    }

    fn version(&self, process: &Process) -> Vec<u8> {
        let device_type: u16 = if self.variant == Variant::Meter { 8702 } else { 8712 };
        let numbers = [167_325, process.serial_number, 552_871].map(u32::to_le_bytes);
        let mut data = [&device_type.to_le_bytes()[..], &[3], numbers.as_flattened()].concat();
        if self.variant == Variant::OldFirmware {
            data.extend([b'A', 0, 27, 4]);
        } else {
            data.extend([b'A', 0, 90, 2, b'C', 7, b'B', 12]);
            data.extend(553_044_u32.to_le_bytes());
            data.extend([b'A', 1, 5, 0, b'D', 21, b'F']);
        }
        data
    }

    fn write(&mut self, command: u8, data: &[u8], process: &mut Process) -> Result<(), u8> {
        match (command, data) {
            (command::WRITE_POLLING_ADDRESS, &[address @ 0..=burkert::MAX_ADDRESS]) => {
                self.addresses.polling = address;
            }
            (command::EEPROM_CONTROL, [0]) => self.saved = self.addresses,
            (command::EEPROM_CONTROL, [1]) => self.addresses = self.saved,
            (burkert::WRITE_BUS_ADDRESS, &[address @ 0..=127, 0]) => {
                self.addresses.bus = address.into();
            }
            (burkert::CLEAR_TOTAL, &[gas]) if gas == active_gas(process) => process.reset_total(),
            (burkert::CLEAR_TOTAL, [0..=1]) => self.idle_total = 0.0,
            (burkert::WRITE_SETPOINT | burkert::WRITE_SETPOINT_UNANSWERED, _) => {
                process.setpoint_percent = match variable(data, 0) {
                    // Nothing is wired to the analog input.
                    Some((burkert::SOURCE_ANALOG, _)) => 0.0,
                    Some((burkert::SOURCE_DIGITAL, percent @ 0.0..=100.0)) => percent.into(),
                    Some((burkert::SOURCE_DIGITAL, ..0.0)) => return Err(code::TOO_SMALL),
                    Some((burkert::SOURCE_DIGITAL, _)) => return Err(code::TOO_LARGE),
                    _ => return Err(code::INVALID_SELECTION),
                };
            }
            (command::EEPROM_CONTROL, _) => return Err(code::INVALID_SELECTION),
            _ => return Err(code::TOO_LARGE),
        }
        Ok(())
    }
}
