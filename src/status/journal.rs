//! One log line for each change of a device's quality, alarms or identity.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::tag::{
    Alarms, Condition, Device, Identity, LinkState, Quality, Reason, Standard, Table, View,
};

/// The changes of one subject that are logged in a row. Then it gets a line every [`PAUSE`].
const BURST: u32 = 10;
const PAUSE: Duration = Duration::from_secs(30);

/// Entries go by the device's name, so that a reload neither repeats nor hides anything.
#[derive(Default)]
pub struct Journal(Mutex<HashMap<String, Entry>>);

#[derive(Default)]
struct Entry {
    device: Weak<Device>,
    quality: Option<(LinkState, Quality)>,
    alarms: Alarms,
    identity: Identity,
    identity_changes: u64,
    warnings: Vec<String>,
    /// By subject.
    throttles: HashMap<&'static str, Throttle>,
}

struct Change {
    subject: &'static str,
    words: String,
    is_trouble: bool,
}

struct Throttle {
    /// When a whole burst is allowed again.
    rested_at: Instant,
    /// The latest change that was not logged, and how many there were.
    withheld: Option<(Change, u64)>,
}

impl Journal {
    pub fn note(&self, device: &Arc<Device>) {
        let (mut entries, name) = (self.0.lock(), &device.spec.name);
        if !entries.contains_key(name) {
            entries.insert(name.clone(), Entry::default());
        }
        let Some(entry) = entries.get_mut(name) else { return };
        if !std::ptr::eq(entry.device.as_ptr(), Arc::as_ptr(device)) {
            (entry.device, entry.quality, entry.identity_changes) =
                (Arc::downgrade(device), None, 0);
        }
        let was_online = entry.quality.is_some_and(|(link, _)| link == LinkState::Online);
        let view = device.view();
        let changes = entry.follow(&view);
        let told: Vec<_> = changes.into_iter().filter_map(|change| entry.admit(change)).collect();
        let text = |tag| {
            let is_news = !told.is_empty() && !was_online && view.link() == LinkState::Online;
            view.last_reported(tag).filter(|_| is_news).map(|(value, _)| value.to_string())
        };
        log(device, &told, text(Standard::Model), text(Standard::SerialNumber));
    }

    /// Tells how each flapping subject stands, as its turn comes. Runs for ever.
    pub async fn catch_up(&self, table: &Table) {
        loop {
            sleep(PAUSE / 6).await;
            let (mut entries, roster) = (self.0.lock(), table.roster());
            entries.retain(|name, _| roster.named(name).is_some());
            for (name, entry) in entries.iter_mut() {
                let told: Vec<_> =
                    entry.throttles.values_mut().filter_map(Throttle::release).collect();
                roster.named(name).into_iter().for_each(|device| log(device, &told, None, None));
            }
        }
    }
}

fn log(device: &Device, changes: &[Change], model: Option<String>, serial_number: Option<String>) {
    let words: Vec<_> = changes.iter().map(|change| change.words.as_str()).collect();
    let (bus, device, words) = (&device.spec.bus, &device.spec.name, words.join("; "));
    if changes.iter().any(|change| change.is_trouble) {
        tracing::warn!(bus, device, model, serial_number, "{words}");
    } else if !changes.is_empty() {
        tracing::info!(bus, device, model, serial_number, "{words}");
    }
}

impl Entry {
    fn follow(&mut self, view: &View<'_>) -> Vec<Change> {
        let mut changes = Vec::from_iter(self.follow_quality(view));
        changes.extend(self.follow_identity(view));
        // The instrument's alarms are not gone while they cannot be read.
        let is_known =
            view.reading(Standard::Alarms).is_some_and(|alarms| alarms.value().is_some());
        let (before, now) = (self.alarms, view.alarms());
        for (alarm, name) in Alarms::all() {
            let is_raised = now.has(alarm);
            if is_raised == before.has(alarm)
                || !(is_raised || is_known || alarm == Alarms::FAILSAFE)
            {
                continue;
            }
            self.alarms.0 ^= alarm.0;
            let words = match view.failsafe() {
                Some(cause) if alarm == Alarms::FAILSAFE => format!("alarm failsafe: {cause}"),
                _ if is_raised => format!("alarm {name}"),
                _ => format!("alarm {name} cleared"),
            };
            let is_trouble = is_raised && alarm != Alarms::BATCH_DONE;
            changes.push(Change { subject: name, words, is_trouble });
        }
        if self.warnings != view.failsafe_warnings() {
            let new = view.failsafe_warnings().iter().filter(|it| !self.warnings.contains(it));
            let change = |words: &String| Change {
                subject: "warning",
                words: words.clone(),
                is_trouble: true,
            };
            changes.extend(new.map(change));
            self.warnings = view.failsafe_warnings().to_vec();
        }
        changes
    }

    /// The wait for a first reading gets no line: what ends it does.
    fn follow_quality(&mut self, view: &View<'_>) -> Option<Change> {
        let quality = match view.condition() {
            Condition::NoReadingYet => return None,
            Condition::WrongInstrument => Quality::Bad(Reason::WRONG_INSTRUMENT),
            _ if view.link() == LinkState::Online => view.main_quality(),
            _ => Quality::Bad(Reason::NO_ANSWER),
        };
        let before = self.quality.replace((view.link(), quality));
        if before == self.quality {
            return None;
        }
        let state = match (view.mismatch(), quality.reason()) {
            (Some(mismatch), _) => format!("wrong instrument: {mismatch}"),
            (_, Some(Reason(reason))) => format!("quality {}: {reason}", quality.name()),
            _ => "quality good".into(),
        };
        let words = match before {
            _ if view.link() != LinkState::Online => {
                format!("offline: {}", view.link_problem().unwrap_or("no answer"))
            }
            Some((LinkState::Online, _)) => state,
            _ if quality == Quality::Good => "online".into(),
            _ => format!("online ({state})"),
        };
        Some(Change { subject: "quality", words, is_trouble: quality != Quality::Good })
    }

    fn follow_identity(&mut self, view: &View<'_>) -> Option<Change> {
        let changes = view.identity_changes();
        if std::mem::replace(&mut self.identity_changes, changes) == changes {
            return None;
        }
        let now = Identity::of(view);
        let differences = now.differences(&self.identity).into_iter();
        let differences: Vec<_> = differences
            .filter_map(|(name, now, was)| Some(format!("its {name} is {} and was {was}", now?)))
            .collect();
        self.identity = now;
        (!differences.is_empty()).then(|| Change {
            subject: "identity",
            words: format!(
                "the instrument was replaced or set up anew: {}",
                differences.join(", ")
            ),
            is_trouble: true,
        })
    }

    /// Gives the change back if it may be logged now.
    fn admit(&mut self, change: Change) -> Option<Change> {
        let rested = || Throttle { rested_at: Instant::now(), withheld: None };
        let throttle = self.throttles.entry(change.subject).or_insert_with(rested);
        let count = throttle.withheld.take().map_or(0, |(_, count)| count);
        throttle.withheld = Some((change, count + 1));
        throttle.release()
    }
}

impl Throttle {
    fn has_room(&self, now: Instant) -> bool {
        self.rested_at <= now + PAUSE * (BURST - 1)
    }

    fn release(&mut self) -> Option<Change> {
        let now = Instant::now();
        let has_room = self.has_room(now);
        let (mut change, count) = self.withheld.take_if(|_| has_room)?;
        self.rested_at = self.rested_at.max(now) + PAUSE;
        if count > 1 {
            change.words += &format!(" (the last of {count} changes)");
        } else if !self.has_room(now) {
            change.words += &format!(" (it keeps changing, and is now logged every {PAUSE:?})");
        }
        Some(change)
    }
}
