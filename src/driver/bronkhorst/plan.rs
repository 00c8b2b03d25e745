//! Which tags share a chain.

use std::time::Duration;

use super::chain::Chain;
use super::extra::Extra;
use super::range::SPELLINGS;
use super::survey::Profile;
use crate::protocol::propar::Parameter;
use crate::protocol::propar::parameter::*;
use crate::tag::{Standard, TagId, Tags};

/// One recurring read.
#[derive(Debug)]
pub struct Step {
    pub every: Duration,
    pub tags: Vec<TagId>,
    pub chain: Chain,
    /// The instrument has refused part of it, so it stays apart from all others.
    pub doubtful: bool,
}

/// The flow's step comes first.
pub fn steps(tags: &Tags, extras: &[Extra], profile: &Profile) -> Vec<Step> {
    let mut wanted = wanted(tags, extras, profile).into_iter();
    let mut steps = Vec::from_iter(wanted.next());
    let mut rest: Vec<_> = wanted.collect();
    rest.sort_by_key(|step| step.every);
    for step in rest {
        let free = steps.iter().position(|host| {
            !host.doubtful && host.every <= step.every && host.chain.covers(&step.chain)
        });
        let host = free.or_else(|| {
            steps.iter_mut().position(|host| {
                let alike = !host.doubtful && !step.doubtful && host.every == step.every;
                alike && host.chain.absorb(&step.chain)
            })
        });
        match host.and_then(|at| steps.get_mut(at)) {
            Some(host) => host.tags.extend(step.tags),
            None => steps.push(step),
        }
    }
    steps
}

/// A step for each tag, with all that must be read in the same breath.
fn wanted(tags: &Tags, extras: &[Extra], profile: &Profile) -> Vec<Step> {
    use Standard::*;
    let step = |tag: Option<TagId>, every, parameters: &[Parameter]| {
        let chain = profile.chain(parameters);
        let doubtful = chain.iter().any(|parameter| profile.refused(parameter));
        let has_main = parameters.first().is_some_and(|main| profile.has(*main));
        has_main.then(|| Step { every, tags: Vec::from_iter(tag), chain, doubtful })
    };
    let standard = |offered: bool, tag: Standard, parameters: &[Parameter]| {
        let every = tags.period(tag).min(tags.period(tag.twin().unwrap_or(tag)));
        step(Some(tag.into()), every, parameters).filter(|_| offered)
    };
    let (range, controls) = (profile.range(), profile.is_controller());
    let shares = range.is_none() || !profile.has_offset();
    // The capacity alone does not vouch for such a range: −1 to 0 bar ends at 0 in any unit.
    let quantity = |float, counts| {
        [if profile.gave(float) { float } else { counts }, CAPACITY, CAPACITY_UNIT, CAPACITY_ZERO]
    };
    // The control function would cost each sample seven bytes, so at 0 it goes with the control mode.
    let function = Some(CONTROL_FUNCTION).filter(|function| profile.gave(*function));
    let unusual = function.filter(|function| profile.values.byte(*function) != Some(0));
    let in_use = |setpoint: &[Parameter]| [setpoint, unusual.as_slice()].concat();
    let mode = [&[CONTROL_MODE], function.as_slice()].concat();
    // The capacity goes with each flow and setpoint: it changes with the gas and with the unit.
    let mut steps = vec![
        standard(range.is_some(), Flow, &quantity(F_MEASURE, MEASURE)),
        standard(shares, FlowPercent, &[MEASURE, CAPACITY]),
        standard(controls && range.is_some(), Setpoint, &in_use(&quantity(F_SETPOINT, SETPOINT))),
        standard(controls && shares, SetpointPercent, &in_use(&[SETPOINT, CAPACITY])),
        standard(true, Alarms, &[ALARM_INFO]),
        standard(profile.has_range(), FullScale, &[CAPACITY, CAPACITY_UNIT, CAPACITY_ZERO]),
        standard(true, Fluid, &[FLUID_NAME]),
        standard(controls, ValveMode, &mode),
        standard(profile.has_thermometer(), Temperature, &[TEMPERATURE]),
        standard(profile.has_total(), Total, &[COUNTER_VALUE, COUNTER_UNIT, COUNTER_MODE]),
        standard(controls, ValvePercent, &[VALVE_OUTPUT]),
        standard(true, SerialNumber, &[SERIAL_NUMBER]),
        // These two tell whether the measure is the process value at all.
        step(None, tags.slow_period(), &mode),
        step(None, tags.slow_period(), &[MONITOR_MODE]),
    ];
    if range.is_some_and(|range| range.unchecked) {
        let given: Vec<_> = SPELLINGS.into_iter().filter(|p| profile.gave(*p)).collect();
        steps.push(step(None, tags.slow_period(), &given));
    }
    steps.extend(extras.iter().filter(|extra| extra.readable).map(|extra| {
        let parameters: Vec<_> = [extra.parameter].into_iter().chain(extra.unit).collect();
        step(Some(extra.tag), tags.period(extra.tag), &parameters)
    }));
    steps.into_iter().flatten().collect()
}
