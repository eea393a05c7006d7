//! What the machine's links mean for a session: the name of its zone, and which of its ends is ours.

use std::net::IpAddr;

use bgp_inspect_capture::tcp::needs_interface;
use bgp_inspect_capture::{Interface, LocalRouter};
use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::address::{is_link_local, octets};
use foldhash::HashMap;

use crate::netlink::host::{Host, Link};

/// Each link's own name, and its VRF's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceNames(HashMap<u32, (Interface, Option<Interface>)>);

impl InterfaceNames {
    pub fn of_host(host: &Host) -> Self {
        let names = |link: &Link| {
            let mut masters = std::iter::successors(host.master(link), |master| host.master(master));
            (Interface::new(&link.name), masters.find(|master| master.is_vrf()).map(|vrf| Interface::new(&vrf.name)))
        };
        Self(host.links.values().map(|link| (link.index, names(link))).collect())
    }

    pub fn learn(&mut self, newer: &Self) {
        self.0.extend(newer.0.iter().map(|(index, names)| (*index, names.clone())));
    }

    pub fn knows(&self, index: u32) -> bool {
        self.0.contains_key(&index)
    }

    pub fn name(&self, index: u32) -> Option<&str> {
        self.0.get(&index).map(|(own, _)| own.name())
    }

    /// The link for link-local addresses, and the VRF for others. `None` if they mean the same everywhere.
    #[inline]
    pub fn of(&mut self, key: &Key, index: u32) -> Option<&Interface> {
        let (own, vrf) = self.0.entry(index).or_insert_with(|| (Interface::numbered(index), None));
        if needs_interface(key) { Some(own) } else { vrf.as_ref() }
    }
}

/// The link that each pair of addresses was last seen on.
#[derive(Default)]
pub struct LastLinks(HashMap<[[u8; 16]; 2], u32>);

impl LastLinks {
    /// A flood of addresses empties it, and each session's next segment fills it again.
    const MAX_PAIRS: usize = 100_000;

    pub fn note(&mut self, key: &Key, index: u32) {
        if self.0.len() >= Self::MAX_PAIRS {
            self.0.clear();
        }
        let [a, b] = key.addresses;
        self.0.insert([a.min(b), a.max(b)], index);
    }

    pub fn get(&self, ends: [IpAddr; 2]) -> Option<u32> {
        let [a, b] = ends.map(octets);
        self.0.get(&[a.min(b), a.max(b)]).copied()
    }
}

/// The machine's addresses. A link-local one counts on every link where its frames can be seen.
pub fn local_router(host: &Host) -> LocalRouter {
    let mut router = LocalRouter::default();
    for link in host.links.values() {
        for address in &link.addresses {
            let links = router.addresses.entry(*address).or_default();
            if is_link_local(*address) {
                links.extend(host.beneath(link).iter().map(|link| Interface::new(&link.name)));
            }
        }
    }
    router
}
