//! The running sensor when little happens.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Stdio;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use bgp_inspect_testkit::{Tcp, keepalive, update};
use bgp_inspect_tests::lab::{CONFEDERATION, Pair, Sensor, binary, count, transfer, wait_until};

use crate::burst::{OUTWARD, settle};
use crate::table::Table;
use crate::{Score, median, row};

/// The agent's memory when it is idle, and once it has seen the table ten times.
fn memory(table: &Table, options: &str) -> [f64; 2] {
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, &format!("-i eth0 {options}"), CONFEDERATION);
    let ([far, near], before) = (pair.session(OUTWARD), sensor.process.private_memory());
    transfer(&far, &near, &table.bytes().repeat(10));
    assert_eq!(settle(&sensor, 10 * table.count()).0, 0);
    thread::sleep(Duration::from_secs(2));
    [before, sensor.process.private_memory()]
}

fn at_rest(table: &Table) -> Score {
    let [[idle, kept], [_, bare]] = ["", "--no-routes"].map(|options| memory(table, options));
    row("An idle agent's memory, rings excluded", &format!("{idle:.1} MiB"), "");
    row(
        "The same after one table was sent ten times",
        &format!("{kept:.1} MiB"),
        &format!("`--no-routes`: {bare:.1} MiB"),
    );
    Score::at_most("Memory at rest", idle.max(bare), " MiB", 32.0)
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

/// A sensor with a session on which a new fault can be timed, from the wire to standard output.
struct Probe {
    pair: Pair,
    sensor: Sensor,
    ends: [TcpStream; 2],
    heard: mpsc::Receiver<()>,
}

impl Probe {
    fn start() -> Self {
        let (pair, (reader, writer)) = (Pair::create(), std::io::pipe().expect("a pipe"));
        let arguments = "-i eth0 --format json --web 127.0.0.1:8179";
        let sensor = Sensor::launch(&pair.near, binary(), arguments, CONFEDERATION, Some(writer.into()));
        let (said, heard) = mpsc::channel();
        let is_probe = |line: &String| line.contains("\"finding\"") && line.contains("as-zero");
        thread::spawn(move || {
            BufReader::new(reader).lines().map_while(Result::ok).filter(is_probe).try_for_each(|_| said.send(()))
        });
        Self { ends: pair.session(OUTWARD), pair, sensor, heard }
    }

    /// Sends a fault every 5 ms while a question is asked over and over. Returns the longest delay in milliseconds.
    fn during(&self, what: &str, rounds: usize, ask: impl Fn(&Pair, &Sensor) + Sync) -> f64 {
        let Self { pair, sensor, .. } = self;
        let timed = |_| {
            let start = Instant::now();
            ask(pair, sensor);
            start.elapsed().as_secs_f64()
        };
        let [mut far, mut near] = self.ends.each_ref();
        let fault = update("64500 0").bytes();
        let mut delays = Vec::new();
        let answers = thread::scope(|scope| {
            let asker = scope.spawn(|| (0..rounds).map(timed).collect());
            while !asker.is_finished() {
                thread::sleep(Duration::from_millis(5));
                let start = Instant::now();
                far.write_all(&fault).expect("to send");
                self.heard.recv().expect("a finding");
                delays.push(start.elapsed().as_secs_f64() * 1e3);
                near.read_exact(&mut fault.clone()).expect("to receive");
            }
            asker.join().expect("the answers")
        });
        delays.sort_by(f64::total_cmp);
        let longest = delays[delays.len() - 1];
        let result = format!("{:.1} ms at p99, {longest:.1} ms at most", delays[delays.len() * 99 / 100]);
        row(what, &result, &format!("one answer: {:.2} s", median(answers)));
        longest
    }

    /// Sends so many prefixes with a path, and waits until they are judged.
    fn announce(&self, path: &str, prefixes: u32) {
        let nlri = |block: u32| (0..500).flat_map(move |number| (0x1814_0000 + block * 500 + number).to_be_bytes());
        let updates =
            (0..prefixes / 500).map(|block| update(path).prefixes(&[]).raw_nlri(&nlri(block).collect::<Vec<u8>>()));
        transfer(&self.ends[0], &self.ends[1], &updates.flat_map(|update| update.bytes()).collect::<Vec<u8>>());
        let (missed, stats) = settle(&self.sensor, (prefixes / 500).into());
        assert_eq!((missed, count(&stats["standing_violations"])), (0, prefixes.into()));
    }
}

fn lines(sensor: &Sensor, command: &str) -> usize {
    sensor.text(&format!("{command} --format json")).lines().count()
}

fn during_impact() -> Score {
    let probe = Probe::start();
    probe.announce("64500 {1,2}", 400_000);
    let what = "The same, while `impact` runs on 400,000 faulty routes";
    let longest = probe.during(what, 3, |_, sensor| assert_eq!(lines(sensor, "impact"), 400_000));
    Score::at_most("Fault to alert during impact", longest, " ms", 50.0)
}

fn during_search() -> Score {
    let probe = Probe::start();
    probe.announce("(65002)", 1_000_000);
    let search = |pair: &Pair, _: &Sensor| {
        let mut from = String::new();
        loop {
            let (_, body) =
                pair.near.get(8179, &format!("/api/v1/violations?search=20.0.7.0/24{from}")).expect("an answer");
            let records: Vec<serde_json::Value> = serde_json::from_str(&body).expect("JSON");
            assert!(!from.is_empty() || records[0]["prefix"] == "20.0.7.0/24");
            let Some(next) = records.last().and_then(|more| more["from"].as_str()) else { break };
            from = next.bytes().fold("&from=".to_owned(), |text, byte| text + &format!("%{byte:02x}"));
        }
    };
    let longest = probe.during("The same, while the page searches a million-prefix alert", 15, search);
    Score::at_most("Fault to alert in a search", longest, " ms", 50.0)
}

fn during_listing() -> Score {
    const SESSIONS: u32 = 12_000;
    let probe = Probe::start();
    let wire = probe.pair.far.injector("eth0");
    for number in 0..SESSIONS {
        let mut tcp = Tcp::new(&format!("{}:40000", Ipv4Addr::from_bits(0x0a00_0001 + number)), "198.51.100.2:179");
        tcp.establish(OUTWARD).iter().for_each(|packet| wire.send(&packet.frame()));
    }
    wait_until("the sessions", || probe.sensor.stats()["sessions"] == SESSIONS + 1);
    let what = "The same, while `sessions` lists 12,000 in JSON";
    let longest = probe.during(what, 3, |_, sensor| assert!(lines(sensor, "sessions") > SESSIONS as usize));
    Score::at_most("Fault to alert in a listing", longest, " ms", 50.0)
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
    let (before, start) = (sensor.process.cpu_time(), Instant::now());
    for (index, side) in [0, 1].into_iter().flat_map(|side| (0..1000).map(move |index| (index, side))) {
        for packet in [sessions[index].send(side, &keepalive()), sessions[index].send(1 - side, &[])] {
            wire.send(&packet.frame());
        }
        thread::sleep(Duration::from_millis(15));
    }
    let percent = sensor.process.cpu_time().saturating_sub(before).div_duration_f64(start.elapsed()) * 100.0;
    assert_eq!(sensor.stats()["messages"]["keepalive"], 4000);
    row("1,000 idle sessions, keepalives every 30 s", &format!("{percent:.3}% of a core"), "");
    Score { name: "1,000 idle sessions", text: format!("{percent:.3}% of a core; target 0.1%"), margin: 0.1 / percent }
}

pub fn run(table: &Table) -> Vec<Score> {
    vec![latency(), during_impact(), during_search(), during_listing(), at_rest(table), idle()]
}
