//! What each router receives and lately received, indexed as the tables change. `propagation` reads it.

mod history;
mod paths;
mod queue;
mod routers;

use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Prefix, Route};
pub use history::MEMORY;
use history::{Forgotten, History};
use paths::PathIndexes;
use queue::CheckQueue;
pub use queue::{Announcement, Recheck, Task};
pub use routers::{FEW_SESSIONS, RouterIndex, RouterTables};

use super::table::{AdjRibId, InputSlot, PastRoute, RouteChange, RouteEntry, RouteRef, Tables};
use crate::limit::Limit;
use crate::rules::Policy;
use crate::session::RouterId;

pub struct Inputs {
    pub routers: RouterIndex,
    pub paths: PathIndexes,
    pub history: History,
    pub queue: CheckQueue,
}

/// Whether any cross-session rule runs, so that histories are kept and checks are queued.
#[inline]
pub fn are_checked(tables: &Tables, policy: &Policy) -> bool {
    tables.keeps_clean && policy.enabled.intersects(policy.sent | policy.changes)
}

impl Inputs {
    pub fn new(delay: Duration) -> Self {
        Self {
            routers: RouterIndex::default(),
            paths: PathIndexes::default(),
            history: History::default(),
            queue: CheckQueue::new(delay),
        }
    }

    pub fn attach(&mut self, tables: &mut Tables, input: AdjRibId, router: RouterId) {
        self.routers.attach(tables, input, router);
        if tables.of(input.session).any(|table| table.size().routes != 0) {
            self.paths.clear();
        }
    }

    /// Makes a change to a session's tables that the indexes do not follow route by route.
    pub fn rebuild_after(&mut self, tables: &mut Tables, id: AdjRibId, change: impl FnOnce(&mut Tables)) {
        let ends = [id, id.reversed()].map(|input| {
            let slot = tables[input].receiver;
            (input, slot, self.routers.at(slot).map(|router| router.forgetful_until))
        });
        for (input, ..) in ends {
            self.routers.detach(tables, input);
        }
        change(tables);
        for (input, slot, forgetful_until) in ends {
            let Some(InputSlot { router, .. }) = slot else { continue };
            self.attach(tables, input, router);
            if let Some(router) = self.routers.get_mut(router) {
                router.forgetful_until = forgetful_until.unwrap_or_default();
            }
        }
    }

    #[inline]
    pub fn follow(&mut self, tables: &Tables, id: AdjRibId, route: Route, change: &RouteChange) {
        let table = &tables[id];
        let prefix = route.prefix;
        if change.present != change.old.is_some() {
            self.routers.follow_holder(table, prefix, change.present);
        }
        if change.present && !self.paths.is_empty() {
            self.paths.add(tables, id, route);
        }
        let (old, new) = (change.was_marked(), change.marked.as_ref());
        if old.or(new).is_some() {
            self.routers.follow_watcher(table, prefix, change);
            if old.and_then(RouteEntry::as_cause) != new.and_then(RouteEntry::as_cause)
                && old.into_iter().chain(new).any(|entry| self.paths.may_explain(table, prefix, &entry.attributes))
            {
                self.routers.note_faulty_input(table, prefix);
            }
        }
    }

    /// Keeps a route that has been withdrawn, or `replaced` by an announcement.
    pub fn remember(
        &mut self,
        tables: &mut Tables,
        id: AdjRibId,
        route: Route,
        old: RouteEntry,
        replaced: bool,
        policy: &Policy,
    ) {
        if !are_checked(tables, policy) {
            return;
        }
        let usable = old.status().is_usable(policy);
        let past = PastRoute { attributes: old.attributes, usable, replaced, ended: tables.clocks.now };
        self.history.remember(tables, id, route, past);
        self.routers.follow_holder(&tables[id], route.prefix, true);
        if self.history.is_over(policy.settings.limits.history) {
            self.expire_history(tables, policy);
        }
    }

    pub fn expire_history(&mut self, tables: &mut Tables, policy: &Policy) {
        while let Some(Forgotten { table: id, route, last }) =
            self.history.forget_next(tables, policy.settings.limits.history)
        {
            if let Some(ended) = last {
                self.routers.follow_holder(&tables[id], route.prefix, false);
                self.pause_checks(tables, id, ended);
            }
            self.recheck(tables, id, route.prefix, policy);
            // A policy that replaces communities sends no UPDATE when NO_EXPORT is added to its input, so that has
            // to be looked for once no earlier version explains what is sent.
            let table = &tables[id];
            let is_confined = |entry: RouteRef<'_>| entry.attributes.decode().confinement.is_some();
            if let Some(slot) = table.receiver
                && table.is_current()
                && table.routes().get(route).is_some_and(is_confined)
            {
                let recheck = Recheck { router: slot.router, prefix: route.prefix, confined: true };
                self.queue.push(tables.clocks.now, Task::Recheck(recheck));
            }
        }
    }

    /// A retired table is about to be dropped, perhaps before its time.
    pub fn forget_early(&mut self, tables: &mut Tables, id: AdjRibId, retired: Monotonic, policy: &Policy) {
        self.history.forget_table(&tables[id]);
        if are_checked(tables, policy) && tables[id].held_lately().next().is_some() {
            self.pause_checks(tables, id, retired);
        }
    }

    /// Something that a table's receiver held until `ended` is forgotten.
    fn pause_checks(&mut self, tables: &mut Tables, id: AdjRibId, ended: Monotonic) {
        let until = ended + MEMORY;
        if until > tables.clocks.now
            && let Some(router) = self.routers.at_mut(tables[id].receiver)
        {
            router.forgetful_until = router.forgetful_until.max(until);
            tables.limits.reach(Limit::History);
        }
    }

    /// Has what a table's receiver sends for a prefix looked at again.
    #[inline]
    pub fn recheck(&mut self, tables: &Tables, input: AdjRibId, prefix: Prefix, policy: &Policy) {
        let Some(slot) = tables[input].receiver.filter(|_| are_checked(tables, policy)) else { return };
        let Some(router) = self.routers.get(slot.router).filter(|router| router.is_watched()) else { return };
        for prefix in router.watched_by(prefix) {
            self.queue.push(tables.clocks.now, Task::Recheck(Recheck { router: slot.router, prefix, confined: false }));
        }
    }

    /// The same for all that a table holds or remembers.
    pub fn recheck_all(&mut self, tables: &Tables, input: AdjRibId, policy: &Policy) {
        let table = &tables[input];
        if self.routers.at(table.receiver).is_some_and(RouterTables::is_watched) {
            for route in table.held_lately().filter(|route| route.prefix.is_ip()) {
                self.recheck(tables, input, route.prefix, policy);
                self.routers.note_faulty_input(table, route.prefix);
            }
        }
    }
}
