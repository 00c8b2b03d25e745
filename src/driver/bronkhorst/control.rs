//! The control mode: one parameter for both the setpoint's source and the valve's override.

use crate::tag::ValveMode;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ControlMode(pub u8);

impl ControlMode {
    pub fn overriding(mode: ValveMode) -> Option<Self> {
        match mode {
            ValveMode::Closed => Some(Self(3)),
            ValveMode::Hold => Some(Self(4)),
            ValveMode::Open => Some(Self(8)),
            ValveMode::Control | ValveMode::Other => None,
        }
    }

    pub fn valve_mode(self) -> ValveMode {
        match self.0 {
            0..=2 | 10 | 11 | 13 | 18 => ValveMode::Control,
            3 => ValveMode::Closed,
            4 => ValveMode::Hold,
            8 => ValveMode::Open,
            _ => ValveMode::Other,
        }
    }

    /// Testing, tuning or calibrating.
    fn is_function_check(self) -> bool {
        matches!(self.0, 5 | 6 | 9)
    }

    /// Whether it runs on something other than the stored setpoint, rather than interrupting
    /// control for a while as an override, a function check or the safe state does.
    pub fn replaces_setpoint(self) -> bool {
        self.valve_mode() == ValveMode::Other && !self.is_function_check() && self.0 != 22
    }

    /// Why a setpoint from this line does not set the flow, unless it does.
    pub fn ignores_setpoint(self) -> Option<&'static str> {
        Some(match self.0 {
            0 | 11 | 18 => return None,
            1 => "follows its analog input",
            2 | 10 | 13 => "is the slave of another instrument",
            5 | 6 | 9 => "is testing, tuning or calibrating itself",
            7 | 12 => "is held at a fixed setpoint",
            20 | 21 => "steers its valve directly",
            22 => "is in its safe state",
            _ => "is not controlling",
        })
    }
}
