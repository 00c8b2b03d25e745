//! The `[http]` section.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Secret;
use super::listen::parse_address;
use crate::input::{self, Problem, Section};

/// A shorter token could be guessed from another machine.
const SOUND_TOKEN_LENGTH: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    /// Without one, nothing can be written.
    pub token: Option<Secret>,
    /// In lower case.
    pub hosts: Vec<String>,
    pub max_connections: usize,
    pub max_streams: usize,
}

#[derive(Deserialize, JsonSchema)]
struct Keys {
    /// The address and port to serve on. Default: 127.0.0.1:8080.
    listen: Option<String>,
    /// The bearer token that writes need. Without one, nothing can be written.
    #[expect(dead_code, reason = "`Secret::read` takes it from the section")]
    token: Option<Secret>,
    /// A file that holds the token.
    #[expect(dead_code, reason = "`Secret::read` takes it from the section")]
    token_file: Option<PathBuf>,
    /// The names that clients reach the gateway by, besides localhost and the machine's own.
    #[serde(default)]
    hosts: Vec<String>,
    /// Past this many connections, the longest idle makes room. Default: 256.
    max_connections: Option<NonZeroU16>,
    /// How many event streams may be open; each dashboard takes one. Default: 64.
    max_streams: Option<NonZeroU16>,
}

impl HttpConfig {
    pub const KEYS: input::Keys = input::Keys::of::<Keys>();

    pub fn read(section: &Section<'_>, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let keys: Keys = section.read_all()?;
        let listen = keys.listen.as_deref().map(parse_address).transpose().map_err(|message| {
            section.problem("listen", message).help("write \"127.0.0.1:8080\" or \"0.0.0.0:8080\"")
        })?;
        let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, 8080).into());
        let token = Secret::read(section, "token", "FLOWGATE_HTTP_TOKEN")?;
        if let Some(token) = token.as_ref().map(Secret::expose) {
            let key = if section.has("token") { "token" } else { "token_file" };
            let remedy = "make one with `openssl rand -hex 16`";
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                let message = "a token is one word of ASCII letters, digits and signs";
                return Err(section.problem(key, message).help(remedy));
            }
            if token.len() < SOUND_TOKEN_LENGTH && !listen.ip().is_loopback() {
                let problem = section.problem(key, "the token is short enough to be guessed");
                warnings.push(problem.warning().help(remedy));
            }
        }
        let fits = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if let Some(host) = keys.hosts.iter().find(|h| h.is_empty() || !h.chars().all(fits)) {
            let problem = section.problem("hosts", format!("`{host}` is not a host name"));
            return Err(problem.help("give the name alone, like \"gateway.example\""));
        }
        Ok(Self {
            listen,
            token,
            hosts: keys
                .hosts
                .iter()
                .map(|host| host.trim_end_matches('.').to_lowercase())
                .collect(),
            max_connections: keys.max_connections.map_or(256, |count| count.get().into()),
            max_streams: keys.max_streams.map_or(64, |count| count.get().into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Source;

    fn read(text: &str) -> Result<(HttpConfig, Vec<Problem>), Problem> {
        let (source, mut warnings) = (Source::new("http.toml", text), Vec::new());
        Ok((HttpConfig::read(&Section::parse(&source)?, &mut warnings)?, warnings))
    }

    #[test]
    fn by_default_it_is_local_and_read_only() {
        let (config, _) = read("").unwrap();
        assert_eq!((config.listen.to_string().as_str(), config.token), ("127.0.0.1:8080", None));
    }

    #[test]
    fn a_weak_or_unsendable_token_is_pointed_out_but_not_shown() {
        assert!(read("token = 'hunter2'").unwrap().1.is_empty());
        let (config, warnings) = read("listen = '0.0.0.0:80'\ntoken = 'hunter2'").unwrap();
        let error = read("token = 'hunter2 ü'").unwrap_err();
        let shown = format!("{config:?} {} {error}", warnings[0]);
        assert!(shown.contains("guessed") && shown.contains("ASCII") && !shown.contains("hunter2"));
    }

    #[test]
    fn hosts_are_bare_names() {
        assert_eq!(read("hosts = ['Gate.Example.']").unwrap().0.hosts, ["gate.example"]);
        assert!(read("hosts = ['http://gate:8080']").unwrap_err().message.contains("host name"));
    }
}
