//! Gives each TCP connection its session, and keeps a session that has lost its connection for as long as it matters.

use std::collections::BTreeSet;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_capture::tcp;
use bgp_inspect_capture::tcp::{
    Checkpoints, ConnectionId, Endpoints, Item, Listener, Segment, SessionProgress, TcpEvent,
};
use bgp_inspect_ebpf::maps::{Key, SYN};
use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_wire::header;
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::side::{Side, Sides};
use bgp_inspect_wire::time::Time;
use foldhash::HashMap;
use slotmap::SecondaryMap;

use super::pipeline::Pipeline;
use crate::limit::{Limit, LimitCounts};
use crate::rib::AdjRibId;
use crate::session::{Arrival, EndCause, Message, Observer, PeeringDirection, Peers, Session, SessionId, SessionState};

#[derive(Clone, Copy, Default)]
pub struct StreamTotals {
    pub gaps: u64,
    pub lost_bytes: u64,
    pub skipped_bytes: u64,
    pub limits: LimitCounts,
}

#[derive(Clone, Copy)]
enum Binding {
    /// It began at this time, and has carried nothing yet.
    Unused(Time),
    Session(SessionId),
}

pub struct Transport {
    pub peers: Peers,
    pub pipeline: Pipeline,
    pub totals: StreamTotals,
    bindings: SecondaryMap<ConnectionId, Binding>,
    connections: SecondaryMap<SessionId, ConnectionId>,
    /// Sessions with no connection, by serial: they are silent, or their routes are stale or lately gone.
    detached: BTreeSet<(u64, SessionId)>,
    /// Those of them that come from the stored state, until their connections show themselves.
    awaited: HashMap<Key, Vec<(SessionId, Checkpoints)>>,
    /// What pinned programs saw in the OPENs of connections that began before this run, without their tags.
    pub offers: HashMap<Key, Sides<Offer>>,
    /// Whether the input may begin with segments that an earlier run has read.
    pub replayed: bool,
    /// If so, how far it had read when it last stored its state.
    pub horizon: Time,
}

impl Transport {
    pub fn new(peers: Peers, pipeline: Pipeline) -> Self {
        let (totals, bindings, connections, detached, awaited, offers) = Default::default();
        Self {
            peers,
            pipeline,
            totals,
            bindings,
            connections,
            detached,
            awaited,
            offers,
            replayed: false,
            horizon: Time(i64::MIN),
        }
    }

    #[inline]
    pub fn set_clock(&mut self, now: Monotonic) {
        self.peers.set_clock(now);
        self.pipeline.set_clock(now);
    }

    #[inline]
    pub fn session_on(&self, id: ConnectionId) -> Option<&Session> {
        let Binding::Session(session) = self.bindings.get(id)? else { return None };
        self.peers.get(*session)
    }

    pub fn connection_of(&self, id: SessionId) -> Option<ConnectionId> {
        self.connections.get(id).copied()
    }

    /// Keeps a restored session until its connection shows itself.
    pub fn await_connection(&mut self, id: SessionId, next: Checkpoints) {
        let Some(session) = self.peers.get(id) else { return };
        self.detached.insert((session.serial, id));
        if session.is_up() {
            self.awaited.entry(session.facts().key().anywhere()).or_default().push((id, next));
        }
    }

    fn stop_awaiting(&mut self, key: &Key, id: SessionId) {
        let Some(awaited) = self.awaited.get_mut(key) else { return };
        awaited.retain(|(other, _)| *other != id);
        if awaited.is_empty() {
            self.awaited.remove(key);
        }
    }

    fn bind(&mut self, connection: ConnectionId, session: SessionId) {
        self.bindings.insert(connection, Binding::Session(session));
        self.connections.insert(session, connection);
    }

    /// A connection's session, which begins with the first thing that it carries.
    #[inline]
    pub fn session_for(&mut self, endpoints: &Endpoints, time: Time) -> SessionId {
        match self.bindings.get(endpoints.id) {
            Some(Binding::Session(session)) => *session,
            Some(Binding::Unused(began)) => self.begin(endpoints, *began),
            None => self.begin(endpoints, time),
        }
    }

    #[cold]
    fn begin(&mut self, endpoints: &Endpoints, time: Time) -> SessionId {
        let session = self.peers.open(tcp::addresses(&endpoints.key), endpoints.zone(), time, &mut self.pipeline);
        self.bind(endpoints.id, session);
        for (side, offer) in Side::BOTH.into_iter().zip(self.offers.remove(&endpoints.key).unwrap_or_default().0) {
            self.peers.learn_from_kernel(session, side, offer, &mut self.pipeline);
        }
        session
    }

    /// The restored session that a segment continues.
    fn awaiting(&self, segment: &Segment<'_>) -> Option<(&Session, &Checkpoints)> {
        let awaited = self.awaited.get(&segment.key.anywhere())?.iter();
        let continued = awaited.filter(|(_, stored)| tcp::continues(stored, segment, self.replayed));
        let sessions = continued.filter_map(|(id, stored)| Some((self.peers.get(*id)?, stored)));
        sessions.filter(|(session, _)| session.is_up()).max_by_key(|(session, _)| {
            (session.facts().zone.interface.as_ref() == segment.interface, session.facts().key() == segment.key)
        })
    }

    #[inline]
    fn item(&mut self, endpoints: &Endpoints, side: Side, item: Item<'_>, time: Time) {
        let mut id = self.session_for(endpoints, time);
        match item {
            Item::Message { bytes, end, late } => {
                let reopens = |session: &Session| session.speaker(side).open.is_some();
                if bytes[HEADER_LEN - 1] == header::OPEN && self.peers.get(id).is_some_and(reopens) {
                    self.unbind(endpoints.id, Some(EndCause::Replaced));
                    id = self.session_for(endpoints, time);
                }
                let arrival = if late { Arrival::Late(end) } else { Arrival::InOrder(end) };
                self.peers.receive(id, &Message { side, bytes, time, arrival }, &mut self.pipeline);
            }
            Item::BadHeader(head) => self.peers.bad_header(id, side, head, time, &mut self.pipeline),
            Item::Gap { bytes, new } => {
                self.totals.gaps += u64::from(new);
                self.totals.lost_bytes += bytes;
                self.peers.missed(id, side, new, &mut self.pipeline);
            }
            Item::Skipped(bytes) => {
                self.totals.skipped_bytes += bytes;
                self.peers.missed(id, side, false, &mut self.pipeline);
            }
            Item::Overflow => self.totals.limits.reach(Limit::OutOfOrder),
        }
    }

    /// Parts a connection from its session, which has ended for this reason or can no longer be seen.
    fn unbind(&mut self, connection: ConnectionId, cause: Option<EndCause>) {
        let Some(Binding::Session(id)) = self.bindings.remove(connection) else { return };
        self.connections.remove(id);
        match cause {
            Some(cause) => self.peers.end(id, cause, &mut self.pipeline),
            None => self.peers.lose_sight(id, &mut self.pipeline),
        }
        // Only lack of room takes a connection away so soon after its end, and then its routes must go too.
        if cause.is_none() && self.peers.get(id).is_some_and(Session::is_ended) && !self.pipeline.rib.is_current(id) {
            self.forget(id);
        } else {
            self.detach(id);
        }
    }

    /// No input can be about a session any more.
    pub fn detach(&mut self, id: SessionId) {
        let Some(session) = self.peers.get(id) else { return };
        if self.is_spent(session) {
            return self.forget(id);
        }
        self.detached.insert((session.serial, id));
        let capacity = self.pipeline.policy.settings.limits.connections;
        if self.detached.len() > capacity {
            let worth = |&(serial, id): &(u64, SessionId)| {
                (self.pipeline.has_faults(id), self.pipeline.rib.is_current(id), serial, id)
            };
            let mut all: Vec<_> = self.detached.iter().map(worth).collect();
            all.sort_unstable();
            for (_, current, _, victim) in all.into_iter().take(capacity.div_ceil(8)) {
                if current {
                    self.totals.limits.reach(Limit::Connections);
                }
                self.forget(victim);
            }
        }
    }

    fn is_spent(&self, session: &Session) -> bool {
        session.is_ended() && !self.pipeline.rib.has_tables(session.id)
    }

    pub fn forget_spent(&mut self) {
        for id in self.pipeline.rib.take_spent() {
            if self
                .peers
                .get(id)
                .is_some_and(|session| self.is_spent(session) && self.detached.contains(&(session.serial, id)))
            {
                self.forget(id);
            }
        }
    }

    fn forget(&mut self, id: SessionId) {
        let Some((serial, key)) = self.peers.get(id).map(|session| (session.serial, session.facts().key())) else {
            return;
        };
        self.detached.remove(&(serial, id));
        self.stop_awaiting(&key.anywhere(), id);
        self.peers.forget(id, &mut self.pipeline);
        self.pipeline.forget(id);
    }
}

impl Listener for Transport {
    #[inline(never)]
    fn opened(&mut self, endpoints: &Endpoints, segment: &Segment<'_>) -> Checkpoints {
        if let Some((session, stored)) = self.awaiting(segment) {
            let serial = session.serial;
            let id = session.id;
            let stored = stored.clone();
            self.stop_awaiting(&endpoints.key, id);
            self.detached.remove(&(serial, id));
            self.bind(endpoints.id, id);
            return stored;
        }
        self.bindings.insert(endpoints.id, Binding::Unused(segment.time));
        if segment.flags & SYN != 0 {
            let ends = tcp::addresses(&endpoints.key);
            self.offers.remove(&endpoints.key);
            self.peers.note_attempt(PeeringDirection {
                src: ends[Side::First].ip(),
                dst: ends[Side::Second].ip(),
                zone: endpoints.zone(),
            });
        }
        Checkpoints::default()
    }

    fn has_handled(&self, segment: &Segment<'_>) -> bool {
        segment.time < self.horizon
    }

    fn awaits(&self, segment: &Segment<'_>) -> bool {
        self.awaiting(segment).is_some()
    }

    #[inline]
    fn handle(&mut self, endpoints: &Endpoints, event: TcpEvent<'_>) {
        match event {
            TcpEvent::Stream(side, item, time) => self.item(endpoints, side, item, time),
            TcpEvent::Reused => self.unbind(endpoints.id, Some(EndCause::Replaced)),
            TcpEvent::Removed => self.unbind(endpoints.id, None),
            TcpEvent::Stalled(..) | TcpEvent::Closed(_) | TcpEvent::Flush => {
                let Some(session) = self.session_on(endpoints.id).map(|session| session.id) else { return };
                match event {
                    TcpEvent::Stalled(side, stalled) => {
                        self.pipeline.rib.set_stalled(AdjRibId { session, side }, stalled);
                    }
                    TcpEvent::Closed(side) => self.peers.end(session, EndCause::Closed(side), &mut self.pipeline),
                    _ => self.peers.flush(session, &mut self.pipeline),
                }
            }
        }
    }

    #[inline]
    fn progress(&self, id: ConnectionId) -> SessionProgress {
        match self.session_on(id).map(|session| session.state) {
            None | Some(SessionState::Opening) => SessionProgress::Opening,
            Some(SessionState::Established | SessionState::Silent) => SessionProgress::Established,
            Some(SessionState::Ended { grace, .. }) => {
                SessionProgress::Ended { lately: self.pipeline.clocks.now <= grace }
            }
        }
    }

    #[inline]
    fn buffered(&self, id: ConnectionId) -> usize {
        self.session_on(id).map_or(0, Session::buffered)
    }

    fn is_configured(&self, key: &Key) -> bool {
        tcp::addresses(key).iter().all(|end| self.pipeline.policy.settings.routers.find(end.ip()).is_some())
    }
}
