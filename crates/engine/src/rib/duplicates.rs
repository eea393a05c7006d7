//! One route that is seen on the wire and in several of BMP's views is one fault.
//!
//! The tables of one direction of a peering are twins. The first of them that has a fault answers for it, and in the
//! others it is only `repeated`.

use std::sync::Arc;

use bgp_inspect_wire::nlri::{Blocks, Prefix, Route};
use foldhash::HashMap;

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId};
use super::entry::{RouteEntry, RouteStatus};
use crate::records::{Resolution, View};
use crate::rules::{Policy, RuleIndex, RuleSet};
use crate::session::PeeringDirection;

#[derive(Default)]
pub struct Duplicates {
    /// The tables on the wire, and the reported ones.
    by_peering: HashMap<PeeringDirection, [Vec<AdjRibId>; 2]>,
    places: HashMap<AdjRibId, PeeringDirection>,
}

impl AdjRib {
    /// Whether it may never hear that a faulty route is gone: it is out of sight, or it is a mirror that leaves
    /// messages out or has had a break.
    fn may_miss_ends(&self) -> bool {
        let is_mirror = self.direction.view() == Some(View::RouteMirroring);
        self.size().marked != 0
            && (self.completeness.silent || (is_mirror && (self.is_sampled() || !self.stale.is_empty())))
    }

    fn is_sampled(&self) -> bool {
        self.direction.view() == Some(View::RouteMirroring)
            && self.direction.monitored.as_ref().is_some_and(|known| known.sampled)
    }

    /// Whether it is sure to see each fault of a rule that its sender sends.
    pub(super) fn misses_nothing(&self, rule: RuleIndex) -> bool {
        let is_shown =
            self.direction.view().is_none_or(|view| view != View::AdjRibInPostPolicy && self.completeness.reported);
        is_shown && self.rules.contains(rule) && !self.completeness.silent && !self.is_sampled()
    }
}

impl Rib {
    /// Whether any router has sent BMP.
    pub fn has_views(&self) -> bool {
        self.duplicates.is_some()
    }

    /// Finds a table's twins again, after any change to its session.
    pub(super) fn regroup(&mut self, id: AdjRibId) {
        if self.duplicates.is_none() && self.tables[id].direction.monitored.is_some() {
            self.duplicates = Some(Duplicates::default());
            self.tables
                .current()
                .map(|(id, _)| id)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|other| self.regroup(other));
        }
        let (Some(duplicates), table) = (&mut self.duplicates, &self.tables[id]) else { return };
        let view = table.direction.view();
        let has_duplicates = table.is_current() && !matches!(view, Some(View::LocRib | View::AdjRibOutPrePolicy));
        let place = has_duplicates.then(|| table.direction.peering());
        let kind = usize::from(view.is_some());
        if duplicates.places.get(&id) != place.as_ref() {
            let left = duplicates.places.remove(&id);
            if let Some(group) = left.as_ref().and_then(|left| duplicates.by_peering.get_mut(left)) {
                group[kind].retain(|other| *other != id);
            }
            if let Some(place) = &place {
                duplicates.places.insert(id, place.clone());
                duplicates.by_peering.entry(place.clone()).or_default()[kind].push(id);
            }
            self.order(&[id], &Arc::default());
            if let Some(left) = left {
                self.order_group(&left);
            }
        }
        if let Some(place) = place {
            self.order_group(&place);
        }
    }

    fn order_group(&mut self, place: &PeeringDirection) {
        let Some(groups) = self.duplicates.as_mut().map(|duplicates| &mut duplicates.by_peering) else { return };
        let Some([seen, reported]) = groups.get(place) else { return };
        let had_duplicates = seen.first().is_some_and(|id| !self.tables[*id].duplicates.is_empty());
        let mut all = if had_duplicates || !reported.is_empty() { [&seen[..], reported].concat() } else { Vec::new() };
        let are_duplicates = !reported.is_empty() && all.len() > 1;
        if seen.is_empty() && reported.is_empty() {
            groups.remove(place);
        }
        all.sort_by_key(|id| {
            (self.tables[*id].completeness.silent, self.tables[*id].direction.view(), self.tables[*id].storage)
        });
        self.order(&all, &if are_duplicates { all.as_slice().into() } else { Arc::default() });
    }

    fn order(&mut self, tables: &[AdjRibId], duplicates: &Arc<[AdjRibId]>) {
        let moved: Vec<AdjRibId> =
            tables.iter().copied().filter(|id| self.tables[*id].duplicates != *duplicates).collect();
        for id in moved {
            let before = self.preferred_views(id).collect::<Vec<_>>();
            self.tables[id].duplicates = Arc::clone(duplicates);
            if self.tables[id].is_current() && !self.preferred_views(id).eq(before) {
                let routes: Vec<Route> = self.tables[id].marked().routes().collect();
                for route in routes {
                    self.assign_duplicates(id, route, self.answered_for(id, route.prefix), Resolution::SessionEnd);
                }
            }
        }
    }

    fn preferred_views(&self, id: AdjRibId) -> impl Iterator<Item = AdjRibId> {
        self.tables[id].duplicates.iter().copied().take_while(move |other| *other != id)
    }

    /// The faults of a prefix that other tables answer for.
    fn answered_for(&self, id: AdjRibId, prefix: Prefix) -> RuleSet {
        self.preferred_views(id).fold(RuleSet::EMPTY, |all, other| all | self.tables[other].faults_at(prefix))
    }

    /// The same entry, with these of its faults left to others.
    pub(super) fn leaving(&mut self, entry: RouteEntry, rules: RuleSet) -> RouteEntry {
        let status = entry.status();
        let all = entry.status().all_faults();
        if status.repeated == all & rules {
            return entry;
        }
        let status = RouteStatus { faults: all - rules, repeated: all & rules, ..status.clone() };
        RouteEntry { status: Some(self.statuses.share_repeated(status)), ..entry }
    }

    pub(super) fn assign_duplicates(&mut self, id: AdjRibId, route: Route, rules: RuleSet, cause: Resolution) {
        let differs = |entry: &&RouteEntry| entry.status().repeated != entry.status().all_faults() & rules;
        if let Some(entry) = self.tables[id].get_marked(route).filter(differs).cloned() {
            let entry = self.leaving(entry, rules);
            self.put(id, route, Some(entry), cause);
        }
    }

    /// [`Self::set`] for a route that has or had a status.
    #[inline(never)]
    pub(super) fn set_among_views(
        &mut self,
        id: AdjRibId,
        route: Route,
        new: Option<RouteEntry>,
        cause: Resolution,
    ) -> Option<RouteEntry> {
        if self.tables[id].direction.view() == Some(View::LocRib) {
            return self.set_in_loc_rib(id, route, new, cause);
        }
        let new = new.map(|entry| self.leaving(entry, self.answered_for(id, route.prefix)));
        let before = self.tables[id].faults_at(route.prefix);
        let old = self.put(id, route, new, cause);
        let after = self.tables[id].faults_at(route.prefix);
        let changed = (before - after) | (after - before);
        if changed.is_empty() {
            return old;
        }
        for other in Arc::clone(&self.tables[id].duplicates).iter().copied().skip_while(|other| *other != id).skip(1) {
            if !self.tables[other].faults_at(route.prefix).intersects(changed) {
                continue;
            }
            let routes: Vec<Route> = self.tables[other].marked_paths(route.prefix).map(|(route, _)| route).collect();
            for route in routes {
                self.assign_duplicates(other, route, self.answered_for(other, route.prefix), cause);
            }
        }
        self.explain_loc_rib(id, route.prefix);
        old
    }

    /// Whether its clean routes matter, as they end the faults of a twin.
    #[inline]
    pub(super) fn supersedes_stale_view(&self, table: &AdjRib) -> bool {
        table
            .duplicates
            .iter()
            .any(|other| !std::ptr::eq(&raw const self.tables[*other], table) && self.tables[*other].may_miss_ends())
    }

    /// An UPDATE takes the place of the faulty routes of twins that would not hear of it.
    pub(super) fn supersede_stale_views(&mut self, id: AdjRibId, blocks: &Blocks<'_>, policy: &Policy) {
        let table = &self.tables[id];
        let rules = table.rules;
        let view = table.direction.view();
        let is_verbatim = view.is_none_or(|view| view == View::RouteMirroring);
        let mut gone = Vec::new();
        for (other, duplicate) in
            table.duplicates.iter().filter(|other| **other != id).map(|other| (*other, &self.tables[*other]))
        {
            for block in blocks.iter().flatten().filter(|_| duplicate.may_miss_ends()) {
                for prefix in block.routes().map(|route| route.prefix).filter(|_| !block.add_path) {
                    // A router withdraws what its policy or its checks reject, and announces only what they let in.
                    let ended = match (block.withdrawn, view) {
                        _ if is_verbatim => RuleSet::ALL,
                        (true, Some(View::AdjRibInPostPolicy)) => RuleSet::EMPTY,
                        (true, _) => table.faults_at(prefix),
                        (false, Some(View::AdjRibOutPostPolicy)) => rules,
                        (false, _) if duplicate.is_sampled() => RuleSet::ALL,
                        (false, _) => rules | policy.dropping,
                    };
                    let is_old = |route: Route| {
                        duplicate.completeness.silent
                            || duplicate.is_sampled()
                            || duplicate.stale.iter().any(|stale| stale.routes.get(route).is_some())
                    };
                    let paths = duplicate
                        .marked_paths(prefix)
                        .filter(|(route, entry)| is_old(*route) && (entry.status.all_faults() - ended).is_empty());
                    gone.extend(paths.map(|(route, _)| (other, route)));
                }
            }
        }
        // The UPDATE is applied in the same step, so a fault that it has too goes on.
        for (other, route) in gone {
            self.withdraw(other, route, Resolution::Fixed, policy);
        }
    }

    /// Before an UPDATE is applied: for each of its routes, the faults that another view has made a finding of or will.
    /// `None` if there is no other view.
    pub fn reported_elsewhere(&self, id: AdjRibId, blocks: &Blocks<'_>, unkept: RuleSet) -> Option<Repeats> {
        let table = self.tables.get(id).filter(|_| self.duplicates.is_some())?;
        if table.direction.view() == Some(View::LocRib) {
            return Some(Repeats { whole: RuleSet::ALL, by_prefix: HashMap::default() });
        }
        let others = || table.duplicates.iter().filter(|other| **other != id).map(|other| &self.tables[*other]);
        others().next()?;
        let is_seen = |rule: &RuleIndex| {
            self.preferred_views(id)
                .map(|other| &self.tables[other])
                .any(|duplicate| duplicate.completeness.whole && duplicate.misses_nothing(*rule))
        };
        let reported = |route: Route| {
            let anywhere = others().fold(RuleSet::EMPTY, |all, duplicate| all | duplicate.faults_at(route.prefix));
            (route.prefix, (anywhere - table.faults_at(route.prefix)) | self.answered_for(id, route.prefix))
        };
        let routes = blocks.iter().flatten().filter(|block| !block.withdrawn).flat_map(|block| block.routes());
        Some(Repeats { whole: unkept.iter().filter(is_seen).collect(), by_prefix: routes.map(reported).collect() })
    }
}

/// The findings in one UPDATE that would only repeat those of another view.
pub struct Repeats {
    whole: RuleSet,
    by_prefix: HashMap<Prefix, RuleSet>,
}

impl Repeats {
    pub fn covers(&self, rule: RuleIndex, route: &Route) -> bool {
        self.by_prefix.get(&route.prefix).is_some_and(|rules| rules.contains(rule))
    }

    pub fn covers_all(&self, rule: RuleIndex) -> bool {
        self.whole.contains(rule)
            || (!self.by_prefix.is_empty() && self.by_prefix.values().all(|rules| rules.contains(rule)))
    }
}
