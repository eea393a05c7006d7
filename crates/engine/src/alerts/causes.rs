//! Finds the alerts that have one cause: the same faulty routes, as one router sends them in several sessions or passes
//! them on. Two routers that each begin a fault are two causes, whatever their routes.

use std::cmp::Reverse;

use bgp_inspect_wire::Prefix;
use foldhash::HashMap;

use crate::records::Alert;
use crate::rib::Standing;
use crate::rules::{Check, ROUTE_LEAK, Rule};
use crate::session::RouterId;

/// A router's alerts that are compared with any other, beside those that have the same first example.
const LARGEST: usize = 8;

/// An alert with routes that stand.
pub struct Suspect<'a> {
    pub alert: &'a Alert,
    pub rule: &'static Rule,
    pub standing: Standing<'a>,
    /// The sender and the receiver.
    pub routers: [RouterId; 2],
    pub examples: Vec<Prefix>,
}

impl Suspect<'_> {
    /// Whether another alert is about no other routes than this one, and needs no other remedy.
    fn explains(&self, other: &Self) -> bool {
        let is_of_prefixes = |rule: &Rule| matches!(rule.check, Check::Routes(_));
        let travels = |rule: &Rule| rule.inheritable || (is_of_prefixes(rule) && rule.id != ROUTE_LEAK.id);
        let [own, others] = [self, other].map(|suspect| suspect.standing.prefixes());
        let is_alike = if self.rule.id == other.rule.id {
            own >= others && (self.routers[0] == other.routers[0] || travels(other.rule))
        } else {
            own == others && is_of_prefixes(self.rule) && is_of_prefixes(other.rule) && travels(other.rule)
        };
        let is_shared = |prefix: &Prefix| self.standing.origin_of(*prefix) == other.standing.origin_of(*prefix);
        is_alike && self.alert.severity >= other.alert.severity && other.examples.iter().all(is_shared)
    }
}

/// For each alert, the place of one that it follows from directly. None follows from itself in the end.
pub fn parents(suspects: &[Suspect<'_>]) -> Vec<Option<usize>> {
    let mut order: Vec<usize> = (0..suspects.len()).collect();
    order.sort_by_cached_key(|place| {
        let Suspect { alert, standing, .. } = &suspects[*place];
        (Reverse(standing.prefixes()), Reverse(alert.severity), alert.first, alert.identity())
    });
    // Places in that order, under each of their two routers.
    let mut at: HashMap<(RouterId, Option<Prefix>), Vec<usize>> = HashMap::default();
    for (rank, suspect) in order.iter().map(|place| &suspects[*place]).enumerate() {
        for key in
            suspect.routers.into_iter().flat_map(|router| [(router, None), (router, suspect.examples.first().copied())])
        {
            let ranks = at.entry(key).or_default();
            ranks.extend((ranks.len() < LARGEST).then_some(rank));
        }
    }
    let mut parents = vec![None; suspects.len()];
    for (rank, &place) in order.iter().enumerate().rev() {
        let suspect = &suspects[place];
        let sender = suspect.routers[0];
        let near =
            [suspect.examples.first().copied(), None].into_iter().filter_map(|example| at.get(&(sender, example)));
        let is_inbound = |other: &usize| suspects[order[*other]].routers[1] == sender;
        let is_later = |other: usize| std::iter::successors(Some(other), |at| parents[*at]).any(|at| at == place);
        let is_parent = |other: &usize| {
            (is_inbound(other) || *other < rank)
                && !is_later(order[*other])
                && suspects[order[*other]].explains(suspect)
        };
        let parent = near.flatten().copied().filter(is_parent).min_by_key(|other| (!is_inbound(other), *other));
        parents[place] = parent.map(|other| order[other]);
    }
    parents
}
