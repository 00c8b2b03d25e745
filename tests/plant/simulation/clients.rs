//! Clients that write in bursts, steadily or in floods, and that die and return.

use std::time::Duration;

use fastrand::Rng;
use flowgate::tag::Standard::{self, *};
use futures_util::future::try_join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::gateway::Gateway;
use super::layout::Layout;
use super::truth::Truth;

struct Client<'a> {
    gateway: &'a Gateway,
    layout: &'a Layout,
    truth: &'a Truth,
    device: usize,
}

/// One device's client, until `end`.
pub async fn run(
    end: Instant,
    gateway: &Gateway,
    layout: &Layout,
    truth: &Truth,
    device: usize,
    mut rng: Rng,
) {
    if device >= layout.devices.len() {
        while Instant::now() < end {
            drop(gateway.write(device, SetpointPercent, rng.u8(1..100).into()));
            sleep(Duration::from_millis(250)).await;
        }
        return;
    }
    let client = Client { gateway, layout, truth, device };
    while Instant::now() < end {
        let until = end.min(Instant::now() + Duration::from_millis(rng.u64(3000..14_000)));
        match rng.u8(..8) {
            0..=2 => tokio::time::sleep_until(until).await,
            3 => client.write_every(Duration::from_millis(500), until).await,
            4 => client.write_every(Duration::from_millis(40), until).await,
            _ => client.write_bursts(until, &mut rng).await,
        }
    }
}

impl Client<'_> {
    fn write(&self, tag: Standard, value: f64) -> Option<JoinHandle<()>> {
        self.layout.kind.can_write(tag.name()).then(|| {
            let (write, truth) = (self.truth.asked(self.device, tag, value), self.truth.clone());
            let outcome = self.gateway.write(self.device, tag, value);
            tokio::spawn(async move { truth.answered(write, outcome.await) })
        })
    }

    /// A PLC that writes nothing but its setpoint.
    async fn write_every(&self, period: Duration, until: Instant) {
        let mut writes = Vec::new();
        while Instant::now() < until {
            writes.extend(self.write(SetpointPercent, self.truth.next_setpoint(self.device)));
            sleep(period).await;
        }
        try_join_all(writes).await.unwrap();
    }

    /// Bursts of overlapping writes.
    async fn write_bursts(&self, until: Instant, rng: &mut Rng) {
        while Instant::now() < until {
            sleep(Duration::from_millis(rng.u64(1..1500))).await;
            let mut burst = Vec::new();
            for place in 0..rng.u8(1..5) {
                burst.extend(match rng.u8(..6) {
                    0 | 1 if place == 0 => self.write(ResetTotal, 1.0),
                    2 => self.write(ValveMode, rng.u8(..3).into()),
                    _ => self.write(SetpointPercent, self.truth.next_setpoint(self.device)),
                });
                sleep(Duration::from_millis(rng.u64(..30))).await;
            }
            try_join_all(burst).await.unwrap();
        }
    }
}
