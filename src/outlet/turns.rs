//! Keeps greedy clients from filling the outlets' thread.
//!
//! The runtime serves every task that is ready before it looks at sockets and timers again. So a
//! hundred clients that merely yield still put a hundred turns before a PLC's request. Here they
//! wait asleep, and one at a time is ready.

use tokio::sync::{Mutex, MutexGuard};

/// Hands out turns in the order in which they were asked for.
#[derive(Default)]
pub struct Turns(Mutex<()>);

impl Turns {
    /// The turn lasts as long as the guard. Never wait for a client meanwhile.
    pub async fn take(&self) -> MutexGuard<'_, ()> {
        let turn = self.0.lock().await;
        // Whatever has become due since the last turn goes first.
        tokio::task::yield_now().await;
        turn
    }
}
