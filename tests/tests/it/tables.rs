//! The route tables of a running sensor: their memory, and questions that take long to answer.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpStream};

use crate::prelude::*;

const STATION: &str = "--bmp 127.0.0.1:11019 --history-size 1MiB";

/// A router reports a peer with ten routes in each UPDATE. `path` may replace the path of one.
fn report(namespace: &Namespace, updates: u32, path: impl Fn(u32) -> Option<&'static str>) -> TcpStream {
    let peer = bmp_peer(64496, 64500);
    let routes = table(64496, updates, 10, path).into_iter().chain([end_of_rib().bytes()]);
    let messages =
        [initiation("Junos", "edge"), peer.up()].into_iter().chain(routes.map(|update| peer.message(0, &update)));
    let mut feed = namespace.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
    feed.write_all(&messages.flatten().collect::<Vec<u8>>()).unwrap();
    feed
}

#[test]
fn a_table_without_room_is_shown_and_alerts_only_if_routes_were_asked_for() {
    needs_root!();
    let namespace = Namespace::create();
    let settings = |asked: &str, size: &str| format!("asn = 64500\n{asked}\n[limits]\nroutes-memory = '{size}'");
    let sensor = Sensor::start(&namespace, &format!("{STATION} --metrics 127.0.0.1:9179"), &settings("", "1MiB"));
    let feed = report(&namespace, 10_000, |number| (number == 0).then_some("64496 {1}"));
    let stats = sensor.stats_after(10_001);
    assert_eq!([&stats["routes"], &stats["faults_only_tables"], &sensor.firing("as-set")["prefixes"]], [10, 1, 10]);
    wait_until("the warning", || sensor.process.log().contains("only their faults are kept"));
    assert!(sensor.text("sessions 192.0.2.1").contains("room only for faults"));
    assert!(sensor.text("impact").contains("raise `routes-memory`"));
    assert!(namespace.get(9179, "/metrics").unwrap().1.contains("bgp_inspect_faults_only_tables 1\n"));
    assert_eq!((sensor.blind_spots(), namespace.get(9179, "/healthz").unwrap().0), (Vec::new(), 200));

    sensor.reload(&settings("routes = true", "64MiB"));
    sensor.firing("blind-routes");
    drop(feed);
    let _feed = report(&namespace, 10_000, |_| None);
    sensor.wait_resolved("blind-routes");
    assert_eq!(sensor.stats_after(20_002)["routes"], 100_000);
}

#[test]
fn files_whose_tables_have_no_room_give_no_whole_answer() {
    let updates: Vec<u8> = table(700, 100, 10, |_| None).iter().flat_map(|update| bgp4mp(1, 700, update)).collect();
    let impact = |settings: &str| inspect("impact 0 --config 1", &[&updates, settings.as_bytes()]);
    assert_eq!(impact("").code, 0);
    impact("[limits]\nroutes = 500").fails_with("keep only their faults");
    inspect("run --bmp 127.0.0.1:11019 --routes --no-routes", &[]).fails_with("contradict each other");
}

#[test]
fn the_memory_of_a_table_that_has_gone_goes_back_to_the_system() {
    needs_root!();
    let namespace = Namespace::create();
    // The table is too large for the history, so it is not kept for five minutes more.
    let sensor = Sensor::start(&namespace, STATION, "asn = 64500\n[limits]\nhistory = 1000");
    let memory = || sensor.process.status("RssAnon");
    let idle = memory();
    let mut feed = report(&namespace, 150_000, |_| None);
    assert_eq!(sensor.stats_after(150_001)["routes"], 1_500_000);
    assert!(memory() > idle + (40 << 10));
    feed.write_all(&bmp_peer(64496, 64500).down(4, &[])).unwrap();
    wait_until("the memory to go back", || memory() < idle + (12 << 10));
}

#[test]
fn an_answer_that_is_not_read_holds_up_no_verdict_and_shows_none_that_came_after_it() {
    needs_root!();
    let namespace = Namespace::create();
    let sensor = Sensor::start(&namespace, STATION, "asn = 64500");
    let mut feed = report(&namespace, 3000, |_| Some("64496 {1}"));
    sensor.stats_after(3001);
    let mut readers = [["impact", "alerts --prefixes"]; 8]
        .concat()
        .into_iter()
        .map(|question| {
            let mut asker =
                sensor.command(&format!("{question} --format json")).stdout(Stdio::piped()).spawn().unwrap();
            let mut lines = BufReader::new(asker.stdout.take().unwrap()).lines();
            lines.next().unwrap().unwrap();
            (asker, lines)
        })
        .collect::<Vec<_>>();
    Outcome::of(&mut sensor.command("impact")).fails_with("16 others are reading");
    feed.write_all(&bmp_peer(64496, 64500).down(4, &[])).unwrap();
    sensor.wait_resolved("as-set");
    for (asker, lines) in &mut readers {
        assert_eq!((lines.count(), asker.wait().unwrap().success()), (29_999, true));
    }
}

#[test]
fn every_session_is_listed() {
    needs_root!();
    let namespace = Namespace::create();
    let sensor = Sensor::start(&namespace, STATION, "asn = 64500");
    let mut feed = report(&namespace, 0, |_| None);
    for number in 0..10_500 {
        let address = Ipv4Addr::from_bits(0x0a00_0001 + number).to_string();
        feed.write_all(&bmp_peer(64496, 64500).between(&address, "192.0.2.2").up()).unwrap();
    }
    wait_until("the peers", || sensor.stats()["bmp"]["peer_up"] == 10_501);
    assert_eq!(sensor.text("sessions --format json").matches(r#"{"type":"session""#).count(), 10_501);
}

#[test]
fn a_scan_prints_the_same_on_one_core() {
    let (mut tcp, scratch) = (Tcp::v4(40000), folder());
    let updates = table(64500, 20_000, 5, |number| [Some("(65002)"), Some("64500 {1}"), None][number as usize % 3]);
    let capture = scratch.path().join("capture");
    fs::write(&capture, pcap(&[tcp.establish(OUTWARD), tcp.stream(0, &updates.concat(), || 1448)].concat())).unwrap();
    let allowed = fs::read_to_string("/proc/self/status").unwrap();
    let all = allowed.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap().trim();
    for format in ["text", "json"] {
        let [one, all] = [all.split(['-', ',']).next().unwrap(), all].map(|cores| {
            let mut scan = Command::new("taskset");
            scan.args(["-c", cores]).arg(binary()).args(["scan", "--asn", "64500", "--format", format]).arg(&capture);
            Outcome::of(&mut scan)
        });
        assert!(one.code == 1 && one.out.contains(LEAK) && (one.code, one.out) == (all.code, all.out));
    }
}
