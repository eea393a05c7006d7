//! What is kept in step with a table's marked routes, so that nobody has to count them.

use bgp_inspect_wire::{Prefix, Route};
use foldhash::HashMap;

use super::change::RouteChange;
use super::entries::RouteRef;
use super::path_faults::{FaultScope, PathFaultCounts};
use super::routes::Routes;
use super::status::RouteStatus;
use super::tally::Tallies;
use crate::rules::RuleSet;

/// With more paths to one prefix than this, counting or indexing them beats walking them.
pub const MANY_PATHS: usize = 32;

#[derive(Clone, Default)]
pub struct RouteCounts {
    pub violations: usize,
    pub retained: usize,
    pub tallies: Tallies,
    /// Some route has had a path id, so a prefix may have several.
    pub multipath: bool,
    by_prefix: HashMap<Prefix, PathFaultCounts>,
}

impl RouteCounts {
    pub fn rules_at(&self, routes: Routes<'_>, prefix: Prefix, scope: FaultScope) -> RuleSet {
        match self.by_prefix.get(&prefix) {
            Some(counts) => counts.rules(scope),
            None => routes.marked_paths(prefix).fold(RuleSet::EMPTY, |all, (_, entry)| all | scope.of(entry.status)),
        }
    }

    /// Follows routes that have all gone from one status to another, and returns the rules whose alerts that may
    /// change. With [`Self::multipath`], it takes one route at a time.
    pub fn follow(
        &mut self,
        routes: Routes<'_>,
        changes: &[RouteChange],
        before: &RouteStatus,
        after: &RouteStatus,
    ) -> RuleSet {
        let count = |holds: bool| if holds { changes.len() } else { 0 };
        self.violations = self.violations + count(!after.faults.is_empty()) - count(!before.faults.is_empty());
        self.retained = self.retained + count(after.retained) - count(before.retained);
        if !self.multipath {
            return self.tallies.update(changes, before, after, |_| true);
        }
        let route = changes[0].route;
        self.recount_paths(routes, route.prefix, before, after);
        let is_alone = |rule| {
            if let Some(counts) = self.by_prefix.get(&route.prefix) {
                return counts.paths(rule, FaultScope::Unsilenced) == i64::from(after.unsilenced().contains(rule));
            }
            let shares =
                |(other, entry): (Route, RouteRef<'_>)| other != route && entry.status.unsilenced().contains(rule);
            !routes.marked_paths(route.prefix).any(shares)
        };
        self.tallies.update(changes, before, after, is_alone)
    }

    fn recount_paths(&mut self, routes: Routes<'_>, prefix: Prefix, before: &RouteStatus, after: &RouteStatus) {
        if routes.marked_paths(prefix).nth(MANY_PATHS).is_none() {
            self.by_prefix.remove(&prefix);
        } else if let Some(counts) = self.by_prefix.get_mut(&prefix) {
            counts.count(before, -1);
            counts.count(after, 1);
        } else {
            let counts = self.by_prefix.entry(prefix).or_default();
            for (_, entry) in routes.marked_paths(prefix) {
                counts.count(entry.status, 1);
            }
        }
    }
}
