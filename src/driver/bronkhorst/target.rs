//! A setpoint in the instrument's terms.

use super::chain::Values;
use super::range::Range;
use super::survey::Profile;
use crate::protocol::propar::parameter::*;
use crate::protocol::propar::{Datum, Parameter};
use crate::tag::Setpoint;

/// The share of full scale within which two spellings of a setpoint are the same: three counts.
pub const TOLERANCE: f64 = 1e-4;
const RANGE_CHANGED: &str = "the instrument's range has just changed; write the setpoint again";

pub struct Target {
    pub parameter: Parameter,
    /// Of the span from 0 to 32000 counts.
    pub share: f64,
    /// With the name of its unit, unless it is an ordinary one.
    range: Option<(Range, String)>,
}

impl Target {
    /// `now` holds the range as the instrument has it at this moment. The error is for the user.
    pub fn of(setpoint: Setpoint, profile: &Profile, now: &Values) -> Result<Self, String> {
        let capacity = now.number(CAPACITY).filter(|_| profile.has_range());
        let from_absolute = setpoint.absolute.zip(capacity.filter(|full| *full > 0.0));
        let from_absolute = from_absolute.map(|(value, full)| value / full);
        let share = setpoint.percent.map(|percent| percent / 100.0);
        let disagree = share.zip(from_absolute).is_some_and(|(a, b)| (a - b).abs() > TOLERANCE);
        // On an ordinary range a share needs no capacity, so zero still goes out after a change.
        let outdated = match profile.range() {
            Some(_) => profile.is_outdated_by(now),
            None => profile.differs(CAPACITY_ZERO, now),
        };
        if disagree || outdated {
            return Err(RANGE_CHANGED.into());
        }
        match profile.range() {
            Some(range) => Self::within(range, setpoint, profile),
            None => Self::ordinary(share),
        }
    }

    fn ordinary(share: Option<f64>) -> Result<Self, String> {
        let share = share.ok_or("the instrument's range is not known; write setpoint_percent")?;
        // Rounding on the way through a unit can leave full scale a hair above 100 %.
        if !(0.0..1.0 + TOLERANCE).contains(&share) {
            return Err("the instrument takes 0 to 100 % of full scale".into());
        }
        Ok(Self { parameter: SETPOINT, share: share.min(1.0), range: None })
    }

    fn within(range: Range, setpoint: Setpoint, profile: &Profile) -> Result<Self, String> {
        let capacity = range.value_at(1.0);
        let percent = setpoint.percent.filter(|percent| capacity != 0.0 || *percent == 0.0);
        let value = setpoint.absolute.or(percent.map(|percent| capacity * percent / 100.0));
        let value =
            value.ok_or("the instrument's capacity is 0; write setpoint, not a percentage")?;
        let unit = profile.values.unit(CAPACITY_UNIT);
        let unit = unit.map(|unit| unit.name().to_owned()).unwrap_or_default();
        let share = range.share_of(value);
        if !(-TOLERANCE..1.0 + TOLERANCE).contains(&share) {
            let (least, greatest) = range.limits();
            let (least, greatest) = (least as f32, greatest as f32);
            return Err(format!("the instrument takes {least} to {greatest} {unit}"));
        }
        // The instrument's own conversion is the surest. But a float at the start of the range,
        // where a failsafe goes, could be refused for a rounding error, and no counts never are.
        let at_start = share * FULL_COUNTS < 0.5;
        let parameter = if profile.gave(F_SETPOINT) && !at_start { F_SETPOINT } else { SETPOINT };
        Ok(Self { parameter, share: share.clamp(0.0, 1.0), range: Some((range, unit)) })
    }

    pub fn datum(&self) -> Datum {
        match &self.range {
            Some((range, _)) if self.parameter == F_SETPOINT => {
                Datum::float(range.value_at(self.share) as f32)
            }
            _ => Datum::Word((self.share * FULL_COUNTS).round() as u16),
        }
    }

    /// What a reading of the parameter stands for, in words, if that is not this setpoint.
    pub fn contradiction(&self, reading: f64) -> Option<String> {
        let share = match &self.range {
            Some((range, _)) if self.parameter == F_SETPOINT => range.share_of(reading),
            _ => reading / FULL_COUNTS,
        };
        ((share - self.share).abs() > TOLERANCE || share.is_nan()).then(|| match &self.range {
            Some((range, unit)) => format!("{} {unit}", range.value_at(share) as f32),
            None => format!("{:.2} %", share * 100.0),
        })
    }
}
