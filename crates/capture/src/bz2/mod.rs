//! bzip2, with its blocks decoded on all cores.
//!
//! The streams are followed in order, each block from where the one before ended. The pool meanwhile decodes whatever
//! looks like a block further on, and such a guess is used only if a block does turn out to begin there.

mod bits;
mod block;
mod column;
mod huffman;
mod runs;
mod search;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};

use bits::Bits;
use block::{BLOCK_MAGIC, BlockError, Bzip2Block, END_MAGIC, MAGIC_BITS};
use search::next_magic;

use crate::error::damaged;
use crate::pool::{Allowance, Deferred, THREADS};

/// Twice what 900,000 of the longest codewords take.
const MAX_BLOCK: usize = 4500 << 10;
/// What a guess is taken to hold: its compressed bytes twice and a piece of its text, for a block of the usual kind.
const GUESS_COST: usize = 2 << 20;
const READ: usize = 64 << 10;

struct Guess {
    start: u64,
    task: Deferred<Result<Bzip2Block, BlockError>>,
}

/// The stream that is being read.
struct StreamState {
    max_rows: usize,
    crc: u32,
}

/// Positions are in bits from the start of the file.
pub struct Bzip2Reader<R> {
    source: R,
    /// The file from `base` on.
    window: Vec<u8>,
    base: u64,
    /// How the source ended, which matters only once the window is used up.
    ending: Option<io::Result<()>>,
    /// Whether a pipe has kept a guess waiting in vain.
    stalled: bool,
    position: u64,
    stream: Option<StreamState>,
    /// Zeros have followed a stream, so nothing else may.
    is_padded: bool,
    block: Bzip2Block,
    /// The block at `position` is known not to end before this.
    tried: u64,
    /// Absent if no guesses are to be made.
    allowance: Option<Allowance>,
    guesses: VecDeque<Guess>,
    /// The last magic number found, for which there is no guess yet, and where the search goes on.
    found: Option<u64>,
    searched: u64,
}

impl<R: Read> Bzip2Reader<R> {
    /// Decodes each block only when it is asked for.
    pub fn new(source: R) -> Self {
        Self {
            source,
            window: Vec::new(),
            base: 0,
            ending: None,
            stalled: false,
            position: 0,
            stream: None,
            is_padded: false,
            block: Bzip2Block::default(),
            tried: 0,
            allowance: None,
            guesses: VecDeque::new(),
            found: None,
            searched: 0,
        }
    }

    /// Begins at once to decode ahead.
    pub fn ahead(source: R) -> Self {
        let mut reader = Self { allowance: Some(Allowance::new()), ..Self::new(source) };
        reader.guess();
        reader
    }

    fn in_window(&self, position: u64) -> usize {
        (position - self.base) as usize
    }

    fn window_end(&self) -> u64 {
        self.base + self.window.len() as u64 * 8
    }

    /// Reads once. Only a dry pipe is an error here.
    fn widen(&mut self) -> io::Result<()> {
        let (used, length) = (self.in_window(self.position) / 8, self.window.len());
        if used > length / 2 {
            self.window.drain(..used);
            self.base += used as u64 * 8;
        }
        let length = self.window.len();
        self.window.resize(length + READ, 0);
        let result = self.source.read(&mut self.window[length..]);
        self.window.truncate(length + result.as_ref().map_or(0, |count| *count));
        match result {
            Ok(0) => self.ending = Some(Ok(())),
            Ok(_) => self.stalled = false,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => self.ending = Some(Err(error)),
        }
        Ok(())
    }

    /// Reads on, as what is at `position` is not whole.
    fn need_more(&mut self) -> io::Result<()> {
        match &self.ending {
            None => self.widen(),
            Some(Ok(())) => Err(ErrorKind::UnexpectedEof.into()),
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }

    fn magic_after(&self, from: u64) -> Option<u64> {
        next_magic(&self.window, self.in_window(from)).map(|bit| self.base + bit as u64)
    }

    /// Where a search must go on once more has been read, since a magic number may lie across the window's end.
    fn unsearched(&self) -> u64 {
        self.window_end().saturating_sub(MAGIC_BITS as u64 - 1)
    }

    /// Hands the pool as many blocks as the allowance covers.
    fn guess(&mut self) {
        // Enough that no thread runs out while the slowest finishes the block that is needed first.
        while self.guesses.len() < *THREADS * 2 + 1
            && self.allowance.as_mut().is_some_and(|allowance| allowance.claim(GUESS_COST))
        {
            let Some((start, end)) = self.next_span() else {
                self.refund();
                return;
            };
            let (first, last) = (self.in_window(start), self.in_window(end));
            let bytes = self.window[first / 8..last.div_ceil(8)].to_vec();
            self.guesses
                .push_back(Guess { start, task: Deferred::start(move || Bzip2Block::decode(&bytes, first % 8)) });
        }
    }

    fn refund(&mut self) {
        if let Some(allowance) = &mut self.allowance {
            allowance.release(GUESS_COST);
        }
    }

    /// From the next block's magic number to the magic number after it.
    fn next_span(&mut self) -> Option<(u64, u64)> {
        self.found = self.found.filter(|found| *found >= self.position);
        self.searched = self.searched.max(self.position);
        let mut dry = false;
        loop {
            if let Some(end) = self.magic_after(self.searched) {
                self.searched = end + 1;
                if let Some(start) = self.found.replace(end)
                    && Bits::new(&self.window, self.in_window(start)).take(MAGIC_BITS) == BLOCK_MAGIC
                {
                    return Some((start, end));
                }
                continue;
            }
            self.searched = self.searched.max(self.unsearched());
            let reach = (self.window_end() - self.position) as usize / 8;
            if self.ending.is_some() || self.stalled || reach > (self.guesses.len() + 1) * GUESS_COST / 2 {
                return None;
            }
            // A pipe holds less than a block, so it runs dry on the way however fast its writer is.
            let was_dry = std::mem::replace(&mut dry, self.widen().is_err());
            self.stalled = was_dry && dry;
        }
    }

    /// The block at `position`, if the pool has it right.
    fn guessed(&mut self) -> Option<Bzip2Block> {
        self.guess();
        while let Some(Guess { start, task }) = self.guesses.pop_front_if(|guess| guess.start <= self.position) {
            let block = (start == self.position).then(|| task.finish());
            self.refund();
            if let Some(Ok(block)) = block {
                self.guess();
                return Some(block);
            }
        }
        None
    }

    fn decode_here(&mut self) -> io::Result<Bzip2Block> {
        self.tried = self.tried.max(self.position + 1);
        loop {
            let start = self.in_window(self.position);
            let too_long = self.window.len() - start / 8 > MAX_BLOCK;
            if too_long || self.ending.is_some() || self.magic_after(self.tried).is_some() {
                match Bzip2Block::decode(&self.window[..self.window.len().min(start / 8 + MAX_BLOCK)], start) {
                    Ok(block) => return Ok(block),
                    Err(BlockError::Short) if !too_long => {}
                    Err(BlockError::Checksum) => return Err(damaged("a bzip2 block fails its checksum")),
                    Err(_) => return Err(damaged("a bzip2 block is malformed")),
                }
            }
            self.tried = self.tried.max(self.unsearched());
            self.need_more()?;
        }
    }

    /// Takes a stream's header, a block or a stream's end, or else reads more. Returns false at the end of the file.
    /// An error leaves the position as it was, so it is met again.
    fn advance(&mut self) -> io::Result<bool> {
        let mut bits = Bits::new(&self.window, self.in_window(self.position));
        let Some(StreamState { max_rows, crc }) = self.stream else {
            let rest = &self.window[bits.position / 8..];
            match rest {
                [] if matches!(self.ending, Some(Ok(()))) => return Ok(false),
                [0, ..] => {
                    self.position += 8 * rest.iter().take_while(|byte| **byte == 0).count() as u64;
                    self.is_padded = true;
                }
                [_, ..] if self.is_padded => return Err(damaged("zeros lie in the middle of a bzip2 stream")),
                [b'B', b'Z', b'h', level @ b'1'..=b'9', ..] => {
                    self.stream = Some(StreamState { max_rows: usize::from(level - b'0') * 100_000, crc: 0 });
                    self.position += 32;
                }
                _ if b"BZh".starts_with(rest) => self.need_more()?,
                _ => return Err(damaged("what follows a bzip2 stream is not another")),
            }
            return Ok(true);
        };
        let (magic, stated) = (bits.take(MAGIC_BITS), bits.take(32) as u32);
        match magic {
            _ if bits.overran() => self.need_more()?,
            BLOCK_MAGIC => {
                self.block = Bzip2Block::default();
                let block = self.guessed().map_or_else(|| self.decode_here(), Ok)?;
                if block.rows > max_rows {
                    return Err(damaged("a bzip2 block is larger than its stream allows"));
                }
                self.stream = Some(StreamState { max_rows, crc: crc.rotate_left(1) ^ stated });
                self.position += block.bits as u64;
                self.tried = 0;
                self.block = block;
            }
            END_MAGIC if stated == crc => {
                self.stream = None;
                self.position = self.base + bits.position.next_multiple_of(8) as u64;
            }
            END_MAGIC => return Err(damaged("a bzip2 stream fails its checksum")),
            _ => return Err(damaged("a bzip2 block lacks its magic number")),
        }
        Ok(true)
    }
}

impl<R: Read> Read for Bzip2Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.block.read(buffer)?;
            if count != 0 || buffer.is_empty() || !self.advance()? {
                return Ok(count);
            }
        }
    }
}
