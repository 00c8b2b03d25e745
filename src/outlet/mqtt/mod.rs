//! The MQTT outlet.
//!
//! The `feed` finds changes on the lines' threads. One task, the `session`, hands them to a `format`
//! (`json` or `sparkplug`), which publishes on the `transport`, and to the `store`, which keeps them until
//! the broker has them. Commands go the other way, through `commands`.

mod behind;
mod clean_up;
mod commands;
mod connection;
mod feed;
mod format;
mod home_assistant;
mod json;
mod redial;
mod session;
mod sparkplug;
mod store;
#[cfg(test)]
mod tests;
mod topics;
mod transport;

pub use topics::{TopicEntry, list_topics};
pub use transport::Decoder;

use super::{Outlet, Services};
use crate::config::MqttConfig;

/// Returns at once: the broker need not be there.
pub async fn start(config: &MqttConfig, services: &Services) -> anyhow::Result<Outlet> {
    let session = session::Session::new(config, services)?;
    Ok(Outlet::spawn(None, |stop| session.run(stop)))
}
