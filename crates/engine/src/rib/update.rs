//! Applies an UPDATE to its table.

use bgp_inspect_wire::attribute::AS_PATH;
use bgp_inspect_wire::{AttributeSet, Block, Carrier, Encoding, Route, SegmentType, WidthReading};
use bytes::Bytes;

use super::inputs::{self, Announcement};
use super::lifecycle;
use super::propagation::{self, ingress};
use super::store::Store;
use super::table::{AdjRib, AdjRibId, EntryId, Keeping, RouteChange, RouteKey, RouteRef, RouteStatus};
use super::views::duplicates;
use super::watch::Flaps;
use crate::limit::Limit;
use crate::records::Resolution;
use crate::rules::{Policy, RuleSet, Verdict};
use crate::session::{Arrival, ReadUpdate};

/// The clean routes with confederation segments that a table keeps and stores in any case. They let a reload or a
/// restart that moves the boundary find a leak at once.
const SAMPLES: usize = 64;
/// How often a faulty route may be kept, on average, for the views that repeat it.
const VIEWS: usize = 4;

/// An UPDATE that the rules have seen.
#[derive(Clone, Copy)]
pub struct Judged<'a> {
    pub read: &'a ReadUpdate<'a>,
    /// What holds for all the routes.
    pub verdict: &'a Verdict,
    /// What holds besides for each [offered](crate::rules::offered) route, if that matters for any.
    pub by_route: &'a [Verdict],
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
    /// The routes that go without their cross-session check, as their table has fallen back.
    pub unchecked: usize,
}

/// Room for one UPDATE's routes, and for its attributes if they cannot be kept as they came.
#[derive(Default)]
pub struct Scratch {
    routes: Vec<Route>,
    changes: Vec<RouteChange>,
    attributes: Vec<u8>,
}

/// One UPDATE on its way into a current table.
pub struct Application<'a> {
    pub store: &'a mut Store,
    pub flaps: &'a mut Option<Flaps>,
    pub policy: &'a Policy,
    pub id: AdjRibId,
    pub judged: &'a Judged<'a>,
    pub applied: Applied,
}

/// What the routes of one block have in common.
struct Announced<'a> {
    attributes: AttributeSet<&'a [u8]>,
    status: RouteStatus,
    /// How many more of them may have a fault.
    room: usize,
}

/// Whether a table takes in the routes that an UPDATE announces, rather than only dropping those that they replace.
#[inline]
fn takes_routes(table: &AdjRib, judged: &Judged<'_>, policy: &Policy) -> bool {
    let is_kept = match table.completeness.keeping {
        Keeping::Everything => true,
        Keeping::Faults => false,
        // A cross-session fault must not resolve only because its route is sent again.
        Keeping::FallenBack => table.faults().intersects(policy.sent),
    };
    is_kept || !judged.verdict.alerting.is_empty() || is_sample(table, judged)
}

#[inline]
fn is_sample(table: &AdjRib, Judged { read, .. }: &Judged<'_>) -> bool {
    let leads_with_member =
        || read.update.get(AS_PATH).and_then(<[u8]>::first) == Some(&(SegmentType::ConfedSequence as u8));
    read.is_undecided() || (table.retained() < SAMPLES && leads_with_member() && !table.rules.is_empty())
}

impl Application<'_> {
    /// Returns `None` if the table is as it was. Without routes that is usual, so each step first tests for it.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "where no step has anything to do, a call would be most of the cost")]
    pub fn run(mut self, scratch: &mut Scratch) -> Option<Applied> {
        let Judged { read, .. } = *self.judged;
        let table = self.store.tables.get_current(self.id)?;
        let takes = takes_routes(table, self.judged, self.policy);
        let sees_all = takes
            || !self.judged.by_route.is_empty()
            || table.since_gap.is_following()
            || table.completeness.keeping == Keeping::FallenBack;
        let concerns_views = self.store.tables.keeps_clean || !table.duplicates.is_empty();
        let mut changed = concerns_views && self.store.duplicates.is_active() && self.note_in_views();
        for (place, block) in read.blocks.iter().enumerate() {
            if let Some(block) = block.as_ref().filter(|block| block.tracked || sees_all) {
                if self.judged.by_route.is_empty() || block.withdrawn || !block.family.is_unicast() {
                    self.apply_block(block, place, takes, scratch);
                } else {
                    self.apply_in_runs(block, place, scratch);
                }
                changed = true;
            }
        }
        if let Some(family) = read.update.end_of_rib()
            && !matches!(read.message.arrival, Arrival::Late(_) | Arrival::Dumped { .. })
        {
            lifecycle::end_of_rib(self.store, self.id, family, self.policy);
            changed = true;
        }
        changed.then_some(self.applied)
    }

    /// Returns whether a route was withdrawn from another view.
    #[inline(never)]
    fn note_in_views(&mut self) -> bool {
        let read = self.judged.read;
        // The UPDATE is applied in the same step, so a fault that it has too goes on.
        let superseded = duplicates::superseded(&self.store.tables, self.id, read.blocks, self.policy);
        for &(other, key) in &superseded {
            self.store.withdraw(other, [key], Resolution::Fixed, self.policy);
        }
        if self.store.tables.keeps_clean {
            let known = &mut self.store.tables[self.id].completeness;
            let families = read.blocks.iter().flatten().map(|block| block.family).chain(read.update.end_of_rib());
            families.for_each(|family| known.note_family(family));
        }
        !superseded.is_empty()
    }

    /// Applies each run of routes that have one verdict as if it were a block of its own.
    #[inline(never)]
    fn apply_in_runs(&mut self, block: &Block<'_>, place: usize, scratch: &mut Scratch) {
        let Judged { read, verdict, by_route, again } = *self.judged;
        let earlier = read.blocks[2].filter(|_| place == 3).map_or(0, |first| first.routes().count());
        let verdicts = &by_route[earlier..];
        let mut sizes = block.singles().map(|(_, single)| single.bytes.len());
        let mut rest = block.bytes;
        for run in verdicts.chunk_by(|a, b| a == b) {
            let size = if run.len() == verdicts.len() { rest.len() } else { sizes.by_ref().take(run.len()).sum() };
            let Some(bytes @ [_, ..]) = rest.split_off(..size) else { return };
            let judged = &Judged { read, verdict: &verdict.with(&run[0]), by_route: &[], again };
            let takes = takes_routes(&self.store.tables[self.id], judged, self.policy);
            let mut part = Application { store: self.store, flaps: self.flaps, judged, ..*self };
            part.apply_block(&Block { bytes, ..*block }, place, takes, scratch);
            self.applied = part.applied;
        }
    }

    /// `place` is the block's among the UPDATE's.
    #[inline(never)]
    fn apply_block(&mut self, block: &Block<'_>, place: usize, takes: bool, scratch: &mut Scratch) {
        let Judged { read, again, .. } = *self.judged;
        let arrival = read.message.arrival;
        if (block.withdrawn && again) || (!block.withdrawn && !arrival.is_followed_in(block.family)) {
            return;
        }
        let completeness = &mut self.store.tables[self.id].completeness;
        if completeness.keeping == Keeping::Everything {
            completeness.note_family(block.family);
        } else if completeness.keeping == Keeping::FallenBack && !block.withdrawn {
            completeness.note_lacking(block.family);
            let is_due = inputs::are_checked(&self.store.tables, self.policy)
                && propagation::is_due_for_check(self.store, self.id, false, self.policy);
            if is_due && !takes && !again && block.family.has_prefixes() {
                self.applied.unchecked += block.routes().count();
            }
        }
        let carrier = match arrival {
            _ if place == 2 => Carrier::Nlri,
            Arrival::Dumped { .. } => Carrier::Dump,
            _ => Carrier::MpReach,
        };
        if block.withdrawn || !takes {
            self.remove(block, scratch);
        } else if block.family.is_keyed() {
            block.singles().for_each(|(_, single)| self.announce(&single, carrier, scratch));
        } else {
            self.announce(block, carrier, scratch);
        }
    }

    /// Gives the routes of a block on which the UPDATE has the last word. If it is applied again, those are the ones
    /// for which `was_left` says that it left them.
    #[inline]
    fn admit(&mut self, block: &Block<'_>, routes: &mut Vec<Route>, was_left: impl Fn(RouteRef<'_>) -> bool) {
        let Self { id, judged, .. } = *self;
        let arrival = judged.read.message.arrival;
        routes.clear();
        block.append_routes(routes);
        let tables = &mut self.store.tables;
        match arrival {
            _ if judged.again => routes.retain(|route| tables.routes(id).get(*route).is_some_and(&was_left)),
            Arrival::Dumped { outdated: true, .. } => routes.retain(|route| tables.routes(id).get(*route).is_none()),
            Arrival::InOrder(_) if !tables[id].since_gap.is_following() => {}
            _ => routes.retain(|route| tables[id].since_gap.admit(*route, arrival)),
        }
        if tables[id].path_ids_revised {
            for route in &*routes {
                self.withdraw_other_form(*route, block);
            }
        }
    }

    /// After ADD-PATH was turned on or off, a prefix in the new form takes the place of its routes in the old.
    #[cold]
    fn withdraw_other_form(&mut self, route: Route, block: &Block<'_>) {
        let tables = &self.store.tables;
        let paths = tables.routes(self.id).paths(route.prefix).filter(|(other, _)| *other != route);
        let old_form = paths.filter(|(_, other)| other.attributes.encoding.add_path != block.add_path);
        let keys: Vec<RouteKey> = old_form.filter_map(|(other, _)| tables.shared.key(other)).collect();
        self.store.withdraw(self.id, keys, Resolution::Fixed, self.policy);
    }

    /// For withdrawals, and for clean routes that are not kept but still take the place of marked ones.
    fn remove(&mut self, block: &Block<'_>, Scratch { routes, changes, .. }: &mut Scratch) {
        self.admit(block, routes, |old| old.attributes.encoding.width == WidthReading::Ambiguous(None));
        let tables = &self.store.tables;
        let table = &tables[self.id];
        let may_hold = |route: &&Route| !table.slots().clean.is_empty() || table.slots().bloom.may_hold(route.prefix);
        changes.clear();
        changes.extend(
            routes
                .iter()
                .filter(may_hold)
                .filter_map(|route| Some(RouteChange::new(*route, tables.shared.key(*route)?, None))),
        );
        self.store.receive(self.id, changes, Resolution::Fixed, self.policy);
        if let Some(flaps) = self.flaps.as_mut().filter(|_| block.withdrawn) {
            flaps.note(&mut self.store.tables, self.id, changes, self.policy);
        }
    }

    fn announce(&mut self, block: &Block<'_>, carrier: Carrier, scratch: &mut Scratch) {
        let Self { id, judged, policy, .. } = *self;
        let Judged { read, again, .. } = *judged;
        let Scratch { routes, changes, attributes } = scratch;
        let keyed = block.family.is_keyed();
        let encoding = Encoding { width: read.reading, add_path: block.add_path, carrier };
        let attributes = AttributeSet::of(read.update, encoding, if keyed { block.bytes } else { &[] }, attributes);
        self.admit(block, routes, |old| old.attributes.has_same_list(&attributes));
        self.applied.stands |= !routes.is_empty();

        let tables = &mut self.store.tables;
        changes.clear();
        changes.extend(routes.iter().map(|route| tables.change(route, None)));
        // The cross-session rules and the questions about tables are for prefixes, so of other routes only faults are kept.
        let keeps_clean = tables.keeps_clean && !keyed;
        let status = RouteStatus {
            retained: is_sample(&tables[id], judged) && tables.size().marked < policy.settings.limits.violations / 2,
            aggregate: keeps_clean && tables[id].is_own_aggregate(|| read.update.aggregator(), policy),
            ..RouteStatus::from_verdict(judged.verdict, keeps_clean, policy)
        };
        let is_aggregate = status.aggregate;
        // The block was surveyed before any of the UPDATE was applied.
        if status.is_clean() && !block.tracked && !keyed && read.blocks.iter().flatten().count() == 1 {
            let entry = changes.first().and_then(|_| tables.entry(id, attributes, &status));
            for change in &mut *changes {
                (change.new, change.marked) = (entry, false);
            }
        } else {
            self.choose_entries(changes, Announced { attributes, status, room: self.room() });
        }
        self.store.receive(id, changes, Resolution::Fixed, policy);

        if carrier != Carrier::Dump
            && !keyed
            && !again
            && inputs::are_checked(&self.store.tables, policy)
            && let is_due = propagation::is_due_for_check(self.store, id, is_aggregate, policy)
            && (is_due || !self.store.tables[id].history.is_empty())
            && let Some(entry) = changes.iter().find_map(|change| change.new)
        {
            let entries = &self.store.tables.shared.entries;
            let keeps_evidence = policy.settings.keeps_evidence;
            let announcement = Announcement {
                table: id,
                routes: changes.iter().map(|change| (change.key, change.is_repeat(entries))).collect(),
                attributes: entries.get(entry).attributes.clone(),
                is_aggregate,
                message: if keeps_evidence { Bytes::copy_from_slice(read.message.bytes) } else { Bytes::new() },
                time: read.message.time,
            };
            propagation::queue_check(self.store, announcement, is_due, policy);
        }
    }

    /// How many more routes may have a fault.
    fn room(&self) -> usize {
        let tables = &self.store.tables;
        let most_marked = self.policy.settings.limits.violations.saturating_mul(VIEWS);
        let among_views = self.store.duplicates.is_active().then(|| most_marked.saturating_sub(tables.size().marked));
        tables.room(self.policy).min(among_views.unwrap_or(usize::MAX))
    }

    /// Most routes of a block get one entry, which is made once.
    #[inline]
    fn choose_entries(&mut self, changes: &mut [RouteChange], mut announced: Announced<'_>) {
        let status = &announced.status;
        let is_faulty = !status.faults.is_empty();
        let is_full = is_faulty && announced.room == 0;
        let may_all_differ = is_faulty
            && ((1..changes.len()).contains(&announced.room)
                || ingress::may_be_inherited(self.store, self.id, status, self.policy));
        let may_be_silenced = !status.is_clean();
        let mut usual = None;
        let mut rest = changes;
        loop {
            let slots = self.store.tables[self.id].slots();
            let old = |change: &RouteChange| {
                slots.bloom.may_hold(change.route.prefix).then(|| slots.marked.get(change.key)).flatten()
            };
            let is_usual = |change: &&RouteChange| {
                !may_all_differ
                    && old(change).is_none()
                    && !(may_be_silenced && self.policy.silences.may_name(change.route.prefix))
            };
            let (alike, others) = rest.split_at_mut(rest.iter().take_while(is_usual).count());
            let next = others.split_first_mut().map(|(change, rest)| (old(change), change, rest));
            if let Some(first) = alike.first() {
                let again = alike.len() - usize::from(usual.is_none());
                let entry = *usual.get_or_insert_with(|| self.entry_for(first.route, None, &mut announced));
                for change in alike {
                    change.new = entry;
                }
                self.store.tables.limits.reach_often(Limit::Violations, if is_full { again } else { 0 });
            }
            let Some((old, change, later)) = next else { return };
            change.new = self.entry_for(change.route, old, &mut announced);
            rest = later;
        }
    }

    /// `old` is the marked entry that the route has, if it has one.
    fn entry_for(&mut self, route: Route, old: Option<EntryId>, announced: &mut Announced<'_>) -> Option<EntryId> {
        let Self { id, policy, .. } = *self;
        let store = &mut *self.store;
        let attributes = announced.attributes;
        let mut status = announced.status.clone();
        let mut had_faults = false;
        if let Some(old) = old.map(|old| store.tables.read(old)) {
            let same = old.attributes.borrowed() == attributes;
            had_faults = !old.status.all_faults().is_empty();
            // These stand until the route's own check, so that sending it again does not make its alert flap.
            if store.tables.keeps_clean || same {
                status.take_faults(policy.sent, old.status);
            }
            if same {
                status.inherited = old.status.inherited;
                status.ingress.clone_from(&old.status.ingress);
            }
        }
        if !status.is_clean() {
            ingress::complete(store, id, route, attributes, &mut status, policy);
        }
        if !status.faults.is_empty() && !had_faults {
            if announced.room == 0 {
                store.tables.limits.reach(Limit::Violations);
                self.applied.overflowed |= status.unsilenced();
                status = RouteStatus { dropping: status.dropping, silenced: status.silenced, ..RouteStatus::default() };
            }
            announced.room = announced.room.saturating_sub(1);
        }
        (route.prefix.is_ip() || status.is_stored()).then(|| store.tables.entry(id, attributes, &status))?
    }
}
