//! The table and the status as JSON.

use serde_json::{Value as Json, json};
use tokio::time::Instant;

use crate::outlet::payload::{self, timestamp};
use crate::outlet::{Services, modbus};
use crate::status::{BusStatus, Client, Direction, WriteRecord};
use crate::tag::{Access, Alarms, Condition, Device, Reading, Roster, Standard, Tag, TagDef};

/// What is said of a device, taken in one go so that its lock is held briefly.
pub struct Snapshot<'a> {
    device: &'a Device,
    pub condition: Condition,
    pub alarms: Alarms,
    pub warnings: Vec<String>,
    pub readings: Vec<(&'a Tag, &'a str, Reading)>,
}

impl<'a> Snapshot<'a> {
    pub fn of(device: &'a Device) -> Self {
        let view = device.view();
        let readings = view.readings().collect();
        let mismatch = view.mismatch().map(|mismatch| format!("wrong instrument: {mismatch}"));
        let warnings = mismatch.into_iter().chain(view.failsafe_warnings().to_vec()).collect();
        Self { device, condition: view.condition(), alarms: view.alarms(), warnings, readings }
    }

    pub fn to_json(&self) -> Json {
        let spec = &self.device.spec;
        let writable = spec.tags.iter().filter(|tag| tag.writable).map(|tag| tag.def.name.as_str());
        let tags = self.readings.iter().map(|(t, name, r)| (*name, payload::reading(&t.def, r)));
        json!({
            "name": spec.name,
            "bus": spec.bus,
            "driver": spec.driver,
            "unit_id": spec.unit_id,
            "status": if self.condition.is_online() { "online" } else { "offline" },
            "condition": condition_name(self.condition),
            "alarms": Standard::Alarms.def().to_json(&self.alarms.into()),
            "warnings": self.warnings,
            "writable": writable.collect::<Json>(),
            "tags": tags.collect::<Json>(),
        })
    }
}

pub fn condition_name(condition: Condition) -> &'static str {
    match condition {
        Condition::Good => "good",
        Condition::Uncertain => "uncertain",
        Condition::NoReadingYet => "no_reading_yet",
        Condition::NoAnswer => "no_answer",
        Condition::Failure => "instrument_failure",
        Condition::PortClosed => "port_closed",
        Condition::WrongInstrument => "wrong_instrument",
    }
}

/// Every device, as the text of a list. Built one by one, so that a thousand of them neither fill
/// the memory nor hold up the Modbus clients of this thread.
pub async fn devices(roster: &Roster, mut note: impl FnMut(&Snapshot<'_>)) -> String {
    let mut items = Vec::new();
    for device in roster.devices() {
        let snapshot = Snapshot::of(device);
        note(&snapshot);
        items.push(snapshot.to_json().to_string());
        tokio::task::yield_now().await;
    }
    format!("[{}]", items.join(","))
}

pub fn registers(device: &Device, modbus_is_on: bool) -> Json {
    let (spec, measures) = (&device.spec, device.view().measures());
    let is_served = modbus_is_on && spec.unit_id.is_some();
    let contents = if is_served { modbus::contents(device) } else { Vec::new() };
    let rows = contents.into_iter().map(|(field, value)| {
        let plain = TagDef::new("", field.place.kind, Access::READ);
        json!({
            "address": field.place.address,
            "name": field.describe(spec, measures).0,
            "type": field.place.kind,
            "access": field.access(spec),
            "value": value.map(|value| plain.to_json(&value)),
        })
    });
    rows.collect()
}

pub fn status(services: &Services) -> Json {
    let status = &services.status;
    let broker = status.broker.lock().clone().map(|broker| {
        json!({
            "address": broker.address,
            "connected": broker.connected,
            "problem": broker.problem,
            "published": broker.published,
            "buffered": broker.buffered,
        })
    });
    let (writes, now) = (status.writes.lock().recent.clone(), Instant::now());
    json!({
        "name": services.gateway.name,
        "version": env!("CARGO_PKG_VERSION"),
        "buses": status.buses.load().iter().map(|one| bus(one)).collect::<Json>(),
        "broker": broker,
        "clients": status.clients.list().iter().map(|one| client(one, now)).collect::<Json>(),
        "writes": writes.iter().rev().map(write).collect::<Json>(),
    })
}

fn bus(bus: &BusStatus) -> Json {
    let figures = bus.figures.lock().clone();
    let hangs = (!bus.is_alive()).then(|| "the line's task hangs".to_owned());
    let response_ms = (figures.answered > 0)
        .then(|| figures.response_sum.as_secs_f64() * 1000.0 / figures.answered as f64);
    json!({
        "name": bus.name,
        "port": bus.port,
        "open": figures.open && hangs.is_none(),
        "problem": hangs.or(figures.problem),
        "load": figures.load,
        "mean_response_ms": response_ms,
        "answered": figures.answered,
        "silent": figures.silent,
        "corrupt": figures.corrupt,
        "refused": figures.refused,
        "dropped_frames": figures.dropped_frames,
        "missed_polls": figures.missed_polls,
        "port_losses": figures.port_losses,
    })
}

fn client(client: &Client, now: Instant) -> Json {
    json!({
        "outlet": client.outlet,
        "address": client.address,
        "may_write": client.may_write(),
        "since": timestamp(client.since),
        "requests": client.requests(),
        "idle_s": client.idle_time(now).as_secs(),
    })
}

fn write(record: &WriteRecord) -> Json {
    json!({
        "ts": timestamp(record.at),
        "who": record.who,
        "device": record.device,
        "tag": record.tag,
        "value": record.value,
        "outcome": record.outcome(),
        "message": record.error.as_ref().map(|error| &error.message),
    })
}

pub fn frames(bus: &BusStatus) -> Json {
    let hex = |bytes: &[u8]| bytes.iter().map(|b| format!("{b:02X}")).collect::<Vec<_>>().join(" ");
    let frames = bus.frames_after(0).into_iter().rev().map(|frame| {
        json!({
            "ts": timestamp(frame.at),
            "device": frame.device,
            "direction": match frame.direction {
                Direction::Sent => "sent",
                Direction::Received => "received",
                Direction::Dropped => "dropped",
            },
            "hex": frame.bytes.as_deref().map(hex),
            "meaning": bus.meaning(frame.direction, frame.bytes.as_deref()),
        })
    });
    frames.collect()
}
