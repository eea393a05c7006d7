//! Route Monitoring: UPDATEs that a router has encoded again, and does not always describe rightly.

use std::time::Duration;

use bgp_inspect_wire::attribute::AS_PATH;
use bgp_inspect_wire::bmp::PeerHeader;
use bgp_inspect_wire::path::{PathSegment, Width, WidthReading};
use bgp_inspect_wire::update::Update;
use bgp_inspect_wire::{Asn, HEADER_LEN};

use super::peer::{Context, MonitoredPeer, PeerPhase};
use super::view::{Depth, NEIGHBOUR};
use super::{prepend, sender};
use crate::records::View;
use crate::session::hold::Delivery;
use crate::session::{Arrival, Direction, Kind, Message, Observer, Peers, ReadUpdate, SessionEvent, SessionId};

/// For this long after a Peer Down, routes are taken to have been on their way.
const STRAGGLING: Duration = Duration::from_secs(5);
/// For this long after a feed begins, any route may be part of its first tables.
const LOADING: Duration = Duration::from_mins(5);
const LOADING_NOTICE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    Routes,
    EndOfRib,
    Unreadable,
}

/// The width that the A flag states, unless only the other one makes a path, or one that begins with either end's AS.
fn width_of(update: &Update<'_>, stated: Width, direction: &Direction) -> Width {
    let reads = |width: Width| update.as_path(width).and_then(Result::ok);
    let fits = |width: Width| {
        let first = reads(width).and_then(|path| path.segments().next()).map(PathSegment::first);
        first.is_some()
            && [&direction.sender, &direction.receiver].iter().any(|end| end.seen_as().map(|(asn, _)| asn) == first)
    };
    match reads(stated) {
        Some(_) if !fits(stated) && fits(stated.other()) => stated.other(),
        // A 4-octet number that is read as two begins with AS 0.
        Some(path) if stated == Width::Two && path.holds(Asn(0)) && reads(Width::Four).is_some() => Width::Four,
        None if reads(stated.other()).is_some() => stated.other(),
        _ => stated,
    }
}

impl MonitoredPeer {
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

    /// Returns the view, and whether the UPDATE could be read.
    #[inline]
    pub(super) fn monitor(
        &mut self,
        header: &PeerHeader,
        bytes: &[u8],
        cx: &mut Context<'_, impl Observer>,
    ) -> (View, bool) {
        if self.phase != PeerPhase::Up {
            self.hear_routes(header, bytes, cx);
        }
        let (depth, side) =
            if self.key.is_own() { (Depth::Outer, NEIGHBOUR) } else { (Depth::of(header), sender(header)) };
        let id = self.session_at(depth, header, cx);
        let now = cx.peers.now;
        let direction = &cx.peers.sessions[id].directions[side];
        let view = direction.view().unwrap_or(View::LocRib);
        if std::mem::replace(&mut cx.feed.last_route, now) != now || cx.feed.told_loading.is_none() {
            let is_due = cx.feed.told_loading.is_none_or(|reported| now - reported >= LOADING_NOTICE);
            if is_due && now - cx.feed.began < LOADING {
                cx.feed.told_loading = Some(now);
                cx.observer.handle(&cx.peers.sessions[id], SessionEvent::Loading);
            }
        }
        let mut received = None;
        if cx.feed.may_prepend && side == NEIGHBOUR && !self.key.is_own() {
            let update = Update::parse(&bytes[HEADER_LEN..]);
            self.announced |= update.announces();
            self.withdrawn |= !update.announces() && update.end_of_rib().is_none();
            let real = cx.peers.settings.asn.or(cx.feed.asn);
            let width = width_of(&update, header.width(), direction);
            received = prepend::undo(bytes, &update, direction, real, width);
        }
        let message =
            Message { side, bytes: received.as_deref().unwrap_or(bytes), time: cx.time, arrival: Arrival::Reported };
        let content = cx.peers.receive_monitored(id, &message, header.width(), cx.observer);
        if content == Content::EndOfRib {
            self.finished = true;
            cx.feed.replays = true;
        }
        (view, content != Content::Unreadable)
    }
}

impl Peers {
    #[inline]
    fn receive_monitored(
        &mut self,
        id: SessionId,
        message: &Message<'_>,
        width: Width,
        observer: &mut impl Observer,
    ) -> Content {
        let session = &mut self.sessions[id];
        self.totals.messages.update += 1;
        session.note_message(message, self.now, self.serial);
        if session.messages[message.side].update == 1 {
            observer.handle(session, SessionEvent::Facts);
        }
        let is_plain = session.facts().kind != Kind::Unknown && !session.inference.has_seen_path_ids(message.side);
        if is_plain && observer.is_clean(session, message, width) {
            return Content::Routes;
        }
        self.read_monitored(id, message, width, observer)
    }

    #[inline(never)]
    fn read_monitored(
        &mut self,
        id: SessionId,
        message: &Message<'_>,
        stated: Width,
        observer: &mut impl Observer,
    ) -> Content {
        let session = &mut self.sessions[id];
        let side = message.side;
        let update = &Update::parse(&message.bytes[HEADER_LEN..]);
        if session.facts().kind == Kind::Unknown && session.facts().view() != Some(View::LocRib) {
            let to =
                &mut Delivery { settings: &self.settings, limits: &mut self.totals.limits, observer, due: self.now };
            session.observe(message, update, to);
        }
        let direction = &*session.directions[side];
        let width = width_of(update, stated, &session.directions[side]);
        let blocks = &update.blocks_with(|block| session.inference.read_monitored_block(direction, block));
        let read = ReadUpdate { message, update, blocks, reading: WidthReading::Stated(width) };
        observer.handle(session, SessionEvent::Update(&read));
        let has_bad_path = update.has(AS_PATH) && !matches!(update.as_path(width), Some(Ok(_)));
        if update.overrun.is_some() || has_bad_path || blocks.iter().flatten().any(|block| block.malformed) {
            if session.whole[side] {
                self.missed(id, side, true, observer);
            }
            return Content::Unreadable;
        }
        if update.end_of_rib().is_some() { Content::EndOfRib } else { Content::Routes }
    }
}
