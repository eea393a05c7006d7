//! What every input feeds: the sessions, and the pipeline behind them. A session that has lost its input is kept here
//! for as long as it matters.

use std::collections::BTreeSet;
use std::sync::Arc;

use bgp_inspect_capture::tcp::{self, Checkpoints, Segment, Timeouts};
use bgp_inspect_ebpf::maps::Key;
use foldhash::HashMap;

use super::pipeline::Pipeline;
use crate::limit::{Limit, LimitCounts};
use crate::session::{Observer, Peers, Session, SessionId};
use crate::settings::Settings;

pub struct Sessions {
    pub peers: Peers,
    pub pipeline: Pipeline,
    /// Sessions with no input, by serial: they are silent, or their routes are stale or lately gone.
    detached: BTreeSet<(u64, SessionId)>,
    /// Those of them that come from the stored state, until their connections show themselves.
    awaited: HashMap<Key, Vec<(SessionId, Checkpoints)>>,
    pub limits: LimitCounts,
}

impl Sessions {
    pub fn new(settings: Arc<Settings>, timeouts: Timeouts) -> Self {
        Self {
            peers: Peers::new(Arc::clone(&settings), timeouts),
            pipeline: Pipeline::new(settings, timeouts),
            detached: BTreeSet::new(),
            awaited: HashMap::default(),
            limits: LimitCounts::default(),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.pipeline.policy.settings
    }

    /// Takes back the restored session that a connection's first segment continues.
    pub fn resume(&mut self, segment: &Segment<'_>, replayed: bool) -> Option<(SessionId, Checkpoints)> {
        let (&Session { serial, id, .. }, stored) = self.awaiting(segment, replayed)?;
        let stored = stored.clone();
        self.stop_awaiting(&segment.key.anywhere(), id);
        self.detached.remove(&(serial, id));
        Some((id, stored))
    }

    /// Keeps a restored session until its connection shows itself.
    pub fn await_connection(&mut self, id: SessionId, next: Checkpoints) {
        let Some(session) = self.peers.get(id) else { return };
        self.detached.insert((session.serial, id));
        if session.is_up() {
            self.awaited.entry(session.facts().key().anywhere()).or_default().push((id, next));
        }
    }

    fn stop_awaiting(&mut self, key: &Key, id: SessionId) {
        let Some(awaited) = self.awaited.get_mut(key) else { return };
        awaited.retain(|(other, _)| *other != id);
        if awaited.is_empty() {
            self.awaited.remove(key);
        }
    }

    /// The restored session that a segment continues.
    pub fn awaiting(&self, segment: &Segment<'_>, replayed: bool) -> Option<(&Session, &Checkpoints)> {
        let awaited = self.awaited.get(&segment.key.anywhere())?.iter();
        let continued = awaited.filter(|(_, stored)| tcp::continues(stored, segment, replayed));
        let sessions = continued.filter_map(|(id, stored)| Some((self.peers.get(*id)?, stored)));
        sessions.filter(|(session, _)| session.is_up()).max_by_key(|(session, _)| {
            (session.facts().zone.interface.as_ref() == segment.interface, session.facts().key() == segment.key)
        })
    }

    /// No input can be about a session any more.
    pub fn detach(&mut self, id: SessionId) {
        let Some(session) = self.peers.get(id) else { return };
        if self.is_spent(session) {
            return self.forget(id);
        }
        self.detached.insert((session.serial, id));
        let capacity = self.pipeline.policy.settings.limits.connections;
        if self.detached.len() > capacity {
            let worth = |&(serial, id): &(u64, SessionId)| {
                (self.pipeline.has_faults(id), self.pipeline.rib.tables().is_current(id), serial, id)
            };
            let mut all: Vec<_> = self.detached.iter().map(worth).collect();
            all.sort_unstable();
            for (_, current, _, victim) in all.into_iter().take(capacity.div_ceil(8)) {
                if current {
                    self.limits.reach(Limit::Connections);
                }
                self.forget(victim);
            }
        }
    }

    fn is_spent(&self, session: &Session) -> bool {
        session.is_ended() && !self.pipeline.rib.tables().has(session.id)
    }

    pub fn forget_spent(&mut self) {
        for id in self.pipeline.rib.take_dropped() {
            if self
                .peers
                .get(id)
                .is_some_and(|session| self.is_spent(session) && self.detached.contains(&(session.serial, id)))
            {
                self.forget(id);
            }
        }
    }

    pub fn forget(&mut self, id: SessionId) {
        let Some(session) = self.peers.get(id) else { return };
        self.pipeline.count_traffic(session);
        let serial = session.serial;
        let key = session.facts().key();
        self.detached.remove(&(serial, id));
        self.stop_awaiting(&key.anywhere(), id);
        self.peers.forget(id, &mut self.pipeline);
        self.pipeline.forget(id);
    }
}
