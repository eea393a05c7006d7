//! The state directory: what is read at a start, and the thread that stores changes, one batch at a time.

mod contents;
mod database;
mod salvage;
mod tables;
mod version1;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use bgp_inspect_engine::rib::CleanRoutes;
pub use contents::Batch;
use contents::Stored;
use database::Database;

use super::saver::DISK_WAIT;

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct StoreStatus {
    busy: AtomicBool,
    failing: AtomicBool,
    failures: AtomicU64,
    /// The file has lost what was stored, and the batch that was being written is dropped.
    emptied: AtomicBool,
}

/// The thread's own state.
struct Writer {
    database: Database,
    directory: PathBuf,
    status: Arc<StoreStatus>,
    /// A version 1 file is left as it is until all that it held is in the database.
    migrating: bool,
}

impl Writer {
    fn start_afresh(&mut self, damage: Option<&anyhow::Error>) -> Result<()> {
        self.database.discard(damage)?;
        self.status.emptied.store(true, Ordering::Release);
        Ok(())
    }

    /// Without a batch, only looks whether the file is still there.
    fn write(&mut self, batch: Option<&Batch>) -> Result<()> {
        if self.database.is_gone() {
            log::warn!(
                "the state file in {} was deleted, replaced or cut short, and is made again",
                self.directory.display()
            );
            self.start_afresh(None)?;
        }
        let Some(batch) = batch.filter(|_| !self.status.emptied.load(Ordering::Acquire)) else { return Ok(()) };
        if let Some(recording) = &batch.recording {
            recording.catch_up(DISK_WAIT);
        }
        tables::remove(&self.directory)?;
        match self.database.write(batch) {
            Err(error) if database::is_damage(&error) => self.start_afresh(Some(&error))?,
            Ok(()) if self.migrating && batch.is_last => {
                version1::retire(&self.directory)?;
                self.migrating = false;
            }
            written => written?,
        }
        Ok(())
    }

    /// Tries until it works. Meanwhile the engine keeps a note of what else changes.
    fn persist(&mut self, batch: Option<&Batch>) {
        while let Err(error) = self.write(batch) {
            self.status.failures.fetch_add(1, Ordering::Relaxed);
            if !self.status.failing.swap(true, Ordering::Relaxed) {
                log::warn!("cannot write in {}: {error:#}; inspection goes on", self.directory.display());
            }
            std::thread::sleep(RETRY);
        }
        if self.status.failing.swap(false, Ordering::Relaxed) {
            log::info!("the state can be stored again");
        }
    }

    fn serve(mut self, batches: &Receiver<Option<Batch>>) {
        for batch in batches {
            self.persist(batch.as_ref());
            self.status.busy.store(false, Ordering::Release);
        }
    }
}

pub struct Store {
    directory: PathBuf,
    batches: Sender<Option<Batch>>,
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

    pub fn open(directory: &Path) -> Result<(Self, Stored)> {
        let (mut database, current, damaged) = Database::open(directory)?;
        let old = version1::read(directory)?;
        let migrating = old.is_some();
        if migrating {
            database.discard(None)?;
        }
        let status = Arc::new(StoreStatus { emptied: (damaged || migrating).into(), ..StoreStatus::default() });
        let writer = Writer { database, directory: directory.to_owned(), status: Arc::clone(&status), migrating };
        let (batches, queue) = mpsc::channel();
        let thread = std::thread::Builder::new().name("store".to_owned()).spawn(move || writer.serve(&queue))?;
        Ok((Self { directory: directory.to_owned(), batches, status, thread }, old.unwrap_or(current)))
    }

    /// The clean routes that the last run wrote, if it stopped in good order. Read them before the first batch.
    pub fn clean_routes(&self) -> impl Iterator<Item = CleanRoutes> + use<> {
        tables::read(&self.directory)
    }

    /// Writes them, after the last batch.
    pub fn write_clean_routes(&self, routes: impl Iterator<Item = CleanRoutes>) -> Result<()> {
        tables::write(&self.directory, routes)
    }

    /// Whether everything must be stored again. Call this only while the store is idle.
    pub fn take_emptied(&self) -> bool {
        self.status.emptied.swap(false, Ordering::AcqRel)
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
        drop(self.batches);
        while !self.thread.is_finished() && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Call this only while the store is idle. Without a batch, the store only looks whether its file is still there.
    pub fn write(&self, batch: Option<Batch>) {
        self.status.busy.store(true, Ordering::Release);
        if self.batches.send(batch).is_err() {
            self.status.failures.fetch_add(1, Ordering::Relaxed);
        }
    }
}
