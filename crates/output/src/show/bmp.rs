//! Writes what BMP reported as BMP again, so that it keeps its view, its VRF and its router.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_engine::engine::log::LogEntry;
use bgp_inspect_engine::records::{Reporter, View};
use bgp_inspect_engine::session::{Depth, Direction, Monitored, NEIGHBOUR, REPORTER};
use bgp_inspect_wire::bmp::{Caveats, Mirrored, PeerDown, PeerHeader, PeerUp, write};
use bgp_inspect_wire::{Asn, HEADER_LEN, header};
use foldhash::HashSet;

fn peer_up(peer: &PeerHeader, direction: &Direction, out: &mut Vec<u8>) {
    let [neighbour, own] = [NEIGHBOUR, REPORTER].map(|side| direction.speaker(side));
    if let Some((received, sent)) = neighbour.open.as_ref().zip(own.open.as_ref()) {
        let ports = [neighbour.port, own.port];
        let opens = [&*received.bytes, &*sent.bytes];
        write::peer_up(
            out,
            peer,
            PeerUp { local: own.address, ports, opens, since: None, caveats: Caveats::default() },
        );
    }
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
        let mut introduction = Vec::new();
        if is_new {
            peer_up(&peer, direction, &mut introduction);
        }
        let mut own = Vec::new();
        match bytes.get(HEADER_LEN - 1) {
            _ if monitored.depth == Depth::Mirror => {
                let mirrored = Mirrored { message: Some(bytes), errored: monitored.sampled, lost: false };
                write::route_mirroring(&mut own, &view, None, mirrored);
            }
            Some(&(header::UPDATE | header::ROUTE_REFRESH)) => write::route_monitoring(&mut own, &view, None, bytes),
            Some(&header::NOTIFICATION) => {
                write::peer_down(&mut own, &peer, None, PeerDown { reason: if outbound { 1 } else { 3 }, data: bytes });
            }
            _ => {}
        }
        [introduction, own].into_iter().filter(|message| !message.is_empty())
    }
}
