//! The Bürkert MFC family over its HART-like serial protocol.

pub(super) mod bits;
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
use crate::input::{Keys, Problem, parsed};
use crate::protocol::hart::{Address, burkert, command};
use crate::tag::{Command, Quantity, Readings, Standard, Tags};
use identify::Known;

pub const FAMILIES: &[Family] = &[Family {
    name: "burkert-serial",
    instruments: "Bürkert mass flow controllers and meters, serial protocol",
    protocol: &PROTOCOL,
    wiring: Wiring::Serial(Framing { baud: 9600, parity: Parity::None, stop_bits: 1 }),
    // The manual gives none.
    response_time: Duration::from_millis(100),
    catalogue: &CATALOGUE,
    archives: &[],
    device_keys: Keys::of::<Options>(),
    tag_keys: Keys::NONE,
    configure,
}];

static CATALOGUE: Catalogue =
    Catalogue::new(include_str!("../../../config/catalogues/burkert-serial.csv"));

static DIALECT: Dialect = Dialect {
    vendor: "Bürkert",
    manufacturer: burkert::MANUFACTURER,
    preambles: burkert::PREAMBLES,
    shape: burkert::shape,
    error: own_error,
};

fn own_error(command: u8, code: u8) -> Option<Error> {
    match code {
        burkert::CODE_TIMEOUT => Some(Error::Corrupt("the request arrived incomplete".into())),
        burkert::CODE_WRONG_LENGTH => {
            Some(Dialect::refusal(command, code, "wrong number of bytes"))
        }
        _ => None,
    }
}

#[derive(Deserialize, JsonSchema)]
struct Options {
    /// The polling address, 0 to 32.
    #[serde(default)]
    address: u8,
    /// The range while gas 2 is active, like "30 Nl/min". `full_scale` is that of gas 1.
    #[serde(default, deserialize_with = "parsed")]
    #[schemars(with = "Option<String>")]
    full_scale_gas_2: Option<Quantity>,
}

#[derive(Clone)]
struct Config {
    address: Address,
    has_gas_1_range: bool,
    gas_2_range: Option<Quantity>,
}

fn configure(setup: &mut Setup<'_>) -> Result<Arc<dyn Instrument>, Problem> {
    let device = setup.device;
    let Options { address, full_scale_gas_2: gas_2_range } = device.read()?;
    if address > burkert::MAX_ADDRESS {
        let message = format!("a Bürkert polling address is 0 to {}", burkert::MAX_ADDRESS);
        return Err(device.problem("address", message));
    }
    if gas_2_range.as_ref().is_some_and(|range| range.value <= 0.0 || !range.unit.is_rate()) {
        let problem = device.problem("full_scale_gas_2", "a range is a flow above zero");
        return Err(problem.help("write it like \"30 Nl/min\""));
    }
    let (address, has_gas_1_range) = (Address::Short(address), device.has("full_scale"));
    Ok(Arc::new(Config { address, has_gas_1_range, gas_2_range }))
}

impl Instrument for Config {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn offers(&self, tag: Standard) -> bool {
        match tag {
            Standard::Temperature => false,
            Standard::FullScale => self.gas_2_range.is_some(),
            _ => true,
        }
    }

    fn accepts(&self, tag: Standard) -> bool {
        tag != Standard::ValveMode
    }

    fn driver(&self, tags: &Tags) -> Box<dyn Driver> {
        Box::new(Burkert {
            config: self.clone(),
            tags: tags.clone(),
            fields: Fields::new(&CATALOGUE, tags),
            master: HartMaster::new(&DIALECT, self.address),
            known: Known::default(),
        })
    }
}

struct Burkert {
    config: Config,
    tags: Tags,
    fields: Fields,
    master: HartMaster,
    known: Known,
}

#[async_trait]
impl Driver for Burkert {
    fn restart(&mut self) {
        self.master = HartMaster::new(&DIALECT, self.config.address);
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
        self.read(id, line, out).await
    }

    async fn write(
        &mut self,
        command: &Command,
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        self.carry_out(command, line, out).await
    }

    async fn write_blind(&mut self, command: &Command, line: &mut Line<'_>) -> Result<(), Error> {
        self.carry_out(command, line, &mut Readings::default()).await
    }

    async fn resync(&mut self, line: &mut Line<'_>) -> Result<(), Error> {
        let fences = [command::PRIMARY_VARIABLE, burkert::BUS_ADDRESS, command::IDENTITY];
        self.master.fence(line, &fences).await
    }
}
