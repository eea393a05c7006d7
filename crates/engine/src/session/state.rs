//! One BGP session: its state, its counts, and what its messages teach about it.

use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::tcp::Position;
use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_wire::capability::Revision;
use bgp_inspect_wire::{Family, Side, Sides, Time};

use super::event::{Arrival, EndCause, Message, SessionEvent, SessionId};
use super::facts::{Direction, InferenceEvidence};
use super::hold::HoldQueue;
use super::inference::Inference;
use super::routers::RouterId;
use super::speaker::Speaker;
use crate::records::{MessageCounts, Source};
use crate::settings::Settings;

/// The silence after which a session with no known hold time is no longer taken to be alive.
const ASSUMED_HOLD_TIME: Duration = Duration::from_mins(15);
/// Allowed beyond the hold time.
const HOLD_SLACK: Duration = Duration::from_secs(30);
/// How long a silent session with no faults is remembered, so that its facts are still known if it shows again.
pub(super) const SILENT_MEMORY: Duration = Duration::from_hours(1);
/// An inference needs three UPDATEs, and there is one for the kind, the width and each family.
const MAX_INFERENCE_EVIDENCE: usize = 48;

/// The stage after this one.
pub trait Observer {
    fn handle(&mut self, session: &Session, event: SessionEvent<'_>);
    /// A test of a prefix's fingerprint, for the one walk over an UPDATE's prefixes. False means that the direction
    /// has no fault in that prefix.
    fn tracked(&self, id: SessionId, side: Side) -> impl Fn(u32) -> bool + Copy;
    /// Whether faults stand on a session, which makes it more worth remembering.
    fn has_faults(&self, id: SessionId) -> bool;
    /// Whether both of a session's tables are known in full.
    fn is_complete(&self, id: SessionId) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionState {
    Opening,
    Established,
    /// The session was established, and has not been seen for its hold time, or since the sensor started.
    Silent,
    /// Until `grace`, the other side's messages are only what was still on its way.
    Ended {
        cause: EndCause,
        grace: Monotonic,
    },
}

#[derive(Debug)]
pub struct Session {
    pub id: SessionId,
    /// Sessions are numbered in the order that they began, and keep their number across a restart.
    pub serial: u64,
    pub directions: Sides<Arc<Direction>>,
    /// Known once the session has been established.
    pub routers: Option<Sides<RouterId>>,
    pub state: SessionState,
    pub messages: Sides<MessageCounts>,
    pub gaps: Sides<u64>,
    /// For each direction, whether every message since the sender's OPEN was seen.
    pub whole: Sides<bool>,
    /// Whether table dumps give the session's routes.
    pub dumped: bool,
    pub first: Time,
    pub last: Time,
    pub first_to_open: Option<Side>,
    /// The clock when we first knew of the session.
    pub began: Monotonic,
    /// The clock when the session was last seen, and the serial of the newest session at that time.
    pub active: Monotonic,
    pub(super) heard: u64,
    /// The clock at each side's latest message.
    pub spoke: Sides<Option<Monotonic>>,
    /// Whether the session comes from the stored state.
    pub restored: bool,
    /// Whether the session has sent an UPDATE, which only the winner of a collision does.
    pub(super) routing: bool,
    /// When the ends were first seen trying to connect again, while the session was silent.
    pub(super) retried: Option<Monotonic>,
    pub(super) positions: Sides<Position>,
    pub(super) inference: Inference,
    pub(super) queue: HoldQueue,
}

impl Session {
    pub(super) fn new(id: SessionId, serial: u64, direction: Direction, clocks: Clocks) -> Self {
        let reversed = direction.reversed();
        Self {
            id,
            serial,
            directions: Sides::seen_from(direction.side, Arc::new(direction), Arc::new(reversed)),
            routers: None,
            state: SessionState::Opening,
            messages: Sides::default(),
            gaps: Sides::default(),
            whole: Sides::default(),
            dumped: false,
            first: clocks.time,
            last: clocks.time,
            first_to_open: None,
            began: clocks.now,
            active: clocks.now,
            heard: serial,
            spoke: Sides::default(),
            restored: false,
            routing: false,
            retried: None,
            positions: Sides::default(),
            inference: Inference::default(),
            queue: HoldQueue::default(),
        }
    }

    /// The session's facts, as seen from the first side.
    #[inline]
    pub fn facts(&self) -> &Arc<Direction> {
        &self.directions[Side::First]
    }

    pub fn speaker(&self, side: Side) -> &Speaker {
        &self.directions[side].sender
    }

    #[inline]
    pub fn is_ended(&self) -> bool {
        matches!(self.state, SessionState::Ended { .. })
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, SessionState::Established | SessionState::Silent)
    }

    /// A KEEPALIVE from one end is not enough, as the other may yet refuse that end's OPEN.
    pub fn is_established(&self) -> bool {
        let confirms = |side: Side| self.messages[side].keepalive != 0 || self.speaker(side).open.is_none();
        self.is_up() && (self.restored || Side::BOTH.into_iter().all(confirms) || self.facts().is_recorded())
    }

    pub fn message_count(&self) -> u64 {
        self.messages.iter().map(MessageCounts::total).sum()
    }

    /// `newest` is the serial of the newest session.
    #[inline]
    pub(super) fn note_message(&mut self, message: &Message<'_>, now: Monotonic, newest: u64) {
        self.messages[message.side].count(message.kind());
        self.last = message.time;
        self.active = now;
        self.spoke[message.side] = Some(now);
        self.heard = newest;
        if let Arrival::InOrder(position) = message.arrival {
            self.positions[message.side] = position;
        }
    }

    /// Whether the session has said more than one forged segment would.
    pub fn is_proven(&self) -> bool {
        self.restored
            || self.facts().monitored.is_some()
            || self.messages.iter().all(|counts| counts.total() != 0)
            || self.message_count() > 2
    }

    /// The end that connected has the higher port.
    pub fn connecting_side(&self) -> Side {
        Side::BOTH.into_iter().rev().max_by_key(|side| self.speaker(*side).port).unwrap_or(Side::First)
    }

    /// The shorter of the hold times in the OPENs that were seen, in seconds.
    pub fn offered_hold_time(&self) -> Option<u16> {
        Side::BOTH.into_iter().filter_map(|side| Some(self.speaker(side).open.as_ref()?.hold_time)).min()
    }

    /// How long the session can be silent and still be alive. A hold time of 0 means for ever.
    pub(super) fn hold_time(&self) -> Option<Duration> {
        match self.offered_hold_time() {
            Some(0) => None,
            Some(seconds) => Some(Duration::from_secs(seconds.into()) + HOLD_SLACK),
            None => Some(ASSUMED_HOLD_TIME),
        }
    }

    pub fn add_path(&self, side: Side, family: Family) -> Option<(bool, Source)> {
        self.inference.add_path(&self.directions[side], family)
    }

    /// The families that one direction offered, or was seen to use.
    pub fn families(&self, side: Side) -> Vec<Family> {
        self.inference.families(&self.directions[side])
    }

    pub fn held(&self) -> usize {
        self.queue.waiting.len()
    }

    /// The bytes of messages that the session keeps.
    #[inline]
    pub fn buffered(&self) -> usize {
        let facts = self.facts();
        let opens = [&facts.sender, &facts.receiver].into_iter().flat_map(|end| &end.open).map(|open| open.bytes.len());
        self.queue.bytes
            + opens.chain(facts.inference_evidence.iter().map(|evidence| evidence.message.len())).sum::<usize>()
    }

    /// Changes what has been seen, and derives the facts again.
    pub(super) fn learn(&mut self, settings: &Settings, change: impl FnOnce(&mut Direction)) {
        let mut facts = Direction::clone(self.facts());
        facts.inferred_external = self.inference.is_external();
        facts.inferred_width = self.inference.width();
        change(&mut facts);
        let facts = facts.resolved(settings);
        let reversed = facts.reversed();
        self.directions = Sides([facts, reversed].map(Arc::new));
    }

    /// Takes in what an UPDATE has just been counted for, and returns whether the facts have changed.
    /// An UPDATE that is `telling` of the boundary is always kept, as there are three of those at most.
    pub(super) fn learn_from(&mut self, side: Side, message: &[u8], telling: bool, settings: &Settings) -> bool {
        let facts = self.facts();
        let settled =
            (self.inference.is_external(), self.inference.width()) != (facts.inferred_external, facts.inferred_width);
        let kept = telling || (!facts.is_recorded() && facts.inference_evidence.len() < MAX_INFERENCE_EVIDENCE);
        if settled || kept {
            let evidence = kept.then(|| InferenceEvidence { side, message: message.to_vec() });
            self.learn(settings, |facts| {
                facts.inference_evidence = facts.inference_evidence.iter().cloned().chain(evidence).collect();
            });
        }
        settled || kept
    }

    /// Applies a CAPABILITY message.
    pub(super) fn revise(&mut self, side: Side, message: &[u8], settings: &Settings) {
        let revisions = Revision::parse(message);
        if revisions.iter().any(|revision| revision.changes_add_path()) {
            self.inference.revise_add_path();
        }
        self.learn(settings, |facts| {
            if let Some(open) = &mut facts.speaker_mut(side).open {
                for revision in &revisions {
                    Arc::make_mut(open).capabilities.revise(*revision);
                }
            }
            // A capability that is turned on and off for ever takes two places.
            let evidence = InferenceEvidence { side, message: message.to_vec() };
            let earlier = facts.inference_evidence.iter().filter(|earlier| **earlier != evidence);
            let excess = (earlier.clone().count() + 1).saturating_sub(2 * MAX_INFERENCE_EVIDENCE);
            facts.inference_evidence = earlier.skip(excess).chain([&evidence]).cloned().collect();
        });
    }
}
