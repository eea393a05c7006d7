//! The state directory: what is read at a start, and the thread that stores changes, one batch at a time.

mod contents;
mod database;
mod version1;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
pub use contents::Batch;
use contents::Stored;
use database::Database;

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct StoreStatus {
    busy: AtomicBool,
    failing: AtomicBool,
    failures: AtomicU64,
}

impl StoreStatus {
    /// Repeats `attempt` until it works. Meanwhile the engine keeps a note of what else changes.
    fn persist(&self, directory: &Path, mut attempt: impl FnMut() -> Result<()>) {
        while let Err(error) = attempt() {
            self.failures.fetch_add(1, Ordering::Relaxed);
            if !self.failing.swap(true, Ordering::Relaxed) {
                log::warn!("cannot write in {}: {error:#}; inspection goes on", directory.display());
            }
            std::thread::sleep(RETRY);
        }
        if self.failing.swap(false, Ordering::Relaxed) {
            log::info!("the state can be stored again");
        }
        self.busy.store(false, Ordering::Release);
    }
}

pub struct Store {
    batches: Sender<Batch>,
    status: Arc<StoreStatus>,
    thread: JoinHandle<()>,
}

impl Store {
    /// When an earlier run last wrote here, if one did.
    pub fn last_written(directory: &Path) -> Option<SystemTime> {
        ["state.db", "state.db-wal"]
            .iter()
            .filter_map(|name| fs::metadata(directory.join(name)).ok()?.modified().ok())
            .max()
    }

    /// A version 1 file is left as it is until all that it held is in the database.
    pub fn open(directory: &Path) -> Result<(Self, Stored)> {
        let (mut database, current) = Database::open(directory)?;
        let (migration, stored) = match version1::read(directory)? {
            Some(old) => (Some(Batch::holding(&old)), old),
            None => (None, current),
        };
        let (batches, queue) = mpsc::channel::<Batch>();
        let directory: PathBuf = directory.to_owned();
        let shared: Arc<StoreStatus> = Arc::default();
        let status = Arc::clone(&shared);
        status.busy.store(migration.is_some(), Ordering::Release);
        let thread = std::thread::Builder::new().name("store".to_owned()).spawn(move || {
            if let Some(batch) = migration {
                status.persist(&directory, || database.replace(&batch).and_then(|()| version1::retire(&directory)));
            }
            for batch in queue {
                status.persist(&directory, || database.write(&batch));
            }
        })?;
        Ok((Self { batches, status: shared, thread }, stored))
    }

    /// Whether all that the store was given is on the disk.
    pub fn is_idle(&self) -> bool {
        !self.status.busy.load(Ordering::Acquire)
    }

    pub fn is_failing(&self) -> bool {
        self.status.failing.load(Ordering::Relaxed)
    }

    pub fn failures(&self) -> u64 {
        self.status.failures.load(Ordering::Relaxed)
    }

    /// Closes the database, which moves its log into the file. If the disk is stuck, the next start does that.
    pub fn close(self, limit: Duration) {
        let began = Instant::now();
        let idle = self.is_idle();
        drop(self.batches);
        while idle && !self.thread.is_finished() && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Call this only while the store is idle.
    pub fn write(&self, batch: Batch) {
        self.status.busy.store(true, Ordering::Release);
        if self.batches.send(batch).is_err() {
            self.status.failures.fetch_add(1, Ordering::Relaxed);
        }
    }
}
