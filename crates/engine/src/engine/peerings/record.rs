//! What is known of each peering, within a limit, and which records have yet to be stored.

use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::{Family, Side, Time};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::ailments::{Blockage, Rival};
use super::changes::Unsaved;
use super::explanations::Signing;
use super::speakers::SpeakerNotes;
use super::traffic::Traffic;
use crate::limit::{Limit, LimitCounts};
use crate::records::{Cause, Ends, PeeringStanding, PeeringState};
use crate::session::{Direction, PeeringDirection, REPORTER, SessionId};
use crate::settings::Settings;

/// How many peerings may have tried and never had a session, and how long one of those is remembered.
const MAX_STRANGERS: usize = 10_000;
const STRANGER_MEMORY: Duration = Duration::from_hours(1);

/// A failure's cause, and the codes of its NOTIFICATION.
type FailureKind = (Option<Cause>, [u8; 2]);

/// The Cease that a peering's last session ended with.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Cease {
    pub by: IpAddr,
    /// Whether one of our routers sent it.
    pub ours: bool,
    /// Whether it says that the session is to stay down: a shutdown, or a neighbour that was removed.
    pub lasting: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeeringRecord {
    pub key: PeeringDirection,
    /// From the neighbour to our end, where only one is ours.
    pub ends: Ends,
    pub host_name: Option<String>,
    #[serde(skip)]
    pub relationship: Option<Role>,
    /// In the order of the key.
    #[serde(default)]
    pub(super) speakers: [SpeakerNotes; 2],
    pub(super) state: PeeringState,
    pub(super) since: Time,
    pub(super) since_known: bool,
    pub(super) flaps: u64,
    pub(super) last_error: Option<String>,
    pub(super) last_cause: Option<Cause>,
    /// Why the peering last went down, if that raised an alert.
    pub(super) outage: Option<String>,
    /// The peering was ended on purpose, and it is an outage if it does not come back.
    #[serde(default)]
    pub(super) awaited: bool,
    #[serde(default)]
    pub(super) cease: Option<Cease>,
    #[serde(default)]
    pub traffic: Traffic,
    /// The change that each kind of failure since then is folded into, and the time of the latest.
    pub(super) failures: Vec<(FailureKind, u64)>,
    pub(super) tried: Time,
    #[serde(skip)]
    pub(super) sessions: usize,
    /// The sessions that hold the peering up and that BMP reports.
    #[serde(skip)]
    pub(super) reported: Vec<SessionId>,
    /// How each end signed its unanswered SYNs.
    #[serde(skip)]
    pub(super) signatures: [Signing; 2],
    /// A session has worked although its ends' TTLs look like TTL security at one of them.
    #[serde(default)]
    pub(super) has_unlike_ttls: bool,
    #[serde(skip)]
    pub(super) blockage: Option<Blockage>,
    #[serde(skip)]
    pub(super) rival: Option<Rival>,
    /// Each end whose routes the other has kept through the last session's end: in which family, and until when.
    #[serde(skip)]
    pub(super) kept: Vec<(IpAddr, Family, Time)>,
}

impl PeeringRecord {
    /// Whether the two ends have only tried to connect, which anyone can make them seem to.
    pub(super) fn is_stranger(&self) -> bool {
        self.state == PeeringState::Failing && self.flaps == 0
    }

    /// The sessions that BMP reports, if they are all that hold the peering up.
    pub fn held_only_by_reports(&self) -> Option<&[SessionId]> {
        (self.sessions <= self.reported.len().max(1)).then_some(&self.reported)
    }

    pub fn standing(&self, time: Time) -> PeeringStanding {
        let Self { state, since, since_known, flaps, last_cause, .. } = *self;
        let stall = self.blockage.as_ref().and_then(|blockage| blockage.stall);
        let (state, since, since_known) =
            stall.map_or((state, since, since_known), |(since, _)| (PeeringState::Stalled, since, true));
        PeeringStanding {
            state,
            since,
            since_known,
            seconds: (time - since).as_secs(),
            flaps,
            last_cause,
            last_error: self.last_error.clone(),
        }
    }

    pub(super) fn describe(&mut self, facts: &Direction, settings: &Settings) {
        for side in Side::BOTH {
            self.speaker_mut(facts.speaker(side).address).learn(facts, side);
        }
        if facts.monitored.is_some() && self.sessions > 1 && self.ends.src_as.is_some() {
            return;
        }
        let nearness = |side: Side| {
            let end = facts.speaker(side);
            let reports = facts.monitored.is_some() && side == REPORTER;
            (end.reported.local.is_some(), end.reported.collector.is_some() || reports, end.is_ours(settings))
        };
        let rank = |side: Side| (nearness(side), facts.speaker(side).address);
        let reversed = (rank(facts.side) > rank(facts.side.other())).then(|| facts.reversed());
        let inward = reversed.as_ref().unwrap_or(facts);
        let ends = Ends::of_session(inward);
        if self.ends.src != ends.src && nearness(Side::First) != nearness(Side::Second) {
            self.ends = self.ends.reversed();
            self.host_name = None;
        }
        // A session that was joined late knows less than an earlier one of the same peering did.
        if ends.src_as.is_some() || self.ends.src_as.is_none() {
            self.ends = ends;
            self.relationship = facts.relationship();
            self.host_name =
                inward.sender.host_name().or_else(|| self.host_name.take().filter(|_| inward.sender.open.is_none()));
        }
    }

    pub fn speaker(&self, address: IpAddr) -> &SpeakerNotes {
        &self.speakers[usize::from(address != self.key.src)]
    }

    pub(super) fn speaker_mut(&mut self, address: IpAddr) -> &mut SpeakerNotes {
        &mut self.speakers[usize::from(address != self.key.src)]
    }
}

#[derive(Default)]
pub(super) struct Records {
    /// By [`PeeringDirection::undirected`].
    pub all: HashMap<PeeringDirection, PeeringRecord>,
    /// How many peerings are [strangers](PeeringRecord::is_stranger).
    pub strangers: usize,
    pub unsaved: Unsaved<PeeringDirection>,
}

impl Records {
    pub fn restore(&mut self, peerings: Vec<PeeringRecord>) {
        self.all = peerings.into_iter().map(|peering| (peering.key.clone(), peering)).collect();
        self.strangers = self.all.values().filter(|peering| peering.is_stranger()).count();
        self.unsaved.start();
    }

    /// Makes sure that a peering is known, and returns its key. A new one is a stranger.
    pub fn admit(
        &mut self,
        facts: &Direction,
        time: Time,
        settings: &Settings,
        limits: &mut LimitCounts,
    ) -> PeeringDirection {
        let key = facts.peering().undirected();
        if self.all.contains_key(&key) {
            return key;
        }
        if self.strangers >= MAX_STRANGERS
            || self.all.len() >= settings.limits.connections.max(MAX_STRANGERS) + MAX_STRANGERS
        {
            self.make_room(limits);
        }
        let mut peering = PeeringRecord {
            key: key.clone(),
            ends: Ends::of_session(facts),
            host_name: None,
            relationship: None,
            speakers: Default::default(),
            state: PeeringState::Failing,
            since: time,
            since_known: true,
            flaps: 0,
            last_error: None,
            last_cause: None,
            outage: None,
            awaited: false,
            cease: None,
            traffic: Traffic::default(),
            failures: Vec::new(),
            tried: time,
            sessions: 0,
            reported: Vec::new(),
            signatures: Default::default(),
            has_unlike_ttls: false,
            blockage: None,
            rival: None,
            kept: Vec::new(),
        };
        peering.describe(facts, settings);
        self.strangers += 1;
        self.all.insert(key.clone(), peering);
        key
    }

    /// Forgets a batch of the peerings that are not up: strangers first, and then the ones that alert about nothing.
    fn make_room(&mut self, limits: &mut LimitCounts) {
        let worth = |peering: &PeeringRecord| {
            (!peering.is_stranger(), peering.outage.is_some(), peering.tried, peering.key.clone())
        };
        let mut idle: Vec<_> = self.all.values().filter(|peering| peering.sessions == 0).map(worth).collect();
        idle.sort_unstable();
        for (.., key) in idle.into_iter().take(MAX_STRANGERS / 8) {
            self.remove(&key);
            limits.reach(Limit::Peerings);
        }
    }

    pub fn remove(&mut self, key: &PeeringDirection) {
        self.strangers -= usize::from(self.all.remove(key).is_some_and(|peering| peering.is_stranger()));
        self.unsaved.note(key);
    }

    /// Forgets the peerings that have had neither a session nor an attempt for too long.
    pub fn prune(&mut self, time: Time, settings: &Settings) {
        let is_old = |peering: &&PeeringRecord| match peering.state {
            PeeringState::Up => peering.sessions == 0,
            _ if peering.is_stranger() => time - peering.tried > STRANGER_MEMORY,
            _ => time - peering.tried > settings.paging.forget_after,
        };
        for key in self.all.values().filter(is_old).map(|peering| peering.key.clone()).collect::<Vec<_>>() {
            self.remove(&key);
        }
    }
}
