//! What `table`, `diff` and `trace` say.

use bgp_inspect_rpki::Validity;
use bgp_inspect_wire::describe::{Fields, attributes};
use bgp_inspect_wire::{AttributeSet, Prefix, Route};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::{Ends, View};

/// From `table`: the routes that one end of a peering has sent to the other. Its entries follow it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Table {
    #[serde(flatten)]
    pub ends: Ends,
    /// The host name in the sender's OPEN.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub src_host: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dst_host: Option<String>,
    /// The sender is on our side.
    pub sent: bool,
    /// The receiver is on our side.
    pub received: bool,
    /// How many entries follow.
    pub routes: u64,
    pub complete: bool,
    /// Why the table is not complete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<String>,
    /// The session's families whose routes are not kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unlisted: Vec<String>,
}

impl Table {
    /// What a table is known by from one session to the next. Tables are listed in this order.
    pub fn key(&self) -> impl Ord + Clone + use<> {
        let Ends { src, dst, feed, view, .. } = &self.ends;
        // A router that sends BMP need not give its own address.
        let is_unnamed = src.is_unspecified() || dst.is_unspecified() || *view == Some(View::LocRib);
        (self.ends.place(), *src, feed.clone().filter(|_| is_unnamed))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Destination {
    pub prefix: IpNet,
    pub family: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub route_distinguisher: Option<String>,
}

impl From<Prefix> for Destination {
    fn from(prefix: Prefix) -> Self {
        Self { prefix: prefix.net(), family: prefix.family.to_string(), route_distinguisher: prefix.distinguisher() }
    }
}

impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.prefix)?;
        self.route_distinguisher.iter().try_for_each(|rd| write!(f, " rd {rd}"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Path {
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub path_id: u32,
    pub as_path: String,
    /// As in a `message`.
    pub attributes: Fields,
}

impl Path {
    pub fn of(route: Route, set: &AttributeSet) -> Self {
        Self {
            path_id: route.path_id,
            as_path: set.decode().path.to_string(),
            attributes: attributes::of_route(set, route),
        }
    }
}

/// From `table`: one route.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename = "table-entry")]
pub struct TableEntry<'a> {
    #[serde(flatten)]
    pub ends: &'a Ends,
    #[serde(flatten)]
    pub destination: Destination,
    #[serde(flatten)]
    pub path: &'a Path,
    /// Whether the route's table is complete.
    pub complete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Difference {
    Lost,
    Gained,
    Changed,
}

/// From `diff`: how one prefix differs in one table.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename = "change")]
pub struct PrefixChange<'a> {
    pub change: Difference,
    #[serde(flatten)]
    pub ends: &'a Ends,
    #[serde(flatten)]
    pub destination: Destination,
    /// Null for a route that was gained. Of several paths, this is one that differs.
    pub before: Option<Path>,
    /// Null for a route that was lost.
    pub after: Option<Path>,
    /// The difference, in words.
    #[serde(skip_serializing_if = "str::is_empty")]
    pub what: &'a str,
}

/// What became of a route at its receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Fate {
    PassedOn,
    Rejected,
    Stopped,
    Unseen,
}

/// From `trace`: one route on one session.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Hop {
    #[serde(flatten)]
    pub ends: Ends,
    pub src_router: String,
    pub dst_router: String,
    #[serde(flatten)]
    pub destination: Destination,
    #[serde(flatten)]
    pub path: Path,
    /// How many hops lead to this one. The hop before it is the latest with a lower depth.
    pub depth: usize,
    /// What the sender changed, if the hop before is known.
    pub changes: Vec<String>,
    pub outcome: Fate,
    /// For `rejected`, the rule that the receiver must act on. Null if its policy rejected the route.
    pub rule: Option<String>,
    /// The rules that the route breaks on this session badly enough for an alert, unless they are silenced.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<String>,
    /// The outcome, in words.
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rpki: Option<Validity>,
    /// Whether the hop's table is complete.
    pub complete: bool,
}
