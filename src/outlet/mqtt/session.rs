//! The outlet's one task. It never waits for the broker or the disk, so nothing queues behind them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use futures_util::FutureExt;
use tokio::sync::{mpsc, watch};
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::clean_up::CleanUp;
use super::commands::Commands;
use super::connection::{Connection, Phase};
use super::feed::{Change, Feed};
use super::format::{Answer, Format, Reaction, Setback};
use super::json::JsonFormat;
use super::redial::{Dialing, Redial};
use super::sparkplug::Sparkplug;
use super::store::{Journal, Row};
use super::transport::{Event, Message, Stream, Transport};
use crate::config::MqttConfig;
use crate::outlet::Services;
use crate::status::BrokerStatus;
use crate::tag::{Observation, Roster};

const TICK: Duration = Duration::from_millis(200);
/// While nothing is due, a tick only brings the status up to date.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// Changes taken before the connection gets its turn, so that they share one write.
const BATCH: usize = 64;
/// The steps of stopping. Together they stay under a second.
const RESULTS_GRACE: Duration = Duration::from_millis(100);
const GOODBYE_GRACE: Duration = Duration::from_millis(400);
const STORE_GRACE: Duration = Duration::from_millis(450);

pub struct Session {
    config: MqttConfig,
    services: Services,
    roster: Arc<Roster>,
    roster_changes: watch::Receiver<()>,
    takes_commands: bool,
    feed: Arc<Feed>,
    changes: mpsc::Receiver<Change>,
    observation: Option<Observation>,
    format: Box<dyn Format>,
    commands: Commands,
    journal: Option<Journal>,
    redial: Redial,
    dialing: Option<Dialing>,
    connection: Option<Connection>,
    status: BrokerStatus,
}

impl Session {
    pub fn new(config: &MqttConfig, services: &Services) -> anyhow::Result<Self> {
        let gateway = &services.gateway;
        let format: Box<dyn Format> = match &config.sparkplug {
            Some(sparkplug) => Box::new(Sparkplug::new(config, sparkplug, services)),
            None => Box::new(JsonFormat::new(config, services)),
        };
        // Sparkplug reports by exception only.
        let (feed, changes) = Feed::new(config.sparkplug.is_none().then_some(config.refresh));
        let observer = feed.clone();
        let journal = config.buffer.map(|size| Journal::start(&gateway.state_dir, size, config));
        let redial = Redial::new(config, &gateway.name);
        let mut session = Self {
            config: config.clone(),
            services: services.clone(),
            roster: Arc::default(),
            roster_changes: services.table.roster_changes(),
            takes_commands: false,
            observation: Some(services.table.observe(move |device| observer.observe(device))),
            feed,
            changes,
            format,
            commands: Commands::new(services.gate.clone()),
            journal: journal.transpose()?,
            dialing: Some(redial.dial(Duration::ZERO)),
            connection: None,
            status: BrokerStatus { address: redial.broker().to_string(), ..Default::default() },
            redial,
        };
        session.follow_roster();
        session.report();
        Ok(session)
    }

    pub async fn run(mut self, stop: CancellationToken) {
        let mut last_tick = Instant::now();
        let mut next_tick = std::pin::pin!(sleep_until(last_tick));
        let mut stop = std::pin::pin!(stop.cancelled());
        loop {
            let may_replay = self.connection.as_ref().is_some_and(Connection::may_replay);
            let mut is_reloaded = false;
            tokio::select! {
                () = &mut stop => break,
                Some(change) = self.changes.recv() => self.take_changes(change),
                event = when(self.connection.as_mut().map(|c| c.transport.next())) => match event {
                    Ok(event) => self.handle(event),
                    Err(error) => self.lose(&error),
                },
                stream = when(self.dialing.as_mut()) => self.connect(stream),
                answer = self.commands.next() => self.answer(&answer),
                rows = when(self.journal.as_mut().map(Journal::backlog)), if may_replay => {
                    self.replay(&rows);
                }
                Ok(()) = self.roster_changes.changed() => {
                    self.follow_roster();
                    is_reloaded = true;
                }
                () = &mut next_tick => {
                    self.tick();
                    last_tick = Instant::now();
                    next_tick.as_mut().reset(last_tick + self.time_to_tick());
                }
            }
            self.catch_up();
            if (is_reloaded || self.settled_link().is_none())
                && next_tick.deadline() > last_tick + TICK
            {
                next_tick.as_mut().reset(last_tick + TICK);
            }
            // One read can bring a hundred commands, and the runtime counts only reads.
            consume_budget().await;
        }
        self.stop().await;
    }

    fn take_changes(&mut self, first: Change) {
        self.take(first);
        for _ in 1..BATCH {
            let Ok(change) = self.changes.try_recv() else { break };
            self.take(change);
        }
    }

    fn take(&mut self, change: Change) {
        let listed = self.roster.named(&change.device.spec.name);
        let is_listed = listed.is_some_and(|device| Arc::ptr_eq(device, &change.device));
        let mut connection = self.connection.as_mut().filter(|_| is_listed);
        let outcome = connection.as_mut().map(|c| c.offer(self.format.as_mut(), &change));
        if let Some(journal) = &mut self.journal {
            let sent_on = connection.filter(|_| outcome == Some(Ok(())));
            journal.record(change, sent_on.map(|connection| &mut connection.transport));
        }
        if outcome == Some(Err(Setback::Reborn)) {
            self.react(Reaction::Announce, None);
        }
    }

    fn catch_up(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        match connection.phase {
            Phase::Ready(_) if connection.transport.has_room() && self.changes.len() < BATCH => {
                connection.behind.catch_up(&self.feed);
            }
            Phase::Leaving(reason) if connection.transport.is_confirmed() => {
                connection.transport.disconnect();
                self.lose(&anyhow!(reason));
            }
            _ => {}
        }
    }

    fn connect(&mut self, stream: anyhow::Result<Box<dyn Stream>>) {
        self.dialing = None;
        match stream {
            Ok(stream) => {
                let will = self.format.begin();
                let transport = Transport::new(stream, &self.config, &self.redial.client_id, will);
                self.connection = Some(Connection::new(transport));
            }
            Err(error) => self.lose(&error),
        }
    }

    fn lose(&mut self, error: &anyhow::Error) {
        self.report();
        let accepted = self.connection.take().and_then(|connection| connection.accepted);
        self.status.address = self.redial.broker().to_string();
        let (problem, wait) = self.redial.failed(error, accepted.map(|at| at.elapsed()));
        self.dialing = Some(self.redial.dial(wait));
        if let Some(journal) = &mut self.journal {
            journal.link_lost();
        }
        self.status.problem = Some(problem);
        self.report();
    }

    fn handle(&mut self, event: Event) {
        let Some(connection) = &mut self.connection else { return };
        match event {
            Event::Progress => {}
            Event::Confirmed(receipt) => self.journal.iter_mut().for_each(|j| j.confirm(receipt)),
            Event::Accepted => {
                self.redial.accepted();
                connection.accepted = Some(Instant::now());
                self.status.address = self.redial.broker().to_string();
                self.status.connections += 1;
                let reaction = self.format.greet(&mut connection.transport);
                self.start_clean_up();
                self.react(reaction, None);
            }
            Event::Denied(filter) if !connection.was_denied => {
                connection.was_denied = true;
                tracing::warn!(
                    ?filter,
                    "the broker refuses a subscription; check its access rules"
                );
            }
            Event::Denied(_) => {}
            Event::Message(_) if matches!(connection.phase, Phase::Leaving(_)) => {}
            Event::Message(message) => {
                if connection.clean_up.as_mut().is_some_and(|clean_up| clean_up.claims(&message)) {
                    self.format.tidy(&mut connection.transport, &self.roster, &message);
                } else {
                    let reaction =
                        self.format.receive(&mut connection.transport, &self.roster, &message);
                    self.react(reaction, Some(&message));
                }
            }
        }
    }

    fn react(&mut self, reaction: Reaction, cause: Option<&Message>) {
        let Some(connection) = &mut self.connection else { return };
        match reaction {
            Reaction::Nothing => return,
            Reaction::Write(requests) => {
                // Where nothing is writable the connection is not probed, and the gate has the better reason.
                let is_prompt = connection.transport.is_prompt() || !self.takes_commands;
                if let Some(message) = cause {
                    self.commands.start(requests, message, is_prompt);
                }
                return;
            }
            Reaction::Announce => {
                (connection.phase, self.status.problem) = (Phase::Ready(Instant::now()), None);
                connection.behind.announce(&self.roster);
            }
            Reaction::Wait(reason) => {
                tracing::info!("{reason}");
                connection.phase = Phase::Waiting(reason);
                self.status.problem = Some(reason.into());
            }
            Reaction::Leave(reason) => {
                self.format.take_leave(&mut connection.transport);
                connection.transport.prepare_to_leave();
                connection.phase = Phase::Leaving(reason);
            }
        }
        self.report();
    }

    fn answer(&mut self, answer: &Answer) {
        if let Some(connection) = self.connection.as_mut().filter(|c| c.is_ready()) {
            self.format.answer(&mut connection.transport, answer);
        }
    }

    fn replay(&mut self, rows: &[Row]) {
        if let (Some(connection), Some(journal)) = (&mut self.connection, &mut self.journal) {
            match self.format.replay(&mut connection.transport, rows) {
                Ok(unsent) => journal.replayed(&mut connection.transport, rows, unsent),
                Err(Setback::Reborn) => self.react(Reaction::Announce, None),
                Err(Setback::NotYet) => {}
            }
        }
    }

    fn follow_roster(&mut self) {
        let old = std::mem::replace(&mut self.roster, self.services.table.roster());
        let mut tags = self.roster.devices().iter().flat_map(|device| device.spec.tags.iter());
        self.takes_commands = tags.any(|tag| tag.writable);
        self.feed.follow(&self.roster);
        let Some(connection) = self.connection.as_mut().filter(|c| c.is_ready()) else { return };
        let names = old.devices().iter().map(|device| &device.spec.name);
        for name in names.filter(|name| self.roster.named(name).is_none()) {
            connection.behind.remove(name);
            self.format.retire(&mut connection.transport, name);
        }
    }

    fn start_clean_up(&mut self) {
        if let Some(connection) = self.connection.as_mut().filter(|_| self.config.clean_up) {
            let clean_up = CleanUp::new(&self.config, &self.services.gateway.name);
            connection.clean_up.insert(clean_up).advance(&mut connection.transport, &self.roster);
        }
    }

    fn tick(&mut self) {
        let missed = self.feed.tick();
        if let Some(journal) = &mut self.journal {
            journal.tick(missed);
        }
        let probe_period = self.probe_period();
        if let Some(connection) = &mut self.connection
            && let Err(error) = connection.tick(&self.config, &self.roster, probe_period)
        {
            self.lose(&error);
        }
        self.report();
    }

    /// A connection that takes commands is probed often enough to vouch for their age.
    fn probe_period(&self) -> Duration {
        if self.takes_commands { self.config.max_command_delay / 4 } else { Duration::MAX }
    }

    /// The connection, if only it and the refresh need ticks.
    fn settled_link(&self) -> Option<&Transport> {
        let connection = self.connection.as_ref().filter(|_| self.journal.is_none())?;
        connection.is_settled().then_some(&connection.transport)
    }

    fn time_to_tick(&self) -> Duration {
        let to_check =
            self.settled_link().map(|transport| transport.time_to_check(self.probe_period()));
        let Some(to_check) = to_check.filter(|time| *time > TICK) else { return TICK };
        let to_refresh = self.feed.next_refresh().map_or(IDLE_TICK, |due| due - Instant::now());
        to_check.min(to_refresh).clamp(TICK, IDLE_TICK)
    }

    fn report(&mut self) {
        self.status.connected = self.connection.as_ref().is_some_and(Connection::is_ready);
        self.status.published +=
            self.connection.as_mut().map_or(0, |c| c.transport.take_published());
        if let Some(journal) = &self.journal {
            journal.report(&mut self.status);
        }
        *self.services.status.broker.lock() = Some(self.status.clone());
    }

    async fn stop(mut self) {
        self.observation = None;
        let results = async {
            while !self.commands.is_idle() {
                let answer = self.commands.next().await;
                self.answer(&answer);
            }
        };
        let _ = timeout(RESULTS_GRACE, results).await;
        while let Ok(change) = self.changes.try_recv() {
            self.take(change);
        }
        let _ = timeout(GOODBYE_GRACE, self.say_goodbye()).await;
        if let Some(journal) = self.journal.take() {
            let _ = timeout(STORE_GRACE, journal.close()).await;
        }
        *self.services.status.broker.lock() = None;
    }

    /// Unless the broker confirms the goodbye, the connection just ends and the will speaks.
    async fn say_goodbye(&mut self) {
        let Some(Connection { mut transport, phase: Phase::Ready(_), .. }) = self.connection.take()
        else {
            return;
        };
        self.format.take_leave(&mut transport);
        transport.prepare_to_leave();
        while let Ok(event) = transport.next().await {
            if let (Event::Confirmed(receipt), Some(journal)) = (event, &mut self.journal) {
                journal.confirm(receipt);
            }
            if transport.is_confirmed() {
                return transport.disconnect();
            }
        }
    }
}

/// Never ready for `None`.
fn when<F: Future>(future: Option<F>) -> impl Future<Output = F::Output> {
    future.map_or_else(|| std::future::pending().right_future(), FutureExt::left_future)
}
