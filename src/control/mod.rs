//! The control socket, through which `read`, `write`, `archive` and `health` reach the daemon.
//!
//! A connection carries one request and its replies, each a line of JSON. Both ends are the same
//! binary, so the format is private. Without a daemon the commands run the same server in their
//! own process, which keeps one path to the gate.

mod client;
mod server;
mod socket;

use serde::{Deserialize, Serialize};

pub use client::Connection;
pub use server::serve_connection;
pub use socket::{connect, start};

/// Who writes when a command has the port itself.
pub const DIRECT: &str = "cli";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    Health,
    Device {
        device: String,
        /// Where the caller's config has the device: the daemon may run another config.
        port: String,
        trace: bool,
        /// A running daemon may be one release older than the command.
        #[serde(rename = "errand")]
        operation: Operation,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Operation {
    /// No tags means all.
    Read {
        tags: Vec<String>,
        watch: bool,
    },
    Write {
        tag: String,
        value: String,
    },
    Archive {
        kind: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// The daemon has the device. Always the first reply, unless the request fails at once.
    Accepted,
    /// The daemon does not poll that port.
    NotMine,
    Health {
        dead_lines: Vec<String>,
    },
    Frame {
        at: String,
        sent: bool,
        hex: String,
        meaning: String,
    },
    Values {
        offline: Option<String>,
        tags: Vec<TagValue>,
    },
    Written {
        value: serde_json::Value,
    },
    Records {
        records: Vec<serde_json::Map<String, serde_json::Value>>,
        total: Option<u64>,
    },
    /// `error` is one of the names that MQTT results use.
    Failed {
        error: String,
        message: String,
    },
    /// The operation is complete.
    Done,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TagValue {
    pub name: String,
    /// The value as people read it.
    pub text: Option<String>,
    /// The tag's MQTT payload.
    pub payload: serde_json::Value,
}
