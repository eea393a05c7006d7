//! Asks the kernel about the network through netlink, as /sys may belong to another namespace.
//!
//! Replies are decoded one attribute at a time, so that one which a newer kernel has changed hides no other.

pub mod device;
pub(crate) mod filters;
pub mod host;
pub mod sockets;

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_core::{
    Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkHeader, NlaBuffer, NlasIterator,
};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};

/// The kernel fills a dump's datagrams up to 32 KiB.
const DATAGRAM: usize = 64 << 10;
/// A dump that something changed under is begun again so many times.
const DUMP_TRIES: usize = 5;

fn open(protocol: SockProtocol, flags: SockFlag) -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Netlink, SockType::Raw, flags | SockFlag::SOCK_CLOEXEC, protocol)
}

/// The attributes that follow a fixed header of this length.
fn attributes(message: &[u8], header: usize) -> impl Iterator<Item = NlaBuffer<&[u8]>> {
    NlasIterator::new(message.get(header..).unwrap_or_default()).map_while(Result::ok)
}

fn encode(message: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}

/// Returns each reply after its netlink header.
fn exchange(protocol: SockProtocol, kind: u16, flags: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let mut header = NetlinkHeader::default();
    header.length = (header.buffer_len() + body.len()) as u32;
    header.message_type = kind;
    header.flags = NLM_F_REQUEST | flags;
    let socket = open(protocol, SockFlag::empty())?;
    socket::send(socket.as_raw_fd(), &[&encode(&header), body].concat(), MsgFlags::empty())?;
    let mut buffer = vec![0; DATAGRAM];
    let mut replies = Vec::new();
    let mut consistent = true;
    loop {
        // Only the kernel is believed, as any process can send to a netlink socket that it has guessed.
        let mut rest = match socket::recvfrom::<NetlinkAddr>(socket.as_raw_fd(), &mut buffer) {
            Ok((length, Some(sender))) if sender.pid() == 0 => &buffer[..length],
            Ok(_) | Err(Errno::EINTR) => continue,
            Err(error) => return Err(error.into()),
        };
        while !rest.is_empty() {
            let reply = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
            consistent &= reply.flags() & NLM_F_DUMP_INTR == 0;
            match (reply.message_type(), reply.payload().first_chunk().map_or(0, |code| i32::from_ne_bytes(*code))) {
                (NLMSG_ERROR | NLMSG_DONE, code @ ..0) => return Err(io::Error::from_raw_os_error(-code)),
                (NLMSG_ERROR | NLMSG_DONE, _) if consistent => return Ok(replies),
                (NLMSG_ERROR | NLMSG_DONE, _) => return Err(io::ErrorKind::Interrupted.into()),
                _ => replies.push(reply.payload().to_vec()),
            }
            rest = rest.get((reply.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

fn ask(kind: u16, flags: u16, request: &impl Emitable) -> io::Result<Vec<Vec<u8>>> {
    exchange(SockProtocol::NetlinkRoute, kind, flags | NLM_F_ACK, &encode(request))
}

fn dump(protocol: SockProtocol, kind: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let mut tries = (0..DUMP_TRIES).map(|_| exchange(protocol, kind, NLM_F_DUMP, body));
    let interrupted = |error: &io::Error| error.kind() == io::ErrorKind::Interrupted;
    tries.find(|result| !result.as_ref().is_err_and(interrupted)).unwrap_or(Err(io::ErrorKind::Interrupted.into()))
}

fn list(kind: u16, request: &impl Emitable) -> io::Result<Vec<Vec<u8>>> {
    dump(SockProtocol::NetlinkRoute, kind, &encode(request))
}
