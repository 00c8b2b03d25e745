//! The bus's loop: keeps the port open, and picks the next step.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::meter::Meter;
use super::polling::SILENCE_SHARE;
use super::port::Port;
use super::station::{Phase, Station};
use super::steps::{Context, Lost};
use super::wire::Wire;
use super::{Bus, Member, Timer};
use crate::driver::Error;
use crate::tag::{Device, Failure, Link};

const REOPEN_PAUSE: Duration = Duration::from_millis(500);

/// A serial server that has sent nothing for this long, although asked, gets a new connection.
const SERVER_SILENCE: Duration = Duration::from_secs(3);

/// The pause between probes of a silent device, while the line has time to spare.
const PROBE_SOONEST: Duration = Duration::from_millis(1200);

/// The longest pause between probes on a full line.
const PROBE_LATEST: Duration = Duration::from_secs(18);

/// The most idle time that is saved up for probes.
const SPARE_LIMIT: Duration = Duration::from_secs(2);

/// How far writes may run ahead of their half of the line, so that a burst does not wait.
const WRITE_BURST: Duration = Duration::from_millis(100);

/// An idle task wakes this often, to show that it is alive.
const HEARTBEAT: Duration = Duration::from_secs(1);

pub struct Runner<'a> {
    bus: &'a Bus,
    timer: &'a Timer,
    stations: Vec<Station>,
    meter: Meter,
    /// Idle time that probes may use.
    spare: Duration,
    /// The line time that writes have had more than polls.
    write_lead: Duration,
}

enum Ending {
    Stopped,
    Lost(String),
    /// The connection may be dead, or just the instruments.
    Suspect,
}

impl From<Lost> for Ending {
    fn from(lost: Lost) -> Self {
        Self::Lost(lost.0)
    }
}

impl<'a> Runner<'a> {
    pub fn new(bus: &'a Bus, timer: &'a Timer) -> Self {
        let station = |member: &Member| Station::joining(member.clone(), &bus.settings);
        let stations = bus.members.lock().iter().map(station).collect();
        let (spare, write_lead) = (Duration::ZERO, Duration::ZERO);
        Self { bus, timer, stations, meter: Meter::new(), spare, write_lead }
    }

    /// Returns when the bus is told to stop.
    pub async fn run(&mut self) {
        let bus = self.bus;
        while let Some(port) = self.open().await {
            let opened = Instant::now();
            let mut wire = Wire::new(port, &bus.settings, &bus.status, self.timer);
            let Err(ending) = self.serve(&mut wire).await;
            drop(wire);
            match ending {
                Ending::Stopped => return,
                Ending::Suspect => tracing::debug!(bus = bus.settings.name, "silent; reconnecting"),
                Ending::Lost(why) => {
                    bus.status.figures.lock().port_losses += 1;
                    self.closed(format!("lost {}: {why}", bus.settings.endpoint));
                    // A port that opens and fails at once must not make the task spin.
                    self.pause(opened + REOPEN_PAUSE).await;
                }
            }
        }
    }

    async fn open(&mut self) -> Option<Box<dyn Port>> {
        let Bus { settings, status, opener, .. } = self.bus;
        while self.take_orders() {
            status.expect_back(Instant::now() + REOPEN_PAUSE * 10);
            match opener.open(settings).await {
                Ok(port) => {
                    if !std::mem::replace(&mut status.figures.lock().open, true) {
                        self.opened();
                    }
                    return Some(port);
                }
                Err(error) => self.closed(format!("cannot open {}: {error}", settings.endpoint)),
            }
            self.pause(Instant::now() + REOPEN_PAUSE).await;
        }
        None
    }

    fn opened(&mut self) {
        let status = &self.bus.status;
        status.figures.lock().problem = None;
        if self.bus.news.lock().is_worth_telling("open") {
            tracing::info!(bus = status.name, "opened {}", status.port);
        }
        self.meter = Meter::new();
        for station in &mut self.stations {
            station.member.device.set_link(Link::NoReadingYet);
            // Adapters can trade names.
            station.is_unverified |= !self.bus.settings.endpoint.is_network();
            station.identify_anew();
        }
    }

    fn closed(&self, problem: String) {
        if self.bus.news.lock().is_worth_telling(&problem) {
            tracing::warn!(bus = self.bus.settings.name, "{problem}");
        }
        self.bus.close(problem);
    }

    /// Waits with the port closed.
    async fn pause(&mut self, until: Instant) {
        while self.take_orders() && Instant::now() < until {
            self.bus.handle.refuse_all("the port is closed");
            let _ = tokio::time::timeout_at(until, self.bus.handle.woken()).await;
        }
    }

    /// Follows a reload. False once the bus is to stop.
    fn take_orders(&mut self) -> bool {
        let (members, stopping) = {
            let mut waiting = self.bus.handle.waiting();
            (waiting.members.take(), waiting.stopping)
        };
        if let Some(members) = members {
            let mut old = std::mem::take(&mut self.stations);
            // Those that leave go first, and hand their duties over.
            old.retain(|station| {
                members.iter().any(|new| Arc::ptr_eq(&new.device, &station.member.device))
            });
            for member in &members {
                let kept = place_of(&old, &member.device).map(|place| old.swap_remove(place));
                self.stations.push(
                    kept.unwrap_or_else(|| Station::joining(member.clone(), &self.bus.settings)),
                );
            }
            *self.bus.members.lock() = members;
        }
        !stopping
    }

    async fn serve(&mut self, wire: &mut Wire<'_>) -> Result<std::convert::Infallible, Ending> {
        let Bus { settings, status, handle, .. } = self.bus;
        let lost = |error: std::io::Error| Ending::Lost(error.to_string());
        loop {
            // The gap comes first, so that a write that arrives during it is the next to go.
            if self.has_work_by(wire.quiet_at()) {
                wire.settle().await.map_err(lost)?;
            }
            if !self.take_orders() {
                return Err(Ending::Stopped);
            }
            let now = Instant::now();
            status.expect_back(now + HEARTBEAT);
            self.meter
                .tick(now, status, || self.stations.iter().filter(|s| !s.is_offline()).count());
            handle.expire();
            let next = self.next_due(now);
            let due = next.filter(|(_, due)| *due <= now);
            if self.write(wire, due.is_none() || self.write_lead <= WRITE_BURST).await? {
                self.write_lead = (self.write_lead + now.elapsed()).min(WRITE_BURST * 10);
                continue;
            }
            if !self.read_archive(wire, due.map_or(now, |(_, due)| due)).await? {
                match due {
                    Some((place, _)) => self.step(wire, place).await?,
                    None => {
                        let jobs = handle
                            .waiting()
                            .jobs
                            .iter()
                            .map(|job| job.due)
                            .filter(|due| *due > now)
                            .min();
                        let until = next.map(|(_, due)| due).into_iter().chain(jobs).min();
                        self.idle(wire, until).await.map_err(lost)?
                    }
                }
            }
            self.write_lead = self.write_lead.saturating_sub(now.elapsed());
            if settings.endpoint.is_network()
                && wire.silent_for() > SERVER_SILENCE.max(self.patience())
            {
                return Err(Ending::Suspect);
            }
        }
    }

    /// Without work, waiting out the gap would only wake the thread once more.
    fn has_work_by(&self, time: Instant) -> bool {
        let (handle, now) = (&self.bus.handle, Instant::now());
        now >= time
            || handle.has_jobs()
            || !handle.waiting().archive_reads.is_empty()
            || self.next_due(now).is_some_and(|(_, due)| due <= time)
    }

    /// Longer than any one exchange may take.
    fn patience(&self) -> Duration {
        self.stations.iter().map(|station| station.timeout * 2).max().unwrap_or_default()
    }

    async fn idle(&mut self, wire: &mut Wire<'_>, until: Option<Instant>) -> std::io::Result<()> {
        let started = Instant::now().max(wire.quiet_at());
        let until = until.map_or(started + HEARTBEAT, |until| until.min(started + HEARTBEAT));
        tokio::select! {
            biased;
            result = wire.drop_strays() => result?,
            () = self.bus.handle.woken() => {}
            () = self.timer.sleep_until(until) => {}
        }
        self.meter.window().idle += started.elapsed();
        self.spare = (self.spare + started.elapsed()).min(SPARE_LIMIT);
        Ok(())
    }

    /// The station with the earliest deadline.
    fn next_due(&self, now: Instant) -> Option<(usize, Instant)> {
        let offline = self.stations.iter().filter(|station| station.is_offline()).count();
        let due = |station: &Station| match station.phase {
            Phase::Offline { since, cost } => {
                let soonest = since + PROBE_SOONEST;
                let latest = since
                    + (cost * SILENCE_SHARE * offline as u32).clamp(PROBE_SOONEST, PROBE_LATEST);
                let lacking = cost.min(SPARE_LIMIT).saturating_sub(self.spare);
                let affordable = if lacking.is_zero() || offline == self.stations.len() {
                    soonest
                } else {
                    now + lacking
                };
                Some(affordable.clamp(soonest, latest))
            }
            Phase::Identifying { due } => Some(due),
            Phase::FirstRound => Some(station.next_poll().map_or(now, |(_, due)| due)),
            Phase::Polling => station.next_poll().map(|(_, due)| due),
        };
        let deadlines =
            self.stations.iter().enumerate().filter_map(|(place, s)| Some((place, due(s)?)));
        deadlines.min_by_key(|(_, due)| *due)
    }

    /// A station, and what it needs of the bus to take a step.
    fn turn<'s, 'w>(
        &'s mut self,
        wire: &'s mut Wire<'w>,
        place: usize,
    ) -> Option<(&'s mut Station, Context<'s, 'w>)> {
        let round = self.stations.iter().map(Station::round).sum();
        let Bus { settings, status, handle, .. } = self.bus;
        let writes = (self.write_lead <= WRITE_BURST).then_some(handle);
        let context =
            Context { wire, settings, status, window: self.meter.window(), round, writes };
        Some((self.stations.get_mut(place)?, context))
    }

    async fn step(&mut self, wire: &mut Wire<'_>, place: usize) -> Result<(), Lost> {
        let Some((station, mut context)) = self.turn(wire, place) else { return Ok(()) };
        let (probing, started) = (station.is_offline(), Instant::now());
        station.step(&mut context).await?;
        if probing && matches!(station.phase, Phase::Offline { since, .. } if since >= started) {
            self.spare = self.spare.saturating_sub(started.elapsed());
        }
        Ok(())
    }

    /// The place of a device that is online.
    fn reachable(&self, device: &Arc<Device>) -> Option<usize> {
        place_of(&self.stations, device).filter(|_| device.view().link() == Link::Online)
    }

    /// Safe values go first, and then the devices take turns. A write that has used half of its time
    /// goes ahead of the others. Those that nobody answers share the clients' part of the line.
    fn take_job(&self, has_room: bool) -> Option<super::Job> {
        let (mut waiting, now) = (self.bus.handle.waiting(), Instant::now());
        if waiting.jobs.iter().any(|job| !job.is_applied()) {
            waiting.jobs.retain(|job| !job.is_dispensable());
        }
        let jobs = &waiting.jobs;
        let rank = |(place, job): (usize, &super::Job)| {
            let is_first = !jobs
                .iter()
                .take(place)
                .any(|other| other.is_for(&job.device) && !other.is_applied());
            let station =
                place_of(&self.stations, &job.device).and_then(|at| self.stations.get(at));
            let is_urgent = jobs.iter().any(|it| it.is_for(&job.device) && it.is_safe_value)
                && station.is_none_or(|station| !station.is_offline());
            let is_old = !job.is_safe_value
                && !job.is_applied()
                && now - job.queued > (job.deadline - job.queued) / 2;
            let rank =
                (!is_urgent, !is_old, station.and_then(|station| station.last_write_turn), place);
            (is_first && job.due <= now && (has_room || is_urgent)).then_some(rank)
        };
        let (.., place) = jobs.iter().enumerate().filter_map(rank).min()?;
        waiting.jobs.remove(place)
    }

    /// Takes one step for the write whose turn it is, if there is one.
    async fn write(&mut self, wire: &mut Wire<'_>, has_room: bool) -> Result<bool, Lost> {
        let handle = &self.bus.handle;
        let Some(job) = self.take_job(has_room) else { return Ok(false) };
        let Some((station, mut context)) =
            place_of(&self.stations, &job.device).and_then(|at| self.turn(wire, at))
        else {
            job.fail(Failure::Offline.because("the device is being reconfigured"));
            return Ok(true);
        };
        context.writes = None;
        if !job.is_safe_value {
            station.last_write_turn = Some(Instant::now());
        }
        if let Some(job) = station.serve(&mut context, job).await? {
            handle.put_back(job);
        }
        Ok(true)
    }

    /// Takes one step for an archive read that has waited since before `rival`, if there is one.
    async fn read_archive(&mut self, wire: &mut Wire<'_>, rival: Instant) -> Result<bool, Lost> {
        let handle = &self.bus.handle;
        let Some(mut read) = handle.waiting().archive_reads.pop_front_if(|read| read.due <= rival)
        else {
            return Ok(false);
        };
        let Some((station, mut context)) =
            self.reachable(&read.device).and_then(|at| self.turn(wire, at))
        else {
            let _ = read.reply.send(Err(Error::Silent));
            return Ok(true);
        };
        let unfinished = if station.phase == Phase::Polling {
            station.read_archive(&mut context, read).await?
        } else {
            station.step(&mut context).await?;
            read.due = Instant::now();
            Some(read)
        };
        handle.waiting().archive_reads.extend(unfinished);
        Ok(true)
    }
}

fn place_of(stations: &[Station], device: &Arc<Device>) -> Option<usize> {
    stations.iter().position(|station| Arc::ptr_eq(&station.member.device, device))
}
