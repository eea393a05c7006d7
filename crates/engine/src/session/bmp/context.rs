//! What a message about a peer is handled with: its feed's facts, the totals, and the sessions.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::bmp::Fidelity;
use bgp_inspect_wire::{Asn, Notification, Side, Sides, Time, bmp, header};
use foldhash::HashMap;

use crate::records::{Reporter, View};
use crate::session::{Arrival, EndCause, Message, Observer, Peers, REPORTER, SessionId};

/// One address or file may have this share of the `connections` limit in peers, so that it leaves room for the others.
const FEED_SHARE: usize = 4;

/// What a feed has shown of its router.
#[derive(Debug)]
pub(super) struct FeedFacts {
    pub reporter: Arc<Reporter>,
    /// The feed began with an Initiation, and nothing of it has been missed.
    pub whole: bool,
    pub fidelity: Fidelity,
    /// Whether the router may put its own AS in front of what it received.
    pub may_prepend: bool,
    /// From the OPENs that the router sent in the global instance. The AS is its member AS, if it has shown one.
    pub id: Option<Ipv4Addr>,
    pub asn: Option<Asn>,
    pub sends_peer_up: bool,
    /// The router has sent an End-of-RIB, so it does send its tables when it connects.
    pub replays: bool,
    pub began: Monotonic,
    pub last_route: Monotonic,
    pub last_peer: Monotonic,
    /// When the next stage was last told that the router's tables are still coming.
    pub told_loading: Option<Monotonic>,
}

impl FeedFacts {
    #[inline]
    pub fn is_sensor(&self) -> bool {
        self.fidelity == Fidelity::Verbatim
    }
}

#[derive(Debug, Default)]
pub(super) struct BmpTotals {
    pub by_type: [u64; bmp::ROUTE_MIRRORING as usize + 1],
    pub by_view: [u64; View::OF_ROUTES.len()],
    pub skipped: BTreeMap<String, u64>,
    pub malformed: u64,
    /// Places where a capture lacks part of a feed, a router says that it left messages out, or two sessions are mixed.
    pub losses: u64,
    pub peers: usize,
    /// The count of peers by the source of their feeds, orphans included.
    pub by_source: HashMap<String, usize>,
    /// Sessions that no message can be about any more.
    pub released: Vec<SessionId>,
}

impl BmpTotals {
    pub fn add_peer(&mut self, reporter: &Reporter) {
        self.peers += 1;
        *self.by_source.entry(reporter.source.clone()).or_default() += 1;
    }

    pub fn remove_peer(&mut self, reporter: &Reporter) {
        self.peers -= 1;
        match self.by_source.get_mut(&reporter.source) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.by_source.remove(&reporter.source),
        }
    }

    pub fn has_room(&self, reporter: &Reporter, limit: usize) -> bool {
        self.peers < limit && self.by_source.get(&reporter.source).is_none_or(|own| *own < limit.div_ceil(FEED_SHARE))
    }
}

/// All that a message about a peer is handled with.
pub(super) struct Context<'a, O> {
    pub feed: &'a mut FeedFacts,
    pub totals: &'a mut BmpTotals,
    pub time: Time,
    pub peers: &'a mut Peers,
    pub observer: &'a mut O,
}

impl<O: Observer> Context<'_, O> {
    /// The router says that a session is up. `whole` says that all its routes will be reported.
    pub fn raise(&mut self, id: SessionId, whole: bool) {
        let session = &mut self.peers.sessions[id];
        session.whole = Sides([whole; 2]);
        session.routing = true;
        self.peers.hear(id, REPORTER, self.observer);
        self.peers.publish(id, self.observer);
    }

    /// Takes a message that the router quotes. Only the router says when the session is up.
    pub fn receive(&mut self, id: SessionId, side: Side, bytes: &[u8], time: Time) {
        let message = Message { side, bytes, time, arrival: Arrival::Reported };
        self.peers.count_and_deliver(id, &message, self.observer);
        if message.kind() == header::NOTIFICATION {
            let hard_reset = Notification::parse(bytes).is_some_and(|notification| notification.hard_reset);
            self.peers.end(id, EndCause::Notification { by: side, hard_reset }, self.observer);
        }
    }
}
