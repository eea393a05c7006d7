//! Route Mirroring: messages as they were received, which are judged as they would be on the wire.

use std::sync::Arc;

use bgp_inspect_wire::bmp::{Mirrored, PeerHeader};
use bgp_inspect_wire::{HEADER_LEN, header};

use super::context::Context;
use super::peer::{MonitoredPeer, PeerPhase};
use crate::session::monitored::sender;
use crate::session::{Depth, Observer, SessionEvent};

/// Returns whether the message was all there.
pub(super) fn receive(
    peer: &mut MonitoredPeer,
    header: &PeerHeader,
    mirrored: Mirrored<'_>,
    cx: &mut Context<'_, impl Observer>,
) -> bool {
    let side = sender(header);
    if mirrored.lost {
        cx.totals.losses += 1;
        if let Some(id) = peer.sessions[Depth::Mirror as usize].filter(|_| peer.phase == PeerPhase::Up) {
            cx.peers.missed(id, side, true, cx.observer);
            if let Some(session) = cx.peers.get(id) {
                cx.observer.handle(session, SessionEvent::Resending);
            }
        }
    }
    let Some(bytes) = mirrored.message.filter(|_| !peer.key.is_own()) else { return true };
    let Some(head) = bytes.first_chunk::<HEADER_LEN>() else { return false };
    let Some((length, kind)) = header::parse(head) else {
        let id = peer.session_at(Depth::Mirror, header, cx);
        cx.peers.bad_header(id, side, head, cx.time, cx.observer);
        return true;
    };
    let Some(bytes) = bytes.get(..length as usize) else { return false };
    match kind {
        header::UPDATE => peer.hear_routes(header, bytes, cx),
        // The Peer Up that follows has the OPEN too, with the addresses that it needs.
        header::OPEN if peer.phase != PeerPhase::Up => {
            peer.judge_early_open(header, cx);
            peer.early_open = Some((bytes.into(), cx.time));
            return true;
        }
        // FRR's Peer Up can overtake the OPEN. A later OPEN is from a second connection, which must lose.
        header::OPEN => {
            if peer.sessions[Depth::Mirror as usize].is_none() {
                peer.mirror_from_start(header, cx);
            }
            return true;
        }
        header::NOTIFICATION => peer.judge_early_open(header, cx),
        _ => {}
    }
    let id = peer.session_at(Depth::Mirror, header, cx);
    let was_sampled = cx.peers.sessions[id].facts().monitored.as_ref().is_some_and(|monitored| monitored.sampled);
    if was_sampled && !mirrored.errored && kind != header::NOTIFICATION {
        cx.peers.learn(id, cx.observer, |facts| {
            if let Some(monitored) = &mut facts.monitored {
                Arc::make_mut(monitored).sampled = false;
            }
        });
    }
    cx.receive(id, side, bytes, cx.time);
    true
}
