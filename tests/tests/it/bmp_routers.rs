//! FRR and GoBGP as senders of BMP.

use crate::prelude::*;

const STATION: u8 = 5;
const LISTEN: &str = "--bmp 192.0.2.5:11019";

fn frr_feed(more: &str) -> String {
    format!(
        " bmp targets station\n  bmp monitor ipv4 unicast pre-policy\n  bmp monitor ipv4 unicast post-policy\n  {more}\n  \
         bmp connect 192.0.2.5 port 11019 min-retry 100 max-retry 500\n exit"
    )
}

fn frr_neighbours(neighbours: &[(u8, u32)]) -> String {
    let each = neighbours.iter().map(|(host, asn)| {
        format!(" neighbor 192.0.2.{host} remote-as {asn}\n neighbor 192.0.2.{host} timers connect 1\n neighbor 192.0.2.{host} soft-reconfiguration inbound\n")
    });
    each.collect()
}

const GOBGP_FEED: &str =
    "[[bmp-servers]]\nconfig = { address = '192.0.2.5', port = 11019, route-monitoring-policy = 'all' }";

fn rules(sensor: &Sensor) -> Vec<String> {
    let mut rules: Vec<String> = sensor
        .ask("alerts")
        .iter()
        .map(|alert| format!("{} {} {}", alert["rule"], alert["dst"], alert["prefixes"]).replace('"', ""))
        .collect();
    rules.sort();
    rules
}

/// GoBGP at host 1 is an outsider with sets. FRR at 2 and GoBGP at 3 report, and BIRD at 4 is another member.
#[test]
fn frr_and_gobgp_report_one_fault_once_through_lost_feeds_and_restarts() {
    needs_root!();
    let (lan, state) = (Lan::create(STATION), folder());
    let start = || {
        Sensor::start(
            lan.host(STATION),
            &format!("{LISTEN} --routes --state-dir {}", state.path().display()),
            CONFEDERATION,
        )
    };
    let mut sensor = start();
    let outsider = lan.gobgp(1, 64496, "", &[(2, 64500, "")]);
    let confederation = "[global.confederation.config]\nenabled = true\nidentifier = 64500\nmember-as-list = [65002]";
    let inner = lan.gobgp(3, 65001, &format!("{confederation}\n{GOBGP_FEED}"), &[(2, 65001, "")]);
    let members = " bgp confederation identifier 64500\n bgp confederation peers 65002\n";
    let mut edge =
        lan.frr(2, 65001, &[members, &frr_neighbours(&[(1, 64496), (3, 65001), (4, 65002)]), &frr_feed("")].concat());
    let member = lan.bird(
        4,
        &(bird_routes(&LEAKED)
            + &bird_session(
                (4, 65002),
                (2, 65001),
                &format!("{MEMBER} ipv4 {{ import all; export where source = RTS_STATIC; }};"),
            )),
    );
    outsider.ask("global rib add 10.0.0.0/8");
    inner.ask("global rib add 172.16.0.0/12");
    for prefix in ["10.0.0.0/8", LEAKED[0]] {
        inner.wait_for_route(prefix);
    }
    member.wait_for_route("172.16.0.0/12");
    wait_until("both feeds", || {
        sensor.ask("routes 10.0.0.0/8").len() == 2 && sensor.ask(&format!("routes {}", LEAKED[0])).len() == 2
    });
    assert_eq!((sensor.findings(), rules(&sensor)), (vec![], vec![]));

    for prefix in ["10.1.0.0/16", "10.2.0.0/16"] {
        outsider.ask(&format!("global rib add {prefix} aspath {{1,2}}"));
    }
    let standing = |count: u8| [2, 3].map(|host| format!("as-set 192.0.2.{host} {count}"));
    wait_until("the sets", || {
        rules(&sensor) == standing(2)
            && sensor.ask("alerts").iter().any(|alert| alert["derived_from"][0]["src"] == "192.0.2.1")
    });
    assert!(sensor.findings().iter().all(|finding| finding["as_path"] == "64496 {1,2}"));
    assert_eq!(sensor.stats()["findings"]["as-set"], sensor.findings().len());
    assert_eq!(sensor.findings().iter().flat_map(|finding| strings(&finding["prefixes"])).count(), 4);
    let impacts = sensor.ask("impact");
    assert!(
        impacts.len() == 4
            && impacts
                .iter()
                .all(|impact| impact["outcome"] == "covered" && impact["views"] == json!(["adj-rib-in-post-policy"]))
    );

    // One is mended while the sensor is away.
    sensor.stop();
    outsider.ask("global rib del 10.2.0.0/16");
    wait_until("the withdrawal", || !inner.prefixes().contains(&"10.2.0.0/16".to_owned()));
    let sensor = start();
    // GoBGP notices that its station has gone only when it has something to send.
    let mut numbers = 0..;
    wait_until("the tables again", || {
        inner.ask(&format!("global rib add 172.16.0.0/12 med {}", numbers.next().unwrap()));
        rules(&sensor) == standing(1)
    });
    assert!(sensor.ask("alerts --all").iter().all(|alert| alert["state"] == "firing"));

    member.ask("disable peer2");
    let down = wait_for("the event", || sensor.ask("events").into_iter().find(|event| event["event"] == "down"));
    assert_eq!(
        [&down["src"], &down["cause"], &down["deliberate"]],
        [&json!("192.0.2.4"), &json!("notification"), &json!(true)]
    );

    // The edge dies: its own fault is no longer seen, and GoBGP tells of the session's end.
    edge.process.signal(Signal::SIGKILL);
    edge.process.wait();
    assert!(sensor.firing("blind-feed")["feed"].as_str().unwrap().contains("192.0.2.2"));
    sensor.firing("session-down");
    wait_until("only the unseen fault", || {
        rules(&sensor).iter().filter(|rule| rule.starts_with("as-set")).eq(&standing(1)[..1])
    });
    assert_eq!(sensor.firing("as-set")["unseen"], true);
}

#[test]
fn a_leak_that_frr_rejects_shows_in_its_mirror_and_on_the_wire_as_one_fault() {
    needs_root!();
    let lan = Lan::create(STATION);
    lan.hub.ip("address add 192.0.2.9/24 dev br0");
    let alone = Sensor::start(lan.host(STATION), LISTEN, CONFEDERATION);
    let both = Sensor::start(&lan.hub, "--span -i p2 p3 --bmp 192.0.2.9:11019", CONFEDERATION);
    let feed = frr_feed("bmp mirror\n  bmp connect 192.0.2.9 port 11019 min-retry 100 max-retry 500");
    let _outsider = lan.frr(3, 64496, &(frr_neighbours(&[(2, 64500)]) + &feed));
    wait_until("the feeds", || {
        [&alone, &both].iter().all(|sensor| sensor.stats()["bmp"]["feeds"][0]["connected"] == true)
    });
    let _origin = lan.bird(1, &(bird_routes(&LEAKED) + &bird_session((1, 65002), (2, 65001), MEMBER)));
    let leaking = lan.bird(2, &edge("rs client;"));
    for sensor in [&alone, &both] {
        wait_until("the leak", || rules(sensor) == [format!("{LEAK} 192.0.2.3 2")]);
    }
    assert_eq!(alone.firing(LEAK)["view"], "route-mirroring");
    wait_until("both to have seen it", || count(&both.stats()["bmp"]["repeats"]) != 0);
    // BIRD may send the UPDATE twice, and each sensor prints in its own time.
    wait_until("the same findings", || both.findings().len() == alone.findings().len());
    assert_eq!(both.ask("events").len(), 2);
    leaking.reconfigure(&edge(""));
    for sensor in &[&alone, &both] {
        sensor.wait_resolved(LEAK);
    }
}
