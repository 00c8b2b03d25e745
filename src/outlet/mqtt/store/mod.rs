//! Store and forward: keeps each sample until the broker is known to have it.
//!
//! A sample that is confirmed quickly never touches the disk. Any other is written within a second,
//! whether the connection is down, slow, or dead without anyone knowing yet.

mod database;
mod keeper;
mod record;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::time::Duration;

use anyhow::Context;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};

pub use record::{Record, Row, milliseconds};

use self::keeper::{Counters, Job, Keeper};
use super::feed::Change;
use super::transport::{Receipt, Transport};
use crate::config::MqttConfig;
use crate::status::BrokerStatus;

/// With the session's tick, this leaves the disk 0.3 s of the second that is promised.
const FLUSH_AFTER: Duration = Duration::from_millis(500);
/// Changes held in memory while the disk does not keep up.
const MOST_UNSAVED: usize = 32_768;
const QUEUED_JOBS: usize = 2;
const LARGEST_READ: usize = 128;
const IDLE: Duration = Duration::from_millis(250);

pub struct Journal {
    jobs: SyncSender<Job>,
    closed: oneshot::Receiver<()>,
    counters: Arc<Counters>,
    last_id: i64,
    /// Neither confirmed nor on disk, oldest first.
    unsaved: VecDeque<(i64, Instant, Change)>,
    /// On their way as live values, oldest first.
    in_flight: VecDeque<i64>,
    /// On disk, and confirmed since.
    delivered: Vec<i64>,
    /// Some of those went live, and have to be deleted before the backlog is read.
    was_overtaken: bool,
    last_flush: Instant,
    /// The last row replayed on this connection.
    cursor: Option<i64>,
    reading: Option<oneshot::Receiver<Vec<Row>>>,
    next_read: Instant,
    rate: u32,
    has_warned: bool,
}

impl Journal {
    pub fn start(directory: &Path, size: u64, config: &MqttConfig) -> anyhow::Result<Self> {
        let counters = Arc::<Counters>::default();
        let keeper = Keeper::new(directory, size, counters.clone());
        let (jobs, queue) = mpsc::sync_channel(QUEUED_JOBS);
        let (running, closed) = oneshot::channel();
        let thread = std::thread::Builder::new().name("mqtt-buffer".into());
        let work = move || {
            keeper.run(&queue);
            drop::<oneshot::Sender<()>>(running);
        };
        thread.spawn(work).context("cannot start the MQTT buffer's thread")?;
        Ok(Self {
            jobs,
            closed,
            counters,
            last_id: 0,
            unsaved: VecDeque::new(),
            in_flight: VecDeque::new(),
            delivered: Vec::new(),
            was_overtaken: false,
            last_flush: Instant::now(),
            cursor: None,
            reading: None,
            next_read: Instant::now(),
            rate: config.replay_rate,
            has_warned: false,
        })
    }

    /// `sent_on` is the connection that the change has just been published on, if it has.
    pub fn record(&mut self, change: Change, sent_on: Option<&mut Transport>) {
        if change.news() == 0 {
            return;
        }
        self.last_id += 1;
        if let Some(transport) = sent_on {
            transport.ask_for(Receipt::Live(self.last_id));
            self.in_flight.push_back(self.last_id);
        }
        self.unsaved.push_back((self.last_id, Instant::now(), change));
        if self.unsaved.len() > MOST_UNSAVED
            && let Some((.., oldest)) = self.unsaved.pop_front()
        {
            self.lose(oldest.news(), "the disk does not keep up");
        }
    }

    pub fn confirm(&mut self, receipt: Receipt) {
        let (Receipt::Live(id) | Receipt::Replayed(id)) = receipt;
        self.in_flight.pop_front_if(|first| *first == id);
        match self.unsaved.binary_search_by_key(&id, |(id, ..)| *id) {
            Ok(index) => drop(self.unsaved.remove(index)),
            Err(_) => {
                self.delivered.push(id);
                self.was_overtaken |= receipt == Receipt::Live(id);
            }
        }
    }

    /// What was in flight becomes part of the backlog, which starts over.
    pub fn link_lost(&mut self) {
        self.in_flight.clear();
        (self.cursor, self.reading) = (None, None);
    }

    /// `missed` samples never got as far as the journal.
    pub fn tick(&mut self, missed: u64) {
        self.lose(missed, "the MQTT outlet does not keep up");
        let is_due = self.unsaved.front().is_some_and(|(_, at, _)| at.elapsed() >= FLUSH_AFTER);
        if is_due || (!self.delivered.is_empty() && self.last_flush.elapsed() >= 2 * FLUSH_AFTER) {
            self.flush(is_due);
        }
    }

    /// The next rows to replay, at the configured rate. Safe to cancel.
    pub async fn backlog(&mut self) -> Vec<Row> {
        loop {
            if let Some(reading) = &mut self.reading {
                let rows = reading.await.unwrap_or_default();
                self.reading = None;
                if !rows.is_empty() {
                    return rows;
                }
            }
            sleep_until(self.next_read).await;
            self.next_read = Instant::now() + IDLE;
            if self.counters.buffered.load(Relaxed) > 0
                && (!self.was_overtaken || self.flush(false))
            {
                let (reply, reading) = oneshot::channel();
                // A row that may yet be confirmed live is not replayed, nor is any behind it.
                let last = self.in_flight.front().map_or(self.last_id, |id| id - 1);
                let wanted = (self.rate as usize / 10).clamp(1, LARGEST_READ);
                let job = Job::Read { after: self.cursor, last, wanted, reply };
                self.reading = self.jobs.try_send(job).is_ok().then_some(reading);
            }
        }
    }

    /// The rows have been published, but for `unsent` samples.
    pub fn replayed(&mut self, transport: &mut Transport, rows: &[Row], unsent: u64) {
        rows.iter().for_each(|row| transport.ask_for(Receipt::Replayed(row.id)));
        self.cursor = rows.last().map(|row| row.id).or(self.cursor);
        let samples: usize = rows.iter().map(|row| row.records.len()).sum();
        let asked = self.next_read - IDLE;
        self.next_read = asked + Duration::from_secs(samples as u64) / self.rate;
        self.lose(unsent, "their tags are no longer what they were");
    }

    pub fn report(&self, status: &mut BrokerStatus) {
        status.buffered = self.counters.buffered.load(Relaxed);
        status.dropped = self.counters.dropped.load(Relaxed);
        status.store_errors = self.counters.errors.load(Relaxed);
    }

    /// Returns when everything is on disk and the file is free.
    pub async fn close(mut self) {
        let has_work = !self.unsaved.is_empty() || !self.delivered.is_empty();
        while has_work && !self.flush(true) {
            sleep(Duration::from_millis(5)).await;
        }
        drop(self.jobs);
        let _ = self.closed.await;
    }

    /// False if the keeper is too busy to take the job.
    fn flush(&mut self, with_changes: bool) -> bool {
        let count = if with_changes { self.unsaved.len() } else { 0 };
        let oldest = self.unsaved.front().map_or_else(Instant::now, |(_, at, _)| *at);
        let changes = self.unsaved.drain(..count).map(|(id, _, change)| (id, change)).collect();
        let job = Job::Write { delivered: std::mem::take(&mut self.delivered), changes };
        match self.jobs.try_send(job) {
            Err(TrySendError::Full(Job::Write { delivered, changes })) => {
                self.delivered = delivered;
                self.unsaved.extend(changes.into_iter().map(|(id, change)| (id, oldest, change)));
                return false;
            }
            Err(TrySendError::Disconnected(Job::Write { changes, .. })) => {
                let lost = changes.iter().map(|(_, change)| change.news()).sum();
                self.lose(lost, "the buffer's thread has died");
            }
            _ => {}
        }
        (self.last_flush, self.was_overtaken) = (Instant::now(), false);
        true
    }

    fn lose(&mut self, samples: u64, why: &str) {
        self.counters.dropped.fetch_add(samples, Relaxed);
        if samples > 0 && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("samples are dropped from the MQTT buffer: {why}");
        }
    }
}
