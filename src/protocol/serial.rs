//! How characters travel on a serial line.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Parity {
    None,
    Even,
    Odd,
}

impl Parity {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Even => "even",
            Self::Odd => "odd",
        }
    }
}

/// All characters have eight data bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Framing {
    pub baud: u32,
    pub parity: Parity,
    pub stop_bits: u8,
}

impl Framing {
    pub fn wire_time(&self, bytes: usize) -> Duration {
        let bits = 1 + 8 + u64::from(self.parity != Parity::None) + u64::from(self.stop_bits);
        Duration::from_nanos(bytes as u64 * bits * 1_000_000_000 / u64::from(self.baud.max(1)))
    }
}

impl std::fmt::Display for Framing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parity = self.parity.name().get(..1).unwrap_or_default().to_uppercase();
        write!(f, "{} 8{parity}{}", self.baud, self.stop_bits)
    }
}
