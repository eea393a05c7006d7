//! Reports on sessions and peerings.

use std::cmp::Reverse;
use std::sync::Arc;

use bgp_inspect_wire::{Family, Side, Time};
use foldhash::{HashMap, HashSet};

use super::peerings::PeeringRecord;
use super::sessions::Sessions;
use super::transport::Transport;
use crate::records::{DirectionReport, Ends, FamilyReport, PeeringReport, SessionReport, counts};
use crate::rib::AdjRibId;
use crate::rules::{RuleIndex, RuleSet};
use crate::session::{Direction, PeeringDirection, Session, SessionId, SessionState};

struct Listed {
    id: SessionId,
    facts: Arc<Direction>,
    first: Time,
    proven: bool,
    ended: bool,
    silent: bool,
    has_routes: bool,
}

/// Enough of each session to put them in order.
pub struct SessionList(Vec<Listed>);

impl SessionList {
    pub(super) fn of(sessions: &Sessions, transport: &Transport) -> Self {
        let listed = |session: &Session| {
            let spoke = session.message_count() != 0 && transport.connection_of(session.id).is_some();
            let has_routes = sessions.pipeline.rib.tables().is_current(session.id);
            (!session.facts().is_collected() && (spoke || has_routes)).then(|| Listed {
                id: session.id,
                facts: Arc::clone(session.facts()),
                first: session.first,
                proven: session.is_proven(),
                ended: session.is_ended(),
                silent: session.state == SessionState::Silent,
                has_routes,
            })
        };
        Self(sessions.peers.sessions().filter_map(listed).collect())
    }

    /// Established ones first.
    pub fn in_order(mut self) -> Vec<SessionId> {
        self.0.sort_by_cached_key(|&Listed { ref facts, first, proven, ended, silent, .. }| {
            (ended || !proven, ended, silent, facts.key().addresses, facts.view(), Reverse(first))
        });
        // A connection that has closed is of interest only while it is its peering's latest, or its routes stand.
        let mut seen = HashSet::default();
        self.0.retain(|session| {
            seen.insert(session.facts.peering().undirected()) || !session.ended || session.has_routes
        });
        self.0.iter().map(|session| session.id).collect()
    }
}

pub fn findings_on(sessions: &Sessions, session: &Session) -> u64 {
    sessions.pipeline.inspections.findings(session.id).map(|(_, count)| count).sum()
}

pub fn peerings_with_reports(sessions: &Sessions) -> impl Iterator<Item = (&PeeringRecord, PeeringReport)> {
    let mut totals: HashMap<PeeringDirection, [u64; 2]> = HashMap::default();
    for session in sessions.peers.sessions().filter(|session| session.is_up()) {
        let [updates, findings] = totals.entry(session.facts().peering().undirected()).or_default();
        let sent: u64 = session.messages.iter().map(|sent| sent.update).sum();
        // Views repeat each other, and the wire.
        *updates = if sessions.pipeline.rib.has_views() { sent.max(*updates) } else { sent + *updates };
        *findings += findings_on(sessions, session);
    }
    let report = move |peering: &PeeringRecord| {
        let [updates, findings] = totals.get(&peering.key).copied().unwrap_or_default();
        let ends = peering.ends.clone();
        let host_name = peering.host_name.clone();
        PeeringReport {
            ends,
            host_name,
            seen_on: None,
            standing: peering.standing(sessions.pipeline.clocks().time),
            updates,
            findings,
            routers: None,
        }
    };
    sessions.pipeline.peerings.iter().map(move |peering| (peering, report(peering)))
}

pub fn session_report(sessions: &Sessions, session: &Session, explain: bool) -> SessionReport {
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
        directions: Side::BOTH.map(|side| direction_report(sessions, session, side, explain)),
        peering: sessions.pipeline.peerings.get(facts).map(|peering| peering.standing(sessions.pipeline.clocks().time)),
        key: facts.key(),
    }
}

fn direction_report(sessions: &Sessions, session: &Session, side: Side, explain: bool) -> DirectionReport {
    let pipeline = &sessions.pipeline;
    let tables = pipeline.rib.tables();
    let table = tables
        .get_current(AdjRibId { session: session.id, side })
        .filter(|table| tables.keeps_clean && table.sender.is_some());
    let direction = &session.directions[side];
    let sender = session.speaker(side);
    let family = |family: Family| FamilyReport {
        family: family.to_string(),
        add_path: session.add_path(side, family).map(|(add_path, _)| add_path),
        add_path_source: session.add_path(side, family).map(|(_, source)| source),
        complete: table.filter(|_| family.has_prefixes()).map(|table| table.is_complete(family)),
    };
    let silenced = pipeline.policy.silences.covering(direction, None);
    let obstacle = |index: RuleIndex| {
        let muted = || silenced.contains(index).then(|| "it is silenced".to_owned());
        Some((index.rule().id.to_owned(), index.rule().obstacle(direction, sessions.settings()).or_else(muted)?))
    };
    let findings = pipeline.inspections.get(session.id).into_iter().flat_map(|sides| &sides[side].findings);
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
        routes: table.map(|table| table.size().routes as u64),
        faults_only: table.is_some_and(|table| !table.completeness.lacking.is_empty()),
        kernel: None,
        inactive_rules: RuleSet::ALL.iter().filter(|_| explain).filter_map(obstacle).collect(),
    }
}
