//! What the instrument is, what its firmware can do, and which gas is active.

use super::Burkert;
use super::bits::BitFields;
use crate::driver::hart::{malformed, optional, version};
use crate::driver::{Error, Line, Progress};
use crate::protocol::hart::{burkert, command};
use crate::tag::{Readings, Reason, Standard, Value};

/// Before A.00.28.09, command 0x03 carries other variables, and there is no 0x92 to 0x97.
const FIRST_FULL_FIRMWARE: [u8; 4] = [b'A', 0, 28, 9];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum Step {
    #[default]
    Identity,
    Version,
    BitFields,
}

/// The defaults are those of a typical controller.
#[derive(Debug)]
pub struct Known {
    step: Step,
    pub is_meter: bool,
    pub old_firmware: bool,
    /// `None` for an instrument that does not give them.
    pub bits: Option<BitFields>,
    /// The active gas, from 0, if the instrument tells it.
    pub gas: Option<u8>,
    /// In seconds.
    pub uptime: f32,
}

impl Default for Known {
    fn default() -> Self {
        Self {
            step: Step::default(),
            is_meter: false,
            old_firmware: false,
            bits: Some(BitFields::default()),
            gas: Some(0),
            uptime: 0.0,
        }
    }
}

impl Known {
    pub fn has_setpoint(&self) -> bool {
        !self.is_meter && !self.old_firmware
    }
}

/// The reply to 0x93.
pub fn bit_fields(data: &[u8]) -> Result<BitFields, Error> {
    let &[errors, others, limits, ..] = data.as_chunks().0 else { return Err(malformed()) };
    let [errors, others, limits] = [errors, others, limits].map(u16::from_le_bytes);
    Ok(BitFields { errors, others, limits })
}

impl Burkert {
    pub(super) async fn identify_step(
        &mut self,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<Progress, Error> {
        self.known.step = match self.known.step {
            Step::Identity => {
                self.master.identify(line, command::IDENTITY, &[]).await?;
                Step::Version
            }
            Step::Version => {
                if let Some(data) = optional(self.master.read(line, burkert::VERSION, &[]).await)? {
                    self.learn_version(&data, out).ok_or_else(malformed)?;
                }
                Step::BitFields
            }
            Step::BitFields => {
                self.known.bits = match self.master.read(line, burkert::BIT_FIELDS, &[]).await {
                    Err(Error::Unsupported(_)) => None,
                    reply => Some(bit_fields(&reply?)?),
                };
                self.known.old_firmware |= self.known.bits.is_none();
                self.known.gas = self.known.bits.and_then(BitFields::gas);
                self.report_gas(out);
                return Ok(Progress::Done);
            }
        };
        Ok(Progress::More)
    }

    fn learn_version(&mut self, data: &[u8], out: &mut Readings) -> Option<()> {
        let device_type = u16::from_le_bytes(*data.first_chunk()?);
        let serial_number = u32::from_le_bytes(*data.get(7..)?.first_chunk()?);
        let firmware: &[u8; 4] = data.get(15..)?.first_chunk()?;
        out.set(Standard::Model, number_text(device_type.into()));
        out.set(Standard::SerialNumber, number_text(serial_number));
        match version(firmware) {
            Some(text) => {
                out.set(Standard::Firmware, text);
                self.known.old_firmware = *firmware < FIRST_FULL_FIRMWARE;
            }
            None => out.bad(Standard::Firmware, Reason::NOT_UNDERSTOOD),
        }
        // The meter beside the controller 8626 is 8006, and that beside each 871x is 870x.
        self.known.is_meter = matches!(device_type, 8006 | 8700..=8709);
        Some(())
    }

    /// The instrument tells no range, and each gas has its own. Where `full_scale` is absent, the
    /// table takes the config's, which must not happen for gas 2.
    fn report_gas(&self, out: &mut Readings) {
        match self.known.gas {
            Some(gas) => out.set(Standard::Fluid, Value::text(&format!("Gas {}", gas + 1))),
            None => out.absent(Standard::Fluid),
        }
        let tag = Standard::FullScale;
        match (self.known.gas, &self.config.gas_2_range) {
            (Some(1), Some(range)) => out.set_in(tag, range.value, &range.unit),
            (Some(1), None) if self.config.has_gas_1_range => out.bad(tag, Reason::NO_RANGE),
            (None, Some(_)) => out.bad(tag, Reason::NO_RANGE),
            _ => out.absent(tag),
        }
    }
}

fn number_text(number: u32) -> Value {
    Value::text(&number.to_string())
}
