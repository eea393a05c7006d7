//! What a table holds for one route.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use bgp_inspect_capture::zone::Zone;
use bgp_inspect_wire::attribute_set::AttributeSet;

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
    /// The rules that it breaks badly enough for an alert, and those of them that are errors.
    pub faults: RuleSet,
    pub errors: RuleSet,
    /// The faults that another view of the same route answers for. They are not among `faults`.
    pub repeated: RuleSet,
    /// With `--routes`, the rules for which its receiver must drop it.
    pub dropping: RuleSet,
    pub silenced: RuleSet,
    /// The faults that its sender only passed on, and where they came in.
    pub inherited: RuleSet,
    pub ingress: Option<Ingress>,
    /// It has no fault now, and is kept because other settings or facts could well find one.
    pub retained: bool,
    /// It is an aggregate of its sender's AS.
    pub aggregate: bool,
    /// What its sender receives can change this status.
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

    /// Whether it is worth keeping across a restart.
    pub fn is_stored(&self) -> bool {
        !self.all_faults().is_empty() || self.retained
    }

    pub fn ingress_of(&self, rule: RuleIndex) -> Option<&Ingress> {
        self.ingress.as_ref().filter(|_| self.inherited.contains(rule))
    }

    /// Whether its receiver can use it, if that accepts sets.
    pub fn is_usable(&self, policy: &Policy) -> bool {
        (self.dropping - policy.sets).is_empty()
    }

    /// The rule for which its receiver must ignore it.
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
    /// As much as the routes that derive from it depend on, if it has any fault.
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
