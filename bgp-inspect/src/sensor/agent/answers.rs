//! Answers the control socket, the metrics page and the health check.

use bgp_inspect_ebpf::session::RULES;
use bgp_inspect_engine::records::{
    Alert, BacklogSummary, Counts, Ends, InterfaceSummary, KernelFlow, PeeringReport, Record, SensorSummary,
    SessionReport, Summary, counts,
};
use bgp_inspect_linux::attach::InterfaceState;
use bgp_inspect_linux::backlog::BacklogUsage;
use bgp_inspect_output::control;
use bgp_inspect_output::control::Request;
use bgp_inspect_wire::address::is_link_local;

use super::Sensor;
use crate::sensor::api::servers::Question;
use crate::sensor::health::metrics;
use crate::sensor::input::tap::kernel_summary;
use crate::sensor::storage::recorder::Recorder;

fn counts_of<'a>(alerts: impl Iterator<Item = &'a Alert>) -> Counts {
    let mut counts = Counts::new();
    alerts.for_each(|alert| *counts.entry(alert.rule.to_string()).or_default() += 1);
    counts
}

impl Sensor {
    fn complete_summary(&self, summary: &mut Summary) {
        summary.kernel = self.tap.as_ref().and_then(|tap| kernel_summary(&tap.maps).ok());
        if let Some(feeds) = &self.feeds {
            summary.bmp.get_or_insert_default().dropped_connections = feeds.station.dismissals.counts();
        }
        summary.sensor = Some(SensorSummary {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: self.started,
            interfaces: self
                .survey
                .interfaces
                .iter()
                .cloned()
                .map(|InterfaceState { name, hook }| InterfaceSummary { name, hook })
                .collect(),
            reload_failures: self.reload_failures,
            reload_error: self.reload_error.clone(),
            pin: self.config.sensor.pin.clone().filter(|_| self.tap.is_some()),
            unwatched: self.survey.unwatched.len() as u64,
            blind: counts_of(self.blindness.blind()),
            sinks: self.sinks.summary(),
            output_drops: self.formatter.output.dropped_lines(),
            backlog: self
                .tap
                .as_ref()
                .map(|tap| tap.backlog.usage())
                .map(|BacklogUsage { bytes, peak, limit }| BacklogSummary { bytes, peak, limit })
                .unwrap_or_default(),
            history: self.history.summary(),
            record: self.recorder.as_ref().map(Recorder::summary),
        });
    }

    fn complete_session(&self, session: &mut SessionReport) {
        let Some(tap) = self.tap.as_ref().filter(|_| session.ends.feed.is_none()) else { return };
        for (half, flow) in session.directions.iter_mut().zip(tap.maps.flows.get(&session.key)) {
            half.kernel = flow.map(|flow| KernelFlow {
                updates: flow.updates,
                findings: counts(RULES.into_iter().zip(flow.findings)),
            });
        }
    }

    fn complete_peering(&self, peering: &mut PeeringReport) {
        let Ends { src, dst, ref interface, .. } = peering.ends;
        let Some(tap) = &self.tap else { return };
        let link =
            tap.last_links.get([src, dst]).filter(|_| !is_link_local(src)).and_then(|index| tap.interfaces.name(index));
        peering.seen_on = link.or(interface.as_deref()).map(str::to_owned);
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
                        Record::Session(session) => self.complete_session(session),
                        Record::Peering(peering) => self.complete_peering(peering),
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
                    self.complete_session(session);
                }
                let mut peerings = self.engine.peering_reports();
                for peering in &mut peerings {
                    self.complete_peering(peering);
                }
                let _ = reply.send(metrics::render(&summary, &sessions, &peerings, &self.firing()));
            }
            Question::Health(reply) => {
                _ = reply.send(self.blindness.blind().map(Alert::headline).collect());
            }
        }
    }
}
