//! What the rules make of a route that a table holds.

use std::sync::Arc;

use bgp_inspect_wire::{Aggregator, AsPath, AttributeSet, Carrier, Route, WidthReading};

use super::adj_rib::AdjRib;
use super::entries::RouteRef;
use super::status::RouteStatus;
use crate::records::Severity;
use crate::rules::{Evidence, FindingDraft, Policy, Readable, RuleIndex, RuleSet, Triggers, Verdict, explain_update};

impl RouteStatus {
    pub fn from_verdict(verdict: &Verdict, keeps_clean: bool, policy: &Policy) -> Self {
        let faults = verdict.alerting - policy.per_message;
        let dropping = if keeps_clean { verdict.dropping } else { RuleSet::EMPTY };
        Self {
            faults,
            serious: verdict.serious & faults,
            errors: verdict.errors & faults,
            dropping,
            rests_on_inputs: verdict.rests_on_inputs,
            ..Self::default()
        }
    }
}

impl RouteRef<'_> {
    /// The faults that cannot be found again from the attributes.
    pub fn carried(self, policy: &Policy) -> RuleSet {
        if self.attributes.encoding.carrier == Carrier::Unknown {
            self.status.faults
        } else {
            self.status.faults & policy.sent
        }
    }
}

impl AdjRib {
    /// How a route's path is to be read now.
    pub fn reading(&self, attributes: &AttributeSet) -> WidthReading {
        match (attributes.encoding.width, self.direction.stated_width) {
            (stored, _) if self.direction.is_recorded() => stored,
            (_, Some((width, _))) => WidthReading::Stated(width),
            // A path is never called malformed on the strength of a setting that has gone.
            (WidthReading::Stated(_), None) if attributes.decode().path == AsPath::EMPTY => {
                WidthReading::Ambiguous(None)
            }
            (stored, None) => stored,
        }
    }

    /// Adds the faults that cannot be found again from the route alone, as far as their rules still apply.
    pub fn carry(&self, status: &mut RouteStatus, faults: RuleSet, policy: &Policy) {
        for rule in (faults & self.rules & policy.enabled).iter() {
            let severity = policy.severity(rule, rule.rule().severity.unwrap_or(Severity::Info));
            if severity >= policy.alerting {
                status.faults.insert(rule);
            }
            if severity > Severity::Info {
                status.serious.insert(rule);
            }
            if severity == Severity::Error {
                status.errors.insert(rule);
            }
        }
    }

    pub fn is_own_aggregate(&self, aggregator: impl FnOnce() -> Option<Aggregator>, policy: &Policy) -> bool {
        let own = [self.direction.sender.asn(), self.direction.sender.public];
        self.rules.intersects(policy.aggregates & policy.enabled)
            && !self.completeness.dumped
            && aggregator().is_some_and(|aggregator| own.contains(&Some(aggregator.asn)))
    }

    /// `triggers` are those of the table's rules.
    pub fn judge(&self, route: Route, attributes: &AttributeSet, triggers: &Triggers, policy: &Policy) -> Verdict {
        let scope = match attributes.encoding.carrier {
            Carrier::Unknown => return Verdict::CLEAN,
            Carrier::Dump => policy.dumped,
            Carrier::Nlri | Carrier::MpReach => policy.announcements,
        };
        attributes.replay(route, |update, blocks| {
            let readable = Readable { update, blocks, width: self.reading(attributes) };
            Verdict::of(
                policy,
                &self.direction,
                scope & triggers.triggered(policy, &self.direction, readable),
                readable,
            )
        })
    }

    /// What a rule says of a route, and the route's path as text.
    pub fn explain(
        &self,
        route: Route,
        attributes: &AttributeSet,
        rule: RuleIndex,
        policy: &Policy,
    ) -> Option<(FindingDraft, Option<String>)> {
        attributes.replay(route, |update, blocks| {
            explain_update(policy, &self.direction, rule, Readable { update, blocks, width: self.reading(attributes) })
        })
    }

    /// An UPDATE that announces just this route.
    pub fn evidence(&self, route: Route, attributes: &AttributeSet) -> Evidence {
        Evidence { direction: Arc::clone(&self.direction), message: attributes.announce(route).into() }
    }
}
