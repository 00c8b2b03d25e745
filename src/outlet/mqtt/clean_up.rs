//! Finds what earlier runs left retained, by subscribing to the gateway's own topics for a moment.
//!
//! Asking the broker needs no file, and works on a broker that the last run never reached.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use rumqttc::QoS;
use tokio::time::Instant;

use super::home_assistant;
use super::topics::{STATUS, Topics};
use super::transport::{Message, Transport};
use crate::config::MqttConfig;
use crate::tag::Roster;

/// MQTT marks no end of the retained messages. This much silence is taken for it.
const QUIET: Duration = Duration::from_secs(1);
/// Mosquitto drops what exceeds 1,000 queued messages. Close to that, devices are asked for singly.
const SUSPICIOUSLY_MANY: usize = 900;
const FILTERS_AT_ONCE: usize = 32;
const MOST_DEVICES: usize = 65_536;

pub struct CleanUp {
    topics: Topics,
    discovery_filter: String,
    waiting: VecDeque<String>,
    open: Vec<String>,
    last_heard: Instant,
    heard: usize,
    /// The devices asked for singly.
    singled_out: HashSet<String>,
}

impl CleanUp {
    /// Looks in every format's place, since an earlier run may have used another.
    pub fn new(config: &MqttConfig, gateway: &str) -> Self {
        let topics = Topics::new(config, gateway);
        let discovery_filter = home_assistant::filter(config, gateway);
        Self {
            waiting: [topics.of(&["+"]), topics.of(&["+", "+"]), discovery_filter.clone()].into(),
            topics,
            discovery_filter,
            open: Vec::new(),
            last_heard: Instant::now(),
            heard: 0,
            singled_out: HashSet::new(),
        }
    }

    /// Whether the message is one that was looked for.
    pub fn claims(&mut self, message: &Message) -> bool {
        let levels = self.topics.levels(&message.topic);
        let is_ours = levels.as_ref().is_some_and(|levels| levels.len() <= 2);
        if !message.retained || !(is_ours || matches(&message.topic, &self.discovery_filter)) {
            return false;
        }
        (self.last_heard, self.heard) = (Instant::now(), self.heard + 1);
        if let (Some([device, _]), false) = (levels.as_deref(), self.singled_out.is_empty()) {
            self.single_out(device);
        }
        true
    }

    pub fn advance(&mut self, transport: &mut Transport, roster: &Roster) {
        if transport.is_subscribing() && !self.open.is_empty() {
            self.last_heard = Instant::now();
        }
        if !self.open.is_empty() && self.last_heard.elapsed() < QUIET {
            return;
        }
        self.open.drain(..).for_each(|filter| transport.unsubscribe(filter));
        if std::mem::take(&mut self.heard) >= SUSPICIOUSLY_MANY && self.singled_out.is_empty() {
            self.waiting.extend([self.topics.of(&["+", STATUS]), self.discovery_filter.clone()]);
            self.single_out(STATUS);
            roster.devices().iter().for_each(|device| self.single_out(&device.spec.name));
        }
        self.open.extend(self.waiting.drain(..self.waiting.len().min(FILTERS_AT_ONCE)));
        self.open.iter().for_each(|filter| transport.subscribe(filter.clone(), QoS::AtMostOnce));
        self.last_heard = Instant::now();
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty() && self.waiting.is_empty()
    }

    fn single_out(&mut self, device: &str) {
        let is_name = device.len() <= 256 && !device.contains(['+', '#']);
        if is_name
            && self.singled_out.len() < MOST_DEVICES
            && self.singled_out.insert(device.into())
        {
            self.waiting.push_back(self.topics.of(&[device, "+"]));
        }
    }
}

/// rumqttc's own panics on a topic that starts with a letter beyond ASCII.
fn matches(topic: &str, filter: &str) -> bool {
    let mut levels = topic.split('/');
    filter
        .split('/')
        .all(|wanted| levels.next().is_some_and(|level| wanted == "+" || wanted == level))
        && levels.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_wildcard_stands_for_one_level() {
        assert!(matches("ü/a/config", "ü/+/config"));
        for topic in ["ü/a", "ü/a/config/b", "ö/a/config", ""] {
            assert!(!matches(topic, "ü/+/config"), "{topic}");
        }
    }
}
