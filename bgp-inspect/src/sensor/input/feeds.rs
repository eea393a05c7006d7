//! Hands the station's messages to the engine.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::session::FeedId;
use bgp_inspect_wire::{Time, bmp};
use foldhash::HashMap;

use super::station::{FeedNews, Reins, Station};
use crate::config::{Config, StationSettings};

pub struct Feeds {
    pub station: Station,
    /// News that ended a wait, and has yet to be read.
    next: Option<FeedNews>,
    by_connection: HashMap<u64, (FeedId, Arc<Reins>)>,
}

impl Feeds {
    pub fn new(station: Station) -> Self {
        Self { station, next: None, by_connection: HashMap::default() }
    }

    /// Waits for news from the station, and keeps it for [`Self::read`].
    pub async fn wait(&mut self) {
        if self.next.is_none() {
            let Some(news) = self.station.news.recv().await else { return std::future::pending().await };
            self.next = Some(news);
        }
    }

    /// Deals with one piece of news, and returns whether there was any.
    pub fn read(&mut self, engine: &mut Engine, config: &Config, time: Time) -> bool {
        match self.next.take().or_else(|| self.station.news.try_recv().ok()) {
            None => return false,
            Some(FeedNews::Messages { connection, source, bytes, unfinished, reins }) => {
                let &mut (feed, _) = self
                    .by_connection
                    .entry(connection)
                    .or_insert_with(|| (engine.open_feed(source.to_string()), Arc::clone(&reins)));
                engine.feed_unfinished(feed, unfinished);
                let is_new = engine.reporter(feed).is_none();
                let mut rest = &bytes[..];
                while let Some(message) = bmp::length(rest).ok().flatten().and_then(|length| rest.split_off(..length)) {
                    if let Some(notice) = engine.bmp(feed, message, time) {
                        log::warn!("{notice}");
                    }
                }
                reins.has_heartbeat.store(engine.feed_has_heartbeat(feed), Relaxed);
                for older in engine.take_replaced_feeds() {
                    if let Some((_, reins)) = self.by_connection.values().find(|(feed, _)| *feed == older) {
                        reins.replaced.notify_one();
                    }
                }
                if is_new && let Some(reporter) = engine.reporter(feed) {
                    log::info!("{reporter} sends BMP");
                }
            }
            Some(FeedNews::Closed { connection, reason }) => {
                if let Some((feed, _)) = self.by_connection.remove(&connection) {
                    engine.close_feed(feed, Some(reason));
                }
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
    let settings = &config.station;
    if !listens || !settings.allow.is_empty() {
        engine.forget_feeds(|reporter| !listens || reporter.address().is_some_and(|source| !settings.allows(source)));
    }
}
