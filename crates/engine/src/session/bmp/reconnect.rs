//! Feeds beginning and ending.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::Clocks;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::bmp::{BmpMessage, Fidelity, PeerReport};

use super::feed::BmpFeed;
use super::peer::{MonitoredPeer, PeerPhase};
use super::reporter::{Loss, RESTARTED};
use super::{FeedId, MAX_DESCRIPTION, MAX_NAME, Monitors, text};
use crate::limit::Limit;
use crate::records::Reporter;
use crate::session::monitored::PeerKey;
use crate::session::state::SILENT_MEMORY;
use crate::session::{DownReason, EndCause, Observer, Peers, SessionId};

/// The routers that are remembered. Beyond that, the one whose feed was lost first is forgotten.
const MAX_REPORTERS: usize = 10_000;
/// What a router is given to name its first peer.
const FIRST_PEER: Duration = Duration::from_mins(1);

impl Monitors {
    /// A feed's first message says who it is from. A file may hold another feed after a Termination.
    #[cold]
    pub(super) fn join(
        &mut self,
        id: FeedId,
        first: &BmpMessage<'_>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        let source = self.feeds[id].facts.reporter.source.clone();
        if self.feeds[id].joined {
            let ended = std::mem::replace(&mut self.feeds[id], BmpFeed::new(source.clone(), peers.now));
            self.orphan(ended, None, time, peers, observer);
        }
        let feed = &mut self.feeds[id];
        let mut about = None;
        feed.joined = true;
        if let BmpMessage::Initiation { description, name } = *first {
            feed.facts.reporter = Arc::new(Reporter { source, name: text(name, MAX_NAME) });
            feed.facts.whole = true;
            feed.facts.fidelity = Fidelity::of(description);
            feed.facts.may_prepend = feed.facts.fidelity == Fidelity::Rebuilt;
            about = Some(text(description, MAX_DESCRIPTION));
        }
        let state = self.reporters.entry(Arc::clone(&feed.facts.reporter)).or_default();
        state.description = about.unwrap_or_default();
        feed.may_replace = state.connections != 0 && feed.facts.whole;
        state.connections += 1;
        state.since = time;
        if self.reporters.len() > MAX_REPORTERS {
            let lost = self.reporters.iter().filter(|(_, state)| state.connections == 0);
            let oldest = lost.min_by_key(|(_, state)| state.since).map(|(reporter, _)| Arc::clone(reporter));
            peers.totals.limits.reach(Limit::Connections);
            self.forget(|reporter| oldest.as_deref() == Some(reporter), peers, observer);
        }
    }

    /// A feed tells of a peer. An older feed of the same router that has that peer, and has been silent since this one
    /// began, is taken to hang. A router may have other feeds for its other instances, and routers may share a name.
    #[cold]
    pub(super) fn replace_older(
        &mut self,
        id: FeedId,
        key: PeerKey,
        report: &PeerReport<'_>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        let new = &self.feeds[id];
        if new.peers.contains_key(&key) {
            return;
        }
        let is_older = |(other, old): &(FeedId, &BmpFeed)| {
            *other != id
                && old.facts.reporter == new.facts.reporter
                && old.heard <= new.facts.began
                && old.peers.get(&key).is_some_and(|peer| peer.is_believed_up() && peer.fits(report, peers))
        };
        for older in self.feeds.iter().filter(is_older).map(|(older, _)| older).collect::<Vec<_>>() {
            // Should the connection speak after all, it is a feed that began with no Initiation.
            let mut blank = BmpFeed::new(String::new(), peers.now);
            blank.facts.reporter = Arc::clone(&self.feeds[older].facts.reporter);
            let ended = std::mem::replace(&mut self.feeds[older], blank);
            self.orphan(ended, Some("the router connected again".to_owned()), time, peers, observer);
            self.replaced.push(older);
        }
    }

    /// A sensor can no longer see a peer, or is about to describe it afresh. That is a lost feed, for this peer alone.
    pub(super) fn lose_peer(&mut self, id: FeedId, key: PeerKey, peers: &mut Peers, observer: &mut impl Observer) {
        let feed = &mut self.feeds[id];
        let Some(state) = self.reporters.get_mut(&feed.facts.reporter) else { return };
        if feed.peers.get(&key).is_some_and(|peer| peer.phase == PeerPhase::Up)
            && let Some(mut peer) = feed.peers.remove(&key)
        {
            peer.phase = PeerPhase::Orphaned(peers.now);
            peer.ids().for_each(|id| peers.lose_sight(id, observer));
            state.orphans.entry(key).or_default().push(peer);
            state.loss = Some(Loss { at: peers.now, reason: "its sensor lost sight of a session".to_owned() });
        }
    }

    /// A feed has ended. With a `reason` its sessions can no longer be seen. A file's end has none.
    pub fn close(
        &mut self,
        id: FeedId,
        reason: Option<String>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        if let Some(feed) = self.feeds.remove(id).filter(|feed| feed.joined) {
            self.orphan(feed, reason, time, peers, observer);
        }
    }

    fn orphan(
        &mut self,
        feed: BmpFeed,
        reason: Option<String>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        let reporter = &feed.facts.reporter;
        let Some(state) = self.reporters.get_mut(reporter) else { return };
        state.connections -= 1;
        state.messages += feed.messages;
        state.views = std::array::from_fn(|view| state.views[view] || feed.views[view]);
        state.since = if state.connections == 0 { time } else { state.since };
        let mut all: Vec<MonitoredPeer> = feed.peers.into_values().collect();
        all.sort_unstable_by_key(|peer| peer.key);
        for mut peer in all {
            // A router that has restarted connects again before its old connection is known to be dead.
            let mut others = self.feeds.values().filter(|other| other.facts.reporter == *reporter);
            if peer.phase == PeerPhase::Unknown || others.any(|other| other.covers(&peer, peers)) {
                peer.release(EndCause::Forgotten, &mut self.totals, peers, observer);
                self.totals.remove_peer(reporter);
                continue;
            }
            if peer.phase == PeerPhase::Up {
                peer.phase = PeerPhase::Orphaned(feed.heard);
                for id in peer.ids().filter(|_| reason.is_some()) {
                    peers.lose_sight(id, observer);
                }
            }
            peer.last_down.1 = true;
            state.orphans.entry(peer.key).or_default().push(peer);
        }
        let Some(reason) = reason else { return };
        let (reason, for_good) = feed.farewell.unwrap_or((reason, false));
        state.loss = Some(Loss { at: peers.now, reason });
        if for_good {
            self.forget(|other| other == &**reporter, peers, observer);
        }
    }

    /// Stops waiting for those of these routers that have no feed.
    pub fn forget(&mut self, is_meant: impl Fn(&Reporter) -> bool, peers: &mut Peers, observer: &mut impl Observer) {
        self.reporters.retain(|reporter, state| {
            let is_gone = state.connections == 0 && is_meant(reporter);
            if is_gone {
                state.drop_orphans(reporter, &mut self.totals, peers, observer, |_, _, _| Some(EndCause::Forgotten));
            }
            !is_gone
        });
    }

    /// Takes up a session from before a restart.
    pub fn restore(&mut self, id: SessionId, clocks: Clocks, peers: &Peers) {
        let Some(session) = peers.get(id) else { return };
        let Some(monitored) = &session.facts().monitored else { return };
        let state = self.reporters.entry(Arc::clone(&monitored.reporter)).or_default();
        state.since = clocks.time;
        state.loss = Some(Loss { at: session.active, reason: RESTARTED.to_owned() });
        let alike = state.orphans.entry(monitored.peer).or_default();
        let has_room = |peer: &MonitoredPeer| {
            peer.sessions[monitored.depth as usize].is_none()
                && peer.session(peers).is_some_and(|other| other.facts().connection() == session.facts().connection())
        };
        let place = alike.iter().position(has_room).unwrap_or_else(|| {
            self.totals.add_peer(&monitored.reporter);
            alike.push(MonitoredPeer {
                phase: PeerPhase::Orphaned(session.active),
                ..MonitoredPeer::new(monitored.peer)
            });
            alike.len() - 1
        });
        alike[place].sessions[monitored.depth as usize] = Some(id);
    }

    /// Does what time alone brings.
    pub fn sweep(&mut self, peers: &mut Peers, observer: &mut impl Observer) {
        let now = peers.now;
        self.take_over(peers, observer);
        for feed in self.feeds.values_mut().filter(|feed| feed.joined && feed.has_sent_tables(now)) {
            feed.finish_resending(peers, observer);
            let has_listed_peers = feed.facts.whole && (!feed.peers.is_empty() || now - feed.facts.began >= FIRST_PEER);
            let Some(state) = self.reporters.get_mut(&feed.facts.reporter).filter(|_| has_listed_peers) else {
                continue;
            };
            state.drop_orphans(&feed.facts.reporter, &mut self.totals, peers, observer, |peer, peers, _| {
                let PeerPhase::Orphaned(heard) = peer.phase else { return None };
                let router = &peer.session(peers)?.facts().receiver;
                let is_same = peer.key.vrf.is_some() || feed.facts.id.zip(router.id()).is_none_or(|(a, b)| a == b);
                // Without a Peer Up for each peer, one that sends no routes may well be up.
                let is_known = router.open.is_some() && (feed.facts.sends_peer_up || feed.peers.is_empty());
                let cause = if is_known { EndCause::Reported(DownReason::Unreported) } else { EndCause::Forgotten };
                (is_same && heard <= feed.facts.began).then_some(cause)
            });
        }
    }

    /// Forgets what has not been heard of for too long. This is for a live sensor.
    pub fn expire(&mut self, peers: &mut Peers, observer: &mut impl Observer) {
        let now = peers.now;
        let memory = peers.settings.paging.forget_after;
        self.reporters.retain(|reporter, state| {
            let is_over = state.connections == 0 && state.loss.as_ref().is_some_and(|loss| now - loss.at > memory);
            let lost = state.loss.as_ref().map_or(now, |loss| loss.at);
            state.drop_orphans(reporter, &mut self.totals, peers, observer, |peer, _, observer| {
                let memory = if peer.ids().any(|id| observer.has_faults(id)) { memory } else { SILENT_MEMORY };
                (is_over || now - lost > memory).then_some(EndCause::Forgotten)
            });
            !is_over
        });
    }
}
