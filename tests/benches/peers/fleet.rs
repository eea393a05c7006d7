//! What it costs a sensor to export a table, and a station to take those of forty sensors.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use bgp_inspect_testkit::{BmpPeer, bmp_peer, ends_of_rib, initiation, update};
use bgp_inspect_tests::lab::{Namespace, Pair, Sensor, binary, count, transfer, wait_for, wait_until};

use crate::burst::settle;
use crate::table::Table;
use crate::{Score, median, row};

const ROUNDS: usize = 9;
const FEEDS: u8 = 40;
const NEIGHBOUR: u32 = 64496;
const STATION: &str = "127.0.0.1:11019";
const EXPORT: &str = "--export-bmp 127.0.0.1:11019";

/// A station that only reads, until the sensor hangs up.
fn discard(namespace: &Namespace) {
    let listener = namespace.enter(|| TcpListener::bind(STATION)).expect("to listen");
    thread::spawn(move || std::io::copy(&mut listener.accept()?.0, &mut std::io::sink()));
}

fn exported(sensor: &Sensor) -> u64 {
    count(&sensor.stats()["sensor"]["exports"][0]["sent"])
}

/// The CPU seconds of all the agent's threads while the table passes. With `late`, those until a station has it after that.
fn agent_seconds(table: &Table, options: &str, late: bool) -> f64 {
    let pair = Pair::create();
    if !late && !options.is_empty() {
        discard(&pair.near);
    }
    let sensor =
        Sensor::launch(&pair.near, binary(), &format!("-i eth0 {options}"), "asn = 64500", Some(Stdio::null()));
    let ([far, near], bytes) = (pair.session([NEIGHBOUR, 64500]), [table.bytes(), ends_of_rib()].concat());
    let mut before = sensor.process.cpu_time();
    transfer(&far, &near, &bytes);
    sleep(Duration::from_secs(3));
    if late {
        before = sensor.process.cpu_time();
        discard(&pair.near);
        sleep(Duration::from_secs(6));
    }
    let used = sensor.process.cpu_time().saturating_sub(before);
    assert_eq!(settle(&sensor, table.count() + 2).0, 0);
    assert!(options.is_empty() || exported(&sensor) > if late { table.count() / 2 } else { table.count() });
    used.as_secs_f64()
}

pub fn export(table: &Table) -> Vec<Score> {
    let table = &table.sent_by(NEIGHBOUR).with_next_hop([192, 0, 2, 1]);
    let rounds: Vec<[f64; 2]> =
        (0..ROUNDS).map(|_| ["", EXPORT].map(|options| agent_seconds(table, options, false))).collect();
    let ratio = median(rounds.iter().map(|[plain, exporting]| exporting / plain).collect());
    let [plain, exporting] = [0, 1].map(|column| median(rounds.iter().map(|round| round[column] * 1e3).collect()));
    let beside = format!("without `--export-bmp`: {plain:.0} ms");
    row(
        "The agent, exporting the table as it passes",
        &format!("{ratio:.2}× its CPU time ({exporting:.0} ms)"),
        &beside,
    );
    let dump = median((0..3).map(|_| agent_seconds(table, EXPORT, true) * 1e3).collect());
    row(
        "The table for a station that connects late",
        &format!("{:.2} of that CPU time ({dump:.0} ms)", dump / plain),
        &beside,
    );
    vec![Score::at_most("Exporting a table", ratio, "× without", 1.33)]
}

fn router(number: u8) -> (BmpPeer, Vec<u8>) {
    let peer = bmp_peer(NEIGHBOUR, 64500).between(&format!("10.0.{number}.1"), &format!("10.0.{number}.2"));
    let start = [initiation("bgp-inspect 0.1.0", &format!("r{number}")), peer.up()].concat();
    (peer, start)
}

/// The table as one sensor reports it.
fn feed(table: &Table, number: u8) -> Vec<u8> {
    let (peer, start) = router(number);
    let ends = ends_of_rib();
    let updates = table.updates.iter().map(Vec::as_slice).chain([&ends[..23], &ends[23..]]);
    start.into_iter().chain(updates.flat_map(|update| peer.message(0, update))).collect()
}

/// All the feeds send at once, while another sends a new fault every 5 ms. Returns the longest delay in milliseconds.
fn take(what: &str, table: &Table, feeds: &[Vec<u8>]) -> f64 {
    let (namespace, (reader, writer)) = (Namespace::create(), std::io::pipe().expect("a pipe"));
    let arguments = format!("--bmp {STATION} --asn 64500 --format json");
    let station = Sensor::launch(&namespace, binary(), &arguments, "", Some(writer.into()));
    let (said, heard) = mpsc::channel();
    let is_probe = |line: &String| line.contains("\"finding\"") && line.contains("as-zero") && line.contains("\"r0 (");
    thread::spawn(move || {
        BufReader::new(reader).lines().map_while(Result::ok).filter(is_probe).try_for_each(|_| said.send(()))
    });
    let connect = || wait_for("the station", || namespace.enter(|| TcpStream::connect(STATION)).ok());
    let (mut probe, (peer, start)) = (connect(), router(0));
    probe.set_nodelay(true).and_then(|()| probe.write_all(&start)).expect("to send");
    let streams: Vec<TcpStream> = feeds.iter().map(|_| connect()).collect();
    let (began, mut delays) = (Instant::now(), Vec::new());
    thread::scope(|scope| {
        let send =
            |(mut stream, feed): (_, _)| scope.spawn(move || Write::write_all(&mut stream, feed).expect("to send"));
        let senders: Vec<_> = streams.iter().zip(feeds.iter().map(Vec::as_slice)).map(send).collect();
        while senders.iter().any(|sender| !sender.is_finished()) {
            sleep(Duration::from_millis(5));
            let sent = Instant::now();
            probe.write_all(&peer.routes(&update("64496 0").next_hop("10.0.0.1"))).expect("to send");
            heard.recv().expect("a finding");
            delays.push(sent.elapsed().as_secs_f64() * 1e3);
        }
    });
    let expected = feeds.len() as u64 * (table.count() + 2) + delays.len() as u64;
    wait_until("every UPDATE", || station.stats()["bmp"]["route_monitoring"] == expected);
    let (seconds, stats) = (began.elapsed().as_secs_f64(), station.stats());
    let routes = feeds.len() as u64 * table.routes();
    assert_eq!([&stats["routes"], &stats["gaps"]].map(count), [routes + 1, 0]);
    delays.sort_by(f64::total_cmp);
    let (p99, longest) = (delays[delays.len() * 99 / 100], delays[delays.len() - 1]);
    let memory = station.process.status("VmHWM") >> 10;
    let asked = Instant::now();
    assert!(station.text("trace 198.51.100.0/24").contains("10.0.0.1"));
    row(
        what,
        &format!("{seconds:.1} s and {memory} MiB for {:.1} million routes", routes as f64 / 1e6),
        &format!(
            "a new fault meanwhile: {p99:.0} ms at p99, {longest:.0} ms at most; then `trace`: {} ms",
            asked.elapsed().as_millis()
        ),
    );
    longest
}

pub fn station(table: &Table) -> Vec<Score> {
    let table = &table.sent_by(NEIGHBOUR);
    let all = |hop: fn(u8) -> [u8; 4]| -> Vec<_> {
        (1..=FEEDS).map(|number| feed(&table.with_next_hop(hop(number)), number)).collect()
    };
    take("Forty sensors' tables, with the same attributes", table, &all(|_| [192, 0, 2, 1]));
    let longest = take("The same, each with attributes of its own", table, &all(|number| [10, 0, number, 1]));
    vec![Score::at_most("Fault to alert in forty feeds", longest, " ms", 50.0)]
}
