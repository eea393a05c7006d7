//! The routes that a router sends whose status depends on what it receives. Every route that it receives is tested
//! against them, so most must be ruled out at once.

use bgp_inspect_wire::{Prefix, Route};

use crate::rib::table::{Bloom, RouteSet};

#[derive(Default)]
pub struct Watchers {
    /// Each with its session's slot in the path id's place.
    outputs: RouteSet,
    bloom: Bloom,
    /// The lengths that aggregates have had, in order.
    aggregate_lengths: Vec<u8>,
}

impl Watchers {
    pub fn len(&self) -> usize {
        self.outputs.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.outputs.is_empty()
    }

    pub fn add(&mut self, prefix: Prefix, slot: u32, is_aggregate: bool) {
        self.outputs.insert(Route { prefix, path_id: slot }, ());
        self.bloom.add(prefix);
        if self.bloom.is_unfit_for(self.len()) {
            self.bloom = Bloom::new(self.len(), self.prefixes());
        }
        if is_aggregate && let Err(place) = self.aggregate_lengths.binary_search(&prefix.length) {
            self.aggregate_lengths.insert(place, prefix.length);
        }
    }

    pub fn remove(&mut self, prefix: Prefix, slot: u32) {
        self.outputs.remove(Route { prefix, path_id: slot });
    }

    /// A prefix comes once for each of its slots.
    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.outputs.iter().map(|(key, ())| key.prefix)
    }

    pub fn slots(&self, prefix: Prefix) -> impl Iterator<Item = u32> {
        self.outputs.paths(prefix).map(|key| key.path_id)
    }

    #[inline]
    pub fn has(&self, prefix: Prefix) -> bool {
        self.bloom.may_hold(prefix) && self.slots(prefix).next().is_some()
    }

    /// Visits the watched prefixes that a change to this one bears on: the aggregates above it, and itself.
    #[inline]
    pub fn each_affected(&self, prefix: Prefix, visit: impl FnMut(Prefix)) {
        let shorter = self.aggregate_lengths.iter().take_while(|length| **length < prefix.length);
        shorter
            .map(|length| prefix.shortened(*length))
            .chain([prefix])
            .filter(|prefix| self.has(*prefix))
            .for_each(visit);
    }
}
