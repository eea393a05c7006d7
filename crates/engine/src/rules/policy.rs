//! What the settings make of the rules, worked out once: which run, how severe they are, and which are silenced.

use std::sync::Arc;

use bgp_inspect_wire::Time;

use super::neighbors::Neighbors;
use super::{ALL, Check, FindingDraft, RuleIndex, RuleSet, Silences};
use crate::records::{Action, Severity};
use crate::session::Direction;
use crate::settings::Settings;

pub struct Policy {
    pub settings: Arc<Settings>,
    /// The [digest](crate::settings::Criteria::digest) of the settings that decide verdicts.
    pub digest: u32,
    pub silences: Silences,
    pub neighbors: Neighbors,
    pub enabled: RuleSet,
    /// The least severity that raises an alert.
    pub alerting: Severity,
    /// Rules that make a receiver drop a route. Route tables need their verdict even when they are off.
    pub dropping: RuleSet,
    /// The rules that have each property of [`Rule`](super::Rule).
    pub sets: RuleSet,
    pub once: RuleSet,
    pub per_message: RuleSet,
    pub inheritable: RuleSet,
    pub aggregates: RuleSet,
    pub outlasting: RuleSet,
    /// The rules that look at any UPDATE, at an announcement, and at a table dump's entry.
    pub withdrawals: RuleSet,
    pub announcements: RuleSet,
    pub dumped: RuleSet,
    /// The rules that look at each route by itself.
    pub by_route: RuleSet,
    /// The cross-session rules that read a router's inputs, and those that read a route's history.
    pub sent: RuleSet,
    pub changes: RuleSet,
    overrides: Vec<Option<Severity>>,
    /// The rules that name each trait.
    by_trait: Box<[RuleSet; 64]>,
}

impl Policy {
    pub fn new(settings: Arc<Settings>, time: Time) -> Self {
        Self {
            digest: settings.criteria().digest(),
            silences: Silences::new(&settings.silences, time),
            neighbors: Neighbors::new(&settings),
            enabled: RuleSet::matching(|rule| rule.level(&settings).is_some() || rule.is_only_upstream(&settings)),
            alerting: settings.alerting,
            dropping: RuleSet::matching(|rule| rule.action >= Action::IgnoreRoute),
            sets: RuleSet::matching(|rule| rule.against_sets),
            once: RuleSet::matching(|rule| rule.once),
            per_message: RuleSet::matching(|rule| rule.per_message),
            inheritable: RuleSet::matching(|rule| rule.inheritable),
            aggregates: RuleSet::matching(|rule| rule.reads_more_specifics),
            outlasting: RuleSet::matching(|rule| rule.outlasts_doubt),
            by_route: RuleSet::matching(|rule| matches!(rule.check, Check::Routes(_))),
            withdrawals: RuleSet::matching(|rule| rule.on_withdrawals),
            announcements: RuleSet::matching(|rule| rule.triggers() != 0),
            dumped: RuleSet::matching(|rule| matches!(rule.check, Check::Path(..))),
            sent: RuleSet::matching(|rule| matches!(rule.check, Check::Sent(_))),
            changes: RuleSet::matching(|rule| matches!(rule.check, Check::Change(_))),
            overrides: ALL
                .iter()
                .map(|rule| settings.level(rule.id, rule.is_unasked(&settings).then_some(Severity::Info)))
                .collect(),
            by_trait: Box::new(std::array::from_fn(|bit| RuleSet::matching(|rule| rule.triggers() >> bit & 1 != 0))),
            settings,
        }
    }

    /// The rules worth running in one direction of a session.
    pub fn rules_for(&self, direction: &Direction) -> RuleSet {
        let wanted = if self.settings.keeps_routes() { self.enabled | self.dropping } else { self.enabled };
        wanted.iter().filter(|index| index.rule().applies(direction, &self.settings)).collect()
    }

    #[inline]
    pub(super) fn triggered(&self, mut traits: u64) -> RuleSet {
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

    /// Whether both policies find the same faults in any route.
    pub fn judges_like(&self, other: &Self) -> bool {
        self.settings.criteria() == other.settings.criteria()
    }

    /// Whether a change of criteria may raise an alert for a route that raised none under the old policy. The route's
    /// session is taken to keep its facts, as the tables notice for themselves when those change.
    pub fn may_find_more_than(&self, old: &Self) -> bool {
        let alerts = |policy: &Self| {
            RuleSet::matching(|rule| rule.level(&policy.settings) >= Some(policy.alerting))
                & (self.announcements | self.by_route)
        };
        self.settings.criteria().network != old.settings.criteria().network || !(alerts(self) - alerts(old)).is_empty()
    }
}
