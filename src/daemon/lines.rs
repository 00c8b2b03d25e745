//! The running buses, and the table and the gate that belong to them.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::bus::port::{Opener, SystemPorts};
use crate::bus::{Bus, Member, Running};
use crate::config::{BusConfig, DeviceConfig, GatewayConfig};
use crate::outlet::Services;
use crate::status::Status;
use crate::write::{Gate, Route};

/// How long a reload waits for a line to release its port. Its successor keeps trying anyway.
const RELEASE_LIMIT: Duration = Duration::from_secs(2);

pub struct Lines {
    pub services: Services,
    lines: Vec<Line>,
    opener: Arc<dyn Opener>,
    spawn: fn(Bus) -> io::Result<Running>,
}

struct Line {
    config: BusConfig,
    members: Vec<Member>,
    running: Running,
}

impl Line {
    fn has_port_of(&self, config: &BusConfig) -> bool {
        self.config.settings == config.settings && self.config.protocol.name == config.protocol.name
    }

    fn member_like(&self, device: &DeviceConfig) -> Option<Member> {
        let mut known = self.config.devices.iter().zip(&self.members);
        known.find(|(old, _)| old.polls_like(device)).map(|(_, member)| member.clone())
    }
}

impl Lines {
    pub fn new(gateway: Arc<GatewayConfig>) -> Self {
        let status = Arc::new(Status::default());
        let gate = Arc::new(Gate::new(status.clone()));
        Self {
            services: Services { gateway, table: Arc::default(), gate, status },
            lines: Vec::new(),
            opener: Arc::new(SystemPorts),
            spawn: Bus::spawn,
        }
    }

    /// Lines on other ports than the system's, and on the current runtime's clock.
    pub fn simulated(gateway: Arc<GatewayConfig>, opener: Arc<dyn Opener>) -> Self {
        Self { opener, spawn: |bus| Ok(bus.spawn_task()), ..Self::new(gateway) }
    }

    /// Brings the running lines in step with `buses`. A line whose settings stay keeps its port
    /// open, and a device whose settings stay is not disturbed.
    pub async fn apply(&mut self, buses: &[BusConfig]) -> io::Result<()> {
        let members = self.lines.iter().flat_map(|line| line.members.iter().cloned());
        let earlier: HashMap<_, _> =
            members.map(|member| (member.device.spec.name.clone(), member)).collect();
        let stays = |line: &Line| buses.iter().any(|bus| line.has_port_of(bus));
        let (mut kept, leaving): (Vec<_>, Vec<_>) = self.lines.drain(..).partition(stays);
        let stopped = join_all(leaving.into_iter().map(|line| line.running.stop()));
        let _ = tokio::time::timeout(RELEASE_LIMIT, stopped).await;
        let mut result = Ok(());
        for config in buses {
            let old = kept
                .iter()
                .position(|line| line.has_port_of(config))
                .map(|at| kept.swap_remove(at));
            match self.start(config, old, &earlier) {
                Ok(line) => self.lines.push(line),
                Err(error) => result = Err(error),
            }
        }
        self.publish();
        result
    }

    fn start(
        &self,
        config: &BusConfig,
        old: Option<Line>,
        earlier: &HashMap<String, Member>,
    ) -> io::Result<Line> {
        let member = |device: &DeviceConfig| {
            old.as_ref().and_then(|old| old.member_like(device)).unwrap_or_else(|| {
                let row = self.services.table.new_device(device.spec.clone());
                Member::new(row, device.instrument.clone(), device.family.response_time)
                    .succeeding(earlier.get(&device.spec.name))
            })
        };
        let members: Vec<_> = config.devices.iter().map(member).collect();
        let running = match old {
            Some(Line { running, .. }) => {
                running.handle.set_members(members.clone());
                running
            }
            None => {
                let (settings, describe) = (config.settings.clone(), config.protocol.describe);
                (self.spawn)(Bus::new(settings, describe, members.clone(), self.opener.clone()))?
            }
        };
        Ok(Line { config: config.clone(), members, running })
    }

    fn publish(&self) {
        let routes = self.lines.iter().flat_map(|line| {
            line.members.iter().zip(&line.config.devices).map(|(member, config)| Route {
                device: member.device.clone(),
                bus: line.running.handle.clone(),
                rules: config.rules.clone(),
            })
        });
        let routes: Vec<_> = routes.collect();
        let devices = routes.iter().map(|route| route.device.clone()).collect();
        let statuses = self.lines.iter().map(|line| line.running.status.clone()).collect();
        self.services.gate.set_routes(routes);
        self.services.table.set_devices(devices);
        self.services.status.buses.store(Arc::new(statuses));
    }

    /// Returns once every port is closed. A hung line never is: bound the wait.
    pub async fn stop(self) {
        self.services.gate.set_routes(Vec::new());
        join_all(self.lines.into_iter().map(|line| line.running.stop())).await;
    }
}
