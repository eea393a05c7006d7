//! Asks the kernel about the network. It is asked directly, as /sys may belong to another namespace.

pub mod device;
pub mod filters;
pub mod host;
pub mod sockets;

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

const HEADER: usize = 16;
/// The kernel fills a dump's datagrams up to 32 KiB.
const DATAGRAM: usize = 64 << 10;
/// A dump that something changed under is begun again so many times.
const DUMP_TRIES: usize = 5;

fn open(protocol: SockProtocol, flags: SockFlag) -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Netlink, SockType::Raw, flags | SockFlag::SOCK_CLOEXEC, protocol)
}

/// A field that a reply is too short for reads as zero.
fn word(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_ne_bytes(*word))
}

fn half(bytes: &[u8], at: usize) -> u16 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |half| u16::from_ne_bytes(*half))
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}

/// The attributes that follow a fixed header of this length.
fn attributes(message: &[u8], header: usize) -> impl Iterator<Item = (u16, &[u8])> {
    let mut list = message.get(header..).unwrap_or_default();
    std::iter::from_fn(move || {
        let length = usize::from(half(list, 0));
        let (kind, value) = (half(list, 2) & 0x3fff, list.get(4..length)?);
        list = list.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((kind, value))
    })
}

fn attribute(message: &[u8], header: usize, wanted: u16) -> Option<&[u8]> {
    attributes(message, header).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
}

/// A request after its netlink header.
#[derive(Default)]
struct Body(Vec<u8>);

impl Body {
    fn of(words: &[u32]) -> Self {
        Self(words.iter().flat_map(|word| word.to_ne_bytes()).collect())
    }

    fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend([4 + value.len() as u16, kind].into_iter().flat_map(u16::to_ne_bytes));
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// Returns each reply after its netlink header.
    fn send(&self, protocol: SockProtocol, kind: u16, flags: i32) -> io::Result<Vec<Vec<u8>>> {
        let mut message = ((HEADER + self.0.len()) as u32).to_ne_bytes().to_vec();
        message.extend([kind, (libc::NLM_F_REQUEST | flags) as u16, 0, 0, 0, 0].into_iter().flat_map(u16::to_ne_bytes));
        message.extend(&self.0);
        let socket = open(protocol, SockFlag::empty())?;
        socket::send(socket.as_raw_fd(), &message, MsgFlags::empty())?;
        let (mut buffer, mut replies, mut consistent) = (vec![0; DATAGRAM], Vec::new(), true);
        loop {
            let mut rest = match socket::recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty()) {
                Err(Errno::EINTR) => continue,
                length => &buffer[..length?],
            };
            while let Some(reply) = rest.get(HEADER..word(rest, 0) as usize) {
                consistent &= i32::from(half(rest, 6)) & libc::NLM_F_DUMP_INTR == 0;
                match (i32::from(half(rest, 4)), word(reply, 0) as i32) {
                    (libc::NLMSG_ERROR | libc::NLMSG_DONE, error @ ..0) => {
                        return Err(io::Error::from_raw_os_error(-error));
                    }
                    (libc::NLMSG_ERROR | libc::NLMSG_DONE, _) if consistent => return Ok(replies),
                    (libc::NLMSG_DONE, _) => return Err(io::ErrorKind::Interrupted.into()),
                    _ => replies.push(reply.to_vec()),
                }
                rest = rest.get((HEADER + reply.len()).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    fn ask(&self, kind: u16, flags: i32) -> io::Result<Vec<Vec<u8>>> {
        self.send(SockProtocol::NetlinkRoute, kind, flags | libc::NLM_F_ACK)
    }

    fn dump(&self, protocol: SockProtocol, kind: u16) -> io::Result<Vec<Vec<u8>>> {
        let mut tries = (0..DUMP_TRIES).map(|_| self.send(protocol, kind, libc::NLM_F_DUMP));
        let interrupted = |error: &io::Error| error.kind() == io::ErrorKind::Interrupted;
        tries.find(|result| !result.as_ref().is_err_and(interrupted)).unwrap_or(Err(io::ErrorKind::Interrupted.into()))
    }
}
