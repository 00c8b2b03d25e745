//! The binary process data: BCP command 1, or the Modbus registers from 0 taken as bytes.

use std::ops::Range;

use encoding_rs::mem::decode_latin1;

use super::model::{self, HeatLayout, Model, Variant, common_alarms, with_point};
use crate::protocol::dpp::bcp;
use crate::tag::{Alarms, Reason, Standard, TagId, Unit, Update, Value, ValveMode};

const FLOW_UNIT: Range<u8> = 12..17;
const TOTAL_UNIT: Range<u8> = 17..20;
const TOTAL_DECIMALS: u8 = 20;
/// The totalizers' unit and decimals, as a batch quantity needs them.
pub const TOTAL_FORMAT: Range<u8> = 17..21;
const BATCH_QUANTITY: u8 = 30;
const BATCH_DOSED: u8 = 34;
const BATCH_RUNNING: u16 = 1 << 13;
/// In the flags of an ML211.
const TEMPERATURE_SENSOR: u16 = 1 << 0;
/// The bytes that tell an ML211's two possible layouts apart.
pub const HEAT_FORMAT: Range<u8> = 58..70;
/// An ML212's setpoint, up to its regulator's flags.
pub const REGULATOR: Range<u8> = 46..59;
/// In the regulator's flags of BCP.
pub const MANUAL: u8 = 1 << 0;
pub const SAFETY: u8 = 1 << 2;
/// Where BCP has those flags.
const REGULATOR_BYTE: u8 = REGULATOR.end - 1;
/// The ML212's flags in the registers.
const REGULATOR_REGISTER: u8 = 2 * 0x25;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    U8,
    U16,
    I32,
    U32,
    F32,
    /// In the flow's unit.
    Rate,
    /// The flow in the registers, which hold no unit: the driver has to find that.
    BareFlow,
    Counter,
    Clock,
    Alarms,
    Setpoint,
    ValveMode,
    /// Worthless while a temperature sensor is broken.
    HeatF32,
    Power,
    Energy,
    Temperature,
    Celsius,
}

impl Kind {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "u8" => Self::U8,
            "u16" => Self::U16,
            "i32" => Self::I32,
            "u32" => Self::U32,
            "f32" => Self::F32,
            "counter" => Self::Counter,
            "clock" => Self::Clock,
            "heat_f32" => Self::HeatF32,
            "power" => Self::Power,
            "energy" => Self::Energy,
            "temperature" => Self::Temperature,
            _ => return None,
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Point {
    pub tag: TagId,
    pub kind: Kind,
    /// Past byte 57 of an ML211, as in the long layout.
    pub at: u8,
}

/// Some of the process data.
pub struct Block {
    pub start: u8,
    pub bytes: Vec<u8>,
}

impl Block {
    fn slice(&self, span: Range<u8>) -> Option<&[u8]> {
        let place = |at: u8| at.checked_sub(self.start).map(usize::from);
        self.bytes.get(place(span.start)?..place(span.end)?)
    }

    fn array<const N: usize>(&self, at: u8) -> Option<[u8; N]> {
        self.slice(at..at + N as u8)?.try_into().ok()
    }

    pub fn u8(&self, at: u8) -> Option<u8> {
        self.array(at).map(u8::from_be_bytes)
    }

    pub fn u16(&self, at: u8) -> Option<u16> {
        self.array(at).map(u16::from_be_bytes)
    }

    pub fn u32(&self, at: u8) -> Option<u32> {
        self.array(at).map(u32::from_be_bytes)
    }

    pub fn i32(&self, at: u8) -> Option<i32> {
        self.array(at).map(i32::from_be_bytes)
    }

    pub fn f32(&self, at: u8) -> Option<f32> {
        self.array(at).map(f32::from_be_bytes)
    }

    pub fn unit(&self, span: Range<u8>) -> Option<Unit> {
        let text = decode_latin1(self.slice(span)?);
        let text = text.trim_matches([' ', '\0']);
        (!text.is_empty() && !text.contains(char::is_control)).then(|| model::unit(text))
    }

    pub fn total_format(&self) -> Option<(Unit, u8)> {
        Some((self.unit(TOTAL_UNIT)?, self.u8(TOTAL_DECIMALS)?))
    }

    /// The one layout in which units are text, decimals are small and degrees are C or F.
    pub fn heat_layout(&self) -> Option<HeatLayout> {
        let fits = |layout: &HeatLayout| {
            let places = HeatPlaces::of(*layout);
            let decimals = self.array::<2>(places.decimals);
            decimals.is_some_and(|decimals| decimals.iter().all(|digits| *digits <= 9))
                && matches!(self.u8(places.degrees), Some(b'C' | b'F'))
                && self.unit(places.power_unit).and(self.unit(places.energy_unit)).is_some()
        };
        let mut fitting = [HeatLayout::Long, HeatLayout::Short].into_iter().filter(fits);
        fitting.next().filter(|_| fitting.next().is_none())
    }
}

struct HeatPlaces {
    power_unit: Range<u8>,
    energy_unit: Range<u8>,
    decimals: u8,
    degrees: u8,
    /// How much earlier the temperatures come than in the long layout.
    shift: u8,
}

impl HeatPlaces {
    fn of(layout: HeatLayout) -> Self {
        match layout {
            HeatLayout::Long => Self {
                power_unit: 58..63,
                energy_unit: 63..67,
                decimals: 67,
                degrees: 69,
                shift: 0,
            },
            HeatLayout::Short => Self {
                power_unit: 58..60,
                energy_unit: 60..63,
                decimals: 63,
                degrees: 65,
                shift: 4,
            },
        }
    }
}

/// How one converter's process data is laid out.
#[derive(Clone, Copy)]
pub struct Layout {
    pub variant: Variant,
    /// Modbus registers rather than BCP.
    pub registers: bool,
}

impl Layout {
    pub fn standard_points(self) -> Vec<Point> {
        use {Kind as K, Standard as S};
        let mut points = vec![(S::Alarms, K::Alarms, self.flags())];
        points.extend_from_slice(match self.registers {
            true => &[(S::Flow, K::BareFlow, 4), (S::FlowPercent, K::F32, 0)],
            false => {
                &[(S::Flow, K::Rate, 8), (S::FullScale, K::Rate, 4), (S::Total, K::Counter, 22)]
            }
        });
        points.extend_from_slice(match (self.variant.model, self.registers) {
            (Model::Ml211, false) => &[(S::Temperature, K::Celsius, 74)],
            (Model::Ml212, false) => &[
                (S::SetpointPercent, K::Setpoint, 46),
                (S::ValvePercent, K::F32, 50),
                (S::ValveMode, K::ValveMode, REGULATOR_BYTE),
            ],
            (Model::Ml212, true) => &[
                (S::SetpointPercent, K::Setpoint, 56),
                (S::ValvePercent, K::F32, 60),
                (S::ValveMode, K::ValveMode, REGULATOR_REGISTER),
            ],
            _ => &[],
        });
        points.into_iter().map(|(tag, kind, at)| Point { tag: tag.into(), kind, at }).collect()
    }

    /// The bytes of a value and of all that gives it meaning, which are read together.
    pub fn span(self, Point { kind, at, .. }: Point) -> Range<u8> {
        let flags = self.flags();
        let shift = self.variant.heat.map_or(0, |layout| HeatPlaces::of(layout).shift);
        match kind {
            Kind::U8 => at..at + 1,
            Kind::ValveMode => at..at + 1 + u8::from(self.registers),
            Kind::U16 => at..at + 2,
            Kind::I32 | Kind::U32 | Kind::F32 | Kind::Clock | Kind::Setpoint => at..at + 4,
            Kind::Rate => at..FLOW_UNIT.end,
            Kind::BareFlow => 0..at + 4,
            Kind::Counter => TOTAL_UNIT.start..at + 4,
            Kind::Alarms if self.shows_batch() => BATCH_QUANTITY..flags + 2,
            Kind::Alarms if self.variant.model == Model::Ml212 => {
                flags..if self.registers { REGULATOR_REGISTER + 2 } else { REGULATOR.end }
            }
            Kind::Alarms => flags..flags + 2,
            Kind::HeatF32 => at.min(flags)..(at + 4).max(flags + 2),
            Kind::Power => flags..HEAT_FORMAT.end,
            Kind::Energy => at..HEAT_FORMAT.end,
            Kind::Temperature | Kind::Celsius if self.variant.heat.is_none() => flags..flags + 2,
            Kind::Temperature | Kind::Celsius => flags..at + 4 - shift,
        }
    }

    pub fn read(self, block: &Block, point: Point) -> Update {
        let needs_sensors =
            matches!(point.kind, Kind::HeatF32 | Kind::Power | Kind::Temperature | Kind::Celsius);
        if needs_sensors
            && block.u16(self.flags()).is_some_and(|flags| flags & TEMPERATURE_SENSOR != 0)
        {
            return Update::Bad(Reason::INSTRUMENT_FAILURE);
        }
        match self.value(block, point) {
            Some((value, unit)) => Update::Value(value, unit),
            None => Update::Bad(Reason::NOT_UNDERSTOOD),
        }
    }

    fn value(self, block: &Block, Point { kind, at, .. }: Point) -> Option<(Value, Option<Unit>)> {
        let heat = || {
            block
                .heat_layout()
                .filter(|found| Some(*found) == self.variant.heat)
                .map(HeatPlaces::of)
        };
        let counter =
            |decimals| with_point(block.i32(at)?.into(), block.u8(decimals)?).map(Value::F64);
        Some(match kind {
            Kind::U8 => (block.u8(at)?.into(), None),
            Kind::U16 => (block.u16(at)?.into(), None),
            Kind::I32 => (block.i32(at)?.into(), None),
            Kind::U32 => (block.u32(at)?.into(), None),
            Kind::F32 | Kind::HeatF32 | Kind::BareFlow => (block.f32(at)?.into(), None),
            Kind::Rate => (block.f32(at)?.into(), Some(block.unit(FLOW_UNIT)?)),
            Kind::Counter => (counter(TOTAL_DECIMALS)?, Some(block.unit(TOTAL_UNIT)?)),
            Kind::Clock => (time(block.u32(at)?)?, None),
            Kind::Alarms => (self.alarms(block)?.into(), None),
            // The sign says only whether it is local.
            Kind::Setpoint => (block.f32(at)?.abs().into(), None),
            Kind::ValveMode if self.is_overridden(block)? => (ValveMode::Other.into(), None),
            Kind::ValveMode => (ValveMode::Control.into(), None),
            Kind::Power => (block.f32(at)?.into(), block.unit(heat()?.power_unit)),
            Kind::Energy => (counter(heat()?.decimals)?, block.unit(heat()?.energy_unit)),
            Kind::Temperature | Kind::Celsius => {
                let places = heat()?;
                let degrees = block.f32(at - places.shift)?;
                match (kind, block.u8(places.degrees)?) {
                    (Kind::Celsius, b'F') => (((degrees - 32.0) / 1.8).into(), None),
                    (_, b'F') => (degrees.into(), Some(Unit::named("°F"))),
                    _ => (degrees.into(), Some(Unit::named("°C"))),
                }
            }
        })
    }

    fn alarms(self, block: &Block) -> Option<Alarms> {
        let flags = block.u16(self.flags())?;
        let own: &[_] = match (self.variant.model, self.registers) {
            (Model::Ml211, _) => &[(1, Alarms::MAINTENANCE)],
            (Model::Ml212, false) => &[
                (1, Alarms::DEVIATION),
                (1 << 8, Alarms::OUT_OF_SPECIFICATION),
                (1 << 13, Alarms::MAINTENANCE),
            ],
            _ => &[(1, Alarms::OUT_OF_SPECIFICATION)],
        };
        let mut alarms = common_alarms(flags) | Alarms::from_masks(flags.into(), own);
        if self.registers && self.variant.model == Model::Ml212 {
            let masks = [(1 << 0, Alarms::MAINTENANCE), (1 << 1, Alarms::DEVIATION)];
            alarms |= Alarms::from_masks(block.u16(REGULATOR_REGISTER)?.into(), &masks);
        }
        if self.variant.model == Model::Ml212 && self.is_overridden(block)? {
            alarms |= Alarms::FUNCTION_CHECK;
        }
        if self.shows_batch()
            && flags & BATCH_RUNNING == 0
            && (1..=block.i32(BATCH_DOSED)?).contains(&block.i32(BATCH_QUANTITY)?)
        {
            alarms |= Alarms::BATCH_DONE;
        }
        Some(alarms)
    }

    /// Whether an ML212's regulator is in manual mode or in its safety state.
    fn is_overridden(self, block: &Block) -> Option<bool> {
        Some(match self.registers {
            true => block.u16(REGULATOR_REGISTER)? & (1 << 4 | 1 << 5) != 0,
            false => block.u8(REGULATOR_BYTE)? & (MANUAL | SAFETY) != 0,
        })
    }

    fn flags(self) -> u8 {
        if self.registers { 2 * 0x22 } else { 42 }
    }

    /// The reverse totalizers' places hold the batch.
    fn shows_batch(self) -> bool {
        self.variant.model == Model::Ml210 && self.variant.batching
    }
}

/// A BCP time as `2026-01-05T08:00`.
pub fn time(minutes: u32) -> Option<Value> {
    Some(Value::text(&bcp::time_of(minutes)?.strftime("%Y-%m-%dT%H:%M").to_string()))
}
