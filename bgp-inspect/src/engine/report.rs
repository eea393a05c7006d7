//! The engine's state as it is shown. The field names are a public interface.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_ebpf::maps::Key;
use serde::{Deserialize, Serialize};

use super::Engine;
use super::conversation::{Conversation, Phase};
use crate::alerts::Ends;
use crate::config::Severity;
use crate::message::{Asn, header};
use crate::rules::{self, ALL};
use crate::session::{Kind, Source};
use crate::time::Time;

pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Messages {
    pub open: u64,
    pub update: u64,
    pub notification: u64,
    pub keepalive: u64,
    pub route_refresh: u64,
}

impl Messages {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Connections,
    OutOfOrder,
    Buffers,
    Held,
    Alerts,
    Violations,
    Routes,
}

impl Limit {
    pub const ALL: [Self; 7] =
        [Self::Connections, Self::OutOfOrder, Self::Buffers, Self::Held, Self::Alerts, Self::Violations, Self::Routes];

    pub fn name(self) -> &'static str {
        ["connections", "out-of-order", "buffers", "held", "alerts", "violations", "routes"][self as usize]
    }

    pub fn advice(self) -> &'static str {
        match self {
            Self::Connections => {
                "the connection table is full, so new sessions may be missed: filter the port, or raise `connections` in [limits]"
            }
            Self::OutOfOrder => "over 8 MiB waited behind a gap in one stream, so the gap was given up on early",
            Self::Buffers => "over 128 MiB waited in all streams together, so gaps were given up on early",
            Self::Held => {
                "too many messages waited for a verdict, so some were judged on too little: set `four-octet-as`"
            }
            Self::Alerts => "10,000 alerts are firing, so no more are raised; findings are still reported",
            Self::Violations => {
                "too many routes are in violation, so alerts stop counting them and last until their sessions end: raise `violations` in [limits]"
            }
            Self::Routes => {
                "route tracking has stopped at its limit, and only the single-message rules run: raise `routes` in [limits] and restart"
            }
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub messages: Messages,
    pub rib_entries: u64,
    pub gaps: u64,
    pub findings: Counts,
    pub severities: BTreeMap<Severity, u64>,
    pub silenced: Counts,
    pub sessions: u64,
    /// Bytes that never came, and bytes that came but were part of no whole message.
    pub lost_bytes: u64,
    pub skipped_bytes: u64,
    /// UPDATEs judged without knowing the AS width, and messages still waiting to be judged.
    pub undecided: u64,
    pub held: u64,
    pub standing_violations: u64,
    pub routes: Option<u64>,
    /// How often each limit was reached.
    pub limits: Counts,
    /// Settings that would let more be decided.
    pub advice: Vec<String>,
    /// What went wrong with the input.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub skipped_records: Counts,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kernel: Option<KernelSummary>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensor: Option<SensorSummary>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SensorSummary {
    pub version: String,
    pub started: Time,
    pub interfaces: Vec<InterfaceSummary>,
    pub sinks: Vec<SinkSummary>,
    /// Lines that standard output had no room for.
    pub output_drops: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterfaceSummary {
    pub name: String,
    /// The ingress hook, or `None` while it is detached.
    pub hook: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SinkSummary {
    pub name: String,
    pub sent: u64,
    pub failures: u64,
    pub dropped: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionReport {
    /// From the first end to the second.
    #[serde(flatten)]
    pub ends: Ends,
    pub state: String,
    pub first: Time,
    pub last: Time,
    pub as_width: Option<u8>,
    pub as_width_source: Option<Source>,
    pub held: u64,
    pub directions: [Direction; 2],
    #[serde(skip)]
    pub key: Key,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Direction {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub port: u16,
    pub asn: Option<Asn>,
    pub asn_source: Option<Source>,
    pub bgp_id: Option<Ipv4Addr>,
    pub host_name: Option<String>,
    pub role: Option<String>,
    pub open_seen: bool,
    pub families: Vec<FamilyReport>,
    pub messages: Messages,
    pub gaps: u64,
    pub findings: Counts,
    /// With `--routes`, the size of its table.
    pub routes: Option<u64>,
    pub kernel: Option<KernelFlow>,
    /// Why each rule that cannot fire here cannot.
    pub inactive_rules: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FamilyReport {
    pub family: String,
    pub add_path: Option<bool>,
    pub add_path_source: Option<Source>,
    /// With `--routes`, whether its table was seen from OPEN to End-of-RIB with no gap.
    pub complete: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KernelFlow {
    pub updates: u64,
    pub findings: Counts,
}

/// The counts that are not zero, by name.
pub fn counts<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> Counts {
    counts.into_iter().filter(|(_, count)| *count != 0).map(|(name, count)| (name.to_owned(), count)).collect()
}

impl Engine {
    fn conversations(&self) -> impl Iterator<Item = &Conversation> {
        self.connections.values().map(|connection| &connection.conversation).chain(&self.recorded.conversations)
    }

    pub fn limits(&self) -> [(Limit, u64); Limit::ALL.len()] {
        Limit::ALL.map(|limit| match limit {
            Limit::Alerts => (limit, self.alerts().lost_alerts),
            Limit::Violations => (limit, self.alerts().lost_violations),
            _ => (limit, self.judge.ledger.totals.limits[limit as usize]),
        })
    }

    pub fn gaps(&self) -> u64 {
        self.judge.ledger.totals.gaps
    }

    pub fn summary(&self) -> Summary {
        let totals = &self.judge.ledger.totals;
        let by_rule = |totals: [u64; 64]| counts(ALL.iter().map(|rule| rule.id).zip(totals));
        Summary {
            messages: totals.messages,
            rib_entries: totals.rib_entries,
            gaps: totals.gaps,
            findings: by_rule(totals.findings),
            severities: [Severity::Info, Severity::Warning, Severity::Error]
                .into_iter()
                .zip(totals.by_severity)
                .collect(),
            silenced: by_rule(totals.silenced),
            sessions: totals.sessions,
            lost_bytes: totals.lost_bytes,
            skipped_bytes: totals.skipped_bytes,
            undecided: totals.undecided,
            held: self.conversations().map(|conversation| conversation.held() as u64).sum(),
            standing_violations: self.alerts().violations() as u64,
            routes: self.judge.routes.as_ref().map(|routes| routes.len() as u64),
            limits: counts(self.limits().map(|(limit, count)| (limit.name(), count))),
            advice: self.advice(),
            ..Summary::default()
        }
    }

    fn advice(&self) -> Vec<String> {
        let unknown = self
            .conversations()
            .filter(|c| c.session.kind() == Kind::Unknown && c.tallies.iter().any(|t| t.messages.update != 0));
        let mut settings: BTreeMap<&str, u64> = BTreeMap::new();
        for conversation in unknown {
            *settings.entry(rules::how_to_decide(&conversation.session.links[0], self.config())).or_default() += 1;
        }
        let kinds = settings.into_iter().map(|(setting, sessions)| {
            format!(
                "the boundary rules could not judge {} of unknown kind: {setting}",
                crate::words::counted(sessions, "session")
            )
        });
        let undecided = self.judge.ledger.totals.undecided;
        let width = (undecided != 0).then(|| {
            let updates = crate::words::counted(undecided, "UPDATE");
            format!("{updates} could be read with 2- or 4-octet AS numbers: set `four-octet-as` in [[router]] entries")
        });
        kinds.chain(width).collect()
    }

    /// The connections that have carried BGP, established ones first, up to a limit.
    /// `explain` adds why rules cannot apply, which is long.
    pub fn sessions(&self, limit: usize, explain: bool) -> Vec<SessionReport> {
        let spoke = |c: &Conversation| c.messages() != 0 || c.phase == Phase::Established;
        let mut connections: Vec<_> = self.connections.values().filter(|c| spoke(&c.conversation)).collect();
        connections
            .sort_by_key(|c| (!c.is_proven(), c.is_ended(), c.key.addresses, std::cmp::Reverse(c.conversation.first)));
        let report = |connection: &super::Connection| {
            let (conversation, session) = (&connection.conversation, &connection.conversation.session);
            let state = match conversation.phase {
                Phase::Opening => "opening",
                Phase::Established => "established",
                Phase::Ended { .. } => "closed",
            };
            SessionReport {
                ends: Ends::of(&session.links[0]),
                state: state.to_owned(),
                first: conversation.first,
                last: conversation.last,
                as_width: session.width().map(|(width, _)| width as u8),
                as_width_source: session.width().map(|(_, source)| source),
                held: conversation.held() as u64,
                directions: [0, 1].map(|side| self.direction(conversation, side, explain)),
                key: connection.key,
            }
        };
        connections.into_iter().take(limit).map(|connection| report(connection)).collect()
    }

    fn direction(&self, conversation: &Conversation, side: usize, explain: bool) -> Direction {
        let (session, tally) = (&conversation.session, &conversation.tallies[side]);
        let (link, sender) = (&session.links[side], session.speaker(side));
        let table = self.judge.routes.as_ref().and_then(|routes| routes.tables.get(routes.tables.slot(link.flow)?));
        let family = |family: crate::message::nlri::Family| FamilyReport {
            family: family.to_string(),
            add_path: session.add_path(side, family).map(|(add_path, _)| add_path),
            add_path_source: session.add_path(side, family).map(|(_, source)| source),
            complete: table.filter(|_| family.has_prefixes()).map(|table| table.is_complete(family)),
        };
        let late = self.judge.late_tallies.get(&link.flow).into_iter().flat_map(|late| &late.findings);
        let obstacle = |rule: &&rules::Rule| {
            let silenced =
                || rules::RuleIndex::named(rule.id).is_some_and(|index| self.alerts().is_silenced(link, index, None));
            let obstacle =
                rule.obstacle(link, self.config()).or_else(|| silenced().then(|| "it is silenced".to_owned()));
            Some((rule.id.to_owned(), obstacle?))
        };
        Direction {
            src: sender.address,
            dst: link.receiver.address,
            port: sender.port,
            asn: sender.asn(),
            asn_source: sender.asn.map(|(_, source)| source),
            bgp_id: sender.id(),
            host_name: sender.open.as_ref().and_then(|open| open.host_name.clone()),
            role: sender.role().map(|role| role.name().to_owned()),
            open_seen: sender.open.is_some(),
            families: session.families(side).into_iter().map(family).collect(),
            messages: tally.messages,
            gaps: tally.gaps,
            findings: counts(tally.findings.iter().chain(late).map(|(rule, count)| (rule.rule().id, *count))),
            routes: table.map(|table| table.routes as u64),
            kernel: None,
            inactive_rules: ALL.iter().filter(|_| explain).filter_map(obstacle).collect(),
        }
    }
}
