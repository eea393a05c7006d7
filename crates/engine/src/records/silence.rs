//! A silence, as `silence` shows it and as the sensor stores it.

use bgp_inspect_wire::Time;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SilenceRecord {
    /// One from the configuration file is `config-` and its place there.
    pub id: String,
    pub rule: Option<String>,
    /// As it was typed.
    pub peer: Option<String>,
    /// What the peer stood for when the silence was added.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<IpNet>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    pub prefix: Option<IpNet>,
    /// Only one from the configuration file can have no end.
    pub until: Option<Time>,
    pub reason: Option<String>,
}
