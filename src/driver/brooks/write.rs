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
                self.master.write_setting(line, brooks::TOTALIZER_CONTROL, &reset).await.map(drop)
            }
            Command::Tag(tag, value) => {
                self.fields.write(*tag, value, &mut self.master, line, out).await
            }
        }
    }

    async fn write_setpoint(
        &mut self,
        setpoint: Setpoint,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let (code, sent) = spelling(setpoint)?;
        let request = encode_variable(code, sent);
        let data = self.master.write(line, brooks::WRITE_SETPOINT, &request).await?;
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
        self.master.write(line, brooks::WRITE_VALVE_OVERRIDE, &[override_code(mode)?]).await?;
        self.confirm_valve_mode(mode, line, out).await
    }

    pub(super) async fn confirm_valve_mode(
        &mut self,
        mode: ValveMode,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let code = override_code(mode)?;
        // The override pin outranks the command, which is acknowledged all the same.
        if self.master.read(line, brooks::VALVE_OVERRIDE, &[]).await?.first() != Some(&code) {
            return Err(Error::NotShown(
                "the valve override pin on the instrument's connector takes precedence; the \
                 instrument may follow this command once the pin is released"
                    .into(),
            ));
        }
        self.report_override(code, out);
        Ok(())
    }
}

/// The command and the data that write a setpoint or a valve mode.
pub fn request(command: &Command) -> Result<(u8, Vec<u8>), Error> {
    match command {
        Command::Setpoint(setpoint) => {
            let (code, value) = spelling(*setpoint)?;
            Ok((brooks::WRITE_SETPOINT, encode_variable(code, value).into()))
        }
        Command::ValveMode(mode) => Ok((brooks::WRITE_VALVE_OVERRIDE, vec![override_code(*mode)?])),
        _ => Err(Error::Unsupported("neither a setpoint nor a valve mode".into())),
    }
}

/// Percent goes first: the limits are in percent, and it means the same in any unit.
fn spelling(setpoint: Setpoint) -> Result<(u8, f32), Error> {
    match (setpoint.percent, setpoint.absolute) {
        (Some(percent), _) => Ok((PERCENT, percent as f32)),
        (None, Some(absolute)) => Ok((NOT_USED, absolute as f32)),
        (None, None) => Err(Error::Refused("the setpoint has no value".into())),
    }
}

fn override_code(mode: ValveMode) -> Result<u8, Error> {
    match mode {
        ValveMode::Control => Ok(brooks::OVERRIDE_OFF),
        ValveMode::Open => Ok(brooks::OVERRIDE_OPEN),
        ValveMode::Closed => Ok(brooks::OVERRIDE_CLOSED),
        ValveMode::Hold | ValveMode::Other => {
            Err(Error::Refused("a Brooks valve takes control, closed or open".into()))
        }
    }
}
