//! The real messages that are kept as an alert's evidence. A table holds neither a route's message nor its time.

use std::time::Duration;

use bgp_inspect_wire::{Route, Time};

use crate::rules::Violation;

/// The first few are kept, and in the last place a later one, which is renewed this often at most.
const KEPT: usize = 4;
const RENEWAL: Duration = Duration::from_secs(1);

/// Each with the first route that it announced.
#[derive(Default)]
pub struct Messages(Vec<(Option<Route>, Violation)>);

impl Messages {
    #[inline]
    pub fn wants(&self, time: Time) -> bool {
        self.0.get(KEPT - 1).is_none_or(|(_, last)| time - last.finding.time >= RENEWAL)
    }

    pub fn add(&mut self, route: Option<Route>, violation: Violation) {
        if !violation.evidence.message.is_empty() {
            self.0.truncate(KEPT - 1);
            self.0.push((route, violation));
        }
    }

    /// The first of the gravest whose route still has the fault, or else the first of the gravest.
    pub fn best(&self, stands: impl Fn(Route) -> bool) -> Option<(Option<Route>, &Violation)> {
        let all = self.0.iter().rev().map(|(route, violation)| (*route, violation));
        all.max_by_key(|(route, violation)| (route.is_some_and(&stands), violation.finding.severity))
    }
}
