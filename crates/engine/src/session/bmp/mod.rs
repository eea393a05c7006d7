//! Sessions as routers report them over BMP: which router a feed is from, and which peer each message is about.

mod mirror;
mod monitoring;
mod peer;
mod prepend;
mod reconnect;
mod report;
mod states;
mod view;
mod wire;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_wire::bmp::{BmpMessage, PeerHeader, PeerReport};
use bgp_inspect_wire::header::UPDATE;
use bgp_inspect_wire::side::Side;
use bgp_inspect_wire::time::Time;
use bgp_inspect_wire::words::printable;
use bgp_inspect_wire::{Asn, Reader, bmp};
use foldhash::HashMap;
use peer::{Context, MonitoredPeer};
use reconnect::Loss;
use slotmap::SlotMap;
pub use states::DownReason;
use view::PeerKey;
pub use view::{Depth, Monitored, NEIGHBOUR, REPORTER};
pub(super) use wire::ByConnection;

use super::{Observer, Peers, SessionId};
use crate::limit::Limit;
use crate::records::{Reporter, View};

/// Of a router's name and of its description, in bytes.
const MAX_NAME: usize = 64;
const MAX_DESCRIPTION: usize = 120;
/// One address or file may have this share of the `connections` limit in peers, so that it leaves room for the others.
const FEED_SHARE: usize = 4;

slotmap::new_key_type! {
    pub struct FeedId;
}

/// What a feed has shown of its router.
#[derive(Debug)]
struct FeedFacts {
    reporter: Arc<Reporter>,
    /// It began with an Initiation, and nothing of it has been missed.
    whole: bool,
    /// Whether it is known to be FRR, and whether it may put its own AS in front of what it received, as FRR does.
    rebuilt: bool,
    may_prepend: bool,
    /// From the OPENs that it sent in the global instance. The AS is its member AS, if it has shown one.
    id: Option<Ipv4Addr>,
    asn: Option<Asn>,
    sends_peer_up: bool,
    /// It has sent an End-of-RIB, so it does send its tables when it connects.
    replays: bool,
    began: Monotonic,
    last_route: Monotonic,
    last_peer: Monotonic,
    /// When the next stage was last told that its tables are still coming.
    told_loading: Option<Monotonic>,
}

/// One connection or file.
#[derive(Debug)]
struct BmpFeed {
    facts: FeedFacts,
    peers: HashMap<PeerKey, MonitoredPeer>,
    /// Whether it counts among its reporter's connections, as it does from its first message.
    joined: bool,
    heard: Monotonic,
    messages: u64,
    views: [bool; View::OF_ROUTES.len()],
    /// Why its router said that it ends, and whether that is for good.
    farewell: Option<(String, bool)>,
    draft: bool,
    /// Whether it has had its one notice of each kind: of a malformed message, too many peers, and parallel sessions.
    noticed: [bool; 3],
    /// Part of a message has come, so it is not quiet however long the rest takes.
    unfinished: bool,
}

/// What outlives a reporter's connections.
#[derive(Debug, Default)]
struct ReporterState {
    description: String,
    connections: usize,
    /// The peers of its connections that have ended.
    orphans: BTreeMap<PeerKey, Vec<MonitoredPeer>>,
    loss: Option<Loss>,
    /// Of those connections, and when the latest began or ended.
    messages: u64,
    views: [bool; View::OF_ROUTES.len()],
    since: Time,
}

#[derive(Debug, Default)]
struct BmpTotals {
    by_type: [u64; bmp::ROUTE_MIRRORING as usize + 1],
    by_view: [u64; View::OF_ROUTES.len()],
    skipped: BTreeMap<String, u64>,
    malformed: u64,
    /// Places where a capture lacks part of a feed, a router says that it left messages out, or two sessions are mixed.
    losses: u64,
    peers: usize,
    /// The same by the source of their feeds, orphans included.
    by_source: HashMap<String, usize>,
    /// Sessions that no message can be about any more.
    released: Vec<SessionId>,
}

impl BmpTotals {
    fn add_peer(&mut self, reporter: &Reporter) {
        self.peers += 1;
        *self.by_source.entry(reporter.source.clone()).or_default() += 1;
    }

    fn remove_peer(&mut self, reporter: &Reporter) {
        self.peers -= 1;
        match self.by_source.get_mut(&reporter.source) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.by_source.remove(&reporter.source),
        }
    }

    fn has_room(&self, reporter: &Reporter, limit: usize) -> bool {
        self.peers < limit && self.by_source.get(&reporter.source).is_none_or(|own| *own < limit.div_ceil(FEED_SHARE))
    }
}

#[derive(Default)]
pub struct Monitors {
    feeds: SlotMap<FeedId, BmpFeed>,
    reporters: BTreeMap<Arc<Reporter>, ReporterState>,
    totals: BmpTotals,
}

fn text(bytes: &[u8], limit: usize) -> String {
    printable(bytes[..bytes.len().min(limit)].trim_ascii())
}

impl BmpFeed {
    fn new(source: String, now: Monotonic) -> Self {
        let facts = FeedFacts {
            reporter: Arc::new(Reporter { source, name: String::new() }),
            whole: false,
            rebuilt: false,
            may_prepend: true,
            id: None,
            asn: None,
            sends_peer_up: false,
            replays: false,
            began: now,
            last_route: now,
            last_peer: now,
            told_loading: None,
        };
        let (peers, views, noticed) = Default::default();
        Self {
            facts,
            peers,
            joined: false,
            heard: now,
            messages: 0,
            views,
            farewell: None,
            draft: false,
            noticed,
            unfinished: false,
        }
    }

    /// Something was not read that may have been about any of its peers.
    fn doubt(&mut self, peers: &mut Peers, observer: &mut impl Observer) {
        self.facts.whole = false;
        self.peers.values().for_each(|peer| peer.doubt(peers, observer));
    }

    fn notice(&mut self, kind: usize, words: &str) -> Option<String> {
        (!std::mem::replace(&mut self.noticed[kind], true)).then(|| format!("{} {words}", self.facts.reporter))
    }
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

    pub fn open_excerpt(&mut self, reporter: Reporter, rebuilt: bool, peers: &Peers) -> FeedId {
        let mut feed = BmpFeed::new(String::new(), peers.now);
        feed.facts = FeedFacts { reporter: Arc::new(reporter), rebuilt, may_prepend: false, ..feed.facts };
        self.feeds.insert(feed)
    }

    pub fn set_unfinished(&mut self, id: FeedId, unfinished: bool) {
        self.feeds.get_mut(id).into_iter().for_each(|feed| feed.unfinished = unfinished);
    }

    /// Bytes of a feed were missed.
    pub fn gap(&mut self, id: FeedId, peers: &mut Peers, observer: &mut impl Observer) {
        self.totals.losses += 1;
        self.feeds.get_mut(id).into_iter().for_each(|feed| feed.doubt(peers, observer));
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
                feed.farewell = Some(reconnect::farewell(reason, &text(words, MAX_DESCRIPTION)));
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
                feed.peers.get(&PeerKey::of(&header)).into_iter().for_each(|peer| peer.doubt(peers, observer));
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
        self.feeds
            .get_mut(id)?
            .notice(0, "sent a BMP message that does not parse, so routes may be missing: `stats` counts those")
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
        let key = PeerKey::of(header);
        let feed = self.feeds.get_mut(id)?;
        let peer = if let Some(peer) = feed.peers.get_mut(&key) {
            peer
        } else {
            let limit = peers.settings.limits.connections;
            let orphan =
                self.reporters.get_mut(&feed.facts.reporter).and_then(|state| state.adopt(key, &report, peers));
            if orphan.is_none() && !self.totals.has_room(&feed.facts.reporter, limit) {
                peers.totals.limits.reach(Limit::Connections);
                return feed.notice(1, "has more peers than there is room for: raise `connections` in [limits]");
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
                    let (view, is_read) = peer.monitor(header, update, cx);
                    readable &= is_read;
                    let Some(next) = bmp::bgp_message(&mut rest, UPDATE) else { break (view, readable) };
                    update = next;
                }
            }
            PeerReport::Mirrored(mirrored) => (View::RouteMirroring, peer.mirror(header, mirrored, cx)),
            PeerReport::Up(up) if peer.is_parallel(&up, cx.peers) => {
                peer.doubt(peers, observer);
                feed.facts.whole = false;
                self.totals.losses += 1;
                let address = key.address;
                return feed.notice(2, &format!("has several sessions with {address}, which BMP cannot tell apart: they count as one, so watch the wire for those"));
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

/// The side that sends in a message's view.
#[inline]
fn sender(header: &PeerHeader) -> Side {
    if header.is_outbound() { REPORTER } else { NEIGHBOUR }
}
