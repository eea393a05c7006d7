//! The router that traffic was captured on.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use bgp_inspect_wire::Asn;
use foldhash::HashMap;

use crate::zone::Interface;

/// This machine's established BGP connections: the ends of each, its own first, and any link or VRF that it is bound to.
pub type OwnSockets = BTreeMap<[SocketAddr; 2], Option<Interface>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalRouter {
    /// Each address with the interfaces that have it. An empty list means any.
    pub addresses: HashMap<IpAddr, Vec<Interface>>,
    /// The router's AS, if the input says.
    pub asn: Option<Asn>,
}

impl LocalRouter {
    /// How the comment begins that names the router in a pcapng file.
    pub const COMMENT: &str = "bgp-inspect ran on ";

    pub fn from_comment(comment: &[u8]) -> Option<Self> {
        let mut router = Self::default();
        for word in str::from_utf8(comment).ok()?.strip_prefix(Self::COMMENT)?.split(' ') {
            let (address, interface) =
                word.split_once('%').map_or((word, None), |(address, name)| (address, Some(name)));
            match address.parse() {
                Ok(address) => router.addresses.entry(address).or_default().extend(interface.map(Interface::new)),
                Err(_) => router.asn = Some(word.parse().ok()?),
            }
        }
        Some(router)
    }
}

/// This machine's name.
pub fn host_name() -> String {
    let name =
        nix::sys::utsname::uname().map(|name| name.nodename().to_string_lossy().into_owned()).unwrap_or_default();
    Some(name.replace(|c: char| !c.is_ascii_graphic(), "")).filter(|name| !name.is_empty()).unwrap_or("-".to_owned())
}
