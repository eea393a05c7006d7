//! An ordered map from routes, in which the usual route takes one word.

use std::collections::BTreeMap;

use crate::message::nlri::{Family, Prefix, Route};

#[derive(Debug)]
pub struct RouteMap<V> {
    packed: BTreeMap<u64, V>,
    others: BTreeMap<Route, V>,
}

pub type RouteSet = RouteMap<()>;

impl<V> Default for RouteMap<V> {
    fn default() -> Self {
        Self { packed: BTreeMap::new(), others: BTreeMap::new() }
    }
}

impl<V> RouteMap<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.packed.len() + self.others.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, route: Route) -> Option<&V> {
        match route.packed() {
            Some(word) => self.packed.get(&word),
            None => self.others.get(&route),
        }
    }

    pub fn get_mut(&mut self, route: Route) -> Option<&mut V> {
        match route.packed() {
            Some(word) => self.packed.get_mut(&word),
            None => self.others.get_mut(&route),
        }
    }

    pub fn get_or_default(&mut self, route: Route) -> &mut V
    where
        V: Default,
    {
        match route.packed() {
            Some(word) => self.packed.entry(word).or_default(),
            None => self.others.entry(route).or_default(),
        }
    }

    #[inline]
    pub fn insert(&mut self, route: Route, value: V) -> Option<V> {
        match route.packed() {
            Some(word) => self.packed.insert(word, value),
            None => self.others.insert(route, value),
        }
    }

    /// Returns false, and changes nothing, if it holds the route already.
    #[inline]
    pub fn insert_new(&mut self, route: Route, value: impl FnOnce() -> V) -> bool {
        let before = self.len();
        match route.packed() {
            Some(word) => self.packed.entry(word).or_insert_with(value),
            None => self.others.entry(route).or_insert_with(value),
        };
        self.len() != before
    }

    #[inline]
    pub fn remove(&mut self, route: Route) -> Option<V> {
        match route.packed() {
            Some(word) => self.packed.remove(&word),
            None => self.others.remove(&route),
        }
    }

    pub fn pop(&mut self) -> Option<Route> {
        let packed = self.packed.pop_first().map(|(word, _)| Route::unpacked(word));
        packed.or_else(|| self.others.pop_first().map(|(route, _)| route))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Route, &V)> {
        let packed = self.packed.iter().map(|(word, value)| (Route::unpacked(*word), value));
        packed.chain(self.others.iter().map(|(route, value)| (*route, value)))
    }

    pub fn routes(&self) -> impl Iterator<Item = Route> {
        self.iter().map(|(route, _)| route)
    }

    /// The routes from a prefix onwards, for as long as theirs pass a test.
    fn scan(&self, from: Prefix, goes_on: impl Fn(Prefix) -> bool + Copy) -> impl Iterator<Item = (Route, &V)> {
        let start = Route { prefix: from, path_id: 0 };
        let packed = start.packed().into_iter().flat_map(|word| self.packed.range(word..));
        let packed = packed.map(|(word, value)| (Route::unpacked(*word), value));
        let others = self.others.range(start..).map(|(route, value)| (*route, value));
        let passes = move |(route, _): &(Route, &V)| goes_on(route.prefix);
        packed.take_while(passes).chain(others.take_while(passes))
    }

    /// Each path to a prefix.
    pub fn paths(&self, prefix: Prefix) -> impl Iterator<Item = (Route, &V)> {
        self.scan(prefix, move |other| other == prefix)
    }

    /// The routes to a prefix and to its more specific ones.
    pub fn within(&self, prefix: Prefix) -> impl Iterator<Item = (Route, &V)> {
        self.scan(prefix, move |other| prefix.covers(other))
    }

    /// The routes of an address family that are multicast, labelled or in a VPN.
    pub fn beyond_unicast(&self, afi: u16) -> impl Iterator<Item = (Route, &V)> {
        self.scan(Prefix::first_of(Family { afi, safi: 2 }), move |other| other.family.afi == afi)
    }

    pub fn in_family(&self, family: Family) -> impl Iterator<Item = (Route, &V)> {
        self.scan(Prefix::first_of(family), move |other| other.family == family)
    }
}

impl<V> FromIterator<(Route, V)> for RouteMap<V> {
    fn from_iter<I: IntoIterator<Item = (Route, V)>>(routes: I) -> Self {
        let mut map = Self::default();
        for (route, value) in routes {
            map.insert(route, value);
        }
        map
    }
}

impl FromIterator<Route> for RouteSet {
    fn from_iter<I: IntoIterator<Item = Route>>(routes: I) -> Self {
        routes.into_iter().map(|route| (route, ())).collect()
    }
}
