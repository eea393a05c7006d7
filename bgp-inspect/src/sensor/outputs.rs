//! Hands the engine's findings and alerts to standard output, the sinks, Kafka and the BMP stations.

use anyhow::{Context, Result};
use bgp_inspect_capture::Monotonic;
use bgp_inspect_engine::alerts::paging::Pager;
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{Alert, AlertState, Finding, Record, SinkSummary};
use bgp_inspect_engine::settings::{Paging, Settings};
use bgp_inspect_linux::clocks;
use bgp_inspect_output::text::Format;
use bgp_inspect_sinks::Sinks;
use bgp_inspect_sinks::settings::RecordKind;

use super::export::{Stations, Topics};
use super::formatter::RecordFormatter;
use crate::config::Config;

/// None of these ever makes the sensor's loop wait.
pub struct Outputs {
    pub formatter: RecordFormatter,
    /// Decides when the sinks hear of an alert.
    pub pager: Pager,
    pub sinks: Sinks,
    pub stations: Stations,
    pub topics: Topics,
}

impl Outputs {
    /// Only standard output works until [`Self::configure`].
    pub fn start(format: Format, sensor: &str) -> Result<Self> {
        Ok(Self {
            formatter: RecordFormatter::start(format, sensor)?,
            pager: Pager::default(),
            sinks: Sinks::default(),
            stations: Stations::default(),
            topics: Topics::default(),
        })
    }

    /// `firing` is what a new Kafka sink is to hear of.
    pub fn configure(&mut self, config: &Config, engine: &mut Engine, firing: &[Alert]) -> Result<()> {
        self.sinks.configure(&config.sinks, &self.pager.paged())?;
        self.stations.configure(config, engine);
        self.topics.configure(config, engine, firing).context("cannot start a Kafka sink")?;
        engine.count_repeats(self.formatter.format == Format::Text && !self.topics.takes(RecordKind::Finding));
        Ok(())
    }

    /// Passes on the peerings' events and the BMP feeds, which the engine keeps apart from its findings and alerts.
    pub fn export(&mut self, engine: &mut Engine) {
        self.topics.send_events(engine);
        self.stations.send(engine);
    }

    pub fn finding(&mut self, finding: Box<Finding>) {
        self.topics.send_finding(&finding);
        self.formatter.print(Record::Finding(finding));
    }

    pub fn alert(&mut self, alert: Box<Alert>, settings: &Settings) {
        self.topics.send_alert(&alert);
        self.pager.note((*alert).clone(), clocks().now, settings.paging);
        // In text, a finding that has just been shown says all that its firing alert would.
        let fresh = alert.findings != 0 && alert.ends().is_some() && !alert.unseen;
        let said = self.formatter.format == Format::Text && alert.state == AlertState::Firing && fresh;
        if alert.severity >= settings.min_severity && !said {
            self.formatter.print(Record::Alert(alert));
        }
    }

    /// Sends the sinks what is due, with the counts and examples that the `firing` alerts have now.
    pub fn page(&mut self, firing: Vec<Alert>, now: Monotonic, paging: Paging) {
        self.pager.refresh(firing);
        self.sinks.send(self.pager.take_due(now, paging));
    }

    /// Has the state remember what a sink still lacks, so that the next start sends it.
    pub fn note_undelivered(&mut self) {
        self.pager.set_undelivered(self.sinks.undelivered());
    }

    /// Each station or topic that records are not reaching, and why.
    pub fn export_problems(&self, engine: &Engine) -> impl Iterator<Item = (Option<&str>, String)> {
        self.stations.problems(engine).chain(self.topics.problems())
    }

    pub fn sink_summaries(&self) -> Vec<SinkSummary> {
        self.sinks.summary().into_iter().chain(self.topics.summary()).collect()
    }

    /// Whether the reader of standard output has gone, and there is no other output.
    pub fn are_unheard(&self) -> bool {
        self.formatter.output.is_closed() && self.sinks.is_empty() && self.stations.is_empty()
    }

    /// Gives the stations, the brokers and the reader of standard output a little time to take what is queued.
    pub fn stop(self) {
        self.stations.stop();
        self.topics.stop();
        self.formatter.finish().drain();
    }
}
