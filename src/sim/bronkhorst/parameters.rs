//! What each parameter reads as, and what writing it does.

use std::collections::BTreeMap;

use super::store::{self, Slot};
use super::variant::{EXTERNAL_PERCENT, Variant};
use crate::protocol::propar::parameter::*;
use crate::protocol::propar::{Datum, Entry, Parameter, Query, Status, Width};
use crate::sim::{Condition, Process, Valve};

const FLUIDS: [&str; 8] = ["N2", "Ar", "He", "AiR", "CO2", "O2", "H2", "CH4"];
/// The control modes that override the valve.
const OVERRIDES: [(u8, Valve); 3] = [(3, Valve::Closed), (4, Valve::Hold), (8, Valve::Open)];
const DOWNSTREAM_PRESSURE: u8 = 2;
const SETTINGS: [(Parameter, u8); 9] = [
    (NEXT_NODE, 0),
    (CHANNELS, 1),
    (INIT_RESET, LOCK),
    (MONITOR_MODE, 7),
    (COUNTER_MODE, 1),
    (COUNTER_RESET_ENABLE, 7),
    (COUNTER_SETPOINT_MODE, 0),
    (ALARM_SETPOINT_MODE, 0),
    (SETPOINT_MONITOR_MODE, 0),
];

pub struct Parameters {
    variant: Variant,
    /// The control mode, unless the process has the valve overridden.
    mode: u8,
    /// The flow channel's setpoint in percent, while the valve follows a pressure channel.
    idle_setpoint: Option<f64>,
    written: BTreeMap<Parameter, Datum>,
}

impl Parameters {
    pub fn new(variant: Variant, node: u8) -> Self {
        let (sensor_type, device_type, model) = variant.identity();
        let idle_setpoint = (variant == Variant::FlexiFlow).then_some(0.0);
        let function = idle_setpoint.map_or(0, |_| DOWNSTREAM_PRESSURE);
        let own = [(SENSOR_TYPE, sensor_type), (PRIMARY_NODE, node), (CONTROL_FUNCTION, function)];
        let bytes = SETTINGS.into_iter().chain(own);
        let texts = [(DEVICE_TYPE, device_type), (MODEL, model), (FIRMWARE, "V8.37")];
        let written = bytes
            .map(|(parameter, value)| (parameter, Datum::Byte(value)))
            .chain(texts.map(|(parameter, text)| (parameter, Datum::Terminated(text.into()))))
            .collect();
        Self { variant, mode: u8::from(variant == Variant::Analog), idle_setpoint, written }
    }

    pub fn restart(&mut self, process: &mut Process) {
        self.mode = u8::from(self.variant == Variant::Analog);
        self.written.insert(INIT_RESET, Datum::Byte(LOCK));
        self.drive(process);
    }

    /// Applies a setpoint that does not come from the line.
    pub fn drive(&self, process: &mut Process) {
        if let Some(percent) = self.imposed_setpoint(process) {
            process.setpoint_percent = percent;
        }
    }

    pub fn read(&self, query: &Query, process: &Process) -> Result<Datum, Status> {
        let slot = self.slot(query.process, query.number, query.width)?;
        if !slot.readable {
            return Err(Status::WRITE_ONLY);
        }
        let parameter = slot.parameter;
        let datum = (self.live_number(parameter, process).and_then(|n| parameter.kind.datum(n)))
            .or_else(|| self.live_text(parameter, process).map(|t| Datum::Terminated(t.into())))
            .unwrap_or_else(|| self.written.get(&parameter).unwrap_or(&slot.initial).clone());
        let Some(text) = datum.text() else { return Ok(datum) };
        // The manual pads the firmware's version with NUL, and the other texts with spaces.
        let padding = std::iter::repeat(if parameter == FIRMWARE { 0 } else { b' ' });
        let text = text.iter().copied();
        Ok(match query.length {
            0 => Datum::Terminated(text.take_while(|byte| *byte != 0).collect()),
            length => Datum::Counted(text.chain(padding).take(length.into()).collect()),
        })
    }

    pub fn write(&mut self, at: u8, entry: &Entry, process: &mut Process) -> Result<(), Status> {
        let slot = self.slot(at, entry.number, entry.datum.width())?;
        if !slot.writable || (slot.secured && self.setting(INIT_RESET) != f64::from(UNLOCK)) {
            return Err(Status::READ_ONLY);
        }
        match slot.parameter.kind.number(&entry.datum) {
            Some(number) if !slot.limits.contains(&number) => return Err(Status::WRONG_VALUE),
            Some(number) => self.act(slot.parameter, number, process)?,
            None => self.act_on_text(slot.parameter, &entry.datum, process)?,
        }
        // Writing this one only makes the lights blink.
        if slot.parameter != IDENTIFICATION {
            self.written.insert(slot.parameter, entry.datum.clone());
        }
        self.drive(process);
        Ok(())
    }

    fn slot(&self, process: u8, number: u8, width: Width) -> Result<&'static Slot, Status> {
        match store::find(process, number, width)? {
            _ if self.variant.lacks_process(process) => Err(Status::UNKNOWN_PROCESS),
            slot if self.variant.lacks(slot.parameter) => Err(Status::UNKNOWN_PARAMETER),
            slot => Ok(slot),
        }
    }

    fn setting(&self, parameter: Parameter) -> f64 {
        let initial = || {
            let query = parameter.query(0);
            store::find(query.process, query.number, query.width).ok().map(|slot| &slot.initial)
        };
        let datum = self.written.get(&parameter).or_else(initial);
        datum.and_then(|datum| parameter.kind.number(datum)).unwrap_or_default()
    }

    /// The values at 0 and at 100 %, in the present unit.
    fn ends(&self, process: &Process) -> (f64, f64) {
        let ((zero, capacity), range) = (self.variant.ends(), process.range() * scale(process));
        (zero * range, capacity * range)
    }

    fn live_number(&self, parameter: Parameter, process: &Process) -> Option<f64> {
        let counts = |percent: f64| percent / 100.0 * FULL_COUNTS;
        let (zero, capacity) = self.ends(process);
        let quantity = |percent: f64| zero + (capacity - zero) * percent / 100.0;
        let setpoint = self.idle_setpoint.unwrap_or(process.setpoint_percent);
        Some(match parameter {
            MEASURE => counts(process.flow_percent),
            SETPOINT => counts(setpoint),
            ANALOG_INPUT => counts(EXTERNAL_PERCENT),
            F_MEASURE if process.not_a_number => f64::NAN,
            F_MEASURE => quantity(process.flow_percent),
            F_SETPOINT => quantity(setpoint),
            CAPACITY => capacity,
            CAPACITY_ZERO => zero,
            CONTROL_MODE => {
                let overriding = OVERRIDES.iter().find(|(_, valve)| *valve == process.valve);
                overriding.map_or(self.mode, |(mode, _)| *mode).into()
            }
            FLUID_NUMBER => process.gas.into(),
            ALARM_INFO => self.alarm_info(process).into(),
            TEMPERATURE => process.temperature,
            COUNTER_VALUE => process.total * scale(process),
            VALVE_OUTPUT => process.valve_percent().min(100.0) / 100.0 * FULL_VALVE,
            _ => return None,
        })
    }

    fn live_text(&self, parameter: Parameter, process: &Process) -> Option<String> {
        let serial_number = || format!("M152{:05}A", process.serial_number);
        let milli = if process.other_unit { "m" } else { "" };
        Some(match parameter {
            IDENTIFICATION => format!("7SN{}", serial_number()),
            SERIAL_NUMBER => serial_number(),
            FLUID_NAME if self.written.contains_key(&FLUID_NAME) => return None,
            FLUID_NAME => FLUIDS.get(usize::from(process.gas)).unwrap_or(&"Mix").to_string(),
            CAPACITY_UNIT => format!("{milli}{}", self.variant.unit()),
            COUNTER_UNIT => format!("{milli}ln"),
            _ => return None,
        })
    }

    fn alarm_info(&self, process: &Process) -> u8 {
        let batch_done = self.setting(COUNTER_MODE) == 2.0
            && process.total * scale(process) >= self.setting(COUNTER_LIMIT);
        let condition = match process.condition {
            Condition::Healthy | Condition::EmptyPipe => 0,
            Condition::Failure => 0x81,
            Condition::LowFlow => 0x04,
            Condition::HighFlow => 0x08,
        };
        condition | if batch_done { 0x10 } else { 0 }
    }

    fn imposed_setpoint(&self, process: &Process) -> Option<f64> {
        let forced = |bits: u8, switch, setpoint| {
            let active = self.setting(switch) == 1.0 && self.alarm_info(process) & bits != 0;
            active.then(|| self.setting(setpoint) / FULL_COUNTS * 100.0)
        };
        forced(0x2C, ALARM_SETPOINT_MODE, ALARM_SETPOINT)
            .or_else(|| forced(0x10, COUNTER_SETPOINT_MODE, COUNTER_SETPOINT))
            .or(match self.mode {
                0 | 11 | 18 => self.idle_setpoint.map(|_| EXTERNAL_PERCENT),
                1 | 2 | 10 | 13 | 21 => Some(EXTERNAL_PERCENT),
                7 => Some(100.0),
                _ => Some(0.0),
            })
    }

    fn act(
        &mut self,
        parameter: Parameter,
        value: f64,
        process: &mut Process,
    ) -> Result<(), Status> {
        let (zero, capacity) = self.ends(process);
        let may_reset = self.setting(COUNTER_RESET_ENABLE) as u8 & 0x04 != 0;
        let setpoint = self.idle_setpoint.as_mut().unwrap_or(&mut process.setpoint_percent);
        match parameter {
            SETPOINT | F_SETPOINT if self.variant == Variant::Meter => {}
            SETPOINT => *setpoint = value / FULL_COUNTS * 100.0,
            F_SETPOINT => {
                // The instrument compares with the ends as it reports them, in 32 bits.
                let inside = zero.min(capacity) as f32..=zero.max(capacity) as f32;
                if !inside.contains(&(value as f32)) {
                    return Err(Status::WRONG_VALUE);
                }
                *setpoint = ((value - zero) / (capacity - zero)).clamp(0.0, 1.0) * 100.0;
            }
            CONTROL_FUNCTION if self.variant == Variant::FlexiFlow => match value as u8 {
                1..=4 => self.idle_setpoint = Some(*setpoint),
                0 | 5 | 6 => (process.setpoint_percent, self.idle_setpoint) = (*setpoint, None),
                _ => return Err(Status::WRONG_VALUE),
            },
            CONTROL_MODE if value > 22.0 => return Err(Status::WRONG_VALUE),
            CONTROL_MODE => {
                let overriding = OVERRIDES.iter().find(|(mode, _)| f64::from(*mode) == value);
                // An override leaves no trace of the setpoint's former source.
                (self.mode, process.valve) =
                    overriding.map_or((value as u8, Valve::Control), |(_, valve)| (0, *valve));
            }
            CAPACITY if value * capacity <= 0.0 => return Err(Status::WRONG_VALUE),
            CAPACITY => process.full_scale *= value / capacity,
            FLUID_NUMBER => {
                process.gas = value as u8;
                self.written.remove(&FLUID_NAME);
            }
            COUNTER_VALUE => process.total = value / scale(process),
            RESET if may_reset && matches!(value as u8, 1 | 3 | 4) => process.reset_total(),
            _ => {}
        }
        Ok(())
    }

    /// There are two units, and the counter's follows the capacity's.
    fn act_on_text(
        &self,
        parameter: Parameter,
        datum: &Datum,
        process: &mut Process,
    ) -> Result<(), Status> {
        if !matches!(parameter, CAPACITY_UNIT | COUNTER_UNIT) {
            return Ok(());
        }
        let wanted = datum.text().unwrap_or_default().trim_ascii();
        let is_wanted = |other_unit: &bool| {
            let name = self.live_text(parameter, &Process { other_unit: *other_unit, ..*process });
            name.is_some_and(|name| name.as_bytes() == wanted)
        };
        process.other_unit =
            [false, true].into_iter().find(is_wanted).ok_or(Status::WRONG_VALUE)?;
        Ok(())
    }
}

/// The other unit is a thousandth of the usual one.
fn scale(process: &Process) -> f64 {
    if process.other_unit { 1000.0 } else { 1.0 }
}
