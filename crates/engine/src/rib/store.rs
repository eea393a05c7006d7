//! The tables, with the parts that must follow each change to them. Every route changes through here.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Family, Route, Time};
use bytes::Bytes;

use super::inputs::Inputs;
use super::journal::Journal;
use super::purges::Purges;
use super::table::{AdjRibId, RouteChange, RouteKey, RouteRef, RouteStatus, Tables, Untraced};
use super::views::duplicates::{self, Assignment, Duplicates};
use super::views::loc_rib::{self, Unconfirmed};
use crate::records::{Resolution, View};
use crate::rules::{Evidence, FindingDraft, Policy, RuleIndex, RuleSet, Violation};
use crate::session::Direction;

/// Untraced faults of one rule in this many families are kept apart, and further ones stand for any family.
const MAX_UNTRACED_FAMILIES: usize = 8;
/// The changes that are made at once, where a whole table changes.
pub const BATCH: usize = 256;

/// One rule broken by one UPDATE, as only the tables could show.
pub struct CrossFinding {
    pub table: AdjRibId,
    pub direction: Arc<Direction>,
    pub rule: RuleIndex,
    pub draft: FindingDraft,
    pub time: Time,
    pub routes: Vec<Route>,
    pub attributes: AttributeSet,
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
    pub purges: Purges,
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
            purges: Purges::default(),
            findings: Vec::new(),
        }
    }

    /// Changes routes of a current table, and fills in what each change replaced.
    #[inline]
    pub fn apply(&mut self, id: AdjRibId, changes: &mut [RouteChange], cause: Resolution) {
        let concerns_views = |tables: &Tables, change: &RouteChange| {
            tables.routes(id).may_be_marked(change.route.prefix)
                || change.new.is_some_and(|new| tables.read(new).is_marked())
        };
        if self.duplicates.is_active() && changes.iter().any(|change| concerns_views(&self.tables, change)) {
            for change in changes {
                self.apply_among_views(id, change, cause);
            }
        } else {
            self.put(id, changes, cause);
        }
    }

    /// Gives a route that stands another status.
    pub fn set_status(
        &mut self,
        id: AdjRibId,
        route: Route,
        attributes: AttributeSet,
        status: &RouteStatus,
        cause: Resolution,
    ) {
        let entry = self.tables.entry(id, attributes, status);
        let change = self.tables.change(&route, entry);
        self.apply(id, &mut [change], cause);
    }

    /// Makes changes as a table's sender or receiver has, which its receiver's checks must remember.
    #[inline]
    pub fn receive(&mut self, id: AdjRibId, changes: &mut [RouteChange], cause: Resolution, policy: &Policy) {
        self.apply(id, changes, cause);
        self.tables[id].freshen(changes);
        self.inputs.note_received(&mut self.tables, id, changes, policy);
    }

    /// Takes out routes that no UPDATE has withdrawn.
    pub fn withdraw(
        &mut self,
        id: AdjRibId,
        keys: impl IntoIterator<Item = RouteKey>,
        cause: Resolution,
        policy: &Policy,
    ) {
        self.in_batches(keys, |store, changes| {
            store.receive(id, changes, cause, policy);
            store.purges.note(&store.tables, id, changes);
        });
    }

    /// Hands on changes that take these routes out, a few at a time.
    pub fn in_batches(
        &mut self,
        keys: impl IntoIterator<Item = RouteKey>,
        mut make: impl FnMut(&mut Self, &mut [RouteChange]),
    ) {
        let mut keys = keys.into_iter().peekable();
        let mut changes = Vec::new();
        while keys.peek().is_some() {
            changes.clear();
            changes.extend(
                keys.by_ref().take(BATCH).map(|key| RouteChange::new(self.tables.shared.route(key), key, None)),
            );
            make(self, &mut changes);
        }
    }

    #[inline]
    fn put(&mut self, id: AdjRibId, changes: &mut [RouteChange], cause: Resolution) {
        self.tables.apply(id, changes, cause);
        self.inputs.follow(&self.tables, id, changes);
        self.journal.follow(&self.tables, id, changes);
    }

    /// [`Self::apply`] for a route that may have a status, once there are views.
    #[inline(never)]
    fn apply_among_views(&mut self, id: AdjRibId, change: &mut RouteChange, cause: Resolution) {
        let route = change.route;
        let is_loc_rib = self.tables[id].direction.view() == Some(View::LocRib);
        change.new = change.new.map(|entry| {
            let repeated = if is_loc_rib {
                let faults = self.tables.read(entry).status.all_faults();
                self.unconfirmed.withhold(&self.tables, &self.inputs.routers, id, route, faults)
            } else {
                duplicates::answered_for(&self.tables, id, route.prefix)
            };
            self.tables.with_repeated(entry, repeated)
        });
        if is_loc_rib {
            return self.put(id, std::slice::from_mut(change), cause);
        }
        let before = self.tables.faults_at(id, route.prefix);
        self.put(id, std::slice::from_mut(change), cause);
        let after = self.tables.faults_at(id, route.prefix);
        let changed = (before - after) | (after - before);
        if !changed.is_empty() {
            self.assign(duplicates::assign_duplicates(&self.tables, id, route.prefix, changed), cause);
            let explained = loc_rib::assign_to_input(&self.tables, &self.inputs.routers, id, route.prefix);
            self.assign(explained, Resolution::Fixed);
        }
    }

    fn assign(&mut self, assignments: impl IntoIterator<Item = Assignment>, cause: Resolution) {
        for Assignment { table, route, repeated } in assignments {
            let differs = |entry: &RouteRef<'_>| entry.status.repeated != entry.status.all_faults() & repeated;
            if let Some(RouteRef { id, .. }) = self.tables.routes(table).get_marked(route).filter(differs) {
                let entry = self.tables.with_repeated(id, repeated);
                let change = self.tables.change(&route, Some(entry));
                self.put(table, &mut [change], cause);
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
        let Some(RouteRef { attributes, status, .. }) = self.tables.routes(id).get(route) else { return true };
        for rule in confirmed.iter() {
            let Some((draft, _)) = table.explain(route, attributes, rule, policy) else { continue };
            self.findings.push(CrossFinding {
                table: id,
                direction: Arc::clone(&table.direction),
                rule,
                draft,
                time: self.tables.clocks.time,
                routes: vec![route],
                attributes: attributes.clone(),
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
}
