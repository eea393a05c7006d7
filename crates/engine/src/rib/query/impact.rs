//! What each router would lose by rejecting routes with sets (RFC 9774 §3).

use std::collections::BTreeSet;

use bgp_inspect_rpki::Rpki;
use bgp_inspect_wire::{Aggregation, Family, Prefix};
use foldhash::HashSet;

use super::RibSnapshot;
use super::overview::incomplete;
use crate::records::{Impact, Outcome, SetRoute};
use crate::rib::table::{AdjRib, PrefixId, RouteRef, Tables};
use crate::rib::views::choice::{current_inputs, views};
use crate::session::{Direction, Kind};

const ONLY_CHOSEN: &str = "a Loc-RIB holds only chosen routes, so a prefix that seems lost or covered may take another path: have the router report its neighbours";

impl SetRoute {
    fn new(direction: &Direction, entry: RouteRef<'_>) -> Self {
        let attributes = entry.attributes.decode();
        let local = direction.sender.public.filter(|_| direction.kind != Kind::External);
        Self {
            from: direction.sender.address,
            interface: direction.zone.interface.clone(),
            view: direction.view(),
            as_path: attributes.path.to_string(),
            origin_as: attributes.path.origin(local),
            aggregation: Aggregation::diagnose(
                attributes.path,
                attributes.aggregator,
                local,
                direction.sender.presented,
            ),
            rpki: None,
            rpki_after: None,
        }
    }
}

impl Impact {
    pub fn validate(&mut self, rpki: &Rpki) {
        let prefix = Prefix::from_net(self.prefix);
        for route in &mut self.routes {
            route.rpki = Some(rpki.validate(prefix, route.origin_as));
            route.rpki_after = Some(rpki.validate(prefix, route.aggregation.brief_origin));
        }
    }
}

/// A prefix and all that cover it, the most specific first.
fn covers(prefix: Prefix) -> impl Iterator<Item = Prefix> {
    (0..=prefix.length).rev().map(move |length| prefix.shortened(length))
}

pub fn impact(snapshot: &RibSnapshot) -> impl Iterator<Item = Impact> {
    snapshot.routers().into_iter().flat_map(move |(label, router)| {
        let inputs = snapshot.inputs_of(router);
        let marked = inputs.iter().flat_map(|id| snapshot.tables.routes(*id).marked());
        let mut families = BTreeSet::new();
        families.extend(marked.map(|(route, _)| route.prefix.family).filter(|family| !family.is_keyed()));
        families.into_iter().flat_map(move |family| {
            impact_in(snapshot, &current_inputs(&snapshot.tables, inputs, family), family, label.clone())
        })
    })
}

fn impact_in<'a>(
    snapshot: &'a RibSnapshot,
    tables: &[&'a AdjRib],
    family: Family,
    label: String,
) -> impl Iterator<Item = Impact> + use<'a> {
    let shared = &snapshot.tables.shared;
    let mut with_sets = Vec::new();
    for (place, table) in tables.iter().enumerate() {
        for (route, entry) in table.routes(shared).marked().filter(|(route, _)| route.prefix.family == family) {
            if entry.status.dropping.intersects(snapshot.sets) && entry.status.is_usable(snapshot.sets) {
                with_sets.push((route.prefix, place, route.path_id, &*table.direction, entry));
            }
        }
    }
    with_sets.sort_unstable_by_key(|&(prefix, place, path_id, ..)| (prefix, place, path_id));
    let covering =
        with_sets.iter().flat_map(|(prefix, ..)| covers(*prefix)).filter_map(|cover| shared.prefixes.find(cover));
    let without_clean_route = lacking(&snapshot.tables, tables, covering.collect());
    let incomplete = incomplete(tables, family);
    let views = views(tables);
    let is_loc_rib = tables.iter().any(|table| table.is_loc_rib());
    let mut with_sets = with_sets.into_iter().peekable();
    std::iter::from_fn(move || {
        let &(prefix, ..) = with_sets.peek()?;
        let routes = std::iter::from_fn(|| with_sets.next_if(|(other, ..)| *other == prefix));
        let has_clean_route =
            |cover: &Prefix| shared.prefixes.find(*cover).is_some_and(|id| !without_clean_route.contains(&id));
        let survivor = covers(prefix).find(has_clean_route);
        let cover = survivor.filter(|cover| *cover != prefix);
        Some(Impact {
            router: label.clone(),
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
            caveats: Vec::from_iter((is_loc_rib && survivor != Some(prefix)).then(|| ONLY_CHOSEN.to_owned())),
            routes: routes.map(|(.., direction, entry)| SetRoute::new(direction, entry)).collect(),
        })
    })
}

/// Those of these prefixes to which a router has no clean route.
fn lacking(all: &Tables, tables: &[&AdjRib], mut prefixes: HashSet<PrefixId>) -> HashSet<PrefixId> {
    let is_clean = |entry| all.read(entry).status.dropping.is_empty();
    for table in tables {
        if table.size().routes < prefixes.len() {
            for (key, _) in table.slots().iter().filter(|(_, entry)| is_clean(*entry)) {
                prefixes.remove(&key.prefix);
            }
        } else {
            prefixes.retain(|prefix| !table.slots().paths(*prefix).any(|(_, entry)| is_clean(entry)));
        }
    }
    prefixes
}
