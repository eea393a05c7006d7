//! Appends whole BMP messages.

use std::net::IpAddr;

use bytes::BufMut;

use super::{
    COMMON_HEADER, INITIATION, Mirrored, PEER_DOWN, PEER_HEADER, PEER_UP, PeerDown, PeerHeader, PeerUp,
    ROUTE_MIRRORING, ROUTE_MONITORING, STATISTICS, TERMINATION, VERSION,
};
use crate::{Time, put_long_block};

/// The statistics that count the routes in Adj-RIB-In (RFC 7854 §4.8) and in post-policy Adj-RIB-Out (RFC 8671 §6.2).
const ROUTE_COUNTS: [u16; 2] = [7, 15];

/// Why a feed ends (RFC 7854 §4.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Farewell {
    Closed = 0,
    OutOfResources = 2,
    ForGood = 4,
}

fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

fn put_tlv(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.put_u16(kind);
    put_long_block(out, value);
}

fn message(out: &mut Vec<u8>, kind: u8, body: &[u8]) {
    out.put_u8(VERSION);
    out.put_u32((COMMON_HEADER + body.len()) as u32);
    out.put_u8(kind);
    out.put_slice(body);
}

/// This runs for each exported UPDATE, so the headers are put together on the stack.
#[inline]
fn about_peer(out: &mut Vec<u8>, kind: u8, peer: &PeerHeader, time: Option<Time>, body: &[u8]) {
    let mut headers = [0; COMMON_HEADER + PEER_HEADER];
    let mut fields = &mut headers[..];
    let micros = time.map_or(0, |time| time.0.max(0));
    fields.put_u8(VERSION);
    fields.put_u32((COMMON_HEADER + PEER_HEADER + body.len()) as u32);
    fields.put_slice(&[kind, peer.kind, if peer.filtered { super::FILTERED_FLAG } else { peer.flags }]);
    fields.put_u64(peer.distinguisher);
    fields.put_slice(&octets(peer.address));
    fields.put_u32(peer.asn.0);
    fields.put_u32(peer.id.to_bits());
    fields.put_u32((micros / 1_000_000) as u32);
    fields.put_u32((micros % 1_000_000) as u32);
    out.extend_from_slice(&headers);
    out.extend_from_slice(body);
}

pub fn initiation(out: &mut Vec<u8>, description: &str, name: &str) {
    let mut body = Vec::new();
    put_tlv(&mut body, 1, description.as_bytes());
    put_tlv(&mut body, 2, name.as_bytes());
    message(out, INITIATION, &body);
}

pub fn termination(out: &mut Vec<u8>, reason: Farewell) {
    message(out, TERMINATION, &[0, 1, 0, 2, 0, reason as u8]);
}

/// `time` is when the UPDATE was sent, if that is known.
#[inline]
pub fn route_monitoring(out: &mut Vec<u8>, peer: &PeerHeader, time: Option<Time>, update: &[u8]) {
    about_peer(out, ROUTE_MONITORING, peer, time, update);
}

pub fn route_mirroring(out: &mut Vec<u8>, peer: &PeerHeader, time: Option<Time>, mirrored: Mirrored<'_>) {
    let mut body = Vec::new();
    for (code, holds) in [(0, mirrored.errored), (1, mirrored.lost)] {
        if holds {
            put_tlv(&mut body, 1, &[0, code]);
        }
    }
    if let Some(message) = mirrored.message {
        put_tlv(&mut body, 0, message);
    }
    about_peer(out, ROUTE_MIRRORING, peer, time, &body);
}

pub fn peer_up(out: &mut Vec<u8>, peer: &PeerHeader, up: PeerUp<'_>) {
    let PeerUp { local, ports: [peer_port, own_port], opens: [received, sent], since, caveats } = up;
    let mut body = octets(local).to_vec();
    body.put_u16(own_port);
    body.put_u16(peer_port);
    body.put_slice(sent);
    body.put_slice(received);
    for sentence in caveats.sentences() {
        put_tlv(&mut body, 0, sentence.as_bytes());
    }
    about_peer(out, PEER_UP, peer, since, &body);
}

pub fn peer_down(out: &mut Vec<u8>, peer: &PeerHeader, time: Option<Time>, down: PeerDown<'_>) {
    about_peer(out, PEER_DOWN, peer, time, &[&[down.reason], down.data].concat());
}

/// `routes` counts those that were received, and those that were sent, where they are known.
pub fn statistics(out: &mut Vec<u8>, peer: &PeerHeader, time: Time, routes: [Option<u64>; 2]) {
    let mut body = Vec::new();
    body.put_u32(routes.iter().flatten().count() as u32);
    for (kind, count) in ROUTE_COUNTS.into_iter().zip(routes) {
        if let Some(count) = count {
            put_tlv(&mut body, kind, &count.to_be_bytes());
        }
    }
    about_peer(out, STATISTICS, peer, Some(time), &body);
}
