//! What the station's connections share: the queue to the engine, the settings, and the counts of dismissals.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Notify, mpsc, watch};

use crate::config::StationSettings;

/// For each reason, so many lines are logged in a period. The rest are only counted.
const LINES: u32 = 10;
const LOG_PERIOD: Duration = Duration::from_mins(1);

pub enum FeedNews {
    /// Whole messages, whether part of another has come, and the engine's hold on the connection.
    Messages { connection: u64, source: IpAddr, bytes: Bytes, unfinished: bool, reins: Arc<Reins> },
    /// Only for a connection that has had messages.
    Closed { connection: u64, reason: String },
}

/// What the engine tells a connection.
#[derive(Default)]
pub struct Reins {
    /// Closes it, as its router has connected again.
    pub replaced: Notify,
    pub has_heartbeat: AtomicBool,
}

/// Why the station turned a connection away or closed it.
#[derive(Clone, Copy)]
pub enum Dismissal {
    NotAllowed,
    TooMany,
    Idle,
    Malformed,
    Replaced,
}

const DISMISSALS: [&str; 5] = ["not-allowed", "too-many", "idle", "malformed", "replaced"];

#[derive(Default)]
pub struct Dismissals {
    counts: [AtomicU64; DISMISSALS.len()],
    logged: Mutex<[Option<(Instant, u32)>; DISMISSALS.len()]>,
}

impl Dismissals {
    pub fn note(&self, kind: Dismissal, source: IpAddr, why: &str) {
        self.counts[kind as usize].fetch_add(1, Relaxed);
        let Ok(mut logged) = self.logged.lock() else { return };
        let period = &mut logged[kind as usize];
        period.take_if(|(began, _)| began.elapsed() > LOG_PERIOD);
        let (_, lines) = period.get_or_insert((Instant::now(), 0));
        *lines = lines.saturating_add(1);
        if *lines <= LINES {
            let more = if *lines == LINES { "; for a minute, more like it are only counted" } else { "" };
            log::warn!("dropped the BMP connection from {source}, as {why}{more}");
        }
    }

    pub fn counts(&self) -> BTreeMap<String, u64> {
        DISMISSALS.into_iter().map(str::to_owned).zip(self.counts.iter().map(|count| count.load(Relaxed))).collect()
    }
}

/// What every connection's task has.
#[derive(Clone)]
pub struct StationLinks {
    pub news: mpsc::Sender<FeedNews>,
    pub settings: watch::Receiver<StationSettings>,
    pub dismissals: Arc<Dismissals>,
}
