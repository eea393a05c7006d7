//! What a table holds for one route.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use bgp_inspect_capture::Zone;
use bgp_inspect_wire::{AttributeSet, Prefix};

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

/// What the rules made of a route.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteStatus {
    /// The rules that the route breaks badly enough for an alert, and those of them that are errors.
    pub faults: RuleSet,
    pub errors: RuleSet,
    /// The faults that another view of the same route answers for. They are not among `faults`.
    pub repeated: RuleSet,
    /// With `--routes`, the rules for which the receiver must drop the route.
    pub dropping: RuleSet,
    pub silenced: RuleSet,
    /// The faults that the sender only passed on, and where they came in.
    pub inherited: RuleSet,
    pub ingress: Option<Ingress>,
    /// The route has no fault now, and is kept because other settings or facts could well find one.
    pub retained: bool,
    /// The route is an aggregate of its sender's AS.
    pub aggregate: bool,
    /// What the sender receives can change this status.
    pub watched: bool,
}

pub static CLEAN: RouteStatus = RouteStatus {
    faults: RuleSet::EMPTY,
    errors: RuleSet::EMPTY,
    repeated: RuleSet::EMPTY,
    dropping: RuleSet::EMPTY,
    silenced: RuleSet::EMPTY,
    inherited: RuleSet::EMPTY,
    ingress: None,
    retained: false,
    aggregate: false,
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
        (self.all_faults() | self.dropping).is_empty() && !self.retained && !self.aggregate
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

    /// Whether a receiver that accepts sets can use the route.
    pub fn is_usable(&self, policy: &Policy) -> bool {
        (self.dropping - policy.sets).is_empty()
    }

    /// The rule for which the receiver must ignore the route.
    /// Silencing a rule against sets, or turning it off, is the opt-out that RFC 9774 §3 allows.
    pub fn ignored_for(&self, policy: &Policy) -> Option<RuleIndex> {
        let sets = (self.dropping & policy.sets & policy.enabled) - self.silenced;
        (self.dropping - policy.sets).iter().chain(sets.iter()).next()
    }
}

#[derive(Clone, Debug)]
pub struct RouteEntry {
    pub attributes: Arc<AttributeSet>,
    /// `None` for a clean route.
    pub status: Option<Arc<RouteStatus>>,
}

impl RouteEntry {
    /// If this route has a fault, all of it that the routes which derive from it depend on.
    pub fn as_cause(&self) -> Option<impl PartialEq + '_> {
        let status = self.status();
        (!status.faults.is_empty())
            .then(|| (Arc::as_ptr(&self.attributes), status.faults, status.unsilenced(), &status.ingress))
    }

    #[inline]
    pub fn status(&self) -> &RouteStatus {
        self.status.as_deref().unwrap_or(&CLEAN)
    }
}

#[derive(Clone, Copy)]
pub struct RouteRef<'a> {
    pub attributes: &'a Arc<AttributeSet>,
    pub status: &'a RouteStatus,
}

impl<'a> From<&'a RouteEntry> for RouteRef<'a> {
    fn from(entry: &'a RouteEntry) -> Self {
        Self { attributes: &entry.attributes, status: entry.status() }
    }
}

impl<'a> From<&'a Arc<AttributeSet>> for RouteRef<'a> {
    fn from(attributes: &'a Arc<AttributeSet>) -> Self {
        Self { attributes, status: &CLEAN }
    }
}
