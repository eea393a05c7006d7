//! Route Monitoring: UPDATEs that a router has encoded again, and does not always describe rightly.

use std::time::Duration;

use bgp_inspect_wire::attribute::AS_PATH;
use bgp_inspect_wire::bmp::PeerHeader;
use bgp_inspect_wire::{AsPath, Asn, HEADER_LEN, PathSegment, Side, Update, Width, WidthReading};

use super::context::Context;
use super::peer::{MonitoredPeer, PeerPhase};
use super::prepend;
use crate::records::View;
use crate::session::delivery::Delivery;
use crate::session::monitored::{Depth, NEIGHBOUR, sender};
use crate::session::{Arrival, Direction, Kind, Message, Observer, Peers, ReadUpdate, SessionEvent, SessionId};

/// For this long after a feed begins, any route may be part of its first tables.
const LOADING: Duration = Duration::from_mins(5);
const LOADING_NOTICE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    Routes,
    EndOfRib,
    Unreadable,
}

/// What was read of an UPDATE in order to undo a prepend.
#[derive(Clone, Copy)]
struct FirstReading<'a> {
    width: Width,
    /// `None` if a prepend was undone, which makes a new message.
    update: Option<&'a Update<'a>>,
}

/// The width that the A flag states, unless only the other one makes a path, or one that begins with either end's AS.
#[inline]
fn width_of(update: &Update<'_>, stated: Width, direction: &Direction) -> Width {
    let reads = |width: Width| update.as_path(width).and_then(Result::ok);
    let fits = |path: AsPath<'_>| {
        let first = path.segments().next().map(PathSegment::first);
        first.is_some()
            && [&direction.sender, &direction.receiver].iter().any(|end| end.seen_as().map(|(asn, _)| asn) == first)
    };
    let Some(other) = reads(stated.other()) else { return stated };
    match reads(stated) {
        Some(path) if !fits(path) && fits(other) => stated.other(),
        // A 4-octet number that is read as two begins with AS 0.
        Some(path) if stated == Width::Two && path.holds(Asn(0)) => Width::Four,
        Some(_) => stated,
        None => stated.other(),
    }
}

#[inline]
fn place(peer: &MonitoredPeer, header: &PeerHeader) -> (Depth, Side) {
    if peer.key.is_own() { (Depth::Outer, NEIGHBOUR) } else { (Depth::of(header), sender(header)) }
}

/// The markers of a refresh work on their view as they do on the wire.
pub(super) fn receive_refresh(
    peer: &mut MonitoredPeer,
    header: &PeerHeader,
    bytes: &[u8],
    cx: &mut Context<'_, impl Observer>,
) {
    if !matches!(peer.phase, PeerPhase::Down(_)) {
        peer.ensure_up(header, cx);
        let (depth, side) = place(peer, header);
        let id = peer.session_at(depth, header, cx);
        cx.receive(id, side, bytes, cx.time);
    }
}

/// Returns the view, and whether the UPDATE could be read. What a sensor has copied is read as it is on the wire.
#[inline]
pub(super) fn receive(
    peer: &mut MonitoredPeer,
    header: &PeerHeader,
    bytes: &[u8],
    cx: &mut Context<'_, impl Observer>,
) -> (View, bool) {
    if peer.phase != PeerPhase::Up {
        peer.hear_routes(header, bytes, cx);
    }
    let (depth, side) = place(peer, header);
    let id = peer.session_at(depth, header, cx);
    let now = cx.peers.now;
    let direction = &cx.peers.sessions[id].directions[side];
    let view = direction.view().unwrap_or(View::LocRib);
    if cx.feed.is_sensor() && peer.phase == PeerPhase::Up && depth == Depth::Outer {
        cx.peers.receive(id, &Message { side, bytes, time: cx.time, arrival: Arrival::Reported }, cx.observer);
        return (view, true);
    }
    if std::mem::replace(&mut cx.feed.last_route, now) != now || cx.feed.told_loading.is_none() {
        let is_due = cx.feed.told_loading.is_none_or(|told| now - told >= LOADING_NOTICE);
        if is_due && now - cx.feed.began < LOADING {
            cx.feed.told_loading = Some(now);
            cx.observer.handle(&cx.peers.sessions[id], SessionEvent::Loading);
        }
    }
    let update;
    let mut received = None;
    let mut first = None;
    if cx.feed.may_prepend && side == NEIGHBOUR && !peer.key.is_own() {
        update = Update::parse(&bytes[HEADER_LEN..]);
        peer.announced |= update.announces();
        peer.withdrawn |= !update.announces() && update.end_of_rib().is_none();
        let real = cx.peers.settings.asn.or(cx.feed.asn);
        let width = width_of(&update, header.width(), direction);
        received = prepend::undo(bytes, &update, direction, real, width);
        first = Some(FirstReading { width, update: received.is_none().then_some(&update) });
    }
    let message =
        Message { side, bytes: received.as_deref().unwrap_or(bytes), time: cx.time, arrival: Arrival::Reported };
    let session = &mut cx.peers.sessions[id];
    cx.peers.totals.messages.update += 1;
    session.note_message(&message, now, cx.peers.serial);
    if session.messages[side].update == 1 {
        cx.observer.handle(session, SessionEvent::Facts);
    }
    let content = read(cx.peers, id, &message, header.width(), first, cx.observer);
    if content == Content::EndOfRib {
        peer.finished = true;
        cx.feed.replays = true;
    }
    (view, content != Content::Unreadable)
}

#[inline]
fn read(
    peers: &mut Peers,
    id: SessionId,
    message: &Message<'_>,
    stated: Width,
    first: Option<FirstReading<'_>>,
    observer: &mut impl Observer,
) -> Content {
    let session = &mut peers.sessions[id];
    let side = message.side;
    let mut parsed = Update::empty();
    let update = first.and_then(|first| first.update).unwrap_or_else(|| {
        parsed.fill(&message.bytes[HEADER_LEN..]);
        &parsed
    });
    if session.facts().kind == Kind::Unknown && session.facts().view() != Some(View::LocRib) {
        let to =
            &mut Delivery { settings: &peers.settings, limits: &mut peers.totals.limits, observer, due: peers.now };
        session.observe(message, update, to);
    }
    let direction = &*session.directions[side];
    let width = first.map_or_else(|| width_of(update, stated, direction), |first| first.width);
    let tracked = observer.tracked(id, side);
    let blocks = &update.blocks_with(
        #[inline(always)]
        |block| session.inference.read_monitored_block(direction, block, tracked),
    );
    let read = ReadUpdate { message, update, blocks, reading: WidthReading::Stated(width) };
    observer.handle(session, SessionEvent::Update(&read));
    let has_bad_path = update.has(AS_PATH) && !matches!(update.as_path(width), Some(Ok(_)));
    if update.overrun.is_some() || has_bad_path || blocks.iter().flatten().any(|block| block.malformed) {
        if session.whole[side] {
            peers.missed(id, side, true, observer);
        }
        return Content::Unreadable;
    }
    if update.end_of_rib().is_some() { Content::EndOfRib } else { Content::Routes }
}
