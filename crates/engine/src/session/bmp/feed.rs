//! One BMP connection or file, and the peers that it has named.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::bmp::{Fidelity, PeerHeader, PeerReport};
use foldhash::HashMap;

use super::context::FeedFacts;
use super::instances::Instances;
use super::peer::{MonitoredPeer, PeerPhase};
use crate::records::{Reporter, View};
use crate::session::monitored::PeerKey;
use crate::session::{Observer, Peers};

/// A feed has sent its first tables when it has had no route or Peer Up for this long, or at the latest at this age.
const QUIET: Duration = Duration::from_secs(15);
const LONGEST_DUMP: Duration = Duration::from_mins(10);

#[derive(Clone, Copy)]
pub(super) enum Notice {
    Malformed,
    TooManyPeers,
    ParallelSessions,
}

#[derive(Debug)]
pub(super) struct BmpFeed {
    pub facts: FeedFacts,
    pub peers: HashMap<PeerKey, MonitoredPeer>,
    instances: Instances,
    /// Whether the feed counts among its reporter's connections, as it does from its first message.
    pub joined: bool,
    /// The router had another connection when this one began, which may turn out to be dead.
    pub may_replace: bool,
    pub heard: Monotonic,
    pub messages: u64,
    pub views: [bool; View::OF_ROUTES.len()],
    /// Why the router said that the feed ends, and whether that is for good.
    pub farewell: Option<(String, bool)>,
    pub draft: bool,
    /// By [`Notice`], whether the feed has had its one notice of that kind.
    noticed: [bool; 3],
    /// Part of a message has come, so the feed is not quiet however long the rest takes.
    pub unfinished: bool,
}

impl BmpFeed {
    pub fn new(source: String, now: Monotonic) -> Self {
        let facts = FeedFacts {
            reporter: Arc::new(Reporter { source, name: String::new() }),
            whole: false,
            fidelity: Fidelity::Encoded,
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
        Self {
            facts,
            peers: HashMap::default(),
            instances: Instances::default(),
            joined: false,
            may_replace: false,
            heard: now,
            messages: 0,
            views: Default::default(),
            farewell: None,
            draft: false,
            noticed: [false; 3],
            unfinished: false,
        }
    }

    /// The peer that a message is about.
    #[inline]
    pub fn key(&mut self, header: &PeerHeader, report: Option<&PeerReport<'_>>) -> PeerKey {
        if self.facts.is_sensor() {
            PeerKey::from_sensor(header)
        } else {
            self.instances.key(header, report, self.peers.len())
        }
    }

    /// Something was not read that may have been about any of the feed's peers.
    pub fn doubt(&mut self, peers: &mut Peers, observer: &mut impl Observer) {
        self.facts.whole = false;
        for peer in self.peers.values() {
            peer.doubt(peers, observer);
        }
    }

    pub fn notice(&mut self, kind: Notice, words: &str) -> Option<String> {
        (!std::mem::replace(&mut self.noticed[kind as usize], true)).then(|| format!("{} {words}", self.facts.reporter))
    }

    /// Whether a router has by now reported all that it has. Of a sensor that is never known, as it learns of a
    /// session only when that speaks.
    pub fn has_sent_tables(&self, now: Monotonic) -> bool {
        let is_quiet = !self.unfinished && now - self.facts.last_route.max(self.facts.last_peer) >= QUIET;
        !self.facts.is_sensor() && (is_quiet || now - self.facts.began >= LONGEST_DUMP)
    }

    /// Whether the feed has this peer of another feed too.
    pub fn covers(&self, other: &MonitoredPeer, peers: &Peers) -> bool {
        let place = |peer: &MonitoredPeer| peer.session(peers).map(|session| session.facts().receiver.address);
        self.peers
            .get(&other.key)
            .is_some_and(|own| matches!(own.phase, PeerPhase::Up | PeerPhase::Down(_)) && place(own) == place(other))
    }

    /// Routes that were not sent again are gone. An End-of-RIB says so sooner, but GoBGP sends none for an empty table.
    pub fn finish_resending(&mut self, peers: &Peers, observer: &mut impl Observer) {
        let is_overdue = peers.now - self.facts.began >= LONGEST_DUMP;
        for peer in self.peers.values_mut().filter(|peer| peer.resending) {
            if peer.finished || (self.facts.replays && (peer.key.is_own() || is_overdue)) {
                peer.finish_resending(peers, observer);
            }
        }
    }
}

/// A Termination in words, and whether it is for good (RFC 7854 §4.5).
pub(super) fn farewell(reason: Option<u16>, text: &str) -> (String, bool) {
    let why = match reason {
        Some(0) => " on purpose",
        Some(2) => " for lack of resources",
        Some(3) => " as redundant",
        Some(4) => " for good",
        _ => "",
    };
    let text = if text.is_empty() { String::new() } else { format!(", saying \"{text}\"") };
    (format!("its sender ended it{why}{text}"), reason == Some(4))
}
