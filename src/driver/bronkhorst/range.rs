//! A range that does not run from zero upwards, such as 2 to 10 bar or 0 to −1 bar(g).

use super::chain::Values;
use crate::protocol::propar::Parameter;
use crate::protocol::propar::parameter::*;
use crate::tag::Unit;

/// Each value in counts and as the instrument converts it. Read together, they show the range.
pub const SPELLINGS: [Parameter; 4] = [SETPOINT, F_SETPOINT, MEASURE, F_MEASURE];

/// One for each quantity that a sensor can measure.
const BASE_UNITS: [&str; 7] = ["bar", "bar(a)", "bar(g)", "bar(d)", "l/min", "Nl/min", "kg/h"];
/// Nearer to full scale, a value says too little about the other end.
const TELLING_SHARE: f64 = 0.9;
/// The share of the span by which a value's two spellings may differ, as it may be moving.
const AGREEMENT: f64 = 0.01;

/// The values at 0 and at 32000 counts, in the capacity's unit. They differ.
#[derive(Debug, Clone, Copy)]
pub struct Range {
    zero: f64,
    capacity: f64,
    /// The instrument stood at full scale, so its floats could not confirm `zero`.
    pub unchecked: bool,
}

impl Range {
    /// One manual has capacity 0 % in the sensor's base unit, and another calculates with it in
    /// the capacity's. The instrument's floats decide. Without them, the two must be the same.
    pub fn of(values: &Values, controls: bool) -> Option<Self> {
        let capacity = values.number(CAPACITY)?;
        let unit = values.unit(CAPACITY_UNIT)?;
        let stated = values.number(CAPACITY_ZERO).unwrap_or(0.0);
        let factor = BASE_UNITS.iter().find_map(|base| Unit::named(base).factor_to(&unit));
        let unambiguous = stated == 0.0 || factor == Some(1.0);
        if !unambiguous && values.get(F_MEASURE).is_none() {
            return None;
        }
        let points = points(values, controls);
        let unchecked = points.is_empty() && !unambiguous;
        let range = |zero: f64| {
            let span = capacity - zero;
            span.is_normal().then_some(Self { zero, capacity, unchecked })
        };
        let converted = factor.map(|factor| f64::from((stated * factor) as f32));
        let candidates = converted.into_iter().chain([stated]).filter_map(range);
        let Some((share, value)) = points.first() else {
            return candidates.min_by_key(|range| range.zero > capacity);
        };
        let best = candidates.min_by(|a, b| a.misfit(&points).total_cmp(&b.misfit(&points)));
        best.filter(|best| best.misfit(&points) <= AGREEMENT)
            .or_else(|| range((value - capacity * share) / (1.0 - share)))
    }

    /// The least and the greatest value.
    pub fn limits(self) -> (f64, f64) {
        (self.zero.min(self.capacity), self.zero.max(self.capacity))
    }

    pub fn value_at(self, share: f64) -> f64 {
        self.zero * (1.0 - share) + self.capacity * share
    }

    pub fn share_of(self, value: f64) -> f64 {
        (value - self.zero) / (self.capacity - self.zero)
    }

    pub fn is_refuted_by(self, fresh: &Values, controls: bool) -> bool {
        let refutes = |points: Vec<_>| !points.is_empty() && self.misfit(&points) > AGREEMENT;
        self.unchecked && refutes(points(fresh, controls))
    }

    /// By what share of the span the nearest of the points lies off this range.
    fn misfit(self, points: &[(f64, f64)]) -> f64 {
        let off = points.iter().map(|(share, value)| (self.share_of(*value) - share).abs());
        off.fold(f64::INFINITY, f64::min)
    }
}

/// Shares of the span with their values. The setpoint comes first, because it stands still.
fn points(values: &Values, controls: bool) -> Vec<(f64, f64)> {
    let point = |counts, float| {
        let (counts, value) = (values.number(counts)?, values.number(float)?);
        let share = counts / FULL_COUNTS;
        let telling = counts > LEAST_COUNTS.into() && share <= TELLING_SHARE;
        (telling && value.is_finite()).then_some((share, value))
    };
    let setpoint = point(SETPOINT, F_SETPOINT).filter(|_| controls);
    setpoint.into_iter().chain(point(MEASURE, F_MEASURE)).collect()
}
