//! The status byte, the additional status (#48) and the valve override (#230), as standard alarms.

use crate::protocol::hart::flag;
use crate::tag::Alarms;

/// "Output fixed" is left out: any polling address but 0 fixes the analog output.
const FLAGS: &[(u64, Alarms)] = &[
    (flag::MALFUNCTION as u64, Alarms::FAILURE),
    (
        (flag::PRIMARY_OUT_OF_RANGE | flag::SECONDARY_OUT_OF_RANGE) as u64,
        Alarms::OUT_OF_SPECIFICATION,
    ),
];

/// The bits are those of `additional_status` in the catalogue.
const DETAILS: &[(u64, Alarms)] = &[
    (1 << 0 | 1 << 1 | 1 << 3 | 1 << 5, Alarms::FAILURE),
    (1 << 14, Alarms::DEVIATION),
    (1 << 15, Alarms::OUT_OF_SPECIFICATION),
    (1 << 16 | 1 << 26, Alarms::LOW_FLOW),
    (1 << 17, Alarms::HIGH_FLOW),
    (1 << 18 | 1 << 21 | 1 << 23 | 1 << 24, Alarms::MAINTENANCE),
];

/// What the status byte does not tell.
#[derive(Debug, Default)]
pub struct Details {
    /// The additional status is read only while the instrument flags that it has some.
    pub flagged: bool,
    bits: u32,
    /// The valve override is "manual", which no valve mode names.
    pub manual: bool,
}

impl Details {
    /// Takes note of a reply's flags. True if #48 has to start or stop being read.
    pub fn follow(&mut self, flags: u8) -> bool {
        let flagged = flags & flag::MORE_STATUS != 0;
        if !flagged {
            self.bits = 0;
        }
        std::mem::replace(&mut self.flagged, flagged) != flagged
    }

    pub fn store(&mut self, data: &[u8]) {
        self.bits = data.first_chunk().copied().map_or(0, u32::from_le_bytes);
    }

    pub fn alarms(&self, flags: u8) -> Alarms {
        let bits = if flags & flag::MORE_STATUS != 0 { self.bits } else { 0 };
        let alarms =
            Alarms::from_masks(flags.into(), FLAGS) | Alarms::from_masks(bits.into(), DETAILS);
        if self.manual { alarms | Alarms::FUNCTION_CHECK } else { alarms }
    }
}
