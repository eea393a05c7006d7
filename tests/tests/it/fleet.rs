//! Sensors on real routers, and one station for them all.

use crate::prelude::*;

const STATION: &str = "192.0.2.4:11019";

fn hops(station: &Sensor) -> Vec<String> {
    let trace = Outcome::of(&mut station.command(&format!("trace {} --format json", LEAKED[0])));
    trace
        .records("hop")
        .iter()
        .map(|hop| format!("{} {} {}", hop["src"], hop["dst"], hop["outcome"]).replace('"', ""))
        .collect()
}

/// The station's alerts and peerings after the leak of [`Lan::leak`], whoever told it.
fn assert_one_picture(station: &Sensor) {
    wait_until("the leak", || {
        station.alert(LEAK).is_some_and(|alert| alert["prefixes"] == 2 && alert["exact"] == true)
    });
    wait_until("the trace", || hops(station) == ["192.0.2.1 192.0.2.2 passed-on", "192.0.2.2 192.0.2.3 rejected"]);
    assert_eq!(
        (station.ask("alerts").len(), station.text("sessions").matches("192.0.2.1 ").count()),
        (1, 1),
        "{}",
        station.text("sessions")
    );
    // A router's End-of-RIB comes after its routes.
    wait_until("four complete tables", || {
        let tables = of_type(&station.ask("table"), "table");
        tables.len() == 4 && tables.iter().all(|table| table["complete"] == true)
    });
    assert_eq!(station.stats()["unjudged_sessions"], 0);
}

#[test]
fn a_station_joins_the_sensors_at_both_ends_and_outlasts_their_restarts() {
    needs_root!();
    let (lan, pins, state) = (Lan::create(4), PinFolder::mount(), folder());
    let listen = format!("--bmp {STATION} --record {}", state.path().join("recording").display());
    let station = Sensor::start(lan.host(4), &listen, CONFEDERATION);
    let start = |host: u8, more: &str| {
        Sensor::start(lan.host(host), &format!("-i eth0 --name r{host} --export-bmp {STATION} {more}"), CONFEDERATION)
    };
    let lasting = format!("--pin {} --state-dir {}", pins.path().display(), state.path().join("r2").display());
    let (_first, mut second) = (start(1, ""), start(2, &lasting));
    let [_origin, leaker, _outsider] = lan.leak();
    assert_one_picture(&station);
    let feeds = station.stats()["bmp"]["feeds"].clone();
    assert_eq!([&feeds[0]["name"], &feeds[1]["name"]], ["r1", "r2"]);
    assert_eq!(station.finding(LEAK)["sensor"], station.stats()["sensor"]["name"]);

    // A stop and a crash are blindness at the station. Neither resolves the leak, nor takes a session down.
    second.stop();
    assert!(station.firing("blind-feed")["feed"] == "r2 (192.0.2.2)" && station.firing(LEAK)["unseen"] == true);
    let mut second = start(2, &lasting);
    station.wait_resolved("blind-feed");
    assert_one_picture(&station);
    second.process.signal(Signal::SIGKILL);
    second.process.wait();
    let _second = start(2, &lasting);
    wait_until("the crash to show", || {
        station.stats()["unjudged_sessions"] != 0 && station.alert("blind-feed").is_none()
    });
    let resolved = |alert: &&Value| alert["state"] == "resolved" && alert["rule"] != "blind-feed";
    assert_eq!(station.ask("alerts --all").iter().filter(resolved).count(), 0);
    assert!(station.ask("events").iter().all(|event| event["event"] == "up"));

    leaker.reconfigure(&edge(""));
    station.wait_resolved(LEAK);
}

#[test]
fn a_span_port_gives_the_station_one_feed_for_each_of_our_routers() {
    needs_root!();
    let lan = Lan::create(3);
    let station = Sensor::start(&lan.hub, "--bmp 127.0.0.1:11019", CONFEDERATION);
    let router = "[[router]]\nname = 'edge'\naddresses = ['192.0.2.2']\nasn = 65001";
    let sensor = lan.mirror(&format!("{CONFEDERATION}export-bmp = '127.0.0.1:11019'\n{router}"));
    let _routers = lan.leak();
    assert_one_picture(&station);
    let feeds = station.stats()["bmp"]["feeds"].clone();
    let feeds: Vec<String> =
        feeds.as_array().unwrap().iter().map(|feed| format!("{} {}", feed["name"], feed["peers"])).collect();
    assert_eq!((feeds, sensor.blind_spots()), (vec!["\"192.0.2.1\" 1".to_owned(), "\"edge\" 2".to_owned()], vec![]));
}

#[test]
#[ignore = "it waits for two rounds of statistics"]
fn a_sensor_that_hangs_is_a_lost_feed_and_a_quiet_one_is_not() {
    needs_root!();
    let pair = Pair::create();
    let station = Sensor::start(&pair.near, "--bmp 127.0.0.1:11019", CONFEDERATION);
    let start = |name: &str, more: &str| {
        Sensor::start(&pair.near, &format!("-i eth0 --name {name} --export-bmp 127.0.0.1:11019 {more}"), CONFEDERATION)
    };
    let (hung, _quiet, _peerless) = (start("hung", ""), start("quiet", ""), start("peerless", "--port 1"));
    let [far, near] = pair.session(OUTWARD);
    let each = |field: &str| -> Vec<Value> {
        station.stats()["bmp"]["feeds"].as_array().into_iter().flatten().map(|feed| feed[field].clone()).collect()
    };
    wait_until("the peers", || each("peers") == [1, 0, 1]);
    transfer(&far, &near, &update("64500").bytes());
    wait_until("the UPDATE", || station.stats()["bmp"]["route_monitoring"] == 2);
    hung.process.signal(Signal::SIGSTOP);
    for _ in 0..16 {
        std::thread::sleep(std::time::Duration::from_secs(10));
        transfer(&far, &near, &keepalive());
        transfer(&near, &far, &keepalive());
    }
    assert!(station.firing("blind-feed")["message"].as_str().unwrap().contains("may have hung"));
    assert_eq!(each("connected"), [false, true, true]);
    assert_eq!(station.stats()["bmp"]["dropped_connections"]["idle"], 1);
    hung.process.signal(Signal::SIGCONT);
    station.wait_resolved("blind-feed");
}
