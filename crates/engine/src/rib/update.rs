//! Applies an UPDATE to its table.

use std::sync::Arc;

use bgp_inspect_wire::{AsPath, AttributeSet, Block, Carrier, Encoding, Route, WidthReading};
use bytes::Bytes;

use super::inputs::{self, Announcement};
use super::lifecycle;
use super::propagation::{self, ingress};
use super::store::Store;
use super::table::{AdjRib, AdjRibId, RouteEntry, RouteStatus, Tables};
use super::views::duplicates;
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
    pub verdict: &'a Verdict,
    /// The UPDATE was applied before at no known AS width, and now replaces only what it left then.
    pub again: bool,
}

/// What became of an UPDATE's faults.
#[derive(Clone, Copy, Default)]
pub struct Applied {
    /// Whether any route that the UPDATE announced now stands.
    pub stands: bool,
    /// The unsilenced faults of routes that there was no room for.
    pub overflowed: RuleSet,
}

#[inline]
fn wants_sample(table: &AdjRib, judged: &Judged<'_>) -> bool {
    judged.read.reading == WidthReading::Ambiguous(None)
        || (table.retained() < SAMPLES
            && judged
                .read
                .update
                .as_path(judged.read.reading.width())
                .is_some_and(|path| path.is_ok_and(AsPath::has_confed))
            && !table.rules.is_empty())
}

/// Whether a table can be any different after an UPDATE. For most it cannot, and that is quick to tell.
#[inline]
pub fn is_affected(tables: &Tables, id: AdjRibId, judged: &Judged<'_>) -> bool {
    let Some(table) = tables.get(id) else { return false };
    let blocks = judged.read.blocks;
    (tables.keeps_clean && table.direction.view() != Some(View::AdjRibOutPrePolicy))
        || duplicates::supersedes_stale_view(tables, id, table)
        || !judged.verdict.alerting.is_empty()
        || table.since_gap.is_following()
        || wants_sample(table, judged)
        || blocks.iter().flatten().any(|block| block.tracked)
        || blocks.iter().all(Option::is_none)
}

/// One UPDATE on its way into a current table.
pub struct Application<'a> {
    pub store: &'a mut Store,
    pub policy: &'a Policy,
    pub id: AdjRibId,
    pub judged: &'a Judged<'a>,
    pub applied: Applied,
}

impl Application<'_> {
    /// `scratch` is room for the UPDATE's routes.
    #[inline]
    pub fn run(mut self, scratch: &mut Vec<Route>) -> Applied {
        let Judged { read, again, .. } = *self.judged;
        let arrival = read.message.arrival;
        if self.store.duplicates.is_active() {
            self.note_in_views();
        }
        let [withdrawn, unreached, classic, reached] = *read.blocks;
        for block in withdrawn.into_iter().chain(unreached).filter(|_| !again) {
            for route in block.routes() {
                if self.store.tables[self.id].since_gap.admit(route, arrival) {
                    self.withdraw(route, block);
                }
            }
        }
        let reach = if matches!(arrival, Arrival::Dumped { .. }) { Carrier::Dump } else { Carrier::MpReach };
        for (block, carrier) in [(classic, Carrier::Nlri), (reached, reach)] {
            match block.filter(|block| arrival.is_followed_in(block.family)) {
                Some(block) if block.family.is_keyed() => {
                    for (_, single) in block.singles() {
                        self.announce_block(single, carrier, scratch);
                    }
                }
                Some(block) => self.announce_block(block, carrier, scratch),
                None => {}
            }
        }
        if let Some(family) =
            read.update.end_of_rib().filter(|_| !matches!(arrival, Arrival::Late(_) | Arrival::Dumped { .. }))
        {
            lifecycle::end_of_rib(self.store, self.id, family, self.policy);
        }
        self.applied
    }

    fn note_in_views(&mut self) {
        let read = self.judged.read;
        // The UPDATE is applied in the same step, so a fault that it has too goes on.
        for (other, route) in duplicates::superseded(&self.store.tables, self.id, read.blocks, self.policy) {
            self.store.withdraw(other, route, Resolution::Fixed, self.policy);
        }
        if self.store.tables.keeps_clean {
            let known = &mut self.store.tables[self.id].completeness.families;
            for family in read.blocks.iter().flatten().map(|block| block.family).chain(read.update.end_of_rib()) {
                if family.has_prefixes() && !known.contains(&family) {
                    known.push(family);
                }
            }
        }
    }

    #[inline]
    fn withdraw(&mut self, route: Route, block: Block<'_>) {
        if self.store.tables[self.id].path_ids_revised {
            self.withdraw_other_form(route, block);
        }
        self.store.withdraw(self.id, route, Resolution::Fixed, self.policy);
    }

    /// After ADD-PATH was turned on or off, a prefix in the new form takes the place of its routes in the old.
    #[cold]
    fn withdraw_other_form(&mut self, route: Route, block: Block<'_>) {
        let paths = self.store.tables[self.id].routes().paths(route.prefix).filter(|(other, _)| *other != route);
        let old_form = paths.filter(|(_, other)| other.attributes.encoding.add_path != block.add_path);
        for other in old_form.map(|(other, _)| other).collect::<Vec<_>>() {
            self.store.withdraw(self.id, other, Resolution::Fixed, self.policy);
        }
    }

    fn announce_block(&mut self, block: Block<'_>, carrier: Carrier, routes: &mut Vec<Route>) {
        let Self { id, judged, policy, .. } = *self;
        let Judged { read, again, .. } = *judged;
        let tables = &self.store.tables;
        let arrival = read.message.arrival;
        // The cross-session rules and the questions about tables are for prefixes, so of other routes only faults are kept.
        let keyed = block.family.is_keyed();
        let keeps_clean = tables.keeps_clean && !keyed;
        let template = RouteStatus {
            retained: !tables.keeps_clean
                && wants_sample(&tables[id], judged)
                && tables.size().marked < policy.settings.limits.violations / 2,
            aggregate: keeps_clean && tables[id].is_own_aggregate(|| read.update.aggregator(), policy),
            ..RouteStatus::from_verdict(judged.verdict, keeps_clean, policy)
        };
        if template.is_clean() && !keeps_clean {
            return self.announce_unkept(block);
        }
        let checked = carrier != Carrier::Dump && !keyed && !again && inputs::are_checked(tables, policy);
        let encoding = Encoding { width: read.reading, add_path: block.add_path, carrier };
        let attributes = AttributeSet::new(
            read.update,
            read.update.merged_path(read.reading.width(), &mut Vec::new()),
            encoding,
            if keyed { block.bytes } else { &[] },
        );
        let attributes = self.store.tables.share_attributes(attributes);
        routes.clear();
        block.append_routes(routes);
        let is_news = !again && !matches!(arrival, Arrival::Late(_));
        let isolated = if is_news && self.is_isolated(&template) {
            self.announce_isolated(routes, &attributes, &template)
        } else {
            0
        };
        let mut placed = Vec::new();
        for &route in &routes[isolated..] {
            let table = &mut self.store.tables[id];
            let admitted = match arrival {
                _ if again => table.routes().get(route).is_some_and(|old| old.attributes.has_same_list(&attributes)),
                Arrival::Dumped { outdated: true, .. } => table.routes().get(route).is_none(),
                _ => table.since_gap.admit(route, arrival),
            };
            if admitted {
                self.applied.stands = true;
                if table.path_ids_revised {
                    self.withdraw_other_form(route, block);
                }
                let repeat = self.announce(route, &attributes, &template);
                placed.extend(checked.then_some((route, repeat)));
            }
        }
        if !placed.is_empty() {
            let message =
                if policy.settings.keeps_evidence { Bytes::copy_from_slice(read.message.bytes) } else { Bytes::new() };
            let announcement = Announcement { table: id, routes: placed, attributes, message, time: read.message.time };
            propagation::queue_check(self.store, announcement, policy);
        }
    }

    /// Clean routes that are not kept still take the place of marked ones.
    fn announce_unkept(&mut self, block: Block<'_>) {
        let arrival = self.judged.read.message.arrival;
        let is_undecided = |entry: &RouteEntry| entry.attributes.encoding.width == WidthReading::Ambiguous(None);
        for route in block.routes().filter(|_| !matches!(arrival, Arrival::Dumped { outdated: true, .. })) {
            let table = &mut self.store.tables[self.id];
            let replaces = if self.judged.again {
                table.routes().get_marked(route).is_some_and(is_undecided)
            } else {
                table.since_gap.admit(route, arrival) && table.routes().may_be_marked(route.prefix)
            };
            if replaces {
                self.withdraw(route, block);
            }
        }
    }

    /// Returns whether the table held this very route already.
    #[inline]
    fn announce(&mut self, route: Route, attributes: &Arc<AttributeSet>, template: &RouteStatus) -> bool {
        let Self { id, policy, .. } = *self;
        let store = &mut *self.store;
        let mut status = template.clone();
        let mut had_faults = false;
        if let Some(old) = store.tables[id].routes().get_marked(route) {
            let before = old.status();
            let same = Arc::ptr_eq(&old.attributes, attributes);
            had_faults = !before.all_faults().is_empty();
            // These stand until the route's own check, so that sending it again does not make its alert flap.
            if store.tables.keeps_clean || same {
                status.faults |= before.faults & policy.sent;
                status.errors |= before.errors & policy.sent;
            }
            if same {
                status.inherited = before.inherited;
                status.ingress.clone_from(&before.ingress);
            }
        }
        if !status.is_clean() {
            ingress::complete(store, id, route, attributes, &mut status, policy);
        }
        let most_marked = policy.settings.limits.violations.saturating_mul(VIEWS);
        let is_full = store.tables.room(policy) == 0
            || (store.duplicates.is_active() && store.tables.size().marked >= most_marked);
        if !status.faults.is_empty() && !had_faults && is_full {
            store.tables.limits.reach(Limit::Violations);
            self.applied.overflowed |= status.unsilenced();
            status = RouteStatus { dropping: status.dropping, silenced: status.silenced, ..RouteStatus::default() };
        }
        let old = store.set_status(id, route, attributes, status, Resolution::Fixed);
        store.tables[id].freshen(route);
        match old {
            Some(old) if Arc::ptr_eq(&old.attributes, attributes) => return true,
            Some(old) => store.inputs.remember(&mut store.tables, id, route, old, true, policy),
            None => {}
        }
        store.inputs.recheck(&store.tables, id, route.prefix, policy);
        false
    }

    /// Whether any new route of the table would get just this status, and concern no other table.
    fn is_isolated(&self, status: &RouteStatus) -> bool {
        let Store { tables, inputs, .. } = &*self.store;
        let table = &tables[self.id];
        !tables.keeps_clean
            && !status.faults.is_empty()
            && self.policy.silences.is_empty()
            && inputs.paths.is_empty()
            && table.stale.is_empty()
            && table.duplicates.is_empty()
            && !table.since_gap.is_following()
            && !table.path_ids_revised
            && inputs
                .routers
                .at(table.receiver)
                .is_none_or(|router| !router.is_watched() && !router.indexes_holders() && router.loc_ribs.is_empty())
            && !(status.faults.intersects(self.policy.inheritable) && ingress::relays(self.store, self.id))
    }

    /// The quick way in for a leaked table, for which [`Store::set`] would look at each index and find nothing to do.
    /// Takes routes for as long as they are new, and returns how many.
    fn announce_isolated(&mut self, routes: &[Route], attributes: &Arc<AttributeSet>, status: &RouteStatus) -> usize {
        let Store { tables, journal, .. } = &mut *self.store;
        let Some(entry) = tables.entry(attributes, status.clone()) else { return 0 };
        let added = tables.add_faulty(self.id, &routes[..routes.len().min(tables.room(self.policy))], &entry);
        if journal.is_active() {
            for route in &routes[..added] {
                journal.note_route(self.id, *route, None, Some(&entry));
            }
        }
        self.applied.stands |= added != 0;
        added
    }
}
