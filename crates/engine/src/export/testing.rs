//! A station for unit tests, which takes what other engines export.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::bmp::write::{self, Farewell};
use bgp_inspect_wire::bmp::{self, SENSOR};

use super::Piece;
use crate::engine::testing::{Bench, rules};
use crate::session::FeedId;

pub struct Station {
    pub bench: Bench,
    /// By the sensor's address and the feed's name.
    feeds: BTreeMap<(String, String), FeedId>,
    /// Every message so far.
    pub messages: Vec<Vec<u8>>,
}

fn bytes_of(pieces: Vec<Piece>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for piece in pieces {
        match piece {
            Piece::Messages(messages) => bytes.extend(messages),
            Piece::Tables(dump) => {
                let Ok(()) = dump.write(|chunk| {
                    bytes.extend(chunk);
                    Ok::<(), Infallible>(())
                });
            }
            Piece::End => write::termination(&mut bytes, Farewell::ForGood),
        }
    }
    bytes
}

impl Station {
    pub fn new(settings: &str) -> Self {
        Self { bench: Bench::new(settings), feeds: BTreeMap::new(), messages: Vec::new() }
    }

    /// Takes what a sensor at 203.0.113.1 has exported.
    pub fn follow(&mut self, sensor: &mut Bench) {
        self.follow_at("203.0.113.1", sensor);
    }

    /// A feed that is not connected yet is joined where it stands, unless it is new.
    pub fn follow_at(&mut self, address: &str, sensor: &mut Bench) {
        while self.bench.now < sensor.now {
            self.bench.wait(((sensor.now - self.bench.now).as_millis() as u64).clamp(1, 600_000));
            self.bench.engine.reap();
        }
        let is_late = self.feeds.is_empty() && !self.messages.is_empty();
        for (name, mut pieces) in sensor.engine.take_export() {
            let key = (address.to_owned(), name.to_string());
            let mut bytes = Vec::new();
            if !self.feeds.contains_key(&key) {
                write::initiation(&mut bytes, SENSOR, &name);
                self.feeds.insert(key.clone(), self.bench.engine.open_feed(address.to_owned()));
                if is_late {
                    pieces = sensor.engine.export_greeting(&name);
                }
            }
            let feed = self.feeds[&key];
            let ends = matches!(pieces.last(), Some(Piece::End));
            bytes.extend(bytes_of(pieces));
            let mut rest = &bytes[..];
            while let Some(message) = bmp::length(rest).unwrap().and_then(|length| rest.split_off(..length)) {
                assert_eq!(self.bench.engine.bmp(feed, message, self.bench.now), None);
                self.messages.push(message.to_vec());
            }
            if ends {
                self.feeds.remove(&key);
                self.bench.lose(feed);
            }
        }
    }

    pub fn cut_from(&mut self, address: &str) {
        for (_, feed) in self.feeds.extract_if(.., |(source, _), _| source == address) {
            self.bench.lose(feed);
        }
    }

    /// Every feed is cut, so each is joined afresh by the next [`Self::follow`].
    pub fn cut(&mut self) {
        self.messages.push(Vec::new());
        for feed in std::mem::take(&mut self.feeds).into_values() {
            self.bench.lose(feed);
        }
    }
}

/// A station that the sensor feeds finds the same, if the sensor can tell which routers are ours.
#[track_caller]
pub fn assert_station_agrees(settings: &str, sensor: &mut Bench, expected: &[&str]) {
    let mut station = Station::new(settings);
    station.follow(sensor);
    let omitted = sensor.engine.exporter().expect("a sensor that exports").omitted();
    if station.bench.sessions().is_empty() {
        let is_ours = |asn: Option<Asn>| asn.is_some_and(|asn| sensor.engine.settings().is_own(asn));
        let has_ours =
            sensor.sessions().iter().any(|session| is_ours(session.ends.src_as) || is_ours(session.ends.dst_as));
        assert!(omitted.ownerless != 0 || !has_ours, "a session of ours is in no feed, and the sensor does not say so");
        return;
    }
    // Where both ends are ours, each feed comes whole, and the first cannot know that the second will repeat it.
    let [found, expected] = [rules(&station.bench.finish()), expected.iter().map(ToString::to_string).collect()];
    assert_eq!(BTreeSet::from_iter(found), BTreeSet::from_iter(expected), "at a station");
}
