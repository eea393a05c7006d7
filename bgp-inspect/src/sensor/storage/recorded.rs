//! After a crash, a pinned ring gives some messages again. This finds those that are in the recording already.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bgp_inspect_capture::recording;
use bgp_inspect_wire::Time;
use flate2::bufread::MultiGzDecoder;
use foldhash::HashMap;
use foldhash::fast::FixedState;

/// Each run works out a segment's time of day afresh, from two clocks that it cannot read at once.
const JITTER: Duration = Duration::from_millis(50);
/// An MRT record with an extended timestamp begins with its seconds, type, subtype, length and microseconds.
const HEAD: usize = 16;

pub struct Recorded {
    directory: PathBuf,
    /// No earlier run has recorded a message from after this time.
    began: Time,
    /// The earliest time that the recording has been read from.
    read_from: Time,
    /// By a hash of all the rest, the times of the records that have not come again yet.
    times: HashMap<u64, Vec<Time>>,
}

fn identify(record: &[u8]) -> Option<(u64, Time)> {
    let (head, body) = record.split_first_chunk::<HEAD>()?;
    let [seconds, kind, _, micros] = *head.as_chunks::<4>().0 else { return None };
    let time = Time::new(u32::from_be_bytes(seconds), u32::from_be_bytes(micros));
    Some((FixedState::default().hash_one((kind, body)), time))
}

fn read_record(file: &mut impl Read, record: &mut Vec<u8>) -> Option<()> {
    let mut head = [0; HEAD - 4];
    file.read_exact(&mut head).ok()?;
    let length = u32::from_be_bytes(*head.last_chunk()?);
    record.clear();
    record.extend(head);
    (file.take(length.into()).read_to_end(record).ok()? == length as usize).then_some(())
}

impl Recorded {
    pub fn new(directory: &Path) -> Self {
        let began = Time::now();
        Self { directory: directory.to_owned(), began, read_from: began, times: HashMap::default() }
    }

    /// Notes the records from this time up to those that are noted already.
    fn read_back_to(&mut self, since: Time) {
        let until = std::mem::replace(&mut self.read_from, since);
        let files = recording::files(&self.directory).unwrap_or_default();
        let mut record = Vec::new();
        for file in recording::covering(&files, Some(since), Some(until)).iter().flat_map(File::open) {
            let mut file = BufReader::new(MultiGzDecoder::new(BufReader::new(file)));
            while read_record(&mut file, &mut record).is_some() {
                if let Some((hash, time)) = identify(&record).filter(|(_, time)| (since..until).contains(time)) {
                    self.times.entry(hash).or_default().push(time);
                }
            }
        }
    }

    /// Whether an earlier run has written this MRT record. Each of its records answers for one.
    pub fn has(&mut self, record: &[u8], time: Time) -> bool {
        if time >= self.began {
            if time - self.began > 6 * recording::DISORDER && !self.times.is_empty() {
                self.times = HashMap::default();
            }
            return false;
        }
        if time < self.read_from + JITTER {
            self.read_back_to(Time(time.0 - recording::DISORDER.as_micros() as i64));
        }
        let Some(times) = identify(record).and_then(|(hash, _)| self.times.get_mut(&hash)) else { return false };
        let distance = |other: &Time| other.0.abs_diff(time.0);
        let nearest = (0..times.len()).min_by_key(|place| distance(&times[*place]));
        let found = nearest.filter(|place| u128::from(distance(&times[*place])) <= JITTER.as_micros());
        found.map(|place| times.swap_remove(place)).is_some()
    }
}
