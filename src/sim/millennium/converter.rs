//! What the converter holds and measures, whichever protocol asks.

use std::time::Duration;

use super::batch::Batch;
use super::logs::Logs;
use super::settings::Settings;
use crate::sim::{Condition, Process, Valve};

/// A remote setpoint that is not refreshed in this time puts the regulator in its safety state.
const REFRESH_TIME: Duration = Duration::from_secs(10);
/// 2026-01-05 08:00, in seconds since 1992.
const FIRST_TIME: u64 = 17_889_600 * 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Variant {
    Ml210,
    Ml210Batch,
    Ml211,
    /// With the shorter of the manual's two layouts of process data.
    Ml211Short,
    Ml212,
    Ml3f1,
}

impl Variant {
    pub fn name(self) -> &'static [u8; 6] {
        match self {
            Self::Ml210 | Self::Ml210Batch => b"ML 210",
            Self::Ml211 | Self::Ml211Short => b"ML 211",
            Self::Ml212 => b"ML 212",
            Self::Ml3f1 => b"ML 3F1",
        }
    }

    pub fn measures_heat(self) -> bool {
        matches!(self, Self::Ml211 | Self::Ml211Short)
    }
}

/// The state that an ML212 is switched on in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Regulator {
    Automatic,
    Manual,
    Safety,
}

impl Regulator {
    pub fn valve(self) -> Valve {
        match self {
            Self::Automatic => Valve::Control,
            Self::Manual => Valve::Hold,
            Self::Safety => Valve::Closed,
        }
    }
}

/// Places in [`Converter::totals`].
#[derive(Clone, Copy)]
pub enum Total {
    Forward,
    ForwardPartial,
    Reverse,
    ReversePartial,
}

pub struct Heat {
    pub power_percent: f32,
    pub full_scale: f32,
    pub power: f32,
    /// Delta T, T1 and T2.
    pub temperatures: [f32; 3],
    /// In tenths of a kWh.
    pub energy: [i32; 2],
}

pub struct Converter {
    pub variant: Variant,
    pub first_state: Regulator,
    pub access_code: u32,
    pub settings: Settings,
    pub batch: Option<Batch>,
    pub logs: Logs,
    pub clock: Duration,
    /// Of a total in litres.
    pub decimals: u8,
    pub simulating: bool,
    /// Modbus requests for this unit.
    pub messages: u16,
    pub listens_only: bool,
    /// The totalizers after the first, in litres. The process keeps that one.
    others: [f64; 3],
    last_total: f64,
    /// A remote setpoint and its age.
    remote: Option<(f64, Duration)>,
    safety: bool,
}

impl Converter {
    pub fn new(variant: Variant, first_state: Regulator, access_code: u32) -> Self {
        Self {
            variant,
            first_state,
            access_code,
            settings: Settings::default(),
            batch: matches!(variant, Variant::Ml210Batch | Variant::Ml3f1).then(Batch::new),
            logs: Logs::new(),
            clock: Duration::from_secs(FIRST_TIME),
            decimals: 3,
            simulating: false,
            messages: 0,
            listens_only: false,
            others: [3452.222, 222.112, 44.121],
            last_total: 0.0,
            remote: None,
            safety: first_state == Regulator::Safety,
        }
    }

    pub fn advance(&mut self, elapsed: Duration, process: &mut Process) {
        self.clock += elapsed;
        let flowed = (process.total - self.last_total).max(0.0);
        self.last_total = process.total;
        self.others[0] += flowed;
        let counts = flowed * self.counts_per_litre();
        if let Some(batch) = &mut self.batch {
            batch.advance(elapsed, counts, process);
        }
        // Any other setpoint was entered at the keys, and is local.
        self.remote.take_if(|(percent, _)| *percent != process.setpoint_percent);
        let overdue = |(_, age): &mut (f64, Duration)| {
            *age += elapsed;
            *age > REFRESH_TIME
        };
        if self.remote.take_if(overdue).is_some() && process.valve == Valve::Control {
            (self.safety, process.valve) = (true, Valve::Closed);
        }
    }

    pub fn restart(&mut self, process: &mut Process) {
        (self.safety, process.valve) =
            (self.first_state == Regulator::Safety, self.first_state.valve());
        if self.remote.take().is_some() {
            process.setpoint_percent = 0.0;
        }
        (self.simulating, self.listens_only, self.messages) = (false, false, 0);
        if let Some(batch) = &mut self.batch {
            batch.reset(process);
        }
    }

    pub fn take_setpoint(&mut self, percent: f32, process: &mut Process) {
        if std::mem::take(&mut self.safety) {
            process.valve = Valve::Control;
        }
        process.setpoint_percent = percent.abs().into();
        self.remote =
            percent.is_sign_positive().then_some((process.setpoint_percent, Duration::ZERO));
    }

    /// Whether the regulator is in manual mode, and whether in its safety state.
    pub fn overrides(&self, process: &Process) -> (bool, bool) {
        (process.valve != Valve::Control && !self.safety, self.safety)
    }

    /// Setpoint, output and deviation.
    pub fn regulator(process: &Process) -> [f32; 3] {
        let deviation = process.flow_percent - process.setpoint_percent;
        [process.setpoint_percent, process.valve_percent(), deviation].map(|value| value as f32)
    }

    /// The flow's unit, and its number for one litre per second.
    pub fn flow_unit(process: &Process) -> (&'static str, f64) {
        if process.other_unit { ("m3/h", 3.6) } else { ("dm3/s", 1.0) }
    }

    /// Percent, range and flow.
    pub fn flow(process: &Process) -> [f32; 3] {
        let (_, factor) = Self::flow_unit(process);
        let percent = if process.not_a_number { f64::NAN } else { process.flow_percent };
        [percent, process.range() * factor, process.flow() * factor].map(|value| value as f32)
    }

    /// The totals' unit and decimals.
    pub fn total_format(&self, process: &Process) -> (&'static str, u8) {
        if process.other_unit { ("m3", self.decimals + 3) } else { ("dm3", self.decimals) }
    }

    /// Counts of the last digit, which wrap after nine digits.
    pub fn totals(&self, process: &Process) -> [i32; 4] {
        let [partial, reverse, reverse_partial] = self.others;
        let count = |litres: f64| ((litres * self.counts_per_litre()).round() % 1e9) as i32;
        [process.total, partial, reverse, reverse_partial].map(count)
    }

    /// The four totalizers of the process data, which mean something else in each model.
    pub fn counters(&self, process: &Process) -> [i32; 4] {
        let totals @ [forward, partial, reverse, _] = self.totals(process);
        let [energy, reverse_energy] = Self::heat(process).energy;
        match (self.variant, &self.batch) {
            (Variant::Ml211 | Variant::Ml211Short, _) => [forward, reverse, energy, reverse_energy],
            (Variant::Ml212, _) => [forward, reverse, 1201, 1302],
            (Variant::Ml3f1, _) => [forward, partial, 0, 0],
            (_, Some(batch)) => [forward, partial, batch.quantity() as i32, batch.dosed as i32],
            (_, None) => totals,
        }
    }

    pub fn reset_total(&mut self, total: Total, process: &mut Process) {
        match (total as usize).checked_sub(1).and_then(|other| self.others.get_mut(other)) {
            Some(other) => *other = 0.0,
            None => {
                process.reset_total();
                self.last_total = 0.0;
            }
        }
    }

    pub fn reset_enabled_totals(&mut self, process: &mut Process) {
        use Total::*;
        for (mnemonic, total) in [
            ("VTTPE", Forward),
            ("VTPPE", ForwardPartial),
            ("VTTNE", Reverse),
            ("VTPNE", ReversePartial),
        ] {
            if self.settings.is_on(mnemonic) {
                self.reset_total(total, process);
            }
        }
    }

    pub fn heat(process: &Process) -> Heat {
        let (t1, delta) = (process.temperature as f32, 6.5);
        let power = process.flow() as f32 * 4.186 * delta;
        let temperatures = [delta, t1, t1 - delta];
        Heat {
            power_percent: power / 5.0,
            full_scale: 500.0,
            power,
            temperatures,
            energy: [987_654_321, 4321],
        }
    }

    pub fn flags(&self, process: &Process) -> u16 {
        let condition = match process.condition {
            Condition::Healthy => 0,
            Condition::HighFlow => 1 << 1,
            Condition::LowFlow => 1 << 2,
            Condition::EmptyPipe => 1 << 6,
            Condition::Failure => 1 << 7,
        };
        let dosing = self.batch.as_ref().is_some_and(Batch::is_running);
        let states = [
            (9, process.flow_percent == 0.0),
            (10, process.flow_percent < 0.0),
            (13, dosing),
            (15, self.simulating),
        ];
        states.into_iter().fold(condition, |flags, (bit, on)| flags | u16::from(on) << bit)
    }

    pub fn minutes(&self) -> u32 {
        (self.clock.as_secs() / 60) as u32
    }

    fn counts_per_litre(&self) -> f64 {
        10_f64.powi(self.decimals.into())
    }
}
