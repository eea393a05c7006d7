//! Every session is seen, or the sensor says that it is not.

use std::net::TcpStream;
use std::time::Duration;

use crate::prelude::*;

/// Longer than any of the sensor's checks takes to raise a false alarm.
pub const PATIENCE: Duration = Duration::from_secs(12);

pub fn chat([far, near]: &[TcpStream; 2]) {
    transfer(far, near, &keepalive());
    transfer(near, far, &keepalive());
}

pub fn says(alert: &Value, words: &str) -> bool {
    alert["message"].as_str().unwrap().contains(words)
}

#[test]
fn any_and_patterns_follow_interfaces_that_come_go_and_are_renamed() {
    needs_root!();
    let pair = Pair::create();
    let [any, pattern] = ["-i any", "-i swp*"].map(|list| Sensor::start(&pair.near, list, CONFEDERATION));
    assert!(says(&pattern.firing("blind-interface"), "no interface matches"));
    for round in 1..=2 {
        pair.add_link("swp1", round);
        wait_until("swp1", || any.watched() == ["eth0", "lo", "swp1"] && pattern.watched() == ["swp1"]);
        leak(&pair.session_on(round, OUTWARD));
        wait_until("the findings", || {
            [&any, &pattern].iter().all(|sensor| sensor.findings().len() == usize::from(round))
        });
        assert!(pattern.alert("blind-interface").is_none());
        pair.near.ip("link delete swp1");
        wait_until("swp1 to go", || any.watched() == ["eth0", "lo"] && pattern.watched().is_empty());
    }
    pair.near.ip("link set eth0 down");
    pair.near.ip("link set eth0 name swp9 up");
    wait_until("the new name", || any.watched() == ["lo", "swp9"] && pattern.watched() == ["swp9"]);
    assert_eq!(any.blind_spots(), [] as [Value; 0]);
}

#[test]
fn five_hundred_interfaces_are_watched() {
    needs_root!();
    let (pair, batch) = (Pair::create(), folder());
    let lines: Vec<String> = (0..250).map(|n| format!("link add a{n} type veth peer name b{n}\n")).collect();
    fs::write(batch.path().join("add"), lines.concat()).unwrap();
    pair.near.ip(&format!("-batch {}", batch.path().join("add").display()));
    let sensor = Sensor::start(&pair.near, "-i any", CONFEDERATION);
    leak(&pair.session(OUTWARD));
    sensor.finding(LEAK);
    wait_until("them all", || sensor.watched().len() == 502);
    assert_eq!(sensor.blind_spots(), [] as [Value; 0]);
}

#[test]
fn an_interface_that_is_missing_at_the_start_is_an_alert_until_it_appears() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 -i swp1 --metrics 127.0.0.1:9179", CONFEDERATION);
    assert_eq!(sensor.firing("blind-interface")["interface"], "swp1");
    assert_eq!(pair.near.get(9179, "/healthz").unwrap().0, 503);
    leak(&pair.session(OUTWARD));
    sensor.finding(LEAK);
    pair.add_link("swp1", 1);
    sensor.wait_resolved("blind-interface");
}

#[test]
fn a_quiet_connection_on_another_interface_is_named_until_a_reload_adds_that() {
    needs_root!();
    let pair = Pair::create();
    pair.add_link("swp1", 1);
    let (_watched, session) = (pair.session(OUTWARD), pair.session_on(1, OUTWARD));
    let doctor = Outcome::of(pair.near.command(Command::new(binary())).args(["doctor", "-i", "eth0"])).out;
    assert!(doctor.contains("10.0.1.2 to 10.0.1.1 would not be watched: add swp1"), "{doctor}");
    assert!(doctor.contains("192.0.2.2 to 192.0.2.1 would be watched on eth0"), "{doctor}");

    let settings = |list: &str, more: &str| format!("interfaces = [{list}]\n{CONFEDERATION}{more}");
    let sensor = Sensor::start(&pair.near, "--metrics 127.0.0.1:9179", &settings("'eth0'", ""));
    let alert = sensor.firing("blind-unwatched");
    assert!(alert["interface"] == "swp1" && says(&alert, "10.0.1.1") && says(&alert, "add swp1"), "{alert}");
    assert_eq!((pair.near.get(9179, "/healthz").unwrap().0, sensor.blind_spots().len()), (503, 1));
    assert!(sensor.text("stats").contains("1 local connection not watched"));

    for (more, cause) in [
        ("[[silence]]\nrule = 'blind-unwatched'\npeer = '10.0.1.1'", "silence"),
        ("[rules]\nblind-unwatched = 'off'", "configuration"),
    ] {
        sensor.reload(&settings("'eth0'", more));
        assert_eq!(sensor.blind_spots()[0]["resolved_by"], cause);
        assert_eq!(pair.near.get(9179, "/healthz").unwrap().0, 200);
        sensor.reload(&settings("'eth0'", "[[silence]]\npeer = '192.0.2.1'"));
        sensor.firing("blind-unwatched");
    }

    sensor.reload(&settings("'swp1'", ""));
    leak(&session);
    assert_eq!(sensor.firing("blind-unwatched")["interface"], "eth0");
    assert_eq!((sensor.watched(), crate::faults::attached(&pair.near)), (vec!["swp1".to_owned()], 0));
    sensor.stats_after(1);
}

pub fn overtaken_and_restored() {
    let pair = Pair::create();
    let (sensor, session) = (Sensor::start(&pair.near, "-i eth0", CONFEDERATION), pair.session(OUTWARD));
    let other = pair.near.overtake("eth0");
    if other.is_none() {
        pair.near.run("tc", "filter add dev eth0 ingress prio 5 protocol all u32 match u32 0 0 classid 1:1");
    }
    let alert = wait_for("the alert", || {
        chat(&session);
        sensor.alert("blind-unwatched")
    });
    assert!(alert["interface"] == "eth0" && says(&alert, "ahead of ours"), "{alert}");
    sensor.reload(CONFEDERATION);
    leak(&session);
    sensor.finding(LEAK);
    sensor.wait_resolved("blind-unwatched");
}

#[test]
fn a_program_that_is_put_ahead_of_ours_is_named_and_a_reload_goes_first_again() {
    needs_root!();
    overtaken_and_restored();
}

#[test]
fn a_direction_that_arrives_elsewhere_is_noticed_on_a_router() {
    needs_root!();
    let pair = Pair::create();
    pair.add_link("swp1", 1);
    pair.far.ip("route add 192.0.2.2 via 10.0.1.2 src 192.0.2.1");
    let (sensor, session) = (Sensor::start(&pair.near, "-i eth0", CONFEDERATION), pair.session(OUTWARD));
    let one_way = sensor.firing("blind-one-way");
    chat(&session);
    let unwatched = sensor.firing("blind-unwatched");
    assert!(says(&unwatched, "swp1") && one_way["src"] == "192.0.2.1", "{unwatched} {one_way}");
    pair.far.ip("route delete 192.0.2.2");
    chat(&session);
    for rule in ["blind-unwatched", "blind-one-way"] {
        sensor.wait_resolved(rule);
    }
}

#[test]
fn a_connection_that_only_a_rule_routes_is_named_too() {
    needs_root!();
    let pair = Pair::create();
    pair.add_link("swp1", 1);
    pair.near.ip("route delete 10.0.1.0/24");
    pair.near.ip("route add 10.0.1.0/24 dev swp1 table 7");
    pair.near.ip("rule add ipproto tcp sport 179 table 7");
    let (_session, sensor) = (pair.session_on(1, OUTWARD), Sensor::start(&pair.near, "-i eth0", CONFEDERATION));
    assert_eq!(sensor.firing("blind-unwatched")["interface"], "swp1");
}

#[test]
fn healthy_quiet_and_dead_sessions_raise_nothing() {
    needs_root!();
    let pair = Pair::create();
    (1..=3).for_each(|number| pair.add_link(&format!("swp{number}"), number));
    let (_quiet, earlier) = (pair.session(OUTWARD), greet(pair.tcp("2001:db8::2"), OUTWARD));
    let sensor = Sensor::start(&pair.near, "-i any", CONFEDERATION);
    let ([_, mut unplugged], [_, mut unanswered]) = (pair.session_on(1, OUTWARD), pair.session_on(2, OUTWARD));
    let listener = pair.near.enter(|| std::net::TcpListener::bind("127.0.0.1:179")).unwrap();
    let inner = pair.near.enter(|| TcpStream::connect("127.0.0.1:179")).unwrap();
    let (inner, _mute) = (greet([inner, listener.accept().unwrap().0], OUTWARD), pair.tcp("10.0.3.2"));
    pair.far.ip("link set swp1 down");
    pair.far.ip("address flush dev swp2");
    for _ in 0..PATIENCE.as_secs() {
        [&earlier, &inner].into_iter().for_each(chat);
        for end in [&mut unplugged, &mut unanswered] {
            end.write_all(&keepalive()).unwrap();
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    assert_eq!(sensor.blind_spots(), [] as [Value; 0]);
}

#[test]
fn a_mirror_of_one_direction_says_so_until_it_is_mended() {
    needs_root!();
    let pair = Pair::create();
    let (sensor, mirror) = (Sensor::start(&pair.near, "-i eth0 --span", CONFEDERATION), pair.far.injector("eth0"));
    let mut tcp = Tcp::new("198.51.100.1:2000", "198.51.100.2:179");
    tcp.establish(OUTWARD)
        .iter()
        .filter(|packet| packet.src.port() == 179)
        .for_each(|packet| mirror.send(&packet.frame()));
    let alert = sensor.firing("blind-one-way");
    assert!(alert["src"] == "198.51.100.1" && says(&alert, "mirror both"), "{alert}");
    assert_eq!(sensor.stats()["one_way_sessions"], 1);
    mirror.send(&tcp.send(0, &keepalive()).frame());
    sensor.wait_resolved("blind-one-way");
}

#[test]
fn a_session_of_unknown_kind_with_confederation_segments_names_the_setting_that_decides_it() {
    needs_root!();
    let pair = Pair::create();
    let [far, near] = pair.session([64496, 64500]);
    let sensor = Sensor::start(&pair.near, "-i any", CONFEDERATION);
    transfer(&near, &far, &update("(65002)").bytes());
    let alert = sensor.firing("blind-boundary");
    assert!(alert["dst"] == "192.0.2.1" && says(&alert, "[[router]]"), "{alert}");
    sensor.reload(&format!("{CONFEDERATION}[[router]]\naddresses = ['192.0.2.1']\nasn = 64496"));
    assert!(sensor.alert(LEAK).is_some() && sensor.alert("blind-boundary").is_none());
}

#[test]
fn generic_xdp_reads_every_update_under_big_tcp() {
    needs_root!();
    let pair = Pair::create();
    pair.far.ip("link set eth0 gso_max_size 400000");
    let sensor = Sensor::start(&pair.near, "-i eth0 --hook xdp-generic --ring-size 64MiB", CONFEDERATION);
    let [far, near] = greet(pair.tcp("2001:db8::2"), OUTWARD);
    transfer(&far, &near, &table(64500, 300_000, 3, |n| (n % 1000 == 1).then_some("(65002)")).concat());
    let stats = sensor.stats_after(300_000);
    assert_eq!([&stats["kernel"]["updates"], &stats["kernel"]["findings"][LEAK], &stats["gaps"]], [300_000, 300, 0]);
}

#[test]
fn frr_and_bird_whose_sessions_are_up_are_judged_as_the_manual_says() {
    needs_root!();
    let lan = Lan::create(3);
    let _origin = lan.bird(1, &(bird_routes(&LEAKED) + &bird_session((1, 65002), (2, 65001), MEMBER)));
    let outsider = lan.bird(3, &bird_session((3, 64496), (2, 64500), ""));
    let neighbours = "bgp confederation identifier 64500\nbgp confederation peers 65002\n\
                      neighbor 192.0.2.1 remote-as 65002\nneighbor 192.0.2.3 remote-as 64496\n";
    let edge = lan.frr(2, 65001, neighbours);
    outsider.wait_for_route(LEAKED[0]);
    let imported = inspect("config import 0", &[edge.ask("show running-config").as_bytes()]).out;
    let sensor = Sensor::start(lan.host(2), "-i any", &imported);
    edge.ask("configure; router bgp 65001; neighbor 192.0.2.3 attribute-unchanged as-path; end; clear bgp * soft out");
    let alert = sensor.firing(LEAK);
    assert_eq!([&alert["src"], &alert["dst"], &alert["severity"]], ["192.0.2.2", "192.0.2.3", "error"]);
    wait_until("both sessions", || sensor.ask("sessions").len() == 2);
    assert!(sensor.ask("sessions").iter().all(|session| present(&session["session_kind"]) != "unknown"));
    assert_eq!(sensor.blind_spots(), [] as [Value; 0]);
}
