//! A sensor that starts beside sessions which are up already, with real routers.

use crate::prelude::*;

const UNJUDGED: &str = "not yet judged";

fn unjudged(sensor: &Sensor) -> u64 {
    count(&sensor.stats()["unjudged_sessions"])
}

#[test]
fn every_view_says_that_a_standing_leak_is_not_judged_until_a_refresh_shows_it() {
    needs_root!();
    let lan = Lan::create(3);
    let [_origin, leaker, victim] = lan.leak();
    // With the OPENs gone by, it is the neighbour's own routes that show it to be an outsider.
    victim.reconfigure(&(bird_routes(&["10.0.0.0/8"]) + &bird_session((3, 64496), (2, 64500), "")));
    leaker.wait_for_route("10.0.0.0/8");
    wait_until("the sessions", || leaker.ask("show protocols").matches("Established").count() == 2);
    wait_until("the leak", || leaker.ask("show route export peer3").contains(LEAKED[1]));
    let doctor = |socket: &std::path::Path| {
        Outcome::of(lan.host(2).command(Command::new(binary())).args(["doctor", "-i", "eth0", "--socket"]).arg(socket))
    };
    let before = doctor(&folder().path().join("none"));
    assert!(before.code == 0 && before.out.contains("2 sessions that a new sensor finds up"), "{}", before.out);

    let settings = format!("{CONFEDERATION}[alerts]\ngroup-wait = 0\n[[sink]]\ntype = 'file'\npath = 'pages'");
    let sensor = Sensor::start(lan.host(2), "-i eth0 --metrics 127.0.0.1:9179", &settings);
    wait_until("the log", || sensor.process.log().contains(UNJUDGED));
    let views = ["alerts", "sessions", "stats"].map(|question| sensor.text(question));
    for view in views.into_iter().chain([sensor.process.log(), doctor(&sensor.process.path("control")).out]) {
        assert!(
            ["2 sessions are not yet judged", "reload PROTOCOL", "clear bgp PEER soft", "Junos"]
                .iter()
                .all(|words| view.contains(words)),
            "{view}"
        );
    }
    assert!(lan.host(2).get(9179, "/metrics").unwrap().1.contains("bgp_inspect_unjudged_sessions 2\n"));
    assert_eq!((lan.host(2).get(9179, "/healthz").unwrap().0, sensor.ask("alerts --all")), (200, vec![]));
    assert_eq!(sensor.process.read("pages"), "");

    leaker.ask("reload peer3");
    assert_eq!(sensor.firing(LEAK)["examples"][0], LEAKED[0]);
    wait_until("one session to be judged", || unjudged(&sensor) == 1);
    assert_eq!(sensor.firing(LEAK)["exact"], true);
    leaker.ask("reload peer1");
    wait_until("the log", || sensor.process.log().contains("every session is now judged"));
    assert!(unjudged(&sensor) == 0 && !sensor.text("alerts").contains(UNJUDGED));
}

fn prefixes(first: u8, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{first}.{}.{}.0/24", number >> 8, number & 255)).collect()
}

/// Host 2 is ours, and has 1,000 routes. Its neighbour is GoBGP, which has no enhanced refresh, with this many.
fn plain_session(lan: &Lan, is_frr: bool, routes: usize) -> ([Router; 2], Sensor) {
    let neighbour = lan.gobgp(1, 64496, "", &[(2, 64500, "timers.config = { hold-time = 9, keepalive-interval = 3 }")]);
    for (number, prefix) in prefixes(11, routes).iter().enumerate() {
        neighbour.ask(&format!("global rib add {prefix} aspath {}", 100 + number));
    }
    let own = prefixes(12, 1000);
    let ours = if is_frr {
        lan.frr(2, 64500, &format!("neighbor 192.0.2.1 remote-as 64496\nnetwork {}", own.join("\nnetwork ")))
    } else {
        let routes = bird_routes(&own.iter().map(String::as_str).collect::<Vec<_>>());
        lan.bird(2, &(routes + &bird_session((2, 64500), (1, 64496), "")))
    };
    wait_until("both tables", || [&neighbour, &ours].iter().all(|router| router.prefixes().len() == 1000 + routes));
    let sensor = Sensor::start(lan.host(2), "-i eth0", "asn = 64500");
    wait_until("the session to be heard", || sensor.stats()["sessions"] == 1);
    assert_eq!(unjudged(&sensor), 1);
    ([neighbour, ours], sensor)
}

fn a_plain_refresh_is_done_when_its_burst_is_over(is_frr: bool, command: &str) {
    let lan = Lan::create(2);
    let ([neighbour, ours], sensor) = plain_session(&lan, is_frr, 30);
    ours.ask(command);
    wait_until("the session to be judged", || unjudged(&sensor) == 0);
    // FRR also sends a neighbour its own routes back, which GoBGP holds and does not use.
    assert_eq!(sensor.stats()["routes"], ours.learned().len() + neighbour.learned().len());
    assert!(sensor.ask("routes 11.0.29.0/24").iter().all(|ranking| ranking["complete"] == true));
    assert_eq!(sensor.stats()["messages"]["route_refresh"], 1, "a request, and no markers");
}

#[test]
fn birds_plain_refresh_is_done_when_its_burst_is_over() {
    needs_root!();
    a_plain_refresh_is_done_when_its_burst_is_over(false, "reload peer1");
}

#[test]
fn frrs_plain_refresh_is_done_when_its_burst_is_over() {
    needs_root!();
    a_plain_refresh_is_done_when_its_burst_is_over(true, "clear bgp 192.0.2.1 soft");
}

#[test]
fn a_neighbour_that_answers_a_refresh_with_nothing_is_named() {
    needs_root!();
    let lan = Lan::create(2);
    let ([_neighbour, ours], sensor) = plain_session(&lan, false, 0);
    ours.ask("reload peer1");
    let named = "192.0.2.1 answered a route refresh from 192.0.2.2 with nothing";
    wait_until("the neighbour to be named", || sensor.process.log().contains(named));
    assert!(sensor.text("sessions").contains(named) && unjudged(&sensor) == 1);
    ours.ask("restart peer1");
    wait_until("the new session", || unjudged(&sensor) == 0);
}
