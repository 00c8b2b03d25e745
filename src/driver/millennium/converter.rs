//! The driver of one converter.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;

use super::batch::{Batcher, Seen};
use super::block::{self, Block, HEAT_FORMAT, Kind, Point};
use super::link::{Carrier, Link, corrupt};
use super::model::{Model, Variant};
use super::plan::{Planner, Step, Task};
use super::setpoint::{self, Held};
use super::setting::Setting;
use super::source::Source;
use super::{archive, sample};
use crate::driver::catalogue::Catalogue;
use crate::driver::{ArchivePage, Driver, Effect, Error, Handover, Line, Poll, Progress};
use crate::protocol::dpp::bcp;
use crate::tag::{Command, Quantity, Readings, Setpoint, Standard, TagId, Tags, Value};

/// The id of the poll that repeats the setpoint. The others are places in `tasks`.
const REFRESH: usize = usize::MAX;
const RESET_TOTALS_COIL: u16 = 2;
const ONLY_ML212: &str = "only an ML212 takes a setpoint, and only over DPP";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Name,
    HeatLayout,
    Serial,
}

/// What a converter says that it is.
#[derive(PartialEq)]
struct Name {
    model: Value,
    firmware: Value,
    batching: bool,
}

pub struct Converter {
    link: Link,
    catalogue: &'static Catalogue,
    refresh: Duration,
    tags: Tags,
    stage: Stage,
    name: Option<Name>,
    variant: Variant,
    serial: Option<Value>,
    /// The range as last read in text, by which the registers' flow gets its unit.
    range: Option<Quantity>,
    held: Option<Held>,
    batch_seen: Seen,
    sources: Vec<(TagId, Source)>,
    tasks: Vec<Task>,
}

impl Converter {
    pub fn new(link: Link, catalogue: &'static Catalogue, refresh: Duration, tags: &Tags) -> Self {
        // Only a guess, by which the line's load is predicted.
        let controls = tags.get(Standard::SetpointPercent).is_some_and(|tag| tag.writable);
        let model = if controls { Model::Ml212 } else { Model::Ml210 };
        let mut converter = Self {
            link,
            catalogue,
            refresh,
            tags: tags.clone(),
            stage: Stage::Name,
            name: None,
            variant: Variant { model, batching: false, heat: None },
            serial: None,
            range: None,
            held: None,
            batch_seen: Seen::default(),
            sources: Vec::new(),
            tasks: Vec::new(),
        };
        converter.plan(true);
        converter
    }

    fn planner(&self, has_serial: bool) -> Planner<'_> {
        Planner { link: &self.link, tags: &self.tags, variant: self.variant, has_serial }
    }

    fn plan(&mut self, has_serial: bool) {
        let sources = self.tags.extras().filter_map(|tag| {
            let entry = self.catalogue.find(&tag.def.name)?;
            Some((tag.id, Source::parse(&entry.source, tag, self.variant)?))
        });
        self.sources = sources.collect();
        self.tasks = self.planner(has_serial).plan(&self.sources);
    }

    /// Also gives the options, where the protocol has them.
    async fn read_name(&self, line: &mut Line<'_>) -> Result<(Name, u16), Error> {
        let Carrier::Dpp(dpp) = self.link.carrier else {
            let (model, firmware) = sample::read_name(&self.link, line).await?;
            return Ok((Name { model, firmware, batching: false }, 0));
        };
        let reply: [u8; 10] = dpp.fixed(line, Effect::Read, bcp::IDENTITY, &[]).await?;
        let bcp::Identity { name, version: (major, minor), options } =
            bcp::Identity::decode(&reply).ok_or_else(|| corrupt("no identity"))?;
        let (model, firmware) = (Value::latin1(&name), Value::text(&format!("{major}.{minor:02}")));
        let batching =
            options & bcp::Identity::BATCHING != 0 && Model::named(&model.to_string()).may_batch();
        Ok((Name { model, firmware, batching }, options))
    }

    async fn read_block(&self, span: &Range<u8>, line: &mut Line<'_>) -> Result<Block, Error> {
        let (start, length) = (span.start, span.end - span.start);
        let bytes = match self.link.carrier {
            Carrier::Dpp(dpp) => dpp.process(line, start, length).await?,
            Carrier::Modbus(modbus) => {
                modbus.registers(line, (start / 2).into(), (length / 2).into()).await?
            }
            Carrier::Htp(_) => Vec::new(),
        };
        Ok(Block { start, bytes })
    }

    async fn poll_block(
        &mut self,
        span: &Range<u8>,
        points: &[Point],
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let Some(layout) = self.planner(false).layout() else { return Ok(()) };
        let block = self.read_block(span, line).await?;
        let (bare, whole): (Vec<&Point>, Vec<_>) =
            points.iter().partition(|point| point.kind == Kind::BareFlow);
        out.updates.extend(whole.into_iter().map(|point| (point.tag, layout.read(&block, *point))));
        let Some((flow, percent)) =
            bare.first().and_then(|point| block.f32(point.at).zip(block.f32(0)))
        else {
            return Ok(());
        };
        match &self.range {
            Some(range) if flow.is_nan() || sample::fits_range(flow, percent, range) => {
                out.set_in(Standard::Flow, flow, &range.unit)
            }
            // The unit or the range has changed: take the flow as text, which names its unit.
            _ => {
                let mut flow = Readings::default();
                self.range =
                    sample::read_range(&self.link, self.variant.model, line, out, &mut flow)
                        .await?;
                out.updates.extend(flow.updates);
            }
        }
        Ok(())
    }

    async fn refresh(&mut self, line: &mut Line<'_>, out: &mut Readings) -> Result<(), Error> {
        let (Some(held), Carrier::Dpp(dpp)) = (&self.held, self.link.carrier) else {
            return Ok(());
        };
        if let Some(reason) = held.refresh(&self.link, dpp, line).await? {
            tracing::warn!(
                address = dpp.address,
                "the ML212's setpoint is no longer refreshed: {reason}"
            );
            self.held = None;
            out.replan = true;
        }
        Ok(())
    }

    async fn write_setpoint(
        &mut self,
        setpoint: Setpoint,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let (Carrier::Dpp(dpp), Model::Ml212) = (self.link.carrier, self.variant.model) else {
            return Err(Error::Refused(ONLY_ML212.into()));
        };
        let percent = setpoint
            .percent
            .ok_or_else(|| Error::Refused("the converter's range is not known".into()))?;
        let percent = setpoint::write(dpp, percent, line).await?;
        out.set(Standard::SetpointPercent, percent);
        out.replan = self.held.replace(Held { percent, serial: self.serial.clone() }).is_none();
        Ok(())
    }

    async fn write_tag(
        &mut self,
        tag: TagId,
        value: &Value,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let source = self.sources.iter().find(|(known, _)| *known == tag).map(|(_, source)| source);
        match (source, self.link.carrier) {
            (Some(Source::Setting(setting)), _) => {
                setting.write(value, &self.link, line, out).await
            }
            (Some(Source::Batch(control)), _) => {
                self.batcher()?.write(*control, value, &mut self.batch_seen, line).await
            }
            (Some(Source::Memory(index, field)), _) => {
                self.batcher()?.write_memory(*index, *field, value, line).await
            }
            (Some(Source::ResetTotals), _) if *value == Value::Bool(false) => Ok(()),
            (Some(Source::ResetTotals), Carrier::Modbus(modbus)) => {
                modbus.trigger(line, Effect::Write, RESET_TOTALS_COIL).await
            }
            (Some(Source::ResetTotals), Carrier::Dpp(dpp)) => {
                match dpp.fixed(line, Effect::Write, bcp::CLOCK, &bcp::RESET_TOTALS).await? {
                    bcp::RESET_TOTALS => Ok(()),
                    _ => Err(corrupt("the reset was not repeated")),
                }
            }
            (Some(Source::Block(Some((Kind::Clock, _)))), Carrier::Dpp(dpp)) => {
                let minutes = value.as_text().and_then(|text| bcp::minutes_of(text.parse().ok()?));
                let minutes = minutes.ok_or_else(|| {
                    Error::Refused(
                        "clock takes a time from 1992 to 2091, like 2026-01-05T08:00".into(),
                    )
                })?;
                let set = u32::from_be_bytes(
                    dpp.fixed(line, Effect::Write, bcp::CLOCK, &minutes.to_be_bytes()).await?,
                );
                let time = block::time(set).filter(|_| set.abs_diff(minutes) <= 1);
                out.set(
                    tag,
                    time.ok_or_else(|| Error::Refused("the converter shows another time".into()))?,
                );
                Ok(())
            }
            _ => Err(Error::Refused("this model has no such setting".into())),
        }
    }

    fn batcher(&self) -> Result<Batcher, Error> {
        let usable = |batcher: &Batcher| match batcher {
            Batcher::Dpp(_) => self.variant.batching,
            Batcher::Modbus(..) => self.variant.model.may_batch(),
        };
        let batcher = Batcher::on(self.link).filter(usable);
        batcher.ok_or_else(|| {
            Error::Refused("the converter has no batch function, or it is off".into())
        })
    }
}

#[async_trait]
impl Driver for Converter {
    fn restart(&mut self) {
        self.stage = Stage::Name;
        self.range = None;
        // Only a serial number can show that the converter is still the one that was written to.
        self.held.take_if(|held| held.serial.is_none());
    }

    fn hand_over(&mut self) -> Option<Handover> {
        Some(Box::new(self.held.take()?))
    }

    fn take_over(&mut self, handover: Handover) {
        self.held = handover.downcast().ok().map(|held| *held);
        self.restart();
    }

    async fn identify(
        &mut self,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<Progress, Error> {
        self.stage = match self.stage {
            Stage::Name => {
                let (name, _) = self.read_name(line).await?;
                let model = Model::named(&name.model.to_string());
                out.set(Standard::Model, name.model.clone());
                out.set(Standard::Firmware, name.firmware.clone());
                self.variant = Variant { model, batching: name.batching, heat: None };
                self.name = Some(name);
                let has_heat =
                    matches!((self.link.carrier, model), (Carrier::Dpp(_), Model::Ml211));
                if has_heat { Stage::HeatLayout } else { Stage::Serial }
            }
            Stage::HeatLayout => {
                self.variant.heat = self.read_block(&HEAT_FORMAT, line).await?.heat_layout();
                Stage::Serial
            }
            Stage::Serial => {
                self.serial = sample::read_serial(&self.link, line).await?;
                if let Some(serial) = &self.serial {
                    out.set(Standard::SerialNumber, serial.clone());
                }
                self.held.take_if(|held| {
                    held.serial != self.serial || self.variant.model != Model::Ml212
                });
                self.plan(self.serial.is_some());
                return Ok(Progress::Done);
            }
        };
        Ok(Progress::More)
    }

    fn polls(&self) -> Vec<Poll> {
        let poll = |(id, Task { step, every }): (usize, &Task)| Poll {
            id,
            every: *every,
            tags: step.tags(),
            bytes: step.bytes(&self.link),
        };
        let bytes = self.link.cost(1) + 25 + 18;
        let refresh = self.held.as_ref().map(|_| Poll {
            id: REFRESH,
            every: self.refresh,
            tags: Vec::new(),
            bytes,
        });
        self.tasks.iter().enumerate().map(poll).chain(refresh).collect()
    }

    async fn poll(
        &mut self,
        id: usize,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        if id == REFRESH {
            return self.refresh(line, out).await;
        }
        let Some(Task { step, every }) = self.tasks.get(id).cloned() else { return Ok(()) };
        let link = self.link;
        match step {
            Step::Block(span, points) => self.poll_block(&span, &points, line, out).await?,
            Step::Flow { with_alarms } => sample::read_flow(&link, with_alarms, line, out).await?,
            Step::Alarms => sample::read_alarms(&link, line, out).await?,
            Step::Range => {
                let unused = &mut Readings::default();
                self.range =
                    sample::read_range(&link, self.variant.model, line, out, unused).await?;
            }
            Step::Text(setting) => setting.read_text(&link, self.catalogue, line, out).await?,
            Step::Numbers(settings) => {
                if !Setting::read_numbers(&settings, &link, line, out).await? {
                    let mut singles = settings
                        .into_iter()
                        .map(|one| Task { step: Step::Numbers(vec![one]), every });
                    self.tasks.splice(id..=id, singles.next());
                    self.tasks.extend(singles);
                    out.replan = true;
                }
            }
            Step::Name(options_tag) => {
                let (name, options) = self.read_name(line).await?;
                out.identify_again = Some(name) != self.name;
                if let Some(tag) = options_tag {
                    out.set(tag, options);
                }
            }
            Step::Serial => match sample::read_serial(&link, line).await? {
                Some(serial) if Some(&serial) == self.serial.as_ref() => {
                    out.set(Standard::SerialNumber, serial)
                }
                _ => out.identify_again = true,
            },
            Step::Batch(tag, control) => out.set(tag, self.batcher()?.read(control, line).await?),
            Step::Memory(index, fields) => {
                self.batcher()?.read_memory(index, &fields, line, out).await?
            }
            Step::Diagnostic(tag, function) => {
                if let Carrier::Modbus(modbus) = link.carrier {
                    out.set(tag, modbus.counter(line, function).await?);
                }
            }
        }
        Ok(())
    }

    async fn write(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        match command {
            Command::Setpoint(setpoint) => self.write_setpoint(*setpoint, line, out).await,
            Command::Tag(tag, value) => self.write_tag(*tag, value, line, out).await,
            // The binary resets are acknowledged even when the menu exempts this totalizer.
            Command::ResetTotal => match self
                .tags
                .get(Standard::ResetTotal)
                .and_then(|tag| Setting::new(tag, "VTTPR", &["execute"]))
            {
                Some(reset) => reset.write(&Value::Bool(true), &self.link, line, out).await,
                None => Err(Error::Refused("the device has no `reset_total`".into())),
            },
            Command::ValveMode(_) => {
                Err(Error::Refused("the valve mode is set only at the converter".into()))
            }
        }
    }

    async fn confirm(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        _out: &mut Readings,
    ) -> Result<(), Error> {
        match self.sources.iter().find(|(tag, _)| *tag == command.tag()) {
            Some((_, Source::Batch(control))) => {
                self.batcher()?.confirm(*control, &mut self.batch_seen, line).await
            }
            _ => Ok(()),
        }
    }

    async fn write_blind(&mut self, command: &Command, line: &mut Line<'_>) -> Result<(), Error> {
        let is_other_model = self.name.is_some() && self.variant.model != Model::Ml212;
        match (command, self.link.carrier) {
            (Command::Setpoint(Setpoint { percent: Some(percent), .. }), Carrier::Dpp(dpp))
                if !is_other_model =>
            {
                let percent = (*percent as f32).abs();
                self.held = Some(Held { percent, serial: self.serial.clone() });
                setpoint::send(dpp, percent, Effect::Write, line).await
            }
            _ => Err(Error::Refused(ONLY_ML212.into())),
        }
    }

    async fn resync(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        match self.link.carrier {
            Carrier::Dpp(dpp) => dpp.resync(line).await,
            Carrier::Htp(htp) => htp.resync(line).await,
            Carrier::Modbus(modbus) => modbus.resync(line).await,
        }
    }

    async fn archive(
        &mut self,
        kind: &str,
        cursor: u64,
        line: &mut Line<'_>,
    ) -> Result<ArchivePage, Error> {
        archive::page(&self.link, self.variant.model, kind, cursor, line).await
    }
}
