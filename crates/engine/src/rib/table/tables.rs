//! Every session's two tables, with what they share.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use bgp_inspect_capture::Clocks;
use bgp_inspect_wire::{AttributeSet, Route, Sides};
use slotmap::SecondaryMap;

use super::adj_rib::{AdjRib, AdjRibId, TableSize, TableState};
use super::bloom::Bloom;
use super::entry::{RouteEntry, RouteStatus};
use super::pool::Pool;
use crate::limit::LimitCounts;
use crate::records::Resolution;
use crate::rules::{Policy, RuleSet};
use crate::session::{Direction, Session, SessionId};

/// A table's faults under these rules have changed in a way that matters to alerts.
pub struct FaultChange {
    pub table: AdjRibId,
    pub direction: Arc<Direction>,
    pub rules: RuleSet,
    /// Why, if that was the last of them.
    pub cause: Resolution,
}

/// What [`Tables::apply`] did.
pub struct RouteChange {
    pub old: Option<RouteEntry>,
    /// Whether the route is there now, and its entry if that has a status.
    pub present: bool,
    pub marked: Option<RouteEntry>,
}

impl RouteChange {
    #[inline]
    pub fn was_marked(&self) -> Option<&RouteEntry> {
        self.old.as_ref().filter(|entry| entry.status.is_some())
    }
}

#[derive(Default)]
pub struct Tables {
    pairs: SecondaryMap<SessionId, Box<Sides<AdjRib>>>,
    last_number: u64,
    attributes: Pool<AttributeSet>,
    statuses: Pool<RouteStatus>,
    /// The sum of the current tables, and the routes of the retired ones.
    size: TableSize,
    retired_routes: usize,
    changes: Vec<FaultChange>,
    /// With `--routes`, until their limit is reached.
    pub keeps_clean: bool,
    /// How far the input has been read.
    pub clocks: Clocks,
    pub limits: LimitCounts,
}

impl Index<AdjRibId> for Tables {
    type Output = AdjRib;

    #[inline]
    fn index(&self, id: AdjRibId) -> &AdjRib {
        &self.pairs[id.session][id.side]
    }
}

impl IndexMut<AdjRibId> for Tables {
    #[inline]
    fn index_mut(&mut self, id: AdjRibId) -> &mut AdjRib {
        &mut self.pairs[id.session][id.side]
    }
}

impl Tables {
    #[inline]
    pub fn get(&self, id: AdjRibId) -> Option<&AdjRib> {
        self.pairs.get(id.session).map(|pair| &pair[id.side])
    }

    pub fn get_mut(&mut self, id: AdjRibId) -> Option<&mut AdjRib> {
        self.pairs.get_mut(id.session).map(|pair| &mut pair[id.side])
    }

    #[inline]
    pub fn get_current(&self, id: AdjRibId) -> Option<&AdjRib> {
        self.get(id).filter(|table| table.is_current())
    }

    pub fn get_current_mut(&mut self, id: AdjRibId) -> Option<&mut AdjRib> {
        self.get_mut(id).filter(|table| table.is_current())
    }

    /// A test of a prefix's fingerprint. False means that the table has no marked route to it.
    #[inline]
    pub fn marked_test(&self, id: AdjRibId) -> impl Fn(u32) -> bool + Copy {
        Bloom::test(self.get(id).map(|table| table.routes().bloom()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (AdjRibId, &AdjRib)> {
        self.pairs.keys().flat_map(AdjRibId::both).map(|id| (id, &self[id]))
    }

    pub fn current(&self) -> impl Iterator<Item = (AdjRibId, &AdjRib)> {
        self.iter().filter(|(_, table)| table.is_current())
    }

    pub fn current_ids(&self) -> Vec<AdjRibId> {
        self.current().map(|(id, _)| id).collect()
    }

    /// Both tables of a session, or none.
    pub fn of(&self, session: SessionId) -> impl Iterator<Item = &AdjRib> {
        self.pairs.get(session).into_iter().flat_map(|pair| pair.iter())
    }

    /// Whether a session's tables still hold or remember anything.
    pub fn has(&self, session: SessionId) -> bool {
        self.pairs.contains_key(session)
    }

    /// Whether a session's routes still count, if only as stale ones.
    pub fn is_current(&self, session: SessionId) -> bool {
        self.of(session).any(AdjRib::is_current)
    }

    #[inline]
    pub fn size(&self) -> TableSize {
        self.size
    }

    pub fn retired_routes(&self) -> usize {
        self.retired_routes
    }

    /// How many more routes may be in violation.
    #[inline]
    pub fn room(&self, policy: &Policy) -> usize {
        policy.settings.limits.violations.saturating_sub(self.size.violations)
    }

    pub fn open(&mut self, session: &Session, policy: &Policy) {
        let pair = Sides::from_fn(|side| {
            let direction = &session.directions[side];
            self.last_number += 1;
            AdjRib::new(self.last_number, Arc::clone(direction), policy.rules_for(direction))
        });
        self.pairs.insert(session.id, Box::new(pair));
    }

    /// Stored tables have numbers up to this one.
    pub fn reserve_numbers(&mut self, last: u64) {
        self.last_number = self.last_number.max(last);
    }

    pub fn share_attributes(&mut self, attributes: AttributeSet) -> Arc<AttributeSet> {
        self.attributes.share(attributes)
    }

    /// The entry for a route, or `None` if the route need not be kept.
    #[inline]
    pub fn entry(&mut self, attributes: &Arc<AttributeSet>, status: RouteStatus) -> Option<RouteEntry> {
        let status = (!status.is_clean()).then(|| self.statuses.share_repeated(status));
        (self.keeps_clean || status.is_some()).then(|| RouteEntry { attributes: Arc::clone(attributes), status })
    }

    /// The same entry, with these of its faults left to other views.
    pub fn with_repeated(&mut self, entry: RouteEntry, rules: RuleSet) -> RouteEntry {
        let status = entry.status();
        let all = status.all_faults();
        if status.repeated == all & rules {
            return entry;
        }
        let status = RouteStatus { faults: all - rules, repeated: all & rules, ..status.clone() };
        RouteEntry { status: Some(self.statuses.share_repeated(status)), ..entry }
    }

    /// Changes one route of a current table.
    #[inline]
    pub fn apply(&mut self, id: AdjRibId, route: Route, new: Option<RouteEntry>, cause: Resolution) -> RouteChange {
        let table = &mut self.pairs[id.session][id.side];
        let size = table.size();
        let present = new.is_some();
        let marked = new.as_ref().filter(|entry| entry.status.is_some()).cloned();
        let (old, changed) = table.replace(route, new);
        self.size.exchange(size, table.size());
        self.note_change(id, changed, cause);
        RouteChange { old, present, marked }
    }

    /// Adds faulty routes for as long as each is new and the only path to its prefix. Returns how many that was.
    #[inline]
    pub fn add_faulty(&mut self, id: AdjRibId, routes: &[Route], entry: &RouteEntry) -> usize {
        let table = &mut self.pairs[id.session][id.side];
        let size = table.size();
        let (added, changed) = table.add_faulty(routes, entry);
        self.size.exchange(size, table.size());
        self.note_change(id, changed, Resolution::Fixed);
        added
    }

    pub fn retire(&mut self, id: AdjRibId) {
        let size = self[id].size();
        self[id].state = TableState::Retired(self.clocks.now);
        self.size.exchange(size, TableSize::default());
        self.retired_routes += size.routes;
    }

    pub fn revive(&mut self, id: AdjRibId) {
        let size = self[id].size();
        self[id].state = TableState::Current;
        self.size.exchange(TableSize::default(), size);
        self.retired_routes -= size.routes;
    }

    /// Drops all that a retired table holds.
    pub fn expire(&mut self, id: AdjRibId) {
        self.retired_routes -= self[id].size().routes;
        self[id].clear();
        self[id].state = TableState::Expired;
    }

    /// Drops both tables of a session, which must have expired.
    pub fn remove(&mut self, session: SessionId) {
        self.pairs.remove(session);
    }

    pub fn drop_clean(&mut self, id: AdjRibId) {
        let before = self[id].size();
        self[id].drop_clean();
        let after = self[id].size();
        if self[id].is_current() {
            self.size.exchange(before, after);
        } else {
            self.retired_routes -= before.routes - after.routes;
        }
    }

    /// Frees the shared values that nothing uses, once they are many. `elsewhere` counts their users outside the tables.
    pub fn sweep(&mut self, elsewhere: usize) {
        let in_use = self.size.routes + self.retired_routes + elsewhere;
        if self.attributes.len() + self.statuses.len() > 4 * in_use + 4096 {
            self.attributes.sweep();
            self.statuses.sweep();
        }
    }

    #[inline]
    pub fn note_change(&mut self, table: AdjRibId, rules: RuleSet, cause: Resolution) {
        if !rules.is_empty() {
            self.changes.push(FaultChange { table, direction: Arc::clone(&self[table].direction), rules, cause });
        }
    }

    /// Notes a change under every rule that has faults in a table.
    pub fn note_all_changed(&mut self, table: AdjRibId, cause: Resolution) {
        self.note_change(table, self[table].faults(), cause);
    }

    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<FaultChange> {
        std::mem::take(&mut self.changes)
    }
}
