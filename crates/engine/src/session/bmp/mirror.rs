//! Route Mirroring: messages as they were received, which are judged as they would be on the wire.

use std::sync::Arc;

use bgp_inspect_wire::bmp::{Mirrored, PeerHeader};
use bgp_inspect_wire::header;
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::open::Open;
use bgp_inspect_wire::time::Time;

use super::peer::{Context, MonitoredPeer, PeerPhase};
use super::sender;
use super::view::{Depth, NEIGHBOUR};
use crate::session::{Arrival, Message, Observer, Peers, SessionEvent, SessionId};

impl MonitoredPeer {
    /// Returns whether the message was all there.
    pub(super) fn mirror(
        &mut self,
        header: &PeerHeader,
        mirrored: Mirrored<'_>,
        cx: &mut Context<'_, impl Observer>,
    ) -> bool {
        let side = sender(header);
        if mirrored.lost {
            cx.totals.losses += 1;
            if let Some(id) = self.sessions[Depth::Mirror as usize].filter(|_| self.phase == PeerPhase::Up) {
                cx.peers.missed(id, side, true, cx.observer);
                cx.peers.get(id).into_iter().for_each(|session| cx.observer.handle(session, SessionEvent::Resending));
            }
        }
        let Some(bytes) = mirrored.message.filter(|_| !self.key.is_own()) else { return true };
        let Some(head) = bytes.first_chunk::<HEADER_LEN>() else { return false };
        let Some((length, kind)) = header::parse(head) else {
            let id = self.session_at(Depth::Mirror, header, cx);
            cx.peers.bad_header(id, side, head, cx.time, cx.observer);
            return true;
        };
        let Some(bytes) = bytes.get(..length as usize) else { return false };
        match kind {
            header::UPDATE => self.hear_routes(header, bytes, cx),
            // The Peer Up that follows has it too, with the addresses that it needs.
            header::OPEN if self.phase != PeerPhase::Up => {
                self.judge_early_open(header, cx);
                self.early_open = Some((bytes.into(), cx.time));
                return true;
            }
            // FRR's Peer Up can overtake it. A later one is from a second connection, which must lose.
            header::OPEN => {
                if self.sessions[Depth::Mirror as usize].is_none() {
                    self.mirror_from_start(header, cx);
                }
                return true;
            }
            header::NOTIFICATION => self.judge_early_open(header, cx),
            _ => {}
        }
        let id = self.session_at(Depth::Mirror, header, cx);
        if !mirrored.errored && kind != header::NOTIFICATION {
            cx.peers.note_full_mirror(id, cx.observer);
        }
        cx.peers.receive_reported(id, &Message { side, bytes, time: cx.time, arrival: Arrival::Reported }, cx.observer);
        true
    }

    pub(super) fn mirror_from_start(&mut self, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) {
        let id = self.session_at(Depth::Mirror, header, cx);
        cx.peers.raise(id, true, cx.observer);
    }

    /// The OPEN of a session that has not come up is often the only sign of why.
    pub(super) fn judge_early_open(&mut self, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) {
        let Some((bytes, time)) = self.early_open.take() else { return };
        let mut facts = self.describe(header, None, cx);
        facts.sender.open = Open::parse(&bytes).map(Arc::new);
        let id = self.open(Depth::Mirror, facts, cx);
        cx.peers.receive_open(id, &bytes, time, cx.observer);
    }
}

impl Peers {
    fn receive_open(&mut self, id: SessionId, bytes: &[u8], time: Time, observer: &mut impl Observer) {
        self.sessions[id].first_to_open = Some(NEIGHBOUR);
        self.receive_reported(id, &Message { side: NEIGHBOUR, bytes, time, arrival: Arrival::Reported }, observer);
    }

    fn note_full_mirror(&mut self, id: SessionId, observer: &mut impl Observer) {
        let session = &mut self.sessions[id];
        if session.facts().monitored.as_ref().is_some_and(|monitored| monitored.sampled) {
            session.learn(&self.settings, |facts| {
                facts.monitored.iter_mut().for_each(|monitored| Arc::make_mut(monitored).sampled = false);
            });
            self.publish(id, observer);
        }
    }
}
