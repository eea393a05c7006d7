//! A Bloom filter over a few prefixes, so that most routes need no look-up to show that they are not among them.

use bgp_inspect_wire::Prefix;

/// Up to this many words a filter stays in the cache, and can afford one for every two prefixes.
const ROOMY: usize = 32_768;
/// Beyond this many prefixes, as when a table has leaked, it would cost more than it saves. It then passes everything.
const MOST: usize = 100_000;

/// The default holds nothing.
#[derive(Clone, Default)]
pub struct Bloom {
    /// Their number is a power of two.
    words: Vec<u64>,
    /// The prefixes that it is sized for, and those that have been added, whether they have gone since or not.
    capacity: usize,
    added: usize,
}

/// A fingerprint's word, and its two bits there.
#[inline]
fn place(words: &[u64], fingerprint: u32) -> (usize, [u32; 2]) {
    ((fingerprint >> 6) as usize & words.len().wrapping_sub(1), [fingerprint & 63, fingerprint >> 26])
}

impl Bloom {
    /// A filter of these `count` prefixes, with room to grow fourfold.
    #[cold]
    pub fn new(count: usize, prefixes: impl Iterator<Item = Prefix>) -> Self {
        if count > MOST {
            return Self { words: vec![u64::MAX], capacity: usize::MAX, added: 0 };
        }
        let words = if count == 0 { Vec::new() } else { vec![0; (2 * count).min(ROOMY).next_power_of_two()] };
        let mut filter = Self { words, capacity: 4 * count, added: 0 };
        prefixes.for_each(|prefix| filter.add(prefix));
        filter
    }

    /// Whether the filter must be made anew, now that it stands for so many prefixes: it is too full, or far too large.
    #[inline]
    pub fn is_unfit_for(&self, count: usize) -> bool {
        self.added > self.capacity || count < self.capacity.min(MOST).div_ceil(16)
    }

    /// The filter may be [unfit](Self::is_unfit_for) after this, and must not be asked until that is seen to.
    #[inline]
    pub fn add(&mut self, prefix: Prefix) {
        let (word, [first, second]) = place(&self.words, prefix.fingerprint());
        if let Some(word) = self.words.get_mut(word) {
            *word |= 1 << first | 1 << second;
        }
        self.added += 1;
    }

    #[inline]
    pub fn may_hold(&self, prefix: Prefix) -> bool {
        Self::test(Some(self))(prefix.fingerprint())
    }

    /// The same by fingerprints, for a loop. No filter holds nothing.
    #[inline]
    pub fn test(filter: Option<&Self>) -> impl Fn(u32) -> bool + Copy {
        let words = filter.map(|filter| &filter.words[..]).filter(|words| !words.is_empty()).unwrap_or(&[0]);
        move |fingerprint| {
            let (word, [first, second]) = place(words, fingerprint);
            words.get(word).is_some_and(|word| {
                word >> first & 1 != 0 && {
                    std::hint::cold_path();
                    word >> second & 1 != 0
                }
            })
        }
    }
}
