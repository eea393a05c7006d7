//! Runs the rules over one message, and keeps the route state in step with it.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::ledger::{Affected, FlowTally, Ledger, Occasion};
use super::report::Limit;
use crate::config::{Config, Severity};
use crate::message::attribute::NEXT_HOP;
use crate::message::nlri::{Block, Route};
use crate::message::path::Width;
use crate::message::update::Update;
use crate::routes::Routes;
use crate::routes::attributes::Attributes;
use crate::rules::{Action, Check, Hit, RuleIndex, Say, Selection, Subject};
use crate::session::{FlowId, Link, WidthReading};
use crate::stream::Patience;
use crate::time::Time;

/// Everything that is shared between sessions.
pub struct Judge {
    pub config: Config,
    pub selection: Selection,
    pub ledger: Ledger,
    /// `None` without `--routes`, and after their limit was reached.
    pub routes: Option<Routes>,
    /// Cross-session findings by direction. They come too late for the session's own tally.
    pub late_tallies: HashMap<FlowId, FlowTally>,
    pub patience: Patience,
    /// The clock for timers.
    pub now: Time,
    sessions: u64,
    scratch: Vec<u8>,
}

/// One direction of a session, as a message on it is judged.
pub struct Flow<'a> {
    pub link: &'a Arc<Link>,
    pub tally: &'a mut FlowTally,
    /// The rules that apply here and have not had their say.
    pub rules: u64,
    pub ongoing: bool,
    pub time: Time,
    pub message: &'a [u8],
}

/// What judging a message came to.
#[derive(Clone, Copy, Default)]
pub struct Verdict {
    pub fired: u64,
    /// The last rule that fired as a warning or an error.
    pub serious: Option<&'static str>,
}

fn run(rule: RuleIndex, subject: &Subject<'_>, say: Say) -> Option<Hit> {
    match rule.rule().check {
        Check::Path(_, check) | Check::Route(_, check) | Check::Update(_, check) => check(subject, say),
        _ => None,
    }
}

impl Judge {
    pub fn new(config: Config, patience: Patience) -> Self {
        let mut ledger = Ledger::new();
        ledger.configure(&config);
        Self {
            selection: Selection::new(&config),
            ledger,
            routes: config.routes.then(Routes::default),
            late_tallies: HashMap::default(),
            config,
            patience,
            now: Time::default(),
            sessions: 0,
            scratch: Vec::new(),
        }
    }

    pub fn next_session(&mut self) -> u64 {
        self.sessions += 1;
        self.sessions
    }

    /// The rules worth running in one direction.
    pub fn rules_for(&self, link: &Link) -> u64 {
        let for_tables = if self.routes.is_some() { self.selection.dropping } else { 0 };
        Selection::applicable(link, &self.config) & (self.selection.enabled | for_tables)
    }

    /// Runs the rules that look at something other than an UPDATE.
    pub fn other(&mut self, flow: Flow<'_>, check: impl Fn(&Config, Check, Say) -> Option<Hit>) -> Verdict {
        let Flow { link, tally, rules, ongoing, time, message } = flow;
        let occasion = Occasion { link, time, message, path: None, affected: Affected::Nothing, ongoing };
        let mut verdict = Verdict::default();
        for rule in RuleIndex::each(rules & self.selection.others & self.selection.enabled) {
            let check = |say| check(&self.config, rule.rule().check, say);
            if let Some(hit) = check(Say(false)) {
                let recorded = self.ledger.record(&self.selection, Some(tally), (rule, &hit), &occasion, check);
                verdict.note(rule, recorded.severity);
            }
        }
        verdict
    }

    #[inline]
    pub fn update(
        &mut self,
        flow: Flow<'_>,
        update: &Update<'_>,
        blocks: &[Option<Block<'_>>; 4],
        reading: WidthReading,
        stored: bool,
    ) -> Verdict {
        let Flow { link, tally, mut rules, ongoing, time, message } = flow;
        let (selection, announces) = (&self.selection, update.announces());
        rules &= match (stored, announces) {
            (true, _) => selection.stored,
            (false, true) => selection.announcements,
            (false, false) => selection.withdrawals,
        };
        let stated_width = if let WidthReading::Stated(width) = reading { Some(width) } else { None };
        let unread = Subject {
            config: &self.config,
            link,
            update,
            blocks,
            stated_width,
            as_path: None,
            path: None,
            malformed: None,
        };
        let width = match reading {
            WidthReading::Stated(width) | WidthReading::Inferred(width) | WidthReading::Ambiguous(Some(width)) => width,
            // With nothing to go by, only what holds at both widths is reported.
            WidthReading::Ambiguous(None) => {
                let narrow = unread.read_path(Width::Two, &mut self.scratch);
                rules = RuleIndex::each(rules)
                    .filter(|&rule| run(rule, &narrow, Say(false)).is_some())
                    .map(RuleIndex::bit)
                    .sum();
                self.ledger.totals.undecided += 1;
                Width::Four
            }
        };
        let subject = unread.read_path(width, &mut self.scratch);
        let (mut verdict, mut followed, mut ignored) = (Verdict::default(), 0, [None; 2]);
        for rule in RuleIndex::each(rules & selection.triggered(subject.traits())) {
            let Some(hit) = run(rule, &subject, Say(false)) else { continue };
            let (is_set_rule, mut heeded) = (selection.sets & rule.bit() != 0, false);
            if selection.enabled & rule.bit() != 0 {
                let affected = if announces { Affected::Announced(blocks) } else { Affected::Nothing };
                let occasion = Occasion { link, time, message, path: subject.path, affected, ongoing };
                let recorded =
                    self.ledger.record(selection, Some(tally), (rule, &hit), &occasion, |say| run(rule, &subject, say));
                verdict.note(rule, recorded.severity);
                followed |= if recorded.followed { rule.bit() } else { 0 };
                heeded = !recorded.silenced;
            }
            // Silencing a rule against sets is the opt-out that RFC 9774 §3 allows.
            if hit.effect.map_or(rule.rule().action, |(_, action)| action) >= Action::IgnoreRoute
                && (heeded || !is_set_rule)
            {
                ignored[usize::from(is_set_rule)].get_or_insert(rule.0);
            }
        }

        if ongoing && self.ledger.alerts.may_clear(link.flow, blocks) {
            self.ledger.alerts.set_time(time);
            for block in blocks.iter().flatten() {
                self.ledger.alerts.clear(link.flow, block.routes(), if block.withdrawn { 0 } else { followed });
            }
            self.ledger.collect_alerts();
        }
        if let Some(routes) = self.routes.as_mut().filter(|_| ongoing) {
            let kept = if self.config.sensor.evidence.is_some() { message } else { &[] };
            store(routes, &subject, ignored, kept, time);
            if routes.len() > self.config.limits.routes {
                self.routes = None;
                self.ledger.reach(Limit::Routes);
            }
        }
        verdict
    }

    /// Runs the cross-session rules over the announcements that have waited long enough.
    /// `stalled` says that some stream is holding bytes back.
    pub fn cross_check(&mut self, now: Time, stalled: bool) {
        let delay = self.cross_delay();
        let Some(routes) = &mut self.routes else { return };
        let rules = self.selection.others & self.selection.enabled;
        loop {
            // Any gap would have been given up on within the delay, so only an early check has to care.
            let early = routes.deadline(delay).is_some_and(|deadline| deadline > now);
            let Some(announcement) = routes.next_due(now, delay) else { return };
            let sent = routes.sent(&announcement, early && stalled);
            let Some(link) = sent.clone().next().map(|sent| sent.link) else { continue };
            for rule in RuleIndex::each(rules) {
                let Check::Sent(check) = rule.rule().check else { continue };
                if !rule.rule().applies(link, &self.config) {
                    continue;
                }
                let faulty: Vec<_> = sent.clone().filter(|sent| check(*sent, Say(false)).is_some()).collect();
                let Some(&first) = faulty.first() else { continue };
                let all: Vec<Route> = faulty.iter().map(|sent| sent.route).collect();
                let standing: Vec<Route> = faulty.iter().filter(|sent| sent.stands()).map(|sent| sent.route).collect();
                let occasion = Occasion {
                    link,
                    time: announcement.time,
                    message: &announcement.message,
                    path: Some(announcement.attributes.path()),
                    affected: Affected::Listed(&all, &standing),
                    ongoing: true,
                };
                let tally = routes.tables.slot(link.flow).map(|_| self.late_tallies.entry(link.flow).or_default());
                self.ledger.record(&self.selection, tally, (rule, &Hit::default()), &occasion, |say| check(first, say));
            }
        }
    }

    pub fn cross_delay(&self) -> std::time::Duration {
        self.patience.long + self.patience.brief * 2
    }
}

impl Verdict {
    fn note(&mut self, rule: RuleIndex, severity: Severity) {
        self.fired |= rule.bit();
        if severity > Severity::Info {
            self.serious = Some(rule.rule().id);
        }
    }
}

/// Applies an UPDATE to the route tables. `ignored` holds the rules for which the receiver drops its routes.
fn store(routes: &mut Routes, subject: &Subject<'_>, ignored: [Option<u8>; 2], message: &[u8], time: Time) {
    let (update, flow) = (subject.update, subject.link.flow);
    let [old, old_mp, classic, reach] = *subject.blocks;
    old.into_iter().chain(old_mp).flat_map(Block::routes).for_each(|route| routes.withdraw(flow, route));
    let next_hops =
        [update.word(NEXT_HOP).map(|bits| IpAddr::V4(bits.into())), update.reach.and_then(|reach| reach.address())];
    for (block, next_hop) in [classic, reach].into_iter().zip(next_hops) {
        if let Some(block) = block.filter(|block| block.family.has_prefixes()) {
            let mut attributes = Attributes::new(update, subject.path, next_hop);
            [attributes.ignored_for, attributes.set_ignored_for] = ignored;
            routes.announce(flow, block.routes().collect(), attributes, message, time);
        }
    }
    if let Some(family) = update.end_of_rib() {
        routes.end_of_rib(flow, family);
    }
}
