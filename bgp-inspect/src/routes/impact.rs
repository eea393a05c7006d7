//! What each router would lose by rejecting routes with sets (RFC 9774 §3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Entry, Routes};
use crate::message::Asn;
use crate::message::aggregate::Aggregation;
use crate::message::nlri::Prefix;
use crate::session::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    OtherPath,
    Covered,
    Lost,
}

/// One prefix that one router holds with a set.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Impact {
    pub router: String,
    pub prefix: IpNet,
    pub outcome: Outcome,
    pub family: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route_distinguisher: Option<String>,
    /// The most specific clean route that takes over, and whether that is only the default.
    pub covered_by: Option<IpNet>,
    pub default_only: bool,
    /// Whether all of the router's tables are complete, and the neighbours whose are not.
    pub complete: bool,
    pub incomplete: Vec<IpAddr>,
    /// The routes with a set.
    pub routes: Vec<SetRoute>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetRoute {
    pub from: IpAddr,
    pub as_path: String,
    /// None if the path ends in a set (RFC 6811 §2).
    pub origin_as: Option<Asn>,
    #[serde(flatten)]
    pub aggregation: Aggregation,
    /// Origin validation today and after consistent brief aggregation, if VRPs were given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki_after: Option<String>,
}

impl Routes {
    pub fn impact(&mut self) -> Vec<Impact> {
        self.tables.identify();
        let mut impacts = Vec::new();
        for (&prefix, entries) in &self.current {
            let mut holders: BTreeMap<usize, Vec<SetRoute>> = BTreeMap::new();
            for entry in
                entries.iter().filter(|entry| entry.attributes.has_set && entry.attributes.ignored_for.is_none())
            {
                let Some(table) = self.tables.get(entry.table) else { continue };
                let (link, attributes) = (&table.link, &entry.attributes);
                let local = link.sender.public.filter(|_| link.kind != Kind::External);
                holders.entry(table.receiver).or_default().push(SetRoute {
                    from: link.sender.address,
                    as_path: attributes.path().to_string(),
                    origin_as: attributes.origin_as(local),
                    aggregation: Aggregation::diagnose(attributes.path(), attributes.aggregator, local),
                    rpki: None,
                    rpki_after: None,
                });
            }
            impacts.extend(holders.into_iter().map(|(router, routes)| self.assess(router, prefix, routes)));
        }
        impacts.sort_by(|a, b| a.router.cmp(&b.router));
        impacts
    }

    fn assess(&self, router: usize, prefix: Prefix, routes: Vec<SetRoute>) -> Impact {
        let clean = |entry: &Entry| {
            !entry.attributes.has_set
                && entry.attributes.ignored_for.is_none()
                && self.tables.get(entry.table).is_some_and(|table| table.receiver == router)
        };
        let mut covering = (0..=prefix.length).rev().map(|length| prefix.shortened(length));
        let survivor = covering.find(|cover| self.current.get(cover).is_some_and(|entries| entries.iter().any(clean)));
        let cover = survivor.filter(|cover| *cover != prefix);
        let incomplete = self.tables.incomplete(router, prefix.family);
        Impact {
            router: self.tables.routers[router].label.clone(),
            prefix: prefix.net(),
            outcome: match (survivor, cover) {
                (None, _) => Outcome::Lost,
                (_, None) => Outcome::OtherPath,
                _ => Outcome::Covered,
            },
            family: prefix.family.to_string(),
            route_distinguisher: prefix.distinguisher(),
            covered_by: cover.map(Prefix::net),
            default_only: cover.is_some_and(|cover| cover.length == 0),
            complete: incomplete.is_empty(),
            incomplete,
            routes,
        }
    }
}
