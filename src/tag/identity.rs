//! Which instrument answers at an address.

use super::{Quantity, Readings, Standard, View};

/// A plate gives the range to three digits.
const RANGE_TOLERANCE: f64 = 0.005;

/// What tells one instrument, as it is set up, from another. `None` for what it does not report.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Identity {
    pub serial_number: Option<String>,
    pub fluid: Option<String>,
    pub full_scale: Option<Quantity>,
}

impl Identity {
    /// The last values heard count, so that a missed poll does not change who it is.
    pub fn of(view: &View<'_>) -> Self {
        let text = |tag| view.last_reported(tag).map(|(value, _)| value.to_string());
        let full_scale = view
            .last_reported(Standard::FullScale)
            .and_then(|(value, unit)| Some(Quantity { value: value.as_f64()?, unit: unit? }));
        Self {
            serial_number: text(Standard::SerialNumber),
            fluid: text(Standard::Fluid),
            full_scale,
        }
    }

    /// Each part that `earlier` has and this has otherwise, as a name, this value and that.
    pub fn differences(&self, earlier: &Self) -> Vec<(&'static str, Option<String>, String)> {
        let texts = [
            ("serial number", &self.serial_number, &earlier.serial_number),
            ("fluid", &self.fluid, &earlier.fluid),
        ];
        let texts = texts.into_iter().filter_map(|(name, now, earlier)| {
            let earlier = earlier.as_ref()?;
            let is_same = now.as_ref().is_some_and(|now| now.eq_ignore_ascii_case(earlier));
            (!is_same).then(|| (name, now.clone(), earlier.clone()))
        });
        let words = |range: &Quantity| format!("{} {}", range.value as f32, range.unit);
        let range = earlier.full_scale.as_ref().and_then(|earlier| {
            let is_same = self.full_scale.as_ref().is_some_and(|now| is_same_range(now, earlier));
            (!is_same).then(|| ("full scale", self.full_scale.as_ref().map(words), words(earlier)))
        });
        texts.chain(range).collect()
    }

    /// Whether a part of an identification already shows another serial number or fluid.
    pub fn is_contradicted_by(&self, readings: &Readings) -> bool {
        [(Standard::SerialNumber, &self.serial_number), (Standard::Fluid, &self.fluid)]
            .into_iter()
            .any(|(tag, own)| {
                readings
                    .value(tag)
                    .zip(own.as_ref())
                    .is_some_and(|(read, own)| !read.to_string().eq_ignore_ascii_case(own))
            })
    }

    /// How it differs from what is expected. What it does not report cannot match.
    pub fn mismatch(&self, expected: &Self) -> Option<String> {
        let words =
            self.differences(expected).into_iter().map(|(name, found, expected)| match found {
                Some(found) => format!("its {name} is {found}, not {expected}"),
                None => format!("it reports no {name} to compare with {expected}"),
            });
        words.reduce(|all, next| format!("{all}; {next}"))
    }
}

fn is_same_range(one: &Quantity, other: &Quantity) -> bool {
    let factor = if one.unit == other.unit { Some(1.0) } else { one.unit.factor_to(&other.unit) };
    factor.is_some_and(|factor| {
        (one.value * factor - other.value).abs() <= other.value.abs() * RANGE_TOLERANCE
    })
}
