//! Each router's tables, indexed so that no question about one prefix has to ask them all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Asn, Prefix, Route};
use foldhash::HashMap;

use super::holders::Holders;
use super::watchers::Watchers;
use crate::records::View;
use crate::rib::table::{
    AdjRib, AdjRibId, InputSlot, PrefixId, RouteChange, RouteMap, RouteRef, RouteSet, TableState, Tables,
};
use crate::session::RouterId;

/// A router with no more sessions than this is quicker to search than to index.
pub const FEW_SESSIONS: usize = 8;

#[derive(Default)]
pub struct RouterTables {
    /// The table that the router receives in each slot. The router sends the reversed one.
    inputs: BTreeMap<u32, AdjRibId>,
    next_slot: u32,
    by_neighbour: BTreeSet<(Option<Asn>, u32)>,
    addresses: HashMap<IpAddr, usize>,
    /// Whether BMP has told of anything that the router sends.
    reports_output: bool,
    /// Inputs on the wire of which something was missed, that wait for missing bytes, and that can no longer be seen.
    pub doubtful: BTreeSet<AdjRibId>,
    pub stalled: BTreeSet<AdjRibId>,
    pub silent: BTreeSet<AdjRibId>,
    /// Until when a route that had to be forgotten might have explained something.
    pub forgetful_until: Monotonic,
    /// This is built when a large router is first seen to send, and again once most of the sessions in it have left.
    holders: Option<Holders>,
    departed: usize,
    pub watchers: Watchers,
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

    /// The inputs that hold a prefix, or have lately.
    #[inline]
    pub fn holders_of(&self, tables: &Tables, prefix: PrefixId) -> impl Iterator<Item = AdjRibId> {
        let mut slots = self.holders.as_ref().map(|holders| holders.slots(prefix));
        let mut all = self.inputs.values();
        let candidates = std::iter::from_fn(move || match &mut slots {
            Some(slots) => slots.find_map(|slot| self.inputs.get(&slot)),
            None => all.next(),
        });
        candidates.copied().filter(move |input| tables[*input].has_held_lately(prefix))
    }

    pub fn holders(&self, tables: &Tables, prefix: Prefix) -> impl Iterator<Item = AdjRibId> {
        tables.shared.prefixes.find(prefix).into_iter().flat_map(|prefix| self.holders_of(tables, prefix))
    }

    /// The outputs whose route to a prefix depends on the inputs.
    pub fn watchers_of(&self, prefix: Prefix) -> impl Iterator<Item = AdjRibId> {
        self.watchers.slots(prefix).filter_map(|slot| self.inputs.get(&slot)).map(|input| input.reversed())
    }
}

fn key(prefix: Prefix) -> Route {
    Route { prefix, path_id: 0 }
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
            holders.note(number, table.held_lately());
        }
        for (route, entry) in tables.routes(input.reversed()).marked().filter(|(_, entry)| entry.status.watched) {
            router.watchers.add(route.prefix, number, entry.status.aggregate);
            router.to_retrace.insert(key(route.prefix), ());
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
        router.departed += 1;
        if router.departed > router.sessions() {
            router.departed = 0;
            router.holders = None;
        }
        for (route, _) in tables.routes(input.reversed()).marked() {
            router.watchers.remove(route.prefix, slot.number);
        }
    }

    /// Tells a table's receiver how far the table can be relied on.
    pub fn note_completeness(&mut self, tables: &Tables, input: AdjRibId) {
        let table = &tables[input];
        if let Some(router) = self.at_mut(table.sender) {
            router.reports_output |=
                table.direction.view() == Some(View::AdjRibOutPostPolicy) && table.completeness.reported;
        }
        let Some(router) = self.at_mut(table.receiver).filter(|_| table.direction.monitored.is_none()) else { return };
        let known = &table.completeness;
        // A silent session casts doubt only on the prefixes that it holds.
        let doubtful = ((!known.whole && !known.silent) || !known.has_kept_all()) && table.state != TableState::Expired;
        for (set, belongs) in
            [(&mut router.doubtful, doubtful), (&mut router.stalled, known.stalled), (&mut router.silent, known.silent)]
        {
            _ = if belongs { set.insert(input) } else { set.remove(&input) };
        }
    }

    /// Whether the cross-session rules compare anything with what a table's receiver got in it.
    pub fn is_compared(&self, input: &AdjRib) -> bool {
        let reports_output = || self.at(input.receiver).is_some_and(|router| router.reports_output);
        input.direction.view().is_none_or(|view| view == View::AdjRibInPrePolicy && reports_output())
    }

    pub fn index_holders(&mut self, tables: &Tables, id: RouterId) {
        let Some(router) = self.by_id.get_mut(&id) else { return };
        if router.holders.is_none() && router.sessions() > FEW_SESSIONS {
            let holders = router.holders.insert(Holders::default());
            router.inputs.iter().for_each(|(slot, input)| holders.note(*slot, tables[*input].held_lately()));
        }
    }

    #[inline]
    pub(super) fn follow_holders(&mut self, input: &AdjRib, changes: &[RouteChange]) {
        let Some(slot) = input.receiver else { return };
        if let Some(holders) = self.by_id.get_mut(&slot.router).and_then(|router| router.holders.as_mut()) {
            let gained = changes.iter().filter(|change| change.old.is_none() && change.new.is_some());
            holders.note(slot.number, gained.map(|change| change.key.prefix));
        }
    }

    /// Follows whether routes that a router sends depend on what it receives. They have all gone from one entry to another.
    pub(super) fn follow_watchers(
        &mut self,
        tables: &Tables,
        output: AdjRibId,
        changes: &[RouteChange],
        entries: [Option<RouteRef<'_>>; 2],
    ) {
        let [old, new] = entries.map(|entry| entry.map(|entry| entry.status).filter(|status| status.watched));
        let Some(slot) = tables[output].sender.filter(|_| old.or(new).is_some()) else { return };
        let Some(router) = self.by_id.get_mut(&slot.router) else { return };
        for prefix in changes.iter().map(|change| change.route.prefix) {
            if let Some(status) = new {
                router.watchers.add(prefix, slot.number, status.aggregate);
            } else if !tables.routes(output).marked_paths(prefix).any(|(_, other)| other.status.watched) {
                router.watchers.remove(prefix, slot.number);
            }
        }
    }

    /// A faulty route that a table's receiver holds has changed, so what that router sends is to be traced again.
    pub fn note_faulty_input(&mut self, input: &AdjRib, prefix: Prefix) {
        let Some(slot) = input.receiver else { return };
        if let Some(router) = self.by_id.get_mut(&slot.router).filter(|router| router.watchers.has(prefix)) {
            router.to_retrace.insert(key(prefix), ());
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
