//! Turns the table's replies into the changes that are worth publishing.
//!
//! This runs on the lines' threads, so that no sample is missed and an unchanged reply wakes no one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::tag::{
    Device, LinkState, Measures, Quality, Reading, Reason, Roster, Tag, TagId, Unit, Value,
};

/// Changes that may wait for the outlet's task, which itself never waits for the broker.
const QUEUE: usize = 16_384;

/// Which tags a [`Change`] holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Those with news.
    News,
    /// All, because the instrument came or went, or its set of tags or a unit changed.
    Reshaped,
    /// All, to be published whether they are news or not.
    Everything,
}

pub struct Change {
    pub device: Arc<Device>,
    pub scope: Scope,
    pub online: bool,
    /// False until the instrument has answered once. Until then there are no samples.
    pub known: bool,
    pub measures: Measures,
    pub samples: Vec<Sample>,
}

pub struct Sample {
    pub tag: TagId,
    /// A bad one has the time at which it was found bad.
    pub reading: Reading,
    /// It has to reach the broker, if need be after an outage.
    pub is_news: bool,
}

impl Change {
    /// Each sample with its tag and the name it is published under.
    pub fn named(&self) -> impl Iterator<Item = (&Tag, &str, &Sample)> {
        self.samples.iter().filter_map(|sample| {
            let tag = self.device.spec.tags.get(sample.tag)?;
            Some((tag, name_of(tag, self.measures), sample))
        })
    }

    pub fn news(&self) -> u64 {
        self.samples.iter().filter(|sample| sample.is_news).count() as u64
    }
}

pub fn name_of(tag: &Tag, measures: Measures) -> &str {
    tag.id.standard().map_or(&tag.def.name, |standard| standard.name_for(measures))
}

/// Until a tag is read, nobody knows whether the instrument has it.
pub fn is_unread(reading: &Reading) -> bool {
    reading.quality == Quality::Bad(Reason::NO_READING_YET)
}

/// Whether an instrument that has not answered yet may turn out to have this tag.
pub fn may_come(device: &Device, name: &str) -> bool {
    let view = device.view();
    device.spec.tags.named(name).is_some_and(|tag| view.reading(tag.id).is_some())
}

/// What was last passed on of one tag.
struct Passed {
    value: Option<Value>,
    unit: Option<Unit>,
    quality: Quality,
}

impl Passed {
    fn differs_from(&self, reading: &Reading, tag: &Tag) -> bool {
        let within_deadband = || {
            let (old, new) = (self.value.as_ref()?.as_f64()?, reading.number()?);
            Some((new - old).abs() < tag.deadband)
        };
        self.quality != reading.quality
            || self.unit != reading.unit
            || (self.value.as_ref() != reading.value() && within_deadband() != Some(true))
    }
}

struct Track {
    device: Arc<Device>,
    /// Whether it was online and known, and what it measured.
    shape: Option<(bool, bool, Measures)>,
    passed: Vec<Option<Passed>>,
    next_refresh: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Reply,
    Announcement,
    Refresh,
}

impl Track {
    fn change(&self, occasion: Occasion) -> Option<Change> {
        let view = self.device.view();
        let (online, known) = (view.link() == LinkState::Online, view.connections() > 0);
        let measures = view.measures();
        let renamed = self.shape.is_some_and(|(.., before)| before != measures);
        let mut reshaped = self.shape != Some((online, known, measures));
        let mut samples = Vec::with_capacity(self.passed.len());
        for (tag, passed) in self.device.spec.tags.iter().zip(&self.passed).filter(|_| known) {
            let Some(mut reading) = view.reading(tag.id) else {
                reshaped |= passed.is_some();
                continue;
            };
            reshaped |= passed.as_ref().is_none_or(|passed| passed.unit != reading.unit);
            let is_news = match passed {
                Some(passed) if passed.differs_from(&reading, tag) => true,
                Some(_) if !renamed && occasion != Occasion::Refresh => false,
                _ => !is_unread(&reading),
            };
            if reading.quality.is_bad() || reading.timestamp.is_none() {
                reading.timestamp = Some(SystemTime::now());
            }
            samples.push(Sample { tag: tag.id, reading, is_news });
        }
        let scope = match occasion {
            Occasion::Announcement | Occasion::Refresh => Scope::Everything,
            Occasion::Reply if reshaped => Scope::Reshaped,
            Occasion::Reply if samples.iter().any(|sample| sample.is_news) => {
                samples.retain(|sample| sample.is_news);
                samples.shrink_to_fit();
                Scope::News
            }
            Occasion::Reply => return None,
        };
        Some(Change { device: self.device.clone(), scope, online, known, measures, samples })
    }

    fn note(&mut self, change: &Change) {
        self.shape = Some((change.online, change.known, change.measures));
        let mut samples = change.samples.iter().peekable();
        for (index, passed) in self.passed.iter_mut().enumerate() {
            match samples.next_if(|sample| sample.tag.0 == index) {
                Some(Sample { reading, is_news, .. })
                    if *is_news || passed.is_none() || change.scope == Scope::Everything =>
                {
                    let (value, unit) = (reading.value().cloned(), reading.unit.clone());
                    *passed = Some(Passed { value, unit, quality: reading.quality });
                }
                None if change.scope != Scope::News => *passed = None,
                _ => {}
            }
        }
    }
}

pub struct Feed {
    tracks: ArcSwap<HashMap<String, Arc<Mutex<Track>>>>,
    changes: mpsc::Sender<Change>,
    refresh: Option<Duration>,
    overflowed: AtomicBool,
    missed: AtomicU64,
}

impl Feed {
    pub fn new(refresh: Option<Duration>) -> (Arc<Self>, mpsc::Receiver<Change>) {
        let (changes, receiver) = mpsc::channel(QUEUE);
        let (tracks, overflowed, missed) = Default::default();
        (Arc::new(Self { tracks, changes, refresh, overflowed, missed }), receiver)
    }

    pub fn follow(&self, roster: &Roster) {
        let (old, count) = (self.tracks.load(), roster.devices().len() as f64);
        let track = |(index, device): (usize, &Arc<Device>)| {
            let name = device.spec.name.clone();
            let kept = old.get(&name).filter(|track| Arc::ptr_eq(&track.lock().device, device));
            // The devices take turns, so that the refresh is no burst.
            let turn = |period: Duration| period.mul_f64(1.0 - index as f64 / count / 2.0);
            let track = kept.cloned().unwrap_or_else(|| {
                Arc::new(Mutex::new(Track {
                    device: device.clone(),
                    shape: None,
                    passed: device.spec.tags.iter().map(|_| None).collect(),
                    next_refresh: self.refresh.map(|period| Instant::now() + turn(period)),
                }))
            });
            (name, track)
        };
        self.tracks.store(Arc::new(roster.devices().iter().enumerate().map(track).collect()));
        roster.devices().iter().for_each(|device| self.observe(device));
    }

    pub fn observe(&self, device: &Arc<Device>) {
        if let Some(track) = self.tracks.load().get(&device.spec.name) {
            self.pass(&mut track.lock(), Occasion::Reply);
        }
    }

    /// Queues all of a device's tags behind its earlier changes. False if the queue is full.
    pub fn announce(&self, device: &str) -> bool {
        let tracks = self.tracks.load();
        tracks.get(device).is_none_or(|track| self.pass(&mut track.lock(), Occasion::Announcement))
    }

    /// Refreshes the devices that are due. Returns how many samples found the queue full.
    pub fn tick(&self) -> u64 {
        let (now, overflowed) = (Instant::now(), self.overflowed.swap(false, Ordering::Relaxed));
        for track in self.tracks.load().values() {
            let mut track = track.lock();
            if let Some((due, period)) = track.next_refresh.zip(self.refresh)
                && due <= now
            {
                track.next_refresh = Some((due + period).max(now));
                self.pass(&mut track, Occasion::Refresh);
            } else if overflowed {
                self.pass(&mut track, Occasion::Reply);
            }
        }
        self.missed.swap(0, Ordering::Relaxed)
    }

    /// When the next device is due for its refresh.
    pub fn next_refresh(&self) -> Option<Instant> {
        self.tracks.load().values().filter_map(|track| track.lock().next_refresh).min()
    }

    /// The track stays locked until the change is queued, which keeps a device's changes in order.
    fn pass(&self, track: &mut Track, occasion: Occasion) -> bool {
        let Some(change) = track.change(occasion) else { return true };
        let Ok(place) = self.changes.try_reserve() else {
            self.overflowed.store(true, Ordering::Relaxed);
            self.missed.fetch_add(change.news(), Ordering::Relaxed);
            return false;
        };
        track.note(&change);
        place.send(change);
        true
    }
}
