//! One message, as `show` gives it.

use bgp_inspect_wire::Time;
use bgp_inspect_wire::describe::Fields;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::Ends;

/// From `show`: one message. It has further fields, which depend on its `kind`:
///
/// - `update`, `rib-entry`: `families`, `announced`, `withdrawn`, `as_path`, and `attributes` with a field for each
///   that is decoded and the rest in `undecoded`. Where they apply: `end_of_rib`, `again`, `aspa`, and `routes` with each
///   one's `route_distinguisher`, `labels`, `path_id` and `rpki`. Routes that cannot be read are one string of hex.
/// - `open`: `parameters`, `version`, `asn`, `my_as`, `hold_time`, `bgp_id`, `capabilities`.
/// - `notification`: `code` and `subcode` (inside any Hard Reset), `hard_reset`, `error`, `data`.
/// - `route-refresh`: `families`, `subtype`, `orf`.
/// - `capability`: `capabilities`, `removed`.
///
/// An attribute's or a capability's field has its RFC's name in lower case, as in `origin`, `next_hop`, `local_pref`,
/// `med`, `communities`, `large_communities` and `otc`.
///
/// `--hex` adds `hex`, and `marks` with a `rule`, an `offset` and a `length` for each fault.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MessageRecord {
    #[serde(rename = "type")]
    pub tag: MessageTag,
    pub time: Time,
    #[serde(flatten)]
    pub ends: Ends,
    pub kind: MessageKind,
    /// The decoded message, whose fields depend on its kind.
    #[serde(flatten)]
    pub fields: Fields,
    /// The ids of the rules that the message breaks.
    pub findings: Vec<String>,
}

/// The record's `type`. With serde's own `tag`, reading would put `type` among the `fields`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum MessageTag {
    Message,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum MessageKind {
    Open,
    Update,
    Notification,
    Keepalive,
    RouteRefresh,
    Capability,
    RibEntry,
    /// A header that begins no message.
    Malformed,
}

impl MessageKind {
    pub const ALL: [Self; 8] = [
        Self::Open,
        Self::Update,
        Self::Notification,
        Self::Keepalive,
        Self::RouteRefresh,
        Self::Capability,
        Self::RibEntry,
        Self::Malformed,
    ];

    pub fn name(self) -> &'static str {
        ["open", "update", "notification", "keepalive", "route-refresh", "capability", "rib-entry", "malformed"]
            [self as usize]
    }

    pub fn title(self) -> &'static str {
        ["OPEN", "UPDATE", "NOTIFICATION", "KEEPALIVE", "ROUTE-REFRESH", "CAPABILITY", "RIB-ENTRY", "MALFORMED"]
            [self as usize]
    }
}

impl std::fmt::Display for MessageKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}
