//! Exchanges in DPP blocks.
//!
//! A reply repeats only the command's code, and an empty block refuses any request. So the code
//! is a request's kind.

use super::{Text, corrupt};
use crate::driver::{Effect, Error, Line, Request};
use crate::protocol::dpp::{self, Message, bcp};
use crate::protocol::{Decoded, etp};

/// More noise than this before a text may have been its first block.
const MOST_NOISE: usize = 100;
const LONGEST_BCP: usize = 90;

#[derive(Clone, Copy)]
pub struct Dpp {
    pub address: u8,
    pub gateway: u8,
}

impl Dpp {
    /// A binary command whose reply has a fixed length.
    pub async fn fixed<const N: usize>(
        self,
        line: &mut Line<'_>,
        effect: Effect,
        code: u8,
        data: &[u8],
    ) -> Result<[u8; N], Error> {
        let reply = self.command(line, effect, code, data, N).await?;
        reply.try_into().map_err(|_| corrupt("a block of the wrong length"))
    }

    pub async fn process(
        self,
        line: &mut Line<'_>,
        offset: u8,
        length: u8,
    ) -> Result<Vec<u8>, Error> {
        let reply = self
            .command(line, Effect::Read, bcp::PROCESS, &[offset, length], length.into())
            .await?;
        if reply.len() == usize::from(length) {
            Ok(reply)
        } else {
            Err(corrupt("a block of the wrong length"))
        }
    }

    /// Reads a logger's record, whose length depends on the model.
    pub async fn record(self, line: &mut Line<'_>, code: u8, index: u8) -> Result<Vec<u8>, Error> {
        if index == bcp::ERASE {
            return Err(Error::Refused("asking for record 170 would erase the logger".into()));
        }
        self.command(line, Effect::Read, code, &[index], LONGEST_BCP).await
    }

    pub(super) async fn text(self, line: &mut Line<'_>, text: &Text) -> Result<String, Error> {
        let message = self.message(dpp::ETP, &text.bytes);
        let request =
            text.request(message.encode(), dpp::ETP.into(), dpp::wire_len(text.answer_len()));
        match exchange(line, &message, &request).await? {
            (_, noise) if noise > MOST_NOISE => Err(corrupt("a block of the answer was damaged")),
            (data, _) if data.is_empty() => {
                Err(Error::Unsupported("the converter takes no ETP commands".into()))
            }
            (data, _) => etp::answer_text(&data).ok_or_else(|| corrupt("an unfinished answer")),
        }
    }

    pub async fn resync(self, line: &mut Line<'_>) -> Result<(), Error> {
        let fences: [(u8, &[u8]); 3] =
            [(bcp::IDENTITY, &[]), (bcp::PROCESS, &[44, 1]), (dpp::ETP, b"MODSV?\r")];
        let (code, data) = line.best_fence(fences, |(code, _)| (*code).into()).unwrap_or(fences[0]);
        let message = self.message(code, data);
        let request =
            Request::new(Effect::Fence, message.encode(), code.into(), dpp::wire_len(LONGEST_BCP));
        exchange(line, &message, &request).await.map(drop)
    }

    async fn command(
        self,
        line: &mut Line<'_>,
        effect: Effect,
        code: u8,
        data: &[u8],
        longest: usize,
    ) -> Result<Vec<u8>, Error> {
        let message = self.message(code, data);
        let mut request =
            Request::new(effect, message.encode(), code.into(), dpp::wire_len(longest));
        if effect == Effect::Write && code != bcp::SETPOINT {
            request.extra_time = super::STORING_TIME;
        }
        let (reply, _) = exchange(line, &message, &request).await?;
        if reply.is_empty() {
            return Err(Error::Refused(format!("the converter declined BCP command {code}")));
        }
        Ok(reply)
    }

    fn message(self, code: u8, data: &[u8]) -> Message {
        Message { to: self.address, from: self.gateway, code, data: data.to_vec() }
    }
}

/// The reply's data, and the number of bytes that came before it.
async fn exchange(
    line: &mut Line<'_>,
    message: &Message,
    request: &Request,
) -> Result<(Vec<u8>, usize), Error> {
    let mut noise = 0;
    let decode = |bytes: &[u8]| {
        let decoded = dpp::decode_reply(bytes, message)
            .map(|reply| reply.answers(message).then_some(reply.data));
        if let Decoded::Invalid { skip } | Decoded::Complete { frame: None, len: skip } = decoded {
            noise += skip;
        }
        decoded
    };
    let data = line.exchange(request, decode).await?;
    Ok((data, noise))
}
