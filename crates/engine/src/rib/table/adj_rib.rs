//! The routes of one direction of one session: the Adj-RIB-Out of its sender, and the Adj-RIB-In of its receiver.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Family, Prefix, Route, Side};

use super::bloom::Bloom;
use super::change::RouteChange;
use super::completeness::{Completeness, Keeping};
use super::counts::RouteCounts;
use super::entries::EntryId;
use super::late::SinceGap;
use super::path_faults::FaultScope;
use super::prefixes::{Among, PrefixId};
use super::routes::{FEW, RouteSlots, Routes, Shared};
use super::slots::RouteKey;
use super::sorted::SortedMap;
use super::stale::{StaleFamily, StalePhase};
use super::status::CLEAN;
use super::tally::Tally;
use crate::rules::{RuleIndex, RuleSet, Violation};
use crate::session::{Direction, RouterId, SessionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AdjRibId {
    pub session: SessionId,
    /// The sender's side.
    pub side: Side,
}

impl AdjRibId {
    pub fn both(session: SessionId) -> [Self; 2] {
        Side::BOTH.map(|side| Self { session, side })
    }

    /// The id that sorts before every other.
    pub fn first() -> Self {
        Self { session: slotmap::KeyData::from_ffi(0).into(), side: Side::First }
    }

    pub fn reversed(self) -> Self {
        Self { side: self.side.other(), ..self }
    }
}

/// A fault whose routes cannot be followed one by one. It stands until their family is sent anew.
#[derive(Clone, Debug)]
pub struct Untraced {
    /// `None` if that is unknown too, or the fault is in the OPEN.
    pub family: Option<Family>,
    pub violation: Violation,
    /// The fault is none under today's settings, and is kept in case they change again.
    pub dormant: bool,
}

/// The counts that the limits are about.
#[derive(Clone, Copy, Debug, Default)]
pub struct TableSize {
    pub routes: usize,
    /// Routes that are kept with a status, and those of them that have a fault.
    pub marked: usize,
    pub violations: usize,
    /// What the routes take beyond the prefixes and entries that all tables share.
    pub bytes: usize,
}

impl TableSize {
    #[inline]
    pub fn exchange(&mut self, before: Self, after: Self) {
        self.routes = self.routes + after.routes - before.routes;
        self.marked = self.marked + after.marked - before.marked;
        self.violations = self.violations + after.violations - before.violations;
        self.bytes = self.bytes + after.bytes - before.bytes;
    }
}

/// Where a table stands after its session has ended, and any routes kept as stale have gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TableState {
    #[default]
    Current,
    /// The routes count for nothing. They may still explain what its receiver sent, and return if the end was false.
    Retired(Monotonic),
    Expired,
}

/// One end of a session, by its router and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputSlot {
    pub router: RouterId,
    pub number: u32,
}

/// A route that was lately replaced or withdrawn.
#[derive(Clone, Copy, Debug)]
pub struct PastRoute {
    pub entry: EntryId,
    /// By an announcement, rather than withdrawn.
    pub replaced: bool,
    pub ended: Monotonic,
}

#[derive(Clone)]
pub struct AdjRib {
    /// What the table's routes are stored under. A later table has a higher number.
    pub number: u64,
    pub direction: Arc<Direction>,
    pub rules: RuleSet,
    pub sender: Option<InputSlot>,
    pub receiver: Option<InputSlot>,
    pub state: TableState,
    /// The tables that show the same routes, this one among them, the preferred first. Most tables have none.
    pub duplicates: Arc<[AdjRibId]>,
    pub completeness: Completeness,
    slots: RouteSlots,
    counts: RouteCounts,
    /// ADD-PATH was turned on or off, so a prefix may still have routes of the other form.
    pub path_ids_revised: bool,
    pub untraced: Vec<Untraced>,
    pub stale: Vec<StaleFamily>,
    /// Each route's earlier versions, the newest first. They hold their prefix and their entries.
    pub history: SortedMap<RouteKey, VecDeque<PastRoute>>,
    pub since_gap: SinceGap,
}

impl AdjRib {
    pub(super) fn new(number: u64, direction: Arc<Direction>, rules: RuleSet, keeping: Keeping) -> Self {
        Self {
            number,
            direction,
            rules,
            sender: None,
            receiver: None,
            state: TableState::Current,
            duplicates: Arc::default(),
            completeness: Completeness { keeping, ..Completeness::default() },
            slots: RouteSlots::default(),
            counts: RouteCounts::default(),
            path_ids_revised: false,
            untraced: Vec::new(),
            stale: Vec::new(),
            history: SortedMap::default(),
            since_gap: SinceGap::default(),
        }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.state == TableState::Current
    }

    #[inline]
    pub fn slots(&self) -> &RouteSlots {
        &self.slots
    }

    #[inline]
    pub fn routes<'a>(&'a self, shared: &'a Shared) -> Routes<'a> {
        Routes { shared, slots: &self.slots }
    }

    #[inline]
    pub fn size(&self) -> TableSize {
        let RouteSlots { marked, clean, .. } = &self.slots;
        TableSize {
            routes: marked.len() + clean.len(),
            marked: marked.len(),
            violations: self.counts.violations,
            bytes: marked.bytes() + clean.bytes(),
        }
    }

    /// Whether the table has neither a route nor an untraced fault.
    pub fn is_empty(&self) -> bool {
        self.slots.clean.is_empty() && !self.has_marked()
    }

    /// Whether the table holds a route, or would if there were room.
    pub fn has_routes(&self) -> bool {
        self.size().routes != 0 || !self.completeness.lacking.is_empty()
    }

    /// Whether the table holds anything but clean routes.
    pub fn has_marked(&self) -> bool {
        !self.slots.marked.is_empty() || !self.untraced.is_empty()
    }

    /// How many routes are [retained](super::RouteStatus::retained).
    #[inline]
    pub fn retained(&self) -> usize {
        self.counts.retained
    }

    pub fn tally(&self, rule: RuleIndex) -> Option<&Tally> {
        self.counts.tallies.get(rule)
    }

    /// The prefixes that the table holds, and then those that it remembers. One may come several times.
    pub fn held_lately(&self) -> impl Iterator<Item = PrefixId> {
        self.slots.iter().map(|(key, _)| key.prefix).chain(self.history.iter().map(|(key, _)| key.prefix))
    }

    #[inline]
    pub fn has_held_lately(&self, prefix: PrefixId) -> bool {
        self.slots.clean.has_path(prefix)
            || self.slots.marked.has_path(prefix)
            || (!self.history.is_empty() && self.history.paths(prefix).next().is_some())
    }

    /// The earlier versions of some routes.
    pub fn past_among<'a>(&'a self, shared: &'a Shared, among: Among) -> impl Iterator<Item = (Route, &'a PastRoute)> {
        let routes: Box<dyn Iterator<Item = _>> = if self.history.len() <= FEW {
            Box::new(self.history.iter().filter(move |(key, _)| among.holds(shared.prefixes.prefix(key.prefix))))
        } else {
            Box::new(shared.prefixes.among(among).flat_map(|(_, prefix)| self.history.paths(prefix)))
        };
        routes.flat_map(move |(key, versions)| versions.iter().map(move |past| (shared.route(key), past)))
    }

    /// The rules that have faults standing.
    pub fn faults(&self) -> RuleSet {
        self.counts.tallies.rules() | self.untraced_violations().map(|violation| violation.rule).collect()
    }

    pub fn untraced_violations(&self) -> impl Iterator<Item = &Violation> {
        self.untraced.iter().filter(|untraced| !untraced.dormant).map(|untraced| &untraced.violation)
    }

    pub fn untraced(&self, rule: RuleIndex) -> impl Iterator<Item = &Violation> {
        self.untraced_violations().filter(move |violation| violation.rule == rule)
    }

    /// The rules of the untraced faults that may be in a family.
    pub fn untraced_in(&self, family: Family) -> RuleSet {
        let here = self.untraced.iter().filter(|untraced| untraced.family.is_none_or(|own| own == family));
        here.map(|untraced| untraced.violation.rule).collect()
    }

    /// Whether nothing in a family can have been missed. A family that the session does not carry has nothing to miss.
    pub fn is_whole(&self, family: Family) -> bool {
        self.completeness.whole || self.completeness.refreshed.contains(&family) || !self.direction.may_carry(family)
    }

    /// The same, and all of it was kept.
    pub fn holds_all(&self, family: Family) -> bool {
        self.is_whole(family) && !self.completeness.lacking.contains(&family)
    }

    /// Whether the table holds every route that its receiver can have passed on so far. On the wire a route is seen
    /// coming before it is seen going, and a sensor keeps that order. A file or a router gives tables in any order.
    pub fn holds_all_so_far(&self, family: Family) -> bool {
        let is_in_order = !self.direction.is_recorded() || self.direction.is_from_sensor();
        if is_in_order { self.holds_all(family) } else { self.is_complete(family) }
    }

    /// Seen from OPEN to End-of-RIB with no gap, and kept.
    pub fn is_complete(&self, family: Family) -> bool {
        let Completeness { dumped, silent, stalled, ref finished, .. } = self.completeness;
        let is_partial = stalled || self.direction.monitored.as_ref().is_some_and(|monitored| monitored.filtered);
        !self.direction.may_carry(family)
            || (self.holds_all(family) && !silent && !is_partial && (dumped || finished.contains(&family)))
    }

    /// The families of prefixes that the table is known to be for. A router need not report all that its OPEN offers.
    pub fn families(&self) -> BTreeSet<Family> {
        let Completeness { families, finished, .. } = &self.completeness;
        let offer = self.direction.sender.capabilities().filter(|_| !self.direction.is_from_router());
        let all = offer.into_iter().flat_map(|offer| &offer.families).chain(families).chain(finished).copied();
        all.filter(|family| family.has_prefixes() && self.direction.may_carry(*family)).collect()
    }

    /// Whether the table [is complete](Self::is_complete) in all its families, and those are known.
    pub fn is_all_complete(&self) -> bool {
        let families = self.families();
        let is_offered = self.direction.sender.open.is_some() && !self.direction.is_from_router();
        self.completeness.lacking.is_empty()
            && (is_offered || !families.is_empty())
            && families.into_iter().all(|family| self.is_complete(family))
    }

    /// Why the table may not be what its receiver holds now.
    pub fn doubt(&self) -> Option<&'static str> {
        let known = &self.completeness;
        Some(match () {
            () if known.ended => "its session has ended, and the routes are kept as stale",
            () if known.silent => "the sensor has yet to hear its session again",
            () if known.stalled => "some bytes are missing, and may yet come",
            () if !self.stale.is_empty() => {
                "some of its routes are from before a restart or a refresh, and have not been sent again yet"
            }
            () if self.is_all_complete() => return None,
            () if !known.lacking.is_empty() => "its routes found no room, or were lost in a crash",
            () if self.direction.monitored.as_ref().is_some_and(|feed| feed.filtered) => {
                "its router reports only a part"
            }
            () if known.whole => "no End-of-RIB has been seen",
            () => "it was not seen from its OPEN, or has a gap",
        })
    }

    pub fn rules_at(&self, shared: &Shared, prefix: Prefix, scope: FaultScope) -> RuleSet {
        self.counts.rules_at(self.routes(shared), prefix, scope)
    }

    /// These routes have been sent again or are gone, so they are no longer stale.
    #[inline]
    pub fn freshen(&mut self, changes: &[RouteChange]) {
        for stale in &mut self.stale {
            for change in changes {
                stale.routes.remove(change.key);
            }
        }
    }

    pub fn is_stale(&self, key: RouteKey) -> bool {
        self.stale.iter().any(|stale| stale.routes.get(key).is_some())
    }

    /// If a route is stale through a restart, whether that is a long-lived one.
    pub fn staleness(&self, key: RouteKey) -> Option<bool> {
        let mut restarts = self.stale.iter().filter(|stale| stale.phase != StalePhase::Refresh);
        restarts.find(|stale| stale.routes.get(key).is_some()).map(StaleFamily::is_long_lived)
    }

    /// Makes changes, and returns the rules whose alerts that may change.
    #[inline]
    pub(super) fn apply(&mut self, shared: &mut Shared, changes: &mut [RouteChange]) -> RuleSet {
        let mut changed = RuleSet::EMPTY;
        for run in changes.chunk_by_mut(|a, b| a.new == b.new) {
            let is_marked = run[0].new.is_some_and(|new| shared.entries.get(new).is_marked());
            self.counts.multipath |= run.iter().any(|change| change.key.path_id != 0);
            // Whether a path is the only faulty one to its prefix can be told only right after its change.
            let is_stepwise = self.counts.multipath
                && (is_marked
                    || run.iter().any(|change| change.marked && self.slots.bloom.may_hold(change.route.prefix)));
            for part in run.chunks_mut(if is_stepwise { 1 } else { usize::MAX }) {
                if self.replace(shared, part, is_marked) {
                    changed |= self.recount(shared, part);
                }
            }
        }
        changed
    }

    /// Gives routes one new entry, or none. Returns whether any is or was marked.
    #[inline]
    fn replace(&mut self, shared: &mut Shared, changes: &mut [RouteChange], is_marked: bool) -> bool {
        let Shared { prefixes, entries } = shared;
        let RouteSlots { marked, clean, bloom } = &mut self.slots;
        let new = changes[0].new;
        let mut any_marked = is_marked;
        for change in changes.iter_mut() {
            let RouteChange { key, ref route, .. } = *change;
            let was_marked = match new {
                Some(new) if is_marked => {
                    bloom.add(route.prefix);
                    marked.insert(key, new, prefixes.len())
                }
                _ if change.marked && bloom.may_hold(route.prefix) => marked.remove(key),
                _ => None,
            };
            let was_clean = match new {
                Some(new) if !is_marked => clean.insert(key, new, prefixes.len()),
                _ => clean.remove(key),
            };
            change.old = was_marked.or(was_clean);
            change.marked = is_marked || was_marked.is_some();
            any_marked |= change.marked;
            match (change.old, new) {
                (None, Some(_)) => prefixes.hold(key.prefix),
                (Some(_), None) => prefixes.release(key.prefix),
                _ => {}
            }
        }
        match new {
            Some(new) => entries.hold(new, changes.len()),
            None => self.freshen(changes),
        }
        for run in changes.chunk_by(|a, b| a.old == b.old) {
            run[0].old.inspect(|old| entries.release(*old, run.len()));
        }
        any_marked
    }

    #[inline(never)]
    fn recount(&mut self, shared: &Shared, changes: &[RouteChange]) -> RuleSet {
        let marked = &self.slots.marked;
        if self.slots.bloom.is_unfit_for(marked.len()) {
            self.slots.bloom =
                Bloom::new(marked.len(), marked.iter().map(|(key, _)| shared.prefixes.prefix(key.prefix)));
        }
        let mut changed = RuleSet::EMPTY;
        for run in changes.chunk_by(|a, b| a.old == b.old) {
            let [before, after] =
                [run[0].old, run[0].new].map(|entry| entry.map_or(&CLEAN, |id| shared.entries.get(id).status));
            if !std::ptr::eq(before, after) {
                changed |= self.counts.follow(Routes { shared, slots: &self.slots }, run, before, after);
            }
        }
        changed
    }

    /// Lets go of all that the table holds and remembers.
    pub(super) fn clear(&mut self, Shared { prefixes, entries }: &mut Shared) {
        for (key, entry) in std::mem::take(&mut self.slots).iter() {
            prefixes.release(key.prefix);
            entries.release(entry, 1);
        }
        for (key, versions) in std::mem::take(&mut self.history).iter() {
            prefixes.release(key.prefix);
            for past in versions {
                entries.release(past.entry, 1);
            }
        }
        self.counts = RouteCounts::default();
        self.untraced.clear();
    }
}
