//! The tags that mean the same for every instrument.

use std::ops::{BitOr, BitOrAssign};
use std::sync::{Arc, LazyLock};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Access, Names, Rate, TagDef, Type, Unit, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Standard {
    Flow,
    FlowPercent,
    FullScale,
    Temperature,
    ValvePercent,
    Total,
    Setpoint,
    SetpointPercent,
    ValveMode,
    ResetTotal,
    Keepalive,
    Alarms,
    Fluid,
    Model,
    SerialNumber,
    Firmware,
}

impl Standard {
    pub const ALL: [Self; 16] = [
        Self::Flow,
        Self::FlowPercent,
        Self::FullScale,
        Self::Temperature,
        Self::ValvePercent,
        Self::Total,
        Self::Setpoint,
        Self::SetpointPercent,
        Self::ValveMode,
        Self::ResetTotal,
        Self::Keepalive,
        Self::Alarms,
        Self::Fluid,
        Self::Model,
        Self::SerialNumber,
        Self::Firmware,
    ];

    /// Also finds the flow tags under the names that a pressure instrument gives them.
    pub fn named(name: &str) -> Option<Self> {
        let matches = |tag: &Self| tag.name() == name || tag.name_for(Measures::Pressure) == name;
        Self::ALL.into_iter().find(matches)
    }

    pub fn name(self) -> &'static str {
        &self.def().name
    }

    pub fn name_for(self, measures: Measures) -> &'static str {
        match (self, measures) {
            (Self::Flow, Measures::Pressure) => "pressure",
            (Self::FlowPercent, Measures::Pressure) => "pressure_percent",
            _ => self.name(),
        }
    }

    pub fn def(self) -> &'static Arc<TagDef> {
        static DEFS: LazyLock<[Arc<TagDef>; 16]> =
            LazyLock::new(|| Standard::ALL.map(|tag| Arc::new(tag.define())));
        &DEFS[self as usize]
    }

    /// The same quantity in its other spelling: absolute for percent, and the reverse.
    pub fn twin(self) -> Option<Self> {
        match self {
            Self::Flow => Some(Self::FlowPercent),
            Self::FlowPercent => Some(Self::Flow),
            Self::Setpoint => Some(Self::SetpointPercent),
            Self::SetpointPercent => Some(Self::Setpoint),
            _ => None,
        }
    }

    /// Whether it says what the instrument is, and not what it measures or does.
    pub fn is_identity(self) -> bool {
        use Standard::*;
        matches!(self, FullScale | Fluid | Model | SerialNumber | Firmware)
    }

    fn define(self) -> TagDef {
        use {Rate::*, Type::*};
        let (read, both, write) = (Access::READ, Access::READ_WRITE, Access::WRITE);
        let once = Access { unrepeatable: true, ..write };
        #[rustfmt::skip]
        let (name, kind, unit, access, rate, description) = match self {
            Self::Flow => ("flow", F32, None, read, Fast, "Measured flow"),
            Self::FlowPercent => ("flow_percent", F32, Some("%"), read, Fast, "Flow as a share of full scale"),
            Self::FullScale => ("full_scale", F32, None, read, Slow, "Flow at 100 %"),
            Self::Temperature => ("temperature", F32, Some("°C"), read, Slow, "Measured temperature"),
            Self::ValvePercent => ("valve_percent", F32, Some("%"), read, Slow, "Valve drive"),
            Self::Total => ("total", F64, None, read, Slow, "Totalizer"),
            Self::Setpoint => ("setpoint", F32, None, both, Fast, "Setpoint in the unit of the flow"),
            Self::SetpointPercent => ("setpoint_percent", F32, Some("%"), both, Fast, "Setpoint as a share of full scale"),
            Self::ValveMode => ("valve_mode", U16, None, both, Slow, "What drives the valve"),
            Self::ResetTotal => ("reset_total", Bool, None, once, Slow, "1 resets the totalizer"),
            Self::Keepalive => ("keepalive", U16, None, write, Slow, "Any value restarts the failsafe's timer"),
            Self::Alarms => ("alarms", U16, None, read, Fast, "Active alarms"),
            Self::Fluid => ("fluid", Text, None, read, Slow, "Selected gas or liquid"),
            Self::Model => ("model", Text, None, read, Slow, "Instrument model"),
            Self::SerialNumber => ("serial_number", Text, None, read, Slow, "Serial number"),
            Self::Firmware => ("firmware", Text, None, read, Slow, "Firmware version"),
        };
        let names = match self {
            Self::ValveMode => {
                Names::Choices((0..).zip(ValveMode::NAMES.map(String::from)).collect())
            }
            Self::Alarms => Names::Flags((0..).zip(Alarms::NAMES.map(String::from)).collect()),
            _ => Names::None,
        };
        TagDef {
            unit: unit.map(Unit::named),
            names,
            rate,
            description: description.into(),
            ..TagDef::new(name, kind, access)
        }
    }
}

/// What an instrument's main value is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Measures {
    #[default]
    Flow,
    Pressure,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ValveMode {
    Control,
    Closed,
    Open,
    Hold,
    /// Any state without a standard name. It cannot be written.
    #[serde(skip)]
    Other,
}

impl ValveMode {
    const NAMES: [&str; 5] = ["control", "closed", "open", "hold", "other"];

    pub fn from_code(code: i128) -> Option<Self> {
        let all = [Self::Control, Self::Closed, Self::Open, Self::Hold, Self::Other];
        all.into_iter().find(|mode| *mode as i128 == code)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

impl From<ValveMode> for Value {
    fn from(mode: ValveMode) -> Self {
        Self::Int(mode as i128)
    }
}

/// The bits of the `alarms` tag. The first four are the status signals of NAMUR NE 107.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Alarms(pub u16);

impl Alarms {
    pub const NONE: Self = Self(0);
    pub const FAILURE: Self = Self(1 << 0);
    pub const FUNCTION_CHECK: Self = Self(1 << 1);
    pub const OUT_OF_SPECIFICATION: Self = Self(1 << 2);
    pub const MAINTENANCE: Self = Self(1 << 3);
    pub const LOW_FLOW: Self = Self(1 << 4);
    pub const HIGH_FLOW: Self = Self(1 << 5);
    pub const DEVIATION: Self = Self(1 << 6);
    pub const EMPTY_PIPE: Self = Self(1 << 7);
    pub const BATCH_DONE: Self = Self(1 << 8);
    pub const FAILSAFE: Self = Self(1 << 9);

    const NAMES: [&str; 10] = [
        "failure",
        "function_check",
        "out_of_specification",
        "maintenance",
        "low_flow",
        "high_flow",
        "deviation",
        "empty_pipe",
        "batch_done",
        "failsafe",
    ];

    /// The alarms that a vendor's status word raises, given a table of masks.
    pub fn from_masks(status: u64, masks: &[(u64, Self)]) -> Self {
        let raised = masks.iter().filter(|(mask, _)| status & mask != 0);
        raised.fold(Self::NONE, |all, (_, alarm)| all | *alarm)
    }

    /// Each alarm, with its name.
    pub fn all() -> impl Iterator<Item = (Self, &'static str)> {
        (0..).map(|bit| Self(1 << bit)).zip(Self::NAMES).take(Self::NAMES.len())
    }

    /// Whether any of `other` is raised.
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Alarms {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Alarms {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl From<Alarms> for Value {
    fn from(alarms: Alarms) -> Self {
        alarms.0.into()
    }
}
