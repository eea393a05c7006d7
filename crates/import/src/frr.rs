//! Reads FRR's running configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::{parse_cluster_id, parse_network};
use ipnet::IpNet;

use crate::{Found, Neighbour, host};

/// The lines of a neighbour, a range or a peer group.
#[derive(Clone, Default)]
struct PeerLines {
    description: Option<String>,
    /// A number, `internal` or `external`.
    remote_as: Option<String>,
    local_as: Option<Asn>,
    source: Option<String>,
    group: Option<String>,
    is_group: bool,
    client: bool,
    route_server_client: bool,
}

/// A `router bgp` stanza.
#[derive(Default)]
struct Instance {
    asn: Option<Asn>,
    peers: BTreeMap<String, PeerLines>,
}

impl Instance {
    fn read(&mut self, words: &[&str]) {
        match *words {
            ["bgp", "listen", "range", range, "peer-group", group] => {
                self.peers.entry(range.to_owned()).or_default().group = Some(group.to_owned());
            }
            ["neighbor", peer, ref setting @ ..] => {
                let lines = self.peers.entry(peer.to_owned()).or_default();
                match *setting {
                    ["description", ..] => lines.description = Some(setting[1..].join(" ")),
                    ["peer-group"] => lines.is_group = true,
                    [.., "peer-group", group] => lines.group = Some(group.to_owned()),
                    [.., "remote-as", asn] => lines.remote_as = Some(asn.to_owned()),
                    ["local-as", asn, ..] => lines.local_as = asn.parse().ok(),
                    ["update-source", source] => lines.source = Some(source.to_owned()),
                    ["route-reflector-client"] => lines.client = true,
                    ["route-server-client"] => lines.route_server_client = true,
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// Each neighbour, with what it has from its peer group.
    fn peers(&self) -> impl Iterator<Item = (&String, PeerLines)> {
        self.peers.iter().filter(|(_, lines)| !lines.is_group).map(|(key, lines)| {
            let group = lines.group.as_ref().and_then(|group| self.peers.get(group)).cloned().unwrap_or_default();
            let own = lines.clone();
            let merged = PeerLines {
                remote_as: own.remote_as.or(group.remote_as),
                local_as: own.local_as.or(group.local_as),
                source: own.source.or(group.source),
                client: own.client || group.client,
                route_server_client: own.route_server_client || group.route_server_client,
                ..own
            };
            (key, merged)
        })
    }

    /// Whether the instance's sessions are likely to use an address that an interface has.
    fn uses(&self, interface: &str, net: IpNet) -> bool {
        self.peers().any(|(key, lines)| {
            let is_source = lines.source.is_some_and(|source| source == interface || host(&source) == Some(net.addr()));
            is_source || parse_network(key).is_ok_and(|peer| net.contains(&peer) || peer.contains(&net.addr()))
        })
    }
}

enum Stanza<'a> {
    Other,
    Interface(&'a str, Option<&'a str>),
    Default,
    Vrf,
}

pub fn read(text: &str) -> Found {
    let mut found = Found::default();
    let mut stanza = Stanza::Other;
    let mut default = Instance::default();
    let mut others = Vec::<Instance>::new();
    let mut subnets = Vec::new();
    let mut foreign = BTreeSet::<IpAddr>::new();
    let mut router_id = None;
    for line in text.lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        match (&words[..], &stanza) {
            (["hostname", name], _) => found.name = Some((*name).to_owned()),
            (["interface", name, "vrf", vrf], _) => {
                stanza = Stanza::Interface(name, Some(*vrf).filter(|vrf| *vrf != "default"));
            }
            (["interface", name], _) => stanza = Stanza::Interface(name, None),
            (["router", "bgp", asn, kind @ ("vrf" | "view"), name, ..], _) if *name != "default" => {
                found.notes.push(format!("The {kind} {name} was left out, so its sessions are known by their OPENs."));
                others.push(Instance { asn: asn.parse().ok(), ..Instance::default() });
                stanza = Stanza::Vrf;
            }
            (["router", "bgp", asn, ..], _) => {
                default.asn = asn.parse().ok();
                stanza = Stanza::Default;
            }
            (["router" | "vrf", ..], _) => stanza = Stanza::Other,
            (["ip" | "ipv6", "address", address, ..], Stanza::Interface(name, vrf)) => {
                let net = address.parse::<IpNet>().ok().or(host(address).map(IpNet::from));
                match vrf {
                    Some(_) => foreign.extend(net.map(|net| net.addr())),
                    None => subnets.extend(net.map(|net| (*name, net))),
                }
            }
            (words, Stanza::Vrf) => {
                if let Some(instance) = others.last_mut() {
                    instance.read(words);
                }
            }
            (["bgp", "router-id", id], Stanza::Default) => router_id = host(id),
            (["bgp", "cluster-id", id], Stanza::Default) => found.cluster_id = parse_cluster_id(id).ok(),
            (["bgp", "confederation", "identifier", asn], Stanza::Default) => found.identifier = asn.parse().ok(),
            (["bgp", "confederation", "peers", peers @ ..], Stanza::Default) => {
                found.members.extend(peers.iter().filter_map(|asn| asn.parse::<Asn>().ok()));
            }
            (words, Stanza::Default) => default.read(words),
            _ => {}
        }
    }
    // Recent versions do not say which VRF an interface is in, so its neighbours have to.
    for (interface, net) in &subnets {
        if others.iter().any(|other| other.uses(interface, *net)) {
            foreign.insert(net.addr());
        } else if others.is_empty() || default.uses(interface, *net) || *interface == "lo" {
            found.addresses.insert(net.addr());
        }
    }
    for (key, lines) in others.iter().flat_map(Instance::peers) {
        foreign.extend(host(key).into_iter().chain(lines.source.as_deref().and_then(host)));
    }
    found.own_as = default.asn;
    found.addresses.extend(router_id);
    for (key, lines) in default.peers() {
        found.addresses.extend(lines.source.as_deref().and_then(host));
        let net = parse_network(key).ok();
        let asn = match lines.remote_as.as_deref() {
            Some("internal") => lines.local_as.or(default.asn),
            other => other.and_then(|asn| asn.parse().ok()),
        };
        let link = subnets.iter().find(|(_, subnet)| net.is_some_and(|net| subnet.contains(&net)));
        found.neighbours.push(Neighbour {
            key: key.clone(),
            net,
            name: lines.description,
            asn: asn.filter(|_| net.is_none_or(|net| !foreign.contains(&net.addr()))),
            local_as: lines.local_as,
            client: Some(lines.client),
            route_server_client: Some(lines.route_server_client),
            id: None,
            link: link.map(|(interface, _)| (*interface).to_owned()),
        });
    }
    found.addresses.retain(|address| !foreign.contains(address));
    found.notes.push("To judge a mirror or a file, list every address that this router's sessions use.".to_owned());
    found
}
