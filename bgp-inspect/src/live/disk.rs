//! The thread that writes the state file and the evidence, so that a slow disk never slows inspection.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::unistd::{AccessFlags, eaccess};

use super::evidence;
use super::state::State;
use crate::alerts::{Alert, Evidence};

const QUEUE: usize = 256;

pub enum Job {
    State(PathBuf, State),
    Evidence(PathBuf, u64, Box<Alert>, Evidence),
    Done(SyncSender<()>),
}

pub struct Disk {
    jobs: SyncSender<Job>,
    failures: Arc<AtomicU64>,
}

/// Creates a directory, and checks that it can be written with the capabilities that we have kept.
pub fn prepare(directory: &Path) -> Result<()> {
    let result =
        fs::create_dir_all(directory).and_then(|()| Ok(eaccess(directory, AccessFlags::W_OK | AccessFlags::X_OK)?));
    result.with_context(|| {
        format!("cannot write in {}: it must belong to the user that runs the sensor", directory.display())
    })
}

impl Disk {
    pub fn start() -> Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let disk = Self { jobs, failures: Arc::default() };
        let failures = Arc::clone(&disk.failures);
        std::thread::Builder::new().name("disk".to_owned()).spawn(move || {
            let mut failing = false;
            for job in queue {
                let (result, directory) = match job {
                    Job::State(directory, state) => (state.save(&directory), directory),
                    Job::Evidence(directory, cap, alert, evidence) => {
                        (evidence::save(&directory, cap, &alert, &evidence), directory)
                    }
                    Job::Done(reply) => {
                        let _ = reply.send(());
                        continue;
                    }
                };
                if let Err(error) = &result {
                    failures.fetch_add(1, Ordering::Relaxed);
                    if !failing {
                        log::warn!("cannot write in {}: {error}; inspection goes on", directory.display());
                    }
                }
                failing = result.is_err();
            }
        })?;
        Ok(disk)
    }

    pub fn queue(&self, job: Job) {
        if self.jobs.try_send(job).is_err() {
            self.failures.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Files that could not be written, or found no room in the queue.
    pub fn failures(&self) -> u64 {
        self.failures.load(Ordering::Relaxed)
    }

    pub fn drain(&self) {
        let (reply, done) = mpsc::sync_channel(1);
        self.queue(Job::Done(reply));
        let _ = done.recv_timeout(Duration::from_secs(5));
    }
}
