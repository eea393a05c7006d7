//! Sessions as routers report them over BMP: which router a feed is from, and which peer each message is about.

mod context;
mod feed;
mod instances;
mod mirror;
mod monitoring;
mod peer;
mod prepend;
mod reconnect;
mod report;
mod reporter;
mod states;
mod takeover;

use std::collections::BTreeMap;
use std::sync::Arc;

use bgp_inspect_wire::bmp::{BmpMessage, Fidelity, PeerDown, PeerHeader, PeerReport};
use bgp_inspect_wire::header::UPDATE;
use bgp_inspect_wire::words::printable;
use bgp_inspect_wire::{Reader, Time, bmp};
use context::{BmpTotals, Context, FeedFacts};
use feed::{BmpFeed, Notice, farewell};
use peer::MonitoredPeer;
use reporter::ReporterState;
use slotmap::SlotMap;

use super::{Observer, Peers, SessionId};
use crate::limit::Limit;
use crate::records::{Reporter, View};

/// The longest kept of a router's name and of its description, in bytes.
const MAX_NAME: usize = 64;
const MAX_DESCRIPTION: usize = 120;

slotmap::new_key_type! {
    pub struct FeedId;
}

#[derive(Default)]
pub struct Monitors {
    feeds: SlotMap<FeedId, BmpFeed>,
    reporters: BTreeMap<Arc<Reporter>, ReporterState>,
    totals: BmpTotals,
    /// The feeds whose router has connected again, until their connections have been told.
    pub replaced: Vec<FeedId>,
}

fn text(bytes: &[u8], limit: usize) -> String {
    printable(bytes[..bytes.len().min(limit)].trim_ascii())
}

impl Monitors {
    #[inline]
    pub fn take_released(&mut self) -> Option<SessionId> {
        self.totals.released.pop()
    }

    /// `source` is the address that the router connects from, or the name of a file.
    pub fn open(&mut self, source: String, peers: &Peers) -> FeedId {
        self.feeds.insert(BmpFeed::new(source, peers.now))
    }

    pub fn open_excerpt(&mut self, reporter: Reporter, fidelity: Fidelity, peers: &Peers) -> FeedId {
        let mut feed = BmpFeed::new(String::new(), peers.now);
        feed.facts = FeedFacts { reporter: Arc::new(reporter), fidelity, may_prepend: false, ..feed.facts };
        self.feeds.insert(feed)
    }

    pub fn set_unfinished(&mut self, id: FeedId, unfinished: bool) {
        if let Some(feed) = self.feeds.get_mut(id) {
            feed.unfinished = unfinished;
        }
    }

    /// Bytes of a feed were missed.
    pub fn gap(&mut self, id: FeedId, peers: &mut Peers, observer: &mut impl Observer) {
        self.totals.losses += 1;
        if let Some(feed) = self.feeds.get_mut(id) {
            feed.doubt(peers, observer);
        }
    }

    /// Takes a whole message. The first time that a feed has something wrong with it, that is returned in words.
    #[inline]
    pub fn message(
        &mut self,
        id: FeedId,
        bytes: &[u8],
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> Option<String> {
        let message = BmpMessage::parse(bytes);
        if self.feeds.get(id).is_some_and(|feed| !feed.joined || feed.farewell.is_some()) {
            self.join(id, &message, time, peers, observer);
        }
        let feed = self.feeds.get_mut(id)?;
        feed.heard = peers.now;
        feed.messages += 1;
        if let Some(count) =
            bytes.get(bmp::COMMON_HEADER - 1).and_then(|kind| self.totals.by_type.get_mut(usize::from(*kind)))
        {
            *count += u64::from(bytes[0] == bmp::VERSION);
        }
        match message {
            BmpMessage::Peer(header, Some(report)) => self.report(id, &header, report, time, peers, observer),
            _ => self.other(id, &message, peers, observer),
        }
    }

    #[inline(never)]
    fn other(
        &mut self,
        id: FeedId,
        message: &BmpMessage<'_>,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> Option<String> {
        let feed = self.feeds.get_mut(id)?;
        let mut skip = |what: String| *self.totals.skipped.entry(what).or_default() += 1;
        match *message {
            BmpMessage::Initiation { .. } => {}
            BmpMessage::Termination { reason, text: words } => {
                feed.farewell = Some(farewell(reason, &text(words, MAX_DESCRIPTION)));
            }
            BmpMessage::UnknownType(kind) => skip(format!("type {kind}")),
            BmpMessage::UnknownPeerType(kind) => skip(format!("peer type {kind}")),
            BmpMessage::Draft => {
                skip(format!("version {}", bmp::DRAFT_VERSION));
                if !std::mem::replace(&mut feed.draft, true) {
                    feed.doubt(peers, observer);
                }
            }
            BmpMessage::Peer(header, _) => {
                let key = feed.key(&header, None);
                if let Some(peer) = feed.peers.get(&key) {
                    peer.doubt(peers, observer);
                }
                return self.malformed(id);
            }
            BmpMessage::Truncated => {
                if feed.facts.whole {
                    feed.doubt(peers, observer);
                }
                return self.malformed(id);
            }
        }
        None
    }

    fn malformed(&mut self, id: FeedId) -> Option<String> {
        self.totals.malformed += 1;
        self.feeds.get_mut(id)?.notice(
            Notice::Malformed,
            "sent a BMP message that does not parse, so routes may be missing: `stats` counts those",
        )
    }

    #[inline]
    fn report(
        &mut self,
        id: FeedId,
        header: &PeerHeader,
        report: PeerReport<'_>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> Option<String> {
        let feed = self.feeds.get_mut(id)?;
        let key = feed.key(header, Some(&report));
        if feed.facts.is_sensor()
            && matches!(report, PeerReport::Down(down) if down.reason == PeerDown::UNREPORTED.reason)
        {
            self.lose_peer(id, key, peers, observer);
            return None;
        }
        if feed.may_replace {
            self.replace_older(id, key, &report, time, peers, observer);
        }
        let feed = self.feeds.get_mut(id)?;
        let peer = if let Some(peer) = feed.peers.get_mut(&key) {
            peer
        } else {
            let limit = peers.settings.limits.connections;
            let orphan =
                self.reporters.get_mut(&feed.facts.reporter).and_then(|state| state.adopt(key, &report, peers));
            if orphan.is_none() && !self.totals.has_room(&feed.facts.reporter, limit) {
                peers.totals.limits.reach(Limit::Connections);
                return feed.notice(
                    Notice::TooManyPeers,
                    "has more peers than there is room for: raise `connections` in [limits]",
                );
            }
            if orphan.is_none() {
                self.totals.add_peer(&feed.facts.reporter);
            }
            feed.peers.entry(key).or_insert(orphan.unwrap_or_else(|| MonitoredPeer::new(key)))
        };
        let cx = &mut Context { feed: &mut feed.facts, totals: &mut self.totals, time, peers, observer };
        let (view, readable) = match report {
            PeerReport::Routes(mut update, rest) => {
                let mut rest = Reader(rest);
                let mut readable = true;
                loop {
                    let (view, is_read) = monitoring::receive(peer, header, update, cx);
                    readable &= is_read;
                    let Some(next) = bmp::bgp_message(&mut rest, UPDATE) else { break (view, readable) };
                    update = next;
                }
            }
            PeerReport::Refresh(message) => {
                monitoring::receive_refresh(peer, header, message, cx);
                return None;
            }
            PeerReport::Mirrored(mirrored) => (View::RouteMirroring, mirror::receive(peer, header, mirrored, cx)),
            PeerReport::Up(up) if peer.is_parallel(&up, cx.peers) => {
                peer.doubt(peers, observer);
                feed.facts.whole = false;
                self.totals.losses += 1;
                let address = key.address;
                return feed.notice(Notice::ParallelSessions, &format!("has several sessions with {address}, which BMP cannot tell apart: they count as one, so watch the wire for those"));
            }
            PeerReport::Up(up) => {
                cx.feed.last_peer = cx.peers.now;
                peer.up(header, &up, cx);
                return None;
            }
            PeerReport::Down(down) => {
                peer.down(header, down, cx);
                return None;
            }
            PeerReport::Statistics(rejected) => {
                peer.rejected = rejected.unwrap_or(peer.rejected);
                // A sensor's statistics follow the routes that it sends again.
                if cx.feed.is_sensor() && peer.resending {
                    peer.ids().for_each(|id| cx.peers.flush(id, cx.observer));
                    peer.finish_resending(cx.peers, cx.observer);
                }
                return None;
            }
        };
        feed.views[view as usize] = true;
        self.totals.by_view[view as usize] += 1;
        if readable { None } else { self.malformed(id) }
    }

    /// How often part of a feed was missed or could not be read.
    pub fn gaps(&self) -> u64 {
        self.totals.losses + self.totals.malformed
    }
}
