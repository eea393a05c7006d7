//! The records that a Kafka sink sends. `docs/reference/records.schema.json` is made from these types.

use bgp_inspect_wire::Time;
use schemars::JsonSchema;
use serde::Serialize;

use super::{Alert, Ends, Finding, MessageRecord, PeeringChange};

#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Payload {
    Alert(Box<Alert>),
    Event(Box<PeeringChange>),
    Finding(Box<Finding>),
    #[serde(untagged)]
    Message(Box<MessageRecord>),
}

impl Payload {
    /// `None` for an alert about the sensor.
    pub fn ends(&self) -> Option<&Ends> {
        match self {
            Self::Alert(alert) => alert.ends(),
            Self::Event(event) => Some(&event.ends),
            Self::Finding(finding) => Some(&finding.ends),
            Self::Message(message) => Some(&message.ends),
        }
    }
}

/// One record of bgp-inspect in a Kafka topic. Later releases may add fields, and values to an enumeration.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "bgp-inspect record")]
pub struct Streamed<'a> {
    #[serde(flatten)]
    pub payload: &'a Payload,
    /// The sensor's name.
    pub sensor: &'a str,
    /// When this sink of the sensor started. The sequence begins again with each run.
    pub run: Time,
    /// Counts the run's records from 1, over all partitions. A record that was dropped leaves its number unused.
    pub sequence: u64,
    /// How many records of the run were dropped before this one. The reader of a single partition sees a gap by this.
    pub lost: u64,
}
