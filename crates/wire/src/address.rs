//! IP addresses: their forms, and how people type them.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::error::ParseError;

/// An address in 16 bytes, as a connection's key holds it: IPv4 is mapped into IPv6.
pub fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

pub fn is_link_local(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

/// An address or a prefix. Host bits are dropped, so an interface's `192.0.2.1/24` means its network.
pub fn parse_network(text: &str) -> Result<IpNet, ParseError> {
    let net = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(|address| address.to_canonical().into()));
    net.map(|net| net.trunc()).map_err(|_| ParseError::Network(text.to_owned()))
}

/// A dotted quad, or the same as one number.
pub fn parse_cluster_id(text: &str) -> Result<Ipv4Addr, ParseError> {
    let id = text.parse().or_else(|_| text.parse().map(Ipv4Addr::from_bits));
    id.map_err(|_| ParseError::ClusterId(text.to_owned()))
}
