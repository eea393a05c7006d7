//! How each peering fares over its connections: when it came up, why it went down, and what keeps it from coming back.

mod ailments;
mod attempts;
pub mod changes;
mod earlier;
mod explanations;
mod failures;
mod life;
mod record;
mod reported;
mod sessions;
mod silence;
mod speakers;
mod traffic;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use attempts::Attempts;
use bgp_inspect_capture::tcp::{Segment, Ttl};
use bgp_inspect_capture::{Clocks, Monotonic, OwnSockets};
use bgp_inspect_ebpf::maps::{RST, SYN};
use bgp_inspect_wire::{Side, Sides, Time};
use changes::ChangeLog;
pub use earlier::EarlierConnection;
use earlier::EarlierConnections;
use failures::{Doubtful, FailedAttempt};
use life::Life;
pub use record::PeeringRecord;
use record::Records;
pub use silence::Outlook;
use silence::Sockets;
use slotmap::SecondaryMap;
pub use speakers::SpeakerNotes;
use traffic::Carried;
pub use traffic::Traffic;

use crate::limit::{Limit, LimitCounts};
use crate::records::{Ends, PeeringChange, PeeringState, View};
use crate::session::{Direction, Kind, PeeringDirection, Session, SessionId, SessionState};
use crate::settings::Settings;

/// An outage outlasts itself by this much, so that a short one is seen.
const OUTAGE_LINGER: Duration = Duration::from_secs(2);
/// How long a peering that was ended on purpose may take to return. The second is for a reset after which no attempt is
/// seen: the usual `ConnectRetryTime` (RFC 4271 §10) and some more.
const RETURN_TIMES: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(150)];
const PRUNE_INTERVAL: Duration = Duration::from_mins(1);

/// A peering that is down, although none of our routers chose that.
pub struct Outage<'a> {
    pub ends: &'a Ends,
    pub since: Time,
    pub message: String,
    /// The neighbour has shut the session, and so presumably knows.
    pub is_deliberate: bool,
}

/// What to store in one step. `None` deletes.
#[derive(Debug, Default)]
pub struct PeeringChanges {
    pub peerings: Vec<(String, Option<PeeringRecord>)>,
    pub events: Vec<(u64, Option<PeeringChange>)>,
}

#[derive(Default)]
pub struct Peerings {
    records: Records,
    lives: SecondaryMap<SessionId, Life>,
    attempts: Attempts,
    doubtful: Doubtful,
    sockets: Sockets,
    pub earlier: EarlierConnections,
    pub ignored: bool,
    pub changes: ChangeLog,
    pub limits: LimitCounts,
    /// The settings that sessions were last described under.
    pub settings: Arc<Settings>,
    next_prune: Monotonic,
}

impl Peerings {
    pub fn iter(&self) -> impl Iterator<Item = &PeeringRecord> {
        self.records.all.values()
    }

    pub fn keys(&self) -> impl Iterator<Item = &PeeringDirection> {
        self.records.all.keys()
    }

    pub fn by_key(&self, key: &PeeringDirection) -> Option<&PeeringRecord> {
        self.records.all.get(key)
    }

    pub fn get(&self, facts: &Direction) -> Option<&PeeringRecord> {
        self.by_key(&facts.peering().undirected())
    }

    pub fn outages(&self, time: Time) -> impl Iterator<Item = Outage<'_>> {
        let lasts =
            move |peering: &&PeeringRecord| peering.state != PeeringState::Up || time - peering.since < OUTAGE_LINGER;
        let stalls = self.iter().filter_map(|peering| {
            let blockage = peering.blockage.as_ref()?;
            let (since, _) = blockage.stall?;
            Some(Outage {
                ends: &peering.ends,
                since,
                message: format!("the session is stalled: {}", blockage.text),
                is_deliberate: false,
            })
        });
        let fallen = self.iter().filter(|peering| peering.outage.is_some() && peering.blockage.is_none());
        stalls.chain(fallen.filter(lasts).filter_map(|peering| {
            let failures = || peering.failures.iter().filter_map(|(_, id)| self.changes.get(*id));
            let telling = failures().find(|failure| peering.last_error.as_ref() == Some(&failure.message));
            let now = telling.or_else(|| failures().next());
            let now = now.map_or(String::new(), |failure| format!("; since then, {}", failure.message));
            Some(Outage {
                ends: &peering.ends,
                since: peering.since,
                message: format!("the session went down: {}{now}", peering.outage.as_ref()?),
                is_deliberate: peering.state == PeeringState::Shutdown,
            })
        }))
    }

    /// Makes an outage of each peering that is awaited and has not come back.
    pub fn check_returns(&mut self, time: Time) {
        for peering in self.records.all.values_mut().filter(|peering| peering.awaited) {
            let was_reset = peering.cease.is_none_or(|cease| !cease.lasting);
            if time - peering.since <= RETURN_TIMES[usize::from(was_reset && peering.failures.is_empty())] {
                continue;
            }
            let is_shut = peering.state == PeeringState::Shutdown;
            let why = match &peering.last_error {
                Some(farewell) if is_shut => &format!("it ended when {farewell}"),
                _ if was_reset => "it ended with a Cease",
                _ => "it was shut down",
            };
            peering.outage = Some(format!("{why}, and has not come back"));
            peering.awaited = false;
            if is_shut && was_reset {
                peering.state = PeeringState::Down;
            }
            self.records.unsaved.note(&peering.key);
        }
    }

    /// Adds to a peering's traffic what one of its sessions has carried and its record lacks.
    pub fn add_uncounted(&self, traffic: &mut Traffic, session: &Session, findings: u64) {
        let counted = self.lives.get(session.id).map(|life| life.counted).unwrap_or_default();
        traffic.add(session, counted, Carried::of(session, findings));
    }

    /// Puts the same in the record, so that it outlasts the session and the process.
    pub fn count(&mut self, session: &Session, findings: u64) {
        let now = Carried::of(session, findings);
        let key = session.facts().peering().undirected();
        if let Some(peering) = self.records.all.get_mut(&key)
            && let Some(life) = self.lives.entry(session.id).map(slotmap::secondary::Entry::or_default)
            && life.counted != now
        {
            peering.traffic.add(session, std::mem::replace(&mut life.counted, now), now);
            self.records.unsaved.note(&key);
        }
    }

    /// Whether a session is silent, and nothing else shows it to be up.
    pub fn is_unseen(&self, session: &Session) -> bool {
        session.state == SessionState::Silent && self.sockets.own_side(session).is_none()
    }

    /// Whether a session is taken to have ended without a word.
    pub fn is_overdue(&self, id: SessionId) -> bool {
        self.lives.get(id).is_some_and(|life| life.hush.overdue)
    }

    /// Whether a segment may say how an attempt fares.
    #[inline]
    pub fn is_about_attempt(&self, segment: &Segment<'_>) -> bool {
        segment.flags & (SYN | RST) != 0 || (segment.payload.is_empty() && self.attempts.is_following())
    }

    #[cold]
    pub fn note_segment(&mut self, segment: &Segment<'_>, now: Monotonic) {
        if !self.ignored && !self.attempts.note(segment, now) {
            self.limits.reach(Limit::Peerings);
        }
    }

    /// Takes the TTL that one end of a connection sends its data with.
    pub fn note_ttl(&mut self, ends: Sides<SocketAddr>, side: Side, ttl: Ttl) {
        if !self.ignored {
            self.attempts.note_ttl([ends[side].ip(), ends[side.other()].ip()], ttl);
        }
    }

    /// Does what time alone brings. At the `end` of the input nothing waits any longer.
    pub fn sweep(&mut self, clocks: Clocks, end: bool, settings: &Settings) {
        self.attempts.expire(clocks.now, end);
        for (attempt, cause) in std::mem::take(&mut self.attempts.failed) {
            self.doubtful.add(FailedAttempt::of(attempt, cause, settings), clocks.now, &mut self.limits);
        }
        while let Some(failure) = self.doubtful.take_due(clocks.now, end) {
            failure.record(&self.attempts, &mut self.records, &mut self.changes, &mut self.limits, settings);
        }
        if clocks.now >= self.next_prune {
            self.next_prune = clocks.now + PRUNE_INTERVAL;
            self.records.prune(clocks.time, settings);
        }
    }

    /// Takes up what was stored. From here on, changes are noted for [`Self::take_unsaved`].
    pub fn restore(&mut self, peerings: Vec<PeeringRecord>, events: Vec<PeeringChange>, now: Monotonic) {
        self.records.restore(peerings);
        self.changes.restore(events);

        self.next_prune = now + PRUNE_INTERVAL;
    }

    pub fn note_all_unsaved(&mut self) {
        for key in self.records.all.keys() {
            self.records.unsaved.note(key);
        }
        self.changes.note_all_unsaved();
    }

    pub fn has_unsaved(&self) -> bool {
        !self.records.unsaved.is_empty() || !self.changes.unsaved.is_empty()
    }

    pub fn take_unsaved(&mut self) -> PeeringChanges {
        let keys = self.records.unsaved.take();
        let ids = self.changes.unsaved.take();
        PeeringChanges {
            peerings: keys.into_iter().map(|key| (key.name(), self.records.all.get(&key).cloned())).collect(),
            events: ids.into_iter().map(|id| (id, self.changes.get(id).cloned())).collect(),
        }
    }

    pub fn note_sockets(&mut self, sockets: Option<&OwnSockets>, time: Time) {
        if self.sockets.0.as_ref() != sockets {
            if let Some(sockets) = sockets {
                self.earlier.note(sockets, time);
            }
            self.sockets.0 = sockets.cloned();
        }
    }

    /// Whether the sensor runs on the router that it watches.
    pub fn knows_sockets(&self) -> bool {
        self.sockets.0.is_some()
    }

    /// A direction has carried a `CLUSTER_LIST`, which only a reflector sends to an internal peer.
    pub fn note_reflection(&mut self, direction: &Direction) {
        let is_as_sent = direction.monitored.as_ref().is_none_or(|known| !known.rebuilt)
            || direction.view() == Some(View::RouteMirroring);
        let is_sent = direction.kind == Kind::Internal && direction.view() != Some(View::AdjRibOutPrePolicy);
        if let Some(peering) =
            self.records.all.get_mut(&direction.peering().undirected()).filter(|_| is_as_sent && is_sent)
        {
            peering.speaker_mut(direction.sender.address).reflector = true;
            self.records.unsaved.note(&direction.peering().undirected());
        }
    }
}
