//! Takes what happens in sessions through the rules, the tables and the alerts.

use std::sync::Arc;

use bgp_inspect_capture::clock::{Clocks, Monotonic};
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_ebpf::maps::Facts;
use bgp_inspect_wire::nlri::{Family, Route};
use bgp_inspect_wire::path::Width;
use bgp_inspect_wire::side::{Side, Sides};
use bgp_inspect_wire::time::Time;
use slotmap::SecondaryMap;

use super::Event;
use super::findings::{FindingTotals, Inspection};
use super::log::{MessageLog, Shape};
use super::peerings::Peerings;
use super::quoted::ReportedMessages;
use super::repeats::OpenSeries;
use super::saved::SessionJournal;
use crate::alerts::{Alerts, Observed};
use crate::records::Resolution;
use crate::rib::{AdjRibId, Rib};
use crate::rules::{Check, Policy, RuleSet, Screen, is_clean};
use crate::session::{EndCause, Message, Observer, Reading, Session, SessionEvent, SessionId, SessionState};
use crate::settings::Settings;

/// What is noted of each session on its way through.
#[derive(Default)]
pub struct SessionNotes {
    pub sides: Sides<Inspection>,
    /// The rules that are reported once, and have been.
    pub already_reported: RuleSet,
    /// What the kernel has been told.
    hint: Facts,
}

pub struct Pipeline {
    pub policy: Policy,
    pub rib: Rib,
    pub alerts: Alerts,
    pub notes: SecondaryMap<SessionId, SessionNotes>,
    pub totals: FindingTotals,
    pub events: Vec<Event>,
    pub series: Option<OpenSeries>,
    pub clocks: Clocks,
    pub journal: Option<SessionJournal>,
    pub log: Option<MessageLog>,
    pub peerings: Peerings,
    pub reported: ReportedMessages,
    pub scratch: Vec<u8>,
    /// Room for a faulty UPDATE's routes and families.
    pub listed: (Vec<Route>, Vec<Family>),
}

impl Pipeline {
    pub fn new(settings: Arc<Settings>, timeouts: Timeouts) -> Self {
        Self {
            rib: Rib::new(settings.routes, timeouts),
            policy: Policy::new(settings, Time::default()),
            alerts: Alerts::default(),
            notes: SecondaryMap::new(),
            totals: FindingTotals::default(),
            events: Vec::new(),
            series: None,
            listed: Default::default(),
            clocks: Clocks::default(),
            journal: None,
            log: None,
            peerings: Peerings::default(),
            reported: ReportedMessages::default(),
            scratch: Vec::new(),
        }
    }

    pub fn observed(&self) -> Observed<'_> {
        Observed { rib: &self.rib, policy: &self.policy, clocks: self.clocks }
    }

    #[inline]
    pub fn set_clock(&mut self, now: Monotonic) {
        self.clocks.now = now;
        self.rib.set_clock(now);
    }

    #[inline]
    pub fn set_time(&mut self, time: Time) {
        self.clocks.time = time;
        self.rib.set_time(time);
        if self.policy.silences.has_expired(time) {
            self.end_silences(time);
        }
    }

    fn end_silences(&mut self, time: Time) {
        let ended = self.policy.silences.expire(time);
        // Beyond a few, one pass over all the faulty routes is less work than one for each.
        if ended.len() > 8 || ended.contains(&None) {
            self.rib.resilence(None, &self.policy);
        } else {
            for scope in ended {
                self.rib.resilence(scope, &self.policy);
            }
        }
        self.settle();
    }

    /// Brings the alerts in line with the tables. They take their place in the events, after the findings so far.
    #[inline]
    pub fn settle(&mut self) {
        if self.rib.has_findings() {
            self.rib.take_findings().into_iter().for_each(|finding| self.record_cross(finding));
        }
        if self.rib.has_changes() || self.alerts.is_dirty() {
            let changes = self.rib.take_changes();
            let transitions =
                self.alerts.update(changes, Observed { rib: &self.rib, policy: &self.policy, clocks: self.clocks });
            let kept = self.policy.settings.keeps_evidence;
            let event = |(alert, violation): (_, Option<_>)| {
                Event::Alert(Box::new(alert), violation.filter(|_| kept).map(Box::new))
            };
            self.events.extend(transitions.into_iter().map(event));
        }
    }

    pub fn run_checks(&mut self, until: Monotonic) {
        while self.rib.check_next(until, &self.policy) {
            self.settle();
        }
        self.settle();
    }

    pub fn sweep(&mut self) {
        self.rib.sweep(&self.policy);
        self.alerts.sweep(self.clocks);
        self.peerings.sweep(self.clocks, false, &self.policy.settings);
        self.settle();
    }

    pub fn forget(&mut self, id: SessionId) {
        self.rib.remove(id, &self.policy);
        self.settle();
        self.notes.remove(id);
        self.peerings.forget(id);
        self.journal.iter_mut().for_each(|journal| journal.forget(id));
    }

    fn note_facts(&mut self, session: &Session) {
        let Some(notes) = self.notes.entry(session.id).map(slotmap::secondary::Entry::or_default) else { return };
        for side in Side::BOTH {
            let direction = &session.directions[side];
            let inspection = &mut notes.sides[side];
            inspection.rules = self.policy.rules_for(direction) - notes.already_reported;
            inspection.screen = Screen::new(&self.policy, direction, inspection.rules);
        }
        self.rib.describe(session, &self.policy);
        self.peerings.note_facts(session, &self.policy.settings, self.clocks);
        self.note_state(session);
    }

    /// Tells the kernel and the stored state of a session's facts or state.
    fn note_state(&mut self, session: &Session) {
        let facts = session.facts();
        let Some(notes) = self.notes.get_mut(session.id).filter(|_| !facts.is_collected()) else { return };
        let known = Facts { kind: facts.kind as u32, width: facts.width().map_or(0, |(width, _)| width as u32) };
        // The ports of a restored session may have passed to another connection.
        let hint = match session.state {
            _ if facts.monitored.is_some() => Facts::default(),
            SessionState::Established => known,
            SessionState::Silent if notes.hint != Facts::default() => known,
            _ => Facts::default(),
        };
        if std::mem::replace(&mut notes.hint, hint) != hint {
            self.events.push(Event::Hint(facts.key(), (hint != Facts::default()).then_some(hint)));
        }
        self.journal.iter_mut().for_each(|journal| journal.note(session));
    }

    fn up(&mut self, session: &Session) {
        self.peerings.note_sight(session);
        self.peerings.review(session, false, self.clocks);
        self.rib.open(session, &self.policy);
        self.note_state(session);
        let Some(notes) = self.notes.get(session.id) else { return };
        if session.directions.iter().all(|direction| direction.sender.open.is_some())
            && !session.restored
            && session.facts().monitored.is_none()
            && session.held() == 0
        {
            let broken: RuleSet = notes.sides.iter().flat_map(|side| &side.findings).map(|(rule, _)| *rule).collect();
            let sound = RuleSet::matching(|rule| matches!(rule.check, Check::Open(_))) - broken;
            session.directions.iter().for_each(|direction| self.alerts.note_sound_open(direction, sound));
        }
    }

    #[inline(never)]
    fn handle_other(&mut self, session: &Session, event: SessionEvent<'_>) {
        let table = |side: Side| AdjRibId { session: session.id, side };
        let tables = AdjRibId::both(session.id);
        match event {
            SessionEvent::Facts => self.note_facts(session),
            SessionEvent::Up => self.up(session),
            SessionEvent::Silent => {
                self.peerings.note_sight(session);
                self.rib.describe(session, &self.policy);
                for id in tables {
                    self.rib.doubt(id, true);
                }
                self.note_state(session);
            }
            SessionEvent::Down { cause, retention } => {
                self.peerings.note_end(session, cause, self.clocks);
                let resolution =
                    if cause == EndCause::Forgotten { Resolution::Timeout } else { Resolution::SessionEnd };
                for id in tables {
                    self.rib.end(id, &retention[id.side], resolution, &self.policy);
                }
                self.note_state(session);
            }
            SessionEvent::Reconnected(earlier) => self.rib.reconnect(session, earlier, &self.policy),
            SessionEvent::Succeeds { earlier, seen } => self.rib.succeed(session, earlier, seen, &self.policy),
            SessionEvent::Missed(side, position) => {
                self.rib.doubt(table(side), false);
                self.rib.follow_gap(table(side), position);
            }
            SessionEvent::Update(read) => self.inspect_update(session, read, None),
            SessionEvent::Reread(read) => self.inspect_again(session, read),
            SessionEvent::Message(message) => self.inspect_message(session, message.side, message.bytes, message.time),
            SessionEvent::Passed(message) => {
                self.log.iter_mut().for_each(|log| log.push_other(&session.directions[message.side], message));
                self.peerings.note_message(session, message, self.clocks);
            }
            SessionEvent::BadHeader(side, head, time) => {
                self.inspect_message(session, side, head, time);
                let direction = &session.directions[side];
                let reading = Reading::plain(Width::Four);
                self.log.iter_mut().for_each(|log| log.push(direction, time, head, Shape::BadHeader, reading));
            }
            SessionEvent::Refresh(side, marker) => self.rib.refresh(table(side), marker, &self.policy),
            SessionEvent::PathIdsRevised => tables.into_iter().for_each(|id| self.rib.revise_path_ids(id)),
            SessionEvent::Cleared(side, family) => self.rib.clear(table(side), family, &self.policy),
            SessionEvent::Resending => tables.into_iter().for_each(|id| self.rib.expect_again(id)),
            SessionEvent::Resent => tables.into_iter().for_each(|id| self.rib.stop_expecting(id, &self.policy)),
            SessionEvent::Loading => self.rib.note_loading(session.id),
            SessionEvent::Misplaced => self.peerings.drop_misplaced(session),
        }
        self.settle();
    }
}

impl Observer for Pipeline {
    #[inline]
    fn handle(&mut self, session: &Session, event: SessionEvent<'_>) {
        if let SessionEvent::Update(read) = event {
            self.inspect_update(session, read, None);
        } else {
            self.handle_other(session, event);
        }
    }

    #[inline]
    fn is_clean(&mut self, session: &Session, message: &Message<'_>, width: Width) -> bool {
        let table = AdjRibId { session: session.id, side: message.side };
        let Some((notes, of_interest)) = self.notes.get(session.id).zip(self.rib.interest(table)) else { return false };
        let Inspection { screen, rules, .. } = &notes.sides[message.side];
        let passes = screen.passes(message.bytes, width, of_interest);
        debug_assert!(!passes || is_clean(&self.policy, &session.directions[message.side], *rules, message, width));
        if passes && let Some(log) = &mut self.log {
            log.push(
                &session.directions[message.side],
                message.time,
                message.bytes,
                Shape::Message,
                Reading::plain(width),
            );
        }
        passes
    }

    fn has_faults(&self, id: SessionId) -> bool {
        self.rib.has_faults(id)
    }
}
