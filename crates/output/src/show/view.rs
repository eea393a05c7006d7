//! A logged message, read again as it was read then.

use std::ops::Range;

use bgp_inspect_engine::engine::log::{LogEntry, Shape};
use bgp_inspect_engine::records::{Finding, MessageKind};
use bgp_inspect_engine::rules;
use bgp_inspect_engine::rules::{Policy, RuleIndex};
use bgp_inspect_wire::{AsPath, Block, Blocks, HEADER_LEN, Route, Update, header};

pub struct MessageView<'a> {
    pub logged: LogEntry<'a>,
    pub kind: MessageKind,
    pub update: Option<&'a Update<'a>>,
    pub blocks: Blocks<'a>,
    /// After merging AS4_PATH.
    pub path: Option<AsPath<'a>>,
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
    pub fn new(logged: LogEntry<'a>, update: Option<&'a Update<'a>>, scratch: &'a mut Vec<u8>) -> Self {
        let blocks = update.map_or([None; 4], |update| logged.reading.blocks(update, logged.direction));
        let path = update.and_then(|update| update.merged_path(logged.reading.width.width(), scratch));
        Self { logged, kind: kind_of(&logged), update, blocks, path }
    }

    pub fn runs(&self) -> impl Iterator<Item = Block<'a>> + Clone {
        self.blocks.iter().flatten().copied()
    }

    /// The findings that `scan` would show, and those of the rules that are `named` however slight.
    #[inline]
    pub fn findings(&self, policy: &Policy, named: &[String]) -> Vec<Marked> {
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
            let is_silenced = RuleIndex::named(&finding.rule).is_some_and(|rule| self.is_silenced(rule, policy));
            !is_silenced
                && (finding.severity >= policy.settings.min_severity || named.iter().any(|rule| finding.rule == *rule))
        };
        let explained = self.logged.broken.iter().filter_map(|rule| self.explain(rule, policy));
        self.logged.findings().map(whole).chain(explained).filter(is_wanted).collect()
    }

    fn is_silenced(&self, rule: RuleIndex, policy: &Policy) -> bool {
        let covers = |route: Option<Route>| {
            policy.silences.covering(self.logged.direction, route.map(|route| route.prefix)).contains(rule)
        };
        let mut routes = self.runs().filter(|block| !block.withdrawn).flat_map(Block::routes).peekable();
        !policy.silences.is_empty() && if routes.peek().is_none() { covers(None) } else { routes.map(Some).all(covers) }
    }

    fn explain(&self, rule: RuleIndex, policy: &Policy) -> Option<Marked> {
        let LogEntry { direction, reading, bytes, time, .. } = self.logged;
        let update = self.update?;
        let judge =
            |block: Block<'a>| Block { malformed: block.family.has_routes() && !block.is_well_formed(), ..block };
        let blocks = self.blocks.map(|block| block.map(judge));
        // The settings may have changed since, so that the rule no longer has words for it.
        let draft = rules::draft_in_update(
            policy,
            direction,
            rule,
            rules::Readable { update, blocks: &blocks, width: reading.width },
            &mut Vec::new(),
        )
        .map(|(draft, _)| draft);
        let draft = draft.unwrap_or_else(|| rules::FindingDraft {
            message: rule.rule().text.what.to_owned(),
            ..rules::FindingDraft::default()
        });
        let marks = rules::offending(
            rule.rule(),
            &draft,
            bytes,
            rules::Readable { update, blocks: &blocks, width: reading.width },
        );
        Some(Marked { finding: Finding::new(policy, direction, rule, draft, time), marks })
    }
}
