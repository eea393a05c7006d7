//! Writes what BMP reported as BMP again, so that it keeps its view, its VRF and its router.

use std::net::IpAddr;
use std::sync::Arc;

use bgp_inspect_engine::engine::log::LogEntry;
use bgp_inspect_engine::records::{Reporter, View};
use bgp_inspect_engine::session::{Depth, Direction, Monitored, NEIGHBOUR, REPORTER};
use bgp_inspect_wire::path::Width;
use bgp_inspect_wire::{HEADER_LEN, bmp, header};
use foldhash::HashSet;

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.extend(match address {
        IpAddr::V4(address) => address.to_ipv6_compatible().octets(),
        IpAddr::V6(address) => address.octets(),
    });
}

/// A message with a per-peer header.
fn message(kind: u8, flags: u8, (direction, monitored): (&Direction, &Monitored), body: &[&[u8]]) -> Vec<u8> {
    let peer = &monitored.peer;
    let end = direction.speaker(NEIGHBOUR);
    let mut out = vec![bmp::VERSION, 0, 0, 0, 0, kind];
    out.push(if peer.loc_rib { bmp::LOC_RIB_PEER } else { peer.vrf.is_some().into() });
    out.push(if peer.address.is_ipv6() { flags | bmp::IPV6_FLAG } else { flags });
    out.extend(peer.vrf.unwrap_or(0).to_be_bytes());
    put_address(&mut out, peer.address);
    out.extend(end.seen_as().map_or(0, |(asn, _)| asn.0).to_be_bytes());
    out.extend(end.reported.id.map_or([0; 4], |id| id.octets()).into_iter().chain([0; 8]));
    for part in body {
        out.extend_from_slice(part);
    }
    let length = (out.len() as u32).to_be_bytes();
    out[1..5].copy_from_slice(&length);
    out
}

fn peer_up(direction: &Direction, monitored: &Monitored) -> Option<Vec<u8>> {
    let [own, peer] = [REPORTER, NEIGHBOUR].map(|side| direction.speaker(side));
    let mut ends = Vec::new();
    put_address(&mut ends, own.address);
    ends.extend(own.port.to_be_bytes().into_iter().chain(peer.port.to_be_bytes()));
    Some(message(
        bmp::PEER_UP,
        0,
        (direction, monitored),
        &[&ends, &own.open.as_ref()?.bytes, &peer.open.as_ref()?.bytes],
    ))
}

/// The connections whose Peer Up has been written.
#[derive(Default)]
pub struct Introductions(HashSet<(Arc<Reporter>, Option<u64>, [std::net::SocketAddr; 2])>);

impl Introductions {
    /// The BMP messages that say the same as a logged one.
    pub fn restate(&mut self, logged: &LogEntry<'_>, monitored: &Monitored) -> impl Iterator<Item = Vec<u8>> + use<> {
        let LogEntry { direction, bytes, reading, .. } = *logged;
        let view = logged.direction.view();
        let is_new = self.0.insert((Arc::clone(&monitored.reporter), monitored.peer.vrf, direction.connection()));
        let flag = |holds: bool, flag: u8| if holds { flag } else { 0 };
        let flags = flag(direction.side == REPORTER, bmp::OUTBOUND_FLAG)
            | flag(matches!(view, Some(View::AdjRibInPostPolicy | View::AdjRibOutPostPolicy)), bmp::POST_POLICY_FLAG)
            | flag(reading.width.width() == Width::Two, bmp::TWO_OCTET_FLAG);
        let about = (&**direction, monitored);
        let own = match bytes.get(HEADER_LEN - 1) {
            _ if monitored.depth == Depth::Mirror => {
                let errored: &[u8] = if monitored.sampled { &[0, 1, 0, 2, 0, 0] } else { &[] };
                Some(message(
                    bmp::ROUTE_MIRRORING,
                    flags,
                    about,
                    &[errored, &[0, 0], &(bytes.len() as u16).to_be_bytes(), bytes],
                ))
            }
            Some(&header::UPDATE) => Some(message(bmp::ROUTE_MONITORING, flags, about, &[bytes])),
            Some(&header::NOTIFICATION) => {
                Some(message(bmp::PEER_DOWN, 0, about, &[&[if direction.side == REPORTER { 1 } else { 3 }], bytes]))
            }
            _ => None,
        };
        is_new.then(|| peer_up(direction, monitored)).flatten().into_iter().chain(own)
    }
}
