//! One router's feed: its peers, and what it has yet to hand over.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::Side;
use bytes::Bytes;

use super::dump::Dump;
use crate::session::{Direction, PeeringDirection, SessionId};

/// How many ends of sessions are repeated to a station that comes back, and for how long.
const MAX_ENDED: usize = 4096;
const ENDED_MEMORY: Duration = Duration::from_hours(24);

slotmap::new_key_type! {
    pub(super) struct FeedKey;
}

/// A part of a feed. A copy shares its bytes and its routes.
#[derive(Clone)]
pub enum Piece {
    /// Whole BMP messages.
    Messages(Bytes),
    Tables(Dump),
    /// The router has no sessions left, and its feed ends for good.
    End,
}

/// What a station tells a router's peers apart by: the address, and the distinguisher.
pub(super) type Slot = (IpAddr, u64);

pub(super) struct Member {
    pub session: SessionId,
    pub own: Side,
    /// From the router to the neighbour.
    pub peering: PeeringDirection,
    pub neighbour_id: Option<Ipv4Addr>,
}

pub(super) struct ExportFeed {
    pub name: Arc<str>,
    pub members: BTreeMap<Slot, Member>,
    /// The Peer Downs of sessions that have ended and not come back, the oldest first.
    ended: VecDeque<(Monotonic, Slot, Vec<u8>)>,
    pieces: Vec<Piece>,
    /// The messages that follow the pieces.
    pub out: Vec<u8>,
}

impl ExportFeed {
    pub fn new(name: Arc<str>) -> Self {
        Self { name, members: BTreeMap::new(), ended: VecDeque::new(), pieces: Vec::new(), out: Vec::new() }
    }

    /// The peers that have a neighbour's address.
    pub fn namesakes(&self, neighbour: IpAddr) -> impl Iterator<Item = (&Slot, &Member)> {
        self.members.range((neighbour, 0)..=(neighbour, u64::MAX))
    }

    /// Takes in the session on which the router `sends`, and returns its distinguisher. That is 0 unless another peer has
    /// the address. Its upper half is set too if even both addresses and the identifier leave two peerings alike.
    pub fn admit(&mut self, session: SessionId, sends: &Direction) -> u64 {
        let member = Member { session, own: sends.side, peering: sends.peering(), neighbour_id: sends.receiver.id() };
        let address = member.peering.dst;
        let last = self.namesakes(address).map(|((_, number), _)| number & u64::from(u32::MAX)).max();
        let number = last.filter(|_| self.members.contains_key(&(address, 0))).map_or(0, |last| last + 1);
        let is_alike = |other: &Member| {
            (other.peering.src, other.neighbour_id) == (member.peering.src, member.neighbour_id)
                && other.peering != member.peering
        };
        let distinguisher =
            if self.namesakes(address).any(|(_, other)| is_alike(other)) { number << 32 | number } else { number };
        self.ended.retain(|(_, slot, _)| *slot != (address, distinguisher));
        self.members.insert((address, distinguisher), member);
        distinguisher
    }

    pub fn remember_end(&mut self, slot: Slot, peer_down: Vec<u8>, now: Monotonic) {
        if self.ended.len() == MAX_ENDED {
            self.ended.pop_front();
        }
        self.ended.push_back((now, slot, peer_down));
    }

    pub fn ends(&self) -> impl Iterator<Item = &[u8]> {
        self.ended.iter().map(|(.., peer_down)| &peer_down[..])
    }

    /// Forgets old ends, and returns whether the feed has anything left to tell.
    pub fn expire(&mut self, now: Monotonic) -> bool {
        while self.ended.pop_front_if(|(since, ..)| now - *since > ENDED_MEMORY).is_some() {}
        !self.members.is_empty() || !self.ended.is_empty()
    }

    pub fn push(&mut self, piece: Piece) {
        self.seal();
        self.pieces.push(piece);
    }

    /// The bytes are copied, so that a piece takes no more memory than it counts for, and the buffer stays warm.
    fn seal(&mut self) {
        if !self.out.is_empty() {
            self.pieces.push(Piece::Messages(Bytes::copy_from_slice(&self.out)));
            self.out.clear();
        }
    }

    pub fn take(&mut self) -> Vec<Piece> {
        self.seal();
        std::mem::take(&mut self.pieces)
    }
}
