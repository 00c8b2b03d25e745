//! The HTTP API of the real binary. Requests are written out, since some must be wrong.
#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod support;

use std::net::SocketAddr;

use serde_json::{Value, json};
use support::*;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;

const CONFIG: &str = r#"
    [[bus]]
    name = "rack"
    port = "rack.tty"
    timeout = "5s"
    write_timeout = "30s"
    [[bus.device]]
    name = "argon"
    driver = "modbus"
    profile = "{profiles}/gas-controller.toml"
    address = 1
    unit_id = 7
    poll = "50ms"
    writable = ["setpoint", "valve_mode"]
    max_setpoint_percent = 80

    [modbus]
    listen = "127.0.0.1:0"

    [http]
    listen = "127.0.0.1:0"
"#;
const TOKEN: &str = "token = 'open-sesame'";
const BEARER: &str = "Authorization: Bearer open-sesame";
const SETPOINT_PATH: &str = "/api/v1/devices/argon/tags/setpoint_percent";

struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Reply {
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).expect(&self.body)
    }
}

struct Plant {
    gateway: Program,
    sim: Sim,
    address: SocketAddr,
    site: Site,
}

impl Plant {
    async fn start(settings: &str) -> Self {
        let site = Site::new(&format!("{CONFIG}{settings}"));
        let (sim, gateway) = (site.simulate(), site.run().await);
        let plant = Self { address: gateway.http_address().await, gateway, sim, site };
        eventually("the range", async || {
            plant.get("/api/v1/devices/argon/tags/full_scale").await.json()["quality"] == "good"
        })
        .await;
        plant
    }

    async fn open(&self, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        stream
    }

    async fn raw(&self, request: &str) -> Reply {
        let mut text = String::new();
        // A refusal can close the connection with a reset, after its reply.
        let _ = in_time("a reply", self.open(request).await.read_to_string(&mut text)).await;
        let (head, body) = text.split_once("\r\n\r\n").expect(&text);
        Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    async fn ask(&self, method: &str, path: &str, headers: &[&str], body: &str) -> Reply {
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let length = body.len();
        self.raw(&format!(
            "{method} {path} HTTP/1.0\r\n{headers}Content-Length: {length}\r\n\r\n{body}"
        ))
        .await
    }

    async fn get(&self, path: &str) -> Reply {
        self.ask("GET", path, &[], "").await
    }

    async fn events(&self) -> Events {
        let stream = self.open("GET /api/v1/events?interval=50ms HTTP/1.0\r\n\r\n").await;
        Events(BufReader::new(stream).lines())
    }

    fn setpoint(&self) -> f64 {
        self.sim.process("argon", |process| process.setpoint_percent)
    }
}

struct Events(Lines<BufReader<TcpStream>>);

impl Events {
    async fn wait_for(&mut self, name: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        let search = async {
            loop {
                if self.0.next_line().await.unwrap().unwrap() == format!("event: {name}") {
                    let data = self.0.next_line().await.unwrap().unwrap();
                    let data = serde_json::from_str(data.strip_prefix("data: ").unwrap()).unwrap();
                    if wanted(&data) {
                        return data;
                    }
                }
            }
        };
        in_time(name, search).await
    }
}

#[tokio::test]
async fn no_registers_are_listed_once_the_modbus_server_is_off() {
    let mut plant = Plant::start("").await;
    plant.site.configure(&CONFIG.replace("[modbus]\n    listen = \"127.0.0.1:0\"", ""));
    plant.gateway.signal(Signal::HUP);
    plant.gateway.wait_for_log(" reloaded buses=").await;
    assert_eq!(plant.get("/api/v1/devices/argon").await.json()["registers"], json!([]));
}

#[tokio::test]
async fn devices_come_with_their_tags_and_registers() {
    let plant = Plant::start("").await;
    plant.sim.process("argon", |p| (p.frozen, p.flow_percent) = (true, 25.0));
    let device = eventually("the flow", async || {
        let device = plant.get("/api/v1/devices/argon").await.json();
        let registers = device["registers"].as_array().unwrap();
        let hundredths = registers.iter().find(|register| register["address"] == 26).unwrap();
        (hundredths["value"] == 2500 && device["tags"]["flow_percent"]["value"] == 25.0)
            .then(|| device.clone())
    })
    .await;
    assert_eq!(device["tags"]["flow"]["unit"], "Nl/min");
    let list = plant.get("/api/v1/devices").await.json();
    assert_eq!((&list[0]["name"], &list[0]["unit_id"]), (&json!("argon"), &json!(7)));
    assert_eq!(list[0]["writable"], json!(["setpoint", "setpoint_percent", "valve_mode"]));
    let frames = plant.get("/api/v1/buses/rack/frames").await.json();
    assert!(frames[0]["hex"].as_str().unwrap().starts_with("01 03"), "{frames}");
    for path in ["devices/neon", "devices/argon/tags/colour", "buses/attic/frames", "../Cargo.toml"]
    {
        let reply = plant.get(&format!("/api/v1/{path}")).await;
        assert_eq!((reply.status, &reply.json()["error"]), (404, &json!("not_found")), "{path}");
    }
}

#[tokio::test]
async fn a_write_takes_the_mqtt_payloads_and_tells_its_outcome() {
    let plant = Plant::start(TOKEN).await;
    let reply = plant.ask("PUT", SETPOINT_PATH, &[BEARER], r#"{"value":12.5,"id":"a"}"#).await;
    assert_eq!((reply.status, reply.body.as_str()), (200, r#"{"ok":true,"value":12.5,"id":"a"}"#));
    let huge = "0".repeat(4097);
    for (path, body, status, error) in [
        (SETPOINT_PATH, "81", 400, "out_of_range"),
        (SETPOINT_PATH, "12,5", 400, "bad_value"),
        (SETPOINT_PATH, "", 400, "bad_value"),
        (SETPOINT_PATH, &huge, 413, "bad_value"),
        ("/api/v1/devices/argon/tags/flow", "1", 403, "not_writable"),
        ("/api/v1/devices/neon/tags/setpoint", "1", 404, "unknown_tag"),
    ] {
        let reply = plant.ask("PUT", path, &[BEARER], body).await;
        assert_eq!((reply.status, &reply.json()["error"]), (status, &json!(error)), "{path}");
    }
    assert!(is_near(plant.setpoint(), 12.5));
    let status = plant.ask("GET", "/api/v1/status", &[BEARER], "").await.json();
    assert_eq!(
        (&status["token"], &status["writes"][6]["outcome"]),
        (&json!("accepted"), &json!("ok"))
    );
}

#[tokio::test]
async fn a_write_that_could_have_aged_is_not_carried_out() {
    let plant = Plant::start(TOKEN).await;
    let head = format!("PUT {SETPOINT_PATH} HTTP/1.1\r\n{BEARER}\r\nContent-Length: 2\r\n\r\n");
    assert_eq!(plant.raw(&format!("{head}10{head}20")).await.json()["value"], 10.0);
    assert_eq!(plant.raw(&format!("{head}3")).await.status, 408);
    assert!(is_near(plant.setpoint(), 10.0));
}

#[tokio::test]
async fn nothing_is_written_without_the_token() {
    for (settings, header, status) in [
        ("", BEARER, 403),
        ("", "Authorization: Bearer ", 403),
        (TOKEN, "Cookie: token=open-sesame", 401),
        (TOKEN, "Authorization: Bearer open-sesam", 401),
    ] {
        let plant = Plant::start(settings).await;
        let before = plant.setpoint();
        assert_eq!(
            plant.ask("PUT", SETPOINT_PATH, &[header], "7").await.status,
            status,
            "{header}"
        );
        assert_eq!(plant.setpoint(), before);
        plant.gateway.wait_for_log("not_writable").await;
        assert!(!plant.gateway.log().contains("sesam"));
    }
}

#[tokio::test]
async fn other_sites_and_other_names_are_kept_out() {
    let plant = Plant::start(&format!("{TOKEN}\nhosts = ['gate.example']")).await;
    for (headers, status) in [
        (&["Host: localhost:8080", "Origin: http://localhost:8080"][..], 200),
        (&["Host: [::1]:8080"], 200),
        (&["Host: Gate.Example."], 200),
        (&["Host: 127.0.0.1:8080", "Origin: https://gate.example"], 200),
        (&["Host: rebound.example"], 403),
        (&["Host: 127.0.0.1.rebound.example"], 403),
        (&["Host: localhost:8080", "Origin: http://localhost:3000"], 403),
        (&["Host: localhost", "Origin: null"], 403),
        (&["Host: localhost", "Sec-Fetch-Site: cross-site"], 403),
    ] {
        assert_eq!(
            plant.ask("GET", "/api/v1/devices", headers, "").await.status,
            status,
            "{headers:?}"
        );
        let write = plant.ask("PUT", SETPOINT_PATH, &[headers, &[BEARER]].concat(), "5").await;
        assert_eq!(write.status, status, "{headers:?}");
    }
    let link = ["Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"];
    let page = plant.ask("GET", "/", &link, "").await;
    assert!(page.body.contains("<title>Flowgate") && page.head.contains("frame-ancestors 'none'"));
    assert_eq!(plant.ask("GET", "/healthz", &["Host: any.example"], "").await.status, 200);
    let padding = format!("Cookie: {}", "a".repeat(80_000));
    assert_eq!(plant.ask("GET", "/", &[&padding], "").await.status, 431);
}

#[tokio::test]
async fn events_tell_of_values_and_of_a_lost_port_as_readiness_does() {
    let plant = Plant::start("").await;
    let mut events = plant.events().await;
    assert_eq!(events.wait_for("devices", |_| true).await[0]["name"], "argon");
    plant.sim.process("argon", |p| (p.frozen, p.flow_percent) = (true, 50.0));
    events.wait_for("values", |e| e["devices"]["argon"]["flow_percent"]["value"] == 50.0).await;
    events.wait_for("values", |event| event["devices"] == json!({})).await;
    assert_eq!(plant.get("/readyz").await.status, 200);

    plant.sim.cause("rack", Fault::Unplug);
    let device = events.wait_for("device", |device| device["condition"] == "port_closed").await;
    assert_eq!(
        (&device["status"], &device["tags"]["flow"]["value"]),
        (&json!("offline"), &Value::Null)
    );
    eventually("not ready", async || plant.get("/readyz").await.status == 503).await;
    assert_eq!(plant.get("/healthz").await.status, 200);
    let metrics = plant.get("/metrics").await.body;
    assert!(metrics.contains(r#"flowgate_tag_quality{device="argon",tag="flow"} 0"#), "{metrics}");
    assert!(!metrics.contains("flowgate_tag_value{"), "{metrics}");
}

#[tokio::test]
async fn a_stream_follows_a_reload() {
    let mut plant = Plant::start("").await;
    let mut events = plant.events().await;
    events.wait_for("devices", |list| list[0]["name"] == "argon").await;
    plant.site.configure(&CONFIG.replace("argon", "neon"));
    plant.gateway.signal(Signal::HUP);
    events.wait_for("devices", |list| list[0]["name"] == "neon").await;
    plant.sim.process("argon", |p| (p.frozen, p.temperature) = (true, 33.0));
    eventually("the new device", async || {
        plant.get("/api/v1/devices/neon/tags/temperature").await.json()["value"] == 33.0
    })
    .await;
    assert_eq!(plant.get("/api/v1/devices/argon").await.status, 404);
}

#[tokio::test]
async fn streams_are_bounded_and_do_not_hold_up_the_exit() {
    let mut plant = Plant::start("max_streams = 1").await;
    assert_eq!(plant.get("/api/v1/events?interval=0ms").await.status, 400);
    let mut first = plant.events().await;
    first.wait_for("values", |_| true).await;
    assert_eq!(plant.get("/api/v1/events").await.json()["error"], "busy");
    drop(first);
    let _second = eventually("a free place", async || {
        let mut events = plant.events().await;
        events.0.next_line().await.unwrap().unwrap().contains("200").then_some(events)
    })
    .await;
    assert!(plant.gateway.stop().await.success());
}
