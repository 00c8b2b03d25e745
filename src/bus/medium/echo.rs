//! Tells an adapter's echo of a request from the reply.

use crate::driver::Request;

/// What is known of the adapter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Echo {
    configured: Option<bool>,
    seen: Option<bool>,
}

/// What the start of the received bytes is.
#[derive(Debug, PartialEq, Eq)]
pub enum Start {
    /// The first so many bytes are the echo.
    Echo(usize),
    /// They could still become the echo.
    Undecided,
    Reply,
}

impl Echo {
    pub fn new(configured: Option<bool>) -> Self {
        Self { configured, seen: None }
    }

    fn known(self) -> Option<bool> {
        self.configured.or(self.seen)
    }

    /// Whether bytes that stayed undecided until the timeout may be read as the reply.
    pub fn is_ruled_out(self) -> bool {
        self.known() == Some(false)
    }

    pub fn classify(&mut self, request: &Request, received: &[u8]) -> Start {
        // Where the reply is a copy, only the adapter's habit tells the two apart. While that is
        // unknown the first copy counts as the echo: a write is then unconfirmed, not falsely confirmed.
        if self.configured == Some(false) || (request.mirrored && self.is_ruled_out()) {
            return Start::Reply;
        }
        let sent = request.bytes.as_slice();
        if let Some(at) = received.windows(sent.len().max(1)).position(|window| window == sent) {
            if !request.mirrored {
                self.seen = Some(true);
            }
            return Start::Echo(at + sent.len());
        }
        let strays = received.iter().take_while(|byte| matches!(byte, 0x00 | 0xFF)).count();
        let begins = |skip| received.get(skip..).is_some_and(|rest| sent.starts_with(rest));
        if request.mirrored || (0..=strays).any(begins) { Start::Undecided } else { Start::Reply }
    }

    /// A reply came with nothing before it. An echo once seen is not unlearned: one that got lost
    /// must not turn the next into a confirmation.
    pub fn saw_none(&mut self) {
        self.seen.get_or_insert(false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::Effect;

    fn request(mirrored: bool) -> Request {
        Request { mirrored, ..Request::new(Effect::Read, vec![1, 6, 0, 9], 0, 4) }
    }

    #[test]
    fn an_echo_is_found_in_pieces_and_behind_stray_bytes() {
        let mut echo = Echo::new(None);
        assert_eq!(echo.classify(&request(false), &[0, 1, 6]), Start::Undecided);
        assert_eq!(echo.classify(&request(false), &[0, 1, 6, 0, 9, 1]), Start::Echo(5));
        assert_eq!(echo.classify(&request(false), &[1, 6, 2]), Start::Reply);
    }

    #[test]
    fn a_lone_copy_is_a_reply_only_on_an_adapter_known_not_to_echo() {
        let copy = [1, 6, 0, 9];
        let mut echo = Echo::new(None);
        assert_eq!(echo.classify(&request(true), &copy), Start::Echo(4));
        echo.saw_none();
        assert_eq!(echo.classify(&request(true), &copy), Start::Reply);
        echo.classify(&request(false), &copy);
        echo.saw_none();
        assert_eq!(echo.classify(&request(true), &copy), Start::Echo(4));
        assert_eq!(Echo::new(Some(false)).classify(&request(true), &copy), Start::Reply);
    }
}
