//! A Bloom filter over the prefixes that have had a fault, so that most clean routes need no look-up.

use crate::message::nlri::Prefix;

/// Up to this many words a filter stays in the cache, and can afford one for each prefix.
const ROOMY: usize = 32_768;

pub struct Filter {
    /// Their number is a power of two.
    words: Vec<u64>,
    /// The prefixes that it is sized for.
    capacity: usize,
}

impl Default for Filter {
    fn default() -> Self {
        Self { words: vec![0], capacity: 2 }
    }
}

impl Filter {
    /// A filter of these `count` prefixes, with room to grow fourfold.
    pub fn new(count: usize, prefixes: impl Iterator<Item = Prefix>) -> Self {
        let capacity = 4 * count;
        let mut filter = Self { words: vec![0; capacity.min(ROOMY).max(capacity / 8).next_power_of_two()], capacity };
        prefixes.for_each(|prefix| filter.add(prefix));
        filter
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    fn word(&self, fingerprint: u32) -> usize {
        (fingerprint >> 6) as usize & (self.words.len() - 1)
    }

    #[inline]
    fn bits(fingerprint: u32) -> u64 {
        1 << (fingerprint & 63) | 1 << (fingerprint >> 26)
    }

    pub fn add(&mut self, prefix: Prefix) {
        let word = self.word(prefix.fingerprint());
        self.words[word] |= Self::bits(prefix.fingerprint());
    }

    #[inline]
    pub fn may_hold(&self, fingerprint: u32) -> bool {
        !self.words[self.word(fingerprint)] & Self::bits(fingerprint) == 0
    }
}
