//! The names of the topics.

use crate::config::MqttConfig;
use crate::tag::{DeviceSpec, Standard, Tag};

pub const STATUS: &str = "status";

/// The JSON topics of one gateway.
#[derive(Clone)]
pub struct Topics {
    /// `PREFIX/GATEWAY`
    pub base: String,
}

impl Topics {
    pub fn new(config: &MqttConfig, gateway: &str) -> Self {
        Self { base: format!("{}/{gateway}", config.prefix) }
    }

    pub fn of(&self, levels: &[&str]) -> String {
        let length = levels.iter().fold(self.base.len(), |length, level| length + 1 + level.len());
        levels
            .iter()
            .fold(String::with_capacity(length) + &self.base, |topic, level| topic + "/" + level)
    }

    /// The levels below the gateway's, if the topic is this gateway's.
    pub fn levels<'a>(&self, topic: &'a str) -> Option<Vec<&'a str>> {
        Some(topic.strip_prefix(&self.base)?.strip_prefix('/')?.split('/').collect())
    }
}

/// The Sparkplug topics of one edge node.
pub struct NodeTopics {
    group: String,
    node: String,
}

impl NodeTopics {
    pub const NAMESPACE: &str = "spBv1.0";

    pub fn new(group: &str, node: &str) -> Self {
        Self { group: group.into(), node: node.into() }
    }

    pub fn node(&self, kind: &str) -> String {
        format!("{}/{}/{kind}/{}", Self::NAMESPACE, self.group, self.node)
    }

    pub fn device(&self, kind: &str, device: &str) -> String {
        format!("{}/{device}", self.node(kind))
    }
}

/// One line of `flowgate map`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TopicEntry {
    pub topic: String,
    /// The tag that it carries. In Sparkplug, that is the metric's name.
    pub tag: Option<String>,
    /// Clients publish here; on all other topics the gateway does.
    pub is_command: bool,
    pub content: &'static str,
}

/// The topics of one device, or with `None` those of the gateway itself. An instrument that lacks a
/// standard tag leaves its topics unused.
pub fn list_topics(
    config: &MqttConfig,
    gateway: &str,
    device: Option<&DeviceSpec>,
) -> Vec<TopicEntry> {
    let mut entries = Vec::new();
    let mut add = |topic, tag: Option<&Tag>, is_command, content| {
        let tag = tag.map(|tag| tag.def.name.clone());
        entries.push(TopicEntry { topic, tag, is_command, content });
    };
    let node = config.sparkplug.as_ref().map(|node| NodeTopics::new(&node.group_id, gateway));
    let topics = Topics::new(config, gateway);
    match (node, device) {
        (None, None) => add(topics.of(&[STATUS]), None, false, "online or offline"),
        (None, Some(spec)) => {
            add(topics.of(&[&spec.name, STATUS]), None, false, "online or offline");
            if config.device_topic {
                add(topics.of(&[&spec.name]), None, false, "all tags");
            }
            for tag in spec.tags.iter() {
                let topic = topics.of(&[&spec.name, &tag.def.name]);
                if may_be_published(spec, tag) {
                    add(topic.clone(), Some(tag), false, "value");
                    if config.buffer.is_some() {
                        add(format!("{topic}/history"), Some(tag), false, "kept samples");
                    }
                }
                if tag.writable {
                    add(format!("{topic}/set"), Some(tag), true, "write");
                    add(format!("{topic}/result"), Some(tag), false, "result of a write");
                }
            }
        }
        (Some(node), None) => {
            add(node.node("NBIRTH"), None, false, "birth");
            add(node.node("NDATA"), None, false, "result of a write");
            add(node.node("NCMD"), None, true, "rebirth");
            add(node.node("NDEATH"), None, false, "death");
        }
        (Some(node), Some(spec)) => {
            add(node.device("DBIRTH", &spec.name), None, false, "birth");
            add(node.device("DDEATH", &spec.name), None, false, "death");
            for tag in spec.tags.iter() {
                if may_be_published(spec, tag) {
                    add(node.device("DDATA", &spec.name), Some(tag), false, "value");
                }
                if tag.writable {
                    add(node.device("DCMD", &spec.name), Some(tag), true, "write");
                }
            }
        }
    }
    entries
}

/// Whether the driver reads the tag, or the table can compute it.
fn may_be_published(spec: &DeviceSpec, tag: &Tag) -> bool {
    let offered = |tag: Standard| spec.tags.get(tag).is_some_and(|tag| tag.offered);
    let has_range = offered(Standard::FullScale) || spec.full_scale.is_some();
    let is_computed = match tag.id.standard() {
        Some(Standard::FullScale) => has_range,
        Some(Standard::Alarms) => {
            spec.tags.get(Standard::Keepalive).is_some_and(|tag| tag.writable)
        }
        Some(tag @ (Standard::Flow | Standard::Setpoint)) => tag.twin().is_some_and(offered),
        Some(tag) => has_range && tag.twin().is_some_and(offered),
        None => false,
    };
    tag.def.access.read && !tag.def.access.secret && (tag.offered || is_computed)
}
