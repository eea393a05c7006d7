//! A logged message, read again as it was read then.

use std::ops::Range;

use bgp_inspect_engine::engine::log::{LogEntry, Shape};
use bgp_inspect_engine::records::{Finding, MessageKind};
use bgp_inspect_engine::rules;
use bgp_inspect_engine::rules::{Policy, RuleIndex};
use bgp_inspect_rpki::Validity;
use bgp_inspect_wire::{AsPath, Block, Blocks, HEADER_LEN, Route, Update, header};
use ipnet::IpNet;

pub struct MessageView<'a> {
    pub logged: LogEntry<'a>,
    pub kind: MessageKind,
    pub update: Option<&'a Update<'a>>,
    pub blocks: Blocks<'a>,
    /// After merging AS4_PATH.
    pub path: Option<AsPath<'a>>,
    /// The prefixes that were asked about. Text names only the routes within them, unless there are none.
    pub wanted: &'a [IpNet],
    policy: &'a Policy,
}

/// A finding, and the bytes of the message that it is about.
pub struct Marked {
    pub finding: Finding,
    pub marks: Vec<Range<usize>>,
}

fn kind_of(logged: &LogEntry<'_>) -> MessageKind {
    match (logged.shape, logged.bytes.get(HEADER_LEN - 1).copied()) {
        (Shape::Entry(..), _) => MessageKind::RibEntry,
        (Shape::BadHeader, _) => MessageKind::Malformed,
        (_, Some(header::UPDATE)) => MessageKind::Update,
        (_, Some(header::OPEN)) => MessageKind::Open,
        (_, Some(header::NOTIFICATION)) => MessageKind::Notification,
        (_, Some(header::KEEPALIVE)) => MessageKind::Keepalive,
        (_, Some(header::CAPABILITY)) => MessageKind::Capability,
        _ => MessageKind::RouteRefresh,
    }
}

#[inline]
pub fn update_of<'a>(logged: &LogEntry<'a>) -> Option<Update<'a>> {
    if let Shape::Entry(family, nlri) = logged.shape {
        let (list, nlri) = logged.bytes.split_at(logged.bytes.len() - usize::from(nlri));
        return Some(Update::stored(list, family, nlri));
    }
    (kind_of(logged) == MessageKind::Update).then(|| Update::parse(&logged.bytes[HEADER_LEN..]))
}

impl<'a> MessageView<'a> {
    #[inline]
    pub fn new(
        logged: LogEntry<'a>,
        update: Option<&'a Update<'a>>,
        policy: &'a Policy,
        scratch: &'a mut Vec<u8>,
    ) -> Self {
        let blocks = update.map_or([None; 4], |update| logged.reading.blocks(update, logged.direction));
        let path = update.and_then(|update| update.merged_path(logged.reading.width.width(), scratch));
        Self { logged, kind: kind_of(&logged), update, blocks, path, wanted: &[], policy }
    }

    pub fn runs(&self) -> impl Iterator<Item = Block<'a>> + Clone {
        self.blocks.iter().flatten().copied()
    }

    #[inline]
    pub fn is_wanted(&self, route: Route) -> bool {
        self.wanted.is_empty()
            || !route.prefix.is_ip()
            || self.wanted.iter().any(|wanted| wanted.contains(&route.prefix.net()))
    }

    /// The RPKI state of a route in one of the message's blocks, if it is announced and there is data.
    #[inline]
    pub fn validity(&self, route: Route, block: Block<'_>) -> Option<Validity> {
        self.policy.settings.rpki.as_ref().filter(|_| !block.withdrawn)?;
        rules::validity(&self.policy.settings, self.logged.direction, self.path?, route.prefix)
    }

    /// The same of the path, by ASPA.
    #[inline]
    pub fn path_validity(&self) -> Option<Validity> {
        let verification = rules::verification(&self.policy.settings, self.logged.direction, self.path?)?;
        rules::offered(&self.blocks).next().map(|_| verification.validity())
    }

    /// The announced routes that a finding is about, each with its bytes.
    fn routes_at_fault(&self, rule: RuleIndex) -> Vec<(Route, Block<'a>)> {
        let (Some(update), true) = (self.update, self.policy.by_route.contains(rule)) else {
            return Block::announced(&self.blocks).flat_map(Block::singles).collect();
        };
        let mut scratch = Vec::new();
        let readable = rules::Readable { update, blocks: &self.blocks, width: self.logged.reading.width };
        let offer =
            rules::Offer::in_update(self.policy, self.logged.direction, readable, &rules::NoTables, &mut scratch);
        let is_faulty =
            |(route, _): &(Route, Block<'_>)| offer.is_some_and(|offer| offer.draft(rule, &[*route]).is_some());
        rules::offered(&self.blocks).flat_map(Block::singles).filter(is_faulty).collect()
    }

    /// The findings that `scan` would show, and those of the rules that are `named` however slight.
    #[inline]
    pub fn findings(&self, named: &[String]) -> Vec<Marked> {
        let policy = self.policy;
        if self.logged.broken.is_empty() && self.logged.findings().next().is_none() {
            return Vec::new();
        }
        let whole = |finding: &Finding| {
            let marks = match self.kind {
                MessageKind::Malformed => Some(0..HEADER_LEN),
                _ if finding.rule == "message-too-long" => Some(header::MARKER_LEN..HEADER_LEN - 1),
                _ => self.update.is_none().then_some(HEADER_LEN..self.logged.bytes.len()),
            };
            Marked { finding: finding.clone(), marks: marks.into_iter().collect() }
        };
        let is_wanted = |Marked { finding, .. }: &Marked| {
            let is_silenced = RuleIndex::named(&finding.rule).is_some_and(|rule| self.is_silenced(rule));
            !is_silenced
                && (finding.severity >= policy.settings.min_severity || named.iter().any(|rule| finding.rule == *rule))
        };
        let explained = self.logged.broken.iter().filter_map(|rule| self.explain(rule));
        self.logged.findings().map(whole).chain(explained).filter(is_wanted).collect()
    }

    fn is_silenced(&self, rule: RuleIndex) -> bool {
        let silences = &self.policy.silences;
        let covers = |prefix| silences.covering(self.logged.direction, prefix).contains(rule);
        let covers_all = || {
            let routes = self.routes_at_fault(rule);
            if routes.is_empty() { covers(None) } else { routes.iter().all(|(route, _)| covers(Some(route.prefix))) }
        };
        !silences.is_empty() && covers_all()
    }

    fn explain(&self, rule: RuleIndex) -> Option<Marked> {
        let LogEntry { direction, reading, bytes, time, .. } = self.logged;
        let policy = self.policy;
        let judge =
            |block: Block<'a>| Block { malformed: block.family.has_routes() && !block.is_well_formed(), ..block };
        let blocks = self.blocks.map(|block| block.map(judge));
        let readable = rules::Readable { update: self.update?, blocks: &blocks, width: reading.width };
        let is_by_route = policy.by_route.contains(rule);
        // The settings may have changed since, so that the rule no longer has words for it. The RPKI changes all the
        // time, and a route is shown with today's state.
        let draft = match rules::draft_in_update(policy, direction, rule, readable, &mut Vec::new()) {
            Some((draft, _)) => draft,
            None if rule.rule().id == rules::RPKI_INVALID.id => return None,
            None => rules::FindingDraft { message: rule.rule().text.what.to_owned(), ..rules::FindingDraft::default() },
        };
        let marks = if is_by_route && draft.attribute.is_none() {
            self.routes_at_fault(rule).iter().map(|(_, own)| rules::range_in(bytes, own.bytes)).collect()
        } else {
            rules::offending(rule.rule(), &draft, bytes, readable)
        };
        Some(Marked { finding: Finding::new(policy, direction, rule, draft, time), marks })
    }
}
