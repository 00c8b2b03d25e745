//! The files that a config names: each is read once, and together they take bounded memory.

use std::any::Any;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::{Problem, Source};

/// A small profile that many devices name multiplies, so a limit on each file is not enough.
const MOST_MEMORY: usize = 256 << 20;

/// It lives for one reading of a config, so a reload sees every change.
#[derive(Default)]
pub struct NamedFiles {
    sources: Mutex<HashMap<PathBuf, Result<Arc<Source>, Problem>>>,
    meanings: Mutex<HashMap<PathBuf, Arc<dyn Any + Send + Sync>>>,
    memory: AtomicUsize,
}

impl NamedFiles {
    pub fn read(&self, path: &Path) -> Result<Arc<Source>, Problem> {
        let read = || {
            self.reserve(0)?;
            let source = Source::read(path)?;
            self.reserve(source.text.len()).map(|()| source)
        };
        self.sources.lock().entry(path.into()).or_insert_with(read).clone()
    }

    /// What `parse` made of the file when it was first asked for.
    pub fn parsed<T: Any + Send + Sync>(&self, file: &Source, parse: impl FnOnce() -> T) -> Arc<T> {
        let known = self.meanings.lock().get(&file.path).cloned();
        known.and_then(|known| known.downcast().ok()).unwrap_or_else(|| {
            let parsed = Arc::new(parse());
            self.meanings.lock().insert(file.path.clone(), parsed.clone());
            parsed
        })
    }

    /// Counts memory that is about to be taken. Once it has failed, it always fails.
    pub fn reserve(&self, bytes: usize) -> Result<(), Problem> {
        let add = |before: usize| Some(before.saturating_add(bytes));
        let _ = self.memory.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
        if self.memory.load(Ordering::Relaxed) <= MOST_MEMORY {
            return Ok(());
        }
        Err(Problem::error("the devices' profiles and tags are too large together")
            .help("take the tags that nobody reads out of the profiles"))
    }
}
