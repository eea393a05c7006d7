//! How many of a table's routes break each rule, kept in step with the table so that nobody has to count.

use bgp_inspect_wire::Route;
use foldhash::HashMap;

use super::change::RouteChange;
use super::status::{Ingress, RouteStatus};
use crate::records::EXAMPLES;
use crate::rules::{RuleIndex, RuleSet};

#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// This count includes the silenced routes, and the others leave them out.
    routes: u64,
    pub prefixes: u64,
    pub serious: u64,
    pub errors: u64,
    /// The routes whose fault begins here, and the others by where it came in.
    pub own: u64,
    pub by_ingress: HashMap<Ingress, u64>,
    pub examples: Vec<Route>,
}

impl Tally {
    /// As much as decides whether an alert fires, how severely, and whether it pages.
    fn shape(&self) -> [bool; 5] {
        [self.routes, self.prefixes, self.serious, self.errors, self.own].map(|count| count != 0)
    }

    /// `alone` says that no other path to their prefixes has this fault unsilenced.
    #[inline]
    fn add(&mut self, rule: RuleIndex, routes: &[RouteChange], status: &RouteStatus, alone: bool) {
        let count = routes.len() as u64;
        self.routes += count;
        if status.silenced.contains(rule) {
            return;
        }
        self.prefixes += count * u64::from(alone);
        self.serious += count * u64::from(status.serious.contains(rule));
        self.errors += count * u64::from(status.errors.contains(rule));
        match status.ingress_of(rule) {
            Some(ingress) => *self.by_ingress.entry(ingress.clone()).or_default() += count,
            None => self.own += count,
        }
        if alone && self.examples.len() < EXAMPLES {
            self.examples.extend(routes.iter().map(|change| change.route).take(EXAMPLES - self.examples.len()));
        }
    }

    fn remove(&mut self, rule: RuleIndex, routes: &[RouteChange], status: &RouteStatus, alone: bool) {
        let count = routes.len() as u64;
        self.routes -= count;
        if status.silenced.contains(rule) {
            return;
        }
        self.prefixes -= count * u64::from(alone);
        self.serious -= count * u64::from(status.serious.contains(rule));
        self.errors -= count * u64::from(status.errors.contains(rule));
        if let Some(ingress) = status.ingress_of(rule) {
            let left = self.by_ingress.get_mut(ingress).map(|left| {
                *left -= count;
                *left
            });
            if left == Some(0) {
                self.by_ingress.remove(ingress);
            }
        } else {
            self.own -= count;
        }
        self.examples.retain(|example| routes.iter().all(|change| change.route != *example));
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tallies(Vec<(RuleIndex, Tally)>);

impl Tallies {
    pub fn get(&self, rule: RuleIndex) -> Option<&Tally> {
        self.0.iter().find(|(counted, _)| *counted == rule).map(|(_, tally)| tally)
    }

    pub fn rules(&self) -> RuleSet {
        self.0.iter().map(|(rule, _)| *rule).collect()
    }

    #[inline]
    fn place_of(&mut self, rule: RuleIndex) -> usize {
        self.0.iter().position(|(counted, _)| *counted == rule).unwrap_or_else(|| {
            self.0.push((rule, Tally::default()));
            self.0.len() - 1
        })
    }

    /// Counts some routes' change of status, and returns the rules whose alerts that may change.
    pub fn update(
        &mut self,
        routes: &[RouteChange],
        old: &RouteStatus,
        new: &RouteStatus,
        is_alone: impl Fn(RuleIndex) -> bool,
    ) -> RuleSet {
        let mut changed = RuleSet::EMPTY;
        for rule in (old.faults | new.faults).iter() {
            let place = self.place_of(rule);
            let tally = &mut self.0[place].1;
            let before = tally.shape();
            let alone = (old.unsilenced() | new.unsilenced()).contains(rule) && is_alone(rule);
            if old.faults.contains(rule) {
                tally.remove(rule, routes, old, alone);
            }
            if new.faults.contains(rule) {
                tally.add(rule, routes, new, alone);
            }
            if tally.shape() != before {
                changed.insert(rule);
            }
            if tally.routes == 0 {
                self.0.swap_remove(place);
            }
        }
        changed
    }
}
