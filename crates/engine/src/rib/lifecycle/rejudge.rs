//! Judges the routes that are kept again, when the settings or a session's facts change. That makes no findings.

use std::sync::Arc;

use bgp_inspect_wire::{AttributeSet, Family, Prefix, Route};
use foldhash::HashMap;
use ipnet::IpNet;

use crate::limit::Limit;
use crate::records::Resolution;
use crate::rib::propagation::ingress;
use crate::rib::store::Store;
use crate::rib::table::{AdjRibId, Among, RouteEntry, RouteRef, RouteStatus};
use crate::rules::{Policy, RuleSet, Triggers};

pub fn rejudge(store: &mut Store, id: AdjRibId, cause: Resolution, policy: &Policy) {
    let table = &store.tables[id];
    let keeps_clean = store.tables.keeps_clean;
    let mut verdicts: HashMap<(*const AttributeSet, Family), Option<Arc<RouteStatus>>> = HashMap::default();
    let triggers = Triggers::new(policy, &table.direction, table.rules);
    let mut due = Vec::new();
    for (route, entry) in table.routes().iter() {
        let template = verdicts.entry((Arc::as_ptr(entry.attributes), route.prefix.family)).or_insert_with(|| {
            let status = RouteStatus {
                aggregate: keeps_clean && table.is_own_aggregate(|| entry.attributes.decode().aggregator, policy),
                ..RouteStatus::from_verdict(
                    &table.judge(route, entry.attributes, &triggers, policy),
                    keeps_clean,
                    policy,
                )
            };
            (!status.is_clean()).then(|| Arc::new(status))
        });
        if template.is_some() || !entry.status.is_clean() {
            due.push((route, RouteEntry { attributes: Arc::clone(entry.attributes), status: template.clone() }));
        }
    }
    for (route, judged) in due {
        rejudge_route(store, id, route, &judged, cause, policy);
    }

    let table = &mut store.tables[id];
    let rules: RuleSet = table.untraced.iter().map(|untraced| untraced.violation.rule).collect();
    for untraced in &mut table.untraced {
        untraced.dormant = !untraced.violation.rejudge(policy, &table.direction);
    }
    store.tables.note_change(id, rules | store.tables[id].faults(), cause);
    if !rules.is_empty() {
        store.journal.note_table(id);
    }
}

fn rejudge_route(
    store: &mut Store,
    id: AdjRibId,
    route: Route,
    judged: &RouteEntry,
    cause: Resolution,
    policy: &Policy,
) {
    let table = &store.tables[id];
    let Some(old) = table.routes().get(route) else { return };
    let mut status =
        RouteStatus { inherited: old.status.inherited, ingress: old.status.ingress.clone(), ..judged.status().clone() };
    table.carry(&mut status, old.carried(policy), policy);
    // A route that a reload has cleared is kept, so that undoing the reload brings its alert back.
    status.retained = status.faults.is_empty() && old.status.is_stored() && !store.tables.keeps_clean;
    if old.status.all_faults().is_empty() && !status.faults.is_empty() && store.tables.room(policy) == 0 {
        store.tables.limits.reach(Limit::Violations);
        status.faults = RuleSet::EMPTY;
        store.tables[id].completeness.widened = true;
    }
    ingress::complete(store, id, route, &judged.attributes, &mut status, policy);
    store.set_status(id, route, &judged.attributes, status, cause);
}

/// Applies the silences as they are now to the routes within a prefix, or to all.
pub fn resilence(store: &mut Store, scope: Option<IpNet>, policy: &Policy) {
    let parts = match scope.map(Prefix::from_net) {
        None => vec![Among::From(None)],
        Some(prefix) => vec![Among::Within(prefix), Among::BeyondUnicast(prefix.family.afi)],
    };
    let marked = store.tables.current().filter(|(_, table)| table.has_marked());
    for id in marked.map(|(id, _)| id).collect::<Vec<_>>() {
        let table = &store.tables[id];
        let differing = |(route, entry): (Route, RouteRef<'_>)| {
            let mut status = entry.status.clone();
            status.silence(&table.direction, route.prefix, policy);
            (status.silenced != entry.status.silenced).then(|| (route, Arc::clone(entry.attributes), status))
        };
        let changed: Vec<_> =
            parts.iter().flat_map(|among| table.routes().marked_among(*among)).filter_map(differing).collect();
        let untraced = table.untraced_violations().map(|violation| violation.rule).collect();
        for (route, attributes, status) in changed {
            store.set_status(id, route, &attributes, status, Resolution::Silence);
        }
        store.tables.note_change(id, untraced, Resolution::Silence);
    }
}
