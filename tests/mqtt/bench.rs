//! The outlet alone, in the test's process, on a table that the test fills.

use std::sync::Arc;
use std::time::Duration;

use flowgate::outlet::{Outlet, Services, mqtt};
use flowgate::status::{BrokerStatus, Status};
use flowgate::tag::{Device, DeviceSpec, LinkState, Moment, Readings, Standard, Tags, Unit};
use flowgate::write::Gate;

use crate::support::{Broker, Site, eventually};

pub struct Bench {
    pub broker: Broker,
    pub services: Services,
    pub site: Site,
    outlet: Option<Outlet>,
}

impl Bench {
    pub async fn new() -> Self {
        let (site, status) = (Site::new(""), Arc::new(Status::default()));
        let (gateway, gate) = (site.config().gateway, Arc::new(Gate::new(status.clone())));
        let services = Services { gateway, table: Arc::default(), gate, status };
        Self { broker: Broker::start().await, services, site, outlet: None }
    }

    /// Starts the outlet, in place of the last, with these lines in `[mqtt]`.
    pub async fn start(&mut self, settings: &str) {
        if let Some(outlet) = self.outlet.take() {
            outlet.stop().await;
        }
        let url = format!("url = \"{}\"", self.broker.url());
        let url = if settings.contains("url =") { "" } else { &url };
        self.site.configure(&format!("[mqtt]\n{url}\n{settings}"));
        let config = self.site.config().mqtt.unwrap();
        self.outlet = Some(mqtt::start(&config, &self.services).await.unwrap());
    }

    /// Adds a device, in place of one of that name. It offers flow and temperature, the flow with a
    /// deadband of 1, and has not answered yet.
    pub fn add(&self, name: &str) -> Arc<Device> {
        let mut tags = Tags::new(Duration::ZERO, Duration::ZERO);
        for tag in Standard::ALL {
            tags.get_mut(tag).unwrap().offered =
                matches!(tag, Standard::Flow | Standard::Temperature);
        }
        tags.get_mut(Standard::Flow).unwrap().deadband = 1.0;
        let device = self.services.table.new_device(DeviceSpec::new(name, tags));
        self.services.table.set_devices(self.others(name).chain([device.clone()]).collect());
        device
    }

    pub fn remove(&self, name: &str) {
        self.services.table.set_devices(self.others(name).collect());
    }

    pub fn status(&self) -> BrokerStatus {
        self.services.status.broker.lock().clone().unwrap()
    }

    pub async fn wait_for(&self, what: &str, test: impl Fn(&BrokerStatus) -> bool) {
        eventually(what, async || Some(self.status()).filter(&test).ok_or(self.status())).await;
    }

    fn others(&self, name: &str) -> impl Iterator<Item = Arc<Device>> {
        let devices = self.services.table.roster().devices().to_vec();
        devices.into_iter().filter(move |device| device.spec.name != name)
    }
}

pub fn reply(device: &Arc<Device>, fill: impl FnOnce(&mut Readings)) {
    let mut readings = Readings::default();
    fill(&mut readings);
    device.store(readings, Moment::now(), |_| None);
    device.set_link(LinkState::Online);
}

pub fn flow(device: &Arc<Device>, value: f32) {
    reply(device, |readings| readings.set_in(Standard::Flow, value, &Unit::named("l/s")));
}
