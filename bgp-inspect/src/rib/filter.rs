//! A one-bit filter over the prefixes that have had a fault, so that most clean routes need no look-up.

use crate::message::nlri::Prefix;

/// Its length is a power of two.
pub struct Filter(Vec<u64>);

impl Default for Filter {
    fn default() -> Self {
        Self(vec![0])
    }
}

impl Filter {
    /// A filter with a word for each of `capacity` prefixes.
    pub fn new(capacity: usize, prefixes: impl Iterator<Item = Prefix>) -> Self {
        let mut filter = Self(vec![0; capacity.next_power_of_two()]);
        prefixes.for_each(|prefix| filter.add(prefix));
        filter
    }

    pub fn capacity(&self) -> usize {
        self.0.len()
    }

    #[inline]
    fn word(&self, fingerprint: u32) -> usize {
        (fingerprint >> 6) as usize & (self.0.len() - 1)
    }

    pub fn add(&mut self, prefix: Prefix) {
        let word = self.word(prefix.fingerprint());
        self.0[word] |= 1 << (prefix.fingerprint() & 63);
    }

    #[inline]
    pub fn may_hold(&self, fingerprint: u32) -> bool {
        self.0[self.word(fingerprint)] >> (fingerprint & 63) & 1 != 0
    }
}
