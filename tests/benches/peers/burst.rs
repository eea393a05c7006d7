//! Whole tables at memory speed, over a veth pair.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bgp_inspect_tests::lab::{CONFEDERATION, Pair, Sensor, binary, count, folder, json_lines, transfer, wait_for};
use serde_json::Value;

use crate::table::Table;
use crate::{Score, median, row};

const ROUNDS: usize = 5;
pub const OUTWARD: [u32; 2] = [64500, 64496];
const LEAK: &str = "confed-segment-external";

/// Each peer sends the bytes, all at once. Returns the seconds that it takes.
fn transfer_tables(pair: &Pair, peers: u64, bytes: &[u8], flood: bool) -> f64 {
    let sessions: Vec<[TcpStream; 2]> = (0..peers).map(|_| pair.session(OUTWARD)).collect();
    let (noise, _deaf) =
        (pair.far.enter(|| UdpSocket::bind("192.0.2.1:0")), pair.near.enter(|| UdpSocket::bind("192.0.2.2:9")));
    let (noise, done, start) = (noise.expect("a socket"), AtomicBool::new(!flood), Instant::now());
    thread::scope(|outer| {
        outer.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let _ = noise.send_to(&[0; 18], "192.0.2.2:9");
            }
        });
        thread::scope(|scope| {
            for [far, near] in &sessions {
                scope.spawn(move || (&mut &*far).write_all(bytes).expect("to send"));
                scope.spawn(move || {
                    let (mut buffer, mut left) = (vec![0; 1 << 16], bytes.len());
                    while left != 0 {
                        left -= (&mut &*near).read(&mut buffer).ok().filter(|count| *count != 0).expect("to receive");
                    }
                });
            }
        });
        done.store(true, Ordering::Relaxed);
        start.elapsed().as_secs_f64()
    })
}

/// Waits until the agent has read all that it will, and returns the UPDATEs that it missed and its counters.
pub fn settle(sensor: &Sensor, sent: u64) -> (u64, Value) {
    let (mut before, mut since) = (0, Instant::now());
    let stats = wait_for("the agent to settle", || {
        let stats = sensor.stats();
        let read = stats["messages"]["update"].as_u64()?;
        since = if std::mem::replace(&mut before, read) == read { since } else { Instant::now() };
        (read == sent || since.elapsed() > Duration::from_millis(2500)).then_some(stats)
    });
    assert!(stats["kernel"]["updates"] == sent || count(&stats["kernel"]["unscanned_bytes"]) > 0, "{stats}");
    (sent - before, stats)
}

/// What some runs missed, said as a loss.
#[derive(Default)]
struct Losses {
    shares: Vec<f64>,
    peak: u64,
}

impl Losses {
    /// Returns the counters, if nothing was missed.
    fn note(&mut self, sensor: &Sensor, sent: u64) -> Option<Value> {
        let (missed, stats) = settle(sensor, sent);
        self.shares.push(missed as f64 / sent as f64);
        self.peak = self.peak.max(count(&stats["sensor"]["backlog"]["peak"]));
        (missed == 0).then_some(stats)
    }

    fn describe(&self) -> String {
        let (runs, peak) = (self.shares.len(), self.peak >> 20);
        let worst = self.shares.iter().copied().fold(0.0, f64::max) * 100.0;
        match self.shares.iter().filter(|share| **share != 0.0).count() {
            0 => format!("nothing lost in {runs} runs; backlog up to {peak} MiB"),
            lossy => format!("**UPDATEs lost in {lossy} of {runs} runs, up to {worst:.2}%**; backlog up to {peak} MiB"),
        }
    }
}

fn tables(table: &Table, peers: u64, hook: &str, flood: bool) {
    let (bytes, mut losses) = (table.bytes(), Losses::default());
    let round = |_| {
        let (bare, pair) = (transfer_tables(&Pair::create(), peers, &bytes, flood), Pair::create());
        let sensor =
            Sensor::launch(&pair.near, binary(), &format!("-i eth0 --hook {hook}"), CONFEDERATION, Some(Stdio::null()));
        let seconds = transfer_tables(&pair, peers, &bytes, flood);
        if let Some(stats) = losses.note(&sensor, peers * table.count()) {
            assert_eq!(stats["findings"]["as-set"], peers * table.sets());
        }
        [seconds / bare, bare]
    };
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(round).collect();
    let [slowdown, bare] = [0, 1].map(|column| median(rounds.iter().map(|round| round[column]).collect()));
    let gigabits = peers as f64 * bytes.len() as f64 * 8e-9;
    row(
        &format!("{peers} tables at once, `--hook {hook}`{}", if flood { ", in a flood" } else { "" }),
        &format!("{}; the transfer takes {slowdown:.1}× as long", losses.describe()),
        &format!("no sensor: {:.0} Gbit/s", gigabits / bare),
    );
}

/// What is on the disk must be all that was sent.
fn recorded(table: &Table) {
    let (bytes, sent, mut losses, mut size) = (table.bytes(), 10 * table.count(), Losses::default(), 0);
    for _ in 0..ROUNDS {
        let (pair, directory) = (Pair::create(), folder());
        let arguments = format!("-i eth0 --record {}", directory.path().display());
        let mut sensor = Sensor::launch(&pair.near, binary(), &arguments, CONFEDERATION, Some(Stdio::null()));
        transfer_tables(&pair, 10, &bytes, false);
        let missed = losses.note(&sensor, sent).is_none();
        sensor.stop();
        let files: Vec<_> =
            std::fs::read_dir(directory.path()).expect("a folder").flatten().map(|file| file.path()).collect();
        size = files.iter().filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum::<u64>() >> 20;
        let scan = Command::new(binary()).args(["scan", "--format", "json"]).args(files).output().expect("to run");
        let summary = json_lines(&String::from_utf8_lossy(&scan.stdout)).pop().expect("a summary");
        assert!(missed || summary["messages"]["update"] == sent, "{summary}");
    }
    row("10 tables at once, `--record`", &format!("{}; {size} MiB on the disk", losses.describe()), "");
}

/// The alert must count every prefix, and resolve when they are withdrawn.
fn leak() {
    const PREFIXES: u32 = 2_000_000;
    let (table, mut losses) = (Table::generate(PREFIXES), Losses::default());
    let (leaked, withdrawn) = (table.leaked().bytes(), table.withdrawn().bytes());
    for _ in 0..ROUNDS {
        let pair = Pair::create();
        let sensor = Sensor::launch(&pair.near, binary(), "-i eth0", CONFEDERATION, Some(Stdio::null()));
        let [far, near] = pair.session(OUTWARD);
        transfer(&far, &near, &leaked);
        if settle(&sensor, table.count()).0 == 0 {
            assert_eq!(sensor.firing(LEAK)["prefixes"], PREFIXES);
        }
        transfer(&far, &near, &withdrawn);
        if losses.note(&sensor, 2 * table.count()).is_some() {
            sensor.wait_resolved(LEAK);
        }
    }
    row("Two million generated prefixes leaked, then withdrawn", &losses.describe(), "");
}

pub fn faulty(table: &Table) -> Vec<Score> {
    let cost = |table: &Table, leaks: u64| {
        let pair = Pair::create();
        let sensor = Sensor::launch(&pair.near, binary(), "-i eth0 --no-routes", CONFEDERATION, Some(Stdio::null()));
        let ([far, near], bytes) = (pair.session(OUTWARD), table.bytes());
        let before = sensor.process.cpu_time();
        transfer(&far, &near, &bytes);
        let (missed, stats) = settle(&sensor, table.count());
        assert_eq!((missed, stats["findings"][LEAK].as_u64().unwrap_or(0)), (0, leaks));
        assert!(count(&stats["severities"]["error"]) < leaks + table.count() / 100, "{stats}");
        sensor.process.cpu_time().saturating_sub(before).as_nanos() as f64 / table.count() as f64
    };
    let leaked = table.leaked();
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(|_| [cost(&leaked, table.announcements()), cost(table, 0)]).collect();
    let [faulty, clean] = [0, 1].map(|column| median(rounds.iter().map(|round| round[column]).collect()));
    row(
        "The agent's time for a faulty UPDATE, with text output and `--no-routes`",
        &format!("{:.1}× ({faulty:.0} ns)", faulty / clean),
        &format!("a clean one: {clean:.0} ns"),
    );
    vec![Score::at_most("A faulty UPDATE", faulty / clean, "× a clean one", 5.0)]
}

pub fn run(table: &Table) -> Vec<Score> {
    for (hook, flood) in [("tc", false), ("tc", true), ("xdp", false), ("xdp", true)] {
        tables(table, 10, hook, flood);
    }
    recorded(table);
    tables(table, 100, "tc", false);
    leak();
    Vec::new()
}
