//! Which registers give each tag, and what they mean.

use std::sync::LazyLock;

use super::identity;
use super::list::List;
use super::unit::FlowUnit;
use crate::driver::burkert_serial::bits::BitFields;
use crate::driver::modbus::{Block, Point};
use crate::protocol::modbus::Span;
use crate::tag::{Alarms, Readings, Reason, Standard, Unit, Value, ValveMode};

/// How far a per-mille register may be from its float, in percent: one step, and rounding.
const AGREEMENT: f64 = 0.15;
/// The percentage at which the flow's per-mille register stops.
const PER_MILLE_END: f64 = 200.0;

static NORMAL_LITRES: LazyLock<Unit> = LazyLock::new(|| Unit::named("Nl"));

/// What is known of the instrument, and needed to read its registers.
#[derive(Debug, Clone, Default)]
pub struct Known {
    pub unit: FlowUnit,
    pub full_scale: Option<f64>,
    pub is_meter: bool,
    /// The controller function as last read: in list 0 it is in another table than the errors.
    pub function: u16,
    /// ERRORS and LIMITS, if their last read succeeded.
    pub bits: Option<BitFields>,
}

impl Known {
    /// Takes note of the controller function and the bit fields, where a read has them.
    pub fn note_status(&mut self, list: &List, block: &Block) {
        let word = |span| block.words(span)?.first().copied();
        if let Some(function) = word(list.function.span).filter(|_| !self.is_meter) {
            self.function = function;
        }
        if let Some((errors, limits)) = word(list.errors).zip(word(list.limits)) {
            self.bits = Some(BitFields { errors, others: 0, limits });
        }
    }

    fn valve_mode(&self, list: &List) -> ValveMode {
        let mode = list.valve_codes.iter().find(|(_, code)| *code == self.function);
        mode.map_or(ValveMode::Other, |(mode, _)| *mode)
    }

    pub fn alarms(&self, list: &List) -> Option<Alarms> {
        let alarms = self.bits?.alarms();
        // Direct drive, calibration, autotune and safety mode all take a setpoint, and do not
        // control the flow to it.
        let overridden = self.valve_mode(list) == ValveMode::Other;
        Some(if overridden { alarms | Alarms::FUNCTION_CHECK } else { alarms })
    }

    /// What a float for the flow or the setpoint reads at 1 %.
    pub fn one_percent(&self) -> Option<f64> {
        match self.unit {
            FlowUnit::Share(steps) => Some(steps),
            _ => {
                self.full_scale.filter(|range| range.is_normal() && *range > 0.0).map(|r| r / 100.0)
            }
        }
    }
}

/// The registers that a standard tag is polled from. `None` for one that is not polled.
pub fn span(list: &List, known: &Known, tag: Standard) -> Option<Span> {
    use Standard::*;
    Some(match tag {
        Setpoint | SetpointPercent | ValveMode | ValvePercent if known.is_meter => return None,
        // A share of itself says nothing, and would hide a range that the config gives.
        FullScale if matches!(known.unit, FlowUnit::Share(_)) => return None,
        Flow | FlowPercent => list.flow.span,
        FullScale => list.full_scale.span,
        Temperature => list.temperature.span,
        ValvePercent => list.valve_percent.span,
        Total => list.total.span,
        Setpoint | SetpointPercent => list.around_setpoint,
        ValveMode => list.function.span,
        Alarms => list.status,
        Fluid => list.fluid,
        SerialNumber => list.serial_number.span,
        ResetTotal | Keepalive | Model | Firmware => return None,
    })
}

/// One read, with what it takes to understand it.
pub struct Sample<'a> {
    pub list: &'a List,
    pub known: &'a Known,
    pub block: &'a Block,
}

impl Sample<'_> {
    /// `None` if the registers hold something that the manual does not explain.
    pub fn report(&self, tag: Standard, out: &mut Readings) -> Option<()> {
        let Self { list, block, known } = *self;
        match tag {
            Standard::Flow => self.amount(tag, &list.flow, out)?,
            Standard::Setpoint => {
                // List 0 has the unit in another table. A float that no longer fits the per-mille
                // register is in a unit that is not known yet.
                self.mismatch(&list.setpoint, list.setpoint_per_mille).is_none().then_some(())?;
                self.amount(tag, &list.setpoint, out)?;
            }
            Standard::FullScale => self.amount(tag, &list.full_scale, out)?,
            Standard::FlowPercent => self.percent(tag, &list.flow, list.flow_per_mille, out),
            Standard::SetpointPercent => {
                self.percent(tag, &list.setpoint, list.setpoint_per_mille, out);
            }
            Standard::Temperature => out.set(tag, block.value(&list.temperature)?),
            Standard::ValvePercent => out.set(tag, block.value(&list.valve_percent)?),
            Standard::Total => out.set_in(tag, block.value(&list.total)?, &NORMAL_LITRES),
            Standard::ValveMode => out.set(tag, known.valve_mode(list)),
            Standard::Alarms => out.set(tag, known.alarms(list)?),
            Standard::Fluid => out.set(tag, identity::fluid(block.words(list.fluid)?)?),
            Standard::Model => out.set(tag, self.text(&list.model)?),
            Standard::SerialNumber => out.set(tag, self.text(&list.serial_number)?),
            Standard::Firmware => out.set(tag, identity::firmware(block.words(list.firmware)?)?),
            Standard::ResetTotal | Standard::Keepalive => {}
        }
        Some(())
    }

    fn text(&self, point: &Point) -> Option<Value> {
        Some(Value::text(&self.block.value(point)?.to_string()))
    }

    fn number(&self, point: &Point) -> Option<f64> {
        self.block.value(point)?.as_f64()
    }

    fn amount(&self, tag: Standard, point: &Point, out: &mut Readings) -> Option<()> {
        let number = self.number(point)?;
        match &self.known.unit {
            FlowUnit::Physical(unit) => out.set_in(tag, number as f32, unit),
            FlowUnit::Share(steps) => out.set_in(tag, (number / steps) as f32, &Unit::percent()),
            FlowUnit::Unknown => return None,
        }
        Some(())
    }

    /// The float's share of the range, which has more digits than the per-mille register, unless
    /// that register says otherwise: it needs no range, so it cannot be out of date.
    fn percent(&self, tag: Standard, float: &Point, per_mille: Option<Point>, out: &mut Readings) {
        let percent = match self.number(float) {
            Some(number) if !number.is_finite() => Some(number),
            _ => self.mismatch(float, per_mille).or(self.share(float)).or(self.coarse(per_mille)),
        };
        match percent {
            Some(percent) => out.set(tag, percent as f32),
            None => out.bad(tag, Reason::NO_RANGE),
        }
    }

    fn share(&self, float: &Point) -> Option<f64> {
        Some(self.number(float)? / self.known.one_percent()?)
    }

    fn coarse(&self, per_mille: Option<Point>) -> Option<f64> {
        Some(self.number(&per_mille?)? / 10.0)
    }

    /// The per-mille register in percent, if it contradicts the float.
    fn mismatch(&self, float: &Point, per_mille: Option<Point>) -> Option<f64> {
        let (share, coarse) = (self.share(float)?, self.coarse(per_mille)?);
        (coarse.abs() < PER_MILLE_END && (share - coarse).abs() > AGREEMENT).then_some(coarse)
    }
}
