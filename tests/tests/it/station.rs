//! `run --bmp`, fed by sockets of the test's own.

use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use crate::prelude::*;

const LISTEN: &str = "--bmp 0.0.0.0:11019";

/// It comes from the address that it connects to.
fn connect(namespace: &Namespace, host: u8) -> TcpStream {
    let address = format!("192.0.2.{host}");
    namespace.ip(&format!("address replace {address}/32 dev lo"));
    namespace.enter(|| TcpStream::connect((&*address, 11019))).unwrap()
}

fn send(namespace: &Namespace, host: u8, messages: &[Vec<u8>]) -> TcpStream {
    let mut stream = connect(namespace, host);
    stream.write_all(&[&[initiation("Junos", "edge")], messages].concat().concat()).unwrap();
    stream
}

fn is_closed(mut stream: &TcpStream) -> bool {
    stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    // With a timeout, a plain `read` fails when another test's child exits.
    stream.read_exact(&mut [0]).is_err_and(|error| matches!(error.kind(), ConnectionReset | UnexpectedEof))
}

fn faulty(host: u8) -> [Vec<u8>; 3] {
    let peer = bmp_peer(64496, 64500).between("192.0.2.1", &format!("192.0.2.{host}"));
    [peer.up(), peer.routes(&update("64496 {1,2}")), peer.routes(&end_of_rib())]
}

#[test]
fn alone_it_runs_as_any_user_with_no_capability_and_no_setting() {
    needs_root!();
    let (namespace, folder) = (Namespace::create(), folder());
    let program = folder.path().join("bgp-inspect");
    // If this process wrote the file, another test's child could inherit it open: "Text file busy".
    run(Command::new("cp").arg(binary()).arg(&program));
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
    // A user that nothing else runs as has no socket but ours.
    let user = 3_000_000 + std::process::id();
    let as_user = |arguments: &str| {
        let mut command = Command::new(&program);
        command.args(arguments.split(' ')).uid(user).gid(user);
        command
    };
    let sensor = namespace.enter(|| Process::start(&mut as_user(&format!("run {LISTEN} --asn 64500")), folder, None));
    wait_until("the station", || sensor.log().contains("listening for BMP"));
    let _feed = send(&namespace, 2, &faulty(2));
    wait_until("the alert", || Outcome::of(&mut as_user("alerts")).out.contains("as-set"));
    let stats = Outcome::of(&mut as_user("stats")).out;
    assert!(stats.contains("edge (192.0.2.2): 1 peer up") && !stats.contains("kernel"), "{stats}");
    assert!(sensor.log().contains("name your routers with --bmp-allow"));
    fs::remove_dir_all(format!("/tmp/bgp-inspect-{user}")).unwrap();

    let root = Sensor::start(&namespace, "--bmp 127.0.0.1:11020", "");
    let status = fs::read_to_string(format!("/proc/{}/status", root.process.child.id())).unwrap();
    assert!(status.contains("CapEff:\t0000000000000000"));
}

#[test]
fn bad_feeds_are_dropped_counted_and_logged_and_harm_no_other() {
    needs_root!();
    let namespace = Namespace::create();
    let settings =
        format!("{CONFEDERATION}bmp-allow = ['192.0.2.0/29']\nbmp-connections = 8\nmetrics = '127.0.0.1:9179'\n");
    let sensor = Sensor::start(&namespace, LISTEN, &settings);
    let mut good = send(&namespace, 2, &faulty(2)[..1]);
    assert!(is_closed(&connect(&namespace, 9)));
    for bytes in [&b"GET / HTTP/1.1\r\n\r\n"[..], &keepalive(), &[3, 127, 0, 0, 0, 0], &[3, 0, 0, 0, 0, 0]] {
        let mut bad = connect(&namespace, 3);
        bad.write_all(bytes).unwrap();
        assert!(is_closed(&bad));
    }
    // Connections that say nothing make way for one that does, even from their own address.
    let silent: Vec<TcpStream> = (0..20).map(|_| connect(&namespace, 4)).collect();
    let mut stalled = send(&namespace, 4, &faulty(4));
    stalled.write_all(&faulty(4)[1][..30]).unwrap();
    good.write_all(&faulty(2)[1]).unwrap();
    wait_until("both alerts", || sensor.ask("alerts").len() == 2);
    assert!(is_closed(&silent[0]));
    assert_eq!(
        sensor.stats()["bmp"]["dropped_connections"],
        json!({"not-allowed": 1, "malformed": 4, "too-many": 17, "idle": 0, "replaced": 0})
    );
    for words in [
        "192.0.2.9, as it is not in `bmp-allow`",
        "192.0.2.3, as a message has version 71",
        "from 6 to 1 MiB",
        "only counted",
    ] {
        assert!(sensor.process.log().contains(words), "{words}");
    }
    let (_, metrics) = namespace.get(9179, "/metrics").unwrap();
    assert!(metrics.contains("bgp_inspect_bmp_dropped_connections_total{reason=\"malformed\"} 4"));
    assert!(metrics.contains("bgp_inspect_bmp_feed_up{source=\"192.0.2.2\"} 1"));

    // A router that is taken off the list is let go, and one that stalls is lost.
    sensor.reload(&(settings.replace("0/29", "4") + "bmp-idle-time = '1s'"));
    assert!(is_closed(&good) && is_closed(&stalled));
    assert_eq!(sensor.firing("blind-feed")["feed"], "edge (192.0.2.4)");
    let alerts = sensor.ask("alerts");
    assert_eq!(
        (alerts.len(), &alerts[1]["unseen"], namespace.get(9179, "/healthz").unwrap().0),
        (2, &json!(true), 503)
    );
}

#[test]
fn a_sensor_that_is_held_up_holds_its_routers_back_and_loses_nothing() {
    const FEEDS: u8 = 100;
    needs_root!();
    let namespace = Namespace::create();
    let sensor = Sensor::start(&namespace, LISTEN, CONFEDERATION);
    let streams: Vec<TcpStream> = (2..FEEDS + 2).map(|host| send(&namespace, host, &faulty(host)[..1])).collect();
    let flood = bmp_peer(64496, 64500).routes(&update("64496")).repeat(100);
    sensor.process.signal(Signal::SIGSTOP);
    let (mut first, mut sent) = (&streams[0], 0);
    first.set_nonblocking(true).unwrap();
    while let Ok(written) = first.write(&flood[sent % flood.len()..]) {
        sent += written;
    }
    sensor.process.signal(Signal::SIGCONT);
    first.set_nonblocking(false).unwrap();
    first.write_all(&flood[sent % flood.len()..]).unwrap();
    for (mut stream, host) in streams.iter().zip(2..) {
        stream.write_all(&[&flood[..], &faulty(host)[1]].concat()).unwrap();
    }
    let updates = ((sent / flood.len() + 1) * 100 + usize::from(FEEDS) * 101) as u64;
    let stats = sensor.stats_after(updates);
    assert_eq!(
        [&stats["bmp"]["route_monitoring"], &stats["findings"]["as-set"], &stats["gaps"]],
        [updates, FEEDS.into(), 0]
    );
}

#[test]
fn a_recording_and_a_state_file_keep_what_was_reported() {
    needs_root!();
    let (namespace, kept) = (Namespace::create(), folder());
    let arguments = format!("{LISTEN} --record {0}/messages --state-dir {0}", kept.path().display());
    fs::copy(workspace().join("tests/fixtures/state-v4.db"), kept.path().join("state.db")).unwrap();
    let mut sensor =
        Sensor::start(&namespace, &arguments, &format!("{CONFEDERATION}[alerts]\nforget-after = '36500d'"));
    let before = sensor.firing("as-set");
    assert_eq!(
        [&before["vrf"], &before["view"], &before["feed"]],
        ["0:7", "adj-rib-in-post-policy", "edge (192.0.2.2)"]
    );
    assert_eq!((&before["unseen"], &before["prefixes"]), (&json!(true), &json!(2)));

    let peer = bmp_peer(64496, 64500).vrf(7).post_policy();
    let _feed = send(
        &namespace,
        2,
        &[peer.up(), peer.routes(&update("64496 {1,2}").local_pref(90)), peer.routes(&end_of_rib())],
    );
    let after = wait_for("the table", || sensor.alert("as-set").filter(|alert| alert["exact"] == true));
    assert_eq!((&after["prefixes"], &after["first"]), (&json!(1), present(&before["first"])));
    sensor.stop();
    let recorded =
        inspect(&format!("show {}/messages --asn 64500 --kind update --format json", kept.path().display()), &[]);
    let shown = &recorded.records("message")[0];
    assert_eq!(
        [&shown["findings"], &shown["view"], &shown["vrf"]],
        [&json!(["as-set"]), &before["view"], &before["vrf"]]
    );
}

#[test]
fn a_new_connection_replaces_one_that_hangs_and_a_restart_is_over_when_the_tables_are_back() {
    needs_root!();
    let (namespace, state) = (Namespace::create(), folder());
    let start = || {
        Sensor::start(&namespace, &format!("{LISTEN} --routes --state-dir {}", state.path().display()), CONFEDERATION)
    };
    let (mut sensor, old) = (start(), send(&namespace, 2, &faulty(2)));
    let first = sensor.firing("as-set")["first"].clone();
    let _new = send(&namespace, 2, &faulty(2));
    assert!(is_closed(&old));
    let stats = sensor.stats_after(4);
    assert_eq!([&stats["sessions"], &stats["routes"], &stats["bmp"]["dropped_connections"]["replaced"]], [1, 1, 1]);
    assert_eq!((&sensor.firing("as-set")["first"], sensor.blind_spots()), (&first, vec![]));
    sensor.stop();

    let sensor = start();
    assert_eq!(sensor.ask("sessions")[0]["peering"]["state"], "unseen");
    assert_eq!(sensor.stats()["advice"], json!([]));
    let _again = send(&namespace, 2, &faulty(2));
    wait_until("the table", || sensor.firing("as-set")["exact"] == true);
    wait_until("sight", || sensor.stats()["sensor"]["blind"] == json!({}));
    assert_eq!(sensor.ask("sessions")[0]["peering"]["state"], "up");
}
