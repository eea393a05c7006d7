//! The VRPs of one address family, in one sorted array.
//!
//! In that order a prefix stands just before its more specific ones. So the VRPs that cover a route are the last one
//! that is not after it, and those that this one links to. An index by the top bits narrows the search to a cache line or two.

use std::cmp::Ordering;

use bgp_inspect_wire::{Asn, Family, Prefix};

use crate::Vrp;

const MAX_INDEX_BITS: u32 = 20;

/// An address, in as few bytes as its family needs.
pub trait Address: Copy + Ord {
    const FAMILY: Family;
    /// `bits` are from the top down.
    fn narrow(bits: u128) -> Self;
    fn widen(self) -> u128;
    fn common_bits(self, other: Self) -> u32;
}

impl Address for u32 {
    const FAMILY: Family = Family::IPV4;

    fn narrow(bits: u128) -> Self {
        (bits >> 96) as Self
    }

    fn widen(self) -> u128 {
        u128::from(self) << 96
    }

    fn common_bits(self, other: Self) -> u32 {
        (self ^ other).leading_zeros()
    }
}

impl Address for u128 {
    const FAMILY: Family = Family::IPV6;

    fn narrow(bits: u128) -> Self {
        bits
    }

    fn widen(self) -> u128 {
        self
    }

    fn common_bits(self, other: Self) -> u32 {
        (self ^ other).leading_zeros()
    }
}

#[derive(Clone, Copy)]
pub struct Entry<A> {
    address: A,
    length: u8,
    pub max_length: u8,
    pub asn: Asn,
    /// The place of the nearest earlier entry that covers this one, or `u32::MAX`.
    above: u32,
}

impl<A: Address> Entry<A> {
    pub fn of(Vrp { prefix, max_length, asn }: Vrp) -> Self {
        Self { address: A::narrow(prefix.range()[0]), length: prefix.length, max_length, asn, above: u32::MAX }
    }

    pub fn vrp(&self) -> Vrp {
        let prefix = Prefix::new(A::FAMILY, self.address.widen(), self.length);
        Vrp { prefix, max_length: self.max_length, asn: self.asn }
    }

    /// In the order of [`Vrp`].
    fn key(&self) -> (A, u8, u8, Asn) {
        (self.address, self.length, self.max_length, self.asn)
    }

    #[inline]
    fn covers(&self, address: A, length: u8) -> bool {
        self.length <= length && self.address.common_bits(address) >= self.length.into()
    }
}

pub struct Table<A> {
    entries: Vec<Entry<A>>,
    /// For each value of the top bits, where its entries begin.
    starts: Vec<u32>,
    index_bits: u32,
}

impl<A: Address> Table<A> {
    /// Also returns a VRP that was given twice, if any was.
    pub fn new(mut entries: Vec<Entry<A>>) -> (Self, Option<Vrp>) {
        entries.sort_unstable_by_key(Entry::key);
        let repeated = entries.windows(2).find(|pair| pair[0].key() == pair[1].key()).map(|pair| pair[0].vrp());
        entries.dedup_by_key(|entry| entry.key());
        (Self::from_sorted(entries), repeated)
    }

    fn from_sorted(mut entries: Vec<Entry<A>>) -> Self {
        entries.shrink_to_fit();
        let index_bits = entries.len().max(2).ilog2().min(MAX_INDEX_BITS);
        let mut starts = Vec::with_capacity((1 << index_bits) + 1);
        for place in 0..entries.len() {
            let Entry { address, length, .. } = entries[place];
            let mut above = (place as u32).wrapping_sub(1);
            while let Some(earlier) = entries.get(above as usize).filter(|earlier| !earlier.covers(address, length)) {
                above = earlier.above;
            }
            entries[place].above = above;
            starts.resize((address.widen() >> (128 - index_bits)) as usize + 1, place as u32);
        }
        starts.resize((1 << index_bits) + 1, entries.len() as u32);
        Self { entries, starts, index_bits }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, vrp: Vrp) -> bool {
        self.entries.binary_search_by_key(&Entry::of(vrp).key(), Entry::key).is_ok()
    }

    #[inline]
    fn slot(&self, prefix: Prefix) -> usize {
        (prefix.range()[0] >> 96) as usize >> (32 - self.index_bits)
    }

    /// Reads what [`Self::covering`] will begin with.
    #[inline]
    pub fn warm(&self, prefix: Prefix) {
        let slot = self.slot(prefix);
        for end in [self.starts[slot], self.starts[slot + 1]] {
            std::hint::black_box(self.entries.get((end as usize).wrapping_sub(1)).map(|entry| entry.length));
        }
    }

    /// The most specific first.
    #[inline]
    pub fn covering(&self, prefix: Prefix) -> impl Iterator<Item = &Entry<A>> {
        let address = A::narrow(prefix.range()[0]);
        let slot = self.slot(prefix);
        let start = self.starts[slot] as usize;
        let near = &self.entries[start..self.starts[slot + 1] as usize];
        #[expect(clippy::needless_bitwise_bool, reason = "the search then has no branch to guess")]
        let is_before =
            |entry: &Entry<A>| (entry.address < address) | (entry.address == address) & (entry.length <= prefix.length);
        let after = start + near.partition_point(is_before);
        std::iter::successors(self.entries.get(after.wrapping_sub(1)), |entry| self.entries.get(entry.above as usize))
            .filter(move |entry| entry.covers(address, prefix.length))
    }

    /// The VRPs that only one table has, in order, each with whether that is the other.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Vrp, bool)> {
        let mut own = &self.entries[..];
        let mut others = &other.entries[..];
        std::iter::from_fn(move || {
            let same = own.iter().zip(others).take_while(|(a, b)| a.key() == b.key()).count();
            own = &own[same..];
            others = &others[same..];
            let order = own.first().zip(others.first()).map(|(a, b)| a.key().cmp(&b.key()));
            let is_new = own.is_empty() || order == Some(Ordering::Greater);
            let entry = if is_new { others.split_off_first() } else { own.split_off_first() }?;
            Some((entry.vrp(), is_new))
        })
    }

    /// A copy with these VRPs, which come in order, added or removed.
    pub fn changed(&self, changes: impl Iterator<Item = (Vrp, bool)>) -> Self {
        let mut entries = Vec::with_capacity(self.len() + 1024);
        let mut rest = &self.entries[..];
        for (vrp, is_added) in changes {
            let entry = Entry::of(vrp);
            let (before, after) = rest.split_at(rest.partition_point(|other| other.key() < entry.key()));
            entries.extend_from_slice(before);
            entries.extend(is_added.then_some(entry));
            rest = &after[usize::from(after.first().is_some_and(|next| next.key() == entry.key()))..];
        }
        entries.extend_from_slice(rest);
        Self::from_sorted(entries)
    }
}
