//! Where a value lives, and how its registers spell it.

use std::str::FromStr;

use crate::protocol::modbus::order::{from_bytes, to_bytes};
use crate::protocol::modbus::{Order, Span, Table};
use crate::tag::{Type, Value};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    pub span: Span,
    /// The type in the registers. A `bool` there is true unless it is 0.
    pub kind: Type,
    /// The value is this bit of the integer, counted from its least significant.
    pub bit: Option<u8>,
    /// Overrules the instrument's order. Only this one swaps the bytes of text and 16-bit values.
    pub order: Option<Order>,
    /// The value is the registers' number times `scale`, plus `offset`.
    pub scale: f64,
    pub offset: f64,
}

impl Point {
    /// For text, use [`Point::text`].
    pub const fn new(table: Table, address: u16, kind: Type) -> Self {
        let count = match kind {
            Type::U32 | Type::I32 | Type::F32 => 2,
            Type::U64 | Type::I64 | Type::F64 => 4,
            Type::Bool | Type::U8 | Type::U16 | Type::I16 | Type::Text => 1,
        };
        let span = table.span(address, count);
        Self { span, kind, bit: None, order: None, scale: 1.0, offset: 0.0 }
    }

    /// Two characters to a register, the first in its high byte.
    pub const fn text(table: Table, address: u16, characters: u16) -> Self {
        let span = table.span(address, characters.div_ceil(2));
        Self { span, ..Self::new(table, address, Type::Text) }
    }

    pub const fn scaled(self, scale: f64) -> Self {
        Self { scale, ..self }
    }

    pub fn is_scaled(&self) -> bool {
        self.scale != 1.0 || self.offset != 0.0
    }

    /// The least change of a number that is stored as an integer.
    pub fn step(&self) -> Option<f64> {
        self.kind.integer_limits().map(|_| self.scale.abs())
    }

    /// The type of its values.
    pub fn value_type(&self) -> Type {
        match self.kind {
            _ if self.bit.is_some() => Type::Bool,
            Type::F32 => Type::F32,
            _ if self.is_scaled() => Type::F64,
            kind => kind,
        }
    }

    /// The value in the point's own registers. `None` if there are too few.
    pub fn decode(&self, words: &[u16], order: Order) -> Option<Value> {
        let mut words = words.get(..self.span.count.into())?.to_vec();
        self.arrange(&mut words, order);
        let bits = words.iter().fold(0u64, |bits, word| bits << 16 | u64::from(*word));
        if let Some(bit) = self.bit {
            return Some(Value::Bool(bits.checked_shr(bit.into())? & 1 == 1));
        }
        let raw = match self.kind {
            Type::Text => return Some(Value::latin1(&to_bytes(&words))),
            Type::Bool => return Some(Value::Bool(bits != 0)),
            Type::U8 | Type::U16 | Type::U32 | Type::U64 => bits.into(),
            Type::I16 => (bits as i16).into(),
            Type::I32 => (bits as i32).into(),
            Type::I64 => (bits as i64).into(),
            Type::F32 => Value::F32(f32::from_bits(bits as u32)),
            Type::F64 => Value::F64(f64::from_bits(bits)),
        };
        if !self.is_scaled() {
            return Some(raw);
        }
        let product = raw.as_f64()? * self.scale;
        Some(match self.kind {
            Type::F32 => Value::F32((product + self.offset) as f32),
            _ => Value::F64(decimal_sum(product, self.offset)),
        })
    }

    /// The registers for a value, or why there are none. A point that is one bit changes it in
    /// `present`, the registers as they are; any other ignores those.
    pub fn encode(&self, value: &Value, order: Order, present: &[u16]) -> Result<Vec<u16>, String> {
        let count = usize::from(self.span.count);
        let mut words = if self.kind == Type::Text {
            let text = value.as_text().ok_or("the value is not text")?;
            let bytes: Result<Vec<u8>, _> = text.chars().map(u8::try_from).collect();
            let bytes = bytes.map_err(|_| "the instrument takes only Latin-1 characters")?;
            if bytes.len() > 2 * count {
                return Err(format!("{} holds {} characters", self.span, 2 * count));
            }
            from_bytes(&bytes, count)
        } else {
            let bits = self.bits_for(value, order, present);
            let bits = bits.ok_or_else(|| {
                format!("the value does not fit the {} at {}", self.kind.name(), self.span)
            })?;
            (0..count).rev().map(|place| bits.unbounded_shr(16 * place as u32) as u16).collect()
        };
        self.arrange(&mut words, order);
        Ok(words)
    }

    fn bits_for(&self, value: &Value, order: Order, present: &[u16]) -> Option<u64> {
        let number = value.as_f64()?;
        if let Some(bit) = self.bit {
            let whole = Self { bit: None, kind: Type::U64, ..*self }.decode(present, order)?;
            let (bits, mask) = (whole.as_int()? as u64, 1u64.checked_shl(bit.into())?);
            return Some(if number != 0.0 { bits | mask } else { bits & !mask });
        }
        let raw = (number - self.offset) / self.scale;
        match self.kind {
            Type::Bool => Some((number != 0.0).into()),
            Type::F64 => Some(raw.to_bits()),
            Type::F32 => {
                let overflows = raw.is_finite() && !(raw as f32).is_finite();
                (!overflows).then(|| (raw as f32).to_bits().into())
            }
            kind => {
                let whole = match *value {
                    Value::Int(whole) if !self.is_scaled() => whole,
                    _ => Value::F64(raw.round()).as_int()?,
                };
                let (least, greatest) = kind.integer_limits()?;
                (least..=greatest).contains(&whole).then_some(whole as u64)
            }
        }
    }

    fn arrange(&self, words: &mut [u16], order: Order) {
        if self.kind != Type::Text && self.span.count > 1 {
            self.order.unwrap_or(order).arrange(words);
        } else if self.order.is_some_and(Order::swaps_bytes) && !self.span.table.holds_bits() {
            words.iter_mut().for_each(|word| *word = word.swap_bytes());
        }
    }
}

/// Rounded to 15 digits of the larger term, so that 3 tenths are 0.3, not 0.30000000000000004.
fn decimal_sum(a: f64, b: f64) -> f64 {
    let decimals = 14.0 - a.abs().max(b.abs()).log10().floor();
    if !(0.0..=22.0).contains(&decimals) {
        return a + b;
    }
    let shift = 10f64.powi(decimals as i32);
    ((a + b) * shift).round() / shift
}

/// A catalogue's `source`: `TABLE ADDRESS [TYPE] [bit=N] [scale=X] [offset=X] [order=CDAB]`, as in
/// `input 30 u16 scale=0.1`, `holding 0x1A text:8` or `coil 999`. The address is the wire's.
impl FromStr for Point {
    type Err = String;

    fn from_str(source: &str) -> Result<Self, String> {
        parse_source(source).ok_or_else(|| format!("malformed source `{source}`"))
    }
}

fn parse_source(source: &str) -> Option<Point> {
    let mut words = source.split_whitespace().peekable();
    let (table, address) = (words.next()?, words.next()?);
    let table = Table::ALL.into_iter().find(|known| known.name() == table)?;
    let address = match address.strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16).ok()?,
        None => address.parse().ok()?,
    };
    let usual = if table.holds_bits() { "bool" } else { "u16" };
    let kind = words.next_if(|word| !word.contains('=')).unwrap_or(usual);
    let mut point = match kind.strip_prefix("text:") {
        Some(length) => Point::text(table, address, length.parse().ok()?),
        None => Point::new(table, address, toml::Value::from(kind).try_into().ok()?),
    };
    for word in words {
        match word.split_once('=')? {
            ("bit", bit) => point.bit = Some(bit.parse().ok()?),
            ("scale", scale) => point.scale = scale.parse().ok()?,
            ("offset", offset) => point.offset = offset.parse().ok()?,
            ("order", order) => point.order = Some(order.parse().ok()?),
            _ => return None,
        }
    }
    Some(point)
}

/// What one read gave.
#[derive(Debug, Clone, PartialEq)]
pub struct Block {
    pub span: Span,
    pub words: Vec<u16>,
    /// The instrument's order at the time.
    pub order: Order,
}

impl Block {
    /// The registers of `span`, if the read covered all of them.
    pub fn words(&self, span: Span) -> Option<&[u16]> {
        self.words.get(self.span.place_of(span)?)
    }

    /// A point's value, if the read covered it.
    pub fn value(&self, point: &Point) -> Option<Value> {
        point.decode(self.words(point.span)?, self.order)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(source: &str) -> Point {
        source.parse().unwrap()
    }

    #[test]
    fn values_and_registers_convert_both_ways() {
        let cases: [(&str, Order, &[u16], Value); 14] = [
            ("holding 0", Order::Dcba, &[0x1234], 0x1234.into()),
            ("holding 0 order=BADC", Order::Abcd, &[0x1234], 0x3412.into()),
            ("holding 0 i16", Order::Abcd, &[0xFFFE], (-2).into()),
            ("holding 0 u32", Order::Abcd, &[0x08F0, 0xD180], 150_000_000.into()),
            ("holding 0 i32", Order::Cdab, &[0xFFFE, 0xFFFF], (-2).into()),
            (
                "holding 0 u64",
                Order::Abcd,
                &[0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE],
                (u64::MAX - 1).into(),
            ),
            ("holding 0 i64", Order::Cdab, &[0, 0, 0, 0x8000], i64::MIN.into()),
            ("holding 0 f32 order=DCBA", Order::Cdab, &[0, 0x2041], 10f32.into()),
            ("holding 0 f64", Order::Badc, &[0xF83F, 0, 0, 0], 1.5.into()),
            ("holding 0 text:7", Order::Dcba, &[0x4C75, 0x6674, 0, 0], Value::text("Luft")),
            ("holding 0 text:4 order=BADC", Order::Abcd, &[0x754C, 0x7466], Value::text("Luft")),
            ("holding 0 scale=0.1", Order::Abcd, &[3], 0.3.into()),
            ("holding 0 scale=0.1 offset=-40", Order::Abcd, &[401], 0.1.into()),
            ("coil 0x10", Order::Dcba, &[1], true.into()),
        ];
        for (source, order, words, value) in cases {
            assert_eq!(point(source).encode(&value, order, &[]).unwrap(), words, "{source}");
            assert_eq!(point(source).decode(words, order), Some(value), "{source}");
        }
    }

    #[test]
    fn a_bit_changes_alone() {
        let bit = point("holding 0 u32 bit=17");
        assert_eq!(bit.decode(&[0, 2], Order::Cdab), Some(true.into()));
        assert_eq!(bit.encode(&false.into(), Order::Cdab, &[0xFFFF; 2]).unwrap(), [0xFFFF, 0xFFFD]);
        assert_eq!(bit.encode(&true.into(), Order::Abcd, &[1, 5]).unwrap(), [3, 5]);
        assert!(bit.encode(&true.into(), Order::Abcd, &[]).is_err());
    }

    #[test]
    fn a_value_that_does_not_fit_is_not_wrapped() {
        for (source, value) in [
            ("holding 0 scale=0.1", 6553.6.into()),
            ("holding 0", (-1).into()),
            ("holding 0 i16", f64::NAN.into()),
            ("holding 0 f32 scale=1e-30", 1e30.into()),
            ("holding 0 text:2", Value::text("abc")),
            ("holding 0 text:2", Value::text("€")),
        ] {
            assert!(point(source).encode(&value, Order::Abcd, &[]).is_err(), "{source}");
        }
    }
}
