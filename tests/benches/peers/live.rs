//! The running sensor on a veth pair.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bgp_inspect_tests::build::{Tcp, keepalive, table, update};
use bgp_inspect_tests::lab::{
    CONFEDERATION, Pair, Process, Sensor, binary, count, folder, tool, transfer, wait_for, wait_until,
};
use nix::sys::signal::Signal;

use crate::{Score, median, row};

const PEERS: usize = 10;
const UPDATES: u32 = 200_000;
const ROUNDS: usize = 5;
const OUTWARD: [u32; 2] = [64500, 64496];

/// Ten peers each send a million prefixes at once. Returns the seconds that it takes, which are at least `pace`.
fn transfer_tables(pair: &Pair, bytes: &[u8], flood: bool, pace: f64) -> f64 {
    let sessions: Vec<[TcpStream; 2]> = (0..PEERS).map(|_| pair.session(OUTWARD)).collect();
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
                scope.spawn(move || {
                    for (index, chunk) in bytes.chunks(1 << 16).enumerate() {
                        let due = Duration::from_secs_f64(pace * (index << 16) as f64 / bytes.len() as f64);
                        thread::sleep(due.saturating_sub(start.elapsed()));
                        (&mut &*far).write_all(chunk).expect("to send");
                    }
                });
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

/// Waits until the agent has caught up, and returns the UPDATEs that it missed. The kernel may miss none.
fn missed(sensor: &Sensor, sent: u64) -> u64 {
    let (mut before, mut since) = (0, Instant::now());
    let stats = wait_for("the agent to settle", || {
        let stats = sensor.stats();
        let read = stats["messages"]["update"].as_u64()?;
        since = if std::mem::replace(&mut before, read) == read { since } else { Instant::now() };
        (read == sent || since.elapsed() > Duration::from_millis(2500)).then_some(stats)
    });
    assert!(
        stats["findings"].as_object().is_some_and(|findings| findings.keys().all(|rule| rule == "as-set")),
        "{stats}"
    );
    if before == sent {
        assert_eq!(stats["findings"]["as-set"], sent / 1000);
    }
    assert!(stats["kernel"]["updates"] == sent || count(&stats["kernel"]["unscanned_bytes"]) > 0, "{stats}");
    sent - before
}

fn bulk(bytes: &[u8]) {
    let (sent, gigabits) = (PEERS as u64 * u64::from(UPDATES), (PEERS * bytes.len()) as f64 * 8e-9);
    for flood in [false, true] {
        let bare = median((0..ROUNDS).map(|_| transfer_tables(&Pair::create(), bytes, flood, 0.0)).collect());
        let mut dropped = Vec::new();
        let with_tcpdump = |_| {
            let pair = Pair::create();
            let mut tcpdump = Process::start(
                pair.near.command(tool("tcpdump")).args("-i eth0 -B 16384 -Z root -w /dev/null port 179".split(' ')),
                folder(),
                None,
            );
            wait_until("tcpdump", || tcpdump.log().contains("listening"));
            let seconds = transfer_tables(&pair, bytes, flood, 0.0);
            tcpdump.signal(Signal::SIGINT);
            tcpdump.wait();
            dropped.extend(
                tcpdump
                    .log()
                    .lines()
                    .find_map(|line| line.strip_suffix(" packets dropped by kernel")?.parse::<f64>().ok()),
            );
            seconds
        };
        let tcpdump = median((0..ROUNDS).map(with_tcpdump).collect());
        let beside = format!("no sensor: {bare:.2} s; tcpdump: {tcpdump:.2} s, {} packets dropped", median(dropped));
        for hook in ["xdp", "tc"] {
            let mut lost = Vec::new();
            let with_sensor = |_| {
                let pair = Pair::create();
                let sensor = Sensor::start(&pair.near, &format!("-i eth0 --hook {hook}"), CONFEDERATION);
                let seconds = transfer_tables(&pair, bytes, flood, 0.0);
                lost.push(missed(&sensor, sent));
                seconds
            };
            let seconds = median((0..ROUNDS).map(with_sensor).collect());
            let what = format!(
                "Ten peers, a million prefixes each, `--hook {hook}`{}",
                if flood { ", in a flood" } else { "" }
            );
            let (worst, whole) = (lost.iter().max().expect("a round"), lost.iter().filter(|lost| **lost == 0).count());
            row(
                &what,
                &format!(
                    "{seconds:.2} s, {:.1} Gbit/s; no UPDATE missed in {whole} of {ROUNDS} runs, {worst} at worst",
                    gigabits / seconds
                ),
                &beside,
            );
        }
    }
}

/// The highest of some rates at which every run is read whole.
fn sustained(bytes: &[u8]) {
    let gigabits = (PEERS * bytes.len()) as f64 * 8e-9;
    let whole = |rate: f64| {
        let pair = Pair::create();
        let sensor = Sensor::start(&pair.near, "-i eth0 --hook tc", CONFEDERATION);
        let seconds = transfer_tables(&pair, bytes, false, gigabits / rate);
        let dropped = count(&sensor.stats()["kernel"]["ring_drops"]) > 0;
        (!dropped && missed(&sensor, PEERS as u64 * u64::from(UPDATES)) == 0).then_some(seconds)
    };
    let rates = [6.0, 5.0, 4.0, 3.0, 2.5, 2.0, 1.5, 1.0, 0.5];
    let runs = rates.into_iter().find_map(|rate| (0..ROUNDS).map(|_| whole(rate)).collect::<Option<Vec<f64>>>());
    let seconds = median(runs.expect("a rate that the agent keeps up with"));
    let updates = PEERS as f64 * f64::from(UPDATES) / seconds / 1e6;
    let result = format!("{:.1} Gbit/s, {updates:.1} million UPDATEs a second", gigabits / seconds);
    row("The highest paced rate with no UPDATE missed in any run", &result, "");
}

fn memory(bytes: &[u8]) -> Score {
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let (mut sizes, [far, near]) = (Vec::new(), pair.session(OUTWARD));
    for round in 1..=10 {
        transfer(&far, &near, bytes);
        assert_eq!(missed(&sensor, round * u64::from(UPDATES)), 0);
        // The rings are the only shared mappings.
        let rollup = fs::read_to_string(format!("/proc/{}/smaps", sensor.process.child.id())).expect("the mappings");
        let (mut shared, mut total) = (false, 0.0);
        for words in rollup.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()) {
            match words[..] {
                ["Rss:", size, _] if !shared => total += size.parse::<f64>().expect("a size") / 1024.0,
                [_, permissions, _, _, _, ..] if permissions.len() == 4 => shared = permissions.ends_with('s'),
                _ => {}
            }
        }
        sizes.push(total);
    }
    row(
        "Agent memory, rings excluded",
        &format!("{:.1} MiB after one table, {:.1} MiB after ten", sizes[0], sizes[9]),
        "",
    );
    Score { name: "Agent memory", text: format!("{:.1} MiB; target 64 MiB", sizes[9]), margin: 64.0 / sizes[9] }
}

fn latency() -> Score {
    let (pair, (reader, writer)) = (Pair::create(), std::io::pipe().expect("a pipe"));
    let _sensor = Sensor::launch(&pair.near, binary(), "-i eth0 --format json", CONFEDERATION, Some(writer.into()));
    let ([mut far, mut near], mut lines, fault) =
        (pair.session(OUTWARD), BufReader::new(reader).lines(), update("(65002)").bytes());
    let sample = |_| {
        thread::sleep(Duration::from_millis(5));
        let start = Instant::now();
        far.write_all(&fault).expect("to send");
        assert!(lines.any(|line| line.is_ok_and(|line| line.contains("\"finding\""))));
        let elapsed = start.elapsed().as_secs_f64() * 1e3;
        near.read_exact(&mut fault.clone()).expect("to receive");
        elapsed
    };
    let mut samples: Vec<f64> = (0..1000).map(sample).collect();
    samples.sort_by(f64::total_cmp);
    row(
        "From a fault on the wire to standard output, idle",
        &format!("{:.2} ms at p99, {:.2} ms median", samples[989], samples[500]),
        "",
    );
    Score {
        name: "Fault to alert, p99",
        text: format!("{:.2} ms; target 10 ms", samples[989]),
        margin: 10.0 / samples[989],
    }
}

/// Each end of each session sends one keepalive in the 30 seconds measured, evenly spread.
fn idle() -> Score {
    let pair = Pair::create();
    let sensor = Sensor::launch(&pair.near, binary(), "-i eth0", CONFEDERATION, Some(Stdio::null()));
    let (wire, mut sessions) = (
        pair.far.injector("eth0"),
        (2000..3000).map(|port| Tcp::new(&format!("198.51.100.1:{port}"), "198.51.100.2:179")).collect::<Vec<_>>(),
    );
    sessions.iter_mut().flat_map(|tcp| tcp.establish(OUTWARD)).for_each(|packet| wire.send(&packet.frame()));
    assert_eq!(sensor.stats()["sessions"], 1000);
    let used = || -> f64 {
        let threads = fs::read_dir(format!("/proc/{}/task", sensor.process.child.id())).expect("the threads").flatten();
        threads
            .filter_map(|thread| {
                fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
            })
            .sum()
    };
    let (before, start) = (used(), Instant::now());
    for (index, side) in [0, 1].into_iter().flat_map(|side| (0..1000).map(move |index| (index, side))) {
        for packet in [sessions[index].send(side, &keepalive()), sessions[index].send(1 - side, &[])] {
            wire.send(&packet.frame());
        }
        thread::sleep(Duration::from_millis(15));
    }
    let percent = (used() - before) / start.elapsed().as_nanos() as f64 * 100.0;
    assert_eq!(sensor.stats()["messages"]["keepalive"], 4000);
    row("1,000 idle sessions, keepalives every 30 s", &format!("{percent:.3}% of a core"), "");
    Score { name: "1,000 idle sessions", text: format!("{percent:.3}% of a core; target 0.1%"), margin: 0.1 / percent }
}

pub fn run() -> Vec<Score> {
    let bytes = table(64500, UPDATES, 5, |n| (n % 1000 == 0).then_some("64500 {1,2}")).concat();
    bulk(&bytes);
    sustained(&bytes);
    vec![latency(), memory(&bytes), idle()]
}
