//! The Modbus TCP server.
//!
//! MBAP is framed here and not by tokio-modbus. Its server passes on impossible quantities, closes
//! on a wrong byte count, waits for ever on an oversize length, limits nothing, and takes a
//! connection's requests one at a time, so that a pipelined write would age unseen.

mod connection;
pub mod layout;
mod read;
mod session;
#[cfg(test)]
mod tests;
mod words;
mod write;

use std::net::IpAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::sync::watch;

pub use read::contents;
pub use session::{Session, Unframed};

use super::listener::{self, Limits, Rights, Server, Settings};
use super::turns::Turns;
use super::{Outlet, Services};
use crate::config::ModbusConfig;
use crate::status::Client;

/// Connected clients follow changes of `config`, except for `listen`.
pub fn start(config: watch::Receiver<ModbusConfig>, services: &Services) -> anyhow::Result<Outlet> {
    let address = config.borrow().listen;
    let settings =
        Settings { outlet: "modbus", title: "Modbus TCP", address, descriptor_percent: 80 };
    let server =
        Modbus { config, services: services.clone(), turns: Arc::default(), alive: Arc::default() };
    *services.status.modbus_server.lock() = Arc::downgrade(&server.alive);
    listener::start(settings, &services.status, server)
}

struct Modbus {
    config: watch::Receiver<ModbusConfig>,
    services: Services,
    turns: Arc<Turns>,
    alive: Arc<()>,
}

impl Server for Modbus {
    fn limits(&self) -> Limits {
        let ModbusConfig { max_connections, idle_timeout, .. } = *self.config.borrow();
        Limits { max_connections, idle_timeout }
    }

    fn rights(&self, peer: IpAddr) -> Rights {
        let config = self.config.borrow();
        match (config.may_read(peer), config.may_write(peer)) {
            (false, _) => Rights::None,
            (true, false) => Rights::Read,
            (true, true) => Rights::Write,
        }
    }

    fn serve(
        &self,
        stream: TcpStream,
        client: Arc<Client>,
    ) -> impl Future<Output = ()> + Send + 'static {
        let session = Session::new(&self.config.borrow(), &self.services, client.address);
        connection::serve(stream, session, client, self.config.clone(), self.turns.clone())
    }
}
