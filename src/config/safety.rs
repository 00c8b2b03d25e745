//! A device's `failsafe`, `expect` and `deviation`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::check_duration;
use super::device::check_percent;
use super::tag::can_be_written;
use crate::driver::Instrument;
use crate::failsafe::Failsafe;
use crate::input::{Problem, Section, parsed};
use crate::tag::{Command, Deviation, Identity, Quantity, Setpoint, Standard, Tags, ValveMode};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct FailsafeKeys {
    /// How long clients may be silent.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    after: Duration,
    setpoint_percent: Option<f64>,
    valve_mode: Option<ValveMode>,
    /// Also writes the safe value when the gateway is stopped, or the device leaves the config.
    #[serde(default)]
    on_stop: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ExpectKeys {
    serial_number: Option<Label>,
    fluid: Option<Label>,
    /// Like "200 Nml/min".
    #[serde(default, deserialize_with = "parsed")]
    #[schemars(with = "Option<String>")]
    full_scale: Option<Quantity>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a text in quotes")]
enum Label {
    Text(String),
    Number(u64),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct DeviationKeys {
    /// How far the flow may be from the setpoint, in percent of full scale.
    percent: f64,
    /// How long it may stay further.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    after: Duration,
}

/// A device as far as it has been read.
pub(super) struct Subject<'a> {
    pub section: &'a Section<'a>,
    pub tags: &'a Tags,
    pub instrument: &'a dyn Instrument,
}

impl<'a> Subject<'a> {
    fn table(&self, key: &str) -> Result<Section<'a>, Problem> {
        let missing = || self.section.problem(key, format!("`{key}` must be a table"));
        self.section.section(key)?.ok_or_else(missing)
    }

    fn offers(&self, tag: Standard) -> bool {
        self.tags.get(tag).is_some_and(|tag| tag.offered)
    }

    fn takes(&self, tag: Standard) -> bool {
        can_be_written(self.tags, self.instrument, tag)
    }
}

impl FailsafeKeys {
    /// What keeps it from working is a warning, since the rest of the config is still of use.
    pub fn read(
        &self,
        device: &Subject<'_>,
        most_percent: f64,
        warnings: &mut Vec<Problem>,
    ) -> Result<Failsafe, Problem> {
        let (&Self { after, setpoint_percent, valve_mode, on_stop }, table) =
            (self, device.table("failsafe")?);
        check_duration(&table, "after", Some(after), "10ms", "30days")?;
        check_percent(&table, "setpoint_percent", setpoint_percent, most_percent)?;
        if setpoint_percent.is_none() && valve_mode.is_none() {
            let problem = device.section.problem("failsafe", "the failsafe has nothing to write");
            return Err(problem.help("add `setpoint_percent = 0` or `valve_mode = \"closed\"`"));
        }
        for (tag, is_used) in [
            (Standard::SetpointPercent, setpoint_percent.is_some()),
            (Standard::ValveMode, valve_mode.is_some()),
        ] {
            if is_used && !device.takes(tag) {
                let message = format!("this instrument has no `{}` to write", tag.name());
                return Err(table.problem(tag.name(), message));
            }
        }
        let mut flaws = Vec::new();
        for (key, why) in self.refusals(device) {
            let flaw = format!("the failsafe cannot work: {why}");
            warnings.push(table.problem(key, flaw.clone()).warning());
            flaws.push(flaw);
        }
        warnings.extend(self.advice(device, &table));
        let has_valve_modes = device.takes(Standard::ValveMode);
        let is_writable = [Standard::Setpoint, Standard::ValveMode]
            .map(|tag| device.tags.get(tag).is_some_and(|tag| tag.writable));
        Ok(Failsafe {
            is_writable,
            after,
            setpoint_percent,
            valve_mode,
            on_stop,
            has_valve_modes,
            flaws,
        })
    }

    fn refusals(&self, device: &Subject<'_>) -> impl Iterator<Item = (&'static str, String)> {
        // The range is not known yet. Zero fits every register that an absolute setpoint could.
        let setpoint = self.setpoint_percent.map(|percent| {
            let absolute = (percent == 0.0 || device.offers(Standard::FullScale)).then_some(0.0);
            ("setpoint_percent", Command::Setpoint(Setpoint { percent: Some(percent), absolute }))
        });
        let valve = self.valve_mode.map(|mode| ("valve_mode", Command::ValveMode(mode)));
        let commands = setpoint.into_iter().chain(valve);
        commands.filter_map(|(key, command)| Some((key, device.instrument.refuses(&command)?)))
    }

    fn advice(&self, device: &Subject<'_>, table: &Section<'_>) -> Option<Problem> {
        let may_force = device.tags.get(Standard::ValveMode).is_some_and(|tag| tag.writable);
        let problem = match self.valve_mode {
            None if may_force => table
                .problem(
                    "setpoint_percent",
                    "clients may force this valve open, and a setpoint alone does not close it; \
                     the failsafe then has to put it back to `control` as well",
                )
                .help(
                    "add `valve_mode = \"closed\"` to the failsafe, or take it out of `writable`",
                ),
            Some(mode) if mode != ValveMode::Control && !may_force => table
                .problem(
                    "valve_mode",
                    "no client can end this valve mode once the failsafe has set it",
                )
                .help("add \"valve_mode\" to `writable`"),
            _ => return None,
        };
        Some(problem.warning())
    }
}

impl ExpectKeys {
    pub fn read(&self, device: &Subject<'_>) -> Result<Identity, Problem> {
        let table = device.table("expect")?;
        let text = |label: &Option<Label>| match label.as_ref()? {
            Label::Text(text) => Some(text.trim().to_owned()),
            Label::Number(number) => Some(number.to_string()),
        };
        let expected = Identity {
            serial_number: text(&self.serial_number),
            fluid: text(&self.fluid),
            full_scale: self.full_scale.clone(),
        };
        if expected == Identity::default() {
            let problem = device.section.problem("expect", "`expect` names nothing");
            return Err(problem.help("give it a `serial_number`, a `fluid` or a `full_scale`"));
        }
        for tag in [Standard::SerialNumber, Standard::Fluid, Standard::FullScale] {
            if table.has(tag.name()) && !device.instrument.offers(tag) {
                let message = format!("this instrument does not tell its `{}`", tag.name());
                return Err(table.problem(tag.name(), message).help("take it out of `expect`"));
            }
        }
        Ok(expected)
    }
}

impl DeviationKeys {
    pub fn read(&self, device: &Subject<'_>) -> Result<Deviation, Problem> {
        let (&Self { percent, after }, table) = (self, device.table("deviation")?);
        check_duration(&table, "after", Some(after), "0s", "30days")?;
        if !(percent > 0.0 && percent <= 100.0) {
            return Err(table.problem("percent", "`percent` must be above 0, and 100 at most"));
        }
        for tag in [Standard::Flow, Standard::Setpoint] {
            let problem = |message| Err(device.section.problem("deviation", message));
            if !device.offers(tag) {
                return problem(format!("this instrument has no `{}` to compare", tag.name()));
            }
            let in_percent = tag.twin().is_some_and(|twin| device.instrument.offers(twin));
            if !in_percent && !device.offers(Standard::FullScale) {
                return problem(
                    "`deviation` is a share of full scale, so the device needs a `full_scale`"
                        .into(),
                );
            }
        }
        Ok(Deviation { percent, after })
    }
}
