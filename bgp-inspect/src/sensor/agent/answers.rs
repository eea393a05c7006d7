//! What the sensor adds to the engine's answers. All of it runs in the sensor's loop, so it must be quick.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{Alert, Counts, InterfaceSummary, Record, SensorSummary, Summary};
use bgp_inspect_engine::settings::{Settings, Silence};
use bgp_inspect_linux::attach::InterfaceState;
use bgp_inspect_output::control::ShowRequest;
use bgp_inspect_sinks::Sinks;

use super::Sensor;
use crate::sensor::NAP;
use crate::sensor::api::viewer::{self, MAX_VIEWERS, Viewer};
use crate::sensor::input::rpki::RpkiSources;
use crate::sensor::storage::recorder::Recorder;
use crate::sensor::storage::silences::AddedSilences;

fn counts_of<'a>(alerts: impl Iterator<Item = &'a Alert>) -> Counts {
    let mut counts = Counts::new();
    for alert in alerts {
        *counts.entry(alert.rule.to_string()).or_default() += 1;
    }
    counts
}

impl Sensor {
    fn complete_summary(&self, summary: &mut Summary) {
        summary.kernel = self.tap.summary();
        summary.silenced_alerts += self.conditions.silenced();
        if let Some(feeds) = &self.feeds {
            summary.bmp.get_or_insert_default().dropped_connections = feeds.station.dismissals.counts();
        }
        summary.sensor = Some(SensorSummary {
            name: self.config.sensor.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: self.started,
            interfaces: self
                .tap
                .survey
                .interfaces
                .iter()
                .cloned()
                .map(|InterfaceState { name, hook }| InterfaceSummary { name, hook })
                .collect(),
            reload_failures: self.reload_failures,
            reload_error: self.reload_error.clone(),
            pin: self.config.sensor.pin.clone().filter(|_| self.config.attaches()),
            unwatched: self.tap.survey.unwatched.len() as u64,
            blind: counts_of(self.conditions.blind()),
            sinks: self.outputs.sink_summaries(),
            exports: self.outputs.stations.summary(),
            output_drops: self.outputs.formatter.output.dropped_lines(),
            backlog: self.tap.backlog_summary(),
            history: self.messages.history.summary(),
            record: self.messages.recorder.as_ref().map(Recorder::summary),
            routes_memory: self.engine.routes_memory(),
            unjudged: self.engine.unjudged(),
            rpki: self.rpki.iter().flat_map(RpkiSources::summaries).collect(),
        });
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The silences that were added through the socket, and those in the configuration file.
    pub fn silences(&self) -> (Arc<Mutex<AddedSilences>>, Vec<Silence>) {
        (Arc::clone(&self.silence_file), self.config.engine.silences.clone())
    }

    pub fn set_added_silences(&mut self, added: Vec<Silence>) {
        self.engine.set_silences([&self.config.engine.silences[..], &added].concat());
        self.added_silences = added;
        self.check_coverage();
        self.check_sessions();
        self.dispatch();
    }

    pub fn sinks(&self) -> Sinks {
        self.outputs.sinks.clone()
    }

    /// An answer covers what was on the wire before the question, unless the backlog is long.
    pub fn prepare_to_answer(&mut self) {
        self.catch_up();
        self.check_coverage();
        self.pass_messages(true);
        std::thread::sleep(NAP);
    }

    pub fn complete(&self, mut records: Vec<Record>) -> Vec<Record> {
        for record in &mut records {
            match record {
                Record::Summary(summary) => self.complete_summary(summary),
                Record::Session(session) => self.tap.complete_session(session),
                Record::Peering(peering) => self.tap.complete_peering(peering),
                _ => {}
            }
        }
        records
    }

    /// The alerts about the sensor, and with `all` those that resolved before this start.
    pub fn own_alerts(&self, all: bool) -> [Vec<Alert>; 2] {
        [self.conditions.alerts(all).collect(), self.past_alerts.iter().rev().filter(|_| all).cloned().collect()]
    }

    /// The ways in which the sensor is blind.
    pub fn health(&mut self) -> Vec<String> {
        self.prepare_to_answer();
        self.conditions.blind().map(Alert::headline).collect()
    }

    pub fn show(&mut self, request: ShowRequest, stream: UnixStream) {
        self.prepare_to_answer();
        if Arc::strong_count(&self.viewers) > MAX_VIEWERS {
            let message = format!("{MAX_VIEWERS} others are being shown messages: end one of them");
            // The line fits in the socket's empty buffer, so this does not wait.
            let _ = viewer::send(&stream, &Record::Error { message });
            return;
        }
        let settings = self.engine.settings();
        let viewer = Viewer {
            settings: Settings {
                min_severity: request.min_severity.unwrap_or(settings.min_severity),
                ..settings.clone()
            },
            blocks: self.messages.history.blocks(),
            history: self.messages.history.summary(),
            recording: self.messages.recording(),
            feed: request.follow.then(|| self.messages.history.follow()),
            request,
            stream,
        };
        let place = Arc::clone(&self.viewers);
        // Without a thread the stream closes, which the client reports.
        let _ = std::thread::Builder::new().name("show".to_owned()).spawn(move || {
            viewer.run();
            drop(place);
        });
    }
}
