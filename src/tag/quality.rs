//! How far a value can be trusted.

/// Why a value is not good: a word in `snake_case`, as users see it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Reason(pub &'static str);

impl Reason {
    pub const NO_READING_YET: Self = Self("no_reading_yet");
    pub const NO_ANSWER: Self = Self("no_answer");
    pub const PORT_CLOSED: Self = Self("port_closed");
    /// Not refreshed in time.
    pub const STALE: Self = Self("stale");
    pub const INSTRUMENT_FAILURE: Self = Self("instrument_failure");
    pub const FUNCTION_CHECK: Self = Self("function_check");
    pub const OUT_OF_SPECIFICATION: Self = Self("out_of_specification");
    pub const EMPTY_PIPE: Self = Self("empty_pipe");
    pub const NOT_A_NUMBER: Self = Self("not_a_number");
    /// The instrument declined to give the value.
    pub const REFUSED: Self = Self("refused");
    /// The instrument lacks a tag that the config names.
    pub const UNSUPPORTED: Self = Self("unsupported");
    /// The instrument's unit cannot be converted to the pinned one.
    pub const UNIT_MISMATCH: Self = Self("unit_mismatch");
    /// The value is computed from a range that is missing or not usable.
    pub const NO_RANGE: Self = Self("no_range");
    /// The instrument sent something that its manual does not explain.
    pub const NOT_UNDERSTOOD: Self = Self("not_understood");
    /// The instrument is not the one that the config expects.
    pub const WRONG_INSTRUMENT: Self = Self("wrong_instrument");
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quality {
    Good,
    Uncertain(Reason),
    Bad(Reason),
}

impl Quality {
    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Uncertain(_) => "uncertain",
            Self::Bad(_) => "bad",
        }
    }

    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Good => None,
            Self::Uncertain(reason) | Self::Bad(reason) => Some(reason),
        }
    }

    pub fn is_bad(self) -> bool {
        matches!(self, Self::Bad(_))
    }

    /// The worse of the two; `self` where they are equally good.
    pub fn or_worse(self, other: Self) -> Self {
        match (self, other) {
            (Self::Good, _) | (Self::Uncertain(_), Self::Bad(_)) => other,
            _ => self,
        }
    }
}
