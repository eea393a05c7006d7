//! What the rules made of a route.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use bgp_inspect_capture::Zone;
use bgp_inspect_wire::Prefix;

use crate::records::Severity;
use crate::rules::{Policy, RuleIndex, RuleSet};
use crate::session::Direction;

/// The direction in which a fault was first seen, before routers passed it on. Two are equal if their peering is.
#[derive(Clone, Debug)]
pub struct Ingress(pub Arc<Direction>);

impl Ingress {
    fn identity(&self) -> (IpAddr, IpAddr, &Zone) {
        (self.0.sender.address, self.0.receiver.address, &self.0.zone)
    }
}

impl PartialEq for Ingress {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Ingress {}

impl Hash for Ingress {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteStatus {
    /// The rules that the route breaks badly enough for an alert, and those of them that are more than info, and errors.
    pub faults: RuleSet,
    pub serious: RuleSet,
    pub errors: RuleSet,
    /// The faults that another view of the same route answers for. They are not among `faults`.
    pub repeated: RuleSet,
    /// Where routes are kept, the rules for which the receiver must drop the route.
    pub dropping: RuleSet,
    pub silenced: RuleSet,
    /// The faults that the sender only passed on, and where they came in.
    pub inherited: RuleSet,
    pub ingress: Option<Ingress>,
    /// The route has no fault now, and is kept because other settings or facts could well find one.
    pub retained: bool,
    /// The route is an aggregate of its sender's AS.
    pub aggregate: bool,
    /// Only the tables can tell whether the route is a leak.
    pub rests_on_inputs: bool,
    /// What the sender receives can change this status.
    pub watched: bool,
}

pub static CLEAN: RouteStatus = RouteStatus {
    faults: RuleSet::EMPTY,
    serious: RuleSet::EMPTY,
    errors: RuleSet::EMPTY,
    repeated: RuleSet::EMPTY,
    dropping: RuleSet::EMPTY,
    silenced: RuleSet::EMPTY,
    inherited: RuleSet::EMPTY,
    ingress: None,
    retained: false,
    aggregate: false,
    rests_on_inputs: false,
    watched: false,
};

impl RouteStatus {
    #[inline]
    pub fn all_faults(&self) -> RuleSet {
        self.faults | self.repeated
    }

    #[inline]
    pub fn unsilenced(&self) -> RuleSet {
        self.faults - self.silenced
    }

    #[inline]
    pub fn is_clean(&self) -> bool {
        (self.all_faults() | self.dropping).is_empty() && !self.retained && !self.aggregate && !self.rests_on_inputs
    }

    /// For these rules, takes another status's faults in place of its own.
    pub fn take_faults(&mut self, rules: RuleSet, other: &Self) {
        self.faults = (self.faults - rules) | (other.all_faults() & rules);
        self.serious = (self.serious - rules) | (other.serious & rules);
        self.errors = (self.errors - rules) | (other.errors & rules);
    }

    pub fn severity(&self, rule: RuleIndex) -> Severity {
        Severity::of(self.serious.contains(rule), self.errors.contains(rule))
    }

    /// Whether the route is worth keeping across a restart.
    pub fn is_stored(&self) -> bool {
        !self.all_faults().is_empty() || self.retained
    }

    /// A silence on the session where a fault came in covers all that derives from it.
    pub fn silence(&mut self, direction: &Direction, prefix: Prefix, policy: &Policy) {
        let covering = |direction: &Direction| policy.silences.covering(direction, Some(prefix));
        let at_ingress = self.ingress.as_ref().map_or(RuleSet::EMPTY, |ingress| covering(&ingress.0) & self.inherited);
        self.silenced = (covering(direction) | at_ingress) & (self.all_faults() | self.dropping);
    }

    pub fn ingress_of(&self, rule: RuleIndex) -> Option<&Ingress> {
        self.ingress.as_ref().filter(|_| self.inherited.contains(rule))
    }

    /// Whether a receiver that accepts sets can use the route. `sets` are the rules against them.
    pub fn is_usable(&self, sets: RuleSet) -> bool {
        (self.dropping - sets).is_empty()
    }

    /// The rule for which the receiver must ignore the route.
    /// Silencing a rule against sets, or turning it off, is the opt-out that RFC 9774 §3 allows.
    pub fn ignored_for(&self, sets: RuleSet, enabled: RuleSet) -> Option<RuleIndex> {
        let in_force = (self.dropping & sets & enabled) - self.silenced;
        (self.dropping - sets).iter().chain(in_force.iter()).next()
    }
}
