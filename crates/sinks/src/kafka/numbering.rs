//! Gives each record its key, its sensor and its place in the sequence.

use std::collections::BTreeMap;

use bgp_inspect_engine::records::{Ends, Payload, Streamed};
use bgp_inspect_wire::Time;
use rskafka::chrono::DateTime;
use rskafka::record::Record;

/// A broker takes a megabyte in one batch by default.
pub(super) const MAX_BATCH: usize = 512 << 10;

/// Records that the brokers have yet to acknowledge, in order.
#[derive(Default)]
pub struct Batch {
    pub(super) records: Vec<Record>,
    bytes: usize,
    /// How many the brokers have taken, and how many they will never take.
    pub sent: u64,
    pub refused: u64,
}

impl Batch {
    pub fn waiting(&self) -> u64 {
        self.records.len() as u64
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BATCH
    }
}

pub struct Numbering {
    sensor: String,
    run: Time,
    last: u64,
    lost: u64,
}

/// Both directions of a peering have one key, whichever sensor sees it.
fn key(ends: &Ends) -> String {
    let (first, second, scope) = ends.place();
    format!("{first} {second} {scope}").trim_end().to_owned()
}

impl Numbering {
    pub fn new(sensor: &str) -> Self {
        Self { sensor: sensor.to_owned(), run: Time::now(), last: 0, lost: 0 }
    }

    /// So many records were dropped before they had a number.
    pub fn skip(&mut self, count: u64) {
        self.last += count;
        self.lost += count;
    }

    /// So many records were numbered, and then refused.
    pub fn note_refused(&mut self, count: u64) {
        self.lost += count;
    }

    pub fn add(&mut self, payload: &Payload, batch: &mut Batch) {
        self.last += 1;
        let streamed = Streamed { payload, sensor: &self.sensor, run: self.run, sequence: self.last, lost: self.lost };
        let record = Record {
            key: Some(payload.ends().map_or_else(|| self.sensor.clone(), key).into()),
            value: serde_json::to_vec(&streamed).ok(),
            headers: BTreeMap::new(),
            timestamp: DateTime::from_timestamp_micros(Time::now().0).unwrap_or_default(),
        };
        batch.bytes += record.approximate_size();
        batch.records.push(record);
    }
}
