//! Makes whole BMP messages. Their per-peer headers have no time.

use std::net::IpAddr;

use bytes::BufMut;

use super::{
    COMMON_HEADER, PEER_DOWN, PEER_HEADER, PEER_UP, PeerDown, PeerHeader, PeerUp, ROUTE_MIRRORING, ROUTE_MONITORING,
    VERSION,
};
use crate::put_long_block;

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.put_u128(match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    });
}

fn message(kind: u8, peer: &PeerHeader, body: &[u8]) -> Vec<u8> {
    let length = COMMON_HEADER + PEER_HEADER + body.len();
    let mut out = Vec::with_capacity(length);
    out.put_u8(VERSION);
    out.put_u32(length as u32);
    out.put_slice(&[kind, peer.kind, if peer.filtered { super::FILTERED_FLAG } else { peer.flags }]);
    out.put_u64(peer.distinguisher);
    put_address(&mut out, peer.address);
    out.put_u32(peer.asn.0);
    out.put_u32(peer.id.to_bits());
    out.put_u64(0);
    out.put_slice(body);
    out
}

pub fn route_monitoring(peer: &PeerHeader, update: &[u8]) -> Vec<u8> {
    message(ROUTE_MONITORING, peer, update)
}

/// `errored` says that the router treated the mirrored message as a withdrawal.
pub fn route_mirroring(peer: &PeerHeader, mirrored: &[u8], errored: bool) -> Vec<u8> {
    let mut body = Vec::new();
    if errored {
        body.put_u16(1);
        put_long_block(&mut body, &[0, 0]);
    }
    body.put_u16(0);
    put_long_block(&mut body, mirrored);
    message(ROUTE_MIRRORING, peer, &body)
}

pub fn peer_up(peer: &PeerHeader, up: PeerUp<'_>) -> Vec<u8> {
    let PeerUp { local, ports: [peer_port, own_port], opens: [received, sent] } = up;
    let mut body = Vec::new();
    put_address(&mut body, local);
    body.put_u16(own_port);
    body.put_u16(peer_port);
    body.put_slice(sent);
    body.put_slice(received);
    message(PEER_UP, peer, &body)
}

pub fn peer_down(peer: &PeerHeader, down: PeerDown<'_>) -> Vec<u8> {
    message(PEER_DOWN, peer, &[&[down.reason], down.data].concat())
}
