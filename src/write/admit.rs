//! Checks a write against the config and the instrument's range, and turns it into commands.

use super::Rules;
use crate::tag::{
    Command, Device, Failure, LinkState, Scale, Setpoint, Standard, Tag, TagId, Value, ValveMode,
    View, WriteError,
};

/// How far, in percent, rounding to 32 bits can carry a setpoint past its limit.
const ROUNDING: f64 = 1e-4;

/// The tag's own list also holds `other`, which is read only.
const VALVE_MODES: &str = "valve_mode takes control (0), closed (1), open (2) or hold (3)";

/// A write that may go to the line.
pub struct Admitted {
    /// For each tag written, its value in the tag's type, and its command if it needs the line.
    pub items: Vec<(Value, Option<Command>)>,
    /// What a setpoint was converted by. It must still hold when the setpoint is sent.
    pub scale: Option<Scale>,
}

/// Validates the whole write: if any part is refused, none is carried out.
pub fn admit(
    device: &Device,
    rules: &Rules,
    writes: &[(TagId, Value)],
) -> Result<Admitted, WriteError> {
    let tags = writes.iter().map(|(id, value)| permitted(device, *id, value, writes.len() > 1));
    let tags = tags.collect::<Result<Vec<_>, _>>()?;
    let is_setpoint = |tag: &&&Tag| {
        matches!(tag.id.standard(), Some(Standard::Setpoint | Standard::SetpointPercent))
    };
    let setpoints = tags.iter().filter(is_setpoint).count();
    if setpoints > 1 {
        return Err(Failure::NotWritable.because("one write holds the setpoint twice"));
    }
    let view = device.view();
    let scale = Scale::of(&view);
    let item = |(tag, (_, value)): (&&Tag, &(TagId, Value))| {
        if tag.id == Standard::Keepalive.into() {
            return Ok((Value::Int(value.as_int().unwrap_or(1)), None));
        }
        let admitted = tag.def.admit(value).map_err(|unfit| match tag.id.standard() {
            Some(Standard::ValveMode) => WriteError::from(unfit).failure.because(VALVE_MODES),
            _ => unfit.into(),
        })?;
        let command = match tag.id.standard() {
            Some(Standard::Setpoint | Standard::SetpointPercent) => {
                Some(Command::Setpoint(setpoint(&view, &scale, rules, tag.id, value)?))
            }
            Some(Standard::ValveMode) => Some(Command::ValveMode(valve_mode(&admitted)?)),
            Some(Standard::ResetTotal) => {
                (admitted == Value::Bool(true)).then_some(Command::ResetTotal)
            }
            _ => Some(Command::Tag(tag.id, admitted.clone())),
        };
        Ok((admitted, command))
    };
    let items = tags.iter().zip(writes).map(item).collect::<Result<Vec<_>, WriteError>>()?;
    if items.iter().any(|(_, command)| command.is_some()) {
        require_online(&view)?;
    }
    Ok(Admitted { items, scale: (setpoints > 0).then_some(scale) })
}

fn permitted<'a>(
    device: &'a Device,
    id: TagId,
    value: &Value,
    among_others: bool,
) -> Result<&'a Tag, WriteError> {
    let tag = device.spec.tags.get(id).ok_or_else(|| Failure::UnknownTag.because("no such tag"))?;
    // A PLC that writes valve mode and keepalive in one go has to write the register between them.
    let passes_over =
        among_others && id == Standard::ResetTotal.into() && value.as_int() == Some(0);
    let why = match id.standard() {
        _ if tag.writable || passes_over => return Ok(tag),
        Some(Standard::Keepalive) => "needs a `failsafe` in the device's config",
        _ if tag.def.access.write => "is not in the device's `writable` list",
        _ => "is read only",
    };
    Err(Failure::NotWritable.because(format!("{} {why}", tag.def.name)))
}

fn require_online(view: &View<'_>) -> Result<(), WriteError> {
    Err(Failure::Offline.because(match view.link() {
        LinkState::Online => return view.require_expected(),
        LinkState::NoReadingYet => "the instrument has not answered yet",
        LinkState::NoAnswer => "the instrument does not answer",
        LinkState::PortClosed => "the port is closed",
    }))
}

fn valve_mode(value: &Value) -> Result<ValveMode, WriteError> {
    let mode =
        value.as_int().and_then(ValveMode::from_code).filter(|mode| *mode != ValveMode::Other);
    mode.ok_or_else(|| Failure::OutOfRange.because(VALVE_MODES))
}

fn setpoint(
    view: &View<'_>,
    scale: &Scale,
    rules: &Rules,
    tag: TagId,
    value: &Value,
) -> Result<Setpoint, WriteError> {
    let number = value.as_f64().unwrap_or(f64::NAN);
    let wanted = if tag == Standard::SetpointPercent.into() {
        scale.percent(number)
    } else {
        require_online(view)?;
        scale.absolute(number)?
    };
    if let Some(ends) = scale.ends() {
        require_online(view)?;
        return within_ends(scale, rules, wanted, ends);
    }
    let Some(percent) = wanted.percent else {
        let limited = rules.min_setpoint_percent.or(rules.max_setpoint_percent).is_some();
        if limited || view.reading(Standard::FullScale).is_some() {
            return Err(Failure::Rejected
                .because("the range is not known, so the setpoint's limits cannot be checked"));
        }
        return Ok(wanted);
    };
    let (min, max) =
        (rules.min_setpoint_percent.unwrap_or(0.0), rules.max_setpoint_percent.unwrap_or(100.0));
    // Nothing rounds to a negative number.
    if percent < (min - ROUNDING).max(0.0) || percent > max + ROUNDING || percent.is_nan() {
        let message = format!(
            "the setpoint must be from {min} to {max} % of full scale, not {} %",
            percent as f32
        );
        return Err(Failure::OutOfRange.because(message));
    }
    // Adding zero turns −0 into 0: to some instruments the sign has a meaning.
    let within = percent.clamp(min, max) + 0.0;
    Ok(if within.to_bits() == percent.to_bits() { wanted } else { scale.percent(within) })
}

/// For a range that does not start at zero.
fn within_ends(
    scale: &Scale,
    rules: &Rules,
    wanted: Setpoint,
    (low, high): (f64, f64),
) -> Result<Setpoint, WriteError> {
    let unknown = || Failure::Rejected.because("the range is not known");
    let at = |percent| scale.percent(percent).absolute.ok_or_else(unknown);
    let (mut min, mut max) = (low, high);
    for (percent, is_upper) in
        [(rules.min_setpoint_percent, false), (rules.max_setpoint_percent, true)]
    {
        // A vacuum range can run downwards.
        match percent.map(at).transpose()? {
            Some(limit) if is_upper == (at(100.0)? > at(0.0)?) => max = max.min(limit),
            Some(limit) => min = min.max(limit),
            None => {}
        }
    }
    let (value, slack) = (wanted.absolute.ok_or_else(unknown)?, (high - low) * ROUNDING / 100.0);
    if (min - slack..=max + slack).contains(&value) {
        return Ok(scale.native(value.max(min).min(max) + 0.0));
    }
    let [min, max, value] = [min, max, value].map(|value| scale.describe(value));
    Err(Failure::OutOfRange
        .because(format!("the setpoint must be from {min} to {max}, not {value}")))
}
