//! The first look at a frame, which lets nearly all other traffic leave after a few loads.
//!
//! It only ever rules frames out. Whatever it cannot be sure of goes to [`crate::walk`].

use crate::numbers::{ether, port, protocol};
use crate::walk::Options;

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
    // Nearly every frame is of this kind, so it comes first and in a straight line.
    if let Some(&[0x08, 0x00, 0x45, .., protocol::TCP, _, _, _, _, _, _, _, _, _, _, a, b, c, d]) =
        frame.bytes::<26>(12)
    {
        return transport(protocol::TCP, [a, b], [c, d], options);
    }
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
        ether::IPV4 => ipv4(frame, at, options),
        ether::IPV6 => ipv6(frame, at, options),
        ether::ARP => Some(true),
        // Transit traffic on a provider's edge has one label or two.
        ether::MPLS => match frame.bytes::<8>(at)? {
            labels if labels[2] & 1 != 0 => labelled(frame, at + 4, options),
            labels if labels[6] & 1 != 0 => labelled(frame, at + 8, options),
            _ => None,
        },
        _ => None,
    }
}

#[inline(always)]
fn labelled(frame: &(impl Head + ?Sized), at: usize, options: Options) -> Option<bool> {
    match frame.bytes::<1>(at)?[0] >> 4 {
        4 => ipv4(frame, at, options),
        6 => ipv6(frame, at, options),
        _ => Some(!options.tunnels),
    }
}

#[inline(always)]
fn ipv4(frame: &(impl Head + ?Sized), at: usize, options: Options) -> Option<bool> {
    let ip = frame.bytes::<24>(at)?;
    (ip[0] == 0x45).then(|| transport(ip[9], [ip[20], ip[21]], [ip[22], ip[23]], options))
}

#[inline(always)]
fn ipv6(frame: &(impl Head + ?Sized), at: usize, options: Options) -> Option<bool> {
    let ip = frame.bytes::<44>(at)?;
    (ip[0] >> 4 == 6).then(|| transport(ip[6], [ip[40], ip[41]], [ip[42], ip[43]], options))
}

#[inline(always)]
fn transport(next: u8, source: [u8; 2], destination: [u8; 2], options: Options) -> bool {
    let destination = u16::from_be_bytes(destination);
    match next {
        protocol::TCP => destination != options.port && u16::from_be_bytes(source) != options.port,
        protocol::UDP => !(options.tunnels && port::is_tunnel(destination)),
        protocol::GRE => !options.tunnels,
        protocol::ICMP | protocol::ICMPV6 | protocol::ESP => true,
        _ => false,
    }
}
