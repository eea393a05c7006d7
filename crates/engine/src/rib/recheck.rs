//! Looks again at routes that were sent long ago, when their router's input or the settings have changed.

use std::sync::Arc;

use bgp_inspect_wire::attribute_set::{AttributeSet, Carrier};
use bgp_inspect_wire::nlri::{Prefix, Route};

use super::Rib;
use super::adj_rib::AdjRibId;
use super::entry::RouteStatus;
use super::explanation::Moment;
use crate::records::Resolution;
use crate::rules::{Policy, RuleSet};
use crate::session::RouterId;

/// What a recheck can lead to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Recheck {
    /// The router has time to act on a changed input, so only an aggregate can become faulty.
    Changed,
    /// That time is up, and the input confines the route. Any route that is still sent can become faulty.
    Confined,
}

impl Rib {
    /// Has what a table's receiver sends for a prefix looked at again.
    #[inline]
    pub(super) fn input_changed(&mut self, input: AdjRibId, prefix: Prefix, policy: &Policy) {
        let Some(slot) = self.tables[input].receiver.filter(|_| self.remembers(policy)) else { return };
        let Some(router) = self.routers.get(&slot.router).filter(|router| router.is_watched()) else { return };
        for watched in router.watched_by(prefix) {
            self.checks.recheck(self.now, (slot.router, watched, Recheck::Changed));
        }
    }

    /// The same for all that a table holds or remembers.
    pub(super) fn input_gone(&mut self, input: AdjRibId, policy: &Policy) {
        if self.receiver_of(input).is_some_and(|router| router.is_watched()) {
            let table = &self.tables[input];
            for route in table
                .iter()
                .map(|(route, _)| route)
                .chain(table.history.routes())
                .filter(|route| route.prefix.is_ip())
                .collect::<Vec<_>>()
            {
                self.input_changed(input, route.prefix, policy);
                self.note_faulty_input(input, route.prefix);
            }
        }
    }

    /// An earlier version of a route no longer explains anything. A policy that replaces communities sends no UPDATE
    /// when NO_EXPORT is added to its input, so that has to be looked for.
    pub(super) fn version_forgotten(&mut self, input: AdjRibId, route: Route, policy: &Policy) {
        self.input_changed(input, route.prefix, policy);
        let table = &self.tables[input];
        let confined =
            table.is_current() && table.get(route).is_some_and(|entry| entry.attributes.decode().confinement.is_some());
        if let Some(slot) = table.receiver.filter(|_| confined) {
            self.checks.recheck(self.now, (slot.router, route.prefix, Recheck::Confined));
        }
    }

    /// A route that turns out faulty is checked once more as if it had been sent again, which makes its finding.
    pub(super) fn recheck(&mut self, (id, prefix, kind): (RouterId, Prefix, Recheck), early: bool, policy: &Policy) {
        self.index_holders(id);
        let Some(router) = self.routers.get(&id) else { return };
        let (outputs, raisable): (Vec<_>, _) = match kind {
            Recheck::Changed => (router.watchers(prefix).collect(), policy.aggregates),
            Recheck::Confined => (router.inputs().map(AdjRibId::reversed).collect(), policy.sent),
        };
        let matters = |status: &RouteStatus| {
            kind == Recheck::Confined || status.aggregate || status.faults.intersects(policy.sent)
        };
        let sent = outputs.into_iter().filter(|output| self.tables[*output].is_current()).flat_map(|output| {
            let paths = self.tables[output].paths(prefix).filter(|(_, sent)| matters(sent.status));
            paths.map(move |(route, sent)| (output, route, Arc::clone(sent.attributes)))
        });
        for (output, route, attributes) in sent.collect::<Vec<_>>() {
            let (standing, new) = self.reassess(output, route, &attributes, early, policy);
            self.set_cross_faults(output, route, standing, Resolution::Fixed, policy);
            let mut raised = RouteStatus::default();
            self.tables[output].carry(&mut raised, new & raisable, policy);
            if !raised.faults.is_empty() {
                self.check_again(output, route, attributes, policy);
            }
        }
    }

    /// A route's cross-session faults that still stand, and those that it would newly have.
    fn reassess(
        &mut self,
        id: AdjRibId,
        route: Route,
        attributes: &AttributeSet,
        early: bool,
        policy: &Policy,
    ) -> (RuleSet, RuleSet) {
        let table = &self.tables[id];
        let before = table.get_marked(route).map_or(RuleSet::EMPTY, |entry| entry.status().faults & policy.sent);
        if matches!(attributes.encoding.carrier, Carrier::Dump | Carrier::Unknown) {
            return (before, RuleSet::EMPTY);
        }
        let seen = !table.completeness.silent && !table.completeness.ended && table.is_whole(route.prefix.family);
        let assessment =
            self.assess(id, route.prefix, &|| attributes.decode(), (Moment { sent: None, early }, &|| false), policy);
        self.learn_from(id, route.prefix, &assessment);
        (
            before & (assessment.broken | assessment.unknown),
            if seen { assessment.broken - before } else { RuleSet::EMPTY },
        )
    }

    /// Applies new settings to a table's cross-session faults.
    pub(super) fn reassess_table(&mut self, id: AdjRibId, policy: &Policy) {
        let Some(router) = self.tables[id].sender.map(|slot| slot.router).filter(|_| self.remembers(policy)) else {
            return;
        };
        if self.tables[id].direction.monitored.is_some() {
            return;
        }
        self.index_holders(router);
        // A router with one session can have passed on nothing but echoes.
        let relays = self.routers.get(&router).is_some_and(|router| router.sessions() > 1);
        let sent = self.tables[id].iter().filter(|(_, sent)| relays || sent.status.watched);
        for (route, attributes) in sent.map(|(route, sent)| (route, Arc::clone(sent.attributes))).collect::<Vec<_>>() {
            let (standing, new) = self.reassess(id, route, &attributes, true, policy);
            self.set_cross_faults(id, route, standing | new, Resolution::Configuration, policy);
        }
    }
}
