//! The message behind an alert.

use bgp_inspect_wire::Asn;
use serde::{Deserialize, Serialize};

use super::message::MessageRecord;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AlertEvidence {
    /// The alert's [identity](super::Alert::identity).
    pub alert: String,
    /// The message as `show` gives it in JSON.
    pub message: MessageRecord,
    /// The message as `show -v --hex` prints it.
    pub text: String,
    /// The message was not kept, so it is made from a route that stands, and its time is the alert's latest.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub rebuilt: bool,
    /// The message's `AS_PATH`, if it has one that parses.
    pub path: Option<Vec<MarkedSegment>>,
    #[serde(with = "hex")]
    pub evidence: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MarkedSegment {
    #[serde(rename = "type")]
    pub kind: String,
    pub asns: Vec<Asn>,
    /// The places in `asns` that the fault is about.
    pub offending: Vec<usize>,
}
