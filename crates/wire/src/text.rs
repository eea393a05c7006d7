//! Small values of the wire, in their usual notation.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

/// An address of either family, by its length.
pub fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// Bytes that are not decoded.
pub fn raw(bytes: &[u8]) -> String {
    format!("0x{}", hex::encode(bytes))
}

/// A route distinguisher (RFC 4364 §4.2). A route target is written alike.
pub struct Distinguisher(pub u64);

impl fmt::Display for Distinguisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rd = self.0;
        match rd >> 48 {
            0 => write!(f, "{}:{}", rd >> 32, rd as u32),
            1 => write!(f, "{}:{}", Ipv4Addr::from_bits((rd >> 16) as u32), rd as u16),
            2 => write!(f, "{}:{}", (rd >> 16) as u32, rd as u16),
            _ => write!(f, "{rd:#x}"),
        }
    }
}

/// A MAC address or an Ethernet segment identifier.
pub struct Colons<'a>(pub &'a [u8]);

impl fmt::Display for Colons<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(at, byte)| write!(f, "{}{byte:02x}", if at == 0 { "" } else { ":" }))
    }
}
