//! Exchanges in Modbus RTU.

use super::{STORING_TIME, Text, corrupt};
use crate::driver::modbus::{self, Master};
use crate::driver::{Effect, Error, Line};
use crate::protocol::etp;
use crate::protocol::modbus::{
    DIAGNOSTICS, ETP_COMMAND, ExceptionCode, Request, Response, Table, rtu,
};

/// Every model has these four registers of flags: reads of one to four of them are the fences.
const FLAGS: u16 = 0x22;

#[derive(Clone, Copy)]
pub struct Modbus {
    pub unit: u8,
}

impl Modbus {
    /// Registers as bytes, the high one first.
    pub async fn registers(
        self,
        line: &mut Line<'_>,
        address: u16,
        count: u16,
    ) -> Result<Vec<u8>, Error> {
        let block = self.master().read(line, Table::Holding.span(address, count)).await?;
        Ok(block.words.into_iter().flat_map(u16::to_be_bytes).collect())
    }

    pub async fn coils(
        self,
        line: &mut Line<'_>,
        address: u16,
        count: u16,
    ) -> Result<Vec<bool>, Error> {
        let block = self.master().read(line, Table::Coil.span(address, count)).await?;
        Ok(block.words.into_iter().map(|bit| bit != 0).collect())
    }

    /// Always function 16: the converter has no function 6.
    pub async fn write(self, line: &mut Line<'_>, address: u16, bytes: &[u8]) -> Result<(), Error> {
        let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect();
        self.change(line, Effect::Write, &Request::WriteMultipleRegisters(address, words.into()))
            .await
    }

    pub async fn trigger(
        self,
        line: &mut Line<'_>,
        effect: Effect,
        coil: u16,
    ) -> Result<(), Error> {
        self.change(line, effect, &Request::WriteSingleCoil(coil, true)).await
    }

    pub async fn counter(self, line: &mut Line<'_>, function: u8) -> Result<u16, Error> {
        let request = Request::Custom(DIAGNOSTICS, vec![0, function, 0, 0].into());
        match self.master().call(line, &request, Effect::Read).await? {
            Response::Custom(_, data) => match *data {
                [_, _, high, low] => Ok(u16::from_be_bytes([high, low])),
                _ => Err(corrupt("no counter")),
            },
            _ => Err(corrupt("no counter")),
        }
    }

    pub(super) async fn text(self, line: &mut Line<'_>, text: &Text) -> Result<String, Error> {
        let (mut master, request) =
            (self.master(), Request::Custom(ETP_COMMAND, text.bytes.as_slice().into()));
        let plain = master.frame(&request, Effect::Read);
        let reply_len = plain.reply_len.min(text.answer_len() + 1 + rtu::OVERHEAD);
        let frame = text.request(plain.bytes, plain.kind, reply_len);
        match master.exchange(line, &request, &frame).await? {
            Ok(Response::Custom(_, data)) => etp::answer_text(&data)
                .ok_or_else(|| Error::Refused("the answer does not fit a Modbus reply".into())),
            Ok(_) => Err(corrupt("no text")),
            Err(code) => Err(explain(code, &request)),
        }
    }

    pub async fn resync(self, line: &mut Line<'_>) -> Result<(), Error> {
        let mut master = self.master();
        let fences = [3, 1, 2, 4].map(|count| Request::ReadHoldingRegisters(FLAGS, count));
        let fence = line.best_fence(&fences, |fence| master.frame(fence, Effect::Fence).kind);
        master.ask(line, fence.unwrap_or(&fences[0]), Effect::Fence).await.map(drop)
    }

    async fn change(
        self,
        line: &mut Line<'_>,
        effect: Effect,
        request: &Request<'_>,
    ) -> Result<(), Error> {
        let mut master = self.master();
        let mut frame = master.frame(request, effect);
        frame.extra_time = STORING_TIME;
        master
            .exchange(line, request, &frame)
            .await?
            .map(drop)
            .map_err(|code| explain(code, request))
    }

    /// What a master learns serves its own choice of fences, so none needs to be kept.
    fn master(self) -> Master {
        let mut master = Master::new(self.unit);
        master.explain = explain;
        master
    }
}

fn explain(code: ExceptionCode, request: &Request<'_>) -> Error {
    let is_batch = matches!(
        request,
        Request::ReadCoils(..)
            | Request::WriteSingleCoil(0 | 1, _)
            | Request::ReadHoldingRegisters(0x07D0.., _)
            | Request::WriteMultipleRegisters(..)
    );
    match code {
        ExceptionCode::ServerDeviceFailure if is_batch => {
            Error::Refused("the converter's batch function is off".into())
        }
        _ => modbus::explain(code, request),
    }
}
