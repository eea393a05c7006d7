//! The BMP station beside `scan` and pmacct's pmbmpd.

use std::io::Write;
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use bgp_inspect_testkit::{bmp_peer, end_of_rib, initiation, termination};
use bgp_inspect_tests::lab::{Namespace, Process, Sensor, binary, count, daemon, folder, json_lines, wait_for};
use nix::sys::signal::Signal;

use crate::files::cost;
use crate::table::Table;
use crate::{Score, median, row};

const FEEDS: u8 = 10;
const ROUNDS: usize = 5;
const NEIGHBOUR: u32 = 64496;
const STATION: &str = "127.0.0.1:11019";

/// The table as one router reports it.
fn feed(table: &Table, router: u8) -> Vec<u8> {
    let peer = bmp_peer(NEIGHBOUR, 64500).between("192.0.2.1", &format!("198.51.100.{router}"));
    let routes = table.updates.iter().map(|update| peer.message(0, update));
    let start = [initiation("Junos", &format!("r{router}")), peer.up()];
    start.into_iter().chain(routes).chain([peer.routes(&end_of_rib())]).flatten().collect()
}

fn connect(namespace: &Namespace) -> TcpStream {
    wait_for("the station", || namespace.enter(|| TcpStream::connect(STATION)).ok())
}

fn peak_mebibytes(process: &Process) -> f64 {
    process.status("VmHWM") as f64 / 1024.0
}

/// Seconds from the first byte until the last UPDATE is judged, and the peak memory.
fn ours(table: &Table, feeds: &[Vec<u8>], options: &str) -> [f64; 2] {
    let (namespace, arguments) = (Namespace::create(), format!("--bmp {STATION} --asn 64500 {options}"));
    let sensor = Sensor::launch(&namespace, binary(), &arguments, "", Some(Stdio::null()));
    let (streams, copies): (Vec<TcpStream>, _) =
        (feeds.iter().map(|_| connect(&namespace)).collect(), feeds.len() as u64);
    let start = Instant::now();
    thread::scope(|scope| {
        for (mut stream, feed) in streams.iter().zip(feeds) {
            scope.spawn(move || {
                stream.write_all(feed).and_then(|()| stream.write_all(&termination(0))).expect("to send");
                // The station closes the connection once it has queued the Termination.
                std::io::copy(&mut stream, &mut std::io::sink()).expect("an end");
            });
        }
    });
    // An answer covers all that was queued before its question.
    let stats = sensor.stats();
    let seconds = start.elapsed().as_secs_f64();
    let found = [&stats["bmp"]["route_monitoring"], &stats["findings"]["as-set"], &stats["gaps"]].map(count);
    assert_eq!(found, [copies * (table.count() + 1), copies * table.sets(), 0]);
    assert!(!options.is_empty() || count(&stats["routes"]) > table.count());
    [seconds, peak_mebibytes(&sensor.process)]
}

/// The same for pmbmpd, which keeps its tables only if it is to dump them. It is done when it no longer computes.
fn pmbmpd(feed: &[u8]) -> [f64; 2] {
    let (namespace, dumps) = (Namespace::create(), folder());
    let settings = format!(
        "bmp_daemon_ip: 127.0.0.1\nbmp_daemon_port: 11019\nbmp_dump_file: {}/dump\nbmp_dump_refresh_time: 86400\n",
        dumps.path().display()
    );
    let process = daemon(&namespace, &settings, "pmbmpd", "-f $D/conf");
    let (mut stream, start) = (connect(&namespace), Instant::now());
    stream.write_all(feed).expect("to send");
    let (mut used, mut busy_until) = (Duration::ZERO, Instant::now());
    while busy_until.elapsed() < Duration::from_millis(500) {
        thread::sleep(Duration::from_millis(5));
        if std::mem::replace(&mut used, process.cpu_time()) != used {
            busy_until = Instant::now();
        }
    }
    let measured = [(busy_until - start).as_secs_f64(), peak_mebibytes(&process)];
    assert!(!process.log().contains("packet discarded"), "{}", process.log());
    process.signal(Signal::SIGKILL);
    measured
}

/// 200 routers each report a tenth of the table, twenty at a time, and end their feeds for good.
fn come_and_go(table: &Table) {
    let (namespace, arguments) = (Namespace::create(), format!("--bmp {STATION} --asn 64500"));
    let sensor = Sensor::launch(&namespace, binary(), &arguments, "", Some(Stdio::null()));
    let idle = sensor.process.private_memory();
    let part =
        |router: u8| Table { updates: table.updates.iter().skip((router % 10).into()).step_by(10).cloned().collect() };
    for routers in (1..=200).collect::<Vec<u8>>().chunks(20) {
        let mut streams: Vec<TcpStream> = routers.iter().map(|_| connect(&namespace)).collect();
        for (stream, router) in streams.iter_mut().zip(routers) {
            stream.write_all(&feed(&part(*router), *router)).expect("to send");
        }
        for mut stream in streams {
            stream.write_all(&termination(4)).expect("to send");
            std::io::copy(&mut stream, &mut std::io::sink()).expect("an end");
        }
    }
    let stats = sensor.stats();
    assert_eq!([&stats["bmp"]["route_monitoring"], &stats["routes"]].map(count), [20 * table.count() + 200, 0]);
    thread::sleep(Duration::from_secs(15));
    let (after, peak) = (sensor.process.private_memory(), peak_mebibytes(&sensor.process));
    let beside = format!("before them: {idle:.0} MiB; the peak: {peak:.0} MiB");
    row("Memory 15 s after 200 feeds came and went", &format!("{after:.0} MiB"), &beside);
}

fn medians(rounds: usize, mut measure: impl FnMut() -> [f64; 2]) -> [f64; 2] {
    let all: Vec<[f64; 2]> = (0..rounds).map(|_| measure()).collect();
    [0, 1].map(|column| median(all.iter().map(|round| round[column]).collect()))
}

pub fn run(table: &Table) -> Vec<Score> {
    let (table, scratch) = (&table.sent_by(NEIGHBOUR), folder());
    let (feeds, file): (Vec<Vec<u8>>, _) =
        ((1..=FEEDS).map(|router| feed(table, router)).collect(), scratch.path().join("feeds.bmp"));
    fs::write(&file, feeds.join(&termination(0)[..])).expect("a file");
    let mut scan = Command::new(binary());
    scan.args(["scan", "--format", "json", "--asn", "64500"]).arg(&file);
    let [live, scanned] = medians(ROUNDS, || {
        let scanned = cost(1, &scan);
        let summary = json_lines(&scanned.out).pop().expect("a summary");
        assert_eq!(summary["findings"]["as-set"], u64::from(FEEDS) * table.sets());
        [ours(table, &feeds, "--no-routes")[0], scanned.elapsed]
    });
    let (rate, result) = (scanned / live, format!("({:.0} ms), nothing lost in {ROUNDS} runs", live * 1e3));
    row(
        "Ten tables over ten BMP feeds, with `--no-routes`",
        &format!("{rate:.2}× its rate {result}"),
        &format!("`scan` of the same: {:.0} ms", scanned * 1e3),
    );

    let ([seconds, memory], [their_seconds, their_memory]) =
        (medians(ROUNDS, || ours(table, &feeds[..1], "")), medians(3, || pmbmpd(&feeds[0])));
    let (speed, share) = (their_seconds / seconds, memory / their_memory);
    row(
        "One table over BMP",
        &format!("{speed:.1}× as fast, in {share:.2} of its memory ({seconds:.2} s, {memory:.0} MiB)"),
        &format!("pmbmpd: {their_seconds:.1} s, {their_memory:.0} MiB"),
    );
    come_and_go(table);
    vec![
        Score::at_least("Ten BMP feeds", rate, "× scan", 0.5),
        Score::at_least("One table over BMP", speed, "× pmbmpd", 8.0),
        Score::at_most("Its memory", share, "× pmbmpd", 0.2),
    ]
}
