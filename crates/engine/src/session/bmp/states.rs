//! A peer coming up and going down: by Peer Up and Peer Down, or as its other messages show.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_wire::bmp::{PeerDown, PeerHeader, PeerUp, bgp_message};
use bgp_inspect_wire::{HEADER_LEN, Open, Reader, Side, Sides, Update, header};

use super::context::Context;
use super::peer::{MonitoredPeer, PeerPhase};
use crate::records::Source;
use crate::session::{
    Depth, Direction, DownReason, EndCause, NEIGHBOUR, Observer, Peers, REPORTER, Session, SessionEvent,
};

/// For this long after a Peer Down, routes are taken to have been on their way.
const STRAGGLING: Duration = Duration::from_secs(5);

/// Huawei sends a Peer Up for each family, so the families of a repeat are added to those of the first.
fn merged(known: Option<&Arc<Open>>, new: Option<&Arc<Open>>) -> Option<Arc<Open>> {
    let Some((mut known, new)) = known.cloned().zip(new) else { return known.or(new).cloned() };
    for family in &new.capabilities.families {
        if !known.capabilities.families.contains(family) {
            Arc::make_mut(&mut known).capabilities.families.push(*family);
        }
    }
    Some(known)
}

impl MonitoredPeer {
    pub(super) fn up(&mut self, header: &PeerHeader, up: &PeerUp<'_>, cx: &mut Context<'_, impl Observer>) {
        // A Loc-RIB's OPENs are made up, and come once for each family.
        let is_real = !self.key.is_own();
        let quoted = Sides(up.opens.map(|bytes| Open::parse(bytes).filter(|_| is_real).map(Arc::new)));
        let opens = Sides::from_fn(|side| quoted[side].clone().filter(|_| !up.caveats.unseen_opens[side as usize]));
        let own = opens[REPORTER].as_ref().map(|open| (open.id, open.asn));
        if let Some((id, asn)) =
            own.or(self.key.loc_rib.then_some((header.id, header.asn))).filter(|_| self.key.vrf.is_none())
        {
            let is_better =
                !cx.feed.asn.is_some_and(|known| cx.peers.settings.is_own(known) || (is_real && asn != header.asn));
            cx.feed.id.get_or_insert(id);
            cx.feed.asn = if is_better { Some(asn) } else { cx.feed.asn };
        }
        cx.feed.sends_peer_up |= is_real;
        let mut facts = self.describe(header, Some(up.local).filter(|local| is_real && !local.is_unspecified()), cx);
        for side in Side::BOTH.into_iter().filter(|_| is_real) {
            facts.speaker_mut(side).port = up.ports[side as usize];
            facts.speaker_mut(side).open.clone_from(&opens[side]);
        }
        // A stand-in has the router's AS and identifier, as far as the sensor knows them.
        if let Some(own) = quoted[REPORTER].as_ref().filter(|_| cx.feed.is_sensor()) {
            facts.receiver.reported.asn = Some((own.asn, Source::Bmp));
            facts.receiver.reported.id = Some(own.id);
        }
        let known = self.session(cx.peers).map(Session::facts);
        let is_same = known.is_some_and(|known| known.connection() == facts.connection() || known.receiver.port == 0);
        if is_same && self.is_believed_up() {
            self.learn(&facts, cx);
            self.ensure_up(header, cx);
        } else {
            let mirrored_from_start = self.early_open.take().is_some();
            // A sensor that has missed the OPENs has missed the moment too.
            self.begin(facts, up.caveats.unseen_opens == [false; 2], cx);
            if mirrored_from_start {
                self.mirror_from_start(header, cx);
            }
        }
        let id = self.session_at(Depth::Outer, header, cx);
        if cx.feed.is_sensor() {
            let session = &mut cx.peers.sessions[id];
            session.whole = Sides(up.caveats.incomplete.map(|incomplete| !incomplete));
            // A sensor that has known the session for less long than we have may lack routes that still stand.
            self.resending &= up.since.is_some_and(|since| since <= session.first);
            cx.peers.publish(id, cx.observer);
        }
        for side in [REPORTER, NEIGHBOUR] {
            if opens[side].is_some() && cx.peers.sessions[id].messages[side].open == 0 {
                cx.receive(id, side, up.opens[side as usize], cx.time);
            }
        }
        cx.peers.match_connection(id, cx.observer);
    }

    /// Whether a Peer Up is of a second session with the peer. Other messages do not give the router's own address.
    pub(super) fn is_parallel(&self, up: &PeerUp<'_>, peers: &Peers) -> bool {
        let Some(facts) = self.session(peers).map(Session::facts) else { return false };
        self.phase == PeerPhase::Up
            && !up.local.is_unspecified()
            && up.ports != [0; 2]
            && facts.monitored.as_ref().is_some_and(|known| !known.stand_in)
            && facts.receiver.port != 0
            && facts.receiver.address != up.local
    }

    /// A Peer Up has come again, or after the routes.
    fn learn(&self, news: &Direction, cx: &mut Context<'_, impl Observer>) {
        for id in self.ids() {
            if cx.peers.get(id).is_none() {
                continue;
            }
            cx.peers.learn(id, cx.observer, |facts| {
                let is_new = facts.receiver.port == 0;
                for side in Side::BOTH {
                    let end = facts.speaker_mut(side);
                    let new = news.speaker(side);
                    end.open = merged(end.open.as_ref(), new.open.as_ref());
                    end.address = new.address;
                    end.port = new.port;
                    end.reported = new.reported;
                }
                if let Some((known, new)) = facts.monitored.as_mut().zip(news.monitored.as_ref()).filter(|_| is_new) {
                    Arc::make_mut(known).stand_in = new.stand_in;
                    facts.zone.clone_from(&news.zone);
                }
            });
        }
    }

    /// A new session is up, in the place of any before it. `announced` says that a Peer Up has told of it.
    fn begin(&mut self, facts: Direction, announced: bool, cx: &mut Context<'_, impl Observer>) {
        self.end(EndCause::Replaced, cx.peers, cx.observer);
        let is_misplaced = |known: &Direction| {
            known.monitored.as_ref().is_some_and(|known| known.stand_in) && known.peering() != facts.peering()
        };
        if let Some(earlier) = self.session(cx.peers).filter(|earlier| is_misplaced(earlier.facts())) {
            cx.observer.handle(earlier, SessionEvent::Misplaced);
        }
        self.release(EndCause::Replaced, cx.totals, cx.peers, cx.observer);
        *self = Self { phase: PeerPhase::Up, ..Self::new(self.key) };
        let id = self.open(Depth::Outer, facts, cx);
        cx.peers.totals.sessions += 1;
        cx.peers.sessions[id].first_to_open = announced.then_some(REPORTER);
        cx.raise(id, announced || cx.feed.whole);
    }

    /// Routes have come for the peer. Junos can send a whole feed with no Peer Up.
    pub(super) fn ensure_up(&mut self, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) {
        match self.phase {
            PeerPhase::Up => {}
            PeerPhase::Orphaned(_) => self.resume(cx),
            PeerPhase::Unknown | PeerPhase::Down(_) => self.begin(self.describe(header, None, cx), false, cx),
        }
    }

    pub(super) fn down(&mut self, header: &PeerHeader, down: PeerDown<'_>, cx: &mut Context<'_, impl Observer>) {
        let reason = DownReason::of(down);
        let was_up = self.is_believed_up();
        // A sensor repeats the end of each session that a station may have missed.
        if !was_up && cx.feed.is_sensor() {
            return;
        }
        let said: Box<[u8]> = [&[down.reason], down.data].concat().into();
        self.judge_early_open(header, cx);
        // When FRR connects, it sends one for each peer that is not up, with the latest reason if there was any.
        let is_repeat = std::mem::replace(&mut self.last_down, (said.clone(), false)) == (said, true);
        self.phase = PeerPhase::Down(cx.peers.now);
        if !was_up && (is_repeat || reason == DownReason::Local(0) && down.reason != 1 || self.key.is_own()) {
            return;
        }
        if !was_up || self.sessions[Depth::Outer as usize].is_none() {
            self.open(Depth::Outer, self.describe(header, None, cx), cx);
        }
        let [Some(outer), views @ ..] = self.sessions else { return };
        for id in views.into_iter().flatten() {
            cx.peers.end(id, EndCause::Reported(reason), cx.observer);
        }
        if let Some(bytes) = bgp_message(&mut Reader(down.data), header::NOTIFICATION) {
            cx.receive(outer, reason.side(), bytes, cx.time);
        }
        cx.peers.end(outer, EndCause::Reported(reason), cx.observer);
    }

    /// Takes a message that would show a peer to be up, unless it was only late.
    pub(super) fn hear_routes(&mut self, header: &PeerHeader, update: &[u8], cx: &mut Context<'_, impl Observer>) {
        let is_late = |since| {
            (cx.feed.sends_peer_up && cx.peers.now - since < STRAGGLING)
                || !Update::parse(&update[HEADER_LEN..]).announces()
        };
        let has_been_up = self.session(cx.peers).is_some_and(|session| session.routers.is_some());
        if !matches!(self.phase, PeerPhase::Down(since) if has_been_up && is_late(since)) {
            self.ensure_up(header, cx);
        }
    }

    pub(super) fn mirror_from_start(&mut self, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) {
        let id = self.session_at(Depth::Mirror, header, cx);
        cx.raise(id, true);
    }

    /// The OPEN of a session that has not come up is often the only sign of why.
    pub(super) fn judge_early_open(&mut self, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) {
        let Some((bytes, time)) = self.early_open.take() else { return };
        let mut facts = self.describe(header, None, cx);
        facts.sender.open = Open::parse(&bytes).map(Arc::new);
        let id = self.open(Depth::Mirror, facts, cx);
        cx.peers.sessions[id].first_to_open = Some(NEIGHBOUR);
        cx.receive(id, NEIGHBOUR, &bytes, time);
    }
}
