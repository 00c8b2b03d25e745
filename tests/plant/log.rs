//! What the gateway logs during a test. Each test has a thread of its own.

use std::cell::RefCell;
use std::io;

thread_local!(static LOG: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) });

pub struct Log;

struct Writer;

impl io::Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.iter_mut().for_each(|log| log.extend(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Log {
    pub fn start() -> Self {
        let subscriber = tracing_subscriber::fmt().with_writer(|| Writer).with_ansi(false);
        let _ = subscriber.without_time().with_target(false).try_init();
        LOG.set(Some(Vec::new()));
        Self
    }

    /// The lines since the last call, without those of the audit log.
    pub fn take(&self) -> Vec<String> {
        let text = String::from_utf8(LOG.replace(Some(Vec::new())).unwrap()).unwrap();
        let lines = text.lines().map(str::trim).filter(|line| !line.starts_with("INFO write "));
        lines.map(String::from).collect()
    }

    /// Each line since the last call must begin as the next of `expected` does.
    #[track_caller]
    pub fn expect(&self, expected: &[&str]) {
        let lines = self.take();
        let is_alike = lines.iter().zip(expected).all(|(line, start)| line.starts_with(start));
        assert!(is_alike && lines.len() == expected.len(), "{lines:#?}");
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        LOG.set(None);
    }
}
