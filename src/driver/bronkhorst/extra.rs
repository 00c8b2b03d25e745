//! The catalogue tags that a config names.

use std::sync::Arc;

use serde::Deserialize;

use super::CATALOGUE;
use super::chain::Values;
use super::master::Storage;
use crate::driver::{Error, Setup};
use crate::input::Problem;
use crate::protocol::propar::parameter::{CAPACITY_UNIT, COUNTER_UNIT, IDENTIFICATION};
use crate::protocol::propar::{Datum, Kind, Parameter};
use crate::tag::{Readings, Reason, Tag, TagId, Value};

/// It needs `service`, but configs that have it in `writable` without were once valid.
const RANGE_SELECT: &str = "range_select";
pub const NEEDS_SERVICE: &str = "add `service = true` to the device if you mean to allow that";

/// Lets such a config load with a warning. The tag loses its mark, so that the config's check
/// passes, and that is how [`Extra::withheld`] knows it.
pub fn tolerate_missing_service(setup: &mut Setup<'_>) -> Result<(), Problem> {
    #[derive(Deserialize)]
    struct Permissions {
        #[serde(default)]
        writable: Vec<String>,
        #[serde(default)]
        service: bool,
    }
    let Permissions { writable, service } = setup.device.read()?;
    let id = setup.tags.named(RANGE_SELECT).map(|tag| tag.id);
    if let Some(tag) = id.and_then(|id| setup.tags.get_mut(id))
        && !service
        && writable.iter().any(|name| name == RANGE_SELECT)
    {
        Arc::make_mut(&mut tag.def).access.service = false;
        let message = format!(
            "writes to `{RANGE_SELECT}` will be refused: it can make the valve ignore the setpoint"
        );
        setup
            .warnings
            .push(setup.device.problem("writable", message).warning().help(NEEDS_SERVICE));
    }
    Ok(())
}

#[derive(Debug, Clone, Copy)]
pub struct Extra {
    pub tag: TagId,
    pub parameter: Parameter,
    /// The parameter that names its unit.
    pub unit: Option<Parameter>,
    pub readable: bool,
    pub storage: Storage,
    /// Reserved for the factory: never written.
    pub reserved: bool,
    /// It needs `service`, which the config lacks.
    pub withheld: bool,
    /// Writing it changes what the standard tags mean.
    pub redefines: bool,
}

impl Extra {
    pub fn of(tag: &Tag) -> Option<Self> {
        let entry = CATALOGUE.find(&tag.def.name)?;
        let source = &entry.source;
        let marked = |mark| source.split(' ').any(|word| word == mark);
        let units = [("capacity_unit", CAPACITY_UNIT), ("counter_unit", COUNTER_UNIT)];
        let storage = match tag.def.access.persistent {
            _ if marked("secured") => Storage::Secured,
            true => Storage::Persistent,
            false => Storage::Volatile,
        };
        Some(Self {
            tag: tag.id,
            parameter: Parameter::parse(source)?,
            unit: units.into_iter().find(|(mark, _)| marked(mark)).map(|(_, unit)| unit),
            readable: tag.def.access.read,
            storage,
            reserved: marked("factory"),
            withheld: entry.def.access.service && !tag.def.access.service,
            redefines: marked("redefines"),
        })
    }

    pub fn report(&self, values: &Values, out: &mut Readings) {
        match (values.value(self.parameter), self.unit.and_then(|unit| values.unit(unit))) {
            (Some(value), Some(unit)) => out.set_in(self.tag, value, &unit),
            (Some(value), None) => out.set(self.tag, value),
            (None, _) => out.bad(self.tag, Reason::NOT_UNDERSTOOD),
        }
    }

    /// The gate has checked the value's type, range and length.
    pub fn datum(&self, value: &Value) -> Result<Datum, Error> {
        let datum = match self.parameter.kind {
            Kind::Text(length) => value.as_text().and_then(|text| self.text(text, length)),
            Kind::Bits => {
                let bits = value.as_int().and_then(|bits| u64::try_from(bits).ok());
                bits.map(|bits| Datum::Counted(bits.to_be_bytes().into()))
            }
            kind => value.as_f64().and_then(|number| kind.datum(number)),
        };
        datum.ok_or_else(|| Error::Refused("the instrument takes ASCII text only".into()))
    }

    fn text(&self, text: &str, length: u8) -> Option<Datum> {
        text.is_ascii().then(|| match usize::from(length) {
            // The manual sends the digit that makes the lights blink with its length.
            0 if self.parameter == IDENTIFICATION && !text.is_empty() => {
                Datum::Counted(text.into())
            }
            0 => Datum::Terminated(text.into()),
            length => Datum::Counted(format!("{text:length$}").into()),
        })
    }
}
