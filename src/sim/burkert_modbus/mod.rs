//! A Bürkert mass flow controller or meter on Modbus RTU.

mod image;
#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::Deserialize;

use super::modbus::{Registers, access, foreign_frame, serve};
use super::{Blueprint, Instrument, Model, Process, Simulate, Valve};
use crate::protocol::Decoded;
use crate::protocol::modbus::ExceptionCode::{
    self, IllegalDataAddress, IllegalDataValue, IllegalFunction,
};
use crate::protocol::modbus::{Order, Span};

pub const MODELS: &[Model] = &[Model { driver: "burkert-modbus", build }];

const DIRECT: u16 = 64;
const CALIBRATION: u16 = 66;
const AUTOTUNE: u16 = 67;
const SAFETY: u16 = 68;
const AUTOTUNE_TIME: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
struct Device {
    address: u8,
    #[serde(default)]
    register_list: u8,
    #[serde(default)]
    simulate: Simulate<Variant>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Variant {
    #[default]
    Controller,
    /// Refuses the registers of the setpoint and the valve.
    Meter,
    Calibration,
    Safety,
}

impl Variant {
    /// The controller function that it is switched on in, with its valve closed.
    fn special(self) -> Option<u16> {
        match self {
            Self::Controller | Self::Meter => None,
            Self::Calibration => Some(CALIBRATION),
            Self::Safety => Some(SAFETY),
        }
    }
}

/// What a holding register does when it is written.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    Restart,
    ResetTotal,
    PerMille,
    /// Two registers.
    Setpoint,
    Gas,
    Function,
    Mode,
    Address,
    Timeout,
    Baud,
    Parity,
    StopBits,
}

struct Mfc {
    address: u8,
    is_list_1: bool,
    is_meter: bool,
    timeout: u16,
    baud: u16,
    parity: u16,
    stop_bits: u16,
    /// A controller function that [`Valve`] has no name for.
    special: Option<u16>,
    first_special: Option<u16>,
    autotune_left: Duration,
    silence: Duration,
    other_gas_total: f64,
}

fn build(blueprint: &Blueprint<'_>) -> Result<Box<dyn Instrument>, String> {
    let device: Device = blueprint.read()?;
    Ok(Box::new(Mfc {
        address: device.address,
        is_list_1: device.register_list == 1,
        is_meter: device.simulate.variant == Variant::Meter,
        timeout: 60,
        baud: 5,
        parity: 0,
        stop_bits: 1,
        special: device.simulate.variant.special(),
        first_special: device.simulate.variant.special(),
        autotune_left: Duration::ZERO,
        silence: Duration::ZERO,
        other_gas_total: 0.0,
    }))
}

impl Mfc {
    fn valve_codes(&self) -> [(Valve, u16); 4] {
        let (closed, open) = if self.is_list_1 { (22, 23) } else { (1, 2) };
        [(Valve::Control, 0), (Valve::Closed, closed), (Valve::Open, open), (Valve::Hold, 3)]
    }

    fn target(&self, address: u16) -> Option<Target> {
        use Target::*;
        let target = match (self.is_list_1, address) {
            (false, 1) | (true, 39) => Restart,
            (false, 2) | (true, 38) => ResetTotal,
            (false, 3) => PerMille,
            (false, 4) | (true, 34) => Gas,
            (false, 5) | (true, 14) => Function,
            (false, 6) | (true, 37) => Mode,
            (false, 7) | (true, 19) => Address,
            (false, 8) | (true, 6) => Setpoint,
            (false, 10) | (true, 18) => Timeout,
            (false, 11) | (true, 15) => Baud,
            (false, 12) | (true, 16) => Parity,
            (false, 13) | (true, 17) => StopBits,
            _ => return None,
        };
        (!self.is_meter || ![PerMille, Setpoint, Function].contains(&target)).then_some(target)
    }

    fn set(&mut self, target: Target, word: u16, process: &mut Process) -> Option<()> {
        match (target, word) {
            (Target::Restart | Target::ResetTotal | Target::Mode, 0) => {}
            (Target::Restart, 1) => {
                if !self.is_meter {
                    (process.setpoint_percent, process.valve) = (0.0, self.process().valve);
                }
                self.restart(process);
            }
            (Target::ResetTotal, 1) => process.reset_total(),
            (Target::PerMille, _) => self.set_setpoint(f64::from(word) / 10.0, process)?,
            (Target::Gas, 0 | 1) => {
                if u16::from(process.gas) != word {
                    std::mem::swap(&mut process.total, &mut self.other_gas_total);
                }
                process.gas = word as u8;
            }
            (Target::Function, DIRECT) => {
                (self.special, process.valve) = (Some(DIRECT), Valve::Control);
            }
            (Target::Function, _) => {
                process.valve = self.valve_codes().into_iter().find(|(_, code)| *code == word)?.0;
                self.special = None;
            }
            (Target::Mode, 2) if self.special != Some(AUTOTUNE) => {
                (self.special, self.autotune_left) = (Some(AUTOTUNE), AUTOTUNE_TIME);
            }
            (Target::Address, 1..=32) => self.address = word as u8,
            (Target::Timeout, 0..=60) => self.timeout = word,
            (Target::Baud, 5..=7) => self.baud = word,
            (Target::Parity, 0..=2) => self.parity = word,
            (Target::StopBits, 1 | 2) => self.stop_bits = word,
            _ => return None,
        }
        Some(())
    }

    fn set_setpoint(&mut self, percent: f64, process: &mut Process) -> Option<()> {
        // Full scale as a 32-bit float may be a trace above the range.
        (0.0..=100.001).contains(&percent).then(|| {
            process.setpoint_percent = percent.min(100.0);
            // The manual does not say what ends safety mode. Here a setpoint ends that of a
            // timeout, and not that of the variant.
            self.special.take_if(|special| *special == SAFETY && process.valve == Valve::Control);
        })
    }
}

impl Registers for Mfc {
    fn read(&mut self, span: Span, process: &mut Process) -> Result<Vec<u16>, ExceptionCode> {
        self.image(process).get(span)
    }

    fn write(
        &mut self,
        span: Span,
        mut words: &[u16],
        process: &mut Process,
    ) -> Result<(), ExceptionCode> {
        let mut address = span.address;
        while let Some(&word) = words.first() {
            let target = self.target(address).ok_or(IllegalDataAddress)?;
            let (done, width) = if target == Target::Setpoint {
                let float: f32 = Order::Abcd.value(words).ok_or(IllegalDataAddress)?;
                let range = process.range() * image::unit_factor(process);
                (self.set_setpoint(f64::from(float) * 100.0 / range, process), 2)
            } else {
                (self.set(target, word, process), 1)
            };
            done.ok_or(IllegalDataValue)?;
            address += width;
            words = words.get(width.into()..).unwrap_or_default();
        }
        Ok(())
    }
}

impl Instrument for Mfc {
    fn process(&self) -> Process {
        let valve = if self.first_special.is_some() { Valve::Closed } else { Valve::Control };
        let process = Process { valve, ..Process::new(20.0, 60.0) };
        if self.is_meter { process.flowing(42.0) } else { process }
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        serve(self.address, bytes, |request| {
            self.silence = Duration::ZERO;
            Some(match request.function_code().value() {
                3 | 4 | 6 | 16 => access(self, request, process),
                _ => Err(IllegalFunction),
            })
        })
    }

    fn advance(&mut self, elapsed: Duration, process: &mut Process) {
        self.autotune_left = self.autotune_left.saturating_sub(elapsed);
        self.special.take_if(|special| *special == AUTOTUNE && self.autotune_left.is_zero());
        self.silence = self.silence.saturating_add(elapsed);
        let timeout = Duration::from_secs(self.timeout.into());
        if !self.is_meter && !timeout.is_zero() && self.silence > timeout {
            process.setpoint_percent = 0.0;
            if self.special.replace(SAFETY) != Some(SAFETY) {
                process.valve = Valve::Control;
            }
        }
    }

    fn restart(&mut self, _process: &mut Process) {
        (self.special, self.silence) = (self.first_special, Duration::ZERO);
    }

    fn foreign_frame(&self) -> Vec<u8> {
        foreign_frame(self.address)
    }
}
