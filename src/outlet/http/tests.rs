//! Clients that send more than their share. The measure is how many of their requests are answered
//! while someone else waits.

use std::io::{Read, Write};
use std::net::TcpStream;

use tokio::task::yield_now;

use super::*;
use crate::config::GatewayConfig;
use crate::daemon::Lines;
use crate::input::{Section, Source};

const GREEDY: usize = 30;
const STATUS: &str = "GET /api/v1/status HTTP/1.1\r\n\r\n";
const HEALTH: &str = "GET /healthz HTTP/1.1\r\n\r\n";
const WRITE: &str = "PUT /api/v1/devices/a/tags/b HTTP/1.1\r\ncontent-length: 1\r\n\r\n1";
const STRAY_WRITE: &str = "PUT /healthz HTTP/1.1\r\n\r\n";

async fn server() -> (Outlet, Services) {
    let services = Lines::new(Arc::new(GatewayConfig::new("test", "".into()))).services;
    let source = Source::new("http.toml", "listen = '127.0.0.1:0'");
    let config = HttpConfig::read(&Section::parse(&source).unwrap(), &mut Vec::new()).unwrap();
    (start(&config, &services).await.unwrap(), services)
}

/// It does not yield, so the requests have arrived before the server gets to run.
fn send(outlet: &Outlet, requests: &str) -> TcpStream {
    let mut stream = TcpStream::connect(outlet.address.unwrap()).unwrap();
    stream.write_all(requests.as_bytes()).unwrap();
    stream.set_nonblocking(true).unwrap();
    stream
}

/// How many replies have arrived since the last call.
fn replies(streams: &mut [TcpStream]) -> usize {
    let mut bytes = Vec::new();
    for stream in streams {
        let _ = stream.read_to_end(&mut bytes);
    }
    String::from_utf8_lossy(&bytes).matches("HTTP/1.1 ").count()
}

#[tokio::test]
async fn pipelined_requests_hold_up_no_write_and_no_probe() {
    for flood in [STATUS, HEALTH] {
        let (outlet, _) = server().await;
        let mut greedy: Vec<_> = (0..GREEDY).map(|_| send(&outlet, &flood.repeat(100))).collect();
        let mut begun = 0;
        while begun <= GREEDY {
            yield_now().await;
            begun += replies(&mut greedy);
        }
        assert!(begun < 2 * GREEDY, "{begun} were answered in one go");
        for urgent in [WRITE, HEALTH] {
            let mut client = [send(&outlet, urgent)];
            while replies(&mut client) == 0 {
                yield_now().await;
            }
            let meanwhile = replies(&mut greedy);
            assert!((1..GREEDY / 2).contains(&meanwhile), "{meanwhile} went before {urgent}");
        }
    }
}

#[tokio::test]
async fn a_connection_jumps_the_queue_with_one_write_only() {
    let (outlet, _) = server().await;
    let (mut client, mut count) = ([send(&outlet, &STRAY_WRITE.repeat(5))], 0);
    while count == 0 {
        yield_now().await;
        count = replies(&mut client);
    }
    assert_eq!((count, client[0].read(&mut [0]).ok()), (1, Some(0)));
}

#[tokio::test]
async fn a_client_that_does_not_read_keeps_no_turn() {
    const PAGES: usize = 1000;
    let (outlet, services) = server().await;
    let _deaf = send(&outlet, &"GET / HTTP/1.1\r\n\r\n".repeat(PAGES));
    let taken = || services.status.clients.list().first().map_or(0, |client| client.requests());
    let mut before = 0;
    while before == 0 || before != taken() {
        before = taken();
        for _ in 0..5 {
            let mut other = [send(&outlet, STATUS)];
            while replies(&mut other) == 0 {
                yield_now().await;
            }
        }
    }
    assert!(taken() < PAGES as u64, "the server keeps taking requests");
}
