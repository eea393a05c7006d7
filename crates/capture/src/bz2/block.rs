//! One block, decoded and checked with no knowledge of the others.

use std::cell::RefCell;
use std::io::{self, Cursor, Read};

use bzip2::bufread::BzDecoder;

use super::bits::Bits;
use super::column::Column;
use super::huffman::{GROUP, Huffman};
use super::runs;

pub const BLOCK_MAGIC: u64 = 0x3141_5926_5359;
pub const END_MAGIC: u64 = 0x1772_4538_5090;
pub const MAGIC_BITS: usize = 48;
/// Runs can swell a block to 46 MB, so only about this much of it is spelt out at a time.
pub const PIECE: usize = 5 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockError {
    /// The block goes on beyond the bytes that were given.
    Short,
    Malformed,
    Checksum,
}

#[derive(Default)]
pub struct Bzip2Block {
    /// The block's size in the file.
    pub bits: usize,
    /// The block's size with its runs still coded, which the stream's level limits.
    pub rows: usize,
    piece: Vec<u8>,
    given: usize,
    /// What follows `piece`, still coded.
    rest: Vec<u8>,
    /// Stands in for `piece` and `rest` in a randomised block.
    randomised: Option<BzDecoder<Cursor<Vec<u8>>>>,
}

thread_local! {
    static SCRATCH: RefCell<(Column, Vec<u8>)> = RefCell::new((Column::new(), Vec::new()));
}

impl Bzip2Block {
    /// Decodes the block whose magic number is at the bit `start`.
    pub fn decode(bytes: &[u8], start: usize) -> Result<Self, BlockError> {
        SCRATCH.with_borrow_mut(|(column, coded)| {
            let mut bits = Bits::new(bytes, start + MAGIC_BITS);
            let (crc, randomised) = (bits.take(32) as u32, bits.flag());
            let parsed = unsort(&mut bits, column, coded);
            if bits.overran() {
                return Err(BlockError::Short);
            }
            parsed.ok_or(BlockError::Malformed)?;
            let block = Self { bits: bits.position - start, rows: coded.len(), ..Self::default() };
            if randomised {
                let stream = alone(Bits::new(bytes, start), block.bits, crc);
                io::copy(&mut BzDecoder::new(&stream[..]), &mut io::sink()).map_err(|_| BlockError::Checksum)?;
                return Ok(Self { randomised: Some(BzDecoder::new(Cursor::new(stream))), ..block });
            }
            let mut piece = Vec::with_capacity((coded.len() * 2).min(PIECE) + 512);
            let rest = runs::expand(coded, &mut piece, PIECE).to_vec();
            let block = Self { piece, rest, ..block };
            if block.checksum() == crc { Ok(block) } else { Err(BlockError::Checksum) }
        })
    }

    /// The CRC is gzip's in a mirror, and there are processor instructions for that.
    fn checksum(&self) -> u32 {
        let (mut crc, mut mirrored) = (flate2::Crc::new(), [0; 4096]);
        let mut add = |bytes: &[u8]| {
            for chunk in bytes.chunks(mirrored.len()) {
                mirrored.iter_mut().zip(chunk).for_each(|(to, from)| *to = from.reverse_bits());
                crc.update(&mirrored[..chunk.len()]);
            }
        };
        add(&self.piece);
        let (mut rest, mut piece) = (&self.rest[..], Vec::new());
        while !rest.is_empty() {
            rest = runs::expand(rest, &mut piece, 32 << 10);
            add(&piece);
        }
        crc.sum().reverse_bits()
    }

    #[cfg(test)]
    pub fn held(&self) -> usize {
        self.piece.len() + self.rest.len()
    }
}

impl Read for Bzip2Block {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(decoder) = &mut self.randomised {
            return decoder.read(buffer);
        }
        if self.given == self.piece.len() {
            let left = runs::expand(&self.rest, &mut self.piece, PIECE).len();
            self.rest.drain(..self.rest.len() - left);
            self.given = 0;
        }
        let count = buffer.len().min(self.piece.len() - self.given);
        buffer[..count].copy_from_slice(&self.piece[self.given..][..count]);
        self.given += count;
        Ok(count)
    }
}

/// A block as a stream of its own. Only early compressors randomised blocks, so the library is left to undo that.
fn alone(mut block: Bits<'_>, length: usize, crc: u32) -> Vec<u8> {
    let mut stream = b"BZh9".to_vec();
    stream.extend((0..length / 8).map(|_| block.take(8) as u8));
    let odd = length % 8;
    let tail = u128::from(block.take(8) >> (8 - odd)) << 80 | u128::from(END_MAGIC) << 32 | u128::from(crc);
    stream.extend(&(tail << (48 - odd)).to_be_bytes()[..(80 + odd).div_ceil(8)]);
    stream
}

/// The bytes that the block uses, and how many they are.
fn alphabet(bits: &mut Bits<'_>) -> ([u8; 256], usize) {
    let (mut alphabet, mut count) = ([0; 256], 0);
    let sixteens = bits.take(16);
    for high in (0..16).filter(|high| sixteens << high & 0x8000 != 0) {
        for low in (0..16).filter(|_| bits.flag()) {
            alphabet[count] = high << 4 | low;
            count += 1;
        }
    }
    (alphabet, count)
}

/// Which code each group of symbols is in.
fn selectors(bits: &mut Bits<'_>, codes: usize) -> Option<Vec<u8>> {
    let mut recent = [0, 1, 2, 3, 4, 5];
    let count = bits.take(15);
    let select = |_| {
        let place = (bits.peek().leading_ones() as usize).min(codes);
        bits.position += place + 1;
        let code = *recent[..codes].get(place)?;
        (0..place).rev().for_each(|index| recent[index + 1] = recent[index]);
        recent[0] = code;
        Some(code)
    };
    (0..count).map(select).collect()
}

/// Undoes all but the coding of runs.
fn unsort(bits: &mut Bits<'_>, column: &mut Column, coded: &mut Vec<u8>) -> Option<()> {
    let origin = bits.take(24) as usize;
    let (alphabet, used) = alphabet(bits);
    let count = Some(bits.take(3) as usize).filter(|count| used != 0 && (2..=6).contains(count))?;
    let selectors = selectors(bits, count)?;
    let codes = (0..count).map(|_| Huffman::read(bits, used + 2)).collect::<Option<Vec<_>>>()?;
    let (mut writer, mut group) = (column.writer(alphabet), [0; GROUP]);
    for selector in selectors {
        let count = codes[usize::from(selector)].group(bits, used as u16 + 1, &mut group)?;
        if bits.overran() {
            break;
        }
        writer.extend(&group[..count])?;
        if count < GROUP {
            return writer.invert(origin, coded);
        }
    }
    None
}
