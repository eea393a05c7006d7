//! What it costs to keep routes: time beside BIRD's, and memory.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use bgp_inspect_testkit::{Packet, Pcap, bgp4mp, keepalive, open, table};
use bgp_inspect_tests::lab::{
    CONFEDERATION, Pair, Router, Sensor, binary, bird_session, count, folder, json_lines, wait_for, wait_until,
};
use serde_json::{Value, json};

use crate::burst::settle;
use crate::files::{Cost, cost};
use crate::shapes::session;
use crate::table::Table;
use crate::{Score, median, row};

const ROUNDS: usize = 7;
const NEIGHBOUR: u32 = 64496;
const MIB: f64 = 1_048_576.0;

/// The CPU seconds of the agent and of BIRD, and the MiB that each gains, while BIRD receives the table.
fn receive(table: &Table, routes: u64) -> [f64; 4] {
    let pair = Pair::create();
    let sensor = Sensor::launch(&pair.near, binary(), "-i eth0", CONFEDERATION, Some(Stdio::null()));
    let channels = "passive yes; ipv4 { import all; export none; }; ipv6 { import all; export none; };";
    let bird = Router::bird(&pair.near, 2, &bird_session((2, 64500), (1, NEIGHBOUR), channels));
    wait_until("BIRD to listen", || bird.ask("show protocols").contains("Passive"));
    let mut stream = wait_for("BIRD", || pair.far.enter(|| TcpStream::connect("192.0.2.2:179")).ok());
    stream.write_all(&[open(NEIGHBOUR, "192.0.2.1").bytes(), keepalive()].concat()).expect("to send");
    wait_until("the session", || bird.ask("show protocols").contains("Established"));

    let processes = [&sensor.process, &bird.process];
    let used = || processes.map(|process| (process.cpu_time().as_secs_f64(), process.private_memory()));
    let before = used();
    stream.write_all(&table.bytes()).expect("to send");
    // The agent's cross-session checks wait for two seconds.
    sleep(Duration::from_secs(3));
    let after = used();
    // BIRD sends an End-of-RIB for each of its two channels.
    let (missed, stats) = settle(&sensor, table.count() + 2);
    assert_eq!((missed, count(&stats["routes"])), (0, routes));
    let held = bird.ask("show route count");
    let held: u64 = held.split("Total: ").nth(1).and_then(|total| total.split(' ').next()?.parse().ok()).expect(&held);
    assert!(held > routes * 99 / 100, "BIRD holds only {held} of {routes} routes");
    [after[0].0 - before[0].0, after[1].0 - before[1].0, after[0].1 - before[0].1, after[1].1 - before[1].1]
}

pub fn beside_bird(table: &Table) -> Vec<Score> {
    let table = &table.sent_by(NEIGHBOUR).with_next_hop([192, 0, 2, 1]);
    let rounds: Vec<[f64; 4]> = (0..ROUNDS).map(|_| receive(table, table.routes())).collect();
    let share = median(rounds.iter().map(|round| 100.0 * round[0] / round[1]).collect());
    let [ours, theirs, our_memory, their_memory] =
        [0, 1, 2, 3].map(|column| median(rounds.iter().map(|round| round[column]).collect()));
    row(
        "The live agent, keeping the table",
        &format!("{share:.0}% of its CPU time ({:.0} ms, {our_memory:.0} MiB)", ours * 1e3),
        &format!("BIRD, receiving it: {:.0} ms, {their_memory:.0} MiB", theirs * 1e3),
    );
    vec![Score::at_most("The agent, keeping a table", share, "% of BIRD", 20.0)]
}

/// Scans a file with routes and without, and returns the bytes that each of them adds to the peak.
fn scan(routes: u64, write: impl FnOnce(&mut dyn Write)) -> (Cost, f64, Value) {
    let scratch = folder();
    let path = scratch.path().join("tables");
    let mut file = BufWriter::new(File::create(&path).expect("a file"));
    write(&mut file);
    file.flush().expect("to write");
    let scan = || {
        let mut command = Command::new(binary());
        command.args(["scan", "--format", "json", "--asn", "64500"]).arg(&path);
        command
    };
    let bare = cost(1, &scan());
    let kept = cost(3, scan().arg("--routes"));
    let summary = json_lines(&kept.out).pop().expect("a summary");
    assert_eq!([&summary["routes"], &summary["unchecked"]], [routes, 0], "{summary}");
    let bytes = (kept.mebibytes - bare.mebibytes) * MIB / routes as f64;
    (kept, bytes, summary)
}

fn describe(routes: u64, cost: &Cost, bytes: f64) -> String {
    format!("{bytes:.1} bytes and {:.0} ns a route ({:.0} MiB)", cost.seconds * 1e9 / routes as f64, cost.mebibytes)
}

/// Appends packets to a capture.
fn append(file: &mut dyn Write, packets: &[Packet], written: &mut u32) {
    let part = Pcap { offset: *written, ..Pcap::default() }.write(packets.iter().map(Packet::frame));
    file.write_all(&part[if *written == 0 { 0 } else { 24 }..]).expect("to write");
    *written += packets.len() as u32;
}

/// A reflector receives the table from one client, and sends it to 50 others.
fn reflector(table: &Table) -> Score {
    let received = table.sent_by(NEIGHBOUR).internal();
    let reflected = received.reflected([192, 0, 2, 200], [192, 0, 2, 1]).bytes();
    let routes = 51 * table.routes();
    let (cost, bytes, _) = scan(routes, |file| {
        let mut written = 0;
        for host in 1..=51 {
            let mut packets = Vec::new();
            let mut tcp = session(host, [64500; 2], &[], &mut packets);
            let (side, bytes) = if host == 1 { (0, &received.bytes()) } else { (1, &reflected) };
            packets.extend(tcp.stream(side, bytes, || 8948));
            append(file, &packets, &mut written);
        }
    });
    row("One table reflected to 50 clients", &describe(routes, &cost, bytes), "");
    Score::at_most("A table sent to 50 clients", bytes, " bytes a route", 8.0)
}

/// One peer sends the table, and each of a thousand others a few UPDATEs from all over it.
fn small_tables(table: &Table) {
    let whole = table.sent_by(NEIGHBOUR);
    let part = |peer: usize| Table { updates: whole.updates.iter().skip(peer).step_by(4000).cloned().collect() };
    let measure = |peers: usize| {
        let routes = whole.routes() + (0..peers).map(|peer| part(peer).routes()).sum::<u64>();
        let (cost, ..) = scan(routes, |file| {
            let mut written = 0;
            for (number, bytes) in
                (1000..).zip([whole.bytes()].into_iter().chain((0..peers).map(|peer| part(peer).bytes())))
            {
                let address = std::net::Ipv4Addr::from_bits(0x0a00_0000 + number);
                let mut tcp = bgp_inspect_testkit::Tcp::new(&format!("{address}:40000"), "192.0.2.200:179");
                append(
                    file,
                    &[tcp.establish([NEIGHBOUR, 64500]), tcp.stream(0, &bytes, || 8948)].concat(),
                    &mut written,
                );
            }
        });
        (routes, cost.mebibytes)
    };
    let [(routes_before, before), (routes, after)] = [0, 1000].map(measure);
    row(
        "1,000 small tables beside it, with their sessions",
        &format!("{:.1} KiB each, for {} routes", (after - before) * 1.024, (routes - routes_before) / 1000),
        "",
    );
}

/// Ten peers with the same prefixes. Each has a path of its own, and new attributes for every five prefixes.
fn collector(millions: u32) {
    let routes = u64::from(millions) * 1_000_000;
    let (cost, bytes, summary) = scan(routes, |file| {
        for peer in 1..=10 {
            let asn = 700 + u32::from(peer);
            for message in table(asn, millions * 20_000, 5, |_| None) {
                file.write_all(&bgp4mp(peer, asn, &message)).expect("to write");
            }
        }
    });
    assert_eq!(summary["findings"], json!({}));
    row(
        &format!("{millions} million routes from ten peers that share no attributes"),
        &describe(routes, &cost, bytes),
        "",
    );
}

pub fn memory(table: &Table) -> Vec<Score> {
    let score = reflector(table);
    small_tables(table);
    [1, 10].into_iter().for_each(collector);
    vec![score]
}
