//! Writes, each checked against what the instrument answers.

use super::Burkert;
use super::identify::bit_fields;
use super::poll::SETPOINT_AT;
use crate::driver::hart::{malformed, same_setpoint};
use crate::driver::{Error, Line};
use crate::protocol::hart::command::DYNAMIC_VARIABLES;
use crate::protocol::hart::{PERCENT, burkert, encode_variable, variable};
use crate::tag::{Command, Readings, Standard};

fn refused<T>(reason: &str) -> Result<T, Error> {
    Err(Error::Refused(reason.into()))
}

impl Burkert {
    pub(super) async fn carry_out(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let unanswered = Some(burkert::WRITE_SETPOINT_UNANSWERED);
        match command {
            Command::Setpoint(setpoint) => self.write_setpoint(setpoint.percent, line, out).await,
            Command::ValveMode(_) => refused("the serial protocol cannot override the valve"),
            Command::ResetTotal => self.reset_total(line, out).await,
            Command::Tag(tag, value) if self.fields.write_command(*tag) == unanswered => {
                self.write_setpoint_unanswered(value.as_f64(), line, out).await
            }
            Command::Tag(tag, value) => {
                self.fields.write(*tag, value, &mut self.master, line, out).await
            }
        }
    }

    fn setpoint_to_send(&self, percent: Option<f64>) -> Result<f32, Error> {
        match percent {
            _ if self.known.is_meter => refused("the instrument is a meter"),
            _ if self.known.old_firmware => {
                refused("a setpoint needs firmware A.00.28.09 or later")
            }
            Some(percent) => Ok(percent as f32),
            None => refused("the instrument takes percent only, and its range is not known"),
        }
    }

    async fn write_setpoint(
        &mut self,
        percent: Option<f64>,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let sent = self.setpoint_to_send(percent)?;
        let request = encode_variable(burkert::SOURCE_DIGITAL, sent);
        let data = self.master.write(line, burkert::WRITE_SETPOINT, &request).await?;
        match variable(&data, 0).ok_or_else(malformed)? {
            (burkert::SOURCE_DIGITAL, taken) if same_setpoint(sent, taken) => {
                out.set(Standard::SetpointPercent, taken);
                Ok(())
            }
            (burkert::SOURCE_DIGITAL, kept) => {
                refused(&format!("the instrument answered that its setpoint is {kept} %"))
            }
            _ => refused("the instrument stays on its analog input"),
        }
    }

    /// Only reading it back can tell whether the instrument took it.
    async fn write_setpoint_unanswered(
        &mut self,
        percent: Option<f64>,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let sent = self.setpoint_to_send(percent)?;
        let request = encode_variable(burkert::SOURCE_DIGITAL, sent);
        self.master.write_unanswered(line, burkert::WRITE_SETPOINT_UNANSWERED, &request).await?;
        let data = self.master.read(line, DYNAMIC_VARIABLES, &[]).await?;
        match variable(&data, SETPOINT_AT) {
            Some((PERCENT, taken)) if same_setpoint(sent, taken) => {
                out.set(Standard::SetpointPercent, taken);
                Ok(())
            }
            _ => Err(Error::Corrupt("the setpoint does not read back".into())),
        }
    }

    /// Asks for the active gas first: a total that is cleared by mistake cannot be had back.
    async fn reset_total(&mut self, line: &mut Line<'_>, out: &mut Readings) -> Result<(), Error> {
        let active = bit_fields(&self.master.read(line, burkert::BIT_FIELDS, &[]).await?)?.gas();
        out.identify_again |= active != self.known.gas;
        let gas = match active {
            None => return refused("the instrument does not tell which gas is active"),
            Some(_) if out.identify_again => return refused("the active gas has just changed"),
            Some(gas) => gas,
        };
        let data = self.master.write_setting(line, burkert::CLEAR_TOTAL, &[gas]).await?;
        if data.first() == Some(&gas) { Ok(()) } else { Err(malformed()) }
    }
}
