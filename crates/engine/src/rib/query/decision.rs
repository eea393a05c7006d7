//! Ranks the routes that each router received for a prefix (RFC 4271 §9.1, RFC 5065 §5.2-5.3, RFC 4456 §9).

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_rpki::{Rpki, Verification};
use bgp_inspect_wire::describe::communities;
use bgp_inspect_wire::{Asn, Carrier, PathAttributes, PathSegment, Prefix, SegmentType};
use ipnet::IpNet;

use super::RibSnapshot;
use super::overview::incomplete;
use crate::records::{Candidate, Ranking, View};
use crate::rib::table::AdjRib;
use crate::rib::views::choice::{current_inputs, views};
use crate::rules::{self, RuleIndex};
use crate::session::{Direction, Kind};
use crate::settings::Settings;

/// What routers give a route that has no LOCAL_PREF, unless policy says otherwise.
const DEFAULT_LOCAL_PREF: u32 = 100;

#[derive(Clone, Copy)]
struct Offer<'a> {
    direction: &'a Direction,
    attributes: PathAttributes<'a>,
    path_id: u32,
    /// The route is from the router's own dump or post-policy table, so import policy has been applied.
    imported: bool,
    /// If the route is stale, whether that is long-lived.
    stale: Option<bool>,
    ignored: Option<RuleIndex>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    /// RFC 9494 §4.4.
    LongLivedStale,
    LocalPref,
    PathLength,
    Origin,
    Med,
    External,
    // The IGP cost to the next hop comes here, and is not on the wire.
    Identifier,
    ClusterList,
    Address,
    PathId,
}

impl Step {
    const ALL: [Self; 10] = {
        use Step::{
            Address, ClusterList, External, Identifier, LocalPref, LongLivedStale, Med, Origin, PathId, PathLength,
        };
        [LongLivedStale, LocalPref, PathLength, Origin, Med, External, Identifier, ClusterList, Address, PathId]
    };

    fn name(self) -> String {
        let names = [
            "long-lived-stale",
            "local-pref",
            "as-path-length",
            "origin",
            "med",
            "external-over-internal",
            "bgp-identifier",
            "cluster-list-length",
            "peer-address",
            "path-id",
        ];
        names[self as usize].to_owned()
    }

    /// The group that a route is compared within, and its cost there.
    fn cost(self, offer: Offer<'_>) -> (Option<Asn>, u128) {
        let Offer { direction, attributes, path_id, .. } = offer;
        let external = direction.kind == Kind::External;
        let cost = match self {
            Self::LongLivedStale => {
                let is_heeded = direction.receiver.capabilities().is_none_or(|own| own.long_lived_restart.is_some());
                (offer.stale == Some(true) || (attributes.llgr_stale && is_heeded)).into()
            }
            Self::LocalPref => {
                !attributes.local_pref.filter(|_| !external || offer.imported).unwrap_or(DEFAULT_LOCAL_PREF)
            }
            Self::PathLength => attributes.path.length() as u32,
            Self::Origin => attributes.origin.into(),
            // The neighbour AS is the first after the confederation segments, else our own.
            Self::Med => {
                let first = attributes.path.public().next().filter(|segment| segment.kind == SegmentType::Sequence);
                return (first.map(PathSegment::first), attributes.med.unwrap_or(0).into());
            }
            Self::External => (!external).into(),
            Self::Identifier => attributes
                .originator
                .filter(|_| !external)
                .or(direction.sender.id())
                .map_or(u32::MAX, Ipv4Addr::to_bits),
            Self::ClusterList => attributes.clusters.len() as u32,
            Self::Address => match direction.sender.address {
                IpAddr::V4(address) => address.to_bits(),
                IpAddr::V6(address) => return (None, address.to_bits()),
            },
            Self::PathId => path_id,
        };
        (None, cost.into())
    }
}

/// For each offer, the step that removes it. MED is no total order, so this eliminates rather than sorts.
fn eliminate(offers: &[Offer<'_>]) -> Vec<Option<Step>> {
    let mut lost = vec![None; offers.len()];
    for step in Step::ALL {
        let standing: Vec<_> =
            (0..offers.len()).filter(|&i| lost[i].is_none()).map(|i| (i, step.cost(offers[i]))).collect();
        let mut lowest = BTreeMap::new();
        for &(_, (group, cost)) in &standing {
            lowest.entry(group).and_modify(|low: &mut u128| *low = cost.min(*low)).or_insert(cost);
        }
        for (index, (group, cost)) in standing {
            lost[index] = (lowest[&group] < cost).then_some(step);
        }
    }
    lost
}

fn caveats(offers: &[Offer<'_>], lost: &[Option<Step>]) -> Vec<String> {
    let mut caveats = Vec::new();
    let finalists = || offers.iter().zip(lost).filter(|(_, lost)| lost.is_none_or(|step| step >= Step::Identifier));
    let next_hops: BTreeSet<_> = finalists().map(|(offer, _)| offer.attributes.next_hop).collect();
    if next_hops.len() > 1 {
        caveats.push("the IGP cost to the next hops comes before the deciding step, and cannot be seen");
    }
    if finalists().count() > 1 && finalists().all(|(offer, _)| offer.direction.kind == Kind::External) {
        caveats.push("many routers keep the oldest external route instead of comparing identifiers (RFC 5004)");
    }
    if finalists().count() > 1 && finalists().any(|(offer, _)| offer.direction.sender.id().is_none()) {
        caveats.push("a neighbour's BGP identifier is unknown, as its OPEN was not seen");
    }
    if !offers.iter().all(|offer| offer.imported) {
        caveats.push(
            "import policy cannot be seen: it may reject a route, or set its LOCAL_PREF (taken as 100 if absent)",
        );
    }
    if offers.len() > 1 && offers.iter().any(|offer| offer.direction.kind == Kind::Unknown) {
        caveats.push("a session of unknown kind was ranked as internal: set --asn and --members");
    }
    caveats.into_iter().map(str::to_owned).collect()
}

fn candidate(offer: Offer<'_>, prefix: Prefix, settings: &Settings) -> Candidate {
    let Offer { direction, attributes, path_id, .. } = offer;
    let verification = rules::verification(settings, direction, attributes.path).filter(|_| prefix.family.is_unicast());
    Candidate {
        rank: None,
        from: direction.sender.address,
        interface: direction.zone.interface.clone(),
        view: direction.view(),
        session_kind: direction.kind.name().to_owned(),
        path_id,
        as_path: attributes.path.to_string(),
        next_hop: attributes.next_hop,
        origin: ["igp", "egp", "incomplete"][usize::from(attributes.origin.min(2))].to_owned(),
        local_pref: attributes.local_pref,
        med: attributes.med,
        originator_id: attributes.originator,
        cluster_list: attributes.clusters.iter().map(|id| Ipv4Addr::from(*id)).collect(),
        communities: communities::plain(attributes.communities[0]).collect(),
        extended_communities: communities::extended(attributes.communities[1]).collect(),
        large_communities: communities::large(attributes.communities[2]).collect(),
        lost_at: None,
        ignored: offer.ignored.map(|rule| rule.rule().id.to_owned()),
        stale: offer.stale.is_some(),
        origin_as: attributes.path.origin(direction.sender.public),
        rpki: rules::validity(settings, direction, attributes.path, prefix),
        aspa: verification.map(Verification::validity),
    }
}

impl Ranking {
    /// Gives the candidates their states by other data than the tables had.
    pub fn validate(&mut self, rpki: &Rpki) {
        let prefix = Prefix::from_net(self.prefix);
        for candidate in self.candidates.iter_mut().filter(|_| self.family == prefix.family.to_string()) {
            candidate.rpki = Some(rpki.validate(prefix, candidate.origin_as));
        }
    }
}

/// Beyond this many places, routes keep the order in which they were eliminated.
const EXACT_RANKS: usize = 64;

fn offers<'a>(snapshot: &'a RibSnapshot, table: &'a AdjRib, prefix: Prefix) -> impl Iterator<Item = Offer<'a>> {
    let shared = &snapshot.tables.shared;
    table.routes(shared).paths(prefix).map(move |(route, entry)| Offer {
        direction: &table.direction,
        attributes: entry.attributes.decode(),
        path_id: route.path_id,
        imported: entry.attributes.encoding.carrier == Carrier::Dump
            || matches!(table.direction.view(), Some(View::AdjRibInPostPolicy | View::LocRib)),
        stale: shared.key(route).and_then(|key| table.staleness(key)),
        ignored: entry.status.ignored_for(snapshot.sets, snapshot.enabled),
    })
}

pub fn rank(snapshot: &RibSnapshot, net: IpNet) -> Vec<Ranking> {
    let all = &snapshot.tables;
    let prefixes = snapshot.prefixes_for(net);
    let mut rankings = Vec::new();
    for (label, router) in snapshot.routers() {
        for &prefix in &prefixes {
            let tables = current_inputs(all, snapshot.inputs_of(router), prefix.family);
            let offers: Vec<_> = tables.iter().flat_map(|table| offers(snapshot, table, prefix)).collect();
            rankings
                .extend((!offers.is_empty()).then(|| rank_one(&tables, &label, prefix, offers, &snapshot.settings)));
        }
    }
    rankings
}

fn rank_one(tables: &[&AdjRib], label: &str, prefix: Prefix, offers: Vec<Offer<'_>>, settings: &Settings) -> Ranking {
    let candidate = |offer| candidate(offer, prefix, settings);
    let (mut usable, ignored): (Vec<_>, Vec<_>) = offers.into_iter().partition(|offer| offer.ignored.is_none());
    let mut lost = eliminate(&usable);
    let deciding_step = lost.iter().flatten().max().map(|step| step.name());
    let caveats = caveats(&usable, &lost);
    let mut candidates = Vec::new();
    while !usable.is_empty() {
        let round = if candidates.len() < EXACT_RANKS { &eliminate(&usable) } else { &lost };
        let winner = (0..round.len()).min_by_key(|&i| round[i].map(std::cmp::Reverse)).unwrap_or(0);
        let rank = Some(candidates.len() + 1);
        let lost_at = lost.remove(winner).map(Step::name);
        candidates.push(Candidate { rank, lost_at, ..candidate(usable.remove(winner)) });
    }
    candidates.extend(ignored.into_iter().map(candidate));
    let incomplete = incomplete(tables, prefix.family);
    Ranking {
        router: label.to_owned(),
        prefix: prefix.net(),
        family: prefix.family.to_string(),
        route_distinguisher: prefix.distinguisher(),
        deciding_step,
        caveats,
        complete: incomplete.is_empty(),
        incomplete,
        views: views(tables),
        candidates,
    }
}
