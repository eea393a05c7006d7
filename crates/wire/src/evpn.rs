//! EVPN routes (RFC 7432 §7, RFC 9136 §3.1).

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::Reader;
use crate::text::{Colons, Distinguisher, address};

const NAMES: [&str; 5] = ["auto-discovery", "mac-ip", "multicast", "segment", "prefix"];

/// A route of one of the five types. A field that its type lacks is empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct EvpnRoute<'a> {
    kind: u8,
    rd: &'a [u8],
    segment: &'a [u8],
    tag: &'a [u8],
    mac: &'a [u8],
    prefix_length: &'a [u8],
    ip: &'a [u8],
    gateway: &'a [u8],
    labels: &'a [u8],
}

/// An address after its length in bits.
fn sized<'a>(value: &mut Reader<'a>, allowed: &[u8]) -> Option<&'a [u8]> {
    let bits = value.u8().filter(|bits| allowed.contains(bits))?;
    value.take(usize::from(bits) / 8)
}

impl<'a> EvpnRoute<'a> {
    pub fn is_known(kind: u8) -> bool {
        matches!(kind, 1..=5)
    }

    /// `None` if its lengths do not add up.
    pub fn parse(kind: u8, bytes: &'a [u8]) -> Option<Self> {
        let mut value = Reader(bytes);
        let mut route = Self { kind, rd: value.take(8)?, ..Self::default() };
        route.segment = value.take(if kind == 3 { 0 } else { 10 })?;
        route.tag = value.take(if kind == 4 { 0 } else { 4 })?;
        match kind {
            2 => {
                route.mac = sized(&mut value, &[48])?;
                route.ip = sized(&mut value, &[0, 32, 128])?;
            }
            3 | 4 => route.ip = sized(&mut value, &[32, 128])?,
            5 => {
                let size = if bytes.len() == 34 { 4 } else { 16 };
                route.prefix_length = value.take(1).filter(|length| usize::from(length[0]) <= 8 * size)?;
                route.ip = value.take(size)?;
                route.gateway = value.take(size)?;
            }
            _ => {}
        }
        route.labels = value.0;
        matches!((kind, route.labels.len()), (1 | 2 | 5, 3) | (2, 6) | (3 | 4, 0)).then_some(route)
    }

    /// The host or the network that the route leads to.
    pub fn destination(&self) -> Option<IpNet> {
        let ip = address(self.ip).filter(|_| matches!(self.kind, 2 | 5))?;
        self.prefix_length.first().map_or(Some(ip.into()), |length| IpNet::new(ip, *length).ok())
    }

    /// The fields that tell one route from another. A withdrawal need not repeat the rest.
    pub fn key(&self) -> [&'a [u8]; 6] {
        let segment = if matches!(self.kind, 1 | 4) { self.segment } else { &[] };
        [self.rd, segment, self.tag, self.mac, self.prefix_length, self.ip]
    }
}

/// `type 2 (mac-ip) rd 64500:1 tag 0 mac 02:00:00:00:00:01 ip 192.0.2.1 vni 100 (label 6)`
impl fmt::Display for EvpnRoute<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        let name = NAMES.get(usize::from(self.kind).wrapping_sub(1)).unwrap_or(&"unknown");
        write!(f, "type {} ({name}) rd {}", self.kind, Distinguisher(number(self.rd)))?;
        if self.segment.iter().any(|byte| *byte != 0) {
            write!(f, " esi {}", Colons(self.segment))?;
        }
        if !self.tag.is_empty() {
            write!(f, " tag {}", number(self.tag))?;
        }
        if !self.mac.is_empty() {
            write!(f, " mac {}", Colons(self.mac))?;
        }
        address(self.ip).iter().try_for_each(|ip| write!(f, " ip {ip}"))?;
        self.prefix_length.iter().try_for_each(|length| write!(f, "/{length}"))?;
        let gateway = address(self.gateway).filter(|gateway: &IpAddr| !gateway.is_unspecified());
        gateway.iter().try_for_each(|gateway| write!(f, " gateway {gateway}"))?;
        // With VXLAN all 24 bits are the VNI, and with MPLS the top 20 are the label.
        self.labels.chunks(3).map(number).try_for_each(|field| write!(f, " vni {field} (label {})", field >> 4))
    }
}
