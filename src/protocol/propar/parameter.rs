//! Where parameters live, and what their bits mean.

use std::fmt;

use super::{Datum, Query, Width};

/// 100 % in a measure, a setpoint or a limit.
pub const FULL_COUNTS: f64 = 32_000.0;
/// A signed parameter has no sign bit: what lies above this is negative.
pub const GREATEST_COUNTS: i32 = 41_942;
pub const LEAST_COUNTS: i32 = GREATEST_COUNTS + 1 - 0x1_0000;
/// 100 % in [`VALVE_OUTPUT`].
pub const FULL_VALVE: f64 = 16_777_215.0;
/// The values of [`INIT_RESET`] that open and close the secured parameters.
pub const UNLOCK: u8 = 64;
pub const LOCK: u8 = 82;

pub const IDENTIFICATION: Parameter = Parameter::new(0, 0, Kind::Text(0));
pub const PRIMARY_NODE: Parameter = Parameter::new(0, 1, Kind::Byte);
pub const NEXT_NODE: Parameter = Parameter::new(0, 3, Kind::Byte);
pub const INIT_RESET: Parameter = Parameter::new(0, 10, Kind::Byte);
pub const CHANNELS: Parameter = Parameter::new(0, 18, Kind::Byte);
pub const MEASURE: Parameter = Parameter::new(1, 0, Kind::Signed);
pub const SETPOINT: Parameter = Parameter::new(1, 1, Kind::Word);
pub const ANALOG_INPUT: Parameter = Parameter::new(1, 3, Kind::Signed);
pub const CONTROL_MODE: Parameter = Parameter::new(1, 4, Kind::Byte);
pub const CAPACITY: Parameter = Parameter::new(1, 13, Kind::Float);
pub const SENSOR_TYPE: Parameter = Parameter::new(1, 14, Kind::Byte);
pub const FLUID_NUMBER: Parameter = Parameter::new(1, 16, Kind::Byte);
pub const FLUID_NAME: Parameter = Parameter::new(1, 17, Kind::Text(10));
pub const ALARM_INFO: Parameter = Parameter::new(1, 20, Kind::Byte);
pub const CAPACITY_UNIT: Parameter = Parameter::new(1, 31, Kind::Text(7));
pub const F_MEASURE: Parameter = Parameter::new(33, 0, Kind::Float);
pub const F_SETPOINT: Parameter = Parameter::new(33, 3, Kind::Float);
pub const TEMPERATURE: Parameter = Parameter::new(33, 7, Kind::Float);
pub const CAPACITY_ZERO: Parameter = Parameter::new(33, 22, Kind::Float);
pub const ALARM_SETPOINT_MODE: Parameter = Parameter::new(97, 5, Kind::Byte);
pub const ALARM_SETPOINT: Parameter = Parameter::new(97, 6, Kind::Word);
pub const COUNTER_VALUE: Parameter = Parameter::new(104, 1, Kind::Float);
pub const COUNTER_LIMIT: Parameter = Parameter::new(104, 3, Kind::Float);
pub const COUNTER_SETPOINT_MODE: Parameter = Parameter::new(104, 5, Kind::Byte);
pub const COUNTER_SETPOINT: Parameter = Parameter::new(104, 6, Kind::Word);
pub const COUNTER_UNIT: Parameter = Parameter::new(104, 7, Kind::Text(4));
pub const COUNTER_MODE: Parameter = Parameter::new(104, 8, Kind::Byte);
pub const COUNTER_RESET_ENABLE: Parameter = Parameter::new(104, 9, Kind::Byte);
pub const DEVICE_TYPE: Parameter = Parameter::new(113, 1, Kind::Text(6));
pub const MODEL: Parameter = Parameter::new(113, 2, Kind::Text(0));
pub const SERIAL_NUMBER: Parameter = Parameter::new(113, 3, Kind::Text(0));
pub const FIRMWARE: Parameter = Parameter::new(113, 5, Kind::Text(6));
pub const VALVE_OUTPUT: Parameter = Parameter::new(114, 1, Kind::Long);
pub const MONITOR_MODE: Parameter = Parameter::new(115, 2, Kind::Byte);
pub const RESET: Parameter = Parameter::new(115, 8, Kind::Byte);
/// What a FLEXI-FLOW's valve follows. A piston prover has its range select here.
pub const CONTROL_FUNCTION: Parameter = Parameter::new(115, 10, Kind::Byte);
pub const SETPOINT_MONITOR_MODE: Parameter = Parameter::new(115, 23, Kind::Byte);

/// Ordered by process first, so that a sorted list makes the shortest chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Parameter {
    pub process: u8,
    pub number: u8,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Byte,
    Word,
    /// A word from [`LEAST_COUNTS`] to [`GREATEST_COUNTS`].
    Signed,
    Long,
    Float,
    /// Of this length, or for 0 up to a NUL.
    Text(u8),
    /// 64 flags that travel as a text of eight bytes.
    Bits,
}

impl Parameter {
    pub const fn new(process: u8, number: u8, kind: Kind) -> Self {
        Self { process, number, kind }
    }

    /// Reads a catalogue's notation, such as `1/17 text10`. Further words are left to the caller.
    pub fn parse(source: &str) -> Option<Self> {
        let mut words = source.split(' ');
        let (process, number) = words.next()?.split_once('/')?;
        let kind = match words.next()? {
            "byte" => Kind::Byte,
            "word" => Kind::Word,
            "signed" => Kind::Signed,
            "long" => Kind::Long,
            "float" => Kind::Float,
            "bits" => Kind::Bits,
            text => Kind::Text(text.strip_prefix("text")?.parse().ok()?),
        };
        Some(Self::new(process.parse().ok()?, number.parse().ok()?, kind))
    }

    pub fn query(self, index: u8) -> Query {
        let (width, length) = match self.kind {
            Kind::Byte => (Width::Byte, 0),
            Kind::Word | Kind::Signed => (Width::Word, 0),
            Kind::Long | Kind::Float => (Width::Long, 0),
            Kind::Text(length) => (Width::Text, length),
            Kind::Bits => (Width::Text, 8),
        };
        Query { index, process: self.process, number: self.number, width, length }
    }
}

impl Kind {
    /// The number that a datum of this kind stands for.
    pub fn number(self, datum: &Datum) -> Option<f64> {
        Some(match (self, datum) {
            (Self::Byte, Datum::Byte(value)) => f64::from(*value),
            (Self::Signed, Datum::Word(value)) if i32::from(*value) > GREATEST_COUNTS => {
                f64::from(*value) - 65_536.0
            }
            (Self::Word | Self::Signed, Datum::Word(value)) => f64::from(*value),
            (Self::Long, Datum::Long(value)) => f64::from(*value),
            (Self::Float, Datum::Long(bits)) => f64::from(f32::from_bits(*bits)),
            _ => return None,
        })
    }

    /// The datum nearest to a number.
    pub fn datum(self, number: f64) -> Option<Datum> {
        let whole = number.round();
        Some(match self {
            Self::Byte => Datum::Byte(whole as u8),
            Self::Word => Datum::Word(whole as u16),
            Self::Signed => Datum::Word((whole as i32).clamp(LEAST_COUNTS, GREATEST_COUNTS) as u16),
            Self::Long => Datum::Long(whole as u32),
            Self::Float => Datum::float(number as f32),
            Self::Text(_) | Self::Bits => return None,
        })
    }
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.process, self.number)
    }
}
