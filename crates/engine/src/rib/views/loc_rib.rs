//! A Loc-RIB does not say where a route came from. Its faults count only if no other view of its router shows them,
//! and as the views come in any order, each fault waits a moment to see.

use std::collections::VecDeque;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Prefix, Route};
use foldhash::HashSet;

use super::duplicates::Assignment;
use crate::records::View;
use crate::rib::inputs::RouterIndex;
use crate::rib::table::{AdjRibId, FaultScope, Tables};
use crate::rules::RuleSet;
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

    /// The router that reports a session may still be sending its first tables.
    pub fn note_loading(&self, tables: &Tables, routers: &mut RouterIndex, session: SessionId) {
        if let Some(router) = tables.of(session).next().and_then(|table| routers.at_mut(table.receiver)) {
            router.loading_until = tables.clocks.now + self.delay;
        }
    }

    /// Of a new route's `faults`, those that do not count, at least for now.
    pub fn withhold(
        &mut self,
        tables: &Tables,
        routers: &RouterIndex,
        id: AdjRibId,
        route: Route,
        faults: RuleSet,
    ) -> RuleSet {
        if faults.is_empty() {
            return faults;
        }
        let table = &tables[id];
        let unexplained = faults - explained(tables, routers, id, route.prefix);
        let earlier = tables.routes(id).get_marked(route).map_or(RuleSet::EMPTY, |old| old.status.faults);
        // A table from before a restart has nothing more to wait for.
        let confirmed = if table.completeness.silent { unexplained } else { unexplained & earlier };
        if confirmed != unexplained {
            self.wait(tables.clocks.now, id, route);
        }
        faults - confirmed
    }

    /// The next route that has waited until then.
    pub fn next_due(&mut self, until: Monotonic) -> Option<(AdjRibId, Route)> {
        let (_, id, route) = self.queue.pop_front_if(|(due, ..)| *due <= until)?;
        self.queued.remove(&(id, route));
        Some((id, route))
    }

    /// The faults of such a route that count from now on. `None` if the route is gone, or must wait again.
    pub fn confirm(
        &mut self,
        tables: &Tables,
        routers: &RouterIndex,
        id: AdjRibId,
        route: Route,
        until: Monotonic,
    ) -> Option<RuleSet> {
        let table = tables.get_current(id)?;
        let entry = tables.routes(id).get_marked(route)?;
        if routers.at(table.receiver).is_some_and(|router| router.loading_until > until) {
            self.wait(tables.clocks.now, id, route);
            return None;
        }
        Some(entry.status.repeated - explained(tables, routers, id, route.prefix))
    }
}

/// The faults of a prefix that the router's other tables answer for.
fn explained(tables: &Tables, routers: &RouterIndex, id: AdjRibId, prefix: Prefix) -> RuleSet {
    let inputs = routers.at(tables[id].receiver).into_iter().flat_map(|router| router.holders(tables, prefix));
    let others = inputs.filter(|input| *input != id).filter_map(|input| tables.get_current(input));
    others.fold(RuleSet::EMPTY, |all, table| {
        let is_own = table.direction.view() == Some(View::LocRib);
        all | table.rules_at(&tables.shared, prefix, if is_own { FaultScope::Own } else { FaultScope::All })
    })
}

/// An input's faults in a prefix are no longer those of its router's Loc-RIB.
pub fn assign_to_input(tables: &Tables, routers: &RouterIndex, input: AdjRibId, prefix: Prefix) -> Vec<Assignment> {
    let mut assignments = Vec::new();
    for &table in routers.at(tables[input].receiver).into_iter().flat_map(|router| &router.loc_ribs) {
        for (route, entry) in tables.routes(table).marked_paths(prefix).filter(|_| tables[table].is_current()) {
            assignments.push(Assignment {
                table,
                route,
                repeated: entry.status.repeated | tables.faults_at(input, prefix),
            });
        }
    }
    assignments
}
