//! What a configuration makes of the rules, worked out once: which run, how severe they are, and which are silenced.

use std::sync::Arc;

use bgp_inspect_wire::time::Time;

use super::confederation::{boundary, segments};
use super::{ALL, Check, FindingDraft, Rule, RuleIndex, RuleSet, Silences, errors, path, propagation, sets};
use crate::records::{Action, Severity};
use crate::session::Direction;
use crate::settings::Settings;

pub struct Policy {
    pub settings: Arc<Settings>,
    /// Of the settings that decide what is a fault.
    pub digest: u32,
    pub silences: Silences,
    pub enabled: RuleSet,
    /// The least severity that raises an alert.
    pub alerting: Severity,
    /// Rules that make a receiver drop a route. Route tables need their verdict even when they are off.
    pub dropping: RuleSet,
    /// The rules against sets, which an operator may opt out of (RFC 9774 §3).
    pub sets: RuleSet,
    /// Reported once for a session.
    pub once: RuleSet,
    /// About a message, rather than about any one of its routes.
    pub per_message: RuleSet,
    /// Faults that a router passes on with the path.
    pub inheritable: RuleSet,
    /// By what they look at: any UPDATE, an announcement, and a table dump's entry.
    pub withdrawals: RuleSet,
    pub announcements: RuleSet,
    pub dumped: RuleSet,
    /// The cross-session rules: those that read the inputs, the ones of them that read more specific routes, and
    /// those that read a route's history.
    pub sent: RuleSet,
    pub aggregates: RuleSet,
    pub changes: RuleSet,
    /// Those that a [`Screen`](super::Screen) answers for.
    pub(super) screened: RuleSet,
    overrides: Vec<Option<Severity>>,
    /// The traits that any rule names, and the rules that name each.
    traits: u64,
    by_trait: Box<[RuleSet; 64]>,
}

fn triggers(rule: &Rule) -> u64 {
    match rule.check {
        Check::Path(traits, _) | Check::Route(traits, _) | Check::Update(traits, _) => traits,
        _ => 0,
    }
}

impl Policy {
    pub fn new(settings: Arc<Settings>, time: Time) -> Self {
        let sets = RuleSet::of(&[&sets::AS_SET, &sets::AS_CONFED_SET, &sets::SET_IN_AS4_PATH]);
        let in_the_path = RuleSet::of(&[
            &sets::AGGREGATE_WITHOUT_ATOMIC,
            &segments::CONFED_SEGMENT_MISPLACED,
            &segments::CONFED_UNKNOWN_MEMBER,
            &path::four_octet::CONFED_SEGMENT_IN_AS4_PATH,
            &path::numbers::AS_ZERO,
            &path::numbers::RESERVED_AS_EXTERNAL,
        ]);
        let mut digest = flate2::Crc::new();
        let Settings { asn, members, member_as, routers, rules, routes, .. } = &*settings;
        digest.update(format!("{:?}", (asn, members, member_as, routers.entries(), rules, routes)).as_bytes());
        Self {
            digest: digest.sum(),
            silences: Silences::new(&settings.silences, time),
            enabled: RuleSet::matching(|rule| rule.level(&settings).is_some()),
            alerting: settings.alerting,
            dropping: RuleSet::matching(|rule| rule.action >= Action::IgnoreRoute),
            sets,
            once: RuleSet::of(&[&boundary::CONFED_BOUNDARY_UNKNOWN]),
            per_message: RuleSet::of(&[&errors::syntax::NLRI_MALFORMED]),
            inheritable: sets | in_the_path,
            withdrawals: RuleSet::matching(|rule| matches!(rule.check, Check::Update(..)))
                | RuleSet::of(&[&errors::syntax::AS_PATH_MALFORMED]),
            announcements: RuleSet::matching(|rule| triggers(rule) != 0),
            dumped: RuleSet::matching(|rule| matches!(rule.check, Check::Path(..))),
            sent: RuleSet::matching(|rule| matches!(rule.check, Check::Sent(_))),
            aggregates: RuleSet::of(&[&propagation::aggregates::AGGREGATE_TO_CONTRIBUTOR]),
            changes: RuleSet::matching(|rule| matches!(rule.check, Check::Change(_))),
            screened: RuleSet::of(&super::screen::SCREENED),
            overrides: ALL.iter().map(|rule| settings.rules.iter().find(|(id, _)| *id == rule.id)?.1).collect(),
            traits: ALL.iter().fold(0, |traits, rule| traits | triggers(rule)),
            by_trait: Box::new(std::array::from_fn(|bit| RuleSet::matching(|rule| triggers(rule) >> bit & 1 != 0))),
            settings,
        }
    }

    /// The rules worth running in one direction of a session.
    pub fn rules_for(&self, direction: &Direction) -> RuleSet {
        let wanted = if self.settings.routes { self.enabled | self.dropping } else { self.enabled };
        wanted.iter().filter(|index| index.rule().applies(direction, &self.settings)).collect()
    }

    #[inline]
    pub(super) fn triggered(&self, traits: u64) -> RuleSet {
        let mut traits = traits & self.traits;
        let mut rules = RuleSet::EMPTY;
        while traits != 0 {
            rules |= self.by_trait[traits.trailing_zeros() as usize & 63];
            traits &= traits - 1;
        }
        rules
    }

    /// The severity of a fault that would have this one by default.
    #[inline]
    pub fn severity(&self, rule: RuleIndex, usual: Severity) -> Severity {
        self.overrides[rule.position()].unwrap_or(usual)
    }

    #[inline]
    pub fn severity_of(&self, rule: RuleIndex, draft: &FindingDraft) -> Severity {
        self.severity(rule, draft.effect_of(rule.rule()).0)
    }

    /// Whether this may raise an alert for a route that raised none under the old one, on a session with the same facts.
    pub fn may_find_more_than(&self, old: &Self) -> bool {
        let alerts = |policy: &Self| {
            RuleSet::matching(|rule| rule.level(&policy.settings) >= Some(policy.alerting)) & self.announcements
        };
        (self.settings.asn, &self.settings.members) != (old.settings.asn, &old.settings.members)
            || !(alerts(self) - alerts(old)).is_empty()
    }

    /// Whether both find the same faults in any route.
    pub fn judges_like(&self, other: &Self) -> bool {
        let (a, b) = (&self.settings, &other.settings);
        (a.asn, &a.members, &a.routers, &a.rules, self.alerting)
            == (b.asn, &b.members, &b.routers, &b.rules, other.alerting)
    }
}
