//! The thread that saves evidence, so that a slow disk never slows inspection.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use bgp_inspect_engine::records::Alert;
use bgp_inspect_engine::rules::Violation;
use bgp_inspect_output::show::evidence::capture;
use bgp_inspect_wire::Time;

const PREFIX: &str = "alert-";
const SUFFIX: &str = ".pcapng";
/// A file takes at least this much of the disk.
const BLOCK: u64 = 4096;
/// The bytes that may wait for the disk. That is room for the evidence of every alert that can fire at once, many times over.
const MAX_QUEUED: usize = 64 << 20;

struct EvidenceFile {
    /// What follows the time in the file's name.
    about: String,
    bytes: Vec<u8>,
    /// The most that the directory may hold.
    cap: u64,
}

/// Our files in the directory. Their names begin with their time, so the oldest come first.
struct Directory {
    path: PathBuf,
    sizes: BTreeMap<String, u64>,
    total: u64,
    latest: Time,
}

impl Directory {
    fn read(path: PathBuf) -> io::Result<Self> {
        let ours = |entry: fs::DirEntry| {
            let name = entry
                .file_name()
                .into_string()
                .ok()
                .filter(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX))?;
            Some((name, entry.metadata().ok()?.len().next_multiple_of(BLOCK)))
        };
        let sizes: BTreeMap<String, u64> = fs::read_dir(&path)?.flatten().filter_map(ours).collect();
        Ok(Self { path, total: sizes.values().sum(), sizes, latest: Time::default() })
    }

    /// Saves a file, after deleting the oldest to stay within the cap.
    fn save(&mut self, file: &EvidenceFile) -> io::Result<()> {
        let size = (file.bytes.len() as u64).next_multiple_of(BLOCK);
        if size > file.cap {
            return Err(io::Error::other("a file is larger than `evidence` in [limits]"));
        }
        while let Some(oldest) = self.sizes.first_entry().filter(|_| self.total + size > file.cap) {
            match fs::remove_file(self.path.join(oldest.key())) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => self.total -= oldest.remove(),
            }
        }
        self.latest = Time::now().max(self.latest + Duration::from_micros(1));
        let name = format!("{PREFIX}{}-{}{SUFFIX}", self.latest.to_string().replace(['-', ':'], ""), file.about);
        let draft = self.path.join(".draft");
        fs::create_dir_all(&self.path)
            .and_then(|()| fs::write(&draft, &file.bytes))
            .and_then(|()| fs::rename(&draft, self.path.join(&name)))
            .inspect_err(|_| _ = fs::remove_file(&draft))?;
        self.sizes.insert(name, size);
        self.total += size;
        Ok(())
    }
}

#[derive(Default)]
struct WriterCounts {
    queued: AtomicUsize,
    failures: AtomicU64,
}

pub struct EvidenceWriter {
    files: Sender<EvidenceFile>,
    counts: Arc<WriterCounts>,
}

impl EvidenceWriter {
    pub fn start(path: PathBuf) -> io::Result<Self> {
        let (files, queue) = mpsc::channel();
        let mut directory = Directory::read(path)?;
        let writer = Self { files, counts: Arc::default() };
        let counts = Arc::clone(&writer.counts);
        std::thread::Builder::new().name("evidence".to_owned()).spawn(move || {
            let mut failing = false;
            for file in queue {
                let result = directory.save(&file);
                if let Err(error) = &result {
                    counts.failures.fetch_add(1, Ordering::Relaxed);
                    if !failing {
                        log::warn!("cannot write in {}: {error}; inspection goes on", directory.path.display());
                    }
                }
                failing = result.is_err();
                counts.queued.fetch_sub(file.bytes.len(), Ordering::Relaxed);
            }
        })?;
        Ok(writer)
    }

    pub fn queue(&self, alert: &Alert, violation: &Violation, cap: u64) {
        let Ok(bytes) = capture(alert, violation) else {
            self.counts.failures.fetch_add(1, Ordering::Relaxed);
            return;
        };
        let ends = &violation.finding.ends;
        let size = bytes.len();
        let about = format!("{}-{}-{}", alert.rule, ends.src, ends.dst).replace(':', "_");
        let room = self.counts.queued.fetch_add(size, Ordering::Relaxed) < MAX_QUEUED;
        if !room || self.files.send(EvidenceFile { about, bytes, cap }).is_err() {
            self.counts.queued.fetch_sub(size, Ordering::Relaxed);
            self.counts.failures.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Files that could not be written, or found no room in the queue.
    pub fn failures(&self) -> u64 {
        self.counts.failures.load(Ordering::Relaxed)
    }

    pub fn drain(&self, limit: Duration) {
        let began = Instant::now();
        while self.counts.queued.load(Ordering::Relaxed) != 0 && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
