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

use super::store::{Batch, Store};

/// The routes that are stored in one step, and how often to look whether the next step can begin.
const STORED_AT_ONCE: usize = 20_000;
pub const STORE_POLL: Duration = Duration::from_millis(10);
/// How long a stop waits for a disk that takes nothing.
pub const DISK_WAIT: Duration = Duration::from_secs(5);

pub struct Saver {
    store: Store,
    pinned: bool,
    /// Whether more has changed than the last batch could hold.
    pub unfinished: bool,
    /// How much of the ring the batch that is being written accounts for.
    covered: Option<RingPosition>,
    resolved: VecDeque<Alert>,
}

impl Saver {
    pub fn new(store: Store, pinned: bool) -> Self {
        Self { store, pinned, unfinished: false, covered: None, resolved: VecDeque::new() }
    }

    /// Keeps an alert that has resolved.
    pub fn remember(&mut self, alert: Alert) {
        if self.resolved.len() == MAX_RESOLVED {
            self.resolved.pop_front();
        }
        self.resolved.push_back(alert);
    }

    fn has_unsaved(&self, engine: &Engine, pager: &Pager) -> bool {
        engine.has_unsaved() || pager.has_unsaved() || !self.resolved.is_empty()
    }

    pub fn failures(&self) -> u64 {
        self.store.failures()
    }

    /// Hands the store what has changed, unless it is still busy with the last batch.
    pub fn save(&mut self, engine: &mut Engine, pager: &mut Pager, ring: Option<&Backlog>) {
        if !self.store.is_idle() {
            self.unfinished &= !self.store.is_failing();
            return;
        }
        if let Some((ring, position)) = ring.zip(self.covered.take()) {
            ring.release(position);
        }
        self.unfinished = false;
        if self.has_unsaved(engine, pager) {
            if self.pinned {
                engine.note_drift(Drift::All);
            }
            let changes = engine.take_unsaved(STORED_AT_ONCE);
            self.unfinished = engine.has_unsaved();
            self.covered =
                ring.filter(|_| self.pinned && !self.unfinished && engine.is_settled()).map(Backlog::position);
            self.store.write(Batch {
                changes,
                pages: pager.take_unsaved(clocks()),
                past_alerts: self.resolved.drain(..).collect(),
            });
        }
    }

    /// Stores everything, and closes the store.
    pub fn finish(mut self, engine: &mut Engine, pager: &mut Pager, ring: Option<&Backlog>) {
        engine.note_all_unsaved();
        let mut progress = Instant::now();
        loop {
            if self.store.is_idle() && !self.has_unsaved(engine, pager) {
                if let Some(ring) = ring {
                    ring.release(ring.position());
                }
                break;
            } else if self.store.is_idle() {
                self.save(engine, pager, ring);
                progress = Instant::now();
            } else if progress.elapsed() > if self.store.is_failing() { DISK_WAIT / 4 } else { DISK_WAIT } {
                log::warn!("the latest changes to the state could not be stored");
                break;
            }
            std::thread::sleep(STORE_POLL);
        }
        self.store.close(DISK_WAIT);
    }
}
