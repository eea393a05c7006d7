//! Which messages and events are wanted. Each kind of filter must pass, and any one value of a kind is enough.

use std::fmt;
use std::net::IpAddr;

use bgp_inspect_capture::Interface;
use bgp_inspect_engine::engine::log::LogEntry;
use bgp_inspect_engine::records::{Ends, MessageKind, PeeringChange};
use bgp_inspect_engine::session::Speaker;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_wire::address::parse_network;
use bgp_inspect_wire::keyed::KeyedRoute;
use bgp_inspect_wire::{Asn, Block, Time};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::view::MessageView;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Peer {
    /// With the interface of a link-local address, if one is given.
    Network(IpNet, Option<String>),
    /// That of a `[[router]]` entry, or the host name in an OPEN.
    Name(String),
}

impl Peer {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (address, interface) =
            text.split_once('%').map_or((text, None), |(address, name)| (address, Some(name.to_owned())));
        let is_numeric = address.contains(':') || address.chars().all(|c| c.is_ascii_digit() || "./".contains(c));
        match parse_network(address) {
            Ok(net) => Ok(Self::Network(net, interface)),
            Err(problem) if is_numeric => Err(format!("{problem}, or a router's name")),
            Err(_) => Ok(Self::Name(text.to_owned())),
        }
    }

    fn is(&self, address: IpAddr, interface: Option<&str>, names: [Option<&str>; 2]) -> bool {
        match self {
            Self::Network(net, wanted) => {
                net.contains(&address) && wanted.as_deref().is_none_or(|name| Some(name) == interface)
            }
            Self::Name(wanted) => names.into_iter().flatten().any(|name| name.eq_ignore_ascii_case(wanted)),
        }
    }

    /// Whether this is `src`, and whether it is `dst`. `hosts` are their host names.
    pub fn which_of(&self, ends: &Ends, hosts: [Option<&str>; 2]) -> [bool; 2] {
        let interface = ends.interface.as_deref();
        [
            self.is(ends.src, interface, [ends.src_name.as_deref(), hosts[0]]),
            self.is(ends.dst, interface, [ends.dst_name.as_deref(), hosts[1]]),
        ]
    }

    pub fn is_among(&self, ends: &Ends, hosts: [Option<&str>; 2]) -> bool {
        self.which_of(ends, hosts).contains(&true)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(net, None) if net.prefix_len() == net.max_prefix_len() => net.addr().fmt(f),
            Self::Network(net, None) => net.fmt(f),
            Self::Network(net, Some(interface)) => write!(f, "{}%{interface}", net.addr()),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// A period, and peers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Among {
    pub since: Option<Time>,
    pub until: Option<Time>,
    pub peers: Vec<Peer>,
}

impl Among {
    /// From when a recording must be read. A host name is in an OPEN, which may be in any file before.
    pub fn read_from(&self, settings: &Settings) -> Option<Time> {
        let names = || settings.routers.entries().iter().filter_map(|router| router.name.as_deref());
        let is_host =
            |peer: &Peer| matches!(peer, Peer::Name(name) if !names().any(|known| known.eq_ignore_ascii_case(name)));
        self.since.filter(|_| !self.peers.iter().any(is_host))
    }

    #[inline]
    fn overlaps(&self, first: Time, last: Time) -> bool {
        self.since.is_none_or(|since| last >= since) && self.until.is_none_or(|until| first <= until)
    }

    #[inline]
    pub(super) fn admits_message(&self, &LogEntry { time, direction, .. }: &LogEntry<'_>) -> bool {
        let is = |peer: &Peer, end: &Speaker| {
            let host = end.capabilities().and_then(|offer| offer.host_name.as_deref());
            peer.is(end.address, direction.zone.interface.as_ref().map(Interface::name), [end.name(), host])
        };
        let is_named = |peer: &Peer| is(peer, &direction.sender) || is(peer, &direction.receiver);
        self.overlaps(time, time) && (self.peers.is_empty() || self.peers.iter().any(is_named))
    }

    pub fn admits_change(&self, change: &PeeringChange) -> bool {
        let hosts = [&change.src_host, &change.dst_host].map(Option::as_deref);
        self.overlaps(change.time, change.last.unwrap_or(change.time))
            && (self.peers.is_empty() || self.peers.iter().any(|peer| peer.is_among(&change.ends, hosts)))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MessageFilter {
    pub among: Among,
    /// Announced or withdrawn, with their more specifics.
    pub prefixes: Vec<IpNet>,
    /// In the path, or in an OPEN.
    pub asns: Vec<Asn>,
    pub kinds: Vec<MessageKind>,
    pub rules: Vec<String>,
}

impl MessageFilter {
    /// By all but [`Self::among`] and the rules.
    #[inline]
    pub(super) fn admits(&self, view: &MessageView<'_>) -> bool {
        let has_prefix = || {
            let nets = view
                .runs()
                .filter(|block| block.family.has_prefixes())
                .flat_map(Block::routes)
                .map(|route| route.prefix.net());
            nets.chain(view.runs().flat_map(Block::keyed).filter_map(KeyedRoute::destination))
                .any(|net| self.prefixes.iter().any(|wanted| wanted.contains(&net)))
        };
        let has_as = |asn: &Asn| match view.kind {
            MessageKind::Open => view.logged.direction.sender.open.as_ref().is_some_and(|open| open.asn == *asn),
            _ => view.path.is_some_and(|path| path.holds(*asn)),
        };
        (self.kinds.is_empty() || self.kinds.contains(&view.kind))
            && (self.asns.is_empty() || self.asns.iter().any(has_as))
            && (self.prefixes.is_empty() || has_prefix())
    }
}
