//! From a message to findings: the rules judge it, the tables take it, and each finding is counted and handed on.

use std::sync::Arc;

use bgp_inspect_wire::HEADER_LEN;
use bgp_inspect_wire::attribute::CLUSTER_LIST;
use bgp_inspect_wire::attribute_set::Encoding;
use bgp_inspect_wire::nlri::{Family, Route};
use bgp_inspect_wire::notification::Notification;
use bgp_inspect_wire::path::WidthReading;
use bgp_inspect_wire::side::Side;
use bgp_inspect_wire::time::Time;
use bgp_inspect_wire::update::Update;

use super::Event;
use super::log::Shape;
use super::pipeline::Pipeline;
use super::recent_updates::{ANSWER_TIME, RecentUpdate, RecentUpdates};
use crate::records::{Ends, Finding, Severity, Tier};
use crate::rib::{AdjRibId, Applied, CrossFinding, Judged, Repeats};
use crate::rules::{
    ALL, Basis, Check, Evidence, FindingDraft, Policy, RuleIndex, RuleSet, Screen, Verdict, Violation, Whole,
    draft_in_update, explain_update, judge_message, judge_update,
};
use crate::session::{Arrival, Direction, ReadUpdate, Reading, Session};

/// One direction of one session, as the rules have found it.
#[derive(Default)]
pub struct Inspection {
    /// The rules that apply, and have not had their say.
    pub rules: RuleSet,
    pub screen: Screen,
    pub findings: Vec<(RuleIndex, u64)>,
    /// When each rule was last broken by more than info, the latest last.
    recent: Vec<(RuleIndex, Time)>,
    recent_updates: RecentUpdates,
    reflects: bool,
}

pub struct FindingTotals {
    /// By [`RuleIndex::position`].
    pub findings: Vec<u64>,
    pub silenced: Vec<u64>,
    pub by_severity: [u64; 3],
    /// UPDATEs judged without knowing the AS width.
    pub undecided: u64,
    /// Findings that another view had made already.
    pub repeats: u64,
}

impl Default for FindingTotals {
    fn default() -> Self {
        Self {
            findings: vec![0; ALL.len()],
            silenced: vec![0; ALL.len()],
            by_severity: [0; 3],
            undecided: 0,
            repeats: 0,
        }
    }
}

/// One rule broken by one message, before it is put into words.
#[derive(Clone, Copy)]
struct Breach<'a> {
    table: AdjRibId,
    direction: &'a Arc<Direction>,
    rule: RuleIndex,
    severity: Severity,
    time: Time,
    routes: &'a [Route],
    /// It leaves nothing standing, or it ends the session.
    incident: bool,
}

fn violation(breach: &Breach<'_>, finding: Finding, basis: Basis, message: &[u8]) -> Violation {
    let evidence = Evidence { direction: Arc::clone(breach.direction), message: message.to_vec() };
    Violation { rule: breach.rule, finding, basis, evidence, context: Vec::new() }
}

impl Pipeline {
    #[inline]
    fn rules_for(&self, session: &Session, read: &ReadUpdate<'_>) -> RuleSet {
        let scope = match read.message.arrival {
            Arrival::Dumped { .. } => self.policy.dumped,
            _ if read.update.announces() => self.policy.announcements,
            _ => self.policy.withdrawals,
        };
        self.notes.get(session.id).map_or(RuleSet::EMPTY, |notes| notes.sides[read.message.side].rules & scope)
    }

    /// An UPDATE that was judged at no known AS width is judged again. Only what is new is reported.
    pub fn inspect_again(&mut self, session: &Session, read: &ReadUpdate<'_>) {
        let direction = &session.directions[read.message.side];
        let rules = self.rules_for(session, read);
        let mut before = Verdict::default();
        let readable = (read.update, read.blocks, WidthReading::Ambiguous(None));
        judge_update(&self.policy, direction, rules, readable, &mut self.scratch, &mut before);
        self.inspect_update(session, read, Some(&before));
    }

    #[inline]
    pub fn inspect_update(&mut self, session: &Session, read: &ReadUpdate<'_>, before: Option<&Verdict>) {
        let side = read.message.side;
        let policy = &self.policy;
        let rules = self.rules_for(session, read);
        let table = AdjRibId { session: session.id, side };
        let mut verdict = Verdict::default();
        self.totals.undecided += u64::from(read.reading == WidthReading::Ambiguous(None));
        let readable = (read.update, read.blocks, read.reading);
        let path = judge_update(policy, &session.directions[side], rules, readable, &mut self.scratch, &mut verdict);
        let judged = Judged { read, path, verdict: &verdict, again: before.is_some() };
        if (!verdict.serious.is_empty() || RecentUpdates::is_unusual(read.update))
            && !read.message.bytes.is_empty()
            && let Some(notes) = self.notes.get_mut(session.id)
        {
            notes.sides[side].recent_updates.note(read, verdict.serious);
        }
        if let Some(log) = &mut self.log {
            let news = verdict.broken - before.map_or(RuleSet::EMPTY, |before| before.broken);
            if before.is_none() || !news.is_empty() {
                log.push_update(&session.directions[side], read, news, before.is_some());
            }
        }
        if session.messages[side].update == 1 {
            self.peerings.review(session, true, self.clocks);
        }
        if read.update.has(CLUSTER_LIST)
            && let Some(notes) = self.notes.get_mut(session.id)
            && !std::mem::replace(&mut notes.sides[side].reflects, true)
        {
            self.peerings.note_reflection(&session.directions[side]);
        }
        let affected = !session.is_ended() && self.rib.is_affected(table, &judged);
        if affected || !verdict.broken.is_empty() {
            let repeats = (self.rib.has_views() && !verdict.broken.is_empty()).then(|| {
                let is_followed =
                    read.blocks.iter().flatten().any(|block| !block.withdrawn && block.family.has_routes());
                let kept = if is_followed { verdict.alerting - policy.per_message } else { RuleSet::EMPTY };
                self.rib.reported_elsewhere(table, read.blocks, verdict.broken - kept)
            });
            let applied = if affected { self.rib.apply(table, &judged, policy) } else { Applied::default() };
            verdict.broken -= before.map_or(RuleSet::EMPTY, |before| before.broken);
            self.record_update(session, read, &verdict, applied, repeats.flatten().as_ref());
            self.settle();
        }
    }

    #[inline(never)]
    fn record_update(
        &mut self,
        session: &Session,
        read: &ReadUpdate<'_>,
        verdict: &Verdict,
        applied: Applied,
        repeats: Option<&Repeats>,
    ) {
        let side = read.message.side;
        let time = read.message.time;
        let table = AdjRibId { session: session.id, side };
        let direction = &session.directions[side];
        let announced = || read.blocks.iter().flatten().filter(|block| !block.withdrawn);
        let (mut routes, mut families) = std::mem::take(&mut self.listed);
        routes.clear();
        families.clear();
        for rule in verdict.broken.iter() {
            if repeats.is_some_and(|repeats| repeats.covers_all(rule)) {
                self.totals.repeats += 1;
                continue;
            }
            let severity = verdict.severity(rule);
            let listed = severity >= self.policy.alerting.min(self.policy.settings.min_severity)
                || !self.policy.silences.is_empty();
            if !listed {
                self.count((table, rule), (severity, time), false);
                continue;
            }
            if families.is_empty() {
                for block in announced() {
                    block.append_routes(&mut routes);
                    families.push(block.family);
                }
                families.dedup();
            }
            let lasting =
                verdict.alerting.contains(rule) && !self.policy.per_message.contains(rule) && !session.is_ended();
            let untraced = || {
                families.iter().copied().filter(|family| {
                    lasting && (!read.message.arrival.is_followed_in(*family) || applied.overflowed.contains(rule))
                })
            };
            let stands = lasting && (applied.stands || untraced().next().is_some());
            let news: Option<Vec<Route>> =
                repeats.map(|repeats| routes.iter().copied().filter(|route| !repeats.covers(rule, route)).collect());
            let breach = Breach {
                table,
                direction,
                rule,
                severity,
                time,
                routes: news.as_deref().unwrap_or(&routes),
                incident: !stands || verdict.resetting.contains(rule),
            };
            let describe = |policy: &Policy, routes: &[Route]| {
                let (draft, path) = explain_update(policy, direction, rule, (read.update, read.blocks, read.reading))?;
                Some(
                    Finding::new(policy, direction, rule, draft, time)
                        .with_routes(path, routes, &families)
                        .with_keyed(read.blocks),
                )
            };
            let basis = Basis::Update(read.reading, read.reading().path_ids);
            let keep = |finding| violation(&breach, finding, basis, read.message.bytes);
            for family in untraced() {
                self.rib.add_untraced(table, rule, Some(family), || describe(&self.policy, &[]).map(keep));
            }
            // A series holds no text, which a keyed route would need.
            self.record(
                &breach,
                Some(read).filter(|_| !families.iter().any(|family| family.is_keyed())),
                describe,
                keep,
            );
        }
        self.listed = (routes, families);
    }

    /// Runs the rules for an OPEN, a NOTIFICATION, a long message or a bad header.
    pub fn inspect_message(&mut self, session: &Session, side: Side, message: &[u8], time: Time) {
        let table = AdjRibId { session: session.id, side };
        let direction = &session.directions[side];
        let Some(notes) = self.notes.get(session.id) else { return };
        let [broken_here, broken_there] = [side, side.other()].map(|side| {
            let recent = notes.sides[side].recent.iter().filter(|(_, broken)| time - *broken <= ANSWER_TIME);
            recent.map(|(rule, _)| rule.rule().id).collect::<Vec<_>>()
        });
        let whole = Whole { direction, message, broken_here: &broken_here, broken_there: &broken_there };
        let second = session.first_to_open != Some(side);
        for rule in (notes.sides[side].rules & self.policy.enabled).iter() {
            let Some(draft) = judge_message(&self.policy, rule, &whole, second) else { continue };
            let in_open = matches!(rule.rule().check, Check::Open(_));
            let basis = if in_open { Basis::Open { second } } else { Basis::Settled(draft.effect_of(rule.rule()).0) };
            let finding = Finding {
                ends: Ends::of_message(direction, message),
                ..Finding::new(&self.policy, direction, rule, draft, time)
            };
            let (finding, context) = self.trace(session, side, message, finding);
            let breach =
                Breach { table, direction, rule, severity: finding.severity, time, routes: &[], incident: true };
            self.log.iter_mut().for_each(|log| log.attach(finding.clone()));
            let keep = |finding| Violation { context: context.clone(), ..violation(&breach, finding, basis, message) };
            // A reported session that is not up has no end to wait for.
            let lasts = if direction.monitored.is_some() { session.is_up() } else { !session.is_ended() };
            if in_open && finding.severity >= self.policy.alerting && lasts {
                self.rib.open(session, &self.policy);
                self.rib.add_untraced(table, rule, None, || Some(keep(finding.clone())));
            }
            if self.reported.repeats(direction, rule, message, self.rib.has_views()) {
                self.totals.repeats += 1;
            } else {
                self.record(&breach, None, |_, _| Some(finding.clone()), keep);
            }
        }
    }

    /// Gives a NOTIFICATION's finding the routes of the UPDATE that it answers, and returns that as evidence.
    fn trace(&self, session: &Session, side: Side, message: &[u8], finding: Finding) -> (Finding, Vec<Evidence>) {
        let culprit = || {
            let notification = Notification::parse(message).filter(|_| finding.rule == "notification")?;
            let follows = finding.follows.as_deref().and_then(RuleIndex::named);
            self.notes.get(session.id)?.sides[side.other()].recent_updates.culprit(&notification, follows, finding.time)
        };
        let Some(RecentUpdate { bytes, reading, .. }) = culprit() else { return (finding, Vec::new()) };
        let direction = &session.directions[side.other()];
        let update = Update::parse(&bytes[HEADER_LEN..]);
        let blocks = reading.blocks(&update, direction);
        let announced = || blocks.iter().flatten().filter(|block| !block.withdrawn);
        let routes: Vec<Route> = announced().flat_map(|block| block.routes()).collect();
        let families: Vec<Family> = announced().map(|block| block.family).collect();
        let path = update.merged_path(reading.width.width(), &mut Vec::new()).map(|path| path.to_string());
        let evidence = Evidence { direction: Arc::clone(direction), message: bytes.to_vec() };
        (finding.with_routes(path, &routes, &families).with_keyed(&blocks), vec![evidence])
    }

    /// Finds the faults that new settings make of a standing session's OPENs. That makes no findings.
    pub fn rejudge_opens(&mut self, session: &Session) {
        for direction in session.directions.iter().filter(|_| session.is_up() && !session.facts().is_only_a_view()) {
            let (Some(open), Some(notes)) = (&direction.sender.open, self.notes.get(session.id)) else { continue };
            let whole = Whole { direction, message: &open.bytes, broken_here: &[], broken_there: &[] };
            let second = session.first_to_open == Some(direction.side.other());
            for rule in (notes.sides[direction.side].rules & self.policy.enabled)
                .iter()
                .filter(|rule| matches!(rule.rule().check, Check::Open(_)))
            {
                let Some(draft) = judge_message(&self.policy, rule, &whole, second) else { continue };
                let finding = Finding::new(&self.policy, direction, rule, draft, self.clocks.time);
                let evidence = Evidence { direction: Arc::clone(direction), message: open.bytes.to_vec() };
                if finding.severity >= self.policy.alerting {
                    let violation =
                        Violation { rule, finding, basis: Basis::Open { second }, evidence, context: Vec::new() };
                    self.rib.add_untraced(AdjRibId { session: session.id, side: direction.side }, rule, None, || {
                        Some(violation)
                    });
                }
            }
        }
    }

    /// The kernel saw a rule broken in a message that never reached us.
    pub fn record_flag(&mut self, session: &Session, direction: &Arc<Direction>, rule: RuleIndex, time: Time) {
        let table = AdjRibId { session: session.id, side: direction.side };
        let message = "the kernel saw this in a message that did not reach the agent, so its prefixes are unknown";
        let draft = FindingDraft { message: message.to_owned(), ..FindingDraft::default() };
        let basis = Basis::Settled(draft.effect_of(rule.rule()).0);
        let finding = Finding { source: Tier::Kernel, ..Finding::new(&self.policy, direction, rule, draft, time) };
        let breach = Breach {
            table,
            direction,
            rule,
            severity: finding.severity,
            time,
            routes: &[],
            incident: !session.is_up(),
        };
        let keep = |finding| violation(&breach, finding, basis, &[]);
        if session.is_up() && finding.severity >= self.policy.alerting {
            self.rib.add_untraced(table, rule, None, || Some(keep(finding.clone())));
        }
        self.record(&breach, None, |_, _| Some(finding.clone()), keep);
        self.settle();
    }

    pub fn record_cross(&mut self, found: CrossFinding) {
        let CrossFinding { table, direction, rule, draft, time, routes, attributes, followed, message, context } =
            found;
        let basis = Basis::Settled(draft.effect_of(rule.rule()).0);
        let finding = Finding::new(&self.policy, &direction, rule, draft, time);
        let breach = Breach {
            table,
            direction: &direction,
            rule,
            severity: finding.severity,
            time,
            routes: &routes,
            incident: !followed,
        };
        let describe = |_: &Policy, routes: &[Route]| {
            let families: Vec<Family> = routes.iter().take(1).map(|route| route.prefix.family).collect();
            Some(finding.clone().with_routes(Some(attributes.decode().path.to_string()), routes, &families))
        };
        if let Some(log) = self.log.as_mut().filter(|_| !message.is_empty()) {
            let Encoding { width, add_path, .. } = attributes.encoding;
            if let Some(finding) = describe(&self.policy, &routes) {
                log.attach(finding);
            }
            log.push(&direction, time, &message, Shape::Again, Reading { width, path_ids: [add_path; 4] });
        }
        self.record(&breach, None, describe, |finding| Violation {
            context,
            ..violation(&breach, finding, basis, &message)
        });
    }

    /// Counts a finding, and unless it is silenced hands it to the output and the alerts.
    /// It is put into words only if somebody will read them.
    fn record(
        &mut self,
        breach: &Breach<'_>,
        update: Option<&ReadUpdate<'_>>,
        describe: impl Fn(&Policy, &[Route]) -> Option<Finding>,
        keep: impl FnOnce(Finding) -> Violation,
    ) {
        let Breach { table, direction, rule, severity, time, mut routes, incident } = *breach;
        let unsilenced: Vec<Route>;
        let mut silenced = false;
        if !self.policy.silences.is_empty() {
            let heard = |route: &Route| !self.rib.silenced(table, direction, *route, &self.policy).contains(rule);
            unsilenced = routes.iter().copied().filter(heard).collect();
            silenced = if routes.is_empty() {
                self.policy.silences.covering(direction, None).contains(rule)
            } else {
                unsilenced.is_empty()
            };
            routes = &unsilenced;
        }
        self.count((table, rule), (severity, time), silenced);
        if silenced {
            return;
        }
        let policy = &self.policy;
        if severity >= policy.settings.min_severity {
            if let Some((open, read)) = self.series.as_mut().zip(update) {
                let readable = (read.update, read.blocks, read.reading);
                let draft =
                    draft_in_update(policy, direction, rule, readable, &mut self.scratch).map(|(draft, _)| draft);
                if let Some(series) =
                    draft.and_then(|draft| open.find((table, rule), direction, (&draft, severity), &mut self.events))
                {
                    series.repeat(time, routes);
                } else if let Some(first) = describe(policy, routes) {
                    open.begin((table, rule), direction, first, &mut self.events);
                }
            } else {
                self.events.extend(describe(policy, routes).map(|finding| Event::Finding(Box::new(finding))));
            }
        }
        if severity >= policy.alerting {
            self.alerts.note_finding((direction, rule), (severity, incident), (time, self.clocks), || {
                describe(policy, routes).map(keep)
            });
        }
    }

    fn count(&mut self, (table, rule): (AdjRibId, RuleIndex), (severity, time): (Severity, Time), silenced: bool) {
        if silenced {
            self.totals.silenced[rule.position()] += 1;
        } else {
            self.totals.findings[rule.position()] += 1;
            self.totals.by_severity[severity as usize] += 1;
        }
        let Some(notes) = self.notes.get_mut(table.session) else { return };
        if self.policy.once.contains(rule) {
            notes.already_reported.insert(rule);
            for side in Side::BOTH {
                notes.sides[side].rules -= notes.already_reported;
            }
        }
        let inspection = &mut notes.sides[table.side];
        if severity > Severity::Info {
            inspection.recent.retain(|(earlier, _)| *earlier != rule);
            inspection.recent.push((rule, time));
        }
        match inspection.findings.iter_mut().find(|(counted, _)| *counted == rule) {
            Some((_, count)) => *count += u64::from(!silenced),
            None => inspection.findings.push((rule, u64::from(!silenced))),
        }
    }
}
