//! The gateway's own check that a controller reaches its setpoint.

use std::time::Duration;

use super::{Standard, ValveMode, View};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Deviation {
    /// Of full scale.
    pub percent: f64,
    pub after: Duration,
}

impl Deviation {
    /// Whether the flow is too far from the setpoint. `None` while a value is not to be had.
    pub(super) fn is_exceeded(&self, view: &View<'_>) -> Option<bool> {
        let number = |tag| view.reading(tag)?.number();
        if let Some(mode) = view.reading(Standard::ValveMode)
            && *mode.value()? != ValveMode::Control.into()
        {
            return Some(false);
        }
        let distance = match number(Standard::FlowPercent).zip(number(Standard::SetpointPercent)) {
            Some((flow, setpoint)) => flow - setpoint,
            // A range that ends at zero, as for a vacuum, has no percent.
            None => {
                let native =
                    |tag| view.last_reported(tag)?.0.as_f64().filter(|_| number(tag).is_some());
                let (low, high) = view.setpoint_range()?;
                (native(Standard::Flow)? - native(Standard::Setpoint)?) / (high - low) * 100.0
            }
        };
        Some(distance.abs() > self.percent)
    }
}
