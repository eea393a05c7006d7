//! The routes of one table, read through what all tables share.

use bgp_inspect_wire::{Prefix, Route};

use super::bloom::Bloom;
use super::entries::{Entries, EntryId, RouteRef};
use super::prefixes::{Among, PrefixId, PrefixIndex};
use super::slots::{RouteKey, Slots};

/// With no more routes than this, it is quicker to test each than to ask the index for a range.
pub(super) const FEW: usize = if cfg!(any(test, fuzzing)) { 2 } else { 1024 };

/// What all tables share.
#[derive(Default)]
pub struct Shared {
    pub prefixes: PrefixIndex,
    pub entries: Entries,
}

impl Shared {
    /// `None` if no table holds the route's prefix.
    #[inline]
    pub fn key(&self, Route { prefix, path_id }: Route) -> Option<RouteKey> {
        Some(RouteKey { prefix: self.prefixes.find(prefix)?, path_id })
    }

    #[inline]
    pub fn route(&self, RouteKey { prefix, path_id }: RouteKey) -> Route {
        Route { prefix: self.prefixes.prefix(prefix), path_id }
    }
}

/// What a table has of its own. The [marked](RouteRef::is_marked) routes are few, so they are kept apart.
#[derive(Clone, Default)]
pub struct RouteSlots {
    pub marked: Slots,
    pub clean: Slots,
    /// The prefixes of the marked routes.
    pub bloom: Bloom,
}

impl RouteSlots {
    #[inline]
    pub fn get(&self, key: RouteKey) -> Option<EntryId> {
        self.clean.get(key).or_else(|| self.marked.get(key))
    }

    pub fn iter(&self) -> impl Iterator<Item = (RouteKey, EntryId)> {
        self.marked.iter().chain(self.clean.iter())
    }

    #[inline]
    pub fn paths(&self, prefix: PrefixId) -> impl Iterator<Item = (RouteKey, EntryId)> {
        self.marked.paths(prefix).chain(self.clean.paths(prefix))
    }
}

/// Marked routes come first in every listing. Beyond that, the order means nothing.
#[derive(Clone, Copy)]
pub struct Routes<'a> {
    pub(super) shared: &'a Shared,
    pub(super) slots: &'a RouteSlots,
}

impl<'a> Routes<'a> {
    #[inline]
    fn read(self, (key, entry): (RouteKey, EntryId)) -> (Route, RouteRef<'a>) {
        (self.shared.route(key), self.shared.entries.get(entry))
    }

    fn paths_in(
        self,
        slots: &'a Slots,
        prefix: Prefix,
        id: Option<PrefixId>,
    ) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        let paths = id.into_iter().flat_map(|id| slots.paths(id));
        paths.map(move |(key, entry)| (Route { prefix, path_id: key.path_id }, self.shared.entries.get(entry)))
    }

    /// False means that no route to the prefix is marked. This is far cheaper than a look-up.
    #[inline]
    pub fn may_be_marked(self, prefix: Prefix) -> bool {
        self.slots.bloom.may_hold(prefix)
    }

    #[inline]
    pub fn get_marked(self, route: Route) -> Option<RouteRef<'a>> {
        let key = self.may_be_marked(route.prefix).then(|| self.shared.key(route))??;
        Some(self.shared.entries.get(self.slots.marked.get(key)?))
    }

    pub fn get(self, route: Route) -> Option<RouteRef<'a>> {
        Some(self.shared.entries.get(self.slots.get(self.shared.key(route)?)?))
    }

    pub fn marked_paths(self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        let id = self.may_be_marked(prefix).then(|| self.shared.prefixes.find(prefix)).flatten();
        self.paths_in(&self.slots.marked, prefix, id)
    }

    pub fn paths(self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        let id = self.shared.prefixes.find(prefix);
        self.paths_in(&self.slots.marked, prefix, id).chain(self.paths_in(&self.slots.clean, prefix, id))
    }

    pub fn marked(self) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        self.slots.marked.iter().map(move |slot| self.read(slot))
    }

    pub fn iter(self) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        self.slots.iter().map(move |slot| self.read(slot))
    }

    fn among_in(self, slots: &'a Slots, among: Among) -> Box<dyn Iterator<Item = (Route, RouteRef<'a>)> + 'a> {
        if slots.len() <= FEW {
            Box::new(slots.iter().map(move |slot| self.read(slot)).filter(move |(route, _)| among.holds(route.prefix)))
        } else {
            Box::new(
                self.shared.prefixes.among(among).flat_map(move |(prefix, id)| self.paths_in(slots, prefix, Some(id))),
            )
        }
    }

    pub fn marked_among(self, among: Among) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        self.among_in(&self.slots.marked, among)
    }

    pub fn among(self, among: Among) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        self.marked_among(among).chain(self.among_in(&self.slots.clean, among))
    }
}
