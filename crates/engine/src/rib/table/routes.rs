//! How one table stores its routes. The rest of the engine knows only the methods of [`Routes`].

use std::sync::Arc;

use bgp_inspect_wire::{AttributeSet, Family, Prefix, Route};

use super::bloom::Bloom;
use super::entry::{RouteEntry, RouteRef};
use super::route_map::RouteMap;

/// A part of a table.
#[derive(Clone, Copy)]
pub enum Among {
    /// From a route on in the table's order, whether that route is there or not.
    From(Option<Route>),
    /// A prefix and its more specific ones.
    Within(Prefix),
    Family(Family),
    /// The routes of an AFI that are multicast, labelled or in a VPN.
    BeyondUnicast(u16),
}

impl Among {
    fn of<'a, V>(self, map: &'a RouteMap<V>) -> Box<dyn Iterator<Item = (Route, &'a V)> + 'a> {
        match self {
            Self::From(start) => Box::new(map.iter_from(start)),
            Self::Within(prefix) => Box::new(map.within(prefix)),
            Self::Family(family) => Box::new(map.in_family(family)),
            Self::BeyondUnicast(afi) => Box::new(map.beyond_unicast(afi)),
        }
    }
}

/// A route is *marked* if it has a status, and otherwise clean. Marked routes come first in every listing.
#[derive(Default)]
pub struct Routes {
    marked: RouteMap<RouteEntry>,
    clean: RouteMap<Arc<AttributeSet>>,
    bloom: Bloom,
}

fn borrowed<'a>((route, entry): (Route, impl Into<RouteRef<'a>>)) -> (Route, RouteRef<'a>) {
    (route, entry.into())
}

impl Routes {
    #[inline]
    pub fn len(&self) -> usize {
        self.marked.len() + self.clean.len()
    }

    #[inline]
    pub fn marked_len(&self) -> usize {
        self.marked.len()
    }

    pub(super) fn bloom(&self) -> &Bloom {
        &self.bloom
    }

    #[inline]
    pub fn may_be_marked(&self, prefix: Prefix) -> bool {
        self.bloom.may_hold(prefix.fingerprint())
    }

    #[inline]
    pub fn get_marked(&self, route: Route) -> Option<&RouteEntry> {
        self.may_be_marked(route.prefix).then(|| self.marked.get(route))?
    }

    pub fn get(&self, route: Route) -> Option<RouteRef<'_>> {
        self.get_marked(route).map(RouteRef::from).or_else(|| self.clean.get(route).map(RouteRef::from))
    }

    pub fn marked_paths(&self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        self.may_be_marked(prefix).then(|| self.marked.paths(prefix)).into_iter().flatten().map(borrowed)
    }

    pub fn paths(&self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        self.marked_paths(prefix).chain(self.clean.paths(prefix).map(borrowed))
    }

    pub fn marked(&self) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        self.marked.iter().map(borrowed)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        self.marked().chain(self.clean.iter().map(borrowed))
    }

    pub fn marked_among(&self, among: Among) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        among.of(&self.marked).map(borrowed)
    }

    pub fn among(&self, among: Among) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        self.marked_among(among).chain(among.of(&self.clean).map(borrowed))
    }

    /// Puts a route in, or takes it out. Returns what it replaced.
    #[inline]
    pub(super) fn replace(&mut self, route: Route, new: Option<RouteEntry>) -> Option<RouteEntry> {
        let unmarked = |attributes| RouteEntry { attributes, status: None };
        match new {
            Some(entry) if entry.status.is_some() => {
                self.note_marked(route.prefix);
                self.marked.insert(route, entry).or_else(|| self.clean.remove(route).map(unmarked))
            }
            new => {
                let marked = if self.may_be_marked(route.prefix) { self.remove_marked(route) } else { None };
                let clean = match new {
                    Some(entry) => self.clean.insert(route, entry.attributes),
                    None => self.clean.remove(route),
                };
                marked.or(clean.map(unmarked))
            }
        }
    }

    /// For where no clean routes are kept. Returns false, and changes nothing, if the route is there already.
    #[inline]
    pub(super) fn insert_marked(&mut self, route: Route, entry: &RouteEntry) -> bool {
        let is_new = self.marked.insert_new(route, || entry.clone());
        if is_new {
            self.note_marked(route.prefix);
        }
        is_new
    }

    pub(super) fn drop_clean(&mut self) {
        self.clean = RouteMap::default();
    }

    fn remove_marked(&mut self, route: Route) -> Option<RouteEntry> {
        let old = self.marked.remove(route)?;
        if self.marked.is_empty() {
            self.bloom = Bloom::default();
        } else if self.bloom.is_oversized_for(self.marked.len()) {
            self.rebuild_bloom();
        }
        Some(old)
    }

    #[inline]
    fn note_marked(&mut self, prefix: Prefix) {
        if self.marked.len() > self.bloom.capacity() {
            self.rebuild_bloom();
        }
        self.bloom.add(prefix);
    }

    #[cold]
    fn rebuild_bloom(&mut self) {
        self.bloom = Bloom::new(self.marked.len(), self.marked.routes().map(|route| route.prefix));
    }
}
