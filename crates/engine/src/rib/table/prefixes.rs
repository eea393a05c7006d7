//! Each prefix that any table holds is kept once, here, and goes by a number everywhere else.
//!
//! Prefixes that differ only in their last eight bits, such as the /17s to /24s of one /16, form a block. A hash finds
//! the block, and a bit for each possible tail finds the prefix. The blocks are in order too, for questions about a range.

use std::hash::BuildHasher;
use std::num::{NonZeroU16, NonZeroU64};

use bgp_inspect_wire::{Family, Prefix};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use triomphe::Arc;

use super::slab::Slab;
use super::sorted::SortedMap;

/// Numbers are given out in the order that prefixes come, so those of one UPDATE mostly lie side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PrefixId(pub u32);

/// Some of the prefixes.
#[derive(Clone, Copy)]
pub enum Among {
    /// A prefix and its more specific ones.
    Within(Prefix),
    /// Those of an AFI that are multicast, labelled or in a VPN.
    BeyondUnicast(u16),
}

impl Among {
    pub fn holds(self, prefix: Prefix) -> bool {
        match self {
            Self::Within(cover) => cover.covers(prefix),
            Self::BeyondUnicast(afi) => prefix.family.afi == afi && prefix.family.safi > 1,
        }
    }
}

/// The prefixes that [split](Prefix::split) into one stem.
#[derive(Clone)]
#[repr(C)]
struct Block {
    stem: Prefix,
    /// In the order of their tails.
    members: Vec<PrefixId>,
    /// For each word of `tails`, the members in the words before it.
    before: [u16; 8],
    tails: [u64; 8],
}

/// A prefix [as a word](Prefix::as_word), or if it is too long for that, its block and its tail.
#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
struct Place(NonZeroU64);

#[derive(Clone, Default)]
pub struct PrefixIndex {
    places: Slab<Place>,
    blocks: Slab<Block>,
    by_stem: Arc<HashTable<u32>>,
    in_order: SortedMap<Prefix, u32>,
    hasher: RandomState,
    /// The number after the last that was asked for, and the last block that was.
    next: u32,
    last_block: u32,
}

/// A tail stands above the two bits that tell the forms of a [`Place`] apart.
const TAIL: NonZeroU64 = NonZeroU64::new(4).expect("not zero");

impl Place {
    #[inline]
    fn prefix(self, blocks: &Slab<Block>) -> Prefix {
        let word = { self.0 }.get();
        match NonZeroU16::new((word / TAIL) as u16).filter(|_| word % TAIL == 0) {
            Some(tail) => blocks[(word >> 32) as u32].stem.join(tail),
            None => Prefix::from_word(word),
        }
    }
}

impl Block {
    /// A tail's place among the members, or else the place where it would go.
    #[inline]
    fn find(&self, tail: NonZeroU16) -> Result<usize, usize> {
        let (word, bit) = (usize::from(tail.get() / 64 % 8), 1 << (tail.get() % 64));
        let place = usize::from(self.before[word]) + (self.tails[word] & (bit - 1)).count_ones() as usize;
        if self.tails[word] & bit == 0 { Err(place) } else { Ok(place) }
    }

    fn iter(&self) -> impl Iterator<Item = (Prefix, PrefixId)> {
        let bits = |(word, first): (u64, u16)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests
                .take_while(|rest| *rest != 0)
                .filter_map(move |rest| NonZeroU16::new(first + rest.trailing_zeros() as u16))
        };
        let tails = self.tails.into_iter().zip((0..).step_by(64)).flat_map(bits);
        tails.map(|tail| self.stem.join(tail)).zip(self.members.iter().copied())
    }

    /// Notes that a tail has come, by 1, or gone, by -1.
    #[inline]
    fn count(&mut self, tail: NonZeroU16, by: i16) {
        let word = tail.get() / 64 % 8;
        self.tails[usize::from(word)] ^= 1 << (tail.get() % 64);
        for (before, number) in self.before.iter_mut().zip(0..) {
            *before = before.wrapping_add_signed(if number > word { by } else { 0 });
        }
    }
}

impl PrefixIndex {
    #[inline]
    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// An estimate, with each block's list two thirds full.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.places.bytes() + 6 * self.len() + self.blocks.bytes() + 40 * self.blocks.len() + self.in_order.bytes()
    }

    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a call would pass the stem through memory")]
    fn block_of(&self, stem: Prefix) -> Option<u32> {
        self.by_stem.find(self.hasher.hash_one(stem), |block| self.blocks[*block].stem == stem).copied()
    }

    #[inline]
    pub fn find(&self, prefix: Prefix) -> Option<PrefixId> {
        let (stem, tail) = prefix.split();
        let block = &self.blocks[self.block_of(stem)?];
        Some(block.members[block.find(tail).ok()?])
    }

    #[inline]
    pub fn prefix(&self, PrefixId(number): PrefixId) -> Prefix {
        self.places[number].prefix(&self.blocks)
    }

    /// A new prefix goes at the next [collection](Self::collect), unless it is held by then.
    ///
    /// Prefixes that came together once mostly come together again, and trying the next number waits for no memory.
    #[inline]
    pub fn number(&mut self, prefix: &Prefix) -> PrefixId {
        let is_next = self.places.get(self.next).is_some_and(|&place| match prefix.as_word() {
            Some(word) => word == { place.0 },
            None => place.prefix(&self.blocks) == *prefix,
        });
        let id = if is_next { PrefixId(self.next) } else { self.find_or_add(prefix) };
        self.next = id.0 + 1;
        id
    }

    #[inline(never)]
    fn find_or_add(&mut self, prefix: &Prefix) -> PrefixId {
        let (stem, tail) = prefix.split();
        if self.blocks.get(self.last_block).is_none_or(|block| block.stem != stem) {
            self.last_block = self.block_of(stem).unwrap_or_else(|| self.add_block(stem));
        }
        let block = &self.blocks[self.last_block];
        let position = match block.find(tail) {
            Ok(position) => return block.members[position],
            Err(position) => position,
        };
        let in_block = || NonZeroU64::from(tail).saturating_mul(TAIL) | u64::from(self.last_block) << 32;
        let id = PrefixId(self.places.insert(Place(prefix.as_word().unwrap_or_else(in_block))));
        let block = self.blocks.get_mut(self.last_block);
        block.members.insert(position, id);
        block.count(tail, 1);
        id
    }

    #[inline(never)]
    fn add_block(&mut self, stem: Prefix) -> u32 {
        let Self { blocks, hasher, .. } = self;
        let block = blocks.insert(Block { stem, members: Vec::new(), before: [0; 8], tails: [0; 8] });
        blocks.hold(block, 1);
        let rehash = |block: &u32| hasher.hash_one(blocks[*block].stem);
        Arc::make_mut(&mut self.by_stem).insert_unique(hasher.hash_one(stem), block, rehash);
        self.in_order.insert(stem, block);
        block
    }

    #[inline]
    pub fn hold(&mut self, PrefixId(number): PrefixId) {
        self.places.hold(number, 1);
    }

    #[inline]
    pub fn release(&mut self, PrefixId(number): PrefixId) {
        self.places.release(number, 1);
    }

    /// Forgets the prefixes that nothing holds.
    #[inline]
    pub fn collect(&mut self) {
        let Self { places, blocks, by_stem, in_order, hasher, .. } = self;
        places.collect(|_, place| {
            let (stem, tail) = place.prefix(blocks).split();
            let Some(&number) = by_stem.find(hasher.hash_one(stem), |block| blocks[*block].stem == stem) else {
                return;
            };
            let block = blocks.get_mut(number);
            if let Ok(place) = block.find(tail) {
                block.members.remove(place);
                block.count(tail, -1);
            }
            if block.members.is_empty() {
                blocks.release(number, 1);
            } else if block.members.len() <= block.members.capacity() / 4 {
                block.members.shrink_to(2 * block.members.len());
            }
        });
        blocks.collect(|number, Block { stem, .. }| {
            if let Ok(entry) = Arc::make_mut(by_stem).find_entry(hasher.hash_one(stem), |block| *block == number) {
                entry.remove();
            }
            in_order.remove(stem);
        });
        if by_stem.capacity() > 8 * by_stem.len() + 1024 {
            Arc::make_mut(by_stem).shrink_to_fit(|block| hasher.hash_one(blocks[*block].stem));
        }
    }

    pub fn among(&self, among: Among) -> impl Iterator<Item = (Prefix, PrefixId)> {
        // A prefix may cover a part of its own block, and then whole blocks.
        let (first, own) = match among {
            Among::Within(prefix) => (prefix, self.block_of(prefix.split().0).filter(|_| prefix.length != 0)),
            Among::BeyondUnicast(afi) => (Prefix::first_of(Family { afi, safi: 2 }), None),
        };
        let whole = self.in_order.iter_from(first).take_while(move |(stem, _)| among.holds(*stem));
        let blocks = own.into_iter().chain(whole.map(|(_, block)| *block)).map(|block| &self.blocks[block]);
        blocks.flat_map(Block::iter).filter(move |(prefix, _)| among.holds(*prefix))
    }
}
