//! A serial server, or a Modbus TCP gateway, on loopback. A new connection replaces the last.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use super::Line;
use super::serve::Transport;

pub(super) struct Server {
    address: SocketAddr,
    speaks_modbus_tcp: bool,
    listener: Option<TcpListener>,
    client: Option<TcpStream>,
    /// The beginning of a Modbus TCP request.
    partial: Vec<u8>,
}

impl Server {
    pub fn new(address: &str, speaks_modbus_tcp: bool) -> io::Result<Self> {
        let address = match address.strip_prefix("localhost:") {
            Some(port) => port.parse().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into()),
            None => address.parse::<SocketAddr>().ok(),
        };
        let address = address.filter(|address| address.ip().is_loopback()).ok_or_else(|| {
            io::Error::other("the simulator listens on loopback only; write 127.0.0.1 as the host")
        })?;
        Ok(Self { address, speaks_modbus_tcp, listener: None, client: None, partial: Vec::new() })
    }

    fn accept(&self) -> Option<TcpStream> {
        let (client, _) = self.listener.as_ref()?.accept().ok()?;
        client.set_nonblocking(true).ok()?;
        client.set_nodelay(true).ok()?;
        Some(client)
    }
}

impl Transport for Server {
    fn plug(&mut self) -> io::Result<()> {
        let listener = TcpListener::bind(self.address)?;
        listener.set_nonblocking(true)?;
        self.listener = Some(listener);
        Ok(())
    }

    fn unplug(&mut self) {
        (self.listener, self.client) = (None, None);
    }

    fn descriptors(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [self.listener.as_ref().map(AsFd::as_fd), self.client.as_ref().map(AsFd::as_fd)]
    }

    fn read(&mut self, line: &mut Line, now: Instant) {
        if let Some(client) = self.accept() {
            self.client = Some(client);
            self.partial.clear();
            line.connect();
        }
        let mut buffer = [0; 1024];
        match self.client.as_mut().map(|client| client.read(&mut buffer)) {
            Some(Ok(len @ 1..)) if self.speaks_modbus_tcp => {
                self.partial.extend_from_slice(&buffer[..len]);
                if !line.receive_modbus_tcp(&mut self.partial, now) {
                    self.client = None;
                }
            }
            Some(Ok(len @ 1..)) => line.receive(&buffer[..len], now),
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => self.client = None,
        }
    }

    fn write(&mut self, bytes: &[u8]) {
        if let Some(client) = &mut self.client {
            let _ = client.write(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A server opens no socket before it is plugged in.
    #[test]
    fn only_loopback_is_accepted() {
        for address in ["127.0.0.1:4001", "[::1]:4001", "localhost:4001"] {
            assert!(Server::new(address, false).is_ok(), "{address}");
        }
        for address in ["0.0.0.0:4001", "192.0.2.7:4001", "moxa.example:4001"] {
            let error = Server::new(address, false).err().unwrap();
            assert!(error.to_string().contains("loopback only"), "{address}");
        }
    }
}
