//! Gathers, from every part of the sensor, the ways in which it is blind.

use std::net::IpAddr;

use bgp_inspect_capture::tcp;
use bgp_inspect_engine::limit::Limit;
use bgp_inspect_engine::rules::BlindSpot;
use bgp_inspect_linux::clocks;

use super::Sensor;
use crate::sensor::health::blindness::Problem;
use crate::sensor::health::problems;
use crate::sensor::input::feeds;
use crate::sensor::input::tap::kernel_summary;
use crate::sensor::storage::evidence::EvidenceWriter;
use crate::sensor::storage::saver::Saver;

/// Further contradictions are only shown in `stats`.
const MAX_LOGGED: usize = 1000;

impl Sensor {
    pub(super) fn check_coverage(&mut self) {
        for keys in self.tap.iter().flat_map(|tap| tap.watcher.missed.try_iter()) {
            for ends in self.engine.note_missed(keys).iter().map(tcp::addresses).take(10) {
                let [first, second] = ends.0.map(|end| end.ip());
                log::warn!(
                    "{first} and {second} exchanged messages before they were watched: ask for their routes again"
                );
            }
        }
        let blindness = &mut self.blindness;
        let config = self.engine.settings();
        blindness.clocks = clocks();
        blindness.conditions(BlindSpot::INTERFACE, problems::interfaces(&self.survey), config);
        blindness.conditions(BlindSpot::SINK, problems::sinks(&self.sinks), config);
        blindness.conditions(BlindSpot::UNWATCHED, problems::unwatched(&self.survey), config);
        if self.feeds.is_some() {
            let problems = feeds::problems(&self.engine, &self.config, self.started, blindness.clocks.time);
            blindness.conditions(BlindSpot::FEED, problems, config);
        }
        if let Some(tap) = &mut self.tap
            && let Ok(drops) = kernel_summary(&tap.maps).map(|kernel| kernel.ring_drops + kernel.flag_drops)
            && blindness.counter(BlindSpot::RING_DROPS, drops, config)
        {
            tap.behind = true;
            tap.maps.note_reported_drops(drops);
        }
        blindness.counter(BlindSpot::GAPS, self.engine.gaps(), config);
        blindness.counter(BlindSpot::OUTPUT, self.formatter.output.dropped_lines(), config);
        let failures = self.saver.as_ref().map_or(0, Saver::failures)
            + self.evidence.as_ref().map_or(0, EvidenceWriter::failures)
            + self.recorder.as_ref().map_or(0, |recorder| recorder.summary().lost);
        blindness.counter(BlindSpot::DISK, failures, config);
        for (limit, count) in self.engine.limits() {
            let spot = BlindSpot::of_limit(limit);
            match limit {
                Limit::Routes => {
                    blindness.conditions(spot, (count != 0).then(|| Problem::of_sensor(None, spot.meaning)), config);
                }
                Limit::Alerts => _ = blindness.counter(spot, count + self.pager.lost + blindness.crowded_out, config),
                _ => _ = blindness.counter(spot, count, config),
            }
        }
    }

    /// This looks at every session, so it is done only once a tick.
    pub(super) fn check_sessions(&mut self) {
        for sentence in self.engine.contradictions() {
            if self.contradictions.len() < MAX_LOGGED && self.contradictions.insert(sentence.clone()) {
                log::warn!("{sentence}");
            }
        }
        let unplugged = self.engine.settings().span && !self.survey.problems.is_empty();
        let is_unwatched = |ends: [IpAddr; 2]| {
            self.survey
                .unwatched
                .iter()
                .any(|found| ends.contains(&found.peer.ip()) && ends.contains(&found.local.ip()))
        };
        self.engine.check_peerings(self.survey.sockets.as_ref(), |ends| unplugged || is_unwatched(ends));
        let config = self.engine.settings();
        let time = self.blindness.clocks.to_time(self.now);
        self.blindness.conditions(BlindSpot::SESSION_DOWN, problems::outages(&self.engine, time), config);
        self.blindness.conditions(BlindSpot::ONE_WAY, problems::one_way(&self.engine), config);
        self.blindness.conditions(BlindSpot::BOUNDARY, problems::boundaries(&self.engine), config);
    }
}
