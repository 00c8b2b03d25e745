//! The steps of the `burkert-modbus` driver.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;

use super::identity;
use super::list::{Extra, List};
use super::readings::{self, Known, Sample};
use super::unit::FlowUnit;
use crate::driver::modbus::{Block, Limits, Master, Plan, Point, Want};
use crate::driver::{Driver, Error, Handover, Line, Poll, Progress};
use crate::protocol::modbus::Span;
use crate::tag::{Command, Readings, Reason, Setpoint, Standard, Tag, TagId, Tags, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    Unit,
    Gas,
    FullScale,
    SerialNumber,
    Model,
    Firmware,
    Timeout,
}

/// What could change the later ones is read first, so that a change midway shows in the polls.
const IDENTIFICATION: [Step; 7] = [
    Step::Unit,
    Step::SerialNumber,
    Step::Gas,
    Step::FullScale,
    Step::Model,
    Step::Firmware,
    Step::Timeout,
];

pub struct Burkert {
    master: Master,
    list: &'static List,
    tags: Tags,
    extras: BTreeMap<TagId, Extra>,
    plan: Plan,
    steps_done: usize,
    known: Known,
    /// Registers as identification found them. A change in any of them calls for a new one.
    watched: Vec<Block>,
    flow_answered: bool,
    /// From the last identification that came to its end.
    last_known: Option<Known>,
}

impl Burkert {
    pub fn new(address: u8, list: &'static List, tags: &Tags) -> Self {
        let extra = |tag: &Tag| Some((tag.id, list.extra(&tag.def.name)?));
        let mut master = Master::new(address);
        // Function 6 is answered with a copy of itself, which an adapter's echo could pass for.
        master.single_writes = false;
        let mut driver = Self {
            master,
            list,
            tags: tags.clone(),
            extras: tags.extras().filter_map(extra).collect(),
            plan: Plan::new(Vec::new(), Limits::default()),
            steps_done: 0,
            known: Known::default(),
            watched: Vec::new(),
            flow_answered: false,
            last_known: None,
        };
        driver.plan.set_wants(driver.wants());
        driver
    }

    fn period(&self, tag: Standard) -> Duration {
        // Of a tag with two spellings, the shorter period counts. The alarms need the valve mode.
        let partner = if tag == Standard::ValveMode { Some(Standard::Alarms) } else { tag.twin() };
        self.tags.period(tag).min(self.tags.period(partner.unwrap_or(tag)))
    }

    fn wants(&self) -> Vec<Want> {
        let standard = Standard::ALL.into_iter().filter_map(|tag| {
            let span = readings::span(self.list, &self.known, tag)?;
            Some(Want { span, every: self.period(tag), tags: vec![tag.into()] })
        });
        let readable = self.tags.extras().filter(|tag| tag.def.access.read);
        let extras = readable.filter_map(|tag| {
            let span = self.extras.get(&tag.id)?.point.span;
            Some(Want { span, every: tag.period, tags: vec![tag.id] })
        });
        let (fast, slow) = (self.period(Standard::Flow), self.tags.slow_period());
        let beside_flow = self.list.beside_flow.iter().map(|span| (*span, fast));
        let watched = [self.list.gas, self.list.full_scale.span, self.list.serial_number.span];
        let unreported = beside_flow.chain(watched.map(|span| (span, slow)));
        let unreported = unreported.map(|(span, every)| Want { span, every, tags: Vec::new() });
        standard.chain(extras).chain(unreported).collect()
    }

    fn span_of(&self, step: Step) -> Span {
        match step {
            Step::Unit => self.list.unit,
            Step::Gas => self.list.gas,
            Step::FullScale => self.list.full_scale.span,
            Step::SerialNumber => self.list.serial_number.span,
            Step::Model => self.list.model.span,
            Step::Firmware => self.list.firmware,
            Step::Timeout => self.list.timeout.span,
        }
    }

    fn learn(&mut self, step: Step, block: Block, out: &mut Readings) {
        let number = |point: &Point| block.value(point).and_then(|value| value.as_f64());
        match step {
            Step::Unit => self.known.unit = FlowUnit::from_registers(&block.words),
            Step::FullScale => self.known.full_scale = number(&self.list.full_scale),
            Step::Gas | Step::SerialNumber => {}
            Step::Model => {
                self.report(Standard::Model.into(), &block, out);
                let model = out.value(Standard::Model).and_then(Value::as_text);
                self.known.is_meter = model.is_some_and(identity::is_meter);
                return;
            }
            Step::Firmware => return self.report(Standard::Firmware.into(), &block, out),
            Step::Timeout => return self.check_timeout(number(&self.list.timeout)),
        }
        self.watched.push(block);
    }

    /// The config can only assume the timeout; here is the real one.
    fn check_timeout(&self, seconds: Option<f64>) {
        let Some(seconds) = seconds.filter(|seconds| *seconds > 0.0) else { return };
        let pause = self.wants().iter().map(|want| want.every).min().unwrap_or_default();
        if !self.known.is_meter && pause.as_secs_f64() >= seconds {
            tracing::warn!(
                "the Bürkert at address {} closes its valve after {seconds} s without a request, \
                 but is polled only every {pause:?}",
                self.master.unit
            );
        }
    }

    fn has_changed(&self, block: &Block) -> bool {
        self.watched.iter().any(|was| block.words(was.span).is_some_and(|now| now != was.words))
    }

    fn report(&self, tag: TagId, block: &Block, out: &mut Readings) {
        let understood = match tag.standard() {
            Some(tag) => Sample { list: self.list, known: &self.known, block }.report(tag, out),
            None => self.extra_value(tag, block).map(|value| out.set(tag, value)),
        };
        if understood.is_none() {
            out.bad(tag, Reason::NOT_UNDERSTOOD);
        }
    }

    fn extra_value(&self, tag: TagId, block: &Block) -> Option<Value> {
        let point = self.extras.get(&tag)?.point;
        match self.tags.get(tag)?.def.kind {
            Type::Text => identity::hardware(block.words(point.span)?),
            _ => block.value(&point),
        }
    }

    /// The unit's registers exist in one list only, and the same address means another thing in
    /// the other: list 1's setpoint is list 0's autotune and address.
    fn wrong_list(&self) -> Error {
        let (ours, other) = (self.list.number, self.list.number ^ 1);
        Error::Refused(format!(
            "the instrument does not answer to register list {ours}; if it is a Bürkert, \
             set `register_list = {other}`"
        ))
    }

    /// The register that takes a setpoint or a valve mode, and the number for it.
    fn valve_register(&self, command: &Command, known: &Known) -> Result<(Point, f64), Error> {
        match command {
            _ if known.is_meter => {
                Err(Error::Refused("the instrument is a meter: it has no valve".into()))
            }
            Command::Setpoint(setpoint) => self.setpoint_register(*setpoint, known),
            _ => {
                let mut codes = self.list.valve_codes.iter();
                let code = codes.find(|(mode, _)| *command == Command::ValveMode(*mode));
                let unknown = || Error::Refused("this valve mode cannot be written".into());
                Ok((self.list.function, code.ok_or_else(unknown)?.1.into()))
            }
        }
    }

    fn setpoint_register(&self, setpoint: Setpoint, known: &Known) -> Result<(Point, f64), Error> {
        let is_physical = matches!(known.unit, FlowUnit::Physical(_));
        let scaled = || Some(setpoint.percent? * known.one_percent()?);
        let float = setpoint.absolute.filter(|value| is_physical || *value == 0.0).or_else(scaled);
        let per_mille = || Some((self.list.setpoint_per_mille?, setpoint.percent? * 10.0));
        float.map(|number| (self.list.setpoint, number)).or_else(per_mille).ok_or_else(|| {
            Error::Refused("the instrument gives no range to convert the setpoint with".into())
        })
    }

    async fn write_extra(
        &mut self,
        tag: TagId,
        value: &Value,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let found = self.extras.get(&tag).copied().zip(self.tags.get(tag));
        let (Extra { point, code }, Tag { def, .. }) =
            found.ok_or_else(|| Error::Refused("this register list has no such tag".into()))?;
        if code.is_some() && *value == Value::Bool(false) {
            return Ok(());
        }
        if def.name == "start_autotune" && self.master.read_point(line, &point).await? != 0.into() {
            return Err(Error::Refused("autotune starts only in the normal operating mode".into()));
        }
        self.master.write(line, &point, &code.map_or_else(|| value.clone(), Value::from)).await?;
        out.identify_again = ["active_gas", "restart"].contains(&def.name.as_str());
        Ok(())
    }
}

#[async_trait]
impl Driver for Burkert {
    fn restart(&mut self) {
        (self.steps_done, self.known, self.flow_answered) = Default::default();
        self.watched.clear();
        self.plan.restart();
    }

    async fn identify(
        &mut self,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<Progress, Error> {
        if let Some(&step) = IDENTIFICATION.get(self.steps_done) {
            match self.master.read(line, self.span_of(step)).await {
                Ok(block) => self.learn(step, block, out),
                Err(Error::Unsupported(_)) if step == Step::Unit => return Err(self.wrong_list()),
                Err(Error::Unsupported(_)) => {}
                Err(Error::Refused(_)) if matches!(step, Step::Firmware | Step::Timeout) => {}
                Err(error) => return Err(error),
            }
            self.steps_done += 1;
        }
        if self.steps_done < IDENTIFICATION.len() {
            return Ok(Progress::More);
        }
        self.plan.set_wants(self.wants());
        self.last_known = Some(self.known.clone());
        Ok(Progress::Done)
    }

    fn polls(&self) -> Vec<Poll> {
        self.plan.polls()
    }

    async fn poll(
        &mut self,
        id: usize,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let is_flow = self.plan.tags(id).contains(&Standard::Flow.into());
        let has_alarms = self.plan.tags(id).contains(&Standard::Alarms.into());
        if has_alarms {
            self.known.bits = None;
        }
        let block = match self.plan.read(id, &mut self.master, line, out).await {
            Err(Error::Unsupported(_)) if is_flow => {
                out.identify_again = self.flow_answered;
                return Err(self.wrong_list());
            }
            Ok(None) => {
                // Registers that were there have gone: the list has been switched.
                out.identify_again = is_flow && self.flow_answered;
                return Ok(());
            }
            Ok(Some(block)) => block,
            Err(error) => return Err(error),
        };
        if self.has_changed(&block) {
            out.identify_again = true;
            return Ok(());
        }
        self.flow_answered |= is_flow;
        let before = self.known.alarms(self.list);
        self.known.note_status(self.list, &block);
        // List 0 has the function in another read than the alarms, which must not wait a turn.
        if !has_alarms && self.known.alarms(self.list) != before {
            self.report(Standard::Alarms.into(), &block, out);
        }
        self.plan.tags(id).iter().for_each(|tag| self.report(*tag, &block, out));
        Ok(())
    }

    async fn write(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let (point, number) = match command {
            Command::Setpoint(_) | Command::ValveMode(_) => {
                self.valve_register(command, &self.known)?
            }
            Command::ResetTotal => (self.list.reset_total, 1.0),
            Command::Tag(tag, value) => return self.write_extra(*tag, value, line, out).await,
        };
        self.master.write(line, &point, &number.into()).await
    }

    fn hand_over(&mut self) -> Option<Handover> {
        Some(Box::new((self.list.number, self.last_known.take()?)))
    }

    fn take_over(&mut self, handover: Handover) {
        let earlier = handover.downcast::<(u8, Known)>().ok();
        self.last_known = earlier.filter(|it| it.0 == self.list.number).map(|it| it.1);
    }

    async fn write_blind(&mut self, command: &Command, line: &mut Line<'_>) -> Result<(), Error> {
        // Under list 0, the registers of list 1's setpoint start autotune and set the address.
        if (self.list.number, command.tag()) == (1, Standard::Setpoint.into())
            && self.last_known.is_none()
        {
            return Err(Error::Refused("the instrument has never shown its register list".into()));
        }
        let (point, number) =
            self.valve_register(command, &self.last_known.clone().unwrap_or_default())?;
        self.master.write_blind(line, &point, &number.into()).await
    }

    async fn resync(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        let list = self.list;
        self.master.resync(line, &[list.flow.span, list.errors, list.fluid]).await
    }
}
