//! Counts: of the engine, the kernel programs and the sensor.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bgp_inspect_capture::Interface;
use bgp_inspect_wire::{Asn, Time, header};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::{Reporter, View};
use super::severity::Severity;

pub type Counts = BTreeMap<String, u64>;

/// The last line of `scan`, and the answer of `stats`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    pub messages: MessageCounts,
    pub rib_entries: u64,
    pub gaps: u64,
    /// Counts by rule, with those that `--min-severity` hides.
    pub findings: Counts,
    /// The same counts by severity.
    pub severities: BTreeMap<Severity, u64>,
    /// The findings that a silence muted, by rule.
    pub silenced: Counts,
    /// The silences in force.
    #[serde(default)]
    pub silences: u64,
    /// The alerts that would fire but for those.
    #[serde(default)]
    pub silenced_alerts: u64,
    pub sessions: u64,
    /// Bytes that never came.
    pub lost_bytes: u64,
    /// Bytes that came, and were part of no whole message.
    pub skipped_bytes: u64,
    /// UPDATEs judged only by the rules that hold at both AS widths.
    pub undecided: u64,
    /// Messages that wait for their AS width to be known.
    pub held: u64,
    /// Faulty routes that stand.
    pub standing_violations: u64,
    /// The routes in the tables. Null if routes are not kept.
    pub routes: Option<u64>,
    /// Tables that [found no room](routes.md#memory), and keep only their faults.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub faults_only_tables: u64,
    /// Routes that are kept through a graceful restart.
    #[serde(default)]
    pub stale_routes: u64,
    /// Sessions that were established, and have not been seen for their hold time or since the sensor started.
    #[serde(default)]
    pub silent_sessions: u64,
    /// Sessions that may hold routes which the sensor has never seen, in either direction.
    #[serde(default)]
    pub unjudged_sessions: u64,
    /// Sessions that were seen in one direction only.
    #[serde(default)]
    pub one_way_sessions: u64,
    /// From `scan`: frames with a link type or a header that is not known.
    #[serde(default)]
    pub unknown_frames: u64,
    /// Routes that the cross-session rules or `route-leak` left alone, as the sensor may have missed where they came
    /// from.
    #[serde(default)]
    pub unchecked: u64,
    /// UPDATEs that were retransmitted too late to be put in order. The sensor judged them, and left its tables alone.
    #[serde(default)]
    pub unapplied: u64,
    /// How often each limit was reached.
    pub limits: Counts,
    /// Settings that would let more be decided.
    pub advice: Vec<String>,
    /// From `scan`: what was wrong with the input.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// A file ends in the middle of a record.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub truncated: bool,
    /// MRT records that were not read, by type.
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub skipped_records: Counts,
    /// With BMP: its messages, counted by type.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bmp: Option<BmpSummary>,
    /// From `stats`: the kernel programs' counters. They cover closed flows too, and with `--pin` earlier runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kernel: Option<KernelSummary>,
    /// From `stats`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensor: Option<SensorSummary>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct KernelSummary {
    pub packets: u64,
    pub bgp_packets: u64,
    pub updates: u64,
    pub ring_drops: u64,
    pub unscanned_bytes: u64,
    pub findings: Counts,
    pub flag_drops: u64,
    pub fragments: u64,
    pub undecided: u64,
    pub untracked: u64,
    #[serde(default)]
    pub evicted: u64,
    #[serde(default)]
    pub unknown_frames: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SensorSummary {
    #[serde(default)]
    pub name: String,
    pub version: String,
    pub started: Time,
    pub interfaces: Vec<InterfaceSummary>,
    pub sinks: Vec<SinkSummary>,
    /// The BMP stations that the sensor feeds. Each counts BMP messages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exports: Vec<SinkSummary>,
    /// Lines that standard output had no room for.
    pub output_drops: u64,
    #[serde(default)]
    pub pin: Option<PathBuf>,
    /// How many of this machine's BGP connections the sensor does not see.
    #[serde(default)]
    pub unwatched: u64,
    /// The firing alerts about the sensor, counted by rule.
    #[serde(default)]
    pub blind: Counts,
    #[serde(default)]
    pub reload_failures: u64,
    /// Why the latest reload was refused. Null once a reload works.
    #[serde(default)]
    pub reload_error: Option<String>,
    #[serde(default)]
    pub backlog: BacklogSummary,
    #[serde(default)]
    pub history: HistorySummary,
    /// The recording.
    #[serde(default)]
    pub record: Option<RecordingSummary>,
    /// An estimate of what the tables take. Null if routes are not kept.
    #[serde(default)]
    pub routes_memory: Option<RoutesMemory>,
    /// While some sessions are not yet judged, the warning and the commands that refresh them.
    #[serde(default)]
    pub unjudged: Option<Unjudged>,
    /// Each cache or file that RPKI data comes from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rpki: Vec<RpkiSource>,
}

/// A cache or a file that RPKI data comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RpkiSource {
    pub name: String,
    pub vrps: u64,
    pub aspas: u64,
    /// When the source last gave all its data, or confirmed it.
    pub updated: Option<Time>,
    /// A cache's version of RTR.
    pub version: Option<u8>,
    pub serial: Option<u32>,
    /// Why the sensor is blind to this source, if it is.
    pub problem: Option<String>,
}

/// What to say while some sessions are not judged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Unjudged {
    pub message: String,
    /// A sentence for each router that has answered a refresh with nothing.
    pub unanswered: Vec<String>,
    pub commands: Vec<RefreshCommand>,
}

/// How to have a router send and receive a session's routes again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RefreshCommand {
    pub router: String,
    pub command: String,
    pub tested: bool,
}

/// An estimate of what the route tables take, and what they may.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RoutesMemory {
    pub bytes: u64,
    pub limit: u64,
}

/// The memory that takes a burst off the ring.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct BacklogSummary {
    /// What waits to be judged.
    pub bytes: u64,
    /// The most memory that the backlog has taken.
    pub peak: u64,
    pub limit: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct InterfaceSummary {
    pub name: String,
    /// The ingress hook. Null while the interface is detached.
    pub hook: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SinkSummary {
    pub name: String,
    pub sent: u64,
    pub failures: u64,
    pub dropped: u64,
    /// For a station or Kafka, the memory that waits to be sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queued_bytes: Option<u64>,
}

/// From `test-alert`: what became of the test at one sink.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SinkAnswer {
    pub sink: String,
    pub delivered: bool,
    pub answer: String,
}

/// The messages that the sensor keeps in memory.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct HistorySummary {
    pub messages: u64,
    pub oldest: Option<Time>,
    /// The messages that have made room for newer ones.
    pub forgotten: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RecordingSummary {
    pub directory: PathBuf,
    pub bytes: u64,
    pub limit: u64,
    pub messages: u64,
    /// Messages that the disk was too slow or too full for.
    pub lost: u64,
}

/// The counts that are not zero, by name.
pub fn counts<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> Counts {
    counts.into_iter().filter(|(_, count)| *count != 0).map(|(name, count)| (name.to_owned(), count)).collect()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct MessageCounts {
    pub open: u64,
    pub update: u64,
    pub notification: u64,
    pub keepalive: u64,
    pub route_refresh: u64,
}

impl MessageCounts {
    #[inline]
    pub fn count(&mut self, kind: u8) {
        match kind {
            header::UPDATE => self.update += 1,
            header::OPEN => self.open += 1,
            header::NOTIFICATION => self.notification += 1,
            header::KEEPALIVE => self.keepalive += 1,
            header::ROUTE_REFRESH | header::OLD_ROUTE_REFRESH => self.route_refresh += 1,
            _ => {}
        }
    }

    pub fn by_type(&self) -> [(&'static str, u64); 5] {
        let Self { open, update, notification, keepalive, route_refresh } = *self;
        [
            ("open", open),
            ("update", update),
            ("notification", notification),
            ("keepalive", keepalive),
            ("route_refresh", route_refresh),
        ]
    }

    #[inline]
    pub fn total(&self) -> u64 {
        self.by_type().iter().map(|(_, count)| count).sum()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct BmpSummary {
    pub route_monitoring: u64,
    pub route_mirroring: u64,
    pub peer_up: u64,
    pub peer_down: u64,
    pub statistics: u64,
    /// Route Monitoring and Route Mirroring messages, counted by view.
    pub views: BTreeMap<View, u64>,
    /// Messages of a version or a type that is not read.
    pub skipped: BTreeMap<String, u64>,
    pub malformed: u64,
    /// Places where a capture lacks part of a feed, a router says that it left messages out, or BMP mixes
    /// parallel sessions.
    pub losses: u64,
    /// Findings that another view had made already.
    pub repeats: u64,
    /// Connections that the sensor turned away or closed, by reason.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub dropped_connections: BTreeMap<String, u64>,
    pub feeds: Vec<FeedSummary>,
}

/// One router, over all its connections.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct FeedSummary {
    #[serde(flatten)]
    pub reporter: Arc<Reporter>,
    pub description: String,
    pub connected: bool,
    pub since: Time,
    pub messages: u64,
    /// The router's peers that are up, or were when the feed was lost.
    pub peers: u64,
    pub views: Vec<View>,
    /// The UPDATEs that the router says it has treated as withdrawals.
    pub rejected_updates: u64,
    /// Why the sensor is blind to this feed, if it is.
    pub problem: Option<String>,
}

/// From the API: UPDATEs over time.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RateSeries {
    pub start: Time,
    /// The length of a step, in seconds.
    pub step: i64,
    /// The count in each step.
    pub updates: VecDeque<u64>,
    /// The busiest senders of each step. If a long step had over 16, a count may be too low.
    #[serde(default)]
    pub senders: VecDeque<Vec<Sender>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Sender {
    pub src: IpAddr,
    /// For a link-local address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub interface: Option<Interface>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vrf: Option<String>,
    /// Only for a link-local address, which neighbours may share.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asn: Option<Asn>,
    pub updates: u64,
}
