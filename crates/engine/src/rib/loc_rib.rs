//! A Loc-RIB does not say where a route came from. Its faults count only if no other view of its router shows them,
//! and as the views come in any order, each waits a moment to see.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::nlri::{Prefix, Route};
use foldhash::HashSet;

use super::adj_rib::AdjRibId;
use super::entry::RouteEntry;
use super::path_faults::FaultScope;
use super::{CrossFinding, Rib};
use crate::records::{Resolution, View};
use crate::rules::{Policy, RuleSet, explain_update};
use crate::session::SessionId;

pub struct Unconfirmed {
    delay: Duration,
    queue: VecDeque<(Monotonic, AdjRibId, Route)>,
    queued: HashSet<(AdjRibId, Route)>,
}

impl Unconfirmed {
    pub fn new(delay: Duration) -> Self {
        Self { delay, queue: VecDeque::new(), queued: HashSet::default() }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.queue.front().map(|(due, ..)| *due)
    }

    fn wait(&mut self, now: Monotonic, id: AdjRibId, route: Route) {
        if self.queued.insert((id, route)) {
            self.queue.push_back((now + self.delay, id, route));
        }
    }
}

impl Rib {
    /// The router that reports a session may still be sending its first tables.
    pub fn note_loading(&mut self, session: SessionId) {
        let until = self.now + self.unconfirmed.delay;
        if let Some(router) = self.receiver_of(AdjRibId::both(session)[0]) {
            router.loading_until = until;
        }
    }

    /// The faults of a prefix that the router's other tables answer for.
    fn explained(&self, id: AdjRibId, prefix: Prefix) -> RuleSet {
        let router = self.tables[id].receiver.and_then(|slot| self.routers.get(&slot.router));
        let inputs = router.into_iter().flat_map(|router| router.holders(prefix)).filter(|input| *input != id);
        let faults = inputs.map(|input| &self.tables[input]).filter(|table| table.is_current()).map(|table| {
            let is_own = table.direction.view() == Some(View::LocRib);
            table.rules_at(prefix, if is_own { FaultScope::Own } else { FaultScope::All })
        });
        faults.fold(RuleSet::EMPTY, |all, faults| all | faults)
    }

    pub(super) fn set_in_loc_rib(
        &mut self,
        id: AdjRibId,
        route: Route,
        new: Option<RouteEntry>,
        cause: Resolution,
    ) -> Option<RouteEntry> {
        let new = new.map(|entry| {
            let table = &self.tables[id];
            let all = entry.status().all_faults();
            let unexplained = if all.is_empty() { all } else { all - self.explained(id, route.prefix) };
            // A table from before a restart has nothing more to wait for.
            let earlier = table.get_marked(route).map_or(RuleSet::EMPTY, |old| old.status().faults);
            let confirmed = if table.completeness.silent { unexplained } else { unexplained & earlier };
            if confirmed != unexplained {
                self.unconfirmed.wait(self.now, id, route);
            }
            self.leaving(entry, all - confirmed)
        });
        self.put(id, route, new, cause)
    }

    /// An input's faults in a prefix are no longer those of its router's Loc-RIB.
    pub(super) fn explain_loc_rib(&mut self, input: AdjRibId, prefix: Prefix) {
        let router = self.tables[input].receiver.and_then(|slot| self.routers.get(&slot.router));
        let own = router.into_iter().flat_map(|router| &router.loc_ribs);
        let routes = own.flat_map(|id| {
            self.tables[*id].marked_paths(prefix).map(|(route, entry)| (*id, route, entry.status.repeated))
        });
        for (id, route, repeated) in routes.filter(|(id, ..)| self.tables[*id].is_current()).collect::<Vec<_>>() {
            self.assign_duplicates(id, route, repeated | self.tables[input].faults_at(prefix), Resolution::Fixed);
        }
    }

    /// Decides the next fault that has waited until then, and returns whether there was one.
    pub(super) fn confirm_next(&mut self, until: Monotonic, policy: &Policy) -> bool {
        let Some((_, id, route)) = self.unconfirmed.queue.pop_front_if(|(due, ..)| *due <= until) else { return false };
        self.unconfirmed.queued.remove(&(id, route));
        let table = self.tables.get(id).filter(|table| table.is_current());
        let Some((table, entry)) = table.and_then(|table| Some((table, table.get_marked(route)?))) else { return true };
        if table
            .receiver
            .and_then(|slot| self.routers.get(&slot.router))
            .is_some_and(|router| router.loading_until > until)
        {
            self.unconfirmed.wait(self.now, id, route);
            return true;
        }
        let repeated = entry.status().repeated;
        let attributes = &entry.attributes;
        let confirmed = repeated - self.explained(id, route.prefix);
        let finding = |rule| {
            let (draft, _) = attributes.replay(route, |update, blocks| {
                explain_update(policy, &table.direction, rule, (update, blocks, table.reading(attributes)))
            })?;
            Some(CrossFinding {
                table: id,
                direction: Arc::clone(&table.direction),
                rule,
                draft,
                time: self.time,
                routes: vec![route],
                attributes: Arc::clone(attributes),
                followed: true,
                message: if policy.settings.keeps_evidence { attributes.announce(route) } else { Vec::new() },
                context: Vec::new(),
            })
        };
        let findings: Vec<CrossFinding> = confirmed.iter().filter_map(finding).collect();
        self.checks.findings.extend(findings);
        self.assign_duplicates(id, route, repeated - confirmed, Resolution::Fixed);
        true
    }
}
