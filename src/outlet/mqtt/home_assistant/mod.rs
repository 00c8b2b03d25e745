//! Home Assistant's MQTT discovery: a device per instrument, an entity per tag.

mod entity;
mod units;

use std::collections::HashMap;
use std::sync::Arc;

use rumqttc::QoS;
use serde_json::Value as Json;

use self::entity::{Instrument, component};
use super::feed::{Change, Scope, is_unread, may_come};
use super::topics::Topics;
use super::transport::{Message, Transport};
use crate::config::MqttConfig;
use crate::outlet::Services;
use crate::tag::{Device, Roster, Standard, Tag};
use crate::write::Gate;

/// Its values are part of topics that outlive a release.
static CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

/// The tags whose values are part of the entries.
const DESCRIPTIVE: [Standard; 4] =
    [Standard::FullScale, Standard::Model, Standard::SerialNumber, Standard::Firmware];

/// All discovery topics of one gateway.
pub fn filter(config: &MqttConfig, gateway: &str) -> String {
    format!("{}/+/{}/+/config", config.discovery_prefix, node_id(config, gateway))
}

fn node_id(config: &MqttConfig, gateway: &str) -> String {
    format!("{}-{}", slug(&config.prefix, "_"), slug(gateway, "_-"))
}

/// Discovery topics take only ASCII letters, digits, `_` and `-`. A checksum keeps apart the names
/// that lose characters.
fn slug(name: &str, allowed: &str) -> String {
    let fits = |c: char| c.is_ascii_alphanumeric() || allowed.contains(c);
    if name.chars().all(fits) {
        return name.into();
    }
    format!("{}_{:08x}", name.replace(|c| !fits(c), "_"), CRC.checksum(name.as_bytes()))
}

pub struct Discovery {
    /// When off, it only removes what earlier runs announced.
    enabled: bool,
    prefix: String,
    node: String,
    topics: Topics,
    gate: Arc<Gate>,
    /// By device, each retained topic with the checksum of its entry, if that is up to date.
    announced: HashMap<String, HashMap<String, Option<u32>>>,
}

impl Discovery {
    pub fn new(config: &MqttConfig, services: &Services) -> Self {
        Self {
            enabled: config.home_assistant,
            prefix: config.discovery_prefix.clone(),
            node: node_id(config, &services.gateway.name),
            topics: Topics::new(config, &services.gateway.name),
            gate: services.gate.clone(),
            announced: HashMap::new(),
        }
    }

    pub fn forget(&mut self) {
        self.announced.clear();
    }

    pub fn subscribe(&self, transport: &mut Transport) {
        if self.enabled {
            transport.subscribe(self.status_topic(), QoS::AtMostOnce);
        }
    }

    /// Whether this is Home Assistant's birth message. Every entry is then due again.
    pub fn has_restarted(&mut self, message: &Message) -> bool {
        let is_birth = !message.retained
            && message.payload.as_deref() == Some(b"online")
            && message.topic == self.status_topic();
        if is_birth {
            self.announced.values_mut().flat_map(HashMap::values_mut).for_each(|sum| *sum = None);
        }
        is_birth
    }

    /// `grew` tells that a tag was published for the first time.
    pub fn update(&mut self, transport: &mut Transport, change: &Change, grew: bool) {
        let describes = |tag: Option<Standard>| tag.is_some_and(|tag| DESCRIPTIVE.contains(&tag));
        let matters = grew
            || change.scope != Scope::News
            || change.samples.iter().any(|sample| describes(sample.tag.standard()));
        if !self.enabled || !matters {
            return;
        }
        let entries = self.entries(&change.device);
        let announced = self.announced.entry(change.device.spec.name.clone()).or_default();
        for (topic, _) in announced.extract_if(|topic, _| entries.iter().all(|(t, _)| t != topic)) {
            transport.retain(topic, "");
        }
        for (topic, entry) in entries {
            let Some(entry) = entry.map(|entry| entry.to_string()) else { continue };
            let sum = Some(CRC.checksum(entry.as_bytes()));
            if announced.insert(topic.clone(), sum) != Some(sum) {
                transport.retain(topic, entry);
            }
        }
    }

    /// The entry of an instrument that is merely silent stays, or its users would lose their settings.
    pub fn tidy(&mut self, transport: &mut Transport, roster: &Roster, message: &Message) {
        let entry = message.payload.as_ref().and_then(|b| serde_json::from_slice::<Json>(b).ok());
        let id = entry.as_ref().and_then(|entry| entry.get("unique_id")?.as_str());
        let Some(levels) = id.and_then(|id| self.topics.levels(id)) else { return };
        let device = levels.first().and_then(|name| roster.named(name)).filter(|_| self.enabled);
        let is_wanted = |device: &&Arc<Device>| {
            self.announced.get(&device.spec.name).is_some_and(|a| a.contains_key(&message.topic))
                || self.entries(device).iter().any(|(topic, _)| *topic == message.topic)
        };
        match device.filter(is_wanted) {
            Some(device) => {
                let announced = self.announced.entry(device.spec.name.clone()).or_default();
                announced.entry(message.topic.clone()).or_default();
            }
            None => transport.retain(message.topic.clone(), ""),
        }
    }

    pub fn retire(&mut self, transport: &mut Transport, device: &str) {
        for topic in self.announced.remove(device).unwrap_or_default().into_keys() {
            transport.retain(topic, "");
        }
    }

    /// The topics that the device may have, each with its entry once the tag has been read.
    fn entries(&self, device: &Device) -> Vec<(String, Option<Json>)> {
        let spec = &device.spec;
        let topic = |tag: &Tag, name: &str| {
            let object = format!("{}-{}", slug(&spec.name, "_-"), slug(name, "_"));
            format!("{}/{}/{}/{object}/config", self.prefix, component(tag), self.node)
        };
        let button = spec.tags.get(Standard::ResetTotal).filter(|tag| tag.writable);
        if device.view().connections() == 0 {
            let names = spec.tags.iter().map(|tag| tag.def.name.as_str());
            let names = names.chain(["pressure", "pressure_percent"]);
            let tags = names.filter(|name| may_come(device, name));
            let tags = tags.filter_map(|name| Some((spec.tags.named(name)?, name)));
            let tags = tags.chain(button.map(|tag| (tag, tag.def.name.as_str())));
            return tags.map(|(tag, name)| (topic(tag, name), None)).collect();
        }
        let rules = self.gate.route(&spec.name).map(|route| route.rules).unwrap_or_default();
        let view = device.view();
        let instrument = Instrument { topics: &self.topics, spec, view: &view, rules: &rules };
        let values = view.readings().map(|(tag, name, reading)| {
            let entry = || instrument.entry(tag, name, reading.unit.as_ref());
            (topic(tag, name), (!is_unread(&reading)).then(entry))
        });
        let button = button.map(|tag| {
            (topic(tag, &tag.def.name), Some(instrument.entry(tag, &tag.def.name, None)))
        });
        values.chain(button).collect()
    }

    fn status_topic(&self) -> String {
        format!("{}/status", self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::slug;

    #[test]
    fn names_that_differ_keep_different_ids() {
        assert_eq!(slug("line-1", "_-"), "line-1");
        let ids = ["a.b", "a_b", "aäb", "a-b"].map(|name| slug(name, "_"));
        assert_eq!(std::collections::HashSet::from(ids.clone()).len(), 4, "{ids:?}");
        assert!(ids.concat().chars().all(|c| c.is_ascii_alphanumeric() || c == '_'), "{ids:?}");
    }
}
