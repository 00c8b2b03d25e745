//! The audit line: who wrote what, and how it ended.

use std::time::SystemTime;

use super::{Status, WriteRecord};
use crate::tag::{Device, TagId, Value, WriteError, printable};

/// A client's text is cut here, so that it cannot flood the log.
const TEXT_LIMIT: usize = 80;

/// One tag of a write, in words.
#[derive(Debug, Clone)]
pub struct AuditLine {
    who: String,
    device: String,
    tag: String,
    value: String,
}

impl AuditLine {
    pub fn new(who: &str, device: &Device, tag: TagId, value: &Value) -> Self {
        let def = device.spec.tags.get(tag).map(|tag| &tag.def);
        let value = match def {
            Some(def) if !def.access.secret => clip(&def.display(value)),
            _ => "(hidden)".into(),
        };
        Self { value, ..Self::unread(who, &device.spec.name, def.map_or("", |def| &def.name)) }
    }

    /// A write whose value is not shown: its tag is unknown, so it could be a secret.
    pub fn unread(who: &str, device: &str, tag: &str) -> Self {
        Self { who: clip(who), device: clip(device), tag: clip(tag), value: "?".into() }
    }

    pub fn tag(&self) -> &str {
        &self.tag
    }

    pub fn record(self, status: &Status, error: Option<&WriteError>) {
        let Self { who, device, tag, value } = self;
        let error = error.map(|error| error.failure.because(printable(&error.message)));
        let record = WriteRecord { at: SystemTime::now(), who, device, tag, value, error };
        tracing::info!(
            target: "flowgate::audit",
            who = record.who,
            device = record.device,
            tag = record.tag,
            value = record.value,
            outcome = record.outcome(),
            reason = record.error.as_ref().map(|error| error.message.as_str()),
            "write"
        );
        status.writes.lock().record(record);
    }
}

fn clip(text: &str) -> String {
    let kept: String = text.chars().take(TEXT_LIMIT).collect();
    printable(&kept) + if kept.len() < text.len() { "…" } else { "" }
}
