//! Reports on the engine's state.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use bgp_inspect_wire::nlri::Family;
use bgp_inspect_wire::side::Side;
use bgp_inspect_wire::words::counted;
use foldhash::{HashMap, HashSet};

use super::Engine;
use super::peerings::PeeringRecord;
use crate::limit::Limit;
use crate::records::{
    BmpSummary, DirectionReport, Ends, FamilyReport, PeeringReport, SessionReport, Severity, Summary, View, counts,
};
use crate::rib::AdjRibId;
use crate::rules;
use crate::rules::{ALL, RuleIndex, RuleSet};
use crate::session::{Kind, PeeringDirection, Session, SessionState};

impl Engine {
    /// How often each was reached.
    pub fn limits(&self) -> [(Limit, u64); Limit::ALL.len()] {
        let transport = &self.transport;
        let pipeline = self.pipeline();
        let stages = [
            &transport.totals.limits,
            &transport.peers.totals().limits,
            pipeline.rib.limits(),
            pipeline.alerts.limits(),
            &pipeline.peerings.limits,
        ];
        let in_tcp = |limit: Limit| match limit {
            Limit::Connections => self.connections.overflows.connections,
            Limit::Buffers => self.connections.overflows.buffers,
            _ => 0,
        };
        Limit::ALL.map(|limit| (limit, in_tcp(limit) + stages.iter().map(|counts| counts.get(limit)).sum::<u64>()))
    }

    pub fn gaps(&self) -> u64 {
        self.transport.totals.gaps + self.transport.peers.totals().missed_starts + self.monitors.gaps()
    }

    pub fn summary(&self) -> Summary {
        let peers = &self.transport.peers;
        let streams = self.transport.totals;
        let pipeline = self.pipeline();
        let by_rule = |totals: &[u64]| counts(ALL.iter().map(|rule| rule.id).zip(totals.iter().copied()));
        Summary {
            messages: peers.totals().messages,
            rib_entries: peers.totals().rib_entries,
            gaps: self.gaps(),
            findings: by_rule(&pipeline.totals.findings),
            severities: [Severity::Info, Severity::Warning, Severity::Error]
                .into_iter()
                .zip(pipeline.totals.by_severity)
                .collect(),
            silenced: by_rule(&pipeline.totals.silenced),
            sessions: peers.totals().sessions,
            lost_bytes: streams.lost_bytes,
            skipped_bytes: streams.skipped_bytes,
            undecided: pipeline.totals.undecided,
            held: peers.sessions().map(|session| session.held() as u64).sum(),
            standing_violations: pipeline.rib.violations() as u64,
            routes: pipeline.rib.routes(),
            stale_routes: pipeline.rib.stale_routes() as u64,
            silent_sessions: peers
                .sessions()
                .filter(|session| session.state == SessionState::Silent && !session.facts().is_only_a_view())
                .count() as u64,
            one_way_sessions: self.connections.one_way_total(),
            unchecked: pipeline.rib.unchecked(),
            unapplied: pipeline.rib.unapplied(),
            limits: counts(self.limits().map(|(limit, count)| (limit.name(), count))),
            advice: self.advice(),
            bmp: self.monitors.summary().map(|bmp| BmpSummary { repeats: pipeline.totals.repeats, ..bmp }),
            ..Summary::default()
        }
    }

    /// The direction that was seen of a session whose other direction never was.
    pub fn one_way_example(&self) -> Option<(IpAddr, IpAddr)> {
        let (id, one_way) = self.connections.one_way().into_iter().find(|(_, one_way)| one_way.never)?;
        let seen = &self.transport.session_on(id)?.directions[one_way.unheard.other()];
        Some((seen.sender.address, seen.receiver.address))
    }

    fn advice(&self) -> Vec<String> {
        let unknown = |session: &&Session| {
            session.facts().kind == Kind::Unknown
                && session.facts().view() != Some(View::LocRib)
                && session.messages.iter().any(|sent| sent.update != 0)
        };
        let mut settings: BTreeMap<&str, u64> = BTreeMap::new();
        let mut reported = HashSet::default();
        let is_new =
            |session: &&Session| session.facts().monitored.is_none() || reported.insert(session.facts().peering());
        for session in self.transport.peers.sessions().filter(unknown).filter(is_new) {
            *settings.entry(rules::how_to_decide(session.facts(), self.settings())).or_default() += 1;
        }
        let kinds = settings.into_iter().map(|(setting, sessions)| {
            format!("the boundary rules could not judge {} of unknown kind: {setting}", counted(sessions, "session"))
        });
        let undecided = self.pipeline().totals.undecided;
        let width = (undecided != 0).then(|| {
            let updates = counted(undecided, "UPDATE");
            format!("{updates} could be read with 2- or 4-octet AS numbers: set `four-octet-as` in [[router]] entries")
        });
        self.contradictions().into_iter().chain(kinds).chain(width).chain(self.monitors.advice()).collect()
    }

    /// The sessions that have carried BGP over TCP or that BMP reports, established ones first, up to a limit.
    /// `explain` adds why rules cannot apply, which is long.
    pub fn sessions(&self, limit: usize, explain: bool) -> Vec<SessionReport> {
        let listed = |session: &&Session| {
            let spoke = session.message_count() != 0 && self.transport.connection_of(session.id).is_some();
            !session.facts().is_collected() && (spoke || self.pipeline().rib.is_current(session.id))
        };
        let mut sessions: Vec<_> = self.transport.peers.sessions().filter(listed).collect();
        sessions.sort_by_cached_key(|session| {
            let ended = session.is_ended();
            let silent = session.state == SessionState::Silent;
            (
                ended || !session.is_proven(),
                ended,
                silent,
                session.facts().key().addresses,
                session.facts().view(),
                Reverse(session.first),
            )
        });
        // A connection that has closed is of interest only while it is its peering's latest, or its routes stand.
        let mut seen = HashSet::default();
        sessions.retain(|session| {
            seen.insert(session.facts().peering().undirected())
                || !session.is_ended()
                || self.pipeline().rib.is_current(session.id)
        });
        sessions.into_iter().take(limit).map(|session| self.session(session, explain)).collect()
    }

    pub(super) fn findings_on(&self, session: &Session) -> u64 {
        let sides = self.pipeline().notes.get(session.id).into_iter().flat_map(|notes| notes.sides.iter());
        sides.flat_map(|side| &side.findings).map(|(_, count)| count).sum()
    }

    /// Those that are in trouble first.
    pub fn peering_reports(&self) -> Vec<PeeringReport> {
        self.peerings_with_reports().into_iter().map(|(_, report)| report).collect()
    }

    pub(super) fn peerings_with_reports(&self) -> Vec<(&PeeringRecord, PeeringReport)> {
        let mut totals: HashMap<PeeringDirection, [u64; 2]> = HashMap::default();
        for session in self.transport.peers.sessions().filter(|session| session.is_up()) {
            let [updates, findings] = totals.entry(session.facts().peering().undirected()).or_default();
            let sent: u64 = session.messages.iter().map(|sent| sent.update).sum();
            // Views repeat each other, and the wire.
            *updates = if self.pipeline().rib.has_views() { sent.max(*updates) } else { sent + *updates };
            *findings += self.findings_on(session);
        }
        let report = |peering: &PeeringRecord| {
            let [updates, findings] = totals.get(&peering.key).copied().unwrap_or_default();
            let ends = peering.ends.clone();
            let host_name = peering.host_name.clone();
            PeeringReport {
                ends,
                host_name,
                seen_on: None,
                standing: peering.standing(self.pipeline().clocks.time),
                updates,
                findings,
                routers: None,
            }
        };
        let mut reports: Vec<_> = self.peerings().iter().map(|peering| (peering, report(peering))).collect();
        reports.sort_by_cached_key(|(_, report)| {
            (report.standing.state, report.ends.src, report.ends.dst, report.ends.scope())
        });
        reports
    }

    fn session(&self, session: &Session, explain: bool) -> SessionReport {
        let facts = session.facts();
        let state = session.state;
        let state = match state {
            SessionState::Opening => "opening",
            SessionState::Established => "established",
            SessionState::Silent => "silent",
            SessionState::Ended { .. } => "closed",
        };
        SessionReport {
            ends: Ends::of(facts),
            state: state.to_owned(),
            first: session.first,
            last: session.last,
            as_width: facts.width().map(|(width, _)| width as u8),
            as_width_source: facts.width().map(|(_, source)| source),
            held: session.held() as u64,
            directions: Side::BOTH.map(|side| self.direction(session, side, explain)),
            peering: self.peerings().get(facts).map(|peering| peering.standing(self.pipeline().clocks.time)),
            key: facts.key(),
        }
    }

    fn direction(&self, session: &Session, side: Side, explain: bool) -> DirectionReport {
        let pipeline = self.pipeline();
        let table = AdjRibId { session: session.id, side };
        let direction = &session.directions[side];
        let sender = session.speaker(side);
        let family = |family: Family| FamilyReport {
            family: family.to_string(),
            add_path: session.add_path(side, family).map(|(add_path, _)| add_path),
            add_path_source: session.add_path(side, family).map(|(_, source)| source),
            complete: pipeline.rib.is_complete(table, family),
        };
        let silenced = pipeline.policy.silences.covering(direction, None);
        let obstacle = |index: RuleIndex| {
            let muted = || silenced.contains(index).then(|| "it is silenced".to_owned());
            Some((index.rule().id.to_owned(), index.rule().obstacle(direction, self.settings()).or_else(muted)?))
        };
        let findings = pipeline.notes.get(session.id).into_iter().flat_map(|notes| &notes.sides[side].findings);
        DirectionReport {
            src: sender.address,
            dst: direction.receiver.address,
            port: sender.port,
            asn: sender.asn(),
            asn_source: sender.asn.map(|(_, source)| source),
            bgp_id: sender.id(),
            host_name: sender.host_name(),
            role: sender.role().map(|role| role.name().to_owned()),
            open_seen: sender.open.is_some(),
            families: session.families(side).into_iter().map(family).collect(),
            messages: session.messages[side],
            gaps: session.gaps[side],
            findings: counts(findings.map(|(rule, count)| (rule.rule().id, *count))),
            routes: pipeline.rib.routes_of(table),
            kernel: None,
            inactive_rules: RuleSet::ALL.iter().filter(|_| explain).filter_map(obstacle).collect(),
        }
    }
}
