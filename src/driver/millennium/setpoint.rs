//! The ML212's remote setpoint, which it gives up unless it is repeated.

use super::block::{Block, MANUAL, REGULATOR, SAFETY};
use super::link::{Dpp, Link};
use super::sample::read_serial;
use crate::driver::{Effect, Error, Line};
use crate::protocol::dpp::bcp;
use crate::tag::Value;

/// Allows for the regulator keeping the value in a form of its own.
const TOLERANCE: f32 = 0.01;

/// A setpoint that a client wrote and this converter accepted.
#[derive(Clone)]
pub struct Held {
    pub percent: f32,
    pub serial: Option<Value>,
}

pub async fn write(dpp: Dpp, percent: f64, line: &mut Line<'_>) -> Result<f32, Error> {
    // The converter would take a negative value for its amount, and keep it for good.
    if percent < 0.0 || !(percent as f32).is_finite() {
        return Err(Error::Refused("an ML212 takes only setpoints from 0 up".into()));
    }
    let (_, flags) = regulator(dpp, line).await?;
    if flags & MANUAL != 0 {
        return Err(Error::Refused(
            "the regulator is in manual mode and would ignore the setpoint".into(),
        ));
    }
    let percent = (percent as f32).abs();
    send(dpp, percent, Effect::Write, line).await?;
    Ok(percent)
}

impl Held {
    /// Repeats the setpoint, or says why that has to end.
    ///
    /// Checking and repeating are one step, so that nothing comes between them. Only the value
    /// that the converter is working to is ever sent: a refresh cannot move the valve.
    pub async fn refresh(
        &self,
        link: &Link,
        dpp: Dpp,
        line: &mut Line<'_>,
    ) -> Result<Option<&'static str>, Error> {
        if read_serial(link, line).await? != self.serial {
            return Ok(Some("the converter was swapped"));
        }
        let (setpoint, flags) = regulator(dpp, line).await?;
        let unchanged = setpoint.is_sign_positive() && (setpoint - self.percent).abs() <= TOLERANCE;
        Ok(match flags {
            _ if flags & MANUAL != 0 => Some("the regulator is in manual mode"),
            _ if flags & SAFETY != 0 => Some("the regulator is in its safety state"),
            _ if !unchanged => Some("the regulator has taken another setpoint"),
            _ => send(dpp, self.percent, Effect::Upkeep, line).await.map(|()| None)?,
        })
    }
}

async fn regulator(dpp: Dpp, line: &mut Line<'_>) -> Result<(f32, u8), Error> {
    let bytes = dpp.process(line, REGULATOR.start, REGULATOR.end - REGULATOR.start).await?;
    let block = Block { start: REGULATOR.start, bytes };
    block
        .f32(REGULATOR.start)
        .zip(block.u8(REGULATOR.end - 1))
        .ok_or_else(|| super::link::corrupt("a short block"))
}

pub async fn send(
    dpp: Dpp,
    percent: f32,
    effect: Effect,
    line: &mut Line<'_>,
) -> Result<(), Error> {
    let taken =
        f32::from_be_bytes(dpp.fixed(line, effect, bcp::SETPOINT, &percent.to_be_bytes()).await?);
    if taken == percent {
        return Ok(());
    }
    Err(Error::Refused(format!("the converter answered with a setpoint of {taken} %")))
}
