//! Bits, the most significant first.

/// Reads zeroes beyond the end, so that a caller need only ask once whether it went that far.
#[derive(Clone, Copy)]
pub struct Bits<'a> {
    bytes: &'a [u8],
    pub position: usize,
}

impl<'a> Bits<'a> {
    /// How many of the bits that [`Self::peek`] gives can be relied on.
    pub const PEEKED: u32 = 57;

    pub fn new(bytes: &'a [u8], position: usize) -> Self {
        Self { bytes, position }
    }

    /// The next bits, at the top of a word.
    #[inline]
    pub fn peek(&self) -> u64 {
        let rest = self.bytes.get(self.position / 8..).unwrap_or_default();
        let word = rest.first_chunk().copied().unwrap_or_else(|| padded(rest));
        u64::from_be_bytes(word) << (self.position % 8)
    }

    /// Consumes from 1 to [`Self::PEEKED`] bits.
    #[inline]
    pub fn take(&mut self, count: usize) -> u64 {
        let value = self.peek() >> (64 - count);
        self.position += count;
        value
    }

    #[inline]
    pub fn flag(&mut self) -> bool {
        self.take(1) == 1
    }

    pub fn overran(&self) -> bool {
        self.position > self.bytes.len() * 8
    }
}

#[cold]
fn padded(rest: &[u8]) -> [u8; 8] {
    std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0))
}
