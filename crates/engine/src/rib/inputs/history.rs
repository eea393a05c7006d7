//! Routes that were lately replaced or withdrawn. They can still explain what a router sends.

use std::collections::VecDeque;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::Prefix;
use foldhash::HashMap;

use crate::rib::table::{AdjRib, AdjRibId, PastRoute, RouteKey, Tables};
use crate::session::RouterId;
/// This covers ten 30-second advertisement intervals.
pub const MEMORY: Duration = Duration::from_mins(5);
/// For one route on one session.
const MAX_VERSIONS: usize = 64;
/// About what a route with versions takes in its table and in the queue, and what each version adds.
const ROUTE_BYTES: usize = 112;
const VERSION_BYTES: usize = 24;

/// Bounds and ages the versions that the tables remember.
#[derive(Default)]
pub struct History {
    /// The versions in all tables.
    versions: usize,
    /// The routes that have any, each since when.
    routes: VecDeque<(Monotonic, AdjRibId, RouteKey)>,
    /// For a prefix that had too many versions, until when one that found no room might have explained something.
    overflowed: HashMap<(RouterId, Prefix), Monotonic>,
}

/// A route of which versions may have been forgotten.
pub struct Forgotten {
    pub table: AdjRibId,
    pub route: RouteKey,
    /// If none is left, when the newest ended.
    pub last: Option<Monotonic>,
}

impl History {
    pub fn versions(&self) -> usize {
        self.versions
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        ROUTE_BYTES * self.routes.len() + VERSION_BYTES * self.versions
    }

    pub fn is_over(&self, limit: usize) -> bool {
        self.versions.max(self.routes.len()) > limit
    }

    pub fn has_overflowed(&self, router: RouterId, prefix: Prefix, now: Monotonic) -> bool {
        self.overflowed.get(&(router, prefix)).is_some_and(|until| *until > now)
    }

    pub fn remember(&mut self, tables: &mut Tables, id: AdjRibId, route: RouteKey, past: PastRoute) {
        let (table, shared) = tables.with_shared(id);
        shared.entries.hold(past.entry, 1);
        self.versions += 1;
        let Some(versions) = table.history.get_mut(route) else {
            shared.prefixes.hold(route.prefix);
            table.history.insert(route, [past].into());
            return self.routes.push_back((past.ended, id, route));
        };
        versions.push_front(past);
        if versions.len() > MAX_VERSIONS
            && let Some(oldest) = versions.pop_back()
        {
            self.versions -= 1;
            shared.entries.release(oldest.entry, 1);
            let attributes = |past: &PastRoute| shared.entries.get(past.entry).attributes;
            if !versions.iter().any(|past| attributes(past) == attributes(&oldest)) {
                let prefix = shared.prefixes.prefix(route.prefix);
                self.overflowed.extend(table.receiver.map(|slot| ((slot.router, prefix), oldest.ended + MEMORY)));
            }
        }
    }

    /// Forgets the next route's versions that are too old to matter, or that there is no room for.
    pub fn forget_next(&mut self, tables: &mut Tables, limit: usize) -> Option<Forgotten> {
        let now = tables.clocks.now;
        loop {
            let crowded = self.is_over(limit);
            let (since, id, route) = self.routes.pop_front_if(|(since, ..)| crowded || *since + MEMORY <= now)?;
            if tables.get(id).is_none() {
                continue;
            }
            let (table, shared) = tables.with_shared(id);
            let Some(versions) = table.history.get_mut(route) else { continue };
            let newest = versions.front().map_or(since, |past| past.ended);
            while let Some(past) = versions.pop_back_if(|past| crowded || past.ended + MEMORY <= now) {
                shared.entries.release(past.entry, 1);
                self.versions -= 1;
            }
            let last = versions.is_empty().then_some(newest);
            if last.is_some() {
                table.history.remove(route);
                shared.prefixes.release(route.prefix);
            } else {
                self.routes.push_back((now, id, route));
            }
            return Some(Forgotten { table: id, route, last });
        }
    }

    /// A table is about to be dropped with its versions.
    pub fn forget_table(&mut self, table: &AdjRib) {
        self.versions -= table.history.iter().map(|(_, versions)| versions.len()).sum::<usize>();
    }

    pub fn sweep(&mut self, now: Monotonic) {
        self.overflowed.retain(|_, until| *until > now);
        self.routes.shrink_to(2 * self.routes.len().next_power_of_two());
    }
}
