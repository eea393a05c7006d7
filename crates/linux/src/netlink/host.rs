//! This machine's links and addresses, how the links are stacked, and news of changes to them.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_core::{Emitable, NetlinkBuffer, NlasIterator, Parseable, ParseableParametrized};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeader, AddressMessage};
use netlink_packet_route::link::{
    LinkAttribute, LinkExtentMask, LinkFlags, LinkHeader, LinkLayerType, LinkMessage, LinkXdp, Prop,
};
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use nix::libc;
use nix::sys::socket::{self, MsgFlags, NetlinkAddr, SockFlag, SockProtocol};

use super::{ask, attributes, list, open};

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub other_names: Vec<String>,
    /// Such as `bond` or `vlan`. A physical port has none.
    pub kind: String,
    hardware: LinkLayerType,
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
    fn parse(reply: &[u8]) -> Option<Self> {
        let header = LinkHeader::parse(reply).ok()?;
        let mut link = Self {
            index: header.index,
            hardware: header.link_layer_type,
            up: header.flags.contains(LinkFlags::Up),
            carrier: header.flags.contains(LinkFlags::LowerUp),
            promiscuous: header.flags.contains(LinkFlags::Promisc),
            ..Self::default()
        };
        // A name need not be UTF-8.
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned();
        let mut lower_is_here = true;
        for raw in attributes(reply, header.buffer_len()) {
            match raw.kind() {
                libc::IFLA_IFNAME => link.name = text(raw.value()),
                libc::IFLA_LINKINFO => {
                    let mut parts = NlasIterator::new(raw.value()).map_while(Result::ok);
                    let kind = parts.find(|part| part.kind() == libc::IFLA_INFO_KIND);
                    link.kind = kind.map(|kind| text(kind.value())).unwrap_or_default();
                }
                libc::IFLA_AF_SPEC => {}
                _ => match LinkAttribute::parse_with_param(&raw, header.interface_family) {
                    Ok(LinkAttribute::Mtu(mtu)) => link.mtu = mtu,
                    Ok(LinkAttribute::Controller(index)) => link.master = Some(index),
                    Ok(LinkAttribute::Link(index)) => link.parent = Some(index),
                    Ok(LinkAttribute::LinkNetNsId(_)) => lower_is_here = false,
                    Ok(LinkAttribute::Xdp(parts)) => {
                        link.xdp_program = parts.iter().find_map(|part| {
                            if let LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) = part {
                                Some(*id)
                            } else {
                                None
                            }
                        });
                    }
                    Ok(LinkAttribute::PropList(parts)) => {
                        let name = |part: Prop| if let Prop::AltIfName(name) = part { Some(name) } else { None };
                        link.other_names = parts.into_iter().filter_map(name).collect();
                    }
                    _ => {}
                },
            }
        }
        let stacked = matches!(&*link.kind, "vlan" | "macvlan" | "macvtap" | "ipvlan" | "ipvtap");
        link.parent.take_if(|_| !(stacked && lower_is_here));
        Some(link)
    }

    pub fn is_ethernet(&self) -> bool {
        matches!(self.hardware, LinkLayerType::Ether | LinkLayerType::Loopback)
    }

    pub fn is_loopback(&self) -> bool {
        self.hardware == LinkLayerType::Loopback
    }

    pub fn carries_ip(&self) -> bool {
        use LinkLayerType::{Ip6gre, Ipgre, Ppp, Rawip, Sit, Tunnel, Tunnel6};
        self.is_ethernet()
            || [LinkLayerType::None, Ppp, Rawip, Sit, Tunnel, Tunnel6, Ipgre, Ip6gre].contains(&self.hardware)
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
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let mut host = Self::of(list(libc::RTM_GETLINK, &request)?.iter().filter_map(|reply| Link::parse(reply)));
        for (index, address) in
            list(libc::RTM_GETADDR, &AddressMessage::default())?.iter().filter_map(|reply| address(reply))
        {
            host.links.entry(index).and_modify(|link| link.addresses.push(address));
        }
        Ok(host)
    }

    fn of(links: impl Iterator<Item = Link>) -> Self {
        let mut links: BTreeMap<u32, Link> = links.map(|link| (link.index, link)).collect();
        let relations: Vec<_> = links.values().map(|link| (link.index, link.master, link.parent)).collect();
        for (index, master, parent) in relations {
            if let Some(link) = master.and_then(|master| links.get_mut(&master)) {
                link.members.push(index);
            }
            if let Some(link) = parent.and_then(|parent| links.get_mut(&parent)) {
                link.children.push(index);
            }
        }
        Self { links }
    }

    pub fn named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.is_named(name))
    }

    pub fn owner(&self, address: IpAddr) -> Option<&Link> {
        self.links.values().find(|link| link.addresses.contains(&address))
    }

    pub fn master(&self, link: &Link) -> Option<&Link> {
        self.links.get(&link.master?)
    }

    /// A link and those that its frames pass on their way to the wire. The kernel allows no circle among them.
    pub fn beneath<'a>(&'a self, link: &'a Link) -> Vec<&'a Link> {
        let mut found = vec![link];
        let mut next = 0;
        while let Some(&link) = found.get(next) {
            let lower = link.parent.iter().chain(link.members.iter().filter(|_| !link.is_vrf()));
            found.extend(lower.filter_map(|index| self.links.get(index)));
            next += 1;
        }
        found
    }
}

fn address(reply: &[u8]) -> Option<(u32, IpAddr)> {
    let header = AddressHeader::parse(reply).ok()?;
    let mut own = None;
    for raw in attributes(reply, header.buffer_len()) {
        // On a point-to-point link the second of these is the other end's.
        match AddressAttribute::parse(&raw) {
            Ok(AddressAttribute::Local(address)) => own = Some(address),
            Ok(AddressAttribute::Address(address)) => own = own.or(Some(address)),
            _ => {}
        }
    }
    Some((header.index, own?))
}

/// The link that a packet would leave by, from a socket that is bound to this link or VRF, or to 0.
pub fn route(from: SocketAddr, to: SocketAddr, bound: u32) -> Option<u32> {
    let (family, bits) = if to.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
    let mut request = RouteMessage::default();
    request.header.address_family = family;
    request.header.destination_prefix_length = bits;
    request.header.source_prefix_length = bits;
    request.attributes = vec![
        RouteAttribute::Destination(to.ip().into()),
        RouteAttribute::Source(from.ip().into()),
        RouteAttribute::Oif(bound),
        RouteAttribute::IpProto(libc::IPPROTO_TCP as u8),
        RouteAttribute::Sport(from.port()),
        RouteAttribute::Dport(to.port()),
    ];
    let replies = ask(libc::RTM_GETROUTE, 0, &request).ok()?;
    let link = attributes(replies.first()?, request.header.buffer_len()).find(|raw| raw.kind() == libc::RTA_OIF)?;
    netlink_packet_core::parse_u32(link.value()).ok()
}

/// A socket that becomes readable when any link or address changes.
pub fn subscribe() -> io::Result<OwnedFd> {
    let socket = open(SockProtocol::NetlinkRoute, SockFlag::SOCK_NONBLOCK)?;
    let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
    Ok(socket)
}

/// Empties the socket of [`subscribe`], and returns whether a link may have been deleted. The link may be back
/// already, under the same index.
pub fn take_news(socket: &OwnedFd) -> bool {
    const FAMILY: usize = size_of::<libc::nlmsghdr>();
    let mut message = [0; 64];
    let mut deleted = false;
    loop {
        match socket::recv(socket.as_raw_fd(), &mut message, MsgFlags::empty()) {
            // A bridge sends the same type, in its own family, when a port leaves it.
            Ok(_) => {
                deleted |= NetlinkBuffer::new(&message).message_type() == libc::RTM_DELLINK && message[FAMILY] == 0;
            }
            Err(nix::errno::Errno::ENOBUFS) => deleted = true,
            Err(_) => return deleted,
        }
    }
}
