//! A device's keys in the config.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::converter::Converter;
use super::link::{AccessCode, Carrier, Dpp, Htp, Link, Modbus};
use crate::driver::catalogue::Catalogue;
use crate::driver::{Driver, Instrument, Setup};
use crate::input::Problem;
use crate::tag::{Standard, Tags};

/// Stands for the RS-232 port of a converter that relays to its RS-485 line.
const RELAY_ADDRESS: u8 = 232;
const DEFAULT_GATEWAY_ADDRESS: u8 = 255;
const DEFAULT_REFRESH: Duration = Duration::from_secs(1);
const SHORTEST_REFRESH: Duration = Duration::from_millis(100);

#[derive(Deserialize, JsonSchema)]
pub struct DppKeys {
    /// The converter's address: 0 to 255, but not 232.
    address: u8,
    /// The address that requests come from; 255 by default, 232 through a relaying converter.
    gateway_address: Option<u8>,
    /// The level 2 code, if the converter has one.
    access_code: Option<AccessCode>,
    /// How often an ML212's setpoint is repeated; "1s" by default.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    setpoint_refresh: Option<Duration>,
}

#[derive(Deserialize, JsonSchema)]
pub struct HtpKeys {
    /// The level 2 code, if the converter has one.
    access_code: Option<AccessCode>,
    /// Asks for each value twice and compares, since HTP has no checksum; true by default.
    read_twice: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
pub struct ModbusKeys {
    /// The converter's address: 1 to 247.
    address: u8,
    /// The level 2 code, if the converter has one.
    access_code: Option<AccessCode>,
}

struct Options {
    link: Link,
    catalogue: &'static Catalogue,
    refresh: Duration,
}

type Configured = Result<Arc<dyn Instrument>, Problem>;

pub fn configure_dpp(setup: &mut Setup<'_>) -> Configured {
    let DppKeys { address, gateway_address, access_code, setpoint_refresh } =
        setup.device.read()?;
    let gateway = gateway_address.unwrap_or(DEFAULT_GATEWAY_ADDRESS);
    let refresh = setpoint_refresh.unwrap_or(DEFAULT_REFRESH);
    let problem =
        |key, message: &str, help: &str| Err(setup.device.problem(key, message).help(help));
    if address == RELAY_ADDRESS {
        return problem(
            "address",
            "address 232 is reserved for relaying",
            "use any other from 0 to 255",
        );
    }
    if address == gateway {
        let help = "set `gateway_address` to one that no converter on the line has";
        return problem("address", "the gateway sends from this address itself", help);
    }
    if refresh < SHORTEST_REFRESH {
        return problem(
            "setpoint_refresh",
            "refreshing so often would fill the line",
            "use \"100ms\" or more",
        );
    }
    let link = Link { carrier: Carrier::Dpp(Dpp { address, gateway }), access_code };
    Ok(Arc::new(Options { link, catalogue: &super::DPP_CATALOGUE, refresh }))
}

pub fn configure_htp(setup: &mut Setup<'_>) -> Configured {
    let HtpKeys { access_code, read_twice } = setup.device.read()?;
    let carrier = Carrier::Htp(Htp { read_twice: read_twice.unwrap_or(true) });
    let link = Link { carrier, access_code };
    Ok(Arc::new(Options { link, catalogue: &super::HTP_CATALOGUE, refresh: DEFAULT_REFRESH }))
}

pub fn configure_modbus(setup: &mut Setup<'_>) -> Configured {
    let ModbusKeys { address, access_code } = setup.device.read()?;
    if !(1..=247).contains(&address) {
        return Err(setup.device.problem("address", "a Modbus address is from 1 to 247"));
    }
    let link = Link { carrier: Carrier::Modbus(Modbus { unit: address }), access_code };
    Ok(Arc::new(Options { link, catalogue: &super::MODBUS_CATALOGUE, refresh: DEFAULT_REFRESH }))
}

impl Instrument for Options {
    fn address(&self) -> String {
        match self.link.carrier {
            Carrier::Dpp(Dpp { address, .. }) | Carrier::Modbus(Modbus { unit: address }) => {
                format!("address {address}")
            }
            Carrier::Htp(_) => "the whole line".into(),
        }
    }

    fn needs_own_line(&self) -> Option<&'static str> {
        matches!(self.link.carrier, Carrier::Htp(_)).then_some("HTP has no addresses")
    }

    fn offers(&self, tag: Standard) -> bool {
        use Standard::*;
        match tag {
            Fluid => false,
            Temperature => matches!(self.link.carrier, Carrier::Dpp(_)),
            Setpoint | SetpointPercent | ValveMode | ValvePercent => {
                !matches!(self.link.carrier, Carrier::Htp(_))
            }
            _ => true,
        }
    }

    fn accepts(&self, tag: Standard) -> bool {
        match tag {
            Standard::ValveMode => false,
            Standard::Setpoint | Standard::SetpointPercent => {
                matches!(self.link.carrier, Carrier::Dpp(_))
            }
            _ => true,
        }
    }

    fn driver(&self, tags: &Tags) -> Box<dyn Driver> {
        Box::new(Converter::new(self.link, self.catalogue, self.refresh, tags))
    }
}
