//! The `listen` key of the servers.

use std::net::SocketAddr;

pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let numeric = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    let parsed = numeric.as_deref().unwrap_or(text).parse();
    parsed.map_err(|_| "`listen` must be an IP address of this machine and a port")
}
