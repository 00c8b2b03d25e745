//! Every outlet that there is. A new one takes a [`Section`] and a line in [`Outlets::start`].

use async_trait::async_trait;
use futures_util::future::join_all;
use tokio::sync::watch::Receiver;

use super::slot::{self, Section, Slot};
use crate::config::{Config, HttpConfig, ModbusConfig, MqttConfig};
use crate::control;
use crate::outlet::{Outlet, Services, http, modbus, mqtt};

pub struct Outlets(Vec<Box<dyn Slot>>);

impl Outlets {
    pub async fn start(config: &Config, services: &Services) -> anyhow::Result<Self> {
        Ok(Self(vec![
            slot::start::<ModbusConfig>(config, services).await?,
            slot::start::<HttpConfig>(config, services).await?,
            slot::start::<MqttConfig>(config, services).await?,
            slot::start::<ControlSocket>(config, services).await?,
        ]))
    }

    /// False if a changed section is not in force.
    pub async fn follow(&mut self, config: &Config, services: &Services) -> bool {
        let mut is_whole = true;
        for slot in &mut self.0 {
            is_whole &= slot.follow(config, services).await;
        }
        is_whole
    }

    /// The title of an outlet that has ended unasked.
    pub fn dead(&self) -> Option<&'static str> {
        self.0.iter().find_map(|slot| slot.dead())
    }

    pub async fn stop(mut self) {
        join_all(self.0.iter_mut().filter_map(|slot| slot.take()).map(Outlet::stop)).await;
    }
}

#[async_trait]
impl Section for ModbusConfig {
    const NAME: &str = "modbus";
    const TITLE: &str = "the Modbus server";

    fn of(config: &Config) -> Option<&Self> {
        config.modbus.as_ref()
    }

    async fn start(&self, changes: Receiver<Self>, services: &Services) -> slot::Started {
        modbus::start(changes, services).map(Some)
    }

    fn can_become(&self, wanted: &Self) -> bool {
        self.listen == wanted.listen
    }
}

#[async_trait]
impl Section for HttpConfig {
    const NAME: &str = "http";
    const TITLE: &str = "the HTTP server";

    fn of(config: &Config) -> Option<&Self> {
        config.http.as_ref()
    }

    async fn start(&self, _: Receiver<Self>, services: &Services) -> slot::Started {
        http::start(self, services).await.map(Some)
    }
}

#[async_trait]
impl Section for MqttConfig {
    const NAME: &str = "mqtt";
    const TITLE: &str = "the MQTT client";

    fn of(config: &Config) -> Option<&Self> {
        config.mqtt.as_ref()
    }

    async fn start(&self, _: Receiver<Self>, services: &Services) -> slot::Started {
        mqtt::start(self, services).await.map(Some)
    }
}

/// It is always on, and has no settings.
#[derive(Clone, PartialEq)]
struct ControlSocket;

#[async_trait]
impl Section for ControlSocket {
    const NAME: &str = "gateway";
    const TITLE: &str = "the control socket";

    fn of(_: &Config) -> Option<&Self> {
        Some(&Self)
    }

    async fn start(&self, _: Receiver<Self>, services: &Services) -> slot::Started {
        Ok(control::start(services).await)
    }
}
