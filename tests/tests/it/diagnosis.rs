//! Faults in the network between real routers, which only the packets explain.

use crate::prelude::*;

/// Drops the packets that come in and match.
fn filter(namespace: &Namespace, matching: &str) {
    let chain = "add table inet lab ; add chain inet lab in { type filter hook input priority 0 ; }";
    namespace.run("nft", &format!("{chain} ; add rule inet lab in {matching} drop"));
}

/// Host 2 is ours, connects, and has this many routes to send.
fn routers(pair: &Pair, routes: usize) -> [Router; 2] {
    let prefixes: Vec<String> =
        (0..=routes).map(|number| format!("11.{}.{}.0/24", number >> 8, number & 255)).collect();
    let table = bird_routes(&prefixes.iter().map(String::as_str).collect::<Vec<_>>());
    [
        Router::bird(&pair.far, 1, &bird_session((1, 64496), (2, 64500), "passive yes; hold time 9;")),
        Router::bird(&pair.near, 2, &(table + &bird_session((2, 64500), (1, 64496), ""))),
    ]
}

#[track_caller]
fn event(sensor: &Sensor, cause: &str) -> String {
    let event = wait_for(cause, || sensor.ask("events").into_iter().find(|event| event["cause"] == cause));
    event["message"].as_str().unwrap().to_owned()
}

#[test]
fn a_filter_on_the_way_back_makes_a_peering_failing() {
    needs_root!();
    let pair = Pair::create();
    filter(&pair.near, "tcp sport 179");
    let sensor = Sensor::start(&pair.far, "-i eth0", CONFEDERATION);
    let _routers = routers(&pair, 0);
    assert!(event(&sensor, "unacknowledged").contains("on the way back to 192.0.2.2"));
    assert!(sensor.text("sessions").contains("never acknowledged"));
}

#[test]
fn an_mtu_black_hole_is_named_in_the_alert_with_its_sizes() {
    needs_root!();
    let pair = Pair::create();
    filter(&pair.far, "meta length gt 1000");
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let _routers = routers(&pair, 1000);
    assert!(event(&sensor, "mtu").contains("while small ones pass, the largest of"));
    assert!(sensor.firing("session-down")["message"].as_str().unwrap().contains("MTU black hole"));
    assert!(
        event(&sensor, "notification").contains("Hold Timer Expired (4/0); 192.0.2.2 has sent 192.0.2.1 one segment")
    );
}

#[test]
fn a_link_that_fails_one_way_is_no_mtu_black_hole() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let [far, near] = routers(&pair, 1000);
    far.wait_for_route("11.3.232.0/24");
    filter(&pair.far, "tcp dport 179");
    near.ask("reload out peer1");
    assert!(!sensor.firing("session-down")["message"].as_str().unwrap().contains("MTU"));
}

#[test]
fn a_daemon_that_has_stopped_reading_is_named_when_its_session_ends() {
    needs_root!();
    let pair = Pair::create();
    pair.far.enter(|| fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 20000 20000")).unwrap();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let [far, near] = routers(&pair, 30_000);
    wait_until("the table", || far.ask("show route count").contains("30001 of"));
    far.process.signal(Signal::SIGSTOP);
    near.ask("reload out peer1");
    let message = sensor.firing("session-down")["message"].as_str().unwrap().to_owned();
    assert!(message.contains("192.0.2.1 has kept its TCP window at zero"), "{message}");
}

#[test]
fn ttl_security_on_one_router_is_named() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let near =
        Router::bird(&pair.near, 2, &bird_session((2, 64500), (1, 64496), "ttl security on; startup hold time 6;"));
    let _routers = [near, Router::bird(&pair.far, 1, &bird_session((1, 64496), (2, 64500), "hold time 6;"))];
    wait_until("the cause", || sensor.text("events").contains("TTL security (RFC 5082) on 192.0.2.2 alone"));
}
