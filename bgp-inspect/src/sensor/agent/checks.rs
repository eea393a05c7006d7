//! Gathers, from every part of the sensor, the ways in which it is blind.

use std::net::IpAddr;

use bgp_inspect_capture::tcp;
use bgp_inspect_engine::limit::Limit;
use bgp_inspect_engine::rules::{self, Condition};
use bgp_inspect_linux::clocks;
use bgp_inspect_output::text::status::unjudged_lines;
use bgp_inspect_wire::words::counted;

use super::Sensor;
use crate::sensor::health::conditions::Problem;
use crate::sensor::health::problems;
use crate::sensor::input::rpki::RpkiSources;
use crate::sensor::storage::evidence::EvidenceWriter;

/// Further contradictions are only shown in `stats`.
const MAX_LOGGED: usize = 1000;

impl Sensor {
    pub(super) fn check_coverage(&mut self) {
        for keys in self.tap.missed() {
            for ends in self.engine.note_missed(keys).iter().map(tcp::addresses).take(10) {
                let [first, second] = ends.0.map(|end| end.ip());
                log::warn!(
                    "{first} and {second} exchanged messages before they were watched: ask for their routes again"
                );
            }
        }
        let conditions = &mut self.conditions;
        let settings = self.engine.settings();
        conditions.clocks = clocks();
        conditions.problems(Condition::INTERFACE, problems::interfaces(&self.tap.survey), settings);
        let sinks = self.outputs.sinks.problems().map(|(name, message)| problems::of_sink(Some(name), message));
        conditions.problems(Condition::SINK, sinks, settings);
        let exports = self.outputs.export_problems(&self.engine);
        conditions.problems(
            Condition::EXPORT,
            exports.map(|(name, message)| problems::of_sink(name, message)),
            settings,
        );
        conditions.problems(Condition::UNWATCHED, problems::unwatched(&self.tap.survey), settings);
        if self.feeds.is_some() {
            let problems = problems::feeds(&self.engine, &self.config, self.started, conditions.clocks.time);
            conditions.problems(Condition::FEED, problems, settings);
        }
        let lacking = self.rpki.as_ref().and_then(RpkiSources::problem);
        conditions.problems(Condition::RPKI, lacking.map(|message| Problem::of_sensor(None, &message)), settings);
        self.tap.check_drops(|drops| conditions.counter(Condition::RING_DROPS, drops, settings));
        conditions.counter(Condition::GAPS, self.engine.gaps(), settings);
        conditions.counter(Condition::OUTPUT, self.outputs.formatter.output.dropped_lines(), settings);
        let failures = self.saver.as_ref().map_or(0, |saver| saver.store.failures())
            + self.evidence.as_ref().map_or(0, EvidenceWriter::failures)
            + self.messages.recorder.as_ref().map_or(0, |recorder| recorder.summary().lost);
        conditions.counter(Condition::DISK, failures, settings);
        for (limit, count) in self.engine.limits() {
            let condition = Condition::of_limit(limit);
            match limit {
                // Someone who never asked for routes must not be woken for them.
                Limit::Routes | Limit::History | Limit::Flaps if !rules::rely_on_routes(settings) => {
                    conditions.start_from(condition, count);
                    conditions.problems(condition, None, settings);
                }
                Limit::Routes => {
                    let problem = self.engine.faults_only().next().map(|_| Problem::of_sensor(None, condition.meaning));
                    conditions.problems(condition, problem, settings);
                }
                Limit::Alerts => {
                    conditions.counter(condition, count + self.outputs.pager.lost + conditions.crowded_out, settings);
                }
                _ => _ = conditions.counter(condition, count, settings),
            }
        }
    }

    /// Says when sessions come to be unjudged, with the commands, when a refresh gets no answer, and when all is judged.
    fn log_unjudged(&mut self) {
        let doubt = self.engine.unjudged();
        match (&self.unjudged, &doubt) {
            (None, Some(doubt)) => log::warn!("{}", unjudged_lines(doubt).join("\n")),
            (Some(before), Some(doubt)) => {
                for sentence in doubt.unanswered.iter().filter(|sentence| !before.unanswered.contains(sentence)) {
                    log::warn!("{sentence}");
                }
            }
            (Some(_), None) => log::info!("every session is now judged, in each family that it is known to carry"),
            (None, None) => {}
        }
        self.unjudged = doubt;
    }

    /// This looks at every session, so it is done only once a tick.
    pub(super) fn check_sessions(&mut self) {
        for sentence in self.engine.contradictions() {
            if self.contradictions.len() < MAX_LOGGED && self.contradictions.insert(sentence.clone()) {
                log::warn!("{sentence}");
            }
        }
        // Where routes were asked for, `blind-routes` says this.
        let faults_only = self.engine.faults_only().count();
        if std::mem::replace(&mut self.faults_only, faults_only) < faults_only
            && !rules::rely_on_routes(self.engine.settings())
        {
            let tables = counted(faults_only as u64, "route table");
            log::warn!(
                "the routes of {tables} found no room, so only their faults are kept: `sessions PEER` marks them, and `routes-memory` and `routes` in [limits] set the room"
            );
        }
        let unplugged = self.engine.settings().span && !self.tap.survey.problems.is_empty();
        let is_unwatched = |ends: [IpAddr; 2]| {
            self.tap
                .survey
                .unwatched
                .iter()
                .any(|found| ends.contains(&found.peer.ip()) && ends.contains(&found.local.ip()))
        };
        self.engine.check_peerings(self.tap.survey.sockets.as_ref(), |ends| unplugged || is_unwatched(ends));
        self.log_unjudged();
        let counts = self.engine.check_counts();
        let settings = self.engine.settings();
        self.conditions.counts(counts, settings);
        let time = self.conditions.clocks.to_time(self.now);
        self.conditions.problems(Condition::SESSION_DOWN, problems::outages(&self.engine, time), settings);
        self.conditions.problems(Condition::ONE_WAY, problems::one_way(&self.engine), settings);
        self.conditions.problems(Condition::BOUNDARY, problems::boundaries(&self.engine), settings);
    }
}
