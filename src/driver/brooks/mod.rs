//! Brooks GF40 and GF80 over the S-protocol.

mod alarms;
mod identify;
mod poll;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use super::catalogue::Catalogue;
use super::hart::{Dialect, Fields, HartMaster, PROTOCOL};
use super::{
    Driver, Error, Family, Framing, Instrument, Line, Parity, Poll, Progress, Setup, Wiring,
};
use crate::input::{Keys, Problem};
use crate::protocol::hart::{Address, Frame, brooks, code, command, flag, packed};
use crate::tag::{Command, Readings, Standard, Tags};
use identify::Known;

pub const FAMILIES: &[Family] = &[Family {
    name: "brooks-s",
    instruments: "Brooks GF40 and GF80 mass flow controllers and meters",
    protocol: &PROTOCOL,
    wiring: Wiring::Serial(Framing { baud: 19_200, parity: Parity::Odd, stop_bits: 1 }),
    // A reply takes at most 10 ms, and the manual asks masters to wait four times that.
    response_time: Duration::from_millis(40),
    catalogue: &CATALOGUE,
    archives: &[],
    device_keys: Keys::of::<Options>(),
    tag_keys: Keys::NONE,
    configure,
}];

static CATALOGUE: Catalogue =
    Catalogue::new(include_str!("../../../config/catalogues/brooks-s.csv"));

static DIALECT: Dialect = Dialect {
    vendor: "Brooks",
    manufacturer: brooks::MANUFACTURER,
    preambles: brooks::PREAMBLES,
    shape: brooks::shape,
    error: own_error,
};

const MAX_ADDRESS: u8 = 15;

fn own_error(command: u8, code: u8) -> Option<Error> {
    let reason = match (command, code) {
        // The manual gives these two in both orders.
        (_, code::TOO_LARGE | code::TOO_SMALL) => "value out of range",
        (37, 9) => "too much flow to zero the sensor",
        (67 | 68, 9) => "the analog output is not fixed",
        (66..=68, 12 | 15) => "the analog output is of the other type",
        _ => return None,
    };
    Some(Dialect::refusal(command, code, reason))
}

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The polling address, 0 to 15.
    address: Option<u8>,
    /// Finds the instrument by its tag name instead: from the factory, the last 8 digits of its
    /// serial number.
    tag_name: Option<String>,
}

/// How the instrument is found.
#[derive(Debug, Clone)]
enum Target {
    Polling(u8),
    /// The tag name, packed.
    Tag(Vec<u8>),
}

fn configure(setup: &mut Setup<'_>) -> Result<Arc<dyn Instrument>, Problem> {
    let device = setup.device;
    let Options { address, tag_name } = device.read()?;
    let target = match (address, tag_name) {
        (Some(address @ 0..=MAX_ADDRESS), None) => Ok(Target::Polling(address)),
        (Some(_), None) => Err(device
            .problem("address", format!("a Brooks polling address is 0 to {MAX_ADDRESS}"))
            .help("use `tag_name` for more instruments on one line")),
        (None, Some(name)) => packed::pack(&name, brooks::TAG_LEN)
            .filter(|_| !name.trim().is_empty())
            .map(Target::Tag)
            .ok_or_else(|| {
                let rule = "a tag name is 1 to 8 capital letters, digits or punctuation marks";
                let hint = "from the factory it is the last 8 digits of the serial number";
                device.problem("tag_name", rule).help(hint)
            }),
        (Some(_), Some(_)) => Err(device
            .problem("tag_name", "`address` and `tag_name` both say which instrument this is")
            .help("remove one of them")),
        (None, None) => Err(device
            .problem("address", "a Brooks instrument needs `address` or `tag_name`")
            .help("add `tag_name = \"…\"` with the last 8 digits of its serial number")),
    };
    Ok(Arc::new(target?))
}

impl Target {
    fn master(&self) -> HartMaster {
        match self {
            Self::Polling(address) => HartMaster::new(&DIALECT, Address::Short(*address)),
            Self::Tag(_) => HartMaster::new(&DIALECT, Address::BROADCAST),
        }
    }
}

impl Instrument for Target {
    fn address(&self) -> String {
        match self {
            Self::Polling(address) => Address::Short(*address).to_string(),
            Self::Tag(name) => format!("tag name {}", packed::unpack(name)),
        }
    }

    fn needs_own_line(&self) -> Option<&'static str> {
        matches!(self, Self::Polling(0)).then_some("address 0 is Brooks' broadcast address")
    }

    fn is_disturbed_by(&self, driver: &str) -> Option<&'static str> {
        let why = "it also answers the broadcast that finds a `tag_name`; use `address` instead";
        (matches!(self, Self::Tag(_)) && driver == "burkert-serial").then_some(why)
    }

    fn offers(&self, _tag: Standard) -> bool {
        true
    }

    fn refuses(&self, command: &Command) -> Option<String> {
        write::request(command).err().map(|error| error.to_string())
    }

    fn driver(&self, tags: &Tags) -> Box<dyn Driver> {
        Box::new(Brooks {
            master: self.master(),
            target: self.clone(),
            tags: tags.clone(),
            fields: Fields::new(&CATALOGUE, tags),
            known: Known::default(),
            disputed_range: None,
            found_at: None,
        })
    }
}

struct Brooks {
    target: Target,
    tags: Tags,
    fields: Fields,
    master: HartMaster,
    known: Known,
    /// A range that the setpoint's two spellings implied against `full_scale`. It outlives the
    /// identification that it caused, so that a lasting disagreement causes only one.
    disputed_range: Option<f32>,
    /// The address at which the tag name was last found.
    found_at: Option<Address>,
}

impl Brooks {
    /// Only a flag's rise counts: "configuration changed" stays set until a master clears it, and
    /// that would be a write that nobody asked for.
    fn take_change(&mut self) -> bool {
        self.master.take_raised() & (flag::COLD_START | flag::CONFIGURATION_CHANGED) != 0
    }

    /// Acts on the status flags of a step's replies.
    fn conclude(&mut self, out: &mut Readings) {
        out.identify_again |= self.take_change();
        if out.identify_again {
            // They may belong to another gas, reference or instrument than the known ones.
            out.updates.clear();
        }
        out.replan |= self.known.details.follow(self.master.flags());
    }
}

#[async_trait]
impl Driver for Brooks {
    fn restart(&mut self) {
        self.master = self.target.master();
        self.known = Known::default();
    }

    async fn identify(
        &mut self,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<Progress, Error> {
        self.identify_step(line, out).await
    }

    fn polls(&self) -> Vec<Poll> {
        self.plan()
    }

    async fn poll(
        &mut self,
        id: usize,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let result = self.read(id, line, out).await;
        self.conclude(out);
        result
    }

    async fn write(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let result = self.carry_out(command, line, out).await;
        self.conclude(out);
        result
    }

    async fn confirm(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let Command::ValveMode(mode) = command else { return Ok(()) };
        let result = self.confirm_valve_mode(*mode, line, out).await;
        self.conclude(out);
        result
    }

    async fn write_blind(&mut self, command: &Command, line: &mut Line<'_>) -> Result<(), Error> {
        let address = match self.target {
            Target::Polling(address) => Address::Short(address),
            // The broadcast that finds a tag name would set every instrument on the line.
            Target::Tag(_) => self.found_at.ok_or_else(|| {
                Error::Refused("no instrument has answered to this tag name yet".into())
            })?,
        };
        let (command, data) = write::request(command)?;
        HartMaster::new(&DIALECT, address).write(line, command, &data).await.map(drop)
    }

    async fn resync(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        match &self.target {
            // Every instrument would answer any other broadcast. The reply repeats which master
            // asked, and that makes two kinds of the one command.
            Target::Tag(name) if self.master.address == Address::BROADCAST => {
                let primary = Frame::request(Address::BROADCAST, brooks::IDENTITY_BY_TAG, name);
                let secondary = Frame { primary: false, ..primary.clone() };
                self.master.fence_with(line, vec![secondary, primary]).await
            }
            _ => {
                let fences = [
                    brooks::FINAL_ASSEMBLY_NUMBER,
                    brooks::VARIABLE_ASSIGNMENTS,
                    command::IDENTITY,
                ];
                self.master.fence(line, &fences).await
            }
        }
    }
}
