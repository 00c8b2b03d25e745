//! Spares a busy connection the wake-ups for the broker's acknowledgements.
//!
//! The socket is told to wake nobody for fewer bytes than the shortest message has. So a command
//! still wakes the task at once, while acknowledgements are read after the next write or check.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use nix::sys::socket::setsockopt;
use nix::{setsockopt_impl, sockopt_impl};
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::Instant;

/// A connection is busy if its writes follow each other this closely. On a slower one the kernel would
/// confirm unread bytes late, and a broker that uses Nagle's algorithm would hold commands back.
const BUSY_PERIOD: Duration = Duration::from_millis(25);
const FEWEST_WRITES: u32 = 8;

/// What a message has besides its topic: its type, its length, and the topic's length.
const MESSAGE_HEADER: usize = 4;

sockopt_impl!(WakeThreshold, SetOnly, libc::SOL_SOCKET, libc::SO_RCVLOWAT, usize);

pub struct LazyAcks {
    /// Of the filters that are subscribed to.
    filter_lengths: Vec<usize>,
    writes: u32,
    last_check: Instant,
    is_busy: bool,
    /// How many bytes it takes to wake the task.
    threshold: usize,
    is_read_due: bool,
}

impl LazyAcks {
    pub fn new() -> Self {
        Self {
            filter_lengths: Vec::new(),
            writes: 0,
            last_check: Instant::now(),
            is_busy: false,
            threshold: 1,
            is_read_due: false,
        }
    }

    pub fn subscribed(&mut self, filter: &str) {
        self.filter_lengths.push(filter.len());
    }

    pub fn unsubscribed(&mut self, filter: &str) {
        if let Some(at) = self.filter_lengths.iter().position(|length| *length == filter.len()) {
            self.filter_lengths.swap_remove(at);
        }
    }

    pub fn wrote(&mut self) {
        self.writes = self.writes.saturating_add(1);
        self.is_read_due = self.threshold > 1;
    }

    /// Judges the connection by its writes since the last check.
    pub fn check(&mut self) {
        let (writes, now) = (std::mem::take(&mut self.writes), Instant::now());
        self.is_busy = writes >= FEWEST_WRITES && now - self.last_check <= BUSY_PERIOD * writes;
        (self.last_check, self.is_read_due) = (now, self.threshold > 1);
    }

    /// While this holds, checks must be frequent: the last acknowledgements wait for one.
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    /// Reads what has arrived without a wake-up, if that is due. `None` if there is nothing.
    /// `may_wait` tells that nothing depends on the next few bytes.
    pub fn collect(
        &mut self,
        socket: &TcpStream,
        may_wait: bool,
        buffer: &mut [u8],
    ) -> io::Result<Option<usize>> {
        let shortest = self.filter_lengths.iter().min().filter(|_| self.is_busy && may_wait);
        let threshold = shortest.map_or(1, |topic| MESSAGE_HEADER + topic);
        if threshold != self.threshold {
            setsockopt(socket, WakeThreshold, &threshold)?;
            self.is_read_due |= threshold < self.threshold;
            self.threshold = threshold;
        }
        if !std::mem::take(&mut self.is_read_due) {
            return Ok(None);
        }
        // The runtime would not try, since it has not been told that there is anything to read.
        match (&*SockRef::from(socket)).read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            length => length.map(Some),
        }
    }
}
