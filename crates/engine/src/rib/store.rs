//! The tables, with the parts that must follow each change to them. Every route changes through here.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Family, Route, Time};
use bytes::Bytes;

use super::inputs::Inputs;
use super::journal::Journal;
use super::table::{AdjRibId, RouteEntry, RouteRef, RouteStatus, Tables, Untraced};
use super::views::duplicates::{self, Assignment, Duplicates};
use super::views::loc_rib::{self, Unconfirmed};
use crate::limit::Limit;
use crate::records::{Resolution, View};
use crate::rules::{Evidence, FindingDraft, Policy, RuleIndex, RuleSet, Violation};
use crate::session::Direction;

/// Untraced faults of one rule in this many families are kept apart, and further ones stand for any family.
const MAX_UNTRACED_FAMILIES: usize = 8;

/// One rule broken by one UPDATE, as only the tables could show.
pub struct CrossFinding {
    pub table: AdjRibId,
    pub direction: Arc<Direction>,
    pub rule: RuleIndex,
    pub draft: FindingDraft,
    pub time: Time,
    pub routes: Vec<Route>,
    pub attributes: Arc<AttributeSet>,
    /// Whether the table tells what became of the fault: it stands there, or its sender has taken it back.
    pub followed: bool,
    /// If evidence is kept, the UPDATE and the messages that the verdict rests on.
    pub message: Bytes,
    pub context: Vec<Evidence>,
}

pub struct Store {
    pub tables: Tables,
    pub inputs: Inputs,
    pub duplicates: Duplicates,
    pub unconfirmed: Unconfirmed,
    pub journal: Journal,
    /// Those that the engine has yet to take.
    pub findings: Vec<CrossFinding>,
}

impl Store {
    /// After `delay`, a message that was sent has arrived, or is known to be lost.
    pub fn new(keeps_clean: bool, delay: Duration) -> Self {
        let mut tables = Tables::default();
        tables.keeps_clean = keeps_clean;
        Self {
            tables,
            inputs: Inputs::new(delay),
            duplicates: Duplicates::default(),
            unconfirmed: Unconfirmed::new(delay),
            journal: Journal::default(),
            findings: Vec::new(),
        }
    }

    /// Changes a route of a current table, and returns what it was.
    #[inline]
    pub fn set(
        &mut self,
        id: AdjRibId,
        route: Route,
        new: Option<RouteEntry>,
        cause: Resolution,
    ) -> Option<RouteEntry> {
        if self.duplicates.is_active()
            && (self.tables[id].routes().may_be_marked(route.prefix)
                || new.as_ref().is_some_and(|entry| entry.status.is_some()))
        {
            return self.set_among_views(id, route, new, cause);
        }
        self.put(id, route, new, cause)
    }

    #[inline]
    pub fn set_status(
        &mut self,
        id: AdjRibId,
        route: Route,
        attributes: &Arc<AttributeSet>,
        status: RouteStatus,
        cause: Resolution,
    ) -> Option<RouteEntry> {
        let entry = self.tables.entry(attributes, status);
        self.set(id, route, entry, cause)
    }

    /// Takes a route out, as its sender or its receiver has.
    pub fn withdraw(&mut self, id: AdjRibId, route: Route, cause: Resolution, policy: &Policy) {
        let Some(old) = self.set(id, route, None, cause) else { return };
        self.tables[id].freshen(route);
        self.inputs.remember(&mut self.tables, id, route, old, false, policy);
        self.inputs.recheck(&self.tables, id, route.prefix, policy);
    }

    #[inline]
    fn put(&mut self, id: AdjRibId, route: Route, new: Option<RouteEntry>, cause: Resolution) -> Option<RouteEntry> {
        let change = self.tables.apply(id, route, new, cause);
        self.inputs.follow(&self.tables, id, route, &change);
        if self.journal.is_active() {
            self.journal.note_route(id, route, change.was_marked(), change.marked.as_ref());
        }
        change.old
    }

    /// [`Self::set`] for a route that has or had a status, once there are views.
    #[inline(never)]
    fn set_among_views(
        &mut self,
        id: AdjRibId,
        route: Route,
        new: Option<RouteEntry>,
        cause: Resolution,
    ) -> Option<RouteEntry> {
        let is_loc_rib = self.tables[id].direction.view() == Some(View::LocRib);
        let new = new.map(|entry| {
            let repeated = if is_loc_rib {
                self.unconfirmed.withhold(&self.tables, &self.inputs.routers, id, route, entry.status().all_faults())
            } else {
                duplicates::answered_for(&self.tables, id, route.prefix)
            };
            self.tables.with_repeated(entry, repeated)
        });
        if is_loc_rib {
            return self.put(id, route, new, cause);
        }
        let before = self.tables[id].faults_at(route.prefix);
        let old = self.put(id, route, new, cause);
        let after = self.tables[id].faults_at(route.prefix);
        let changed = (before - after) | (after - before);
        if !changed.is_empty() {
            self.assign(duplicates::assign_duplicates(&self.tables, id, route.prefix, changed), cause);
            let explained =
                loc_rib::assign_to_input(&self.tables, &self.inputs.routers, &self.tables[id], route.prefix);
            self.assign(explained, Resolution::Fixed);
        }
        old
    }

    fn assign(&mut self, assignments: impl IntoIterator<Item = Assignment>, cause: Resolution) {
        for Assignment { table, route, repeated } in assignments {
            let differs = |entry: &&RouteEntry| entry.status().repeated != entry.status().all_faults() & repeated;
            if let Some(entry) = self.tables[table].routes().get_marked(route).filter(differs).cloned() {
                let entry = self.tables.with_repeated(entry, repeated);
                self.put(table, route, Some(entry), cause);
            }
        }
    }

    /// Finds a table's duplicates again, after any change to its session.
    pub fn regroup(&mut self, id: AdjRibId) {
        let mut assignments = Vec::new();
        self.duplicates.regroup(&mut self.tables, id, &mut assignments);
        self.assign(assignments, Resolution::SessionEnd);
    }

    /// Decides the next fault of a Loc-RIB that has waited until then, and returns whether there was one.
    pub fn confirm_next(&mut self, until: Monotonic, policy: &Policy) -> bool {
        let Some((id, route)) = self.unconfirmed.next_due(until) else { return false };
        let Some(confirmed) = self.unconfirmed.confirm(&self.tables, &self.inputs.routers, id, route, until) else {
            return true;
        };
        let table = &self.tables[id];
        let Some(RouteRef { attributes, status }) = table.routes().get(route) else { return true };
        for rule in confirmed.iter() {
            let Some((draft, _)) = table.explain(route, attributes, rule, policy) else { continue };
            self.findings.push(CrossFinding {
                table: id,
                direction: Arc::clone(&table.direction),
                rule,
                draft,
                time: self.tables.clocks.time,
                routes: vec![route],
                attributes: Arc::clone(attributes),
                followed: true,
                message: if policy.settings.keeps_evidence { attributes.announce(route).into() } else { Bytes::new() },
                context: Vec::new(),
            });
        }
        self.assign([Assignment { table: id, route, repeated: status.repeated - confirmed }], Resolution::Fixed);
        true
    }

    /// Notes a fault whose routes cannot be followed. `violation` is asked for only if the fault is news.
    pub fn add_untraced(
        &mut self,
        id: AdjRibId,
        rule: RuleIndex,
        family: Option<Family>,
        violation: impl FnOnce() -> Option<Violation>,
    ) {
        let Some(table) = self.tables.get_current_mut(id) else { return };
        let family = family.filter(|_| table.untraced(rule).count() < MAX_UNTRACED_FAMILIES);
        for stale in table.stale.iter_mut().filter(|stale| family.is_none_or(|family| family == stale.family)) {
            stale.untraced -= rule.into();
        }
        let same = |known: &Untraced| (known.violation.rule, known.family) == (rule, family);
        if table.untraced.iter().any(|known| same(known) && !known.dormant) {
            return;
        }
        table.untraced.retain(|known| !same(known));
        table.untraced.extend(violation().map(|violation| Untraced { family, violation, dormant: false }));
        self.tables.note_change(id, rule.into(), Resolution::Fixed);
        self.journal.note_table(id);
    }

    pub fn drop_untraced(&mut self, id: AdjRibId, cause: Resolution, gone: impl Fn(&Untraced) -> bool) {
        let rules: RuleSet = self.tables[id]
            .untraced
            .extract_if(.., |untraced| gone(untraced))
            .map(|gone| gone.violation.rule)
            .collect();
        if !rules.is_empty() {
            self.tables.note_change(id, rules, cause);
            self.journal.note_table(id);
        }
    }

    /// From here on only the faulty routes are kept.
    pub fn stop_keeping_clean(&mut self) {
        self.tables.limits.reach(Limit::Routes);
        self.tables.keeps_clean = false;
        self.inputs.queue.clear();
        self.inputs.history.clear();
        for id in self.tables.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.inputs.rebuild_after(&mut self.tables, id, |tables| tables.drop_clean(id));
        }
    }
}
