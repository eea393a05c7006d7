//! How each peering fares over its connections: when it came up, why it went down, and what keeps it from coming back.

mod attempts;
pub mod changes;
mod failures;
mod life;
mod reported;
mod silence;
mod speakers;

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use attempts::Attempts;
use bgp_inspect_capture::clock::{Clocks, Monotonic};
use bgp_inspect_capture::tcp::Segment;
use bgp_inspect_wire::side::Side;
use bgp_inspect_wire::time::Time;
use changes::ChangeLog;
use failures::{FailedAttempt, Signing};
use foldhash::HashMap;
use life::Life;
use serde::{Deserialize, Serialize};
pub use silence::Outlook;
use slotmap::SecondaryMap;
pub use speakers::SpeakerNotes;

use crate::limit::{Limit, LimitCounts};
use crate::records::{Cause, ChangeKind, Ends, PeeringChange, PeeringStanding, PeeringState};
use crate::session::{Direction, PeeringDirection, REPORTER, SessionId, Speaker};
use crate::settings::Settings;

/// How many may have tried and never had a session, and how long one of those is remembered.
const MAX_STRANGERS: usize = 10_000;
const STRANGER_MEMORY: Duration = Duration::from_hours(1);
/// An outage outlasts itself by this much, so that a short one is seen.
const OUTAGE_LINGER: Duration = Duration::from_secs(2);
/// How long a peering that was reset may take to return: if its attempts are seen to fail, and if none is seen, which is
/// the usual `ConnectRetryTime` (RFC 4271 §10) and some more.
const RETURN_TIMES: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(150)];
const PRUNE_INTERVAL: Duration = Duration::from_mins(1);

/// A failure's cause, and the codes of its NOTIFICATION.
type FailureKind = (Option<Cause>, [u8; 2]);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeeringRecord {
    pub key: PeeringDirection,
    /// From the neighbour to our end, where only one is ours.
    pub ends: Ends,
    pub host_name: Option<String>,
    /// In the order of the key.
    #[serde(default)]
    speakers: [SpeakerNotes; 2],
    state: PeeringState,
    since: Time,
    since_known: bool,
    flaps: u64,
    last_error: Option<String>,
    last_cause: Option<Cause>,
    /// Why it last went down, if that raised an alert.
    outage: Option<String>,
    /// It was shut down by a Cease after which it should come back.
    #[serde(default)]
    awaited: bool,
    /// The change that each kind of failure since then is folded into, and the time of the latest.
    failures: Vec<(FailureKind, u64)>,
    tried: Time,
    #[serde(skip)]
    sessions: usize,
    /// Those of them that BMP reports.
    #[serde(skip)]
    reported: Vec<SessionId>,
    /// Of each end's unanswered SYNs.
    #[serde(skip)]
    signatures: [Signing; 2],
}

impl PeeringRecord {
    pub fn standing(&self, time: Time) -> PeeringStanding {
        let Self { state, since, since_known, flaps, last_cause, .. } = *self;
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

    fn describe(&mut self, facts: &Direction, settings: &Settings) {
        for side in Side::BOTH {
            self.speaker_mut(facts.speaker(side).address).learn(facts, side);
        }
        if facts.monitored.is_some() && self.sessions > 1 && self.ends.src_as.is_some() {
            return;
        }
        let nearness = |side: Side| {
            let end = facts.speaker(side);
            let reports = facts.monitored.is_some() && side == REPORTER;
            (
                end.reported.local.is_some(),
                end.reported.collector.is_some() || reports,
                end.is_ours(settings),
                end.address,
            )
        };
        let reversed = (nearness(facts.side) > nearness(facts.side.other())).then(|| facts.reversed());
        let inward = reversed.as_ref().unwrap_or(facts);
        let ends = Ends::of_session(inward);
        // A session that was joined late knows less than an earlier one of the same peering did.
        if ends.src_as.is_some() || self.ends.src_as.is_none() {
            self.ends = ends;
            self.host_name =
                inward.sender.host_name().or_else(|| self.host_name.take().filter(|_| inward.sender.open.is_none()));
        }
    }
}

fn change(
    direction: &Direction,
    event: ChangeKind,
    cause: Option<Cause>,
    message: String,
    time: Time,
) -> PeeringChange {
    let ends = Ends::of_session(direction);
    let [src_host, dst_host] = [&direction.sender, &direction.receiver].map(Speaker::host_name);
    PeeringChange {
        time,
        event,
        cause,
        ends,
        src_host,
        dst_host,
        message,
        deliberate: false,
        attempts: None,
        last: None,
        id: 0,
    }
}

/// What to store in one step. `None` deletes.
#[derive(Debug, Default)]
pub struct PeeringChanges {
    pub peerings: Vec<(String, Option<PeeringRecord>)>,
    pub events: Vec<(u64, Option<PeeringChange>)>,
}

#[derive(Default)]
pub struct Peerings {
    /// By [`PeeringDirection::undirected`].
    all: HashMap<PeeringDirection, PeeringRecord>,
    strangers: usize,
    lives: SecondaryMap<SessionId, Life>,
    attempts: Attempts,
    doubtful: VecDeque<(Monotonic, FailedAttempt)>,
    /// The ends of this machine's established connections, its own first, if they can be listed.
    sockets: Option<BTreeSet<[(IpAddr, u16); 2]>>,
    pub ignored: bool,
    pub changes: ChangeLog,
    pub limits: LimitCounts,
    /// The settings that sessions were last described under.
    settings: Arc<Settings>,
    next_prune: Monotonic,
    unsaved: Option<BTreeSet<PeeringDirection>>,
}

impl Peerings {
    pub fn iter(&self) -> impl Iterator<Item = &PeeringRecord> {
        self.all.values()
    }

    pub fn get(&self, facts: &Direction) -> Option<&PeeringRecord> {
        self.all.get(&facts.peering().undirected())
    }

    /// Those that are down although nobody chose that, each with what is known of why.
    pub fn outages(&self, time: Time) -> impl Iterator<Item = (&Ends, String)> {
        let lasts =
            move |peering: &&PeeringRecord| peering.state != PeeringState::Up || time - peering.since < OUTAGE_LINGER;
        self.iter().filter(|peering| peering.outage.is_some()).filter(lasts).filter_map(|peering| {
            let now = peering.failures.first().and_then(|(_, id)| self.changes.get(*id));
            let now = now.map_or(String::new(), |failure| format!("; since then, {}", failure.message));
            Some((&peering.ends, format!("the session went down: {}{now}", peering.outage.as_ref()?)))
        })
    }

    /// Makes an outage of each peering that was reset and has not come back.
    pub fn check_returns(&mut self, time: Time) {
        for peering in self.all.values_mut().filter(|peering| peering.awaited) {
            if time - peering.since > RETURN_TIMES[usize::from(peering.failures.is_empty())] {
                peering.awaited = false;
                peering.state = PeeringState::Down;
                peering.outage = Some("it was reset on purpose, and has not come back".to_owned());
                self.unsaved.iter_mut().for_each(|unsaved| _ = unsaved.insert(peering.key.clone()));
            }
        }
    }

    /// Takes a SYN or an RST.
    #[cold]
    pub fn note_segment(&mut self, segment: &Segment<'_>, now: Monotonic) {
        if !self.ignored && !self.attempts.note(segment, now) {
            self.limits.reach(Limit::Peerings);
        }
    }

    /// Makes sure that a peering is known, and returns its key. A new one is a stranger.
    fn admit(&mut self, facts: &Direction, time: Time, settings: &Settings) -> PeeringDirection {
        let key = facts.peering().undirected();
        if self.all.contains_key(&key) {
            return key;
        }
        if self.strangers >= MAX_STRANGERS
            || self.all.len() >= settings.limits.connections.max(MAX_STRANGERS) + MAX_STRANGERS
        {
            self.make_room();
        }
        let mut peering = PeeringRecord {
            key: key.clone(),
            ends: Ends::of_session(facts),
            host_name: None,
            speakers: Default::default(),
            state: PeeringState::Failing,
            since: time,
            since_known: true,
            flaps: 0,
            last_error: None,
            last_cause: None,
            outage: None,
            awaited: false,
            failures: Vec::new(),
            tried: time,
            sessions: 0,
            reported: Vec::new(),
            signatures: Default::default(),
        };
        peering.describe(facts, settings);
        self.strangers += 1;
        self.all.insert(key.clone(), peering);
        key
    }

    /// Forgets a batch of those that are not up: strangers first, and then the ones that alert about nothing.
    fn make_room(&mut self) {
        let worth = |peering: &PeeringRecord| {
            (peering.state != PeeringState::Failing, peering.outage.is_some(), peering.tried, peering.key.clone())
        };
        let mut idle: Vec<_> = self.iter().filter(|peering| peering.sessions == 0).map(worth).collect();
        idle.sort_unstable();
        for (.., key) in idle.into_iter().take(MAX_STRANGERS / 8) {
            self.remove(&key);
            self.limits.reach(Limit::Peerings);
        }
    }

    fn remove(&mut self, key: &PeeringDirection) {
        self.strangers -=
            usize::from(self.all.remove(key).is_some_and(|peering| peering.state == PeeringState::Failing));
        self.note_unsaved(key);
    }

    fn note_unsaved(&mut self, key: &PeeringDirection) {
        self.unsaved.iter_mut().for_each(|unsaved| _ = unsaved.insert(key.clone()));
    }

    /// Does what time alone brings. At the `end` of the input nothing waits any longer.
    pub fn sweep(&mut self, clocks: Clocks, end: bool, settings: &Settings) {
        self.settle_failures(clocks, end, settings);
        if clocks.now < self.next_prune {
            return;
        }
        self.next_prune = clocks.now + PRUNE_INTERVAL;
        let is_old = |peering: &&PeeringRecord| match peering.state {
            PeeringState::Up => peering.sessions == 0,
            PeeringState::Failing => clocks.time - peering.tried > STRANGER_MEMORY,
            _ => clocks.time - peering.tried > settings.paging.forget_after,
        };
        for key in self.iter().filter(is_old).map(|peering| peering.key.clone()).collect::<Vec<_>>() {
            self.remove(&key);
        }
    }

    /// Takes up what was stored. From here on, changes are noted for [`Self::take_unsaved`].
    pub fn restore(&mut self, peerings: Vec<PeeringRecord>, events: Vec<PeeringChange>, now: Monotonic) {
        self.all = peerings.into_iter().map(|peering| (peering.key.clone(), peering)).collect();
        self.strangers = self.iter().filter(|peering| peering.state == PeeringState::Failing).count();
        self.changes.restore(events);
        self.unsaved = Some(BTreeSet::new());
        self.next_prune = now + PRUNE_INTERVAL;
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved.iter().flatten().next().is_some() || self.changes.unsaved.iter().flatten().next().is_some()
    }

    pub fn take_unsaved(&mut self) -> PeeringChanges {
        let keys = self.unsaved.as_mut().map(std::mem::take).unwrap_or_default();
        let ids = self.changes.unsaved.as_mut().map(std::mem::take).unwrap_or_default();
        PeeringChanges {
            peerings: keys.into_iter().map(|key| (key.name(), self.all.get(&key).cloned())).collect(),
            events: ids.into_iter().map(|id| (id, self.changes.get(id).cloned())).collect(),
        }
    }
}
