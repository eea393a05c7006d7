//! Sets a route that a router sent beside what it received, for the cross-session rules.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Asn, AttributeSet, Carrier, PathAttributes, Prefix, Route};
use foldhash::HashMap;

use crate::rib::inputs::{FEW_SESSIONS, Inputs, RouterTables};
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, AdjRibId, Among, MANY_PATHS, TableState, Tables};
use crate::rules::{
    Check, Detail, Evidence, FindingDraft, PartTest, Policy, Received, RuleIndex, RuleSet, Sent, is_source,
};
use crate::session::RouterId;

/// The received routes that evidence holds. Those that are left out could only have explained the fault away.
const MAX_CONTEXT: usize = 16;

/// The input and path id that a router last passed a prefix on from. Trying that first saves comparing all with all.
pub type Sources = HashMap<(RouterId, Prefix), (AdjRibId, u32)>;

#[derive(Clone, Copy, Default)]
pub struct Moment {
    /// When the route was sent, if the route is being checked for that.
    pub sent: Option<Monotonic>,
    /// The check has not waited long enough for every gap to have been filled or given up on.
    pub early: bool,
}

#[derive(Default)]
pub struct Assessment {
    pub broken: RuleSet,
    /// The rules that cannot be decided, and those of them that are broken as far as can be seen.
    pub unknown: RuleSet,
    pub likely: RuleSet,
    pub unchecked: bool,
    /// The input and path id that the route was passed on from, if that is worth remembering.
    pub source: Option<(AdjRibId, u32)>,
    /// The assessment had to compare so many routes that the prefix should be indexed.
    pub crowded: bool,
}

/// A route that a router holds or lately held.
#[derive(Clone, Copy)]
struct HeldRoute<'a> {
    input: AdjRibId,
    table: &'a AdjRib,
    route: Route,
    attributes: &'a Arc<AttributeSet>,
}

impl<'a> HeldRoute<'a> {
    fn received(self) -> Received<'a> {
        Received { direction: &self.table.direction, attributes: self.attributes.decode() }
    }
}

fn broken(rules: RuleSet, sent: &Sent<'_>) -> RuleSet {
    let fires =
        |rule: &RuleIndex| matches!(rule.rule().check, Check::Sent(check) if check(sent, Detail::Verdict).is_some());
    rules.iter().filter(fires).collect()
}

/// One router's input, as it bears on what the router sends for one prefix in one table.
#[derive(Clone, Copy)]
pub struct RouterInput<'a> {
    tables: &'a Tables,
    inputs: &'a Inputs,
    output: &'a AdjRib,
    id: RouterId,
    router: &'a RouterTables,
    prefix: Prefix,
    moment: Moment,
    policy: &'a Policy,
}

impl<'a> RouterInput<'a> {
    /// `None` if the table's sender is no known router.
    pub fn of(store: &'a Store, output: AdjRibId, prefix: Prefix, moment: Moment, policy: &'a Policy) -> Option<Self> {
        let Store { tables, inputs, .. } = store;
        let output = &tables[output];
        let id = output.sender?.router;
        Some(Self { tables, inputs, output, id, router: inputs.routers.get(id)?, prefix, moment, policy })
    }

    fn current(self, (input, route): (AdjRibId, Route)) -> Option<HeldRoute<'a>> {
        let table = &self.tables[input];
        let entry = table
            .routes()
            .get(route)
            .filter(|entry| entry.status.is_usable(self.policy) && table.direction.monitored.is_none())?;
        (entry.attributes.encoding.carrier != Carrier::Unknown).then_some(HeldRoute {
            input,
            table,
            route,
            attributes: entry.attributes,
        })
    }

    fn past(self, (input, route): (AdjRibId, Route)) -> impl Iterator<Item = HeldRoute<'a>> {
        let table = &self.tables[input];
        let versions = table.history.get(route).into_iter().flatten();
        versions.filter(|past| past.usable && table.direction.monitored.is_none()).map(move |past| HeldRoute {
            input,
            table,
            route,
            attributes: &past.attributes,
        })
    }

    /// The routes that can bear on a sent one, those that stand first, and whether an index has picked them.
    fn held(self, sent: &PathAttributes<'_>) -> (bool, impl Iterator<Item = HeldRoute<'a>> + use<'a>) {
        let Self { tables, prefix, .. } = self;
        let related = self.inputs.paths.related(tables, self.id, self.prefix, sent);
        let indexed = related.is_some();
        let holders = move || (!indexed).then(|| self.router.holders(prefix)).into_iter().flatten();
        let current =
            holders().flat_map(move |input| tables[input].routes().paths(prefix).map(move |(route, _)| (input, route)));
        let past =
            holders().flat_map(move |input| tables[input].history.paths(prefix).map(move |(route, _)| (input, route)));
        let current = related.clone().into_iter().flatten().chain(current).filter_map(move |key| self.current(key));
        (indexed, current.chain(related.into_iter().flatten().chain(past).flat_map(move |key| self.past(key))))
    }

    /// Whether every route to the prefix that the router can have used was seen, and is remembered.
    fn are_known(self) -> bool {
        let Self { tables, router, prefix, moment, .. } = self;
        let holds = |input: AdjRibId| tables[input].routes().paths(prefix).next().is_some();
        let silent = match router.silent.len() {
            ..=FEW_SESSIONS => router.silent.iter().copied().any(holds),
            _ => router.holders(prefix).any(|input| router.silent.contains(&input) && holds(input)),
        };
        router.forgetful_until <= tables.clocks.now
            && !self.inputs.history.has_overflowed(self.id, prefix, tables.clocks.now)
            && (!moment.early || router.stalled.is_empty())
            && router.doubtful.iter().all(|input| tables[*input].is_whole(prefix.family))
            && !silent
    }

    /// A more specific route from a neighbour AS that passes a test, and that the router held when it sent this one.
    /// `unsure` is set if a table had to be left out.
    fn find_part(self, neighbour: Asn, test: PartTest<'_>, unsure: &Cell<bool>) -> Option<HeldRoute<'a>> {
        let Self { tables, prefix, policy, .. } = self;
        let lasted = move |ended: Monotonic| self.moment.sent.is_some_and(|sent| ended >= sent);
        self.router.inputs_from(neighbour).find_map(|input| {
            let table = &tables[input];
            if matches!(table.state, TableState::Retired(ended) if !lasted(ended))
                || table.direction.monitored.is_some()
            {
                return None;
            }
            if !table.is_whole(prefix.family) || table.completeness.silent {
                unsure.set(true);
                return None;
            }
            let current = table
                .routes()
                .among(Among::Within(prefix))
                .filter(|(_, entry)| entry.status.is_usable(policy))
                .map(|(route, entry)| (route, entry.attributes));
            let past = table.history.within(prefix).flat_map(|(route, history)| {
                history
                    .iter()
                    .filter(move |past| past.usable && lasted(past.ended))
                    .map(move |past| (route, &past.attributes))
            });
            let parts = current.chain(past).filter(|(route, _)| route.prefix != prefix);
            parts
                .map(|(route, attributes)| HeldRoute { input, table, route, attributes })
                .find(|part| test(&part.received()))
        })
    }

    /// `taken_back` says whether the router has withdrawn or changed the route itself since.
    pub fn assess(
        self,
        attributes: &PathAttributes<'_>,
        sources: &Sources,
        taken_back: &dyn Fn() -> bool,
    ) -> Assessment {
        let Self { output: table, prefix, policy, .. } = self;
        let mut assessment = Assessment::default();
        let rules = table.rules & policy.sent & policy.enabled;
        let unsure = Cell::new(false);
        let sent = Sent {
            direction: &table.direction,
            attributes,
            received: &[],
            own_addresses: &|address| self.router.has_address(address),
            any_part: &|neighbour, test| self.find_part(neighbour, test, &unsure).is_some() && !taken_back(),
        };
        assessment.broken = broken(rules & policy.aggregates, &sent);
        if unsure.get() {
            assessment.unknown = policy.aggregates;
            assessment.likely = policy.aggregates;
        }

        let rules = rules - policy.aggregates;
        let settles = |received: &Received<'_>| {
            is_source(received, &sent)
                && broken(rules, &Sent { received: std::slice::from_ref(received), ..sent }).is_empty()
        };
        let large = self.router.sessions() > FEW_SESSIONS;
        let last = large.then(|| sources.get(&(self.id, prefix))).flatten();
        let is_attached = |(input, _): &&(AdjRibId, u32)| {
            self.tables.get(*input).and_then(|table| table.receiver).is_some_and(|slot| slot.router == self.id)
        };
        if last
            .filter(is_attached)
            .and_then(|&(input, path_id)| self.current((input, Route { prefix, path_id })))
            .is_some_and(|held| settles(&held.received()))
        {
            return assessment;
        }
        let mut received = Vec::new();
        let (indexed, held) = self.held(attributes);
        for held in held {
            let candidate = held.received();
            assessment.crowded = !indexed && received.len() >= MANY_PATHS;
            if settles(&candidate) {
                assessment.source = large.then_some((held.input, held.route.path_id));
                return assessment;
            }
            received.push(candidate);
        }
        let found =
            if received.is_empty() { RuleSet::EMPTY } else { broken(rules, &Sent { received: &received, ..sent }) };
        if self.are_known() {
            assessment.broken |= found;
        } else {
            assessment.unknown |= rules;
            assessment.likely |= found;
            assessment.unchecked = self.router.sessions() > 1;
        }
        assessment
    }

    /// A fault in full. `context` gets the received routes that the fault rests on.
    pub fn explain(
        self,
        attributes: &AttributeSet,
        rule: RuleIndex,
        context: &mut Vec<Evidence>,
    ) -> Option<FindingDraft> {
        let Check::Sent(check) = rule.rule().check else { return None };
        let policy = self.policy;
        let decoded = attributes.decode();
        let held: Vec<_> = self.held(&decoded).1.filter(|_| !policy.aggregates.contains(rule)).collect();
        let received: Vec<_> = held.iter().map(|held| held.received()).collect();
        let parts = RefCell::new(Vec::new());
        let sent = Sent {
            direction: &self.output.direction,
            attributes: &decoded,
            received: &received,
            own_addresses: &|address| self.router.has_address(address),
            any_part: &|neighbour, test| {
                self.find_part(neighbour, test, &Cell::new(false))
                    .inspect(|part| parts.borrow_mut().push(*part))
                    .is_some()
            },
        };
        if policy.settings.keeps_evidence {
            let enough = |received: &Received<'_>| {
                check(&Sent { received: std::slice::from_ref(received), ..sent }, Detail::Verdict).is_some()
            };
            let telling = held.iter().zip(&received).filter(|(_, received)| enough(received));
            context.extend(telling.take(MAX_CONTEXT).map(|(held, _)| held.table.evidence(held.route, held.attributes)));
        }
        let draft = check(&sent, Detail::Full);
        context.extend(parts.borrow().iter().map(|part| part.table.evidence(part.route, part.attributes)));
        draft
    }
}
