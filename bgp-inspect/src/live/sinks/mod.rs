//! Sends alerts to people. Each sink has its own thread and a bounded queue, so none can slow inspection.

mod http;
mod lines;

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::alerts::{Alert, AlertState};
use crate::config::{Destination, Sink};
use crate::engine::report::SinkSummary;
use crate::time::Time;

/// Alerts that wait for one sink. Beyond this the oldest are dropped.
const QUEUE: usize = 10_000;
const BATCH: usize = 500;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_mins(1);
const TIMEOUT: Duration = Duration::from_secs(10);
/// Alertmanager resolves an alert that is not sent again.
const RESEND: Duration = Duration::from_secs(30);

/// Why a delivery failed.
struct Failure {
    reason: String,
    /// `None` if trying again cannot help, else the least time to wait.
    retry: Option<Duration>,
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self { reason: error.to_string(), retry: Some(Duration::ZERO) }
    }
}

#[derive(Default)]
struct Outbox {
    queue: VecDeque<Alert>,
    busy: bool,
    stopped: bool,
    sent: u64,
    failures: u64,
    dropped: u64,
}

struct Channel {
    sink: Sink,
    outbox: Mutex<Outbox>,
    signal: Condvar,
}

/// A name for logs and metrics. It never holds the secret part of a URL.
fn describe(destination: &Destination) -> String {
    match destination {
        Destination::File(path) => format!("file {}", path.display()),
        Destination::SyslogLocal(path) => format!("syslog {}", path.display()),
        Destination::SyslogUdp(address) => format!("syslog udp://{address}"),
        Destination::SyslogTcp(address) => format!("syslog tcp://{address}"),
        Destination::Journald(_) => "journald".to_owned(),
        Destination::Webhook(url) => format!("webhook {url:?}"),
        Destination::Slack(url) => format!("slack {url:?}"),
        Destination::Alertmanager(url) => format!("alertmanager {url:?}"),
    }
}

fn host_name() -> String {
    let name =
        nix::sys::utsname::uname().map(|name| name.nodename().to_string_lossy().into_owned()).unwrap_or_default();
    Some(name.replace(|c: char| !c.is_ascii_graphic(), "")).filter(|name| !name.is_empty()).unwrap_or("-".to_owned())
}

/// Takes from the front of the batch what it has delivered.
fn deliver(destination: &Destination, batch: &mut VecDeque<Alert>) -> Result<(), Failure> {
    let alerts = batch.make_contiguous();
    match destination {
        Destination::File(path) => lines::append(path, alerts)?,
        Destination::Webhook(url) => http::webhook(url, alerts)?,
        Destination::Slack(url) => http::slack(url, alerts)?,
        Destination::Alertmanager(url) => http::alertmanager(url, alerts)?,
        Destination::SyslogLocal(path) => lines::local(path, batch, lines::syslog)?,
        Destination::Journald(path) => lines::local(path, batch, lines::journal)?,
        Destination::SyslogUdp(address) => lines::udp(address, batch)?,
        Destination::SyslogTcp(address) => lines::tcp(address, batch)?,
    }
    batch.clear();
    Ok(())
}

impl Channel {
    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait(&self, limit: Duration, idle: impl Fn(&Outbox) -> bool) -> MutexGuard<'_, Outbox> {
        self.signal
            .wait_timeout_while(self.outbox(), limit, |outbox| idle(outbox))
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    fn push(&self, alerts: &[Alert]) {
        let mut outbox = self.outbox();
        outbox.queue.extend(alerts.iter().filter(|alert| alert.severity >= self.sink.min_severity).cloned());
        let excess = outbox.queue.len().saturating_sub(QUEUE);
        outbox.queue.drain(..excess);
        outbox.dropped += excess as u64;
        self.signal.notify_all();
    }

    fn work(&self) {
        let destination = &self.sink.destination;
        let keeps_state = matches!(destination, Destination::Alertmanager(_));
        let (mut batch, mut active) = (VecDeque::new(), BTreeMap::new());
        let (mut delay, mut failing) = (FIRST_RETRY, false);
        loop {
            let mut outbox = self.wait(if failing { Duration::ZERO } else { RESEND }, |outbox| {
                outbox.queue.is_empty() && !outbox.stopped
            });
            if outbox.stopped {
                return;
            }
            if keeps_state {
                active.extend(outbox.queue.drain(..).map(|alert| (alert.identity(), alert)));
                while active.len() > QUEUE && active.pop_first().is_some() {
                    outbox.dropped += 1;
                }
                batch = active.values().cloned().collect();
            } else if batch.is_empty() {
                let count = outbox.queue.len().min(BATCH);
                batch.extend(outbox.queue.drain(..count));
            }
            let before = batch.len();
            outbox.busy = before != 0;
            drop(outbox);
            let result = if before == 0 { Ok(()) } else { deliver(destination, &mut batch) };

            let mut outbox = self.outbox();
            outbox.busy = false;
            outbox.sent += (before - batch.len()) as u64;
            outbox.failures += u64::from(result.is_err());
            let retry = result.as_ref().err().and_then(|failure| failure.retry);
            match &result {
                Ok(()) if failing => log::info!("the sink {} works again", describe(destination)),
                Err(Failure { reason, retry: None }) => {
                    log::warn!("the sink {} refused alerts, which are dropped: {reason}", describe(destination));
                }
                Err(Failure { reason, .. }) if !failing => {
                    log::warn!("the sink {} failed, and will be tried again: {reason}", describe(destination));
                }
                _ => {}
            }
            if retry.is_none() {
                outbox.dropped += batch.drain(..).count() as u64;
                active.retain(|_, alert: &mut Alert| alert.state == AlertState::Firing);
            }
            drop(outbox);
            self.signal.notify_all();
            failing = retry.is_some();
            if let Some(asked) = retry {
                drop(self.wait(delay.max(asked), |outbox| !outbox.stopped));
            }
            delay = if failing { (delay * 2).min(LAST_RETRY) } else { FIRST_RETRY };
        }
    }
}

#[derive(Default)]
pub struct Sinks {
    channels: Vec<Arc<Channel>>,
}

impl Sinks {
    /// Fails if a sink cannot work for a reason that the operator can put right now.
    pub fn check(sinks: &[Sink]) -> Result<()> {
        sinks.iter().try_for_each(|sink| match &sink.destination {
            Destination::File(path) => {
                lines::append(path, &[]).with_context(|| format!("cannot write the sink {}", path.display()))
            }
            _ => Ok(()),
        })
    }

    /// Starts new sinks and stops old ones. `firing` is what has been sent before, which Alertmanager must keep hearing.
    pub fn configure(&mut self, sinks: &[Sink], firing: &[Alert]) -> Result<()> {
        for old in self.channels.extract_if(.., |channel| !sinks.contains(&channel.sink)) {
            old.outbox().stopped = true;
            old.signal.notify_all();
        }
        for sink in sinks {
            if self.channels.iter().all(|channel| channel.sink != *sink) {
                let channel =
                    Arc::new(Channel { sink: sink.clone(), outbox: Mutex::default(), signal: Condvar::new() });
                if matches!(sink.destination, Destination::Alertmanager(_)) {
                    channel.push(firing);
                }
                self.channels.push(Arc::clone(&channel));
                std::thread::Builder::new().name("sink".to_owned()).spawn(move || channel.work())?;
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.channels.is_empty()
    }

    pub fn send(&self, mut alerts: Vec<Alert>) {
        for alert in alerts.iter_mut().filter(|alert| alert.state == AlertState::Resolved) {
            alert.resolved.get_or_insert_with(Time::now);
        }
        self.channels.iter().for_each(|channel| channel.push(&alerts));
    }

    pub fn summary(&self) -> Vec<SinkSummary> {
        let summary = |channel: &Arc<Channel>| {
            let Outbox { sent, failures, dropped, .. } = *channel.outbox();
            SinkSummary { name: describe(&channel.sink.destination), sent, failures, dropped }
        };
        self.channels.iter().map(summary).collect()
    }

    /// Gives what is queued a little time to be sent.
    pub fn drain(&self) {
        let deadline = Instant::now() + Duration::from_secs(2);
        for channel in &self.channels {
            drop(channel.wait(deadline.saturating_duration_since(Instant::now()), |outbox| {
                outbox.busy || !outbox.queue.is_empty()
            }));
        }
    }
}
