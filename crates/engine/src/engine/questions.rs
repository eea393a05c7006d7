//! What the engine can be asked. Nothing here changes it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::coverage::{self, HiddenBoundary};
use super::peerings::Peerings;
use super::sessions::Sessions;
use super::violations::{self, RouteSearch};
use super::{Engine, map, status};
use crate::limit::Limit;
use crate::records;
use crate::records::{
    Alert, BmpSummary, Impact, Overview, PeeringReport, Ranking, RateSeries, RouterReport, SessionReport, Severity,
    Summary, counts,
};
use crate::rib::Rib;
use crate::rules::{ALL, Violation};
use crate::session::{Direction, SessionState};

/// Why there are no route tables to ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoTables {
    NotKept,
    OverLimit,
}

impl std::fmt::Display for NoTables {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::NotKept => "it keeps no route tables: start it with --routes",
            Self::OverLimit => Limit::Routes.advice(),
        })
    }
}

impl std::error::Error for NoTables {}

impl Engine {
    pub fn firing(&self) -> Vec<Alert> {
        self.sessions.pipeline.alerts.firing(self.sessions.pipeline.observed())
    }

    /// Newest first.
    pub fn recently_resolved(&self) -> impl Iterator<Item = &Alert> {
        self.sessions.pipeline.alerts.recently_resolved()
    }

    /// The fault that describes an alert, by [`Alert::identity`]. One that has resolved has it only if evidence is kept.
    pub fn violation(&self, alert: &str) -> Option<(Alert, Violation)> {
        self.sessions.pipeline.alerts.violation(alert, self.sessions.pipeline.observed())
    }

    pub fn rates(&self) -> impl Iterator<Item = RateSeries> {
        let mut rates = self.rates.clone();
        rates.note(self.sessions.pipeline.clocks().time, self.updates());
        rates.into_series()
    }

    fn tables(&self) -> Result<&Rib, NoTables> {
        let missing = if self.settings().routes { NoTables::OverLimit } else { NoTables::NotKept };
        Some(&self.sessions.pipeline.rib).filter(|rib| rib.tables().keeps_clean).ok_or(missing)
    }

    pub fn overview(&self) -> Result<Overview, NoTables> {
        Ok(self.tables()?.overview())
    }

    pub fn impact(&self) -> Result<Vec<Impact>, NoTables> {
        Ok(self.tables()?.impact(self.sessions.peers.routers(), &self.sessions.pipeline.policy))
    }

    pub fn rank(&self, prefix: IpNet) -> Result<Vec<Ranking>, NoTables> {
        Ok(self.tables()?.rank(prefix, self.sessions.peers.routers(), &self.sessions.pipeline.policy))
    }

    pub fn peerings(&self) -> &Peerings {
        &self.sessions.pipeline.peerings
    }

    /// How often each limit was reached.
    pub fn limits(&self) -> [(Limit, u64); Limit::ALL.len()] {
        let Sessions { peers, pipeline, limits, .. } = &self.sessions;
        let stages = [
            limits,
            &peers.totals().limits,
            &pipeline.rib.tables().limits,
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
        self.transport.totals.gaps + self.sessions.peers.totals().missed_starts + self.monitors.gaps()
    }

    pub fn summary(&self) -> Summary {
        let peers = &self.sessions.peers;
        let streams = self.transport.totals;
        let pipeline = &self.sessions.pipeline;
        let tables = pipeline.rib.tables();
        let doubts = pipeline.rib.doubts();
        let by_rule = |totals: &[u64]| counts(ALL.iter().map(|rule| rule.id).zip(totals.iter().copied()));
        Summary {
            messages: peers.totals().messages,
            rib_entries: peers.totals().rib_entries,
            gaps: self.gaps(),
            findings: by_rule(&pipeline.inspections.totals.findings),
            severities: [Severity::Info, Severity::Warning, Severity::Error]
                .into_iter()
                .zip(pipeline.inspections.totals.by_severity)
                .collect(),
            silenced: by_rule(&pipeline.inspections.totals.silenced),
            sessions: peers.totals().sessions,
            lost_bytes: streams.lost_bytes,
            skipped_bytes: streams.skipped_bytes,
            undecided: pipeline.inspections.totals.undecided,
            held: peers.sessions().map(|session| session.held() as u64).sum(),
            standing_violations: tables.size().violations as u64,
            routes: tables.keeps_clean.then_some(tables.size().routes as u64),
            stale_routes: doubts.stale as u64,
            silent_sessions: peers
                .sessions()
                .filter(|session| session.state == SessionState::Silent && !session.facts().is_only_a_view())
                .count() as u64,
            one_way_sessions: self.connections.one_way_total(),
            unchecked: doubts.unchecked,
            unapplied: doubts.unapplied,
            limits: counts(self.limits().map(|(limit, count)| (limit.name(), count))),
            advice: coverage::advice(&self.sessions).chain(self.monitors.advice()).collect(),
            bmp: self.monitors.summary().map(|bmp| BmpSummary { repeats: pipeline.inspections.totals.repeats, ..bmp }),
            ..Summary::default()
        }
    }

    /// The direction that was seen of a session whose other direction never was.
    pub fn one_way_example(&self) -> Option<(IpAddr, IpAddr)> {
        let (id, one_way) = self.connections.one_way().into_iter().find(|(_, one_way)| one_way.never)?;
        let seen = &self.transport.session_on(id, &self.sessions.peers)?.directions[one_way.unheard.other()];
        Some((seen.sender.address, seen.receiver.address))
    }

    /// The directions that have been acknowledged but not seen for this long.
    pub fn unseen_directions(&self, patience: Duration) -> Vec<Arc<Direction>> {
        let overdue = self.connections.one_way().into_iter().filter_map(|(id, one_way)| {
            let session = self
                .transport
                .session_on(id, &self.sessions.peers)
                .filter(|session| session.state == SessionState::Established)?;
            (self.sessions.pipeline.clocks().now - one_way.since? >= patience)
                .then(|| Arc::clone(&session.directions[one_way.unheard]))
        });
        overdue.collect()
    }

    /// The sessions that have carried BGP over TCP or that BMP reports, established ones first, up to a limit.
    /// `explain` adds why rules cannot apply, which is long.
    pub fn sessions(&self, limit: usize, explain: bool) -> Vec<SessionReport> {
        status::session_reports(&self.sessions, &self.transport, limit, explain)
    }

    /// Those that are in trouble first.
    pub fn peering_reports(&self) -> Vec<PeeringReport> {
        status::peerings_with_reports(&self.sessions).into_iter().map(|(_, report)| report).collect()
    }

    /// Every peering with its `routers`, and those routers.
    pub fn map(&self) -> (Vec<RouterReport>, Vec<PeeringReport>) {
        map::map(&self.sessions)
    }

    /// A page of faulty routes, and where the next begins if there is one.
    pub fn violations(
        &self,
        from: Option<&str>,
        search: Option<&RouteSearch>,
    ) -> (Vec<records::Violation>, Option<String>) {
        violations::violations(&self.sessions, from, search)
    }

    /// One sentence for each address whose OPEN does not agree with its `[[router]]` entry.
    pub fn contradictions(&self) -> Vec<String> {
        coverage::contradictions(&self.sessions)
    }

    /// The sessions that have been up for this long, and may be leaking for all we know.
    pub fn hidden_boundaries(&self, patience: Duration) -> Vec<HiddenBoundary> {
        coverage::hidden_boundaries(&self.sessions, patience)
    }
}
