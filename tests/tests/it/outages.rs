//! Sessions of real routers that fall, and those that never come up.

use crate::prelude::*;

const DOWN: &str = "session-down";

fn bird(namespace: &Namespace, host: u8, options: &str) -> Router {
    let [own, other] = [host, 3 - host].map(|host| (host, OUTWARD[usize::from(host) - 1]));
    Router::bird(namespace, host, &bird_session(own, other, &format!("{options} ipv4 {{ import all; export none; }};")))
}

#[track_caller]
fn event(sensor: &Sensor, kind: &str, cause: &str) -> Value {
    wait_for(cause, || sensor.ask("events").into_iter().find(|event| event["event"] == kind && event["cause"] == cause))
}

fn wait_up(sensor: &Sensor) {
    wait_until("the peering", || sensor.ask("sessions").iter().any(|session| session["peering"]["state"] == "up"));
}

#[test]
fn a_crashed_daemon_alerts_across_a_restart_until_it_is_back_and_a_shutdown_does_not() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let start = || Sensor::start(&pair.near, &format!("-i eth0 --state-dir {}", state.path().display()), CONFEDERATION);
    let (mut sensor, near, far) = (start(), bird(&pair.near, 2, ""), bird(&pair.far, 1, ""));
    wait_up(&sensor);
    drop(far);
    assert!(sensor.firing(DOWN)["message"].as_str().unwrap().contains("no NOTIFICATION"));
    assert_eq!(event(&sensor, "failing", "refused")["src"], "192.0.2.2");
    assert_eq!(sensor.stats()["sensor"]["blind"], json!({}));
    sensor.stop();

    let mut sensor = start();
    sensor.firing(DOWN);
    let _far = bird(&pair.far, 1, "");
    sensor.wait_resolved(DOWN);
    near.ask("disable all");
    assert_eq!(event(&sensor, "down", "notification")["deliberate"], true);
    let table = sensor.text("sessions");
    let row: Vec<&str> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(
        (table.lines().count(), row[0], row[2], row[4], row[6], row[8]),
        (2, "192.0.2.1", "64500", "eth0", "shutdown", "2")
    );
    sensor.stop();

    let sensor = start();
    let kinds: Vec<Value> = sensor
        .ask("events --peer 192.0.2.1")
        .iter()
        .map(|event| event["event"].clone())
        .filter(|kind| kind != "failing")
        .collect();
    assert_eq!(kinds, ["up", "down", "up", "down"]);
    let past: Vec<Value> = sensor.ask("alerts --all").into_iter().filter(|alert| alert["rule"] == DOWN).collect();
    assert_eq!((past.len(), &past[0]["state"]), (1, &json!("resolved")));
}

#[test]
fn a_dead_link_alerts_after_the_hold_time() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let _routers = [bird(&pair.near, 2, "hold time 3;"), bird(&pair.far, 1, "hold time 3;")];
    wait_up(&sensor);
    pair.far.ip("link set eth0 down");
    sensor.firing(DOWN);
    assert_eq!(event(&sensor, "down", "silence")["src"], "192.0.2.1");
}

#[test]
fn a_dead_link_alerts_soon_although_the_hold_time_was_never_seen() {
    needs_root!();
    let pair = Pair::create();
    let routers = [bird(&pair.near, 2, "hold time 3;"), bird(&pair.far, 1, "hold time 3;")];
    wait_until("the session", || routers[0].ask("show protocols").contains("Established"));
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    wait_up(&sensor);
    wait_until("a tick or two", || sensor.stats()["messages"]["keepalive"].as_u64() > Some(5));
    pair.near.ip("link set eth0 down");
    assert!(sensor.firing(DOWN)["message"].as_str().unwrap().contains("192.0.2.1 or the link is down"));
    assert!(sensor.ask("alerts --all").iter().all(|alert| present(&alert["rule"]) != "blind-unwatched"));
}

#[test]
fn a_password_at_one_end_is_named_on_every_hook() {
    needs_root!();
    for hook in ["tc", "xdp"] {
        let pair = Pair::create();
        let sensor = Sensor::start(&pair.near, &format!("-i eth0 --hook {hook}"), CONFEDERATION);
        let _routers = [bird(&pair.near, 2, ""), bird(&pair.far, 1, "password \"secret\";")];
        wait_until("the cause", || {
            sensor.text("events").contains("192.0.2.1 signs with TCP-MD5 and 192.0.2.2 does not")
        });
        assert_eq!(sensor.alert(DOWN), None);
    }
}
