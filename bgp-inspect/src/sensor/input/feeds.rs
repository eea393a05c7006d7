//! Hands the station's messages to the engine, and says which feeds are lost.

use std::time::Duration;

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{FeedSummary, Place};
use bgp_inspect_engine::session::FeedId;
use bgp_inspect_wire::bmp;
use bgp_inspect_wire::time::Time;
use foldhash::HashMap;

use super::station::{FeedNews, Station};
use crate::config::{Config, StationSettings};
use crate::sensor::health::blindness::Problem;

/// What routers are given to connect after a start.
const FIRST_CONTACT: Duration = Duration::from_mins(1);

pub struct Feeds {
    pub station: Station,
    /// What the loop has taken from the station.
    pub next: Option<FeedNews>,
    by_connection: HashMap<u64, FeedId>,
}

impl Feeds {
    pub fn new(station: Station) -> Self {
        Self { station, next: None, by_connection: HashMap::default() }
    }

    /// Deals with one piece of news, and returns whether there was any.
    pub fn read(&mut self, engine: &mut Engine, config: &Config, time: Time) -> bool {
        match self.next.take().or_else(|| self.station.news.try_recv().ok()) {
            None => return false,
            Some(FeedNews::Messages { connection, source, bytes, unfinished }) => {
                let feed =
                    *self.by_connection.entry(connection).or_insert_with(|| engine.open_feed(source.to_string()));
                engine.feed_unfinished(feed, unfinished);
                let is_new = engine.reporter(feed).is_none();
                let mut rest = &bytes[..];
                while let Some(message) = bmp::length(rest).ok().flatten().and_then(|length| rest.split_off(..length)) {
                    engine.bmp(feed, message, time).into_iter().for_each(|notice| log::warn!("{notice}"));
                }
                engine
                    .reporter(feed)
                    .filter(|_| is_new)
                    .into_iter()
                    .for_each(|reporter| log::info!("{reporter} sends BMP"));
            }
            Some(FeedNews::Closed { connection, reason }) => {
                self.by_connection
                    .remove(&connection)
                    .into_iter()
                    .for_each(|feed| engine.close_feed(feed, Some(reason.clone())));
                forget_barred(engine, config);
            }
        }
        true
    }

    pub fn configure(&self, settings: &StationSettings) {
        self.station.settings.send_replace(settings.clone());
    }
}

/// A router that may not connect is not waited for.
pub fn forget_barred(engine: &mut Engine, config: &Config) {
    let listens = config.sensor.bmp.is_some();
    let settings = config.station.clone();
    if !listens || !settings.allow.is_empty() {
        engine.forget_feeds(|reporter| !listens || reporter.address().is_some_and(|source| !settings.allows(source)));
    }
}

pub fn problems(engine: &Engine, config: &Config, started: Time, time: Time) -> Vec<Problem> {
    let feeds = engine.feeds();
    let is_early = time - started < FIRST_CONTACT;
    let absent = config.sensor.bmp.filter(|_| feeds.is_empty() && !is_early).map(|address| {
        Problem::of_sensor(None, &format!("no router sends BMP to {address}: point one at it, and check `bmp-allow`"))
    });
    let problem = |FeedSummary { reporter, problem, since, .. }: FeedSummary| {
        let message = format!(
            "the BMP feed of {reporter} is not seen in full: {}",
            problem.filter(|_| !is_early || since > started)?
        );
        let place = Place::Sensor { interface: None, sink: None, feed: Some(reporter.to_string()) };
        Some(Problem { place, message, sessions: reporter.address().map(|address| [address; 2]).into_iter().collect() })
    };
    feeds.into_iter().filter_map(problem).chain(absent).collect()
}
