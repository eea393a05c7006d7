//! A finding together with the message behind it, so that it can be shown as evidence and judged again.

use std::sync::Arc;

use bgp_inspect_wire::{HEADER_LEN, Side, Update, WidthReading};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::judge::Readable;
use super::{Policy, RuleIndex, Whole, explain_update, judge_message};
use crate::records::{Ends, Finding, Severity};
use crate::session::{Direction, Reading, SavedFacts};
use crate::settings::Settings;

/// How a message can be judged again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    /// `second` says that the OPEN came after the other end's.
    Open { second: bool },
    /// The AS width, and whether each run of NLRI has path ids.
    Update(WidthReading, [bool; 4]),
    /// The message is gone, or the verdict rests on more than the message. This holds the fault's default severity.
    Settled(Severity),
}

/// A message in one direction of a session.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub direction: Arc<Direction>,
    /// Empty if the message was not seen.
    pub message: Bytes,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: RuleIndex,
    pub finding: Finding,
    pub basis: Basis,
    pub evidence: Evidence,
    /// For a cross-session rule, the earlier messages that it rests on.
    pub context: Vec<Evidence>,
}

/// A violation in the form that survives a restart, without its context.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedViolation {
    finding: Finding,
    basis: Basis,
    facts: SavedFacts,
    side: Side,
    #[serde(with = "hex")]
    message: Vec<u8>,
}

impl SavedViolation {
    pub fn of(Violation { finding, basis, evidence, .. }: &Violation) -> Self {
        let Evidence { direction, message } = evidence;
        let facts = SavedFacts::of(direction);
        Self { finding: finding.clone(), basis: *basis, facts, side: direction.side, message: message.to_vec() }
    }

    pub fn restore(self, rule: RuleIndex, settings: &Settings) -> Violation {
        let evidence =
            Evidence { direction: Arc::new(self.facts.direction(self.side, settings)), message: self.message.into() };
        Violation { rule, finding: self.finding, basis: self.basis, evidence, context: Vec::new() }
    }
}

impl Violation {
    /// Judges the message again under these settings and facts. Returns whether it still raises an alert.
    pub fn rejudge(&mut self, policy: &Policy, direction: &Arc<Direction>) -> bool {
        self.new_severity(policy, direction).is_some_and(|severity| severity >= policy.alerting)
    }

    fn new_severity(&mut self, policy: &Policy, direction: &Arc<Direction>) -> Option<Severity> {
        let rule = self.rule;
        let message = &self.evidence.message;
        // The kernel may know a session's kind when we do not.
        let same_kind = direction.kind_source.is_none() && self.evidence.message.is_empty();
        if !policy.enabled.contains(rule) || !(same_kind || rule.rule().applies(direction, &policy.settings)) {
            return None;
        }
        let draft = match self.basis {
            Basis::Settled(usual) => {
                self.finding.severity = policy.severity(rule, usual);
                None
            }
            Basis::Open { second } => {
                let whole = Whole { direction, message, broken_here: &[], broken_there: &[] };
                Some(judge_message(policy, rule, &whole, second)?)
            }
            Basis::Update(reading, path_ids) => {
                let update = Update::parse(message.get(HEADER_LEN..)?);
                let blocks = Reading { width: reading, path_ids }.blocks(&update, direction);
                Some(
                    explain_update(
                        policy,
                        direction,
                        rule,
                        Readable { update: &update, blocks: &blocks, width: reading },
                    )?
                    .0,
                )
            }
        };
        if let Some(draft) = draft {
            self.finding.severity = policy.severity_of(rule, &draft);
            self.finding.message = draft.message;
        }
        if !same_kind {
            self.finding.ends = Ends::of(direction);
        }
        self.evidence.direction = Arc::clone(direction);
        Some(self.finding.severity)
    }
}
