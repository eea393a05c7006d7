//! The decision process and the cost of rejecting sets.

use crate::engine::testing::*;
use crate::records::{Outcome, Ranking};

/// The router 192.0.2.100 in member AS 65001, and what its neighbours 192.0.2.1 and up send it.
fn router(neighbours: &[(u32, Vec<Update>)]) -> Bench {
    let mut bench = Bench::new(&format!("{CONFEDERATION}routes = true"));
    for ((asn, updates), host) in neighbours.iter().zip(1..) {
        let mut tcp = Tcp::new(&format!("192.0.2.{host}:40000"), "192.0.2.100:179");
        bench.feed(tcp.establish([*asn, if *asn > 65000 { 65001 } else { 64500 }]));
        bench.feed(
            updates
                .iter()
                .chain(&[end_of_rib(), end_of_rib().attribute(0x80, 15, &[0, 2, 1])])
                .map(|update| tcp.send(0, &update.bytes())),
        );
    }
    bench
}

fn rank(neighbours: &[(u32, Update)]) -> Ranking {
    let bench = router(&neighbours.iter().map(|(asn, update)| (*asn, vec![update.clone()])).collect::<Vec<_>>());
    bench.tables().rank("198.51.100.0/24".parse().unwrap()).remove(0)
}

#[track_caller]
fn second_wins(first: (u32, Update), second: (u32, Update), step: &str) {
    let ranking = rank(&[first, second]);
    assert_eq!((ranking.candidates[0].from, ranking.deciding_step.as_deref()), (address("192.0.2.2"), Some(step)));
    assert!(ranking.complete);
}

#[test]
fn the_decision_process_has_the_confederation_changes() {
    second_wins((700, update("700").local_pref(900)), (65002, update("(65002) 7 8").local_pref(200)), "local-pref");
    second_wins((700, update("700 9")), (65002, update("(65002 65003) 800")), "as-path-length");
    second_wins((65002, update("(65002) 700").med(9)), (65003, update("(65003) 700").med(1)), "med");
    second_wins((65002, update("(65002)").med(9)), (65003, update("(65003)").med(1)), "med");
    second_wins((65002, update("(65002) 800").med(1)), (700, update("700").med(9)), "external-over-internal");
}

#[test]
fn the_decision_process_has_the_reflection_changes() {
    let reflected = |originator, clusters: &[&str]| {
        (65001, update("700").local_pref(100).originator(originator).clusters(clusters))
    };
    second_wins(
        reflected("10.0.0.9", &["10.1.1.1"]),
        reflected("10.0.0.8", &["10.1.1.1", "10.2.2.2"]),
        "bgp-identifier",
    );
    second_wins(
        reflected("10.0.0.9", &["10.1.1.1", "10.2.2.2"]),
        reflected("10.0.0.9", &["10.1.1.1"]),
        "cluster-list-length",
    );
}

#[test]
fn routes_that_must_be_ignored_are_marked_and_unseen_costs_are_named() {
    let inside = |next_hop| (65001, update("7 8 9").local_pref(100).next_hop(next_hop));
    let ranking = rank(&[(700, update("700 64500")), (800, update("800 {1}")), inside("10.0.0.1"), inside("10.0.0.2")]);
    let ignored: Vec<_> = ranking.candidates.iter().map(|candidate| candidate.ignored.as_deref()).collect();
    assert_eq!(ignored, [None, None, Some("as-loop"), Some("as-set")]);
    assert!(ranking.caveats[0].contains("IGP cost"));
}

#[test]
fn impact_tells_other_paths_from_covers_from_losses() {
    let sets = update("700 {1,2}").prefixes(&["10.1.0.0/16", "10.2.0.0/16", "172.16.0.0/12", "2001:db8::/32"]);
    let clean = update("800").prefixes(&["10.1.0.0/16", "10.0.0.0/8", "0.0.0.0/0", "2001:db8:1::/48"]);
    let looped = update("800 64500").prefixes(&["2001:db8::/32"]);
    let impacts = router(&[(700, vec![sets]), (800, vec![clean, looped])]).impact();
    let outcomes: Vec<_> = impacts.iter().map(|impact| (impact.outcome, impact.default_only)).collect();
    assert_eq!(
        outcomes,
        [(Outcome::OtherPath, false), (Outcome::Covered, false), (Outcome::Covered, true), (Outcome::Lost, false)]
    );
    assert!(impacts.iter().all(|impact| impact.router == "192.0.2.100" && impact.complete));
}

#[test]
fn a_table_is_complete_only_from_open_to_end_of_rib_with_no_gap() {
    for (late, gap, finished) in [(false, 0, true), (true, 0, true), (false, 9, true), (false, 0, false)] {
        let wire = from_outsider().with("routes = true");
        let (mut bench, mut tcp) = if late { wire.joined_late() } else { wire }.start();
        tcp.next[0] += gap;
        bench.feed([tcp.send(0, &update("64496 {200000}").bytes())]);
        bench.feed(finished.then(|| tcp.send(0, &end_of_rib().bytes())));
        bench.finish();
        assert_eq!(bench.impact()[0].complete, !late && gap == 0 && finished);
    }
}

#[test]
fn a_gap_found_after_its_session_ended_still_keeps_the_rules_quiet() {
    let (mut bench, mut inbound) = Wire::new("asn = 64500\nroutes = true", 64500, 64500).start();
    let (mut outbound, route) = (Tcp::new("192.0.2.2:40001", "192.0.2.3:179"), update("700").local_pref(100));
    bench.feed(outbound.establish([64500; 2]));
    bench.feed([inbound.send(0, &route.bytes())]);
    let _lost = inbound.send(0, &route.clone().med(5).bytes());
    bench.feed([outbound.send(0, &route.med(5).originator("192.0.2.1").clusters(&["192.0.2.2"]).bytes())]);
    bench.feed([inbound.segment(1, FIN | ACK, &[])]);
    assert_eq!((rules(&bench.finish()), bench.engine.gaps()), (vec![], 1));
}

#[test]
fn a_route_that_is_mended_before_its_check_does_not_hold_the_alert() {
    let prefixes = ["198.51.100.0/24", "203.0.113.0/24"];
    let announce = |path: &str, which: usize| update(path).prefixes(&[prefixes[which]]).bytes();
    for withdrawn in [false, true] {
        let (mut bench, mut inbound) =
            Wire::new("routes = true\nasn = 64500\nrules.path-transform = 'error'", 700, 64500).start();
        let mut outbound = Tcp::new("192.0.2.2:40001", "192.0.2.3:179");
        bench.feed(outbound.establish([64500, 900]));
        for which in [0, 1] {
            bench.feed([inbound.send(0, &announce("700 7", which)), outbound.send(0, &announce("64500 7", which))]);
            bench.wait(500);
        }
        while bench.counts().is_empty() {
            bench.wait(100);
        }
        assert_eq!(bench.counts(), [1]);
        let mend = |which| {
            if withdrawn { end_of_rib().withdraw(&[prefixes[which]]).bytes() } else { announce("64500 700 7", which) }
        };
        bench.feed([0, 1].map(|which| outbound.send(0, &mend(which))));
        bench.idle(60);
        assert_eq!(rules(&bench.findings()), ["path-transform"; 2]);
        assert_eq!(bench.counts(), [0; 0]);
    }
}

#[test]
fn a_route_that_comes_with_llgr_stale_is_least_preferred_if_its_receiver_offered_that() {
    for (offer, step) in [(LONG_LIVED, "long-lived-stale"), (&[], "as-path-length")] {
        let (mut bench, mut tcp) = from_outsider().with("routes = true").add_path().offering(offer).start();
        let routes = [update("64496").community(0xffff_0006).path_id(1), update("64496 7").path_id(2)];
        bench.feed(routes.map(|route| tcp.send(0, &route.bytes())));
        let ranking = bench.tables().rank("198.51.100.0/24".parse().unwrap()).remove(0);
        assert_eq!(ranking.deciding_step.unwrap(), step);
    }
}

#[test]
fn under_long_lived_restart_a_route_outlasts_a_second_restart() {
    for (offer, left) in [(LONG_LIVED, 1), (&[], 0)] {
        let wire = from_outsider().offering(GRACEFUL).offering(offer);
        let (mut bench, mut tcp) = wire.start();
        bench.feed([tcp.send(0, &update("64496 {1}").bytes()), tcp.segment(0, FIN | ACK, &[])]);
        let mut tcp = wire.connect(&mut bench, 40001);
        bench.feed([tcp.segment(0, FIN | ACK, &[])]);
        bench.idle(600);
        assert_eq!(bench.violations().len(), left);
        bench.idle(4000);
        assert!(bench.violations().is_empty());
    }
}

#[test]
fn with_graceful_restart_a_refresh_before_the_first_end_of_rib_is_ignored() {
    for (offer, is_early, left) in [(GRACEFUL, true, 1), (GRACEFUL, false, 0), (&[], true, 0)] {
        let (mut bench, mut tcp) = from_outsider().offering(ENHANCED_REFRESH).offering(offer).start();
        let between = if is_early { keepalive() } else { end_of_rib().bytes() };
        let messages = [update("64496 {1}").bytes(), between, begin_refresh(), end_refresh()];
        bench.feed(messages.map(|message| tcp.send(0, &message)));
        assert_eq!(bench.violations().len(), left);
    }
}

#[test]
fn an_outsiders_empty_path_is_a_fault_and_is_never_the_advice() {
    from_outsider().raises(update(""), &["first-as-mismatch", "path-empty-external"]);
    internal().raises(update("").local_pref(100), &[]);
    let found = from_outsider().findings(&[update("{64496}").bytes()]);
    assert_eq!(found.into_iter().find_map(|finding| finding.aggregation).unwrap().brief_path, "64496");
}
