//! An Aplisens PEM-1000 electromagnetic flow meter.

mod archive;
mod coils;
mod registers;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use serde::Deserialize;
use tokio_modbus::prelude::{
    ConformityLevel, DeviceIdObject, ReadCode, ReadDeviceIdentificationResponse,
};

use self::archive::Archive;
use self::coils::Channel;
use self::settings::Cell;
use super::modbus::{foreign_frame, serve};
use super::{Blueprint, Instrument, Model, Process};
use crate::protocol::Decoded;
use crate::protocol::modbus::ExceptionCode::{
    IllegalDataAddress, IllegalDataValue, IllegalFunction,
};
use crate::protocol::modbus::{DIAGNOSTICS, Order, Reply, Request, Response, Table, pdu};

pub const MODELS: &[Model] = &[Model { driver: "aplisens-pem1000", build }];

const ADDRESS: u16 = 5450;
const BYTE_ORDER: u16 = 5456;
/// By the code in that register.
const ORDERS: [Order; 4] = [Order::Dcba, Order::Abcd, Order::Cdab, Order::Badc];
const OBJECTS: [&str; 3] = ["Aplisens S.A.", "PEM-1000", "v2.08.0825"];

#[derive(Deserialize)]
struct Device {
    address: u8,
    #[serde(default)]
    simulate: Options,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    variant: Variant,
    order: Order,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Variant {
    #[default]
    Meter,
    /// Writing is locked in the menu.
    Locked,
    /// Both archives have wrapped, and record 7 of each is damaged.
    FullArchives,
}

/// Function 8's counters.
#[derive(Default)]
struct Counters {
    bus_messages: u16,
    bus_errors: u16,
    exceptions: u16,
    own_messages: u16,
}

struct Pem {
    locked: bool,
    cells: BTreeMap<u16, Cell>,
    /// The numbers of the coils that are on.
    switches: BTreeSet<u16>,
    events: Archive,
    measurements: Archive,
    channels: [Channel; 2],
    counters: Counters,
    /// Within a run of bytes that are no frame, which counts as one error.
    in_noise: bool,
    /// What resets have taken from the user's total.
    cleared_total: f64,
    reverse_total: f64,
    operating_time: Duration,
    user_operating_time: Duration,
    calibration_left: Duration,
    simulates_flow: bool,
}

fn build(blueprint: &Blueprint<'_>) -> Result<Box<dyn Instrument>, String> {
    let Device { address, simulate: Options { variant, order } } = blueprint.read()?;
    let code = ORDERS.iter().position(|known| *known == order).unwrap_or_default() as u32;
    let mut cells = settings::cells();
    cells.insert(ADDRESS, Cell::Whole(address.into(), 1, 247));
    cells.insert(BYTE_ORDER, Cell::Whole(code, 0, 3));
    let (mut events, mut measurements) = (Archive::events(110), Archive::measurements(48));
    if variant == Variant::FullArchives {
        for archive in [&mut events, &mut measurements] {
            (archive.written, archive.damaged) = (8131, Some(7));
        }
    }
    Ok(Box::new(Pem {
        locked: variant == Variant::Locked,
        cells,
        switches: coils::FIRST_SWITCHES.into(),
        events,
        measurements,
        channels: Default::default(),
        counters: Counters::default(),
        in_noise: false,
        cleared_total: 0.0,
        reverse_total: 0.375,
        operating_time: Duration::from_hours(9000),
        user_operating_time: Duration::from_hours(120),
        calibration_left: Duration::ZERO,
        simulates_flow: false,
    }))
}

fn count(counter: &mut u16) {
    *counter = counter.wrapping_add(1);
}

impl Pem {
    fn address(&self) -> u8 {
        self.setting(ADDRESS) as u8
    }

    fn answer(&mut self, request: &Request<'_>, process: &mut Process) -> Reply {
        match request {
            Request::ReadHoldingRegisters(address, count) => {
                let span = Table::Holding.span(*address, *count);
                return Ok(span.response(self.read_registers(span, process)?));
            }
            Request::ReadCoils(address, count) => {
                let span = Table::Coil.span(*address, *count);
                return Ok(span.response(self.read_coils(span)?));
            }
            Request::Custom(DIAGNOSTICS, data) => return self.diagnose(data),
            Request::ReadDeviceIdentification(code, first) => return identify(*code, *first),
            Request::WriteMultipleRegisters(address, words) => {
                self.write_registers(Table::Holding.span(*address, words.len() as u16), words)?;
            }
            Request::WriteSingleCoil(address, on) => self.write_coil(*address, *on, process)?,
            _ => return Err(IllegalFunction),
        }
        pdu::confirmation(request).ok_or(IllegalFunction)
    }

    fn diagnose(&mut self, data: &[u8]) -> Reply {
        let Counters { bus_messages, bus_errors, exceptions, own_messages } = self.counters;
        let reply = match *data {
            [0, 0, ..] => data.to_vec(),
            [0, 1, 0 | 0xFF, 0] | [0, 10, 0, 0] => {
                self.counters = Counters::default();
                data.to_vec()
            }
            [0, code @ 11..=18, 0, 0] => {
                let counts = [bus_messages, bus_errors, exceptions, own_messages];
                let count = counts.get(usize::from(code - 11)).copied().unwrap_or(0);
                [[0, code], count.to_be_bytes()].concat()
            }
            [0, 1 | 10..=18, ..] => return Err(IllegalDataValue),
            _ => return Err(IllegalFunction),
        };
        Ok(Response::Custom(DIAGNOSTICS, reply.into()))
    }
}

fn identify(read_code: ReadCode, first: u8) -> Reply {
    let objects = (0..).zip(OBJECTS).filter(|(id, _)| match read_code {
        ReadCode::Specific => *id == first,
        _ => *id >= first || usize::from(first) >= OBJECTS.len(),
    });
    let object = |(id, text): (u8, &'static str)| DeviceIdObject { id, value: Bytes::from(text) };
    let device_id_objects: Vec<_> = objects.map(object).collect();
    if device_id_objects.is_empty() {
        return Err(IllegalDataAddress);
    }
    Ok(Response::ReadDeviceIdentification(ReadDeviceIdentificationResponse {
        read_code,
        conformity_level: ConformityLevel::BasicIdentification,
        more_follows: false,
        next_object_id: 0,
        device_id_objects,
    }))
}

impl Instrument for Pem {
    fn process(&self) -> Process {
        Process::new(72.0, 3600.0).flowing(45.0)
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        let decoded = serve(self.address(), bytes, |request| {
            self.switches.contains(&coils::MODBUS).then(|| {
                count(&mut self.counters.own_messages);
                self.answer(request, process).inspect_err(|_| count(&mut self.counters.exceptions))
            })
        });
        match decoded {
            Decoded::Complete { .. } => {
                self.in_noise = false;
                count(&mut self.counters.bus_messages);
            }
            Decoded::Invalid { .. } if !self.in_noise => {
                self.in_noise = true;
                count(&mut self.counters.bus_errors);
            }
            _ => {}
        }
        decoded
    }

    fn advance(&mut self, elapsed: Duration, process: &mut Process) {
        self.calibration_left = self.calibration_left.saturating_sub(elapsed);
        if !process.frozen {
            self.operating_time += elapsed;
            self.user_operating_time += elapsed;
            let volume = process.flow().max(0.0) * elapsed.as_secs_f64() / process.time_base;
            self.channels.iter_mut().for_each(|channel| channel.deliver(volume));
        }
    }

    fn restart(&mut self, _process: &mut Process) {
        (self.channels, self.counters, self.calibration_left) = Default::default();
        self.cells.extend(settings::cells().range(5700..=5720));
        (self.events.selected, self.measurements.selected) = (1, 1);
        self.simulates_flow = false;
    }

    fn foreign_frame(&self) -> Vec<u8> {
        foreign_frame(self.address())
    }
}
