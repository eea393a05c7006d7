//! Decides when the state is stored. A pinned ring keeps what was read until its effects are on the disk.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bgp_inspect_engine::alerts::MAX_RESOLVED;
use bgp_inspect_engine::alerts::paging::Pager;
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::engine::saved::Drift;
use bgp_inspect_engine::records::Alert;
use bgp_inspect_linux::backlog::Backlog;
use bgp_inspect_linux::clocks;
use bgp_inspect_linux::kernel::ring::RingPosition;

use super::recorder::Recording;
use super::store::{Batch, Store};

/// The routes that are stored in one step, and how often to look whether the next step can begin.
const STORED_AT_ONCE: usize = 20_000;
pub const STORE_POLL: Duration = Duration::from_millis(10);
/// How long a stop waits for a disk that takes nothing.
pub const DISK_WAIT: Duration = Duration::from_secs(5);

/// What is stored, and what the storing must keep in step with.
pub struct Parts<'a> {
    pub engine: &'a mut Engine,
    pub pager: &'a mut Pager,
    pub ring: Option<&'a Backlog>,
}

pub struct Saver {
    pub store: Store,
    pinned: bool,
    /// With a pinned ring, a message must be recorded before the state says that it was read.
    recording: Option<Recording>,
    /// Whether more has changed than the last batch could hold.
    unfinished: bool,
    /// How much of the ring the batch that is being written accounts for.
    covered: Option<RingPosition>,
    /// The alerts that have resolved, the oldest first, and how many of the latest are not stored.
    resolved: VecDeque<Alert>,
    unsaved: usize,
}

impl Saver {
    pub fn new(store: Store, pinned: bool, recording: Option<Recording>, resolved: VecDeque<Alert>) -> Self {
        let recording = recording.filter(|_| pinned);
        Self { store, pinned, recording, unfinished: false, covered: None, resolved, unsaved: 0 }
    }

    /// Keeps an alert that has resolved.
    pub fn remember(&mut self, alert: Alert) {
        if self.resolved.len() >= MAX_RESOLVED {
            self.resolved.pop_front();
        }
        self.resolved.push_back(alert);
        self.unsaved = self.resolved.len().min(self.unsaved + 1);
    }

    fn has_unsaved(&self, parts: &Parts<'_>) -> bool {
        parts.engine.has_unsaved() || parts.pager.has_unsaved() || self.unsaved != 0
    }

    /// Whether the next batch should not wait for the next second.
    pub fn is_due(&self, engine: &Engine) -> bool {
        (self.unfinished || engine.has_urgent_changes()) && !self.store.is_failing()
    }

    /// Hands the store what has changed, unless it is still busy with the last batch. Returns whether all is stored.
    pub fn save(&mut self, parts: &mut Parts<'_>) -> bool {
        if !self.store.is_idle() {
            return false;
        }
        if self.store.take_emptied() {
            parts.engine.start_afresh();
            parts.pager.note_all_unsaved();
            self.unsaved = self.resolved.len();
        } else if let Some((ring, position)) = parts.ring.zip(self.covered) {
            ring.release(position);
        }
        self.covered = None;
        self.unfinished = false;
        // With a recording, the less that the ring gives again, the less there is to compare.
        if self.recording.is_some() || (self.pinned && self.has_unsaved(parts)) {
            parts.engine.note_drift(Drift::All);
        }
        if !self.has_unsaved(parts) {
            self.store.write(None);
            return true;
        }
        let changes = parts.engine.take_unsaved(STORED_AT_ONCE);
        self.unfinished = parts.engine.has_unsaved();
        let is_covered = self.pinned && !self.unfinished && parts.engine.is_settled();
        self.covered = parts.ring.filter(|_| is_covered).map(Backlog::position);
        let first_unsaved = self.resolved.len() - std::mem::take(&mut self.unsaved);
        self.store.write(Some(Batch {
            changes,
            pages: parts.pager.take_unsaved(clocks()),
            past_alerts: self.resolved.range(first_unsaved..).cloned().collect(),
            is_last: !self.unfinished,
            recording: self.recording.clone(),
        }));
        false
    }

    /// Stores everything, and closes the store.
    pub fn finish(mut self, parts: &mut Parts<'_>) {
        parts.engine.note_all_unsaved();
        let mut progress = Instant::now();
        // The second time that nothing is left, the store has also found its file in place.
        let mut stored = 0;
        while stored < 2 {
            if self.store.is_idle() {
                stored = if self.save(parts) { stored + 1 } else { 0 };
                progress = Instant::now();
            } else if progress.elapsed() > if self.store.is_failing() { DISK_WAIT / 4 } else { 2 * DISK_WAIT } {
                log::warn!("the latest changes to the state could not be stored");
                return;
            }
            std::thread::sleep(STORE_POLL);
        }
        if let Some(ring) = parts.ring {
            ring.release(ring.position());
        }
        if let Err(error) = self.store.write_clean_routes(parts.engine.clean_routes()) {
            log::warn!("cannot store the route tables ({error:#}), so they will be incomplete at the next start");
        }
        self.store.close(DISK_WAIT);
    }
}
