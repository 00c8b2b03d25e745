//! Registers from the tag table. This is the hot path: it allocates nothing.

use std::cell::OnceCell;
use std::ops::Range;

use super::layout::{self, BLOCK, Content, Field, STATUS_END, VALID_BITS};
use super::words;
use crate::config::OnOffline;
use crate::protocol::modbus::pdu::MAX_READ_REGISTERS;
use crate::protocol::modbus::{ExceptionCode, Order};
use crate::tag::{Condition, Device, Exposure, Reading, Reason, Roster, Standard, Value, View};

/// Room for the longest read, and so for the longest field.
pub type Registers = [u16; MAX_READ_REGISTERS as usize];

/// How values are put into registers.
#[derive(Debug, Clone, Copy)]
pub struct Style {
    pub order: Order,
    pub on_offline: OnOffline,
}

/// Refuses a read of an unknown unit or of an unmapped register.
pub fn check(roster: &Roster, unit: u8, wanted: &Range<usize>) -> Result<(), ExceptionCode> {
    let is_mapped = if layout::is_overview(unit) {
        blocks(roster, wanted).all(|block| block.is_some())
    } else {
        let device = roster.with_unit_id(unit).ok_or(ExceptionCode::GatewayPathUnavailable)?;
        let beyond = wanted.start.max(BLOCK.into())..wanted.end;
        let covered = || layout::exposed(&device.spec).map(|field| field.overlap(&beyond).len());
        beyond.is_empty() || covered().sum::<usize>() == beyond.len()
    };
    if is_mapped { Ok(()) } else { Err(ExceptionCode::IllegalDataAddress) }
}

/// The registers `wanted`, from one snapshot of each instrument. `buffer` holds zeros.
pub fn read<'a>(
    roster: &Roster,
    style: Style,
    unit: u8,
    wanted: Range<usize>,
    buffer: &'a mut Registers,
) -> Result<&'a [u16], ExceptionCode> {
    check(roster, unit, &wanted)?;
    let registers = buffer.get_mut(..wanted.len()).ok_or(ExceptionCode::IllegalDataValue)?;
    if layout::is_overview(unit) {
        let (style, mut rest) = (Style { on_offline: OnOffline::Nan, ..style }, &mut *registers);
        for (device, part) in blocks(roster, &wanted).flatten() {
            let share = rest.split_off_mut(..part.len()).unwrap_or_default();
            Snapshot::of(device, style).fill(part, share);
        }
    } else if let Some(device) = roster.with_unit_id(unit) {
        let snapshot = Snapshot::of(device, style);
        let fails = style.on_offline == OnOffline::Exception && !snapshot.condition.is_online();
        if fails && wanted.end > STATUS_END.into() {
            return Err(ExceptionCode::GatewayTargetDevice);
        }
        snapshot.fill(wanted, registers);
    }
    Ok(registers)
}

/// Each field with what a client reads in it, before any scale. Offline is shown as not valid.
pub fn contents(device: &Device) -> Vec<(Field, Option<Value>)> {
    let style = Style { order: Order::Abcd, on_offline: OnOffline::Nan };
    let fields = layout::offered(&device.spec);
    let snapshot = Snapshot::of(device, style);
    let content = |field: Field| {
        let mut registers = vec![0; field.place.registers.into()];
        snapshot.encode(&field, &mut registers);
        let unscaled = Exposure { scale: 1.0, ..field.place };
        (field, words::decode(&registers, &unscaled, style.order, unscaled.kind))
    };
    fields.into_iter().map(content).collect()
}

/// For each block of the overview that `wanted` touches: its device, and the part wanted of it.
fn blocks<'a>(
    roster: &'a Roster,
    wanted: &Range<usize>,
) -> impl Iterator<Item = Option<(&'a Device, Range<usize>)>> {
    let (block, Range { start, end }) = (usize::from(BLOCK), wanted.clone());
    (start / block..end.div_ceil(block)).map(move |unit| {
        let device = roster.with_unit_id(u8::try_from(unit).ok()?)?;
        let base = unit * block;
        Some((&**device, start.saturating_sub(base)..(end - base).min(block)))
    })
}

struct Snapshot<'a> {
    device: &'a Device,
    view: View<'a>,
    condition: Condition,
    style: Style,
    /// A standard tag can fill several fields and a valid bit, but is computed once.
    readings: [OnceCell<Option<Reading>>; Standard::ALL.len()],
}

impl<'a> Snapshot<'a> {
    fn of(device: &'a Device, style: Style) -> Self {
        let view = device.view();
        Self { device, condition: view.condition(), view, style, readings: Default::default() }
    }

    fn fill(&self, wanted: Range<usize>, registers: &mut [u16]) {
        let mut scratch: Registers = [0; _];
        for field in layout::fields_in(&self.device.spec, wanted.clone()) {
            let Some(whole) = scratch.get_mut(..field.place.registers.into()) else { continue };
            self.encode(&field, whole);
            let (shared, start) = (field.overlap(&wanted), field.addresses().start);
            let source = whole.iter().skip(shared.start - start);
            let target = registers.iter_mut().skip(shared.start - wanted.start);
            target.zip(source).for_each(|(target, source)| *target = *source);
        }
    }

    fn encode(&self, field: &Field, registers: &mut [u16]) {
        let word = match field.content {
            Content::Quality => quality_code(self.condition),
            Content::Age => {
                let tenths = self.view.reply_age().map(|age| age.as_millis() / 100);
                tenths.and_then(|tenths| u16::try_from(tenths).ok()).unwrap_or(u16::MAX)
            }
            Content::Samples => self.view.flow_samples(),
            Content::Valid => {
                let is_valid = |tag| self.standard(tag).and_then(|r| self.valid(r)).is_some();
                VALID_BITS.iter().rev().fold(0, |bits, tag| bits << 1 | u16::from(is_valid(*tag)))
            }
            Content::Alarms => self.view.alarms().0,
            Content::LastWrite => self.view.last_write().into(),
            Content::UnitOf(tag) => {
                let is_shown = self.condition.is_online() || self.holds();
                let unit = self.standard(tag).filter(|_| is_shown).and_then(|r| r.unit.as_ref());
                return words::encode_text(unit.map(|unit| unit.name()), registers);
            }
            Content::Tag(_) if field.tag(&self.device.spec).is_none_or(|t| !t.def.access.read) => 0,
            Content::Tag(id) => {
                let extra = id.standard().is_none().then(|| self.view.reading(id)).flatten();
                let reading = id.standard().and_then(|tag| self.standard(tag)).or(extra.as_ref());
                let value = reading.and_then(|reading| self.valid(reading).or(self.held(reading)));
                return words::encode(value, &field.place, self.style.order, registers);
            }
        };
        registers.fill(word);
    }

    fn standard(&self, tag: Standard) -> Option<&Reading> {
        self.readings.get(tag as usize)?.get_or_init(|| self.view.reading(tag)).as_ref()
    }

    fn valid<'r>(&self, reading: &'r Reading) -> Option<&'r Value> {
        reading.value().filter(|_| self.condition.is_online())
    }

    fn holds(&self) -> bool {
        self.style.on_offline == OnOffline::Hold
    }

    /// A value is held for want of a newer one, up to its first poll after the outage. One that
    /// the instrument itself calls bad is not.
    fn held<'r>(&self, reading: &'r Reading) -> Option<&'r Value> {
        let outages =
            [Reason::NO_ANSWER, Reason::PORT_CLOSED, Reason::STALE, Reason::NO_READING_YET];
        let lacks_news = || {
            !reading.quality.is_bad()
                || reading.quality.reason().is_some_and(|r| outages.contains(&r))
        };
        reading.held.as_ref().filter(|_| self.holds() && lacks_news())
    }
}

/// The quality codes of OPC DA, which SCADA systems know.
fn quality_code(condition: Condition) -> u16 {
    match condition {
        Condition::Good => 192,
        Condition::Uncertain => 64,
        Condition::NoReadingYet => 32,
        Condition::NoAnswer => 24,
        Condition::Failure => 12,
        Condition::PortClosed => 8,
        Condition::WrongInstrument => 4,
    }
}
