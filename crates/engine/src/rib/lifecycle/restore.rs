//! Fills tables from what an earlier run stored.

use std::sync::Arc;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Family, Prefix, Route};

use crate::records::Resolution;
use crate::rib::inputs::MEMORY;
use crate::rib::journal::{CleanRoute, CleanRoutes, SavedRoute, SavedStale, SavedTable, SavedUntraced};
use crate::rib::store::{BATCH, Store};
use crate::rib::table::{AdjRibId, EntryId, Keeping, RouteStatus, Slots, StaleFamily, StalePhase};
use crate::rules::{ALL, Evidence, Policy, RuleIndex, RuleSet, Violation};

/// All that is known of a stored table.
pub struct Restored {
    pub table: SavedTable,
    pub routes: Vec<(Route, SavedRoute)>,
    /// If the table has its clean routes back, those of them that were stale.
    pub stale_clean: Option<Vec<Route>>,
    pub ended: bool,
}

/// Takes [`CleanRoutes`] in the order that they were written.
#[derive(Default)]
pub struct CleanRouteReader {
    prefixes: Vec<Prefix>,
    /// Each with its entry, once a table has needed one. Nothing is collected while tables are restored.
    attributes: Vec<(AttributeSet, Option<EntryId>)>,
}

impl CleanRouteReader {
    /// Puts the routes in a table, if one is given and keeps them. Returns those that were stale.
    pub fn read(&mut self, store: &mut Store, id: Option<AdjRibId>, clean: CleanRoutes) -> Option<Vec<Route>> {
        self.prefixes.extend(clean.prefixes);
        self.attributes.extend(clean.attributes.into_iter().map(|attributes| (attributes, None)));
        let id =
            id.filter(|id| store.tables.get(*id).is_some_and(|table| table.completeness.keeping != Keeping::Faults))?;
        let mut stale = Vec::new();
        let mut changes = Vec::new();
        for batch in clean.routes.chunks(BATCH) {
            changes.clear();
            for &CleanRoute { prefix, path_id, attributes, is_stale } in batch {
                let route = Route { prefix: *self.prefixes.get(prefix as usize)?, path_id };
                let (attributes, entry) = self.attributes.get_mut(attributes as usize)?;
                *entry = entry.or_else(|| store.tables.entry(id, attributes.clone(), &RouteStatus::default()));
                changes.push(store.tables.change(&route, *entry));
                stale.extend(is_stale.then_some(route));
            }
            store.apply(id, &mut changes, Resolution::Configuration);
        }
        if let Some(router) = store.inputs.routers.at_mut(store.tables[id].receiver).filter(|_| clean.had_history) {
            router.forgetful_until = store.tables.clocks.now + MEMORY;
        }
        Some(stale)
    }
}

fn named(ids: &str) -> RuleSet {
    ids.split(' ').filter_map(RuleIndex::named).collect()
}

pub fn table(
    store: &mut Store,
    id: AdjRibId,
    Restored { table, routes, stale_clean, ended }: Restored,
    policy: &Policy,
) {
    let direction = Arc::clone(&store.tables[id].direction);
    store.tables[id].number = table.number;
    store.journal.note_restored(id);
    restore_completeness(store, id, &table, stale_clean.is_some(), policy);
    store.tables[id].completeness.ended = ended;
    for (route, SavedRoute { attributes, carried }) in routes {
        let faults = if carried.is_empty() { RuleSet::EMPTY } else { named(&carried) };
        let status = RouteStatus { faults, retained: true, ..RouteStatus::default() };
        store.set_status(id, route, attributes, &status, Resolution::Configuration);
    }
    for SavedUntraced { family, finding, basis, message } in table.untraced {
        let Some(rule) = RuleIndex::named(&finding.rule) else { continue };
        let evidence = Evidence { direction: Arc::clone(&direction), message: message.into() };
        store
            .add_untraced(id, rule, family, || Some(Violation { rule, finding, basis, evidence, context: Vec::new() }));
    }
    for stale in table.stale {
        restore_stale(store, id, &stale, stale_clean.as_deref().unwrap_or_default());
    }
}

fn restore_completeness(store: &mut Store, id: AdjRibId, saved: &SavedTable, has_clean: bool, policy: &Policy) {
    let table = &mut store.tables[id];
    let direction = &table.direction;
    let known = &mut table.completeness;
    let seen = saved.seen();
    // A router's feed has been away, and whatever it sent meanwhile leaves no gap to show it.
    if direction.monitored.is_none() {
        known.whole = seen.whole;
        known.finished = seen.finished;
        known.refreshed = seen.refreshed;
        known.resent = seen.resent;
    }
    known.families = seen.reported;
    known.widened = seen.widened;
    known.reconfigured = seen.reconfigured;
    known.may_hold_withdrawn = seen.may_hold_withdrawn;
    if has_clean {
        known.lacking = seen.lacking;
    } else if known.keeping == Keeping::Everything && direction.monitored.is_none() {
        let offered = direction.sender.capabilities().into_iter().flat_map(|offer| &offer.families);
        let families: Vec<Family> = offered.chain(&known.refreshed).chain(&known.resent).copied().collect();
        for family in families.into_iter().filter(|family| direction.may_carry(*family)) {
            known.note_lacking(family);
        }
    }
    if !(has_clean && known.has_kept_all()) {
        if saved.judged_under != Some(policy.digest) {
            known.widen(true);
        } else if saved.known_rules < ALL.len() {
            // The faults that were stored are still all that their rules would find.
            known.reconfigured = true;
            known.forget_refreshes();
        }
    }
    store.inputs.routers.note_completeness(&store.tables, id);
}

fn restore_stale(store: &mut Store, id: AdjRibId, saved: &SavedStale, clean: &[Route]) {
    let SavedStale { family, phase, until, ref not_resent } = *saved;
    let tables = &mut store.tables;
    let mut untraced = tables[id].untraced_in(family);
    let routes = if let Some(not_resent) = not_resent {
        untraced = untraced & named(&not_resent.untraced);
        let mut routes = Slots::default();
        let listed = not_resent.routes().chain(clean.iter().copied()).filter(|route| route.prefix.family == family);
        for key in listed.filter_map(|route| tables.shared.key(route)) {
            if let Some(entry) = tables[id].slots().get(key) {
                routes.insert(key, entry, tables.shared.prefixes.len());
            }
        }
        routes
    } else {
        tables.in_family(id, family)
    };
    let until = if phase == StalePhase::Refresh { Monotonic::NEVER } else { tables.clocks.to_monotonic(until) };
    tables[id].stale.retain(|stale| stale.family != family);
    tables[id].stale.push(StaleFamily { family, routes, untraced, phase, until });
}
