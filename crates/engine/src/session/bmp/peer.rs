//! One peer of a monitored router, and the sessions that hold its views.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_capture::{Monotonic, Zone};
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::bmp::{Fidelity, PeerHeader, PeerReport};
use bgp_inspect_wire::{Side, Sides, Time};

use super::context::{BmpTotals, Context, FeedFacts};
use crate::records::Source;
use crate::session::monitored::{Depth, Monitored, NEIGHBOUR, PeerKey};
use crate::session::{Direction, EndCause, Observer, Peers, Reported, Session, SessionEvent, SessionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PeerPhase {
    /// Nothing has said that the peer is up.
    Unknown,
    Up,
    /// The peer was up when its feed was last heard, at this time.
    Orphaned(Monotonic),
    Down(Monotonic),
}

#[derive(Debug)]
pub(super) struct MonitoredPeer {
    pub key: PeerKey,
    pub phase: PeerPhase,
    /// By [`Depth`]. Sessions stay after the peer has gone down, for the messages that were still on their way.
    pub sessions: [Option<SessionId>; 3],
    /// A mirrored OPEN that no Peer Up has followed yet. It is judged when the next attempt or an end shows that none will.
    pub early_open: Option<(Box<[u8]>, Time)>,
    /// The latest Peer Down, and whether that came on an earlier feed.
    pub last_down: (Box<[u8]>, bool),
    /// Whether the peer has had an End-of-RIB on this feed, and whether earlier routes wait to be sent again.
    pub finished: bool,
    pub resending: bool,
    /// Whether any route has been announced, and any withdrawn. This is kept only for FRR.
    pub announced: bool,
    pub withdrawn: bool,
    /// The UPDATEs that the router says it has treated as withdrawals.
    pub rejected: u32,
}

/// Other routers, and this one's other links, may have the same link-local addresses, so the identifiers name the link.
/// A sensor numbers the links that even those do not tell apart, in the upper half of the distinguisher.
fn link(header: &PeerHeader, own: Option<Ipv4Addr>, feed: &FeedFacts) -> u64 {
    let ids = header.id.to_bits().wrapping_add(own.map_or(0, Ipv4Addr::to_bits));
    let is_named = is_link_local(header.address) && !(feed.is_sensor() && header.id.is_unspecified());
    let number = header.vrf().filter(|_| feed.is_sensor()).map_or(0, |distinguisher| distinguisher >> 32);
    number << 32 | u64::from(if is_named { ids } else { 0 })
}

impl MonitoredPeer {
    pub fn new(key: PeerKey) -> Self {
        Self {
            key,
            phase: PeerPhase::Unknown,
            sessions: [None; 3],
            early_open: None,
            last_down: Default::default(),
            finished: false,
            resending: false,
            announced: false,
            withdrawn: false,
            rejected: 0,
        }
    }

    pub fn is_believed_up(&self) -> bool {
        matches!(self.phase, PeerPhase::Up | PeerPhase::Orphaned(_))
    }

    pub fn ids(&self) -> impl Iterator<Item = SessionId> + use<> {
        self.sessions.into_iter().flatten()
    }

    /// The peer's foremost session.
    pub fn session<'a>(&self, peers: &'a Peers) -> Option<&'a Session> {
        self.ids().find_map(|id| peers.get(id))
    }

    /// Whether a message of another feed may be about this peer. Several routers can share an address and a name, so a
    /// Peer Up must agree with it.
    pub fn fits(&self, report: &PeerReport<'_>, peers: &Peers) -> bool {
        match (report, self.session(peers).map(Session::facts)) {
            (PeerReport::Up(up), Some(known)) => known.receiver.port == 0 || known.receiver.address == up.local,
            _ => true,
        }
    }

    /// What the per-peer header and the feed say of the two ends. `local` is the router's address on the session.
    pub fn describe<O>(&self, header: &PeerHeader, local: Option<IpAddr>, cx: &Context<'_, O>) -> Direction {
        let key = self.key;
        let settings = &cx.peers.settings;
        let feed = &*cx.feed;
        let earlier = self.session(cx.peers).map(Session::facts);
        let id = if key.loc_rib { Some(header.id) } else { feed.id }.filter(|id| !id.is_unspecified());
        let stand_in =
            if key.is_own() { id.map(IpAddr::V4).or(feed.reporter.address()) } else { feed.reporter.address() };
        let own = (local.or(earlier.map(|facts| facts.receiver.address)).or(stand_in))
            .unwrap_or(IpAddr::V4(id.unwrap_or(Ipv4Addr::UNSPECIFIED)));
        let same_place = earlier.filter(|facts| facts.receiver.address == own);
        let zone = Zone { vrf: key.vrf, link: link(header, id, feed), ..Zone::default() };
        let zone = same_place.map_or(zone, |facts| facts.zone.clone());
        let ends =
            Sides([if key.is_own() { own } else { key.address }, own].map(|address| SocketAddr::new(address, 0)));
        let mut facts = Direction::new(ends, zone);

        // With no Peer Up, the router is presumed to be ours. The identifier says nothing of its member AS.
        let presumed =
            feed.asn.or(settings.asn).filter(|own| Some(*own) != settings.asn || !settings.is_member(header.asn));
        let own_as = if key.loc_rib { Some(header.asn) } else { presumed };
        facts.receiver.reported = Reported { asn: own_as.map(|asn| (asn, Source::Bmp)), id, ..Reported::default() };
        facts.sender.reported = if key.is_own() {
            facts.receiver.reported
        } else {
            Reported { asn: Some((header.asn, Source::Bmp)), id: Some(header.id), ..Reported::default() }
        };
        let was_stand_in = same_place.and_then(|facts| facts.monitored.as_ref()).is_none_or(|earlier| earlier.stand_in);
        facts.monitored = Some(Arc::new(Monitored {
            reporter: Arc::clone(&feed.reporter),
            peer: key,
            depth: Depth::Outer,
            rebuilt: feed.fidelity == Fidelity::Rebuilt,
            verbatim: feed.is_sensor(),
            sampled: true,
            filtered: header.filtered,
            stand_in: local.is_none() && was_stand_in,
        }));
        facts
    }

    /// Gives the peer a session at a depth, in place of any that it had there. The new one is not yet up.
    pub fn open(&mut self, depth: Depth, mut facts: Direction, cx: &mut Context<'_, impl Observer>) -> SessionId {
        if let Some(old) = self.sessions[depth as usize].take() {
            cx.peers.end(old, EndCause::Forgotten, cx.observer);
            cx.totals.released.push(old);
        }
        if let Some(monitored) = &mut facts.monitored {
            Arc::make_mut(monitored).depth = depth;
        }
        cx.peers.serial += 1;
        let id = cx.peers.insert(cx.peers.serial, facts, cx.time);
        cx.peers.sessions[id].queue.gave_up_on_open = true;
        cx.peers.publish(id, cx.observer);
        self.sessions[depth as usize] = Some(id);
        id
    }

    /// The peer's session at a depth, which is made when it is first needed.
    pub fn session_at(&mut self, depth: Depth, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) -> SessionId {
        let is_up = self.phase == PeerPhase::Up;
        let known = self.sessions[depth as usize].and_then(|id| cx.peers.get(id));
        if let Some(session) = known.filter(|session| session.is_up() == is_up) {
            return session.id;
        }
        let foremost = self.session(cx.peers);
        let whole = foremost.is_some_and(|session| session.whole[NEIGHBOUR]) && depth != Depth::Mirror;
        let facts =
            foremost.map_or_else(|| self.describe(header, None, cx), |session| Direction::clone(session.facts()));
        let id = self.open(depth, facts, cx);
        if is_up {
            cx.raise(id, whole);
        }
        id
    }

    pub fn end(&self, cause: EndCause, peers: &mut Peers, observer: &mut impl Observer) {
        // The outer one goes last, as it has the faults that the others only repeat.
        for id in self.sessions.into_iter().flatten().rev() {
            peers.end(id, cause, observer);
        }
    }

    /// Ends the peer's sessions, unless they have ended, and lets go of them.
    pub fn release(
        &mut self,
        cause: EndCause,
        totals: &mut BmpTotals,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        self.end(cause, peers, observer);
        totals.released.extend(std::mem::take(&mut self.sessions).into_iter().flatten());
    }

    pub fn doubt(&self, peers: &mut Peers, observer: &mut impl Observer) {
        for id in self.ids().filter(|_| self.phase == PeerPhase::Up) {
            for side in Side::BOTH {
                if peers.get(id).is_some_and(|session| session.is_up() && session.whole[side]) {
                    peers.missed(id, side, side == NEIGHBOUR, observer);
                }
            }
        }
    }

    /// The routes that have not been sent again since [`Self::resume`] are gone.
    pub fn finish_resending(&mut self, peers: &Peers, observer: &mut impl Observer) {
        self.resending = false;
        let ids = [Depth::Outer, Depth::Inner].map(|depth| self.sessions[depth as usize]);
        for session in ids.into_iter().filter_map(|id| peers.get(id?)) {
            observer.handle(session, SessionEvent::Resent);
        }
    }

    /// Takes up the peer's sessions from an earlier feed. Their routes stand until the tables have been sent again.
    pub fn resume(&mut self, cx: &mut Context<'_, impl Observer>) {
        self.phase = PeerPhase::Up;
        self.finished = false;
        self.resending = cx.feed.whole;
        for id in self.ids() {
            if cx.peers.get(id).is_some_and(Session::is_up) {
                let is_sent_again = Some(id) != self.sessions[Depth::Mirror as usize];
                cx.raise(id, cx.feed.whole && is_sent_again);
                cx.observer.handle(&cx.peers.sessions[id], SessionEvent::Resending);
            }
        }
    }
}
