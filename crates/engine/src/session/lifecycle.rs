//! Sessions coming up, falling silent, ending, and taking each other's place in a peering.

use bgp_inspect_capture::tcp::Position;
use bgp_inspect_wire::{Side, Sides};

use super::event::{EndCause, SessionEvent, SessionId};
use super::facts::PeeringDirection;
use super::peering::Peering;
use super::peers::Peers;
use super::speaker::Reported;
use super::state::{Observer, SILENT_MEMORY, Session, SessionState};
use crate::records::Source;

/// The side of `other` that has the address of this side of `session`.
fn same_end(session: &Session, side: Side, other: &Session) -> Side {
    if other.speaker(side).address == session.speaker(side).address { side } else { side.other() }
}

impl Peers {
    /// One side has shown that the session is established.
    pub fn hear(&mut self, id: SessionId, side: Side, observer: &mut impl Observer) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.active = self.now;
        let state = session.state;
        match state {
            SessionState::Established => return,
            SessionState::Ended { cause: EndCause::Notification { by, .. }, .. } if by != side => return,
            SessionState::Ended { cause: EndCause::Closed(by), grace } if by != side && self.now <= grace => return,
            // After an end, this shows that the end was forged or misjudged.
            _ => {}
        }
        session.state = SessionState::Established;
        session.retried = None;
        let peering = self.enter_peering(id, observer);
        peering.parallel |= matches!(state, SessionState::Ended { cause: EndCause::Replaced, .. });
        peering.restarting.take_if(|restarting| *restarting == id);
        let restarting = peering.restarting;
        observer.handle(&self.sessions[id], SessionEvent::Up);
        self.match_connection(id, observer);
        if state == SessionState::Opening {
            if let Some(earlier) = restarting {
                observer.handle(&self.sessions[id], SessionEvent::Reconnected(earlier));
            }
            for older in self.peerings.older_than(&self.sessions[id]) {
                if self.sessions[older].state == SessionState::Silent {
                    self.replace_silent(older, id, observer);
                } else if observer.has_faults(older) && self.sessions[id].first_to_open.is_none() {
                    // The session may yet take the older one's routes, and must then know which it has changed.
                    for side in Side::BOTH {
                        observer.handle(&self.sessions[id], SessionEvent::Missed(side, Position::default()));
                    }
                }
            }
        }
    }

    pub(super) fn enter_peering(&mut self, id: SessionId, observer: &mut impl Observer) -> &mut Peering {
        if self.sessions[id].routers.is_none() {
            self.identify(id, observer);
        }
        self.peerings.enter(&self.sessions[id])
    }

    /// The session sends its first UPDATE, so it has won any collision (RFC 4271 §6.8).
    pub(super) fn begin_routing(&mut self, id: SessionId, observer: &mut impl Observer) {
        let session = &mut self.sessions[id];
        if session.routing || session.is_ended() {
            return;
        }
        session.routing = true;
        for older in self.peerings.older_than(&self.sessions[id]) {
            let (old, new) = (&self.sessions[older], &self.sessions[id]);
            let same_speaker = |side: Side| {
                let before = old.speaker(same_end(new, side, old));
                let now = new.speaker(side);
                now.open.is_some() && before.id().is_none_or(|id| now.id() == Some(id))
            };
            if old.heard < new.serial && Side::BOTH.into_iter().all(same_speaker) {
                self.end(older, EndCause::Replaced, observer);
            }
        }
        self.succeed_restarting(id, observer);
    }

    pub(super) fn succeed_restarting(&mut self, id: SessionId, observer: &mut impl Observer) {
        let session = &self.sessions[id];
        let Some(earlier) = self.peerings.take_restarting_before(session) else {
            return;
        };
        observer.handle(session, SessionEvent::Reconnected(earlier));
        observer.handle(session, SessionEvent::Succeeds { earlier, seen: session.whole.iter().any(|whole| *whole) });
    }

    /// A silent session has a successor. If that one's start was missed too, it has most likely been sent the same
    /// routes, so nothing is known to be gone.
    fn replace_silent(&mut self, older: SessionId, id: SessionId, observer: &mut impl Observer) {
        let (old, new) = (&self.sessions[older], &self.sessions[id]);
        if Side::BOTH.into_iter().any(|side| new.speaker(side).open.is_some()) {
            self.end(older, EndCause::Replaced, observer);
            if self.sessions[id].routing {
                self.succeed_restarting(id, observer);
            } else if let Some(earlier) = self.peerings.restarting_before(&self.sessions[id]) {
                observer.handle(&self.sessions[id], SessionEvent::Reconnected(earlier));
            }
            return;
        }
        let began_unseen = old.heard < new.serial;
        if observer.has_faults(older) {
            // Without the old session's facts, the same fault sent again would pass for a clean route.
            let inherited = Sides::from_fn(|side| {
                let before = old.speaker(same_end(new, side, old));
                Reported {
                    asn: before.seen_as().map(|(asn, _)| (asn, Source::Inferred)),
                    id: before.id(),
                    role: before.role(),
                    local: new.speaker(side).reported.local,
                    ..Reported::default()
                }
            });
            let was_external = old.facts().inferred_external || old.facts().signs.crossed;
            if was_external {
                self.sessions[id].inference.assume_external();
            }
            self.learn(id, observer, |facts| {
                for side in Side::BOTH {
                    facts.speaker_mut(side).reported = inherited[side];
                }
            });
            observer.handle(&self.sessions[id], SessionEvent::Succeeds { earlier: older, seen: false });
        }
        if began_unseen {
            self.totals.missed_starts += 2;
            for side in Side::BOTH {
                self.sessions[id].gaps[side] += 1;
            }
        }
        self.end(older, EndCause::Forgotten, observer);
    }

    pub fn end(&mut self, id: SessionId, cause: EndCause, observer: &mut impl Observer) {
        self.flush(id, observer);
        let Some(session) = self.sessions.get_mut(id) else { return };
        // A NOTIFICATION that the close overtook still ends a graceful restart.
        let overtaken = matches!(
            (session.state, cause),
            (SessionState::Ended { cause: EndCause::Closed(_), .. }, EndCause::Notification { .. })
        );
        if session.is_ended() && !overtaken {
            return;
        }
        let was_up = session.routers.is_some();
        let retention =
            Sides::from_fn(|side| if was_up { session.directions[side].retention(cause) } else { Vec::new() });
        let retains = retention.iter().any(|families| !families.is_empty());
        if session.is_ended() && retains {
            return;
        }
        session.state = SessionState::Ended { cause, grace: self.now + self.timeouts.retransmission };
        session.active = self.now;
        let is_relapse = was_up && !session.routing && retains && !matches!(cause, EndCause::Replaced);
        if let Some(earlier) = self.peerings.restarting_before(session).filter(|earlier| is_relapse && *earlier != id) {
            observer.handle(session, SessionEvent::Relapsed { earlier, retention: &retention });
        }
        observer.handle(session, SessionEvent::Down { cause, retention: &retention });
        session.whole = Sides::default();
        self.peerings.leave(session, retains && session.routing);
    }

    /// We can no longer see the session. That says nothing of its routes, unless it was never shown to be real.
    pub fn lose_sight(&mut self, id: SessionId, observer: &mut impl Observer) {
        self.flush(id, observer);
        let Some(session) = self.sessions.get_mut(id) else { return };
        if !session.is_up() || !session.is_proven() {
            return self.end(id, EndCause::Forgotten, observer);
        }
        if std::mem::replace(&mut session.state, SessionState::Silent) == SessionState::Established {
            // BMP relays no KEEPALIVEs, so a quiet session was in sight for as long as its feed was.
            if session.facts().monitored.is_some() {
                session.active = self.now;
            }
            observer.handle(session, SessionEvent::Silent);
            let session = &self.sessions[id];
            let outlasts =
                |other: &Session| other.serial > session.serial && other.routing && other.active > session.active;
            let newest = self.peerings.newest_beside(session);
            let newest = newest.filter(|(serial, other)| *serial > session.heard || outlasts(&self.sessions[*other]));
            if let Some((_, newest)) = newest {
                self.replace_silent(id, newest, observer);
            }
        }
    }

    /// A SYN has passed between the ends of a peering. A speaker does not connect while its session is up.
    pub fn note_attempt(&mut self, peering: PeeringDirection) {
        for (_, id) in self.peerings.rivals(&peering.undirected()) {
            let session = &mut self.sessions[id];
            if session.state == SessionState::Silent {
                session.retried.get_or_insert(self.now);
            }
        }
    }

    /// Notices the sessions that have been quiet for too long.
    /// This is for a live sensor: a file may have been filtered, so silence in it proves nothing.
    pub fn check_hold_timers(&mut self, observer: &mut impl Observer) {
        let now = self.now;
        let quiet = |session: &&Session| {
            let overdue = session.hold_time().is_some_and(|hold_time| now - session.active > hold_time);
            session.facts().monitored.is_none()
                && (session.state == SessionState::Silent || (session.state == SessionState::Established && overdue))
        };
        let ids: Vec<SessionId> = self.sessions().filter(quiet).map(|session| session.id).collect();
        for id in ids {
            self.lose_sight(id, observer);
            let session = &self.sessions[id];
            let hold_time = session.hold_time().unwrap_or(SILENT_MEMORY);
            let memory = if observer.has_faults(id) { self.settings.paging.forget_after } else { SILENT_MEMORY };
            // The SYN may be forged, or we may have been blind until it came. So the session gets another hold time.
            if session.retried.is_some_and(|retried| now - retried > hold_time) {
                self.end(id, EndCause::Replaced, observer);
            } else if now - session.active > memory {
                self.end(id, EndCause::Forgotten, observer);
            }
        }
    }

    /// Nothing refers to the session any more.
    pub fn forget(&mut self, id: SessionId, observer: &mut impl Observer) {
        if !self.sessions.contains_key(id) {
            return;
        }
        self.end(id, EndCause::Forgotten, observer);
        self.peerings.leave(&self.sessions[id], false);
        for side in Side::BOTH {
            self.routers.leave((id, side));
        }
        self.by_connection.remove(&self.sessions[id]);
        self.sessions.remove(id);
    }
}
