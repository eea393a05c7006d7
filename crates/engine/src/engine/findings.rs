//! From a message to findings: the rules judge it, the tables take it, and each finding is counted and handed on.

use std::sync::Arc;

use bgp_inspect_wire::attribute::CLUSTER_LIST;
use bgp_inspect_wire::{
    AsPath, Block, Encoding, Family, HEADER_LEN, Notification, Prefix, Route, Side, Time, Update, WidthReading,
};
use bytes::Bytes;

use super::log::Shape;
use super::outbox::Event;
use super::pipeline::{Pipeline, Scratch};
use super::recent_updates::{RecentUpdate, RecentUpdates};
use crate::alerts::RawFinding;
use crate::records::{Ends, Finding, Tier};
use crate::rib::{AdjRibId, Applied, CrossFinding, Judged, Repeats};
use crate::rules::{
    Basis, Check, Evidence, FindingDraft, NoTables, Offer, Policy, Readable, RuleIndex, RuleSet, Surroundings, Verdict,
    Violation, Whole, draft_in_update, judge_message, offered,
};
use crate::session::{Arrival, Direction, Message, ReadUpdate, Reading, Session};

/// The rules that look at this kind of UPDATE.
#[inline]
fn scope(read: &ReadUpdate<'_>, policy: &Policy) -> RuleSet {
    match read.message.arrival {
        Arrival::Dumped { .. } => policy.dumped,
        _ if read.update.announces() => policy.announcements,
        _ => policy.withdrawals,
    }
}

/// A finding's draft in full, and the path after merging AS4_PATH, for which `scratch` is the room.
#[inline]
fn draft_for<'a>(
    raw: &RawFinding<'a>,
    read: &ReadUpdate<'a>,
    policy: &'a Policy,
    tables: &'a dyn Surroundings,
    scratch: &'a mut Vec<u8>,
) -> Option<(FindingDraft, Option<AsPath<'a>>)> {
    if raw.routes.is_empty() || !policy.by_route.contains(raw.rule) {
        return draft_in_update(policy, raw.direction, raw.rule, read.into(), scratch);
    }
    let offer = Offer::in_update(policy, raw.direction, read.into(), tables, scratch)?;
    Some((offer.draft(raw.rule, raw.routes)?, Some(offer.path)))
}

impl Pipeline {
    /// Every UPDATE comes through here. One that triggers no rule is only logged and applied.
    #[inline]
    pub fn inspect_update(&mut self, session: &Session, read: &ReadUpdate<'_>) {
        let table = AdjRibId { session: session.id, side: read.message.side };
        let direction = &session.directions[table.side];
        let Some(inspection) = self.inspections.get_mut(table) else { return };
        let triggered = inspection.triggers.triggered(&self.policy, direction, read.into());
        let by_route = inspection.triggers.rules & self.policy.by_route;
        if session.messages[table.side].update == 1 {
            self.peerings.review(session, true, self.rib.tables().clocks);
        }
        if !self.peerings.ignored {
            self.senders.count(table, direction);
        }
        if self.refreshes.is_waiting() {
            self.refreshes.note_update(table, read, self.rib.tables().clocks.now);
        }
        if read.update.has(CLUSTER_LIST) && !std::mem::replace(&mut inspection.reflects, true) {
            self.peerings.note_reflection(direction);
        }
        let has_verdicts = !by_route.is_empty() && self.judge_routes(session, read, by_route);
        if has_verdicts || !triggered.is_empty() || RecentUpdates::is_unusual(read.update) || read.is_undecided() {
            return self.judge(session, read, triggered, None);
        }
        if let Some(log) = &mut self.log {
            log.push_update(direction, read, RuleSet::EMPTY, false);
        }
        if !session.is_ended() {
            self.rib.apply(
                table,
                &Judged { read, verdict: &Verdict::CLEAN, by_route: &[], again: false },
                &self.policy,
            );
            self.settle();
        }
    }

    /// An UPDATE that was judged at no known AS width is judged again. Only what is new is reported.
    pub fn inspect_again(&mut self, session: &Session, read: &ReadUpdate<'_>) {
        let direction = &session.directions[read.message.side];
        let Some(sides) = self.inspections.get(session.id) else { return };
        let rules = sides[read.message.side].triggers.rules & scope(read, &self.policy);
        let before = Verdict::of(
            &self.policy,
            direction,
            rules,
            Readable { width: WidthReading::Ambiguous(None), ..read.into() },
        );
        self.judge_routes(session, read, sides[read.message.side].triggers.rules & self.policy.by_route);
        self.judge(session, read, rules, Some(before.broken));
    }

    /// Runs rules on each route by itself. Returns whether that has left verdicts for [`Self::judge`].
    #[inline(never)]
    fn judge_routes(&mut self, session: &Session, read: &ReadUpdate<'_>, rules: RuleSet) -> bool {
        let side = read.message.side;
        let Scratch { path, offered: routes, verdicts, .. } = &mut self.scratch;
        routes.clear();
        offered(read.blocks).for_each(|block| block.append_routes(routes));
        self.rib.beside(AdjRibId { session: session.id, side }, |tables| {
            if let Some(offer) = Offer::in_update(&self.policy, &session.directions[side], read.into(), tables, path) {
                tables.judge(&offer, rules, routes, verdicts);
            }
        });
        !verdicts.is_empty()
    }

    /// Runs rules on an UPDATE, and applies it. `known` are those that it was found to break before, if it is judged again.
    #[inline(never)]
    fn judge(&mut self, session: &Session, read: &ReadUpdate<'_>, rules: RuleSet, known: Option<RuleSet>) {
        let policy = &self.policy;
        let table = AdjRibId { session: session.id, side: read.message.side };
        let direction = &session.directions[table.side];
        let common = &Verdict::of(policy, direction, rules & scope(read, policy), read.into());
        let verdict = &self.scratch.verdicts.iter().fold(*common, Verdict::with);
        let news = verdict.broken - known.unwrap_or_default();
        let again = known.is_some();
        self.inspections.totals.undecided += u64::from(read.is_undecided());
        if (!verdict.serious.is_empty() || RecentUpdates::is_unusual(read.update))
            && !read.message.bytes.is_empty()
            && let Some(inspection) = self.inspections.get_mut(table)
        {
            inspection.recent_updates.note(read, verdict.serious);
        }
        if let Some(log) = self.log.as_mut().filter(|_| !again || !news.is_empty()) {
            log.push_update(direction, read, news, again);
        }
        let mut repeats = None;
        if self.rib.has_views() && !news.is_empty() {
            let is_followed = Block::announced(read.blocks).any(|block| block.family.has_routes());
            let kept = if is_followed { verdict.alerting - policy.per_message } else { RuleSet::EMPTY };
            repeats = Repeats::find(self.rib.tables(), table, read.blocks, verdict.broken - kept);
        }
        let applied = if session.is_ended() {
            Applied::default()
        } else {
            let differs = verdict.alerting != common.alerting || verdict.rests_on_inputs;
            let by_route = if differs { &self.scratch.verdicts[..] } else { &[] };
            self.rib.apply(table, &Judged { read, verdict: common, by_route, again }, policy)
        };
        for rule in news.iter() {
            let severity = verdict.severity(rule);
            let raw =
                RawFinding { table, direction, rule, severity, time: read.message.time, routes: &[], incident: true };
            let policy = &self.policy;
            if repeats.as_ref().is_some_and(|repeats| repeats.covers_all(rule)) {
                self.inspections.totals.repeats += 1;
            } else if severity < policy.alerting.min(policy.settings.min_severity) && !policy.silences.may_cover(rule) {
                self.inspections.count(&raw, false, policy);
            } else {
                self.record_update(session, read, &raw, verdict, applied, repeats.as_ref());
            }
        }
        self.scratch.verdicts.clear();
        self.settle();
    }

    /// Gives a finding in an UPDATE its routes, and records it.
    #[inline(never)]
    fn record_update(
        &mut self,
        session: &Session,
        read: &ReadUpdate<'_>,
        raw: &RawFinding<'_>,
        verdict: &Verdict,
        applied: Applied,
        repeats: Option<&Repeats>,
    ) {
        let RawFinding { table, direction, rule, time, .. } = *raw;
        let Message { arrival, bytes, .. } = *read.message;
        let mut routes = std::mem::take(&mut self.scratch.routes);
        let mut families = std::mem::take(&mut self.scratch.families);
        routes.clear();
        families.clear();
        if self.policy.by_route.contains(rule) {
            let each = self.scratch.offered.iter().zip(&self.scratch.verdicts);
            routes.extend(each.filter(|(_, verdict)| verdict.broken.contains(rule)).map(|(route, _)| *route));
            families.extend(routes.iter().map(|route| route.prefix.family));
        } else {
            for block in Block::announced(read.blocks) {
                block.append_routes(&mut routes);
                families.push(block.family);
            }
        }
        families.dedup();
        if let Some(repeats) = repeats.filter(|_| !routes.is_empty()) {
            routes.retain(|route| !repeats.covers(rule, route));
            if routes.is_empty() {
                self.inspections.totals.repeats += 1;
                return;
            }
        }
        let lasting = verdict.alerting.contains(rule) && !self.policy.per_message.contains(rule) && !session.is_ended();
        let is_untraced =
            |family: &Family| lasting && (!arrival.is_followed_in(*family) || applied.overflowed.contains(rule));
        let stands = lasting && (applied.stands || families.iter().any(is_untraced));
        let raw = RawFinding { routes: &routes, incident: !stands || verdict.resetting.contains(rule), ..*raw };
        let describe = |policy: &Policy, tables: &dyn Surroundings, routes: &[Route]| {
            let mut scratch = Vec::new();
            let (draft, path) = draft_for(&RawFinding { routes, ..raw }, read, policy, tables, &mut scratch)?;
            let finding = Finding::new(policy, direction, rule, draft, time);
            Some(finding.with_routes(path.map(|path| path.to_string()), routes, &families).with_keyed(read.blocks))
        };
        let keep = |finding| {
            raw.violation(finding, Basis::Update(read.reading, read.reading().path_ids), Bytes::copy_from_slice(bytes))
        };
        for family in families.iter().copied().filter(is_untraced) {
            self.rib.add_untraced(table, rule, Some(family), || describe(&self.policy, &NoTables, &[]).map(keep));
        }
        // A series holds no text, which a keyed route would need.
        let in_series = Some(read).filter(|_| !families.iter().any(|family| family.is_keyed()));
        self.record(&raw, in_series, describe, keep);
        self.scratch.routes = routes;
        self.scratch.families = families;
    }

    /// Runs the rules for an OPEN, a NOTIFICATION, a long message or a bad header.
    pub fn inspect_message(&mut self, session: &Session, side: Side, message: &[u8], time: Time) {
        let table = AdjRibId { session: session.id, side };
        let direction = &session.directions[side];
        let Some(sides) = self.inspections.get(session.id) else { return };
        let [broken_here, broken_there] = [side, side.other()].map(|side| sides[side].lately_broken(time));
        let whole = Whole { direction, message, broken_here: &broken_here, broken_there: &broken_there };
        let second = session.first_to_open != Some(side);
        for rule in (sides[side].triggers.rules & self.policy.enabled).iter() {
            let Some(draft) = judge_message(&self.policy, rule, &whole, second) else { continue };
            let in_open = matches!(rule.rule().check, Check::Open(_));
            let basis = if in_open { Basis::Open { second } } else { Basis::Settled(draft.effect_of(rule.rule()).0) };
            let finding = Finding {
                ends: Ends::of_message(direction, message),
                ..Finding::new(&self.policy, direction, rule, draft, time)
            };
            let (finding, context) = self.trace(session, side, message, finding);
            let raw = RawFinding::of(&finding, table, direction, rule, true);
            if let Some(log) = &mut self.log {
                log.attach(finding.clone());
            }
            let keep = |finding| Violation {
                context: context.clone(),
                ..raw.violation(finding, basis, Bytes::copy_from_slice(message))
            };
            // A reported session that is not up has no end to wait for.
            let lasts = if direction.monitored.is_some() { session.is_up() } else { !session.is_ended() };
            if in_open && finding.severity >= self.policy.alerting && lasts {
                self.rib.open(session, &self.policy);
                self.rib.add_untraced(table, rule, None, || Some(keep(finding.clone())));
            }
            if self.reported.repeats(direction, rule, message, self.rib.has_views()) {
                self.inspections.totals.repeats += 1;
            } else {
                self.record(&raw, None, |_, _, _| Some(finding.clone()), keep);
            }
        }
    }

    /// Gives a NOTIFICATION's finding the routes of the UPDATE that it answers, and returns that as evidence.
    fn trace(&self, session: &Session, side: Side, message: &[u8], finding: Finding) -> (Finding, Vec<Evidence>) {
        let culprit = || {
            let notification = Notification::parse(message).filter(|_| finding.rule == "notification")?;
            let follows = finding.follows.as_deref().and_then(RuleIndex::named);
            self.inspections.get(session.id)?[side.other()].recent_updates.culprit(&notification, follows, finding.time)
        };
        let Some(RecentUpdate { bytes, reading, .. }) = culprit() else { return (finding, Vec::new()) };
        let direction = &session.directions[side.other()];
        let update = Update::parse(&bytes[HEADER_LEN..]);
        let blocks = reading.blocks(&update, direction);
        let routes: Vec<Route> = Block::announced(&blocks).flat_map(Block::routes).collect();
        let families: Vec<Family> = Block::announced(&blocks).map(|block| block.family).collect();
        let path = update.merged_path(reading.width.width(), &mut Vec::new()).map(|path| path.to_string());
        let evidence = Evidence { direction: Arc::clone(direction), message: bytes.clone() };
        (finding.with_routes(path, &routes, &families).with_keyed(&blocks), vec![evidence])
    }

    /// Finds the faults that new settings make of a standing session's OPENs. That makes no findings.
    pub fn rejudge_opens(&mut self, session: &Session) {
        let is_judged = session.is_up() && !session.facts().is_only_a_view();
        let Some(sides) = self.inspections.get(session.id).filter(|_| is_judged) else { return };
        for direction in session.directions.iter() {
            let Some(open) = &direction.sender.open else { continue };
            let table = AdjRibId { session: session.id, side: direction.side };
            let whole = Whole { direction, message: &open.bytes, broken_here: &[], broken_there: &[] };
            let second = session.first_to_open == Some(direction.side.other());
            let rules = sides[direction.side].triggers.rules & self.policy.enabled;
            for rule in rules.iter().filter(|rule| matches!(rule.rule().check, Check::Open(_))) {
                let Some(draft) = judge_message(&self.policy, rule, &whole, second) else { continue };
                let finding = Finding::new(&self.policy, direction, rule, draft, self.clocks().time);
                if finding.severity >= self.policy.alerting {
                    let raw = RawFinding::of(&finding, table, direction, rule, false);
                    let violation = raw.violation(finding, Basis::Open { second }, Bytes::copy_from_slice(&open.bytes));
                    self.rib.add_untraced(table, rule, None, || Some(violation));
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
        let raw = RawFinding::of(&finding, table, direction, rule, !session.is_up());
        let keep = |finding| raw.violation(finding, basis, Bytes::new());
        if session.is_up() && finding.severity >= self.policy.alerting {
            self.rib.add_untraced(table, rule, None, || Some(keep(finding.clone())));
        }
        self.record(&raw, None, |_, _, _| Some(finding.clone()), keep);
        self.settle();
    }

    pub fn record_cross(&mut self, found: CrossFinding) {
        let CrossFinding { table, direction, rule, draft, time, routes, attributes, followed, message, context } =
            found;
        let basis = Basis::Settled(draft.effect_of(rule.rule()).0);
        let finding = Finding::new(&self.policy, &direction, rule, draft, time);
        let raw = RawFinding { routes: &routes, ..RawFinding::of(&finding, table, &direction, rule, !followed) };
        let describe = |routes: &[Route]| {
            let families: Vec<Family> = routes.iter().take(1).map(|route| route.prefix.family).collect();
            finding.clone().with_routes(Some(attributes.decode().path.to_string()), routes, &families)
        };
        if let Some(log) = self.log.as_mut().filter(|_| !message.is_empty()) {
            let Encoding { width, add_path, .. } = attributes.encoding;
            log.attach(describe(&routes));
            log.push(&direction, time, &message, Shape::Again, Reading { width, path_ids: [add_path; 4] });
        }
        let keep = |finding| Violation { context, ..raw.violation(finding, basis, message) };
        self.record(&raw, None, |_, _, routes| Some(describe(routes)), keep);
    }

    /// Counts a finding, and unless it is silenced hands it to the output and the alerts.
    /// The finding is put into words only if somebody will read them. With its `update`, it can be part of a series.
    fn record(
        &mut self,
        raw: &RawFinding<'_>,
        update: Option<&ReadUpdate<'_>>,
        describe: impl Fn(&Policy, &dyn Surroundings, &[Route]) -> Option<Finding>,
        keep: impl FnOnce(Finding) -> Violation,
    ) {
        let severity = raw.severity;
        let policy = &self.policy;
        let tables = &self.rib.surroundings(raw.table);
        let unsilenced = self.may_be_silenced(raw).then(|| self.unsilenced(raw));
        let silenced = matches!(unsilenced, Some(None));
        self.inspections.count(raw, silenced, policy);
        if silenced {
            return;
        }
        let unsilenced = unsilenced.flatten();
        let raw = &RawFinding { routes: unsilenced.as_deref().unwrap_or(raw.routes), ..*raw };
        if severity >= policy.settings.min_severity {
            if let Some(read) = update.filter(|_| self.outbox.counts_repeats) {
                let draft = || Some(draft_for(raw, read, policy, tables, &mut self.scratch.path)?.0);
                if !self.outbox.continue_series(raw, draft)
                    && let Some(first) = describe(policy, tables, raw.routes)
                {
                    self.outbox.begin_series(raw, first);
                }
            } else if let Some(finding) = describe(policy, tables, raw.routes) {
                self.outbox.push(Event::Finding(Box::new(finding)));
            }
        }
        if severity >= policy.alerting {
            self.alerts.note_finding(raw, self.clocks(), || describe(policy, tables, raw.routes).map(keep));
        }
    }

    #[inline]
    fn may_be_silenced(&self, raw: &RawFinding<'_>) -> bool {
        let silences = &self.policy.silences;
        silences.may_cover(raw.rule)
            && (self.policy.inheritable.contains(raw.rule)
                || silences.covering(raw.direction, None).contains(raw.rule)
                || raw.routes.iter().any(|route| silences.may_name(route.prefix)))
    }

    /// A finding's routes that are silenced neither on their own session nor where their fault came in.
    /// `None` if all of the finding is silenced.
    fn unsilenced(&self, raw: &RawFinding<'_>) -> Option<Vec<Route>> {
        let covers = |prefix: Option<Prefix>| self.policy.silences.covering(raw.direction, prefix).contains(raw.rule);
        let tables = self.rib.tables();
        let routes = tables.get(raw.table).map(|table| table.routes(&tables.shared));
        let is_heard = |route: &Route| {
            let marked = routes.and_then(|routes| routes.get_marked(*route));
            !covers(Some(route.prefix)) && marked.is_none_or(|entry| !entry.status.silenced.contains(raw.rule))
        };
        let heard: Vec<Route> = raw.routes.iter().copied().filter(is_heard).collect();
        let silenced = if raw.routes.is_empty() { covers(None) } else { heard.is_empty() };
        (!silenced).then_some(heard)
    }
}
