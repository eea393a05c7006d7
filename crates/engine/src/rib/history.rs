//! Routes that were lately replaced or withdrawn. They can still explain what a router sends.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::attribute_set::AttributeSet;
use bgp_inspect_wire::nlri::Route;

use super::Rib;
use super::adj_rib::AdjRibId;
use super::entry::RouteEntry;
use crate::limit::Limit;
use crate::rules::Policy;

/// It covers ten 30-second advertisement intervals.
pub const MEMORY: Duration = Duration::from_mins(5);
/// For one route on one session.
const MAX_VERSIONS: usize = 64;

#[derive(Debug)]
pub struct PastRoute {
    pub attributes: Arc<AttributeSet>,
    pub usable: bool,
    /// By an announcement, rather than withdrawn.
    pub replaced: bool,
    pub ended: Monotonic,
}

#[derive(Debug, Default)]
pub struct RouteHistory {
    /// Newest first.
    pub versions: VecDeque<PastRoute>,
}

impl Rib {
    #[inline]
    pub(super) fn remembers(&self, policy: &Policy) -> bool {
        self.keeps_clean && policy.enabled.intersects(policy.sent | policy.changes)
    }

    pub(super) fn remember(&mut self, id: AdjRibId, route: Route, old: RouteEntry, replaced: bool, policy: &Policy) {
        let history = self.tables[id].history.get_or_default(route);
        let usable = old.status().is_usable(policy);
        if history.versions.is_empty() {
            history.versions.reserve_exact(1);
            self.replaced.push_back((self.now, id, route));
        }
        history.versions.push_front(PastRoute { attributes: old.attributes, usable, replaced, ended: self.now });
        self.versions += 1;
        if history.versions.len() > MAX_VERSIONS
            && let Some(oldest) = history.versions.pop_back()
        {
            self.versions -= 1;
            if !history.versions.iter().any(|past| Arc::ptr_eq(&past.attributes, &oldest.attributes)) {
                let receiver = self.tables[id].receiver;
                self.overflowed.extend(receiver.map(|slot| ((slot.router, route.prefix), oldest.ended + MEMORY)));
            }
        }
        self.reindex(id, route.prefix, true);
        if self.versions.max(self.replaced.len()) > policy.settings.limits.history {
            self.expire_history(policy);
        }
    }

    /// Forgets what is too old to matter, and then the oldest of what there is no room for.
    pub(super) fn expire_history(&mut self, policy: &Policy) {
        while let Some(&(since, id, route)) = self.replaced.front() {
            let now = self.now;
            let crowded = self.versions.max(self.replaced.len()) > policy.settings.limits.history;
            if !crowded && since + MEMORY > now {
                return;
            }
            self.replaced.pop_front();
            let Some(table) = self.tables.get_mut(id) else { continue };
            let Some(history) = table.history.get_mut(route) else { continue };
            let before = history.versions.len();
            let newest = history.versions.front().map_or(since, |past| past.ended);
            history.versions.retain(|past| !crowded && past.ended + MEMORY > now);
            self.versions -= before - history.versions.len();
            if history.versions.is_empty() {
                table.history.remove(route);
                self.reindex(id, route.prefix, false);
                self.pause_checks(id, newest);
            } else {
                self.replaced.push_back((now, id, route));
            }
            self.version_forgotten(id, route, policy);
        }
    }

    /// A retired table is about to be dropped, perhaps before its time.
    pub(super) fn forget_early(&mut self, id: AdjRibId, retired: Monotonic, policy: &Policy) {
        let table = &self.tables[id];
        self.versions -= table.history.iter().map(|(_, history)| history.versions.len()).sum::<usize>();
        if self.remembers(policy) && table.size().routes + table.history.len() != 0 {
            self.pause_checks(id, retired);
        }
    }

    /// Something that a table's receiver held until `ended` is forgotten.
    fn pause_checks(&mut self, id: AdjRibId, ended: Monotonic) {
        let until = ended + MEMORY;
        if until > self.now
            && let Some(router) = self.receiver_of(id)
        {
            router.forgetful_until = router.forgetful_until.max(until);
            self.limits.reach(Limit::History);
        }
    }
}
