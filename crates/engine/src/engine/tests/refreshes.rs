//! When a session that began before the sensor counts as judged.

use crate::engine::testing::*;

fn request() -> Vec<u8> {
    message(5, &[0, 1, 0, 1])
}

/// A session that was up before the sensor, heard both ways.
fn joined() -> (Bench, Tcp) {
    let (mut bench, mut tcp) = from_outsider().with("routes = true").joined_late().start();
    pass(&mut bench, &mut tcp, 1, 0);
    assert_eq!(unjudged(&bench), [true, true]);
    (bench, tcp)
}

/// Seconds pass, in each of which the neighbour sends this many UPDATEs.
fn pass(bench: &mut Bench, tcp: &mut Tcp, seconds: u32, updates: u32) {
    for _ in 0..seconds {
        bench.feed([0, 1].map(|side| tcp.send(side, &keepalive())));
        bench.feed(table(64496, updates, 1, |_| None).iter().map(|update| tcp.send(0, update)));
        bench.idle(1);
    }
}

/// From the neighbour, and to it.
fn unjudged(bench: &Bench) -> [bool; 2] {
    let session = bench.sessions().remove(0);
    ["192.0.2.1", "192.0.2.2"]
        .map(|src| session.directions.iter().any(|half| half.src == address(src) && half.unjudged))
}

#[test]
fn a_plain_refresh_is_done_only_when_its_burst_is_over_and_covers_the_directions_that_sent() {
    let (mut bench, mut tcp) = joined();
    bench.feed([tcp.send(1, &request())]);
    pass(&mut bench, &mut tcp, 20, 50);
    assert_eq!(unjudged(&bench), [true, true]);
    pass(&mut bench, &mut tcp, 12, 1);
    assert_eq!(unjudged(&bench), [false, true]);

    bench.feed([request(), update("64500").bytes()].map(|message| tcp.send(1, &message)));
    pass(&mut bench, &mut tcp, 12, 0);
    assert_eq!((unjudged(&bench), bench.engine.unjudged()), ([false, false], None));
    bench.stop_and_start(&format!("{CONFEDERATION}routes = true"));
    pass(&mut bench, &mut tcp, 1, 0);
    assert_eq!(unjudged(&bench), [false, false]);
}

#[test]
fn the_usual_churn_is_no_answer_to_a_refresh() {
    let (mut bench, mut tcp) = joined();
    pass(&mut bench, &mut tcp, 150, 2);
    bench.feed([tcp.send(1, &request())]);
    pass(&mut bench, &mut tcp, 8, 2);
    pass(&mut bench, &mut tcp, 12, 0);
    assert_eq!(unjudged(&bench), [true, true]);
    let named = bench.engine.unjudged().unwrap().unanswered.concat();
    assert!(named.contains("192.0.2.1 answered") && named.contains("192.0.2.2 asked"), "{named}");
}

#[test]
fn a_stray_change_or_a_part_of_the_table_is_no_answer() {
    let withdrawal = end_of_rib().withdraw(&["10.0.0.0/8"]);
    let other_family = update("64496").prefixes(&["2001:db8::/32"]);
    for (held, wait, side, sent) in [
        (0, 2, 1, update("64500")),
        (0, 30, 0, update("64496")),
        (0, 0, 0, withdrawal),
        (0, 0, 0, other_family),
        (9, 0, 0, update("64496")),
    ] {
        let (mut bench, mut tcp) = joined();
        pass(&mut bench, &mut tcp, 1, held);
        bench.feed([tcp.send(1, &request())]);
        pass(&mut bench, &mut tcp, wait, 0);
        bench.feed([tcp.send(side, &sent.bytes())]);
        pass(&mut bench, &mut tcp, 20, 0);
        assert_eq!(unjudged(&bench), [true, true], "{held} {wait} {side}");
    }
}

#[test]
fn a_bmp_peer_is_unjudged_until_its_router_says_anything_of_its_routes() {
    let (mut bench, peer) = (Bench::new(CONFEDERATION), bmp_peer(64496, 64500));
    let feed = bench.connect_router("Junos", &[peer.up()]);
    assert_eq!(bench.engine.summary().unjudged_sessions, 1);
    bench.report(feed, &[peer.post_policy().routes(&end_of_rib())]);
    assert_eq!(bench.engine.summary().unjudged_sessions, 0);
}

#[test]
fn a_gap_spoils_a_refresh() {
    let (mut bench, mut tcp) = joined();
    bench.feed([tcp.send(1, &request())]);
    pass(&mut bench, &mut tcp, 2, 50);
    tcp.send(0, &update("64496 {1}").bytes());
    pass(&mut bench, &mut tcp, 2, 50);
    pass(&mut bench, &mut tcp, 20, 0);
    assert_eq!(unjudged(&bench), [true, true]);
}

#[test]
fn an_enhanced_refresh_is_done_at_its_marker() {
    let (mut bench, mut tcp) = joined();
    bench.feed([tcp.send(1, &request()), tcp.send(0, &begin_refresh())]);
    pass(&mut bench, &mut tcp, 2, 50);
    pass(&mut bench, &mut tcp, 20, 0);
    assert_eq!(unjudged(&bench), [true, true]);
    bench.feed([tcp.send(0, &end_refresh())]);
    assert_eq!(unjudged(&bench), [false, true]);
}

#[test]
fn without_routes_new_settings_leave_a_session_unjudged_and_an_inferred_fact_does_not() {
    let (mut bench, mut tcp) = unconfigured(64496, 64500).start();
    pass(&mut bench, &mut tcp, 1, 5);
    assert_eq!((&*bench.sessions()[0].ends.session_kind, unjudged(&bench)), ("external", [false, false]));
    bench.reload(CONFEDERATION);
    assert_eq!(unjudged(&bench), [true, false]);
}

#[test]
fn a_release_with_more_rules_leaves_a_session_unjudged_unless_its_routes_were_kept() {
    for (is_upgrade, is_kept, expected) in [(false, false, false), (true, true, false), (true, false, true)] {
        let wire = from_outsider().with("routes = true");
        let (mut bench, mut tcp) = wire.start();
        pass(&mut bench, &mut tcp, 1, 5);
        bench.feed([tcp.send(0, &update("64496 {1,2}").bytes())]);
        let settings = format!("routes = true\n{CONFEDERATION}");
        if is_kept {
            bench.stop_and_start(&settings);
        } else {
            bench.save();
        }
        if is_upgrade {
            bench.forget_stored_field("known_rules");
        }
        bench.start_again(&settings);
        pass(&mut bench, &mut tcp, 1, 0);
        assert_eq!((unjudged(&bench)[0], bench.engine.firing()[0].exact), (expected, true));
    }
}
