//! Dosing and its sixteen memories, over BCP or Modbus.

use std::ops::Range;

use super::block::{Block, TOTAL_FORMAT};
use super::link::{Carrier, Dpp, Link, Modbus, Purpose, corrupt};
use super::model::{self, with_point};
use crate::driver::{Effect, Error, Line};
use crate::protocol::dpp::bcp;
use crate::protocol::etp::{self, Answer};
use crate::tag::{Readings, TagId, Unit, Value};

const FINISHED: u8 = 0;
const RUNNING: u8 = 1;
const SUSPENDED: u8 = 2;
const TOGGLE_COIL: u16 = 0;
const RESET_COIL: u16 = 1;
const MEMORIES: u16 = 0x07D0;
const SELECTED: u16 = 0x0BB8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    State,
    Start,
    Stop,
    Reset,
    Select,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Name,
    Count,
    Timeout,
    Quantity,
}

impl Field {
    fn place(self) -> Range<usize> {
        match self {
            Self::Name => 0..8,
            Self::Count => 8..10,
            Self::Timeout => 10..12,
            Self::Quantity => 12..16,
        }
    }
}

/// What has been seen since a toggle that is to stop a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Seen {
    #[default]
    Running,
    /// The batch has ended by itself, so the toggle may yet start the next.
    Finished,
    /// It did, and that one has been toggled too.
    NextBatch,
}

type Memory = [u8; 16];

#[derive(Clone, Copy)]
pub enum Batcher {
    Dpp(Dpp),
    /// With the link, since only ETP tells the unit of a quantity.
    Modbus(Modbus, Link),
}

impl Batcher {
    pub fn on(link: Link) -> Option<Self> {
        match link.carrier {
            Carrier::Dpp(dpp) => Some(Self::Dpp(dpp)),
            Carrier::Modbus(modbus) => Some(Self::Modbus(modbus, link)),
            Carrier::Htp(_) => None,
        }
    }

    pub async fn read(self, control: Control, line: &mut Line<'_>) -> Result<Value, Error> {
        match (self, control) {
            (Self::Modbus(modbus, _), Control::Select) => {
                let index =
                    Block { start: 0, bytes: modbus.registers(line, SELECTED, 1).await? }.u16(0);
                index.map(Value::from).ok_or_else(|| corrupt("a short reply"))
            }
            _ => self.state(line).await.map(Value::from),
        }
    }

    pub async fn write(
        self,
        control: Control,
        value: &Value,
        seen: &mut Seen,
        line: &mut Line<'_>,
    ) -> Result<(), Error> {
        let number = value.as_int().unwrap_or_default() as u8;
        match (control, self) {
            (Control::Select, Self::Dpp(dpp)) => dpp
                .fixed::<16>(line, Effect::Write, bcp::BATCH, &[bcp::MEMORY_SELECT | number])
                .await
                .map(drop),
            (Control::Select, Self::Modbus(modbus, _)) => {
                modbus.write(line, SELECTED, &[0, number]).await
            }
            (Control::Start | Control::Stop, _) if number == 1 => {
                self.start_or_stop(control, seen, line).await
            }
            (Control::Reset, Self::Dpp(dpp)) if number == 1 => {
                dpp.fixed::<1>(line, Effect::Write, bcp::BATCH, &[bcp::BATCH_RESET]).await.map(drop)
            }
            (Control::Reset, Self::Modbus(modbus, _)) if number == 1 => {
                modbus.trigger(line, Effect::Write, RESET_COIL).await
            }
            _ => Ok(()),
        }
    }

    async fn start_or_stop(
        self,
        control: Control,
        seen: &mut Seen,
        line: &mut Line<'_>,
    ) -> Result<(), Error> {
        if (self.state(line).await? == RUNNING) == (control == Control::Start) {
            return Ok(());
        }
        *seen = Seen::Running;
        let state = self.toggle(line, Effect::Write).await?;
        self.judge(control, state, seen, line).await
    }

    /// Looks whether the toggle has shown by now.
    pub async fn confirm(
        self,
        control: Control,
        seen: &mut Seen,
        line: &mut Line<'_>,
    ) -> Result<(), Error> {
        let state = self.state(line).await?;
        self.judge(control, Some(state), seen, line).await
    }

    /// A toggle can show late, so a state that has not changed is never a reason for another.
    async fn judge(
        self,
        control: Control,
        state: Option<u8>,
        seen: &mut Seen,
        line: &mut Line<'_>,
    ) -> Result<(), Error> {
        let why = match (control, state) {
            (Control::Start, Some(RUNNING)) | (Control::Stop, Some(SUSPENDED)) => return Ok(()),
            (_, None) => "the batch's state does not show it",
            (Control::Start, _) => "no batch was seen running",
            (_, Some(RUNNING)) if *seen == Seen::Finished => {
                // The toggle has started the next batch. Undoing that cannot expire.
                let result = self.toggle(line, Effect::Upkeep).await;
                *seen =
                    if result == Err(Error::Ambiguous) { Seen::Finished } else { Seen::NextBatch };
                if result? == Some(SUSPENDED) {
                    return Ok(());
                }
                "it started the next batch"
            }
            (_, Some(RUNNING)) => "the batch is still running",
            _ => {
                *seen = if *seen == Seen::Running { Seen::Finished } else { *seen };
                "the batch ended by itself meanwhile"
            }
        };
        Err(Error::NotShown(format!("the converter was sent the command, but {why}")))
    }

    /// Gives the state, where the reply has it. A toggle whose reply is lost may have acted.
    async fn toggle(self, line: &mut Line<'_>, effect: Effect) -> Result<Option<u8>, Error> {
        let reply = match self {
            Self::Dpp(dpp) => dpp
                .fixed(line, effect, bcp::BATCH, &[bcp::BATCH_TOGGLE])
                .await
                .map(|[state]| Some(state)),
            Self::Modbus(modbus, _) => {
                modbus.trigger(line, effect, TOGGLE_COIL).await.map(|()| None)
            }
        };
        if matches!(reply, Err(Error::Silent | Error::Corrupt(_))) { Ok(None) } else { reply }
    }

    async fn state(self, line: &mut Line<'_>) -> Result<u8, Error> {
        match self {
            Self::Dpp(dpp) => {
                match dpp.fixed(line, Effect::Read, bcp::BATCH, &[bcp::BATCH_STATE]).await? {
                    [state @ FINISHED..=SUSPENDED] => Ok(state),
                    [state] => {
                        Err(Error::Refused(format!("the batch is in the unknown state {state}")))
                    }
                }
            }
            Self::Modbus(modbus, _) => Ok(match modbus.coils(line, 0, 2).await?[..] {
                [_, true, ..] => SUSPENDED,
                [true, ..] => RUNNING,
                _ => FINISHED,
            }),
        }
    }

    pub async fn read_memory(
        self,
        index: u8,
        fields: &[(TagId, Field)],
        line: &mut Line<'_>,
        out: &mut Readings,
    ) -> Result<(), Error> {
        let memory = self.memory(index, line).await?;
        for &(tag, field) in fields {
            let bytes = &memory[field.place()];
            let number = || bytes.iter().fold(0, |number, byte| number << 8 | i64::from(*byte));
            match field {
                Field::Name => out.set(tag, Value::latin1(bytes)),
                Field::Count => out.set(tag, number()),
                Field::Timeout => out.set(tag, number() as f32 / 10.0),
                Field::Quantity => {
                    let (unit, decimals) = self.total_format(line).await?;
                    out.set_in(tag, with_point(number(), decimals).ok_or_else(no_format)?, &unit);
                }
            }
        }
        Ok(())
    }

    pub async fn write_memory(
        self,
        index: u8,
        field: Field,
        value: &Value,
        line: &mut Line<'_>,
    ) -> Result<(), Error> {
        let bytes = match field {
            Field::Name => name(value)?,
            Field::Count => count::<u16>(value, 0)?.to_be_bytes().to_vec(),
            Field::Timeout => count::<u16>(value, 1)?.to_be_bytes().to_vec(),
            Field::Quantity => {
                count::<u32>(value, self.total_format(line).await?.1)?.to_be_bytes().to_vec()
            }
        };
        let mut memory = self.memory(index, line).await?;
        memory[field.place()].copy_from_slice(&bytes);
        match self {
            Self::Modbus(modbus, _) => {
                modbus.write(line, MEMORIES + 8 * u16::from(index), &memory).await
            }
            Self::Dpp(dpp) => {
                let data = [&[bcp::MEMORY_WRITE | index], &memory[..]].concat();
                let stored: Memory = dpp.fixed(line, Effect::Write, bcp::BATCH, &data).await?;
                if stored[field.place()] == bytes {
                    return Ok(());
                }
                Err(Error::Refused("the converter stored a corrected value instead".into()))
            }
        }
    }

    async fn memory(self, index: u8, line: &mut Line<'_>) -> Result<Memory, Error> {
        match self {
            Self::Dpp(dpp) => dpp.fixed(line, Effect::Read, bcp::BATCH, &[index]).await,
            Self::Modbus(modbus, _) => {
                let bytes = modbus.registers(line, MEMORIES + 8 * u16::from(index), 8).await?;
                bytes.try_into().map_err(|_| corrupt("a short reply"))
            }
        }
    }

    /// The totalizers' unit and decimals. They are read each time: a stale point would dose tenfold.
    async fn total_format(self, line: &mut Line<'_>) -> Result<(Unit, u8), Error> {
        let format = match self {
            Self::Dpp(dpp) => {
                let Range { start, end } = TOTAL_FORMAT;
                Block { start, bytes: dpp.process(line, start, end - start).await? }.total_format()
            }
            Self::Modbus(_, link) => {
                match etp::answers(&link.ask(line, "VTTPV?,VTDPP?", Purpose::Read).await?.text)[..]
                {
                    [Answer::Number(_, Some(unit)), Answer::Number(decimals, None)] => {
                        Some((model::unit(unit), decimals.value as u8))
                    }
                    [_, Answer::Code(code)] => return Err(super::link::refusal(code)),
                    _ => None,
                }
            }
        };
        format.filter(|(_, decimals)| *decimals <= 9).ok_or_else(no_format)
    }
}

fn no_format() -> Error {
    Error::Refused("the converter does not tell the unit and decimals of its totalizers".into())
}

fn name(value: &Value) -> Result<Vec<u8>, Error> {
    let fits = |text: &&str| {
        text.len() <= 8 && text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b' ')
    };
    let name = value.as_text().filter(fits).map(|text| format!("{text:8}").into_bytes());
    name.ok_or_else(|| Error::Refused("a name has up to 8 letters, digits and spaces".into()))
}

/// A value in units of its last digit. It is never rounded to fit.
fn count<T: TryFrom<i64>>(value: &Value, decimals: u8) -> Result<T, Error> {
    let exact = value.as_f64().unwrap_or(f64::NAN) * 10_f64.powi(decimals.into());
    // A value that came as a 32-bit float misses its digits by a little.
    let whole =
        ((exact - exact.round()).abs() <= 0.01 + exact * 1e-7).then(|| exact.round() as i64);
    let whole = whole.ok_or_else(|| {
        Error::Refused(format!("the converter keeps {decimals} decimals of this value"))
    })?;
    T::try_from(whole)
        .map_err(|_| Error::Refused("the value is too large for the converter".into()))
}
