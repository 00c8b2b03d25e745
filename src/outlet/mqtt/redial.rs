//! Which broker to try next and when, and what to tell the operator meanwhile.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::transport::{Closed, Dialer, Stream};
use crate::config::{BrokerUrl, MqttConfig};
use crate::tag::printable;

/// The longest wait doubles from the first to the last. Each wait is drawn from a tenth of it to all
/// of it, so that a fleet does not return to a restarted broker in step.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LAST_WAIT: Duration = Duration::from_secs(10);
/// Longer than a namesake waits before it takes the connection back.
const STABLE: Duration = Duration::from_secs(20);
const SUSPICIOUS_EVICTIONS: u32 = 3;

pub type Dialing = BoxFuture<'static, anyhow::Result<Box<dyn Stream>>>;

pub struct Redial {
    dialer: Arc<Dialer>,
    /// Each with the problem that was last logged of it.
    brokers: Vec<(BrokerUrl, Option<String>)>,
    pub client_id: String,
    current: usize,
    /// Attempts that failed since a broker last accepted one.
    failures: usize,
    /// Connections in a row that were accepted and soon lost; and those that the broker closed.
    short_lives: u32,
    evictions: u32,
}

impl Redial {
    /// The client id is made of what sets the gateway's topics apart, so that two ids collide only
    /// where the topics do. It never changes, so that a new connection ends a half-open old one
    /// before that one's will can overwrite anything.
    pub fn new(config: &MqttConfig, gateway: &str) -> Self {
        let scope = match &config.sparkplug {
            Some(sparkplug) => format!("spBv1.0:{}", sparkplug.group_id),
            None => config.prefix.replace('/', ":"),
        };
        Self {
            dialer: Arc::new(Dialer::new(config.tls.clone())),
            brokers: config.brokers.iter().map(|broker| (broker.clone(), None)).collect(),
            client_id: config.client_id.clone().unwrap_or(format!("{scope}:{gateway}")),
            current: 0,
            failures: 0,
            short_lives: 0,
            evictions: 0,
        }
    }

    pub fn broker(&self) -> &BrokerUrl {
        &self.brokers[self.current].0
    }

    pub fn dial(&self, wait: Duration) -> Dialing {
        let (dialer, broker) = (self.dialer.clone(), self.broker().clone());
        Box::pin(async move {
            tokio::time::sleep(wait).await;
            dialer.open(&broker).await
        })
    }

    pub fn accepted(&mut self) {
        self.failures = 0;
        self.brokers[self.current].1 = None;
        tracing::info!(broker = %self.broker(), client_id = self.client_id, "connected to the broker");
    }

    /// `lived` is how long ago the broker accepted the connection, if it did. Returns the problem,
    /// and the wait before the next attempt.
    pub fn failed(&mut self, error: &anyhow::Error, lived: Option<Duration>) -> (String, Duration) {
        let mut problem = printable(&format!("{error:#}"));
        if lived.is_none_or(|lived| lived >= STABLE) {
            (self.short_lives, self.evictions) = (0, 0);
        }
        if lived.is_none() {
            let (broker, logged) = &mut self.brokers[self.current];
            if logged.replace(problem.clone()).as_ref() != Some(&problem) {
                tracing::warn!(%broker, "cannot connect to the broker: {problem}");
            }
            self.failures += 1;
            self.move_on();
            let (rounds, rest) =
                (self.failures / self.brokers.len(), self.failures % self.brokers.len());
            let wait = backoff(u32::try_from(rounds.saturating_sub(1)).unwrap_or(u32::MAX));
            return (problem, if rest == 0 { wait } else { Duration::ZERO });
        }
        self.evictions = if error.is::<Closed>() { self.evictions + 1 } else { 0 };
        if self.evictions >= SUSPICIOUS_EVICTIONS {
            problem = format!(
                "the broker accepts the connection and soon closes it, again and again: most likely \
                 another gateway has the same name, and so the client id `{}`; give each its own \
                 `name` in [gateway]. Otherwise the broker forbids one of the topics",
                self.client_id
            );
        }
        if self.evictions == SUSPICIOUS_EVICTIONS {
            tracing::error!(broker = %self.broker(), "duplicate gateway name? {problem}");
        } else {
            tracing::warn!(broker = %self.broker(), "lost the broker: {problem}");
        }
        // A broker that merely closed the connection gets another chance before the next is tried.
        if !(1..SUSPICIOUS_EVICTIONS).contains(&self.evictions) {
            self.move_on();
        }
        self.short_lives += 1;
        (problem, backoff(self.short_lives - 1))
    }

    fn move_on(&mut self) {
        self.current = (self.current + 1) % self.brokers.len();
    }
}

fn backoff(doublings: u32) -> Duration {
    let longest = FIRST_WAIT.saturating_mul(2u32.saturating_pow(doublings)).min(LAST_WAIT);
    longest.mul_f64(0.1 + 0.9 * fastrand::f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_are_spread_and_bounded() {
        fastrand::seed(1);
        for (doublings, longest) in [(0, 1.0), (2, 4.0), (u32::MAX, 10.0)] {
            let shares = (0..200).map(|_| backoff(doublings).as_secs_f64() / longest);
            let tenths: std::collections::BTreeSet<_> = shares.map(|s| (s * 10.0) as u8).collect();
            assert_eq!(Vec::from_iter(tenths), [1, 2, 3, 4, 5, 6, 7, 8, 9]);
        }
    }
}
