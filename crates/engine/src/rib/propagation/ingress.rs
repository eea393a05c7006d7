//! Traces a fault that a router only passed on to where it came in.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Carrier, Prefix, Route};

use crate::records::Resolution;
use crate::rib::inputs::Inputs;
use crate::rib::store::Store;
use crate::rib::table::{AdjRibId, Ingress, MANY_PATHS, RouteStatus};
use crate::rules::{Policy, RuleSet};
use crate::session::RouterId;

/// How long a router may go on sending a fault that no longer comes in, before that is its own.
const PROPAGATION: Duration = Duration::from_mins(2);
/// The routers that one sweep follows a change through. Any further ones follow in the next.
const MAX_HOPS: usize = 16;
/// The ingresses that are compared, when several bring the same fault.
const MAX_CHOICES: usize = 4;

/// Fills in the parts of a status that follow from its faults. The status keeps its ingress if none is found, as a
/// router takes a moment to withdraw what it no longer receives. Returns whether that is so.
pub fn complete(
    store: &mut Store,
    id: AdjRibId,
    route: Route,
    attributes: AttributeSet<&[u8]>,
    status: &mut RouteStatus,
    policy: &Policy,
) -> bool {
    let inheritable = status.all_faults() & policy.inheritable;
    let found = find_ingress(store, id, route.prefix, attributes, inheritable, status.ingress.as_ref());
    let orphaned = found.is_none();
    if let Some((ingress, inherited)) = found {
        status.ingress = Some(ingress);
        status.inherited = inherited;
    }
    status.inherited = status.inherited & inheritable;
    status.ingress.take_if(|_| status.inherited.is_empty());
    status.silence(&store.tables[id].direction, route.prefix, policy);
    let traceable = status.ingress.is_some() || may_be_inherited(store, id, status, policy);
    status.watched =
        traceable || status.aggregate || status.rests_on_inputs || status.all_faults().intersects(policy.sent);
    orphaned && status.ingress.is_some()
}

/// Whether a table's sender can have got a fault from somewhere that we see.
pub fn may_be_inherited(store: &Store, id: AdjRibId, status: &RouteStatus, policy: &Policy) -> bool {
    status.all_faults().intersects(policy.inheritable)
        && (store.inputs.routers.at(store.tables[id].sender).is_some_and(|router| router.sessions() > 1)
            || store.tables[id.reversed()].size().marked != 0)
}

/// Where a route's faults came in, and which of them did. Of several ingresses, one that is not silenced is best, and
/// then the `known` one.
fn find_ingress(
    store: &mut Store,
    id: AdjRibId,
    prefix: Prefix,
    attributes: AttributeSet<&[u8]>,
    faults: RuleSet,
    known: Option<&Ingress>,
) -> Option<(Ingress, RuleSet)> {
    let tables = &store.tables;
    let Inputs { routers, paths, .. } = &mut store.inputs;
    let router =
        tables[id].sender.filter(|_| !faults.is_empty() && attributes.encoding.carrier != Carrier::Unknown)?.router;
    routers.index_holders(tables, router);
    let inputs = routers.get(router)?;
    let faulty = |input: AdjRibId| tables.routes(input).marked_paths(prefix).map(move |(route, _)| (input, route));
    let indexed = paths.is_indexed(router, prefix);
    let few: Vec<_> = inputs
        .holders(tables, prefix)
        .take(if indexed { 0 } else { MANY_PATHS })
        .flat_map(faulty)
        .take(MANY_PATHS)
        .collect();
    let crowded = indexed || few.len() == MANY_PATHS || inputs.holders(tables, prefix).nth(MANY_PATHS).is_some();
    let sent = (crowded || !few.is_empty()).then(|| attributes.decode())?;
    if crowded && !indexed {
        paths.build(tables, routers, router, prefix);
    }
    let own = Ingress(Arc::clone(&tables[id].direction));
    let explains = |(input, route): (AdjRibId, Route)| {
        let input = tables.get_current(input)?;
        let received = input
            .routes(&tables.shared)
            .get_marked(route)
            .filter(|entry| entry.attributes.encoding.carrier != Carrier::Unknown)?;
        let status = received.status;
        let shared = status.faults & faults;
        let ingress =
            status.ingress_of(shared.iter().next()?).cloned().unwrap_or_else(|| Ingress(Arc::clone(&input.direction)));
        let worth = (status.unsilenced().intersects(shared), Some(&ingress) == known);
        (ingress != own && sent.extends(&received.attributes.decode())).then_some((worth, ingress, shared))
    };
    let related = paths.related(tables, router, prefix, &sent).into_iter().flatten();
    let candidates = related.chain(few.into_iter().filter(|_| !crowded));
    let best = candidates.filter_map(explains).take(MAX_CHOICES).min_by_key(|(worth, ..)| Reverse(*worth));
    best.map(|(_, ingress, shared)| (ingress, shared))
}

/// Traces faults again when their routers' inputs have changed.
#[derive(Default)]
pub struct Tracer {
    /// When each router will have had time to stop sending faults that no longer come in.
    orphan_timers: VecDeque<(Monotonic, RouterId)>,
}

impl Tracer {
    /// However many inputs have changed, each route that depends on them is traced once.
    pub fn retrace(&mut self, store: &mut Store, policy: &Policy) {
        let now = store.tables.clocks.now;
        while let Some((_, id)) = self.orphan_timers.pop_front_if(|(due, _)| *due <= now) {
            let Some(router) = store.inputs.routers.get(id) else { continue };
            let due: Vec<Prefix> =
                router.orphans.iter().filter(|(_, due)| **due <= now).map(|(key, _)| key.prefix).collect();
            for prefix in due {
                self.retrace_prefix(store, id, prefix, true, policy);
            }
        }
        for _ in 0..MAX_HOPS {
            for id in store.inputs.routers.take_routers_to_retrace() {
                while let Some(prefix) = store.inputs.routers.next_to_retrace(id) {
                    self.retrace_prefix(store, id, prefix, false, policy);
                }
            }
        }
    }

    /// `overdue` says that the router has had its time to stop sending what no longer comes in.
    fn retrace_prefix(&mut self, store: &mut Store, id: RouterId, prefix: Prefix, overdue: bool, policy: &Policy) {
        let mut sent = Vec::new();
        for output in store.inputs.routers.get(id).into_iter().flat_map(|router| router.watchers_of(prefix)) {
            let Some(table) = store.tables.get_current(output) else { continue };
            let paths = table
                .routes(&store.tables.shared)
                .marked_paths(prefix)
                .filter(|(_, entry)| entry.status.all_faults().intersects(policy.inheritable));
            sent.extend(paths.map(|(route, entry)| (output, route, entry.attributes.clone(), entry.status.clone())));
        }
        let mut orphaned = false;
        for (output, route, attributes, before) in sent {
            let mut status = before.clone();
            if complete(store, output, route, attributes.borrowed(), &mut status, policy) {
                orphaned = !overdue;
                if overdue {
                    status.inherited = RuleSet::EMPTY;
                    complete(store, output, route, attributes.borrowed(), &mut status, policy);
                }
            }
            if status != before {
                store.set_status(output, route, attributes, &status, Resolution::Silence);
            }
        }
        store.inputs.paths.note_all_traced(id, prefix);
        let Some(router) = store.inputs.routers.get_mut(id) else { return };
        let key = Route { prefix, path_id: 0 };
        let due = store.tables.clocks.now + PROPAGATION;
        if !orphaned {
            router.orphans.remove(key);
        } else if *router.orphans.insert_new(key, due) == due && self.orphan_timers.back() != Some(&(due, id)) {
            self.orphan_timers.push_back((due, id));
        }
    }
}
