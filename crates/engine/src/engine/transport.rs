//! Gives each TCP connection its session.

use std::net::SocketAddr;

use bgp_inspect_capture::Background;
use bgp_inspect_capture::tcp::{
    self, Checkpoints, ConnectionId, Endpoints, Item, Listener, Segment, SessionProgress, Symptom, TcpEvent,
};
use bgp_inspect_ebpf::maps::{Key, SYN};
use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_wire::{HEADER_LEN, Side, Sides, Time, header};
use foldhash::HashMap;
use slotmap::SecondaryMap;

use super::sessions::Sessions;
use crate::limit::Limit;
use crate::rib::AdjRibId;
use crate::session::{Arrival, EndCause, Message, PeeringDirection, Peers, Session, SessionId, SessionState};

#[derive(Clone, Copy, Default)]
pub struct StreamTotals {
    pub gaps: u64,
    pub lost_bytes: u64,
    pub skipped_bytes: u64,
}

#[derive(Clone, Copy)]
enum Binding {
    /// The connection began at this time, and has carried nothing yet.
    Unused(Time),
    Session(SessionId),
}

#[derive(Default)]
pub struct Transport {
    bindings: SecondaryMap<ConnectionId, Binding>,
    connections: SecondaryMap<SessionId, ConnectionId>,
    pub totals: StreamTotals,
    /// What pinned programs saw in the OPENs of connections that began before this run, without their tags.
    pub offers: HashMap<Key, Sides<Offer>>,
    /// By a connection's ends, the lower first: what a file has said of it, and its session has yet to learn.
    pub background: HashMap<[SocketAddr; 2], Vec<Background>>,
    /// Whether the input may begin with segments that an earlier run has read.
    pub replayed: bool,
    /// If so, how far that run had read when it last stored its state.
    pub horizon: Option<Time>,
}

impl Transport {
    #[inline]
    pub fn session_on<'a>(&self, id: ConnectionId, peers: &'a Peers) -> Option<&'a Session> {
        let Binding::Session(session) = self.bindings.get(id)? else { return None };
        peers.get(*session)
    }

    pub fn connection_of(&self, id: SessionId) -> Option<ConnectionId> {
        self.connections.get(id).copied()
    }

    /// The listener that takes TCP's events to these sessions.
    #[inline]
    pub fn to<'a>(&'a mut self, sessions: &'a mut Sessions) -> Delivery<'a> {
        Delivery { transport: self, sessions }
    }

    fn bind(&mut self, connection: ConnectionId, session: SessionId) {
        self.bindings.insert(connection, Binding::Session(session));
        self.connections.insert(session, connection);
    }
}

pub struct Delivery<'a> {
    transport: &'a mut Transport,
    sessions: &'a mut Sessions,
}

impl Delivery<'_> {
    #[inline]
    fn session_on(&self, id: ConnectionId) -> Option<&Session> {
        self.transport.session_on(id, &self.sessions.peers)
    }

    /// A connection's session, which begins with the first thing that it carries.
    #[inline]
    pub fn session_for(&mut self, endpoints: &Endpoints, time: Time) -> SessionId {
        match self.transport.bindings.get(endpoints.id) {
            Some(Binding::Session(session)) => *session,
            Some(Binding::Unused(began)) => self.begin(endpoints, *began),
            None => self.begin(endpoints, time),
        }
    }

    #[cold]
    fn begin(&mut self, endpoints: &Endpoints, time: Time) -> SessionId {
        let session = self.sessions.peers.open(
            tcp::addresses(&endpoints.key),
            endpoints.zone(),
            time,
            &mut self.sessions.pipeline,
        );
        self.transport.bind(endpoints.id, session);
        for (side, offer) in
            Side::BOTH.into_iter().zip(self.transport.offers.remove(&endpoints.key).unwrap_or_default().0)
        {
            self.sessions.peers.learn_from_kernel(session, side, offer, &mut self.sessions.pipeline);
        }
        session
    }

    #[inline]
    fn item(&mut self, endpoints: &Endpoints, side: Side, item: Item<'_>, time: Time) {
        let mut id = self.session_for(endpoints, time);
        match item {
            Item::Message { bytes, end, late } => {
                let reopens = |session: &Session| session.speaker(side).open.is_some();
                if bytes[HEADER_LEN - 1] == header::OPEN && self.sessions.peers.get(id).is_some_and(reopens) {
                    self.unbind(endpoints.id, Some(EndCause::Replaced));
                    id = self.session_for(endpoints, time);
                }
                if !self.transport.background.is_empty() {
                    self.teach(endpoints, id);
                }
                let arrival = if late { Arrival::Late(end) } else { Arrival::InOrder(end) };
                self.sessions.peers.receive(id, &Message { side, bytes, time, arrival }, &mut self.sessions.pipeline);
            }
            Item::BadHeader(head) => self.sessions.peers.bad_header(id, side, head, time, &mut self.sessions.pipeline),
            Item::Gap { bytes, new } => {
                self.transport.totals.gaps += u64::from(new);
                self.transport.totals.lost_bytes += bytes;
                self.sessions.peers.missed(id, side, new, &mut self.sessions.pipeline);
            }
            Item::Skipped(bytes) => {
                self.transport.totals.skipped_bytes += bytes;
                self.sessions.peers.missed(id, side, false, &mut self.sessions.pipeline);
            }
            Item::Overflow => self.sessions.limits.reach(Limit::OutOfOrder),
        }
    }

    #[cold]
    fn teach(&mut self, endpoints: &Endpoints, id: SessionId) {
        let [first, second] = tcp::addresses(&endpoints.key).0;
        for background in self.transport.background.remove(&[first.min(second), first.max(second)]).unwrap_or_default()
        {
            let side = if background.src == first { Side::First } else { Side::Second };
            self.sessions.peers.learn_from_earlier(id, side, background.update, &mut self.sessions.pipeline);
        }
    }

    #[cold]
    fn symptom(&mut self, endpoints: &Endpoints, side: Side, symptom: Symptom) {
        let clocks = self.sessions.pipeline.clocks();
        let peerings = &mut self.sessions.pipeline.peerings;
        match (symptom, self.transport.session_on(endpoints.id, &self.sessions.peers)) {
            (Symptom::SentWith(ttl), _) => peerings.note_ttl(tcp::addresses(&endpoints.key), side, ttl),
            (_, Some(session)) => peerings.note_symptom(session, side, symptom, clocks.time),
            (_, None) => {}
        }
    }

    /// Parts a connection from its session, which has ended for this reason or can no longer be seen.
    fn unbind(&mut self, connection: ConnectionId, cause: Option<EndCause>) {
        let Some(Binding::Session(id)) = self.transport.bindings.remove(connection) else { return };
        self.transport.connections.remove(id);
        match cause {
            Some(cause) => self.sessions.peers.end(id, cause, &mut self.sessions.pipeline),
            None => self.sessions.peers.lose_sight(id, &mut self.sessions.pipeline),
        }
        // Only lack of room takes a connection away so soon after its end, and then its routes must go too.
        if cause.is_none()
            && self.sessions.peers.get(id).is_some_and(Session::is_ended)
            && !self.sessions.pipeline.rib.tables().is_current(id)
        {
            self.sessions.forget(id);
        } else {
            self.sessions.detach(id);
        }
    }
}

impl Listener for Delivery<'_> {
    #[inline(never)]
    fn opened(&mut self, endpoints: &Endpoints, segment: &Segment<'_>) -> Checkpoints {
        if let Some((id, stored)) = self.sessions.resume(segment, self.transport.replayed) {
            self.transport.bind(endpoints.id, id);
            return stored;
        }
        self.transport.bindings.insert(endpoints.id, Binding::Unused(segment.time));
        if segment.flags & SYN != 0 {
            let ends = tcp::addresses(&endpoints.key);
            self.transport.offers.remove(&endpoints.key);
            self.sessions.peers.note_attempt(PeeringDirection {
                src: ends[Side::First].ip(),
                dst: ends[Side::Second].ip(),
                zone: endpoints.zone(),
            });
        }
        Checkpoints::default()
    }

    fn has_handled(&self, segment: &Segment<'_>) -> bool {
        Some(segment.time) < self.transport.horizon
    }

    fn awaits(&self, segment: &Segment<'_>) -> bool {
        self.sessions.awaiting(segment, self.transport.replayed).is_some()
    }

    #[inline]
    fn handle(&mut self, endpoints: &Endpoints, event: TcpEvent<'_>) {
        match event {
            TcpEvent::Stream(side, item, time) => self.item(endpoints, side, item, time),
            TcpEvent::Symptom(side, symptom) => self.symptom(endpoints, side, symptom),
            TcpEvent::Reused => self.unbind(endpoints.id, Some(EndCause::Replaced)),
            TcpEvent::Removed => self.unbind(endpoints.id, None),
            TcpEvent::Stalled(..) | TcpEvent::Closed(_) | TcpEvent::Flush => {
                let Some(session) = self.session_on(endpoints.id).map(|session| session.id) else { return };
                match event {
                    TcpEvent::Stalled(side, stalled) => {
                        self.sessions.pipeline.rib.set_stalled(AdjRibId { session, side }, stalled);
                    }
                    TcpEvent::Closed(side) => {
                        self.sessions.peers.end(session, EndCause::Closed(side), &mut self.sessions.pipeline);
                    }
                    _ => self.sessions.peers.flush(session, &mut self.sessions.pipeline),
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
                SessionProgress::Ended { lately: self.sessions.pipeline.clocks().now <= grace }
            }
        }
    }

    #[inline]
    fn buffered(&self, id: ConnectionId) -> usize {
        self.session_on(id).map_or(0, Session::buffered)
    }

    fn is_configured(&self, key: &Key) -> bool {
        tcp::addresses(key).iter().all(|end| self.sessions.settings().routers.find(end.ip()).is_some())
    }
}
