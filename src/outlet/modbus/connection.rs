//! Carries a session's bytes over its socket: one read and one write for a few requests, and
//! turns with other connections for more.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Session;
use crate::config::ModbusConfig;
use crate::outlet::turns::Turns;
use crate::status::Client;

/// 170 read requests. A client with fewer outstanding is never taken for a flood.
const BATCH: usize = 2048;

/// A batch of up to ten reads is served at once.
const SMALL_BATCH: usize = 120;

/// A larger one is served in turns of twenty.
const TURN: usize = 240;

/// Reads that come back full for this long mean that the client sends faster than it is served.
const FLOOD: Duration = Duration::from_millis(250);

/// A request can age unseen through two batches: the one before it, and its own.
const SLOW_BATCH: Duration = Duration::from_millis(125);

/// Requests count as fresh again once there has been no backlog for this long.
const CATCH_UP: Duration = Duration::from_secs(1);

/// After this silence within a frame, what follows is more likely a new request than the rest.
const FRAME_PAUSE: Duration = Duration::from_secs(5);

pub async fn serve(
    stream: TcpStream,
    session: Session,
    client: Arc<Client>,
    config: watch::Receiver<ModbusConfig>,
    turns: Arc<Turns>,
) {
    let backlog = Backlog::default();
    let mut connection = Connection { stream, session, client, config, out: Vec::new(), backlog };
    let ended = connection.converse(&turns).await;
    // A client that has stopped sending may still listen.
    let _ = connection.finish().await;
    if let Err(error) = ended {
        tracing::debug!(peer = %connection.client.address, %error, "Modbus TCP connection ends");
    }
}

struct Connection {
    stream: TcpStream,
    session: Session,
    client: Arc<Client>,
    config: watch::Receiver<ModbusConfig>,
    out: Vec<u8>,
    backlog: Backlog,
}

/// Tells when requests have aged in the network's buffers, where nobody saw them arrive.
#[derive(Default)]
struct Backlog {
    seen_at: Option<Instant>,
    full_since: Option<Instant>,
}

impl Backlog {
    /// Notes a read, and returns whether its bytes may be old.
    fn note_read(&mut self, is_full: bool, now: Instant) -> bool {
        self.full_since = is_full.then(|| self.full_since.unwrap_or(now));
        self.seen_at.take_if(|at| now - *at >= CATCH_UP);
        if self.full_since.is_some_and(|since| self.seen_at.is_some() || now - since > FLOOD) {
            self.seen_at = Some(now);
        }
        self.seen_at.is_some()
    }

    /// Notes a turn for the batch that was read at `read_at`, and returns whether it may be old.
    fn note_turn(&mut self, read_at: Instant, now: Instant) -> bool {
        if now - read_at > SLOW_BATCH || self.full_since.is_some_and(|since| now - since > FLOOD) {
            self.seen_at = Some(now);
        }
        self.seen_at.is_some()
    }
}

impl Connection {
    async fn converse(&mut self, turns: &Turns) -> io::Result<()> {
        let mut buffer = [0; BATCH];
        let mut last_heard = Instant::now();
        loop {
            let length = if self.session.awaits_write() {
                tokio::select! {
                    biased;
                    () = self.session.finish_write(&mut self.out) => {
                        self.client.note_activity(0, Instant::now());
                        self.flush().await?;
                        continue;
                    }
                    length = self.stream.read(&mut buffer) => length?,
                }
            } else {
                self.stream.read(&mut buffer).await?
            };
            let now = Instant::now();
            if length == 0 {
                return Ok(());
            }
            if self.session.has_partial_frame() && now - last_heard > FRAME_PAUSE {
                return Err(io::Error::other("a frame stopped halfway"));
            }
            last_heard = now;
            self.session.is_behind = self.backlog.note_read(length == BATCH, now);
            let batch = &buffer[..length];
            if length <= SMALL_BATCH {
                self.receive(batch, now)?;
                if self.flush().await? {
                    last_heard = Instant::now();
                }
            } else {
                self.serve_in_turns(batch, now, turns).await?;
                last_heard = Instant::now();
            }
        }
    }

    async fn serve_in_turns(
        &mut self,
        batch: &[u8],
        read_at: Instant,
        turns: &Turns,
    ) -> io::Result<()> {
        for part in batch.chunks(TURN) {
            // Not held while serving: another thread may take the next turn meanwhile.
            drop(turns.take().await);
            let now = Instant::now();
            self.session.is_behind = self.backlog.note_turn(read_at, now);
            self.receive(part, now)?;
            self.flush().await?;
        }
        Ok(())
    }

    fn receive(&mut self, bytes: &[u8], now: Instant) -> io::Result<()> {
        self.follow_reload()?;
        if let frames @ 1.. =
            self.session.receive(bytes, &mut self.out).map_err(io::Error::other)?
        {
            self.client.note_activity(frames, now);
        }
        Ok(())
    }

    /// Called before each turn, so that no request after a reload meets the old rules.
    fn follow_reload(&mut self) -> io::Result<()> {
        if self.config.has_changed().unwrap_or(false) {
            let (config, peer) = (self.config.borrow_and_update(), self.client.address.ip());
            if !config.may_read(peer) {
                return Err(io::Error::other("its address is no longer in read_from"));
            }
            self.client.set_may_write(config.may_write(peer));
            self.session.follow(&config, peer);
        }
        Ok(())
    }

    async fn finish(&mut self) -> io::Result<()> {
        self.flush().await?;
        while self.session.awaits_write() {
            self.session.finish_write(&mut self.out).await;
            self.flush().await?;
        }
        Ok(())
    }

    /// Returns whether it had to wait for the client.
    async fn flush(&mut self) -> io::Result<bool> {
        let attempt = if self.out.is_empty() { Ok(0) } else { self.stream.try_write(&self.out) };
        let sent = match attempt {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            sent => sent?,
        };
        let waits = sent < self.out.len();
        if waits {
            // A client that does not read is idle, whatever it has asked for.
            self.client.set_awaits_write(false);
            self.stream.write_all(&self.out[sent..]).await?;
            self.backlog.seen_at = Some(Instant::now());
        }
        self.out.clear();
        self.client.set_awaits_write(self.session.awaits_write());
        Ok(waits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_fresh_but_a_flood_is_a_backlog_until_a_second_after_it_ends() {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        for (ms, is_full, is_old) in [
            (0, true, false),
            (200, false, false),
            (300, true, false),
            (600, true, true),
            (1500, false, true),
            (1600, false, false),
        ] {
            let now = start + Duration::from_millis(ms);
            assert_eq!(backlog.note_read(is_full, now), is_old, "at {ms} ms");
        }
    }
}
