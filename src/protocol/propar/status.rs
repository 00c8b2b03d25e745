//! The code in a status message.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u8);

impl Status {
    pub const OK: Self = Self(0x00);
    pub const CLAIMED: Self = Self(0x01);
    pub const UNKNOWN_COMMAND: Self = Self(0x02);
    pub const UNKNOWN_PROCESS: Self = Self(0x03);
    pub const UNKNOWN_PARAMETER: Self = Self(0x04);
    pub const WRONG_TYPE: Self = Self(0x05);
    pub const WRONG_VALUE: Self = Self(0x06);
    pub const MEMORY_FAULT: Self = Self(0x0A);
    pub const READ_ONLY: Self = Self(0x0D);
    pub const WRITE_ONLY: Self = Self(0x11);
    pub const OVERFLOW: Self = Self(0x1D);
    pub const MALFORMED: Self = Self(0x22);

    /// The instrument has no parameter that can be used in this way.
    pub fn is_lack(self) -> bool {
        matches!(
            self,
            Self::UNKNOWN_PROCESS | Self::UNKNOWN_PARAMETER | Self::WRONG_TYPE | Self::WRITE_ONLY
        )
    }

    /// A buffer of the host, the interface or the module was full.
    pub fn is_overflow(self) -> bool {
        matches!(self.0, 0x1C | 0x1D | 0x23)
    }

    /// The request was damaged or lost on its way, so that another try may succeed.
    pub fn is_transport_fault(self) -> bool {
        matches!(self.0, 0x02 | 0x07..=0x09 | 0x0B | 0x0C | 0x0E..=0x10 | 0x15..=0x1B | 0x1E..=0x22)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match *self {
            Self::OK => "accepted",
            Self::CLAIMED => "another node has claimed the process",
            Self::UNKNOWN_COMMAND => "unknown command",
            Self::UNKNOWN_PROCESS => "no such process",
            Self::UNKNOWN_PARAMETER => "no such parameter",
            Self::WRONG_TYPE => "the parameter has another type",
            Self::WRONG_VALUE => "value not allowed",
            Self::MEMORY_FAULT => "memory fault",
            Self::READ_ONLY => "the parameter is read only",
            Self::WRITE_ONLY => "the parameter is write only",
            Self::OVERFLOW | Self(0x1C | 0x23) => "message too long",
            Self::MALFORMED => "malformed message",
            Self(0x12..=0x14) => "FLOW-BUS setup fault",
            _ if self.is_transport_fault() => "communication fault",
            _ => "undocumented",
        };
        write!(f, "status {:#04X} ({meaning})", self.0)
    }
}
