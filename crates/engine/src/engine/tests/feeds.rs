//! BMP feeds over time: peers going down, feeds that are lost and come back, and restarts.

use crate::engine::testing::*;
use crate::records::Resolution;

const A: &str = "198.51.100.0/24";
const B: &str = "203.0.113.0/24";

fn peer() -> BmpPeer {
    bmp_peer(64496, 64500)
}

fn sets(view: &BmpPeer, prefixes: &[&str]) -> Vec<u8> {
    view.routes(&update("64496 {1,2}").prefixes(prefixes))
}

/// Two faulty routes stand, and their feed is lost.
fn lost() -> Bench {
    let mut bench = Bench::new(CONFEDERATION);
    let feed = bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A, B]), peer().routes(&end_of_rib())]);
    bench.idle(3600);
    assert!(bench.engine.firing()[0].exact && !bench.engine.firing()[0].unseen);
    bench.lose(feed);
    assert_eq!(bench.changes(), [None]);
    bench
}

fn is_blind(bench: &Bench) -> bool {
    bench.engine.feeds().iter().any(|feed| feed.problem.is_some())
}

#[test]
fn each_reason_for_a_peer_down_becomes_an_event() {
    let cease = message(3, &[6, 2]);
    for (reason, data, event, outage) in [
        (1, &message(3, &[4, 0])[..], "192.0.2.2 Some(Notification)", true),
        (3, &cease, "192.0.2.1 Some(Notification)", false),
        (1, &[], "192.0.2.2 Some(Fin)", true),
        (2, &[0, 10], "192.0.2.1 Some(Silence)", true),
        (2, &[0, 2], "192.0.2.2 Some(Fin)", false),
        (4, &[], "192.0.2.1 Some(Fin)", true),
        (5, &[], "192.0.2.2 None", false),
        (77, &[], "192.0.2.2 None", true),
    ] {
        let mut bench = Bench::new(CONFEDERATION);
        let messages = [peer().up(), sets(&peer(), &[A]), sets(&peer().post_policy(), &[A]), peer().down(reason, data)];
        bench.connect_router("Junos", &messages);
        assert_eq!(bench.peering_events(), ["Up 192.0.2.1 None".to_owned(), format!("Down {event}")]);
        assert_eq!(bench.engine.peerings().outages(bench.now).count(), usize::from(outage), "{event}");
        assert!(bench.engine.firing().iter().all(|alert| alert.rule == "notification"));
    }
}

#[test]
fn a_peer_that_was_never_up_and_a_route_on_its_way_raise_no_outage() {
    let mut bench = Bench::new(CONFEDERATION);
    let feed = bench
        .connect_router("FRRouting 8.4", &[peer().down(2, &[0, 0]), peer().up(), peer().down(3, &message(3, &[6, 2]))]);
    bench.report(feed, &[peer().routes(&end_of_rib().withdraw(&[A])), peer().mirror(&update("64496").bytes())]);
    bench.lose(feed);
    bench.connect_router("FRRouting 8.4", &[peer().down(3, &message(3, &[6, 2]))]);
    bench.idle(60);
    assert_eq!(bench.peering_events(), ["Up 192.0.2.1 None", "Down 192.0.2.1 Some(Notification)"]);
    assert_eq!((bench.finish().len(), is_blind(&bench)), (1, false));
}

#[test]
fn a_lost_feed_is_blindness_until_it_is_forgotten() {
    let mut bench = lost();
    bench.idle(86_400);
    let [alert] = bench.engine.firing().try_into().unwrap();
    assert!(alert.unseen && !alert.exact && is_blind(&bench) && bench.changes().is_empty());
    assert_eq!(bench.peering_events(), ["Up 192.0.2.1 None"]);
    bench.idle(7 * 86_400);
    assert_eq!((bench.changes(), bench.engine.feeds().len()), (vec![Some(Resolution::Timeout)], 0));
}

#[test]
fn a_feed_that_comes_back_ends_only_the_faults_that_its_whole_table_lacks() {
    for restart in [false, true] {
        let mut bench = lost();
        if restart {
            bench.stop_and_start(CONFEDERATION);
            assert!(is_blind(&bench) && bench.changes().iter().all(Option::is_none));
        }
        let feed = bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A])]);
        bench.idle(3600);
        let state = |bench: &Bench| {
            bench.engine.firing().iter().map(|alert| (alert.prefixes, alert.exact, alert.unseen)).collect::<Vec<_>>()
        };
        assert_eq!((state(&bench), is_blind(&bench)), (vec![(2, false, false)], false));
        bench.report(feed, &[peer().routes(&end_of_rib())]);
        assert_eq!((state(&bench), bench.changes()), (vec![(1, true, false)], vec![]));
        assert!(bench.peering_events().iter().all(|event| event.starts_with("Up")));
    }
}

#[test]
fn a_view_with_no_end_of_rib_is_done_when_the_feed_falls_quiet() {
    let mut bench = Bench::new(CONFEDERATION);
    let feed = bench.connect_router("GoBGP", &[peer().up(), sets(&peer().post_policy(), &[A])]);
    bench.lose(feed);
    bench.connect_router("GoBGP", &[peer().up(), peer().routes(&end_of_rib())]);
    bench.idle(10);
    assert_eq!(bench.counts(), [1]);
    bench.idle(10);
    assert_eq!(bench.changes(), [None, Some(Resolution::Fixed)]);
}

#[test]
fn a_session_that_ended_while_the_feed_was_lost_is_seen_to_have() {
    let other = peer().between("192.0.2.3", "192.0.2.2");
    for (up, events) in [(BmpPeer { ports: [40001, 179], ..peer() }.up(), 0), (other.up(), 1)] {
        let mut bench = lost();
        bench.connect_router("Junos", &[up]);
        bench.idle(20);
        assert_eq!((bench.changes(), is_blind(&bench)), (vec![Some(Resolution::SessionEnd)], false));
        assert_eq!(bench.peering_events().iter().filter(|event| event.starts_with("Down")).count(), 1);
        assert_eq!(bench.engine.peerings().outages(bench.now).count(), events);
    }
}

#[test]
fn a_router_that_connects_before_its_old_connection_dies_is_not_blind() {
    let mut bench = Bench::new(CONFEDERATION);
    let old = bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A, B])]);
    bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A]), peer().routes(&end_of_rib())]);
    bench.lose(old);
    assert_eq!((bench.counts(), bench.changes(), is_blind(&bench)), (vec![1], vec![None], false));
    assert_eq!(bench.peering_events().len(), 1);
}

#[test]
fn two_routers_behind_one_address_and_name_are_lost_apart() {
    let (mut bench, second) = (Bench::new(CONFEDERATION), peer().between("192.0.2.1", "192.0.2.7"));
    let first = bench.connect_router("GoBGP", &[peer().up(), sets(&peer(), &[A])]);
    bench.lose(first);
    bench.connect_router("GoBGP", &[second.up(), second.routes(&end_of_rib())]);
    bench.idle(600);
    assert!(is_blind(&bench) && bench.engine.firing()[0].unseen);
}

#[test]
fn the_wire_speaks_for_a_session_whose_feed_is_lost() {
    let (mut bench, mut tcp) = from_outsider().start();
    let feed = bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A])]);
    bench.lose(feed);
    bench.feed([tcp.send(0, &update("64496").prefixes(&[A]).bytes()), tcp.segment(0, FIN | ACK, &[])]);
    assert_eq!(bench.changes(), [None, Some(Resolution::Fixed)]);
    assert_eq!(bench.peering_events(), ["Up 192.0.2.1 None", "Down 192.0.2.1 Some(Fin)"]);
}

#[test]
fn a_termination_for_good_is_no_blindness() {
    let mut bench = Bench::new(CONFEDERATION);
    let feed = bench.connect_router("Junos", &[peer().up(), termination(0)]);
    bench.lose(feed);
    assert!(bench.engine.feeds()[0].problem.as_ref().unwrap().contains("on purpose"));
    let feed = bench.connect_router("Junos", &[peer().up(), termination(4)]);
    bench.lose(feed);
    assert!(bench.engine.feeds().is_empty());
}

#[test]
fn a_message_that_does_not_parse_is_counted_and_makes_counts_uncertain() {
    let mut bench = Bench::new(CONFEDERATION);
    let feed = bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A])]);
    let notices = [peer().message(0, &[1; 30]), bmp_message(0, &[0; 9])]
        .map(|bad| bench.engine.bmp(feed, &bad, bench.now).is_some());
    assert_eq!((notices, bench.engine.gaps(), bench.engine.firing()[0].exact), ([true, false], 2, false));
}

#[test]
fn one_feed_cannot_take_all_the_room_for_peers() {
    let mut bench = Bench::new(&format!("{CONFEDERATION}[limits]\nconnections = 40"));
    let many: Vec<_> = (0..100).map(|host| peer().between(&format!("10.0.0.{host}"), "192.0.2.2").up()).collect();
    bench.connect_router("Junos", &many);
    let other = bench.engine.open_feed("192.0.2.9".to_owned());
    bench.report(other, &[peer().up(), sets(&peer(), &[A])]);
    assert_eq!((bench.counts(), bench.engine.summary().limits["connections"]), (vec![1], 90));
}

/// Whatever order things come in, nothing is left once every router has gone for good.
#[test]
fn any_history_leaves_nothing_behind() {
    for seed in 0..seeds(100) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let settings = format!("routes = {}\n{CONFEDERATION}", seed % 2 == 0);
        let mut bench = Bench::new(&settings);
        let mut feeds = [(); 2].map(|()| bench.connect_router("FRRouting", &[]));
        for _ in 0..60 {
            let base = BmpPeer {
                ports: [40000 + rng.u16(..2), 179],
                ..peer().between(["192.0.2.1", "192.0.2.3"][rng.usize(..2)], "192.0.2.4")
            };
            let view = [base.clone(), base.post_policy(), base.outbound().post_policy(), base.loc_rib(), base.vrf(1)]
                [rng.usize(..5)]
            .clone();
            let (which, sent) = (rng.usize(..2), random_update(rng, 4));
            let message = match rng.u8(..14) {
                0 | 1 => view.up(),
                2 => view.down(rng.u8(1..7), &message(3, &[6, rng.u8(..9)])),
                3 => {
                    view.mirror(&[open(64496, "192.0.2.1").bytes(), message(3, &[2, 2]), sent.bytes()][rng.usize(..3)])
                }
                4 => view.errored(&sent.bytes()),
                5 => view.routes(&end_of_rib()),
                6 => {
                    bench.lose(feeds[which]);
                    feeds[which] = bench.connect_router("FRRouting", &[]);
                    continue;
                }
                7 if rng.bool() => {
                    bench.idle(rng.u64(..100));
                    continue;
                }
                7 => {
                    bench.restart(&settings);
                    feeds = feeds.map(|_| bench.connect_router("FRRouting", &[]));
                    continue;
                }
                8..=10 => view.routes(&sent),
                _ => sets(&view, &[A]),
            };
            bench.report(feeds[which], &[message]);
        }
        for feed in feeds {
            bench.lose(feed);
        }
        bench.idle(9 * 86_400);
        bench.idle(3600);
        assert!(bench.engine.firing().is_empty() && bench.engine.feeds().is_empty(), "seed {seed}");
        assert!(
            bench.engine.sessions.pipeline.rib.is_empty() && bench.engine.sessions.peers.sessions().count() == 0,
            "seed {seed}"
        );
    }
}

#[test]
fn a_view_that_is_no_longer_sent_stops_answering_for_the_router() {
    let mut bench = Bench::new(&format!("routes = true\n{CONFEDERATION}"));
    let table = |view: &BmpPeer| vec![view.up(), sets(view, &[A]), view.routes(&end_of_rib())];
    let feed = bench.connect_router("Junos", &[table(&peer()), table(&peer().post_policy())].concat());
    bench.lose(feed);
    bench.connect_router("Junos", &table(&peer()));
    bench.idle(60);
    assert_eq!(bench.impact()[0].views, ["adj-rib-in-pre-policy"]);
}

#[test]
fn a_feed_that_stalls_in_a_message_has_not_finished_naming_its_peers() {
    let mut bench = lost();
    let feed = bench.connect_router("Junos", &[bmp_peer(64497, 64500).between("192.0.2.3", "192.0.2.2").up()]);
    bench.engine.feed_unfinished(feed, true);
    bench.idle(100);
    assert!(bench.counts() == [2] && is_blind(&bench));
    bench.engine.feed_unfinished(feed, false);
    bench.idle(100);
    assert!(bench.counts().is_empty() && !is_blind(&bench));
}

#[test]
fn two_sessions_that_bmp_cannot_tell_apart_are_a_gap_and_no_outage() {
    let mut bench = Bench::new(CONFEDERATION);
    let [first, second] = ["fe80::1", "fe80::3"].map(|own| peer().between("fe80::2", own));
    bench.connect_router("Junos", &[first.up(), sets(&first, &[A]), second.up()]);
    bench.idle(60);
    assert_eq!((bench.peering_events().len(), bench.counts(), bench.engine.summary().gaps), (1, vec![1], 1));
    assert!(!bench.engine.firing()[0].exact);
}

#[test]
fn one_address_leaves_room_for_other_routers_under_any_number_of_names() {
    let mut bench = Bench::new(&format!("{CONFEDERATION}\n[limits]\nconnections = 64"));
    for name in 0..8 {
        let feed = bench.engine.open_feed("192.0.2.99".to_owned());
        bench.report(feed, &[initiation("", &name.to_string())]);
        for host in 1..=16 {
            bench.report(feed, &[peer().between(&format!("10.0.{name}.{host}"), "192.0.2.99").up()]);
        }
        bench.lose(feed);
    }
    bench.connect_router("Junos", &[peer().up(), sets(&peer(), &[A])]);
    assert_eq!(rules(&bench.findings()), ["as-set"]);
}
