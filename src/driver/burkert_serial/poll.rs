//! Which commands recur, and which tags their replies give.

use std::time::Duration;

use super::Burkert;
use super::identify::bit_fields;
use crate::driver::hart::{Plan, Query, flow_query, malformed, shorter_period, unit};
use crate::driver::{Error, Line, Poll};
use crate::protocol::hart::command::{DYNAMIC_VARIABLES, IDENTITY, PRIMARY_VARIABLE};
use crate::protocol::hart::{NOT_USED, PERCENT, burkert, flag, variable};
use crate::tag::{Alarms, Readings, Reason, Standard};

/// Where the reply to 0x03 has each variable.
const FLOW_AT: usize = 4;
pub const SETPOINT_AT: usize = 9;
const VALVE_AT: usize = 14;
const UPTIME_AT: usize = 19;
const SECONDS: u8 = 51;

impl Burkert {
    pub(super) fn plan(&self) -> Vec<Poll> {
        let (known, slow) = (&self.known, self.tags.slow_period());
        let mut plan = Plan::new(&self.master, &self.tags);
        let flow = self.flow_command();
        plan.report(flow, Standard::FlowPercent);
        if known.has_setpoint() {
            plan.report(DYNAMIC_VARIABLES, Standard::SetpointPercent);
            plan.report(DYNAMIC_VARIABLES, Standard::ValvePercent);
        }
        if known.bits.is_some() {
            plan.report(burkert::BIT_FIELDS, Standard::Alarms);
            plan.repeat(burkert::BIT_FIELDS, slow);
            if known.has_setpoint() {
                plan.report(burkert::BIT_FIELDS, Standard::ValveMode);
            }
        } else {
            plan.report(flow, Standard::Alarms);
        }
        if let Some(gas) = known.gas {
            plan.report(Query::for_gas(burkert::TOTAL, gas), Standard::Total);
        }
        plan.repeat(IDENTITY, slow);
        self.fields.plan(&mut plan, None);
        if known.old_firmware {
            plan.polls.retain(|poll| Query::from_id(poll.id).command != DYNAMIC_VARIABLES);
        }
        plan.polls
    }

    fn flow_command(&self) -> u8 {
        if self.known.old_firmware {
            return PRIMARY_VARIABLE;
        }
        let tags = &self.tags;
        let control =
            shorter_period(tags, Standard::Setpoint).min(tags.period(Standard::ValvePercent));
        let control = if self.known.is_meter { Duration::MAX } else { control };
        flow_query(&self.master, tags, control.min(self.fields.period(tags, DYNAMIC_VARIABLES)))
    }

    pub(super) async fn read(
        &mut self,
        id: usize,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let query = Query::from_id(id);
        let data = self.master.poll(line, query).await?;
        match query.command {
            burkert::BIT_FIELDS => self.report_bit_fields(&data, out)?,
            _ => self.report_values(query, &data, out).ok_or_else(malformed)?,
        }
        self.fields.report(query, &data, None, "", out);
        if out.identify_again {
            // They may belong to another gas or instrument than the known ones.
            out.updates.clear();
        }
        Ok(())
    }

    fn report_values(&mut self, query: Query, data: &[u8], out: &mut Readings) -> Option<()> {
        match query.command {
            IDENTITY => out.identify_again |= self.master.is_swapped(data),
            PRIMARY_VARIABLE => self.report_flow(variable(data, 0)?, out),
            DYNAMIC_VARIABLES => {
                if self.flow_command() == DYNAMIC_VARIABLES {
                    self.report_flow(variable(data, FLOW_AT)?, out);
                }
                if self.known.has_setpoint() {
                    report_percent(Standard::SetpointPercent, variable(data, SETPOINT_AT)?, out);
                    report_percent(Standard::ValvePercent, variable(data, VALVE_AT)?, out);
                }
                if let (SECONDS, uptime) = variable(data, UPTIME_AT)? {
                    out.identify_again |=
                        uptime < std::mem::replace(&mut self.known.uptime, uptime);
                }
            }
            burkert::TOTAL if data.first() != query.gas.as_ref() => return None,
            burkert::TOTAL if query.gas == self.known.gas => {
                let (code, total) = variable(data, 1)?;
                match unit(code, "").filter(|unit| unit.is_amount()) {
                    Some(unit) => out.set_in(Standard::Total, total, &unit),
                    None => out.bad(Standard::Total, Reason::NOT_UNDERSTOOD),
                }
            }
            _ => {}
        }
        Some(())
    }

    fn report_flow(&self, flow: (u8, f32), out: &mut Readings) {
        match flow {
            (PERCENT, percent) => out.set(Standard::FlowPercent, percent),
            _ => out.bad(Standard::FlowPercent, Reason::NOT_UNDERSTOOD),
        }
        // A malfunction spoils this very sample: it does not wait for the bit fields.
        if self.known.bits.is_none() || self.master.flags() & flag::MALFUNCTION != 0 {
            out.set(Standard::Alarms, self.alarms());
        }
    }

    fn report_bit_fields(&mut self, data: &[u8], out: &mut Readings) -> Result<(), Error> {
        let bits = bit_fields(data)?;
        self.known.bits = Some(bits);
        out.identify_again |= bits.gas() != self.known.gas;
        out.set(Standard::Alarms, self.alarms());
        if self.known.has_setpoint() {
            out.set(Standard::ValveMode, bits.valve_mode());
        }
        Ok(())
    }

    fn alarms(&self) -> Alarms {
        let malfunction = [(flag::MALFUNCTION.into(), Alarms::FAILURE)];
        Alarms::from_masks(self.master.flags().into(), &malfunction)
            | self.known.bits.unwrap_or_default().alarms()
    }
}

fn report_percent(tag: Standard, (code, value): (u8, f32), out: &mut Readings) {
    match code {
        PERCENT => out.set(tag, value),
        NOT_USED.. => out.absent(tag),
        _ => out.bad(tag, Reason::NOT_UNDERSTOOD),
    }
}
