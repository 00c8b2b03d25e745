//! What is published, and when.

use flowgate::tag::{LinkState, Measures, Reason, Standard, Unit};
use serde_json::{Value, json};

use crate::bench::{Bench, flow, reply};
use crate::support::{Mqtt, eventually};

/// An outlet that has published a flow of 10 for `argon`.
async fn running(settings: &str) -> (Bench, std::sync::Arc<flowgate::tag::Device>, Mqtt) {
    let mut bench = Bench::new().await;
    let (argon, mqtt) = (bench.add("argon"), bench.broker.client().await);
    bench.start(settings).await;
    mqtt.wait_for_text("argon/status", "offline").await;
    flow(&argon, 10.0);
    mqtt.wait_for_text("argon/status", "online").await;
    (bench, argon, mqtt)
}

fn fields(mqtt: &Mqtt, topic: &str, field: &str) -> Value {
    mqtt.messages(topic).iter().map(|message| message.json()[field].clone()).collect()
}

#[tokio::test]
async fn the_deadband_counts_from_the_last_published_value() {
    let (_bench, argon, mqtt) = running("").await;
    for value in [10.0, 10.5, 10.75, 11.25, 10.5, 12.0, 20.0] {
        flow(&argon, value);
    }
    mqtt.wait_for_value("argon/flow", 20).await;
    assert_eq!(fields(&mqtt, "argon/flow", "value"), json!([10.0, 11.25, 20.0]));
}

#[tokio::test]
async fn a_change_of_quality_or_unit_passes_the_deadband() {
    let (_bench, argon, mqtt) = running("").await;
    flow(&argon, f32::NAN);
    flow(&argon, 10.0);
    reply(&argon, |readings| readings.set_in(Standard::Flow, 10f32, &Unit::named("l/h")));
    reply(&argon, |readings| readings.bad(Standard::Flow, Reason::REFUSED));
    mqtt.wait_for("argon/flow", |message| message.json()["reason"] == "refused").await;
    assert_eq!(fields(&mqtt, "argon/flow", "value"), json!([10.0, null, 10.0, 10.0, null]));
    assert_eq!(fields(&mqtt, "argon/flow", "unit"), json!(["l/s", "l/s", "l/s", "l/h", "l/h"]));
}

#[tokio::test]
async fn an_unchanged_value_is_published_again_at_the_refresh() {
    let (_bench, argon, mqtt) = running("refresh = \"1s\"").await;
    flow(&argon, 10.5);
    eventually("two refreshes", async || mqtt.messages("argon/flow").len() >= 3).await;
    mqtt.wait_for_value("argon/flow", 10.5).await;
}

#[tokio::test]
async fn a_tag_that_the_instrument_lacks_never_appears() {
    let (_bench, argon, mqtt) = running("").await;
    reply(&argon, |readings| readings.absent(Standard::Temperature));
    argon.set_link(LinkState::NoAnswer);
    mqtt.wait_for_text("argon/status", "offline").await;
    let topics: Vec<_> = mqtt.all().into_iter().map(|message| message.topic).collect();
    let (status, flow) = ("argon/status", "argon/flow");
    assert_eq!(topics, ["status", status, flow, status, flow, status]);
    assert_eq!(mqtt.wait_for_quality(flow, "bad").await["reason"], "no_answer");
}

#[tokio::test]
async fn a_pressure_instrument_has_its_own_names_and_leaves_no_flow_behind() {
    let (_bench, argon, mqtt) = running("").await;
    reply(&argon, |readings| {
        readings.measures = Some(Measures::Pressure);
        readings.set_in(Standard::Flow, 2.5f32, &Unit::named("bar"));
    });
    assert_eq!(mqtt.wait_for_value("argon/pressure", 2.5).await["unit"], "bar");
    mqtt.wait_for_text("argon/flow", "").await;
}

#[tokio::test]
async fn the_device_topic_holds_every_tag() {
    let (_bench, argon, mqtt) = running("device_topic = true").await;
    reply(&argon, |readings| readings.set(Standard::Temperature, 21.5f32));
    let object = mqtt.wait_for("argon", |m| m.json()["temperature"]["value"] == 21.5).await.json();
    assert_eq!(object["flow"], mqtt.latest("argon/flow").unwrap().json());
}

#[tokio::test]
async fn a_reload_takes_away_what_left_and_spoils_what_changed() {
    let (bench, _, mqtt) = running("device_topic = true\nhome_assistant = true").await;
    let entry = "homeassistant/sensor/flowgate-test/argon-flow/config";
    mqtt.wait_for(entry, |message| message.json()["unit_of_measurement"] == "L/s").await;
    let argon = bench.add("argon");
    assert_eq!(mqtt.wait_for_quality("argon/flow", "bad").await["reason"], "no_reading_yet");
    flow(&argon, 5.0);
    mqtt.wait_for_value("argon/flow", 5).await;
    assert_eq!(mqtt.messages(entry).len(), 1);
    bench.remove("argon");
    for topic in ["argon", "argon/flow", "argon/status", entry] {
        mqtt.wait_for_text(topic, "").await;
    }
}

#[tokio::test]
async fn nothing_of_an_earlier_run_stays_looking_good() {
    let mut bench = Bench::new().await;
    let (argon, mqtt) = (bench.add("argon"), bench.broker.client().await);
    let old = r#"{"value":1.0,"quality":"good","ts":"2026-01-05T08:00:00.123Z"}"#;
    for topic in ["argon/flow", "argon/temperature", "argon/gain", "neon/flow"] {
        mqtt.publish_retained(topic, old).await;
    }
    mqtt.publish_retained("neon/status", "online").await;
    mqtt.publish_retained("neon/note", "someone else's").await;
    mqtt.wait_for_text("neon/note", "someone else's").await;
    bench.start("").await;
    for topic in ["argon/gain", "neon/flow", "neon/status"] {
        mqtt.wait_for_text(topic, "").await;
    }
    for topic in ["argon/flow", "argon/temperature"] {
        assert_eq!(mqtt.wait_for_quality(topic, "bad").await["value"], Value::Null);
    }
    reply(&argon, |readings| readings.absent(Standard::Temperature));
    mqtt.wait_for_text("argon/temperature", "").await;
    assert_eq!(mqtt.latest("neon/note").unwrap().text(), "someone else's");
}

#[tokio::test]
async fn a_stalled_broker_gets_the_latest_values_and_no_queue() {
    let (mut bench, argon, mqtt) = running("max_in_flight = 20\nkeep_alive = \"2min\"").await;
    bench.broker.relay.freeze();
    for value in 100..20_000 {
        flow(&argon, value as f32);
        tokio::task::yield_now().await;
    }
    bench.broker.relay.restore().await;
    mqtt.wait_for_value("argon/flow", 19_999).await;
    assert!(mqtt.messages("argon/flow").len() < 50, "{}", mqtt.messages("argon/flow").len());
    assert_eq!(bench.status().connections, 1);
}
