//! Reads a stream on one of the pool's threads while the engine judges what came before.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use crate::pool;
use crate::pool::{Allowance, lock};

/// Room before a chunk's bytes for the start of a record that the chunk before left unfinished.
pub const HEADROOM: usize = 8 << 10;
const CHUNK: usize = HEADROOM + (128 << 10);

/// Buffers pass between files, as fresh pages are dear. One is made only if none is here, which bounds their number.
static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A piece of decompressed data, which lies in `buffer[HEADROOM..end]`.
pub struct Chunk {
    pub buffer: Vec<u8>,
    pub end: usize,
}

struct ChunkQueue {
    /// Absent while a thread reads from it, and after its end.
    reader: Option<Box<dyn Read + Send>>,
    chunks: VecDeque<Chunk>,
    /// What follows the last chunk.
    ending: Option<io::Result<()>>,
    /// The most chunks to hold.
    depth: usize,
    allowance: Allowance,
    /// Whether the pool has a job for this stream, begun or not.
    scheduled: bool,
    awaited: bool,
}

struct Handover {
    queue: Mutex<ChunkQueue>,
    arrival: Condvar,
}

/// Not for a pipe, on which a thread that other files need could wait for ever.
pub struct ReadAhead(Arc<Handover>);

impl Handover {
    /// Reads one chunk with the lock released. Nothing is done if the reader is not free.
    fn read<'a>(&'a self, mut queue: MutexGuard<'a, ChunkQueue>) -> (MutexGuard<'a, ChunkQueue>, Option<Chunk>) {
        let Some(mut reader) = queue.reader.take() else { return (queue, None) };
        drop(queue);
        let mut chunk = Chunk { buffer: lock(&SPARE).pop().unwrap_or_default(), end: HEADROOM };
        chunk.buffer.resize(CHUNK, 0);
        // Were a decoder to take its thread down, the engine would wait for this chunk for ever.
        let ending = catch_unwind(AssertUnwindSafe(|| chunk.fill(&mut reader)))
            .unwrap_or_else(|_| Some(Err(io::Error::other("the decoder failed"))));
        let reader = ending.is_none().then_some(reader);
        let mut queue = lock(&self.queue);
        queue.reader = reader;
        queue.ending = ending;
        (queue, Some(chunk))
    }

    fn work(&self) {
        let mut queue = lock(&self.queue);
        while queue.reader.is_some() && queue.chunks.len() < queue.depth && queue.allowance.claim(CHUNK) {
            let chunk;
            (queue, chunk) = self.read(queue);
            queue.chunks.extend(chunk);
            if std::mem::take(&mut queue.awaited) {
                self.arrival.notify_one();
            }
        }
        queue.scheduled = false;
    }
}

impl Chunk {
    /// Returns how the stream ended, if it did.
    fn fill(&mut self, reader: &mut impl Read) -> Option<io::Result<()>> {
        while self.end < CHUNK {
            match reader.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Some(Ok(())),
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Some(Err(error)),
            }
        }
        None
    }
}

impl ReadAhead {
    /// Begins at once to read up to about `bytes` ahead.
    pub fn new(reader: Box<dyn Read + Send>, bytes: usize) -> Self {
        let queue = ChunkQueue {
            reader: Some(reader),
            chunks: VecDeque::new(),
            ending: None,
            depth: bytes / CHUNK,
            allowance: Allowance::new(),
            scheduled: false,
            awaited: false,
        };
        let ahead = Self(Arc::new(Handover { queue: Mutex::new(queue), arrival: Condvar::new() }));
        ahead.schedule(&mut lock(&ahead.0.queue));
        ahead
    }

    /// Waits until half is used, so that a thread is woken seldom and for long.
    fn schedule(&self, queue: &mut ChunkQueue) {
        if !queue.scheduled && queue.ending.is_none() && queue.chunks.len() < queue.depth.div_ceil(2) {
            queue.scheduled = true;
            let handover = Arc::downgrade(&self.0);
            pool::spawn(move || {
                if let Some(handover) = handover.upgrade() {
                    handover.work();
                }
            });
        }
    }

    /// `None` is the end. An error is given again to each later call.
    pub fn next(&mut self) -> io::Result<Option<Chunk>> {
        let mut queue = lock(&self.0.queue);
        loop {
            let mut chunk = queue.chunks.pop_front();
            match (&chunk, &queue.ending) {
                (Some(_), _) => queue.allowance.release(CHUNK),
                (None, Some(Ok(()))) => return Ok(None),
                (None, Some(Err(error))) => return Err(io::Error::new(error.kind(), error.to_string())),
                (None, None) => (queue, chunk) = self.0.read(queue),
            }
            if chunk.is_some() {
                self.schedule(&mut queue);
                return Ok(chunk);
            }
            queue.awaited = true;
            queue = self.0.arrival.wait(queue).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

/// Takes a chunk's buffer back.
pub fn recycle(buffer: Vec<u8>) {
    if buffer.len() == CHUNK {
        lock(&SPARE).push(buffer);
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        lock(&self.0.queue).depth = 0;
    }
}
