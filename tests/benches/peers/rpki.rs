//! What validation and the rules of routing policy cost, and whether BIRD agrees on every origin.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::Instant;

use bgp_inspect_testkit::{CONFEDERATION, Rtr, bgp4mp, update};
use bgp_inspect_tests::lab::{
    Cache, Namespace, Pair, Sensor, binary, count, export, folder, greet, roa_check, transfer, wait_until,
};
use serde_json::Value;

use crate::files::cost;
use crate::shapes::{Capture, Sending};
use crate::table::Table;
use crate::{Score, median, row};

/// A validator's plain JSON, in place of generated VRPs.
pub static VRPS: OnceLock<PathBuf> = OnceLock::new();
const ROUNDS: usize = 7;
const NEIGHBOUR: u32 = 64496;

type Vrp = (String, u8, u32);

/// As many as the RPKI has. They make a few in a hundred of the table's routes invalid.
fn generate() -> String {
    let rng = &mut fastrand::Rng::with_seed(26);
    let mut prefix = |number: u32| match number % 4 {
        0 => format!("2a0{:x}:{:x}:{:x}::/48", rng.u8(..16), rng.u16(..), rng.u16(..)),
        _ => format!("{}/24", Ipv4Addr::from_bits(rng.u32(1 << 16..224 << 16) << 8)),
    };
    let prefixes: Vec<String> = (0..720_000).map(&mut prefix).collect();
    export(
        &prefixes.iter().map(|prefix| (&**prefix, if prefix.contains(':') { 48 } else { 24 }, 7)).collect::<Vec<_>>(),
        &[(7, &[8])],
    )
}

fn read(json: &Path) -> Vec<Vrp> {
    let export: Value = serde_json::from_slice(&fs::read(json).expect("the VRPs")).expect("plain JSON");
    let vrp = |roa: &Value| {
        let asn = roa["asn"].to_string().trim_matches(['"', 'A', 'S']).parse().expect("an AS");
        (roa["prefix"].as_str().expect("a prefix").to_owned(), count(&roa["maxLength"]) as u8, asn)
    };
    export["roas"].as_array().expect("VRPs").iter().map(vrp).collect::<BTreeSet<_>>().into_iter().collect()
}

fn compare_with_bird(table: &Table, json: &Path, vrps: &[Vrp]) {
    let scratch = folder();
    let file = scratch.path().join("table");
    fs::write(&file, table.updates.iter().flat_map(|update| bgp4mp(1, 64500, update)).collect::<Vec<_>>())
        .expect("a file");
    let shown = cost(1, Command::new(binary()).args(["show", "--format", "json", "--vrps"]).args([json, &file])).out;
    let (mut routes, mut ours) = (Vec::new(), Vec::new());
    for message in shown.lines().map(|line| serde_json::from_str::<Value>(line).expect("JSON")) {
        // BIRD is given AS 0 for a path that ends in a set.
        let origin = message["as_path"].as_str().and_then(|path| path.rsplit(' ').next()?.parse().ok()).unwrap_or(0);
        for route in message["routes"].as_array().into_iter().flatten() {
            routes.push((route["route"].as_str().expect("a prefix").to_owned(), origin));
            ours.push(route["rpki"].as_str().expect("a state").to_owned());
        }
    }
    assert!(routes.len() as u64 >= table.routes());
    let theirs = roa_check(&Namespace::create(), vrps, &routes);
    assert_eq!(ours.iter().zip(&theirs).zip(&routes).find(|((own, other), _)| own != *other), None);
    let [valid, invalid] = ["valid", "invalid"].map(|state| theirs.iter().filter(|other| **other == state).count());
    row(
        "Origin validation",
        &format!("{valid} valid and {invalid} invalid of {}", routes.len()),
        "BIRD: the same for each",
    );
}

/// The seconds that the VRPs take to load.
fn load(json: &Path, vrps: usize, scores: &mut Vec<Score>) -> f64 {
    let message = update("64496").bytes().iter().fold(String::new(), |hex, byte| hex + &format!("{byte:02x}"));
    let without = cost(ROUNDS, Command::new(binary()).args(["scan", &message]));
    let with = cost(ROUNDS, Command::new(binary()).args(["scan", &message, "--vrps"]).arg(json));
    let (seconds, memory) = (with.elapsed - without.elapsed, with.mebibytes - without.mebibytes);
    let size = fs::metadata(json).expect("the VRPs").len() >> 20;
    row(
        &format!("Loading {vrps} VRPs"),
        &format!("{seconds:.2} s, {memory:.0} MiB at the peak"),
        &format!("their JSON: {size} MiB"),
    );
    scores.extend([
        Score::at_most("Loading the VRPs", seconds, " s", 1.0),
        Score::at_most("The VRPs' memory", memory, " MiB", 40.0),
    ]);
    seconds
}

fn judge(table: &Table, json: &Path, loading: f64) -> Vec<Score> {
    let received = &table.sent_by(NEIGHBOUR);
    let plain = &format!("{CONFEDERATION}routes = true\n");
    let mut scores = Vec::new();
    for (what, relationship, sending) in [
        (
            "Validation and the leak rules, from providers",
            "provider",
            Sending { table: received, asns: [NEIGHBOUR, 64500], capabilities: &[] },
        ),
        ("The same, sent to customers", "customer", Sending { table, asns: [64500, NEIGHBOUR], capabilities: &[] }),
    ] {
        let capture = Capture::of(|_| sending);
        let policy = &format!(
            "{plain}vrps = '{}'\nprefixes = ['11.0.0.0/16', '2a00::/32']\ntransit-free = [174, 3356]\n\
             neighbor = {{ asn = {NEIGHBOUR}, relationship = '{relationship}' }}",
            json.display()
        );
        let rounds: Vec<[f64; 2]> =
            (0..ROUNDS).map(|_| [policy, plain].map(|settings| capture.scan(settings, "text").elapsed)).collect();
        let ratio = median(rounds.iter().map(|[ours, plain]| (ours - loading) / plain).collect());
        let [ours, plain] = [0, 1].map(|column| 1e3 * median(rounds.iter().map(|round| round[column]).collect()));
        row(what, &format!("{ratio:.2}× ({ours:.0} ms, less the loading)"), &format!("`scan --routes`: {plain:.0} ms"));
        scores.push(Score::at_most(what, ratio, "× `scan --routes`", 1.5));
    }
    scores
}

/// From the cache's first byte to the alert. Nine VRPs are /16s across the table, and the tenth makes our own route invalid.
fn change(table: &Table, vrps: &[Vrp]) -> Score {
    let (pair, pdus, timers) = (Pair::create(), Rtr(2), [3600, 600, 7200]);
    let listener = pair.near.enter(|| TcpListener::bind(Cache::ADDRESS)).expect("a port");
    let options = format!("-i eth0 --format json --min-severity error --rtr {}", Cache::ADDRESS);
    let mut sensor = Sensor::launch(&pair.near, binary(), &options, CONFEDERATION, Some(Stdio::piped()));
    let mut lines = BufReader::new(sensor.process.child.stdout.take().expect("a pipe")).lines().map_while(Result::ok);
    let mut cache = listener.accept().expect("the sensor").0;
    cache.set_nodelay(true).expect("a socket");
    let all: Vec<Vec<u8>> = vrps.iter().map(|(prefix, length, asn)| pdus.vrp(true, prefix, *length, *asn)).collect();
    cache.read_exact(&mut [0; 8]).and_then(|()| cache.write_all(&pdus.response(0, timers, &all))).expect("to answer");
    wait_until("the VRPs", || sensor.stats()["sensor"]["rpki"][0]["vrps"] == vrps.len());
    let [far, near] = pair.session([64500, NEIGHBOUR]);
    transfer(&far, &near, &table.bytes());
    let [own, other] = greet(pair.tcp("2001:db8::2"), [64500, NEIGHBOUR]);
    transfer(&own, &other, &update("64500").prefixes(&["240.0.0.0/16"]).bytes());
    let standing = || count(&sensor.stats_after(table.count() + 1)["standing_violations"]);
    let before = standing();
    let mut send = |serial: u32, is_announced: bool| {
        let ten: Vec<_> =
            (1..=10).map(|number| pdus.vrp(is_announced, &format!("{}.0.0.0/16", 24 * number), 16, 64511)).collect();
        cache.write_all(&pdus.notify(serial)).and_then(|()| cache.read_exact(&mut [0; 12])).expect("a query");
        let start = Instant::now();
        cache.write_all(&pdus.response(serial, timers, &ten)).expect("to answer");
        start
    };
    let round = |round: u32| {
        let start = send(2 * round + 1, true);
        let words = [r#""state":"firing","rule":"rpki-invalid""#, r#""examples":["240.0.0.0/16"]"#];
        lines.find(|line| words.iter().all(|word| line.contains(word))).expect("an alert");
        let millis = start.elapsed().as_secs_f64() * 1e3;
        assert!(standing() > before);
        send(2 * round + 2, false);
        wait_until("the change to be undone", || standing() == before);
        millis
    };
    let millis: Vec<f64> = (0..ROUNDS as u32).map(round).collect();
    let most = millis.iter().copied().fold(0.0, f64::max);
    row(
        "Ten VRPs change under a full table",
        &format!("{:.0} ms to the alert, {most:.0} ms at most", median(millis)),
        "",
    );
    Score::at_most("Ten VRPs change", most, " ms", 100.0)
}

pub fn run(table: &Table) -> Vec<Score> {
    let scratch = folder();
    let generated = scratch.path().join("vrps.json");
    let json = VRPS.get().unwrap_or_else(|| {
        fs::write(&generated, generate()).expect("a file");
        &generated
    });
    let vrps = read(json);
    let mut scores = Vec::new();
    let loading = load(json, vrps.len(), &mut scores);
    scores.extend(judge(table, json, loading));
    scores.push(change(table, &vrps));
    compare_with_bird(table, json, &vrps);
    scores
}
