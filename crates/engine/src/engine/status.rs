//! Reports on sessions and peerings.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::{Family, Side, Time};
use foldhash::{HashMap, HashSet};

use super::map::Sighted;
use super::sessions::Sessions;
use super::transport::Transport;
use super::unjudged;
use crate::records::{
    DirectionReport, Ends, FamilyReport, PeeringReport, PeeringStanding, PeeringState, SessionReport, counts,
};
use crate::rib::{AdjRib, AdjRibId};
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
            (spoke || has_routes).then(|| Listed {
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

/// A peering, and the sessions that it had at a time.
pub struct ListedPeering {
    key: PeeringDirection,
    sessions: Vec<SessionId>,
    time: Time,
}

/// Enough to tell which sessions each peering has.
pub struct PeeringList {
    keys: Vec<PeeringDirection>,
    sessions: Vec<(SessionId, Arc<Direction>)>,
    time: Time,
}

impl PeeringList {
    pub(super) fn of(sessions: &Sessions) -> Self {
        Self {
            keys: sessions.pipeline.peerings.keys().cloned().collect(),
            sessions: sessions.peers.sessions().map(|session| (session.id, Arc::clone(session.facts()))).collect(),
            time: sessions.pipeline.clocks().time,
        }
    }

    /// In no order.
    pub fn grouped(self) -> Vec<ListedPeering> {
        let Self { keys, sessions, time } = self;
        let mut groups: HashMap<PeeringDirection, Vec<SessionId>> = HashMap::default();
        for (id, facts) in sessions {
            groups.entry(facts.peering().undirected()).or_default().push(id);
        }
        let listed = |key| ListedPeering { sessions: groups.remove(&key).unwrap_or_default(), key, time };
        keys.into_iter().map(listed).collect()
    }
}

fn last_seen(sessions: &Sessions, session: &Session) -> Time {
    let is_reported = session.facts().monitored.is_some();
    if is_reported { sessions.pipeline.clocks().to_time(session.active) } else { session.last }
}

/// A peering that is up by its record, and of which nothing has been seen since then.
fn unseen(standing: PeeringStanding, last_heard: Option<Time>, time: Time) -> PeeringStanding {
    if standing.state != PeeringState::Up {
        return standing;
    }
    let since = last_heard.unwrap_or(time);
    let seconds = (time - since).as_secs();
    PeeringStanding { state: PeeringState::Unseen, since, since_known: last_heard.is_some(), seconds, ..standing }
}

/// `None` if none of the tables is that end's.
pub fn routes_from<'a>(end: IpAddr, tables: impl Iterator<Item = &'a AdjRib>) -> Option<u64> {
    let sent = tables.filter(|table| table.direction.sender.address == end);
    sent.map(|table| table.size().routes as u64).reduce(u64::saturating_add)
}

pub fn peering_report(sessions: &Sessions, listed: &ListedPeering) -> Option<Sighted> {
    let pipeline = &sessions.pipeline;
    let peerings = &pipeline.peerings;
    let time = pipeline.clocks().time;
    let record = peerings.by_key(&listed.key)?;
    let own = || listed.sessions.iter().filter_map(|id| sessions.peers.get(*id));
    let up = || own().filter(|session| session.is_up());
    let tables = || listed.sessions.iter().flat_map(|id| pipeline.rib.shown(*id));

    let mut traffic = record.traffic.clone();
    for session in own() {
        peerings.add_uncounted(&mut traffic, session, pipeline.inspections.total(session.id));
    }
    let updates_of = |end: IpAddr| traffic.updates()[usize::from(end != record.key.src)];
    let standing = record.standing(time);
    // A session that has come up since the list was made is not in it.
    let is_new = listed.time < standing.since && standing.since <= time;
    let is_seen = is_new || up().any(|session| !peerings.is_unseen(session));
    let last_heard = up().map(|session| last_seen(sessions, session)).max();
    let report = PeeringReport {
        ends: record.ends.clone(),
        host_name: record.host_name.clone(),
        seen_on: None,
        standing: if is_seen { standing } else { unseen(standing, last_heard, time) },
        updates: traffic.updates().iter().sum(),
        src_updates: updates_of(record.ends.src),
        dst_updates: updates_of(record.ends.dst),
        src_prefixes: routes_from(record.ends.src, tables()),
        dst_prefixes: routes_from(record.ends.dst, tables()),
        incomplete: tables().any(|table| table.doubt().is_some()),
        findings: traffic.findings,
        unjudged: own().any(|session| unjudged::is_unjudged(sessions, session)),
        relationship: record.relationship.map(Role::key),
        routers: None,
    };
    Some(Sighted { report, notes: [record.ends.src, record.ends.dst].map(|end| record.speaker(end).clone()) })
}

fn standing_of(sessions: &Sessions, session: &Session) -> Option<PeeringStanding> {
    let peerings = &sessions.pipeline.peerings;
    let time = sessions.pipeline.clocks().time;
    let record = peerings.get(session.facts())?;
    let is_lost = |id: &SessionId| sessions.peers.get(*id).is_none_or(|other| peerings.is_unseen(other));
    let is_unseen = is_lost(&session.id) && record.held_only_by_reports().is_some_and(|ids| ids.iter().all(is_lost));
    Some(if is_unseen {
        unseen(record.standing(time), Some(last_seen(sessions, session)), time)
    } else {
        record.standing(time)
    })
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
        peering: standing_of(sessions, session),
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
        faults_only: table.is_some_and(|table| table.completeness.has_faults_only()),
        unjudged: session.is_up() && !unjudged::is_judged(sessions, session, side),
        kernel: None,
        inactive_rules: RuleSet::ALL.iter().filter(|_| explain).filter_map(obstacle).collect(),
    }
}
