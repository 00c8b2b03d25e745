//! Measures a line's load, and warns once when the config asks for more than it carries.

use std::time::Duration;

use tokio::time::Instant;

use crate::status::BusStatus;

const WINDOW: Duration = Duration::from_secs(2);

const FULL: f64 = 0.9;

/// The line must keep up for this long before another overload is worth a warning.
const RECOVERY: Duration = Duration::from_secs(60);

pub struct Meter {
    window: Window,
    last_overload: Option<Instant>,
    load: f64,
}

pub struct Window {
    start: Instant,
    pub idle: Duration,
    pub polls: u64,
    pub flow_polls: u64,
    pub missed: f64,
    /// Timeouts or identification took time, which says nothing about the config.
    pub disturbed: bool,
}

impl Window {
    fn new(start: Instant) -> Self {
        Self { start, idle: Duration::ZERO, polls: 0, flow_polls: 0, missed: 0.0, disturbed: false }
    }
}

impl Meter {
    pub fn new() -> Self {
        Self { window: Window::new(Instant::now()), last_overload: None, load: 1.0 }
    }

    /// Whether the line had next to no time to spare, when that was last measured.
    pub fn is_full(&self) -> bool {
        self.load > FULL
    }

    pub fn window(&mut self) -> &mut Window {
        &mut self.window
    }

    pub fn tick(&mut self, now: Instant, status: &BusStatus, online: impl FnOnce() -> usize) {
        let length = now - self.window.start;
        if length < WINDOW {
            return;
        }
        let window = std::mem::replace(&mut self.window, Window::new(now));
        let load = 1.0 - window.idle.div_duration_f64(length).min(1.0);
        self.load = load;
        {
            let mut figures = status.figures.lock();
            figures.load = load;
            figures.missed_polls += window.missed.round() as u64;
        }
        if window.missed * 20.0 > window.polls as f64 && load > FULL && !window.disturbed {
            if self.last_overload.replace(now).is_none() {
                let rate = window.flow_polls as f64 / length.as_secs_f64() / online().max(1) as f64;
                tracing::warn!(
                    bus = status.name,
                    "the line cannot carry the polls asked for; each device reaches {rate:.1} \
                     samples/s. Lengthen `poll` or raise `baud`"
                );
            }
        } else if self.last_overload.take_if(|last| now - *last > RECOVERY).is_some() {
            tracing::info!(bus = status.name, "the line keeps up again");
        }
    }
}
