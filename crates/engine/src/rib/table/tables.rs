//! Every session's two tables, with what they share.

use std::ops::{Deref, Index, IndexMut};
use std::sync::Arc;

use bgp_inspect_capture::Clocks;
use bgp_inspect_wire::{AttributeSet, Family, Prefix, Route, Sides};
use slotmap::SecondaryMap;

use super::adj_rib::{AdjRib, AdjRibId, TableSize, TableState};
use super::bloom::Bloom;
use super::change::RouteChange;
use super::completeness::Keeping;
use super::entries::{EntryId, RouteRef};
use super::path_faults::FaultScope;
use super::routes::{RouteSlots, Routes, Shared};
use super::slab::own;
use super::slots::{RouteKey, Slots};
use super::status::RouteStatus;
use crate::limit::LimitCounts;
use crate::records::{Resolution, View};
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

#[derive(Default)]
pub struct Tables {
    pairs: SecondaryMap<SessionId, triomphe::Arc<Sides<AdjRib>>>,
    pub shared: Shared,
    last_number: u64,
    /// The sum of the current tables, and that of the retired ones.
    size: TableSize,
    retired: TableSize,
    changes: Vec<FaultChange>,
    /// Whether routes are kept, rather than only faults. Each table may still [fall back](Keeping::FallenBack).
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
        &mut own(&mut self.pairs[id.session])[id.side]
    }
}

impl Tables {
    /// A copy to be read on another thread. Later changes do not show in it.
    pub fn snapshot(&self) -> Self {
        let shared = Shared { prefixes: self.shared.prefixes.clone(), entries: self.shared.entries.snapshot() };
        Self { pairs: self.pairs.clone(), shared, changes: Vec::new(), ..*self }
    }

    #[inline]
    pub fn routes(&self, id: AdjRibId) -> Routes<'_> {
        self[id].routes(&self.shared)
    }

    /// A copy of a table's routes in one family.
    pub fn in_family(&self, id: AdjRibId, family: Family) -> Slots {
        let RouteSlots { marked, clean, .. } = self[id].slots();
        let is_in = |key: RouteKey| self.shared.prefixes.prefix(key.prefix).family == family;
        let mut routes = clean.filtered(is_in);
        for (key, entry) in marked.iter().filter(|(key, _)| is_in(*key)) {
            routes.insert(key, entry, self.shared.prefixes.len());
        }
        routes
    }

    /// The faults of a table's routes to a prefix, whichever table answers for them.
    pub fn faults_at(&self, id: AdjRibId, prefix: Prefix) -> RuleSet {
        self[id].rules_at(&self.shared, prefix, FaultScope::All)
    }

    #[inline]
    pub fn read(&self, entry: EntryId) -> RouteRef<'_> {
        self.shared.entries.get(entry)
    }

    #[inline]
    pub fn get(&self, id: AdjRibId) -> Option<&AdjRib> {
        self.pairs.get(id.session).map(|pair| &pair[id.side])
    }

    pub fn get_mut(&mut self, id: AdjRibId) -> Option<&mut AdjRib> {
        self.pairs.get_mut(id.session).map(|pair| &mut own(pair)[id.side])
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
        Bloom::test(self.get(id).map(|table| &table.slots().bloom))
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
        self.retired.routes
    }

    /// An estimate of the memory that all routes take, with what they share.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.size.bytes + self.retired.bytes + self.shared.prefixes.bytes() + self.shared.entries.bytes()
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
            let is_wanted = self.keeps_clean && direction.view() != Some(View::AdjRibOutPrePolicy);
            let keeping = if is_wanted { Keeping::Everything } else { Keeping::Faults };
            AdjRib::new(self.last_number, Arc::clone(direction), policy.rules_for(direction), keeping)
        });
        self.pairs.insert(session.id, triomphe::Arc::new(pair));
    }

    /// Stored tables have numbers up to this one.
    pub fn reserve_numbers(&mut self, last: u64) {
        self.last_number = self.last_number.max(last);
    }

    /// The entry for a route of a table, or `None` if that table does not keep such a route.
    #[inline]
    pub fn entry<B>(&mut self, id: AdjRibId, attributes: AttributeSet<B>, status: &RouteStatus) -> Option<EntryId>
    where
        B: Deref<Target = [u8]> + Into<Arc<[u8]>>,
    {
        let is_kept = status.is_stored() || self[id].completeness.keeping == Keeping::Everything;
        is_kept.then(|| self.shared.entries.share(attributes, status))
    }

    /// The same entry, with these of its faults left to other views.
    pub fn with_repeated(&mut self, entry: EntryId, rules: RuleSet) -> EntryId {
        let RouteRef { attributes, status, .. } = self.read(entry);
        let all = status.all_faults();
        if status.repeated == all & rules {
            return entry;
        }
        let status = RouteStatus { faults: all - rules, repeated: all & rules, ..status.clone() };
        let attributes = attributes.clone();
        self.shared.entries.share(attributes, &status)
    }

    /// A change that is yet to be made.
    #[inline]
    pub fn change(&mut self, route: &Route, new: Option<EntryId>) -> RouteChange {
        let prefix = self.shared.prefixes.number(&route.prefix);
        RouteChange::new(*route, RouteKey { prefix, path_id: route.path_id }, new)
    }

    /// A table, and what is needed to change its history.
    #[inline]
    pub fn with_shared(&mut self, id: AdjRibId) -> (&mut AdjRib, &mut Shared) {
        (&mut own(&mut self.pairs[id.session])[id.side], &mut self.shared)
    }

    /// Changes routes of a current table, and fills in what each change replaced.
    #[inline]
    pub fn apply(&mut self, id: AdjRibId, changes: &mut [RouteChange], cause: Resolution) {
        let (table, shared) = self.with_shared(id);
        let before = table.size();
        let changed = table.apply(shared, changes);
        let after = table.size();
        self.size.exchange(before, after);
        self.note_change(id, changed, cause);
    }

    pub fn retire(&mut self, id: AdjRibId) {
        let size = self[id].size();
        self[id].state = TableState::Retired(self.clocks.now);
        self.size.exchange(size, TableSize::default());
        self.retired.exchange(TableSize::default(), size);
    }

    pub fn revive(&mut self, id: AdjRibId) {
        let size = self[id].size();
        self[id].state = TableState::Current;
        self.size.exchange(TableSize::default(), size);
        self.retired.exchange(size, TableSize::default());
    }

    /// Drops all that a retired table holds.
    pub fn expire(&mut self, id: AdjRibId) {
        self.retired.exchange(self[id].size(), TableSize::default());
        let (table, shared) = self.with_shared(id);
        table.clear(shared);
        table.state = TableState::Expired;
    }

    /// Drops both tables of a session, which must have expired.
    pub fn remove(&mut self, session: SessionId) {
        self.pairs.remove(session);
    }

    /// Frees the prefixes and entries that nothing holds. No key or entry that is not held may be used after this.
    #[inline]
    pub fn collect(&mut self) {
        self.shared.prefixes.collect();
        self.shared.entries.collect();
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
