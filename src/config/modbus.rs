//! The `[modbus]` section.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::check_duration;
use super::listen::parse_address;
use crate::input::{self, Problem, Section};
use crate::protocol::modbus::Order;

#[derive(Debug, Clone, PartialEq)]
pub struct ModbusConfig {
    pub listen: SocketAddr,
    /// `None` lets anyone connect.
    pub read_from: Option<Vec<IpNet>>,
    pub write_from: Vec<IpNet>,
    pub order: Order,
    pub on_offline: OnOffline,
    pub max_connections: usize,
    pub max_pipelined: usize,
    pub idle_timeout: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnOffline {
    /// The read fails with exception 0B.
    #[default]
    Exception,
    /// Values read as not valid.
    #[serde(alias = "NaN")]
    Nan,
    /// The last values stay, with their valid bits clear.
    Hold,
}

#[derive(Deserialize, JsonSchema)]
struct Keys {
    /// The address and port to serve on. Default: 0.0.0.0:502.
    listen: Option<String>,
    /// The addresses and networks that may connect. Default: anyone.
    read_from: Option<Vec<String>>,
    /// The addresses and networks that may write. Default: loopback only.
    write_from: Option<Vec<String>>,
    /// The byte order of 32-bit and 64-bit values. Default: ABCD.
    order: Option<Order>,
    /// What an offline instrument's values read as. Default: exception.
    on_offline: Option<OnOffline>,
    /// Past this many connections, the longest idle makes room. Default: 1024.
    max_connections: Option<NonZeroU16>,
    /// How many requests of one connection may wait for their replies. Default: 1024.
    max_pipelined: Option<NonZeroU16>,
    /// A connection without a request for this long is closed. Default: 1h.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    idle_timeout: Option<Duration>,
}

impl Default for ModbusConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::UNSPECIFIED, 502).into(),
            read_from: None,
            write_from: vec![
                IpNet::new_assert(Ipv4Addr::new(127, 0, 0, 0).into(), 8),
                IpAddr::from(Ipv6Addr::LOCALHOST).into(),
            ],
            order: Order::default(),
            on_offline: OnOffline::default(),
            max_connections: 1024,
            max_pipelined: 1024,
            idle_timeout: Duration::from_secs(3600),
        }
    }
}

impl ModbusConfig {
    pub const KEYS: input::Keys = input::Keys::of::<Keys>();

    pub fn read(section: &Section<'_>, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let (keys, default) = (section.read_all::<Keys>()?, Self::default());
        check_duration(section, "idle_timeout", keys.idle_timeout, "100ms", "365days")?;
        let listen = keys.listen.as_deref().map(parse_address).transpose().map_err(|message| {
            section.problem("listen", message).help("write \"0.0.0.0:502\" or \"[::]:502\"")
        })?;
        let read_from = networks(section, "read_from", keys.read_from, warnings)?;
        let write_from = networks(section, "write_from", keys.write_from, warnings)?;
        if let (Some(readers), Some(writers)) = (&read_from, &write_from)
            && let Some(shut_out) = writers.iter().find(|writer| {
                !readers.iter().any(|reader| reader.contains(*writer) || writer.contains(reader))
            })
        {
            let problem = section.problem("write_from", format!("{shut_out} cannot connect"));
            warnings.push(problem.warning().help("add it to `read_from`"));
        }
        let count = |given: Option<NonZeroU16>, default| given.map_or(default, |n| n.get().into());
        Ok(Self {
            listen: listen.unwrap_or(default.listen),
            read_from,
            write_from: write_from.unwrap_or(default.write_from),
            order: keys.order.unwrap_or(default.order),
            on_offline: keys.on_offline.unwrap_or(default.on_offline),
            max_connections: count(keys.max_connections, default.max_connections),
            max_pipelined: count(keys.max_pipelined, default.max_pipelined),
            idle_timeout: keys.idle_timeout.unwrap_or(default.idle_timeout),
        })
    }

    pub fn may_read(&self, peer: IpAddr) -> bool {
        self.read_from.as_deref().is_none_or(|networks| contain(networks, peer))
    }

    pub fn may_write(&self, peer: IpAddr) -> bool {
        self.may_read(peer) && contain(&self.write_from, peer)
    }
}

fn contain(networks: &[IpNet], peer: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&peer.to_canonical()))
}

fn networks(
    section: &Section<'_>,
    key: &str,
    texts: Option<Vec<String>>,
    warnings: &mut Vec<Problem>,
) -> Result<Option<Vec<IpNet>>, Problem> {
    let mut network = |text: &String| {
        let single = || text.parse::<IpAddr>().ok().map(IpNet::from);
        let network = text.parse().ok().or_else(single).map(unmapped).ok_or_else(|| {
            let problem = section.problem(key, format!("`{text}` is not an address or a network"));
            problem.help("write \"192.0.2.7\", \"192.0.2.0/24\" or \"2001:db8::/64\"")
        })?;
        let (whole, host) = (network.trunc(), network.addr());
        if network != whole {
            let problem = section.problem(key, format!("`{text}` lets in all of {whole}"));
            warnings
                .push(problem.warning().help(format!("write \"{whole}\", or \"{host}\" alone")));
        }
        Ok(whole)
    };
    texts.map(|texts| texts.iter().map(&mut network).collect()).transpose()
}

/// `::ffff:192.0.2.0/120` is 192.0.2.0/24.
fn unmapped(network: IpNet) -> IpNet {
    match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
        (address @ IpAddr::V4(_), Some(length)) => IpNet::new(address, length).unwrap_or(network),
        _ => network,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Source;

    fn read(text: &str) -> Result<(ModbusConfig, Vec<Problem>), Problem> {
        let (source, mut warnings) = (Source::new("modbus.toml", text), Vec::new());
        Ok((ModbusConfig::read(&Section::parse(&source)?, &mut warnings)?, warnings))
    }

    fn rights(config: &ModbusConfig, peer: &str) -> (bool, bool) {
        let peer = peer.parse().unwrap();
        (config.may_read(peer), config.may_write(peer))
    }

    #[test]
    fn by_default_anyone_reads_and_only_loopback_writes() {
        let (config, _) = read("").unwrap();
        for local in ["127.0.0.1", "127.8.8.8", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(rights(&config, local), (true, true), "{local}");
        }
        for remote in ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1", "::127.0.0.1"] {
            assert_eq!(rights(&config, remote), (true, false), "{remote}");
        }
    }

    #[test]
    fn a_mapped_address_is_its_ipv4_address_in_the_list_and_on_the_wire() {
        let (config, warnings) = read(
            r#"read_from = ["::ffff:192.0.2.0/120", "2001:db8::/32"]
               write_from = ["192.0.2.7", "2001:db8::7"]"#,
        )
        .unwrap();
        assert!(warnings.is_empty());
        for writer in ["192.0.2.7", "::ffff:192.0.2.7", "2001:db8::7"] {
            assert_eq!(rights(&config, writer), (true, true), "{writer}");
        }
        assert_eq!(rights(&config, "192.0.2.8"), (true, false));
        assert_eq!(rights(&config, "127.0.0.1"), (false, false));
    }

    #[test]
    fn lists_that_may_not_mean_what_they_say_get_a_warning() {
        let warning = |text| read(text).unwrap().1.remove(0).message;
        assert!(warning(r#"write_from = ["192.0.2.7/24"]"#).contains("all of 192.0.2.0/24"));
        let shut_out = warning("read_from = ['192.0.2.0/24']\nwrite_from = ['198.51.100.1']");
        assert_eq!(shut_out, "198.51.100.1/32 cannot connect");
    }

    #[test]
    fn mistakes_are_named() {
        for (text, expected) in [
            ("write_from = ['plc-1']", "`plc-1` is not an address"),
            ("listen = '0.0.0.0'", "and a port"),
            ("on_offline = 'holt'", "did you mean `hold`"),
            ("idle_timeout = '0s'", "from 100ms"),
        ] {
            let summary = read(text).unwrap_err().summary();
            assert!(summary.contains(expected), "{summary}");
        }
    }
}
