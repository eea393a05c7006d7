//! An ordered map from routes that are in no table, in which the usual route takes one word.

use std::collections::BTreeMap;

use bgp_inspect_wire::{Prefix, Route};

#[derive(Clone, Debug)]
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

    pub fn get(&self, route: Route) -> Option<&V> {
        route.packed().map_or_else(|| self.others.get(&route), |word| self.packed.get(&word))
    }

    pub fn insert(&mut self, route: Route, value: V) -> Option<V> {
        match route.packed() {
            Some(word) => self.packed.insert(word, value),
            None => self.others.insert(route, value),
        }
    }

    /// Changes nothing if it holds the route already. Returns the value that the route then has.
    pub fn insert_new(&mut self, route: Route, value: V) -> &V {
        match route.packed() {
            Some(word) => self.packed.entry(word).or_insert(value),
            None => self.others.entry(route).or_insert(value),
        }
    }

    pub fn remove(&mut self, route: Route) -> Option<V> {
        route.packed().map_or_else(|| self.others.remove(&route), |word| self.packed.remove(&word))
    }

    pub fn pop(&mut self) -> Option<Route> {
        let packed = self.packed.pop_first().map(|(word, _)| Route::unpacked(word));
        packed.or_else(|| self.others.pop_first().map(|(route, _)| route))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Route, &V)> {
        let packed = self.packed.iter().map(|(word, value)| (Route::unpacked(*word), value));
        packed.chain(self.others.iter().map(|(route, value)| (*route, value)))
    }

    /// Each path to a prefix.
    pub fn paths(&self, prefix: Prefix) -> impl Iterator<Item = Route> {
        let first = Route { prefix, path_id: 0 };
        let packed = first.packed().map(|word| self.packed.range(word..)).unwrap_or_default();
        let is_path = move |route: &Route| route.prefix == prefix;
        let packed = packed.map(|(word, _)| Route::unpacked(*word)).take_while(is_path);
        packed.chain(self.others.range(first..).map(|(route, _)| *route).take_while(is_path))
    }
}
