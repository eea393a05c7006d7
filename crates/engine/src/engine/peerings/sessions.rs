//! What each session means for its peering.

use std::sync::Arc;

use bgp_inspect_capture::Clocks;
use bgp_inspect_capture::tcp::Ttl;
use bgp_inspect_wire::words::join;
use bgp_inspect_wire::{Family, Notification, Side, Sides, Time, header};

use super::Peerings;
use super::ailments::hold_time;
use super::changes::change;
use super::explanations::{both_identifiers, dropped_routes, ending, ttl_security};
use super::failures::FailedAttempt;
use super::life::{Farewell, Life};
use super::record::Cease;
use super::silence::{Liveness, Outlook};
use crate::records::{Cause, ChangeKind, PeeringChange, PeeringState};
use crate::session::{EndCause, Message, PeeringDirection, Retention, Session, SessionId, SessionState};
use crate::settings::Settings;

/// Whether an end is the router that we watch from, or if neither is, whether it is in our AS.
fn is_ours(session: &Session, side: Side, settings: &Settings) -> bool {
    let is_near = |side: Side| session.facts().is_near(side);
    if is_near(side) == is_near(side.other()) { session.speaker(side).is_ours(settings) } else { is_near(side) }
}

impl Peerings {
    /// All that is noted of a session hangs on its `Life`, so there is none while peerings are ignored.
    pub(super) fn life(&mut self, id: SessionId) -> Option<&mut Life> {
        self.lives.entry(id).filter(|_| !self.ignored).map(slotmap::secondary::Entry::or_default)
    }

    pub fn forget(&mut self, id: SessionId) {
        self.lives.remove(id);
    }

    pub fn note_facts(&mut self, session: &Session, settings: &Arc<Settings>, clocks: Clocks) {
        self.settings = Arc::clone(settings);
        self.attempts.settle(session.facts().key());
        if session.facts().monitored.is_some() && session.is_up() {
            self.follow_move(session);
            self.review(session, false, clocks);
        }
        let key = self.lives.get(session.id).and_then(|life| life.holds.as_ref());
        if let Some(peering) = key.and_then(|key| self.records.all.get_mut(key)) {
            peering.describe(session.facts(), settings);
        }
    }

    /// Takes a message that is no UPDATE.
    pub fn note_message(&mut self, session: &Session, message: &Message<'_>, clocks: Clocks) {
        let Some(found) = Notification::parse(message.bytes).filter(|_| message.kind() == header::NOTIFICATION) else {
            let key = self.lives.get(session.id).and_then(|life| life.holds.as_ref());
            if let Some(rival) = key.and_then(|key| self.records.all.get_mut(key)?.rival.as_mut()) {
                rival.hear(session.speaker(message.side).address);
            }
            return self.review(session, false, clocks);
        };
        if let Some(life) = self.life(session.id) {
            life.farewells[message.side] = Some(Farewell {
                text: found.to_string(),
                codes: [found.code, found.subcode],
                is_cease: found.is_cease(),
                chosen: found.is_chosen(),
                refuses: found.refuses_connection(),
                returns: found.promises_return(),
            });
        }
    }

    /// Notices that a session is established. `routing` says that it has sent an UPDATE.
    pub fn review(&mut self, session: &Session, routing: bool, clocks: Clocks) {
        if session.restored && self.lives.get(session.id).is_none_or(|life| life.report.is_none()) {
            self.note_sight(session);
        }
        let is_over = |life: &Life| life.hush.overdue || life.report.is_some_and(|report| report.outdated);
        let is_news = self.life(session.id).is_some_and(|life| life.holds.is_none() && !is_over(life));
        if !is_news
            || session.dumped
            || session.facts().is_only_a_view()
            || !(session.is_established() || (routing && session.is_up()))
        {
            return;
        }
        let facts = session.facts();
        let key = self.records.admit(facts, clocks.time, &self.settings, &mut self.limits);
        let (Some(peering), Some(life)) = (self.records.all.get_mut(&key), self.lives.get_mut(session.id)) else {
            return;
        };
        // Of a session from before a restart, nothing is known until it is heard.
        if session.state == SessionState::Silent && peering.state != PeeringState::Up && !peering.is_stranger() {
            return;
        }
        life.holds = Some(key.clone());
        life.was_up = true;
        peering.sessions += 1;
        peering.reported.extend(life.report.map(|_| session.id));
        peering.describe(facts, &self.settings);
        if peering.state != PeeringState::Up {
            let opened = session.first_to_open.is_some()
                || (facts.monitored.is_none() && session.whole.iter().any(|whole| *whole));
            let seen = (opened && !session.restored) || !peering.is_stranger() || !peering.failures.is_empty();
            self.come_up(&key, session, seen, clocks.time);
        }
    }

    fn come_up(&mut self, key: &PeeringDirection, session: &Session, seen: bool, time: Time) {
        let Some(peering) = self.records.all.get_mut(key) else { return };
        self.records.strangers -= usize::from(peering.is_stranger());
        // A feed begins with a Peer Up for each session, however old.
        let is_first_report = session.facts().monitored.is_some() && peering.is_stranger();
        peering.state = PeeringState::Up;
        peering.since = time;
        peering.since_known = seen && !is_first_report;
        peering.awaited = false;
        peering.cease = None;
        peering.failures.clear();
        peering.signatures = Default::default();
        let kept = std::mem::take(&mut peering.kept);
        let dropped = session.directions.iter().find_map(|direction| {
            let own = kept.iter().filter(|(end, _, until)| *end == direction.sender.address && time <= *until);
            dropped_routes(direction, &own.map(|(_, family, _)| *family).collect::<Vec<Family>>())
        });
        if seen {
            let hold_time = session.offered_hold_time().map(|seconds| format!(", with a hold time of {seconds} s"));
            let note = dropped.as_ref().map_or(String::new(), |dropped| format!("; {dropped}"));
            let message = format!("the session is established{}{note}", hold_time.unwrap_or_default());
            self.changes.add(
                change(&session.directions[session.connecting_side()], ChangeKind::Up, None, message, time),
                false,
            );
        }
        if let Some((error, dropped)) = peering.last_error.as_mut().zip(dropped) {
            *error = format!("{error}; {dropped}");
        }
        self.records.unsaved.note(key);
    }

    pub fn check_silence(&mut self, session: &Session, outlook: Outlook<impl FnOnce() -> bool>, clocks: Clocks) {
        let Some(mut hush) = self.life(session.id).map(|life| life.hush) else { return };
        let liveness = hush.check(session, &self.sockets, outlook, clocks);
        // A sender that is held up is silent for a known reason, as long as its receiver is not.
        let is_held_up = || self.get(session.facts()).is_some_and(|peering| peering.blockage.is_some());
        if !matches!(liveness, Liveness::Alive) && is_held_up() && clocks.now - session.active <= hold_time(session) {
            return;
        }
        self.lives[session.id].hush = hush;
        match liveness {
            Liveness::Alive => self.review(session, false, clocks),
            Liveness::NoNews => {}
            Liveness::Ended { side, message } => {
                let direction = &session.directions[side];
                self.outdate_reports(&direction.peering().undirected(), None, None);
                if let Some((key, false)) = self.let_go(session.id) {
                    let message = join([message].into_iter().chain(self.blame_ttl(session)), "; ");
                    let down = change(direction, ChangeKind::Down, Some(Cause::Silence), message, clocks.time);
                    self.go_down(&key, down, self.is_proven(session));
                }
            }
        }
    }

    /// A session that seemed to be up has ended. TTL security at one end can let the first OPEN through and drop the
    /// KEEPALIVE after it, so unlike TTLs are harmless only if that end has sent routes, or the session has lasted.
    fn blame_ttl(&mut self, session: &Session) -> Option<String> {
        let ends = Side::BOTH.map(|side| session.speaker(side).address);
        let ttls = self.attempts.ttls(ends);
        let strict = if ttls[0] == Some(Ttl::Most) { Side::First } else { Side::Second };
        let has_worked = session.messages[strict].update != 0
            || session.first_to_open.is_none()
            || session.last - session.first > 3 * hold_time(session);
        let cause = ttl_security(ends, ttls);
        let peering = self.records.all.get_mut(&session.facts().peering().undirected())?;
        peering.has_unlike_ttls = cause.is_some() && has_worked;
        cause.filter(|_| !has_worked)
    }

    /// Whether a session is more than a forgery could be.
    fn is_proven(&self, session: &Session) -> bool {
        let was_own = self.lives.get(session.id).is_some_and(|life| life.hush.own.is_some());
        session.is_proven() || was_own || self.sockets.own_side(session).is_some()
    }

    /// Says that a peering is down, and returns the number of that change.
    fn go_down(&mut self, key: &PeeringDirection, mut down: PeeringChange, proven: bool) -> Option<u64> {
        let peering = self.records.all.get_mut(key)?;
        if let Some(blockage) = peering.blockage.take() {
            down.message = format!("{}; {}", down.message, blockage.text);
        }
        peering.rival = None;
        self.records.strangers -= usize::from(peering.is_stranger());
        peering.state = if down.deliberate { PeeringState::Shutdown } else { PeeringState::Down };
        peering.since = down.time;
        peering.since_known = true;
        peering.tried = down.time;
        peering.flaps += 1;
        peering.last_error = Some(down.message.clone());
        peering.last_cause = down.cause;
        peering.outage = (proven && !down.deliberate).then(|| down.message.clone());
        self.records.unsaved.note(key);
        Some(self.changes.add(down, false))
    }

    /// Returns the peering that a session held up, and whether another still does.
    pub(super) fn let_go(&mut self, id: SessionId) -> Option<(PeeringDirection, bool)> {
        let key = self.lives.get_mut(id)?.holds.take()?;
        let peering = self.records.all.get_mut(&key)?;
        peering.sessions -= 1;
        peering.reported.retain(|other| *other != id);
        Some((key, peering.sessions != 0))
    }

    /// A session has ended, and each end's routes in these families are kept for a time.
    pub fn note_kept(&mut self, session: &Session, cause: EndCause, retention: &Sides<Vec<Retention>>, time: Time) {
        let Some(peering) = self.records.all.get_mut(&session.facts().peering().undirected()) else { return };
        let of_side = |side: Side| {
            let kept = move |kept: &Retention| {
                (session.speaker(side).address, kept.family, time + kept.restart_time + kept.long_lived_time)
            };
            retention[side].iter().filter(move |_| session.messages[side].update > 1).map(kept)
        };
        if self.lives.get(session.id).is_some_and(|life| life.holds.is_some()) {
            // The end that closed is the one that went away, and the other only helps.
            let went = |side: &Side| !matches!(cause, EndCause::Closed(by) if by != *side);
            peering.kept = Side::BOTH.into_iter().filter(went).flat_map(of_side).collect();
        }
    }

    pub fn note_end(&mut self, session: &Session, cause: EndCause, clocks: Clocks) {
        let is_reported = session.facts().monitored.is_some();
        if session.facts().is_only_a_view() {
            return;
        }
        if let Some(key) =
            self.lives.get(session.id).and_then(|life| life.holds.clone()).filter(|_| cause != EndCause::Forgotten)
        {
            self.outdate_reports(&key, Some(session.id), Some(session.facts().connection()));
        }
        let held = self.let_go(session.id);
        let Some(life) = self.life(session.id) else { return };
        let farewell = if let EndCause::Notification { by, .. } = cause { life.farewells[by].clone() } else { None };
        let closed = life.closed.take();
        let was_up = life.was_up;
        let mut down = ending(session, cause, farewell.as_ref(), &self.attempts, clocks.time);
        let ttl = (held.is_some() || closed.is_some()).then(|| self.blame_ttl(session)).flatten();
        if let Some(ttl) = ttl.filter(|_| farewell.as_ref().is_none_or(|farewell| farewell.codes[0] == 4)) {
            down.message = format!("{}; {ttl}", down.message);
        }
        let proven = self.is_proven(session);
        let key = session.facts().peering().undirected();
        let ends_peering = held.is_some() || closed.is_some() || !self.records.all.contains_key(&key);
        let closed = match (held, cause) {
            (Some((key, false)), EndCause::Forgotten) => return self.records.remove(&key),
            (Some((key, false)), _) => self.go_down(&key, down, proven),
            (Some((key, true)), EndCause::Replaced) if !is_reported => {
                self.go_down(&key, PeeringChange { time: session.last, ..down }, proven && !session.restored);
                return self.come_up(&key, session, true, clocks.time);
            }
            (None, EndCause::Notification { .. }) if closed.is_some() => {
                self.correct(&key, closed, down);
                None
            }
            (Some(_), _) | (_, EndCause::Forgotten | EndCause::Replaced) => None,
            (None, _) if was_up || session.dumped => None,
            (None, _) if self.records.all.get(&key).is_some_and(|peering| peering.state == PeeringState::Up) => {
                if session.message_count() != 0 && !session.facts().is_recorded() {
                    self.note_rejection(session, &down);
                }
                None
            }
            // The session was up before we looked, and its end is all that we saw of it.
            (None, _)
                if session.first_to_open.is_none()
                    && farewell.as_ref().map_or(is_reported, |farewell| !farewell.refuses)
                    && !self.records.all.contains_key(&key) =>
            {
                let key = self.records.admit(session.facts(), clocks.time, &self.settings, &mut self.limits);
                self.go_down(&key, down, self.sockets.own_side(session).is_some())
            }
            (None, _) => return self.note_failed_session(session, down, farewell.as_ref(), clocks),
        };
        if let (EndCause::Notification { by, .. }, Some(Farewell { is_cease: true, chosen, returns, .. })) =
            (cause, farewell)
            && let Some(peering) = self.records.all.get_mut(&key)
            && ends_peering
            && peering.state != PeeringState::Up
        {
            let ours = is_ours(session, by, &self.settings);
            let lasting = chosen && !returns;
            peering.cease = Some(Cease { by: session.speaker(by).address, ours, lasting });
            peering.awaited |= proven && peering.state == PeeringState::Shutdown && !(ours && lasting);
        }
        if let Some(life) = self.life(session.id) {
            life.closed = closed;
        }
    }

    fn note_failed_session(
        &mut self,
        session: &Session,
        down: PeeringChange,
        farewell: Option<&Farewell>,
        clocks: Clocks,
    ) {
        let likeness = farewell.map_or([0; 2], |farewell| farewell.codes);
        // One of two connections must lose (RFC 4271 §6.8).
        if likeness == [6, 7] || session.message_count() == 0 {
            return;
        }
        let (src, dst) = (down.ends.src, down.ends.dst);
        let closes = || {
            format!(
                "{src} closes the connection before it is established: it may not know {dst} as a neighbour, or hold it idle"
            )
        };
        let message = if farewell.is_some() { down.message } else { closes() };
        // Any other NOTIFICATION shows that the OPEN has arrived.
        let is_unheard =
            matches!(likeness, [0 | 4, _]) && !self.get(session.facts()).is_some_and(|peering| peering.has_unlike_ttls);
        let shown = ttl_security([src, dst], self.attempts.ttls([src, dst])).filter(|_| is_unheard);
        let message = match shown.or_else(|| both_identifiers(session, &self.settings)) {
            Some(cause) => format!("{message}; {cause}"),
            None => message,
        };
        let change = PeeringChange { event: ChangeKind::Failing, message, ..down };
        let failure = FailedAttempt {
            direction: session.facts().as_ref().clone(),
            change,
            signing: Default::default(),
            likeness,
        };
        self.doubtful.add(failure, clocks.now, &mut self.limits);
    }

    /// The NOTIFICATION that a close overtook gives the real reason.
    fn correct(&mut self, key: &PeeringDirection, closed: Option<u64>, down: PeeringChange) {
        let Some(earlier) = closed.and_then(|id| self.changes.amend(id, true)) else { return };
        if let Some(peering) = self.records.all.get_mut(key).filter(|peering| peering.state == PeeringState::Down) {
            peering.state = if down.deliberate { PeeringState::Shutdown } else { PeeringState::Down };
            peering.outage = peering.outage.as_ref().filter(|_| !down.deliberate).map(|_| down.message.clone());
            peering.last_error = Some(down.message.clone());
            peering.last_cause = down.cause;
        }
        *earlier = PeeringChange { time: earlier.time, id: earlier.id, ..down };
        self.records.unsaved.note(key);
    }
}
