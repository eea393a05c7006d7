//! A file's bytes, decompressed, in constant memory.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;

use nix::poll::{PollFd, PollFlags, poll};

use super::compression::{self, Compression};

const BUFFER: usize = 128 << 10;
/// How long a pipe is waited on at a time, in milliseconds.
pub const PIPE_WAIT: u16 = 250;

/// Counts what is read. A pipe with nothing in it gives `WouldBlock`: at once the first time, then after a wait.
struct ByteSource {
    file: File,
    pipe: bool,
    dry: bool,
    progress: Rc<Cell<u64>>,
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
        self.progress.set(self.progress.get() + count as u64);
        Ok(count)
    }
}

pub struct Input {
    reader: Box<dyn Read>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The offset of the next byte, after decompression.
    pub offset: u64,
}

impl Input {
    pub fn new(reader: Box<dyn Read>) -> Self {
        Self { reader, buffer: vec![0; BUFFER], start: 0, end: 0, offset: 0 }
    }

    /// Opens a path, or standard input for `-`. `progress` gains each byte read from it.
    pub fn open(path: &Path, progress: Rc<Cell<u64>>) -> io::Result<Self> {
        let file =
            if path == Path::new("-") { io::stdin().as_fd().try_clone_to_owned()?.into() } else { File::open(path)? };
        let pipe = !file.metadata()?.is_file();
        Ok(Self::new(Box::new(ByteSource { file, pipe, dry: false, progress })))
    }

    /// Puts a decompressor in front, if the content calls for one.
    pub fn decompressed(mut self) -> io::Result<Self> {
        let Some(compression) = Compression::recognise(self.wait_for(compression::MAGIC)?) else { return Ok(self) };
        let whole = Cursor::new(self.buffer[self.start..self.end].to_vec()).chain(self.reader);
        Ok(Self::new(compression.decoder(whole)))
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
        if self.start != 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.buffer.len() < count {
            self.buffer.resize(count, 0);
        }
        while self.end < count {
            match self.reader.read(&mut self.buffer[self.end..]) {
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
