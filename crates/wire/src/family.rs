//! Address families.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Reader;

/// An AFI and a SAFI (RFC 4760).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Family {
    pub afi: u16,
    pub safi: u8,
}

impl Family {
    pub const IPV4: Self = Self { afi: 1, safi: 1 };
    pub const IPV6: Self = Self { afi: 2, safi: 1 };
    pub const EVPN: Self = Self { afi: 25, safi: 70 };

    pub fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { afi: reader.u16()?, safi: reader.u8()? })
    }

    /// Whether the family's NLRI are IP prefixes, which we decode.
    pub fn has_prefixes(self) -> bool {
        matches!((self.afi, self.safi), (1 | 2, 1 | 2 | 4 | 128))
    }

    /// Whether the family's NLRI are [keyed routes](crate::keyed).
    pub fn is_keyed(self) -> bool {
        self == Self::EVPN || matches!((self.afi, self.safi), (1 | 2, 133 | 134))
    }

    /// Whether we can tell the family's routes apart.
    #[inline]
    pub fn has_routes(self) -> bool {
        self.has_prefixes() || self.is_keyed()
    }

    pub fn is_vpn(self) -> bool {
        self.safi == 128
    }

    /// IPv4 or IPv6 unicast.
    #[inline]
    pub fn is_unicast(self) -> bool {
        self == Self::IPV4 || self == Self::IPV6
    }

    pub fn address_bits(self) -> u8 {
        if self.afi == 1 { 32 } else { 128 }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let service = match self.safi {
            1 => "unicast",
            2 => "multicast",
            4 => "labelled",
            5 => "mvpn",
            65 => "vpls",
            70 => "evpn",
            71 => "ls",
            72 => "ls-vpn",
            73 => "sr-policy",
            128 => "vpn",
            129 => "vpn-multicast",
            132 => "route-target",
            133 => "flowspec",
            134 => "flowspec-vpn",
            _ => "",
        };
        match self.afi {
            1 if !service.is_empty() => write!(f, "ipv4-{service}"),
            2 if !service.is_empty() => write!(f, "ipv6-{service}"),
            25 if !service.is_empty() => write!(f, "l2vpn-{service}"),
            16388 if !service.is_empty() => write!(f, "bgp-{service}"),
            afi => write!(f, "afi-{afi}-safi-{}", self.safi),
        }
    }
}
