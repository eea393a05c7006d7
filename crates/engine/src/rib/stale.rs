//! Routes that are kept although they have not been sent lately: through a graceful restart (RFC 4724, RFC 8538),
//! a long-lived one (RFC 9494) and an enhanced route refresh (RFC 7313).

use std::collections::BTreeSet;
use std::time::Duration;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::nlri::{Family, Route};
use bgp_inspect_wire::refresh::RefreshMarker;
use serde::{Deserialize, Serialize};

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId, Untraced};
use super::route_map::RouteSet;
use crate::records::{Resolution, View};
use crate::rules::{Basis, Policy, RuleSet};
use crate::session::{Retention, Session, SessionId};

/// How long a new session has to reach End-of-RIB. RFC 4724 §4.2 leaves it open, and this is FRR's default.
const STALE_PATH_TIME: Duration = Duration::from_mins(6);
/// Routes that are stale from different restarts keep their own deadlines, up to this many.
const MAX_DEADLINES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StalePhase {
    /// The session is down. The long-lived time follows.
    Restart {
        long_lived_time: Duration,
    },
    LongLived,
    /// A new session is up, and has not reached End-of-RIB.
    Reconnected {
        long_lived: bool,
    },
    /// Between the markers of a refresh, or until a BMP feed that has come back has sent the table again.
    Refresh,
}

#[derive(Debug)]
pub struct StaleFamily {
    pub family: Family,
    pub routes: RouteSet,
    /// The rules of the untraced faults that have not been seen again.
    pub untraced: RuleSet,
    pub phase: StalePhase,
    pub until: Monotonic,
}

impl StaleFamily {
    fn is_long_lived(&self) -> bool {
        matches!(self.phase, StalePhase::LongLived | StalePhase::Reconnected { long_lived: true })
    }

    fn awaits_session(&self) -> bool {
        matches!(self.phase, StalePhase::Restart { .. } | StalePhase::LongLived)
    }
}

fn is_in_open(untraced: &Untraced) -> bool {
    matches!(untraced.violation.basis, Basis::Open { .. })
}

impl AdjRib {
    #[inline]
    pub(super) fn freshen(&mut self, route: Route) {
        for stale in &mut self.stale {
            stale.routes.remove(route);
        }
    }

    /// If a route is stale through a restart, whether that is a long-lived one.
    pub(super) fn staleness(&self, route: Route) -> Option<bool> {
        let restarts = self.stale.iter().filter(|stale| stale.phase != StalePhase::Refresh);
        restarts.into_iter().find(|stale| stale.routes.get(route).is_some()).map(StaleFamily::is_long_lived)
    }

    fn take_stale(&mut self, family: Family, test: impl Fn(StalePhase) -> bool) -> Option<StaleFamily> {
        self.stale.extract_if(.., |stale| stale.family == family && test(stale.phase)).next()
    }
}

impl Rib {
    pub fn stale_routes(&self) -> usize {
        let families =
            self.stale_timers.iter().filter_map(|(_, id)| self.tables.get(*id)).flat_map(|table| &table.stale);
        families.filter(|stale| stale.phase != StalePhase::Refresh).map(|stale| stale.routes.len()).sum()
    }

    /// Marks the routes of a family that are not stale already.
    pub(super) fn mark_stale(&mut self, id: AdjRibId, family: Family, phase: StalePhase, until: Monotonic) {
        let table = &mut self.tables[id];
        let untraced = table.untraced.iter().filter(|untraced| untraced.family.is_none_or(|own| own == family));
        let untraced = untraced.map(|untraced| untraced.violation.rule).collect();
        let fresh = |route: &Route| table.stale.iter().all(|stale| stale.routes.get(*route).is_none());
        let routes = table.routes_in(family).filter(fresh).collect();
        table.stale.push(StaleFamily { family, routes, untraced, phase, until });
        self.schedule_stale(id);
    }

    pub(super) fn schedule_stale(&mut self, id: AdjRibId) {
        let table = &mut self.tables[id];
        let next = table.stale.iter().map(|stale| stale.until).min();
        if let Some(old) = std::mem::replace(&mut table.stale_timer, next) {
            self.stale_timers.remove(&(old, id));
        }
        self.stale_timers.extend(next.map(|next| (next, id)));
    }

    fn purge(&mut self, id: AdjRibId, mut stale: StaleFamily, cause: Resolution, policy: &Policy) {
        while let Some(route) = stale.routes.pop() {
            self.withdraw(id, route, cause, policy);
        }
        // A fault in an unknown family is gone only when all that the session carries have been sent anew.
        let table = &self.tables[id];
        let families = table.direction.sender.capabilities().map(|offer| &offer.families);
        let last = table.stale.is_empty()
            && families.is_some_and(|families| families.iter().all(|family| table.is_whole(*family)));
        self.drop_untraced(id, cause, |untraced| {
            let here = untraced.family.map_or(last && !is_in_open(untraced), |family| family == stale.family);
            here && stale.untraced.contains(untraced.violation.rule)
        });
        self.note_unsaved_table(id);
    }

    /// A direction's routes in a family are gone.
    pub fn clear(&mut self, id: AdjRibId, family: Family, policy: &Policy) {
        if self.tables.get(id).is_some_and(AdjRib::is_current) {
            self.tables[id].since_gap.stop();
            let routes: Vec<Route> = self.tables[id].routes_in(family).collect();
            for route in routes {
                self.withdraw(id, route, Resolution::Fixed, policy);
            }
            self.drop_untraced(id, Resolution::Fixed, |untraced| untraced.family == Some(family));
        }
    }

    /// A session has ended. Its receiver keeps the routes of these families for a time.
    pub fn end(&mut self, id: AdjRibId, retention: &[Retention], cause: Resolution, policy: &Policy) {
        let Some(table) = self.tables.get_mut(id).filter(|table| table.is_current()) else { return };
        table.completeness.ended = true;
        if retention.is_empty() || table.size().routes + table.untraced.len() == 0 {
            return self.retire(id, cause, policy);
        }
        let retained = |family: Family| retention.iter().any(|retention| retention.family == family);
        let dropped: Vec<Route> =
            table.iter().map(|(route, _)| route).filter(|route| !retained(route.prefix.family)).collect();
        let lost =
            |untraced: &Untraced| is_in_open(untraced) || untraced.family.is_some_and(|family| !retained(family));
        let faulty = dropped.iter().filter_map(|route| Some((*route, table.get_marked(*route)?.clone()))).collect();
        table.set_aside = (faulty, table.untraced.iter().filter(|untraced| lost(untraced)).cloned().collect());
        let outlives_restarts = table.direction.has_graceful_notification();
        for route in dropped {
            self.withdraw(id, route, cause, policy);
        }
        self.drop_untraced(id, cause, lost);
        for mut earlier in std::mem::take(&mut self.tables[id].stale) {
            match earlier.phase {
                // What is still stale from the restart before does not last through another (RFC 4724 §4.2),
                StalePhase::Reconnected { long_lived: false } if !outlives_restarts => {
                    self.purge(id, earlier, cause, policy);
                }
                // but for long-lived routes, whose time runs on (RFC 9494 §4.2).
                StalePhase::Reconnected { long_lived: true }
                    if !earlier.routes.is_empty() && self.tables[id].stale.len() < MAX_DEADLINES =>
                {
                    earlier.phase = StalePhase::LongLived;
                    self.tables[id].stale.push(earlier);
                }
                _ => {}
            }
        }
        for &Retention { family, restart_time, long_lived_time } in retention {
            self.mark_stale(id, family, StalePhase::Restart { long_lived_time }, self.now + restart_time);
        }
        self.note_unsaved_table(id);
        self.expire_stale_of(id, policy);
    }

    /// The table of an earlier session that has the same sender as this one.
    fn predecessor(&self, id: AdjRibId, earlier: SessionId) -> Option<AdjRibId> {
        let sender = self.tables.get(id)?.direction.sender.address;
        let same = |old: &AdjRibId| {
            self.tables.get(*old).is_some_and(|old| old.is_current() && old.direction.sender.address == sender)
        };
        [id, id.reversed()].map(|id| AdjRibId { session: earlier, ..id }).into_iter().find(same)
    }

    /// A new session is up while an earlier one's routes are stale. They stay only if it kept forwarding.
    pub fn reconnect(&mut self, session: &Session, earlier: SessionId, policy: &Policy) {
        for id in AdjRibId::both(session.id) {
            let Some(old) = self.predecessor(id, earlier) else { continue };
            let waiting: Vec<_> = self.tables[old].stale.extract_if(.., |stale| stale.awaits_session()).collect();
            for mut stale in waiting {
                let long_lived = stale.is_long_lived();
                if session.directions[id.side].preserves_forwarding(stale.family, long_lived) {
                    stale.phase = StalePhase::Reconnected { long_lived };
                    stale.until = if long_lived { stale.until } else { self.now + STALE_PATH_TIME };
                    self.tables[old].stale.push(stale);
                } else {
                    self.purge(old, stale, Resolution::SessionEnd, policy);
                }
            }
            self.retire_if_spent(old, policy);
        }
    }

    /// A session takes over an earlier one's routes. `seen` says that it was seen from its start, so that the
    /// routes that it does not send again are known to be gone.
    pub fn succeed(&mut self, session: &Session, earlier: SessionId, seen: bool, policy: &Policy) {
        for id in AdjRibId::both(session.id) {
            let Some(old) = self.predecessor(id, earlier).filter(|_| self.tables[id].is_current()) else { continue };
            // It may have been up for a while, and what it has said since is newer.
            let table = &self.tables[id];
            let routes = self.tables[old].iter().map(|(route, _)| route);
            let (outdated, routes): (Vec<_>, Vec<_>) =
                routes.partition(|route| table.get(*route).is_some() || table.since_gap.has_changed(*route));
            for route in outdated {
                self.withdraw(old, route, Resolution::Fixed, policy);
            }
            let journal = self.hand_over_storage(old, id);
            for route in routes {
                let entry = self.set(old, route, None, Resolution::SessionEnd);
                self.set(id, route, entry, Resolution::Fixed);
            }
            self.journal = self.journal.take().or(journal);
            self.note_change(old, self.tables[old].faults(), Resolution::SessionEnd);
            let mut stale = std::mem::take(&mut self.tables[old].stale);
            for untraced in &self.tables[id].untraced {
                for family in &mut stale {
                    family.untraced -= untraced.violation.rule.into();
                }
            }
            for Untraced { family, violation, .. } in std::mem::take(&mut self.tables[old].untraced) {
                self.add_untraced(id, violation.rule, family, || Some(violation));
            }
            if seen && self.tables[id].completeness.whole {
                self.tables[id].stale = stale;
                self.schedule_stale(id);
                for family in self.tables[id].completeness.finished.clone() {
                    self.end_of_rib(id, family, policy);
                }
            }
            self.tables[id].path_ids_revised |= !seen;
            self.to_rejudge.insert(id);
            self.retire(old, Resolution::SessionEnd, policy);
        }
    }

    pub(super) fn end_of_rib(&mut self, id: AdjRibId, family: Family, policy: &Policy) {
        let table = &mut self.tables[id];
        if family.has_prefixes() && !table.completeness.finished.contains(&family) {
            table.completeness.finished.push(family);
        }
        let is_reported = table.direction.view().is_some_and(|view| view != View::RouteMirroring);
        while let Some(stale) =
            self.tables[id].take_stale(family, |phase| is_reported || matches!(phase, StalePhase::Reconnected { .. }))
        {
            self.tables[id].since_gap.stop();
            self.purge(id, stale, Resolution::Fixed, policy);
        }
    }

    pub fn refresh(&mut self, id: AdjRibId, marker: RefreshMarker, policy: &Policy) {
        let Some(table) = self.tables.get_mut(id).filter(|table| table.is_current()) else { return };
        match marker {
            // RFC 7313 §4: a refresh that begins before a restart's End-of-RIB is ignored.
            RefreshMarker::Begin(family) => {
                let restarting =
                    table.stale.iter().any(|stale| stale.family == family && stale.phase != StalePhase::Refresh);
                let holds =
                    family.has_routes() || table.untraced.iter().any(|untraced| untraced.family == Some(family));
                if holds && !restarting {
                    table.take_stale(family, |_| true);
                    table.since_gap.stop();
                    self.mark_stale(id, family, StalePhase::Refresh, Monotonic::NEVER);
                }
            }
            RefreshMarker::End(family) => {
                let Some(stale) = table.take_stale(family, |phase| phase == StalePhase::Refresh) else { return };
                if !table.completeness.refreshed.contains(&family) {
                    table.completeness.refreshed.push(family);
                }
                self.purge(id, stale, Resolution::Fixed, policy);
                self.end_of_rib(id, family, policy);
            }
        }
    }

    /// A BMP feed has had a break, so any route may be gone.
    pub fn expect_again(&mut self, id: AdjRibId) {
        let Some(table) = self.tables.get_mut(id).filter(|table| table.is_current()) else { return };
        table.stale.clear();
        table.completeness.finished.clear();
        table.completeness.widened = false;
        let untraced = table.untraced.iter().filter_map(|untraced| untraced.family);
        let families: BTreeSet<Family> = table.iter().map(|(route, _)| route.prefix.family).chain(untraced).collect();
        for family in families {
            self.mark_stale(id, family, StalePhase::Refresh, Monotonic::NEVER);
        }
    }

    /// The routes that it has not sent again by now are gone.
    pub fn stop_expecting(&mut self, id: AdjRibId, policy: &Policy) {
        while let Some(stale) = self.tables.get_mut(id).and_then(|table| table.stale.pop()) {
            self.purge(id, stale, Resolution::Fixed, policy);
        }
        // The router may have stopped sending this view.
        if let Some(table) = self.tables.get_mut(id) {
            let mut families = std::mem::take(&mut table.completeness.families);
            families.retain(|family| {
                table.completeness.finished.contains(family) || table.routes_in(*family).next().is_some()
            });
            table.completeness.families = families;
        }
    }

    /// If its session was taken to have ended, that was false.
    pub(super) fn undo_end(&mut self, id: AdjRibId) {
        let table = &mut self.tables[id];
        if !std::mem::take(&mut table.completeness.ended) {
            return;
        }
        table.stale.clear();
        let (routes, untraced) = std::mem::take(&mut table.set_aside);
        for (route, entry) in routes {
            self.set(id, route, Some(entry), Resolution::Fixed);
        }
        for Untraced { family, violation, .. } in untraced {
            self.add_untraced(id, violation.rule, family, || Some(violation));
        }
        self.to_rejudge.insert(id);
    }

    /// A route may have been sent again without our seeing it.
    pub(super) fn drop_resend_marks(&mut self, id: AdjRibId) {
        if !self.tables[id].completeness.ended {
            self.tables[id].stale.clear();
        }
    }

    pub(super) fn expire_stale(&mut self, policy: &Policy) {
        while let Some(&(_, id)) = self.stale_timers.first().filter(|(due, _)| *due <= self.now) {
            self.expire_stale_of(id, policy);
        }
    }

    fn expire_stale_of(&mut self, id: AdjRibId, policy: &Policy) {
        let now = self.now;
        while let Some(place) = self.tables[id].stale.iter().position(|stale| stale.until <= now) {
            let mut stale = self.tables[id].stale.swap_remove(place);
            match stale.phase {
                StalePhase::Restart { long_lived_time } if !long_lived_time.is_zero() => {
                    let table = &self.tables[id];
                    let refuses =
                        |route: &Route| table.get(*route).is_some_and(|entry| entry.attributes.decode().no_llgr);
                    for route in stale.routes.routes().filter(refuses).collect::<Vec<_>>() {
                        stale.routes.remove(route);
                        self.withdraw(id, route, Resolution::SessionEnd, policy);
                    }
                    self.tables[id].stale.push(StaleFamily {
                        phase: StalePhase::LongLived,
                        until: stale.until + long_lived_time,
                        ..stale
                    });
                    self.note_unsaved_table(id);
                }
                _ => self.purge(id, stale, Resolution::SessionEnd, policy),
            }
        }
        self.retire_if_spent(id, policy);
    }

    fn retire_if_spent(&mut self, id: AdjRibId, policy: &Policy) {
        self.schedule_stale(id);
        if self.tables[id].completeness.ended && self.tables[id].stale.is_empty() {
            self.retire(id, Resolution::SessionEnd, policy);
        }
    }
}
