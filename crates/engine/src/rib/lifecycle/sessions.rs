//! What each event in a session does to its two tables.

use std::collections::BTreeSet;
use std::sync::Arc;

use bgp_inspect_wire::{Family, RefreshMarker, Side};

use super::budget;
use super::gaps::Gaps;
use super::rejudge::rejudge;
use super::restore::{self, Restored};
use super::retired::{self, Retired};
use super::stale::{self, StaleRoutes};
use crate::records::Resolution;
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, AdjRibId, Keeping, RouteChange, RouteKey, Tables, Untraced};
use crate::rules::{Policy, RuleSet};
use crate::session::{EndCause, Retention, Session, SessionEvent, SessionId, SessionState};

#[derive(Default)]
pub struct Lifecycle {
    pub stale: StaleRoutes,
    pub retired: Retired,
    pub gaps: Gaps,
    /// The tables whose facts have changed since their routes were judged.
    to_rejudge: BTreeSet<AdjRibId>,
    /// New settings are being applied that may find faults in routes that were clean.
    pub widening: bool,
}

impl Lifecycle {
    pub fn follow(&mut self, store: &mut Store, session: &Session, event: SessionEvent<'_>, policy: &Policy) {
        let table = |side: Side| AdjRibId { session: session.id, side };
        let both = AdjRibId::both(session.id).into_iter();
        match event {
            SessionEvent::Facts | SessionEvent::Silent => self.describe(store, session, policy),
            SessionEvent::Up => self.open(store, session, policy),
            SessionEvent::Down { cause, retention } => {
                let cause = if cause == EndCause::Forgotten { Resolution::Timeout } else { Resolution::SessionEnd };
                both.for_each(|id| self.end(store, id, &retention[id.side], cause, policy));
            }
            SessionEvent::Reconnected(earlier) => both.for_each(|id| {
                if let Some(old) = predecessor(&store.tables, id, earlier) {
                    stale::reconnect(store, old, &session.directions[id.side], policy);
                    self.retire_if_spent(store, old, policy);
                }
            }),
            SessionEvent::Relapsed { earlier, retention } => both.for_each(|id| {
                if let Some(old) = predecessor(&store.tables, id, earlier) {
                    self.end(store, old, &retention[id.side], Resolution::SessionEnd, policy);
                }
            }),
            SessionEvent::Succeeds { earlier, seen } => {
                both.for_each(|id| self.succeed(store, id, earlier, seen, policy));
            }
            SessionEvent::Missed(side, position) => {
                doubt(store, table(side));
                self.gaps.follow(&mut store.tables, table(side), position);
            }
            SessionEvent::Refresh(side, marker) => self.stale.refresh(store, table(side), marker, policy),
            SessionEvent::PlainRefresh(side, RefreshMarker::Begin(family)) => {
                if let Some(table) = store.tables.get_current_mut(table(side)) {
                    budget::begin_refill(table, family);
                }
            }
            SessionEvent::PlainRefresh(side, RefreshMarker::End(family)) => {
                stale::end_of_plain_refresh(store, table(side), family);
            }
            SessionEvent::PathIdsRevised if store.tables.has(session.id) => {
                both.for_each(|id| store.tables[id].path_ids_revised = true);
            }
            SessionEvent::Cleared(side, family) => clear(store, table(side), family, policy),
            SessionEvent::Resending => both.for_each(|id| self.stale.expect_again(&mut store.tables, id)),
            SessionEvent::Resent => both.for_each(|id| stale::stop_expecting(store, id, policy)),
            SessionEvent::Loading => {
                store.unconfirmed.note_loading(&store.tables, &mut store.inputs.routers, session.id);
            }
            _ => {}
        }
    }

    /// Creates a session's tables, or takes them back into use after an end that was false.
    fn open(&mut self, store: &mut Store, session: &Session, policy: &Policy) {
        if !store.tables.has(session.id) {
            store.tables.open(session, policy);
        }
        for id in AdjRibId::both(session.id) {
            if !store.tables[id].is_current() {
                retired::revive(store, id);
                self.to_rejudge.insert(id);
            }
            if std::mem::take(&mut store.tables[id].completeness.ended) {
                self.stale.undo_end(store, id);
                self.to_rejudge.insert(id);
            }
        }
        self.describe(store, session, policy);
    }

    /// Takes in a session's facts, routers and state.
    fn describe(&mut self, store: &mut Store, session: &Session, policy: &Policy) {
        if !store.tables.has(session.id) {
            return;
        }
        let ids = AdjRibId::both(session.id);
        let router = |input: AdjRibId| session.routers.map(|routers| routers[input.side.other()]);
        let moved = ids.into_iter().any(|id| {
            let table = &store.tables[id];
            let (old, new) = (&table.direction.sender, &session.directions[id.side].sender);
            table.receiver.map(|slot| slot.router) != router(id) || old.asn() != new.asn() || old.id() != new.id()
        });
        for id in ids.into_iter().filter(|_| moved) {
            store.inputs.routers.detach(&mut store.tables, id);
        }
        for id in ids {
            self.describe_table(&mut store.tables, id, session, policy);
        }
        for id in ids {
            match router(id) {
                Some(router) if moved => store.inputs.attach(&mut store.tables, id, router),
                _ => store.inputs.routers.note_completeness(&store.tables, id),
            }
            store.regroup(id);
        }
    }

    fn describe_table(&mut self, tables: &mut Tables, id: AdjRibId, session: &Session, policy: &Policy) {
        let table = &tables[id];
        let direction = &session.directions[id.side];
        let renamed = if table.direction.peering() == direction.peering() { RuleSet::EMPTY } else { table.faults() };
        tables.note_change(id, renamed, Resolution::SessionEnd);
        let table = &mut tables[id];
        let rules = policy.rules_for(direction);
        let differs = !table.direction.judges_like(direction);
        let widened =
            self.widening || differs || (rules - table.rules).intersects(policy.announcements | policy.by_route);
        if widened && !table.completeness.has_kept_all() && (session.messages[id.side].update != 0 || session.restored)
        {
            table.completeness.widen(self.widening);
        }
        if rules != table.rules || differs {
            self.to_rejudge.extend((!table.is_empty()).then_some(id));
        }
        table.rules = rules;
        table.direction = Arc::clone(direction);
        table.completeness.reported |=
            session.messages[id.side].update != 0 || (direction.is_from_sensor() && !direction.is_only_a_view());
        if !session.is_ended() {
            table.completeness.whole = session.whole[id.side];
            table.completeness.dumped = session.dumped && id.side == Side::First;
            table.completeness.silent = session.state == SessionState::Silent;
        }
        tables.note_change(id, renamed, Resolution::SessionEnd);
    }

    /// A session has ended. Its receiver keeps the routes of these families for a time.
    fn end(&mut self, store: &mut Store, id: AdjRibId, retention: &[Retention], cause: Resolution, policy: &Policy) {
        let Some(table) = store.tables.get_current_mut(id) else { return };
        table.completeness.ended = true;
        if retention.is_empty() || table.is_empty() {
            return self.retire(store, id, cause, policy);
        }
        self.stale.retain(store, id, retention, cause, policy);
        stale::expire(store, id, policy);
        self.retire_if_spent(store, id, policy);
    }

    /// A table takes over the routes of an earlier session. `seen` says that the new session was seen from its start,
    /// so that the routes that it does not send again are known to be gone.
    fn succeed(&mut self, store: &mut Store, id: AdjRibId, earlier: SessionId, seen: bool, policy: &Policy) {
        let Some((old, table)) = predecessor(&store.tables, id, earlier).zip(store.tables.get_current(id)) else {
            return;
        };
        // The new session may have been up for a while, and what it has said since is newer.
        let is_outdated = |key: &RouteKey| {
            table.slots().get(*key).is_some() || table.since_gap.has_changed(store.tables.shared.route(*key))
        };
        let outdated: Vec<RouteKey> =
            store.tables[old].slots().iter().map(|(key, _)| key).filter(is_outdated).collect();
        store.withdraw(old, outdated, Resolution::Fixed, policy);
        let mut families = std::mem::take(&mut store.tables[old].stale);
        let handed_over = store.journal.hand_over(&mut store.tables, old, id);
        move_routes(store, old, id);
        if handed_over {
            store.journal.start(policy);
        }
        store.tables.note_all_changed(old, Resolution::SessionEnd);
        let seen_again: RuleSet = store.tables[id].untraced.iter().map(|untraced| untraced.violation.rule).collect();
        for family in &mut families {
            family.routes = family.routes.filtered(|key| store.tables[id].slots().get(key).is_some());
            family.untraced -= seen_again;
        }
        for Untraced { family, violation, .. } in std::mem::take(&mut store.tables[old].untraced) {
            store.add_untraced(id, violation.rule, family, || Some(violation));
        }
        if seen && store.tables[id].completeness.whole {
            store.tables[id].stale = families;
            self.stale.schedule(&store.tables, id);
            for family in store.tables[id].completeness.finished.clone() {
                stale::end_of_rib(store, id, family, policy);
            }
        } else {
            store.tables[id].completeness.may_hold_withdrawn |= !store.tables[id].is_empty();
        }
        store.tables[id].path_ids_revised |= !seen;
        self.to_rejudge.insert(id);
        self.retire(store, old, Resolution::SessionEnd, policy);
    }

    fn retire(&mut self, store: &mut Store, id: AdjRibId, cause: Resolution, policy: &Policy) {
        if store.tables.get_current(id).is_some() {
            self.stale.forget(&mut store.tables, id);
            self.retired.retire(store, id, cause, policy);
        }
    }

    /// Retires a table whose session has ended, once none of its routes is stale.
    fn retire_if_spent(&mut self, store: &mut Store, id: AdjRibId, policy: &Policy) {
        self.stale.schedule(&store.tables, id);
        if store.tables[id].completeness.ended && store.tables[id].stale.is_empty() {
            self.retire(store, id, Resolution::SessionEnd, policy);
        }
    }

    pub fn expire_stale(&mut self, store: &mut Store, policy: &Policy) {
        while let Some(id) = self.stale.next_due(store.tables.clocks.now) {
            stale::expire(store, id, policy);
            self.retire_if_spent(store, id, policy);
        }
    }

    /// Nothing will refer to a session again.
    pub fn remove(&mut self, store: &mut Store, session: SessionId, policy: &Policy) {
        for id in AdjRibId::both(session) {
            self.retire(store, id, Resolution::Timeout, policy);
            self.retired.forget(store, id, policy);
        }
        store.journal.note_removed(session);
    }

    /// More is known of some neighbour, which bears on the leaks in other sessions' tables.
    pub fn note_relationship(&mut self, tables: &Tables) {
        let may_leak = |table: &AdjRib| {
            !table.is_empty() && (table.direction.is_to_upstream() || table.direction.is_from_customer())
        };
        self.to_rejudge.extend(tables.current().filter(|(_, table)| may_leak(table)).map(|(id, _)| id));
    }

    /// Judges the tables whose facts have changed, or with `all` every table.
    pub fn rejudge(&mut self, store: &mut Store, all: bool, cause: Resolution, policy: &Policy) {
        let changed = std::mem::take(&mut self.to_rejudge);
        let due = if all { store.tables.current_ids() } else { changed.into_iter().collect() };
        for id in due {
            if store.tables.get_current(id).is_some() {
                rejudge(store, id, cause, policy);
            }
        }
    }

    /// Fills a table that has just been opened. Its routes are left for [`Self::rejudge`].
    pub fn restore(&mut self, store: &mut Store, id: AdjRibId, saved: Option<Restored>, policy: &Policy) {
        let Some(saved) = saved else { return self.retire(store, id, Resolution::SessionEnd, policy) };
        if store.tables.has(id.session) {
            restore::table(store, id, saved, policy);
            self.stale.schedule(&store.tables, id);
            self.to_rejudge.insert(id);
        }
    }
}

fn move_routes(store: &mut Store, from: AdjRibId, to: AdjRibId) {
    let slots = store.tables[from].slots().clone();
    let keeps_all = store.tables[to].completeness.keeping == Keeping::Everything;
    store.in_batches(slots.iter().map(|(key, _)| key), |store, changes| {
        store.apply(from, changes, Resolution::SessionEnd);
        for change in changes.iter_mut() {
            let entry = change.old.filter(|old| keeps_all || store.tables.read(*old).status.is_stored());
            *change = RouteChange::new(change.route, change.key, entry);
        }
        store.apply(to, changes, Resolution::Fixed);
    });
}

/// The current table of an earlier session that has the same sender as this one.
fn predecessor(tables: &Tables, id: AdjRibId, earlier: SessionId) -> Option<AdjRibId> {
    let sender = tables.get(id)?.direction.sender.address;
    let same = |old: &AdjRibId| tables.get_current(*old).is_some_and(|old| old.direction.sender.address == sender);
    [id, id.reversed()].map(|id| AdjRibId { session: earlier, ..id }).into_iter().find(same)
}

/// Something that a direction carried was not seen, so no route is known to be gone for not being sent again.
fn doubt(store: &mut Store, id: AdjRibId) {
    let Some(table) = store.tables.get_mut(id) else { return };
    if table.completeness.is_judged(std::iter::empty()) || !table.stale.is_empty() {
        store.journal.note_table(id);
    }
    table.completeness.whole = false;
    table.completeness.may_hold_withdrawn |= !table.is_empty();
    table.completeness.forget_refreshes();
    if !table.completeness.ended {
        table.stale.clear();
        table.completeness.refilling.clear();
    }
    store.inputs.routers.note_completeness(&store.tables, id);
}

/// A direction's routes in a family are gone.
fn clear(store: &mut Store, id: AdjRibId, family: Family, policy: &Policy) {
    let Some(table) = store.tables.get_current_mut(id) else { return };
    table.since_gap.stop();
    budget::begin_refill(table, family);
    budget::end_refill(store, id, family);
    let routes = store.tables.in_family(id, family);
    store.withdraw(id, routes.iter().map(|(key, _)| key), Resolution::Fixed, policy);
    store.drop_untraced(id, Resolution::Fixed, |untraced| untraced.family == Some(family));
}
