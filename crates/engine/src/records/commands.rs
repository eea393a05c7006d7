//! What `doctor`, `config check` and `detach` print.

use bgp_inspect_wire::Asn;
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum CheckStatus {
    Ok,
    Warn,
    Fail,
}

/// From `doctor`: one check.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename = "check")]
pub struct Examination {
    pub check: &'static str,
    pub interface: Option<String>,
    pub status: CheckStatus,
    pub message: String,
}

/// From `config check`: what a valid file holds. Routers, neighbours, silences and sinks are counted.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename = "config")]
pub struct ConfigSummary {
    pub asn: Option<Asn>,
    pub members: Vec<Asn>,
    pub routers: usize,
    pub neighbors: usize,
    /// The neighbouring ASes that the file names, and gives no relationship for.
    pub without_relationship: Vec<Asn>,
    pub silences: usize,
    pub sinks: usize,
}

/// From `detach`: how many programs were removed.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename = "detached")]
pub struct Detached {
    pub programs: usize,
}
