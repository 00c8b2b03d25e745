//! A retained topic per tag, with `set`, `result` and `history` below it.

use std::collections::HashMap;

use rumqttc::{LastWill, QoS};
use serde_json::Value as Json;

use super::feed::{Change, Scope, is_unread, may_come};
use super::format::{Answer, Format, Reaction, Request, Setback};
use super::home_assistant::Discovery;
use super::store::Row;
use super::topics::{STATUS, Topics};
use super::transport::{Message, Transport};
use crate::config::MqttConfig;
use crate::outlet::Services;
use crate::outlet::payload::{self, Sample, Set};
use crate::tag::{Device, Quality, Reading, Reason, Roster, Standard};

const ONLINE: &str = "online";
const OFFLINE: &str = "offline";
const LONGEST_TOPIC: usize = 1024;

/// What the broker retains of one device.
#[derive(Default)]
struct Shown {
    online: Option<bool>,
    tags: Vec<Box<str>>,
    has_object: bool,
}

impl Shown {
    fn has(&self, tag: &str) -> bool {
        self.tags.iter().any(|shown| **shown == *tag)
    }
}

pub struct JsonFormat {
    topics: Topics,
    device_topic: bool,
    max_payload: usize,
    discovery: Discovery,
    shown: HashMap<String, Shown>,
}

impl JsonFormat {
    pub fn new(config: &MqttConfig, services: &Services) -> Self {
        Self {
            topics: Topics::new(config, &services.gateway.name),
            device_topic: config.device_topic,
            max_payload: config.max_payload,
            discovery: Discovery::new(config, services),
            shown: HashMap::new(),
        }
    }

    /// Removes a retained message if some run of this gateway seems to have published it.
    pub fn remove_leftover(&mut self, transport: &mut Transport, message: &Message) {
        if self.topics.levels(&message.topic).is_none() {
            self.discovery.tidy(transport, &Roster::default(), message);
        } else if is_ours(message) {
            transport.retain(message.topic.clone(), "");
        }
    }

    fn request(&self, roster: &Roster, device: &str, tag: &str, message: &Message) -> Request {
        let kind =
            roster.named(device).and_then(|device| Some(device.spec.tags.named(tag)?.def.kind));
        let set = match message.payload.as_ref().filter(|bytes| bytes.len() <= self.max_payload) {
            Some(bytes) => Set::parse(bytes, kind),
            None => Set::refused(format!("the payload is larger than {} bytes", self.max_payload)),
        };
        Request { device: device.into(), tag: tag.into(), set }
    }

    /// Deals with a value that this connection has not published.
    fn tidy_value(
        &mut self,
        transport: &mut Transport,
        device: &Device,
        tag: &str,
        message: &Message,
    ) {
        let view = device.view();
        let is_known = view.connections() > 0;
        let reading =
            view.readings().find(|(_, name, _)| *name == tag).map(|(.., reading)| reading);
        drop(view);
        let is_expected = if is_known { reading.is_some() } else { may_come(device, tag) };
        if !is_expected {
            self.remove_leftover(transport, message);
        } else if !is_known || reading.as_ref().is_some_and(is_unread) {
            self.shown.entry(device.spec.name.clone()).or_default().tags.push(tag.into());
            transport.retain(message.topic.clone(), unread());
        }
    }
}

impl Format for JsonFormat {
    fn begin(&mut self) -> LastWill {
        self.shown.clear();
        self.discovery.forget();
        LastWill::new(self.topics.of(&[STATUS]), OFFLINE, QoS::AtLeastOnce, true)
    }

    /// Whoever sees `online` can send commands at once: the subscription goes first.
    fn greet(&mut self, transport: &mut Transport) -> Reaction {
        transport.subscribe(self.topics.of(&["+", "+", "set"]), QoS::AtLeastOnce);
        transport.subscribe(self.topics.of(&[STATUS]), QoS::AtMostOnce);
        self.discovery.subscribe(transport);
        transport.retain(self.topics.of(&[STATUS]), ONLINE);
        Reaction::Announce
    }

    fn announces_first(&self) -> bool {
        false
    }

    fn publish(&mut self, transport: &mut Transport, change: &Change) -> Result<(), Setback> {
        let device = &change.device.spec.name;
        let shown = self.shown.entry(device.clone()).or_default();
        let (everything, mut grew) = (change.scope == Scope::Everything, false);
        for (tag, name, sample) in change.named() {
            let is_shown = shown.has(name);
            // An unread tag is published only to replace a value from before.
            let is_due =
                if is_unread(&sample.reading) { is_shown } else { sample.is_news || everything };
            if is_due {
                let payload = Sample::of(&tag.def, &sample.reading).to_text();
                transport.retain(self.topics.of(&[device, name]), payload);
                shown.tags.extend((!is_shown).then(|| name.into()));
                grew |= !is_shown;
            }
        }
        if change.scope != Scope::News {
            shown.tags.retain(|name| {
                let topic = || self.topics.of(&[device, name]);
                let stays = if change.known {
                    change.named().any(|(_, present, _)| *present == **name)
                } else {
                    may_come(&change.device, name)
                };
                match (stays, change.known) {
                    (true, true) => {}
                    (true, false) => transport.retain(topic(), unread()),
                    (false, _) => transport.retain(topic(), ""),
                }
                stays
            });
        }
        if self.device_topic && (change.known || shown.has_object) {
            shown.has_object = change.known;
            let object = change.known.then(|| all_tags(&change.device).to_string());
            transport.retain(self.topics.of(&[device]), object.unwrap_or_default());
        }
        if shown.online.replace(change.online) != Some(change.online) || everything {
            let status = if change.online { ONLINE } else { OFFLINE };
            transport.retain(self.topics.of(&[device, STATUS]), status);
        }
        self.discovery.update(transport, change, grew);
        Ok(())
    }

    fn replay(&mut self, transport: &mut Transport, rows: &[Row]) -> Result<u64, Setback> {
        for row in rows {
            for record in &row.records {
                let topic = self.topics.of(&[&row.device, &record.tag, "history"]);
                transport.send(topic, QoS::AtLeastOnce, record.to_payload());
            }
        }
        Ok(0)
    }

    fn receive(
        &mut self,
        transport: &mut Transport,
        roster: &Roster,
        message: &Message,
    ) -> Reaction {
        match self.topics.levels(&message.topic).as_deref() {
            // A longer topic might leave no room for `result`, and MQTT forbids these characters.
            Some([device, tag, "set"])
                if message.topic.len() <= LONGEST_TOPIC
                    && !message.topic.contains(|c: char| c.is_control() || "+#".contains(c)) =>
            {
                Reaction::Write(vec![self.request(roster, device, tag, message)])
            }
            Some([_, _, "set"]) => {
                let topic: String = message.topic.chars().take(120).collect();
                tracing::warn!(?topic, "ignored a command on a topic that cannot be answered");
                Reaction::Nothing
            }
            // The will of an earlier connection, which a cluster can deliver late.
            Some([STATUS])
                if !message.retained && message.payload.as_deref() == Some(b"offline") =>
            {
                transport.retain(message.topic.clone(), ONLINE);
                Reaction::Nothing
            }
            None if self.discovery.has_restarted(message) => Reaction::Announce,
            _ => Reaction::Nothing,
        }
    }

    fn tidy(&mut self, transport: &mut Transport, roster: &Roster, message: &Message) {
        let Some(levels) = self.topics.levels(&message.topic) else {
            return self.discovery.tidy(transport, roster, message);
        };
        let device = levels.first().and_then(|name| roster.named(name));
        let is_shown = |name: &str, tag| self.shown.get(name).is_some_and(|shown| shown.has(tag));
        match (levels.as_slice(), device) {
            ([STATUS], _) | ([_, STATUS], Some(_)) => {}
            ([_], Some(device)) if self.device_topic && device.view().connections() > 0 => {}
            ([name, tag], Some(_)) if is_shown(name, tag) => {}
            ([_, tag], Some(device)) => self.tidy_value(transport, device, tag, message),
            _ => self.remove_leftover(transport, message),
        }
    }

    fn answer(&mut self, transport: &mut Transport, answer: &Answer) {
        let topic = self.topics.of(&[&answer.device, &answer.tag, "result"]);
        let result = payload::result(&answer.outcome, answer.id.as_ref());
        transport.send(topic, QoS::AtLeastOnce, result.to_string());
    }

    fn retire(&mut self, transport: &mut Transport, device: &str) {
        self.discovery.retire(transport, device);
        let shown = self.shown.remove(device).unwrap_or_default();
        if shown.has_object {
            transport.retain(self.topics.of(&[device]), "");
        }
        for tag in shown.tags.iter().map(AsRef::as_ref).chain([STATUS]) {
            transport.retain(self.topics.of(&[device, tag]), "");
        }
    }

    fn take_leave(&mut self, transport: &mut Transport) {
        for (device, _) in self.shown.iter().filter(|(_, shown)| shown.online == Some(true)) {
            transport.retain(self.topics.of(&[device, STATUS]), OFFLINE);
        }
        transport.retain(self.topics.of(&[STATUS]), OFFLINE);
    }
}

/// What replaces the value of an earlier run until the instrument gives its own.
fn unread() -> String {
    let quality = Quality::Bad(Reason::NO_READING_YET);
    let timestamp = Some(std::time::SystemTime::now());
    let reading = Reading { held: None, unit: None, quality, timestamp };
    Sample::of(Standard::Flow.def(), &reading).to_text()
}

fn all_tags(device: &Device) -> Json {
    let view = device.view();
    let read = view.readings().filter(|(.., reading)| !is_unread(reading));
    read.map(|(tag, name, reading)| (name, payload::reading(&tag.def, &reading))).collect()
}

fn is_ours(message: &Message) -> bool {
    let text = message.payload.as_deref().and_then(|bytes| str::from_utf8(bytes).ok());
    text.is_some_and(|text| {
        [ONLINE, OFFLINE, "{}"].contains(&text) || text.contains("\"quality\":")
    })
}
