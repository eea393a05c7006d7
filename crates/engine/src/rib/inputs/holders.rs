//! For a router with many sessions: which of its inputs are worth asking about a prefix.

use std::collections::BTreeSet;

use crate::rib::table::PrefixId;

/// Prefixes with neighbouring numbers are noted as one, so that a full table takes few notes.
const GROUP: u32 = 32;

/// Pairs of a group and an input's slot. None is ever taken out, so an input that is named may hold nothing.
#[derive(Default)]
pub struct Holders(BTreeSet<(u32, u32)>);

impl Holders {
    #[inline]
    pub fn note(&mut self, slot: u32, prefixes: impl Iterator<Item = PrefixId>) {
        let mut last = None;
        for group in prefixes.map(|prefix| prefix.0 / GROUP) {
            if last.replace(group) != Some(group) {
                self.0.insert((group, slot));
            }
        }
    }

    pub fn slots(&self, prefix: PrefixId) -> impl Iterator<Item = u32> {
        let group = prefix.0 / GROUP;
        self.0.range((group, 0)..).take_while(move |(other, _)| *other == group).map(|(_, slot)| *slot)
    }
}
