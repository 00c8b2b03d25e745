//! Sparkplug B 3.0: the gateway is the edge node, and each instrument a device.

mod metric;
mod node;

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use rumqttc::{LastWill, QoS};
use serde::Deserialize;
use serde_json::{Value as Json, json};
use srad_types::payload::metric::Value::BooleanValue;
use srad_types::payload::{Message as _, Payload};
use tokio::time::Instant;

use self::node::{Node, REBIRTH, now};
use super::feed::{Change, Scope, is_unread};
use super::format::{Answer, Format, Reaction, Request, Setback};
use super::json::JsonFormat;
use super::store::{Record, Row};
use super::topics::NodeTopics;
use super::transport::{Message, Transport};
use crate::config::{MqttConfig, SparkplugConfig};
use crate::outlet::Services;
use crate::outlet::payload::{self, Set};
use crate::tag::{Reason, Roster, Tag, Type};

/// How long a birth waits for the first reading of every tag, each of which could call for another.
const SETTLING: Duration = Duration::from_secs(2);
const HOST_OFFLINE: &str = "the Sparkplug primary host is offline";
const LONGEST_NAME: usize = 256;

#[derive(Deserialize)]
struct HostState {
    online: bool,
    timestamp: u64,
}

pub struct Sparkplug {
    node: Node,
    is_born: bool,
    host_topic: Option<String>,
    /// The timestamp of the last state of the host that counted.
    host_time: u64,
    settling: HashMap<String, Instant>,
    /// The metrics seen in the backlog of devices that were not alive.
    guests: HashMap<String, Vec<(Record, Option<&'static Tag>)>>,
    max_payload: usize,
    /// Removes what a run in the other format left behind.
    former: JsonFormat,
}

impl Sparkplug {
    pub fn new(config: &MqttConfig, own: &SparkplugConfig, services: &Services) -> Self {
        let host_topic = |host| format!("{}/STATE/{host}", NodeTopics::NAMESPACE);
        Self {
            node: Node::new(NodeTopics::new(&own.group_id, &services.gateway.name), own.aliases),
            is_born: false,
            host_topic: own.primary_host.as_ref().map(host_topic),
            host_time: 0,
            settling: HashMap::new(),
            guests: HashMap::new(),
            max_payload: config.max_payload,
            former: JsonFormat::new(config, services),
        }
    }

    fn be_born(&mut self, transport: &mut Transport) -> Reaction {
        self.is_born = true;
        self.node.be_born(transport);
        Reaction::Announce
    }

    /// A state older than the last is the late will of an earlier session of the host.
    fn follow_host(&mut self, transport: &mut Transport, message: &Message) -> Reaction {
        let state =
            message.payload.as_ref().and_then(|b| serde_json::from_slice::<HostState>(b).ok());
        let Some(state) = state.filter(|state| state.timestamp >= self.host_time) else {
            return Reaction::Nothing;
        };
        let is_new_session =
            std::mem::replace(&mut self.host_time, state.timestamp) < state.timestamp;
        match (state.online, self.is_born) {
            (true, born) if !born || is_new_session => self.be_born(transport),
            (false, true) => Reaction::Leave(HOST_OFFLINE),
            _ => Reaction::Nothing,
        }
    }

    fn decode(&self, message: &Message) -> Result<Payload, String> {
        let bytes = message.payload.clone().filter(|bytes| bytes.len() <= self.max_payload);
        let bytes =
            bytes.ok_or(format!("the payload is larger than {} bytes", self.max_payload))?;
        let payload = Payload::decode(bytes).ok().filter(|payload| !payload.metrics.is_empty());
        payload.ok_or("the payload is not Sparkplug B with a metric".into())
    }

    fn requests(&self, roster: &Roster, device: &str, message: &Message) -> Vec<Request> {
        let request = |tag, set| Request { device: device.into(), tag, set };
        let payload = match self.decode(message) {
            Ok(payload) => payload,
            Err(why) => return vec![request(String::new(), Set::refused(why))],
        };
        let tags = roster.named(device).map(|device| &device.spec.tags);
        let requests = payload.metrics.iter().map(|metric| {
            let mut name = self.node.name_of(device, metric);
            name.truncate(name.floor_char_boundary(LONGEST_NAME));
            let kind = tags.and_then(|tags| Some(tags.named(&name)?.def.kind));
            request(name, Set { value: metric::decode(metric, kind), id: None })
        });
        requests.collect()
    }

    fn has_settled(&mut self, change: &Change) -> bool {
        let name = &change.device.spec.name;
        !change.samples.iter().any(|sample| is_unread(&sample.reading))
            || self.node.is_alive(name)
            || self.settling.entry(name.clone()).or_insert_with(Instant::now).elapsed() >= SETTLING
    }
}

impl Format for Sparkplug {
    fn begin(&mut self) -> LastWill {
        (self.is_born, self.host_time) = (false, 0);
        self.node.next_will()
    }

    fn greet(&mut self, transport: &mut Transport) -> Reaction {
        transport.subscribe(self.node.topics.node("NCMD"), QoS::AtLeastOnce);
        transport.subscribe(self.node.topics.device("DCMD", "+"), QoS::AtLeastOnce);
        let Some(topic) = &self.host_topic else { return self.be_born(transport) };
        transport.subscribe(topic.clone(), QoS::AtLeastOnce);
        Reaction::Wait("waiting for the Sparkplug primary host")
    }

    fn announces_first(&self) -> bool {
        true
    }

    fn publish(&mut self, transport: &mut Transport, change: &Change) -> Result<(), Setback> {
        let device = &change.device.spec.name;
        if !change.online {
            self.settling.remove(device);
            self.node.bury(transport, device);
            return Ok(());
        }
        if change.scope != Scope::News {
            if !self.has_settled(change) {
                return Err(Setback::NotYet);
            }
            let metrics = all_metrics(change);
            if self.node.has_outgrown(device, &metrics) {
                self.node.be_born(transport);
                return Err(Setback::Reborn);
            }
            if !self.node.declares(device, &metrics) {
                // A unit has changed, or a metric has gone.
                self.node.bury(transport, device);
                self.node.bear(transport, device, &metrics);
                return Ok(());
            }
        }
        let due = change.named().filter(|(.., s)| s.is_news || change.scope == Scope::Everything);
        let records: Vec<_> =
            due.map(|(tag, name, s)| Record::new(tag, name, &s.reading)).collect();
        self.node.report(transport, device, &records, metric::data);
        Ok(())
    }

    /// Only a living device may send data. One that is silent now, or has left the config, is born
    /// for the moment, without values.
    fn replay(&mut self, transport: &mut Transport, rows: &[Row]) -> Result<u64, Setback> {
        let mut guests = BTreeSet::new();
        for row in rows.iter().filter(|row| !self.node.is_alive(&row.device)) {
            guests.insert(&row.device);
            let metrics = self.guests.entry(row.device.clone()).or_default();
            for record in &row.records {
                metrics.retain(|(known, _)| known.tag != record.tag);
                metrics.push((without_value(record), None));
            }
        }
        let births = || self.guests.iter().filter(|(device, _)| guests.contains(device));
        if births().any(|(device, metrics)| self.node.has_outgrown(device, metrics)) {
            self.node.be_born(transport);
            return Err(Setback::Reborn);
        }
        births().for_each(|(device, metrics)| self.node.bear(transport, device, metrics));
        let report =
            |row: &Row| self.node.report(transport, &row.device, &row.records, metric::historical);
        let unsent = rows.iter().map(report).sum();
        guests.iter().for_each(|device| self.node.bury(transport, device));
        Ok(unsent)
    }

    fn receive(
        &mut self,
        transport: &mut Transport,
        roster: &Roster,
        message: &Message,
    ) -> Reaction {
        let device = message.topic.strip_prefix(&self.node.topics.device("DCMD", ""));
        if Some(&message.topic) == self.host_topic.as_ref() {
            self.follow_host(transport, message)
        } else if !self.is_born {
            Reaction::Nothing
        } else if let Some(device) = device.filter(|device| device.len() <= LONGEST_NAME) {
            Reaction::Write(self.requests(roster, device, message))
        } else if message.topic == self.node.topics.node("NCMD")
            && !message.retained
            && self.decode(message).is_ok_and(|payload| asks_for_rebirth(&payload))
        {
            self.be_born(transport)
        } else {
            Reaction::Nothing
        }
    }

    fn tidy(&mut self, transport: &mut Transport, _: &Roster, message: &Message) {
        self.former.remove_leftover(transport, message);
    }

    fn answer(&mut self, transport: &mut Transport, answer: &Answer) {
        let mut result = payload::result(&answer.outcome, None);
        if let Some(fields) = result.as_object_mut() {
            fields.insert("device".into(), json!(answer.device));
            fields.insert("tag".into(), json!(answer.tag));
        }
        self.node.report_write(transport, result.to_string());
    }

    fn retire(&mut self, transport: &mut Transport, device: &str) {
        self.settling.remove(device);
        self.node.bury(transport, device);
    }

    fn take_leave(&mut self, transport: &mut Transport) {
        self.node.die(transport);
    }
}

fn asks_for_rebirth(payload: &Payload) -> bool {
    let mut metrics = payload.metrics.iter();
    metrics.any(|m| m.name.as_deref() == Some(REBIRTH) && m.value == Some(BooleanValue(true)))
}

/// A host writes only to metrics that it knows, so tags that cannot be read are declared too.
fn all_metrics(change: &Change) -> Vec<(Record, Option<&Tag>)> {
    let read = change.named().map(|(tag, name, s)| (Record::new(tag, name, &s.reading), Some(tag)));
    let is_only_written =
        |tag: &&Tag| tag.writable && (!tag.def.access.read || tag.def.access.secret);
    let written = change.device.spec.tags.iter().filter(is_only_written).map(|tag| {
        let value = if tag.def.kind == Type::Text { json!("") } else { json!(0) };
        let record = Record {
            tag: tag.def.name.clone(),
            kind: tag.def.kind,
            value,
            names: None,
            unit: tag.def.unit.as_ref().map(ToString::to_string),
            quality: "good".into(),
            reason: None,
            time: now(),
        };
        (record, Some(tag))
    });
    read.chain(written).collect()
}

fn without_value(record: &Record) -> Record {
    let (quality, reason) = ("bad".into(), Some(Reason::NO_ANSWER.0.into()));
    Record { value: Json::Null, quality, reason, time: now(), ..record.clone() }
}
