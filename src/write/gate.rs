//! Takes a write from a client to its device's bus, and brings the outcome back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::Either;
use tokio::time::{Instant, timeout, timeout_at};

use super::Rules;
use super::admit::admit;
use super::pulse::Pulse;
use super::record::Record;
use crate::bus::{Handle, Job, ReadBack};
use crate::failsafe::{ClientWrite, Guard};
use crate::input::did_you_mean;
use crate::status::{AuditLine, Status};
use crate::tag::{Command, Device, Failure, Scale, TagId, Value, WriteError};

/// How long past its expiry a write that is on the line is waited for. Only a hung bus takes this.
const PATIENCE: Duration = Duration::from_secs(30);

/// The way to one device.
#[derive(Clone)]
pub struct Route {
    pub device: Arc<Device>,
    pub bus: Handle,
    pub rules: Rules,
    pub failsafe: Option<Guard>,
}

pub struct Gate {
    routes: ArcSwap<HashMap<String, Arc<Route>>>,
    pulse: Pulse,
    status: Arc<Status>,
}

impl Gate {
    pub fn new(status: Arc<Status>) -> Self {
        Self { routes: ArcSwap::default(), pulse: Pulse::default(), status }
    }

    /// Replaces the devices.
    pub fn set_routes(&self, routes: Vec<Route>) {
        let named = |route: Route| (route.device.spec.name.clone(), Arc::new(route));
        self.routes.store(Arc::new(routes.into_iter().map(named).collect()));
    }

    /// While this runs, writes that may have waited out a pause of the process expire.
    pub async fn watch_for_pauses(&self) {
        self.pulse.beat().await;
    }

    pub fn route(&self, device: &str) -> Option<Route> {
        self.routes.load().get(device).map(|route| Route::clone(route))
    }

    /// Writes tags of one device: validated whole, then carried out in the order given.
    ///
    /// The write is queued by the call itself, so calls keep their order; the future only waits for
    /// the outcome, and dropping it cancels nothing. `who` names the client in the audit line.
    /// `Ok` holds the values as the instrument accepted them.
    pub fn write(
        &self,
        who: &str,
        device: &Arc<Device>,
        writes: &[(TagId, Value)],
    ) -> impl Future<Output = Result<Vec<Value>, WriteError>> + Send + use<> {
        self.write_then(who, device, writes, ReadBack::IfFree)
    }

    /// As [`Gate::write`], with a choice of how hard to try that the table shows the new values
    /// by the time the outcome is known.
    pub fn write_then(
        &self,
        who: &str,
        device: &Arc<Device>,
        writes: &[(TagId, Value)],
        read_back: ReadBack,
    ) -> impl Future<Output = Result<Vec<Value>, WriteError>> + Send + use<> {
        let lines: Vec<_> =
            writes.iter().map(|(tag, value)| AuditLine::new(who, device, *tag, value)).collect();
        let route = self.routes.load().get(&device.spec.name).cloned();
        let failsafe = route.as_ref().and_then(|route| route.failsafe.clone());
        let admitted = route
            .filter(|route| Arc::ptr_eq(&route.device, device))
            .ok_or_else(reconfigured)
            .and_then(|route| {
                if self.pulse.follows_pause(route.rules.timeout) {
                    return Err(
                        Failure::Expired.because("the gateway was paused, so it may be late")
                    );
                }
                Ok((admit(device, &route.rules, writes)?, route))
            });
        let (admitted, route) = match admitted {
            Ok(admitted) => admitted,
            Err(error) => {
                // A write that aged in a socket says nothing of its client now.
                if let (Some(failsafe), Failure::Offline) = (failsafe, error.failure) {
                    failsafe.client_wrote(&ClientWrite {
                        commands: &[],
                        accepted: 0,
                        failure: Some(error.failure),
                    });
                }
                device.set_last_write(error.failure.code());
                lines.into_iter().for_each(|line| line.record(&self.status, Some(&error)));
                return Either::Left(std::future::ready(Err(error)));
            }
        };
        let (values, commands): (Vec<_>, Vec<_>) = admitted.items.into_iter().unzip();
        let record = Record {
            route: route.clone(),
            status: self.status.clone(),
            lines: lines.into_iter().zip(commands.clone()).collect(),
        };
        let commands: Vec<_> = commands.into_iter().flatten().collect();
        if commands.is_empty() {
            return Either::Left(std::future::ready(record.conclude(0, Ok(())).map(|()| values)));
        }
        let outcome = dispatch(route, commands, admitted.scale, record, read_back);
        Either::Right(async move { outcome.await.map(|()| values) })
    }

    /// As [`Gate::write`], for one tag by name. `value` may be the reason why the client's payload
    /// could not be read. `Ok` holds the accepted value as JSON, which is null for a secret.
    pub fn write_named(
        &self,
        who: &str,
        device: &str,
        tag: &str,
        value: Result<Value, WriteError>,
    ) -> impl Future<Output = Result<serde_json::Value, WriteError>> + Send + use<> {
        let found = self.route(device).map(|route| route.device);
        let started = found
            .as_ref()
            .ok_or_else(|| Failure::UnknownTag.because("no such device"))
            .and_then(|device| {
                let tags = &device.spec.tags;
                let known = tags.named(tag).ok_or_else(|| {
                    let names =
                        tags.iter().filter(|tag| tag.writable).map(|tag| tag.def.name.as_str());
                    let help = did_you_mean(tag.get(..64).unwrap_or(tag), names)
                        .map(|help| format!("; {help}"));
                    Failure::UnknownTag
                        .because(format!("the device has no such tag{}", help.unwrap_or_default()))
                })?;
                Ok((known.def.clone(), self.write(who, device, &[(known.id, value?)])))
            });
        if let Err(error) = &started {
            self.refuse(who, found.as_deref().ok_or(device), tag, error);
        }
        async move {
            let (def, outcome) = started?;
            let accepted = outcome.await?;
            Ok(accepted
                .first()
                .filter(|_| !def.access.secret)
                .map(|value| def.to_json(value))
                .into())
        }
    }

    /// Records a write that an outlet turned down before it had a tag and a value. `device` is the
    /// name that the client gave where there is no such device.
    pub fn refuse(&self, who: &str, device: Result<&Device, &str>, tag: &str, error: &WriteError) {
        // A client that may not write must not change what others read, not even this.
        if let (Ok(device), false) = (device, error.failure == Failure::Forbidden) {
            device.set_last_write(error.failure.code());
        }
        let name = device.map_or_else(|name| name, |device| &device.spec.name);
        AuditLine::unread(who, name, tag).record(&self.status, Some(error));
    }
}

fn reconfigured() -> WriteError {
    Failure::Offline.because("the device is being reconfigured")
}

/// Queues commands at once. The future gives their outcome.
fn dispatch(
    route: Arc<Route>,
    commands: Vec<Command>,
    scale: Option<Scale>,
    record: Record,
    read_back: ReadBack,
) -> impl Future<Output = Result<(), WriteError>> + Send + use<> {
    let (deadline, checked) = (Instant::now() + route.rules.timeout, route.clone());
    let check = move || match &scale {
        _ if checked.failsafe.as_ref().is_some_and(Guard::is_leaving) => Err(reconfigured()),
        Some(scale) if *scale != Scale::of(&checked.device.view()) => Err(Failure::Rejected
            .because("the instrument's range or unit changed while the write waited")),
        _ => Ok(()),
    };
    let (reply, mut outcome) = tokio::sync::oneshot::channel();
    let report = move |accepted, result| drop(reply.send(record.conclude(accepted, result)));
    let job = Job::new(route.device.clone(), commands, deadline, Box::new(check), Box::new(report));
    let (job, shown) = job.with_read_back(read_back);
    let bus = route.bus.clone();
    bus.submit(job, route.rules.queue_limit);
    async move {
        let outcome = match timeout_at(deadline, &mut outcome).await {
            Ok(outcome) => outcome.ok(),
            Err(_) => {
                // The bus may be in a long exchange: the client need not wait for that.
                bus.expire();
                timeout(PATIENCE, outcome).await.ok().and_then(Result::ok)
            }
        };
        let _ = timeout_at(deadline, shown).await;
        outcome.unwrap_or_else(|| Err(Failure::Unconfirmed.because("the line hangs")))
    }
}
