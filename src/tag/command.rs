//! A write in the terms that a driver needs, and the ways in which it can fail.

use super::{Standard, TagId, Unfit, Value, ValveMode};

#[derive(Debug, Clone, PartialEq)]
pub enum Command {
    Setpoint(Setpoint),
    ValveMode(ValveMode),
    ResetTotal,
    /// A tag beyond the standard ones. The value has the tag's type and is within its range.
    Tag(TagId, Value),
}

/// One setpoint in both spellings. At least one is given; both when the range is known.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Setpoint {
    pub percent: Option<f64>,
    /// In the unit that the driver reports the setpoint, or else the range, in.
    pub absolute: Option<f64>,
}

impl Command {
    /// The tag that is written. Both spellings of the setpoint count as `setpoint`.
    pub fn tag(&self) -> TagId {
        match self {
            Self::Setpoint(_) => Standard::Setpoint.into(),
            Self::ValveMode(_) => Standard::ValveMode.into(),
            Self::ResetTotal => Standard::ResetTotal.into(),
            Self::Tag(tag, _) => *tag,
        }
    }

    /// The tag that shows its effect.
    pub fn shown_by(&self) -> TagId {
        match self {
            Self::ResetTotal => Standard::Total.into(),
            _ => self.tag(),
        }
    }

    /// Whether it means no flow, to whichever instrument gets it.
    pub fn shuts(&self) -> bool {
        match self {
            Self::Setpoint(setpoint) => setpoint.absolute == Some(0.0),
            Self::ValveMode(mode) => *mode == ValveMode::Closed,
            Self::ResetTotal | Self::Tag(..) => false,
        }
    }
}

/// Why a write was not carried out, or is not known to have been.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {message}", failure.name())]
pub struct WriteError {
    pub failure: Failure,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Failure {
    UnknownTag,
    NotWritable,
    /// The client may not write at all.
    Forbidden,
    BadValue,
    OutOfRange,
    Offline,
    /// Refused by the instrument, or on its behalf.
    Rejected,
    /// Sent, but not acknowledged: the instrument may or may not have applied it.
    Unconfirmed,
    Superseded,
    Expired,
    Busy,
}

impl Failure {
    pub fn because(self, message: impl Into<String>) -> WriteError {
        WriteError { failure: self, message: message.into() }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::UnknownTag => "unknown_tag",
            Self::NotWritable | Self::Forbidden => "not_writable",
            Self::BadValue => "bad_value",
            Self::OutOfRange => "out_of_range",
            Self::Offline => "offline",
            Self::Rejected => "rejected",
            Self::Unconfirmed => "unconfirmed",
            Self::Superseded => "superseded",
            Self::Expired => "expired",
            Self::Busy => "busy",
        }
    }

    /// The Modbus exception code, which is also what the last-write register shows.
    pub fn code(self) -> u8 {
        match self {
            Self::Forbidden => 0x01,
            Self::UnknownTag | Self::NotWritable => 0x02,
            Self::BadValue | Self::OutOfRange => 0x03,
            Self::Rejected => 0x04,
            Self::Superseded | Self::Expired | Self::Busy => 0x06,
            Self::Offline | Self::Unconfirmed => 0x0B,
        }
    }
}

impl From<Unfit> for WriteError {
    fn from(unfit: Unfit) -> Self {
        match unfit {
            Unfit::BadValue(message) => Failure::BadValue.because(message),
            Unfit::OutOfRange(message) => Failure::OutOfRange.because(message),
        }
    }
}
