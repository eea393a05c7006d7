//! This machine's established TCP connections on one port.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::address::octets;
use nix::libc;
use nix::sys::socket::SockProtocol;
use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{attributes, dump};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_INFO: u16 = 2;
const ESTABLISHED: u32 = 1 << 1;

/// `struct inet_diag_sockid`. The local end comes first.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DiagId {
    ports: [U16; 2],
    addresses: [[u8; 16]; 2],
    bound: u32,
    cookie: [u32; 2],
}

/// `struct inet_diag_req_v2`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DiagRequest {
    family: u8,
    protocol: u8,
    extensions: u8,
    padding: u8,
    states: u32,
    id: DiagId,
}

/// `struct inet_diag_msg`.
#[derive(FromBytes)]
#[repr(C)]
struct DiagReply {
    family: u8,
    state: [u8; 3],
    id: DiagId,
    counts: [u32; 5],
}

/// The start of `struct tcp_info` in words, and the places of those that we read.
type TcpInfo = [u32; 40];
const UNACKED: usize = 6;
const LAST_DATA_SENT: usize = 11;
const LAST_DATA_RECEIVED: usize = 13;
const BYTES_ACKED: usize = 30;
const BYTES_RECEIVED: usize = 32;
const DATA_SEGMENTS_IN: usize = 38;
const DATA_SEGMENTS_OUT: usize = 39;

#[derive(Clone, Debug)]
pub struct LocalSocket {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// The link or VRF that it is bound to, or 0.
    pub bound: u32,
    /// How long ago data last left, if that is known to have arrived. Data for a dead link never meets a hook.
    pub sent: Option<Duration>,
    pub received: Option<Duration>,
    /// The bytes that have arrived each way, modulo 2^32. A SYN can count as one.
    pub bytes: [u32; 2],
}

impl LocalSocket {
    /// The connection's key in the kernel's table, and whether the peer's end comes first in the key.
    pub fn key(&self) -> (Key, bool) {
        let order = |end: SocketAddr| (end.port(), u128::from_ne_bytes(octets(end.ip())));
        let reversed = order(self.local) > order(self.peer);
        let ends = if reversed { [self.peer, self.local] } else { [self.local, self.peer] };
        let addresses = ends.map(|end| octets(end.ip()));
        (Key { addresses, ports: ends.map(|end| end.port()), ..Key::default() }, reversed)
    }

    pub fn name(&self) -> (SocketAddr, SocketAddr, u32) {
        (self.peer, self.local, self.bound)
    }
}

fn parse(reply: &[u8]) -> Option<LocalSocket> {
    let (DiagReply { family, id, .. }, rest) = DiagReply::read_from_prefix(reply).ok()?;
    let end = |index: usize| {
        let octets @ [a, b, c, d, ..] = id.addresses[index];
        let address = if i32::from(family) == libc::AF_INET { IpAddr::from([a, b, c, d]) } else { octets.into() };
        SocketAddr::new(address.to_canonical(), id.ports[index].get())
    };
    let info = attributes(rest, 0).find(|raw| raw.kind() == INET_DIAG_INFO);
    let info = info.and_then(|raw| Some(TcpInfo::read_from_prefix(raw.value()).ok()?.0)).unwrap_or([0; _]);
    let ago = |time: usize, count: usize| (info[count] != 0).then(|| Duration::from_millis(info[time].into()));
    Some(LocalSocket {
        local: end(0),
        peer: end(1),
        bound: id.bound,
        bytes: [info[BYTES_ACKED], info[BYTES_RECEIVED]],
        sent: ago(LAST_DATA_SENT, DATA_SEGMENTS_OUT).filter(|_| info[UNACKED] == 0),
        received: ago(LAST_DATA_RECEIVED, DATA_SEGMENTS_IN),
    })
}

pub fn established(port: u16) -> io::Result<Vec<LocalSocket>> {
    let mut sockets = Vec::new();
    for family in [libc::AF_INET, libc::AF_INET6] {
        // The kernel picks out the port, so that a busy server's other sockets cost nothing.
        for ports in [[port, 0], [0, port]] {
            let request = DiagRequest {
                family: family as u8,
                protocol: libc::IPPROTO_TCP as u8,
                extensions: 1 << (INET_DIAG_INFO - 1),
                padding: 0,
                states: ESTABLISHED,
                id: DiagId { ports: ports.map(U16::new), ..DiagId::new_zeroed() },
            };
            let replies = dump(SockProtocol::NetlinkSockDiag, SOCK_DIAG_BY_FAMILY, request.as_bytes())?;
            sockets.extend(replies.iter().filter_map(|reply| parse(reply)));
        }
    }
    sockets.retain(|socket: &LocalSocket| socket.local.port() == port || socket.peer.port() == port);
    sockets.sort_by_key(LocalSocket::name);
    sockets.dedup_by_key(|socket| socket.name());
    Ok(sockets)
}
