//! Clients that send more than their share. The measure is how many of their requests are served
//! while someone else waits.

use std::io::Write;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::yield_now;

use super::sockets::{KEEPALIVE, READER, Server, WRITER, is_served};
use super::*;

const GREEDY: usize = 30;
/// Few enough that the requests and their replies fit into the sockets' buffers.
const EACH: usize = 1000;
const READ: [u8; 5] = [3, 0, 0, 0, 1];
/// Less than one turn for each greedy client.
const FEW_TURNS: u64 = 250;

/// Clients whose requests have all arrived before the first is served.
async fn flood(server: &Server, pdu: &[u8]) -> Vec<std::net::TcpStream> {
    let mut clients = Vec::new();
    for _ in 0..GREEDY {
        clients.push(server.client(READER).await.into_std().unwrap());
    }
    for client in &mut clients {
        client.write_all(&frame(1, 1, pdu).repeat(EACH)).unwrap();
    }
    clients
}

/// The requests of each flood that have been served.
fn served(server: &Server) -> Vec<u64> {
    let clients = server.rig.services.status.clients.list();
    clients.iter().filter(|client| !client.may_write()).map(|c| c.requests() - 1).collect()
}

async fn served_during(server: &Server, wait: impl Future) -> u64 {
    let before: u64 = served(server).iter().sum();
    assert!(before < (GREEDY * EACH) as u64 - FEW_TURNS, "the flood is over");
    wait.await;
    served(server).iter().sum::<u64>() - before
}

#[tokio::test]
async fn a_flood_of_reads_or_of_refused_writes_holds_up_no_client_and_no_task() {
    for pdu in [READ, KEEPALIVE] {
        let server = Server::start(|_| ()).await;
        let mut plc = server.client(WRITER).await;
        let _greedy = flood(&server, &pdu).await;
        for _ in 0..10 {
            let waits = [
                served_during(&server, async { assert!(is_served(&mut plc).await) }).await,
                served_during(&server, server.client(WRITER)).await,
                served_during(&server, yield_now()).await,
            ];
            assert!(waits.iter().all(|wait| *wait < FEW_TURNS), "{waits:?}");
        }
    }
}

#[tokio::test]
async fn greedy_clients_advance_together_and_are_served_in_full() {
    let server = Server::start(|_| ()).await;
    let _greedy = flood(&server, &READ).await;
    let mut counts = served(&server);
    while counts != [EACH as u64; GREEDY] {
        let last = *counts.iter().min().unwrap();
        yield_now().await;
        counts = served(&server);
        assert!(counts.iter().all(|count| count - last < 50), "{counts:?} after {last}");
    }
}

#[tokio::test]
async fn a_write_behind_many_reads_expires_only_if_their_turns_took_long() {
    const READS: usize = 160;
    for (delay, outcome) in [(0, "keepalive=1 ok"), (300, "keepalive=? expired")] {
        let server = Server::start(|_| ()).await;
        let mut plc = server.client(WRITER).await;
        let client = server.rig.services.status.clients.list().remove(0);
        tokio::time::pause();
        let requests = [frame(1, 1, &READ).repeat(READS), frame(2, 1, &KEEPALIVE)].concat();
        plc.write_all(&requests).await.unwrap();
        while client.requests() == 1 {
            yield_now().await;
        }
        tokio::time::advance(Duration::from_millis(delay)).await;
        while client.requests() < READS as u64 + 2 {
            yield_now().await;
        }
        tokio::time::resume();
        plc.read_exact(&mut [0; READS * 11 + 9]).await.unwrap();
        assert_eq!(server.rig.audit(), [outcome]);
    }
}
