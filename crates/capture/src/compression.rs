//! Recognises a compressed stream by its first bytes, and decompresses it.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

use flate2::bufread::GzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::bz2::Bzip2Reader;
use crate::error::damaged;

/// Enough bytes to tell every format.
pub const MAGIC: usize = 6;
/// The most history that a stream may ask for. `xz -9` needs 64 MiB, and `zstd --long` 128.
const MAX_WINDOW: u32 = 256 << 20;

#[derive(Clone, Copy)]
pub enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Compression {
    pub fn recognise(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            // A parallel compressor begins with a frame that is to be skipped (RFC 8878 §3.1.2).
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            _ => return None,
        })
    }

    pub fn decoder(self, source: impl Read + Send + 'static) -> Box<dyn Read + Send> {
        let patient = |source| BufReader::with_capacity(64 << 10, Patient { source, ended: false });
        match self {
            Self::Gzip => {
                let member = Some(GzDecoder::new(BufReader::with_capacity(32 << 10, source)));
                Box::new(Gzip { member, is_padded: false })
            }
            Self::Bzip2 => Box::new(Bzip2Reader::new(source)),
            Self::Xz => Box::new(Xz(XzReader::new_mem_limit(patient(source), true, MAX_WINDOW >> 10))),
            Self::Zstd => {
                let mut frame = FrameDecoder::new();
                frame.set_max_window_size(MAX_WINDOW.into());
                Box::new(Zstd { source: patient(source), frame })
            }
        }
    }
}

/// Opens a file that is read once from start to end, and decompresses it if need be.
pub fn open_decompressed(path: &Path) -> io::Result<Box<dyn Read + Send>> {
    let mut file = File::open(path)?;
    let mut head = Vec::new();
    file.by_ref().take(MAGIC as u64).read_to_end(&mut head)?;
    let compression = Compression::recognise(&head);
    let whole = Cursor::new(head).chain(file);
    Ok(match compression {
        Some(compression) => compression.decoder(whole),
        None => Box::new(whole),
    })
}

/// Any number of members, and then any number of zeros, as a tape or a block device adds.
struct Gzip<R> {
    member: Option<GzDecoder<BufReader<R>>>,
    is_padded: bool,
}

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let count = member.read(buffer)?;
            if count != 0 || buffer.is_empty() {
                return Ok(count);
            }
            let rest = member.get_mut().fill_buf()?;
            match rest.iter().take_while(|byte| **byte == 0).count() {
                _ if rest.is_empty() => break,
                0 if self.is_padded => return Err(damaged("zeros lie in the middle of a gzip stream")),
                0 => self.member = self.member.take().map(|ended| GzDecoder::new(ended.into_inner())),
                zeros => {
                    member.get_mut().consume(zeros);
                    self.is_padded = true;
                }
            }
        }
        Ok(0)
    }
}

/// Waits out a dry pipe, for decoders that cannot take up a block again.
struct Patient<R> {
    source: R,
    ended: bool,
}

impl<R: Read> Read for Patient<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.source.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result.inspect(|count| self.ended = *count == 0),
            }
        }
    }
}

/// The xz decoder reads on past the end of a file that is cut short, and takes what it gets for damage.
struct Xz<R: Read>(XzReader<BufReader<Patient<R>>>);

impl<R: Read> Read for Xz<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.0.read(buffer);
        result.map_err(|error| if self.0.inner().get_ref().ended { ErrorKind::UnexpectedEof.into() } else { error })
    }
}

/// Any number of frames, each checked against its checksum.
struct Zstd<R> {
    source: BufReader<Patient<R>>,
    frame: FrameDecoder,
}

impl<R: Read> Zstd<R> {
    fn failure(&self, error: FrameDecoderError) -> io::Error {
        io::Error::new(
            if self.source.get_ref().ended { ErrorKind::UnexpectedEof } else { ErrorKind::InvalidData },
            error,
        )
    }

    /// Returns false at the end of the stream.
    fn next_frame(&mut self) -> io::Result<bool> {
        if self.frame.get_checksum_from_data().is_some_and(|sum| Some(sum) != self.frame.get_calculated_checksum()) {
            return Err(io::Error::new(ErrorKind::InvalidData, "a zstd frame fails its checksum"));
        }
        while !self.source.fill_buf()?.is_empty() {
            match self.frame.reset(&mut self.source) {
                Ok(()) => return Ok(true),
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                    io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink())?;
                }
                Err(error) => return Err(self.failure(error)),
            }
        }
        Ok(false)
    }
}

impl<R: Read> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if self.frame.is_finished() && !self.next_frame()? {
                return Ok(0);
            }
            let decoded = self.frame.decode_blocks(&mut self.source, BlockDecodingStrategy::UptoBlocks(1));
            decoded.map_err(|error| self.failure(error))?;
        }
        self.frame.read(buffer)
    }
}
