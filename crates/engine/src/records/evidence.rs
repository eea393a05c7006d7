//! The message behind an alert.

use bgp_inspect_wire::Asn;
use serde::{Deserialize, Serialize};
use serde_json::Value;
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AlertEvidence {
    /// Its alert's [identity](super::Alert::identity).
    pub alert: String,
    /// As `show` gives it: in JSON, and with `-v --hex`.
    pub message: Value,
    pub text: String,
    /// Its `AS_PATH`, if it has one that parses.
    pub path: Option<Vec<MarkedSegment>>,
    #[serde(with = "hex")]
    pub evidence: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MarkedSegment {
    #[serde(rename = "type")]
    pub kind: String,
    pub asns: Vec<Asn>,
    /// The places among those that the fault is about.
    pub offending: Vec<usize>,
}
