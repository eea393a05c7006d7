//! Takes what happens in sessions through the rules, the tables and the alerts.

use std::sync::Arc;

use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_ebpf::maps::Facts;
use bgp_inspect_wire::{Family, RefreshMarker, Route, Side, Time, Width, requested_family};

use super::inspections::Inspections;
use super::journal::SessionJournal;
use super::log::{MessageLog, Shape};
use super::outbox::{Event, Outbox};
use super::peerings::Peerings;
use super::quoted::ReportedMessages;
use super::refreshes::{Refresh, Refreshes};
use super::senders::Senders;
use crate::alerts::{Alerts, Observed};
use crate::export::Exporter;
use crate::rib::{AdjRibId, Rib};
use crate::rules::{Check, Policy, RuleSet, Verdict};
use crate::session::{Arrival, Message, Observer, Peers, Reading, Session, SessionEvent, SessionId};
use crate::settings::Settings;

/// Of a table with several families, so many routes are looked at to tell how large a refresh must be.
const SAMPLED_ROUTES: usize = 10_000;

/// The parts that follow sessions. Each owns its state, and this passes their results on to one another.
pub struct Pipeline {
    pub policy: Policy,
    pub inspections: Inspections,
    pub rib: Rib,
    pub alerts: Alerts,
    pub peerings: Peerings,
    pub refreshes: Refreshes,
    pub senders: Senders,
    pub reported: ReportedMessages,
    pub outbox: Outbox,
    pub journal: Option<SessionJournal>,
    pub log: Option<MessageLog>,
    pub exporter: Option<Box<Exporter>>,
    pub scratch: Scratch,
}

/// Room for one UPDATE's merged path, and for a faulty one's routes and families.
#[derive(Default)]
pub struct Scratch {
    pub path: Vec<u8>,
    pub routes: Vec<Route>,
    pub families: Vec<Family>,
    /// The UPDATE's [offered](crate::rules::offered) routes, and the verdict on each unless all are clean.
    pub offered: Vec<Route>,
    pub verdicts: Vec<Verdict>,
}

impl Pipeline {
    pub fn new(settings: Arc<Settings>, timeouts: Timeouts) -> Self {
        Self {
            rib: Rib::new(settings.keeps_routes(), timeouts),
            policy: Policy::new(settings, Time::default()),
            inspections: Inspections::default(),
            alerts: Alerts::default(),
            peerings: Peerings::default(),
            refreshes: Refreshes::default(),
            senders: Senders::default(),
            reported: ReportedMessages::default(),
            outbox: Outbox::default(),
            journal: None,
            log: None,
            exporter: None,
            scratch: Scratch::default(),
        }
    }

    #[inline]
    pub fn clocks(&self) -> Clocks {
        self.rib.tables().clocks
    }

    pub fn observed(&self) -> Observed<'_> {
        Observed { rib: &self.rib, policy: &self.policy, clocks: self.clocks() }
    }

    #[inline]
    pub fn set_time(&mut self, time: Time) {
        self.rib.clocks_mut().time = time;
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

    /// Brings the alerts in line with the tables. The alerts take their place in the events, after the findings so far.
    #[inline]
    pub fn settle(&mut self) {
        if self.rib.has_findings() || self.rib.tables().has_changes() || self.alerts.is_dirty() {
            self.derive_alerts();
        }
    }

    fn derive_alerts(&mut self) {
        for finding in self.rib.take_findings() {
            self.record_cross(finding);
        }
        if self.rib.tables().has_changes() || self.alerts.is_dirty() {
            let changes = self.rib.take_changes();
            let observed = Observed { rib: &self.rib, policy: &self.policy, clocks: self.clocks() };
            for (alert, violation) in self.alerts.update(changes, observed) {
                let violation = violation.filter(|_| self.policy.settings.keeps_evidence);
                self.outbox.push(Event::Alert(Box::new(alert), violation.map(Box::new)));
            }
        }
    }

    pub fn run_checks(&mut self, until: Monotonic) {
        while self.rib.check_next(until, &self.policy) {
            self.settle();
        }
        self.settle();
    }

    pub fn sweep(&mut self, peers: &Peers) {
        for (id, family) in self.refreshes.take_done(peers, self.clocks().now) {
            if let Some(session) = peers.get(id.session) {
                self.rib.follow(session, SessionEvent::PlainRefresh(id.side, RefreshMarker::End(family)), &self.policy);
            }
        }
        self.rib.sweep(&self.policy);
        self.alerts.sweep(self.clocks());
        self.peerings.sweep(self.clocks(), false, &self.policy.settings);
        self.export(|exporter, tables, _| exporter.sweep(tables));
        self.settle();
    }

    pub fn count_traffic(&mut self, session: &Session) {
        self.peerings.count(session, self.inspections.total(session.id));
    }

    pub fn forget(&mut self, id: SessionId) {
        self.rib.remove(id, &self.policy);
        self.settle();
        self.inspections.remove(id);
        self.peerings.forget(id);
        self.refreshes.forget(id);
        self.policy.neighbors.forget(id);
        self.export(|exporter, _, _| exporter.forget(id));
        if let Some(journal) = &mut self.journal {
            journal.forget(id);
        }
    }

    /// Tells the rules, the kernel and the stored state of a session's facts or state.
    fn note_state(&mut self, session: &Session) {
        if self.policy.neighbors.note(session, &self.policy.settings) {
            self.rib.note_relationship();
        }
        if session.facts().is_collected() || self.inspections.get(session.id).is_none() {
            return;
        }
        if let Some(hint) = self.inspections.new_hint(session) {
            self.outbox.push(Event::Hint(session.facts().key(), (hint != Facts::default()).then_some(hint)));
        }
        if let Some(journal) = &mut self.journal {
            journal.note(session);
        }
    }

    /// A session that came up on the wire, with both its OPENs seen, shows which faults those no longer have.
    fn note_sound_opens(&mut self, session: &Session) {
        if session.directions.iter().all(|direction| direction.sender.open.is_some())
            && !session.restored
            && session.facts().monitored.is_none()
            && session.held() == 0
            && self.inspections.get(session.id).is_some()
        {
            let broken: RuleSet = self.inspections.findings(session.id).map(|(rule, _)| rule).collect();
            let sound = RuleSet::matching(|rule| matches!(rule.check, Check::Open(_))) - broken;
            for direction in session.directions.iter() {
                self.alerts.note_sound_open(direction, sound);
            }
        }
    }

    /// Follows a request for a route refresh, in each direction that the sensor lacks something of.
    fn note_request(&mut self, session: &Session, message: &Message<'_>) {
        let is_wanted = |family: &Family| family.has_routes() && matches!(message.arrival, Arrival::InOrder(_));
        let Some(family) = requested_family(message.bytes).filter(is_wanted) else { return };
        for id in AdjRibId::both(session.id) {
            let Some(table) = self.rib.tables().get_current(id) else { continue };
            if table.direction.may_carry(family) && !(table.completeness.has_all_faults() && table.holds_all(family)) {
                // Counting one family's routes would take a walk of the table, for each request that anyone sends.
                let is_only_family =
                    Side::BOTH.into_iter().flat_map(|side| session.families(side)).all(|other| other == family);
                let held = if is_only_family {
                    table.size().routes
                } else {
                    self.rib
                        .tables()
                        .routes(id)
                        .iter()
                        .take(SAMPLED_ROUTES)
                        .filter(|(route, _)| route.prefix.family == family)
                        .count()
                };
                let refresh = Refresh::new(session, id, id.side != message.side, held, self.clocks().now);
                self.refreshes.expect(id, family, refresh);
                self.rib.follow(
                    session,
                    SessionEvent::PlainRefresh(id.side, RefreshMarker::Begin(family)),
                    &self.policy,
                );
            }
        }
    }

    #[inline(never)]
    fn handle_other(&mut self, session: &Session, event: SessionEvent<'_>) {
        let clocks = self.clocks();
        self.rib.follow(session, event, &self.policy);
        match event {
            SessionEvent::Facts => {
                self.inspections.describe(session, &self.policy);
                self.peerings.note_facts(session, &self.policy.settings, clocks);
                self.note_state(session);
            }
            SessionEvent::Up => {
                self.peerings.note_sight(session);
                self.peerings.review(session, false, clocks);
                self.note_state(session);
                self.note_sound_opens(session);
            }
            SessionEvent::Silent => {
                self.peerings.note_sight(session);
                self.note_state(session);
            }
            SessionEvent::Down { cause, retention } => {
                self.peerings.note_kept(session, cause, retention, clocks.time);
                self.peerings.note_end(session, cause, clocks);
                self.note_state(session);
            }
            SessionEvent::Reread(read) => self.inspect_again(session, read),
            SessionEvent::Message(message) => self.inspect_message(session, message.side, message.bytes, message.time),
            SessionEvent::Passed(message) => {
                if let Some(log) = &mut self.log {
                    log.push_other(&session.directions[message.side], message);
                }
                self.peerings.note_message(session, message, clocks);
                self.note_request(session, message);
            }
            SessionEvent::Missed(side, _) | SessionEvent::Refresh(side, _) => {
                self.refreshes.cancel(AdjRibId { session: session.id, side });
            }
            SessionEvent::BadHeader(side, head, time) => {
                self.inspect_message(session, side, head, time);
                if let Some(log) = &mut self.log {
                    log.push(&session.directions[side], time, head, Shape::BadHeader, Reading::plain(Width::Four));
                }
            }
            SessionEvent::Misplaced => self.peerings.drop_misplaced(session),
            // The rest concern only the tables.
            _ => {}
        }
        self.export(|exporter, tables, settings| exporter.follow(session, event, tables, settings));
        self.settle();
    }
}

impl Observer for Pipeline {
    #[inline]
    fn handle(&mut self, session: &Session, event: SessionEvent<'_>) {
        match event {
            SessionEvent::Update(read) if self.exporter.is_none() => self.inspect_update(session, read),
            SessionEvent::Update(read) => self.inspect_and_export(session, read),
            _ => self.handle_other(session, event),
        }
    }

    #[inline]
    fn tracked(&self, session: SessionId, side: Side) -> impl Fn(u32) -> bool + Copy {
        self.rib.tables().marked_test(AdjRibId { session, side })
    }

    fn has_faults(&self, id: SessionId) -> bool {
        self.rib.tables().of(id).any(|table| table.is_current() && !table.faults().is_empty())
    }

    fn is_complete(&self, id: SessionId) -> bool {
        self.rib.tables().of(id).filter(|table| table.is_current() && table.doubt().is_none()).count() == 2
    }
}
