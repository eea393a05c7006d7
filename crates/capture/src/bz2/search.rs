//! Finds where blocks may begin. Nothing but a magic number marks one, at any bit, and data can hold that number too.

use super::bits::Bits;
use super::block::{BLOCK_MAGIC, END_MAGIC, MAGIC_BITS};

/// For each pair of bytes, whether it can lie wholly inside a magic number.
static PAIRS: [u8; 1 << 13] = {
    let (mut pairs, mut shift) = ([0; 1 << 13], 0);
    while shift <= MAGIC_BITS - 16 {
        let (block, end) = ((BLOCK_MAGIC >> shift) as u16, (END_MAGIC >> shift) as u16);
        pairs[block as usize / 8] |= 1 << (block % 8);
        pairs[end as usize / 8] |= 1 << (end % 8);
        shift += 1;
    }
    pairs
};

/// The first bit, at `from` or later, of a whole magic number: that of a block, or of a stream's end.
pub fn next_magic(bytes: &[u8], from: usize) -> Option<usize> {
    // Wherever 48 bits lie, they cover the first two bytes of some group of four.
    let last = (bytes.len() * 8).checked_sub(MAGIC_BITS)?;
    (from.div_ceil(32) * 4..bytes.len() - 1).step_by(4).find_map(|index| {
        let pair = usize::from(u16::from_be_bytes([bytes[index], bytes[index + 1]]));
        if PAIRS[pair / 8] >> (pair % 8) & 1 == 0 {
            return None;
        }
        ((index * 8).saturating_sub(31).max(from)..=(index * 8).min(last))
            .find(|&bit| matches!(Bits::new(bytes, bit).take(MAGIC_BITS), BLOCK_MAGIC | END_MAGIC))
    })
}
