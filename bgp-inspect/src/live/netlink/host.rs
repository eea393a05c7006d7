//! This machine's links and addresses, how the links are stacked, and news of changes to them.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc;
use nix::sys::socket::{self, MsgFlags, NetlinkAddr, SockFlag, SockProtocol};

use super::{Body, HEADER, attribute, attributes, half, open, text, word};

const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
const ROUTE_HEADER: usize = 12;
const IFLA_XDP_PROG_ID: u16 = 4;
const RTEXT_FILTER_SKIP_STATS: u32 = 8;
const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub other_names: Vec<String>,
    /// Such as `bond` or `vlan`. A physical port has none.
    pub kind: String,
    hardware: u16,
    pub up: bool,
    pub carrier: bool,
    pub promiscuous: bool,
    pub mtu: u32,
    /// The id of an XDP program on it.
    pub xdp_program: Option<u32>,
    /// The bond, bridge or VRF that it belongs to.
    pub master: Option<u32>,
    /// The link that carries all its frames as they are, but for a tag.
    pub parent: Option<u32>,
    /// The links that have it as their master, and as their parent.
    pub members: Vec<u32>,
    pub children: Vec<u32>,
    pub addresses: Vec<IpAddr>,
}

impl Link {
    fn parse(reply: &[u8]) -> Self {
        let (flags, get) = (word(reply, 8) as i32, |kind: u16| attribute(reply, LINK_HEADER, kind));
        let number = |kind: u16| get(kind).map(|value| word(value, 0));
        let kind = get(libc::IFLA_LINKINFO).and_then(|info| attribute(info, 0, libc::IFLA_INFO_KIND));
        let kind = kind.map(text).unwrap_or_default();
        let stacked = matches!(&*kind, "vlan" | "macvlan" | "macvtap" | "ipvlan" | "ipvtap");
        let other_names = attributes(get(libc::IFLA_PROP_LIST).unwrap_or_default(), 0);
        Self {
            index: word(reply, 4),
            name: get(libc::IFLA_IFNAME).map(text).unwrap_or_default(),
            other_names: other_names.map(|(_, name)| text(name)).collect(),
            kind,
            hardware: half(reply, 2),
            up: flags & libc::IFF_UP != 0,
            carrier: flags & libc::IFF_LOWER_UP != 0,
            promiscuous: flags & libc::IFF_PROMISC != 0,
            mtu: number(libc::IFLA_MTU).unwrap_or(0),
            xdp_program: get(libc::IFLA_XDP).and_then(|xdp| attribute(xdp, 0, IFLA_XDP_PROG_ID)).map(|id| word(id, 0)),
            master: number(libc::IFLA_MASTER),
            parent: number(libc::IFLA_LINK).filter(|_| stacked && get(libc::IFLA_LINK_NETNSID).is_none()),
            ..Self::default()
        }
    }

    pub fn is_ethernet(&self) -> bool {
        matches!(self.hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK)
    }

    pub fn is_loopback(&self) -> bool {
        self.hardware == libc::ARPHRD_LOOPBACK
    }

    pub fn carries_ip(&self) -> bool {
        use libc::{ARPHRD_IPGRE, ARPHRD_NONE, ARPHRD_PPP, ARPHRD_SIT, ARPHRD_TUNNEL, ARPHRD_TUNNEL6};
        let bare = [ARPHRD_NONE, ARPHRD_PPP, ARPHRD_RAWIP, ARPHRD_SIT, ARPHRD_TUNNEL, ARPHRD_TUNNEL6];
        self.is_ethernet() || bare.contains(&self.hardware) || matches!(self.hardware, ARPHRD_IPGRE | ARPHRD_IP6GRE)
    }

    /// Packets pass a VRF device without meeting its hooks.
    pub fn is_vrf(&self) -> bool {
        self.kind == "vrf"
    }

    pub fn is_bond(&self) -> bool {
        matches!(&*self.kind, "bond" | "team")
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Host {
    pub links: BTreeMap<u32, Link>,
}

impl Host {
    pub fn read() -> io::Result<Self> {
        let request = Body::of(&[0; 4]).with(libc::IFLA_EXT_MASK, &RTEXT_FILTER_SKIP_STATS.to_ne_bytes());
        let replies = request.dump(SockProtocol::NetlinkRoute, libc::RTM_GETLINK)?;
        let mut host = Self::of(replies.iter().map(|reply| Link::parse(reply)));
        for reply in Body::of(&[0; 2]).dump(SockProtocol::NetlinkRoute, libc::RTM_GETADDR)? {
            // On a point-to-point link the second of these is the other end's.
            let own = [libc::IFA_LOCAL, libc::IFA_ADDRESS].map(|kind| attribute(&reply, ADDRESS_HEADER, kind));
            if let Some(link) = host.links.get_mut(&word(&reply, 4)) {
                link.addresses.extend(own[0].or(own[1]).and_then(address));
            }
        }
        Ok(host)
    }

    fn of(links: impl Iterator<Item = Link>) -> Self {
        let mut links: BTreeMap<u32, Link> = links.map(|link| (link.index, link)).collect();
        let relations: Vec<_> = links.values().map(|link| (link.index, link.master, link.parent)).collect();
        for (index, master, parent) in relations {
            master.and_then(|master| links.get_mut(&master)).into_iter().for_each(|link| link.members.push(index));
            parent.and_then(|parent| links.get_mut(&parent)).into_iter().for_each(|link| link.children.push(index));
        }
        Self { links }
    }

    pub fn named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.is_named(name))
    }

    pub fn master(&self, link: &Link) -> Option<&Link> {
        self.links.get(&link.master?)
    }

    /// A link and those that its frames pass on their way to the wire. The kernel allows no circle among them.
    pub fn beneath<'a>(&'a self, link: &'a Link) -> Vec<&'a Link> {
        let (mut found, mut next) = (vec![link], 0);
        while let Some(&link) = found.get(next) {
            let lower = link.parent.iter().chain(link.members.iter().filter(|_| !link.is_vrf()));
            found.extend(lower.filter_map(|index| self.links.get(index)));
            next += 1;
        }
        found
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// The link that a packet would leave by, from a socket that is bound to this link or VRF, or to 0.
pub fn route(from: IpAddr, to: IpAddr, bound: u32) -> Option<u32> {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (family, bits) = if to.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
    let request = Body::of(&[u32::from_ne_bytes([family as u8, bits, bits, 0]), 0, 0]);
    let request = request.with(libc::RTA_DST, &octets(to)).with(libc::RTA_SRC, &octets(from));
    let replies = request.with(libc::RTA_OIF, &bound.to_ne_bytes()).ask(libc::RTM_GETROUTE, 0).ok()?;
    attribute(replies.first()?, ROUTE_HEADER, libc::RTA_OIF).map(|index| word(index, 0))
}

/// A socket that becomes readable when any link or address changes.
pub fn subscribe() -> io::Result<OwnedFd> {
    let socket = open(SockProtocol::NetlinkRoute, SockFlag::SOCK_NONBLOCK)?;
    let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
    Ok(socket)
}

/// Empties that socket, and returns whether a link may have been deleted. It may be back already, under the same index.
pub fn take_news(socket: &OwnedFd) -> bool {
    let (mut message, mut deleted) = ([0; 64], false);
    loop {
        match socket::recv(socket.as_raw_fd(), &mut message, MsgFlags::empty()) {
            // A bridge sends the same type, in its own family, when a port leaves it.
            Ok(_) => deleted |= half(&message, 4) == libc::RTM_DELLINK && message[HEADER] == 0,
            Err(nix::errno::Errno::ENOBUFS) => deleted = true,
            Err(_) => return deleted,
        }
    }
}
