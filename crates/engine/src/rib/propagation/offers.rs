//! Runs the rules that judge each route by itself, with the tables at their side: on an UPDATE's routes, and again on
//! routes that stand.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use bgp_inspect_wire::{AsPath, Asn, AttributeSet, Carrier, Prefix, Route, WidthReading};
use bytes::Bytes;

use super::ingress;
use crate::limit::Limit;
use crate::records::{Resolution, View};
use crate::rib::store::{BATCH, CrossFinding, Store};
use crate::rib::table::{AdjRib, AdjRibId, EntryId, Keeping, PrefixId, RouteKey, RouteRef, RouteStatus};
use crate::rules::{
    FindingDraft, Ingresses, Offer, Policy, ROUTE_LEAK, Rule, RuleIndex, RuleSet, Surroundings, Verdict,
};
use crate::session::{Kind, RouterId};

/// The routers of ours that a route is followed back through.
const MAX_ROUTERS: usize = 16;

/// The tables, as they bear on the routes of one.
pub struct Beside<'a> {
    store: &'a Store,
    id: AdjRibId,
    /// The settings have changed, so an earlier verdict proves nothing.
    is_reload: bool,
    watched: RefCell<Vec<Route>>,
    pub unchecked: Cell<u64>,
}

/// Without repeats, which any router may add.
fn hops(path: impl Iterator<Item = Asn>) -> impl Iterator<Item = Asn> {
    let mut last = None;
    path.filter(move |asn| last.replace(*asn) != Some(*asn))
}

impl<'a> Beside<'a> {
    #[inline]
    pub fn new(store: &'a Store, id: AdjRibId) -> Self {
        Self { store, id, is_reload: false, watched: RefCell::default(), unchecked: Cell::new(0) }
    }

    /// Gives each route its verdict, unless all are clean.
    #[inline]
    pub fn judge(&self, offer: &Offer<'_>, rules: RuleSet, routes: &[Route], verdicts: &mut Vec<Verdict>) {
        offer.judge(rules, routes, verdicts);
        let mut watched = self.watched.borrow_mut();
        if !watched.is_empty() {
            verdicts.resize(routes.len(), Verdict::CLEAN);
            let mut watched = watched.drain(..).peekable();
            for (route, verdict) in routes.iter().zip(verdicts) {
                verdict.rests_on_inputs = watched.next_if_eq(route).is_some();
            }
        }
    }

    /// What a rule says of a route that stands.
    pub fn explain(
        &self,
        route: Route,
        attributes: &AttributeSet,
        rule: RuleIndex,
        policy: &Policy,
    ) -> Option<FindingDraft> {
        Offer::in_table(policy, &self.table()?.direction, &attributes.decode(), self).draft(rule, &[route])
    }

    fn table(&self) -> Option<&'a AdjRib> {
        self.store.tables.get_current(self.id)
    }

    fn faulty(&self, route: Route, rule: &Rule) -> Option<RouteRef<'a>> {
        let entry = self.table()?.routes(&self.store.tables.shared).get_marked(route)?;
        entry.status.all_faults().iter().any(|fault| fault.rule().id == rule.id).then_some(entry)
    }

    /// Adds the ways by which a router has or lately had the offer's path. Returns whether there is any.
    fn follow_back(
        &self,
        router: RouterId,
        prefix: PrefixId,
        offer: &Offer<'_>,
        passed: &mut Vec<RouterId>,
        found: &mut Ingresses<'a>,
    ) -> bool {
        let tables = &self.store.tables;
        if passed.contains(&router) {
            return true;
        }
        let Some(inputs) = self.store.inputs.routers.get(router).filter(|_| passed.len() < MAX_ROUTERS) else {
            return false;
        };
        passed.push(router);
        let has_path = |entry: EntryId| {
            let RouteRef { attributes, status, .. } = tables.read(entry);
            let received = Offer { path: attributes.decode().path, ..*offer };
            status.is_usable(offer.policy.sets) && hops(received.outside_hops()).eq(hops(offer.outside_hops()))
        };
        let mut any = false;
        for table in inputs.holders_of(tables, prefix).map(|input| &tables[input]) {
            let direction = &*table.direction;
            let past = table.history.paths(prefix).flat_map(|(_, versions)| versions).map(|past| past.entry);
            let mut entries = table.slots().paths(prefix).map(|(_, entry)| entry).chain(past);
            if matches!(direction.view(), Some(View::LocRib | View::AdjRibOutPrePolicy)) || !entries.any(has_path) {
                continue;
            }
            any = true;
            match (direction.kind, direction.relationship()) {
                (_, Some(role)) if role.is_upstream() => found.upstream = found.upstream.or(Some(direction)),
                (_, Some(_)) => found.downstream = true,
                (Kind::Internal | Kind::ConfedExternal, _) => {
                    found.unknown |=
                        !table.sender.is_some_and(|slot| self.follow_back(slot.router, prefix, offer, passed, found));
                }
                _ => found.unknown = true,
            }
        }
        any
    }
}

impl Surroundings for Beside<'_> {
    fn had(&self, route: Route, rule: &Rule) -> bool {
        self.faulty(route, rule).is_some()
    }

    fn covering(&self, prefix: Prefix) -> Option<Vec<(Prefix, AsPath<'_>)>> {
        let table = self.table().filter(|table| table.completeness.has_kept_all())?;
        let routes = table.routes(&self.store.tables.shared);
        let covers = (0..prefix.length).rev().flat_map(|length| routes.paths(prefix.shortened(length)));
        let usable = covers.filter(|(_, entry)| entry.status.dropping.is_empty());
        let covers: Vec<_> = usable.map(|(route, entry)| (route.prefix, entry.attributes.decode().path)).collect();
        (!covers.is_empty() || table.is_whole(prefix.family)).then_some(covers)
    }

    fn ingresses(&self, route: Route, offer: &Offer<'_>) -> Ingresses<'_> {
        let tables = &self.store.tables;
        let mut found = Ingresses::default();
        let Some(slot) = self.table().and_then(|table| table.sender).filter(|_| tables.keeps_clean) else {
            return found;
        };
        let prefix = tables.shared.prefixes.find(route.prefix);
        if !prefix.is_some_and(|prefix| self.follow_back(slot.router, prefix, offer, &mut Vec::new(), &mut found)) {
            let is_same = |entry: RouteRef<'_>| entry.attributes.decode().path.sequence().eq(offer.path.sequence());
            found.was_leak = !self.is_reload && self.faulty(route, &ROUTE_LEAK).is_some_and(is_same);
        }
        found
    }

    fn hold_all_from(&self, neighbor: Asn, prefix: Prefix) -> bool {
        let tables = &self.store.tables;
        let router = self.table().and_then(|table| self.store.inputs.routers.at(table.sender));
        let matters = |table: &&AdjRib| {
            let direction = &table.direction;
            let is_another =
                direction.kind == Kind::External && direction.sender.asn().is_some_and(|asn| asn != neighbor);
            table.is_current() && !is_another && !direction.is_only_a_view()
        };
        let holds_all = |table: &AdjRib| table.holds_all_so_far(prefix.family);
        router.is_some_and(|router| router.inputs().map(|input| &tables[input]).filter(matters).all(holds_all))
    }

    fn watch(&self, route: Route) {
        self.watched.borrow_mut().extend(self.store.tables.keeps_clean.then_some(route));
    }

    fn count_unchecked(&self) {
        self.unchecked.update(|count| count + 1);
    }
}

/// Judges some routes of a table again by these rules, and leaves the rest of their status as it is.
pub fn rejudge(
    store: &mut Store,
    id: AdjRibId,
    routes: impl Iterator<Item = (RouteKey, EntryId)>,
    rules: RuleSet,
    cause: Resolution,
    policy: &Policy,
) {
    let direction = Arc::clone(&store.tables[id].direction);
    if let Some(slot) = store.tables[id].sender.filter(|_| direction.is_to_upstream()) {
        store.inputs.routers.index_holders(&store.tables, slot.router);
    }
    let mut routes = routes.peekable();
    let mut alike = Vec::new();
    let mut verdicts = Vec::new();
    while let Some(&(_, entry)) = routes.peek() {
        let keys = std::iter::from_fn(|| routes.next_if(|(_, other)| *other == entry)).take(BATCH);
        alike.clear();
        alike.extend(
            keys.map(|(key, _)| store.tables.shared.route(key)).filter(|route| route.prefix.family.is_unicast()),
        );
        let old = store.tables.read(entry);
        let encoding = old.attributes.encoding;
        if encoding.carrier == Carrier::Unknown || encoding.width == WidthReading::Ambiguous(None) {
            continue;
        }
        let beside = Beside { is_reload: cause == Resolution::Configuration, ..Beside::new(store, id) };
        verdicts.clear();
        beside.judge(
            &Offer::in_table(policy, &direction, &old.attributes.decode(), &beside),
            rules,
            &alike,
            &mut verdicts,
        );
        verdicts.resize(if old.is_marked() { alike.len() } else { verdicts.len() }, Verdict::CLEAN);
        for (route, verdict) in alike.iter().zip(&verdicts) {
            replace_verdict(store, id, *route, rules, verdict, cause, policy);
        }
    }
}

fn replace_verdict(
    store: &mut Store,
    id: AdjRibId,
    route: Route,
    rules: RuleSet,
    verdict: &Verdict,
    cause: Resolution,
    policy: &Policy,
) {
    let Some(RouteRef { attributes, status: old, .. }) = store.tables.routes(id).get(route) else { return };
    let mut status = RouteStatus { faults: old.all_faults(), repeated: RuleSet::EMPTY, ..old.clone() };
    let before = status.clone();
    status.take_faults(rules, &RouteStatus::from_verdict(verdict, false, policy));
    if rules.iter().any(|rule| rule.rule().id == ROUTE_LEAK.id) {
        status.rests_on_inputs = verdict.rests_on_inputs;
    }
    if status == before {
        return;
    }
    if before.faults.is_empty() && !status.faults.is_empty() && store.tables.room(policy) == 0 {
        store.tables.limits.reach(Limit::Violations);
        store.tables[id].completeness.widened = true;
        return;
    }
    // Where clean routes are not kept, one that has been cleared stays, so that its alert can come back.
    let is_at_risk = store.tables[id].completeness.keeping != Keeping::Everything;
    status.retained = status.faults.is_empty() && (before.retained || is_at_risk);
    let attributes = attributes.clone();
    ingress::complete(store, id, route, attributes.borrowed(), &mut status, policy);
    store.set_status(id, route, attributes, &status, cause);
}

/// What a route's sender receives has changed. If that makes the route a leak, it is a finding.
pub fn recheck(store: &mut Store, id: AdjRibId, route: Route, policy: &Policy) {
    let rules = store.tables[id].rules & RuleSet::of(&[&ROUTE_LEAK]);
    let is_leak = |store: &Store| Beside::new(store, id).had(route, &ROUTE_LEAK);
    let was_leak = is_leak(store);
    let slot = store.tables.shared.key(route).and_then(|key| Some((key, store.tables[id].slots().get(key)?)));
    rejudge(store, id, slot.into_iter(), rules, Resolution::Fixed, policy);
    let Some((rule, entry)) = rules.iter().next().zip(store.tables.routes(id).get(route)) else { return };
    if !was_leak && entry.status.faults.contains(rule) {
        let attributes = entry.attributes.clone();
        store.findings.push(CrossFinding {
            table: id,
            direction: Arc::clone(&store.tables[id].direction),
            rule,
            draft: Beside::new(store, id).explain(route, &attributes, rule, policy).unwrap_or_default(),
            time: store.tables.clocks.time,
            routes: vec![route],
            followed: true,
            message: if policy.settings.keeps_evidence { attributes.announce(route).into() } else { Bytes::new() },
            attributes,
            context: Vec::new(),
        });
    }
}
