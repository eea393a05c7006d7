//! Routes that are kept although they have not been sent lately: through a graceful restart (RFC 4724, RFC 8538),
//! a long-lived one (RFC 9494) and an enhanced route refresh (RFC 7313).

use std::collections::BTreeSet;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Family, RefreshMarker, Route};
use foldhash::HashMap;

use super::budget;
use crate::records::{Resolution, View};
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, AdjRibId, RouteKey, RouteStatus, StaleFamily, StalePhase, Tables, Untraced};
use crate::rules::{Basis, Policy};
use crate::session::{Direction, Retention};
/// How long a new session has to reach End-of-RIB. RFC 4724 §4.2 leaves it open, and this is FRR's default.
const STALE_PATH_TIME: Duration = Duration::from_mins(6);
/// How long a deadline is put off while its session cannot be seen.
const SILENT_PATIENCE: Duration = Duration::from_secs(10);
/// Routes that are stale from different restarts keep their own deadlines, up to this many.
const MAX_DEADLINES: usize = 8;

/// The faults that went when a session ended while other routes stayed as stale, in case that end was false.
#[derive(Default)]
struct SetAside {
    routes: Vec<(Route, AttributeSet, RouteStatus)>,
    untraced: Vec<Untraced>,
}

#[derive(Default)]
pub struct StaleRoutes {
    /// Each table's next deadline, in order and by table.
    deadlines: BTreeSet<(Monotonic, AdjRibId)>,
    scheduled: HashMap<AdjRibId, Monotonic>,
    set_aside: HashMap<AdjRibId, SetAside>,
}

impl StaleRoutes {
    /// The routes that are stale through a restart.
    pub fn count(&self, tables: &Tables) -> usize {
        let families = self.scheduled.keys().filter_map(|id| tables.get(*id)).flat_map(|table| &table.stale);
        families.filter(|stale| stale.phase != StalePhase::Refresh).map(|stale| stale.routes.len()).sum()
    }

    pub fn next_due(&self, now: Monotonic) -> Option<AdjRibId> {
        self.deadlines.first().filter(|(due, _)| *due <= now).map(|(_, id)| *id)
    }

    pub fn schedule(&mut self, tables: &Tables, id: AdjRibId) {
        if let Some(old) = self.scheduled.remove(&id) {
            self.deadlines.remove(&(old, id));
        }
        if let Some(next) = tables[id].stale.iter().map(|stale| stale.until).min() {
            self.scheduled.insert(id, next);
            self.deadlines.insert((next, id));
        }
    }

    /// A table is being retired.
    pub fn forget(&mut self, tables: &mut Tables, id: AdjRibId) {
        tables[id].stale.clear();
        self.schedule(tables, id);
        self.set_aside.remove(&id);
    }

    /// Marks the routes of a family that are not stale already.
    pub fn mark(&mut self, tables: &mut Tables, id: AdjRibId, family: Family, phase: StalePhase, until: Monotonic) {
        let routes = tables.in_family(id, family).filtered(|key| !tables[id].is_stale(key));
        let table = &mut tables[id];
        if phase == StalePhase::Refresh {
            budget::begin_refill(table, family);
        }
        let untraced = table.untraced_in(family);
        table.stale.push(StaleFamily { family, routes, untraced, phase, until });
        self.schedule(tables, id);
    }

    /// A session has ended, and its receiver keeps the routes of these families for a time.
    pub fn retain(
        &mut self,
        store: &mut Store,
        id: AdjRibId,
        retention: &[Retention],
        cause: Resolution,
        policy: &Policy,
    ) {
        let table = &store.tables[id];
        let retained = |family: Family| retention.iter().any(|retention| retention.family == family);
        let shared = &store.tables.shared;
        let keys = table.slots().iter().map(|(key, _)| key);
        let dropped: Vec<RouteKey> = keys.filter(|key| !retained(shared.route(*key).prefix.family)).collect();
        let lost =
            |untraced: &Untraced| is_in_open(untraced) || untraced.family.is_some_and(|family| !retained(family));
        let marked = store.tables.routes(id).marked().filter(|(route, _)| !retained(route.prefix.family));
        let routes = marked.map(|(route, entry)| (route, entry.attributes.clone(), entry.status.clone())).collect();
        let untraced = table.untraced.iter().filter(|untraced| lost(untraced)).cloned().collect();
        self.set_aside.insert(id, SetAside { routes, untraced });
        let outlives_restarts = table.direction.has_graceful_notification();
        store.withdraw(id, dropped, cause, policy);
        store.drop_untraced(id, cause, lost);
        for mut earlier in std::mem::take(&mut store.tables[id].stale) {
            let is_long_lived = |kept: &Retention| kept.family == earlier.family && !kept.long_lived_time.is_zero();
            match earlier.phase {
                // What is still stale from the restart before does not last through another (RFC 4724 §4.2),
                StalePhase::Reconnected { long_lived: false }
                    if !outlives_restarts && !retention.iter().any(is_long_lived) =>
                {
                    purge(store, id, &earlier, cause, policy);
                }
                // but under long-lived restart, where a time that has begun runs on (RFC 9494 §4.2).
                StalePhase::Reconnected { long_lived: true }
                    if !earlier.routes.is_empty() && store.tables[id].stale.len() < MAX_DEADLINES =>
                {
                    earlier.phase = StalePhase::LongLived;
                    store.tables[id].stale.push(earlier);
                }
                _ => {}
            }
        }
        for &Retention { family, restart_time, long_lived_time } in retention {
            let until = store.tables.clocks.now + restart_time;
            self.mark(&mut store.tables, id, family, StalePhase::Restart { long_lived_time }, until);
        }
        store.journal.note_table(id);
    }

    /// The end of a table's session was false.
    pub fn undo_end(&mut self, store: &mut Store, id: AdjRibId) {
        store.tables[id].stale.clear();
        let SetAside { routes, untraced } = self.set_aside.remove(&id).unwrap_or_default();
        for (route, attributes, status) in routes {
            store.set_status(id, route, attributes, &status, Resolution::Fixed);
        }
        for Untraced { family, violation, .. } in untraced {
            store.add_untraced(id, violation.rule, family, || Some(violation));
        }
    }

    pub fn refresh(&mut self, store: &mut Store, id: AdjRibId, marker: RefreshMarker, policy: &Policy) {
        let Some(table) = store.tables.get_current_mut(id) else { return };
        match marker {
            // RFC 7313 §4: with graceful restart, a refresh that begins before the first End-of-RIB is ignored.
            RefreshMarker::Begin(family) => {
                let is_graceful =
                    table.direction.sender.capabilities().is_some_and(|offer| offer.graceful_restart.is_some());
                let is_loading =
                    table.completeness.whole && family.has_prefixes() && !table.completeness.finished.contains(&family);
                // A router's feed need not pass an End-of-RIB on.
                let restarting = (is_graceful && is_loading && table.direction.monitored.is_none())
                    || table.stale.iter().any(|stale| stale.family == family && stale.phase != StalePhase::Refresh);
                let holds =
                    family.has_routes() || table.untraced.iter().any(|untraced| untraced.family == Some(family));
                if holds && !restarting {
                    take_stale(table, family, |_| true);
                    table.since_gap.stop();
                    self.mark(&mut store.tables, id, family, StalePhase::Refresh, Monotonic::NEVER);
                }
            }
            RefreshMarker::End(family) => {
                let Some(stale) = take_stale(table, family, |phase| phase == StalePhase::Refresh) else { return };
                table.completeness.note_resent(family, true);
                purge(store, id, &stale, Resolution::Fixed, policy);
                end_of_rib(store, id, family, policy);
            }
        }
    }

    /// A BMP feed has had a break, so any route may be gone.
    pub fn expect_again(&mut self, tables: &mut Tables, id: AdjRibId) {
        let Some(table) = tables.get_current_mut(id) else { return };
        table.stale.clear();
        table.completeness.finished.clear();
        table.completeness.forget_refreshes();
        table.completeness.widened = false;
        table.completeness.reconfigured = false;
        table.completeness.refilling.clear();
        let table = &tables[id];
        let untraced = table.untraced.iter().filter_map(|untraced| untraced.family);
        let mut families: BTreeSet<Family> = untraced.chain(table.completeness.lacking.iter().copied()).collect();
        families.extend(tables.routes(id).iter().map(|(route, _)| route.prefix.family));
        for family in families {
            self.mark(tables, id, family, StalePhase::Refresh, Monotonic::NEVER);
        }
    }
}

fn is_in_open(untraced: &Untraced) -> bool {
    matches!(untraced.violation.basis, Basis::Open { .. })
}

fn take_stale(table: &mut AdjRib, family: Family, test: impl Fn(StalePhase) -> bool) -> Option<StaleFamily> {
    table.stale.extract_if(.., |stale| stale.family == family && test(stale.phase)).next()
}

fn purge(store: &mut Store, id: AdjRibId, stale: &StaleFamily, cause: Resolution, policy: &Policy) {
    store.withdraw(id, stale.routes.iter().map(|(key, _)| key), cause, policy);
    if stale.phase == StalePhase::Refresh {
        budget::end_refill(store, id, stale.family);
    }
    // A fault in an unknown family is gone only when all that the session carries have been sent anew.
    let table = &store.tables[id];
    let families = table.direction.sender.capabilities().map(|offer| &offer.families);
    let last = table.stale.is_empty()
        && families.is_some_and(|families| families.iter().all(|family| table.is_whole(*family)));
    store.drop_untraced(id, cause, |untraced| {
        let here = untraced.family.map_or(last && !is_in_open(untraced), |family| family == stale.family);
        here && stale.untraced.contains(untraced.violation.rule)
    });
    store.journal.note_purge(id);
}

/// A new session sends in this `direction` while the routes of an `old` table are stale. They stay only if the sender
/// kept forwarding.
pub fn reconnect(store: &mut Store, old: AdjRibId, direction: &Direction, policy: &Policy) {
    let waiting: Vec<_> = store.tables[old].stale.extract_if(.., |stale| stale.awaits_session()).collect();
    for mut stale in waiting {
        let long_lived = stale.is_long_lived();
        if direction.preserves_forwarding(stale.family, long_lived) {
            stale.phase = StalePhase::Reconnected { long_lived };
            stale.until = if long_lived { stale.until } else { store.tables.clocks.now + STALE_PATH_TIME };
            store.tables[old].stale.push(stale);
            store.journal.note_table(old);
        } else {
            purge(store, old, &stale, Resolution::SessionEnd, policy);
        }
    }
}

pub fn end_of_rib(store: &mut Store, id: AdjRibId, family: Family, policy: &Policy) {
    let table = &mut store.tables[id];
    let is_first = family.has_prefixes() && !table.completeness.finished.contains(&family);
    if is_first {
        table.completeness.finished.push(family);
        store.journal.note_table(id);
    }
    let is_reported = table.direction.view().is_some_and(|view| view != View::RouteMirroring);
    // A sensor ends a table only if it is whole, as it is again after a route refresh.
    if is_reported && table.direction.is_from_sensor() && !table.completeness.whole {
        table.completeness.note_resent(family, true);
    }
    let is_over = |phase: StalePhase| is_reported || matches!(phase, StalePhase::Reconnected { .. });
    while let Some(stale) = take_stale(&mut store.tables[id], family, is_over) {
        store.tables[id].since_gap.stop();
        purge(store, id, &stale, Resolution::Fixed, policy);
    }
    if is_first {
        store.tables[id].completeness.first_size = Some(store.tables[id].size().routes);
    }
}

/// A refresh that has no markers is taken to be over. It removes no route.
pub fn end_of_plain_refresh(store: &mut Store, id: AdjRibId, family: Family) {
    let Some(table) = store.tables.get_current_mut(id) else { return };
    let completeness = &mut table.completeness;
    completeness.note_resent(family, !completeness.may_hold_withdrawn);
    if family.has_prefixes() && table.stale.is_empty() && !completeness.finished.contains(&family) {
        completeness.finished.push(family);
    }
    budget::end_refill(store, id, family);
    store.journal.note_table(id);
}

/// The routes that a BMP feed has not sent again by now are gone.
pub fn stop_expecting(store: &mut Store, id: AdjRibId, policy: &Policy) {
    while let Some(stale) = store.tables.get_mut(id).and_then(|table| table.stale.pop()) {
        purge(store, id, &stale, Resolution::Fixed, policy);
    }
    // The router may have stopped sending this view.
    if let Some(known) = store.tables.get(id).map(|table| &table.completeness) {
        let holds = |family: Family| store.tables.routes(id).iter().any(|(route, _)| route.prefix.family == family);
        let is_sent =
            |family: &Family| known.finished.contains(family) || known.lacking.contains(family) || holds(*family);
        store.tables[id].completeness.families = known.families.iter().copied().filter(is_sent).collect();
    }
}

/// Drops a table's stale routes whose time is up, or moves them on to their long-lived time.
pub fn expire(store: &mut Store, id: AdjRibId, policy: &Policy) {
    while let Some(place) = store.tables[id].stale.iter().position(|stale| stale.until <= store.tables.clocks.now) {
        let mut stale = store.tables[id].stale.swap_remove(place);
        match stale.phase {
            // The routes may have been sent again, which will show as a gap once the session is heard.
            _ if store.tables[id].completeness.silent && !store.tables[id].completeness.ended => {
                stale.until = store.tables.clocks.now + SILENT_PATIENCE;
                store.tables[id].stale.push(stale);
            }
            StalePhase::Restart { long_lived_time } if !long_lived_time.is_zero() => {
                let tables = &store.tables;
                let refuses = |key: &RouteKey| {
                    tables[id].slots().get(*key).is_some_and(|entry| tables.read(entry).attributes.decode().no_llgr)
                };
                let refusing: Vec<RouteKey> = stale.routes.iter().map(|(key, _)| key).filter(refuses).collect();
                for key in &refusing {
                    stale.routes.remove(*key);
                }
                store.withdraw(id, refusing, Resolution::SessionEnd, policy);
                let until = stale.until + long_lived_time;
                store.tables[id].stale.push(StaleFamily { phase: StalePhase::LongLived, until, ..stale });
                store.journal.note_table(id);
            }
            _ => purge(store, id, &stale, Resolution::SessionEnd, policy),
        }
    }
}
