//! Answers the control socket, the metrics page and the health check.

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use bgp_inspect_engine::records::{Alert, Counts, InterfaceSummary, Record, SensorSummary, Summary};
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_linux::attach::InterfaceState;
use bgp_inspect_output::control;
use bgp_inspect_output::control::{Request, ShowRequest};

use super::Sensor;
use crate::sensor::api::servers::Question;
use crate::sensor::api::viewer::{self, MAX_VIEWERS, Viewer};
use crate::sensor::health::metrics;
use crate::sensor::storage::recorder::Recorder;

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
        if let Some(feeds) = &self.feeds {
            summary.bmp.get_or_insert_default().dropped_connections = feeds.station.dismissals.counts();
        }
        summary.sensor = Some(SensorSummary {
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
            blind: counts_of(self.blindness.blind()),
            sinks: self.sinks.summary(),
            output_drops: self.formatter.output.dropped_lines(),
            backlog: self.tap.backlog_summary(),
            history: self.history.summary(),
            record: self.recorder.as_ref().map(Recorder::summary),
        });
    }

    /// A client that has left needs no answer, so failures to reply are ignored.
    pub fn answer(&mut self, question: Question) {
        self.check_coverage();
        self.pass_messages(true);
        match question {
            Question::Show(request, stream) => self.show(*request, stream),
            Question::Control(Request::TestAlert, reply) => {
                let sinks = self.sinks.clone();
                let test = move || reply.send(Ok(sinks.test().into_iter().map(Record::SinkTest).collect())).is_ok();
                let _ = std::thread::Builder::new().name("test".to_owned()).spawn(test);
            }
            Question::Control(request, reply) => {
                let mut answer = control::answer(&self.engine, &request).map_err(|reason| reason.to_string());
                for record in answer.iter_mut().flatten() {
                    match record {
                        Record::Summary(summary) => self.complete_summary(summary),
                        Record::Session(session) => self.tap.complete_session(session),
                        Record::Peering(peering) => self.tap.complete_peering(peering),
                        _ => {}
                    }
                }
                if let (Request::Alerts { all }, Ok(records)) = (request, &mut answer) {
                    records.splice(..0, self.blindness.alerts(all).map(Box::new).map(Record::Alert));
                    records.extend(
                        self.past_alerts.iter().rev().filter(|_| all).cloned().map(Box::new).map(Record::Alert),
                    );
                }
                let _ = reply.send(answer);
            }
            Question::Metrics(reply) => {
                let mut summary = self.engine.summary();
                let mut sessions = self.engine.sessions(metrics::MAX_SESSIONS, false);
                self.complete_summary(&mut summary);
                for session in &mut sessions {
                    self.tap.complete_session(session);
                }
                let mut peerings = self.engine.peering_reports();
                for peering in &mut peerings {
                    self.tap.complete_peering(peering);
                }
                let _ = reply.send(metrics::render(&summary, &sessions, &peerings, &self.firing()));
            }
            Question::Health(reply) => {
                _ = reply.send(self.blindness.blind().map(Alert::headline).collect());
            }
        }
    }

    fn show(&mut self, request: ShowRequest, stream: UnixStream) {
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
            blocks: self.history.blocks(),
            history: self.history.summary(),
            recording: self.recorder.as_ref().map(|recorder| recorder.recording.clone()),
            feed: request.follow.then(|| self.history.follow()),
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
