//! Catalogue tags: fields of commands. The `source` column is a list of these words:
//!
//! | Word | Means |
//! |---|---|
//! | `read=N` | The command that reads it |
//! | `gas=N`, `gas=selected` | The gas that this command asks about |
//! | `at=N`, `as=FORMAT` | Its place in the reply's data, and its [`Format`] |
//! | `unit=N` | The place of its unit code |
//! | `referenced` | A volume in that unit is at the selected reference conditions |
//! | `write=N` | The command that writes it |
//! | `send=N:N` | The request's bytes before the value |
//! | `keep=N:M` | The request is bytes N to M of the read's reply, with this field replaced |
//! | `unchecked` | The reply need not repeat the value |
//! | `identify` | Writing it changes what identification found out |

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::format::Format;
use super::{HartMaster, Plan, Query, malformed, unit};
use crate::driver::catalogue::Catalogue;
use crate::driver::{Error, Line};
use crate::tag::{Readings, Reason, TagDef, TagId, Tags, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Gas {
    Numbered(u8),
    Selected,
}

#[derive(Debug, Clone)]
struct Field {
    def: Arc<TagDef>,
    read: Option<u8>,
    gas: Option<Gas>,
    at: usize,
    format: Format,
    unit_at: Option<usize>,
    referenced: bool,
    write: Option<u8>,
    send: Vec<u8>,
    keep: Option<RangeInclusive<usize>>,
    unchecked: bool,
    identify: bool,
}

fn number(text: &str) -> Option<u8> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u8::from_str_radix(hex, 16)).ok()
}

impl Field {
    fn parse(def: &Arc<TagDef>, source: &str) -> Option<Self> {
        let mut field = Self {
            def: def.clone(),
            read: None,
            gas: None,
            at: 0,
            format: Format::Action,
            unit_at: None,
            referenced: false,
            write: None,
            send: Vec::new(),
            keep: None,
            unchecked: false,
            identify: false,
        };
        for word in source.split_whitespace() {
            match word.split_once('=').unwrap_or((word, "")) {
                ("read", command) => field.read = Some(number(command)?),
                ("gas", "selected") => field.gas = Some(Gas::Selected),
                ("gas", gas) => field.gas = Some(Gas::Numbered(number(gas)?)),
                ("at", place) => field.at = place.parse().ok()?,
                ("as", format) => field.format = Format::parse(format)?,
                ("unit", place) => field.unit_at = Some(place.parse().ok()?),
                ("referenced", "") => field.referenced = true,
                ("write", command) => field.write = Some(number(command)?),
                ("send", bytes) => {
                    field.send = bytes.split(':').map(number).collect::<Option<_>>()?
                }
                ("keep", range) => {
                    let (first, last) = range.split_once(':')?;
                    field.keep = Some(first.parse().ok()?..=last.parse().ok()?);
                }
                ("unchecked", "") => field.unchecked = true,
                ("identify", "") => field.identify = true,
                _ => return None,
            }
        }
        Some(field)
    }

    fn query(&self, selected_gas: Option<u8>) -> Option<Query> {
        let gas = match self.gas {
            Some(Gas::Numbered(gas)) => Some(gas),
            Some(Gas::Selected) => Some(selected_gas?),
            None => None,
        };
        Some(Query { command: self.read?, gas })
    }

    fn report(&self, tag: TagId, data: &[u8], reference: &str, out: &mut Readings) {
        let Some(bytes) = data.get(self.at..self.at + self.format.size()) else {
            return out.absent(tag);
        };
        let reference = if self.referenced { reference } else { "" };
        let unit = self.unit_at.map(|at| unit(*data.get(at)?, reference));
        match (self.format.decode(bytes), unit) {
            (Some(value), None) => out.set(tag, value),
            (Some(value), Some(Some(unit))) => out.set_in(tag, value, &unit),
            _ => out.bad(tag, Reason::NOT_UNDERSTOOD),
        }
    }

    async fn write(
        &self,
        value: &Value,
        master: &mut HartMaster,
        line: &mut Line<'_>,
    ) -> Result<(), Error> {
        let name = &self.def.name;
        let refused = |takes: &str| Error::Refused(format!("{name} takes {takes}"));
        let command = self.write.ok_or_else(|| refused("no writes"))?;
        let bytes = self.format.encode(value).map_err(refused)?;
        let (mut request, place) = match (&self.keep, self.read) {
            (Some(keep), Some(read)) => {
                let present = master.read(line, read, &[]).await?;
                (present.get(keep.clone()).ok_or_else(malformed)?.to_vec(), self.at - keep.start())
            }
            _ => ([&self.send[..], &bytes].concat(), self.send.len()),
        };
        for (old, new) in request.iter_mut().skip(place).zip(&bytes) {
            *old = *old & !self.format.mask() | new;
        }
        let reply = master.write_setting(line, command, &request).await?;
        let echo = reply.get(place..place + bytes.len()).ok_or_else(malformed)?;
        let same_selection = self.send.first().is_none_or(|first| reply.first() == Some(first));
        if self.unchecked || same_selection && self.format.confirms(&bytes, echo) {
            return Ok(());
        }
        Err(Error::Refused(match self.format.decode(echo) {
            Some(kept) => {
                format!("the instrument answered that {name} is {}", self.def.display(&kept))
            }
            None => format!("the instrument did not confirm {name}"),
        }))
    }
}

/// The catalogue tags that a device's config names.
pub struct Fields(Vec<(TagId, Field)>);

impl Fields {
    pub fn new(catalogue: &Catalogue, tags: &Tags) -> Self {
        let field = |tag: &crate::tag::Tag| {
            let entry = catalogue.find(&tag.def.name)?;
            Some((tag.id, Field::parse(&entry.def, &entry.source)?))
        };
        Self(tags.extras().filter_map(field).collect())
    }

    /// The shortest period of the tags that a command reads.
    pub fn period(&self, tags: &Tags, command: u8) -> Duration {
        let read = self.0.iter().filter(|(_, field)| field.read == Some(command));
        read.map(|(tag, _)| tags.period(*tag)).min().unwrap_or(Duration::MAX)
    }

    /// The command that writes a tag.
    pub fn write_command(&self, tag: TagId) -> Option<u8> {
        self.field(tag)?.write
    }

    pub fn plan(&self, plan: &mut Plan<'_>, selected_gas: Option<u8>) {
        for (tag, field) in &self.0 {
            if let Some(query) = field.query(selected_gas) {
                plan.report(query, *tag);
            }
        }
    }

    /// Reports every tag that lies in the reply to `query`.
    pub fn report(
        &self,
        query: Query,
        data: &[u8],
        selected_gas: Option<u8>,
        reference: &str,
        out: &mut Readings,
    ) {
        for (tag, field) in &self.0 {
            if field.query(selected_gas) == Some(query) {
                field.report(*tag, data, reference, out);
            }
        }
    }

    pub async fn write(
        &self,
        tag: TagId,
        value: &Value,
        master: &mut HartMaster,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let unknown = || Error::Unsupported("the catalogue has no such tag".into());
        let field = self.field(tag).ok_or_else(unknown)?;
        if field.format == Format::Action && value.as_int() != Some(1) {
            return Ok(());
        }
        let result = field.write(value, master, line).await;
        // A write whose reply was lost may have been carried out.
        out.identify_again |=
            field.identify && matches!(result, Ok(()) | Err(Error::Silent | Error::Corrupt(_)));
        result
    }

    fn field(&self, tag: TagId) -> Option<&Field> {
        self.0.iter().find(|(id, _)| *id == tag).map(|(_, field)| field)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::hart::{Shape, brooks, burkert};
    use crate::tag::Type;

    fn check(field: &Field, shape: fn(u8) -> Option<Shape>) {
        let TagDef { name, access, kind, .. } = &*field.def;
        let size = field.format.size();
        assert_eq!((field.read.is_some(), field.write.is_some()), (access.read, access.write));
        let fits = match field.format {
            Format::Action | Format::Bit(_) => *kind == Type::Bool,
            Format::Float => *kind == Type::F32,
            Format::Unsigned(_) | Format::LowFirst(_) | Format::Bits { .. } => {
                kind.integer_limits().is_some()
            }
            _ => *kind == Type::Text,
        };
        assert!(fits, "{name}");
        if let Some(read) = field.read.map(|command| shape(command).unwrap()) {
            assert!(size > 0 && field.at + size <= read.reply, "{name}");
            assert_eq!(read.request, usize::from(field.gas.is_some()), "{name}");
        }
        if let Some(write) = field.write.map(|command| shape(command).unwrap()) {
            let sent = field.keep.clone().map_or(field.send.len() + size, Iterator::count);
            assert_eq!(sent, write.request, "{name}");
            let inside = |keep: &RangeInclusive<usize>| {
                keep.contains(&field.at) && keep.contains(&(field.at + size - 1))
            };
            assert!(field.keep.as_ref().is_none_or(inside), "{name}");
        }
    }

    #[test]
    fn every_source_fits_its_type_and_its_commands() {
        let shapes = [brooks::shape, burkert::shape];
        for (driver, shape) in ["brooks-s", "burkert-serial"].into_iter().zip(shapes) {
            for entry in crate::driver::family(driver).unwrap().catalogue.entries() {
                check(&Field::parse(&entry.def, &entry.source).expect(&entry.source), shape);
            }
        }
    }
}
