//! What happens to the line, the instruments and the gateway during a storm.

use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep};

use super::gateway::Gateway;
use super::layout::Layout;
use super::truth::Truth;
use crate::support::{Fault, MemoryLine, Valve, When};

/// What no receiver can detect is left out: a flipped bit without a checksum, and a cut-off reply
/// that other bytes happen to complete, which passes an 8-bit checksum one time in 256. TCP
/// cuts no frame short.
pub fn arm_faults(line: &MemoryLine, layout: &Layout, rng: &mut Rng) {
    use Fault::*;
    let mut faults = vec![Silent, LostReply, Split, Lag];
    match rng.u8(..4) {
        0 if layout.kind.is_serial() => faults.push(Truncated),
        1 if layout.kind.has_checksum => faults.push(Corrupt),
        2 => faults = vec![Lag],
        _ => faults.extend([Late, Stray, Foreign, Unasked]),
    }
    for fault in faults {
        let chance = When::Chance([0.0, 0.005, 0.02, 0.1][rng.usize(..4)]);
        match layout.neighbours {
            0 => line.with(|line| line.inject("line", fault, chance)),
            _ => names(layout).for_each(|name| line.with(|line| line.inject(&name, fault, chance))),
        }
    }
}

pub fn calm(line: &MemoryLine, layout: &Layout, truth: &Truth) {
    line.with(|line| line.clear("line"));
    (0..layout.devices.len()).for_each(|device| truth.swap_back(device));
}

fn names(layout: &Layout) -> impl Iterator<Item = String> {
    (0..layout.devices.len()).map(|device| format!("d{device}"))
}

/// Changes what the instruments measure, and now and then something worse.
pub async fn disturb(
    end: Instant,
    line: &MemoryLine,
    layout: &Layout,
    gateway: &Gateway,
    truth: &Truth,
    mut rng: Rng,
) {
    let pause = |range, rng: &mut Rng| sleep(Duration::from_millis(rng.u64(range)));
    while Instant::now() < end {
        pause(1..400, &mut rng).await;
        let device = rng.usize(..layout.devices.len());
        let name = format!("d{device}");
        let inject = |fault, when| line.with(|line| line.inject(&name, fault, when));
        // Mostly just past a timeout, where a late reply meets the very next request.
        let latest = if rng.u8(..4) == 0 { 2500 } else { 700 };
        line.with(|line| line.set_lateness(&name, Duration::from_millis(rng.u64(50..latest))));
        match rng.u8(..200) {
            0..=3 => truth.restart(device, rng.bool()),
            4..=7 => inject(Fault::Silent, When::Next(rng.u32(2..8))),
            8 => inject(Fault::Silent, When::Next(rng.u32(8..16))),
            9..=10 => inject(Fault::LostReply, When::Next(rng.u32(10..40))),
            11..=14 if layout.kind.can_write("setpoint") => {
                truth.another_master(device, |process| process.setpoint_percent = 97.0);
            }
            15..=16 if layout.kind.can_write("valve_mode") => {
                let valve = if rng.bool() { Valve::Open } else { Valve::Control };
                truth.another_master(device, |process| process.valve = valve);
            }
            17 => truth.swap(device),
            18..=21 => truth.swap_back(device),
            22..=23 => {
                line.with(|line| line.cause("line", Fault::Unplug));
                truth.port_closed();
                pause(1..1500, &mut rng).await;
                line.with(|line| line.replug());
            }
            roll @ 24..=29 => {
                inject(Fault::Late, When::ONCE);
                pause(0..500, &mut rng).await;
                truth.count(|tally| {
                    *if roll < 28 { &mut tally.reloads } else { &mut tally.restarts } += 1
                });
                truth.reloading();
                match roll {
                    24..=26 => gateway.reload(|layout| layout.devices[device].edition += 1).await,
                    27 => gateway.reload(|layout| layout.retries = layout.retries % 3 + 1).await,
                    _ => gateway.restart(),
                }
                truth.reloading();
            }
            30 => {
                let (fault, count) =
                    ([Fault::Silent, Fault::LostReply][rng.usize(..2)], rng.u32(3..12));
                names(layout).for_each(|name| {
                    line.with(|line| line.inject(&name, fault, When::Next(count)))
                });
            }
            _ => truth.vary(device, &mut rng),
        }
    }
}
