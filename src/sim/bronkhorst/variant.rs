//! The kinds of instrument that `simulate = { variant = "…" }` chooses among.

use serde::Deserialize;

use crate::protocol::propar::Parameter;
use crate::protocol::propar::parameter::*;
use crate::sim::Process;

/// What the analog input, a master or a pressure channel asks for.
pub const EXTERNAL_PERCENT: f64 = 25.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Variant {
    #[default]
    Controller,
    Meter,
    /// A controller that starts on its analog input.
    Analog,
    /// A controller without counter, thermometer and floats.
    Basic,
    /// A FLEXI-FLOW that starts with its valve following the downstream pressure.
    FlexiFlow,
    /// 0 to 10 bar(a).
    Pressure,
    /// 2 to 10 bar(a).
    PressureOffset,
    /// 2 to 10 bar(a), without floats.
    PressureBasic,
    /// −1 to 1 bar(g).
    PressureCompound,
    /// −1 to 0 bar(g).
    Vacuum,
    /// 0 to −1 bar(g).
    VacuumReversed,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Choice {
    #[serde(default)]
    variant: Variant,
}

impl Variant {
    pub fn chosen_by(device: &toml::Table) -> Result<Self, String> {
        let Some(table) = device.get("simulate") else { return Ok(Self::default()) };
        let choice = Choice::deserialize(table.clone());
        choice.map(|choice| choice.variant).map_err(|error| error.message().into())
    }

    pub fn process(self) -> Process {
        match self {
            Self::Controller | Self::Basic => Process::new(20.0, 60.0),
            Self::Meter => Process::new(20.0, 60.0).flowing(40.0),
            Self::Analog | Self::FlexiFlow => Process::new(20.0, 60.0).flowing(EXTERNAL_PERCENT),
            Self::Pressure | Self::PressureOffset | Self::PressureBasic => Process::new(10.0, 60.0),
            Self::PressureCompound | Self::Vacuum | Self::VacuumReversed => Process::new(1.0, 60.0),
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Controller | Self::Meter | Self::Analog | Self::Basic | Self::FlexiFlow => {
                "ln/min"
            }
            Self::Pressure | Self::PressureOffset | Self::PressureBasic => "bar(a)",
            Self::PressureCompound | Self::Vacuum | Self::VacuumReversed => "bar(g)",
        }
    }

    /// The values at 0 and at 100 %, as multiples of the process's range.
    pub fn ends(self) -> (f64, f64) {
        match self {
            Self::PressureOffset | Self::PressureBasic => (0.2, 1.0),
            Self::PressureCompound => (-1.0, 1.0),
            Self::Vacuum => (-1.0, 0.0),
            Self::VacuumReversed => (0.0, -1.0),
            _ => (0.0, 1.0),
        }
    }

    pub fn lacks_process(self, process: u8) -> bool {
        self == Self::Basic && process == COUNTER_VALUE.process
    }

    pub fn lacks(self, parameter: Parameter) -> bool {
        let newer = [TEMPERATURE, F_MEASURE, F_SETPOINT, CAPACITY_ZERO, SETPOINT_MONITOR_MODE];
        match self {
            Self::Basic => newer.contains(&parameter) || parameter == CONTROL_FUNCTION,
            Self::PressureBasic => matches!(parameter, F_MEASURE | F_SETPOINT),
            Self::Meter => parameter == VALVE_OUTPUT,
            _ => false,
        }
    }

    /// Sensor type, device type and model.
    pub fn identity(self) -> (u8, &'static str, &'static str) {
        match self {
            Self::Controller | Self::Analog | Self::Basic => (3, "DMFC", "F-201CV-20K-AAD-33-V"),
            Self::Meter => (131, "DMFM", "F-111B-20K-AAD-33-V"),
            Self::FlexiFlow => (3, "DMFC", "FF-C11"),
            _ => (0, "DEPC", "P-602CV-21KA-AAD-33-V"),
        }
    }
}
