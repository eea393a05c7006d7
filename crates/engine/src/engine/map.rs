//! The routers at the ends of the peerings.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use bgp_inspect_capture::Zone;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::{Side, Sides, Time};
use foldhash::{HashMap, HashSet};

use super::peerings::{EarlierConnection, SpeakerNotes};
use super::sessions::Sessions;
use super::status::routes_from;
use super::unjudged;
use crate::records::{Ends, PeeringReport, PeeringStanding, PeeringState, RouterReport};
use crate::session::{Direction, Session};
use crate::settings::Settings;

/// The addresses that are listed for one router.
const MAX_ADDRESSES: usize = 16;

/// A peering, with what is known of its two ends.
pub struct Sighted {
    pub report: PeeringReport,
    pub(super) notes: [SpeakerNotes; 2],
}

/// The sender of these ends, as a router of its own, and what it may be known by, the strongest first.
fn sighting(ends: &Ends, notes: &SpeakerNotes, settings: &Settings, is_on_router: bool) -> (RouterReport, Vec<String>) {
    let asn = notes.asn.or(ends.src_as);
    let public = asn.map(|asn| settings.asn.filter(|_| settings.is_member(asn)).unwrap_or(asn));
    let ours = if settings.asn.is_some() && public.is_some() { public == settings.asn } else { notes.near };
    let is_tied = is_link_local(ends.src);
    let place = if is_tied { ends.scope() } else { Ends { interface: None, link: None, ..ends.clone() }.scope() };
    let vrf = ends.vrf.as_ref().map_or(String::new(), |vrf| format!(" VRF {vrf}"));
    let aliases = [
        ends.src_name.as_ref().map(|name| format!("{name}{vrf}")),
        notes.id.map(|id| format!("{id} {}{vrf}", public.unwrap_or_default())),
        (is_on_router && notes.near && ends.feed.is_none()).then(|| "this machine".to_owned()),
        Some(format!("{} {place}", ends.src).trim_end().to_owned()),
    ];
    let router = RouterReport {
        id: String::new(),
        name: ends.src_name.clone(),
        host_name: notes.host_name.clone(),
        bgp_id: notes.id,
        addresses: vec![ends.src],
        asn,
        ours,
        reflector: notes.reflector,
        vrf: ends.vrf.clone(),
    };
    (router, aliases.into_iter().flatten().collect())
}

impl RouterReport {
    fn absorb(&mut self, other: Self, settings: &Settings) {
        self.name = self.name.take().or(other.name);
        self.host_name = self.host_name.take().or(other.host_name);
        self.bgp_id = self.bgp_id.or(other.bgp_id);
        self.asn = self
            .asn
            .filter(|asn| settings.is_member(*asn))
            .or(other.asn.filter(|asn| settings.is_member(*asn)))
            .or(self.asn)
            .or(other.asn);
        self.ours |= other.ours;
        self.reflector |= other.reflector;
        self.vrf = self.vrf.take().or(other.vrf);
        self.addresses.extend(other.addresses);
        self.addresses.sort_unstable();
        self.addresses.dedup();
        self.addresses.truncate(MAX_ADDRESSES);
    }
}

/// A peering that no message has shown, with no counts.
fn bare_peering(facts: &Direction, state: PeeringState, since: Time, time: Time) -> Sighted {
    let standing = PeeringStanding {
        state,
        since,
        since_known: false,
        seconds: (time - since).as_secs(),
        flaps: 0,
        last_error: None,
        last_cause: None,
    };
    let notes = Side::BOTH.map(|side| {
        let mut notes = SpeakerNotes::default();
        notes.learn(facts, side);
        notes
    });
    let report = PeeringReport {
        ends: Ends::of(facts),
        host_name: None,
        seen_on: None,
        standing,
        updates: 0,
        src_updates: 0,
        dst_updates: 0,
        src_prefixes: None,
        dst_prefixes: None,
        incomplete: false,
        findings: 0,
        unjudged: false,
        relationship: facts.relationship().map(Role::key),
        routers: None,
    };
    Sighted { report, notes }
}

/// A table dump shows peers that no message does.
pub(super) fn dumped(sessions: &Sessions) -> Vec<Sighted> {
    let pipeline = &sessions.pipeline;
    let is_bare =
        |session: &&Session| session.dumped && session.is_up() && pipeline.peerings.get(session.facts()).is_none();
    let describe = |session: &Session| {
        let mut peering = bare_peering(session.facts(), PeeringState::Up, session.first, pipeline.clocks().time);
        peering.report.findings = pipeline.inspections.total(session.id);
        peering.report.src_prefixes = routes_from(session.facts().sender.address, pipeline.rib.shown(session.id));
        peering
    };
    sessions.peers.sessions().filter(is_bare).map(describe).collect()
}

/// This machine's sockets show peerings that have not spoken since the start. One whose socket has gone raises no alert:
/// the sensor does not know its VLANs, and so could not be sure to see it return.
pub(super) fn unheard(sessions: &Sessions) -> Vec<Sighted> {
    let peerings = &sessions.pipeline.peerings;
    let time = sessions.pipeline.clocks().time;
    let recorded: LazyCell<HashSet<_>, _> = LazyCell::new(|| peerings.keys().map(|key| [key.src, key.dst]).collect());
    let mut found = BTreeMap::new();
    for &EarlierConnection { own, other, ref interface, gone } in unjudged::unheard(sessions) {
        let zone = Zone { interface: interface.clone().filter(|_| is_link_local(own.ip())), ..Zone::default() };
        let facts = sessions.peers.resolve(Direction::new(Sides([other, own]), zone));
        let key = facts.peering().undirected();
        if peerings.by_key(&key).is_some() || (gone.is_some() && recorded.contains(&[key.src, key.dst])) {
            continue;
        }
        let state = if gone.is_some() { PeeringState::Down } else { PeeringState::Unseen };
        let mut peering = bare_peering(&facts, state, gone.unwrap_or(time), time);
        peering.notes[1].near = true;
        let report = &mut peering.report;
        report.seen_on = interface.as_ref().map(|interface| interface.name().to_owned());
        report.unjudged = gone.is_none();
        report.standing.last_error = gone.map(|_| "its connection has gone, and the sensor never heard it".to_owned());
        found.insert(key, peering);
    }
    found.into_values().collect()
}

/// The routers at the ends of these peerings, and each peering with its `routers`. If the sensor
/// `is_on_router`, that router's addresses are one router before any OPEN says so.
pub fn place_routers(
    peerings: Vec<Sighted>,
    settings: &Settings,
    is_on_router: bool,
) -> (Vec<RouterReport>, Vec<PeeringReport>) {
    let sight = |Sighted { report, notes: [src, dst] }| {
        let seen = [(&report.ends, src), (&report.ends.reversed(), dst)]
            .map(|(ends, notes)| sighting(ends, &notes, settings, is_on_router));
        (report, seen)
    };
    let all: Vec<_> = peerings.into_iter().map(sight).collect();

    // An end that has only a weaker alias is the router that has that one and a stronger.
    let mut stronger: HashMap<String, String> = HashMap::default();
    for pair in all.iter().flat_map(|(_, seen)| seen).flat_map(|(_, aliases)| aliases.windows(2)) {
        stronger
            .entry(pair[1].clone())
            .and_modify(|known| *known = pair[0].clone().min(known.clone()))
            .or_insert(pair[0].clone());
    }
    let mut routers: BTreeMap<String, RouterReport> = BTreeMap::new();
    let mut place = |(router, aliases): (RouterReport, Vec<String>)| {
        let id = (0..3).fold(&aliases[0], |alias, _| stronger.get(alias).unwrap_or(alias));
        routers
            .entry(id.clone())
            .or_insert_with(|| RouterReport { id: id.clone(), ..RouterReport::default() })
            .absorb(router, settings);
        id.clone()
    };
    let peerings =
        all.into_iter().map(|(report, seen)| PeeringReport { routers: Some(seen.map(&mut place)), ..report }).collect();
    (routers.into_values().collect(), peerings)
}
