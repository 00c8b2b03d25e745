//! The daemon's end of a control connection.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::time::{interval, sleep, timeout};

use super::{Operation, Reply, Request, TagValue};
use crate::driver::{self, ArchivePage};
use crate::input::did_you_mean;
use crate::outlet::{Services, payload};
use crate::protocol::to_hex;
use crate::status::{BusStatus, Direction};
use crate::tag::{Condition, Device, Failure, Quality, Reason, TagId, WriteError};
use crate::write::Route;

const REQUEST_LIMIT: u64 = 64 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// How often values and frames are looked at.
const REFRESH: Duration = Duration::from_millis(20);

/// The longest wait for a device's first reading.
const FIRST_READING_LIMIT: Duration = Duration::from_secs(60);

/// Serves one request. `who` names the caller in the audit line.
pub async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite,
    services: &Services,
    who: &str,
) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let (mut reader, mut line) = (BufReader::new(reader.take(REQUEST_LIMIT)), String::new());
    timeout(REQUEST_TIMEOUT, reader.read_line(&mut line)).await??;
    let request = serde_json::from_str(&line)?;
    let (replies, mut queue) = mpsc::channel(16);
    let send = async {
        while let Some(reply) = queue.recv().await {
            writer.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).await?;
        }
        Ok(())
    };
    let work = async {
        // A caller sends nothing more: whatever ends this read means that it has gone.
        tokio::select! {
            biased;
            () = answer(request, services, who, replies) => {}
            _ = reader.read_u8() => {}
        }
        io::Result::Ok(())
    };
    tokio::try_join!(work, send).map(drop)
}

async fn answer(request: Request, services: &Services, who: &str, replies: mpsc::Sender<Reply>) {
    let buses = services.status.buses.load_full();
    let last = match request {
        Request::Health => {
            let dead = buses.iter().filter(|bus| !bus.is_alive());
            Reply::Health { dead_lines: dead.map(|bus| bus.name.clone()).collect() }
        }
        Request::Device { device, port, trace, operation } => {
            let bus = buses.iter().find(|bus| bus.endpoint == port);
            let route = services.gate.route(&device);
            let own_bus = route.as_ref().and_then(|route| {
                buses.iter().find(|bus| bus.name == route.device.spec.bus && bus.endpoint == port)
            });
            match (route, own_bus, bus) {
                (Some(route), Some(bus), _) => {
                    Session { services, who, route, bus, replies: &replies }
                        .run(operation, trace)
                        .await
                }
                (_, _, Some(_)) => failed(&Failure::UnknownTag.because(format!(
                    "the daemon holds {port} but has no device `{device}` there; reload it"
                ))),
                _ => Reply::NotMine,
            }
        }
    };
    let _ = replies.send(last).await;
}

fn failed(error: &WriteError) -> Reply {
    Reply::Failed { error: error.failure.name().into(), message: error.message.clone() }
}

struct Session<'a> {
    services: &'a Services,
    who: &'a str,
    route: Route,
    bus: &'a BusStatus,
    replies: &'a mpsc::Sender<Reply>,
}

impl Session<'_> {
    async fn run(&self, operation: Operation, trace: bool) -> Reply {
        self.send(Reply::Accepted).await;
        let work = async {
            match &operation {
                Operation::Read { tags, watch } => self.read(tags, *watch).await,
                Operation::Write { tag, value } => self.write(tag, value).await,
                Operation::Archive { kind } => self.archive(kind).await,
            }
        };
        // A read is answered from the table, so its trace starts with the frames that filled it.
        let is_read = matches!(operation, Operation::Read { .. });
        let mut seen =
            if is_read { 0 } else { self.bus.frames_after(0).last().map_or(0, |f| f.number) };
        let (mut work, mut ticks) = (std::pin::pin!(work), interval(REFRESH));
        loop {
            let result = tokio::select! {
                result = &mut work => Some(result),
                _ = ticks.tick(), if trace => None,
            };
            if trace {
                seen = self.send_frames(seen).await;
            }
            if let Some(result) = result {
                return result.map_or_else(|error| failed(&error), |()| Reply::Done);
            }
        }
    }

    async fn send(&self, reply: Reply) {
        let _ = self.replies.send(reply).await;
    }

    async fn send_frames(&self, mut seen: u64) -> u64 {
        for frame in self.bus.frames_after(seen) {
            seen = frame.number;
            if frame.device.as_deref().is_none_or(|name| name == self.device().spec.name) {
                let reply = Reply::Frame {
                    at: humantime::format_rfc3339_millis(frame.at).to_string(),
                    sent: frame.direction == Direction::Sent,
                    hex: to_hex(frame.bytes.as_deref().unwrap_or_default()),
                    meaning: self.bus.meaning(frame.direction, frame.bytes.as_deref()),
                };
                // Waiting for room here would hold up the operation, which may hold the room.
                if self.replies.try_send(reply).is_err() {
                    return seen - 1;
                }
            }
        }
        seen
    }

    fn device(&self) -> &Arc<Device> {
        &self.route.device
    }

    async fn first_reading(&self) {
        let settled = async {
            while self.device().view().condition() == Condition::NoReadingYet {
                sleep(REFRESH).await;
            }
        };
        let _ = timeout(FIRST_READING_LIMIT, settled).await;
    }

    fn why_offline(&self) -> Option<String> {
        let condition = self.device().view().condition();
        match condition {
            _ if condition.is_online() => None,
            Condition::PortClosed => {
                self.bus.figures.lock().problem.clone().or(Some("the port is closed".into()))
            }
            _ => Some(format!("no answer on {}", self.bus.port)),
        }
    }

    async fn read(&self, names: &[String], watch: bool) -> Result<(), WriteError> {
        let wanted = names.iter().map(|name| self.readable(name)).collect::<Result<Vec<_>, _>>()?;
        self.first_reading().await;
        let mut last = None;
        loop {
            let now = (self.why_offline(), self.values(&wanted));
            if last.as_ref() != Some(&now) {
                let (offline, tags) = last.insert(now).clone();
                self.send(Reply::Values { offline, tags }).await;
            }
            if !watch {
                return Ok(());
            }
            sleep(REFRESH).await;
            let current = self.services.gate.route(&self.device().spec.name);
            if current.is_none_or(|route| !Arc::ptr_eq(&route.device, self.device())) {
                return Err(
                    Failure::Offline.because("the daemon has stopped or reconfigured the device")
                );
            }
        }
    }

    fn readable(&self, name: &str) -> Result<TagId, WriteError> {
        let spec = &self.device().spec;
        let why = match spec.tags.named(name) {
            Some(tag) if tag.def.access.read && !tag.def.access.secret => return Ok(tag.id),
            Some(_) => format!("`{name}` can only be written"),
            None if self.is_in_catalogue(name) => format!(
                "the daemon does not poll `{name}`; add a [[bus.device.tag]] for it, and reload"
            ),
            None => {
                let help = did_you_mean(name, spec.tags.iter().map(|tag| tag.def.name.as_str()));
                format!(
                    "there is no tag `{name}`{}",
                    help.map(|help| format!("; {help}")).unwrap_or_default()
                )
            }
        };
        Err(Failure::UnknownTag.because(why))
    }

    fn is_in_catalogue(&self, name: &str) -> bool {
        let family = driver::family(self.device().spec.driver);
        family.is_some_and(|family| family.catalogue.find(name).is_some())
    }

    fn values(&self, wanted: &[TagId]) -> Vec<TagValue> {
        let (view, tags) = (self.device().view(), &self.device().spec.tags);
        let all: Vec<_> = view.readings().map(|(tag, ..)| tag.id).collect();
        let value = |id: &TagId| {
            let tag = tags.get(*id)?;
            let reading = view.reading(*id).unwrap_or(crate::tag::Reading {
                held: None,
                unit: None,
                quality: Quality::Bad(Reason::UNSUPPORTED),
                timestamp: None,
            });
            let text = reading.value().map(|value| tag.def.display(value));
            Some(TagValue {
                name: view.name_of(tag).into(),
                text,
                payload: payload::reading(&tag.def, &reading),
            })
        };
        if wanted.is_empty() { &all } else { wanted }.iter().filter_map(value).collect()
    }

    async fn write(&self, tag: &str, text: &str) -> Result<(), WriteError> {
        // Only a caller's own lines are waited for: on a daemon the write would be sent late.
        if self.device().view().connections() == 0 && self.who == super::DIRECT {
            self.first_reading().await;
        }
        let spec = &self.device().spec;
        if spec.tags.named(tag).is_none() && self.is_in_catalogue(tag) {
            let why = format!("{tag} is not in the device's `writable` list");
            let error = Failure::NotWritable.because(why);
            self.services.gate.refuse(self.who, Ok(self.device()), tag, &error);
            return Err(error);
        }
        let value =
            payload::Set::parse(text.as_bytes(), spec.tags.named(tag).map(|tag| tag.def.kind))
                .value;
        let written = self.services.gate.write_named(self.who, &spec.name, tag, value).await;
        let value = written.map_err(|error| match (error.failure, self.why_offline()) {
            (Failure::Offline, Some(why)) => Failure::Offline.because(why),
            _ => error,
        })?;
        self.send(Reply::Written { value }).await;
        Ok(())
    }

    async fn archive(&self, kind: &str) -> Result<(), WriteError> {
        self.first_reading().await;
        let mut cursor = Some(0);
        while let Some(at) = cursor {
            let page = self.route.bus.archive(self.device(), kind, at).await;
            let ArchivePage { records, next, total } = page.map_err(|error| match error {
                driver::Error::Refused(why) | driver::Error::Unsupported(why) => {
                    Failure::Rejected.because(why)
                }
                error => Failure::Offline.because(self.why_offline().unwrap_or(error.to_string())),
            })?;
            let cell = |(column, value): (&str, Option<crate::tag::Value>)| {
                (column.to_owned(), value.map(|value| value.to_json()).into())
            };
            let records =
                records.into_iter().map(|record| record.into_iter().map(cell).collect()).collect();
            self.send(Reply::Records { records, total }).await;
            cursor = next;
        }
        Ok(())
    }
}
