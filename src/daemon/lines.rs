//! The running buses, and the table, the gate and the failsafes that belong to them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use crate::bus::port::{Endpoint, Opener, SystemPorts};
use crate::bus::{Bus, Member, Running};
use crate::config::{BusConfig, DeviceConfig, GatewayConfig};
use crate::failsafe::{Guard, Succession};
use crate::outlet::Services;
use crate::status::{Journal, Status};
use crate::tag::{Observation, Table};
use crate::write::{Gate, Route};

/// How long a reload waits for a line to release its port. Its successor keeps trying anyway.
const RELEASE_LIMIT: Duration = Duration::from_secs(2);

/// How long a stop or a reload waits for the safe values of `on_stop`.
const SAFE_VALUE_LIMIT: Duration = Duration::from_millis(1500);

pub struct Lines {
    pub services: Services,
    pub journal: Arc<Journal>,
    journaling: Observation,
    lines: Vec<RunningBus>,
    opener: Arc<dyn Opener>,
    spawn: fn(Bus) -> io::Result<Running>,
}

struct RunningBus {
    config: BusConfig,
    /// In the order of the config's devices.
    devices: Vec<Served>,
    running: Running,
}

#[derive(Clone)]
struct Served {
    member: Member,
    place: Place,
    failsafe: Option<Guard>,
}

/// Where an instrument is, whatever the config calls it.
#[derive(Clone, PartialEq)]
struct Place {
    endpoint: Endpoint,
    protocol: &'static str,
    address: String,
}

impl Place {
    fn of(bus: &BusConfig, device: &DeviceConfig) -> Self {
        let (endpoint, address) = (bus.settings.endpoint.clone(), device.instrument.address());
        Self { endpoint, protocol: bus.protocol.name, address }
    }

    fn all(buses: &[BusConfig]) -> Vec<Self> {
        buses
            .iter()
            .flat_map(|bus| bus.devices.iter().map(|device| Self::of(bus, device)))
            .collect()
    }

    fn succession(&self, new: &Self) -> Succession {
        match (self == new, self.address == new.address) {
            (true, _) => Succession::Same,
            (_, true) => Succession::OtherPort,
            _ => Succession::OtherAddress,
        }
    }
}

impl RunningBus {
    fn has_port_of(&self, config: &BusConfig) -> bool {
        self.config.settings == config.settings && self.config.protocol.name == config.protocol.name
    }

    fn member_like(&self, device: &DeviceConfig) -> Option<Member> {
        let mut known = self.config.devices.iter().zip(&self.devices);
        known.find(|(old, _)| old.polls_like(device)).map(|(_, served)| served.member.clone())
    }
}

impl Lines {
    pub fn new(gateway: Arc<GatewayConfig>) -> Self {
        let (status, table) = (Arc::<Status>::default(), Arc::<Table>::default());
        let (gate, journal) = (Arc::new(Gate::new(status.clone())), Arc::<Journal>::default());
        let writer = journal.clone();
        Self {
            journaling: table.observe(move |device| writer.note(device)),
            journal,
            services: Services { gateway, table, gate, status },
            lines: Vec::new(),
            opener: Arc::new(SystemPorts),
            spawn: Bus::spawn,
        }
    }

    /// Lines on other ports than the system's, and on the current runtime's clock.
    pub fn simulated(gateway: Arc<GatewayConfig>, opener: Arc<dyn Opener>) -> Self {
        Self { opener, spawn: |bus| Ok(bus.spawn_task()), ..Self::new(gateway) }
    }

    /// The first half of a reload: writes the safe values of the instruments that `buses` lacks.
    /// It may be given up for a stop.
    pub async fn release(&self, buses: &[BusConfig]) {
        let places = Place::all(buses);
        self.make_safe(|served| !places.contains(&served.place)).await;
    }

    /// Brings the running lines in step with `buses`. A line whose settings stay keeps its port
    /// open, and a device whose settings stay is not disturbed.
    pub async fn apply(&mut self, buses: &[BusConfig]) -> io::Result<()> {
        let places = Place::all(buses);
        let mut earlier: Vec<_> = self.lines.iter().flat_map(|line| line.devices.clone()).collect();
        let old_guards: Vec<_> = earlier.iter().filter_map(|it| it.failsafe.clone()).collect();
        let stays = |line: &RunningBus| buses.iter().any(|bus| line.has_port_of(bus));
        let (mut kept, leaving): (Vec<_>, Vec<_>) = self.lines.drain(..).partition(stays);
        let stopped = join_all(leaving.into_iter().map(|line| line.running.stop()));
        let _ = tokio::time::timeout(RELEASE_LIMIT, stopped).await;
        let mut result = Ok(());
        for config in buses {
            let old = kept
                .iter()
                .position(|line| line.has_port_of(config))
                .map(|at| kept.swap_remove(at));
            let predecessors = config.devices.iter().map(|device| {
                let place = Place::of(config, device);
                let has_moved = |old: &Served| {
                    old.member.device.spec.name == device.spec.name && !places.contains(&old.place)
                };
                let at = earlier.iter().position(|old| old.place == place);
                at.or_else(|| earlier.iter().position(has_moved)).map(|at| earlier.swap_remove(at))
            });
            match self.start(config, old, &predecessors.collect::<Vec<_>>()) {
                Ok(line) => self.lines.push(line),
                Err(error) => result = Err(error),
            }
        }
        let guards = self.lines.iter().flat_map(|line| &line.devices).flat_map(|it| &it.failsafe);
        let guards: Vec<_> = guards.collect();
        old_guards.iter().filter(|old| !guards.contains(old)).for_each(Guard::stand_down);
        self.publish();
        result
    }

    /// `predecessors` holds for each device what it was before: the same instrument, or else the
    /// device of its name.
    fn start(
        &self,
        config: &BusConfig,
        old: Option<RunningBus>,
        predecessors: &[Option<Served>],
    ) -> io::Result<RunningBus> {
        let member = |(device, earlier): (&DeviceConfig, &Option<Served>)| {
            old.as_ref().and_then(|old| old.member_like(device)).unwrap_or_else(|| {
                let row = self.services.table.new_device(device.spec.clone());
                let member =
                    Member::new(row, device.instrument.clone(), device.family.response_time);
                // A port can get another name, so the address alone decides.
                match earlier.as_ref().filter(|it| it.place.address == device.instrument.address())
                {
                    Some(earlier) => member.succeeding(&earlier.member),
                    None => member,
                }
            })
        };
        let members: Vec<_> = config.devices.iter().zip(predecessors).map(member).collect();
        let running = match old {
            Some(RunningBus { running, .. }) => {
                running.handle.set_members(members.clone());
                running
            }
            None => {
                let (settings, describe) = (config.settings.clone(), config.protocol.describe);
                (self.spawn)(Bus::new(settings, describe, members.clone(), self.opener.clone()))?
            }
        };
        let served = |((device, earlier), member): ((&DeviceConfig, &Option<Served>), Member)| {
            let (place, row, bus) =
                (Place::of(config, device), member.device.clone(), running.handle.clone());
            let counting = earlier
                .as_ref()
                .and_then(|it| Some((it.failsafe.as_ref()?, it.place.succession(&place))));
            let failsafe = device.failsafe.clone().map(|settings| match counting {
                Some((guard, succession)) => guard.reloaded(settings, row, bus, succession),
                None => Guard::start(settings, row, bus, self.services.status.clone()),
            });
            Served { member, place, failsafe }
        };
        let devices = config.devices.iter().zip(predecessors).zip(members).map(served).collect();
        Ok(RunningBus { config: config.clone(), devices, running })
    }

    fn publish(&self) {
        let routes = self.lines.iter().flat_map(|line| {
            line.devices.iter().zip(&line.config.devices).map(|(served, config)| Route {
                device: served.member.device.clone(),
                bus: line.running.handle.clone(),
                rules: config.rules.clone(),
                failsafe: served.failsafe.clone(),
            })
        });
        let routes: Vec<_> = routes.collect();
        let devices = routes.iter().map(|route| route.device.clone()).collect();
        let statuses = self.lines.iter().map(|line| line.running.status.clone()).collect();
        self.services.gate.set_routes(routes);
        self.services.table.set_devices(devices);
        self.services.status.buses.store(Arc::new(statuses));
    }

    /// Writes the safe values of the devices that leave and have `on_stop`.
    async fn make_safe(&self, leaves: impl Fn(&Served) -> bool) {
        let deadline = Instant::now() + SAFE_VALUE_LIMIT;
        let leaving = self.lines.iter().flat_map(|line| &line.devices).filter(|it| leaves(it));
        join_all(leaving.flat_map(|it| &it.failsafe).map(|guard| guard.leave(deadline))).await;
    }

    /// Returns once every port is closed. A hung line never is: bound the wait.
    pub async fn stop(self) {
        self.services.gate.set_routes(Vec::new());
        for line in &self.lines {
            line.running.handle.refuse_clients("the gateway is stopping");
        }
        self.make_safe(|_| true).await;
        let devices = self.lines.iter().flat_map(|line| &line.devices);
        devices.flat_map(|it| &it.failsafe).for_each(Guard::stand_down);
        drop(self.journaling);
        join_all(self.lines.into_iter().map(|line| line.running.stop())).await;
    }
}
