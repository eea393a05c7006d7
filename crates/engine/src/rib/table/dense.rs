//! Where a large table keeps most of its routes: the IPv4 prefixes from /16 to /24, with no path id.
//!
//! A /16 holds 511 such prefixes. It has a bit for each, and the values of those that are set lie side by side in the
//! same order. So finding a route takes no search, and its key takes no memory.

use bgp_inspect_wire::Route;

const BLOCKS: usize = 1 << 16;
const WORD: usize = u64::BITS as usize;

/// A prefix's place in its /16, where each comes just before its more specific ones.
const fn place(third_octet: u8, length: u8) -> usize {
    2 * third_octet as usize - third_octet.count_ones() as usize + (length as usize - 16)
}

/// The third octet and the length at each place.
static PREFIXES: [[u8; 2]; 8 * WORD] = {
    let (mut prefixes, mut at) = ([[0; 2]; 8 * WORD], 0);
    while at < 256 * 9 {
        let (octet, length) = ((at / 9) as u8, 16 + (at % 9) as u8);
        if octet.trailing_zeros() >= 24 - length as u32 {
            prefixes[place(octet, length)] = [octet, length];
        }
        at += 1;
    }
    prefixes
};

/// A route that belongs here.
#[derive(Clone, Copy)]
pub struct DenseKey {
    block: u16,
    place: usize,
}

impl DenseKey {
    /// From the word that [`Route::packed`] gives.
    #[inline]
    pub fn new(word: u64) -> Option<Self> {
        let length = (word >> 24) as u8;
        (matches!(length, 16..=24) && word as u32 & Route::MAX_PACKED_ID == 0)
            .then(|| Self { block: (word >> 48) as u16, place: place((word >> 40) as u8, length) })
    }

    fn packed(self) -> u64 {
        let [octet, length] = PREFIXES[self.place].map(u64::from);
        u64::from(self.block) << 48 | octet << 40 | length << 24
    }
}

#[derive(Debug)]
struct Slash16<V> {
    present: [u64; 8],
    values: Vec<V>,
}

impl<V> Slash16<V> {
    /// Where a place's value is, or else where it would go.
    #[inline]
    fn find(&self, place: usize) -> Result<usize, usize> {
        let (word, bit) = (place / WORD, 1 << (place % WORD));
        let before = |(index, bits): (usize, &u64)| if index < word { bits.count_ones() } else { 0 };
        let rank =
            self.present.iter().enumerate().map(before).sum::<u32>() + (self.present[word] & (bit - 1)).count_ones();
        if self.present[word] & bit == 0 { Err(rank as usize) } else { Ok(rank as usize) }
    }

    fn iter_from(&self, place: usize) -> impl Iterator<Item = (usize, &V)> {
        let (mut word, mut bits) = (place / WORD, self.present[place / WORD] & u64::MAX << (place % WORD));
        let (Ok(rank) | Err(rank)) = self.find(place);
        self.values[rank..].iter().map(move |value| {
            while bits == 0 {
                word += 1;
                bits = self.present[word];
            }
            let place = word * WORD + bits.trailing_zeros() as usize;
            bits &= bits - 1;
            (place, value)
        })
    }
}

#[derive(Debug)]
pub struct DenseMap<V> {
    /// For each /16, where it is in `blocks`. The first of those stays empty, and stands for all that have had no route.
    directory: Box<[u32]>,
    blocks: Vec<Slash16<V>>,
    /// No /16 before this one has a route.
    lowest: usize,
    len: usize,
}

impl<V> Default for Slash16<V> {
    fn default() -> Self {
        Self { present: [0; 8], values: Vec::new() }
    }
}

impl<V> Default for DenseMap<V> {
    fn default() -> Self {
        Self { directory: vec![0; BLOCKS].into(), blocks: vec![Slash16::default()], lowest: BLOCKS, len: 0 }
    }
}

impl<V> DenseMap<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn index(&self, key: DenseKey) -> usize {
        self.directory[usize::from(key.block)] as usize
    }

    #[inline]
    pub fn get(&self, key: DenseKey) -> Option<&V> {
        let block = &self.blocks[self.index(key)];
        block.values.get(block.find(key.place).ok()?)
    }

    pub fn get_mut(&mut self, key: DenseKey) -> Option<&mut V> {
        let index = self.index(key);
        let rank = self.blocks[index].find(key.place).ok()?;
        self.blocks[index].values.get_mut(rank)
    }

    #[inline]
    pub fn get_or_insert_with(&mut self, key: DenseKey, value: impl FnOnce() -> V) -> &mut V {
        if self.index(key) == 0 {
            self.directory[usize::from(key.block)] = self.blocks.len() as u32;
            self.blocks.push(Slash16::default());
        }
        let index = self.index(key);
        let block = &mut self.blocks[index];
        let rank = block.find(key.place).unwrap_or_else(|rank| {
            block.present[key.place / WORD] |= 1 << (key.place % WORD);
            block.values.insert(rank, value());
            self.lowest = self.lowest.min(key.block.into());
            self.len += 1;
            rank
        });
        &mut block.values[rank]
    }

    #[inline]
    pub fn remove(&mut self, key: DenseKey) -> Option<V> {
        let index = self.index(key);
        let block = &mut self.blocks[index];
        let value = block.values.remove(block.find(key.place).ok()?);
        block.present[key.place / WORD] &= !(1 << (key.place % WORD));
        if block.values.len() <= block.values.capacity() / 4 {
            block.values.shrink_to(2 * block.values.len());
        }
        self.len -= 1;
        Some(value)
    }

    /// The first route, packed.
    pub fn first(&mut self) -> Option<u64> {
        let first = self.range((self.lowest.min(BLOCKS - 1) as u64) << 48, u64::MAX).next().map(|(word, _)| word);
        self.lowest = first.map_or(BLOCKS, |word| (word >> 48) as usize);
        first
    }

    /// The routes from one packed word up to another, packed and in order.
    pub fn range(&self, from: u64, to: u64) -> impl Iterator<Item = (u64, &V)> {
        // The first place whose address is in the same /24 as the start.
        let (first, octet) = ((from >> 48) as u16, (from >> 40) as u8);
        let start = place(octet, 24 - octet.trailing_zeros() as u8);
        let routes = (first..=(to >> 48) as u16).flat_map(move |block| {
            let routes = self.blocks[self.directory[usize::from(block)] as usize].iter_from(if block == first {
                start
            } else {
                0
            });
            routes.map(move |(place, value)| (DenseKey { block, place }.packed(), value))
        });
        routes.skip_while(move |(word, _)| *word < from).take_while(move |(word, _)| *word <= to)
    }
}
