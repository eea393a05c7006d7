//! A file's bytes, decompressed, in constant memory.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bgp_inspect_wire::Time;
use nix::poll::{PollFd, PollFlags, poll};

use crate::ahead::{Chunk, HEADROOM, ReadAhead, recycle};
use crate::bz2::Bzip2Reader;
use crate::compression;
use crate::compression::Compression;
use crate::pool::THREADS;

const BUFFER: usize = 128 << 10;
/// How far ahead a file is decompressed. This is what lets the next files get on while an earlier one is judged.
const DECOMPRESSED_AHEAD: usize = 16 << 20;
/// How long a pipe is waited on at a time, in milliseconds.
const PIPE_WAIT: u16 = 250;

/// Counts what is read. A pipe with nothing in it gives `WouldBlock`: at once the first time, then after a wait.
struct ByteSource {
    file: File,
    pipe: bool,
    dry: bool,
    progress: Arc<AtomicU64>,
}

impl Read for ByteSource {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.pipe {
            let wait = if self.dry { PIPE_WAIT } else { 0 };
            self.dry = poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLIN)], wait)? == 0;
            if self.dry {
                return Err(ErrorKind::WouldBlock.into());
            }
        }
        let count = self.file.read(buffer)?;
        self.progress.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}

/// Whether other threads may work on a file before its bytes are asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    OnDemand,
    Ahead,
}

enum Supply {
    /// Not yet looked at.
    Raw {
        reader: Box<dyn Read + Send>,
        pace: Pace,
        pipe: bool,
    },
    /// A plain file is read this way, since to fetch it from the cache of another core costs more than to read it.
    Direct(Box<dyn Read + Send>),
    Chunks(ReadAhead),
}

pub struct Input {
    supply: Supply,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The offset of the next byte, after decompression.
    pub offset: u64,
}

impl Input {
    pub fn new(reader: Box<dyn Read + Send>) -> Self {
        Self::with(Supply::Raw { reader, pace: Pace::OnDemand, pipe: false })
    }

    fn with(supply: Supply) -> Self {
        Self { supply, buffer: Vec::new(), start: 0, end: 0, offset: 0 }
    }

    /// Opens a path, or standard input for `-`. `progress` gains each byte read from it.
    pub fn open(path: &Path, pace: Pace, progress: Arc<AtomicU64>) -> io::Result<Self> {
        let file =
            if path == Path::new("-") { io::stdin().as_fd().try_clone_to_owned()?.into() } else { File::open(path)? };
        let pipe = !file.metadata()?.is_file();
        let reader = Box::new(ByteSource { file, pipe, dry: false, progress });
        Ok(Self::with(Supply::Raw { reader, pace: if *THREADS == 1 { Pace::OnDemand } else { pace }, pipe }))
    }

    /// Puts a decompressor in front, if the content calls for one, and starts any work ahead. Only the first call acts.
    pub fn decompressed(mut self) -> io::Result<Self> {
        if !matches!(self.supply, Supply::Raw { .. }) {
            return Ok(self);
        }
        let compression = Compression::recognise(self.wait_for(compression::MAGIC)?);
        let Supply::Raw { reader, pace, pipe } = self.supply else { return Ok(self) };
        let Some(compression) = compression else { return Ok(Self { supply: Supply::Direct(reader), ..self }) };
        let whole = Cursor::new(self.buffer[self.start..self.end].to_vec()).chain(reader);
        Ok(Self::with(match (compression, pace, pipe) {
            (Compression::Bzip2, Pace::Ahead, _) => Supply::Direct(Box::new(Bzip2Reader::ahead(whole))),
            (Compression::Bzip2, ..) | (_, _, true) => Supply::Direct(compression.decoder(whole)),
            // A decoder drops what it made in the read that fails, so the reads must not depend on the pace.
            (_, Pace::OnDemand, _) => Supply::Chunks(ReadAhead::new(compression.decoder(whole), 0)),
            (_, Pace::Ahead, _) => Supply::Chunks(ReadAhead::new(compression.decoder(whole), DECOMPRESSED_AHEAD)),
        }))
    }

    /// Like [`Self::peek`], but waits out a dry pipe.
    pub fn wait_for(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.peek(count).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {}
        self.peek(count)
    }

    /// The next `count` bytes or more, or fewer at the end of the file. Nothing is consumed.
    #[inline]
    pub fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        if self.end - self.start < count {
            self.fill(count)?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    #[cold]
    #[inline(never)]
    fn fill(&mut self, count: usize) -> io::Result<()> {
        while self.end - self.start < count {
            let reader = match &mut self.supply {
                Supply::Raw { reader, .. } | Supply::Direct(reader) => reader,
                Supply::Chunks(ahead) => {
                    let Some(Chunk { mut buffer, end }) = ahead.next()? else { break };
                    let left = &self.buffer[self.start..self.end];
                    if let Some(start) = HEADROOM.checked_sub(left.len()) {
                        buffer[start..HEADROOM].copy_from_slice(left);
                        std::mem::swap(&mut self.buffer, &mut buffer);
                        self.start = start;
                        self.end = end;
                    } else {
                        self.buffer.truncate(self.end);
                        self.buffer.drain(..self.start);
                        self.buffer.extend(&buffer[HEADROOM..end]);
                        self.start = 0;
                        self.end = self.buffer.len();
                    }
                    recycle(buffer);
                    continue;
                }
            };
            if self.start != 0 {
                self.buffer.copy_within(self.start..self.end, 0);
                (self.start, self.end) = (0, self.end - self.start);
            }
            self.buffer.resize(self.buffer.len().max(count).max(BUFFER), 0);
            match reader.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The next `count` bytes, which must all be there.
    #[inline]
    pub fn record(&mut self, count: usize) -> io::Result<&[u8]> {
        self.peek(count)?.get(..count).ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }

    /// Consumes bytes that were peeked at.
    #[inline]
    pub fn take(&mut self, count: usize) -> &[u8] {
        self.start += count;
        self.offset += count as u64;
        &self.buffer[self.start - count..self.start]
    }
}

/// The largest record that is read. A table dump's record for a prefix with thousands of paths is under 1 MiB.
pub const MAX_RECORD: usize = 16 << 20;

/// What a record's header says.
#[derive(Clone, Copy)]
pub struct Head {
    pub size: usize,
    pub time: Option<Time>,
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::GzEncoder;

    use super::*;

    fn packed(length: usize) -> (Vec<u8>, Vec<u8>) {
        let text: Vec<u8> = (0..length).map(|index| (index % 251 + index / 1000) as u8).collect();
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&text).unwrap();
        (text, encoder.finish().unwrap())
    }

    fn input(file: &[u8], pace: Pace) -> Input {
        let reader = Box::new(Cursor::new(file.to_vec()));
        Input::with(Supply::Raw { reader, pace, pipe: false }).decompressed().unwrap()
    }

    /// Takes records of many sizes, some of them larger than a chunk.
    fn records(mut input: Input) -> (Vec<u8>, Option<ErrorKind>) {
        let (mut random, mut text) = (fastrand::Rng::with_seed(1), Vec::new());
        loop {
            let most = [100, 2 * HEADROOM, 3 * BUFFER][random.usize(..20).saturating_sub(17)];
            let size = random.usize(1..most);
            match input.peek(size).map(|bytes| bytes.len().min(size)).map_err(|error| error.kind()) {
                Ok(0) => return (text, None),
                Ok(size) => text.extend(input.take(size)),
                Err(kind) => {
                    assert_eq!(input.peek(size).err().map(|error| error.kind()), Some(kind));
                    return (text, Some(kind));
                }
            }
        }
    }

    #[test]
    fn reading_ahead_changes_nothing() {
        let (text, file) = packed(2_000_000);
        assert!(records(input(&file, Pace::Ahead)) == (text.clone(), None));
        let mut damaged = file.clone();
        damaged[file.len() - 6] ^= 1;
        for (file, kind) in [(&file[..file.len() / 2], ErrorKind::UnexpectedEof), (&damaged, ErrorKind::InvalidInput)] {
            let outcome = records(input(file, Pace::Ahead));
            assert!(!outcome.0.is_empty() && text.starts_with(&outcome.0));
            assert_eq!(outcome.1, Some(kind));
            assert!(outcome == records(input(file, Pace::OnDemand)));
        }
    }

    #[test]
    fn zeros_after_a_stream_are_padding_and_zeros_between_two_are_damage() {
        let (text, gzip) = packed(5000);
        let mut bzip2 = Vec::new();
        bzip2::read::BzEncoder::new(&text[..], bzip2::Compression::fast()).read_to_end(&mut bzip2).unwrap();
        for (file, zeros) in [(&gzip, 1), (&gzip, 200_000), (&bzip2, 1), (&bzip2, 200_000)] {
            for pace in [Pace::Ahead, Pace::OnDemand] {
                let read = |parts: &[&[u8]]| records(input(&parts.concat(), pace));
                assert!(read(&[file, file, &vec![0; zeros]]) == (text.repeat(2), None));
                assert_eq!(read(&[file, &vec![0; zeros], file]).1, Some(ErrorKind::InvalidData));
            }
        }
    }

    #[test]
    fn more_files_than_the_budget_covers_are_read_in_any_order() {
        let (text, file) = packed(600_000);
        let inputs: Vec<Input> = (0..40).map(|_| input(&file, Pace::Ahead)).collect();
        for input in inputs.into_iter().rev() {
            assert!(records(input) == (text.clone(), None));
        }
    }
}
