//! Applies an UPDATE to its table.

use std::sync::Arc;

use bgp_inspect_wire::attribute_set::{AttributeSet, Carrier, Encoding};
use bgp_inspect_wire::nlri::{Block, Route};
use bgp_inspect_wire::path::{AsPath, WidthReading};
use bgp_inspect_wire::update::Aggregator;

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId};
use super::entry::{RouteEntry, RouteStatus};
use crate::limit::Limit;
use crate::records::{Resolution, View};
use crate::rules::{Policy, RuleSet, Verdict};
use crate::session::{Arrival, ReadUpdate};

/// Without `--routes`, the clean routes with confederation segments that a table keeps. They let a reload that
/// moves the boundary find a leak at once.
const SAMPLES: usize = 64;
/// How often a faulty route may be kept, on average, for the views that repeat it.
const VIEWS: usize = 4;

/// An UPDATE that the rules have seen.
#[derive(Clone, Copy)]
pub struct Judged<'a> {
    pub read: &'a ReadUpdate<'a>,
    pub path: Option<AsPath<'a>>,
    pub verdict: &'a Verdict,
    /// It was applied before at no known AS width, and now replaces only what it left then.
    pub again: bool,
}

/// What became of an UPDATE's faults.
#[derive(Clone, Copy, Default)]
pub struct Applied {
    /// Whether any route that it announced now stands.
    pub stands: bool,
    /// The unsilenced faults of routes that there was no room for.
    pub overflowed: RuleSet,
}

impl AdjRib {
    #[inline]
    fn wants_sample(&self, judged: &Judged<'_>) -> bool {
        judged.read.reading == WidthReading::Ambiguous(None)
            || (self.retained < SAMPLES && judged.path.is_some_and(AsPath::has_confed) && !self.rules.is_empty())
    }

    #[inline]
    fn note_families(&mut self, read: &ReadUpdate<'_>, keeps_clean: bool) {
        let families = read.blocks.iter().flatten().map(|block| block.family).chain(read.update.end_of_rib());
        for family in families.filter(|family| keeps_clean && family.has_prefixes()) {
            self.completeness.families.extend((!self.completeness.families.contains(&family)).then_some(family));
        }
    }

    pub(super) fn is_own_aggregate(&self, aggregator: impl FnOnce() -> Option<Aggregator>, policy: &Policy) -> bool {
        let own = [self.direction.sender.asn(), self.direction.sender.public];
        self.rules.intersects(policy.aggregates & policy.enabled)
            && !self.completeness.dumped
            && aggregator().is_some_and(|aggregator| own.contains(&Some(aggregator.asn)))
    }
}

impl Rib {
    /// If a clean UPDATE can change a table only through certain prefixes, a test of their fingerprints.
    #[inline]
    pub fn interest(&self, id: AdjRibId) -> Option<impl Fn(u32) -> bool + Copy> {
        let table = self.tables.get(id).filter(|table| {
            !self.keeps_clean && !table.since_gap.is_following() && !self.supersedes_stale_view(table)
        })?;
        Some(table.marked_test())
    }

    /// Whether a table can be any different after an UPDATE. For most it cannot, and that is quick to tell.
    #[inline]
    pub fn is_affected(&self, id: AdjRibId, judged: &Judged<'_>) -> bool {
        self.tables.get(id).is_some_and(|table| {
            (self.keeps_clean && table.direction.view() != Some(View::AdjRibOutPrePolicy))
                || self.supersedes_stale_view(table)
                || !judged.verdict.alerting.is_empty()
                || table.since_gap.is_following()
                || table.wants_sample(judged)
                || table.may_have_marked(judged.read.blocks)
                || judged.read.blocks.iter().all(Option::is_none)
        })
    }

    #[inline(never)]
    pub fn apply(&mut self, id: AdjRibId, judged: &Judged<'_>, policy: &Policy) -> Applied {
        let mut applied = Applied::default();
        if !self.tables.get(id).is_some_and(AdjRib::is_current) {
            return applied;
        }
        let read = judged.read;
        let arrival = judged.read.message.arrival;
        self.unapplied += u64::from(matches!(arrival, Arrival::Late(_)) && !self.tables[id].since_gap.is_following());
        if self.duplicates.is_some() {
            self.supersede_stale_views(id, read.blocks, policy);
            self.tables[id].note_families(read, self.keeps_clean);
        }
        let [withdrawn, unreached, classic, reached] = *read.blocks;
        for block in withdrawn.into_iter().chain(unreached).filter(|_| !judged.again) {
            for route in block.routes() {
                if self.tables[id].since_gap.admit(route, arrival) {
                    self.withdraw_other_form(id, route, block, policy);
                    self.withdraw(id, route, Resolution::Fixed, policy);
                }
            }
        }
        let reach = if matches!(arrival, Arrival::Dumped { .. }) { Carrier::Dump } else { Carrier::MpReach };
        for (block, carrier) in [(classic, Carrier::Nlri), (reached, reach)] {
            match block.filter(|block| arrival.is_followed_in(block.family)) {
                Some(block) if block.family.is_keyed() => {
                    block
                        .singles()
                        .for_each(|(_, one)| self.announce_block(id, (one, carrier), judged, &mut applied, policy));
                }
                Some(block) => self.announce_block(id, (block, carrier), judged, &mut applied, policy),
                None => {}
            }
        }
        if let Some(family) =
            read.update.end_of_rib().filter(|_| !matches!(arrival, Arrival::Late(_) | Arrival::Dumped { .. }))
        {
            self.end_of_rib(id, family, policy);
        }
        if self.keeps_clean && self.size.routes > policy.settings.limits.routes {
            self.stop_keeping_clean();
        }
        applied
    }

    pub(super) fn withdraw(&mut self, id: AdjRibId, route: Route, cause: Resolution, policy: &Policy) {
        let Some(old) = self.set(id, route, None, cause) else { return };
        self.tables[id].freshen(route);
        if self.remembers(policy) {
            self.remember(id, route, old, false, policy);
        }
        self.input_changed(id, route.prefix, policy);
    }

    /// After ADD-PATH was turned on or off, a prefix in the new form takes the place of its routes in the old.
    #[inline]
    fn withdraw_other_form(&mut self, id: AdjRibId, route: Route, block: Block<'_>, policy: &Policy) {
        if self.tables[id].path_ids_revised {
            let paths = self.tables[id].paths(route.prefix).filter(|(other, _)| *other != route);
            let old_form = paths.filter(|(_, other)| other.attributes.encoding.add_path != block.add_path);
            let routes: Vec<Route> = old_form.map(|(other, _)| other).collect();
            for other in routes {
                self.withdraw(id, other, Resolution::Fixed, policy);
            }
        }
    }

    pub fn revise_path_ids(&mut self, id: AdjRibId) {
        self.tables.get_mut(id).into_iter().for_each(|table| table.path_ids_revised = true);
    }

    fn announce_block(
        &mut self,
        id: AdjRibId,
        (block, carrier): (Block<'_>, Carrier),
        judged: &Judged<'_>,
        applied: &mut Applied,
        policy: &Policy,
    ) {
        let Judged { read, verdict, .. } = *judged;
        let table = &self.tables[id];
        let arrival = read.message.arrival;
        // The cross-session rules and the questions about tables are for prefixes, so of other routes only faults are kept.
        let keyed = block.family.is_keyed();
        let keeps_clean = self.keeps_clean && !keyed;
        let status = self.status_from(verdict, policy);
        let template = RouteStatus {
            dropping: if keyed { RuleSet::EMPTY } else { status.dropping },
            retained: !self.keeps_clean
                && table.wants_sample(judged)
                && self.size.marked < policy.settings.limits.violations / 2,
            aggregate: keeps_clean && table.is_own_aggregate(|| read.update.aggregator(), policy),
            ..status
        };
        if template.is_clean() && !keeps_clean {
            for route in block.routes().filter(|_| !matches!(arrival, Arrival::Dumped { outdated: true, .. })) {
                let undecided = |entry: &RouteEntry| entry.attributes.encoding.width == WidthReading::Ambiguous(None);
                let table = &mut self.tables[id];
                if if judged.again {
                    table.get_marked(route).is_some_and(undecided)
                } else {
                    table.since_gap.admit(route, arrival) && table.may_be_marked(route.prefix)
                } {
                    self.withdraw_other_form(id, route, block, policy);
                    self.withdraw(id, route, Resolution::Fixed, policy);
                }
            }
            return;
        }
        let encoding = Encoding { width: read.reading, add_path: block.add_path, carrier };
        let attributes = self.attributes.share(AttributeSet::new(
            read.update,
            judged.path,
            encoding,
            if keyed { block.bytes } else { &[] },
        ));
        let checked = carrier != Carrier::Dump && !keyed && !judged.again && self.remembers(policy);
        let mut placed = Vec::new();
        let mut routes = std::mem::take(&mut self.announced);
        let mut isolated = 0;
        block.append_routes(&mut routes);
        if !judged.again && !matches!(arrival, Arrival::Late(_)) {
            isolated = self.announce_isolated(id, &routes, (&attributes, &template), policy);
            applied.stands |= isolated != 0;
        }
        for route in routes.drain(..).skip(isolated) {
            let table = &mut self.tables[id];
            let admitted = match arrival {
                _ if judged.again => table.get(route).is_some_and(|old| old.attributes.has_same_list(&attributes)),
                Arrival::Dumped { outdated: true, .. } => table.get(route).is_none(),
                _ => table.since_gap.admit(route, arrival),
            };
            if admitted {
                applied.stands = true;
                self.withdraw_other_form(id, route, block, policy);
                let repeat = self.announce(id, route, &attributes, &template, applied, policy);
                placed.extend(checked.then_some((route, repeat)));
            }
        }
        self.announced = routes;
        if !placed.is_empty() {
            self.check_announcement(id, placed, attributes, read.message, policy);
        }
    }

    pub(super) fn status_from(&self, verdict: &Verdict, policy: &Policy) -> RouteStatus {
        let faults = verdict.alerting - policy.per_message;
        let dropping = if self.keeps_clean { verdict.dropping } else { RuleSet::EMPTY };
        RouteStatus { faults, errors: verdict.errors & faults, dropping, ..RouteStatus::default() }
    }

    /// Returns whether the table held this very route already.
    #[inline]
    fn announce(
        &mut self,
        id: AdjRibId,
        route: Route,
        attributes: &Arc<AttributeSet>,
        template: &RouteStatus,
        applied: &mut Applied,
        policy: &Policy,
    ) -> bool {
        let mut status = template.clone();
        let mut had_faults = false;
        if let Some(old) = self.tables[id].get_marked(route) {
            let before = old.status();
            let same = Arc::ptr_eq(&old.attributes, attributes);
            had_faults = !before.all_faults().is_empty();
            // These stand until the route's own check, so that sending it again does not make its alert flap.
            if self.keeps_clean || same {
                status.faults |= before.faults & policy.sent;
                status.errors |= before.errors & policy.sent;
            }
            if same {
                status.inherited = before.inherited;
                status.ingress.clone_from(&before.ingress);
            }
        }
        if !status.is_clean() {
            self.complete(id, route, attributes, &mut status, policy);
        }
        let limit = policy.settings.limits.violations;
        let is_full = self.size.violations >= limit
            || (self.duplicates.is_some() && self.size.marked >= limit.saturating_mul(VIEWS));
        if !status.faults.is_empty() && !had_faults && is_full {
            self.limits.reach(Limit::Violations);
            applied.overflowed |= status.unsilenced();
            status = RouteStatus { dropping: status.dropping, silenced: status.silenced, ..RouteStatus::default() };
        }
        let entry = self.entry(attributes, status);
        let old = self.set(id, route, entry, Resolution::Fixed);
        self.tables[id].freshen(route);
        if old.as_ref().is_some_and(|old| Arc::ptr_eq(&old.attributes, attributes)) {
            return true;
        }
        if let Some(old) = old.filter(|_| self.remembers(policy)) {
            self.remember(id, route, old, true, policy);
        }
        self.input_changed(id, route.prefix, policy);
        false
    }
}
