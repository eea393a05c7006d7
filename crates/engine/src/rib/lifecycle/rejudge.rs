//! Judges the routes that are kept again, when the settings or a session's facts change. That makes no findings.

use std::rc::Rc;

use bgp_inspect_wire::{Family, Prefix, Route};
use foldhash::HashMap;
use ipnet::IpNet;

use crate::limit::Limit;
use crate::records::Resolution;
use crate::rib::propagation::{ingress, offers};
use crate::rib::store::Store;
use crate::rib::table::{AdjRibId, Among, EntryId, RouteRef, RouteStatus};
use crate::rules::{Policy, RuleSet, Triggers};

pub fn rejudge(store: &mut Store, id: AdjRibId, cause: Resolution, policy: &Policy) {
    let table = &store.tables[id];
    let keeps_clean = store.tables.keeps_clean;
    let triggers = Triggers::new(policy, &table.direction, table.rules);
    let mut verdicts: HashMap<(EntryId, Family), Option<Rc<RouteStatus>>> = HashMap::default();
    let mut due = Vec::new();
    for (route, entry) in store.tables.routes(id).iter() {
        let template = verdicts.entry((entry.id, route.prefix.family)).or_insert_with(|| {
            let verdict = table.judge(route, entry.attributes, &triggers, policy);
            let status = RouteStatus {
                aggregate: keeps_clean && table.is_own_aggregate(|| entry.attributes.decode().aggregator, policy),
                ..RouteStatus::from_verdict(&verdict, keeps_clean, policy)
            };
            (!status.is_clean()).then(|| Rc::new(status))
        });
        if template.is_some() || entry.is_marked() {
            due.push((route, template.clone()));
        }
    }
    for (route, judged) in due {
        rejudge_route(store, id, route, judged.as_deref().unwrap_or(&RouteStatus::default()), cause, policy);
    }

    let by_route = store.tables[id].rules & policy.by_route;
    if !by_route.is_empty() {
        offers::rejudge(store, id, store.tables[id].slots().clone().iter(), by_route, cause, policy);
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
    judged: &RouteStatus,
    cause: Resolution,
    policy: &Policy,
) {
    let table = &store.tables[id];
    let Some(old) = store.tables.routes(id).get(route) else { return };
    let attributes = old.attributes.clone();
    let mut status = RouteStatus { inherited: old.status.inherited, ingress: old.status.ingress.clone(), ..*judged };
    table.carry(&mut status, old.carried(policy), policy);
    // The rules that judge each route by itself come afterwards, and need to know what they found before.
    status.take_faults(table.rules & policy.by_route, old.status);
    // A route that a reload has cleared is kept, so that undoing the reload brings its alert back.
    status.retained = status.faults.is_empty() && old.status.is_stored();
    if old.status.all_faults().is_empty() && !status.faults.is_empty() && store.tables.room(policy) == 0 {
        store.tables.limits.reach(Limit::Violations);
        status.faults = RuleSet::EMPTY;
        store.tables[id].completeness.widened = true;
    }
    ingress::complete(store, id, route, attributes.borrowed(), &mut status, policy);
    store.set_status(id, route, attributes, &status, cause);
}

/// Applies the silences as they are now to the routes within a prefix, or to all.
pub fn resilence(store: &mut Store, scope: Option<IpNet>, policy: &Policy) {
    let parts =
        scope.map(Prefix::from_net).map(|prefix| [Among::Within(prefix), Among::BeyondUnicast(prefix.family.afi)]);
    let marked = store.tables.current().filter(|(_, table)| table.has_marked());
    for id in marked.map(|(id, _)| id).collect::<Vec<_>>() {
        let table = &store.tables[id];
        let differing = |(route, entry): (Route, RouteRef<'_>)| {
            let mut status = entry.status.clone();
            status.silence(&table.direction, route.prefix, policy);
            (status.silenced != entry.status.silenced).then(|| (route, entry.attributes.clone(), status))
        };
        let routes = store.tables.routes(id);
        let changed: Vec<_> = match parts {
            Some(parts) => {
                parts.into_iter().flat_map(|among| routes.marked_among(among)).filter_map(differing).collect()
            }
            None => routes.marked().filter_map(differing).collect(),
        };
        let untraced = table.untraced_violations().map(|violation| violation.rule).collect();
        for (route, attributes, status) in changed {
            store.set_status(id, route, attributes, &status, Resolution::Silence);
        }
        store.tables.note_change(id, untraced, Resolution::Silence);
    }
}
