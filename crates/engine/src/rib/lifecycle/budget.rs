//! Keeps the routes within their limits. What has ended is forgotten first. Then the largest tables fall back to
//! keeping only their faults, until they are next sent whole.

use bgp_inspect_wire::Family;

use super::retired::Retired;
use crate::limit::Limit;
use crate::records::Resolution;
use crate::rib::inputs::MEMORY;
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, AdjRibId, Keeping};
use crate::rules::Policy;

/// The routes of the history that are forgotten before the memory is looked at again.
const FORGOTTEN_AT_ONCE: usize = 256;

/// An estimate of the memory that `routes-memory` bounds.
#[inline]
pub fn bytes(store: &Store) -> usize {
    store.tables.bytes() + store.inputs.history.bytes()
}

#[inline]
fn is_over_memory(store: &Store, policy: &Policy) -> bool {
    bytes(store) as u64 > policy.settings.limits.routes_memory
}

#[inline]
pub fn is_over_budget(store: &Store, policy: &Policy) -> bool {
    store.tables.keeps_clean
        && (is_over_memory(store, policy) || store.tables.size().routes > policy.settings.limits.routes)
}

/// The routes that a table would drop if it fell back.
fn spare_routes(table: &AdjRib) -> usize {
    let size = table.size();
    size.routes.saturating_sub(size.violations.max(table.retained()))
}

#[cold]
pub fn keep_to_budget(store: &mut Store, retired: &mut Retired, policy: &Policy) {
    while is_over_memory(store, policy) && retired.forget_oldest(store, policy) {
        store.tables.collect();
    }
    while is_over_memory(store, policy) && store.inputs.history.bytes() != 0 {
        let left = store.inputs.history.versions().saturating_sub(FORGOTTEN_AT_ONCE);
        store.inputs.expire_history(&mut store.tables, left, policy);
        store.tables.collect();
    }
    if !is_over_budget(store, policy) {
        return;
    }
    // A table that can no longer be seen, or is only trying to recover, must not push out one that is whole.
    let candidate = |(id, table): (AdjRibId, &AdjRib)| {
        let can_give = table.completeness.keeping == Keeping::Everything && spare_routes(table) != 0;
        can_give.then(|| {
            (table.completeness.silent || !table.completeness.lacking.is_empty(), spare_routes(table), table.number, id)
        })
    };
    let mut candidates: Vec<_> = store.tables.current().filter_map(candidate).collect();
    candidates.sort_unstable();
    while is_over_budget(store, policy)
        && let Some((.., id)) = candidates.pop()
    {
        fall_back(store, id);
    }
}

fn fall_back(store: &mut Store, id: AdjRibId) {
    let tables = &mut store.tables;
    tables.limits.reach(Limit::Routes);
    tables[id].completeness.keeping = Keeping::FallenBack;
    tables[id].completeness.fell_back = true;
    tables[id].completeness.refilling.clear();
    let slots = tables[id].slots().clone();
    let unstored = slots.marked.iter().filter(|(_, entry)| !tables.read(*entry).status.is_stored());
    let unstored: Vec<_> = unstored.collect();
    store.in_batches(slots.clean.iter().chain(unstored).map(|(key, _)| key), |store, changes| {
        store.apply(id, changes, Resolution::Configuration);
        let completeness = &mut store.tables[id].completeness;
        for change in &*changes {
            completeness.note_lacking(change.route.prefix.family);
        }
    });
    store.inputs.routers.note_completeness(&store.tables, id);
    store.tables.collect();
}

/// A family is about to be sent whole. A table that has fallen back keeps everything again, for as long as there is room.
pub(super) fn begin_refill(table: &mut AdjRib, family: Family) {
    let completeness = &mut table.completeness;
    if completeness.lacking.contains(&family) && !completeness.refilling.contains(&family) {
        completeness.keeping = Keeping::Everything;
        completeness.refilling.push(family);
    }
}

/// The family has been sent whole.
pub(super) fn end_refill(store: &mut Store, id: AdjRibId, family: Family) {
    let completeness = &mut store.tables[id].completeness;
    if completeness.refilling.extract_if(.., |refilling| *refilling == family).count() == 0 {
        return;
    }
    completeness.lacking.retain(|lacking| *lacking != family);
    store.inputs.routers.note_completeness(&store.tables, id);
    // The routes that were not kept may still explain what the receiver sends.
    if let Some(router) = store.inputs.routers.at_mut(store.tables[id].receiver) {
        router.forgetful_until = router.forgetful_until.max(store.tables.clocks.now + MEMORY);
    }
}
