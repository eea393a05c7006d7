//! A peer that one sensor's feed has lost may still be in another's: that of its other end, or its own under a new
//! name. The lost copy would only go stale, so it is dropped as soon as it has nothing to add.

use std::cell::Cell;

use foldhash::HashMap;

use super::Monitors;
use super::context::FeedFacts;
use super::peer::{MonitoredPeer, PeerPhase};
use crate::session::{EndCause, Observer, PeeringDirection, Peers};

/// A peer in a sensor's live feed.
struct Witness<'a> {
    feed: &'a FeedFacts,
    peer: &'a MonitoredPeer,
    /// It reports the peering from the same end as the peer that is looked up.
    is_same_end: bool,
}

impl Witness<'_> {
    fn replaces(&self, lost: &MonitoredPeer, peers: &Peers, observer: &impl Observer) -> bool {
        let PeerPhase::Orphaned(heard) = lost.phase else { return false };
        match self.peer.phase {
            PeerPhase::Down(since) => since >= heard,
            PeerPhase::Up => {
                self.peer.session(peers).is_some_and(|session| observer.is_complete(session.id))
                    || (self.is_same_end && !lost.ids().any(|id| observer.has_faults(id)))
            }
            PeerPhase::Unknown | PeerPhase::Orphaned(_) => false,
        }
    }

    /// Whether this is the same sensor under another name. One that was connected beside the lost one is not.
    fn succeeds(&self, lost: &MonitoredPeer, source: &str) -> bool {
        let is_later = matches!(lost.phase, PeerPhase::Orphaned(heard) if heard <= self.feed.began);
        self.is_same_end && is_later && self.feed.reporter.source == source
    }
}

impl Monitors {
    pub(super) fn take_over(&mut self, peers: &mut Peers, observer: &mut impl Observer) {
        if self.reporters.values().all(|state| state.unseen_peers() == 0) {
            return;
        }
        let mut witnesses: HashMap<PeeringDirection, Vec<Witness<'_>>> = HashMap::default();
        for feed in self.feeds.values().filter(|feed| feed.facts.is_sensor()) {
            for (peer, session) in feed.peers.values().filter_map(|peer| Some((peer, peer.session(peers)?))) {
                for direction in session.directions.iter() {
                    let peering = direction.peering();
                    let is_same_end = peering == session.facts().peering();
                    witnesses.entry(peering).or_default().push(Witness { feed: &feed.facts, peer, is_same_end });
                }
            }
        }
        self.reporters.retain(|reporter, state| {
            let is_renamed = Cell::new(false);
            state.drop_orphans(reporter, &mut self.totals, peers, observer, |lost, peers, observer| {
                let facts = lost.session(peers)?.facts();
                let others = witnesses.get(&facts.peering()).filter(|_| !facts.is_from_router())?;
                others.iter().find(|other| other.replaces(lost, peers, observer))?;
                is_renamed.set(others.iter().any(|other| other.succeeds(lost, &reporter.source)));
                Some(EndCause::Forgotten)
            });
            let is_gone = is_renamed.get() && state.connections == 0 && state.unseen_peers() == 0;
            if is_gone {
                state.drop_orphans(reporter, &mut self.totals, peers, observer, |_, _, _| Some(EndCause::Forgotten));
            }
            !is_gone
        });
    }
}
