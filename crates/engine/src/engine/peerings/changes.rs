//! The record of peerings coming up, going down and failing to connect.

use std::collections::{BTreeMap, BTreeSet};

use crate::records::PeeringChange;

/// How many a sensor keeps, and how many of those may be of addresses that never had a session.
pub const RETAINED: usize = 10_000;
const STRANGERS: usize = 1000;

#[derive(Default)]
pub struct ChangeLog {
    all: BTreeMap<u64, PeeringChange>,
    strangers: BTreeSet<u64>,
    latest: u64,
    /// Whether old ones make room for new. In files they do not.
    pub bounded: bool,
    pub forgotten: u64,
    /// Those that have changed since they were stored, if they are stored at all.
    pub(super) unsaved: Option<BTreeSet<u64>>,
}

impl ChangeLog {
    pub(super) fn add(&mut self, change: PeeringChange, stranger: bool) -> u64 {
        self.latest += 1;
        let id = self.latest;
        self.all.insert(id, PeeringChange { id, ..change });
        self.strangers.extend(stranger.then_some(id));
        self.unsaved.iter_mut().for_each(|unsaved| _ = unsaved.insert(id));
        let crowded = self.strangers.first().filter(|_| self.strangers.len() > STRANGERS);
        let oldest = crowded.or(self.all.keys().next().filter(|_| self.all.len() > RETAINED));
        if let Some(&oldest) = oldest.filter(|_| self.bounded) {
            self.all.remove(&oldest);
            self.strangers.remove(&oldest);
            self.unsaved.iter_mut().for_each(|unsaved| _ = unsaved.insert(oldest));
            self.forgotten += 1;
        }
        id
    }

    pub fn get(&self, id: u64) -> Option<&PeeringChange> {
        self.all.get(&id)
    }

    /// `worth_storing` is false for a change that can wait for the next.
    pub(super) fn amend(&mut self, id: u64, worth_storing: bool) -> Option<&mut PeeringChange> {
        self.unsaved.iter_mut().filter(|_| worth_storing).for_each(|unsaved| _ = unsaved.insert(id));
        self.all.get_mut(&id)
    }

    pub(super) fn restore(&mut self, saved: Vec<PeeringChange>) {
        self.latest = saved.iter().map(|change| change.id).max().unwrap_or(0);
        self.all = saved.into_iter().map(|change| (change.id, change)).collect();
        self.unsaved = Some(BTreeSet::new());
    }

    pub fn after(&self, id: u64) -> impl Iterator<Item = &PeeringChange> {
        self.all.range(id.saturating_add(1)..).map(|(_, change)| change)
    }
}
