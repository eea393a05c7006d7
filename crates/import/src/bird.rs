//! Reads BIRD's `show protocols all`.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::parse_network;
use bgp_inspect_wire::capability::Role;

use crate::{Found, Neighbour, host};

#[derive(Default)]
struct Protocol {
    neighbour: Neighbour,
    source: Option<IpAddr>,
    vrf: Option<String>,
    /// The lines are those of the neighbour's capabilities, which follow our own.
    is_at_neighbor: bool,
}

fn protocols(text: &str) -> Vec<Protocol> {
    let mut all = Vec::<Protocol>::new();
    let mut inside = false;
    for line in text.lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        if let ([name, kind, _, _, ..], false) = (&words[..], line.starts_with([' ', '\t'])) {
            inside = *kind == "BGP";
            let neighbour = Neighbour { name: Some((*name).to_owned()), ..Neighbour::default() };
            all.extend(inside.then(|| Protocol { neighbour, ..Protocol::default() }));
        }
        let Some(protocol) = all.last_mut().filter(|_| inside) else { continue };
        let neighbour = &mut protocol.neighbour;
        match words[..] {
            ["Neighbor", "address:" | "range:", peer] => {
                peer.clone_into(&mut neighbour.key);
                neighbour.net = parse_network(peer.split('%').next().unwrap_or_default()).ok();
            }
            // BIRD shows 0 for `neighbor external` until the session is up.
            ["Neighbor", "AS:", asn] => neighbour.asn = asn.parse().ok().filter(|asn: &Asn| asn.is_usable()),
            ["Neighbor", "ID:", id] => neighbour.id = id.parse().ok(),
            ["Local", "AS:", asn] => neighbour.local_as = asn.parse().ok(),
            ["Source", "address:", source] => protocol.source = host(source),
            ["VRF:", name] if name != "default" => protocol.vrf = Some(name.to_owned()),
            ["Neighbor", "capabilities"] => protocol.is_at_neighbor = true,
            ["Role:", role] if protocol.is_at_neighbor => {
                neighbour.local_role = neighbour.local_role.or(Role::named(role).and_then(Role::counterpart));
            }
            ["Role:", role] => neighbour.local_role = Role::named(role),
            ["Session:", ref traits @ ..] => {
                neighbour.client = Some(traits.contains(&"route-reflector"));
                neighbour.route_server_client = Some(traits.contains(&"route-server"));
            }
            _ => {}
        }
    }
    all
}

/// BIRD has an AS for each session and none for itself, and does not show a confederation. So it is told ours.
pub fn read(text: &str, asn: Option<Asn>, members: &[Asn]) -> Found {
    let (all, others): (Vec<_>, Vec<_>) = protocols(text).into_iter().partition(|protocol| protocol.vrf.is_none());
    let mut found = Found::default();
    let local: BTreeSet<Asn> = all.iter().filter_map(|protocol| protocol.neighbour.local_as).collect();
    let is_ours = |local: &Asn| match asn {
        _ if !members.is_empty() => members.contains(local),
        Some(asn) => *local == asn,
        None => true,
    };
    let ours: Vec<Asn> = local.iter().copied().filter(is_ours).collect();
    found.own_as = match (&ours[..], local.first()) {
        ([only], _) => Some(*only),
        // Only the identifier was given, and every session has another number: the member AS.
        ([], Some(only)) if local.len() == 1 && members.is_empty() => Some(*only),
        _ => None,
    };
    if asn.is_none() {
        found.public_as_unknown = found.own_as.is_none_or(Asn::is_private);
        found.notes.push(
            "BIRD does not show its confederation. If it is in one, import again with --asn and --members.".to_owned(),
        );
    }
    let foreign: BTreeSet<IpAddr> =
        others.iter().flat_map(|other| [other.source, other.neighbour.net.map(|net| net.addr())]).flatten().collect();
    for vrf in others.iter().filter_map(|other| other.vrf.as_ref()).collect::<BTreeSet<_>>() {
        found.notes.push(format!("The vrf {vrf} was left out, so its sessions are known by their OPENs."));
    }
    for Protocol { mut neighbour, source, .. } in all {
        found.addresses.extend(source.filter(|source| !foreign.contains(source)));
        neighbour.asn.take_if(|_| neighbour.net.is_some_and(|net| foreign.contains(&net.addr())));
        // Only an internal session can be a client's.
        neighbour.client = neighbour.client.or((neighbour.asn != neighbour.local_as).then_some(false));
        found.neighbours.push(neighbour);
    }
    found
}
