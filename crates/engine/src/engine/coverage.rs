//! The sessions that the engine cannot judge in full, and why.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_ebpf::session::Kind;
use bgp_inspect_wire::Asn;
use bgp_inspect_wire::words::{counted, join};
use foldhash::HashSet;

use super::sessions::Sessions;
use crate::records::View;
use crate::rules;
use crate::session::{Direction, Session, SessionState};

/// A session whose kind is unknown, although it carries confederation segments.
pub struct HiddenBoundary {
    /// A direction in which those are sent.
    pub direction: Arc<Direction>,
    pub remedy: &'static str,
}

/// The contradictions that are put into words.
const MAX_CONTRADICTIONS: usize = 100;
/// The neighbours that one sentence names.
const MAX_NAMED: usize = 10;

pub fn contradictions(sessions: &Sessions) -> Vec<String> {
    let ends =
        sessions.peers.sessions().flat_map(|session| session.directions.iter()).map(|direction| &direction.sender);
    let found: BTreeMap<_, _> =
        ends.filter_map(|end| Some(((end.address, end.contradiction(sessions.settings())?), end.asn()?))).collect();
    let more = found
        .len()
        .checked_sub(MAX_CONTRADICTIONS + 1)
        .map(|more| format!("{} more OPENs contradict the configuration", more + 1));
    let sentences = found.into_iter().take(MAX_CONTRADICTIONS).map(|((address, [configured, opened]), used)| {
            format!("the OPEN from {address} contradicts the configuration: it says {opened}, and its [[router]] entry {configured}. It is judged as {used}: correct or remove that `asn`")
        });
    sentences.chain(more).collect()
}

pub fn hidden_boundaries(sessions: &Sessions, patience: Duration) -> Vec<HiddenBoundary> {
    let hides = |session: &&Session| {
        session.state == SessionState::Established
            && sessions.pipeline.clocks().now - session.began >= patience
            && session.facts().hides_boundary(sessions.settings())
    };
    let describe = |session: &Session| {
        let direction = session.directions.iter().find(|direction| direction.signs.confed[direction.side])?;
        let remedy = rules::how_to_decide(direction, sessions.settings());
        Some(HiddenBoundary { direction: Arc::clone(direction), remedy })
    };
    sessions.peers.sessions().filter(hides).filter_map(describe).collect()
}

/// Once an operator gives any relationship, a session without one is a place where leaks pass.
fn unknown_relationships(sessions: &Sessions) -> Option<String> {
    sessions.settings().terms().find(|(_, terms)| terms.relationship.is_some())?;
    let neighbor = |session: &Session| {
        let facts = session.facts();
        let border = facts.border.as_ref().filter(|border| border.terms.relationship.is_none() && session.is_up())?;
        let end = facts.speaker(border.ours.other());
        Some(end.asn().ok_or(end.address))
    };
    let unknown: BTreeSet<_> = sessions.peers.sessions().filter_map(neighbor).collect();
    let name = |known: &Result<Asn, IpAddr>| known.map_or_else(|address| address.to_string(), |asn| asn.to_string());
    let named = join(unknown.iter().take(MAX_NAMED).map(name), ", ");
    let more = unknown.len().checked_sub(MAX_NAMED + 1).map_or(String::new(), |more| format!(" and {} more", more + 1));
    let unseen = if unknown.last()?.is_err() { ", and a [[router]] entry with the `asn` of each address" } else { "" };
    Some(format!(
        "the leak rules do not know the relationship with {named}{more}: add a [[neighbor]] entry for each AS{unseen}"
    ))
}

/// The settings that would let more be decided.
pub fn advice(sessions: &Sessions) -> impl Iterator<Item = String> {
    let unknown = |session: &&Session| {
        session.facts().kind == Kind::Unknown
            && session.facts().view() != Some(View::LocRib)
            && session.messages.iter().any(|sent| sent.update != 0)
    };
    let mut settings: BTreeMap<&str, u64> = BTreeMap::new();
    let mut reported = HashSet::default();
    let is_new = |session: &&Session| session.facts().monitored.is_none() || reported.insert(session.facts().peering());
    for session in sessions.peers.sessions().filter(unknown).filter(is_new) {
        *settings.entry(rules::how_to_decide(session.facts(), sessions.settings())).or_default() += 1;
    }
    let kinds = settings.into_iter().map(|(setting, sessions)| {
        format!("the boundary rules could not judge {} of unknown kind: {setting}", counted(sessions, "session"))
    });
    let undecided = sessions.pipeline.inspections.totals.undecided;
    let width = (undecided != 0).then(|| {
        let updates = counted(undecided, "UPDATE");
        format!("{updates} could be read with 2- or 4-octet AS numbers: set `four-octet-as` in [[router]] entries")
    });
    let needs_tables =
        sessions.pipeline.policy.neighbors.has_route_server() || sessions.pipeline.rib.doubts().unchecked != 0;
    let tables = (needs_tables && !sessions.settings().keeps_routes()).then(|| {
        "a path does not show where some routes came from, so a route leak may be missed: add --routes".to_owned()
    });
    contradictions(sessions).into_iter().chain(kinds).chain(width).chain(tables).chain(unknown_relationships(sessions))
}
