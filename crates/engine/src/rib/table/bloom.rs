//! A Bloom filter over the prefixes that have had a fault, so that most clean routes need no look-up.

use bgp_inspect_wire::Prefix;

/// Up to this many words a filter stays in the cache, and can afford one for each prefix.
const ROOMY: usize = 32_768;
/// Beyond this many prefixes, as when a table has leaked, it would cost more than it saves. It then passes everything.
const MOST: usize = 100_000;

pub struct Bloom {
    /// Their number is a power of two.
    words: Vec<u64>,
    /// The prefixes that it is sized for.
    capacity: usize,
}

impl Default for Bloom {
    fn default() -> Self {
        Self { words: vec![0], capacity: 2 }
    }
}

impl Bloom {
    /// A filter of these `count` prefixes, with room to grow fourfold.
    pub fn new(count: usize, prefixes: impl Iterator<Item = Prefix>) -> Self {
        if count > MOST {
            return Self { words: vec![u64::MAX], capacity: usize::MAX };
        }
        let capacity = (4 * count).min(MOST);
        let mut filter = Self { words: vec![0; capacity.min(ROOMY).next_power_of_two()], capacity };
        prefixes.for_each(|prefix| filter.add(prefix));
        filter
    }

    /// Whether so many prefixes have gone that a new filter would pass far fewer.
    #[inline]
    pub fn is_oversized_for(&self, count: usize) -> bool {
        count < self.capacity.min(MOST) / 16
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    fn word(words: &[u64], fingerprint: u32) -> usize {
        (fingerprint >> 6) as usize & words.len().wrapping_sub(1)
    }

    #[inline]
    fn bits(fingerprint: u32) -> u64 {
        1 << (fingerprint & 63) | 1 << (fingerprint >> 26)
    }

    #[inline]
    pub fn add(&mut self, prefix: Prefix) {
        let word = Self::word(&self.words, prefix.fingerprint());
        self.words[word] |= Self::bits(prefix.fingerprint());
    }

    #[inline]
    pub fn may_hold(&self, fingerprint: u32) -> bool {
        Self::test(Some(self))(fingerprint)
    }

    /// The same, for a loop. No filter holds nothing.
    #[inline]
    pub fn test(filter: Option<&Self>) -> impl Fn(u32) -> bool + Copy {
        let words = filter.map_or(&[][..], |filter| &filter.words);
        move |print| words.get(Self::word(words, print)).is_some_and(|word| !word & Self::bits(print) == 0)
    }
}
