//! Runs the single-message rules.

use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::{AsPath, Block, Blocks, Route, Update, Width, WidthReading, header};

use super::offer::{NoTables, Offer, offered};
use super::rule::{Opening, Subject};
use super::{Check, Detail, FindingDraft, Policy, RuleIndex, RuleSet, Triggers, Whole};
use crate::records::{Action, Severity};
use crate::session::{Direction, ReadUpdate};

/// What the rules make of one UPDATE, or of one of its routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// The rules that are on and that the UPDATE breaks.
    pub broken: RuleSet,
    /// The broken rules that are more than info, that are errors, that raise an alert, and that end the session.
    pub serious: RuleSet,
    pub errors: RuleSet,
    pub alerting: RuleSet,
    pub resetting: RuleSet,
    /// The rules for which the receiver must drop its routes, whether they are on or not.
    pub dropping: RuleSet,
    /// What the sender receives can change this verdict.
    pub rests_on_inputs: bool,
}

impl Verdict {
    pub const CLEAN: Self = {
        let none = RuleSet::EMPTY;
        Self {
            broken: none,
            serious: none,
            errors: none,
            alerting: none,
            resetting: none,
            dropping: none,
            rests_on_inputs: false,
        }
    };

    /// Runs these rules.
    #[inline]
    pub fn of(policy: &Policy, direction: &Direction, mut rules: RuleSet, readable: Readable<'_>) -> Self {
        let mut scratch = Vec::new();
        // With nothing to go by, only what holds at both widths is reported.
        if readable.width == WidthReading::Ambiguous(None) {
            let narrow = Readable { width: WidthReading::Inferred(Width::Two), ..readable };
            let narrow = subject(policy, direction, narrow, &mut scratch);
            rules = rules.iter().filter(|rule| run(*rule, &narrow, Detail::Verdict).is_some()).collect();
        }
        let subject = subject(policy, direction, readable, &mut scratch);
        let mut verdict = Self::CLEAN;
        for rule in rules.iter() {
            if let Some(draft) = run(rule, &subject, Detail::Verdict) {
                verdict.add(rule, &draft, policy);
            }
        }
        verdict
    }

    /// Both verdicts together.
    pub fn with(self, other: &Self) -> Self {
        Self {
            broken: self.broken | other.broken,
            serious: self.serious | other.serious,
            errors: self.errors | other.errors,
            alerting: self.alerting | other.alerting,
            resetting: self.resetting | other.resetting,
            dropping: self.dropping | other.dropping,
            rests_on_inputs: self.rests_on_inputs || other.rests_on_inputs,
        }
    }

    #[inline]
    pub(super) fn add(&mut self, rule: RuleIndex, draft: &FindingDraft, policy: &Policy) {
        let (usual, action) = draft.effect_of(rule.rule());
        let only = |holds: bool| if holds { rule.into() } else { RuleSet::EMPTY };
        self.dropping |= only(action >= Action::IgnoreRoute);
        if policy.enabled.contains(rule) {
            let severity = policy.severity(rule, usual);
            self.broken.insert(rule);
            self.serious |= only(severity > Severity::Info);
            self.errors |= only(severity == Severity::Error);
            self.alerting |= only(severity >= policy.alerting);
            self.resetting |= only(action == Action::SessionReset);
        }
    }

    pub fn severity(&self, rule: RuleIndex) -> Severity {
        Severity::of(self.serious.contains(rule), self.errors.contains(rule))
    }
}

#[inline]
fn run(rule: RuleIndex, subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    match rule.rule().check {
        Check::Path(_, check) | Check::Route(_, check) | Check::Update(_, check) => check(subject, detail),
        _ => None,
    }
}

/// An UPDATE, with how its prefixes and its path are to be read.
#[derive(Clone, Copy)]
pub struct Readable<'a> {
    pub update: &'a Update<'a>,
    pub blocks: &'a Blocks<'a>,
    pub width: WidthReading,
}

impl<'a> From<&ReadUpdate<'a>> for Readable<'a> {
    #[inline]
    fn from(read: &ReadUpdate<'a>) -> Self {
        Self { update: read.update, blocks: read.blocks, width: read.reading }
    }
}

/// `scratch` is room for the path after merging AS4_PATH.
#[inline]
fn subject<'a>(
    policy: &'a Policy,
    direction: &'a Direction,
    Readable { update, blocks, width }: Readable<'a>,
    scratch: &'a mut Vec<u8>,
) -> Subject<'a> {
    let parsed = update.as_path(width.width());
    let as_path = parsed.and_then(Result::ok);
    Subject {
        settings: &policy.settings,
        direction,
        update,
        blocks,
        stated_width: if let WidthReading::Stated(width) = width { Some(width) } else { None },
        as_path,
        path: as_path.map(|path| update.merge(path, width.width(), scratch)),
        malformed: parsed.and_then(Result::err),
    }
}

impl Triggers {
    /// The rules that an UPDATE gives a reason to run. Most give none.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a call would copy the message's view for each UPDATE")]
    pub fn triggered(&self, policy: &Policy, direction: &Direction, readable: Readable<'_>) -> RuleSet {
        let triggered = self.rules & policy.triggered(self.traits(readable, &policy.settings));
        debug_assert_eq!(
            Verdict::of(policy, direction, (self.rules & policy.announcements) - triggered, readable),
            Verdict::CLEAN,
            "a rule fires without its trigger"
        );
        triggered
    }
}

/// One rule's draft in full, and the path after merging AS4_PATH, for which `scratch` is the room.
pub fn draft_in_update<'a>(
    policy: &'a Policy,
    direction: &'a Direction,
    rule: RuleIndex,
    readable: Readable<'a>,
    scratch: &'a mut Vec<u8>,
) -> Option<(FindingDraft, Option<AsPath<'a>>)> {
    if policy.by_route.contains(rule) {
        let offer = Offer::in_update(policy, direction, readable, &NoTables, scratch)?;
        let routes: Vec<Route> = offered(readable.blocks).flat_map(Block::routes).collect();
        return Some((offer.draft(rule, &routes)?, Some(offer.path)));
    }
    let subject = subject(policy, direction, readable, scratch);
    Some((run(rule, &subject, Detail::Full)?, subject.path))
}

/// [`draft_in_update`], with the path as text.
pub fn explain_update(
    policy: &Policy,
    direction: &Direction,
    rule: RuleIndex,
    readable: Readable<'_>,
) -> Option<(FindingDraft, Option<String>)> {
    let mut scratch = Vec::new();
    draft_in_update(policy, direction, rule, readable, &mut scratch)
        .map(|(draft, path)| (draft, path.map(|path| path.to_string())))
}

/// Runs one rule on a message as a whole, or on a header that begins none.
/// `second` says that an OPEN came after the other end's.
pub fn judge_message(policy: &Policy, rule: RuleIndex, whole: &Whole<'_>, second: bool) -> Option<FindingDraft> {
    let direction = whole.direction;
    let head = whole.message.first_chunk::<HEADER_LEN>()?;
    match (rule.rule().check, header::parse(head)) {
        (Check::Header(check), None) => check(head, Detail::Full),
        (Check::Message(check), Some(_)) => check(whole, Detail::Full),
        (Check::Open(check), Some((_, header::OPEN))) => {
            let earlier = direction.receiver.open.as_deref().filter(|_| second);
            check(
                &Opening { settings: &policy.settings, direction, open: direction.sender.open.as_deref()?, earlier },
                Detail::Full,
            )
        }
        _ => None,
    }
}
