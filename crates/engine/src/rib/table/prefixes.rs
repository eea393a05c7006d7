//! Each prefix that any table holds is kept once, here, and goes by a number everywhere else.
//!
//! Prefixes that differ only in their last eight bits, such as the /17s to /24s of one /16, form a block. A hash finds
//! the block, and a short search the prefix. The blocks are in order too, for questions about a range.

use std::hash::BuildHasher;
use std::num::NonZeroU16;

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

/// The prefixes that [split](Prefix::split) into one stem, in the order of their tails.
#[derive(Clone)]
struct Block {
    stem: Prefix,
    members: Vec<(NonZeroU16, PrefixId)>,
}

#[derive(Clone, Default)]
pub struct PrefixIndex {
    /// Each prefix's block and tail.
    places: Slab<(u32, NonZeroU16)>,
    blocks: Slab<Block>,
    by_stem: Arc<HashTable<u32>>,
    in_order: SortedMap<Prefix, u32>,
    hasher: RandomState,
}

impl Block {
    #[inline]
    fn find(&self, tail: NonZeroU16) -> Result<usize, usize> {
        self.members.binary_search_by_key(&tail, |(tail, _)| *tail)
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
        self.places.bytes() + 12 * self.len() + self.blocks.bytes() + 40 * self.blocks.len() + self.in_order.bytes()
    }

    #[inline]
    fn block_of(&self, stem: Prefix) -> Option<u32> {
        self.by_stem.find(self.hasher.hash_one(stem), |block| self.blocks[*block].stem == stem).copied()
    }

    #[inline]
    pub fn find(&self, prefix: Prefix) -> Option<PrefixId> {
        let (stem, tail) = prefix.split();
        let block = &self.blocks[self.block_of(stem)?];
        Some(block.members[block.find(tail).ok()?].1)
    }

    #[inline]
    pub fn prefix(&self, PrefixId(number): PrefixId) -> Prefix {
        let (block, tail) = self.places[number];
        self.blocks[block].stem.join(tail)
    }

    /// A new prefix goes at the next [collection](Self::collect), unless it is held by then.
    #[inline]
    pub fn number(&mut self, prefix: Prefix) -> PrefixId {
        let (stem, tail) = prefix.split();
        let block = self.block_of(stem).unwrap_or_else(|| self.add_block(stem));
        let found = &self.blocks[block];
        match found.find(tail) {
            Ok(place) => found.members[place].1,
            Err(place) => {
                let id = PrefixId(self.places.insert((block, tail)));
                self.blocks.get_mut(block).members.insert(place, (tail, id));
                id
            }
        }
    }

    #[inline(never)]
    fn add_block(&mut self, stem: Prefix) -> u32 {
        let Self { blocks, hasher, .. } = self;
        let block = blocks.insert(Block { stem, members: Vec::new() });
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
        let Self { places, blocks, by_stem, in_order, hasher } = self;
        places.collect(|_, (number, tail)| {
            let block = blocks.get_mut(number);
            if let Ok(place) = block.find(tail) {
                block.members.remove(place);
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
        let prefixes = blocks.flat_map(|block| block.members.iter().map(|(tail, id)| (block.stem.join(*tail), *id)));
        prefixes.filter(move |(prefix, _)| among.holds(*prefix))
    }
}
