//! All sessions: opens them, takes their messages, and keeps their facts and routers up to date.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Clocks, LocalRouter, Monotonic, Zone};
use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::{Asn, HEADER_LEN, Notification, Open, Side, Sides, Time, Update, WidthReading, header};
use slotmap::SlotMap;

use super::connections::{ByConnection, borrow_opens};
use super::delivery::Delivery;
use super::event::{EndCause, Message, SessionEvent, SessionId};
use super::facts::Direction;
use super::local::Locality;
use super::peering::ByPeering;
use super::routers::Routers;
use super::speaker::Reported;
use super::state::{Observer, Session, SessionState};
use crate::limit::LimitCounts;
use crate::records::{MessageCounts, Source};
use crate::settings::Settings;

/// What all sessions together have carried.
#[derive(Clone, Copy, Debug, Default)]
pub struct PeerTotals {
    pub messages: MessageCounts,
    pub rib_entries: u64,
    pub sessions: u64,
    /// Directions of sessions that took a known one's place, and whose beginning we missed.
    pub missed_starts: u64,
    pub limits: LimitCounts,
}

pub struct Peers {
    pub settings: Arc<Settings>,
    pub(super) timeouts: Timeouts,
    pub(super) now: Monotonic,
    pub(super) sessions: SlotMap<SessionId, Box<Session>>,
    pub(super) peerings: ByPeering,
    pub(super) routers: Routers,
    local: Locality,
    pub(super) by_connection: ByConnection,
    /// The deadlines of held messages.
    timers: BTreeSet<(Monotonic, SessionId)>,
    pub(super) serial: u64,
    pub(super) totals: PeerTotals,
}

impl Peers {
    pub fn new(settings: Arc<Settings>, timeouts: Timeouts) -> Self {
        Self {
            settings,
            timeouts,
            now: Monotonic::default(),
            sessions: SlotMap::default(),
            peerings: ByPeering::default(),
            routers: Routers::default(),
            local: Locality::default(),
            by_connection: ByConnection::default(),
            timers: BTreeSet::new(),
            serial: 0,
            totals: PeerTotals::default(),
        }
    }

    #[inline]
    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.sessions.get(id).map(AsRef::as_ref)
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.sessions.values().map(AsRef::as_ref)
    }

    pub fn routers(&self) -> &Routers {
        &self.routers
    }

    pub fn totals(&self) -> &PeerTotals {
        &self.totals
    }

    pub fn open(&mut self, ends: Sides<SocketAddr>, zone: Zone, time: Time, observer: &mut impl Observer) -> SessionId {
        self.serial += 1;
        let id = self.insert(self.serial, Direction::new(ends, zone), time);
        self.publish(id, observer);
        id
    }

    /// Adds to some facts what the settings and this machine's addresses say.
    pub fn resolve(&self, mut facts: Direction) -> Direction {
        facts.set_local(self.local.ends(&facts, &self.settings));
        facts.resolved(&self.settings)
    }

    pub(super) fn insert(&mut self, serial: u64, facts: Direction, time: Time) -> SessionId {
        let facts = self.resolve(facts);
        let clocks = Clocks { time, now: self.now };
        self.sessions.insert_with_key(|id| Box::new(Session::new(id, serial, facts, clocks)))
    }

    /// Works on a session's messages, and then sets the timer for any that are left waiting.
    #[inline]
    pub(super) fn deliver<O: Observer>(
        &mut self,
        id: SessionId,
        observer: &mut O,
        work: impl FnOnce(&mut Session, &mut Delivery<'_, O>),
    ) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let due = self.now + self.timeouts.retransmission;
        work(session, &mut Delivery { settings: &self.settings, limits: &mut self.totals.limits, observer, due });
        let deadline = session.queue.deadline();
        if deadline != session.queue.scheduled {
            if let Some(old) = std::mem::replace(&mut session.queue.scheduled, deadline) {
                self.timers.remove(&(old, id));
            }
            self.timers.extend(deadline.map(|deadline| (deadline, id)));
        }
    }

    #[inline]
    pub fn receive(&mut self, id: SessionId, message: &Message<'_>, observer: &mut impl Observer) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let routine = message.kind() == header::UPDATE && session.state == SessionState::Established && session.routing;
        let Some(width) = session.plain_width(message).filter(|_| routine) else {
            return self.receive_slow(id, message, routine, observer);
        };
        self.totals.messages.update += 1;
        session.note_message(message, self.now, self.serial);
        let to = &mut Delivery { settings: &self.settings, limits: &mut self.totals.limits, observer, due: self.now };
        let mut update = Update::empty();
        update.fill(&message.bytes[HEADER_LEN..]);
        session.hand_on_update(message, &update, WidthReading::Stated(width), false, to);
    }

    #[inline(never)]
    fn receive_slow(&mut self, id: SessionId, message: &Message<'_>, routine: bool, observer: &mut impl Observer) {
        if !routine {
            self.follow_state(id, message, observer);
        }
        self.count_and_deliver(id, message, observer);
        if message.kind() == header::NOTIFICATION {
            let notification = Notification::parse(message.bytes);
            let hard_reset = notification.is_some_and(|notification| notification.hard_reset);
            // Unless this connection lost a collision, its end is that of the stale routes too.
            if self.sessions[id].is_up() && notification.is_some_and(|notification| !notification.refuses_connection())
            {
                self.succeed_restarting(id, observer);
            }
            self.end(id, EndCause::Notification { by: message.side, hard_reset }, observer);
        }
    }

    #[inline]
    pub(super) fn count_and_deliver(&mut self, id: SessionId, message: &Message<'_>, observer: &mut impl Observer) {
        self.totals.messages.count(message.kind());
        let now = self.now;
        let serial = self.serial;
        self.deliver(id, observer, |session, to| {
            session.note_message(message, now, serial);
            session.deliver(message, to);
        });
    }

    fn follow_state(&mut self, id: SessionId, message: &Message<'_>, observer: &mut impl Observer) {
        let session = &mut self.sessions[id];
        let side = message.side;
        self.totals.sessions += u64::from(session.message_count() == 0 && !session.dumped);
        match message.kind() {
            header::OPEN => self.learn_open(id, side, message.bytes, observer),
            header::NOTIFICATION => {}
            kind => {
                // This end is past its OPEN, so if we have not seen that we never will.
                session.queue.gave_up_on_open |= session.speaker(side).open.is_none();
                self.hear(id, side, observer);
                if kind == header::UPDATE {
                    self.begin_routing(id, observer);
                }
            }
        }
    }

    fn learn_open(&mut self, id: SessionId, side: Side, bytes: &[u8], observer: &mut impl Observer) {
        let Some(open) = Open::parse(bytes) else { return };
        let session = &mut self.sessions[id];
        session.first_to_open.get_or_insert(side);
        session.whole[side] = session.messages[side].update == 0 && !session.is_ended();
        let opening = session.routers.is_none();
        let local_as = session.speaker(side).reported.local.map(|_| open.asn);
        self.learn(id, observer, |facts| {
            // With no interface to go by, neighbours that share a link-local address differ in who they say they are.
            if opening
                && facts.zone.interface.is_none()
                && !facts.is_recorded()
                && is_link_local(facts.speaker(side).address)
            {
                facts.zone.link =
                    facts.zone.link.wrapping_add(u64::from(open.asn.0) << 32 | u64::from(open.id.to_bits()));
            }
            facts.speaker_mut(side).open = Some(Arc::new(open));
        });
        if local_as.is_some_and(|asn| self.local.note_open(asn, &self.settings)) {
            self.review_local(observer);
        }
    }

    /// What the kernel saw in an OPEN that we did not.
    pub fn learn_from_kernel(&mut self, id: SessionId, side: Side, offer: Offer, observer: &mut impl Observer) {
        let asn = Asn(offer.asn);
        let Some(session) = self.get(id).filter(|session| asn.is_usable() && session.speaker(side).open.is_none())
        else {
            return;
        };
        let known = session.speaker(side).reported;
        let four_octet_as = (offer.width != 0).then_some(offer.width == 4).or(known.four_octet_as);
        let reported = Reported { asn: Some((asn, Source::Kernel)), four_octet_as, ..known };
        if reported != known {
            self.learn(id, observer, |facts| facts.speaker_mut(side).reported = reported);
        }
    }

    /// Changes what has been seen of a session, and publishes the facts that follow.
    pub(super) fn learn(&mut self, id: SessionId, observer: &mut impl Observer, change: impl FnOnce(&mut Direction)) {
        self.sessions[id].learn(&self.settings, change);
        self.publish(id, observer);
    }

    /// Finds a session's routers again, if it has any, and tells the next stage of its facts.
    pub(super) fn publish(&mut self, id: SessionId, observer: &mut impl Observer) {
        if self.sessions[id].routers.is_some() {
            self.identify(id, observer);
        }
        observer.handle(&self.sessions[id], SessionEvent::Facts);
    }

    pub(super) fn identify(&mut self, id: SessionId, observer: &mut impl Observer) {
        let directions = &self.sessions[id].directions;
        let moved = Side::BOTH.map(|side| self.routers.join((id, side), &directions[side]));
        for other in moved.into_iter().flatten().map(|(other, _)| other).chain([id]) {
            let [first, second] = Side::BOTH.map(|side| self.routers.of((other, side)));
            self.sessions[other].routers = first.zip(second).map(|(first, second)| Sides([first, second]));
            if other != id {
                observer.handle(&self.sessions[other], SessionEvent::Facts);
            }
        }
    }

    pub fn bad_header(
        &mut self,
        id: SessionId,
        side: Side,
        head: &[u8; HEADER_LEN],
        time: Time,
        observer: &mut impl Observer,
    ) {
        if let Some(session) = self.get(id) {
            observer.handle(session, SessionEvent::BadHeader(side, head, time));
        }
    }

    /// Some of one direction's bytes went unjudged. `new_gap` says that they begin a gap of their own.
    pub fn missed(&mut self, id: SessionId, side: Side, new_gap: bool, observer: &mut impl Observer) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.gaps[side] += u64::from(new_gap);
        session.whole[side] = false;
        observer.handle(session, SessionEvent::Missed(side, session.positions[side]));
        if session.is_up() {
            self.hear(id, side, observer);
        }
    }

    /// Hands on a session's held messages, to be judged on what is known now.
    pub fn flush<O: Observer>(&mut self, id: SessionId, observer: &mut O) {
        self.deliver(id, observer, Session::flush);
    }

    pub fn flush_all(&mut self, observer: &mut impl Observer) {
        while let Some(&(_, id)) = self.timers.first() {
            self.flush(id, observer);
        }
    }

    #[inline]
    pub fn set_clock(&mut self, now: Monotonic) {
        self.now = now;
    }

    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.timers.first().map(|(deadline, _)| *deadline)
    }

    pub fn run_timers(&mut self, observer: &mut impl Observer) {
        let now = self.now;
        while let Some(&(_, id)) = self.timers.first().filter(|(deadline, _)| *deadline <= now) {
            self.deliver(id, observer, |session, to| session.expire(now, to));
        }
    }

    /// Derives every session's facts and routers again.
    pub fn reconfigure(&mut self, settings: Arc<Settings>, observer: &mut impl Observer) {
        self.settings = settings;
        self.routers.clear();
        self.local.derive(&self.settings);
        let mut ids: Vec<_> = self.sessions().map(|session| (session.serial, session.id)).collect();
        ids.sort_unstable();
        for &(_, id) in &ids {
            self.sessions[id].learn(&self.settings, |facts| facts.set_local(self.local.ends(facts, &self.settings)));
            self.publish(id, observer);
        }
        for (_, id) in ids {
            self.retry_held(id, observer);
        }
    }

    /// Hands on the messages that lacked facts which are now known.
    fn retry_held(&mut self, id: SessionId, observer: &mut impl Observer) {
        self.deliver(id, observer, |session, to| {
            session.reread(to);
            session.release(to);
        });
    }

    pub fn set_local(&mut self, router: LocalRouter, observer: &mut impl Observer) {
        if self.local.router != router {
            self.local.router = router;
            self.review_local(observer);
        }
    }

    fn review_local(&mut self, observer: &mut impl Observer) {
        self.local.derive(&self.settings);
        for id in self.sessions.keys().collect::<Vec<_>>() {
            let session = &self.sessions[id];
            let ends = self.local.ends(session.facts(), &self.settings);
            if Side::BOTH.into_iter().any(|side| session.speaker(side).reported.local != ends[side]) {
                self.learn(id, observer, |facts| facts.set_local(ends));
            }
        }
    }

    /// Joins the two sights of a connection that has come up. A session on the wire that was joined late gets the OPENs
    /// of a Peer Up. A reported one gets the tags and the interface that the wire shows, so that both are one peering.
    pub(super) fn match_connection(&mut self, id: SessionId, observer: &mut impl Observer) {
        let Some((seen, reported)) = self.by_connection.pair(&self.sessions[id], &self.sessions) else { return };
        for id in reported {
            let lender = Arc::clone(self.sessions[id].facts());
            if borrow_opens(&mut self.sessions[seen], &lender, &self.settings) {
                self.publish(seen, observer);
                self.retry_held(seen, observer);
            }
            let zone = self.sessions[seen].facts().zone.clone();
            if self.sessions[id].facts().zone != zone {
                self.learn(id, observer, |facts| facts.zone = zone);
            }
        }
    }
}
