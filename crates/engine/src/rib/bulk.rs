//! The quick way in for a leaked table: new faulty routes that nothing else in the tables depends on.
//!
//! For these, [`Rib::set`] would look at each index and find nothing to do. Here that is checked once for an UPDATE.

use std::sync::Arc;

use bgp_inspect_wire::attribute_set::AttributeSet;
use bgp_inspect_wire::nlri::Route;

use super::Rib;
use super::adj_rib::AdjRibId;
use super::entry::{RouteEntry, RouteStatus};
use crate::records::Resolution;
use crate::rules::Policy;

impl Rib {
    /// Whether any new route of a table would get just this status, and concern no other table.
    fn is_isolated(&self, id: AdjRibId, status: &RouteStatus, policy: &Policy) -> bool {
        let table = &self.tables[id];
        let receiver = table.receiver.and_then(|slot| self.routers.get(&slot.router));
        !self.keeps_clean
            && !status.faults.is_empty()
            && policy.silences.is_empty()
            && self.path_indexes.is_empty()
            && table.stale.is_empty()
            && table.duplicates.is_empty()
            && !table.since_gap.is_following()
            && !table.path_ids_revised
            && receiver
                .is_none_or(|router| !router.is_watched() && !router.indexes_holders() && router.loc_ribs.is_empty())
            && !(status.faults.intersects(policy.inheritable) && self.relays(id))
    }

    /// Takes routes for as long as they are of that kind, and returns how many.
    pub(super) fn announce_isolated(
        &mut self,
        id: AdjRibId,
        routes: &[Route],
        (attributes, status): (&Arc<AttributeSet>, &RouteStatus),
        policy: &Policy,
    ) -> usize {
        let room = policy.settings.limits.violations.saturating_sub(self.size.violations);
        let entry = self.is_isolated(id, status, policy).then(|| self.entry(attributes, status.clone()));
        let Some(entry): Option<RouteEntry> = entry.flatten() else { return 0 };
        let before = self.tables[id].size();
        let (added, changed) = self.tables[id].add_faulty(&routes[..routes.len().min(room)], &entry);
        if self.journal.is_some() {
            routes[..added].iter().for_each(|route| self.note_unsaved(id, *route, [None, Some(&entry)]));
        }
        self.size.exchange(before, self.tables[id].size());
        self.note_change(id, changed, Resolution::Fixed);
        added
    }
}
