//! Connections and their limits. Clients at 127.0.0.2 may read; those at 127.0.0.1 may write.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::*;
use crate::outlet::Outlet;

pub const WRITER: &str = "127.0.0.1";
pub const READER: &str = "127.0.0.2";
pub const KEEPALIVE: [u8; 5] = [6, 0, 37, 0, 1];

pub struct Server {
    pub rig: Rig,
    outlet: Outlet,
}

impl Server {
    pub async fn start(adjust: impl FnOnce(&mut ModbusConfig)) -> Self {
        let mut config = ModbusConfig {
            listen: ([127, 0, 0, 1], 0).into(),
            read_from: Some(vec!["127.0.0.0/30".parse().unwrap()]),
            write_from: vec!["127.0.0.1/32".parse().unwrap()],
            ..ModbusConfig::default()
        };
        adjust(&mut config);
        let rig = Rig::with(config);
        let (_, config) = tokio::sync::watch::channel(rig.config.clone());
        Self { outlet: super::super::start(config, &rig.services).unwrap(), rig }
    }

    async fn connect(&self, from: &str) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(64 * 1024).unwrap();
        socket.bind(SocketAddr::new(from.parse().unwrap(), 0)).unwrap();
        socket.connect(self.outlet.address.unwrap()).await.unwrap()
    }

    pub async fn client(&self, from: &str) -> TcpStream {
        let mut stream = self.connect(from).await;
        assert!(is_served(&mut stream).await);
        stream
    }
}

pub async fn is_served(stream: &mut TcpStream) -> bool {
    stream.write_all(&frame(1, 1, &[3, 0, 0, 0, 1])).await.is_ok()
        && stream.read_exact(&mut [0; 11]).await.is_ok()
}

async fn until_closed(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).await.unwrap();
    bytes
}

#[tokio::test]
async fn an_address_outside_read_from_is_turned_away() {
    let server = Server::start(|_| ()).await;
    assert!(!is_served(&mut server.connect("127.0.0.4").await).await);
    assert_eq!(server.rig.services.status.clients.tallies.lock()["modbus"].refused, 1);
}

#[tokio::test]
async fn the_longest_idle_makes_room() {
    let server = Server::start(|config| config.max_connections = 2).await;
    let (mut oldest, mut idlest) = (server.client(READER).await, server.client(READER).await);
    assert!(is_served(&mut oldest).await);
    let _newcomer = server.client(READER).await;
    assert!(!is_served(&mut idlest).await);
    assert!(is_served(&mut oldest).await);
}

#[tokio::test]
async fn readers_never_push_out_a_writer() {
    let server = Server::start(|config| config.max_connections = 2).await;
    let (mut plc, mut reader) = (server.client(WRITER).await, server.client(READER).await);
    let mut second_plc = server.client(WRITER).await;
    assert!(!is_served(&mut reader).await);
    assert!(!is_served(&mut server.connect(READER).await).await);
    assert!(is_served(&mut plc).await && is_served(&mut second_plc).await);
}

#[tokio::test]
async fn an_idle_connection_is_closed() {
    let server = Server::start(|config| config.idle_timeout = Duration::from_millis(100)).await;
    assert!(until_closed(server.connect(WRITER).await).await.is_empty());
}

#[tokio::test]
async fn replies_that_are_due_still_come_when_the_client_stops_sending_or_garbles() {
    let server = Server::start(|_| ()).await;
    for tail in [&[][..], &[0; 6]] {
        let mut stream = server.connect(WRITER).await;
        stream.write_all(&[&frame(5, 1, &KEEPALIVE), tail].concat()).await.unwrap();
        stream.shutdown().await.unwrap();
        assert_eq!(until_closed(stream).await, frame(5, 1, &KEEPALIVE));
    }
}

#[tokio::test]
async fn the_rest_of_a_stale_frame_is_not_taken() {
    let server = Server::start(|_| ()).await;
    let mut stream = server.connect(WRITER).await;
    let requests = [frame(1, 1, &[3, 0, 0, 0, 1]), frame(2, 1, &KEEPALIVE)].concat();
    stream.write_all(&requests[..22]).await.unwrap();
    stream.read_exact(&mut [0; 11]).await.unwrap();
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(6)).await;
    tokio::time::resume();
    stream.write_all(&requests[22..]).await.unwrap();
    assert!(until_closed(stream).await.is_empty());
    assert!(server.rig.audit().is_empty());
}

#[tokio::test]
async fn a_client_that_does_not_read_stalls_only_itself_and_its_write_expires() {
    const READS: usize = 5000;
    let server = Server::start(|_| ()).await;
    let (mut replies, mut requests) = server.connect(WRITER).await.into_split();
    let flood = [frame(1, 1, &[3, 0, 0, 0, 100]).repeat(READS), frame(2, 1, &KEEPALIVE)].concat();
    let sender = tokio::spawn(async move { requests.write_all(&flood).await.map(|()| requests) });
    let mut other = server.client(READER).await;
    let taken = || server.rig.services.status.clients.list()[0].requests();
    let mut before = 0;
    while before == 0 || before != taken() {
        before = taken();
        for _ in 0..20 {
            assert!(is_served(&mut other).await);
        }
    }
    assert!(taken() < READS as u64, "the server keeps taking requests");

    let mut bytes = vec![0; READS * 209 + 9];
    replies.read_exact(&mut bytes).await.unwrap();
    assert_eq!(bytes[READS * 209..], frame(2, 1, &[0x86, 6]));
    assert_eq!(server.rig.audit(), ["keepalive=? expired"]);

    let mut requests = sender.await.unwrap().unwrap();
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(2)).await;
    tokio::time::resume();
    requests.write_all(&frame(3, 1, &KEEPALIVE)).await.unwrap();
    replies.read_exact(&mut bytes[..9]).await.unwrap();
    assert_eq!(bytes[7], 6, "once it has caught up, it may write again");
}
