//! Each router's tables, indexed so that no question about one prefix has to ask them all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Asn, Prefix, Route};
use foldhash::HashMap;

use crate::records::View;
use crate::rib::table::{
    AdjRib, AdjRibId, InputSlot, RouteChange, RouteEntry, RouteMap, RouteSet, RouteStatus, TableState, Tables,
};
use crate::session::RouterId;

/// A router with no more sessions than this is quicker to search than to index.
pub const FEW_SESSIONS: usize = 8;

/// Sets of prefixes and slots keep the slot's number in the path id's place.
fn key(prefix: Prefix, slot: u32) -> Route {
    Route { prefix, path_id: slot }
}

#[derive(Default)]
pub struct RouterTables {
    /// The table that the router receives in each slot. The router sends the reversed one.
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
    /// The inputs that hold or lately held each prefix. The index is built when a large router is first seen to send.
    holders: Option<RouteSet>,
    /// The outputs whose route to a prefix depends on the inputs, and a bit for each length that aggregates have had.
    watchers: RouteSet,
    aggregate_lengths: u128,
    /// The prefixes whose faults are to be traced again, and those whose faults no longer come in, with a deadline.
    to_retrace: RouteSet,
    pub orphans: RouteMap<Monotonic>,
    /// The router's own tables among the inputs, and until when its BMP feed may still be sending the others.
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
        let indexed = self.holders.iter().flat_map(move |holders| self.in_slots(holders, prefix));
        indexed.chain(self.holders.is_none().then(|| self.inputs()).into_iter().flatten())
    }

    fn in_slots<'a>(&'a self, set: &'a RouteSet, prefix: Prefix) -> impl Iterator<Item = AdjRibId> {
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
        self.in_slots(&self.watchers, prefix).map(AdjRibId::reversed)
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

fn own_addresses(input: &AdjRib) -> impl Iterator<Item = IpAddr> {
    let receiver = &input.direction.receiver;
    [receiver.address].into_iter().chain(receiver.id().map(IpAddr::V4))
}

#[derive(Default)]
pub struct RouterIndex {
    by_id: HashMap<RouterId, RouterTables>,
    /// The routers that have prefixes to trace again.
    to_retrace: BTreeSet<RouterId>,
}

impl RouterIndex {
    pub fn ids(&self) -> impl Iterator<Item = RouterId> {
        self.by_id.keys().copied()
    }

    pub fn get(&self, id: RouterId) -> Option<&RouterTables> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: RouterId) -> Option<&mut RouterTables> {
        self.by_id.get_mut(&id)
    }

    /// The router at a table's `sender` or `receiver`.
    #[inline]
    pub fn at(&self, slot: Option<InputSlot>) -> Option<&RouterTables> {
        self.by_id.get(&slot?.router)
    }

    pub fn at_mut(&mut self, slot: Option<InputSlot>) -> Option<&mut RouterTables> {
        self.by_id.get_mut(&slot?.router)
    }

    /// Gives a router the table that it receives, and the reversed one that it sends.
    pub(super) fn attach(&mut self, tables: &mut Tables, input: AdjRibId, id: RouterId) {
        let router = self.by_id.entry(id).or_default();
        let number = router.next_slot;
        router.next_slot = number.wrapping_add(1);
        tables[input].receiver = Some(InputSlot { router: id, number });
        tables[input.reversed()].sender = tables[input].receiver;
        let table = &tables[input];
        router.inputs.insert(number, input);
        router.loc_ribs.extend((table.direction.view() == Some(View::LocRib)).then_some(input));
        router.by_neighbour.insert((table.direction.sender.asn(), number));
        for address in own_addresses(table) {
            *router.addresses.entry(address).or_default() += 1;
        }
        if let Some(holders) = &mut router.holders {
            for route in table.held_lately() {
                holders.insert(key(route.prefix, number), ());
            }
        }
        for (route, entry) in tables[input.reversed()].routes().marked().filter(|(_, entry)| entry.status.watched) {
            router.watch(key(route.prefix, number), entry.status);
            router.to_retrace.insert(key(route.prefix, 0), ());
            self.to_retrace.insert(id);
        }
        self.note_completeness(tables, input);
    }

    pub fn detach(&mut self, tables: &mut Tables, input: AdjRibId) {
        tables[input.reversed()].sender = None;
        let Some(slot) = tables[input].receiver.take() else { return };
        let Some(router) = self.by_id.get_mut(&slot.router) else { return };
        router.inputs.remove(&slot.number);
        if router.inputs.is_empty() {
            self.by_id.remove(&slot.router);
            return;
        }
        let table = &tables[input];
        router.by_neighbour.remove(&(table.direction.sender.asn(), slot.number));
        for set in [&mut router.loc_ribs, &mut router.doubtful, &mut router.stalled, &mut router.silent] {
            set.remove(&input);
        }
        for address in own_addresses(table) {
            router.addresses.entry(address).and_modify(|count| *count -= 1);
            if router.addresses.get(&address) == Some(&0) {
                router.addresses.remove(&address);
            }
        }
        if let Some(holders) = &mut router.holders {
            for route in table.held_lately() {
                holders.remove(key(route.prefix, slot.number));
            }
        }
        for (route, _) in tables[input.reversed()].routes().marked() {
            router.watchers.remove(key(route.prefix, slot.number));
        }
    }

    /// Tells a table's receiver how far the table can be relied on.
    pub fn note_completeness(&mut self, tables: &Tables, input: AdjRibId) {
        let table = &tables[input];
        // The cross-session rules do not read what BMP reports.
        let Some(router) = self.at_mut(table.receiver).filter(|_| table.direction.monitored.is_none()) else { return };
        let known = &table.completeness;
        // A silent session casts doubt only on the prefixes that it holds.
        let doubtful = !known.whole && !known.silent && table.state != TableState::Expired;
        for (set, belongs) in
            [(&mut router.doubtful, doubtful), (&mut router.stalled, known.stalled), (&mut router.silent, known.silent)]
        {
            _ = if belongs { set.insert(input) } else { set.remove(&input) };
        }
    }

    pub fn index_holders(&mut self, tables: &Tables, id: RouterId) {
        let Some(router) = self.by_id.get_mut(&id) else { return };
        if router.holders.is_none() && router.sessions() > FEW_SESSIONS {
            let keys = |(&slot, &input): (&u32, &AdjRibId)| {
                tables[input].held_lately().map(move |route| key(route.prefix, slot))
            };
            router.holders = Some(router.inputs.iter().flat_map(keys).collect());
        }
    }

    /// A table has gained or lost a route to a prefix, or a memory of one.
    #[inline]
    pub(super) fn follow_holder(&mut self, input: &AdjRib, prefix: Prefix, gained: bool) {
        let Some(slot) = input.receiver else { return };
        let Some(holders) = self.by_id.get_mut(&slot.router).and_then(|router| router.holders.as_mut()) else { return };
        if gained {
            holders.insert(key(prefix, slot.number), ());
        } else if input.routes().paths(prefix).next().is_none() && input.history.paths(prefix).next().is_none() {
            holders.remove(key(prefix, slot.number));
        }
    }

    /// Follows whether a route that a router sends depends on what the router receives.
    pub(super) fn follow_watcher(&mut self, output: &AdjRib, prefix: Prefix, change: &RouteChange) {
        let [old, new] = [change.was_marked(), change.marked.as_ref()]
            .map(|entry| entry.map(RouteEntry::status).filter(|status| status.watched));
        let Some(slot) = output.sender.filter(|_| old.or(new).is_some()) else { return };
        let Some(router) = self.by_id.get_mut(&slot.router) else { return };

        if let Some(status) = new {
            router.watch(key(prefix, slot.number), status);
        } else if !output.routes().marked_paths(prefix).any(|(_, other)| other.status.watched) {
            router.watchers.remove(key(prefix, slot.number));
        }
    }

    /// A faulty route that a table's receiver holds has changed, so what that router sends is to be traced again.
    pub fn note_faulty_input(&mut self, input: &AdjRib, prefix: Prefix) {
        let Some(slot) = input.receiver else { return };
        if let Some(router) = self.by_id.get_mut(&slot.router).filter(|router| router.watches(prefix)) {
            router.to_retrace.insert(key(prefix, 0), ());
            self.to_retrace.insert(slot.router);
        }
    }

    pub fn take_routers_to_retrace(&mut self) -> BTreeSet<RouterId> {
        std::mem::take(&mut self.to_retrace)
    }

    pub fn next_to_retrace(&mut self, id: RouterId) -> Option<Prefix> {
        Some(self.by_id.get_mut(&id)?.to_retrace.pop()?.prefix)
    }
}
