//! Real FRR, BIRD and GoBGP, with the live sensor watching. Each test also asks the receiving daemon.

use crate::prelude::*;

const FRR_MEMBER: &str = "bgp confederation identifier 64500\nbgp confederation peers 65001 65002 65003\n";
const GOBGP_MEMBER: &str =
    "[global.confederation.config]\nenabled = true\nidentifier = 64500\nmember-as-list = [65001, 65002, 65003]";
const GOBGP_CLIENT: &str =
    "route-reflector.config = { route-reflector-client = true, route-reflector-cluster-id = '192.0.2.2' }";
const BOTH_FAMILIES: &str = "ipv4 { import all; export all; }; ipv6 { import all; export all; };";

fn neighbour(host: u8, asn: u32, settings: &[&str]) -> String {
    let remote = format!("remote-as {asn}");
    let all = [&[&*remote, "timers connect 1"], settings].concat();
    all.iter().map(|setting| format!("neighbor 192.0.2.{host} {setting}\n")).collect::<Vec<_>>().concat()
}

fn rules_raised(sensor: &Sensor) -> Vec<String> {
    let mut rules: Vec<String> =
        sensor.findings().iter().map(|finding| finding["rule"].as_str().unwrap().to_owned()).collect();
    rules.sort();
    rules.dedup();
    rules
}

fn sorted_prefixes(finding: &Value) -> Vec<String> {
    let mut prefixes = strings(&finding["prefixes"]);
    prefixes.sort();
    prefixes
}

#[test]
fn a_bird_leak_is_named_at_both_ends_and_resolves_with_the_advised_fix() {
    needs_root!();
    let lan = Lan::create(3);
    let sensors = [2, 3].map(|host| Sensor::start(lan.host(host), "-i eth0 --hook xdp", CONFEDERATION));
    let [_origin, leaker, victim] = lan.leak();
    wait_until("the victim's log", || victim.log().matches("withdrawn").count() >= 2);
    let mut withdrawn: Vec<String> =
        victim.log().split("Invalid route ").skip(1).map(|rest| rest.split(' ').next().unwrap().to_owned()).collect();
    withdrawn.sort();
    assert_eq!((&withdrawn[..], victim.prefixes().len()), (&LEAKED.map(String::from)[..], 0));
    for sensor in &sensors {
        assert_eq!(sorted_prefixes(&sensor.finding(LEAK)), withdrawn);
        assert_eq!(
            (&sensor.stats()["kernel"]["findings"], &sensor.alert(LEAK).unwrap()["prefixes"]),
            (&json!({LEAK: 1}), &json!(2))
        );
    }

    assert!(inspect(&format!("explain {LEAK}"), &[]).out.contains("Remove `rs client`"));
    leaker.reconfigure(&edge(""));
    victim.wait_for_route(LEAKED[0]);
    for sensor in &sensors {
        wait_until("the alert to resolve", || sensor.alert(LEAK).is_none());
        assert_eq!((sensor.findings().len(), &sensor.ask("alerts --all")[0]["state"]), (1, &json!("resolved")));
    }

    let imported =
        inspect("config import 0 --asn 64500 --members 65001,65002", &[leaker.ask("show protocols all").as_bytes()])
            .out;
    for entry in
        ["addresses = [\"192.0.2.2\"]\nasn = 65001", "name = \"peer3\"\naddresses = [\"192.0.2.3\"]\nasn = 64496"]
    {
        assert!(imported.contains(entry), "{imported}");
    }
}

#[test]
fn a_sensor_started_late_catches_an_frr_leak_which_the_advised_fix_ends() {
    needs_root!();
    let lan = Lan::create(3);
    let origin = lan.bird(1, &bird_session((1, 65002), (2, 65001), MEMBER));
    let sessions = neighbour(1, 65002, &[]) + &neighbour(3, 64496, &["attribute-unchanged as-path"]);
    let frr = lan.frr(2, 65001, &format!("{FRR_MEMBER}{sessions}"));
    let victim = lan.bird(3, &bird_session((3, 64496), (2, 64500), ""));
    wait_until("the sessions", || {
        [&origin, &victim].iter().all(|bird| bird.ask("show protocols").contains("Established"))
    });

    let running = frr.ask("show running-config");
    let settings = inspect("config import 0", &[running.as_bytes()]).out;
    assert!(settings.contains("asn = 64500\nmembers = [65001, 65002, 65003]"), "{running}");
    let sensor = Sensor::start(lan.host(3), "-i eth0", &settings);
    origin.reconfigure(&(bird_routes(&LEAKED[..1]) + &bird_session((1, 65002), (2, 65001), MEMBER)));
    let finding = sensor.finding(LEAK);
    assert_eq!(
        (&finding["as_path"], &finding["prefixes"], &finding["kind_source"]),
        (&json!("(65002)"), &json!(LEAKED[..1]), &json!("config"))
    );
    wait_until("the victim's log", || victim.log().contains("Invalid route 198.51.100.0/24 withdrawn"));

    frr.ask("configure; router bgp; no neighbor 192.0.2.3 attribute-unchanged as-path");
    victim.wait_for_route(LEAKED[0]);
    wait_until("the alert to resolve", || sensor.alert(LEAK).is_none());
    assert_eq!(sensor.findings().len(), 1);
}

#[test]
fn a_healthy_confederation_with_reflectors_and_a_route_server_raises_nothing() {
    needs_root!();
    let lan = Lan::create(8);
    let mut sensor = lan.mirror(&format!("{CONFEDERATION}routes = true"));
    let bird = |host: u8, asn: u32, peers: &[(u8, u32, &str)]| {
        let routes = bird_routes(&[&format!("10.{host}.0.0/16")]) + &bird_routes(&[&format!("2001:db8:{host}::/48")]);
        // A route server's own routes would have an empty path.
        let routes = if host == 7 { String::new() } else { routes };
        let sessions = peers.iter().map(|(peer, peer_as, options)| {
            bird_session((host, asn), (*peer, *peer_as), &format!("{options} {BOTH_FAMILIES}"))
        });
        lan.bird(host, &(routes + &sessions.collect::<String>()))
    };
    // Member 65001 has the FRR reflector 2 with clients 1 and 3. Member 65002 has the BIRD reflector 4 with
    // the client 5. GoBGP is member 65003. The edge router 5 reaches the outsider 8 through the route server 7.
    let sessions = [
        neighbour(1, 65001, &["route-reflector-client"]),
        neighbour(3, 65001, &["route-reflector-client"]),
        neighbour(4, 65002, &[]),
    ];
    let v6 = "address-family ipv6 unicast\nneighbor 192.0.2.1 activate\nneighbor 192.0.2.3 activate\nneighbor 192.0.2.4 activate\n\
        neighbor 192.0.2.1 route-reflector-client\nneighbor 192.0.2.3 route-reflector-client";
    let _frr = lan.frr(2, 65001, &format!("{FRR_MEMBER}{}{v6}", sessions.concat()));
    let gobgp = lan.gobgp(6, 65003, GOBGP_MEMBER, &[(4, 65002, "")]);
    gobgp.ask("global rib add 10.6.0.0/16");
    let (inside, client) = ("confederation 64500;", "confederation 64500; rr client;");
    let ends = [
        bird(1, 65001, &[(2, 65001, inside)]),
        bird(3, 65001, &[(2, 65001, inside)]),
        bird(8, 64497, &[(7, 64496, "")]),
    ];
    let _middle = [
        bird(4, 65002, &[(2, 65001, MEMBER), (5, 65002, client), (6, 65003, MEMBER)]),
        bird(5, 65002, &[(4, 65002, inside), (7, 64496, inside)]),
        bird(7, 64496, &[(5, 64500, "rs client;"), (8, 64497, "rs client;")]),
    ];
    for router in &ends {
        for prefix in ["10.1.0.0/16", "10.3.0.0/16", "10.6.0.0/16", "10.8.0.0/16", "2001:db8:1::/48", "2001:db8:8::/48"]
        {
            router.wait_for_route(prefix);
        }
    }
    gobgp.wait_for_route("10.8.0.0/16");
    let stats = sensor.stats();
    assert!(count(&stats["findings"]["first-as-mismatch"]) > 0 && stats["kernel"]["findings"] == json!({}), "{stats}");
    sensor.stop();
    assert_eq!(sensor.findings(), [] as [Value; 0]);
}

#[test]
fn a_member_that_lists_an_outsider_is_refused_or_leaks() {
    needs_root!();
    let lan = Lan::create(3);
    let sensor = lan.mirror(CONFEDERATION);
    let sessions = [2, 3].map(|peer| bird_session((1, 65001), (peer, 64494 + u32::from(peer)), MEMBER));
    let _member = lan.bird(1, &(bird_routes(&LEAKED) + &sessions.concat()));
    let (strict, obliging) =
        (lan.bird(2, &bird_session((2, 64496), (1, 64500), "")), lan.frr(3, 64497, &neighbour(1, 65001, &[])));
    wait_until("the refusal", || strict.log().contains("Bad peer AS"));
    assert_eq!(
        (&sensor.finding("confed-open-mismatch")["src"], &sensor.finding("notification")["follows"]),
        (&json!("192.0.2.1"), &json!("confed-open-mismatch"))
    );
    assert_eq!(sensor.finding(LEAK)["dst"], "192.0.2.3");
    wait_until("FRR's log", || obliging.log().contains("Malformed AS path"));
    assert!(obliging.prefixes().is_empty());
}

#[test]
fn plain_ebgp_between_members_is_withdrawn_or_reset() {
    needs_root!();
    let lan = Lan::create(4);
    let sensor = lan.mirror(CONFEDERATION);
    let _gobgp = lan.gobgp(4, 65003, GOBGP_MEMBER, &[(1, 65001, "")]);
    let sessions = [(2, 65002), (3, 65002), (4, 65003)].map(|peer| bird_session((1, 65001), peer, ""));
    let _sender = lan.bird(1, &(bird_routes(&LEAKED) + &sessions.concat()));
    let (bird, frr) = (
        lan.bird(2, &bird_session((2, 65002), (1, 65001), MEMBER)),
        lan.frr(3, 65002, &format!("{FRR_MEMBER}{}", neighbour(1, 65001, &[]))),
    );
    wait_until("the logs", || bird.log().contains("withdrawn") && frr.log().contains("Malformed AS path"));
    assert!(bird.prefixes().is_empty() && frr.prefixes().is_empty());
    let reset = sensor.finding("notification");
    assert_eq!(
        [&reset["src"], &reset["message"]],
        ["192.0.2.4", "UPDATE Message Error: Malformed AS_PATH (3/11), after confed-sequence-missing"]
    );
    assert_eq!(
        sensor
            .ask("alerts")
            .iter()
            .filter(|alert| alert["rule"] == "confed-sequence-missing" && alert["prefixes"] == 2)
            .count(),
        2
    );
}

#[test]
fn frr_aggregates_leak_members_in_sets_and_impact_predicts_what_bird_loses() {
    needs_root!();
    let lan = Lan::create(5);
    let sensor = lan.mirror(&format!("{CONFEDERATION}routes = true"));
    let _parts = [(1, 65002), (3, 65003)].map(|(host, asn)| {
        let parts = [1, 2, 3].map(|block| format!("10.{block}.{host}.0/24"));
        lan.bird(
            host,
            &(bird_routes(&parts.each_ref().map(String::as_str)) + &bird_session((host, asn), (2, 65001), MEMBER)),
        )
    });
    let aggregates =
        |options: &str| [1, 2, 3].map(|block| format!("aggregate-address 10.{block}.0.0/16 {options} summary-only"));
    let sessions = [neighbour(1, 65002, &[]), neighbour(3, 65003, &[]), neighbour(4, 64496, &[])].concat();
    let frr = lan.frr(2, 65001, &format!("{FRR_MEMBER}{sessions}{}", aggregates("as-set").join("\n")));
    let _other = lan.bird(5, &(bird_routes(&["10.1.0.0/16", "10.2.0.0/15"]) + &bird_session((5, 700), (4, 64496), "")));
    let config = |options: &str| {
        [(2, 64500), (5, 700)]
            .map(|peer| bird_session((4, 64496), peer, &format!("{options} ipv4 {{ import all; export none; }};")))
            .concat()
    };
    let victim = lan.bird(4, &config(""));
    wait_until("the sets", || {
        victim.ask("show route all").matches("64500 {65002 65003}").count() == 3 && victim.prefixes().len() == 4
    });
    assert_eq!(sensor.finding("confed-member-leak")["dst"], "192.0.2.4");
    assert_eq!(sensor.finding("as-set")["aggregation"]["brief_origin"], 64500);

    let impacts: Vec<Value> =
        sensor.ask("impact").into_iter().filter(|impact| impact["router"] == "192.0.2.4").collect();
    let predicted: Vec<&str> = impacts
        .iter()
        .filter(|impact| impact["outcome"] != "other-path")
        .map(|impact| impact["prefix"].as_str().unwrap())
        .collect();
    let before = victim.prefixes();
    victim.reconfigure(&config("allow as sets no;"));
    wait_until("BIRD to refuse the sets", || {
        victim.log().matches("withdrawn").count() >= 3 && victim.prefixes().len() >= 2
    });
    let after = victim.prefixes();
    assert_eq!(before.iter().filter(|prefix| !after.contains(prefix)).collect::<Vec<_>>(), predicted);
    assert_eq!((impacts.len(), predicted.len()), (3, 2));

    assert!(inspect("explain as-set", &[]).out.contains("Remove `as-set` from `aggregate-address`"));
    frr.ask(&format!("configure; router bgp; no {}; {}", aggregates("as-set").join("; no "), aggregates("").join(";")));
    victim.wait_for_route("10.3.0.0/16");
    wait_until("the alerts to resolve", || sensor.alert("as-set").or(sensor.alert("confed-member-leak")).is_none());
}

#[test]
fn a_two_octet_session_is_merged_and_raises_only_its_set() {
    needs_root!();
    let lan = Lan::create(4);
    let sensor = Sensor::start(lan.host(4), "-i eth0", "asn = 64496");
    let _parts = lan.bird(1, &(bird_routes(&["10.1.1.0/24"]) + &bird_session((1, 200_001), (2, 700), "")));
    let _more = lan.bird(3, &(bird_routes(&["10.1.3.0/24"]) + &bird_session((3, 200_003), (2, 700), "")));
    let sessions = [neighbour(1, 200_001, &[]), neighbour(3, 200_003, &[]), neighbour(4, 64496, &[])].concat();
    let _frr = lan.frr(2, 700, &format!("{sessions}aggregate-address 10.1.0.0/16 as-set"));
    let old = lan.bird(4, &bird_session((4, 64496), (2, 700), "enable as4 off;"));
    wait_until("the set", || old.ask("show route all").contains("700 {200001 200003}"));
    wait_until("the finding", || {
        sensor.findings().iter().any(|f| f["rule"] == "set-in-as4-path" && f["as_path"] == "700 {200001,200003}")
    });
    let stats = sensor.stats();
    assert_eq!(
        (rules_raised(&sensor), &sensor.ask("sessions")[0]["as_width"]),
        (vec!["as-set".to_owned(), "set-in-as4-path".to_owned()], &json!(2))
    );
    assert_eq!(stats["kernel"]["findings"]["as-set"], count(&stats["findings"]["as-set"]));
}

#[test]
fn reflectors_that_change_routes_or_omit_their_marks_are_caught() {
    needs_root!();
    let lan = Lan::create(4);
    let sensor = lan.mirror("asn = 64500\nroutes = true");
    let _gobgp = lan.gobgp(2, 64500, "", &[(1, 64500, GOBGP_CLIENT), (4, 64500, "")]);
    let sessions = neighbour(1, 64500, &["route-reflector-client"])
        + &neighbour(4, 64500, &["route-reflector-client", "route-map CHANGE out"]);
    let policy =
        "bgp route-reflector allow-outbound-policy\nroute-map CHANGE permit 1\nset local-preference 250\nset metric 7";
    let _frr = lan.frr(3, 64500, &(sessions + policy));
    let both = |host: u8| [2, 3].map(|peer| bird_session((host, 64500), (peer, 64500), "")).concat();
    let (_origin, receiver) = (lan.bird(1, &(bird_routes(&LEAKED[..1]) + &both(1))), lan.bird(4, &both(4)));

    let modified = sensor.finding("reflector-modified-attribute");
    assert!(
        modified["src"] == "192.0.2.3" && modified["message"].as_str().unwrap().contains("LOCAL_PREF, MED"),
        "{modified}"
    );
    assert!(receiver.ask("show route all protocol peer3").contains("BGP.local_pref: 250"));
    assert_eq!(sensor.finding("reflection-attribute-wrong")["src"], "192.0.2.2");
    let from_gobgp = receiver.ask("show route all protocol peer2");
    assert!(from_gobgp.contains(LEAKED[0]) && !from_gobgp.contains("originator_id"));
}

/// Asserts that `routes` and FRR, at 192.0.2.1, both choose the route from 192.0.2.3, and for the same reason.
fn agrees_with_frr(sensor: &Sensor, frr: &Router, step: &str, reason: &str) {
    let best = wait_for("FRR to choose between two routes", || {
        let answer: Value = serde_json::from_str(&frr.ask("show bgp ipv4 unicast 198.51.100.0/24 json")).unwrap();
        let mut paths = answer["paths"].as_array()?.iter();
        paths
            .find(|path| {
                path["bestpath"]["overall"] == true && path["bestpath"]["selectionReason"] != "First path received"
            })
            .cloned()
    });
    assert_eq!([&best["peer"]["peerId"], &best["bestpath"]["selectionReason"]], ["192.0.2.3", reason]);
    let ranking =
        sensor.ask("routes 198.51.100.0/24").into_iter().find(|ranking| ranking["router"] == "192.0.2.1").unwrap();
    assert_eq!([&ranking["candidates"][0]["from"], &ranking["deciding_step"]], ["192.0.2.3", step]);
}

#[test]
fn routes_picks_what_frr_picks_in_a_confederation() {
    needs_root!();
    let lan = Lan::create(5);
    let sensor = lan.mirror(&format!("{CONFEDERATION}routes = true"));
    let frr = lan.frr(1, 65001, &format!("{FRR_MEMBER}{}{}", neighbour(2, 700, &[]), neighbour(3, 65002, &[])));
    // From host 3 the path is the longer one, but only if its confederation segment is counted.
    let _birds = [
        lan.bird(
            2,
            &(bird_routes(&LEAKED[..1])
                + &bird_session(
                    (2, 700),
                    (1, 64500),
                    "ipv4 { import none; export filter { bgp_path.prepend(700); accept; }; };",
                )),
        ),
        lan.bird(3, &[(1, 65001), (4, 65003)].map(|peer| bird_session((3, 65002), peer, MEMBER)).concat()),
        lan.bird(
            4,
            &(bird_session((4, 65003), (3, 65002), MEMBER)
                + &bird_session((4, 65003), (5, 800), "confederation 64500;")),
        ),
        lan.bird(5, &(bird_routes(&LEAKED[..1]) + &bird_session((5, 800), (4, 64500), ""))),
    ];
    agrees_with_frr(&sensor, &frr, "as-path-length", "AS Path");
}

#[test]
fn routes_picks_what_frr_picks_behind_reflectors() {
    needs_root!();
    let lan = Lan::create(5);
    let sensor = lan.mirror("asn = 64500\nroutes = true");
    let frr = lan.frr(1, 64500, &(neighbour(2, 64500, &[]) + &neighbour(3, 64500, &[])));
    // The route from 5 comes through 4 and 2, and through 3 alone.
    let bird = |host: u8, peers: &[u8], options: &str, routes: &str| {
        lan.bird(
            host,
            &(routes.to_owned()
                + &peers.iter().map(|peer| bird_session((host, 64500), (*peer, 64500), options)).collect::<String>()),
        )
    };
    let reflector = |host, peers: &[u8]| bird(host, peers, "rr client;", "");
    let _birds = [
        reflector(2, &[1, 4]),
        reflector(3, &[1, 5]),
        reflector(4, &[2, 5]),
        bird(5, &[3, 4], "", &bird_routes(&LEAKED[..1])),
    ];
    agrees_with_frr(&sensor, &frr, "cluster-list-length", "Cluster length");
}

#[test]
fn a_fault_stands_through_a_graceful_restart_and_a_refresh_and_goes_when_it_is_no_longer_sent() {
    needs_root!();
    let lan = Lan::create(2);
    let sensor = lan.mirror(CONFEDERATION);
    let faulty = |prefixes: &[&str]| {
        let export = "ipv4 { import all; export filter { bgp_local_pref = 7; accept; }; };";
        bird_routes(prefixes)
            + &bird_session((1, 700), (2, 64500), &format!("graceful restart on; allow bgp_local_pref; {export}"))
    };
    let receiver = lan.bird(2, &bird_session((2, 64500), (1, 700), "graceful restart on;"));
    let sender = lan.bird(1, &faulty(&LEAKED));
    let prefixes = || sensor.alert("local-pref-external").map(|alert| count(&alert["prefixes"]));
    wait_until("the alert", || prefixes() == Some(2));
    receiver.wait_for_route(LEAKED[1]);

    let refreshes = || count(&sensor.stats()["messages"]["route_refresh"]);
    receiver.ask("reload in peer1");
    wait_until("the request and both markers", || refreshes() >= 3);
    assert_eq!(prefixes(), Some(2));

    drop(sender);
    wait_until("the routes to be stale", || sensor.stats()["stale_routes"] == 2);
    assert_eq!((prefixes(), receiver.prefixes().len()), (Some(2), 2));
    let _restarted = lan.recovering_bird(1, &faulty(&LEAKED[..1]));
    wait_until("both to drop the other route", || prefixes() == Some(1) && receiver.prefixes() == LEAKED[..1]);
    assert_eq!(
        (
            sensor.ask("alerts --all").iter().filter(|alert| present(&alert["rule"]) != "session-down").count(),
            &sensor.stats()["stale_routes"]
        ),
        (1, &json!(0)),
        "it never resolved"
    );
}
