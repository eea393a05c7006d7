//! A finding: one rule broken by one message.

use std::borrow::Cow;
use std::fmt::Display;

use bgp_inspect_wire::{Aggregation, Block, Blocks, Family, Route, Time};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::Ends;
use super::severity::Severity;
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Agent,
    Kernel,
}

/// From `scan` and `run`: one rule broken by one message or table entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub time: Time,
    pub rule: Cow<'static, str>,
    pub severity: Severity,
    #[serde(flatten)]
    pub ends: Ends,
    /// The path after merging `AS4_PATH`, written `(confed sequence) [confed,set] sequence {set,set}`. Null if there is
    /// none.
    pub as_path: Option<String>,
    /// IPv4 and IPv6 unicast, multicast, labelled and VPN routes.
    pub prefixes: Vec<IpNet>,
    /// A distinguisher for each prefix, if any prefix is a VPN route.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub route_distinguishers: Vec<Option<String>>,
    /// EVPN routes and flow specifications, as text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<String>,
    /// Every family in the message, even one whose routes the sensor cannot read.
    pub families: Vec<String>,
    pub action: Action,
    pub reference: Cow<'static, str>,
    /// A `kernel` finding is of a message that never reached the agent. It has no path or prefixes, and may stand for
    /// many.
    pub source: Tier,
    pub message: String,
    /// For a NOTIFICATION, the rule of a finding in the minute before that can have caused it. `prefixes` and `as_path`
    /// are then those of that UPDATE, if it is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<Cow<'static, str>>,
    /// For `as-set`: who made the set, and what to send instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<Box<Aggregation>>,
}

impl Finding {
    /// Adds the keyed routes that an UPDATE announces.
    pub fn with_keyed(self, blocks: &Blocks<'_>) -> Self {
        let announced = Block::announced(blocks).flat_map(Block::keyed);
        Self { routes: announced.map(|route| route.to_string()).collect(), ..self }
    }

    pub fn with_routes(self, as_path: Option<String>, routes: &[Route], families: &[Family]) -> Self {
        let routes = || routes.iter().filter(|route| route.prefix.is_ip());
        let vpn = routes().any(|route| route.prefix.family.is_vpn());
        Self {
            as_path,
            prefixes: routes().map(|route| route.prefix.net()).collect(),
            route_distinguishers: routes().filter(|_| vpn).map(|route| route.prefix.distinguisher()).collect(),
            families: families.iter().map(Family::to_string).collect(),
            ..self
        }
    }
}

/// What a conforming receiver does about a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    None,
    AttributeDiscard,
    IgnoreRoute,
    TreatAsWithdraw,
    SessionReset,
}

impl Action {
    pub fn name(self) -> &'static str {
        ["none", "attribute-discard", "ignore-route", "treat-as-withdraw", "session-reset"][self as usize]
    }

    /// What the action means for a receiver, in words. The sensor never sees what the receiver really did.
    pub fn effect(self, receiver: impl Display) -> String {
        match self {
            Self::None => format!("{receiver} may keep the routes, and pass the fault on with them"),
            Self::AttributeDiscard => format!("an attribute that {receiver} must discard; it keeps the routes"),
            Self::IgnoreRoute => format!("routes that {receiver} must ignore"),
            Self::TreatAsWithdraw => format!("routes that {receiver} must treat as withdrawn"),
            Self::SessionReset => format!("{receiver} must close the session"),
        }
    }
}
