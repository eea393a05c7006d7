//! Tables following their sessions: up, silent, ended, and forgotten.

use std::sync::Arc;

use bgp_inspect_wire::nlri::Family;
use bgp_inspect_wire::side::{Side, Sides};

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId, TableSize, TableState, Untraced};
use super::history::MEMORY;
use crate::limit::Limit;
use crate::records::Resolution;
use crate::rules::{Policy, RuleIndex, RuleSet, Violation};
use crate::session::{Session, SessionId, SessionState};

/// Untraced faults of one rule in this many families are kept apart, and further ones stand for any family.
const MAX_UNTRACED_FAMILIES: usize = 8;

impl Rib {
    /// Whether a session's tables still hold or remember anything.
    pub fn has_tables(&self, session: SessionId) -> bool {
        self.tables.0.contains_key(session)
    }

    /// The sessions whose tables have been dropped since the last call.
    pub fn take_spent(&mut self) -> Vec<SessionId> {
        std::mem::take(&mut self.spent)
    }

    /// Whether a session's routes still count, if only as stale ones.
    pub fn is_current(&self, session: SessionId) -> bool {
        self.tables.0.get(session).is_some_and(|pair| pair.iter().any(AdjRib::is_current))
    }

    /// Whether a session's tables hold anything but clean routes.
    pub fn has_marked(&self, session: SessionId) -> bool {
        self.tables
            .0
            .get(session)
            .is_some_and(|pair| pair.iter().any(|table| table.size().marked + table.untraced.len() != 0))
    }

    pub fn has_faults(&self, session: SessionId) -> bool {
        let standing = |table: &AdjRib| table.is_current() && !table.faults().is_empty();
        self.tables.0.get(session).is_some_and(|pair| pair.iter().any(standing))
    }

    /// Creates a session's tables, or takes them back into use after an end that was false.
    pub fn open(&mut self, session: &Session, policy: &Policy) {
        if !self.has_tables(session.id) {
            let pair = Sides::from_fn(|side| {
                self.storage += 1;
                AdjRib::new(
                    Arc::clone(&session.directions[side]),
                    policy.rules_for(&session.directions[side]),
                    self.storage,
                )
            });
            self.tables.0.insert(session.id, Box::new(pair));
        }
        for id in AdjRibId::both(session.id) {
            if !self.tables[id].is_current() {
                self.revive(id);
            }
            self.undo_end(id);
        }
        self.describe(session, policy);
    }

    /// Takes in a session's facts, routers and state.
    pub fn describe(&mut self, session: &Session, policy: &Policy) {
        if !self.has_tables(session.id) {
            return;
        }
        let ids = AdjRibId::both(session.id);
        let router = |input: AdjRibId| session.routers.map(|routers| routers[input.side.other()]);
        let moved = ids.into_iter().any(|id| {
            let table = &self.tables[id];
            let direction = &session.directions[id.side];
            table.receiver.map(|slot| slot.router) != router(id)
                || (table.direction.sender.asn(), table.direction.sender.id())
                    != (direction.sender.asn(), direction.sender.id())
        });
        if moved {
            for id in ids {
                self.unseat(id);
            }
        }
        for id in ids {
            self.describe_table(id, session, policy);
        }
        for id in ids {
            match router(id) {
                Some(router) if moved => self.slot(id, router),
                _ => self.note_completeness(id),
            }
            self.regroup(id);
        }
    }

    fn describe_table(&mut self, id: AdjRibId, session: &Session, policy: &Policy) {
        let table = &self.tables[id];
        let direction = &session.directions[id.side];
        let renamed = if table.direction.peering() == direction.peering() { RuleSet::EMPTY } else { table.faults() };
        self.note_change(id, renamed, Resolution::SessionEnd);
        let table = &mut self.tables[id];
        let rules = policy.rules_for(direction);
        let differs = !table.direction.judges_like(direction);
        let widened = self.widening || differs || (rules - table.rules).intersects(policy.announcements);
        if widened && !self.keeps_clean && (session.messages[id.side].update != 0 || session.restored) {
            table.completeness.widened = true;
            table.completeness.refreshed.clear();
        }
        table.completeness.carried &= !widened;
        if rules != table.rules || differs {
            self.to_rejudge.extend((table.size().routes + table.untraced.len() != 0).then_some(id));
        }
        table.rules = rules;
        table.direction = Arc::clone(direction);
        table.completeness.reported |= session.messages[id.side].update != 0;
        if !session.is_ended() {
            table.completeness.whole = session.whole[id.side];
            table.completeness.dumped = session.dumped && id.side == Side::First;
            table.completeness.silent = session.state == SessionState::Silent;
        }
        self.note_change(id, renamed, Resolution::SessionEnd);
    }

    /// Something that a direction carried was not seen, so no route is known to be gone for not being sent again.
    pub fn doubt(&mut self, id: AdjRibId, whole: bool) {
        let Some(table) = self.tables.get_mut(id) else { return };
        let had_all = table.completeness.has_all_faults();
        table.completeness.whole &= whole;
        table.completeness.carried &= whole;
        table.completeness.refreshed.clear();
        if had_all && !whole {
            self.note_unsaved_table(id);
        }
        self.drop_resend_marks(id);
        self.note_completeness(id);
    }

    pub fn set_stalled(&mut self, id: AdjRibId, stalled: bool) {
        let Some(table) = self.tables.get_mut(id) else { return };
        table.completeness.stalled = stalled;
        self.note_completeness(id);
    }

    /// Notes a fault whose routes cannot be followed. `offence` is asked for only if the fault is news.
    pub fn add_untraced(
        &mut self,
        id: AdjRibId,
        rule: RuleIndex,
        family: Option<Family>,
        violation: impl FnOnce() -> Option<Violation>,
    ) {
        let Some(table) = self.tables.get_mut(id).filter(|table| table.is_current()) else { return };
        let family = family.filter(|_| table.untraced(rule).count() < MAX_UNTRACED_FAMILIES);
        for stale in table.stale.iter_mut().filter(|stale| family.is_none_or(|family| family == stale.family)) {
            stale.untraced -= rule.into();
        }
        let same = |known: &Untraced| (known.violation.rule, known.family) == (rule, family);
        if table.untraced.iter().any(|known| same(known) && !known.dormant) {
            return;
        }
        table.untraced.retain(|known| !same(known));
        table.untraced.extend(violation().map(|violation| Untraced { family, violation, dormant: false }));
        self.note_change(id, rule.into(), Resolution::Fixed);
        self.note_unsaved_table(id);
    }

    pub(super) fn drop_untraced(&mut self, id: AdjRibId, cause: Resolution, gone: impl Fn(&Untraced) -> bool) {
        let rules: RuleSet = self.tables[id]
            .untraced
            .extract_if(.., |untraced| gone(untraced))
            .map(|gone| gone.violation.rule)
            .collect();
        if !rules.is_empty() {
            self.note_change(id, rules, cause);
            self.note_unsaved_table(id);
        }
    }

    /// A table's routes are gone, all at once.
    pub(super) fn retire(&mut self, id: AdjRibId, cause: Resolution, policy: &Policy) {
        if !self.tables[id].is_current() {
            return;
        }
        self.note_change(id, self.tables[id].faults(), cause);
        self.forget_stored(id);
        self.tables[id].stale.clear();
        self.schedule_stale(id);
        let table = &mut self.tables[id];
        table.set_aside = Default::default();
        table.state = TableState::Retired(self.now);
        let size = table.size();
        let established = table.sender.is_some();
        self.size.exchange(size, TableSize::default());
        self.retired_routes += size.routes;
        self.regroup(id);
        self.input_gone(id, policy);
        if established && (self.keeps_clean || size.routes + self.tables[id].untraced.len() != 0) {
            self.retired.push_back((self.now, id));
        } else {
            self.expire(id, policy);
        }
        self.expire_retired(policy);
    }

    fn revive(&mut self, id: AdjRibId) {
        let table = &mut self.tables[id];
        table.state = TableState::Current;
        self.retired_routes -= table.size().routes;
        self.size.exchange(TableSize::default(), table.size());
        self.note_change(id, self.tables[id].faults(), Resolution::Fixed);
        self.to_rejudge.insert(id);
        self.store_anew(id);
        for route in self.tables[id].marked().routes().collect::<Vec<_>>() {
            self.note_faulty_input(id, route.prefix);
        }
    }

    /// Forgets the retired tables that are too old to explain anything, or that there is no room for.
    pub(super) fn expire_retired(&mut self, policy: &Policy) {
        let limits = policy.settings.limits;
        while let Some(&(since, id)) = self.retired.front() {
            let crowded = self.retired_routes > limits.history || self.retired.len() > 4 * limits.connections;
            if !crowded && since + MEMORY > self.now {
                return;
            }
            self.retired.pop_front();
            if self.tables.get(id).is_some_and(|table| table.state == TableState::Retired(since)) {
                self.forget_early(id, since, policy);
                self.expire(id, policy);
            }
        }
    }

    /// Drops what a retired table holds, and both of a session's tables once neither holds anything.
    fn expire(&mut self, id: AdjRibId, policy: &Policy) {
        self.input_gone(id, policy);
        let empty = |rib: &mut Self| {
            let table = &mut rib.tables[id];
            rib.retired_routes -= table.size().routes;
            table.take_marked();
            table.drop_clean();
            table.untraced.clear();
            table.state = TableState::Expired;
        };
        if self.tables[id.reversed()].state == TableState::Expired {
            for input in [id, id.reversed()] {
                self.unseat(input);
            }
            empty(self);
            self.tables.0.remove(id.session);
            self.spent.push(id.session);
        } else {
            self.reseat(id, empty);
        }
    }

    /// Nothing will refer to a session again.
    pub fn remove(&mut self, session: SessionId, policy: &Policy) {
        self.check_session(session, policy);
        for id in AdjRibId::both(session) {
            if self.has_tables(session) {
                self.retire(id, Resolution::Timeout, policy);
            }
            if let Some(TableState::Retired(since)) = self.tables.get(id).map(|table| table.state) {
                self.forget_early(id, since, policy);
                self.expire(id, policy);
            }
        }
        self.drop_unsaved_session(session);
    }

    /// From here on only the faulty routes are kept.
    pub(super) fn stop_keeping_clean(&mut self) {
        self.limits.reach(Limit::Routes);
        self.keeps_clean = false;
        self.checks.clear();
        self.replaced.clear();
        self.versions = 0;
        for id in self.tables.0.keys().flat_map(AdjRibId::both).collect::<Vec<_>>() {
            self.reseat(id, |rib| {
                let table = &mut rib.tables[id];
                let before = table.size();
                table.drop_clean();
                table.waiting = 0;
                if table.is_current() {
                    rib.size.exchange(before, table.size());
                } else {
                    rib.retired_routes -= before.routes - table.size().routes;
                }
            });
        }
    }
}
