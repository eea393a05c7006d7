//! What each router would lose by rejecting routes with sets (RFC 9774 §3).

use std::collections::{BTreeMap, BTreeSet};

use bgp_inspect_wire::{Aggregation, Family, Prefix};
use foldhash::HashSet;

use super::overview::{incomplete, labels};
use crate::records::{Impact, Outcome, SetRoute};
use crate::rib::inputs::RouterTables;
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, Among, RouteRef};
use crate::rib::views::choice::{current_inputs, views};
use crate::rules::Policy;
use crate::session::{Direction, Kind, RouterId, Routers};

impl SetRoute {
    fn new(direction: &Direction, entry: RouteRef<'_>) -> Self {
        let attributes = entry.attributes.decode();
        let local = direction.sender.public.filter(|_| direction.kind != Kind::External);
        Self {
            from: direction.sender.address,
            interface: direction.zone.interface.clone(),
            view: direction.view(),
            as_path: attributes.path.to_string(),
            origin_as: attributes.origin_as(local),
            aggregation: Aggregation::diagnose(attributes.path, attributes.aggregator, local),
            rpki: None,
            rpki_after: None,
        }
    }
}

/// A prefix and all that cover it, the most specific first.
fn covers(prefix: Prefix) -> impl Iterator<Item = Prefix> {
    (0..=prefix.length).rev().map(move |length| prefix.shortened(length))
}

/// In order of router.
pub fn impact(store: &Store, routers: &Routers, policy: &Policy) -> Vec<Impact> {
    let mut labels: Vec<(String, RouterId)> =
        labels(store, routers).into_iter().map(|(id, label)| (label, id)).collect();
    labels.sort_unstable();
    labels.iter().flat_map(|(label, router)| impact_on(store, *router, label, policy)).collect()
}

fn impact_on(store: &Store, router: RouterId, label: &str, policy: &Policy) -> Vec<Impact> {
    let inputs = store.inputs.routers.get(router).into_iter().flat_map(RouterTables::inputs);
    let marked = inputs
        .flat_map(|id| store.tables[id].routes().marked())
        .map(|(route, _)| route)
        .filter(|route| route.prefix.is_ip());
    let families: BTreeSet<Family> = marked.map(|route| route.prefix.family).collect();
    let each = |family: Family| {
        impact_in(&current_inputs(&store.tables, store.inputs.routers.get(router), family), family, label, policy)
    };
    families.into_iter().flat_map(each).collect()
}

fn impact_in(tables: &[&AdjRib], family: Family, label: &str, policy: &Policy) -> Vec<Impact> {
    let mut with_sets: BTreeMap<Prefix, Vec<SetRoute>> = BTreeMap::new();
    for table in tables {
        for (route, entry) in table.routes().marked_among(Among::Family(family)) {
            if entry.status.dropping.intersects(policy.sets) && entry.status.is_usable(policy) {
                with_sets.entry(route.prefix).or_default().push(SetRoute::new(&table.direction, entry));
            }
        }
    }
    let without_clean_route = lacking(tables, with_sets.keys().copied().flat_map(covers).collect());
    let incomplete = incomplete(tables, family);
    let views = views(tables);
    let assess = |(prefix, routes): (Prefix, Vec<SetRoute>)| {
        let survivor = covers(prefix).find(|cover| !without_clean_route.contains(cover));
        let cover = survivor.filter(|cover| *cover != prefix);
        Impact {
            router: label.to_owned(),
            prefix: prefix.net(),
            outcome: match (survivor, cover) {
                (None, _) => Outcome::Lost,
                (_, None) => Outcome::OtherPath,
                _ => Outcome::Covered,
            },
            family: prefix.family.to_string(),
            route_distinguisher: prefix.distinguisher(),
            covered_by: cover.map(Prefix::net),
            default_only: cover.is_some_and(|cover| cover.length == 0),
            complete: incomplete.is_empty(),
            incomplete: incomplete.clone(),
            views: views.clone(),
            routes,
        }
    };
    with_sets.into_iter().map(assess).collect()
}

/// Those of these prefixes to which a router has no clean route.
fn lacking(tables: &[&AdjRib], mut prefixes: HashSet<Prefix>) -> HashSet<Prefix> {
    let clean = |entry: RouteRef<'_>| entry.status.dropping.is_empty();
    for table in tables {
        if table.size().routes < prefixes.len() {
            for (route, _) in table.routes().iter().filter(|(_, entry)| clean(*entry)) {
                prefixes.remove(&route.prefix);
            }
        } else {
            prefixes.retain(|prefix| !table.routes().paths(*prefix).any(|(_, entry)| clean(entry)));
        }
    }
    prefixes
}
