//! Each router's tables, indexed so that no question about one prefix has to ask them all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::Asn;
use bgp_inspect_wire::nlri::{Prefix, Route};
use foldhash::HashMap;

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId, TableState};
use super::entry::RouteStatus;
use super::route_map::{RouteMap, RouteSet};
use crate::records::View;
use crate::session::RouterId;

/// A router with no more sessions than this is quicker to search than to index.
pub const FEW_SESSIONS: usize = 8;

/// One end of a session, by its router and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputSlot {
    pub router: RouterId,
    number: u32,
}

impl InputSlot {
    /// Sets of prefixes and seats keep the seat in the path id's place.
    fn key(self, prefix: Prefix) -> Route {
        Route { prefix, path_id: self.number }
    }
}

#[derive(Default)]
pub struct RouterTables {
    /// The table that it receives on each seat. It sends the reversed one.
    inputs: BTreeMap<u32, AdjRibId>,
    next_slot: u32,
    by_neighbour: BTreeSet<(Option<Asn>, u32)>,
    addresses: HashMap<IpAddr, usize>,
    /// Inputs of which something was missed, that wait for missing bytes, and that can no longer be seen.
    pub doubtful: BTreeSet<AdjRibId>,
    pub stalled: BTreeSet<AdjRibId>,
    pub silent: BTreeSet<AdjRibId>,
    /// Until when a route that had to be forgotten might have explained something.
    pub forgetful_until: Monotonic,
    /// The inputs that hold or lately held each prefix. It is built when a large router is first seen to send.
    holders: Option<RouteSet>,
    /// The outputs whose route to a prefix depends on the inputs, and a bit for each length that aggregates have had.
    watchers: RouteSet,
    aggregate_lengths: u128,
    /// The prefixes whose faults are to be traced again, and those whose faults no longer come in, with a deadline.
    pub to_retrace: RouteSet,
    pub orphans: RouteMap<Monotonic>,
    /// Its own tables among the inputs, and until when its BMP feed may still be sending the others.
    pub loc_ribs: BTreeSet<AdjRibId>,
    pub loading_until: Monotonic,
}

impl RouterTables {
    pub fn sessions(&self) -> usize {
        self.inputs.len()
    }

    pub fn inputs(&self) -> impl Iterator<Item = AdjRibId> {
        self.inputs.values().copied()
    }

    pub fn inputs_from(&self, neighbour: Asn) -> impl Iterator<Item = AdjRibId> {
        let slots = self.by_neighbour.range((Some(neighbour), 0)..=(Some(neighbour), u32::MAX));
        slots.filter_map(|(_, number)| self.inputs.get(number).copied())
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.contains_key(&address)
    }

    pub fn indexes_holders(&self) -> bool {
        self.holders.is_some()
    }

    /// The inputs that may hold a prefix, or have lately.
    pub fn holders(&self, prefix: Prefix) -> impl Iterator<Item = AdjRibId> {
        let indexed = self.holders.iter().flat_map(move |holders| self.attached(holders, prefix));
        indexed.chain(self.holders.is_none().then(|| self.inputs()).into_iter().flatten())
    }

    fn attached<'a>(&'a self, set: &'a RouteSet, prefix: Prefix) -> impl Iterator<Item = AdjRibId> {
        set.paths(prefix).filter_map(|(key, ())| self.inputs.get(&key.path_id).copied())
    }

    #[inline]
    pub fn is_watched(&self) -> bool {
        !self.watchers.is_empty()
    }

    #[inline]
    pub fn watches(&self, prefix: Prefix) -> bool {
        self.is_watched() && self.watchers.paths(prefix).next().is_some()
    }

    pub fn watchers(&self, prefix: Prefix) -> impl Iterator<Item = AdjRibId> {
        self.attached(&self.watchers, prefix).map(AdjRibId::reversed)
    }

    /// The watched prefixes that a change to this one bears on: itself, and the aggregates above it.
    pub fn watched_by(&self, prefix: Prefix) -> impl Iterator<Item = Prefix> {
        let lengths = (0..prefix.length).filter(|length| self.aggregate_lengths >> length & 1 != 0);
        let prefixes = lengths.map(move |length| prefix.shortened(length)).chain([prefix]);
        prefixes.filter(|prefix| self.watches(*prefix))
    }

    fn watch(&mut self, key: Route, status: &RouteStatus) {
        self.watchers.insert(key, ());
        self.aggregate_lengths |= u128::from(status.aggregate) << (key.prefix.length & 127);
    }
}

fn prefixes(table: &AdjRib) -> impl Iterator<Item = Prefix> {
    table.iter().map(|(route, _)| route).chain(table.history.routes()).map(|route| route.prefix)
}

fn own_addresses(input: &AdjRib) -> impl Iterator<Item = IpAddr> {
    let receiver = &input.direction.receiver;
    [receiver.address].into_iter().chain(receiver.id().map(IpAddr::V4))
}

impl Rib {
    /// Gives a router the table that it receives, and the reversed one that it sends.
    pub(super) fn slot(&mut self, input: AdjRibId, id: RouterId) {
        let router = self.routers.entry(id).or_default();
        let slot = InputSlot { router: id, number: router.next_slot };
        router.next_slot = router.next_slot.wrapping_add(1);
        self.tables[input].receiver = Some(slot);
        self.tables[input.reversed()].sender = Some(slot);
        let table = &self.tables[input];
        router.inputs.insert(slot.number, input);
        router.loc_ribs.extend((table.direction.view() == Some(View::LocRib)).then_some(input));
        router.by_neighbour.insert((table.direction.sender.asn(), slot.number));
        own_addresses(table).for_each(|address| *router.addresses.entry(address).or_default() += 1);
        if let Some(holders) = &mut router.holders {
            prefixes(table).for_each(|prefix| _ = holders.insert(slot.key(prefix), ()));
        }
        for (route, entry) in self.tables[input.reversed()].marked().iter().filter(|(_, entry)| entry.status().watched)
        {
            router.watch(slot.key(route.prefix), entry.status());
            router.to_retrace.insert(Route { path_id: 0, ..route }, ());
            self.to_retrace.insert(id);
        }
        if table.size().routes + self.tables[input.reversed()].size().routes != 0 {
            self.path_indexes.clear();
        }
        self.note_completeness(input);
    }

    pub(super) fn unseat(&mut self, input: AdjRibId) {
        self.tables[input.reversed()].sender = None;
        let Some(slot) = self.tables[input].receiver.take() else { return };
        let (Some(router), table) = (self.routers.get_mut(&slot.router), &self.tables[input]) else { return };
        router.inputs.remove(&slot.number);
        if router.inputs.is_empty() {
            self.routers.remove(&slot.router);
            return;
        }
        router.by_neighbour.remove(&(table.direction.sender.asn(), slot.number));
        router.loc_ribs.remove(&input);
        router.doubtful.remove(&input);
        router.stalled.remove(&input);
        router.silent.remove(&input);
        for address in own_addresses(table) {
            router.addresses.entry(address).and_modify(|count| *count -= 1);
            if router.addresses.get(&address) == Some(&0) {
                router.addresses.remove(&address);
            }
        }
        if let Some(holders) = &mut router.holders {
            prefixes(table).for_each(|prefix| _ = holders.remove(slot.key(prefix)));
        }
        for route in self.tables[input.reversed()].marked().routes() {
            router.watchers.remove(slot.key(route.prefix));
        }
    }

    /// Makes a change to a session's tables that the indexes do not follow route by route.
    pub(super) fn reseat(&mut self, id: AdjRibId, change: impl FnOnce(&mut Self)) {
        let ends = [id, id.reversed()].map(|input| (input, self.tables[input].receiver));
        let forgetful =
            ends.map(|(_, slot)| slot.and_then(|slot| Some(self.routers.get(&slot.router)?.forgetful_until)));
        for (input, _) in &ends {
            self.unseat(*input);
        }
        change(self);
        for ((input, slot), forgetful) in ends.into_iter().zip(forgetful) {
            let Some(InputSlot { router, .. }) = slot else { continue };
            self.slot(input, router);
            self.routers.entry(router).and_modify(|router| router.forgetful_until = forgetful.unwrap_or_default());
        }
    }

    pub(super) fn receiver_of(&mut self, input: AdjRibId) -> Option<&mut RouterTables> {
        self.routers.get_mut(&self.tables.get(input)?.receiver?.router)
    }

    /// Tells a table's receiver how far it can be relied on.
    pub(super) fn note_completeness(&mut self, input: AdjRibId) {
        let table = &self.tables[input];
        // The cross-session rules do not read what BMP reports.
        if table.direction.monitored.is_some() {
            return;
        }
        // A silent session casts doubt only on the prefixes that it holds.
        let doubtful = !table.completeness.whole && !table.completeness.silent && table.state != TableState::Expired;
        let stalled = table.completeness.stalled;
        let silent = table.completeness.silent;
        let Some(router) = self.receiver_of(input) else { return };
        for (set, belongs) in
            [(&mut router.doubtful, doubtful), (&mut router.stalled, stalled), (&mut router.silent, silent)]
        {
            _ = if belongs { set.insert(input) } else { set.remove(&input) };
        }
    }

    pub(super) fn index_holders(&mut self, id: RouterId) {
        let Some(router) = self.routers.get_mut(&id) else { return };
        if router.holders.is_none() && router.sessions() > FEW_SESSIONS {
            let keys = |(number, input): (&u32, &AdjRibId)| {
                let slot = InputSlot { router: id, number: *number };
                prefixes(&self.tables[*input]).map(move |prefix| slot.key(prefix))
            };
            router.holders = Some(router.inputs.iter().flat_map(keys).collect());
        }
    }

    /// A table has gained or lost a route to a prefix, or a memory of one.
    #[inline]
    pub(super) fn reindex(&mut self, input: AdjRibId, prefix: Prefix, gained: bool) {
        let table = &self.tables[input];
        let Some(slot) = table.receiver else { return };
        let Some(holders) = self.routers.get_mut(&slot.router).and_then(|router| router.holders.as_mut()) else {
            return;
        };
        if gained {
            holders.insert(slot.key(prefix), ());
        } else if table.paths(prefix).next().is_none() && table.history.paths(prefix).next().is_none() {
            holders.remove(slot.key(prefix));
        }
    }

    pub(super) fn rewatch(&mut self, output: AdjRibId, prefix: Prefix, statuses: [Option<&RouteStatus>; 2]) {
        let [old, new] = statuses.map(|status| status.filter(|status| status.watched));
        let table = &self.tables[output];
        let Some(slot) = table.sender.filter(|_| old.or(new).is_some()) else { return };
        let Some(router) = self.routers.get_mut(&slot.router) else { return };
        if let Some(status) = new {
            router.watch(slot.key(prefix), status);
        } else if !table.marked_paths(prefix).any(|(_, other)| other.status.watched) {
            router.watchers.remove(slot.key(prefix));
        }
    }
}
