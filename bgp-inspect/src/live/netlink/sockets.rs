//! This machine's established TCP connections on one port.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use nix::libc;
use nix::sys::socket::SockProtocol;

use super::{Body, attribute, half, word};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_INFO: u16 = 2;
const ESTABLISHED: u32 = 1 << 1;
const REPLY_HEADER: usize = 72;

/// Offsets in `struct tcp_info`.
const UNACKED: usize = 24;
const LAST_DATA_SENT: usize = 44;
const LAST_DATA_RECEIVED: usize = 52;
const DATA_SEGMENTS_IN: usize = 152;
const DATA_SEGMENTS_OUT: usize = 156;

#[derive(Clone, Debug)]
pub struct LocalSocket {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// The link or VRF that it is bound to, or 0.
    pub bound: u32,
    /// How long ago data last left, if that is known to have arrived. Data for a dead link never meets a hook.
    pub sent: Option<Duration>,
    pub received: Option<Duration>,
}

fn parse(reply: &[u8]) -> Option<LocalSocket> {
    let end = |index: usize| {
        let octets: &[u8; 16] = reply.get(8 + 16 * index..)?.first_chunk()?;
        let v4 = i32::from(reply[0]) == libc::AF_INET;
        let address = if v4 { IpAddr::from(*octets.first_chunk::<4>()?) } else { IpAddr::from(*octets).to_canonical() };
        Some(SocketAddr::new(address, u16::from_be(half(reply, 4 + 2 * index))))
    };
    let info = attribute(reply, REPLY_HEADER, INET_DIAG_INFO).unwrap_or_default();
    let ago =
        |time: usize, count: usize| (word(info, count) != 0).then(|| Duration::from_millis(word(info, time).into()));
    Some(LocalSocket {
        local: end(0)?,
        peer: end(1)?,
        bound: word(reply, 40),
        sent: ago(LAST_DATA_SENT, DATA_SEGMENTS_OUT).filter(|_| word(info, UNACKED) == 0),
        received: ago(LAST_DATA_RECEIVED, DATA_SEGMENTS_IN),
    })
}

pub fn established(port: u16) -> io::Result<Vec<LocalSocket>> {
    let (mut sockets, [high, low]) = (Vec::new(), port.to_be_bytes());
    for family in [libc::AF_INET, libc::AF_INET6] {
        // The kernel picks out the port, so that a busy server's other sockets cost nothing.
        for ports in [[high, low, 0, 0], [0, 0, high, low]] {
            let mut words = [0; 14];
            words[0] = u32::from_ne_bytes([family as u8, libc::IPPROTO_TCP as u8, 1 << (INET_DIAG_INFO - 1), 0]);
            words[1] = ESTABLISHED;
            words[2] = u32::from_ne_bytes(ports);
            let replies = Body::of(&words).dump(SockProtocol::NetlinkSockDiag, SOCK_DIAG_BY_FAMILY)?;
            sockets.extend(replies.iter().filter_map(|reply| parse(reply)));
        }
    }
    sockets.retain(|socket: &LocalSocket| socket.local.port() == port || socket.peer.port() == port);
    sockets.sort_by_key(|socket| (socket.peer, socket.local, socket.bound));
    sockets.dedup_by_key(|socket| (socket.peer, socket.local, socket.bound));
    Ok(sockets)
}
