//! Writes what BMP reported as BMP again, so that it keeps its view, its VRF and its router.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_engine::engine::log::LogEntry;
use bgp_inspect_engine::records::{Reporter, View};
use bgp_inspect_engine::session::{Depth, Direction, Monitored, NEIGHBOUR, REPORTER};
use bgp_inspect_wire::bmp::{PeerDown, PeerHeader, PeerUp, write};
use bgp_inspect_wire::{Asn, HEADER_LEN, header};
use foldhash::HashSet;

fn peer_up(peer: &PeerHeader, direction: &Direction) -> Option<Vec<u8>> {
    let [neighbour, own] = [NEIGHBOUR, REPORTER].map(|side| direction.speaker(side));
    let opens = [&*neighbour.open.as_ref()?.bytes, &*own.open.as_ref()?.bytes];
    Some(write::peer_up(peer, PeerUp { local: own.address, ports: [neighbour.port, own.port], opens }))
}

/// The connections whose Peer Up has been written.
#[derive(Default)]
pub struct Introductions(HashSet<(Arc<Reporter>, Option<u64>, [SocketAddr; 2])>);

impl Introductions {
    /// The BMP messages that say the same as a logged one.
    pub fn restate(&mut self, logged: &LogEntry<'_>, monitored: &Monitored) -> impl Iterator<Item = Vec<u8>> + use<> {
        let LogEntry { direction, bytes, reading, .. } = *logged;
        let is_new = self.0.insert((Arc::clone(&monitored.reporter), monitored.peer.vrf, direction.connection()));
        let neighbour = direction.speaker(NEIGHBOUR);
        let asn = neighbour.seen_as().map_or(Asn(0), |(asn, _)| asn);
        let id = neighbour.reported.id.unwrap_or(Ipv4Addr::UNSPECIFIED);
        let mut peer = PeerHeader::new(monitored.peer.address, asn, id, monitored.peer.vrf, monitored.peer.loc_rib);
        peer.filtered = monitored.filtered;
        let outbound = direction.side == REPORTER;
        let post_policy = matches!(direction.view(), Some(View::AdjRibInPostPolicy | View::AdjRibOutPostPolicy));
        let view = peer.with_view(outbound, post_policy, reading.width.width());
        let own = match bytes.get(HEADER_LEN - 1) {
            _ if monitored.depth == Depth::Mirror => Some(write::route_mirroring(&view, bytes, monitored.sampled)),
            Some(&(header::UPDATE | header::ROUTE_REFRESH)) => Some(write::route_monitoring(&view, bytes)),
            Some(&header::NOTIFICATION) => {
                Some(write::peer_down(&peer, PeerDown { reason: if outbound { 1 } else { 3 }, data: bytes }))
            }
            _ => None,
        };
        is_new.then(|| peer_up(&peer, direction)).flatten().into_iter().chain(own)
    }
}
