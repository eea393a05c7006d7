//! The routers at the ends of the peerings.

use std::collections::BTreeMap;
use std::sync::Arc;

use bgp_inspect_wire::Side;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::capability::Role;
use foldhash::HashMap;

use super::peerings::SpeakerNotes;
use super::sessions::Sessions;
use super::status::peerings_with_reports;
use crate::records::{Ends, PeeringReport, PeeringStanding, PeeringState, RouterReport};
use crate::session::Session;
use crate::settings::Settings;

/// The addresses that are listed for one router.
const MAX_ADDRESSES: usize = 16;

/// The sender of these ends, as a router of its own, and what it may be known by, the strongest first.
fn sighting(ends: &Ends, notes: &SpeakerNotes, settings: &Settings) -> (RouterReport, Vec<String>) {
    let asn = notes.asn.or(ends.src_as);
    let public = asn.map(|asn| settings.asn.filter(|_| settings.is_member(asn)).unwrap_or(asn));
    let ours = if settings.asn.is_some() && public.is_some() { public == settings.asn } else { notes.near };
    let place = if is_link_local(ends.src) { ends.scope() } else { Ends { interface: None, ..ends.clone() }.scope() };
    let vrf = ends.vrf.as_ref().map_or(String::new(), |vrf| format!(" VRF {vrf}"));
    let aliases = [
        ends.src_name.as_ref().map(|name| format!("{name}{vrf}")),
        notes.id.map(|id| format!("{id} {}{vrf}", public.unwrap_or_default())),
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

/// A table dump shows peers that no message does.
fn dumped_peering(sessions: &Sessions, session: &Session) -> Option<(PeeringReport, [SpeakerNotes; 2])> {
    let facts = Some(session.facts())
        .filter(|facts| session.dumped && session.is_up() && sessions.pipeline.peerings.get(facts).is_none())?;
    let standing = PeeringStanding {
        state: PeeringState::Up,
        since: session.first,
        since_known: false,
        seconds: (sessions.pipeline.clocks().time - session.first).as_secs(),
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
        findings: sessions.pipeline.inspections.total(session.id),
        unjudged: false,
        relationship: facts.relationship().map(Role::key),
        routers: None,
    };
    Some((report, notes))
}

/// Each peering, with what is known of its two ends.
pub struct Sightings {
    recorded: Vec<(PeeringReport, [SpeakerNotes; 2])>,
    dumped: Vec<(PeeringReport, [SpeakerNotes; 2])>,
    pub settings: Arc<Settings>,
}

impl Sightings {
    pub(super) fn of(sessions: &Sessions) -> Self {
        let recorded = peerings_with_reports(sessions).map(|(record, report)| {
            let notes = [report.ends.src, report.ends.dst].map(|end| record.speaker(end).clone());
            (report, notes)
        });
        Self {
            recorded: recorded.collect(),
            dumped: sessions.peers.sessions().filter_map(|session| dumped_peering(sessions, session)).collect(),
            settings: Arc::clone(&sessions.pipeline.policy.settings),
        }
    }

    /// Every peering with its `routers`, and those routers.
    pub fn into_map(self) -> (Vec<RouterReport>, Vec<PeeringReport>) {
        let Self { mut recorded, dumped, settings } = self;
        recorded.sort_by_cached_key(|(report, _)| report.order());
        let sight = |(report, [src, dst]): (PeeringReport, [SpeakerNotes; 2])| {
            let seen = [sighting(&report.ends, &src, &settings), sighting(&report.ends.reversed(), &dst, &settings)];
            (report, seen)
        };
        let all: Vec<_> = recorded.into_iter().chain(dumped).map(sight).collect();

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
            let id = (0..2).fold(&aliases[0], |alias, _| stronger.get(alias).unwrap_or(alias));
            routers
                .entry(id.clone())
                .or_insert_with(|| RouterReport { id: id.clone(), ..RouterReport::default() })
                .absorb(router, &settings);
            id.clone()
        };
        let peerings = all
            .into_iter()
            .map(|(report, seen)| PeeringReport { routers: Some(seen.map(&mut place)), ..report })
            .collect();
        (routers.into_values().collect(), peerings)
    }
}
