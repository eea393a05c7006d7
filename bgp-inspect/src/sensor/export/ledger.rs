//! The account of one station or topic: what waits for it, what it has had, what it has missed, and why.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bgp_inspect_engine::records::SinkSummary;

/// How long a destination may fail before that is an alert, and how long the alert for a loss lasts.
const PATIENCE: Duration = Duration::from_secs(5);
const LOSS_MEMORY: Duration = Duration::from_mins(1);

#[derive(Default)]
struct Entries {
    queued: usize,
    limit: usize,
    sent: u64,
    dropped: u64,
    failures: u64,
    /// By connection: since when it has been failing, and the latest reason.
    failing: BTreeMap<String, (Instant, String)>,
    loss: Option<(Instant, &'static str)>,
}

pub struct Ledger {
    pub name: String,
    entries: Mutex<Entries>,
}

impl Ledger {
    pub fn new(name: String) -> Self {
        Self { name, entries: Mutex::default() }
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_limit(&self, bytes: u64) {
        self.entries().limit = bytes.try_into().unwrap_or(usize::MAX);
    }

    /// Takes room in the queue, if there is any. What is `bulky` must leave an eighth for the rest.
    pub fn reserve(&self, bytes: usize, bulky: bool) -> bool {
        let mut entries = self.entries();
        let limit = if bulky { entries.limit - entries.limit / 8 } else { entries.limit };
        let fits = entries.queued < limit;
        if fits {
            entries.queued += bytes;
        }
        fits
    }

    pub fn release(&self, bytes: usize) {
        self.entries().queued -= bytes;
    }

    pub fn count_sent(&self, count: u64) {
        self.entries().sent += count;
    }

    pub fn count_dropped(&self, count: u64) {
        self.entries().dropped += count;
    }

    /// Something was dropped although the destination could be reached. `why` ends the alert's sentence.
    pub fn note_loss(&self, why: &'static str) {
        self.entries().loss = Some((Instant::now(), why));
    }

    /// A line is logged when the first connection begins to fail.
    pub fn note_failure(&self, connection: &str, reason: &str) {
        let mut entries = self.entries();
        entries.failures += 1;
        if entries.failing.is_empty() {
            log::warn!("the export to {} failed, and will be tried again: {reason}", self.name);
        }
        let (_, latest) = entries.failing.entry(connection.to_owned()).or_insert((Instant::now(), String::new()));
        reason.clone_into(latest);
    }

    pub fn note_working(&self, connection: &str) {
        let mut entries = self.entries();
        if entries.failing.remove(connection).is_some() && entries.failing.is_empty() {
            log::info!("the export to {} works again", self.name);
        }
    }

    /// A connection is over for good, so its failure no longer matters.
    pub fn forget(&self, connection: &str) {
        self.entries().failing.remove(connection);
    }

    /// Why the destination does not have all that it should, if it does not.
    pub fn problem(&self) -> Option<String> {
        let entries = self.entries();
        let name = &self.name;
        let lasting = entries.failing.values().find(|(since, _)| since.elapsed() >= PATIENCE);
        let lately = entries.loss.filter(|(when, _)| when.elapsed() < LOSS_MEMORY);
        match (lasting, lately) {
            (Some((_, reason)), _) => Some(format!("the export to {name} fails, and is being tried again: {reason}")),
            (None, Some((_, why))) => Some(format!("part of the export to {name} was dropped, as {why}")),
            (None, None) => None,
        }
    }

    pub fn summary(&self) -> SinkSummary {
        let Entries { queued, sent, dropped, failures, .. } = *self.entries();
        SinkSummary { name: self.name.clone(), sent, failures, dropped, queued_bytes: Some(queued as u64) }
    }
}
