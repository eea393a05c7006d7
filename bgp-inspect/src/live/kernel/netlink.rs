//! What the kernel says about an interface. It is asked directly, as /sys may belong to another namespace.

#![expect(unsafe_code, reason = "two ioctls and a socket option have no safe wrapper")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};

const NETLINK_HEADER: usize = 16;
const LINK_HEADER: usize = 16;
const IFLA_XDP_PROG_ID: u16 = 4;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub up: bool,
    pub carrier: bool,
    pub promiscuous: bool,
    pub ethernet: bool,
    pub mtu: u32,
    /// The id of an XDP program on it.
    pub xdp_program: Option<u32>,
}

fn route_socket(flags: SockFlag) -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Netlink, SockType::Raw, flags | SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute)
}

fn word(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_ne_bytes(*word))
}

fn half(bytes: &[u8], at: usize) -> u16 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |half| u16::from_ne_bytes(*half))
}

fn attribute(mut list: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(half(list, 0));
        let value = list.get(4..length)?;
        if half(list, 2) & 0x3fff == wanted {
            return Some(value);
        }
        list = list.get(length.next_multiple_of(4)..)?;
    }
}

/// Sends one request, and returns the reply after its netlink header.
fn request(kind: u16, flags: i32, body: &[u32]) -> io::Result<Vec<u8>> {
    let mut message = ((NETLINK_HEADER + size_of_val(body)) as u32).to_ne_bytes().to_vec();
    message.extend([kind, (libc::NLM_F_REQUEST | flags) as u16].into_iter().flat_map(u16::to_ne_bytes));
    message.extend([0, 0].iter().chain(body).flat_map(|word| word.to_ne_bytes()));
    let socket = route_socket(SockFlag::empty())?;
    socket::send(socket.as_raw_fd(), &message, MsgFlags::empty())?;
    let mut reply = vec![0; 16 << 10];
    let length = socket::recv(socket.as_raw_fd(), &mut reply, MsgFlags::empty())?;
    match (i32::from(half(&reply, 4)), word(&reply, NETLINK_HEADER) as i32) {
        (libc::NLMSG_ERROR, error @ ..0) => Err(io::Error::from_raw_os_error(-error)),
        _ => Ok(reply.get(NETLINK_HEADER..length).unwrap_or_default().to_vec()),
    }
}

pub fn link(name: &str) -> io::Result<Link> {
    let index = nix::net::if_::if_nametoindex(name)?;
    let reply = request(libc::RTM_GETLINK, 0, &[0, index, 0, 0])?;
    let (flags, attributes) = (word(&reply, 8) as i32, reply.get(LINK_HEADER..).unwrap_or_default());
    Ok(Link {
        index,
        up: flags & libc::IFF_UP != 0,
        carrier: flags & libc::IFF_LOWER_UP != 0,
        promiscuous: flags & libc::IFF_PROMISC != 0,
        ethernet: matches!(half(&reply, 2), libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
        mtu: attribute(attributes, libc::IFLA_MTU).map_or(0, |mtu| word(mtu, 0)),
        xdp_program: attribute(attributes, libc::IFLA_XDP)
            .and_then(|xdp| attribute(xdp, IFLA_XDP_PROG_ID))
            .map(|id| word(id, 0)),
    })
}

/// Whether a plain `ingress` qdisc is where clsact would be. It takes egress filters too, and runs them on ingress.
pub fn has_ingress_qdisc(index: u32) -> bool {
    const INGRESS_PARENT: u32 = 0xffff_fff1;
    let body = [0, index, 0, INGRESS_PARENT, 0];
    let reply = request(libc::RTM_GETQDISC, libc::NLM_F_ECHO | libc::NLM_F_ACK, &body).unwrap_or_default();
    reply.get(size_of_val(&body)..).and_then(|attributes| attribute(attributes, libc::TCA_KIND)) == Some(b"ingress\0")
}

pub fn names() -> Vec<String> {
    let interfaces = nix::net::if_::if_nameindex();
    interfaces.iter().flatten().map(|interface| interface.name().to_string_lossy().into_owned()).collect()
}

/// Sets or clears the promiscuous flag, as `ip link` does.
pub fn set_promiscuous(index: u32, on: bool) -> io::Result<()> {
    let flag = libc::IFF_PROMISC as u32;
    request(libc::RTM_SETLINK, libc::NLM_F_ACK, &[0, index, if on { flag } else { 0 }, flag]).map(drop)
}

/// A packet socket that receives nothing. Promiscuous mode held through it ends with the process, however that ends.
pub fn packet_socket() -> Option<OwnedFd> {
    socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).ok()
}

pub fn hold_promiscuous(socket: &OwnedFd, index: u32) -> io::Result<()> {
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    let (pointer, size) = ((&raw const request).cast(), size_of_val(&request) as u32);
    // SAFETY: the option is read from a live value of the type and size that the kernel expects.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, pointer, size) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Runs an ethtool query, and returns what follows the command in the reply.
fn ethtool(name: &str, command: u32) -> Option<Vec<u8>> {
    let socket = socket::socket(AddressFamily::Unix, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None).ok()?;
    let mut reply = [0_u32; 64];
    reply[0] = command;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: reply.as_mut_ptr().cast() },
    };
    request
        .ifr_name
        .iter_mut()
        .zip(name.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(slot, byte)| *slot = byte as libc::c_char);
    // SAFETY: the name ends in a zero, and the buffer outlives the call and is larger than either query's reply.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (result == 0).then(|| reply[1..].iter().flat_map(|word| word.to_ne_bytes()).collect())
}

pub fn driver(name: &str) -> Option<String> {
    const GET_DRIVER_INFO: u32 = 0x03;
    let info = ethtool(name, GET_DRIVER_INFO)?;
    Some(String::from_utf8_lossy(info[..32].split(|&byte| byte == 0).next()?).into_owned())
}

/// Whether the NIC takes VLAN tags out of frames before XDP can see them.
pub fn strips_vlans(name: &str) -> bool {
    const GET_FLAGS: u32 = 0x25;
    const RX_VLAN: u32 = 1 << 8;
    ethtool(name, GET_FLAGS).is_some_and(|flags| word(&flags, 0) & RX_VLAN != 0)
}

/// A socket that becomes readable when any link changes.
pub fn watch() -> io::Result<OwnedFd> {
    let socket = route_socket(SockFlag::SOCK_NONBLOCK)?;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
    Ok(socket)
}

/// Empties that socket, and returns the links that were deleted. One may be back already, under the same index.
pub fn deleted(socket: &OwnedFd) -> Vec<u32> {
    let (mut message, mut deleted) = ([0; 64], Vec::new());
    loop {
        match socket::recv(socket.as_raw_fd(), &mut message, MsgFlags::empty()) {
            // A bridge sends the same type, in its own family, when a port leaves it.
            Ok(_) if half(&message, 4) == libc::RTM_DELLINK && message[NETLINK_HEADER] == 0 => {
                deleted.push(word(&message, NETLINK_HEADER + 4));
            }
            Ok(_) | Err(nix::errno::Errno::ENOBUFS) => {}
            Err(_) => return deleted,
        }
    }
}
