//! Takes commands to the gate: never one that may be late, never one twice.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{BoxFuture, Either};
use futures_util::stream::FuturesUnordered;
use serde_json::Value as Json;
use tokio::time::Instant;

use super::format::{Answer, Request};
use super::transport::Message;
use crate::tag::{Failure, WriteError};
use crate::write::Gate;

/// The broker does not tell who published a message.
const WHO: &str = "mqtt";
/// A publisher that missed the broker's acknowledgement sends its message again, and the broker
/// passes it on as a new one. Only its `id` gives it away.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MOST_REMEMBERED: usize = 1024;

struct Remembered {
    device: String,
    tag: String,
    id: Json,
    at: Instant,
}

impl Remembered {
    fn is(&self, device: &str, tag: &str, id: Option<&Json>) -> bool {
        self.device == device && self.tag == tag && Some(&self.id) == id
    }
}

pub struct Commands {
    gate: Arc<Gate>,
    /// Each with whether it was remembered.
    running: FuturesUnordered<BoxFuture<'static, (Answer, bool)>>,
    unrepeatable: VecDeque<Remembered>,
}

impl Commands {
    pub fn new(gate: Arc<Gate>) -> Self {
        Self { gate, running: FuturesUnordered::new(), unrepeatable: VecDeque::new() }
    }

    /// `is_prompt` tells whether the connection vouches for the message's age.
    pub fn start(&mut self, requests: Vec<Request>, message: &Message, is_prompt: bool) {
        if message.retained || message.repeated {
            let kind = if message.retained { "retained" } else { "redelivered" };
            tracing::warn!(topic = ?message.topic, "ignored a {kind} command");
            return;
        }
        requests.into_iter().for_each(|request| self.write(request, is_prompt));
    }

    fn write(&mut self, request: Request, is_prompt: bool) {
        let late = "the link to the broker stalled, so the command may be late; send it again";
        let remembered =
            if is_prompt { self.remember(&request) } else { Err(Failure::Expired.because(late)) };
        let was_remembered = remembered == Ok(true);
        let Request { device, tag, set } = request;
        let outcome = match remembered.and(set.value) {
            // The payload was to name the tag, so its fault says more than "no such tag" would.
            Err(error) if tag.is_empty() => {
                let route = self.gate.route(&device);
                let found = route.as_ref().map(|route| &*route.device).ok_or(device.as_str());
                self.gate.refuse(WHO, found, &tag, &error);
                Either::Left(std::future::ready(Err(error)))
            }
            value => Either::Right(self.gate.write_named(WHO, &device, &tag, value)),
        };
        self.running.push(Box::pin(async move {
            (Answer { device, tag, id: set.id, outcome: outcome.await }, was_remembered)
        }));
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Answer {
        let Some((answer, was_remembered)) = self.running.next().await else {
            return std::future::pending().await;
        };
        let had_no_effect =
            answer.outcome.as_ref().is_err_and(|e| e.failure != Failure::Unconfirmed);
        if was_remembered && had_no_effect {
            self.unrepeatable
                .retain(|old| !old.is(&answer.device, &answer.tag, answer.id.as_ref()));
        }
        answer
    }

    /// Notes the id of a command that is unsafe to repeat, and tells whether it was one.
    fn remember(&mut self, Request { device, tag, set }: &Request) -> Result<bool, WriteError> {
        let is_unrepeatable = || {
            let route = self.gate.route(device)?;
            Some(route.device.spec.tags.named(tag)?.def.access.unrepeatable)
        };
        let Some(id) = set.id.clone().filter(|_| is_unrepeatable() == Some(true)) else {
            return Ok(false);
        };
        self.unrepeatable.retain(|old| old.at.elapsed() < REMEMBERED_FOR);
        if self.unrepeatable.iter().any(|old| old.is(device, tag, Some(&id))) {
            return Err(Failure::Rejected.because("a command with this id was already taken"));
        }
        if self.unrepeatable.len() == MOST_REMEMBERED {
            self.unrepeatable.pop_front();
        }
        let (device, tag) = (device.clone(), tag.clone());
        self.unrepeatable.push_back(Remembered { device, tag, id, at: Instant::now() });
        Ok(true)
    }
}
