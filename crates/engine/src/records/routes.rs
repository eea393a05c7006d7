//! The answers to questions about routes.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_capture::Interface;
use bgp_inspect_rpki::Validity;
use bgp_inspect_wire::{Aggregation, Asn};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::{Ends, View};
use super::severity::Severity;
/// From `alerts --prefixes`: one faulty route.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Violation {
    pub rule: String,
    pub severity: Severity,
    #[serde(flatten)]
    pub ends: Ends,
    /// Null for an EVPN route or a flow specification, which has `route` instead.
    pub prefix: Option<IpNet>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
    pub family: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route_distinguisher: Option<String>,
    pub path_id: u32,
    pub as_path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki: Option<Validity>,
    /// For `as-set`, who made the set and what to send instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<Box<Aggregation>>,
}

/// From the API: how many of one table's routes have each RPKI state.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RpkiTotal {
    #[serde(flatten)]
    pub ends: Ends,
    pub states: BTreeMap<Validity, u64>,
    pub complete: bool,
}

/// From `routes`: one router's candidates for one prefix, the best first.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ranking {
    pub router: String,
    pub prefix: IpNet,
    pub family: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route_distinguisher: Option<String>,
    /// The step that left one route, if there was a choice.
    pub deciding_step: Option<String>,
    /// What the sensor cannot see, and could change the order.
    pub caveats: Vec<String>,
    pub complete: bool,
    /// The neighbours whose tables are not complete.
    pub incomplete: Vec<IpAddr>,
    /// The BMP views that the answer rests on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub views: Vec<String>,
    pub candidates: Vec<Candidate>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Candidate {
    /// From 1. Null for a route that must be ignored.
    pub rank: Option<usize>,
    pub from: IpAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub interface: Option<Interface>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<View>,
    pub session_kind: String,
    pub path_id: u32,
    pub as_path: String,
    pub next_hop: Option<IpAddr>,
    pub origin: String,
    pub local_pref: Option<u32>,
    pub med: Option<u32>,
    pub originator_id: Option<Ipv4Addr>,
    pub cluster_list: Vec<Ipv4Addr>,
    #[serde(default)]
    pub communities: Vec<String>,
    #[serde(default)]
    pub extended_communities: Vec<String>,
    #[serde(default)]
    pub large_communities: Vec<String>,
    /// The step at which the route lost to the best.
    pub lost_at: Option<String>,
    /// The rule for which the receiver must ignore the route.
    pub ignored: Option<String>,
    /// The route is kept from a session that has ended, through a graceful restart.
    #[serde(default)]
    pub stale: bool,
    /// Null if the path ends in a set.
    #[serde(default)]
    pub origin_as: Option<Asn>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki: Option<Validity>,
    /// The state of the path, if the relationship is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aspa: Option<Validity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    OtherPath,
    Covered,
    Lost,
}

/// From `impact`: one prefix that one router holds with a set.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Impact {
    pub router: String,
    pub prefix: IpNet,
    pub outcome: Outcome,
    pub family: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route_distinguisher: Option<String>,
    /// The most specific clean route that takes over.
    pub covered_by: Option<IpNet>,
    /// That route is the default.
    pub default_only: bool,
    pub complete: bool,
    /// The neighbours whose tables are not complete.
    pub incomplete: Vec<IpAddr>,
    /// The BMP views that the answer rests on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub views: Vec<String>,
    /// What may make the outcome wrong, although the tables are complete.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caveats: Vec<String>,
    /// The routes with a set.
    pub routes: Vec<SetRoute>,
}

/// From the API: how many of one router's prefixes have each outcome.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ImpactTotal {
    pub router: String,
    pub lost: u64,
    pub covered: u64,
    pub other_path: u64,
    /// Those of `covered` that only a default route covers.
    #[serde(default)]
    pub default_only: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SetRoute {
    pub from: IpAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub interface: Option<Interface>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<View>,
    pub as_path: String,
    /// Null if the path ends in a set (RFC 6811 §2).
    pub origin_as: Option<Asn>,
    #[serde(flatten)]
    pub aggregation: Aggregation,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki: Option<Validity>,
    /// The RPKI state after consistent brief aggregation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki_after: Option<Validity>,
}

/// From the API: the tables that an answer rests on.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub routes: u64,
    pub tables: u64,
    /// Tables that were not seen from OPEN to End-of-RIB with no gap, or that found no room.
    pub incomplete: u64,
    /// Those of them that found no room, and keep only their faults.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub faults_only: u64,
    /// Sessions that have ended lately, taking their routes with them.
    pub ended: u64,
    /// The BMP views among these tables.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub views: Vec<String>,
    /// Faulty routes from neighbours that a router does not report, which only its unused Loc-RIB shows.
    #[serde(default)]
    pub only_in_loc_rib: u64,
}
