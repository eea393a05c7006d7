//! A silence, as `silence` shows it and as the sensor stores it.

use bgp_inspect_wire::Time;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// From `silence`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SilenceRecord {
    /// For a silence in the configuration file, `config-` and its place there.
    pub id: String,
    pub rule: Option<String>,
    /// The peer, as it was typed.
    pub peer: Option<String>,
    /// What the peer stood for when the silence was added.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<IpNet>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    pub prefix: Option<IpNet>,
    /// Null for a silence in the configuration file that has no end.
    pub until: Option<Time>,
    pub reason: Option<String>,
}
