//! For a prefix that a router holds many routes to: finds those that a sent route can have come from.
//! Comparing each route that it sends with each that it holds would be quadratic.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::Ipv4Addr;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, PathAttributes, Prefix, Route};
use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};

use super::routers::RouterIndex;
use crate::rib::table::{AdjRib, AdjRibId, MANY_PATHS, RouteChange, Tables};
use crate::session::{Kind, RouterId};

/// The indexes are only a cache. They are dropped when they are too large, or go unused.
const MAX_ENTRIES: usize = 1 << 20;
const MAX_ASKED: usize = 1024;
const IDLE_TIME: Duration = Duration::from_mins(1);

struct PathIndex {
    /// By the hash of a path, or of an originator. Routes that have gone are left in.
    entries: BTreeSet<(u64, AdjRibId, u32)>,
    /// The size at which most of the entries may be of such routes.
    outgrown: usize,
    used: Cell<bool>,
    /// The hashes that sent routes have been looked up by, and whether every faulty one has been.
    asked: RefCell<HashSet<u64>>,
    all_asked: bool,
}

#[derive(Default)]
pub struct PathIndexes {
    by_prefix: HashMap<(RouterId, Prefix), PathIndex>,
    entries: usize,
    hasher: RandomState,
    next_sweep: Monotonic,
}

impl PathIndexes {
    pub fn is_empty(&self) -> bool {
        self.by_prefix.is_empty()
    }

    /// A hash for each tail of the path outside confederation segments, from the empty one to the whole.
    fn tails(&self, attributes: &PathAttributes<'_>) -> Vec<u64> {
        let hops: Vec<_> = attributes.hops().filter(|(kind, _)| !kind.is_confed()).collect();
        let mut tails = vec![0];
        for (kind, asn) in hops.into_iter().rev() {
            tails.push(self.hasher.hash_one((tails.last(), kind as u8, asn)));
        }
        tails
    }

    fn originator(&self, id: Ipv4Addr) -> u64 {
        self.hasher.hash_one(id)
    }

    fn keys(&self, table: &AdjRib, attributes: &AttributeSet) -> impl Iterator<Item = u64> + use<> {
        let attributes = attributes.decode();
        let direction = &table.direction;
        let originator = attributes.originator.or(direction.sender.id()).filter(|_| direction.kind == Kind::Internal);
        self.tails(&attributes).pop().into_iter().chain(originator.map(|id| self.originator(id)))
    }

    pub fn clear(&mut self) {
        self.by_prefix.clear();
        self.entries = 0;
    }

    pub fn sweep(&mut self, now: Monotonic) {
        if now >= self.next_sweep {
            self.next_sweep = now + IDLE_TIME;
            self.by_prefix.retain(|_, index| index.used.take());
            self.entries = self.by_prefix.values().map(|index| index.entries.len()).sum();
        }
    }

    pub fn build(&mut self, tables: &Tables, routers: &RouterIndex, router: RouterId, prefix: Prefix) {
        let Some(inputs) = routers.get(router) else { return };
        let mut entries = BTreeSet::new();
        let Some(number) = tables.shared.prefixes.find(prefix) else { return };
        for (input, table) in inputs.holders_of(tables, number).map(|input| (input, &tables[input])) {
            let past = table
                .history
                .paths(number)
                .flat_map(|(key, history)| history.iter().map(move |past| (key, past.entry)));
            for (route, entry) in table.slots().paths(number).chain(past) {
                entries.extend(self.keys(table, tables.read(entry).attributes).map(|key| (key, input, route.path_id)));
            }
        }
        if self.entries > MAX_ENTRIES {
            self.clear();
        }
        self.entries += entries.len();
        let outgrown = 2 * entries.len() + MANY_PATHS;
        self.by_prefix.insert(
            (router, prefix),
            PathIndex { entries, outgrown, used: Cell::new(true), asked: RefCell::default(), all_asked: false },
        );
    }

    /// Follows a change to an input.
    pub fn add(&mut self, tables: &Tables, input: AdjRibId, &RouteChange { route, new, .. }: &RouteChange) {
        let table = &tables[input];
        let Some(slot) = table.receiver else { return };
        let key = (slot.router, route.prefix);
        let Some(entry) = new.filter(|_| self.by_prefix.contains_key(&key)) else { return };
        let keys = self.keys(table, tables.read(entry).attributes);
        let Some(index) = self.by_prefix.get_mut(&key) else { return };
        for hash in keys {
            self.entries += usize::from(index.entries.insert((hash, input, route.path_id)));
        }
        if index.entries.len() > index.outgrown {
            self.entries -= index.entries.len();
            self.by_prefix.remove(&key);
        }
    }

    pub fn is_indexed(&self, router: RouterId, prefix: Prefix) -> bool {
        self.by_prefix.contains_key(&(router, prefix))
    }

    /// Every faulty route that a router sends for a prefix has just been traced.
    pub fn note_all_traced(&mut self, router: RouterId, prefix: Prefix) {
        if let Some(index) = self.by_prefix.get_mut(&(router, prefix)) {
            index.all_asked = index.asked.get_mut().len() < MAX_ASKED;
        }
    }

    /// Whether the path of any faulty route that an input's receiver sends may end with this one.
    pub fn may_explain(&self, input: &AdjRib, prefix: Prefix, received: &AttributeSet) -> bool {
        let slot = input.receiver;
        let index = slot.and_then(|slot| self.by_prefix.get(&(slot.router, prefix))).filter(|index| index.all_asked);
        index.is_none_or(|index| {
            index.used.set(true);
            let asked = index.asked.borrow();
            asked.len() >= MAX_ASKED || self.tails(&received.decode()).last().is_some_and(|path| asked.contains(path))
        })
    }

    /// If the prefix is indexed: the routes whose path the sent one ends with, the longest first, and those with its
    /// originator. Some others come too, so that there is one if the router holds any.
    pub fn related<'a>(
        &'a self,
        tables: &'a Tables,
        router: RouterId,
        prefix: Prefix,
        sent: &PathAttributes<'_>,
    ) -> Option<impl Iterator<Item = (AdjRibId, Route)> + Clone + use<'a>> {
        let index = self.by_prefix.get(&(router, prefix))?;
        index.used.set(true);
        let tails = self.tails(sent);
        if index.asked.borrow().len() < MAX_ASKED {
            index.asked.borrow_mut().extend(&tails);
        }
        let keys = tails.into_iter().rev().chain(sent.originator.map(|id| self.originator(id)));
        let alike = keys
            .flat_map(|key| index.entries.range((key, AdjRibId::first(), 0)..).take_while(move |entry| entry.0 == key));
        let attached = move |(input, _): &(AdjRibId, Route)| {
            tables.get(*input).and_then(|table| table.receiver).is_some_and(|slot| slot.router == router)
        };
        let entries = alike.chain(index.entries.iter().take(4));
        Some(entries.map(move |&(_, input, path_id)| (input, Route { prefix, path_id })).filter(attached))
    }
}
