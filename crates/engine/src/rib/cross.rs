//! When the cross-session rules run: once what a router received has had time to arrive.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::attribute_set::AttributeSet;
use bgp_inspect_wire::nlri::{Prefix, Route};
use bgp_inspect_wire::time::Time;
use foldhash::{HashMap, HashSet};

use super::Rib;
use super::adj_rib::AdjRibId;
use super::explanation::{Assessment, Moment};
use super::recheck::Recheck;
use crate::limit::Limit;
use crate::records::Resolution;
use crate::rules::{Change, Check, Detail, Evidence, FindingDraft, Policy, RuleIndex, RuleSet};
use crate::session::{Direction, Message, RouterId, SessionId};

/// The routes that may wait for their check. Beyond this the oldest are checked early.
const MAX_WAITING: usize = 200_000;
const MAX_SOURCES: usize = 65_536;

/// One cross-session rule broken by one UPDATE.
pub struct CrossFinding {
    pub table: AdjRibId,
    pub direction: Arc<Direction>,
    pub rule: RuleIndex,
    pub draft: FindingDraft,
    pub time: Time,
    pub routes: Vec<Route>,
    pub attributes: Arc<AttributeSet>,
    /// Whether the table tells what became of the fault: it stands there, or its sender has taken it back.
    pub followed: bool,
    /// If evidence is kept, the UPDATE and the messages that the verdict rests on.
    pub message: Vec<u8>,
    pub context: Vec<Evidence>,
}

struct Announcement {
    table: AdjRibId,
    /// Each with whether it was only sent again.
    routes: Vec<(Route, bool)>,
    attributes: Arc<AttributeSet>,
    message: Box<[u8]>,
    time: Time,
}

enum Task {
    Check(Announcement),
    Recheck((RouterId, Prefix, Recheck)),
}

impl Task {
    /// Its size, in routes.
    fn weight(&self) -> usize {
        match self {
            Self::Check(announcement) => announcement.routes.len() + announcement.message.len() / 64,
            Self::Recheck(..) => 1,
        }
    }
}

pub struct Checks {
    delay: Duration,
    /// Each with when it began to wait.
    queue: VecDeque<(Monotonic, Task)>,
    weight: usize,
    rechecks: HashSet<(RouterId, Prefix, Recheck)>,
    /// The input and path id that a router last passed a prefix on from. Trying it first saves comparing all with all.
    pub sources: HashMap<(RouterId, Prefix), (AdjRibId, u32)>,
    pub findings: Vec<CrossFinding>,
    /// Routes that could not be checked, as their router's input may have been missed.
    unchecked: u64,
}

impl Checks {
    pub fn new(delay: Duration) -> Self {
        let (queue, rechecks, sources, findings) = Default::default();
        Self { delay, queue, weight: 0, rechecks, sources, findings, unchecked: 0 }
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    fn deadline(&self) -> Option<Monotonic> {
        self.queue.front().map(|(since, _)| *since + self.delay)
    }

    pub fn clear(&mut self) {
        *self =
            Self { unchecked: self.unchecked, findings: std::mem::take(&mut self.findings), ..Self::new(self.delay) };
    }

    /// Asking again while it waits changes nothing.
    pub fn recheck(&mut self, now: Monotonic, what: (RouterId, Prefix, Recheck)) {
        if self.rechecks.insert(what) {
            self.push(now, Task::Recheck(what));
        }
    }

    fn push(&mut self, now: Monotonic, task: Task) {
        self.weight += task.weight();
        self.queue.push_back((now, task));
    }
}

impl Rib {
    pub fn unchecked(&self) -> u64 {
        self.checks.unchecked
    }

    #[inline]
    pub fn has_findings(&self) -> bool {
        !self.checks.findings.is_empty()
    }

    pub fn take_findings(&mut self) -> Vec<CrossFinding> {
        std::mem::take(&mut self.checks.findings)
    }

    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.checks.deadline().into_iter().chain(self.unconfirmed.deadline()).min()
    }

    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.checks.weight > MAX_WAITING
    }

    /// Does the next task, if it is due by `until` or too many wait. Returns whether there was one.
    pub fn check_next(&mut self, until: Monotonic, policy: &Policy) -> bool {
        let due = self.checks.deadline().is_some_and(|deadline| deadline <= until);
        ((due || self.is_crowded()) && self.do_next(!due, policy)) || self.confirm_next(until, policy)
    }

    /// Checks what a session sent, before it is forgotten.
    pub(super) fn check_session(&mut self, session: SessionId, policy: &Policy) {
        let waits = |rib: &Self| {
            AdjRibId::both(session).iter().any(|id| rib.tables.get(*id).is_some_and(|table| table.waiting != 0))
        };
        while waits(self) && self.do_next(true, policy) {}
    }

    fn do_next(&mut self, early: bool, policy: &Policy) -> bool {
        let Some((since, task)) = self.checks.queue.pop_front() else { return false };
        self.checks.weight -= task.weight();
        match task {
            Task::Check(announcement) => self.check(&announcement, Moment { sent: Some(since), early }, policy),
            Task::Recheck(what) => {
                self.checks.rechecks.remove(&what);
                self.recheck(what, early, policy);
            }
        }
        true
    }

    /// Runs the rules that look at a route's history, and has the routes wait for the others.
    pub(super) fn check_announcement(
        &mut self,
        id: AdjRibId,
        routes: Vec<(Route, bool)>,
        attributes: Arc<AttributeSet>,
        message: &Message<'_>,
        policy: &Policy,
    ) {
        let bytes = if policy.settings.keeps_evidence { message.bytes } else { &[] };
        let announcement = Announcement { table: id, routes, attributes, message: bytes.into(), time: message.time };
        if !self.tables[id].history.is_empty() {
            self.check_changes(&announcement, policy);
        }
        // Records are never out of order, and a collector's peers are seldom seen to receive anything.
        let table = &self.tables[id];
        let input = &self.tables[id.reversed()];
        let lone = || {
            table.sender.and_then(|slot| self.routers.get(&slot.router)).is_some_and(|router| router.sessions() == 1)
        };
        let is_idle = table.direction.is_collected() && input.size().routes + input.history.len() == 0 && lone();
        if !is_idle && table.direction.monitored.is_none() {
            self.tables[id].waiting += 1;
            self.checks.push(self.now, Task::Check(announcement));
        }
    }

    fn check_changes(&mut self, announcement: &Announcement, policy: &Policy) {
        let table = &self.tables[announcement.table];
        let mut attributes = None;
        let mut findings = Vec::new();
        for &(route, _) in announcement.routes.iter().filter(|(_, repeat)| !repeat) {
            let Some(history) = table.history.get(route) else { continue };
            let history: Vec<_> = history.versions.iter().map(|past| (&past.attributes, past.replaced)).collect();
            let attributes = attributes.get_or_insert_with(|| announcement.attributes.decode());
            let change = Change { direction: &table.direction, attributes, history: &history };
            for rule in (table.rules & policy.changes & policy.enabled).iter() {
                let Check::Change(check) = rule.rule().check else { continue };
                if check(&change, Detail::Verdict).is_some() {
                    let evidence = |(past, _): &(&Arc<AttributeSet>, bool)| Evidence {
                        direction: Arc::clone(&table.direction),
                        message: past.announce(route),
                    };
                    announcement.add_finding(&mut findings, (&table.direction, rule, route), false, |context| {
                        context.extend(history.iter().rev().filter(|_| !announcement.message.is_empty()).map(evidence));
                        check(&change, Detail::Full)
                    });
                }
            }
        }
        self.checks.findings.append(&mut findings);
    }

    fn check(&mut self, announcement: &Announcement, moment: Moment, policy: &Policy) {
        let id = announcement.table;
        let Some(table) = self.tables.get_mut(id) else { return };
        table.waiting = table.waiting.saturating_sub(1);
        let Some(router) = table.sender.map(|slot| slot.router) else { return };
        self.index_holders(router);
        let attributes = &announcement.attributes;
        let mut findings = Vec::new();
        let decoded = std::cell::LazyCell::new(|| attributes.decode());
        for &(route, repeat) in &announcement.routes {
            let table = &self.tables[id];
            let stands =
                || table.is_current() && table.get(route).is_some_and(|now| Arc::ptr_eq(now.attributes, attributes));
            let taken_back = || !table.completeness.ended && !stands();
            let assessment = self.assess(id, route.prefix, &|| *decoded, (moment, &taken_back), policy);
            let before = table.get_marked(route).map_or(RuleSet::EMPTY, |entry| entry.status().faults & policy.sent);
            let room = table.get_marked(route).is_some() || self.size.violations < policy.settings.limits.violations;
            let stands = !(before | assessment.broken).is_empty() && stands();
            for rule in assessment.broken.iter() {
                let followed = (stands && room) || taken_back();
                announcement.add_finding(&mut findings, (&table.direction, rule, route), followed, |context| {
                    let draft = self.explain_at(id, route.prefix, attributes, (rule, moment), context, policy);
                    context.retain(|_| !announcement.message.is_empty());
                    draft
                });
            }
            self.checks.unchecked += u64::from(assessment.unchecked);
            self.learn_from(id, route.prefix, &assessment);
            if stands {
                let unknown = if repeat { assessment.unknown } else { assessment.likely };
                self.set_cross_faults(id, route, assessment.broken | (before & unknown), Resolution::Fixed, policy);
            }
        }
        self.checks.findings.append(&mut findings);
    }

    /// Keeps what would make the next assessment of a prefix quicker.
    pub(super) fn learn_from(&mut self, output: AdjRibId, prefix: Prefix, assessment: &Assessment) {
        let Some(router) = self.tables[output].sender.map(|slot| slot.router) else { return };
        if assessment.crowded {
            self.index_paths(router, prefix);
        }
        let Some(source) = assessment.source else { return };
        if self.checks.sources.len() >= MAX_SOURCES {
            self.checks.sources.clear();
        }
        self.checks.sources.insert((router, prefix), source);
    }

    pub(super) fn set_cross_faults(
        &mut self,
        id: AdjRibId,
        route: Route,
        faults: RuleSet,
        cause: Resolution,
        policy: &Policy,
    ) {
        let table = &self.tables[id];
        let Some(old) = table.get(route) else { return };
        let attributes = Arc::clone(old.attributes);
        let mut status = old.status.clone();
        status.faults -= policy.sent;
        status.errors -= policy.sent;
        table.carry(&mut status, faults, policy);
        let full = old.status.faults.is_empty() && self.size.violations >= policy.settings.limits.violations;
        if full && !status.faults.is_empty() {
            self.limits.reach(Limit::Violations);
        } else if status.faults != old.status.faults {
            self.complete(id, route, &attributes, &mut status, policy);
            let entry = self.entry(&attributes, status);
            self.set(id, route, entry, cause);
        }
    }

    /// Has a route that stands checked as if it had just been sent again.
    pub(super) fn check_again(&mut self, id: AdjRibId, route: Route, attributes: Arc<AttributeSet>, policy: &Policy) {
        let message = if policy.settings.keeps_evidence { attributes.announce(route) } else { Vec::new() };
        let announcement = Announcement {
            table: id,
            routes: vec![(route, true)],
            attributes,
            message: message.into(),
            time: self.time,
        };
        self.tables[id].waiting += 1;
        self.checks.push(self.now, Task::Check(announcement));
    }
}

impl Announcement {
    /// Adds a route to the rule's finding for this UPDATE. The first one gives it its text.
    fn add_finding(
        &self,
        findings: &mut Vec<CrossFinding>,
        (direction, rule, route): (&Arc<Direction>, RuleIndex, Route),
        followed: bool,
        explain: impl FnOnce(&mut Vec<Evidence>) -> Option<FindingDraft>,
    ) {
        if let Some(finding) = findings.iter_mut().find(|finding| finding.rule == rule) {
            finding.routes.push(route);
            finding.followed |= followed;
            return;
        }
        let mut context = Vec::new();
        findings.push(CrossFinding {
            table: self.table,
            direction: Arc::clone(direction),
            rule,
            draft: explain(&mut context).unwrap_or_default(),
            time: self.time,
            routes: vec![route],
            attributes: Arc::clone(&self.attributes),
            followed,
            message: self.message.to_vec(),
            context,
        });
    }
}
