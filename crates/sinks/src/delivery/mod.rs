//! The running sinks. Each has its own thread and a bounded queue, so none can slow inspection.

mod attempt;
mod channel;
mod failure;
mod http;
mod lines;
mod payloads;
mod proxy;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use attempt::test;
use bgp_inspect_engine::records::{Alert, AlertState, SinkAnswer, SinkSummary};
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::counted;
use channel::Channel;

use crate::error::Error;
use crate::settings::{Destination, Sink};

#[derive(Clone, Default)]
pub struct Sinks {
    channels: Vec<Arc<Channel>>,
    /// By identity: what sinks that were removed had not delivered, and while there is no sink, all that is firing.
    owed: BTreeMap<String, Alert>,
    /// The Kafka sinks, which are not paged. They are here to be tested with the others.
    streams: Vec<Sink>,
}

/// The gravest go first, as a sink that is paced takes a while over a large group.
fn in_order(mut alerts: Vec<Alert>) -> Vec<Alert> {
    alerts.sort_by_key(|alert| (alert.resolved.is_some(), std::cmp::Reverse(alert.severity)));
    alerts
}

impl Sinks {
    /// Fails if a sink cannot work for a reason that the operator can put right now.
    pub fn check(sinks: &[Sink]) -> Result<(), Error> {
        sinks.iter().try_for_each(|sink| match &sink.destination {
            Destination::File(path) => {
                lines::append(path, "", &[]).map_err(|source| Error::Unwritable { path: path.clone(), source })
            }
            _ => sink.check_files(),
        })
    }

    /// Starts new sinks and stops old ones. `firing` is what has been sent before, which Alertmanager must keep hearing.
    /// What an old sink had not delivered goes to the new ones, as one of them is likely to be its correction.
    pub fn configure(&mut self, sinks: &[Sink], firing: &[Alert]) -> Result<(), Error> {
        let (streams, sinks): (_, Vec<Sink>) =
            sinks.iter().cloned().partition(|sink| sink.destination.kafka().is_some());
        self.streams = streams;
        let before = self.channels.len();
        for old in self.channels.extract_if(.., |channel| !sinks.iter().any(|sink| sink.is_same(&channel.sink))) {
            old.stop();
            old.each_undelivered(|alert| _ = self.owed.insert(alert.identity(), alert.clone()));
        }
        let standing: BTreeSet<String> = firing.iter().map(Alert::identity).collect();
        self.owed.retain(|identity, alert| (alert.state == AlertState::Firing) == standing.contains(identity));
        let owed = in_order(self.owed.values().cloned().collect());
        let kept = self.channels.len();
        for channel in &self.channels {
            channel.prompt();
        }
        for sink in &sinks {
            if self.channels.iter().all(|channel| !channel.sink.is_same(sink)) {
                let mut names = [sink.name.clone()]
                    .into_iter()
                    .chain((2..).map(|number| format!("{} #{number}", sink.destination)));
                let name = names.find(|name| self.channels.iter().all(|channel| channel.sink.name != *name));
                let channel = Arc::new(Channel::new(Sink { name: name.unwrap_or_default(), ..sink.clone() }));
                channel.push(if channel.keeps_state() { firing } else { &owed });
                self.channels.push(Arc::clone(&channel));
                std::thread::Builder::new()
                    .name("sink".to_owned())
                    .spawn(move || channel.work())
                    .map_err(Error::Thread)?;
            }
        }
        if self.channels.len() > kept {
            self.owed.clear();
        } else if kept < before && !self.owed.is_empty() {
            log::warn!(
                "a sink that was removed had not delivered {}; the next that is added will",
                counted(self.owed.len() as u64, "alert")
            );
        }
        if self.channels.is_empty() {
            self.owed.extend(firing.iter().map(|alert| (alert.identity(), alert.clone())));
        }
        self.channels.sort_by_key(|channel| sinks.iter().position(|sink| sink.is_same(&channel.sink)));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.channels.is_empty() && self.streams.is_empty()
    }

    pub fn send(&mut self, mut alerts: Vec<Alert>) {
        for alert in &mut alerts {
            if alert.state == AlertState::Resolved {
                alert.resolved.get_or_insert_with(Time::now);
                self.owed.remove(&alert.identity());
            } else if self.channels.is_empty() {
                self.owed.insert(alert.identity(), alert.clone());
            }
        }
        let alerts = in_order(alerts);
        for channel in &self.channels {
            channel.push(&alerts);
        }
    }

    /// `firing` is called only if a sink shows counts that can go stale.
    pub fn refresh(&self, firing: impl FnOnce() -> Vec<Alert>) {
        let stateful: Vec<_> = self.channels.iter().filter(|channel| channel.has_active()).collect();
        let firing = if stateful.is_empty() { Vec::new() } else { firing() };
        for channel in stateful {
            channel.refresh(&firing);
        }
    }

    /// Blocks until each sink has answered. A sink that takes the test is then offered what it has missed.
    pub fn test(&self) -> Vec<SinkAnswer> {
        let answers = test(self.channels.iter().map(|channel| &channel.sink).chain(&self.streams));
        for (channel, _) in self.channels.iter().zip(&answers).filter(|(_, answer)| answer.delivered) {
            channel.prompt();
        }
        answers
    }

    /// Each sink that alerts are not reaching, and why.
    pub fn problems(&self) -> impl Iterator<Item = (&str, String)> {
        self.channels.iter().filter_map(|channel| Some((&*channel.sink.name, channel.problem()?)))
    }

    /// The identities of the alerts that some sink has not taken yet, or that have no sink to go to.
    /// Each comes with whether that is the alert's firing.
    pub fn undelivered(&self) -> BTreeMap<String, bool> {
        let owed = self.owed.iter().filter(|_| self.channels.is_empty());
        let mut all: BTreeMap<String, bool> =
            owed.map(|(identity, alert)| (identity.clone(), alert.state == AlertState::Firing)).collect();
        for channel in &self.channels {
            channel.each_undelivered(|alert| {
                *all.entry(alert.identity()).or_default() |= alert.state == AlertState::Firing;
            });
        }
        all
    }

    pub fn summary(&self) -> Vec<SinkSummary> {
        self.channels.iter().map(|channel| channel.summary()).collect()
    }

    /// Gives what is queued a little time to be sent.
    pub fn drain(&self) {
        let deadline = Instant::now() + Duration::from_secs(2);
        for channel in &self.channels {
            channel.drain(deadline - Instant::now());
        }
    }
}
