//! Judges routes again when the RPKI changes. Mostly few VRPs do, and only the routes within them are looked at.

use bgp_inspect_rpki::Rpki;
use bgp_inspect_wire::PrefixList;

use crate::records::{Resolution, Severity};
use crate::rib::propagation::offers;
use crate::rib::store::Store;
use crate::rib::table::{AdjRibId, Among, PrefixId};
use crate::rules::{ASPA_INVALID, Policy, RPKI_INVALID, RuleSet, is_ours_to_mend};

/// With more changed VRPs than this, every route is judged.
const MANY_CHANGES: usize = 50_000;

/// The prefixes in any table that a changed VRP covers. `None` means all.
fn affected(store: &Store, old: &Rpki, new: &Rpki) -> Option<Vec<PrefixId>> {
    let changes: Vec<_> =
        old.records.vrps.differences(&new.records.vrps).take(MANY_CHANGES).map(|(vrp, _)| vrp.prefix).collect();
    if changes.len() == MANY_CHANGES || old.is_partial != new.is_partial {
        return None;
    }
    let changes: PrefixList = changes.into_iter().collect();
    let within =
        changes.prefixes().iter().flat_map(|prefix| store.tables.shared.prefixes.among(Among::Within(*prefix)));
    Some(within.map(|(_, id)| id).collect())
}

pub fn revalidate(store: &mut Store, old: &Rpki, policy: &Policy) {
    let Some(new) = policy.settings.rpki.as_ref().filter(|new| *new != old) else { return };
    // The source that has gone may have had the VRP that allows a route.
    if new.is_partial && !old.is_partial {
        return;
    }
    let prefixes = affected(store, old, new);
    let are_paths_affected = old.records.aspas != new.records.aspas || old.is_partial != new.is_partial;
    let [origins, paths] = [&RPKI_INVALID, &ASPA_INVALID].map(|rule| RuleSet::of(&[rule]));
    for id in store.tables.current_ids() {
        let table = &store.tables[id];
        // A table holds only the faults that raise an alert, which in most tables these cannot.
        let alerting = |rules: RuleSet, usual: Severity| -> RuleSet {
            (rules & table.rules).iter().filter(|rule| policy.severity(*rule, usual) >= policy.alerting).collect()
        };
        let origins =
            alerting(origins, if is_ours_to_mend(&table.direction) { Severity::Error } else { Severity::Info });
        let paths = alerting(if are_paths_affected { paths } else { RuleSet::EMPTY }, Severity::Info);
        let few = prefixes.as_deref().filter(|prefixes| paths.is_empty() && prefixes.len() < table.size().routes);
        if !(origins | paths).is_empty() {
            revalidate_table(store, id, few, origins | paths, policy);
        }
    }
}

fn revalidate_table(store: &mut Store, id: AdjRibId, prefixes: Option<&[PrefixId]>, rules: RuleSet, policy: &Policy) {
    let slots = store.tables[id].slots();
    if let Some(prefixes) = prefixes {
        let routes: Vec<_> = prefixes.iter().flat_map(|prefix| slots.paths(*prefix)).collect();
        offers::rejudge(store, id, routes.into_iter(), rules, Resolution::Fixed, policy);
    } else {
        offers::rejudge(store, id, slots.clone().iter(), rules, Resolution::Fixed, policy);
    }
}
