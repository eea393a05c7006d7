//! A finding as the engine hands it to the alerts.

use std::sync::Arc;

use bgp_inspect_wire::{Route, Time};
use bytes::Bytes;

use crate::records::{Finding, Severity};
use crate::rib::AdjRibId;
use crate::rules::{Basis, Evidence, RuleIndex, Violation};
use crate::session::Direction;

/// One rule broken by one message, before it is put into words.
#[derive(Clone, Copy)]
pub struct RawFinding<'a> {
    pub table: AdjRibId,
    pub direction: &'a Arc<Direction>,
    pub rule: RuleIndex,
    pub severity: Severity,
    pub time: Time,
    pub routes: &'a [Route],
    /// The fault leaves nothing standing, or it ends the session.
    pub incident: bool,
}

impl<'a> RawFinding<'a> {
    /// For a finding that has its words already, and no routes.
    pub fn of(
        finding: &Finding,
        table: AdjRibId,
        direction: &'a Arc<Direction>,
        rule: RuleIndex,
        incident: bool,
    ) -> Self {
        Self { table, direction, rule, severity: finding.severity, time: finding.time, routes: &[], incident }
    }

    pub fn violation(&self, finding: Finding, basis: Basis, message: Bytes) -> Violation {
        let evidence = Evidence { direction: Arc::clone(self.direction), message };
        Violation { rule: self.rule, finding, basis, evidence, context: Vec::new() }
    }
}
