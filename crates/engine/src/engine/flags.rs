//! The kernel's flags. One becomes a finding only if the agent never gets to judge the message itself.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_capture::tcp::{ConnectionId, Connections, Segment};
use bgp_inspect_ebpf::maps::Flag;
use bgp_inspect_ebpf::session::{Offer, RULES};
use bgp_inspect_wire::{Side, Time};

use super::sessions::Sessions;
use super::transport::Transport;
use crate::limit::Limit;
use crate::records::Source;
use crate::rules::RuleIndex;
use crate::session::{Kind, Session, SessionId};

const MAX_PENDING: usize = 65_536;

struct PendingFlag {
    due: Monotonic,
    time: Time,
    connection: ConnectionId,
    session: SessionId,
    flag: Flag,
}

pub struct Flags {
    /// How long a flag waits for its message.
    delay: Duration,
    pending: VecDeque<PendingFlag>,
}

impl Flags {
    pub fn new(delay: Duration) -> Self {
        Self { delay, pending: VecDeque::new() }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.pending.front().map(|flag| flag.due)
    }

    /// `last_byte` stands for the end of the flagged message.
    pub fn note(
        &mut self,
        flag: Flag,
        last_byte: &Segment<'_>,
        connections: &mut Connections,
        transport: &mut Transport,
        sessions: &mut Sessions,
    ) {
        let Segment { side, time, .. } = *last_byte;
        let Some(endpoints) = connections.find_or_admit(last_byte, &mut transport.to(sessions)) else { return };
        let connection = endpoints.id;
        let session = transport.to(sessions).session_for(endpoints, time);
        // The kernel may have seen OPENs that the ring dropped.
        for (side, asn) in [side, side.other()].into_iter().zip(flag.asns) {
            sessions.peers.learn_from_kernel(session, side, Offer { asn, width: 0 }, &mut sessions.pipeline);
        }
        let delivered = connections.was_delivered(connection, side, flag.seq);
        connections.reached(connection, side, flag.seq.wrapping_add(1), &mut transport.to(sessions));
        if !delivered && self.pending.len() >= MAX_PENDING {
            sessions.limits.reach(Limit::Held);
        } else if !delivered {
            let due = sessions.pipeline.clocks().now + self.delay;
            self.pending.push_back(PendingFlag { due, time, connection, session, flag });
        }
    }

    /// Makes findings of the flags that have waited until then, and whose messages have not come.
    pub fn settle(
        &mut self,
        until: Monotonic,
        connections: &Connections,
        transport: &Transport,
        sessions: &mut Sessions,
    ) {
        let Sessions { peers, pipeline, .. } = sessions;
        while let Some(PendingFlag { time, connection, session, flag, .. }) =
            self.pending.pop_front_if(|pending| pending.due <= until)
        {
            let side = Side::from_index(flag.side);
            let Some(rule) = RULES.get(usize::from(flag.rule)).and_then(|id| RuleIndex::named(id)) else { continue };
            let current = transport.session_on(connection, peers).map(|current| current.id) == Some(session);
            if !current
                || connections.was_delivered(connection, side, flag.seq)
                || !pipeline.policy.enabled.contains(rule)
            {
                continue;
            }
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
