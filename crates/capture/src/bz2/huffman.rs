//! A block's Huffman codes.

use super::bits::Bits;

/// Two digits of a run's length, 255 places in the move-to-front list, and the end of the block.
const MAX_SYMBOLS: usize = 258;
const MAX_LENGTH: usize = 20;
/// Codes up to this long take one look-up. Six tables of this size leave room in the first-level cache.
const DIRECT: usize = 10;
/// How many symbols are read with one code before the next is selected.
pub const GROUP: usize = 50;

#[derive(Clone, Copy, Default)]
struct Codeword {
    symbol: u16,
    /// Zero for one that is too long to look up.
    length: u8,
}

pub struct Huffman {
    direct: [Codeword; 1 << DIRECT],
    /// For each length, where its codewords end among all the strings of `MAX_LENGTH` bits, and in `symbols`.
    ends: [(usize, usize); MAX_LENGTH + 1],
    /// In the order of their codewords.
    symbols: Vec<u16>,
}

impl Huffman {
    /// Reads the lengths of `count` codewords, each as steps up or down from the one before.
    pub fn read(bits: &mut Bits<'_>, count: usize) -> Option<Self> {
        let mut lengths = [0; MAX_SYMBOLS];
        let mut length = bits.take(5) as usize;
        for slot in lengths.get_mut(..count)? {
            while (1..=MAX_LENGTH).contains(&length) && bits.flag() {
                length = if bits.flag() { length - 1 } else { length + 1 };
            }
            *slot = Some(length).filter(|length| (1..=MAX_LENGTH).contains(length))?;
        }
        let mut symbols: Vec<u16> = (0..count as u16).collect();
        symbols.sort_by_key(|&symbol| lengths[usize::from(symbol)]);
        let mut code = Self { direct: [Codeword::default(); _], ends: [(0, 0); _], symbols };
        let mut end = 0;
        for (index, &symbol) in code.symbols.iter().enumerate() {
            let (start, length) = (end, lengths[usize::from(symbol)]);
            end += 1 << (MAX_LENGTH - length);
            code.ends[length] = (end, index + 1);
            // A code with too many codewords is no fault in itself, as the block may never select it.
            let entries = start >> (MAX_LENGTH - DIRECT)..end >> (MAX_LENGTH - DIRECT);
            if let Some(entries) = code.direct.get_mut(entries).filter(|_| length <= DIRECT) {
                entries.fill(Codeword { symbol, length: length as u8 });
            }
        }
        Some(code)
    }

    /// Reads a group, or up to the symbol `last`, and returns how many came before that.
    #[inline]
    pub fn group(&self, bits: &mut Bits<'_>, last: u16, group: &mut [u16; GROUP]) -> Option<usize> {
        const AT_ONCE: usize = Bits::PEEKED as usize / DIRECT;
        const { assert!(GROUP.is_multiple_of(AT_ONCE)) };
        let mut reader = *bits;
        for (round, slots) in group.as_chunks_mut::<AT_ONCE>().0.iter_mut().enumerate() {
            let mut word = reader.peek();
            for (index, slot) in slots.iter_mut().enumerate() {
                let Codeword { symbol, length } = self.direct[(word >> (64 - DIRECT)) as usize];
                *slot = if length == 0 {
                    let symbol = self.long(&mut reader);
                    word = reader.peek();
                    let Some(symbol) = symbol else {
                        *bits = reader;
                        return None;
                    };
                    symbol
                } else {
                    reader.position += usize::from(length);
                    word <<= length;
                    symbol
                };
                if *slot == last {
                    *bits = reader;
                    return Some(round * AT_ONCE + index);
                }
            }
        }
        *bits = reader;
        Some(GROUP)
    }

    #[inline]
    fn long(&self, bits: &mut Bits<'_>) -> Option<u16> {
        let string = (bits.peek() >> (64 - MAX_LENGTH)) as usize;
        let length = (DIRECT + 1..MAX_LENGTH).find(|&length| string < self.ends[length].0).unwrap_or(MAX_LENGTH);
        bits.position += length;
        let (end, symbols) = self.ends[length];
        let from_last = end.checked_sub(string + 1)? >> (MAX_LENGTH - length);
        self.symbols.get(symbols.checked_sub(from_last + 1)?).copied()
    }
}
