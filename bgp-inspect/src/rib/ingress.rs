//! Traces a fault that a router only passed on to where it came in, and works out what silences cover.

use std::sync::Arc;

use super::adj_rib::AdjRibId;
use super::entry::{Ingress, RouteEntry, RouteStatus};
use super::{Resolution, Rib};
use crate::message::attribute_set::{AttributeSet, Carrier};
use crate::message::nlri::{Prefix, Route};
use crate::peers::Direction;
use crate::rules::{Policy, RuleSet};

impl RouteStatus {
    /// A silence on the session where a fault came in covers all that derives from it.
    pub(super) fn silence(&mut self, direction: &Direction, prefix: Prefix, policy: &Policy) {
        let covering = |direction: &Direction| policy.silences.covering(direction, Some(prefix));
        let at_ingress = self.ingress.as_ref().map_or(RuleSet::EMPTY, |ingress| covering(&ingress.0) & self.inherited);
        self.silenced = (covering(direction) | at_ingress) & (self.faults | self.dropping);
    }
}

impl Rib {
    /// Fills in the parts of a status that follow from its faults. An ingress that it has stays if none is found,
    /// as a router takes a moment to withdraw what it no longer receives.
    pub(super) fn complete(
        &mut self,
        id: AdjRibId,
        route: Route,
        attributes: &AttributeSet,
        status: &mut RouteStatus,
        policy: &Policy,
    ) {
        let inheritable = status.faults & policy.inheritable;
        if let Some((ingress, inherited)) = self.find_ingress(id, route.prefix, attributes, inheritable) {
            status.ingress = Some(ingress);
            status.inherited = inherited;
        }
        status.inherited = status.inherited & inheritable;
        status.ingress.take_if(|_| status.inherited.is_empty());
        let table = &self.tables[id];
        status.silence(&table.direction, route.prefix, policy);
        // The route that explains it may be held up behind a gap.
        let router = table.sender.and_then(|seat| self.routers.get(&seat.router));
        let relays =
            || router.is_some_and(|router| router.sessions() > 1) || self.tables[id.reversed()].size().marked != 0;
        status.watched =
            status.aggregate || status.faults.intersects(policy.sent) || (inheritable != status.inherited && relays());
    }

    fn find_ingress(
        &mut self,
        id: AdjRibId,
        prefix: Prefix,
        attributes: &AttributeSet,
        faults: RuleSet,
    ) -> Option<(Ingress, RuleSet)> {
        let router = self.tables[id]
            .sender
            .filter(|_| !faults.is_empty() && attributes.encoding.carrier != Carrier::Unknown)?
            .router;
        self.index_holders(router);
        let inputs = self
            .routers
            .get(&router)?
            .holders(prefix)
            .map(|input| &self.tables[input])
            .filter(|input| input.is_current());
        let mut faulty =
            inputs.flat_map(|input| input.marked_paths(prefix).map(move |(_, received)| (input, received)));
        faulty.find_map(|(input, received)| {
            let shared = received.status.faults & faults;
            let rule = shared.iter().next().filter(|_| received.attributes.encoding.carrier != Carrier::Unknown)?;
            let ingress =
                received.status.ingress_of(rule).cloned().unwrap_or_else(|| Ingress(Arc::clone(&input.direction)));
            let echo = ingress == Ingress(Arc::clone(&self.tables[id].direction));
            (!echo && attributes.decode().extends(&received.attributes.decode())).then_some((ingress, shared))
        })
    }

    /// A faulty route has come in, and may explain some that its receiver was already seen to send.
    pub(super) fn trace_outputs(&mut self, input: AdjRibId, prefix: Prefix, policy: &Policy) {
        let mut inputs = vec![input];
        while let Some(input) = inputs.pop() {
            let Some(router) = self.receiver_of(input).filter(|router| router.is_watched()) else { continue };
            for output in router.watchers(prefix).collect::<Vec<_>>() {
                let table = &self.tables[output];
                let untraced = |entry: &RouteEntry| entry.status().ingress.is_none() && table.is_current();
                let sent = table.marked().paths(prefix).filter(|(_, entry)| untraced(entry));
                for (route, entry) in sent.map(|(route, entry)| (route, entry.clone())).collect::<Vec<_>>() {
                    let mut status = entry.status().clone();
                    self.complete(output, route, &entry.attributes, &mut status, policy);
                    inputs.extend(status.ingress.is_some().then_some(output));
                    let entry = self.entry(&entry.attributes, status);
                    self.set(output, route, entry, Resolution::Silence);
                }
            }
        }
    }

    /// The rules that are silenced for a route, on its own session or where its fault came in.
    pub fn silenced(&self, id: AdjRibId, direction: &Direction, route: Route, policy: &Policy) -> RuleSet {
        let marked = self.tables.get(id).and_then(|table| table.get_marked(route));
        policy.silences.covering(direction, Some(route.prefix))
            | marked.map_or(RuleSet::EMPTY, |entry| entry.status().silenced)
    }
}
