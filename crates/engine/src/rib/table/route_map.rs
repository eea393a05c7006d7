//! An ordered map from routes, in which the usual route takes one word, or in a large table one bit.

use std::collections::BTreeMap;
use std::ops::Bound;

use bgp_inspect_wire::{Family, Prefix, Route};

use super::dense::{DenseKey, DenseMap};

/// The size from which a [`DenseMap`] repays its directory. It is given up at a sixteenth of that.
const LARGE: usize = if cfg!(any(test, fuzzing)) { 64 } else { 32_768 };

#[derive(Debug)]
pub struct RouteMap<V> {
    dense: Option<Box<DenseMap<V>>>,
    packed: BTreeMap<u64, V>,
    others: BTreeMap<Route, V>,
}

pub type RouteSet = RouteMap<()>;

impl<V> Default for RouteMap<V> {
    fn default() -> Self {
        Self { dense: None, packed: BTreeMap::new(), others: BTreeMap::new() }
    }
}

/// Two sequences that are in order, as one.
fn merge<V>(a: impl Iterator<Item = (u64, V)>, b: impl Iterator<Item = (u64, V)>) -> impl Iterator<Item = (u64, V)> {
    let (mut a, mut b) = (a.peekable(), b.peekable());
    std::iter::from_fn(move || match (a.peek(), b.peek()) {
        (Some((first, _)), Some((second, _))) if second < first => b.next(),
        (Some(_), _) => a.next(),
        (None, _) => b.next(),
    })
}

impl<V> RouteMap<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.dense.as_ref().map_or(0, |dense| dense.len()) + self.packed.len() + self.others.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, route: Route) -> Option<&V> {
        let Some(word) = route.packed() else { return self.others.get(&route) };
        match self.dense.as_ref().zip(DenseKey::new(word)) {
            Some((dense, key)) => dense.get(key),
            None => self.packed.get(&word),
        }
    }

    pub fn get_mut(&mut self, route: Route) -> Option<&mut V> {
        let Some(word) = route.packed() else { return self.others.get_mut(&route) };
        match self.dense.as_mut().zip(DenseKey::new(word)) {
            Some((dense, key)) => dense.get_mut(key),
            None => self.packed.get_mut(&word),
        }
    }

    #[inline]
    fn get_or_insert_with(&mut self, route: Route, value: impl FnOnce() -> V) -> &mut V {
        let Some(word) = route.packed() else { return self.others.entry(route).or_insert_with(value) };
        if self.dense.is_none() && self.packed.len() >= LARGE {
            self.make_dense();
        }
        match self.dense.as_mut().zip(DenseKey::new(word)) {
            Some((dense, key)) => dense.get_or_insert_with(key, value),
            None => self.packed.entry(word).or_insert_with(value),
        }
    }

    #[cold]
    fn make_dense(&mut self) {
        let dense = self.dense.insert(Box::default());
        for (word, value) in std::mem::take(&mut self.packed) {
            match DenseKey::new(word) {
                Some(key) => _ = dense.get_or_insert_with(key, || value),
                None => _ = self.packed.insert(word, value),
            }
        }
    }

    #[cold]
    fn make_sparse(&mut self) {
        let Some(mut dense) = self.dense.take() else { return };
        while let Some(word) = dense.first() {
            self.packed.extend(DenseKey::new(word).and_then(|key| dense.remove(key)).map(|value| (word, value)));
        }
    }

    pub fn get_or_default(&mut self, route: Route) -> &mut V
    where
        V: Default,
    {
        self.get_or_insert_with(route, V::default)
    }

    #[inline]
    pub fn insert(&mut self, route: Route, value: V) -> Option<V> {
        let mut value = Some(value);
        let place =
            self.get_or_insert_with(route, || value.take().unwrap_or_else(|| unreachable!("it is called once")));
        value.map(|value| std::mem::replace(place, value))
    }

    /// Returns false, and changes nothing, if it holds the route already.
    #[inline]
    pub fn insert_new(&mut self, route: Route, value: impl FnOnce() -> V) -> bool {
        let mut new = false;
        self.get_or_insert_with(route, || {
            new = true;
            value()
        });
        new
    }

    #[inline]
    pub fn remove(&mut self, route: Route) -> Option<V> {
        let Some(word) = route.packed() else { return self.others.remove(&route) };
        if self.dense.as_ref().is_some_and(|dense| dense.len() + self.packed.len() < LARGE / 16) {
            self.make_sparse();
        }
        match self.dense.as_mut().zip(DenseKey::new(word)) {
            Some((dense, key)) => dense.remove(key),
            None => self.packed.remove(&word),
        }
    }

    pub fn pop(&mut self) -> Option<Route> {
        let dense = self.dense.as_mut().and_then(|dense| dense.first());
        let first = dense.into_iter().chain(self.packed.first_key_value().map(|(word, _)| *word)).min();
        let route = first.map(Route::unpacked).or_else(|| self.others.first_key_value().map(|(route, _)| *route))?;
        self.remove(route).map(|_| route)
    }

    /// The routes that take a word or less, from one word up to another.
    fn words(&self, from: u64, to: u64) -> impl Iterator<Item = (Route, &V)> {
        let dense = self.dense.iter().flat_map(move |dense| dense.range(from, to));
        let packed =
            self.packed.range(from..).map(|(word, value)| (*word, value)).take_while(move |(word, _)| *word <= to);
        merge(dense, packed).map(|(word, value)| (Route::unpacked(word), value))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Route, &V)> {
        self.iter_from(None)
    }

    /// What [`Self::iter`] gives from a route on, whether that is there or not.
    pub fn iter_from(&self, start: Option<Route>) -> impl Iterator<Item = (Route, &V)> {
        let word = start.map_or(Some(0), Route::packed);
        let other = start.filter(|_| word.is_none()).map_or(Bound::Unbounded, Bound::Included);
        let others = self.others.range((other, Bound::Unbounded)).map(|(route, value)| (*route, value));
        word.into_iter().flat_map(|word| self.words(word, u64::MAX)).chain(others)
    }

    pub fn routes(&self) -> impl Iterator<Item = Route> {
        self.iter().map(|(route, _)| route)
    }

    /// The routes from a prefix onwards, for as long as theirs pass a test. Of those that are packed, they are the ones
    /// whose words differ from the first in the `free` lowest bits.
    fn scan(&self, from: Prefix, free: u8, goes_on: impl Fn(Prefix) -> bool) -> impl Iterator<Item = (Route, &V)> {
        let start = Route { prefix: from, path_id: 0 };
        let packed = start.packed().into_iter().flat_map(move |word| self.words(word, word | u64::MAX >> (64 - free)));
        let others = self.others.range(start..).map(|(route, value)| (*route, value));
        packed.chain(others.take_while(move |(route, _)| goes_on(route.prefix)))
    }

    /// Each path to a prefix.
    pub fn paths(&self, prefix: Prefix) -> impl Iterator<Item = (Route, &V)> {
        let first = Route { prefix, path_id: 0 };
        let dense = || Some((first, self.dense.as_ref()?.get(DenseKey::new(first.packed()?)?)?));
        let packed = first.packed().map(|word| self.packed.range(word..)).unwrap_or_default();
        let packed = packed.map(|(word, value)| (Route::unpacked(*word), value));
        let others = self.others.range(first..).map(|(route, value)| (*route, value));
        let is_path = move |(route, _): &(Route, &V)| route.prefix == prefix;
        dense().into_iter().chain(packed.take_while(is_path)).chain(others.take_while(is_path))
    }

    /// The routes to a prefix and to its more specific ones.
    pub fn within(&self, prefix: Prefix) -> impl Iterator<Item = (Route, &V)> {
        self.scan(prefix, 64 - prefix.length.min(32), move |other| prefix.covers(other))
    }

    /// The routes of an address family that are multicast, labelled or in a VPN.
    pub fn beyond_unicast(&self, afi: u16) -> impl Iterator<Item = (Route, &V)> {
        self.scan(Prefix::first_of(Family { afi, safi: 2 }), 64, move |other| other.family.afi == afi)
    }

    pub fn in_family(&self, family: Family) -> impl Iterator<Item = (Route, &V)> {
        self.scan(Prefix::first_of(family), 64, move |other| other.family == family)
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

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn it_behaves_as_one_ordered_map_while_it_grows_and_shrinks() {
        let rng = &mut fastrand::Rng::with_seed(14);
        let (mut map, mut model) = (RouteMap::default(), BTreeMap::new());
        let mut forms = Vec::new();
        for step in 0..12_000 {
            let address =
                Ipv4Addr::new([0, 10, 255][rng.usize(..3)], [0, 1, 255][rng.usize(..3)], rng.u8(..), rng.u8(..));
            let prefix = Prefix::from_net(ipnet::Ipv4Net::new(address, rng.u8(13..27)).unwrap().into());
            let route = Route { prefix, path_id: u32::from(rng.u8(..10) == 0) };
            match (step / 2000 % 2, rng.u8(..4)) {
                (0, 0) => assert_eq!(map.remove(route), model.remove(&route)),
                (0, 1) => assert_eq!(map.insert_new(route, || step), *model.entry(route).or_insert(step) == step),
                (0, _) => assert_eq!(map.insert(route, step), model.insert(route, step)),
                _ => assert_eq!(map.pop(), model.pop_first().map(|(route, _)| route)),
            }
            assert_eq!((map.get(route), map.len()), (model.get(&route), model.len()));
            let expected = || model.iter().map(|(route, value)| (*route, value));
            if step % 20 == 0 {
                assert!(map.paths(prefix).eq(expected().filter(|(route, _)| route.prefix == prefix)));
                assert!(map.within(prefix).eq(expected().filter(|(route, _)| prefix.covers(route.prefix))));
                assert!(step % 500 != 0 || (map.iter().eq(expected()) && map.in_family(Family::IPV4).eq(expected())));
            }
            forms.push(map.dense.is_some());
        }
        forms.dedup();
        assert_eq!(forms, [false, true, false, true, false, true, false]);
    }
}
