//! The record of peerings coming up, going down and failing to connect.

use std::collections::{BTreeMap, BTreeSet};

use bgp_inspect_wire::Time;

use crate::records::{Cause, ChangeKind, Ends, PeeringChange};
use crate::session::{Direction, Speaker};

/// How many changes a sensor keeps, and how many of those may be of addresses that never had a session.
pub const RETAINED: usize = 10_000;
const STRANGERS: usize = 1000;

pub(super) fn change(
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

/// The keys of what has changed since it was stored. Nothing is noted unless there is a store.
pub(super) struct Unsaved<K>(Option<BTreeSet<K>>);

impl<K> Default for Unsaved<K> {
    fn default() -> Self {
        Self(None)
    }
}

impl<K: Ord + Clone> Unsaved<K> {
    pub fn start(&mut self) {
        self.0 = Some(BTreeSet::new());
    }

    pub fn note(&mut self, key: &K) {
        if let Some(keys) = &mut self.0 {
            keys.insert(key.clone());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.as_ref().is_none_or(BTreeSet::is_empty)
    }

    pub fn take(&mut self) -> BTreeSet<K> {
        self.0.as_mut().map(std::mem::take).unwrap_or_default()
    }
}

#[derive(Default)]
pub struct ChangeLog {
    all: BTreeMap<u64, PeeringChange>,
    strangers: BTreeSet<u64>,
    latest: u64,
    /// Whether old changes make room for new. In files they do not.
    pub bounded: bool,
    pub forgotten: u64,
    pub(super) unsaved: Unsaved<u64>,
}

impl ChangeLog {
    pub(super) fn add(&mut self, change: PeeringChange, stranger: bool) -> u64 {
        self.latest += 1;
        let id = self.latest;
        self.all.insert(id, PeeringChange { id, ..change });
        self.strangers.extend(stranger.then_some(id));
        self.unsaved.note(&id);
        let crowded = self.strangers.first().filter(|_| self.strangers.len() > STRANGERS);
        let oldest = crowded.or(self.all.keys().next().filter(|_| self.all.len() > RETAINED));
        if let Some(&oldest) = oldest.filter(|_| self.bounded) {
            self.all.remove(&oldest);
            self.strangers.remove(&oldest);
            self.unsaved.note(&oldest);
            self.forgotten += 1;
        }
        id
    }

    pub fn get(&self, id: u64) -> Option<&PeeringChange> {
        self.all.get(&id)
    }

    /// `worth_storing` is false for a change that can wait for the next.
    pub(super) fn amend(&mut self, id: u64, worth_storing: bool) -> Option<&mut PeeringChange> {
        if worth_storing {
            self.unsaved.note(&id);
        }
        self.all.get_mut(&id)
    }

    pub(super) fn restore(&mut self, saved: Vec<PeeringChange>) {
        self.latest = saved.iter().map(|change| change.id).max().unwrap_or(0);
        self.all = saved.into_iter().map(|change| (change.id, change)).collect();
        self.unsaved.start();
    }

    pub(super) fn note_all_unsaved(&mut self) {
        for id in self.all.keys() {
            self.unsaved.note(id);
        }
    }

    pub fn after(&self, id: u64) -> impl Iterator<Item = &PeeringChange> {
        self.all.range(id.saturating_add(1)..).map(|(_, change)| change)
    }
}
