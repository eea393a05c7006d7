//! One device's driver, offloads and promiscuous mode.

#![expect(unsafe_code, reason = "two ioctls and a socket option have no safe wrapper")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_route::link::{LinkFlags, LinkMessage};
use nix::libc;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType};

use super::ask;

/// Sets or clears the promiscuous flag, as `ip link` does.
pub fn set_promiscuous(index: u32, on: bool) -> io::Result<()> {
    let mut request = LinkMessage::default();
    request.header.index = index;
    request.header.flags.set(LinkFlags::Promisc, on);
    request.header.change_mask = LinkFlags::Promisc;
    ask(libc::RTM_SETLINK, 0, &request).map(drop)
}

/// A packet socket that receives nothing. Promiscuous mode held through it ends with the process, however that ends.
pub fn packet_socket() -> Option<OwnedFd> {
    socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).ok()
}

pub fn hold_promiscuous(socket: &OwnedFd, index: u32, on: bool) -> io::Result<()> {
    let option = if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    let pointer = (&raw const request).cast();
    let size = size_of_val(&request) as u32;
    // SAFETY: the option is read from a live value of the type and size that the kernel expects.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, pointer, size) };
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
    ethtool(name, GET_FLAGS)
        .and_then(|reply| reply.first_chunk().copied())
        .is_some_and(|flags| u32::from_ne_bytes(flags) & RX_VLAN != 0)
}
