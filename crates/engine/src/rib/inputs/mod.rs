//! What each router receives and lately received, indexed as the tables change. `propagation` reads it.

mod history;
mod holders;
mod paths;
mod queue;
mod routers;
mod watchers;

use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::Prefix;
pub use history::MEMORY;
use history::{Forgotten, History};
use paths::PathIndexes;
use queue::CheckQueue;
pub use queue::{Announcement, Recheck, Task};
pub use routers::{FEW_SESSIONS, RouterIndex, RouterTables};

use super::table::{AdjRibId, InputSlot, PastRoute, RouteChange, RouteRef, Tables};
use crate::limit::Limit;
use crate::rules::Policy;
use crate::session::RouterId;

pub struct Inputs {
    pub routers: RouterIndex,
    pub paths: PathIndexes,
    pub history: History,
    pub queue: CheckQueue,
}

/// Whether any cross-session rule runs, so that checks are queued.
#[inline]
pub fn are_checked(tables: &Tables, policy: &Policy) -> bool {
    tables.keeps_clean && policy.enabled.intersects(policy.sent | policy.changes)
}

/// Whether any rule reads what a router lately received: one of those, or the rule for route leaks.
#[inline]
fn are_remembered(tables: &Tables, policy: &Policy) -> bool {
    are_checked(tables, policy) || (tables.keeps_clean && !policy.neighbors.is_empty())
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

    /// Follows any change to a table's routes.
    #[inline]
    pub fn follow(&mut self, tables: &Tables, id: AdjRibId, changes: &[RouteChange]) {
        let table = &tables[id];
        self.routers.follow_holders(table, changes);
        if !self.paths.is_empty() {
            for change in changes {
                self.paths.add(tables, id, change);
            }
        }
        for run in changes.chunk_by(|a, b| (a.old, a.new) == (b.old, b.new)).filter(|run| run[0].marked) {
            let [old, new] =
                [run[0].old, run[0].new].map(|entry| Some(tables.read(entry?)).filter(|entry| entry.is_marked()));
            self.routers.follow_watchers(tables, id, run, [old, new]);
            if self.routers.at(table.receiver).is_some_and(|router| !router.watchers.is_empty())
                && old.and_then(RouteRef::as_cause) != new.and_then(RouteRef::as_cause)
            {
                for prefix in run.iter().map(|change| change.route.prefix) {
                    if old.into_iter().chain(new).any(|entry| self.paths.may_explain(table, prefix, entry.attributes)) {
                        self.routers.note_faulty_input(table, prefix);
                    }
                }
            }
        }
    }

    /// Follows changes that a table's receiver has seen too: remembers what they replaced, and has what the receiver
    /// sends for their prefixes looked at again.
    #[inline]
    pub fn note_received(&mut self, tables: &mut Tables, id: AdjRibId, changes: &[RouteChange], policy: &Policy) {
        if !are_remembered(tables, policy) {
            return;
        }
        let now = tables.clocks.now;
        let watched = tables[id].receiver.and_then(|slot| {
            Some((slot.router, &self.routers.get(slot.router).filter(|router| !router.watchers.is_empty())?.watchers))
        });
        for change in changes {
            if change.is_repeat(&tables.shared.entries) {
                continue;
            }
            if let Some(entry) = change.old {
                self.history.remember(
                    tables,
                    id,
                    change.key,
                    PastRoute { entry, replaced: change.new.is_some(), ended: now },
                );
            }
            if let Some((router, watchers)) = watched {
                watchers.each_affected(change.route.prefix, |prefix| {
                    self.queue.recheck(now, Recheck { router, prefix, confined: false });
                });
            }
        }
        if self.history.is_over(policy.settings.limits.history) {
            self.expire_history(tables, policy.settings.limits.history, policy);
        }
    }

    /// Forgets the versions that are too old, and the oldest beyond a limit.
    pub fn expire_history(&mut self, tables: &mut Tables, limit: usize, policy: &Policy) {
        while let Some(Forgotten { table: id, route, last }) = self.history.forget_next(tables, limit) {
            if let Some(ended) = last {
                self.pause_checks(tables, id, ended);
            }
            let prefix = tables.shared.prefixes.prefix(route.prefix);
            self.recheck(tables, id, prefix, policy);
            // A policy that replaces communities sends no UPDATE when NO_EXPORT is added to its input, so that has
            // to be looked for once no earlier version explains what is sent.
            let table = &tables[id];
            let is_confined = |entry| tables.read(entry).attributes.decode().confinement.is_some();
            if let Some(slot) = table.receiver
                && table.is_current()
                && table.slots().get(route).is_some_and(is_confined)
            {
                self.queue.recheck(tables.clocks.now, Recheck { router: slot.router, prefix, confined: true });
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
            && self.routers.is_compared(&tables[id])
            && let Some(router) = self.routers.at_mut(tables[id].receiver)
        {
            router.forgetful_until = router.forgetful_until.max(until);
            tables.limits.reach(Limit::History);
        }
    }

    /// Has what a table's receiver sends for a prefix looked at again.
    fn recheck(&mut self, tables: &Tables, input: AdjRibId, prefix: Prefix, policy: &Policy) {
        let Some(InputSlot { router, .. }) = tables[input].receiver.filter(|_| are_remembered(tables, policy)) else {
            return;
        };
        let Some(RouterTables { watchers, .. }) = self.routers.get(router) else { return };
        watchers.each_affected(prefix, |prefix| {
            self.queue.recheck(tables.clocks.now, Recheck { router, prefix, confined: false });
        });
    }

    /// The same for all that a table holds or remembers.
    pub fn recheck_all(&mut self, tables: &Tables, input: AdjRibId, policy: &Policy) {
        let table = &tables[input];
        let Some(router) = self.routers.at(table.receiver).filter(|router| !router.watchers.is_empty()) else { return };
        // Either list covers all that can change, so the shorter is taken.
        let prefixes: Vec<Prefix> = if router.watchers.len() < table.size().routes {
            router.watchers.prefixes().collect()
        } else {
            table.held_lately().map(|prefix| tables.shared.prefixes.prefix(prefix)).collect()
        };
        for prefix in prefixes.into_iter().filter(|prefix| prefix.is_ip()) {
            self.recheck(tables, input, prefix, policy);
            self.routers.note_faulty_input(table, prefix);
        }
    }
}
