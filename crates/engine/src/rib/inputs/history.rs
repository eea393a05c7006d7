//! Routes that were lately replaced or withdrawn. They can still explain what a router sends.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Prefix, Route};
use foldhash::HashMap;

use crate::rib::table::{AdjRib, AdjRibId, PastRoute, Tables};
use crate::session::RouterId;
/// This covers ten 30-second advertisement intervals.
pub const MEMORY: Duration = Duration::from_mins(5);
/// For one route on one session.
const MAX_VERSIONS: usize = 64;

/// Bounds and ages the versions that the tables remember.
#[derive(Default)]
pub struct History {
    /// The versions in all tables.
    versions: usize,
    /// The routes that have any, each since when.
    routes: VecDeque<(Monotonic, AdjRibId, Route)>,
    /// For a prefix that had too many versions, until when one that found no room might have explained something.
    overflowed: HashMap<(RouterId, Prefix), Monotonic>,
}

/// A route of which versions may have been forgotten.
pub struct Forgotten {
    pub table: AdjRibId,
    pub route: Route,
    /// If none is left, when the newest ended.
    pub last: Option<Monotonic>,
}

impl History {
    pub fn versions(&self) -> usize {
        self.versions
    }

    pub fn is_over(&self, limit: usize) -> bool {
        self.versions.max(self.routes.len()) > limit
    }

    pub fn has_overflowed(&self, router: RouterId, prefix: Prefix, now: Monotonic) -> bool {
        self.overflowed.get(&(router, prefix)).is_some_and(|until| *until > now)
    }

    pub fn remember(&mut self, tables: &mut Tables, id: AdjRibId, route: Route, past: PastRoute) {
        let receiver = tables[id].receiver;
        let versions = tables[id].history.get_or_default(route);
        if versions.is_empty() {
            versions.reserve_exact(1);
            self.routes.push_back((past.ended, id, route));
        }
        versions.push_front(past);
        self.versions += 1;
        if versions.len() > MAX_VERSIONS
            && let Some(oldest) = versions.pop_back()
        {
            self.versions -= 1;
            if !versions.iter().any(|past| Arc::ptr_eq(&past.attributes, &oldest.attributes)) {
                self.overflowed.extend(receiver.map(|slot| ((slot.router, route.prefix), oldest.ended + MEMORY)));
            }
        }
    }

    /// Forgets the next route's versions that are too old to matter, or that there is no room for.
    pub fn forget_next(&mut self, tables: &mut Tables, limit: usize) -> Option<Forgotten> {
        let now = tables.clocks.now;
        loop {
            let crowded = self.is_over(limit);
            let (since, id, route) = self.routes.pop_front_if(|(since, ..)| crowded || *since + MEMORY <= now)?;
            let Some(versions) = tables.get_mut(id).and_then(|table| table.history.get_mut(route)) else { continue };
            let before = versions.len();
            let newest = versions.front().map_or(since, |past| past.ended);
            versions.retain(|past| !crowded && past.ended + MEMORY > now);
            self.versions -= before - versions.len();
            let last = versions.is_empty().then_some(newest);
            if last.is_some() {
                tables[id].history.remove(route);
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

    /// Every table is about to drop its versions.
    pub fn clear(&mut self) {
        self.routes.clear();
        self.versions = 0;
    }

    pub fn sweep(&mut self, now: Monotonic) {
        self.overflowed.retain(|_, until| *until > now);
    }
}
