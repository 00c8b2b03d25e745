//! Finding out what an instrument is, and which parameters it has.

use std::collections::{BTreeSet, VecDeque};

use super::chain::{Chain, Values};
use super::extra::Extra;
use super::master::{Expect, ProparMaster};
use super::range::{Range, SPELLINGS};
use crate::driver::{Error, Line};
use crate::protocol::propar::Parameter;
use crate::protocol::propar::parameter::*;

/// What every instrument is asked. Those that small instruments lack stand apart, so that a
/// chain that fails costs few single reads.
const QUESTIONS: [&[Parameter]; 7] = [
    &[MEASURE],
    &[SETPOINT, CONTROL_MODE, CAPACITY, SENSOR_TYPE, FLUID_NAME, ALARM_INFO, CAPACITY_UNIT],
    &[SERIAL_NUMBER, FIRMWARE, VALVE_OUTPUT],
    &[MODEL],
    &[COUNTER_VALUE, COUNTER_UNIT, COUNTER_MODE],
    &[TEMPERATURE, CAPACITY_ZERO, MONITOR_MODE, SETPOINT_MONITOR_MODE],
    &[CONTROL_FUNCTION],
];

/// When one of these changes, nothing else that the survey found can be relied on.
const IDENTITY: [Parameter; 5] =
    [SERIAL_NUMBER, FLUID_NAME, CAPACITY, CAPACITY_UNIT, CAPACITY_ZERO];

/// The bit of the sensor type that tells a meter from a controller.
const METER: u8 = 0x80;

/// What a survey found. The default stands for a flow controller that has everything.
#[derive(Debug, Clone, Default)]
pub struct Profile {
    pub values: Values,
    lacking: BTreeSet<Parameter>,
    /// Known to the instrument, but not given.
    refused: BTreeSet<Parameter>,
    range: Option<Range>,
}

impl Profile {
    pub fn has(&self, parameter: Parameter) -> bool {
        !self.lacking.contains(&parameter)
    }

    pub fn refused(&self, parameter: Parameter) -> bool {
        self.refused.contains(&parameter)
    }

    /// Whether the survey got a value, so that asking again will not fail a chain.
    pub fn gave(&self, parameter: Parameter) -> bool {
        self.values.get(parameter).is_some()
    }

    /// Those of `parameters` that the instrument has.
    pub fn chain(&self, parameters: &[Parameter]) -> Chain {
        parameters.iter().copied().filter(|parameter| self.has(*parameter)).collect()
    }

    /// The plan depends on whether the control function is 0.
    pub fn has_other_function(&self, now: &Values) -> bool {
        let both = self.values.byte(CONTROL_FUNCTION).zip(now.byte(CONTROL_FUNCTION));
        both.is_some_and(|(before, now)| (before == 0) != (now == 0))
    }

    pub fn is_controller(&self) -> bool {
        self.has(SETPOINT) && self.values.byte(SENSOR_TYPE).is_none_or(|kind| kind & METER == 0)
    }

    pub fn measures_pressure(&self) -> bool {
        self.values.byte(SENSOR_TYPE).is_some_and(|kind| kind & !METER == 0)
            || self.values.unit(CAPACITY_UNIT).is_some_and(|unit| unit.is_pressure())
    }

    /// An instrument without the sensor may answer exactly 0 °C.
    pub fn has_thermometer(&self) -> bool {
        self.has(TEMPERATURE) && self.values.number(TEMPERATURE) != Some(0.0)
    }

    pub fn has_total(&self) -> bool {
        self.has(COUNTER_VALUE) && !self.measures_pressure()
    }

    /// Whether the capacity turns a share of full scale into a quantity.
    pub fn has_range(&self) -> bool {
        self.has(CAPACITY)
            && self.has(CAPACITY_UNIT)
            && (!self.has_offset() || self.range.is_some())
    }

    /// The range, if it is known and does not run from zero upwards.
    pub fn range(&self) -> Option<Range> {
        self.range
    }

    /// Whether the range starts elsewhere than at zero, so that counts are no share of the capacity.
    pub fn has_offset(&self) -> bool {
        self.values.number(CAPACITY_ZERO).is_some_and(|zero| zero != 0.0)
    }

    /// Whether reading the setpoint gives what was written, and not a ramp towards it.
    pub fn repeats_setpoint(&self) -> bool {
        self.values.byte(SETPOINT_MONITOR_MODE).is_none_or(|mode| mode == 0)
    }

    pub fn is_outdated_by(&self, fresh: &Values) -> bool {
        IDENTITY.into_iter().any(|parameter| self.differs(parameter, fresh))
            || self.range.is_some_and(|range| range.is_refuted_by(fresh, self.is_controller()))
    }

    /// Not the data but their meaning count, since what follows a text's NUL may vary.
    pub fn differs(&self, p: Parameter, fresh: &Values) -> bool {
        match (fresh.get(p), self.values.get(p)) {
            (None, _) => false,
            (Some(now), before) => Some(now) != before && fresh.value(p) != self.values.value(p),
        }
    }

    fn has_unusual_range(&self) -> bool {
        self.has_offset() || self.values.number(CAPACITY).is_some_and(|capacity| capacity < 0.0)
    }

    fn finished(&self) -> Self {
        let range = self.has_unusual_range().then(|| Range::of(&self.values, self.is_controller()));
        Self { range: range.flatten(), ..self.clone() }
    }
}

pub struct Survey {
    pending: VecDeque<Chain>,
    profile: Profile,
}

impl Survey {
    pub fn new(extras: &[Extra]) -> Self {
        let mut chains = Vec::<Chain>::new();
        for extra in extras.iter().filter(|extra| extra.readable) {
            let wanted = Chain::of(&[extra.parameter]);
            let asked = QUESTIONS.iter().any(|asked| asked.contains(&extra.parameter));
            if !asked && !chains.iter_mut().any(|chain| chain.absorb(&wanted)) {
                chains.push(wanted);
            }
        }
        let pending = QUESTIONS.into_iter().map(Chain::of).chain(chains).collect();
        Self { pending, profile: Profile::default() }
    }

    /// Makes one exchange. The last gives the profile.
    pub async fn step(
        &mut self,
        master: &mut ProparMaster,
        line: &mut Line<'_>,
    ) -> Result<Option<Profile>, Error> {
        if let Some(chain) = self.pending.front() {
            let is_first = chain.iter().eq([MEASURE]);
            let expect = if is_first { Expect::Values } else { Expect::Anything };
            match master.read(line, chain, expect).await {
                Ok(values) => self.found(values),
                Err(Error::Unsupported(why)) if is_first => {
                    return Err(Error::Refused(format!("this node measures nothing: {why}")));
                }
                Err(Error::Unsupported(_)) => self.failed(|profile| &mut profile.lacking),
                Err(Error::Refused(_)) => self.failed(|profile| &mut profile.refused),
                Err(error) => return Err(error),
            }
        }
        Ok(self.pending.is_empty().then(|| self.profile.finished()))
    }

    fn found(&mut self, values: Values) {
        self.pending.pop_front();
        let was_unusual = self.profile.has_unusual_range();
        self.profile.values.0.extend(values.0);
        if self.profile.has_unusual_range() && !was_unusual {
            self.pending.push_back(self.profile.chain(&SPELLINGS));
        }
    }

    /// One parameter fails its whole chain, and the status does not say which.
    fn failed(&mut self, culprits: fn(&mut Profile) -> &mut BTreeSet<Parameter>) {
        let Some(chain) = self.pending.pop_front() else { return };
        if chain.iter().len() == 1 {
            culprits(&mut self.profile).extend(chain.iter());
        } else {
            self.pending.extend(chain.iter().map(|parameter| Chain::of(&[parameter])));
        }
    }
}
