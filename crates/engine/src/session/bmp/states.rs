//! Peer Up and Peer Down.

use std::sync::Arc;

use bgp_inspect_wire::bmp::{PeerDown, PeerHeader, PeerUp, bgp_message};
use bgp_inspect_wire::notification::Notification;
use bgp_inspect_wire::open::Open;
use bgp_inspect_wire::side::{Side, Sides};
use bgp_inspect_wire::{Reader, header};
use serde::{Deserialize, Serialize};

use super::peer::{Context, MonitoredPeer, PeerPhase};
use super::view::{Depth, NEIGHBOUR, REPORTER};
use crate::session::{Arrival, Direction, EndCause, Message, Observer, Peers, Session, SessionEvent, SessionId};

/// Why a router says that a session has ended, where no NOTIFICATION says it (RFC 7854 §4.9).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DownReason {
    /// The router closed it, on this event of RFC 4271 §8.1. Zero is none.
    Local(u16),
    Remote,
    Deconfigured,
    /// Its feed has come back without this peer.
    Unreported,
    Other(u8),
}

impl DownReason {
    const MANUAL_STOP: u16 = 2;
    pub const HOLD_TIMER: Self = Self::Local(10);

    fn of(PeerDown { reason, data }: PeerDown<'_>) -> Self {
        match reason {
            2 => Self::Local(Reader(data).u16().unwrap_or(0)),
            1 | 6 => Self::Local(0),
            3 | 4 => Self::Remote,
            5 => Self::Deconfigured,
            _ => Self::Other(reason),
        }
    }

    /// The end that it is about.
    pub fn side(self) -> Side {
        if matches!(self, Self::Remote | Self::HOLD_TIMER) { NEIGHBOUR } else { REPORTER }
    }

    pub fn is_chosen(self) -> bool {
        matches!(self, Self::Deconfigured | Self::Local(Self::MANUAL_STOP))
    }

    /// What that end did.
    pub fn describe(self) -> String {
        let closed = "closed the session with no NOTIFICATION";
        match self {
            Self::Local(0) => format!("{closed}, and gives no reason"),
            Self::Local(Self::MANUAL_STOP) => format!("{closed}, as an operator stopped it"),
            Self::Local(8) => format!("{closed}, on an automatic stop such as a prefix limit"),
            Self::HOLD_TIMER => "was silent until the hold time was over".to_owned(),
            Self::Local(18) => format!("{closed}, as the TCP connection failed"),
            Self::Local(event) => format!("{closed}, on event {event} of RFC 4271 §8.1"),
            Self::Remote => format!("{closed}, or the connection failed"),
            Self::Deconfigured => "no longer has this neighbour, or no longer reports it".to_owned(),
            Self::Unreported => "has not reported this neighbour since its BMP feed came back".to_owned(),
            Self::Other(reason) => format!("reports the session's end with the unknown reason {reason}"),
        }
    }
}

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
        let opens = Sides(up.opens.map(|bytes| Open::parse(bytes).filter(|_| is_real).map(Arc::new)));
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
        let known = self.session(cx.peers).map(Session::facts);
        let is_same = known.is_some_and(|known| known.connection() == facts.connection() || known.receiver.port == 0);
        if is_same && matches!(self.phase, PeerPhase::Up | PeerPhase::Orphaned(_)) {
            self.learn(&facts, cx);
            self.ensure_up(header, cx);
        } else {
            let mirrored_from_start = self.early_open.take().is_some();
            self.begin(facts, true, cx);
            if mirrored_from_start {
                self.mirror_from_start(header, cx);
            }
        }
        let id = self.session_at(Depth::Outer, header, cx);
        for side in [REPORTER, NEIGHBOUR] {
            if opens[side].is_some() && cx.peers.sessions[id].messages[side].open == 0 {
                let message =
                    Message { side, bytes: up.opens[side as usize], time: cx.time, arrival: Arrival::Reported };
                cx.peers.receive_reported(id, &message, cx.observer);
            }
        }
        cx.peers.match_connection(id, cx.observer);
    }

    /// Whether a Peer Up is of a second session with it. Other messages do not give the router's own address.
    pub(super) fn is_parallel(&self, up: &PeerUp<'_>, peers: &Peers) -> bool {
        let own = self.session(peers).map(|session| &session.facts().receiver).filter(|own| own.port != 0);
        self.phase == PeerPhase::Up
            && !up.local.is_unspecified()
            && up.ports != [0; 2]
            && self
                .session(peers)
                .and_then(|session| session.facts().monitored.as_ref())
                .is_some_and(|known| !known.stand_in)
            && own.is_some_and(|own| own.address != up.local)
    }

    /// A Peer Up has come again, or after the routes.
    fn learn(&self, news: &Direction, cx: &mut Context<'_, impl Observer>) {
        for id in self.ids() {
            let Some(session) = cx.peers.sessions.get_mut(id) else { continue };
            session.learn(&cx.peers.settings, |facts| {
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
            cx.peers.publish(id, cx.observer);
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
        cx.peers.raise(id, announced || cx.feed.whole, cx.observer);
    }

    /// Routes have come for it. Junos can send a whole feed with no Peer Up.
    pub(super) fn ensure_up(&mut self, header: &PeerHeader, cx: &mut Context<'_, impl Observer>) {
        match self.phase {
            PeerPhase::Up => {}
            PeerPhase::Orphaned(_) => self.resume(cx),
            PeerPhase::Unknown | PeerPhase::Down(_) => self.begin(self.describe(header, None, cx), false, cx),
        }
    }

    pub(super) fn down(&mut self, header: &PeerHeader, down: PeerDown<'_>, cx: &mut Context<'_, impl Observer>) {
        let reason = DownReason::of(down);
        let was_up = matches!(self.phase, PeerPhase::Up | PeerPhase::Orphaned(_));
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
        views.into_iter().flatten().for_each(|id| cx.peers.end(id, EndCause::Reported(reason), cx.observer));
        if let Some(bytes) = bgp_message(&mut Reader(down.data), header::NOTIFICATION) {
            let message = Message { side: reason.side(), bytes, time: cx.time, arrival: Arrival::Reported };
            cx.peers.receive_reported(outer, &message, cx.observer);
        }
        cx.peers.end(outer, EndCause::Reported(reason), cx.observer);
    }
}

impl Peers {
    /// Takes a message that a router quotes. Only the router says when the session is up.
    pub(super) fn receive_reported(&mut self, id: SessionId, message: &Message<'_>, observer: &mut impl Observer) {
        self.totals.messages.count(message.kind());
        let now = self.now;
        let serial = self.serial;
        self.deliver(id, observer, |session, to| {
            session.note_message(message, now, serial);
            session.deliver(message, to);
        });
        if message.kind() == header::NOTIFICATION {
            let hard_reset = Notification::parse(message.bytes).is_some_and(|notification| notification.hard_reset);
            self.end(id, EndCause::Notification { by: message.side, hard_reset }, observer);
        }
    }
}
