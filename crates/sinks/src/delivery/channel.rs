//! One sink's queue and thread: batches, retries, and an account of what has not arrived.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bgp_inspect_engine::alerts::paging::MAX_PAGES;
use bgp_inspect_engine::records::{Alert, AlertState, SinkSummary};

use super::attempt::deliver;
use super::failure::Failure;
use super::payloads::RESEND;
use crate::settings::{Destination, Sink};

/// Alerts that wait for one sink: the firing and the end of as many as can be paged. Beyond this the oldest are dropped.
const QUEUE: usize = 2 * MAX_PAGES;
const BATCH: usize = 500;
/// Slack takes one message a second from a webhook, and cuts a long one short.
const SLACK_BATCH: usize = 20;
const SLACK_PAUSE: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_mins(1);
/// How long a sink may fail before that is an alert, and how long the alert for an overflow lasts.
const PATIENCE: Duration = Duration::from_secs(15);
const OVERFLOW_MEMORY: Duration = Duration::from_mins(1);

#[derive(Default)]
struct Outbox {
    queue: VecDeque<Alert>,
    /// What is being sent, or waits to be tried again.
    batch: Vec<Alert>,
    /// The latest word on each alert that was refused, by identity. It is offered again now and then.
    refused: BTreeMap<String, Alert>,
    /// What an Alertmanager believes to be firing, by identity.
    active: BTreeMap<String, Alert>,
    /// Whether to send `refused` and `active` without waiting for their time.
    prompted: bool,
    stopped: bool,
    failing_since: Option<Instant>,
    overflowed_at: Option<Instant>,
    reason: String,
    sent: u64,
    failures: u64,
    dropped: u64,
}

pub struct Channel {
    pub sink: Sink,
    outbox: Mutex<Outbox>,
    signal: Condvar,
}

impl Channel {
    pub fn new(sink: Sink) -> Self {
        Self { sink, outbox: Mutex::default(), signal: Condvar::new() }
    }

    /// Alertmanager resolves an alert that is not sent again.
    pub fn keeps_state(&self) -> bool {
        matches!(self.sink.destination, Destination::Alertmanager(_))
    }

    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut Outbox)) {
        change(&mut self.outbox());
        self.signal.notify_all();
    }

    fn wait(&self, limit: Duration, idle: impl Fn(&Outbox) -> bool) -> MutexGuard<'_, Outbox> {
        let waited = self.signal.wait_timeout_while(self.outbox(), limit, |outbox| idle(outbox));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// A sink is not told of its own failure. Alertmanager does its own grouping, so it takes the folded alerts too.
    pub fn push(&self, alerts: &[Alert]) {
        let wanted = |alert: &&Alert| {
            alert.severity >= self.sink.min_severity
                && alert.sink() != Some(&self.sink.name)
                && (!alert.folded || self.keeps_state())
        };
        self.change(|outbox| {
            outbox.queue.extend(alerts.iter().filter(wanted).cloned());
            let excess = outbox.queue.len().saturating_sub(QUEUE);
            outbox.queue.drain(..excess);
            outbox.overflow(excess);
        });
    }

    /// Brings the counts and examples that an Alertmanager shows up to date.
    pub fn refresh(&self, firing: &[Alert]) {
        self.change(|outbox| {
            for alert in firing {
                let Some(known) = outbox.active.get_mut(&alert.identity()) else { continue };
                let fresh = Alert { severity: known.severity, cause: known.cause.clone(), ..alert.clone() };
                outbox.prompted |= fresh.headline() != known.headline() && outbox.failing_since.is_none();
                *known = fresh;
            }
        });
    }

    pub fn has_active(&self) -> bool {
        !self.outbox().active.is_empty()
    }

    /// Tries again at once, as something suggests that the sink works again.
    pub fn prompt(&self) {
        self.change(|outbox| outbox.prompted = true);
    }

    pub fn stop(&self) {
        self.change(|outbox| outbox.stopped = true);
    }

    /// Why alerts are not arriving, if they are not.
    pub fn problem(&self) -> Option<String> {
        let outbox = self.outbox();
        let name = &self.sink.name;
        if !outbox.refused.is_empty() {
            Some(format!(
                "the sink {name} refuses alerts ({}): correct it, and check with `bgp-inspect test-alert`",
                outbox.reason
            ))
        } else if outbox.failing_since.is_some_and(|since| since.elapsed() >= PATIENCE) {
            Some(format!(
                "alerts cannot be delivered to the sink {name} ({}), and are being tried again",
                outbox.reason
            ))
        } else {
            let lately = outbox.overflowed_at.filter(|when| when.elapsed() < OVERFLOW_MEMORY);
            lately.map(|_| {
                format!("more alerts waited for the sink {name} than it has room for, and the oldest were dropped")
            })
        }
    }

    /// What has failed to arrive, or has yet to. An Alertmanager is told all that fires again in any case.
    pub fn each_undelivered(&self, take: impl FnMut(&Alert)) {
        let outbox = self.outbox();
        let is_news = |alert: &&Alert| alert.state == AlertState::Resolved || !self.keeps_state();
        outbox.refused.values().chain(&outbox.batch).chain(&outbox.queue).filter(is_news).for_each(take);
    }

    pub fn summary(&self) -> SinkSummary {
        let Outbox { sent, failures, dropped, .. } = *self.outbox();
        SinkSummary { name: self.sink.name.clone(), sent, failures, dropped, queued_bytes: None }
    }

    pub fn drain(&self, limit: Duration) {
        drop(self.wait(limit, |outbox| !(outbox.batch.is_empty() && outbox.queue.is_empty())));
    }

    pub fn work(&self) {
        let mut delay = FIRST_RETRY;
        let interval = if self.keeps_state() { RESEND } else { LAST_RETRY };
        let is_slack = matches!(self.sink.destination, Destination::Slack(_));
        let (size, pause) = if is_slack { (SLACK_BATCH, SLACK_PAUSE) } else { (BATCH, Duration::ZERO) };
        let mut round = Instant::now() + interval;
        loop {
            let idle = |outbox: &Outbox| {
                outbox.batch.is_empty() && outbox.queue.is_empty() && !outbox.prompted && !outbox.stopped
            };
            let mut outbox = self.wait(round - Instant::now(), idle);
            if outbox.stopped {
                return;
            }
            if std::mem::take(&mut outbox.prompted) || Instant::now() >= round {
                outbox.repeat();
                round = Instant::now() + interval;
            }
            let batch = outbox.next_batch(size, self.keeps_state());
            drop(outbox);
            if batch.is_empty() {
                continue;
            }
            let (sent, result) = deliver(&self.sink, &batch);
            let retry = result.as_ref().err().and_then(|failure| failure.retry);
            self.change(|outbox| outbox.settle(&self.sink.name, sent, result.err()));
            // What the sink asked for is waited out whatever happens. Our own delay ends when we are prompted.
            let asked = retry.unwrap_or_default().max(pause);
            drop(self.wait(asked, |outbox| !outbox.stopped));
            if retry.is_some() {
                drop(self.wait(delay.saturating_sub(asked), |outbox| !outbox.stopped && !outbox.prompted));
            }
            delay = if retry.is_some() { (delay * 2).min(LAST_RETRY) } else { FIRST_RETRY };
        }
    }
}

impl Outbox {
    fn overflow(&mut self, count: usize) {
        self.dropped += count as u64;
        if count != 0 {
            self.overflowed_at = Some(Instant::now());
        }
    }

    /// Queues what is sent again from time to time, unless there is later word of the same alert.
    fn repeat(&mut self) {
        let mut again = self.refused.clone();
        again.extend(self.active.clone());
        for alert in self.batch.iter().chain(&self.queue) {
            again.remove(&alert.identity());
        }
        self.queue.extend(again.into_values());
    }

    fn next_batch(&mut self, size: usize, keeps_state: bool) -> Vec<Alert> {
        if self.batch.is_empty() {
            let count = self.queue.len().min(size);
            for alert in self.queue.drain(..count) {
                let known = match alert.state {
                    AlertState::Firing if keeps_state => self.active.insert(alert.identity(), alert.clone()),
                    _ => self.active.remove(&alert.identity()),
                };
                // The severity and the cause are labels, so with another it is another alert.
                let replaced = known.filter(|known| known.severity != alert.severity || known.cause != alert.cause);
                self.batch.extend(replaced.map(|known| Alert {
                    state: AlertState::Resolved,
                    resolved: Some(alert.last),
                    ..known
                }));
                self.batch.push(alert);
            }
        }
        self.batch.clone()
    }

    fn settle(&mut self, name: &str, sent: usize, failure: Option<Failure>) {
        let was_bad = self.failing_since.is_some() || !self.refused.is_empty();
        self.sent += sent as u64;
        for alert in self.batch.drain(..sent) {
            self.refused.remove(&alert.identity());
        }
        let Some(Failure { reason, retry }) = failure else {
            self.failing_since = None;
            self.prompted |= !self.refused.is_empty() && self.queue.is_empty() && self.active.is_empty();
            if was_bad && self.refused.is_empty() {
                log::info!("the sink {name} works again");
            }
            return;
        };
        self.failures += 1;
        if retry.is_none() {
            self.failing_since = None;
            for alert in std::mem::take(&mut self.batch) {
                self.dropped += u64::from(self.refused.insert(alert.identity(), alert).is_none());
            }
            while self.refused.len() > QUEUE && self.refused.pop_first().is_some() {}
        } else if self.failing_since.is_none() {
            log::warn!("the sink {name} failed, and will be tried again: {reason}");
            self.failing_since = Some(Instant::now());
        }
        self.reason = reason;
    }
}
