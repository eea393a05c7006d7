//! The first look at a frame, which lets nearly all other traffic leave after a few loads.
//!
//! It only ever rules frames out. Whatever it cannot be sure of goes to [`crate::walk`].

use crate::walk::{Options, ether, protocol, tunnel_port};

/// Direct access to the start of a frame.
pub trait Head {
    fn bytes<const N: usize>(&self, at: usize) -> Option<&[u8; N]>;
}

impl Head for [u8] {
    fn bytes<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        self.get(at..)?.first_chunk()
    }
}

/// Whether an Ethernet frame certainly holds no BGP.
#[inline(always)]
pub fn irrelevant(frame: &(impl Head + ?Sized), options: Options) -> bool {
    let verdict = match frame.bytes(12).map(|kind| u16::from_be_bytes(*kind)) {
        Some(ether::VLAN) => frame.bytes(16).and_then(|kind| network(frame, u16::from_be_bytes(*kind), 18, options)),
        Some(kind) => network(frame, kind, 14, options),
        None => None,
    };
    verdict == Some(true)
}

#[inline(always)]
fn network(frame: &(impl Head + ?Sized), kind: u16, at: usize, options: Options) -> Option<bool> {
    match kind {
        ether::IPV4 => {
            let ip = frame.bytes::<24>(at)?;
            (ip[0] == 0x45).then(|| transport(ip[9], [ip[20], ip[21]], [ip[22], ip[23]], options))
        }
        ether::IPV6 => {
            let ip = frame.bytes::<44>(at)?;
            (ip[0] >> 4 == 6).then(|| transport(ip[6], [ip[40], ip[41]], [ip[42], ip[43]], options))
        }
        ether::ARP => Some(true),
        ether::MPLS => Some(!options.tunnels),
        _ => None,
    }
}

#[inline(always)]
fn transport(next: u8, source: [u8; 2], destination: [u8; 2], options: Options) -> bool {
    let destination = u16::from_be_bytes(destination);
    match next {
        protocol::TCP => destination != options.port && u16::from_be_bytes(source) != options.port,
        protocol::UDP => !(options.tunnels && tunnel_port(destination)),
        protocol::GRE => !options.tunnels,
        protocol::ICMP | protocol::ICMPV6 | protocol::ESP => true,
        _ => false,
    }
}
