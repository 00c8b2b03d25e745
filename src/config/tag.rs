//! A device's tags: its `[[bus.device.tag]]` tables and its `writable` list.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::check_duration;
use super::names::check_topic_level;
use crate::driver::{Family, Instrument};
use crate::input::{self, Problem, Section, did_you_mean};
use crate::tag::{Exposure, Standard, Tag, TagId, Tags, Type};

/// The registers below belong to the standard block.
const FIRST_FREE_REGISTER: u32 = 100;

/// The characters exposed of a text whose length is not fixed.
const DEFAULT_TEXT_LENGTH: usize = 32;

#[derive(Deserialize, JsonSchema)]
pub(super) struct Keys {
    /// A standard tag, or one that `flowgate tags DRIVER` lists.
    name: String,
    /// The tag's own period.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    poll: Option<Duration>,
    /// A smaller change is not published on MQTT. In the tag's unit.
    deadband: Option<f64>,
    /// The tag's first register on Modbus TCP, from 100 up.
    expose_at: Option<u32>,
    /// Its type there. Default: the tag's own.
    expose_type: Option<Type>,
    /// The registers hold the value times this. Default: 1.
    expose_scale: Option<f64>,
}

pub fn named_sections<'a>(
    device: &Section<'a>,
    family: &Family,
) -> Result<Vec<(String, Section<'a>)>, Problem> {
    let mut named: Vec<(String, Section<'a>)> = Vec::new();
    let mut names = HashSet::new();
    for section in device.sections("tag")? {
        section.allow_only(&[(input::Keys::of::<Keys>().names)(), (family.tag_keys.names)()])?;
        let Keys { name, .. } = section.read()?;
        check_topic_level(&section, &name)?;
        if !names.insert(name.clone()) {
            let problem = section.problem("name", format!("the tag `{name}` is listed twice"));
            return Err(problem.help("merge the two tables"));
        }
        named.push((name, section));
    }
    Ok(named)
}

pub fn add_from_catalogue<'a>(
    tags: &mut Tags,
    family: &Family,
    names: impl Iterator<Item = &'a String>,
) {
    for name in names {
        if let Some(entry) = family.catalogue.find(name)
            && tags.named(name).is_none()
        {
            tags.add(entry.def.clone());
        }
    }
}

pub fn mark_offered(
    tags: &mut Tags,
    instrument: &dyn Instrument,
    has_range: bool,
    has_failsafe: bool,
    has_deviation: bool,
) {
    for standard in Standard::ALL {
        let Some(tag) = tags.get_mut(standard) else { continue };
        tag.offered = match standard {
            Standard::Keepalive => has_failsafe,
            Standard::Alarms if has_failsafe || has_deviation => true,
            Standard::FullScale if has_range => true,
            _ => [Some(standard), standard.twin()]
                .into_iter()
                .flatten()
                .any(|tag| instrument.offers(tag)),
        };
        tag.writable = standard == Standard::Keepalive && has_failsafe;
    }
}

pub fn can_be_written(tags: &Tags, instrument: &dyn Instrument, tag: Standard) -> bool {
    let accepted = |tag: Standard| instrument.offers(tag) && instrument.accepts(tag);
    let possible = tag == Standard::Keepalive || accepted(tag) || tag.twin().is_some_and(accepted);
    possible && tags.get(tag).is_some_and(|tag| tag.offered && tag.def.access.write)
}

/// The ids of those of `names` that are tags. Searching for each would take quadratic time.
fn index<'a>(tags: &Tags, names: impl Iterator<Item = &'a String>) -> HashMap<&'a str, TagId> {
    let mut wanted: HashSet<_> = names.map(String::as_str).collect();
    tags.iter().filter_map(|tag| Some((wanted.take(tag.def.name.as_str())?, tag.id))).collect()
}

fn find<'a>(
    section: &Section<'_>,
    key: &str,
    (tags, index): (&'a Tags, &HashMap<&str, TagId>),
    family: &Family,
    name: &str,
) -> Result<&'a Tag, Problem> {
    let found =
        index.get(name).map_or_else(|| tags.get(Standard::named(name)?), |id| tags.get(*id));
    found.filter(|tag| tag.offered).ok_or_else(|| {
        let own = tags.iter().filter(|tag| tag.offered).map(|tag| &tag.def);
        let known = own.chain(family.catalogue.entries().iter().map(|entry| &entry.def));
        let nearest =
            did_you_mean(name, known.map(|def| def.name.as_str())).filter(|_| found.is_none());
        let problem =
            section.problem(key, format!("this `{}` device has no tag `{name}`", family.name));
        problem
            .help(nearest.unwrap_or_else(|| format!("`flowgate tags {}` lists them", family.name)))
    })
}

pub fn apply_settings(
    tags: &mut Tags,
    family: &Family,
    sections: &[(String, Section<'_>)],
    has_unit_id: bool,
) -> Result<(), Problem> {
    let mut taken: Vec<(Range<u32>, &str)> = Vec::new();
    let (index, mut used) = (index(tags, sections.iter().map(|(name, _)| name)), HashSet::new());
    for (name, section) in sections {
        let keys: Keys = section.read()?;
        let found = find(section, "name", (tags, &index), family, name)?;
        let (id, exposure) = (found.id, exposure(section, &keys, found)?);
        if let Some(exposure) = exposure {
            if !has_unit_id {
                return Err(section
                    .problem("expose_at", "the device is not served on Modbus TCP")
                    .help("give it a `unit_id`"));
            }
            let start = u32::from(exposure.address);
            let range = start..start + u32::from(exposure.registers);
            if !range.clone().all(|register| used.insert(register))
                && let Some((other, owner)) = taken
                    .iter()
                    .find(|(other, _)| other.start < range.end && range.start < other.end)
            {
                let message = format!(
                    "`{name}` overlaps `{owner}`, which takes registers {} to {}",
                    other.start,
                    other.end - 1
                );
                let free = taken.iter().map(|(range, _)| range.end).max().unwrap_or(other.end);
                return Err(section.problem("expose_at", message).help(format!("{free} is free")));
            }
            taken.push((range, name));
        }
        check_duration(section, "poll", keys.poll, "0s", "24h")?;
        if keys.deadband.is_some_and(|deadband| !(0.0..f64::INFINITY).contains(&deadband)) {
            return Err(section.problem("deadband", "`deadband` must be 0 or more"));
        }
        if let Some(tag) = tags.get_mut(id) {
            (tag.exposure, tag.deadband) = (exposure, keys.deadband.unwrap_or(tag.deadband));
            tag.period = keys.poll.unwrap_or(tag.period);
        }
        // Both spellings come from one reading, so a period given for one is the other's too.
        let twin = id.standard().and_then(Standard::twin);
        let twin = twin.filter(|twin| {
            sections
                .iter()
                .all(|(name, other)| Standard::named(name) != Some(*twin) || !other.has("poll"))
        });
        if let (Some(twin), Some(period)) = (twin.and_then(|twin| tags.get_mut(twin)), keys.poll) {
            twin.period = period;
        }
    }
    Ok(())
}

fn exposure(section: &Section<'_>, keys: &Keys, tag: &Tag) -> Result<Option<Exposure>, Problem> {
    let Some(address) = keys.expose_at else {
        let orphan = ["expose_type", "expose_scale"].into_iter().find(|key| section.has(key));
        return orphan.map_or(Ok(None), |key| {
            Err(section.problem(key, format!("`{key}` needs `expose_at`")))
        });
    };
    let kind = keys.expose_type.unwrap_or(tag.def.kind);
    if (kind == Type::Text) != (tag.def.kind == Type::Text) {
        return Err(section.problem("expose_type", "a text stays a text, and a number a number"));
    }
    let scale = keys.expose_scale.unwrap_or(1.0);
    if !scale.is_normal() || (kind == Type::Text && keys.expose_scale.is_some()) {
        return Err(section.problem(
            "expose_scale",
            "`expose_scale` must be a number other than 0, on a numeric tag",
        ));
    }
    let registers = match kind {
        Type::Bool | Type::U8 | Type::U16 | Type::I16 => 1,
        Type::U32 | Type::I32 | Type::F32 => 2,
        Type::U64 | Type::I64 | Type::F64 => 4,
        // One write holds at most 123 registers.
        Type::Text => {
            tag.def.length.unwrap_or(DEFAULT_TEXT_LENGTH).div_ceil(2).clamp(1, 123) as u16
        }
    };
    let last = 0x1_0000 - u32::from(registers);
    match u16::try_from(address) {
        Ok(start) if (FIRST_FREE_REGISTER..=last).contains(&address) => {
            Ok(Some(Exposure { address: start, registers, kind, scale }))
        }
        _ => Err(section
            .problem(
                "expose_at",
                format!("`expose_at` must be from {FIRST_FREE_REGISTER} to {last}"),
            )
            .help("registers 0 to 99 hold the standard block")),
    }
}

pub fn allow_writes(
    device: &Section<'_>,
    tags: &mut Tags,
    family: &Family,
    instrument: &dyn Instrument,
    names: &[String],
    service: bool,
) -> Result<(), Problem> {
    let index = index(tags, names.iter());
    for name in names {
        let tag = find(device, "writable", (tags, &index), family, name)?;
        let standard = tag.id.standard();
        if !standard
            .map_or(tag.def.access.write, |standard| can_be_written(tags, instrument, standard))
        {
            return Err(device
                .problem("writable", format!("`{name}` is read only"))
                .help("take it out of `writable`"));
        }
        if tag.def.access.service && !service {
            return Err(device
                .problem(
                    "writable",
                    format!("writing `{name}` can cut off or decalibrate the instrument"),
                )
                .help("add `service = true` to the device if you mean to allow that"));
        }
        for id in
            [Some(tag.id), standard.and_then(Standard::twin).map(TagId::from)].into_iter().flatten()
        {
            if let Some(tag) = tags.get_mut(id) {
                tag.writable = true;
            }
        }
    }
    Ok(())
}
