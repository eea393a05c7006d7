//! Runs the cross-session rules: on what was sent once the router's input has had time to arrive, and again when that
//! input or the settings change.

use std::cell::LazyCell;
use std::sync::Arc;

use bgp_inspect_wire::{AttributeSet, Carrier, Prefix, Route};
use bytes::Bytes;

use super::assessment::{Assessment, Moment, RouterInput, Source, Sources};
use super::{ingress, offers};
use crate::limit::Limit;
use crate::records::{Resolution, View};
use crate::rib::inputs::{self, Announcement, Recheck, Task};
use crate::rib::store::{CrossFinding, Store};
use crate::rib::table::{AdjRib, AdjRibId, InputSlot, RouteKey, RouteRef, RouteStatus, Tables};
use crate::rib::views::duplicates;
use crate::rules::{Change, Check, Detail, Evidence, FindingDraft, Policy, RuleIndex, RuleSet};

const MAX_SOURCES: usize = 65_536;

#[derive(Default)]
pub struct Checker {
    sources: Sources,
    /// Routes that could not be checked, as their router's input may have been missed.
    pub unchecked: u64,
}

/// A route's cross-session faults that still stand, and those that it would newly have.
struct Reassessment {
    standing: RuleSet,
    new: RuleSet,
}

/// When a task is done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// The task is not due, but cannot wait.
    Early,
    Due,
    /// The input is over.
    Last,
}

impl Checker {
    /// Does the next task, and returns whether there was one.
    pub fn run_next(&mut self, store: &mut Store, timing: Timing, policy: &Policy) -> bool {
        let Some((since, task)) = store.inputs.queue.pop(&mut store.tables) else { return false };
        let early = timing == Timing::Early;
        match task {
            Task::Check(announcement) if timing == Timing::Due && is_loading(store, &announcement, policy) => {
                store.inputs.queue.check(&mut store.tables, announcement);
            }
            Task::Check(announcement) => self.check(store, &announcement, Moment { sent: Some(since), early }, policy),
            Task::Recheck(recheck) => self.recheck(store, recheck, early, policy),
        }
        true
    }

    fn check(&mut self, store: &mut Store, announcement: &Announcement, moment: Moment, policy: &Policy) {
        let id = announcement.table;
        let Some(slot) = store.tables.get(id).and_then(|table| table.sender) else { return };
        store.inputs.routers.index_holders(&store.tables, slot.router);
        let decoded = LazyCell::new(|| announcement.attributes.decode());
        let mut findings = Vec::new();
        // A table that has fallen back does not show what became of a route that it does not hold.
        let table = &store.tables[id];
        let is_held = |(key, _): &(RouteKey, bool)| table.slots().get(*key).is_some();
        let held: Option<Vec<_>> =
            (!table.completeness.has_kept_all()).then(|| announcement.routes.iter().copied().filter(is_held).collect());
        let mut routes = held.as_deref().unwrap_or(&announcement.routes);
        self.unchecked += (announcement.routes.len() - routes.len()) as u64;
        let mut source = None;
        loop {
            routes = &routes[self.pass_over(store, announcement, routes, source, moment, policy)..];
            let Some(&(key, repeat)) = routes.split_off_first() else { break };
            let route = store.tables.shared.route(key);
            let table = &store.tables[id];
            let standing = || table.slots().get(key).map(|entry| store.tables.read(entry));
            let stands =
                || table.is_current() && standing().is_some_and(|now| *now.attributes == announcement.attributes);
            let taken_back = || !table.completeness.ended && !stands();
            let input = RouterInput::of(store, id, key.prefix, moment, policy);
            let assessment = input.map(|input| input.assess(&decoded, &self.sources, &taken_back)).unwrap_or_default();
            let before = cross_faults(&store.tables, id, route, policy);
            let stands = !(before | assessment.broken).is_empty() && stands();
            for rule in (assessment.broken - duplicates::reported_for(&store.tables, id, route.prefix)).iter() {
                let room = standing().is_some_and(RouteRef::is_marked) || store.tables.room(policy) != 0;
                let finding = finding_of(&mut findings, announcement, table, rule, |context| {
                    input?.explain(&announcement.attributes, rule, context)
                });
                finding.routes.push(route);
                finding.followed |= (stands && room) || taken_back();
            }
            self.unchecked += u64::from(assessment.unchecked);
            self.learn(store, id, route.prefix, &assessment);
            source = assessment.source.or(source);
            if stands {
                let unknown = if repeat { assessment.unknown } else { assessment.likely };
                set_cross_faults(store, id, route, assessment.broken | (before & unknown), Resolution::Fixed, policy);
            }
        }
        store.findings.append(&mut findings);
    }

    /// How many of these routes, from the first on, need no assessment of their own: the router holds nothing for
    /// them, or holds them just as it holds the `source` of an earlier route of their UPDATE.
    #[inline]
    fn pass_over(
        &mut self,
        store: &Store,
        announcement: &Announcement,
        routes: &[(RouteKey, bool)],
        source: Option<Source>,
        moment: Moment,
        policy: &Policy,
    ) -> usize {
        let tables = &store.tables;
        let table = &tables[announcement.table];
        let is_special =
            announcement.is_aggregate || table.completeness.dumped || has_cross_faults(tables, table, policy);
        let Some(router) = store.inputs.routers.at(table.sender).filter(|_| !is_special) else { return 0 };
        let mut unheld = 0;
        let is_plain = |(key, _): &&(RouteKey, bool)| {
            let prefix = key.prefix;
            source.is_some_and(|Source { input, path_id, entry }| {
                tables[input].slots().get(RouteKey { prefix, path_id }) == Some(entry)
            }) || router.holders_of(tables, prefix).next().is_none().then(|| unheld += 1).is_some()
        };
        let plain = routes.iter().take_while(is_plain).count();
        if unheld != 0 && router.sessions() > 1 {
            let input = RouterInput::of(store, announcement.table, routes[0].0.prefix, moment, policy);
            self.unchecked += if input.is_some_and(RouterInput::is_unchecked) { unheld } else { 0 };
        }
        plain
    }

    /// Keeps what would make the next assessment of a prefix quicker.
    fn learn(&mut self, store: &mut Store, output: AdjRibId, prefix: Prefix, assessment: &Assessment) {
        let Some(InputSlot { router, .. }) = store.tables[output].sender else { return };
        if assessment.crowded {
            store.inputs.paths.build(&store.tables, &store.inputs.routers, router, prefix);
        }
        let Some(source) = assessment.source.filter(|_| assessment.searched) else { return };
        if self.sources.len() >= MAX_SOURCES {
            self.sources.clear();
        }
        self.sources.insert((router, prefix), (source.input, source.path_id));
    }

    /// A route that turns out faulty is checked once more as if it had been sent again, which makes its finding.
    fn recheck(&mut self, store: &mut Store, recheck: Recheck, early: bool, policy: &Policy) {
        let Recheck { router, prefix, confined } = recheck;
        store.inputs.routers.index_holders(&store.tables, router);
        let Some(router) = store.inputs.routers.get(router) else { return };
        let outputs: Vec<AdjRibId> = if confined {
            router.inputs().map(AdjRibId::reversed).collect()
        } else {
            router.watchers_of(prefix).collect()
        };
        let unsettled = outputs.iter().filter(|output| store.tables[**output].is_current()).flat_map(|output| {
            let paths =
                store.tables.routes(*output).marked_paths(prefix).filter(|(_, sent)| sent.status.rests_on_inputs);
            paths.map(|(route, _)| (*output, route))
        });
        for (output, route) in unsettled.collect::<Vec<_>>() {
            offers::recheck(store, output, route, policy);
        }
        let raisable = if confined { policy.sent } else { policy.aggregates };
        let matters =
            |status: &RouteStatus| confined || status.aggregate || status.all_faults().intersects(policy.sent);
        let sent = outputs.into_iter().filter(|output| store.tables[*output].is_current()).flat_map(|output| {
            let paths = store.tables.routes(output).paths(prefix).filter(|(_, sent)| matters(sent.status));
            paths.map(move |(route, sent)| (output, route, sent.attributes.clone()))
        });
        for (table, route, attributes) in sent.collect::<Vec<_>>() {
            let Reassessment { standing, new } = self.reassess(store, table, route, &attributes, early, policy);
            set_cross_faults(store, table, route, standing, Resolution::Fixed, policy);
            let mut raised = RouteStatus::default();
            store.tables[table].carry(&mut raised, new & raisable, policy);
            if !raised.faults.is_empty() {
                let message =
                    if policy.settings.keeps_evidence { attributes.announce(route).into() } else { Bytes::new() };
                let routes = store.tables.shared.key(route).map(|key| (key, true)).into_iter().collect();
                let time = store.tables.clocks.time;
                let again = Announcement {
                    table,
                    routes,
                    attributes,
                    is_aggregate: new.intersects(policy.aggregates),
                    message,
                    time,
                };
                store.inputs.queue.check(&mut store.tables, again);
            }
        }
    }

    fn reassess(
        &mut self,
        store: &mut Store,
        id: AdjRibId,
        route: Route,
        attributes: &AttributeSet,
        early: bool,
        policy: &Policy,
    ) -> Reassessment {
        let table = &store.tables[id];
        let before = cross_faults(&store.tables, id, route, policy);
        if matches!(attributes.encoding.carrier, Carrier::Dump | Carrier::Unknown) {
            return Reassessment { standing: before, new: RuleSet::EMPTY };
        }
        let seen = !table.completeness.silent && !table.completeness.ended && table.is_whole(route.prefix.family);
        let number = store.tables.shared.prefixes.find(route.prefix);
        let input = number.and_then(|number| RouterInput::of(store, id, number, Moment { sent: None, early }, policy));
        let assessment =
            input.map(|input| input.assess(&attributes.decode(), &self.sources, &|| false)).unwrap_or_default();
        self.learn(store, id, route.prefix, &assessment);
        Reassessment {
            standing: before & (assessment.broken | assessment.unknown),
            new: if seen { assessment.broken - before } else { RuleSet::EMPTY },
        }
    }

    /// Applies new settings to a table's cross-session faults.
    pub fn reassess_table(&mut self, store: &mut Store, id: AdjRibId, policy: &Policy) {
        let table = &store.tables[id];
        let is_checked = inputs::are_checked(&store.tables, policy) && is_output(table);
        let Some(slot) = table.sender.filter(|_| is_checked) else { return };
        store.inputs.routers.index_holders(&store.tables, slot.router);
        // A router with one session can have passed on nothing but echoes.
        let relays = store.inputs.routers.get(slot.router).is_some_and(|router| router.sessions() > 1);
        let may_alert =
            (table.rules & policy.sent).iter().any(|rule| rule.rule().level(&policy.settings) >= Some(policy.alerting));
        let routes =
            store.tables.routes(id).iter().take(if relays && may_alert { usize::MAX } else { table.size().marked });
        let sent = routes.filter(|(_, sent)| (relays && may_alert) || sent.status.watched);
        for (route, attributes) in sent.map(|(route, sent)| (route, sent.attributes.clone())).collect::<Vec<_>>() {
            let Reassessment { standing, new } = self.reassess(store, id, route, &attributes, true, policy);
            set_cross_faults(store, id, route, standing | new, Resolution::Configuration, policy);
        }
    }
}

/// Whether a router that has just connected over BMP has reported what it sent, and is yet to report what it received.
fn is_loading(store: &Store, Announcement { table, routes, .. }: &Announcement, policy: &Policy) -> bool {
    let is_recent = |output: &AdjRib| {
        let router = store.inputs.routers.at(output.sender).filter(|_| output.direction.is_from_router());
        router.is_some_and(|router| router.loading_until > store.tables.clocks.now)
    };
    let input = |(key, _): &(RouteKey, bool)| RouterInput::of(store, *table, key.prefix, Moment::default(), policy);
    store.tables.get(*table).is_some_and(is_recent)
        && routes.first().and_then(input).is_some_and(RouterInput::is_unchecked)
}

/// Whether the cross-session rules judge a table: it was seen on the wire, or its sender reports it after policy.
#[inline]
fn is_output(table: &AdjRib) -> bool {
    matches!(table.direction.view(), None | Some(View::AdjRibOutPostPolicy))
}

/// Runs the rules that look at a route's history. If `is_due`, the routes then wait for the other cross-session rules.
pub fn queue_check(store: &mut Store, announcement: Announcement, is_due: bool, policy: &Policy) {
    if !store.tables[announcement.table].history.is_empty() {
        store.findings.append(&mut check_changes(&store.tables, &announcement, policy));
    }
    if is_due {
        store.inputs.queue.check(&mut store.tables, announcement);
    }
}

/// Whether what a table has just been sent can bear on what its sender receives. An aggregate always can.
///
/// A sender that is seen in only one session can pass on nothing but what came in that session. If that had been
/// overtaken, the sender's ACKs would have shown it.
#[inline]
pub fn is_due_for_check(store: &Store, id: AdjRibId, is_aggregate: bool, policy: &Policy) -> bool {
    let (table, input) = (&store.tables[id], &store.tables[id.reversed()]);
    let has_input = input.size().routes + input.history.len() != 0
        || input.completeness.stalled
        || store.inputs.routers.at(table.sender).is_none_or(|router| router.sessions() != 1);
    is_output(table) && (is_aggregate || has_input || table.faults().intersects(policy.sent))
}

fn check_changes(tables: &Tables, announcement: &Announcement, policy: &Policy) -> Vec<CrossFinding> {
    let table = &tables[announcement.table];
    let attributes = LazyCell::new(|| announcement.attributes.decode());
    let mut findings = Vec::new();
    for &(key, _) in announcement.routes.iter().filter(|(_, repeat)| !repeat) {
        let Some(versions) = table.history.get(key) else { continue };
        let route = tables.shared.route(key);
        let history: Vec<_> = versions.iter().map(|past| (tables.read(past.entry).attributes, past.replaced)).collect();
        let change = Change { direction: &table.direction, attributes: &attributes, history: &history };
        for rule in (table.rules & policy.changes & policy.enabled).iter() {
            let Check::Change(check) = rule.rule().check else { continue };
            if check(&change, Detail::Verdict).is_some() {
                let finding = finding_of(&mut findings, announcement, table, rule, |context| {
                    let shown = history.iter().rev().filter(|_| !announcement.message.is_empty());
                    context.extend(shown.map(|(attributes, _)| table.evidence(route, attributes)));
                    check(&change, Detail::Full)
                });
                finding.routes.push(route);
            }
        }
    }
    findings
}

/// A rule's finding for an UPDATE. The first route that breaks the rule gives the finding its text.
fn finding_of<'a>(
    findings: &'a mut Vec<CrossFinding>,
    announcement: &Announcement,
    table: &AdjRib,
    rule: RuleIndex,
    explain: impl FnOnce(&mut Vec<Evidence>) -> Option<FindingDraft>,
) -> &'a mut CrossFinding {
    if let Some(place) = findings.iter().position(|finding| finding.rule == rule) {
        return &mut findings[place];
    }
    let mut context = Vec::new();
    let draft = explain(&mut context).unwrap_or_default();
    context.retain(|_| !announcement.message.is_empty());
    findings.push_mut(CrossFinding {
        table: announcement.table,
        direction: Arc::clone(&table.direction),
        rule,
        draft,
        time: announcement.time,
        routes: Vec::new(),
        attributes: announcement.attributes.clone(),
        followed: false,
        message: announcement.message.clone(),
        context,
    })
}

/// Whether a table has a cross-session fault, which a duplicate may answer for.
fn has_cross_faults(tables: &Tables, table: &AdjRib, policy: &Policy) -> bool {
    let duplicates = table.duplicates.iter().map(|id| &tables[*id]);
    duplicates.chain([table]).any(|table| table.faults().intersects(policy.sent))
}

fn cross_faults(tables: &Tables, id: AdjRibId, route: Route, policy: &Policy) -> RuleSet {
    tables.routes(id).get_marked(route).map_or(RuleSet::EMPTY, |entry| entry.status.all_faults() & policy.sent)
}

fn set_cross_faults(
    store: &mut Store,
    id: AdjRibId,
    route: Route,
    faults: RuleSet,
    cause: Resolution,
    policy: &Policy,
) {
    let table = &store.tables[id];
    let Some(old) = store.tables.routes(id).get(route) else { return };
    let mut status = RouteStatus { faults: old.status.all_faults(), repeated: RuleSet::EMPTY, ..old.status.clone() };
    status.take_faults(policy.sent, &RouteStatus::default());
    table.carry(&mut status, faults, policy);
    if old.status.all_faults().is_empty() && !status.faults.is_empty() && store.tables.room(policy) == 0 {
        store.tables.limits.reach(Limit::Violations);
    } else if status.faults != old.status.all_faults() {
        let attributes = old.attributes.clone();
        ingress::complete(store, id, route, attributes.borrowed(), &mut status, policy);
        store.set_status(id, route, attributes, &status, cause);
    }
}
