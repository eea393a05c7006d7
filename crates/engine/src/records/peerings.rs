//! Sessions, peerings and routers.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::{Asn, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::{Ends, Source};
use super::summary::{Counts, MessageCounts};
/// From `sessions`. A closed session is listed only while it is its peering's latest, or while its routes stand.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SessionReport {
    #[serde(flatten)]
    pub ends: Ends,
    /// `opening`, `established`, `silent` or `closed`.
    pub state: String,
    pub first: Time,
    pub last: Time,
    /// 2 or 4 octets. Null while that is not known.
    pub as_width: Option<u8>,
    pub as_width_source: Option<Source>,
    pub held: u64,
    pub directions: [DirectionReport; 2],
    #[serde(default)]
    pub peering: Option<PeeringStanding>,
    #[serde(skip)]
    pub key: Key,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DirectionReport {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub port: u16,
    pub asn: Option<Asn>,
    pub asn_source: Option<Source>,
    pub bgp_id: Option<Ipv4Addr>,
    pub host_name: Option<String>,
    pub role: Option<String>,
    pub open_seen: bool,
    pub families: Vec<FamilyReport>,
    pub messages: MessageCounts,
    pub gaps: u64,
    pub findings: Counts,
    /// The size of this direction's table, if routes are kept.
    pub routes: Option<u64>,
    /// The table found no room, and keeps only its faults.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub faults_only: bool,
    /// Routes may stand in this direction that the sensor has never seen.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub unjudged: bool,
    pub kernel: Option<KernelFlow>,
    /// The rules that cannot fire here, each with the reason.
    pub inactive_rules: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct FamilyReport {
    pub family: String,
    pub add_path: Option<bool>,
    pub add_path_source: Option<Source>,
    /// If routes are kept, whether the sensor has seen the whole table.
    pub complete: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct KernelFlow {
    pub updates: u64,
    pub findings: Counts,
}

/// How a peering has fared, over all its connections.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PeeringStanding {
    /// See [peerings](history.md#peerings).
    pub state: PeeringState,
    /// When the state began, if `since_known`. Otherwise when the peering was first seen.
    pub since: Time,
    pub since_known: bool,
    /// The time since then.
    pub seconds: u64,
    pub flaps: u64,
    pub last_error: Option<String>,
    pub last_cause: Option<Cause>,
}

/// From the API, and from `sessions` for a peering that has no session to list. `src` is the neighbour, if only one end
/// is ours.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PeeringReport {
    #[serde(flatten)]
    pub ends: Ends,
    /// From the neighbour's OPEN.
    pub host_name: Option<String>,
    /// The interface that the peering's packets last took.
    pub seen_on: Option<String>,
    #[serde(flatten)]
    pub standing: PeeringStanding,
    /// Both directions' UPDATEs, over all the peering's sessions.
    pub updates: u64,
    #[serde(default)]
    pub src_updates: u64,
    #[serde(default)]
    pub dst_updates: u64,
    /// The routes that stand from `src`. Null if they are not kept or not seen.
    #[serde(default)]
    pub src_prefixes: Option<u64>,
    #[serde(default)]
    pub dst_prefixes: Option<u64>,
    /// One of the peering's tables is not complete.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub incomplete: bool,
    pub findings: u64,
    /// The peering may hold routes that the sensor has never seen.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub unjudged: bool,
    /// What the neighbour is to us, by the settings or by the roles in the OPENs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relationship: Option<String>,
    /// From the API: the ids of the routers at `src` and `dst`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routers: Option<[String; 2]>,
}

// The order is that of a listing: the most trouble first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PeeringState {
    Down,
    /// It is established, and one direction's data cannot pass.
    Stalled,
    /// Attempts to connect fail: the peering has never been seen up, or cannot come back after a Cease.
    Failing,
    /// The peering was up when it could last be seen.
    Unseen,
    /// Somebody chose to end it.
    Shutdown,
    Up,
}

impl PeeringState {
    pub fn name(self) -> &'static str {
        ["down", "stalled", "failing", "unseen", "shutdown", "up"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Up,
    Down,
    Failing,
    Stalled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    Notification,
    Fin,
    Rst,
    Silence,
    Unanswered,
    Refused,
    /// SYNs are answered, and the answers never acknowledged.
    Unacknowledged,
    Mtu,
    Window,
    #[serde(rename = "second-speaker")]
    SecondSpeaker,
}

impl Cause {
    pub fn name(self) -> &'static str {
        [
            "notification",
            "fin",
            "rst",
            "silence",
            "unanswered",
            "refused",
            "unacknowledged",
            "mtu",
            "window",
            "second-speaker",
        ][self as usize]
    }
}

/// From `events`. `src` is the end that closed the session, or that tries to connect. [Events](history.md#events)
/// explains each cause.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PeeringChange {
    pub time: Time,
    pub event: ChangeKind,
    /// Null for `up`, and where the input gives no cause.
    pub cause: Option<Cause>,
    #[serde(flatten)]
    pub ends: Ends,
    /// The host name in the OPEN of `src`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub src_host: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dst_host: Option<String>,
    pub message: String,
    /// Somebody chose to end the session.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deliberate: bool,
    /// For `failing`, how many attempts the event stands for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attempts: Option<u64>,
    /// The time of the latest attempt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last: Option<Time>,
    /// Events are numbered from 1 as they become known.
    pub id: u64,
}

/// From the API: a router on the map.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RouterReport {
    /// What a peering's `routers` calls this router.
    pub id: String,
    pub name: Option<String>,
    pub host_name: Option<String>,
    pub bgp_id: Option<Ipv4Addr>,
    pub addresses: Vec<IpAddr>,
    /// For one of our routers, the member AS if that is known.
    pub asn: Option<Asn>,
    pub ours: bool,
    pub reflector: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vrf: Option<String>,
}

impl PeeringStanding {
    /// Whether the two ends have only tried to connect, which anyone can make them seem to.
    pub fn is_stranger(&self) -> bool {
        self.state == PeeringState::Failing && self.flaps == 0
    }
}

impl PeeringReport {
    /// For listing: those that are in trouble first.
    pub fn order(&self) -> impl Ord + use<> {
        (self.standing.state, self.ends.src, self.ends.dst, self.ends.scope())
    }
}
