//! The edge node's session: births, data and deaths, in one numbered sequence.

use std::collections::HashMap;
use std::time::SystemTime;

use rumqttc::{LastWill, QoS};
use srad_types::payload::metric::Value::{BooleanValue, LongValue, StringValue};
use srad_types::payload::{DataType, Message as _, Metric, Payload};

use super::metric;
use crate::outlet::mqtt::store::{Record, milliseconds};
use crate::outlet::mqtt::topics::NodeTopics;
use crate::outlet::mqtt::transport::Transport;
use crate::tag::{Tag, Type};

pub const REBIRTH: &str = "Node Control/Rebirth";
/// Sparkplug has no answer to a command. This metric gives one.
const LAST_WRITE: &str = "Node Info/Last Write";

/// A metric as its device's birth declared it.
#[derive(PartialEq)]
struct Declared {
    name: String,
    kind: Type,
    unit: Option<String>,
    writable: bool,
}

pub struct Node {
    pub topics: NodeTopics,
    /// Numbers the connections, and so pairs a death with its birth. `None` before the first.
    birth_death_sequence: Option<u8>,
    sequence: u8,
    devices: HashMap<String, Vec<Declared>>,
    /// The last births of the devices that have died since the node's.
    dead: HashMap<String, Vec<Declared>>,
    /// `None` while aliases are off. An alias is never given to another metric while the daemon runs,
    /// so that a command from before a rebirth cannot reach the wrong tag.
    aliases: Option<Aliases>,
}

#[derive(Default)]
struct Aliases {
    by_device: HashMap<String, Vec<(String, u64)>>,
    last: u64,
}

impl Node {
    pub fn new(topics: NodeTopics, aliases: bool) -> Self {
        let (devices, aliases) = (HashMap::new(), aliases.then(Aliases::default));
        Self {
            topics,
            birth_death_sequence: None,
            sequence: 0,
            devices,
            dead: HashMap::new(),
            aliases,
        }
    }

    pub fn next_will(&mut self) -> LastWill {
        self.birth_death_sequence =
            Some(self.birth_death_sequence.map_or(0, |n| n.wrapping_add(1)));
        self.devices.clear();
        // The broker sends it at some later time, so it has no timestamp of its own.
        LastWill::new(self.topics.node("NDEATH"), self.death(None), QoS::AtLeastOnce, false)
    }

    pub fn die(&mut self, transport: &mut Transport) {
        transport.send(self.topics.node("NDEATH"), QoS::AtLeastOnce, self.death(Some(now())));
    }

    /// Every device has to be born again after this.
    pub fn be_born(&mut self, transport: &mut Transport) {
        self.sequence = 0;
        self.devices.clear();
        self.dead.clear();
        let text = |name, text: &str| {
            metric::of_node(name, DataType::String, StringValue(text.into()), now())
        };
        let metrics = vec![
            self.birth_death_metric(),
            metric::of_node(REBIRTH, DataType::Boolean, BooleanValue(false), now()),
            text("Node Info/Version", env!("CARGO_PKG_VERSION")),
            text(LAST_WRITE, ""),
        ];
        self.send(transport, self.topics.node("NBIRTH"), metrics);
    }

    pub fn report_write(&mut self, transport: &mut Transport, result: String) {
        let metric = metric::of_node(LAST_WRITE, DataType::String, StringValue(result), now());
        self.send(transport, self.topics.node("NDATA"), vec![Metric { datatype: None, ..metric }]);
    }

    pub fn is_alive(&self, device: &str) -> bool {
        self.devices.contains_key(device)
    }

    /// Whether the device's birth declared exactly these metrics.
    pub fn declares(&self, device: &str, metrics: &[(Record, Option<&Tag>)]) -> bool {
        self.devices.get(device).is_some_and(|declared| *declared == declare(metrics))
    }

    /// A device's birth must hold every metric that it will have until the node is born again.
    pub fn has_outgrown(&self, device: &str, metrics: &[(Record, Option<&Tag>)]) -> bool {
        let earlier = self.devices.get(device).or(self.dead.get(device));
        earlier.is_some_and(|earlier| metrics.iter().any(|(record, _)| !holds(earlier, record)))
    }

    pub fn bear(
        &mut self,
        transport: &mut Transport,
        device: &str,
        metrics: &[(Record, Option<&Tag>)],
    ) {
        if let Some(Aliases { by_device, last }) = &mut self.aliases {
            let known = by_device.entry(device.into()).or_default();
            for (record, _) in metrics {
                if known.iter().all(|(name, _)| *name != record.tag) {
                    *last += 1;
                    known.push((record.tag.clone(), *last));
                }
            }
        }
        let birth = |(record, tag): &(Record, Option<&Tag>)| {
            let (def, writable) = (tag.map(|tag| &*tag.def), tag.is_some_and(|tag| tag.writable));
            metric::birth(record, self.alias(device, &record.tag), def, writable)
        };
        let born = metrics.iter().map(birth).collect();
        self.devices.insert(device.into(), declare(metrics));
        self.send(transport, self.topics.device("DBIRTH", device), born);
    }

    /// Returns how many records were left out, since the device's birth has no such metric.
    pub fn report(
        &mut self,
        transport: &mut Transport,
        device: &str,
        records: &[Record],
        encode: fn(&Record, Option<u64>) -> Metric,
    ) -> u64 {
        let declared = self.devices.get(device).map_or(&[][..], Vec::as_slice);
        let fitting = records.iter().filter(|record| holds(declared, record));
        let metrics: Vec<_> = fitting.map(|r| encode(r, self.alias(device, &r.tag))).collect();
        let left_out = records.len() - metrics.len();
        if !metrics.is_empty() {
            self.send(transport, self.topics.device("DDATA", device), metrics);
        }
        left_out as u64
    }

    pub fn bury(&mut self, transport: &mut Transport, device: &str) {
        if let Some(declared) = self.devices.remove(device) {
            self.dead.insert(device.into(), declared);
            self.send(transport, self.topics.device("DDEATH", device), Vec::new());
        }
    }

    /// The name of a command's metric.
    pub fn name_of(&self, device: &str, metric: &Metric) -> String {
        let by_alias = || {
            let known = self.aliases.as_ref()?.by_device.get(device)?;
            known
                .iter()
                .find(|(_, alias)| Some(*alias) == metric.alias)
                .map(|(name, _)| name.clone())
        };
        metric.name.clone().filter(|name| !name.is_empty()).or_else(by_alias).unwrap_or_default()
    }

    fn alias(&self, device: &str, tag: &str) -> Option<u64> {
        let known = self.aliases.as_ref()?.by_device.get(device)?;
        known.iter().find(|(name, _)| name == tag).map(|(_, alias)| *alias)
    }

    fn birth_death_metric(&self) -> Metric {
        let number = self.birth_death_sequence.unwrap_or_default().into();
        metric::of_node("bdSeq", DataType::Int64, LongValue(number), now())
    }

    fn death(&self, timestamp: Option<u64>) -> Vec<u8> {
        let metrics = vec![self.birth_death_metric()];
        Payload { timestamp, metrics, ..Payload::default() }.encode_to_vec()
    }

    fn send(&mut self, transport: &mut Transport, topic: String, mut metrics: Vec<Metric>) {
        // The specification wants them in chronological order.
        metrics.sort_by_key(|metric| metric.timestamp);
        let (timestamp, seq) = (Some(now()), Some(self.sequence.into()));
        self.sequence = self.sequence.wrapping_add(1);
        let payload = Payload { timestamp, metrics, seq, ..Payload::default() };
        transport.send(topic, QoS::AtMostOnce, payload.encode_to_vec());
    }
}

fn holds(declared: &[Declared], record: &Record) -> bool {
    declared.iter().any(|metric| metric.name == record.tag && metric.kind == record.kind)
}

fn declare(metrics: &[(Record, Option<&Tag>)]) -> Vec<Declared> {
    let declare = |(record, tag): &(Record, Option<&Tag>)| Declared {
        name: record.tag.clone(),
        kind: record.kind,
        unit: record.unit.clone(),
        writable: tag.is_some_and(|tag| tag.writable),
    };
    metrics.iter().map(declare).collect()
}

pub fn now() -> u64 {
    milliseconds(SystemTime::now())
}
