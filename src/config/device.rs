//! A `[[bus.device]]`.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::gateway::with_write_timeout;
use super::names::check_topic_level;
use super::safety::{DeviationKeys, ExpectKeys, FailsafeKeys, Subject};
use super::{Reader, check_duration, tag};
use crate::driver::{self, Family, Instrument, Setup};
use crate::failsafe::Failsafe;
use crate::input::{self, Problem, Section, Source, parsed};
use crate::tag::{DeviceSpec, Quantity, Tags, Unit};
use crate::write::Rules;

const DEFAULT_POLL: Duration = Duration::from_millis(250);
const DEFAULT_SLOW_POLL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct DeviceConfig {
    pub spec: DeviceSpec,
    pub family: &'static Family,
    pub instrument: Arc<dyn Instrument>,
    pub rules: Rules,
    pub failsafe: Option<Failsafe>,
    /// The device's table as written, for its simulator and for comparing two configs.
    pub content: toml::Table,
    /// The files that the table names.
    pub files: Vec<Arc<Source>>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Keys {
    /// The device's name in topics, logs and commands.
    name: String,
    /// The device's unit id on Modbus TCP, from 1 to 247. Not served there when absent.
    unit_id: Option<u32>,
    /// The period of flow, setpoint and alarms; "0ms" is as fast as the line allows. Default: 250ms.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    poll: Option<Duration>,
    /// The period of everything else. Default: 2s.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    slow_poll: Option<Duration>,
    /// Pins the unit of flow, full scale and setpoint, like "Nml/min".
    #[serde(default, deserialize_with = "parsed")]
    #[schemars(with = "Option<String>")]
    flow_unit: Option<Unit>,
    /// Pins the unit of the total, like "Nl".
    #[serde(default, deserialize_with = "parsed")]
    #[schemars(with = "Option<String>")]
    total_unit: Option<Unit>,
    /// The range of an instrument that cannot tell its own, like "20 Nl/min".
    #[serde(default, deserialize_with = "parsed")]
    #[schemars(with = "Option<String>")]
    full_scale: Option<Quantity>,
    /// The tags that clients may write. Default: none.
    #[serde(default)]
    writable: Vec<String>,
    /// Allows `writable` to name tags that can cut off or decalibrate the instrument.
    #[serde(default)]
    service: bool,
    /// Default: 0.
    min_setpoint_percent: Option<f64>,
    /// Default: 100.
    max_setpoint_percent: Option<f64>,
    /// What to write when clients fall silent.
    failsafe: Option<FailsafeKeys>,
    /// Which instrument this must be. Any other is neither shown nor written to.
    expect: Option<ExpectKeys>,
    /// Raises the alarm of that name when the flow stays away from the setpoint.
    deviation: Option<DeviationKeys>,
    /// Replaces the bus's `write_timeout` for this device.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    write_timeout: Option<Duration>,
    /// Settings for the device's simulator. The gateway ignores them.
    #[schemars(with = "Option<serde_json::Map<String, serde_json::Value>>")]
    #[expect(dead_code, reason = "the simulator reads it from the table")]
    simulate: Option<toml::Table>,
}

impl DeviceConfig {
    pub(super) fn read(
        section: &Section<'_>,
        bus: &str,
        rules: &Rules,
        reader: &mut Reader,
    ) -> Result<Self, Problem> {
        let family = family(section)?;
        let keys: Keys = section.read()?;
        check_topic_level(section, &keys.name)?;
        let name = format!("the name `{}`", keys.name);
        reader.claims.claim(section, "name", "device", name, format!("a device on bus `{bus}`"))?;
        check_duration(section, "poll", keys.poll, "0s", "24h")?;
        check_duration(section, "slow_poll", keys.slow_poll, "0s", "24h")?;
        check_units(section, &keys)?;

        let mut tags = Tags::new(
            keys.poll.unwrap_or(DEFAULT_POLL),
            keys.slow_poll.unwrap_or(DEFAULT_SLOW_POLL),
        );
        let tag_sections = tag::named_sections(section, family)?;
        let names = tag_sections.iter().map(|(name, _)| name).chain(&keys.writable);
        tag::add_from_catalogue(&mut tags, family, names);
        let mut files = Vec::new();
        let instrument = (family.configure)(&mut Setup {
            device: section,
            tag_sections: &tag_sections,
            tags: &mut tags,
            warnings: &mut reader.warnings,
            files: &mut files,
        })?;
        tag::mark_offered(
            &mut tags,
            instrument.as_ref(),
            keys.full_scale.is_some(),
            keys.failsafe.is_some(),
            keys.deviation.is_some(),
        );
        let unit_id = unit_id(section, &keys, reader)?;
        tag::apply_settings(&mut tags, family, &tag_sections, unit_id.is_some())?;
        tag::allow_writes(
            section,
            &mut tags,
            family,
            instrument.as_ref(),
            &keys.writable,
            keys.service,
        )?;

        let rules = Rules {
            min_setpoint_percent: keys.min_setpoint_percent,
            max_setpoint_percent: keys.max_setpoint_percent,
            ..with_write_timeout(section, rules, keys.write_timeout)?
        };
        check_setpoint_limits(section, &rules)?;
        let subject = Subject { section, tags: &tags, instrument: instrument.as_ref() };
        let most = rules.max_setpoint_percent.unwrap_or(100.0);
        let failsafe = keys
            .failsafe
            .as_ref()
            .map(|it| it.read(&subject, most, &mut reader.warnings))
            .transpose()?;
        let expect = keys.expect.as_ref().map(|it| it.read(&subject)).transpose()?;
        let deviation = keys.deviation.as_ref().map(|it| it.read(&subject)).transpose()?;
        let Keys { name, flow_unit, total_unit, full_scale, .. } = keys;
        let (bus, driver) = (bus.into(), family.name);
        let spec = DeviceSpec {
            name,
            bus,
            driver,
            unit_id,
            tags,
            flow_unit,
            total_unit,
            full_scale,
            expect,
            deviation,
        };
        Ok(Self { spec, family, instrument, rules, failsafe, content: section.content(), files })
    }

    /// Adds those of `names` that are in the driver's catalogue and not yet among the tags.
    pub fn add_from_catalogue(&mut self, names: &[String]) {
        tag::add_from_catalogue(&mut self.spec.tags, self.family, names.iter());
    }

    /// Whether the two are polled and served alike. Their rules for writing may differ.
    pub fn polls_like(&self, other: &Self) -> bool {
        let driver_keys = (self.family.device_keys.names)().iter().chain(&["tag"]);
        let same = |key: &&str| self.content.get(*key) == other.content.get(*key);
        self.spec == other.spec && self.files == other.files && driver_keys.into_iter().all(same)
    }
}

/// Finds the driver, and checks that it or the gateway knows every key.
fn family(section: &Section<'_>) -> Result<&'static Family, Problem> {
    #[derive(Deserialize)]
    struct DriverKey {
        driver: String,
    }
    let common = [(input::Keys::of::<Keys>().names)(), &["driver", "tag"]].concat();
    let DriverKey { driver: name } = section.read().map_err(|missing| {
        // It may be there, misspelt.
        let any_driver: Vec<_> =
            driver::families().flat_map(|family| (family.device_keys.names)()).copied().collect();
        section.allow_only(&[&common, &any_driver]).err().unwrap_or(missing)
    })?;
    let family = driver::family(&name).ok_or_else(|| {
        let problem = section.problem("driver", format!("unknown driver `{name}`"));
        problem.suggest(&name, driver::families().map(|family| family.name))
    })?;
    section.allow_only(&[&common, (family.device_keys.names)()])?;
    Ok(family)
}

fn unit_id(section: &Section<'_>, keys: &Keys, reader: &mut Reader) -> Result<Option<u8>, Problem> {
    let Some(id) = keys.unit_id else { return Ok(None) };
    let id = u8::try_from(id).ok().filter(|id| (1..=247).contains(id)).ok_or_else(|| {
        section
            .problem("unit_id", "`unit_id` must be from 1 to 247")
            .help("units 0 and 255 show all instruments at once")
    })?;
    reader.claims.claim(
        section,
        "unit_id",
        "",
        format!("unit id {id}"),
        format!("device `{}`", keys.name),
    )?;
    Ok(Some(id))
}

fn check_units(section: &Section<'_>, keys: &Keys) -> Result<(), Problem> {
    let range_unit = keys.full_scale.as_ref().map(|range| &range.unit);
    for (key, unit) in [("flow_unit", keys.flow_unit.as_ref()), ("full_scale", range_unit)] {
        if let Some(unit) = unit.filter(|unit| unit.is_amount()) {
            let problem = section.problem(key, format!("{unit} is not a unit of flow or pressure"));
            return Err(problem.help(format!("did you mean {unit}/min?")));
        }
    }
    if let Some(unit) = keys.total_unit.as_ref().filter(|unit| !unit.is_amount()) {
        let problem = section.problem("total_unit", format!("{unit} is not a volume or a mass"));
        return Err(problem.help("write it like l, Nm3 or kg"));
    }
    if keys.full_scale.as_ref().is_some_and(|range| range.value <= 0.0) {
        return Err(section.problem("full_scale", "`full_scale` must be above 0"));
    }
    match (range_unit, &keys.flow_unit) {
        (Some(range), Some(pinned)) if range.factor_to(pinned).is_none() => Err(section
            .problem("flow_unit", format!("the {range} of `full_scale` cannot be converted to {pinned}"))
            .help("conversion changes the scale only: not mass to volume, nor the reference conditions")),
        _ => Ok(()),
    }
}

pub(super) fn check_percent(
    section: &Section<'_>,
    key: &str,
    percent: Option<f64>,
    most: f64,
) -> Result<(), Problem> {
    match percent {
        Some(percent) if !(0.0..=most).contains(&percent) => {
            Err(section.problem(key, format!("`{key}` must be from 0 to {most}")))
        }
        _ => Ok(()),
    }
}

fn check_setpoint_limits(section: &Section<'_>, rules: &Rules) -> Result<(), Problem> {
    check_percent(section, "max_setpoint_percent", rules.max_setpoint_percent, 150.0)?;
    let most = rules.max_setpoint_percent.unwrap_or(100.0);
    check_percent(section, "min_setpoint_percent", rules.min_setpoint_percent, most)
}
