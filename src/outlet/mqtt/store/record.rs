//! A sample as the store keeps it: complete in itself, so that it outlives the config it came from.

use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::outlet::payload;
use crate::tag::{Access, Names, Reading, Tag, TagDef, Type};

/// What one reply of one device changed.
#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    pub id: i64,
    pub device: String,
    pub records: Vec<Record>,
}

/// Format 1 holds a JSON array of these fields, in this order.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Record {
    pub tag: String,
    pub kind: Type,
    /// Choices and flags are numbers here. Null if the quality is bad.
    pub value: Json,
    /// The choice's name, or the list of the flags' names.
    pub names: Option<Json>,
    pub unit: Option<String>,
    pub quality: String,
    pub reason: Option<String>,
    /// Milliseconds since 1970.
    pub time: u64,
}

impl Record {
    pub fn new(tag: &Tag, name: &str, reading: &Reading) -> Self {
        let (def, value) = (&tag.def, reading.value());
        let unnamed = TagDef::new("", def.kind, Access::READ);
        Self {
            tag: name.into(),
            kind: def.kind,
            value: value.map(|value| unnamed.to_json(value)).into(),
            names: value.filter(|_| def.names != Names::None).map(|value| def.to_json(value)),
            unit: reading.unit.as_ref().map(ToString::to_string),
            quality: reading.quality.name().into(),
            reason: reading.quality.reason().map(|reason| reason.0.into()),
            time: reading.timestamp.map_or(0, milliseconds),
        }
    }

    pub fn to_stored(&self) -> Json {
        let Self { tag, kind, value, names, unit, quality, reason, time } = self;
        json!([tag, kind, value, names, unit, quality, reason, time])
    }

    /// The same bytes as the sample has live, so that a duplicate can be recognised.
    pub fn to_payload(&self) -> String {
        let at = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(self.time));
        let sample = payload::Sample {
            value: self.names.as_ref().unwrap_or(&self.value).clone(),
            unit: self.unit.as_deref(),
            quality: &self.quality,
            reason: self.reason.as_deref(),
            ts: at.and_then(payload::timestamp),
        };
        sample.to_text()
    }
}

pub fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
