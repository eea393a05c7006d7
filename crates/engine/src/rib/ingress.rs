//! Traces a fault that a router only passed on to where it came in, and works out what silences cover.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_wire::attribute_set::{AttributeSet, Carrier};
use bgp_inspect_wire::nlri::{Prefix, Route};

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId};
use super::entry::{Ingress, RouteEntry, RouteRef, RouteStatus};
use super::path_index::MANY_PATHS;
use crate::records::Resolution;
use crate::rules::{Policy, RuleSet};
use crate::session::{Direction, RouterId};

/// How long a router may go on sending a fault that no longer comes in, before that is its own.
const PROPAGATION: Duration = Duration::from_mins(2);
/// The routers that one sweep follows a change through. Any further ones follow in the next.
const MAX_HOPS: usize = 16;
/// The ingresses that are compared, when several bring the same fault.
const MAX_CHOICES: usize = 4;

impl RouteStatus {
    /// A silence on the session where a fault came in covers all that derives from it.
    pub(super) fn silence(&mut self, direction: &Direction, prefix: Prefix, policy: &Policy) {
        let covering = |direction: &Direction| policy.silences.covering(direction, Some(prefix));
        let at_ingress = self.ingress.as_ref().map_or(RuleSet::EMPTY, |ingress| covering(&ingress.0) & self.inherited);
        self.silenced = (covering(direction) | at_ingress) & (self.all_faults() | self.dropping);
    }
}

impl Rib {
    /// Fills in the parts of a status that follow from its faults. An ingress that it has stays if none is found,
    /// as a router takes a moment to withdraw what it no longer receives. Returns whether that is so.
    pub(super) fn complete(
        &mut self,
        id: AdjRibId,
        route: Route,
        attributes: &AttributeSet,
        status: &mut RouteStatus,
        policy: &Policy,
    ) -> bool {
        let inheritable = status.all_faults() & policy.inheritable;
        let found = self.find_ingress(id, route.prefix, attributes, inheritable, status.ingress.as_ref());
        let orphaned = found.is_none();
        if let Some((ingress, inherited)) = found {
            status.ingress = Some(ingress);
            status.inherited = inherited;
        }
        status.inherited = status.inherited & inheritable;
        status.ingress.take_if(|_| status.inherited.is_empty());
        let table = &self.tables[id];
        status.silence(&table.direction, route.prefix, policy);
        let traceable = status.ingress.is_some() || (!inheritable.is_empty() && self.relays(id));
        status.watched = traceable || status.aggregate || status.faults.intersects(policy.sent);
        orphaned && status.ingress.is_some()
    }

    /// Whether a table's sender can have got a faulty route from somewhere that we see.
    pub(super) fn relays(&self, id: AdjRibId) -> bool {
        let router = self.tables[id].sender.and_then(|slot| self.routers.get(&slot.router));
        router.is_some_and(|router| router.sessions() > 1) || self.tables[id.reversed()].size().marked != 0
    }

    /// Of several, one that is not silenced is best, and then the one that it had.
    fn find_ingress(
        &mut self,
        id: AdjRibId,
        prefix: Prefix,
        attributes: &AttributeSet,
        faults: RuleSet,
        known: Option<&Ingress>,
    ) -> Option<(Ingress, RuleSet)> {
        let router = self.tables[id]
            .sender
            .filter(|_| !faults.is_empty() && attributes.encoding.carrier != Carrier::Unknown)?
            .router;
        self.index_holders(router);
        let faulty = |input: AdjRibId| self.tables[input].marked_paths(prefix).map(move |(route, _)| (input, route));
        let tables = self.routers.get(&router)?;
        let indexed = self.is_indexed(router, prefix);
        let few: Vec<_> = tables
            .holders(prefix)
            .take(if indexed { 0 } else { MANY_PATHS })
            .flat_map(faulty)
            .take(MANY_PATHS)
            .collect();
        let crowded = indexed || few.len() == MANY_PATHS || tables.holders(prefix).nth(MANY_PATHS).is_some();
        let sent = (crowded || !few.is_empty()).then(|| attributes.decode())?;
        if crowded && !indexed {
            self.index_paths(router, prefix);
        }
        let related = self.related(router, prefix, &sent).into_iter().flatten();
        let own = Ingress(Arc::clone(&self.tables[id].direction));
        let explains = |(input, received): (&AdjRib, RouteRef<'_>)| {
            let shared = received.status.faults & faults;
            let rule = shared
                .iter()
                .next()
                .filter(|_| input.is_current() && received.attributes.encoding.carrier != Carrier::Unknown)?;
            let ingress =
                received.status.ingress_of(rule).cloned().unwrap_or_else(|| Ingress(Arc::clone(&input.direction)));
            let worth = (received.status.unsilenced().intersects(shared), Some(&ingress) == known);
            (ingress != own && sent.extends(&received.attributes.decode())).then_some((worth, ingress, shared))
        };
        let candidates = related.chain(few.into_iter().filter(|_| !crowded));
        let received = candidates
            .filter_map(|(input, route)| Some((&self.tables[input], self.tables[input].get_marked(route)?.into())));
        let best = received.filter_map(explains).take(MAX_CHOICES).min_by_key(|(worth, ..)| std::cmp::Reverse(*worth));
        best.map(|(_, ingress, shared)| (ingress, shared))
    }

    /// A faulty route that a table's receiver holds has changed, so what that sends is to be traced again.
    pub(super) fn note_faulty_input(&mut self, input: AdjRibId, prefix: Prefix) {
        let Some(slot) = self.tables[input].receiver else { return };
        if let Some(router) = self.routers.get_mut(&slot.router).filter(|router| router.watches(prefix)) {
            router.to_retrace.insert(Route { prefix, path_id: 0 }, ());
            self.to_retrace.insert(slot.router);
        }
    }

    /// However many inputs have changed, each route that depends on them is traced once.
    pub(super) fn retrace(&mut self, policy: &Policy) {
        while let Some((_, id)) = self.orphan_timers.pop_front_if(|(due, _)| *due <= self.now) {
            let Some(router) = self.routers.get(&id) else { continue };
            let due: Vec<Route> =
                router.orphans.iter().filter(|(_, due)| **due <= self.now).map(|(key, _)| key).collect();
            for key in due {
                self.retrace_prefix(id, key, true, policy);
            }
        }
        for _ in 0..MAX_HOPS {
            for id in std::mem::take(&mut self.to_retrace) {
                while let Some(key) = self.routers.get_mut(&id).and_then(|router| router.to_retrace.pop()) {
                    self.retrace_prefix(id, key, false, policy);
                }
            }
        }
    }

    /// `overdue` says that the router has had its time to stop sending what no longer comes in.
    fn retrace_prefix(&mut self, id: RouterId, key: Route, overdue: bool, policy: &Policy) {
        let outputs = self.routers.get(&id).into_iter().flat_map(|router| router.watchers(key.prefix));
        let sent = outputs.filter(|output| self.tables[*output].is_current()).flat_map(|output| {
            let paths = self.tables[output].marked().paths(key.prefix);
            paths
                .filter(|(_, entry)| entry.status().all_faults().intersects(policy.inheritable))
                .map(move |(route, entry)| (output, route, entry.clone()))
        });
        let mut orphaned = false;
        for (output, route, entry) in sent.collect::<Vec<(_, _, RouteEntry)>>() {
            let mut status = entry.status().clone();
            if self.complete(output, route, &entry.attributes, &mut status, policy) {
                orphaned = !overdue;
                if overdue {
                    status.inherited = RuleSet::EMPTY;
                    self.complete(output, route, &entry.attributes, &mut status, policy);
                }
            }
            if status != *entry.status() {
                let entry = self.entry(&entry.attributes, status);
                self.set(output, route, entry, Resolution::Silence);
            }
        }
        self.note_all_traced(id, key.prefix);
        let (Some(router), due) = (self.routers.get_mut(&id), self.now + PROPAGATION) else { return };
        if !orphaned {
            router.orphans.remove(key);
        } else if router.orphans.get(key).is_none() {
            router.orphans.insert(key, due);
            if self.orphan_timers.back() != Some(&(due, id)) {
                self.orphan_timers.push_back((due, id));
            }
        }
    }

    /// The rules that are silenced for a route, on its own session or where its fault came in.
    pub fn silenced(&self, id: AdjRibId, direction: &Direction, route: Route, policy: &Policy) -> RuleSet {
        let marked = self.tables.get(id).and_then(|table| table.get_marked(route));
        policy.silences.covering(direction, Some(route.prefix))
            | marked.map_or(RuleSet::EMPTY, |entry| entry.status().silenced)
    }
}
