//! The `[[router]]` entries, found by address.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bgp_inspect_wire::Asn;
use ipnet::IpNet;
use prefix_trie::joint::{JointPrefixMap, JointPrefixSet};

use super::routing::Terms;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RouterEntry {
    pub name: Option<String>,
    pub addresses: Vec<IpNet>,
    pub asn: Option<Asn>,
    pub route_server: bool,
    pub cluster_id: Option<Ipv4Addr>,
    /// The router's reflection clients, if they are listed.
    pub clients: Option<Clients>,
    pub four_octet_as: Option<bool>,
    /// For the router's sessions, these come before the terms of the neighbour's AS.
    pub terms: Terms,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Clients(JointPrefixSet<IpNet>);

impl Clients {
    pub(super) fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.0.iter()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.get_lpm(&address.into()).is_some()
    }
}

impl FromIterator<IpNet> for Clients {
    fn from_iter<I: IntoIterator<Item = IpNet>>(nets: I) -> Self {
        Self(nets.into_iter().collect())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RouterEntries {
    entries: Vec<Arc<RouterEntry>>,
    by_address: JointPrefixMap<IpNet, usize>,
}

impl RouterEntries {
    pub fn new(entries: Vec<RouterEntry>) -> Self {
        let nets =
            entries.iter().enumerate().flat_map(|(index, entry)| entry.addresses.iter().map(move |net| (*net, index)));
        Self { by_address: nets.collect(), entries: entries.into_iter().map(Arc::new).collect() }
    }

    pub fn entries(&self) -> &[Arc<RouterEntry>] {
        &self.entries
    }

    /// The entry with the most specific match for an address.
    pub fn find(&self, address: IpAddr) -> Option<&Arc<RouterEntry>> {
        self.by_address.get_lpm(&address.into()).map(|(_, index)| &self.entries[*index])
    }
}
