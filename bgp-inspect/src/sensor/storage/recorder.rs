//! The thread that records every message on disk, so that a slow disk never slows inspection.
//!
//! Each write is a whole gzip member, so a file can be read at any moment, and a crash costs only the last write.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bgp_inspect_capture::recording;
use bgp_inspect_engine::engine::log::{MessageBlock, Shape};
use bgp_inspect_engine::records::RecordingSummary;
use bgp_inspect_linux::privileges;
use bgp_inspect_output::show::bmp::Introductions;
use bgp_inspect_output::show::mrt;
use bgp_inspect_wire::Time;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::history::{Feed, FeedReader, feed};
use super::recorded::Recorded;

/// How long a message may wait in the engine, and again here.
pub const LAG: Duration = Duration::from_millis(250);
/// The bytes that may wait for the disk. Ten full tables take about half of them.
const MAX_QUEUED: usize = 512 << 20;
/// The most that goes into one gzip member.
const MEMBER: usize = 1 << 20;
/// A file ends at this size or age, and at a sixteenth of the cap.
const FILE_SIZE: u64 = 4 << 20;
const FILE_AGE: Duration = Duration::from_hours(1);
const BLOCK: u64 = 4096;

#[derive(Default)]
struct RecorderCounts {
    offered: AtomicU64,
    written: AtomicU64,
    lost: AtomicU64,
    bytes: AtomicU64,
}

struct Archive {
    directory: PathBuf,
    cap: u64,
    /// With their sizes, the oldest first.
    files: VecDeque<(PathBuf, u64)>,
    total: u64,
    /// The last of them, while it is being written, and its first message's time.
    current: Option<(File, Time)>,
}

impl Archive {
    fn open(directory: &Path, cap: u64) -> io::Result<Self> {
        let sized = |(_, path): (Time, PathBuf)| path.metadata().ok().map(|metadata| (path, metadata.len()));
        let files: VecDeque<(PathBuf, u64)> = recording::files(directory)?.into_iter().filter_map(sized).collect();
        let total = files.iter().map(|(_, size)| size.next_multiple_of(BLOCK)).sum();
        let mut archive = Self { directory: directory.to_owned(), cap, files, total, current: None };
        archive.make_room(0)?;
        Ok(archive)
    }

    fn make_room(&mut self, needed: u64) -> io::Result<()> {
        while self.total + needed > self.cap && self.files.len() > usize::from(self.current.is_some()) {
            match fs::remove_file(&self.files[0].0) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => self.total -= self.files.pop_front().map_or(0, |(_, size)| size.next_multiple_of(BLOCK)),
            }
        }
        Ok(())
    }

    fn write(&mut self, records: &[u8], first: Time) -> io::Result<()> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(records)?;
        let member = encoder.finish()?;
        let last = self.files.back();
        let is_open = last.is_some_and(|(path, size)| *size < FILE_SIZE.min(self.cap / 16) && path.exists());
        self.current.take_if(|(_, began)| !is_open || first - *began > FILE_AGE || *began - first > FILE_AGE);
        if self.current.is_none() && last.is_some_and(|(path, _)| !path.exists()) {
            log::warn!("the recording in {} was deleted, and begins again", self.directory.display());
            fs::create_dir_all(&self.directory)?;
            *self = Self::open(&self.directory, self.cap)?;
        }
        self.make_room(member.len() as u64 + BLOCK)?;
        if self.current.is_none() {
            fs::create_dir_all(&self.directory)?;
            let mut names =
                (0..).map(|micros| self.directory.join(recording::file_name(first + Duration::from_micros(micros))));
            let path = names.find(|path| !path.exists()).unwrap_or_default();
            self.current = Some((File::options().append(true).create_new(true).mode(0o640).open(&path)?, first));
            self.files.push_back((path, 0));
        }
        let (Some((file, _)), Some((_, size))) = (&mut self.current, self.files.back_mut()) else { return Ok(()) };
        // Half a member would hide all that follows it.
        file.write_all(&member).inspect_err(|_| _ = file.set_len(*size))?;
        self.total += (*size + member.len() as u64).next_multiple_of(BLOCK) - size.next_multiple_of(BLOCK);
        *size += member.len() as u64;
        Ok(())
    }

    fn serve(mut self, mut earlier: Recorded, blocks: &FeedReader, counts: &RecorderCounts) {
        privileges::yield_priority();
        let mut records = Vec::new();
        let mut failing = false;
        let mut first = Time::NEVER;
        let mut began = Instant::now();
        let mut messages = 0;
        let mut introduced = Introductions::default();
        loop {
            counts.bytes.store(self.total, Relaxed);
            let next = blocks.next(if messages == 0 { FILE_AGE } else { LAG.saturating_sub(began.elapsed()) });
            if let Some((_, Some(block))) = &next {
                began = if messages == 0 { Instant::now() } else { began };
                messages += block.count();
                for logged in block.iter().filter(|logged| logged.shape != Shape::Again) {
                    let start = records.len();
                    mrt::message(&mut records, &logged, &mut introduced);
                    if earlier.has(&records[start..], logged.time) {
                        records.truncate(start);
                    } else {
                        first = first.min(logged.time);
                    }
                }
            }
            let is_due =
                began.elapsed() >= LAG || records.len() >= MEMBER.min(self.cap as usize / 16) || next.is_none();
            if messages != 0 && is_due {
                let result = if records.is_empty() { Ok(()) } else { self.write(&records, first) };
                if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                    log::warn!("cannot record in {}: {error}; inspection goes on", self.directory.display());
                }
                failing = result.is_err();
                if failing { &counts.lost } else { &counts.written }.fetch_add(std::mem::take(&mut messages), Relaxed);
                records.clear();
                introduced = Introductions::default();
                first = Time::NEVER;
            }
            if next.is_none() {
                return;
            }
        }
    }
}

/// What another thread needs to read the recording.
#[derive(Clone)]
pub struct Recording {
    pub directory: PathBuf,
    counts: Arc<RecorderCounts>,
}

impl Recording {
    /// Waits until what has been offered so far is dealt with, for as long as that makes progress.
    pub fn catch_up(&self, patience: Duration) {
        let done = || self.counts.written.load(Relaxed) + self.counts.lost.load(Relaxed);
        let offered = self.counts.offered.load(Relaxed);
        let mut progress = (done(), Instant::now());
        while progress.0 < offered && progress.1.elapsed() < patience {
            std::thread::sleep(Duration::from_millis(10));
            progress = if done() == progress.0 { progress } else { (done(), Instant::now()) };
        }
    }
}

pub struct Recorder {
    feed: Feed,
    pub recording: Recording,
    cap: u64,
}

impl Recorder {
    pub fn start(directory: &Path, cap: u64) -> io::Result<Self> {
        let archive = Archive::open(directory, cap)?;
        let (feed, blocks) = feed(MAX_QUEUED);
        let counts = Arc::default();
        let recording = Recording { directory: directory.to_owned(), counts: Arc::clone(&counts) };
        let earlier = Recorded::new(directory);
        std::thread::Builder::new()
            .name("record".to_owned())
            .spawn(move || archive.serve(earlier, &blocks, &counts))?;
        Ok(Self { feed, recording, cap })
    }

    pub fn offer(&self, block: &Arc<MessageBlock>) {
        self.recording.counts.offered.fetch_add(block.count(), Relaxed);
        if !self.feed.offer(block) {
            self.recording.counts.lost.fetch_add(block.count(), Relaxed);
        }
    }

    pub fn summary(&self) -> RecordingSummary {
        let counts = &self.recording.counts;
        let [bytes, messages, lost] = [&counts.bytes, &counts.written, &counts.lost].map(|count| count.load(Relaxed));
        RecordingSummary { directory: self.recording.directory.clone(), bytes, limit: self.cap, messages, lost }
    }
}
