//! With ADD-PATH one prefix can have any number of paths. Its faults are then counted, so that no change walks them all.

use super::status::RouteStatus;
use crate::rules::{RuleIndex, RuleSet};

/// Which of a route's faults are meant.
#[derive(Clone, Copy)]
pub enum FaultScope {
    All,
    /// Those that no other table answers for.
    Own,
    Unsilenced,
}

impl FaultScope {
    pub fn of(self, status: &RouteStatus) -> RuleSet {
        match self {
            Self::All => status.all_faults(),
            Self::Own => status.faults,
            Self::Unsilenced => status.unsilenced(),
        }
    }
}

/// For each rule, how many paths break it, by [`FaultScope`].
#[derive(Clone, Default)]
pub struct PathFaultCounts(Vec<(RuleIndex, [i64; 3])>);

impl PathFaultCounts {
    /// Adds a path with 1, and takes one away with -1.
    pub fn count(&mut self, status: &RouteStatus, step: i64) {
        for scope in [FaultScope::All, FaultScope::Own, FaultScope::Unsilenced] {
            for rule in scope.of(status).iter() {
                let place = self.0.iter().position(|(counted, _)| *counted == rule).unwrap_or_else(|| {
                    self.0.push((rule, [0; 3]));
                    self.0.len() - 1
                });
                self.0[place].1[scope as usize] += step;
            }
        }
    }

    pub fn paths(&self, rule: RuleIndex, scope: FaultScope) -> i64 {
        self.0.iter().find(|(counted, _)| *counted == rule).map_or(0, |(_, counts)| counts[scope as usize])
    }

    pub fn rules(&self, scope: FaultScope) -> RuleSet {
        self.0.iter().filter(|(_, counts)| counts[scope as usize] != 0).map(|(rule, _)| *rule).collect()
    }
}
