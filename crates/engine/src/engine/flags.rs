//! The kernel's flags. One becomes a finding only if the agent never gets to judge the message itself.

use std::sync::Arc;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_capture::tcp::{ConnectionId, Segment};
use bgp_inspect_capture::zone::Interface;
use bgp_inspect_ebpf::maps::{Flag, Key};
use bgp_inspect_ebpf::session::{Offer, RULES};
use bgp_inspect_wire::side::{Side, Sides};
use bgp_inspect_wire::time::Time;

use super::Engine;
use super::transport::Transport;
use crate::limit::Limit;
use crate::records::Source;
use crate::rules::RuleIndex;
use crate::session::{Kind, Session, SessionId};

const MAX_PENDING: usize = 65_536;

pub struct PendingFlag {
    pub due: Monotonic,
    time: Time,
    connection: ConnectionId,
    session: SessionId,
    flag: Flag,
}

impl Engine {
    /// Takes a flag, once the bytes that were copied before it have been fed.
    pub fn flag(&mut self, flag: Flag, interface: Option<&Interface>, time: Time) {
        let side = Side::from_index(flag.side);
        let transport = &mut self.transport;
        let last_byte =
            Segment { time, key: flag.key, interface, side, seq: flag.seq, ack: 0, flags: 0, payload: &[], missing: 0 };
        let Some(endpoints) = self.connections.find_or_admit(&last_byte, transport) else { return };
        let connection = endpoints.id;
        let session = transport.session_for(endpoints, time);
        // The kernel may have seen OPENs that the ring dropped.
        for (side, asn) in [side, side.other()].into_iter().zip(flag.asns) {
            transport.peers.learn_from_kernel(session, side, Offer { asn, width: 0 }, &mut transport.pipeline);
        }
        let delivered = self.connections.was_delivered(connection, side, flag.seq);
        self.connections.reached(connection, side, flag.seq.wrapping_add(1), transport);
        if !delivered && self.flags.len() >= MAX_PENDING {
            transport.totals.limits.reach(Limit::Held);
        } else if !delivered {
            self.flags.push_back(PendingFlag {
                due: self.now + self.timeouts.settling(),
                time,
                connection,
                session,
                flag,
            });
        }
    }

    /// The input comes from programs that ran before this engine did. They saw these OPENs, and may give segments again.
    pub fn adopt(&mut self, offers: impl IntoIterator<Item = (Key, [Offer; 2])>) {
        self.transport.replayed = true;
        self.transport.offers = offers.into_iter().map(|(key, offers)| (key.anywhere(), Sides(offers))).collect();
    }

    /// Connections of this machine have carried data before we could see them. Returns those that count as a gap:
    /// a restored session's own numbers show what it missed.
    pub fn note_missed(&mut self, mut keys: Vec<Key>) -> Vec<Key> {
        let restored = self.transport.peers.sessions().filter(|session| session.restored);
        let restored: foldhash::HashSet<Key> = restored.map(|session| session.facts().key().anywhere()).collect();
        keys.retain(|key| !restored.contains(&key.anywhere()));
        self.transport.totals.gaps += keys.len() as u64;
        keys
    }

    /// After the ring has dropped records: takes how far the kernel has seen each direction of each session get.
    pub fn catch_up(&mut self, mut reached: impl FnMut(&Key) -> [Option<u32>; 2]) {
        let carries =
            |(id, _): &(ConnectionId, Key)| self.transport.session_on(*id).is_some_and(|session| !session.is_ended());
        for (id, key) in self.connections.unshared().filter(carries).collect::<Vec<_>>() {
            for (side, seq) in Side::BOTH.into_iter().zip(reached(&key)) {
                if let Some(seq) = seq {
                    self.connections.reached(id, side, seq, &mut self.transport);
                }
            }
        }
    }

    pub(super) fn settle_flags(&mut self, until: Monotonic) {
        while let Some(PendingFlag { time, connection, session, flag, .. }) =
            self.flags.pop_front_if(|pending| pending.due <= until)
        {
            let side = Side::from_index(flag.side);
            let Some(rule) = RULES.get(usize::from(flag.rule)).and_then(|id| RuleIndex::named(id)) else { continue };
            let current = self.transport.session_on(connection).map(|current| current.id) == Some(session);
            if !current
                || self.connections.was_delivered(connection, side, flag.seq)
                || !self.pipeline().policy.enabled.contains(rule)
            {
                continue;
            }
            let Transport { peers, pipeline, .. } = &mut self.transport;
            if !peers.get(session).is_some_and(Session::is_ended) {
                peers.hear(session, side, pipeline);
            }
            peers.missed(session, side, false, pipeline);
            let Some(session) = peers.get(session) else { continue };
            let mut direction = Arc::clone(&session.directions[side]);
            if direction.kind == Kind::Unknown && flag.kind != 0 {
                let seen = Arc::make_mut(&mut direction);
                seen.kind = Kind::from_raw(flag.kind);
                seen.kind_source = Some(Source::Kernel);
            }
            pipeline.record_flag(session, &direction, rule, time);
        }
    }
}
