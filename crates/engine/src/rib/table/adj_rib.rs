//! The routes of one direction of one session: the Adj-RIB-Out of its sender, and the Adj-RIB-In of its receiver.

use std::collections::VecDeque;
use std::sync::Arc;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Family, Prefix, Route, Side};
use foldhash::HashMap;

use super::completeness::Completeness;
use super::entry::{CLEAN, RouteEntry, RouteRef, RouteStatus};
use super::late::SinceGap;
use super::path_faults::{FaultScope, PathFaultCounts};
use super::route_map::RouteMap;
use super::routes::{Among, Routes};
use super::stale::{StaleFamily, StalePhase};
use super::tally::{Tallies, Tally};
use crate::rules::{RuleIndex, RuleSet, Violation};
use crate::session::{Direction, RouterId, SessionId};

/// With more paths to one prefix than this, counting or indexing them beats walking them.
pub const MANY_PATHS: usize = 32;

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
}

impl TableSize {
    #[inline]
    pub fn exchange(&mut self, before: Self, after: Self) {
        self.routes = self.routes + after.routes - before.routes;
        self.marked = self.marked + after.marked - before.marked;
        self.violations = self.violations + after.violations - before.violations;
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
#[derive(Debug)]
pub struct PastRoute {
    pub attributes: Arc<AttributeSet>,
    pub usable: bool,
    /// By an announcement, rather than withdrawn.
    pub replaced: bool,
    pub ended: Monotonic,
}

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
    routes: Routes,
    counts: RouteCounts,
    /// ADD-PATH was turned on or off, so a prefix may still have routes of the other form.
    pub path_ids_revised: bool,
    pub untraced: Vec<Untraced>,
    pub stale: Vec<StaleFamily>,
    /// Each route's earlier versions, the newest first.
    pub history: RouteMap<VecDeque<PastRoute>>,
    pub since_gap: SinceGap,
}

/// What is kept in step with the marked routes, so that nobody has to count them.
#[derive(Default)]
struct RouteCounts {
    violations: usize,
    retained: usize,
    tallies: Tallies,
    /// Some route has had a path id, so a prefix may have several.
    multipath: bool,
    by_prefix: HashMap<Prefix, PathFaultCounts>,
}

impl AdjRib {
    pub(super) fn new(number: u64, direction: Arc<Direction>, rules: RuleSet) -> Self {
        Self {
            number,
            direction,
            rules,
            sender: None,
            receiver: None,
            state: TableState::Current,
            duplicates: Arc::default(),
            completeness: Completeness::default(),
            routes: Routes::default(),
            counts: RouteCounts::default(),
            path_ids_revised: false,
            untraced: Vec::new(),
            stale: Vec::new(),
            history: RouteMap::default(),
            since_gap: SinceGap::default(),
        }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.state == TableState::Current
    }

    #[inline]
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    #[inline]
    pub fn size(&self) -> TableSize {
        TableSize { routes: self.routes.len(), marked: self.routes.marked_len(), violations: self.counts.violations }
    }

    /// Whether the table has neither a route nor an untraced fault.
    pub fn is_empty(&self) -> bool {
        self.routes.len() == 0 && self.untraced.is_empty()
    }

    /// Whether the table holds anything but clean routes.
    pub fn has_marked(&self) -> bool {
        self.routes.marked_len() != 0 || !self.untraced.is_empty()
    }

    /// How many routes are [retained](RouteStatus::retained).
    #[inline]
    pub fn retained(&self) -> usize {
        self.counts.retained
    }

    pub fn tally(&self, rule: RuleIndex) -> Option<&Tally> {
        self.counts.tallies.get(rule)
    }

    /// The routes that the table holds, and then those that it remembers.
    pub fn held_lately(&self) -> impl Iterator<Item = Route> {
        self.routes.iter().map(|(route, _)| route).chain(self.history.routes())
    }

    pub fn routes_in(&self, family: Family) -> impl Iterator<Item = Route> {
        self.routes.among(Among::Family(family)).map(|(route, _)| route)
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

    /// Whether nothing in a family can have been missed. A family that the session does not carry has nothing to miss.
    pub fn is_whole(&self, family: Family) -> bool {
        self.completeness.whole || self.completeness.refreshed.contains(&family) || !self.direction.may_carry(family)
    }

    /// Seen from OPEN to End-of-RIB with no gap.
    pub fn is_complete(&self, family: Family) -> bool {
        let Completeness { dumped, silent, ref finished, .. } = self.completeness;
        !self.direction.may_carry(family)
            || (self.is_whole(family) && !silent && (dumped || finished.contains(&family)))
    }

    /// The faults of the routes to a prefix, whichever table answers for them.
    pub fn faults_at(&self, prefix: Prefix) -> RuleSet {
        self.rules_at(prefix, FaultScope::All)
    }

    pub fn rules_at(&self, prefix: Prefix, scope: FaultScope) -> RuleSet {
        match self.counts.by_prefix.get(&prefix) {
            Some(counts) => counts.rules(scope),
            None => {
                self.routes.marked_paths(prefix).fold(RuleSet::EMPTY, |all, (_, entry)| all | scope.of(entry.status))
            }
        }
    }

    /// A route has been sent again or withdrawn, so it is no longer stale.
    #[inline]
    pub fn freshen(&mut self, route: Route) {
        for stale in &mut self.stale {
            stale.routes.remove(route);
        }
    }

    pub fn is_stale(&self, route: Route) -> bool {
        self.stale.iter().any(|stale| stale.routes.get(route).is_some())
    }

    /// If a route is stale through a restart, whether that is a long-lived one.
    pub fn staleness(&self, route: Route) -> Option<bool> {
        let mut restarts = self.stale.iter().filter(|stale| stale.phase != StalePhase::Refresh);
        restarts.find(|stale| stale.routes.get(route).is_some()).map(StaleFamily::is_long_lived)
    }

    /// Puts a route in, or takes it out. Returns what it replaced, and the rules whose alerts that may change.
    #[inline]
    pub(super) fn replace(&mut self, route: Route, new: Option<RouteEntry>) -> (Option<RouteEntry>, RuleSet) {
        self.counts.multipath |= route.path_id != 0;
        let status = new.as_ref().and_then(|entry| entry.status.clone());
        let old = self.routes.replace(route, new);
        let before = old.as_ref().and_then(|entry| entry.status.as_ref());
        if before.map(Arc::as_ptr) == status.as_ref().map(Arc::as_ptr) {
            return (old, RuleSet::EMPTY);
        }
        let [before, after] = [before, status.as_ref()].map(|status| status.map_or(&CLEAN, Arc::as_ref));
        let changed = self.counts.follow(&self.routes, route, before, after);
        (old, changed)
    }

    /// The same for faulty routes, where no clean ones are kept. Takes routes for as long as each is new and the only
    /// path to its prefix. Returns how many that was, and the rules.
    #[inline]
    pub(super) fn add_faulty(&mut self, routes: &[Route], entry: &RouteEntry) -> (usize, RuleSet) {
        let mut added = 0;
        while let Some(&route) = routes.get(added).filter(|route| !self.counts.multipath && route.path_id == 0)
            && self.routes.insert_marked(route, entry)
        {
            added += 1;
        }
        self.counts.violations += added;
        self.counts.retained += added * usize::from(entry.status().retained);
        (added, self.counts.tallies.add_alone(&routes[..added], entry.status()))
    }

    pub(super) fn drop_clean(&mut self) {
        self.routes.drop_clean();
        self.history = RouteMap::default();
    }

    pub(super) fn clear(&mut self) {
        self.routes = Routes::default();
        self.counts = RouteCounts::default();
        self.history = RouteMap::default();
        self.untraced.clear();
    }
}

impl RouteCounts {
    /// Follows a change of status that has been made, and returns the rules whose alerts that may change.
    fn follow(&mut self, routes: &Routes, route: Route, before: &RouteStatus, after: &RouteStatus) -> RuleSet {
        self.violations =
            self.violations + usize::from(!after.faults.is_empty()) - usize::from(!before.faults.is_empty());
        self.retained = self.retained + usize::from(after.retained) - usize::from(before.retained);
        if self.multipath {
            self.recount_paths(routes, route.prefix, before, after);
        }
        let is_alone = |rule| {
            if let Some(counts) = self.by_prefix.get(&route.prefix) {
                return counts.paths(rule, FaultScope::Unsilenced) == i64::from(after.unsilenced().contains(rule));
            }
            let shares =
                |(other, entry): (Route, RouteRef<'_>)| other != route && entry.status.unsilenced().contains(rule);
            !self.multipath || !routes.marked_paths(route.prefix).any(shares)
        };
        self.tallies.update(route, before, after, is_alone)
    }

    #[inline(never)]
    fn recount_paths(&mut self, routes: &Routes, prefix: Prefix, before: &RouteStatus, after: &RouteStatus) {
        if routes.marked_paths(prefix).nth(MANY_PATHS).is_none() {
            self.by_prefix.remove(&prefix);
        } else if let Some(counts) = self.by_prefix.get_mut(&prefix) {
            counts.count(before, -1);
            counts.count(after, 1);
        } else {
            let counts = self.by_prefix.entry(prefix).or_default();
            for (_, entry) in routes.marked_paths(prefix) {
                counts.count(entry.status, 1);
            }
        }
    }
}
