//! From parameters to the standard tags.

use super::chain::Values;
use super::control::ControlMode;
use super::range::Range;
use super::resume::Resume;
use super::survey::Profile;
use crate::protocol::propar::Parameter;
use crate::protocol::propar::parameter::*;
use crate::tag::{Alarms, Measures, Readings, Reason, Standard, Unit, Value, ValveMode};

/// The total stands still because the instrument's counter is switched off.
const COUNTER_OFF: Reason = Reason("counter_off");

/// The valve follows another channel's setpoint.
const NOT_IN_USE: Reason = Reason("not_in_use");

/// The bits of the alarm info.
const ALARMS: &[(u64, Alarms)] = &[
    (0x01, Alarms::FAILURE),
    (0x02, Alarms::MAINTENANCE),
    (0x04, Alarms::LOW_FLOW),
    (0x08, Alarms::HIGH_FLOW),
    (0x10, Alarms::BATCH_DONE),
    (0x20, Alarms::DEVIATION),
    (0x40, Alarms::MAINTENANCE),
    (0x80, Alarms::FAILURE),
];

/// The latest news of the instrument's state, from whichever chain brought it.
#[derive(Debug, Default)]
pub struct Status {
    pub resume: Resume,
    mode: ControlMode,
    alarm_info: u8,
    /// The measure shows something other than the sensor's signal.
    diverted: bool,
    /// The measure is at an end of its scale, so the process may be beyond it.
    saturated: bool,
    /// The alarms that clients have been told.
    reported: Alarms,
}

impl Status {
    /// Clients know of no alarm after a survey.
    pub fn begin(&mut self, surveyed: &Values) {
        self.reported = Alarms::NONE;
        self.note(surveyed);
        // Where the polls read floats, nothing would take it back.
        self.saturated = false;
    }

    pub fn note(&mut self, values: &Values) {
        if let Some(mode) = values.byte(CONTROL_MODE).map(ControlMode) {
            self.mode = mode;
            self.resume.note_mode(mode);
        }
        if let Some(mode) = values.byte(MONITOR_MODE) {
            self.diverted = matches!(mode, 0..=2 | 9 | 10);
        }
        if let Some(counts) = values.number(MEASURE) {
            self.saturated = counts <= LEAST_COUNTS.into() || counts >= GREATEST_COUNTS.into();
        }
        self.alarm_info = values.byte(ALARM_INFO).unwrap_or(self.alarm_info);
    }

    /// Reports the alarms if these values hold or change them.
    pub fn report(&mut self, values: &Values, out: &mut Readings) {
        self.note(values);
        let mut alarms = Alarms::from_masks(self.alarm_info.into(), ALARMS);
        if self.diverted || self.mode.valve_mode() == ValveMode::Other {
            alarms |= Alarms::FUNCTION_CHECK;
        }
        if self.saturated {
            alarms |= Alarms::OUT_OF_SPECIFICATION;
        }
        if alarms != self.reported || values.get(ALARM_INFO).is_some() {
            out.set(Standard::Alarms, alarms);
            self.reported = alarms;
        }
    }
}

/// What cannot change while the instrument stays the same.
pub fn identity(profile: &Profile, out: &mut Readings) {
    let pressure = profile.measures_pressure();
    out.measures = Some(if pressure { Measures::Pressure } else { Measures::Flow });
    out.setpoint_range = profile.range().map(Range::limits);
    for (tag, parameter) in [(Standard::Model, MODEL), (Standard::Firmware, FIRMWARE)] {
        if let Some(text) = profile.values.value(parameter) {
            out.set(tag, text);
        }
    }
}

/// Reports a tag from the chain that was planned for it.
pub fn standard(tag: Standard, values: &Values, profile: &Profile, out: &mut Readings) {
    let share = |parameter: Parameter, full: f64| {
        values.number(parameter).map(|counts| Value::F32((counts * 100.0 / full) as f32))
    };
    let quantity = |float, counts| {
        values.value(float).or_else(|| {
            let share = values.number(counts)? / FULL_COUNTS;
            Some(Value::F32(profile.range()?.value_at(share) as f32))
        })
    };
    // The capacity in the same chain vouches for the unit that the survey found.
    let capacity_unit = || profile.values.unit(CAPACITY_UNIT).or_else(|| Some(Unit::named("")));
    let (value, unit) = match tag {
        Standard::Setpoint | Standard::SetpointPercent
            if matches!(values.byte(CONTROL_FUNCTION), Some(1..=4)) =>
        {
            return out.bad(tag, NOT_IN_USE);
        }
        Standard::FlowPercent => (share(MEASURE, FULL_COUNTS), None),
        Standard::SetpointPercent => (share(SETPOINT, FULL_COUNTS), None),
        Standard::ValvePercent => (share(VALVE_OUTPUT, FULL_VALVE), None),
        Standard::Flow => (quantity(F_MEASURE, MEASURE), capacity_unit()),
        Standard::Setpoint => (quantity(F_SETPOINT, SETPOINT), capacity_unit()),
        Standard::FullScale => (values.value(CAPACITY), capacity_unit()),
        Standard::Temperature => (values.value(TEMPERATURE), None),
        Standard::Fluid => (values.value(FLUID_NAME), None),
        Standard::SerialNumber => (values.value(SERIAL_NUMBER), None),
        Standard::ValveMode => {
            (values.byte(CONTROL_MODE).map(|mode| ControlMode(mode).valve_mode().into()), None)
        }
        Standard::Total if values.byte(COUNTER_MODE) == Some(0) => {
            return out.bad(tag, COUNTER_OFF);
        }
        Standard::Total => (values.value(COUNTER_VALUE), values.unit(COUNTER_UNIT)),
        _ => return,
    };
    match (value, unit) {
        (Some(value), Some(unit)) => out.set_in(tag, value, &unit),
        (Some(value), None) => out.set(tag, value),
        (None, _) => out.bad(tag, Reason::NOT_UNDERSTOOD),
    }
}
