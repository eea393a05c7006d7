//! The BMP stations that the sensor feeds. Each has one connection for each of our routers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::export::{Exporter, MAX_FEEDS, Omitted, Piece};
use bgp_inspect_engine::records::SinkSummary;
use bgp_inspect_wire::bmp::write::Farewell;
use bgp_inspect_wire::words::counted;
use tokio::sync::Notify;

use super::ledger::Ledger;
use super::link::{Ends, Link};
use crate::config::Config;

/// How long a stop waits for what is queued.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

struct Station {
    address: String,
    ledger: Arc<Ledger>,
    /// By the name of the feed.
    links: BTreeMap<Arc<str>, Arc<Link>>,
    /// Whether a feed that the station has no link for yet has only just begun.
    is_current: bool,
}

#[derive(Default)]
pub struct Stations {
    sensor: String,
    all: Vec<Station>,
    wake: Arc<Notify>,
}

impl Stations {
    /// Starts and stops feeding stations, so that they are those of the configuration.
    pub fn configure(&mut self, config: &Config, engine: &mut Engine) {
        self.sensor.clone_from(&config.sensor.name);
        for gone in self.all.extract_if(.., |station| !config.stations.contains(&station.address)) {
            gone.links.values().for_each(|link| link.close(Farewell::ForGood));
        }
        let begins = engine.exporter().is_none() && !config.stations.is_empty();
        if begins {
            engine.start_export(&self.sensor);
            if !config.engine.keeps_routes() {
                log::warn!(
                    "routes are not kept, so a station that connects late gets only the faulty ones, and no End-of-RIB"
                );
            }
        } else if config.stations.is_empty() {
            engine.stop_export();
        }
        for address in &config.stations {
            if self.all.iter().all(|station| station.address != *address) {
                let ledger = Arc::new(Ledger::new(format!("bmp {address}")));
                self.all.push(Station { address: address.clone(), ledger, links: BTreeMap::new(), is_current: begins });
            }
        }
        for station in &self.all {
            station.ledger.set_limit(config.export_size);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Waits until a station has connected, and wants the tables from [`Self::send`].
    pub async fn wait(&self) {
        self.wake.notified().await;
    }

    /// Queues what the feeds have gained.
    pub fn send(&mut self, engine: &mut Engine) {
        let feeds = engine.take_export();
        for station in &mut self.all {
            let mut is_current = true;
            for (feed, pieces) in &feeds {
                if !station.links.contains_key(feed) {
                    let ends =
                        Ends { station: station.address.clone(), sensor: self.sensor.clone(), feed: Arc::clone(feed) };
                    match Link::start(ends, Arc::clone(&station.ledger), Arc::clone(&self.wake), station.is_current) {
                        Ok(link) => _ = station.links.insert(Arc::clone(feed), link),
                        Err(error) => station.ledger.note_failure(feed, &format!("cannot start a thread: {error}")),
                    }
                }
                match station.links.get(feed) {
                    Some(link) => link.offer(pieces, || engine.export_greeting(feed)),
                    None => is_current = false,
                }
                if matches!(pieces.last(), Some(Piece::End)) {
                    station.links.remove(feed);
                }
            }
            station.is_current = is_current;
        }
    }

    /// Each with the name of the station that it is about, if it is not about all.
    pub fn problems(&self, engine: &Engine) -> impl Iterator<Item = (Option<&str>, String)> {
        let Omitted { ownerless, crowded_out } = engine.exporter().map(Exporter::omitted).unwrap_or_default();
        let omitted = match (ownerless, crowded_out) {
            (0, 0) => None,
            (0, count) => Some(format!(
                "no BMP feed has {}, as a sensor exports {MAX_FEEDS} routers at most: divide the mirror between sensors",
                counted(count, "session")
            )),
            (count, _) => Some(format!(
                "no BMP feed has {}, as it is not known which end is ours: set `asn`, and give each of our routers a [[router]] entry with its `asn`",
                counted(count, "session")
            )),
        };
        let each = self.all.iter().filter_map(|station| Some((Some(&*station.ledger.name), station.ledger.problem()?)));
        each.chain(omitted.map(|message| (None, message)))
    }

    pub fn summary(&self) -> Vec<SinkSummary> {
        self.all.iter().map(|station| station.ledger.summary()).collect()
    }

    /// Gives what is queued a little time to be sent, and ends each feed with a Termination.
    pub fn stop(&self) {
        let deadline = Instant::now() + STOP_PATIENCE;
        let links = || self.all.iter().flat_map(|station| station.links.values());
        links().for_each(|link| link.close(Farewell::Closed));
        links().for_each(|link| link.drain(deadline));
    }
}
