//! Sets a route that a router sent beside what it received, for the cross-session rules.

use std::cell::{Cell, RefCell};
use std::ops::ControlFlow;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Asn, AttributeSet, Carrier, PathAttributes, Prefix, Route};
use foldhash::HashMap;

use crate::records::View;
use crate::rib::inputs::{FEW_SESSIONS, Inputs, RouterTables};
use crate::rib::store::Store;
use crate::rib::table::{
    AdjRib, AdjRibId, Among, EntryId, MANY_PATHS, PrefixId, RouteKey, RouteRef, TableState, Tables,
};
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

#[derive(Clone, Copy)]
pub struct Source {
    pub input: AdjRibId,
    pub path_id: u32,
    pub entry: EntryId,
}

#[derive(Default)]
pub struct Assessment {
    pub broken: RuleSet,
    /// The rules that cannot be decided, and those of them that are broken as far as can be seen.
    pub unknown: RuleSet,
    pub likely: RuleSet,
    pub unchecked: bool,
    /// The route that this one plainly was passed on from, and whether others had to be compared first.
    pub source: Option<Source>,
    pub searched: bool,
    /// The assessment had to compare so many routes that the prefix should be indexed.
    pub crowded: bool,
}

/// A route that a router holds or lately held.
#[derive(Clone, Copy)]
struct HeldRoute<'a> {
    input: AdjRibId,
    table: &'a AdjRib,
    route: Route,
    entry: RouteRef<'a>,
}

impl<'a> HeldRoute<'a> {
    fn received(self) -> Received<'a> {
        Received { direction: &self.table.direction, attributes: self.entry.attributes.decode() }
    }

    fn as_source(self) -> Source {
        Source { input: self.input, path_id: self.route.path_id, entry: self.entry.id }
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
    number: PrefixId,
    moment: Moment,
    policy: &'a Policy,
}

impl<'a> RouterInput<'a> {
    /// `None` if the table's sender is no known router.
    pub fn of(
        store: &'a Store,
        output: AdjRibId,
        number: PrefixId,
        moment: Moment,
        policy: &'a Policy,
    ) -> Option<Self> {
        let Store { tables, inputs, .. } = store;
        let output = &tables[output];
        let id = output.sender?.router;
        Some(Self {
            tables,
            inputs,
            output,
            id,
            router: inputs.routers.get(id)?,
            prefix: tables.shared.prefixes.prefix(number),
            number,
            moment,
            policy,
        })
    }

    /// What was sent on the wire is compared with the wire, and what a router reports with its own Adj-RIB-In.
    fn reads(self, input: &AdjRib) -> bool {
        input.direction.view() == self.output.direction.view().and(Some(View::AdjRibInPrePolicy))
    }

    fn usable(self, input: AdjRibId, route: Route, entry: EntryId) -> Option<HeldRoute<'a>> {
        let table = &self.tables[input];
        let entry = self.tables.read(entry);
        let is_usable = entry.status.is_usable(self.policy.sets)
            && self.reads(table)
            && entry.attributes.encoding.carrier != Carrier::Unknown;
        is_usable.then_some(HeldRoute { input, table, route, entry })
    }

    fn key(self, path_id: u32) -> (RouteKey, Route) {
        (RouteKey { prefix: self.number, path_id }, Route { prefix: self.prefix, path_id })
    }

    fn current(self, (input, path_id): (AdjRibId, u32)) -> Option<HeldRoute<'a>> {
        let (key, route) = self.key(path_id);
        self.usable(input, route, self.tables[input].slots().get(key)?)
    }

    fn past(self, (input, path_id): (AdjRibId, u32)) -> impl Iterator<Item = HeldRoute<'a>> {
        let (key, route) = self.key(path_id);
        let versions = self.tables[input].history.get(key).into_iter().flatten();
        versions.filter_map(move |past| self.usable(input, route, past.entry))
    }

    /// Visits the routes that can bear on a sent one, those that stand first, until `visit` breaks off.
    fn each_held<B>(
        self,
        sent: &PathAttributes<'_>,
        mut visit: impl FnMut(HeldRoute<'a>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let Self { tables, router, number, .. } = self;
        if let Some(related) = self.inputs.paths.related(tables, self.id, self.prefix, sent) {
            let related = related.map(|(input, route)| (input, route.path_id));
            related.clone().filter_map(|path| self.current(path)).try_for_each(&mut visit)?;
            return related.flat_map(|path| self.past(path)).try_for_each(visit);
        }
        for input in router.holders_of(tables, number) {
            let paths = tables[input].slots().paths(number);
            paths.filter_map(|(key, _)| self.current((input, key.path_id))).try_for_each(&mut visit)?;
        }
        for input in router.holders_of(tables, number) {
            tables[input]
                .history
                .paths(number)
                .flat_map(|(key, _)| self.past((input, key.path_id)))
                .try_for_each(&mut visit)?;
        }
        ControlFlow::Continue(())
    }

    /// Whether a route for which the router holds nothing goes unchecked.
    pub fn is_unchecked(self) -> bool {
        self.router.sessions() > 1 && !self.are_known()
    }

    /// Whether every route to the prefix that the router can have used was seen, and is remembered.
    fn are_known(self) -> bool {
        let Self { tables, router, prefix, moment, .. } = self;
        let holds = |input: AdjRibId| tables.routes(input).paths(prefix).next().is_some();
        let is_remembered = router.forgetful_until <= tables.clocks.now
            && !self.inputs.history.has_overflowed(self.id, prefix, tables.clocks.now);
        if self.output.direction.monitored.is_some() {
            let is_known = |input: AdjRibId| {
                let table = &tables[input];
                let is_read = self.reads(table) && table.is_current();
                !is_read || if table.completeness.silent { !holds(input) } else { self.holds_all(table) }
            };
            return is_remembered && router.inputs().all(is_known);
        }
        let silent = match router.silent.len() {
            ..=FEW_SESSIONS => router.silent.iter().copied().any(holds),
            _ => router.holders(tables, prefix).any(|input| router.silent.contains(&input) && holds(input)),
        };
        is_remembered
            && (!moment.early || router.stalled.is_empty())
            && router.doubtful.iter().all(|input| tables[*input].holds_all(prefix.family))
            && !silent
    }

    fn holds_all(self, input: &AdjRib) -> bool {
        let family = self.prefix.family;
        if input.direction.is_from_router() { input.is_complete(family) } else { input.holds_all(family) }
    }

    /// A more specific route from a neighbour AS that passes a test, and that the router held when it sent this one.
    /// `unsure` is set if a table had to be left out.
    fn find_part(self, neighbour: Asn, test: PartTest<'_>, unsure: &Cell<bool>) -> Option<HeldRoute<'a>> {
        let Self { tables, prefix, .. } = self;
        let lasted = move |ended: Monotonic| self.moment.sent.is_some_and(|sent| ended >= sent);
        self.router.inputs_from(neighbour).find_map(|input| {
            let table = &tables[input];
            if matches!(table.state, TableState::Retired(ended) if !lasted(ended)) || !self.reads(table) {
                return None;
            }
            if !self.holds_all(table) || table.completeness.silent {
                unsure.set(true);
                return None;
            }
            let within = Among::Within(prefix);
            let current = tables.routes(input).among(within).map(|(route, entry)| (route, entry.id));
            let past = table.past_among(&tables.shared, within).filter(|(_, past)| lasted(past.ended));
            let parts = current
                .chain(past.map(|(route, past)| (route, past.entry)))
                .filter(|(route, _)| route.prefix != prefix);
            parts.filter_map(|(route, entry)| self.usable(input, route, entry)).find(|part| test(&part.received()))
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
        let is_attached = |(input, _): &(AdjRibId, u32)| {
            self.tables.get(*input).and_then(|table| table.receiver).is_some_and(|slot| slot.router == self.id)
        };
        let last = sources.get(&(self.id, prefix)).copied().filter(is_attached).and_then(|path| self.current(path));
        if let Some(held) = last.filter(|held| settles(&held.received())) {
            return Assessment { source: Some(held.as_source()), ..assessment };
        }
        let mut received = Vec::new();
        let search = self.each_held(attributes, |held| {
            let candidate = held.received();
            if settles(&candidate) {
                return ControlFlow::Break(held.as_source());
            }
            received.push(candidate);
            ControlFlow::Continue(())
        });
        assessment.crowded = received.len() > MANY_PATHS && !self.inputs.paths.is_indexed(self.id, prefix);
        if let Some(source) = search.break_value() {
            return Assessment { source: Some(source), searched: received.len() > 1, ..assessment };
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
        let mut held = Vec::new();
        if !policy.aggregates.contains(rule) {
            _ = self.each_held(&decoded, |route| {
                held.push(route);
                ControlFlow::<()>::Continue(())
            });
        }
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
            context.extend(
                telling.take(MAX_CONTEXT).map(|(held, _)| held.table.evidence(held.route, held.entry.attributes)),
            );
        }
        let draft = check(&sent, Detail::Full);
        context.extend(parts.borrow().iter().map(|part| part.table.evidence(part.route, part.entry.attributes)));
        draft
    }
}
