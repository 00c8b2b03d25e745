//! Which commands recur, and which tags their replies give.

use super::identify::Settings;
use super::{Brooks, Target};
use crate::driver::hart::{Plan, Query, flow_query, malformed, unit};
use crate::driver::{Error, Line, Poll};
use crate::protocol::hart::command::{DYNAMIC_VARIABLES, IDENTITY, PRIMARY_VARIABLE};
use crate::protocol::hart::{NOT_USED, PERCENT, brooks, variable};
use crate::tag::{Readings, Reason, Standard, ValveMode};

/// Commands whose reply starts with the gas that was asked about.
const ECHO_THE_GAS: [u8; 2] = [brooks::GAS_NAME, 151];

impl Brooks {
    pub(super) fn plan(&self) -> Vec<Poll> {
        let (tags, slow) = (&self.tags, self.tags.slow_period());
        let mut plan = Plan::new(&self.master, tags);
        let flow = self.flow_command();
        plan.report(flow, Standard::Flow);
        plan.report(flow, Standard::Alarms);
        if self.known.details.flagged {
            plan.repeat(brooks::ADDITIONAL_STATUS, tags.period(Standard::Alarms));
        }
        plan.report(brooks::SETPOINT, Standard::Setpoint);
        plan.report(brooks::SETPOINT, Standard::SetpointPercent);
        plan.report(DYNAMIC_VARIABLES, Standard::Temperature);
        plan.report(brooks::VALVE_DRIVE, Standard::ValvePercent);
        plan.report(brooks::VALVE_OVERRIDE, Standard::ValveMode);
        plan.report(brooks::TOTAL, Standard::Total);
        if let Some(gas) = self.known.gas() {
            let in_percent = self.known.settings.as_ref().is_some_and(|s| s.unit_code == PERCENT);
            if !in_percent {
                plan.report(Query::for_gas(brooks::FULL_SCALE, gas), Standard::FullScale);
            }
            plan.repeat(brooks::SETTINGS, slow);
        }
        // Another instrument would not answer to this one's long address.
        if matches!(self.target, Target::Polling(_)) {
            plan.repeat(IDENTITY, slow);
        }
        self.fields.plan(&mut plan, self.known.gas());
        plan.polls
    }

    fn flow_command(&self) -> u8 {
        flow_query(&self.master, &self.tags, self.tags.period(Standard::Temperature))
    }

    pub(super) async fn read(
        &mut self,
        id: usize,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let query = Query::from_id(id);
        let data = self.master.poll(line, query).await?;
        if ECHO_THE_GAS.contains(&query.command) && data.first() != query.gas.as_ref() {
            return Err(malformed());
        }
        self.report_standard(query, &data, out).ok_or_else(malformed)?;
        let prefix = self.known.prefix().unwrap_or_default();
        self.fields.report(query, &data, self.known.gas(), prefix, out);
        Ok(())
    }

    fn report_standard(&mut self, query: Query, data: &[u8], out: &mut Readings) -> Option<()> {
        match query.command {
            IDENTITY => out.identify_again |= self.master.is_swapped(data),
            brooks::SETTINGS => {
                out.identify_again |= Settings::parse(data).ok() != self.known.settings;
            }
            PRIMARY_VARIABLE => self.report_flow(variable(data, 0)?, out),
            DYNAMIC_VARIABLES => {
                if self.flow_command() == DYNAMIC_VARIABLES {
                    self.report_flow(variable(data, 4)?, out);
                }
                report_temperature(variable(data, 9)?, out);
            }
            brooks::ADDITIONAL_STATUS => {
                self.known.details.store(data);
                self.report_alarms(out);
            }
            brooks::FULL_SCALE if query.gas == self.known.gas() => {
                let (code, range) = variable(data, 0)?;
                if code != PERCENT {
                    self.known.full_scale = Some(range);
                    self.report_in_flow_unit(Standard::FullScale, (code, range), out);
                }
            }
            brooks::SETPOINT => self.report_setpoint(data, out)?,
            brooks::VALVE_OVERRIDE => self.report_override(*data.first()?, out),
            brooks::VALVE_DRIVE => {
                let &[a, b, c] = data.first_chunk()?;
                report_valve_drive(u32::from_be_bytes([0, a, b, c]), out);
            }
            brooks::TOTAL => self.report_total(variable(data, 0)?, out),
            _ => {}
        }
        Some(())
    }

    fn report_flow(&self, flow: (u8, f32), out: &mut Readings) {
        self.report_in_flow_unit(Standard::Flow, flow, out);
        self.report_alarms(out);
    }

    fn report_alarms(&self, out: &mut Readings) {
        out.set(Standard::Alarms, self.known.details.alarms(self.master.flags()));
    }

    /// Reports the reply to #230. Its status byte is fresh, so the alarms need not wait for a flow.
    pub(super) fn report_override(&mut self, code: u8, out: &mut Readings) {
        self.known.details.manual = code == brooks::OVERRIDE_MANUAL;
        report_valve_mode(code, out);
        self.report_alarms(out);
    }

    fn report_in_flow_unit(&self, tag: Standard, (code, value): (u8, f32), out: &mut Readings) {
        let unit = match &self.known.settings {
            // The reference conditions are set with the unit, and may have changed with it.
            Some(settings) if settings.unit_code != code => return out.identify_again = true,
            Some(settings) => settings.unit.clone(),
            None => unit(code, ""),
        };
        match unit.filter(|unit| unit.is_rate() || unit.is_percent()) {
            Some(unit) => out.set_in(tag, value, &unit),
            None => out.bad(tag, Reason::NOT_UNDERSTOOD),
        }
    }

    /// Reports the reply to #235 or #236.
    pub(super) fn report_setpoint(&mut self, data: &[u8], out: &mut Readings) -> Option<()> {
        match (variable(data, 0)?, variable(data, 5)?) {
            ((PERCENT, percent), (code, absolute)) => {
                out.set(Standard::SetpointPercent, percent);
                self.report_in_flow_unit(Standard::Setpoint, (code, absolute), out);
                out.identify_again |= self.range_has_changed(percent, absolute);
            }
            ((NOT_USED.., _), _) => {
                out.absent(Standard::Setpoint);
                out.absent(Standard::SetpointPercent);
            }
            _ => return None,
        }
        Some(())
    }

    /// A setpoint's two spellings imply the range. That shows a change of gas at no cost, and
    /// sooner than the slow poll does.
    fn range_has_changed(&mut self, percent: f32, absolute: f32) -> bool {
        let implied = absolute / percent * 100.0;
        let telling = percent >= 1.0 && implied.is_normal();
        let Some(range) = self.known.full_scale.filter(|_| telling) else { return false };
        let agrees = |range: f32| (implied / range - 1.0).abs() < 0.01;
        let before =
            std::mem::replace(&mut self.disputed_range, (!agrees(range)).then_some(implied));
        !agrees(range) && !before.is_some_and(agrees)
    }

    fn report_total(&self, (code, total): (u8, f32), out: &mut Readings) {
        match self.known.prefix().and_then(|prefix| unit(code, prefix)) {
            Some(unit) if unit.is_amount() => out.set_in(Standard::Total, total, &unit),
            _ if code >= NOT_USED => out.absent(Standard::Total),
            _ => out.bad(Standard::Total, Reason::NOT_UNDERSTOOD),
        }
    }
}

fn report_temperature((code, value): (u8, f32), out: &mut Readings) {
    let tag = Standard::Temperature;
    match code {
        32 => out.set(tag, value),
        33 => out.set(tag, ((f64::from(value) - 32.0) / 1.8) as f32),
        35 => out.set(tag, (f64::from(value) - 273.15) as f32),
        NOT_USED.. => out.absent(tag),
        _ => out.bad(tag, Reason::NOT_UNDERSTOOD),
    }
}

fn report_valve_drive(drive: u32, out: &mut Readings) {
    let percent = f64::from(drive) * 100.0 / f64::from(brooks::VALVE_SPAN);
    match drive {
        0..=brooks::VALVE_SPAN => out.set(Standard::ValvePercent, percent as f32),
        _ => out.bad(Standard::ValvePercent, Reason::NOT_UNDERSTOOD),
    }
}

fn report_valve_mode(code: u8, out: &mut Readings) {
    let tag = Standard::ValveMode;
    match code {
        brooks::OVERRIDE_OFF => out.set(tag, ValveMode::Control),
        brooks::OVERRIDE_OPEN => out.set(tag, ValveMode::Open),
        brooks::OVERRIDE_CLOSED => out.set(tag, ValveMode::Closed),
        brooks::OVERRIDE_MANUAL => out.set(tag, ValveMode::Other),
        NOT_USED.. => out.absent(tag),
        _ => out.bad(tag, Reason::NOT_UNDERSTOOD),
    }
}
