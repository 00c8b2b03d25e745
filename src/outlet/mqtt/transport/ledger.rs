//! What the broker has yet to confirm, and what its confirmations prove about the connection's delay.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    PubAck(u16),
    PingResp,
}

/// Comes back once the broker has everything that was sent before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Receipt {
    Live(i64),
    Replayed(i64),
}

enum Entry {
    Awaited {
        answer: Answer,
        sent: Instant,
    },
    /// Messages at QoS 0, which nothing but a later answer confirms.
    Unnumbered,
    Answered,
    Receipt(Receipt),
}

pub struct Ledger {
    entries: VecDeque<Entry>,
    /// The entries that are not receipts.
    packets: usize,
    /// Whether a message at QoS 0 was sent after the last packet that will be answered.
    needs_ping: bool,
    max_delay: Duration,
    /// When the newest packet that has been answered was sent. The stream keeps its order, so
    /// whatever arrives after that answer left the broker later than this.
    vouched_from: Instant,
    /// A broker that stood still can pass on old commands after new answers.
    doubted_until: Instant,
}

impl Ledger {
    pub fn new(max_delay: Duration) -> Self {
        let now = Instant::now();
        let entries = VecDeque::new();
        Self {
            entries,
            packets: 0,
            needs_ping: false,
            max_delay,
            vouched_from: now,
            doubted_until: now,
        }
    }

    /// `answer` is `None` for a message at QoS 0.
    pub fn sent(&mut self, answer: Option<Answer>) {
        let awaited = |answer| Entry::Awaited { answer, sent: Instant::now() };
        self.entries.push_back(answer.map_or(Entry::Unnumbered, awaited));
        self.packets += 1;
        self.needs_ping = answer.is_none();
    }

    pub fn ask_for(&mut self, receipt: Receipt) {
        self.entries.push_back(Entry::Receipt(receipt));
    }

    pub fn answered(&mut self, given: Answer) {
        let found = self.entries.iter().enumerate().find_map(|(index, entry)| match entry {
            Entry::Awaited { answer, sent } if *answer == given => Some((index, *sent)),
            _ => None,
        });
        let Some((index, sent)) = found else { return };
        for (at, entry) in self.entries.iter_mut().enumerate().take(index + 1) {
            if at == index || matches!(entry, Entry::Unnumbered) {
                *entry = Entry::Answered;
            }
        }
        let now = Instant::now();
        if now - self.vouched_from > self.max_delay && now - sent > self.max_delay / 2 {
            self.doubted_until = now + self.max_delay;
        }
        self.vouched_from = self.vouched_from.max(sent);
    }

    pub fn next_receipt(&mut self) -> Option<Receipt> {
        let is_settled = |entry: &mut Entry| matches!(entry, Entry::Answered | Entry::Receipt(_));
        loop {
            match self.entries.pop_front_if(is_settled)? {
                Entry::Receipt(receipt) => return Some(receipt),
                _ => self.packets -= 1,
            }
        }
    }

    pub fn in_flight(&self) -> usize {
        self.packets
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn needs_ping(&self) -> bool {
        self.needs_ping
    }

    /// How long the oldest packet has gone unanswered.
    pub fn longest_wait(&self) -> Duration {
        let sent = self.entries.iter().find_map(|entry| match entry {
            Entry::Awaited { sent, .. } => Some(sent),
            _ => None,
        });
        sent.map(Instant::elapsed).unwrap_or_default()
    }

    /// Whether a message that arrives now left the broker within the longest delay allowed.
    pub fn is_prompt(&self) -> bool {
        self.vouched_from.elapsed() <= self.max_delay && Instant::now() >= self.doubted_until
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_receipt_waits_for_every_earlier_message_in_whatever_order_they_are_confirmed() {
        let mut ledger = Ledger::new(SECOND);
        ledger.sent(Some(Answer::PubAck(1)));
        ledger.sent(Some(Answer::PubAck(2)));
        ledger.ask_for(Receipt::Live(7));
        ledger.answered(Answer::PubAck(2));
        ledger.answered(Answer::PubAck(9));
        assert_eq!(ledger.next_receipt(), None);
        ledger.answered(Answer::PubAck(1));
        assert_eq!((ledger.next_receipt(), ledger.in_flight()), (Some(Receipt::Live(7)), 0));
    }

    #[test]
    fn only_a_later_ping_confirms_a_message_at_qos_0() {
        let mut ledger = Ledger::new(SECOND);
        ledger.sent(Some(Answer::PingResp));
        ledger.sent(None);
        ledger.ask_for(Receipt::Live(7));
        assert!(ledger.needs_ping());
        ledger.sent(Some(Answer::PingResp));
        ledger.answered(Answer::PingResp);
        assert_eq!(ledger.next_receipt(), None);
        ledger.answered(Answer::PingResp);
        assert_eq!(ledger.next_receipt(), Some(Receipt::Live(7)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_is_doubted_during_a_stall_and_for_a_while_after_it() {
        let mut ledger = Ledger::new(2 * SECOND);
        let mut prompt = Vec::new();
        for id in 1..=4 {
            ledger.sent(Some(Answer::PubAck(id)));
            advance(SECOND).await;
            prompt.push(ledger.is_prompt());
        }
        (1..=4).for_each(|id| ledger.answered(Answer::PubAck(id)));
        for id in 5..=7 {
            prompt.push(ledger.is_prompt());
            advance(SECOND).await;
            ledger.sent(Some(Answer::PubAck(id)));
            ledger.answered(Answer::PubAck(id));
        }
        assert_eq!(prompt, [true, true, false, false, false, false, true]);
    }
}
