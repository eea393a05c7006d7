//! All the feeds, and which of them each session is in.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::bmp::{PeerDown, write};
use bgp_inspect_wire::{Side, Sides};
use slotmap::{SecondaryMap, SlotMap};

use super::dump::Dump;
use super::feed::{ExportFeed, FeedKey, Piece};
use super::peer::{ExportedPeer, Phase, TIMED_OUT};
use super::reporters;
use crate::rib::Tables;
use crate::session::{Session, SessionId, SessionState};
use crate::settings::Settings;

/// The routers that one sensor exports. That is as many connections as our own station takes from one address.
pub const MAX_FEEDS: usize = 128;
/// Each dump takes a snapshot of the tables, so those that fall due together share one.
const DUMP_INTERVAL: Duration = Duration::from_secs(1);
/// Statistics also show a station that a quiet feed is alive.
const STATISTICS_INTERVAL: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Omission {
    Ownerless,
    CrowdedOut,
}

pub(super) struct Feeds {
    sensor: Arc<str>,
    /// The feed of the router that the sensor runs on, which never ends.
    own: Option<FeedKey>,
    all: SlotMap<FeedKey, ExportFeed>,
    by_name: BTreeMap<Arc<str>, FeedKey>,
    /// By the side of the router that reports it.
    peers: SecondaryMap<SessionId, Sides<Option<ExportedPeer>>>,
    /// The sessions that may await a dump.
    undumped: BTreeSet<SessionId>,
    ended: Vec<ExportFeed>,
    next_dump: Monotonic,
    next_statistics: Monotonic,
}

impl Feeds {
    pub fn new(sensor: Arc<str>, on_router: bool) -> Self {
        let mut feeds = Self {
            sensor,
            own: None,
            all: SlotMap::default(),
            by_name: BTreeMap::new(),
            peers: SecondaryMap::new(),
            undumped: BTreeSet::new(),
            ended: Vec::new(),
            next_dump: Monotonic::default(),
            next_statistics: Monotonic::default(),
        };
        if on_router {
            feeds.own = feeds.named(&Arc::clone(&feeds.sensor));
        }
        feeds
    }

    /// The feed with this name, which is made if there is room.
    fn named(&mut self, name: &str) -> Option<FeedKey> {
        if !self.by_name.contains_key(name) && self.all.len() < MAX_FEEDS {
            let name: Arc<str> = name.into();
            self.by_name.insert(Arc::clone(&name), self.all.insert(ExportFeed::new(name)));
        }
        self.by_name.get(name).copied()
    }

    /// The feed of a router that only its address names. Another of its sessions may have shown who it is.
    fn at(&mut self, address: IpAddr) -> Option<FeedKey> {
        let has_address = |feed: &ExportFeed| feed.members.values().any(|member| member.peering.src == address);
        let known = self.all.iter().find(|(_, feed)| !is_link_local(address) && has_address(feed)).map(|(key, _)| key);
        known.or_else(|| self.named(&address.to_string()))
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.by_name.keys()
    }

    fn peer(&self, id: SessionId, own: Side) -> Option<&ExportedPeer> {
        self.peers.get(id)?[own].as_ref()
    }

    pub fn is_up(&self, id: SessionId) -> bool {
        Side::BOTH.into_iter().any(|own| self.peer(id, own).is_some_and(|peer| peer.phase == Phase::Up))
    }

    /// Visits a session's peers, each with the buffer of its feed.
    #[inline]
    pub fn each(&mut self, id: SessionId, mut visit: impl FnMut(&mut ExportedPeer, &mut Vec<u8>)) {
        let Some(peers) = self.peers.get_mut(id) else { return };
        for peer in peers.0.iter_mut().flatten() {
            let feed = peer.feed;
            visit(peer, &mut self.all[feed].out);
        }
    }

    /// The same for those that the stations know to be up.
    #[inline]
    pub fn each_up(&mut self, id: SessionId, mut visit: impl FnMut(&mut ExportedPeer, &mut Vec<u8>)) {
        self.each(id, |peer, out| {
            if peer.phase == Phase::Up {
                visit(peer, out);
            }
        });
    }

    /// Notes that some of a session's peers may await their tables.
    pub fn schedule_dump(&mut self, id: SessionId) {
        self.undumped.insert(id);
    }

    /// Puts an established session into the feed of each of its ends that is ours, and takes it out of any other.
    pub fn place(&mut self, session: &Session, tables: &Tables, settings: &Settings) -> Option<Omission> {
        let facts = session.facts();
        let is_ours = Sides::from_fn(|side| reporters::reports(facts, side, settings));
        let mut omission =
            (is_ours.0 == [false; 2] && !reporters::is_foreign(facts, settings)).then_some(Omission::Ownerless);
        for own in Side::BOTH {
            let router = session.speaker(own);
            let present = self.peer(session.id, own).map(|peer| peer.feed);
            let wanted = match reporters::name(router, &self.sensor) {
                _ if !is_ours[own] => None,
                Some(name) => self.named(&name),
                None => present.or_else(|| self.at(router.address)),
            };
            omission = omission.or((is_ours[own] && wanted.is_none()).then_some(Omission::CrowdedOut));
            if present != wanted {
                self.remove(session.id, own, None, tables);
                wanted.inspect(|feed| self.admit(*feed, session, own, tables));
            }
        }
        omission
    }

    /// A new connection of a peering takes the place of one that is out of sight. Beside one that is up it waits for
    /// its first UPDATE, by when any collision is settled (RFC 4271 §6.8).
    fn admit(&mut self, feed: FeedKey, session: &Session, own: Side, tables: &Tables) {
        let sends = &session.directions[own];
        let peering = sends.peering();
        let rivals = self.all[feed].namesakes(peering.dst).filter(|(_, member)| member.peering == peering);
        for (rival, side) in rivals.map(|(_, member)| (member.session, member.own)).collect::<Vec<_>>() {
            if self.peer(rival, side).is_some_and(|peer| peer.phase != Phase::Up)
                && session.state != SessionState::Silent
            {
                self.remove(rival, side, None, tables);
            } else if session.messages.iter().all(|sent| sent.update == 0) {
                return;
            }
        }
        let distinguisher = self.all[feed].admit(session.id, sends);
        if let Some(peers) = self.peers.entry(session.id) {
            peers.or_default()[own] = Some(ExportedPeer::new(feed, session, own, distinguisher));
        }
    }

    /// Takes a session out of a feed: with a Peer Down if it has ended, and else as no longer reported.
    pub fn remove(&mut self, id: SessionId, own: Side, down: Option<PeerDown<'_>>, tables: &Tables) {
        let Some(mut peer) = self.peers.get_mut(id).and_then(|peers| peers[own].take()) else { return };
        if self.peers[id].iter().all(Option::is_none) {
            self.peers.remove(id);
        }
        let feed = &mut self.all[peer.feed];
        let slot = (peer.header.address, peer.distinguisher);
        feed.members.remove(&slot);
        let Some(down) = down else { return peer.withdraw(tables, &mut feed.out) };
        let mut message = Vec::new();
        write::peer_down(&mut message, &peer.header, Some(tables.clocks.time), down);
        feed.out.extend(&message);
        feed.remember_end(slot, message, tables.clocks.now);
    }

    pub fn sweep(&mut self, tables: &Tables) {
        let now = tables.clocks.now;
        let counts = now >= self.next_statistics;
        if counts {
            self.next_statistics = now + STATISTICS_INTERVAL;
        }
        let peers = self.peers.values_mut().flat_map(|peers| &mut peers.0).flatten();
        for peer in peers.filter(|peer| peer.phase == Phase::Up && !peer.awaits_dump) {
            let out = &mut self.all[peer.feed].out;
            peer.write_ends_of_rib(tables, out);
            if counts {
                peer.write_statistics(tables, out);
            }
        }
        self.by_name.retain(|_, key| {
            let lasts = self.all[*key].expire(now) || self.own == Some(*key);
            self.ended.extend((!lasts).then(|| self.all.remove(*key)).flatten());
            lasts
        });
    }

    /// Queues the tables that Peer Ups have promised, and after them each peer's Ends-of-RIB and statistics.
    fn dump(&mut self, tables: &Tables) {
        let mut due: BTreeMap<FeedKey, Vec<(SessionId, Side)>> = BTreeMap::new();
        for id in std::mem::take(&mut self.undumped) {
            for own in Side::BOTH {
                if let Some(peer) = self.peer(id, own).filter(|peer| peer.awaits_dump && peer.phase == Phase::Up) {
                    due.entry(peer.feed).or_default().push((id, own));
                }
            }
        }
        let snapshot = LazyCell::new(|| Arc::new(tables.snapshot()));
        for (key, ends) in due {
            self.next_dump = tables.clocks.now + DUMP_INTERVAL;
            let peers = ends.iter().filter_map(|(id, own)| self.peer(*id, *own));
            let dump =
                Dump { snapshot: Arc::clone(&snapshot), tables: peers.flat_map(|peer| peer.dumped(tables)).collect() };
            let feed = &mut self.all[key];
            feed.push(Piece::Tables(dump));
            for (id, own) in ends {
                let Some(peer) = &mut self.peers[id][own] else { continue };
                peer.awaits_dump = false;
                peer.write_ends_of_rib(tables, &mut feed.out);
                peer.write_statistics(tables, &mut feed.out);
            }
        }
    }

    pub fn take(&mut self, tables: &Tables) -> Vec<(Arc<str>, Vec<Piece>)> {
        if !self.undumped.is_empty() && tables.clocks.now >= self.next_dump {
            self.dump(tables);
        }
        let ended = self.ended.drain(..).map(|mut feed| {
            feed.push(Piece::End);
            (Arc::clone(&feed.name), feed.take())
        });
        let lasting = self.all.values_mut().map(|feed| (Arc::clone(&feed.name), feed.take()));
        ended.chain(lasting).collect()
    }

    /// `session` also says whether the session has carried routes.
    pub fn greeting<'a>(
        &mut self,
        name: &str,
        session: impl Fn(SessionId) -> Option<(&'a Session, bool)>,
        tables: &Tables,
    ) -> Vec<Piece> {
        let Some(feed) = self.by_name.get(name).map(|key| &self.all[*key]) else { return Vec::new() };
        let mut before: Vec<u8> = feed.ends().flatten().copied().collect();
        let mut dumped = Vec::new();
        let mut after = Vec::new();
        for member in feed.members.values() {
            let peer = self.peers.get_mut(member.session).and_then(|peers| peers[member.own].as_mut());
            let Some((peer, (session, has_routes))) = peer.zip(session(member.session)) else { continue };
            match peer.phase {
                Phase::Up => {
                    peer.was_dumped |= has_routes;
                    peer.write_up(session, tables, has_routes, &mut before);
                    dumped.extend(peer.dumped(tables));
                    peer.write_statistics(tables, &mut after);
                }
                Phase::TimedOut => write::peer_down(&mut before, &peer.header, None, TIMED_OUT),
                Phase::Unreported => {}
            }
        }
        let dump = Dump { snapshot: Arc::new(tables.snapshot()), tables: dumped };
        vec![Piece::Messages(before.into()), Piece::Tables(dump), Piece::Messages(after.into())]
    }
}
