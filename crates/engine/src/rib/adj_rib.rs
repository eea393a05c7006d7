//! The routes of one direction of one session: the Adj-RIB-Out of its sender, and the Adj-RIB-In of its receiver.

use std::sync::Arc;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::attribute_set::AttributeSet;
use bgp_inspect_wire::nlri::{Blocks, Family, Prefix, Route};
use bgp_inspect_wire::side::Side;
use foldhash::HashMap;

use super::bloom::Bloom;
use super::entry::{CLEAN, RouteEntry, RouteRef, RouteStatus};
use super::history::RouteHistory;
use super::late::SinceGap;
use super::path_faults::{FaultScope, PathFaultCounts};
use super::path_index::MANY_PATHS;
use super::route_map::RouteMap;
use super::routers::InputSlot;
use super::stale::StaleFamily;
use super::tally::Tallies;
use crate::rules::{RuleIndex, RuleSet, Violation};
use crate::session::{Direction, SessionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AdjRibId {
    pub session: SessionId,
    /// The sender's.
    pub side: Side,
}

impl AdjRibId {
    pub fn both(session: SessionId) -> [Self; 2] {
        Side::BOTH.map(|side| Self { session, side })
    }

    /// It sorts before every other.
    pub fn first() -> Self {
        Self { session: slotmap::KeyData::from_ffi(0).into(), side: Side::First }
    }

    pub fn reversed(self) -> Self {
        Self { side: self.side.other(), ..self }
    }
}

/// How much of what a direction carried was seen.
#[derive(Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a separate way of not knowing")]
pub struct Completeness {
    /// Every message since the OPEN.
    pub whole: bool,
    /// The same, but partly by an earlier run, which kept only the faulty routes.
    pub carried: bool,
    /// Table dumps give its routes.
    pub dumped: bool,
    /// Nothing has been seen for its hold time, or since the sensor started.
    pub silent: bool,
    /// Its session is over, so any routes are stale.
    pub ended: bool,
    /// Its stream is waiting for missing bytes.
    pub stalled: bool,
    /// The settings or facts have changed since its clean routes passed, and those were not kept.
    pub widened: bool,
    /// The families that have reached End-of-RIB, and those that were sent again whole since the last gap.
    pub finished: Vec<Family>,
    pub refreshed: Vec<Family>,
    /// Of a view that BMP gives: whether the router sends it at all, and with `--routes` in which families.
    pub reported: bool,
    pub families: Vec<Family>,
}

impl Completeness {
    /// Whether every route that it was sent has been judged under today's settings.
    pub fn has_all_faults(&self) -> bool {
        (self.whole || self.carried) && !self.widened
    }
}

/// A fault whose routes cannot be followed one by one. It stands until their family is sent anew.
#[derive(Clone, Debug)]
pub struct Untraced {
    /// `None` if that is unknown too, or the fault is in the OPEN.
    pub family: Option<Family>,
    pub violation: Violation,
    /// It is no fault under today's settings, and is kept in case they change again.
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
    /// Its routes count for nothing. They may still explain what its receiver sent, and return if the end was false.
    Retired(Monotonic),
    Expired,
}

pub struct AdjRib {
    pub direction: Arc<Direction>,
    pub rules: RuleSet,
    pub sender: Option<InputSlot>,
    pub receiver: Option<InputSlot>,
    pub state: TableState,
    /// The tables that show the same routes, itself among them, the one to be believed first. Most have none.
    pub duplicates: Arc<[AdjRibId]>,
    pub completeness: Completeness,
    /// A route is in one of these two. Clean ones are kept only with `--routes`.
    marked: RouteMap<RouteEntry>,
    clean: RouteMap<Arc<AttributeSet>>,
    filter: Bloom,
    violations: usize,
    pub retained: usize,
    /// Some route has had a path id, so a prefix may have several.
    multipath: bool,
    path_faults: HashMap<Prefix, PathFaultCounts>,
    /// ADD-PATH was turned on or off, so a prefix may still have routes of the other form.
    pub path_ids_revised: bool,
    pub tallies: Tallies,
    pub untraced: Vec<Untraced>,
    pub stale: Vec<StaleFamily>,
    pub stale_timer: Option<Monotonic>,
    /// The faults that went when its session ended while other routes stayed as stale, in case that end was false.
    pub set_aside: (Vec<(Route, RouteEntry)>, Vec<Untraced>),
    pub history: RouteMap<RouteHistory>,
    pub since_gap: SinceGap,
    /// Announcements that wait for their cross-session check.
    pub waiting: usize,
    /// Its number in the stored state, whether any route is stored under that, and the routes that have changed,
    /// each with whether it is stored.
    pub storage: u64,
    pub stored: bool,
    pub unsaved: RouteMap<bool>,
}

impl AdjRib {
    pub fn new(direction: Arc<Direction>, rules: RuleSet, storage: u64) -> Self {
        Self {
            direction,
            rules,
            sender: None,
            receiver: None,
            state: TableState::Current,
            duplicates: Arc::default(),
            completeness: Completeness::default(),
            marked: RouteMap::default(),
            clean: RouteMap::default(),
            filter: Bloom::default(),
            violations: 0,
            retained: 0,
            multipath: false,
            path_faults: HashMap::default(),
            path_ids_revised: false,
            tallies: Tallies::default(),
            untraced: Vec::new(),
            stale: Vec::new(),
            stale_timer: None,
            set_aside: Default::default(),
            history: RouteMap::default(),
            since_gap: SinceGap::default(),
            waiting: 0,
            storage,
            stored: false,
            unsaved: RouteMap::default(),
        }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.state == TableState::Current
    }

    #[inline]
    pub fn size(&self) -> TableSize {
        TableSize {
            routes: self.marked.len() + self.clean.len(),
            marked: self.marked.len(),
            violations: self.violations,
        }
    }

    /// The rules that have faults standing.
    pub fn faults(&self) -> RuleSet {
        self.tallies.rules() | self.untraced_violations().map(|violation| violation.rule).collect()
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

    /// Whether any of these routes may have a status. This is far cheaper than looking them up.
    #[inline]
    pub fn may_have_marked(&self, blocks: &Blocks<'_>) -> bool {
        !self.marked.is_empty() && blocks.iter().flatten().any(|block| block.may_match(self.marked_test()))
    }

    /// The same for one prefix, by its fingerprint.
    #[inline]
    pub fn marked_test(&self) -> impl Fn(u32) -> bool + Copy {
        self.filter.test()
    }

    #[inline]
    pub fn may_be_marked(&self, prefix: Prefix) -> bool {
        self.filter.may_hold(prefix.fingerprint())
    }

    #[inline]
    pub fn get_marked(&self, route: Route) -> Option<&RouteEntry> {
        self.may_be_marked(route.prefix).then(|| self.marked.get(route))?
    }

    pub fn get(&self, route: Route) -> Option<RouteRef<'_>> {
        self.get_marked(route).map(RouteRef::from).or_else(|| self.clean.get(route).map(RouteRef::from))
    }

    pub fn marked(&self) -> &RouteMap<RouteEntry> {
        &self.marked
    }

    pub fn marked_paths(&self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        let paths = self.may_be_marked(prefix).then(|| self.marked.paths(prefix));
        paths.into_iter().flatten().map(|(route, entry)| (route, entry.into()))
    }

    /// The faults of its routes to a prefix, whichever table answers for them.
    pub fn faults_at(&self, prefix: Prefix) -> RuleSet {
        self.rules_at(prefix, FaultScope::All)
    }

    pub(super) fn rules_at(&self, prefix: Prefix, scope: FaultScope) -> RuleSet {
        let walk = || self.marked_paths(prefix).fold(RuleSet::EMPTY, |all, (_, entry)| all | scope.of(entry.status));
        self.path_faults.get(&prefix).map_or_else(walk, |counts| counts.rules(scope))
    }

    /// Follows a change of status that has been made.
    #[inline(never)]
    fn recount_paths(&mut self, prefix: Prefix, [before, after]: [&RouteStatus; 2]) {
        if self.marked.paths(prefix).nth(MANY_PATHS).is_none() {
            self.path_faults.remove(&prefix);
        } else if let Some(counts) = self.path_faults.get_mut(&prefix) {
            counts.count(before, -1);
            counts.count(after, 1);
        } else {
            let counts = self.path_faults.entry(prefix).or_default();
            self.marked.paths(prefix).for_each(|(_, entry)| counts.count(entry.status(), 1));
        }
    }

    pub fn paths(&self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        self.marked_paths(prefix).chain(self.clean.paths(prefix).map(|(route, clean)| (route, clean.into())))
    }

    pub fn within(&self, prefix: Prefix) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        let marked = self.marked.within(prefix).map(|(route, entry)| (route, entry.into()));
        marked.chain(self.clean.within(prefix).map(|(route, clean)| (route, clean.into())))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Route, RouteRef<'_>)> {
        let marked = self.marked.iter().map(|(route, entry)| (route, entry.into()));
        marked.chain(self.clean.iter().map(|(route, clean)| (route, clean.into())))
    }

    pub fn routes_in(&self, family: Family) -> impl Iterator<Item = Route> {
        self.marked
            .in_family(family)
            .map(|(route, _)| route)
            .chain(self.clean.in_family(family).map(|(route, _)| route))
    }

    pub fn routes_beyond_unicast(&self, afi: u16) -> impl Iterator<Item = Route> {
        self.marked
            .beyond_unicast(afi)
            .map(|(route, _)| route)
            .chain(self.clean.beyond_unicast(afi).map(|(route, _)| route))
    }

    /// Puts a route in, or takes it out. Returns what it replaced, and the rules whose alerts that may change.
    #[inline]
    pub fn replace(&mut self, route: Route, new: Option<RouteEntry>) -> (Option<RouteEntry>, RuleSet) {
        self.multipath |= route.path_id != 0;
        let status = new.as_ref().and_then(|entry| entry.status.clone());
        let unmarked = |attributes| RouteEntry { attributes, status: None };
        let old = match new {
            Some(entry) if status.is_some() => {
                self.note_marked(route.prefix);
                self.marked.insert(route, entry).or_else(|| self.clean.remove(route).map(unmarked))
            }
            new => {
                let marked = if self.may_be_marked(route.prefix) { self.marked.remove(route) } else { None };
                let clean = match new {
                    Some(entry) => self.clean.insert(route, entry.attributes),
                    None => self.clean.remove(route),
                };
                marked.or(clean.map(unmarked))
            }
        };
        let before = old.as_ref().and_then(|entry| entry.status.as_ref());
        if before.map(Arc::as_ptr) == status.as_ref().map(Arc::as_ptr) {
            return (old, RuleSet::EMPTY);
        }
        let [before, after] = [before, status.as_ref()].map(|status| status.map_or(&CLEAN, Arc::as_ref));
        self.violations =
            self.violations + usize::from(!after.faults.is_empty()) - usize::from(!before.faults.is_empty());
        self.retained = self.retained + usize::from(after.retained) - usize::from(before.retained);
        if self.multipath {
            self.recount_paths(route.prefix, [before, after]);
        }
        let is_alone = |rule| {
            if let Some(counts) = self.path_faults.get(&route.prefix) {
                return counts.paths(rule, FaultScope::Unsilenced) == i64::from(after.unsilenced().contains(rule));
            }
            let shares =
                |(other, entry): (Route, &RouteEntry)| other != route && entry.status().unsilenced().contains(rule);
            !self.multipath || !self.marked.paths(route.prefix).any(shares)
        };
        let changed = self.tallies.update(route, [before, after], is_alone);
        if self.marked.is_empty() {
            self.filter = Bloom::default();
        } else if self.filter.is_oversized_for(self.marked.len()) {
            self.refilter();
        }
        (old, changed)
    }

    /// The same for faulty routes, where no clean ones are kept. It takes them for as long as each is new and the only
    /// path to its prefix. Returns how many that was, and the rules.
    #[inline]
    pub fn add_faulty(&mut self, routes: &[Route], entry: &RouteEntry) -> (usize, RuleSet) {
        let mut added = 0;
        while let Some(&route) = routes.get(added).filter(|route| !self.multipath && route.path_id == 0)
            && self.marked.insert_new(route, || entry.clone())
        {
            self.note_marked(route.prefix);
            added += 1;
        }
        self.violations += added;
        self.retained += added * usize::from(entry.status().retained);
        (added, self.tallies.add_alone(&routes[..added], entry.status()))
    }

    #[inline]
    fn note_marked(&mut self, prefix: Prefix) {
        if self.marked.len() > self.filter.capacity() {
            self.refilter();
        }
        self.filter.add(prefix);
    }

    #[cold]
    fn refilter(&mut self) {
        self.filter = Bloom::new(self.marked.len(), self.marked.routes().map(|route| route.prefix));
    }

    /// Takes out every route that has a status, without a word to anyone.
    pub fn take_marked(&mut self) -> RouteMap<RouteEntry> {
        self.filter = Bloom::default();
        self.tallies = Tallies::default();
        self.path_faults.clear();
        self.violations = 0;
        self.retained = 0;
        std::mem::take(&mut self.marked)
    }

    pub fn drop_clean(&mut self) {
        self.clean = RouteMap::default();
        self.history = RouteMap::default();
    }
}
