//! `run --export-bmp`, read by pmbmpd and tshark, and beside stations that are absent or stuck.

use std::collections::BTreeSet;
use std::net::{TcpListener, TcpStream};

use crate::prelude::*;

const STATION: &str = "127.0.0.1:11019";
const EXPORT: &str = "-i eth0 --name edge1 --export-bmp 127.0.0.1:11019";
const INWARD: [u32; 2] = [64496, 64500];

fn pmbmpd(namespace: &Namespace) -> Process {
    let log = "bmp_daemon_ip: 127.0.0.1\nbmp_daemon_port: 11019\nbmp_daemon_msglog_file: /proc/self/fd/1\n";
    let process = daemon(namespace, log, "pmbmpd", "-f $D/conf");
    wait_until("pmbmpd", || process.log().contains("waiting for BMP data"));
    process
}

/// The routes that pmbmpd holds by its log, each as its direction and prefix.
fn routes(pmbmpd: &Process) -> BTreeSet<(bool, String)> {
    let mut held = BTreeSet::new();
    for line in json_lines(&pmbmpd.read("out")) {
        let route = line["ip_prefix"].as_str().map(|prefix| (line["is_out"] == 1, prefix.to_owned()));
        match (line["bmp_msg_type"].as_str(), line["log_type"].as_str(), route) {
            (Some("route_monitor"), Some("update"), Some(route)) => _ = held.insert(route),
            (Some("route_monitor"), _, Some(route)) => _ = held.remove(&route),
            _ => {}
        }
    }
    held
}

fn table_of(sensor: &Sensor) -> BTreeSet<(bool, String)> {
    let way = |(is_sent, flag): (bool, &str)| {
        let entries = of_type(
            &json_lines(&Outcome::of(&mut sensor.command(&format!("table {flag} --format json"))).out),
            "table-entry",
        );
        entries.into_iter().map(move |entry| (is_sent, entry["prefix"].as_str().unwrap().to_owned()))
    };
    [(false, "--received"), (true, "--sent")].into_iter().flat_map(way).collect()
}

/// 3,001 routes come in and 2 go out. Some are IPv6, and one is withdrawn again.
fn exchange([far, near]: &[TcpStream; 2]) {
    let more = [update("64496").prefixes(&["2001:db8:1::/48", "10.9.0.0/16"]), end_of_rib().withdraw(&["10.9.0.0/16"])];
    transfer(
        far,
        near,
        &[table(64496, 1000, 3, |_| None), more.map(|one| one.bytes()).into(), vec![ends_of_rib()]].concat().concat(),
    );
    let sent = update("64500").next_hop("192.0.2.2").prefixes(&["198.51.100.0/24", "2001:db8:2::/48"]);
    transfer(near, far, &[sent.bytes(), ends_of_rib()].concat());
}

/// All that a sensor sends until it has stopped.
fn record_until_stop(listener: &TcpListener, sensor: &mut Sensor) -> Vec<u8> {
    let mut stream = listener.accept().unwrap().0;
    std::thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let mut bytes = Vec::new();
            stream.read_to_end(&mut bytes).map(|_| bytes).unwrap()
        });
        wait_until("the tables", || count(&sensor.stats()["sensor"]["exports"][0]["sent"]) > 2);
        sensor.stop();
        reader.join().unwrap()
    })
}

fn tshark(stream: &[u8], filter: &str, fields: &[&str]) -> Vec<String> {
    let (mut tcp, folder) = (Tcp::new("192.0.2.2:40000", "192.0.2.9:11019"), folder());
    let packets = tcp.stream(0, stream, || 1400);
    fs::write(folder.path().join("feed"), Pcap::default().write(packets.iter().map(Packet::frame))).unwrap();
    let mut command = tool("tshark");
    command.current_dir(&folder).args(["-r", "feed", "-d", "tcp.port==11019,bmp", "-T", "fields", "-Y", filter]);
    let text = run(command.args(fields.iter().flat_map(|field| ["-e", field])));
    text.split(['\n', '\t', ',']).filter(|value| !value.is_empty()).map(str::to_owned).collect()
}

fn prefixes_by_tshark(stream: &[u8]) -> BTreeSet<String> {
    let prefixes = tshark(stream, "bmp", &["bgp.nlri_prefix", "bgp.mp_reach_nlri_ipv6_prefix"]);
    let withdrawn = tshark(stream, "bmp", &["bgp.withdrawn_prefix"]);
    prefixes.into_iter().filter(|prefix| !withdrawn.contains(prefix)).collect()
}

fn bare(routes: &BTreeSet<(bool, String)>) -> BTreeSet<String> {
    routes.iter().map(|(_, prefix)| prefix.split('/').next().unwrap().to_owned()).collect()
}

#[test]
fn pmbmpd_and_tshark_count_the_same_routes_from_the_start_and_when_they_come_late() {
    needs_root!();
    let pair = Pair::create();
    let first = pmbmpd(&pair.near);
    let mut sensor = Sensor::start(&pair.near, EXPORT, "asn = 64500");
    let ends = pair.session(INWARD);
    exchange(&ends);
    sensor.stats_after(1007);
    let expected = table_of(&sensor);
    assert_eq!(expected.len(), 3003);
    wait_until("the routes", || routes(&first) == expected);
    assert!(first.read("out").contains("\"bmp_init_info_sysname\": \"edge1\""));
    assert!(!first.log().contains("discarded") && sensor.blind_spots().is_empty(), "{}", first.log());

    drop(first);
    assert!(sensor.firing("blind-export")["message"].as_str().unwrap().contains("bmp 127.0.0.1:11019 fails"));
    let second = pmbmpd(&pair.near);
    wait_until("the routes again", || routes(&second) == expected);
    sensor.wait_resolved("blind-export");

    drop(second);
    let listener = wait_for("the port", || pair.near.enter(|| TcpListener::bind(STATION)).ok());
    let before = count(&sensor.stats()["sensor"]["exports"][0]["sent"]);
    wait_until("the third dump", || count(&sensor.stats()["sensor"]["exports"][0]["sent"]) > before + 1000);
    let stream = record_until_stop(&listener, &mut sensor);
    assert_eq!(prefixes_by_tshark(&stream), bare(&expected));
    assert_eq!(tshark(&stream, "_ws.malformed", &["frame.number"]), [""; 0]);
    assert_eq!(tshark(&stream, "bmp", &["bgp.open.myas"]), ["64500", "64496"]);
    assert!(stream.ends_with(&termination(0)));
    let scanned = inspect("table 0 --format json", &[&stream]);
    assert!(scanned.code == 0 && scanned.records("table-entry").len() == 3003, "{}", scanned.log);
}

#[test]
fn a_session_from_before_the_sensor_is_passed_on_as_incomplete() {
    needs_root!();
    let pair = Pair::create();
    let (ends, station) = (pair.session(INWARD), pmbmpd(&pair.near));
    let listener = pair.near.enter(|| TcpListener::bind("127.0.0.1:11020")).unwrap();
    let mut sensor = Sensor::start(&pair.near, &format!("{EXPORT} --export-bmp 127.0.0.1:11020"), "asn = 64500");
    exchange(&ends);
    sensor.stats_after(1007);
    let expected = table_of(&sensor);
    wait_until("the routes", || routes(&station) == expected && expected.len() == 3003);
    assert!(station.read("out").contains("OPEN was not seen") || station.read("out").contains("may be missing"));
    let stream = record_until_stop(&listener, &mut sensor);
    // tshark 4.0 takes the strings of a Peer Up for a third OPEN, and carries on.
    assert_eq!(tshark(&stream, "_ws.malformed && !(bmp.type == 3)", &["frame.number"]), [""; 0]);
    assert_eq!(prefixes_by_tshark(&stream), bare(&expected));
    let scanned = inspect("table 0 --format json --asn 64500", &[&stream]);
    let complete: Vec<Value> = scanned.records("table").iter().map(|table| table["complete"].clone()).collect();
    assert_eq!((complete, scanned.records("table-entry").len()), (vec![json!(false); 2], 3003));
}

#[test]
fn a_station_that_stops_reading_delays_no_verdict_and_then_gets_the_tables_afresh() {
    needs_root!();
    let pair = Pair::create();
    let station = Sensor::start(&pair.near, &format!("--bmp {STATION}"), CONFEDERATION);
    let sensor = Sensor::start(
        &pair.near,
        EXPORT,
        &format!("{CONFEDERATION}metrics = '127.0.0.1:9179'\n[limits]\nexport = '1MiB'"),
    );
    let ends = pair.session(INWARD);
    wait_until("the peering", || station.ask("sessions").len() == 1);
    station.process.signal(Signal::SIGSTOP);
    transfer(&ends[0], &ends[1], &[table(64496, 150_000, 1, |_| None).concat(), ends_of_rib()].concat());
    transfer(&ends[1], &ends[0], &[update("(65002)").next_hop("192.0.2.2").bytes(), ends_of_rib()].concat());
    sensor.firing(LEAK);
    assert_eq!(sensor.firing("blind-export")["sink"], "bmp 127.0.0.1:11019");
    let export = &sensor.stats()["sensor"]["exports"][0];
    assert!(count(&export["dropped"]) != 0 && count(&export["queued_bytes"]) < 8 << 20, "{export}");
    assert!(
        pair.near
            .get(9179, "/metrics")
            .unwrap()
            .1
            .contains("bgp_inspect_export_dropped_total{export=\"bmp 127.0.0.1:11019\"}")
    );

    station.process.signal(Signal::SIGCONT);
    wait_until("the whole tables", || station.firing(LEAK)["exact"] == true && station.stats()["routes"] == 150_001);
    assert_eq!(station.ask("events").len(), 1);
}

#[test]
fn a_reload_adds_and_removes_a_station() {
    needs_root!();
    let pair = Pair::create();
    let station = Sensor::start(&pair.near, &format!("--bmp {STATION}"), "asn = 64500");
    let sensor = Sensor::start(&pair.near, "-i eth0", "asn = 64500");
    let ends = pair.session(INWARD);
    exchange(&ends);
    sensor.stats_after(1007);
    sensor.reload(&format!("asn = 64500\nexport-bmp = '{STATION}'"));
    wait_until("the tables", || {
        Outcome::of(&mut station.command("table")).code == 0 && table_of(&station) == table_of(&sensor)
    });
    sensor.reload("asn = 64500");
    wait_until("the feed to be forgotten", || station.stats()["routes"] == 0);
    assert_eq!(station.blind_spots(), Vec::<Value>::new());

    inspect(&format!("run --bmp 127.0.0.1:11020 --export-bmp {STATION}"), &[]).fails_with("passes on no BMP");
    inspect("run -i eth0 --export-bmp station", &[]).fails_with("such as 192.0.2.9:11019");
}
