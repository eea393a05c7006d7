//! Sends alerts to people. Each sink has its own thread and a bounded queue, so none can slow inspection.

mod channel;
mod http;
mod lines;
mod payloads;
mod proxy;
pub mod settings;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bgp_inspect_engine::records::{Alert, AlertState, SinkAnswer, SinkSummary};
use bgp_inspect_wire::time::Time;
use bgp_inspect_wire::words::counted;
use channel::Channel;
use http::Post;
use settings::{Destination, HttpTarget, Sink};

const TIMEOUT: Duration = Duration::from_secs(10);
/// How often Alertmanager hears of each firing alert.
const RESEND: Duration = Duration::from_secs(30);

/// Why a delivery failed.
struct Failure {
    reason: String,
    /// `None` if it was refused, else the least time to wait.
    retry: Option<Duration>,
}

impl Failure {
    fn passing(reason: String) -> Self {
        Self { reason, retry: Some(Duration::ZERO) }
    }
}

/// Returns how many arrived, and the sink's answer or why the rest did not.
fn deliver(destination: &Destination, alerts: &[Alert]) -> (usize, Result<String, Failure>) {
    let post = |target: &HttpTarget, path: &str, body: serde_json::Value| {
        Post::prepare(target, path).map_err(|error| Failure::passing(format!("{error:#}")))?.send(&body)
    };
    let written = |result: std::io::Result<()>, words: &str| {
        result.map(|()| words.to_owned()).map_err(|error| Failure::passing(error.to_string()))
    };
    let local = |(sent, result): (usize, std::io::Result<()>)| (sent, written(result, "the socket took it"));
    let unconfirmed = "sent and not refused; syslog gives no answer";
    let result = match destination {
        Destination::SyslogLocal(path) => return local(lines::local(path, alerts, lines::local_syslog)),
        Destination::Journald(path) => return local(lines::local(path, alerts, lines::journal)),
        Destination::File(path) => written(lines::append(path, alerts), "written"),
        Destination::SyslogUdp(address) => written(lines::udp(address, alerts), unconfirmed),
        Destination::SyslogTcp(address) => written(lines::tcp(address, alerts), unconfirmed),
        Destination::Webhook(target) => post(target, "", payloads::webhook(alerts)),
        Destination::Slack(target) => post(target, "", payloads::slack(alerts)),
        Destination::Alertmanager(target) => post(target, payloads::ALERTMANAGER_PATH, payloads::alertmanager(alerts)),
    };
    (if result.is_ok() { alerts.len() } else { 0 }, result)
}

/// Sends a test alert through each sink at once, and waits for their answers.
pub fn test<'a>(sinks: impl Iterator<Item = &'a Sink>) -> Vec<SinkAnswer> {
    let test = |sink: &Sink| {
        let message = "this is a test from `bgp-inspect test-alert`, and nothing is wrong".to_owned();
        let alert = Alert::new("test-alert".into(), sink.min_severity, message, Time::now());
        let (_, result) = deliver(&sink.destination, &[alert]);
        SinkAnswer {
            sink: sink.name.clone(),
            delivered: result.is_ok(),
            answer: result.unwrap_or_else(|failure| failure.reason),
        }
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            sinks.map(|sink| (sink, std::thread::Builder::new().spawn_scoped(scope, move || test(sink)))).collect();
        threads
            .into_iter()
            .map(|(sink, thread)| thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| test(sink)))
            .collect()
    })
}

#[derive(Clone, Default)]
pub struct Sinks {
    channels: Vec<Arc<Channel>>,
    /// What sinks that were removed had not delivered.
    owed: Vec<Alert>,
}

impl Sinks {
    /// Fails if a sink cannot work for a reason that the operator can put right now.
    pub fn check(sinks: &[Sink]) -> Result<()> {
        sinks.iter().try_for_each(|sink| match &sink.destination {
            Destination::File(path) => {
                lines::append(path, &[]).with_context(|| format!("cannot write the sink {}", path.display()))
            }
            Destination::Webhook(target) | Destination::Slack(target) | Destination::Alertmanager(target) => {
                target.check_files().with_context(|| format!("the sink {}", sink.name))
            }
            _ => Ok(()),
        })
    }

    /// Starts new sinks and stops old ones. `firing` is what has been sent before, which Alertmanager must keep hearing.
    /// What an old sink had not delivered goes to the new ones, as one of them is likely to be its correction.
    pub fn configure(&mut self, sinks: &[Sink], firing: &[Alert]) -> Result<()> {
        for old in self.channels.extract_if(.., |channel| !sinks.iter().any(|sink| sink.is_same(&channel.sink))) {
            old.stop();
            self.owed.extend(old.undelivered(true));
        }
        let standing: BTreeSet<String> = firing.iter().map(Alert::identity).collect();
        self.owed.retain(|alert| (alert.state == AlertState::Firing) == standing.contains(&alert.identity()));
        let kept = self.channels.len();
        self.channels.iter().for_each(|channel| channel.prompt());
        for sink in sinks {
            if self.channels.iter().all(|channel| !channel.sink.is_same(sink)) {
                let mut names = [sink.name.clone()]
                    .into_iter()
                    .chain((2..).map(|number| format!("{} #{number}", sink.destination)));
                let name = names.find(|name| self.channels.iter().all(|channel| channel.sink.name != *name));
                let channel = Arc::new(Channel::new(Sink { name: name.unwrap_or_default(), ..sink.clone() }));
                channel.push(if channel.keeps_state() { firing } else { &self.owed });
                self.channels.push(Arc::clone(&channel));
                std::thread::Builder::new().name("sink".to_owned()).spawn(move || channel.work())?;
            }
        }
        if self.channels.len() > kept {
            self.owed.clear();
        } else if !self.owed.is_empty() {
            log::warn!(
                "a sink that was removed had not delivered {}; the next that is added will",
                counted(self.owed.len() as u64, "alert")
            );
        }
        self.channels.sort_by_key(|channel| sinks.iter().position(|sink| sink.is_same(&channel.sink)));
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

    /// `firing` is called only if a sink shows counts that can go stale.
    pub fn refresh(&self, firing: impl FnOnce() -> Vec<Alert>) {
        let stateful: Vec<_> = self.channels.iter().filter(|channel| channel.has_active()).collect();
        let firing = if stateful.is_empty() { Vec::new() } else { firing() };
        for channel in stateful {
            channel.refresh(&firing);
        }
    }

    /// Blocks until each has answered. One that takes the test is then offered what it has missed.
    pub fn test(&self) -> Vec<SinkAnswer> {
        let answers = test(self.channels.iter().map(|channel| &channel.sink));
        self.channels
            .iter()
            .zip(&answers)
            .filter(|(_, answer)| answer.delivered)
            .for_each(|(channel, _)| channel.prompt());
        answers
    }

    /// Each sink that alerts are not reaching, and why.
    pub fn problems(&self) -> impl Iterator<Item = (&str, String)> {
        self.channels.iter().filter_map(|channel| Some((&*channel.sink.name, channel.problem()?)))
    }

    /// The identities of the alerts that some sink lacks. An Alertmanager is told everything again at a start.
    pub fn undelivered(&self, waiting: bool) -> BTreeSet<String> {
        let forgetful = self.channels.iter().filter(|channel| !channel.keeps_state());
        forgetful.flat_map(|channel| channel.undelivered(waiting)).map(|alert| alert.identity()).collect()
    }

    pub fn summary(&self) -> Vec<SinkSummary> {
        self.channels.iter().map(|channel| channel.summary()).collect()
    }

    /// Gives what is queued a little time to be sent.
    pub fn drain(&self) {
        let deadline = Instant::now() + Duration::from_secs(2);
        self.channels.iter().for_each(|channel| channel.drain(deadline - Instant::now()));
    }
}
