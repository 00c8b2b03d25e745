//! The server against a table that the tests fill, and a line that never takes a write.

mod fairness;
mod reads;
mod sockets;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use super::Session;
use crate::bus::Handle;
use crate::config::{GatewayConfig, ModbusConfig};
use crate::daemon::Lines;
use crate::outlet::Services;
use crate::tag::{
    Access, Device, DeviceSpec, Exposure, LinkState, Moment, Readings, Standard, TagDef, TagId,
    Tags, Type, Unit, Value,
};
use crate::write::{Route, Rules};

const GAIN: TagId = TagId(Standard::ALL.len());
const COUNT: TagId = TagId(GAIN.0 + 1);
const LABEL: TagId = TagId(GAIN.0 + 2);

/// Units 1 and 2, with `gain` × 10 at 100 (i16), `count` at 101 (u64) and `label` at 110.
struct Rig {
    config: ModbusConfig,
    services: Services,
    devices: [Arc<Device>; 2],
    session: Session,
}

impl Rig {
    fn unpolled(config: ModbusConfig) -> Self {
        let services = Lines::new(Arc::new(GatewayConfig::new("test", "".into()))).services;
        let devices = [1, 2].map(|unit| services.table.new_device(spec(unit)));
        let route = |device| Route {
            device,
            bus: Handle::default(),
            rules: Rules::default(),
            failsafe: None,
        };
        services.gate.set_routes(devices.clone().map(route).into());
        services.table.set_devices(devices.to_vec());
        let session = Session::new(&config, &services, ([127, 0, 0, 1], 50_000).into());
        Self { config, services, devices, session }
    }

    fn with(config: ModbusConfig) -> Self {
        let rig = Self::unpolled(config);
        for device in &rig.devices {
            let (mut readings, unit) = (Readings::default(), Unit::named("Nml/min"));
            readings.set_in(Standard::Flow, 12.5f32, &unit);
            readings.set_in(Standard::FullScale, 50f32, &unit);
            readings.set_in(Standard::Setpoint, 20f32, &unit);
            readings.set_in(Standard::Total, 1234.5678, &Unit::named("Nl"));
            readings.set(Standard::ValveMode, 3);
            readings.set(Standard::Fluid, Value::text("Ar°"));
            readings.absent(Standard::FlowPercent);
            readings.absent(Standard::SetpointPercent);
            readings.absent(Standard::Temperature);
            device.set_link(LinkState::Online);
            device.store(readings, Moment::now(), |_| None);
        }
        rig
    }

    fn new() -> Self {
        Self::with(ModbusConfig::default())
    }

    fn set(&self, tag: impl Into<TagId>, value: impl Into<Value>) {
        let mut readings = Readings::default();
        readings.set(tag, value);
        self.devices[0].store(readings, Moment::now(), |_| None);
    }

    /// The replies that are ready at once.
    fn send(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.session.receive(bytes, &mut out).unwrap();
        out
    }

    async fn late_replies(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        while self.session.awaits_write() {
            self.session.finish_write(&mut out).await;
        }
        out
    }

    async fn ask(&mut self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        let reply = [self.send(&frame(7, unit, pdu)), self.late_replies().await].concat();
        assert_eq!(reply, frame(7, unit, &reply[7..]));
        reply[7..].to_vec()
    }

    fn read(&mut self, unit: u8, address: u16, count: u8) -> Result<Vec<u16>, u8> {
        let [high, low] = address.to_be_bytes();
        match self.send(&frame(1, unit, &[3, high, low, 0, count]))[7..] {
            [0x83, code] => Err(code),
            [3, length, ref data @ ..] if length == 2 * count => {
                Ok(data.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect())
            }
            ref other => panic!("{other:02X?}"),
        }
    }

    /// `tag=value outcome` for each audited write.
    fn audit(&self) -> Vec<String> {
        let writes = self.services.status.writes.lock();
        writes.recent.iter().map(|w| format!("{}={} {}", w.tag, w.value, w.outcome())).collect()
    }
}

fn spec(unit: u8) -> DeviceSpec {
    let mut tags = Tags::new(Duration::ZERO, Duration::ZERO);
    for (name, own, address, registers, kind, scale) in [
        ("gain", Type::F32, 100, 1, Type::I16, 10.0),
        ("count", Type::U64, 101, 4, Type::U64, 1.0),
        ("label", Type::Text, 110, 2, Type::Text, 1.0),
    ] {
        let id = tags.add(Arc::new(TagDef::new(name, own, Access::READ_WRITE)));
        let tag = tags.get_mut(id).unwrap();
        (tag.exposure, tag.writable) = (Some(Exposure { address, registers, kind, scale }), true);
    }
    use Standard::{Keepalive, Setpoint, SetpointPercent, ValveMode};
    for tag in [Setpoint, SetpointPercent, ValveMode, Keepalive] {
        tags.get_mut(tag).unwrap().writable = true;
    }
    DeviceSpec { unit_id: Some(unit), ..DeviceSpec::new(&format!("device-{unit}"), tags) }
}

fn frame(transaction: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    [&transaction.to_be_bytes()[..], &[0, 0, 0, pdu.len() as u8 + 1, unit], pdu].concat()
}
