//! What the engine can be asked. Nothing here changes it.
//!
//! A live sensor judges nothing while it is asked, so no method here is slow. Where an answer is long, one returns a
//! snapshot or a list of keys, and the work on that is left to the caller's own thread.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_wire::Time;

use super::Engine;
use super::coverage::{self, HiddenBoundary};
use super::map::{self, Sighted};
use super::peerings::Peerings;
use super::sessions::Sessions;
use super::status::{self, ListedPeering, PeeringList, SessionList};
use super::unjudged;
use super::violations::ViolationList;
use crate::alerts::{AlertMessage, FiringKey};
use crate::limit::Limit;
use crate::records::{Alert, BmpSummary, RateSeries, RoutesMemory, SessionReport, Severity, Summary, Unjudged, counts};
use crate::rib::RibSnapshot;
use crate::rules::ALL;
use crate::session::{Direction, SessionId, SessionState};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it keeps no route tables: start it without --no-routes or `routes = false`")]
pub struct NoTables;

impl Engine {
    /// The gravest first.
    pub fn firing(&self) -> Vec<Alert> {
        let mut alerts: Vec<Alert> = self.firing_keys().iter().filter_map(|key| self.alert(key)).collect();
        alerts.sort_by_cached_key(Alert::order);
        alerts
    }

    pub fn firing_keys(&self) -> Vec<FiringKey> {
        self.sessions.pipeline.alerts.firing(self.sessions.pipeline.observed())
    }

    /// `None` if the alert has resolved since.
    pub fn alert(&self, key: &FiringKey) -> Option<Alert> {
        self.sessions.pipeline.alerts.describe(key, self.sessions.pipeline.observed())
    }

    /// Newest first.
    pub fn recently_resolved(&self) -> impl Iterator<Item = &Alert> {
        self.sessions.pipeline.alerts.recently_resolved()
    }

    /// By [`Alert::identity`].
    pub fn evidence(&self, alert: &str) -> Option<AlertMessage> {
        self.sessions.pipeline.alerts.evidence(alert, self.sessions.pipeline.observed())
    }

    /// The time of day, which in files is that of the latest record.
    pub fn time(&self) -> Time {
        self.sessions.pipeline.clocks().time
    }

    pub fn rates(&self) -> Vec<RateSeries> {
        let mut rates = self.rates.clone();
        rates.note(self.time(), self.updates(), self.sessions.pipeline.senders.so_far());
        rates.into_series().collect()
    }

    pub fn tables(&self) -> Result<RibSnapshot, NoTables> {
        let Sessions { peers, pipeline, .. } = &self.sessions;
        let snapshot = || pipeline.rib.snapshot(Some(peers.routers()), &pipeline.policy);
        self.settings().keeps_routes().then(snapshot).ok_or(NoTables)
    }

    pub fn routes_memory(&self) -> Option<RoutesMemory> {
        let bytes = self.sessions.pipeline.rib.bytes() as u64;
        self.settings().keeps_routes().then_some(RoutesMemory { bytes, limit: self.settings().limits.routes_memory })
    }

    /// The directions whose tables have found no room for their routes, and keep only their faults.
    pub fn faults_only(&self) -> impl Iterator<Item = &Direction> {
        self.sessions.pipeline.rib.faults_only().map(|table| &*table.direction)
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
            silences: self.settings().silences.iter().filter(|silence| silence.until > tables.clocks.time).count()
                as u64,
            silenced_alerts: pipeline.alerts.silenced() as u64,
            sessions: peers.totals().sessions,
            lost_bytes: streams.lost_bytes,
            skipped_bytes: streams.skipped_bytes,
            undecided: pipeline.inspections.totals.undecided,
            held: peers.sessions().map(|session| session.held() as u64).sum(),
            standing_violations: tables.size().violations as u64,
            routes: tables.keeps_clean.then_some(tables.size().routes as u64),
            faults_only_tables: self.faults_only().count() as u64,
            stale_routes: doubts.stale as u64,
            silent_sessions: peers
                .sessions()
                .filter(|session| session.state == SessionState::Silent && !session.facts().is_only_a_view())
                .count() as u64,
            unjudged_sessions: unjudged::list(&self.sessions).len() as u64,
            one_way_sessions: self.connections.one_way_total(),
            unchecked: doubts.unchecked,
            unapplied: doubts.unapplied,
            limits: counts(self.limits().map(|(limit, count)| (limit.name(), count))),
            advice: coverage::advice(&self.sessions).chain(self.monitors.advice()).collect(),
            bmp: self.monitors.summary().map(|bmp| BmpSummary { repeats: pipeline.inspections.totals.repeats, ..bmp }),
            ..Summary::default()
        }
    }

    /// For a live sensor, what to say of the sessions that it has not judged.
    pub fn unjudged(&self) -> Option<Unjudged> {
        unjudged::describe(&self.sessions)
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

    /// The sessions that have carried BGP over TCP or that BMP reports.
    pub fn session_list(&self) -> SessionList {
        SessionList::of(&self.sessions, &self.transport)
    }

    /// `None` if the session has been forgotten since. `explain` adds why rules cannot apply, which is long.
    pub fn session(&self, id: SessionId, explain: bool) -> Option<SessionReport> {
        Some(status::session_report(&self.sessions, self.sessions.peers.get(id)?, explain))
    }

    pub fn peering_list(&self) -> PeeringList {
        PeeringList::of(&self.sessions)
    }

    /// `None` if the peering has been forgotten since.
    pub fn peering(&self, listed: &ListedPeering) -> Option<Sighted> {
        status::peering_report(&self.sessions, listed)
    }

    /// The peerings that only a table dump shows.
    pub fn dumped_peerings(&self) -> Vec<Sighted> {
        map::dumped(&self.sessions)
    }

    /// The peerings that only this machine's sockets show.
    pub fn unheard_peerings(&self) -> Vec<Sighted> {
        map::unheard(&self.sessions)
    }

    /// The routes behind the firing alerts, or behind one of them by [`Alert::identity`].
    pub fn violations(&self, alert: Option<&str>) -> ViolationList {
        ViolationList::of(&self.sessions, alert)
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
