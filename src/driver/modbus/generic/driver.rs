//! Polls and writes the tags of a register map.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Entry, Map};
use crate::driver::modbus::{Master, Plan, Want, explain};
use crate::driver::{Driver, Error, Line, Poll, Progress};
use crate::protocol::modbus::{ExceptionCode, Request};
use crate::tag::{Command, Readings, Setpoint, Standard, TagId, Tags, Value};

/// A change in one of these puts the range and everything else in doubt.
const IDENTITY: [Standard; 3] = [Standard::SerialNumber, Standard::Model, Standard::Fluid];

pub struct Generic {
    map: Arc<Map>,
    ids: Arc<[TagId]>,
    master: Master,
    plan: Plan,
    identity: [Option<Value>; IDENTITY.len()],
}

impl Generic {
    pub fn new(map: Arc<Map>, ids: Arc<[TagId]>, tags: &Tags) -> Self {
        let want = |(entry, id): (&Entry, &TagId)| {
            let twin = entry.standard.and_then(Standard::twin);
            let computed = twin.filter(|twin| map.find(*twin).is_none()).map(TagId::from);
            let every = tags.period(*id).min(tags.period(computed.unwrap_or(*id)));
            Want { span: entry.point.span, every, tags: vec![*id] }
        };
        let readable = map.entries.iter().zip(&*ids).filter(|(entry, _)| entry.def.access.read);
        let mut wants: Vec<_> = readable.map(want).collect();
        // Without a flow, the most frequent read decides whether the instrument is online.
        let flow = [Standard::Flow, Standard::FlowPercent].map(TagId::from);
        wants.sort_by_key(|want| (!want.tags.iter().any(|tag| flow.contains(tag)), want.every));

        let mut master = Master::new(map.unit);
        (master.order, master.single_writes, master.explain) =
            (map.order, map.single_writes, refuse);
        let plan = Plan::new(wants, map.limits.clone());
        Self { map, ids, master, plan, identity: Default::default() }
    }
}

impl Map {
    /// Which entry takes a command for a standard tag, and what it is written.
    pub(super) fn target(&self, command: &Command) -> Result<(&Entry, Value), String> {
        let writable = |tag| self.find(tag).filter(|entry| entry.def.access.write);
        let coded = |tag: Standard, name: &str| {
            let entry =
                writable(tag).ok_or_else(|| format!("no register takes `{}`", tag.name()))?;
            let code = entry.code(name);
            Ok((entry, code.ok_or_else(|| format!("`values` has no code for `{name}`"))?))
        };
        match command {
            Command::Setpoint(Setpoint { percent, absolute }) => writable(Standard::Setpoint)
                .zip(absolute.map(Value::F64))
                .or(writable(Standard::SetpointPercent).zip(percent.map(Value::F64)))
                .ok_or_else(|| "this spelling of the setpoint needs a `full_scale`".into()),
            Command::ValveMode(mode) => coded(Standard::ValveMode, mode.name()),
            Command::ResetTotal => coded(Standard::ResetTotal, "reset"),
            Command::Tag(..) => Err("no register takes this tag".into()),
        }
    }
}

/// The user named each register, so a missing one stays in sight as bad and is asked for again.
fn refuse(code: ExceptionCode, request: &Request<'_>) -> Error {
    match explain(code, request) {
        Error::Unsupported(reason) => Error::Refused(reason),
        error => error,
    }
}

#[async_trait]
impl Driver for Generic {
    fn restart(&mut self) {
        self.plan.restart();
        self.master.single_writes = self.map.single_writes;
        self.identity = Default::default();
    }

    /// There is nothing to learn but that something answers; a refusal shows that too.
    async fn identify(
        &mut self,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<Progress, Error> {
        let first = self.plan.polls().first().map_or(0, |poll| poll.id);
        match self.plan.read(first, &mut self.master, line, out).await {
            Ok(None) => return Ok(Progress::More),
            Ok(Some(_)) | Err(Error::Refused(_)) => {}
            Err(error) => return Err(error),
        }
        out.measures = Some(self.map.measures);
        let setpoint =
            self.map.find(Standard::SetpointPercent).or(self.map.find(Standard::Setpoint));
        out.setpoint_step = setpoint.and_then(|entry| entry.point.step());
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
        let Some(block) = self.plan.read(id, &mut self.master, line, out).await? else {
            return Ok(());
        };
        let listed = self.plan.tags(id);
        for (entry, tag) in self.map.entries.iter().zip(&*self.ids) {
            let Some(value) = block.value(&entry.point).filter(|_| listed.contains(tag)) else {
                continue;
            };
            let value = entry.interpret(value);
            for (_, last) in IDENTITY
                .iter()
                .zip(&mut self.identity)
                .filter(|(known, _)| Some(**known) == entry.standard)
            {
                out.identify_again |= last.replace(value.clone()).is_some_and(|last| last != value);
            }
            match &entry.def.unit {
                Some(unit) => out.set_in(*tag, value, unit),
                None => out.set(*tag, value),
            }
        }
        Ok(())
    }

    async fn write(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        _out: &mut Readings,
    ) -> Result<(), Error> {
        let own = self.map.entries.iter().zip(&*self.ids).find(|(_, id)| **id == command.tag());
        let (entry, value) = match (command, own) {
            (Command::Tag(_, value), Some((entry, _))) => (entry, value.clone()),
            _ => self.map.target(command).map_err(Error::Refused)?,
        };
        let (point, secret) = (entry.point, entry.def.access.secret);
        if secret {
            self.master.write_secret(line, &point, &value).await
        } else {
            self.master.write(line, &point, &value).await
        }
    }

    async fn write_blind(&mut self, command: &Command, line: &mut Line<'_>) -> Result<(), Error> {
        let (entry, value) = self.map.target(command).map_err(Error::Refused)?;
        self.master.write_blind(line, &entry.point, &value).await
    }

    async fn resync(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        self.master.resync(line, &self.plan.fences()).await
    }
}
