//! The `modbus` driver: any instrument, described by the config or by a profile.

mod driver;
mod entry;
mod keys;
mod map;
mod meaning;
mod number;
mod profile;
mod rows;
mod sheet;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use entry::Entry;
pub use map::Map;

use self::keys::{DeviceKeys, TagKeys};
use crate::driver::catalogue::Catalogue;
use crate::driver::{Driver, Family, Framing, Instrument, Parity, Setup, Wiring};
use crate::input::{Keys, Problem};
use crate::tag::{Command, Standard, TagId, Tags};

static CATALOGUE: Catalogue = Catalogue::new("");

pub const FAMILY: Family = Family {
    name: "modbus",
    instruments: "Any Modbus RTU or Modbus TCP instrument",
    protocol: &super::PROTOCOL,
    // The default of Modbus over Serial Line V1.02, 2.5.1 and 3.2.
    wiring: Wiring::Serial(Framing { baud: 19_200, parity: Parity::Even, stop_bits: 1 }),
    // Meters answer within tens of milliseconds. Probing a dead one every 18 s costs under 2 %.
    response_time: Duration::from_millis(300),
    catalogue: &CATALOGUE,
    archives: &[],
    device_keys: Keys::of::<DeviceKeys>(),
    tag_keys: Keys::of::<TagKeys>(),
    configure,
};

fn configure(setup: &mut Setup<'_>) -> Result<Arc<dyn Instrument>, Problem> {
    let keys: DeviceKeys = setup.device.read()?;
    let profile = keys.profile.map(|path| setup.read_file("profile", &path)).transpose()?;
    let map = Map::read(setup.device, setup.tag_sections, profile.as_ref(), setup.warnings)?;
    let add = |entry: &Entry| {
        let id = entry.standard.map_or_else(|| setup.tags.add(entry.def.clone()), TagId::from);
        // Of two spellings the shorter period counts, so the other must not keep its default.
        let twin = entry.standard.and_then(Standard::twin).filter(|twin| map.find(*twin).is_none());
        for id in twin.map(TagId::from).into_iter().chain([id]) {
            if let (Some(period), Some(tag)) = (entry.period, setup.tags.get_mut(id)) {
                tag.period = period;
            }
        }
        id
    };
    let ids = map.entries.iter().map(add).collect();
    Ok(Arc::new(Configured { map: Arc::new(map), ids }))
}

struct Configured {
    map: Arc<Map>,
    /// The tag of each of the map's entries.
    ids: Arc<[TagId]>,
}

impl Configured {
    fn spellings(&self, tag: Standard) -> impl Iterator<Item = &Entry> {
        [Some(tag), tag.twin()].into_iter().filter_map(|tag| self.map.find(tag?))
    }
}

impl Instrument for Configured {
    fn address(&self) -> String {
        format!("address {}", self.map.unit)
    }

    fn is_broadcast(&self) -> bool {
        self.map.unit == 0
    }

    fn offers(&self, tag: Standard) -> bool {
        self.map.find(tag).is_some()
    }

    fn accepts(&self, tag: Standard) -> bool {
        self.spellings(tag).any(|entry| entry.def.access.write)
    }

    fn refuses(&self, command: &Command) -> Option<String> {
        let refusal =
            |(entry, value): (&Entry, _)| entry.point.encode(&value, self.map.order, &[0; 4]).err();
        self.map.target(command).map_or_else(Some, refusal)
    }

    fn driver(&self, tags: &Tags) -> Box<dyn Driver> {
        Box::new(driver::Generic::new(self.map.clone(), self.ids.clone(), tags))
    }
}
