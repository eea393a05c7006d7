//! A vendor's router once its syntax and inheritance are dealt with, and what of it can be used.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::capability::Role;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::error::{Error, Result};
use crate::{Found, Neighbour};

/// A range of members is written out only while the list stays this short.
const MAX_MEMBERS: usize = 2048;

/// What was left out and why, by line. A reason names addresses and groups, and never quotes the line: it may hold a key.
#[derive(Default)]
pub struct Omissions(BTreeSet<(usize, String)>);

impl Omissions {
    pub fn add(&mut self, line: usize, reason: impl Display) {
        self.0.insert((line, reason.to_string()));
    }

    /// The value, or a note that it could not be read.
    pub fn or_note<T>(&mut self, value: Option<T>, line: usize, what: &str) -> Option<T> {
        if value.is_none() {
            self.add(line, format_args!("{what}, which cannot be read"));
        }
        value
    }
}

/// An AS number without which the rest would be misread.
pub fn essential_asn(word: &str, line: usize, what: &str) -> Result<Asn> {
    word.parse().map_err(|_| {
        Error::Malformed(format!("line {line}: {what} is not an AS number: write one such as 64500 or 1.10"))
    })
}

/// A neighbour or a range of them, with all that it inherits.
#[derive(Default)]
pub struct ConfiguredPeer {
    pub line: usize,
    /// The neighbour's address, range or interface.
    pub key: String,
    pub net: Option<IpNet>,
    pub description: Option<String>,
    pub asn: Option<Asn>,
    pub local_as: Option<Asn>,
    pub local_address: Option<IpAddr>,
    /// Whether the neighbour is a reflection client in any family, if that is known.
    pub client: Option<bool>,
    pub cluster_id: Option<Ipv4Addr>,
    pub route_server_client: bool,
    pub local_role: Option<Role>,
}

impl ConfiguredPeer {
    fn network(&self) -> Option<IpNet> {
        self.net.filter(|net| !is_link_local(net.addr()))
    }
}

#[derive(Default)]
pub struct Device {
    pub name: Option<String>,
    pub asn: Option<Asn>,
    pub router_id: Option<IpAddr>,
    pub cluster_id: Option<Ipv4Addr>,
    pub identifier: Option<Asn>,
    /// Each range of members, with its line.
    pub members: Vec<(usize, RangeInclusive<Asn>)>,
    /// The addresses of interfaces outside any VRF.
    pub subnets: Vec<(String, IpNet)>,
    pub peers: Vec<ConfiguredPeer>,
    /// Addresses that a VRF or another instance uses, for itself or for a neighbour.
    pub foreign: BTreeSet<IpAddr>,
    pub omissions: Omissions,
}

impl Device {
    fn members(&mut self) -> BTreeSet<Asn> {
        let in_use: BTreeSet<Asn> = self.peers.iter().filter_map(|peer| peer.asn).collect();
        let mut members = BTreeSet::new();
        for (line, range) in &self.members {
            let (first, last) = (range.start().0, range.end().0);
            if first == last || ((last - first) as usize) < MAX_MEMBERS.saturating_sub(members.len()) {
                members.extend((first..=last).map(Asn));
            } else {
                members.extend(in_use.range(range.clone()));
                self.omissions.add(
                    *line,
                    format_args!("the members {first}-{last} that no neighbour has, as they are too many to list"),
                );
            }
        }
        members
    }

    /// An entry has one cluster id, so all the clients must agree on it.
    fn cluster_id(&mut self) -> Option<Ipv4Addr> {
        let clients = self.peers.iter().filter(|peer| peer.client == Some(true));
        let mut ids = clients.map(|peer| (peer.line, peer.cluster_id.or(self.cluster_id)));
        let Some((_, first)) = ids.next() else { return self.cluster_id };
        let Some((line, _)) = ids.find(|(_, id)| *id != first) else { return first };
        self.omissions.add(line, "`cluster-id`, as this client is in another cluster than the first");
        None
    }

    /// An address that is not listed counts as no client's, so one doubt leaves the whole list out.
    fn settle_clients(&mut self) {
        let any = self.peers.iter().any(|peer| peer.client == Some(true));
        let mut whole = true;
        for peer in self.peers.iter().filter(|_| any) {
            let is_external = peer.asn.is_some() && peer.asn != peer.local_as.or(self.asn);
            let doubt = match peer.client {
                None if !is_external => "may or may not be a client",
                Some(true) if peer.network().is_none() => "is a client with no address of its own",
                _ => continue,
            };
            self.omissions.add(peer.line, format_args!("`clients`, as {} {doubt}", peer.key));
            whole = false;
        }
        for peer in &mut self.peers {
            peer.client = Some(whole && peer.client == Some(true));
        }
    }

    fn neighbours(&mut self) -> Vec<Neighbour> {
        let links: JointPrefixMap<IpNet, &str> =
            self.subnets.iter().map(|(name, net)| (net.trunc(), &**name)).collect();
        let mut neighbours = Vec::new();
        let mut seen = BTreeMap::new();
        for peer in &self.peers {
            let key = &peer.key;
            let mut omit = |reason: String| self.omissions.add(peer.line, reason);
            if peer.local_as.is_some() && ![self.asn, self.identifier].contains(&peer.local_as) {
                omit(format!("the local AS towards {key}, as an entry has only one AS"));
            }
            let is_foreign = peer.net.is_some_and(|net| self.foreign.contains(&net.addr()));
            match peer.network() {
                None => omit(format!("the neighbour {key}, which has no address of its own")),
                Some(net) if net.prefix_len() < net.max_prefix_len() => {
                    omit(format!("an entry for {key}, as a range is many routers"));
                }
                Some(_) if peer.asn.is_none() => omit(format!("the AS of {key}, which the input does not settle")),
                Some(_) if is_foreign => omit(format!("the AS of {key}, as another instance uses that address too")),
                Some(net) if *seen.entry(net).or_insert(peer.asn) != peer.asn => {
                    omit(format!("the AS of {key}, which is given two"));
                }
                Some(_) => {}
            }
            neighbours.push(Neighbour {
                key: key.clone(),
                net: peer.net,
                name: peer.description.clone(),
                asn: peer.asn.filter(|_| !is_foreign),
                local_as: peer.local_as,
                client: peer.client,
                route_server_client: Some(peer.route_server_client),
                local_role: peer.local_role,
                id: None,
                link: peer.net.and_then(|net| links.get_lpm(&net)).map(|(_, name)| (*name).to_owned()),
            });
        }
        neighbours
    }

    /// `asn` is from the command line.
    pub fn into_found(mut self, asn: Option<Asn>) -> Found {
        let members = self.members();
        let cluster_id = self.cluster_id();
        let unnamed = self.members.first().filter(|_| self.identifier.or(asn).is_none()).map(|(line, _)| *line);
        if let Some(line) = unnamed {
            self.omissions.add(line, "`asn` and `members`, as the confederation has no identifier");
        }
        let sources = self.peers.iter().filter_map(|peer| peer.local_address);
        let own = self.subnets.iter().map(|(_, net)| net.addr()).chain(self.router_id).chain(sources);
        let addresses: BTreeSet<IpAddr> = own
            .filter(|address| !self.foreign.contains(address) && !address.is_loopback() && !address.is_unspecified())
            .collect();
        let first =
            |is_it: fn(&ConfiguredPeer) -> bool| self.peers.iter().find(|peer| is_it(peer)).map(|peer| peer.line);
        let own_keys = [
            ("clients", first(|peer| peer.client == Some(true))),
            ("cluster-id", first(|_| true).filter(|_| cluster_id.is_some())),
            ("route-server", first(|peer| peer.route_server_client)),
        ];
        for (key, line) in own_keys.into_iter().filter(|_| addresses.is_empty()) {
            if let Some(line) = line {
                self.omissions.add(line, format_args!("`{key}`, as the input gives no address of this router"));
            }
        }
        self.settle_clients();
        let neighbours = self.neighbours();
        let omissions = self.omissions.0.iter().map(|(line, reason)| format!("Left out, line {line}: {reason}."));
        Found {
            name: self.name,
            own_as: self.asn,
            identifier: self.identifier,
            public_as_unknown: unnamed.is_some(),
            members,
            addresses,
            cluster_id,
            neighbours,
            notes: omissions.collect(),
            notes_name_lines: true,
            ..Found::default()
        }
    }
}
