//! Writes, each checked against what the instrument answers.

use super::Brooks;
use crate::driver::hart::{malformed, same_setpoint};
use crate::driver::{Error, Line};
use crate::protocol::hart::{NOT_USED, PERCENT, brooks, encode_variable, float};
use crate::tag::{Command, Readings, Setpoint, ValveMode};

impl Brooks {
    pub(super) async fn carry_out(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        match command {
            Command::Setpoint(setpoint) => self.write_setpoint(*setpoint, line, out).await,
            Command::ValveMode(mode) => self.write_valve_mode(*mode, line, out).await,
            Command::ResetTotal => {
                let reset = [brooks::TOTALIZER_RESET];
                self.link.write_setting(line, brooks::TOTALIZER_CONTROL, &reset).await.map(drop)
            }
            Command::Tag(tag, value) => {
                self.fields.write(*tag, value, &mut self.link, line, out).await
            }
        }
    }

    /// Percent goes first: the limits are in percent, and it means the same in any unit.
    async fn write_setpoint(
        &mut self,
        setpoint: Setpoint,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let (code, sent) = match (setpoint.percent, setpoint.absolute) {
            (Some(percent), _) => (PERCENT, percent as f32),
            (None, Some(absolute)) => (NOT_USED, absolute as f32),
            (None, None) => return Err(Error::Refused("the setpoint has no value".into())),
        };
        let request = encode_variable(code, sent);
        let data = self.link.write(line, brooks::WRITE_SETPOINT, &request).await?;
        self.report_setpoint(&data, out).ok_or_else(malformed)?;
        let (percent, absolute) = float(&data, 1).zip(float(&data, 6)).ok_or_else(malformed)?;
        let taken = match code {
            PERCENT => same_setpoint(sent, percent),
            _ => sent == absolute || same_setpoint(sent / absolute * percent, percent),
        };
        let kept = || format!("the instrument answered that its setpoint is {percent} %");
        if taken { Ok(()) } else { Err(Error::Refused(kept())) }
    }

    async fn write_valve_mode(
        &mut self,
        mode: ValveMode,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let code = match mode {
            ValveMode::Control => brooks::OVERRIDE_OFF,
            ValveMode::Open => brooks::OVERRIDE_OPEN,
            ValveMode::Closed => brooks::OVERRIDE_CLOSED,
            ValveMode::Hold | ValveMode::Other => {
                return Err(Error::Refused("a Brooks valve takes control, closed or open".into()));
            }
        };
        self.link.write(line, brooks::WRITE_VALVE_OVERRIDE, &[code]).await?;
        // The override pin outranks the command, which is acknowledged all the same.
        if self.link.read(line, brooks::VALVE_OVERRIDE, &[]).await?.first() != Some(&code) {
            return Err(Error::Refused(
                "the valve override pin on the instrument's connector takes precedence; the \
                 instrument may follow this command once the pin is released"
                    .into(),
            ));
        }
        self.report_override(code, out);
        Ok(())
    }
}
