//! The Kafka sinks, and which records each of them takes.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_engine::records::{Alert, Finding, Payload, SinkSummary};
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_sinks::settings::RecordKind;

use super::topic::{Item, Topic};
use crate::config::Config;

/// How long a stop waits for what is queued.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Topics {
    all: Vec<Arc<Topic>>,
    /// The id of the latest event that has been passed on.
    last_event: u64,
}

impl Topics {
    /// Starts and stops sinks, so that they are those of the configuration. A new one hears of what is `firing`.
    pub fn configure(&mut self, config: &Config, engine: &Engine, firing: &[Alert]) -> io::Result<()> {
        let is_wanted = |topic: &Topic| config.sinks.iter().any(|sink| sink.is_same(&topic.sink));
        self.all.extract_if(.., |topic| !is_wanted(topic)).for_each(|topic| topic.close());
        if self.all.is_empty() {
            self.last_event = engine.peerings().changes.after(0).last().map_or(0, |event| event.id);
        }
        self.set_settings(engine.settings());
        for sink in &config.sinks {
            let is_new = self.all.iter().all(|topic| !topic.sink.is_same(sink));
            let Some(target) = sink.destination.kafka().filter(|_| is_new) else { continue };
            let topic = Topic::start(sink, target, engine.settings())?;
            topic.ledger.set_limit(config.export_size);
            for alert in firing {
                offer_alert(&topic, alert);
            }
            self.all.push(topic);
        }
        self.all.iter().for_each(|topic| topic.ledger.set_limit(config.export_size));
        Ok(())
    }

    /// Messages are described under the settings and the RPKI data that the engine has.
    pub fn set_settings(&self, settings: &Settings) {
        self.taking(RecordKind::Message).for_each(|topic| topic.set_settings(settings));
    }

    fn taking(&self, kind: RecordKind) -> impl Iterator<Item = &Arc<Topic>> {
        self.all.iter().filter(move |topic| topic.target.records.contains(&kind))
    }

    pub fn takes(&self, kind: RecordKind) -> bool {
        self.taking(kind).next().is_some()
    }

    pub fn send_alert(&self, alert: &Alert) {
        self.all.iter().for_each(|topic| offer_alert(topic, alert));
    }

    pub fn send_finding(&self, finding: &Finding) {
        for topic in self.taking(RecordKind::Finding).filter(|topic| finding.severity >= topic.sink.min_severity) {
            topic.push(Item::Record(Payload::Finding(Box::new(finding.clone()))));
        }
    }

    pub fn send_messages(&self, block: &Arc<MessageBlock>) {
        self.taking(RecordKind::Message).for_each(|topic| topic.push(Item::Messages(Arc::clone(block))));
    }

    /// Passes on the peerings' events since the last call. The engine keeps only the latest, so some may be gone.
    pub fn send_events(&mut self, engine: &Engine) {
        if self.all.is_empty() {
            return;
        }
        for event in engine.peerings().changes.after(self.last_event) {
            let gone = event.id - std::mem::replace(&mut self.last_event, event.id) - 1;
            for topic in self.taking(RecordKind::Event) {
                if gone != 0 {
                    topic.skip(gone);
                    topic.ledger.note_loss("more events came at once than the sensor keeps");
                }
                topic.push(Item::Record(Payload::Event(Box::new(event.clone()))));
            }
        }
    }

    /// Each with the name of its sink.
    pub fn problems(&self) -> impl Iterator<Item = (Option<&str>, String)> {
        self.all.iter().filter_map(|topic| Some((Some(&*topic.ledger.name), topic.ledger.problem()?)))
    }

    pub fn summary(&self) -> impl Iterator<Item = SinkSummary> {
        self.all.iter().map(|topic| topic.ledger.summary())
    }

    /// Gives what is queued a little time to be sent.
    pub fn stop(&self) {
        let deadline = Instant::now() + STOP_PATIENCE;
        self.all.iter().for_each(|topic| topic.close());
        self.all.iter().for_each(|topic| topic.drain(deadline));
    }
}

fn offer_alert(topic: &Topic, alert: &Alert) {
    if topic.target.records.contains(&RecordKind::Alert) && alert.severity >= topic.sink.min_severity {
        topic.push(Item::Record(Payload::Alert(Box::new(alert.clone()))));
    }
}
