//! The operator's routing policy: what each neighbour is to us, and who may announce what.

use std::collections::BTreeMap;
use std::sync::Arc;

use bgp_inspect_wire::address::parse_network;
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::words::join;
use bgp_inspect_wire::{Asn, Prefix, PrefixList};

use super::document::{Result, Section};

/// What is agreed with a neighbouring AS, or for the sessions of one router.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    /// What the neighbour is to us.
    pub relationship: Option<Role>,
    /// What the neighbour may announce.
    pub prefixes: Option<Arc<PrefixList>>,
}

impl Terms {
    pub(super) fn read(section: Section<'_>) -> Result<Self> {
        let relationship = |text: &str| {
            Role::named(text).ok_or_else(|| format!("`{text}` is not one of {}", join(Role::ALL.map(Role::key), ", ")))
        };
        Ok(Self { relationship: section.get("relationship", relationship)?, prefixes: prefixes(section)? })
    }

    /// Each key that these terms lack is taken from the others.
    pub fn or(self, others: &Self) -> Self {
        Self {
            relationship: self.relationship.or(others.relationship),
            prefixes: self.prefixes.or_else(|| others.prefixes.clone()),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Routing {
    /// What we may originate.
    pub prefixes: Option<Arc<PrefixList>>,
    /// The ASes that are nobody's customer.
    pub transit_free: Vec<Asn>,
    /// The other AS numbers that our routers show to neighbours.
    pub local_as: Vec<Asn>,
    pub neighbors: BTreeMap<Asn, Terms>,
}

fn prefixes(section: Section<'_>) -> Result<Option<Arc<PrefixList>>> {
    let nets = section.list("prefixes", parse_network)?;
    Ok(nets.map(|nets| Arc::new(nets.into_iter().map(Prefix::from_net).collect())))
}

impl Routing {
    pub(super) fn read(top: Section<'_>) -> Result<Self> {
        let mut neighbors = BTreeMap::new();
        for section in top.sections("neighbor", &["asn", "relationship", "prefixes"])? {
            let asn: Asn =
                section.get("asn", str::parse)?.ok_or_else(|| section.error("asn", "a neighbour needs one"))?;
            if neighbors.insert(asn, Terms::read(section)?).is_some() {
                let remedy = "keep it in one, and give the sessions that differ a [[router]] entry";
                return Err(section.error("asn", format!("{asn} has an earlier [[neighbor]] entry: {remedy}")));
            }
        }
        let transit_free = top.list("transit-free", str::parse)?.unwrap_or_default();
        let local_as = top.list("local-as", str::parse)?.unwrap_or_default();
        Ok(Self { prefixes: prefixes(top)?, transit_free, local_as, neighbors })
    }
}
