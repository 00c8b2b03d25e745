//! Exchanges in bare text.
//!
//! Nothing in an answer says what was asked, so all questions are of one kind. A fence differs in
//! shape: it has no end mark, and names the model a number of times that is its kind.

use super::{Purpose, Text, corrupt, is_overflow, split_end_mark};
use crate::driver::{Effect, Error, Line, Request};
use crate::protocol::Decoded;
use crate::protocol::etp::{self, Code};

const QUESTION: u64 = 0;
const FENCES: std::ops::RangeInclusive<usize> = 1..=4;
const LONGEST_MODEL: usize = 48;

#[derive(Clone, Copy)]
pub struct Htp {
    pub read_twice: bool,
}

impl Htp {
    pub(super) async fn text(self, line: &mut Line<'_>, text: &Text) -> Result<String, Error> {
        let request = text.request(text.bytes.clone(), QUESTION, text.answer_len());
        let (mut lines, mut damaged) = (String::new(), false);
        let decode = |bytes: &[u8]| {
            let decoded = etp::decode_answer(bytes);
            // What follows a damaged character looks like a line of its own.
            damaged |= matches!(decoded, Decoded::Invalid { skip: 2.. });
            decoded.map(|answer| {
                if split_end_mark(&answer).is_some() || is_overflow(&answer) {
                    return Some(answer);
                }
                if text.purpose == Purpose::Listing && lines.len() < text.answer_len() {
                    lines.extend([&answer, "\r\n"]);
                }
                None
            })
        };
        let last = line.exchange(&request, decode).await?;
        if damaged {
            return Err(corrupt("a character that is not text"));
        }
        Ok(lines + &last)
    }

    pub async fn resync(self, line: &mut Line<'_>) -> Result<(), Error> {
        let times = line.best_fence(FENCES, |times| *times as u64).unwrap_or(1);
        let bytes = (vec!["MODSV?"; times].join(",") + "\r").into_bytes();
        let request = Request::new(Effect::Fence, bytes, times as u64, times * LONGEST_MODEL);
        let is_model = |field: &str| {
            etp::model_and_version(field).is_some()
                || matches!(Code::parse(field), Some(Code::AccessDenied | Code::WrongContext))
        };
        let is_reply = |answer: String| {
            (answer.split(',').count() == times && answer.split(',').all(is_model)).then_some(())
        };
        line.exchange(&request, |bytes| etp::decode_answer(bytes).map(is_reply)).await
    }
}
