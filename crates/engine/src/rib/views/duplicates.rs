//! One route that is seen on the wire and in several of BMP's views is one fault.
//!
//! The tables of one direction of a peering are duplicates. The first of them that has a fault answers for it, and in
//! the others the fault is only `repeated`.

use std::sync::Arc;

use bgp_inspect_wire::{Block, Blocks, Prefix, Route};
use foldhash::HashMap;

use crate::records::View;
use crate::rib::table::{AdjRib, AdjRibId, RouteKey, Tables};
use crate::rules::{Policy, RuleIndex, RuleSet};
use crate::session::PeeringDirection;
/// These faults of a route are now for other tables to answer for.
pub struct Assignment {
    pub table: AdjRibId,
    pub route: Route,
    pub repeated: RuleSet,
}

#[derive(Default)]
struct Group {
    on_wire: Vec<AdjRibId>,
    reported: Vec<AdjRibId>,
}

impl Group {
    fn like(&mut self, table: &AdjRib) -> &mut Vec<AdjRibId> {
        if table.direction.view().is_some() { &mut self.reported } else { &mut self.on_wire }
    }
}

#[derive(Default)]
pub struct Duplicates {
    /// No table is grouped until a router has sent BMP.
    active: bool,
    groups: HashMap<PeeringDirection, Group>,
    places: HashMap<AdjRibId, PeeringDirection>,
}

impl Duplicates {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active
    }

    /// Finds a table's duplicates again, after any change to its session.
    pub fn regroup(&mut self, tables: &mut Tables, id: AdjRibId, assignments: &mut Vec<Assignment>) {
        if !self.active && tables[id].direction.monitored.is_some() {
            self.active = true;
            for other in tables.current_ids() {
                self.regroup(tables, other, assignments);
            }
        }
        if !self.active {
            return;
        }
        let table = &tables[id];
        let is_grouped =
            table.is_current() && !matches!(table.direction.view(), Some(View::LocRib | View::AdjRibOutPrePolicy));
        let place = is_grouped.then(|| table.direction.peering());
        if self.places.get(&id) != place.as_ref() {
            let left = self.places.remove(&id);
            if let Some(group) = left.as_ref().and_then(|left| self.groups.get_mut(left)) {
                group.like(table).retain(|other| *other != id);
            }
            if let Some(place) = &place {
                self.places.insert(id, place.clone());
                self.groups.entry(place.clone()).or_default().like(table).push(id);
            }
            set_order(tables, id, &Arc::default(), assignments);
            if let Some(left) = left {
                self.order_group(tables, &left, assignments);
            }
        }
        if let Some(place) = place {
            self.order_group(tables, &place, assignments);
        }
    }

    fn order_group(&mut self, tables: &mut Tables, place: &PeeringDirection, assignments: &mut Vec<Assignment>) {
        let Some(Group { on_wire, reported }) = self.groups.get(place) else { return };
        let had_duplicates = on_wire.first().is_some_and(|id| !tables[*id].duplicates.is_empty());
        let mut all =
            if had_duplicates || !reported.is_empty() { [&on_wire[..], reported].concat() } else { Vec::new() };
        all.sort_by_key(|id| (tables[*id].completeness.silent, tables[*id].direction.view(), tables[*id].number));
        let order = if !reported.is_empty() && all.len() > 1 { all.as_slice().into() } else { Arc::default() };
        if on_wire.is_empty() && reported.is_empty() {
            self.groups.remove(place);
        }
        for id in all {
            set_order(tables, id, &order, assignments);
        }
    }
}

fn set_order(tables: &mut Tables, id: AdjRibId, order: &Arc<[AdjRibId]>, assignments: &mut Vec<Assignment>) {
    if tables[id].duplicates == *order {
        return;
    }
    let before: Vec<AdjRibId> = preferred_views(tables, id).collect();
    tables[id].duplicates = Arc::clone(order);
    if tables[id].is_current() && !preferred_views(tables, id).eq(before) {
        assignments.extend(tables.routes(id).marked().map(|(route, _)| assign(tables, id, route)));
    }
}

fn preferred_views(tables: &Tables, id: AdjRibId) -> impl Iterator<Item = AdjRibId> {
    tables[id].duplicates.iter().copied().take_while(move |other| *other != id)
}

#[inline]
fn other_views(tables: &Tables, id: AdjRibId) -> impl Iterator<Item = (AdjRibId, &AdjRib)> {
    tables[id].duplicates.iter().filter(move |other| **other != id).map(|other| (*other, &tables[*other]))
}

/// The faults of a prefix that other tables answer for.
pub fn answered_for(tables: &Tables, id: AdjRibId, prefix: Prefix) -> RuleSet {
    preferred_views(tables, id).fold(RuleSet::EMPTY, |all, other| all | tables.faults_at(other, prefix))
}

/// The faults of a prefix that a finding in this table would only repeat.
pub fn reported_for(tables: &Tables, id: AdjRibId, prefix: Prefix) -> RuleSet {
    let anywhere =
        other_views(tables, id).fold(RuleSet::EMPTY, |all, (other, _)| all | tables.faults_at(other, prefix));
    if anywhere.is_empty() {
        anywhere
    } else {
        (anywhere - tables.faults_at(id, prefix)) | answered_for(tables, id, prefix)
    }
}

fn assign(tables: &Tables, table: AdjRibId, route: Route) -> Assignment {
    Assignment { table, route, repeated: answered_for(tables, table, route.prefix) }
}

/// What follows for the less preferred views, now that a table's faults in a prefix have `changed`.
pub fn assign_duplicates(tables: &Tables, id: AdjRibId, prefix: Prefix, changed: RuleSet) -> Vec<Assignment> {
    let later = tables[id].duplicates.iter().copied().skip_while(|other| *other != id).skip(1);
    let affected = later.filter(|other| tables.faults_at(*other, prefix).intersects(changed));
    affected
        .flat_map(|other| tables.routes(other).marked_paths(prefix).map(move |(route, _)| assign(tables, other, route)))
        .collect()
}

/// Whether a table may never hear that a faulty route is gone: it is out of sight, or it is a mirror that leaves
/// messages out or has had a break.
fn may_miss_ends(table: &AdjRib) -> bool {
    let is_mirror = table.direction.view() == Some(View::RouteMirroring);
    table.size().marked != 0
        && (table.completeness.silent || (is_mirror && (is_sampled(table) || !table.stale.is_empty())))
}

fn is_sampled(table: &AdjRib) -> bool {
    table.direction.view() == Some(View::RouteMirroring)
        && table.direction.monitored.as_ref().is_some_and(|known| known.sampled)
}

/// Whether a table is sure to see each fault of a rule that its sender sends.
pub fn misses_nothing(table: &AdjRib, rule: RuleIndex) -> bool {
    let is_shown =
        table.direction.view().is_none_or(|view| view != View::AdjRibInPostPolicy && table.completeness.reported);
    is_shown && table.rules.contains(rule) && !table.completeness.silent && !is_sampled(table)
}

/// The faulty routes that an UPDATE takes the place of, in duplicates that would not hear of it.
pub fn superseded(tables: &Tables, id: AdjRibId, blocks: &Blocks<'_>, policy: &Policy) -> Vec<(AdjRibId, RouteKey)> {
    let table = &tables[id];
    let mut gone = Vec::new();
    for (other, duplicate) in other_views(tables, id).filter(|(_, other)| may_miss_ends(other)) {
        let is_old =
            |key: &RouteKey| duplicate.completeness.silent || is_sampled(duplicate) || duplicate.is_stale(*key);
        for block in blocks.iter().flatten().filter(|block| !block.add_path) {
            for Route { prefix, .. } in block.routes() {
                // A router withdraws what its policy or its checks reject, and announces only what they let in.
                let ended = match (block.withdrawn, table.direction.view()) {
                    (_, None | Some(View::RouteMirroring)) => RuleSet::ALL,
                    (true, Some(View::AdjRibInPostPolicy)) => RuleSet::EMPTY,
                    (true, _) => tables.faults_at(id, prefix),
                    (false, Some(View::AdjRibOutPostPolicy)) => table.rules,
                    (false, _) if is_sampled(duplicate) => RuleSet::ALL,
                    (false, _) => table.rules | policy.dropping,
                };
                let paths = tables.routes(other).marked_paths(prefix);
                let paths = paths.filter(|(_, entry)| (entry.status.all_faults() - ended).is_empty());
                gone.extend(
                    paths.filter_map(|(route, _)| tables.shared.key(route)).filter(is_old).map(|key| (other, key)),
                );
            }
        }
    }
    gone
}

/// The findings in one UPDATE that would only repeat those of another view.
pub struct Repeats {
    whole: RuleSet,
    by_prefix: HashMap<Prefix, RuleSet>,
}

impl Repeats {
    /// For an UPDATE that has not been applied yet. `unkept` are its faults that no route will hold.
    /// `None` if there is no other view.
    pub fn find(tables: &Tables, id: AdjRibId, blocks: &Blocks<'_>, unkept: RuleSet) -> Option<Self> {
        let table = tables.get(id)?;
        if table.direction.view() == Some(View::LocRib) {
            return Some(Self { whole: RuleSet::ALL, by_prefix: HashMap::default() });
        }
        other_views(tables, id).next()?;
        let is_seen = |rule: &RuleIndex| {
            preferred_views(tables, id)
                .any(|other| tables[other].completeness.whole && misses_nothing(&tables[other], *rule))
        };
        let reported = |Route { prefix, .. }: Route| (prefix, reported_for(tables, id, prefix));
        let routes = Block::announced(blocks).flat_map(Block::routes);
        Some(Self { whole: unkept.iter().filter(is_seen).collect(), by_prefix: routes.map(reported).collect() })
    }

    pub fn covers(&self, rule: RuleIndex, route: &Route) -> bool {
        self.by_prefix.get(&route.prefix).is_some_and(|rules| rules.contains(rule))
    }

    pub fn covers_all(&self, rule: RuleIndex) -> bool {
        self.whole.contains(rule)
            || (!self.by_prefix.is_empty() && self.by_prefix.values().all(|rules| rules.contains(rule)))
    }
}
