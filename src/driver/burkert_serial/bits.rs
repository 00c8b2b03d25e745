//! The bit fields ERRORS, OTHERS and LIMITS, which are the same over every protocol.

use crate::tag::{Alarms, ValveMode};

const ERRORS: &[(u64, Alarms)] = &[
    // Internal supply, sensor supply, data storage, sensor, stack.
    (1 << 7 | 1 << 8 | 1 << 9 | 1 << 12 | 1 << 15, Alarms::FAILURE),
    // Current.
    (1 << 0, Alarms::OUT_OF_SPECIFICATION),
    // LEDs and binary outputs, autotune, fieldbus module.
    (0x007E | 1 << 13 | 1 << 14, Alarms::MAINTENANCE),
];

/// The flow is always on one side of each threshold. The first counts as the lower one.
const LIMITS: &[(u64, Alarms)] = &[(1 << 1, Alarms::LOW_FLOW), (1 << 2, Alarms::HIGH_FLOW)];

const AUTOTUNE: u16 = 1 << 1;
const GAS_1: u16 = 1 << 2;
const GAS_2: u16 = 1 << 3;
const SAFETY_VALUE: u16 = 1 << 9;
const PROFILE: u16 = 1 << 10;
const VALVE_CONTROL: u16 = 1 << 11;
const CLOSED: u16 = 1 << 12;
const OPEN: u16 = 1 << 13;
const HOLD: u16 = 1 << 14;
/// The states in which the flow is not controlled to the setpoint, and that no valve mode names.
const OVERRIDES: u16 = AUTOTUNE | SAFETY_VALUE | PROFILE | VALVE_CONTROL;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct BitFields {
    pub errors: u16,
    pub others: u16,
    pub limits: u16,
}

impl BitFields {
    pub fn alarms(self) -> Alarms {
        let alarms = Alarms::from_masks(self.errors.into(), ERRORS)
            | Alarms::from_masks(self.limits.into(), LIMITS);
        let overridden = self.others & OVERRIDES != 0 || self.valve_mode() == ValveMode::Other;
        if overridden { alarms | Alarms::FUNCTION_CHECK } else { alarms }
    }

    /// The active gas, from 0, if exactly one is.
    pub fn gas(self) -> Option<u8> {
        match self.others & (GAS_1 | GAS_2) {
            GAS_1 => Some(0),
            GAS_2 => Some(1),
            _ => None,
        }
    }

    pub fn valve_mode(self) -> ValveMode {
        match self.others & (CLOSED | OPEN | HOLD) {
            0 if self.others & OVERRIDES == 0 => ValveMode::Control,
            CLOSED => ValveMode::Closed,
            OPEN => ValveMode::Open,
            HOLD => ValveMode::Hold,
            _ => ValveMode::Other,
        }
    }
}
