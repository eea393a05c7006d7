//! How the cost grows with the work. Ten times the work may take at most fifteen times the time.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};
use std::time::Duration;

use bgp_inspect_testkit::{ACK, FIN, Packet, Tcp, Update, end_of_rib, pcap, table, update};
use bgp_inspect_tests::lab::{Pair, Sensor, binary, folder, json_lines, transfer, wait_until};
use serde_json::{Value, json};

use crate::files::{Cost, cost};
use crate::{Score, row};

const ALLOWED: f64 = 15.0;
const TABLES: &str = "asn = 64500\nroutes = true\n";

/// A capture, its settings, and what its summary must say.
struct Workload {
    packets: Vec<Packet>,
    settings: String,
    expected: Value,
}

fn host(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + number)
}

/// A neighbour's session with the router 192.0.2.2, which is side 1.
fn neighbour(number: u32, asn: u32, packets: &mut Vec<Packet>) -> Tcp {
    let mut tcp = Tcp::new(&format!("{}:40000", host(number)), "192.0.2.2:179");
    packets.extend(tcp.establish([asn, 64500]));
    tcp
}

fn nlri(numbers: std::ops::Range<u32>) -> Vec<u8> {
    numbers.flat_map(|number| (0x1801_0000 + number).to_be_bytes()).collect()
}

fn reflector(scale: u32) -> Workload {
    let (mut packets, clients) = (Vec::new(), 100 * scale);
    let mut sessions: Vec<Tcp> = (0..=clients).map(|number| neighbour(number, 64500, &mut packets)).collect();
    let route = |number: u32| update("700").local_pref(100).med(number).raw_nlri(&nlri(10 * number..10 * number + 10));
    let all =
        |change: fn(Update) -> Update| (0..100).flat_map(|number| change(route(number)).bytes()).collect::<Vec<u8>>();
    packets.extend(sessions[0].stream(0, &all(|route| route), || 1448));
    let reflected = all(|route| route.originator("10.0.0.1").clusters(&["192.0.2.2"]));
    sessions[1..].iter_mut().for_each(|tcp| packets.extend(tcp.stream(1, &reflected, || 1448)));
    Workload {
        packets,
        settings: TABLES.to_owned(),
        expected: json!({"routes": 1000 * (clients + 1), "findings": {}, "unchecked": 0}),
    }
}

fn sessions_come_up(scale: u32) -> Workload {
    let mut packets = Vec::new();
    for number in 0..1000 * scale {
        let mut tcp = neighbour(number, 700 + number, &mut packets);
        packets.push(tcp.send(0, &update(&(700 + number).to_string()).raw_nlri(&nlri(number..number + 1)).bytes()));
        let first = update("64500 700").raw_nlri(&nlri(0..1));
        packets.extend((number != 0).then(|| tcp.send(1, &first.bytes())));
    }
    Workload { packets, settings: TABLES.to_owned(), expected: json!({"routes": 2000 * scale - 1, "findings": {}}) }
}

fn sessions_close(scale: u32) -> Workload {
    let (mut packets, routes) = (Vec::new(), table(700, 50, 100, |_| None).concat());
    let mut sessions: Vec<Tcp> = (0..100 * scale).map(|number| neighbour(number, 700, &mut packets)).collect();
    for tcp in &mut sessions {
        packets.extend(tcp.stream(0, &routes, || 1448));
    }
    packets.extend(sessions.iter_mut().map(|tcp| tcp.segment(0, FIN | ACK, &[])));
    Workload { packets, settings: TABLES.to_owned(), expected: json!({"routes": 0, "findings": {}}) }
}

/// Every neighbour sends the same prefixes with a set of its own, and is sent ours.
fn same_prefixes(scale: u32) -> Workload {
    let (mut packets, neighbours) = (Vec::new(), 100 * scale);
    for number in 0..neighbours {
        let mut tcp = neighbour(number, 700 + number, &mut packets);
        packets.push(tcp.send(0, &update(&format!("{} {{1,2}}", 700 + number)).raw_nlri(&nlri(0..100)).bytes()));
        packets.push(tcp.send(1, &update("64500 {3,4}").raw_nlri(&nlri(0..100)).bytes()));
    }
    Workload { packets, settings: TABLES.to_owned(), expected: json!({"standing_violations": 200 * neighbours}) }
}

fn router_entries(scale: u32) -> Workload {
    let (mut packets, mut settings) = (Vec::new(), "asn = 64500\n".to_owned());
    for number in 0..3000 * scale {
        let _ = writeln!(settings, "[[router]]\nname = 'r{number}'\naddresses = '{}'\nasn = 700", host(number));
        let mut tcp = neighbour(number, 700, &mut packets);
        packets.push(tcp.send(0, &update("700").bytes()));
    }
    Workload { packets, settings, expected: json!({"sessions": 3000 * scale, "findings": {}}) }
}

/// Each silence covers 256 of the routes.
fn silences(count: u32) -> String {
    let silence =
        |number: u32| format!("[[silence]]\nprefix = '{}/16'\n", Ipv4Addr::from_bits(0x0100_0000 + (number << 16)));
    format!("asn = 64500\n{}", (0..count).map(silence).collect::<String>())
}

fn faulty_routes(scale: u32) -> Vec<u8> {
    table(700, 5000 * scale, 10, |_| Some("700 {1,2}")).concat()
}

fn silenced_routes(scale: u32) -> Workload {
    let mut packets = Vec::new();
    let stream = neighbour(0, 700, &mut packets).stream(0, &faulty_routes(scale), || 1448);
    packets.extend(stream);
    Workload { packets, settings: silences(100 * scale), expected: json!({"standing_violations": 50_000 * scale}) }
}

fn short_sessions(scale: u32) -> Workload {
    let mut packets = Vec::new();
    for number in 0..30_000 * scale {
        let mut tcp = neighbour(number, 700, &mut packets);
        packets.extend([tcp.send(0, &update("700").med(number).bytes()), tcp.segment(0, FIN | ACK, &[])]);
    }
    let settings = format!("{TABLES}[limits]\nconnections = 1000");
    Workload { packets, settings, expected: json!({"sessions": 30_000 * scale, "routes": 0, "findings": {}}) }
}

fn scan(workload: fn(u32) -> Workload) -> [Cost; 2] {
    [1, 10].map(|scale| {
        let (scratch, Workload { packets, settings, expected }) = (folder(), workload(scale));
        let [capture, config] = ["capture", "config"].map(|name| scratch.path().join(name));
        fs::write(&capture, pcap(&packets)).and_then(|()| fs::write(&config, settings)).expect("the files");
        let cost =
            cost(5, Command::new(binary()).args(["scan", "--format", "json", "--config"]).arg(config).arg(capture));
        let summary = json_lines(&cost.out).pop().expect("a summary");
        expected.as_object().expect("fields").iter().for_each(|(key, value)| assert_eq!(&summary[key], value, "{key}"));
        cost
    })
}

/// A field of one of a process's files in /proc.
fn proc_field(sensor: &Sensor, file: &str, pick: impl Fn(&str) -> Option<&str>) -> f64 {
    let text = fs::read_to_string(format!("/proc/{}/{file}", sensor.process.child.id())).expect("the process");
    pick(&text).and_then(|field| field.trim().parse().ok()).expect("a number")
}

/// The seconds of CPU for a reload that silences half of the faulty routes.
fn reload(scale: u32) -> f64 {
    let pair = Pair::create();
    let sensor = Sensor::launch(&pair.near, binary(), "-i eth0", "asn = 64500", Some(Stdio::null()));
    let [far, near] = pair.session([700, 64500]);
    transfer(&far, &near, &faulty_routes(scale));
    sensor.stats_after(u64::from(5000 * scale));
    let used = || proc_field(&sensor, "schedstat", |text| text.split(' ').next()) / 1e9;
    let before = used();
    sensor.reload(&silences(100 * scale));
    let seconds = used() - before;
    assert_eq!(sensor.alert("as-set").expect("the alert")["prefixes"], 24_400 * scale);
    seconds
}

/// The bytes a second that are stored while one peer flaps beside many alerts.
fn state_written(scale: u32) -> f64 {
    const SECONDS: u32 = 10;
    let (pair, state, alerts) = (Pair::create(), folder(), 900 * scale);
    let arguments = format!("-i eth0 --span --state-dir {}", state.path().display());
    let sensor = Sensor::launch(&pair.near, binary(), &arguments, "asn = 64500", Some(Stdio::null()));
    let (mirror, mut packets) = (pair.far.injector("eth0"), Vec::new());
    let faulty = |number: u32, packets: &mut Vec<Packet>| {
        let mut tcp = Tcp::new(&format!("{}:{}", host(number.min(alerts)), 1024 + number), "198.51.100.2:179");
        packets.extend(
            [
                tcp.establish([700, 64500]),
                vec![tcp.send(0, &update("700 {1}").bytes()), tcp.send(0, &end_of_rib().bytes())],
            ]
            .concat(),
        );
        tcp
    };
    (0..alerts).for_each(|number| _ = faulty(number, &mut packets));
    packets.drain(..).for_each(|packet| mirror.send(&packet.frame()));
    wait_until("the alerts", || sensor.stats()["standing_violations"] == alerts);
    std::thread::sleep(Duration::from_secs(6));
    let written = || proc_field(&sensor, "io", |text| text.lines().find_map(|line| line.strip_prefix("write_bytes:")));
    let before = written();
    for flap in 0..2 * SECONDS {
        let end = faulty(alerts + flap, &mut packets).segment(0, FIN | ACK, &[]);
        for step in [std::mem::take(&mut packets), vec![end]] {
            for packet in &step {
                mirror.send(&packet.frame());
            }
            std::thread::sleep(Duration::from_millis(230));
        }
    }
    let bytes = written() - before;
    assert!(bytes > 0.0, "the state directory must be on a disk, for its writes to be counted");
    bytes / (f64::from(SECONDS) * 0.92)
}

pub fn run() -> Vec<Score> {
    let mut worst: f64 = 0.0;
    let mut time = |what: &str, [one, ten]: [f64; 2]| {
        worst = worst.max(ten / one);
        row(what, &format!("{:.0} ms", one * 1e3), &format!("ten times the work: {:.1}×", ten / one));
    };
    for (what, workload) in [
        ("A reflector sends 1,000 prefixes to 100 clients, `--routes`", reflector as fn(u32) -> Workload),
        ("1,000 sessions come up, `--routes`", sessions_come_up),
        ("100 sessions of 5,000 routes close, `--routes`", sessions_close),
        ("100 neighbours send and get the same 100 prefixes with sets, `--routes`", same_prefixes),
        ("3,000 `[[router]]` entries and sessions", router_entries),
        ("50,000 faulty routes and 100 prefix silences", silenced_routes),
    ] {
        time(what, scan(workload).map(|cost| cost.seconds));
    }
    time("A reload with those routes and silences", [1, 10].map(reload));
    let [one, ten] = scan(short_sessions).map(|cost| cost.mebibytes);
    row(
        "30,000 short sessions, `--routes` and `connections = 1000`",
        &format!("{one:.0} MiB"),
        &format!("ten times the sessions: {:.1}×", ten / one),
    );
    let [one, ten] = [1, 10].map(state_written);
    row(
        "State written while one peer flaps beside 900 alerts",
        &format!("{:.0} kB/s", one / 1e3),
        &format!("ten times the alerts: {:.1}×", ten / one),
    );
    vec![Score {
        name: "Ten times the work",
        text: format!("at most {worst:.1}× the time; target {ALLOWED}×"),
        margin: ALLOWED / worst,
    }]
}
