//! Server-sent events: all devices first, then what has changed.
//!
//! An event is made from the table when the connection can take it, so a slow client has no queue.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::Extension;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::response::sse::{Event, Sse};
use serde::Deserialize;
use serde_json::{Value as Json, json};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Interval, MissedTickBehavior};

use super::json::{self, Snapshot, condition_name};
use super::{Refusal, State};
use crate::outlet::payload;
use crate::outlet::turns::Turns;
use crate::status::Client;
use crate::tag::{Reading, Roster, Table, Value};

#[derive(Deserialize)]
pub struct Options {
    #[serde(default, with = "humantime_serde")]
    interval: Option<Duration>,
}

pub async fn stream(
    shared: State,
    Extension(client): Extension<Arc<Client>>,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<impl IntoResponse, Refusal> {
    let period = options.ok().map(|options| options.interval.unwrap_or(Duration::from_millis(250)));
    let period = period.filter(|period| (50..=10_000).contains(&period.as_millis()));
    let period = period.ok_or_else(|| {
        Refusal::new(StatusCode::BAD_REQUEST, "bad_value", "`interval` must be from 50ms to 10s")
    })?;
    let place = shared.streams.clone().try_acquire_owned().map_err(|_| {
        Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "busy", "`max_streams` streams are open")
    })?;
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let follower = Follower {
        table: shared.services.table.clone(),
        roster: Arc::default(),
        told: Vec::new(),
        ready: VecDeque::new(),
        ticks,
        turns: shared.stream_turns.clone(),
        started: Instant::now(),
        client,
        _place: place,
    };
    let events = futures_util::stream::unfold(follower, |mut follower| async {
        Some((Ok::<_, Infallible>(follower.next().await), follower))
    });
    // The header keeps nginx from holding events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(events)))
}

struct Follower {
    table: Arc<Table>,
    roster: Arc<Roster>,
    /// For each device of the roster.
    told: Vec<Digest>,
    ready: VecDeque<Event>,
    ticks: Interval,
    turns: Arc<Turns>,
    started: Instant,
    client: Arc<Client>,
    _place: OwnedSemaphorePermit,
}

impl Follower {
    async fn next(&mut self) -> Event {
        loop {
            if let Some(event) = self.ready.pop_front() {
                self.client.note_activity(0, Instant::now());
                return event;
            }
            self.ticks.tick().await;
            let turns = self.turns.clone();
            let _turn = turns.take().await;
            let roster = self.table.roster();
            if !Arc::ptr_eq(&roster, &self.roster) {
                self.told.clear();
                let list =
                    json::devices(&roster, |device| self.told.push(Digest::of(device))).await;
                self.ready.push_back(Event::default().event("devices").data(list));
                self.roster = roster;
            }
            self.compare().await;
        }
    }

    async fn compare(&mut self) {
        let ts = Json::from(payload::timestamp(SystemTime::now()));
        let elapsed = self.started.elapsed().as_millis();
        let mut members = Vec::new();
        for (device, told) in self.roster.devices().iter().zip(&mut self.told) {
            tokio::task::coop::consume_budget().await;
            let snapshot = Snapshot::of(device);
            let digest = Digest::of(&snapshot);
            if digest.shape != told.shape {
                let whole = snapshot.to_json().to_string();
                self.ready.push_back(Event::default().event("device").data(whole));
            } else if digest.readings != told.readings {
                let is_new =
                    digest.readings.iter().zip(&told.readings).map(|(new, old)| new != old);
                let changed = snapshot.readings.iter().zip(is_new).filter(|(_, is_new)| *is_new);
                let tags = changed.map(|((t, name, r), _)| (*name, payload::reading(&t.def, r)));
                members.push(format!("{}:{}", json!(device.spec.name), tags.collect::<Json>()));
            }
            *told = digest;
        }
        let members = members.join(",");
        let data = format!(r#"{{"ts":{ts},"elapsed_ms":{elapsed},"devices":{{{members}}}}}"#);
        self.ready.push_back(Event::default().event("values").data(data));
    }
}

/// What a client has been told of a device, as hashes: a copy would take megabytes per stream.
struct Digest {
    /// The condition, the alarms, the warnings, and which tags there are.
    shape: u64,
    readings: Vec<u64>,
}

impl Digest {
    fn of(snapshot: &Snapshot<'_>) -> Self {
        let mut shape = DefaultHasher::new();
        (condition_name(snapshot.condition), snapshot.alarms.0, &snapshot.warnings)
            .hash(&mut shape);
        snapshot.readings.iter().for_each(|(_, name, _)| name.hash(&mut shape));
        let readings = snapshot.readings.iter().map(|(.., reading)| hash_of(reading)).collect();
        Self { shape: shape.finish(), readings }
    }
}

/// Leaves the timestamp out: the same value read again is no change.
fn hash_of(reading: &Reading) -> u64 {
    let mut hasher = DefaultHasher::new();
    match reading.value() {
        Some(Value::Int(whole)) => whole.hash(&mut hasher),
        Some(Value::Text(text)) => text.hash(&mut hasher),
        _ => reading.number().map(f64::to_bits).hash(&mut hasher),
    }
    let (quality, unit) = (reading.quality, reading.unit.as_ref());
    (quality.name(), quality.reason(), unit.map(|unit| unit.name())).hash(&mut hasher);
    hasher.finish()
}
