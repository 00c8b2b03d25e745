//! Finding the instrument, and reading what changes only with its configuration.

use super::alarms::Details;
use super::{Brooks, Target};
use crate::driver::hart::{malformed, optional, unit};
use crate::driver::{Driver, Error, Line, Progress};
use crate::protocol::hart::{brooks, command, packed};
use crate::tag::{Readings, Standard, Unit, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum Step {
    #[default]
    Find,
    CheckTag,
    Settings,
    Fluid,
    SerialNumber,
    Model,
    Firmware,
}

/// What gives a flow its meaning.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub gas: u8,
    pub reference: u8,
    pub unit_code: u8,
    /// `None` if the manual does not list the unit or the reference.
    pub unit: Option<Unit>,
}

impl Settings {
    pub fn parse(data: &[u8]) -> Result<Self, Error> {
        let &[gas, reference, unit_code, ..] = data else { return Err(malformed()) };
        let mut settings = Self { gas, reference, unit_code, unit: None };
        settings.unit = settings.prefix().and_then(|prefix| unit(unit_code, prefix));
        Ok(settings)
    }

    /// The conditions at calibration can be any, so they get no letter.
    fn prefix(&self) -> Option<&'static str> {
        ["N", "S", ""].get(usize::from(self.reference)).copied()
    }
}

#[derive(Debug, Default)]
pub struct Known {
    step: Step,
    /// `None` before they are read, and for an instrument without #193.
    pub settings: Option<Settings>,
    pub full_scale: Option<f32>,
    pub details: Details,
}

impl Known {
    pub fn gas(&self) -> Option<u8> {
        match &self.settings {
            Some(settings) => Some(settings.gas),
            // Before identification, the polls are those of a typical instrument.
            None => (self.step == Step::Find).then_some(1),
        }
    }

    /// The letter in front of a volume.
    pub fn prefix(&self) -> Option<&'static str> {
        self.settings.as_ref().map_or(Some(""), Settings::prefix)
    }
}

impl Brooks {
    pub(super) async fn identify_step(
        &mut self,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<Progress, Error> {
        let step = self.known.step;
        let next = match step {
            Step::Find => Some(self.find(line).await?),
            Step::CheckTag => Some(self.check_tag(line).await?),
            Step::Settings => Some(self.read_settings(line).await?),
            Step::Fluid => {
                self.read_fluid(line, out).await?;
                Some(Step::SerialNumber)
            }
            Step::SerialNumber => {
                self.read_text(brooks::SERIAL_NUMBER, Standard::SerialNumber, line, out).await?;
                Some(Step::Model)
            }
            Step::Model => {
                self.read_text(brooks::MODEL_NUMBER, Standard::Model, line, out).await?;
                Some(Step::Firmware)
            }
            Step::Firmware => {
                self.read_text(brooks::FIRMWARE, Standard::Firmware, line, out).await?;
                None
            }
        };
        // What the first reply flags happened before anything was read.
        if self.take_change() && step != Step::Find {
            self.restart();
            return Ok(Progress::More);
        }
        self.known.details.follow(self.master.flags());
        self.known.step = next.unwrap_or(step);
        Ok(if next.is_some() { Progress::More } else { Progress::Done })
    }

    async fn find(&mut self, line: &mut Line<'_>) -> Result<Step, Error> {
        let Target::Tag(name) = &self.target else {
            self.master.identify(line, command::IDENTITY, &[]).await?;
            return Ok(Step::Settings);
        };
        let identity = self.master.identify(line, brooks::IDENTITY_BY_TAG, name).await?;
        self.master.address = identity.long_address();
        Ok(Step::CheckTag)
    }

    /// A reply to #11 names neither the tag nor, in its address, the sender. It may have been a
    /// neighbour's late one.
    async fn check_tag(&mut self, line: &mut Line<'_>) -> Result<Step, Error> {
        let data = self.master.read(line, brooks::TAG_DESCRIPTOR_DATE, &[]).await?;
        if matches!(&self.target, Target::Tag(name) if data.starts_with(name)) {
            self.found_at = Some(self.master.address);
            return Ok(Step::Settings);
        }
        self.restart();
        Err(Error::Corrupt("an instrument with another tag name answered".into()))
    }

    async fn read_settings(&mut self, line: &mut Line<'_>) -> Result<Step, Error> {
        match self.master.read(line, brooks::SETTINGS, &[]).await {
            Err(Error::Unsupported(_)) => Ok(Step::SerialNumber),
            reply => {
                self.known.settings = Some(Settings::parse(&reply?)?);
                Ok(Step::Fluid)
            }
        }
    }

    async fn read_fluid(&mut self, line: &mut Line<'_>, out: &mut Readings) -> Result<(), Error> {
        let gas = self.known.gas();
        let reply = optional(self.master.read(line, brooks::GAS_NAME, gas.as_slice()).await)?;
        match reply.as_deref() {
            Some([echo, name @ ..]) if Some(*echo) == gas => {
                out.set(Standard::Fluid, Value::latin1(name));
            }
            Some(_) => return Err(malformed()),
            None => out.absent(Standard::Fluid),
        }
        Ok(())
    }

    async fn read_text(
        &mut self,
        command: u8,
        tag: Standard,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        match optional(self.master.read(line, command, &[]).await)? {
            Some(data) if command == brooks::FIRMWARE => out.set(tag, Value::latin1(&data)),
            Some(data) => out.set(tag, Value::text(&packed::unpack(&data))),
            None => out.absent(tag),
        }
        Ok(())
    }
}
