//! Who is who, and what becomes of routes when sessions restart, refresh, change their capabilities or collide.

use crate::engine::testing::*;
use crate::records::Resolution::{Fixed, SessionEnd};

const TWO: [&str; 2] = ["10.1.0.0/16", "10.2.0.0/16"];

fn faulty(prefixes: &[&str]) -> Vec<u8> {
    update("64496 {1}").prefixes(prefixes).bytes()
}

fn leaking(wire: &Wire) -> (Bench, Tcp) {
    let (mut bench, mut tcp) = wire.start();
    bench.feed([tcp.send(0, &faulty(&TWO)), tcp.send(0, &end_of_rib().bytes())]);
    assert_eq!(bench.changes(), [None]);
    (bench, tcp)
}

fn closed(wire: &Wire) -> Bench {
    let (mut bench, mut tcp) = leaking(wire);
    bench.feed([tcp.segment(0, FIN | ACK, &[])]);
    bench
}

#[test]
fn link_local_neighbours_on_two_interfaces_are_two_peers_even_on_the_same_ports() {
    let mut bench = Bench::new(&format!("{CONFEDERATION}[[silence]]\npeer = 'fe80::1%swp3'"));
    let mut links = [("swp1", 700), ("swp2", 800), ("swp3", 900)].map(|(name, asn)| {
        let mut tcp = Tcp { next: [asn << 22, asn << 21], ..Tcp::new("[fe80::1]:40000", "[fe80::2]:179") };
        bench.feed_on(Some(name), tcp.establish([asn, 64500]));
        (name, asn, tcp)
    });
    for (name, asn, tcp) in &mut links {
        bench.feed_on(Some(name), [tcp.send(0, &update(&format!("{asn} {{1}}")).bytes())]);
    }
    let firing =
        |bench: &Bench| bench.engine.firing().iter().map(|alert| alert.ends().unwrap().to_string()).collect::<Vec<_>>();
    let [first, second] = [(700, 1), (800, 2)]
        .map(|(asn, link)| format!("fe80::1 (AS{asn}) → fe80::2 (AS64500), external, interface swp{link}"));
    assert_eq!(firing(&bench), [first, second.clone()]);
    bench.restart(CONFEDERATION);
    bench.feed_on(Some("swp1"), [links[0].2.send(0, &update("700").bytes())]);
    bench.idle(1);
    assert_eq!((firing(&bench).len(), &firing(&bench)[0]), (2, &second));
}

#[test]
fn one_link_local_session_that_two_interfaces_see_is_one() {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::new("[fe80::1]:40000", "[fe80::2]:179"));
    for packet in [tcp.establish([64496, 64500]), vec![tcp.send(0, &faulty(&TWO))]].concat() {
        bench.feed_on(Some("swp1"), [packet.clone()]);
        bench.feed_on(Some("bond0"), [packet]);
    }
    assert_eq!((bench.finish().len(), bench.engine.summary().sessions), (1, 1));
}

#[test]
fn a_graceful_restart_keeps_routes_until_end_of_rib() {
    let wire = from_outsider().offering(GRACEFUL);
    let mut bench = closed(&wire);
    bench.idle(100);
    assert_eq!((bench.counts(), bench.engine.summary().stale_routes), (vec![2], 2));
    let mut tcp = wire.connect(&mut bench, 40001);
    bench.feed([tcp.send(0, &faulty(&TWO[..1]))]);
    bench.idle(60);
    assert_eq!(bench.counts(), [2]);
    bench.feed([tcp.send(0, &end_of_rib().bytes())]);
    assert_eq!((bench.counts(), bench.engine.summary().stale_routes, bench.changes()), (vec![1], 0, vec![]));
}

#[test]
fn stale_routes_go_when_the_time_is_up_or_forwarding_was_not_kept() {
    let mut bench = closed(&from_outsider().offering(GRACEFUL));
    bench.idle(125);
    assert_eq!(bench.changes(), [Some(SessionEnd)]);
    for next in [from_outsider(), from_outsider().offering(&[64, 6, 0, 120, 0, 1, 1, 0])] {
        let mut bench = closed(&from_outsider().offering(GRACEFUL));
        next.connect(&mut bench, 40001);
        assert_eq!(bench.changes(), [Some(SessionEnd)]);
    }
}

#[test]
fn a_restart_is_graceful_only_if_both_ends_agree_and_no_notification_forbids_it() {
    assert!(closed(&from_outsider().sender_open(|open| open.capabilities.extend(GRACEFUL))).counts().is_empty());
    let with_n_bit = &[64, 6, 0x40, 120, 0, 1, 1, 0x80][..];
    for (capability, notification, kept) in
        [(GRACEFUL, &[6, 4][..], 0), (with_n_bit, &[6, 4], 2), (with_n_bit, &[6, 9, 6, 2], 0)]
    {
        let (mut bench, mut tcp) = leaking(&from_outsider().offering(capability));
        bench.feed([tcp.send(1, &message(3, notification)), tcp.segment(1, FIN | ACK, &[])]);
        assert_eq!(bench.engine.summary().standing_violations, kept);
    }
}

#[test]
fn a_long_lived_restart_keeps_routes_longer_least_preferred_and_not_those_that_refuse() {
    let (mut bench, mut tcp) = from_outsider().with("routes = true").offering(GRACEFUL).offering(LONG_LIVED).start();
    let mut other = Tcp::new("192.0.2.9:40000", "192.0.2.2:179");
    bench.feed(
        other.greet(
            [open(800, "192.0.2.9"), open(64500, "192.0.2.2")].map(|open| Open { hold_time: 0, ..open }.bytes()),
        ),
    );
    bench.feed([other.send(0, &update("800 1 2 3").bytes()), tcp.send(0, &update("64496").bytes())]);
    bench.feed([
        tcp.send(0, &update("64496").community(0xffff_0007).prefixes(&TWO).bytes()),
        tcp.segment(0, FIN | ACK, &[]),
    ]);
    for (seconds, stale, best) in [(100, 3, "192.0.2.1"), (100, 1, "192.0.2.9"), (3600, 0, "192.0.2.9")] {
        bench.idle(seconds);
        let ranking = bench.tables().rank("198.51.100.0/24".parse().unwrap()).remove(0);
        assert_eq!((bench.engine.summary().stale_routes, ranking.candidates[0].from), (stale, address(best)));
    }
}

#[test]
fn an_enhanced_refresh_purges_what_is_not_sent_again_unless_that_may_have_been_missed() {
    for (capability, gap, left) in [(ENHANCED_REFRESH, 0, 1), (ENHANCED_REFRESH, 60, 2), (&[][..], 0, 2)] {
        let (mut bench, mut tcp) = leaking(&from_outsider().offering(capability));
        bench.feed([tcp.send(0, &begin_refresh())]);
        tcp.next[0] += gap;
        bench.feed([tcp.send(0, &faulty(&TWO[..1])), tcp.send(0, &end_refresh())]);
        bench.idle(5);
        assert_eq!((bench.counts(), bench.engine.firing()[0].exact), (vec![left], gap == 0));
    }
}

#[test]
fn a_refresh_makes_a_count_exact_again() {
    let (mut bench, mut tcp) = leaking(&from_outsider().offering(ENHANCED_REFRESH));
    bench.restart(CONFEDERATION);
    assert!(!bench.engine.firing()[0].exact);
    bench.feed([begin_refresh(), faulty(&TWO), end_refresh()].map(|message| tcp.send(0, &message)));
    bench.idle(1);
    assert!(bench.engine.firing()[0].exact);
}

#[test]
fn capability_messages_turn_path_ids_on_and_off() {
    let (mut bench, mut tcp) = leaking(&from_outsider());
    let revise = |action: u8| message(6, &[&[action], ADD_PATH].concat());
    bench.feed([tcp.send(0, &revise(0)), tcp.send(1, &revise(0))]);
    bench.feed([tcp.send(0, &update("64496").prefixes(&TWO).path_id(7).bytes())]);
    assert_eq!(bench.changes(), [Some(Fixed)]);
    bench.feed([tcp.send(0, &revise(1)), tcp.send(0, &faulty(&TWO))]);
    assert_eq!(format!("{:?}", bench.finish()[0].prefixes), "[10.1.0.0/16, 10.2.0.0/16]");
}

#[test]
fn capability_messages_change_roles() {
    let (mut bench, mut tcp) = from_outsider().roles(3, 0).start();
    bench.feed([tcp.send(0, &update("64496 700").attribute(0xc0, 35, &700_u32.to_be_bytes()).bytes())]);
    bench.feed([tcp.send(0, &message(6, &[0, 9, 1, 0])), tcp.send(1, &message(6, &[0, 9, 1, 3]))]);
    bench.idle(2);
    assert_eq!(bench.changes(), [None, Some(Fixed)]);
}

#[test]
fn a_colliding_connection_leaves_the_session_alone() {
    for wire in [from_outsider(), from_outsider().offering(GRACEFUL)] {
        let (mut bench, mut tcp) = leaking(&wire);
        let mut loser = wire.connect(&mut bench, 40001);
        bench.feed([loser.send(1, &message(3, &[6, 7])), loser.segment(1, FIN | ACK, &[])]);
        bench.idle(60);
        assert_eq!((bench.changes(), bench.counts()), (vec![], vec![2]));
        bench.feed([tcp.send(0, &end_of_rib().withdraw(&TWO).bytes())]);
        assert_eq!(bench.changes(), [Some(Fixed)]);
    }
}

#[test]
fn a_late_retransmission_is_judged_and_changes_only_what_nothing_newer_has() {
    let (mut bench, mut tcp) = from_outsider().start();
    let late = tcp.send(0, &faulty(&TWO));
    bench.feed([tcp.send(0, &update("64496").prefixes(&TWO[..1]).bytes())]);
    bench.idle(10);
    bench.feed([late]);
    bench.idle(1);
    assert_eq!(rules(&bench.findings()), ["as-set"]);
    assert_eq!(format!("{:?}", bench.engine.firing()[0].examples), "[10.2.0.0/16]");

    let (mut bench, mut tcp) = leaking(&from_outsider());
    let late = tcp.send(0, &end_of_rib().withdraw(&TWO).bytes());
    bench.feed([tcp.send(0, &faulty(&TWO[..1]))]);
    bench.idle(10);
    bench.feed([late]);
    bench.idle(1);
    assert_eq!(format!("{:?}", bench.engine.firing()[0].examples), "[10.1.0.0/16]");
}

#[test]
fn an_ambiguous_update_holds_later_ones_only_until_a_deadline_and_is_read_again() {
    let (mut bench, mut tcp) = unconfigured(0, 0).joined_late().start();
    let narrow = |path: &str, prefix: &str| update(path).width(2).prefixes(&[prefix]).bytes();
    bench.feed([tcp.send(0, &narrow("64496 64501 {64502}", TWO[0])), tcp.send(0, &update("").without(1).bytes())]);
    bench.idle(5);
    assert_eq!((rules(&bench.findings()), bench.engine.summary().held), (vec!["attribute-missing".to_owned()], 0));
    bench.feed([0; 3].map(|_| tcp.send(0, &narrow("700", TWO[1]))));
    assert_eq!(rules(&bench.findings()), ["as-set"]);
    assert!(bench.engine.firing().iter().any(|alert| alert.rule == "as-set" && alert.prefixes == 1));
}

#[test]
fn a_late_retransmission_does_not_undo_a_refresh() {
    let (mut bench, mut tcp) = from_outsider().offering(ENHANCED_REFRESH).start();
    let late = tcp.send(0, &faulty(&TWO));
    bench.feed([keepalive(), begin_refresh(), end_refresh()].map(|message| tcp.send(0, &message)));
    bench.idle(10);
    bench.feed([late]);
    assert_eq!((bench.finish().len(), bench.engine.summary().standing_violations), (1, 0));
}

#[test]
fn reconnecting_without_end_of_rib_does_not_prolong_long_lived_routes() {
    let wire = from_outsider().offering(GRACEFUL).offering(LONG_LIVED);
    let mut bench = closed(&wire);
    for port in 40001..40005 {
        bench.idle(1000);
        let mut tcp = wire.connect(&mut bench, port);
        bench.feed([tcp.send(0, &update("64496").bytes()), tcp.segment(0, FIN | ACK, &[])]);
    }
    assert_eq!(bench.changes(), [Some(SessionEnd)]);
}

#[test]
fn a_new_session_that_is_shut_down_at_once_takes_the_stale_routes_with_it() {
    let wire = from_outsider().offering(GRACEFUL);
    for (subcode, left) in [(2, 0), (7, 2)] {
        let mut bench = closed(&wire);
        let mut tcp = wire.connect(&mut bench, 40001);
        bench.feed([tcp.send(1, &message(3, &[6, subcode]))]);
        assert_eq!(bench.engine.summary().standing_violations, left);
    }
}

#[test]
fn a_forged_reset_under_graceful_restart_loses_no_family() {
    let (mut bench, mut tcp) = from_outsider().offering(GRACEFUL).offering(&[1, 4, 0, 2, 0, 1]).start();
    bench.feed([tcp.send(0, &faulty(&[TWO[0], "2001:db8::/32"])), tcp.segment(0, RST, &[])]);
    assert_eq!(bench.counts(), [1]);
    bench.feed([tcp.send(0, &keepalive())]);
    assert_eq!(bench.counts(), [2]);
}

/// Keeps one session alive while the other's hold time passes.
fn outlast(bench: &mut Bench, tcp: &mut Tcp, seconds: u64) {
    for _ in 0..seconds / 30 {
        bench.feed([tcp.send(0, &keepalive())]);
        bench.idle(30);
    }
}

#[test]
fn a_successor_that_takes_over_late_keeps_the_last_word() {
    let wire = from_outsider().offering(GRACEFUL);
    let (mut bench, mut old) = leaking(&wire);
    let mut new = wire.connect(&mut bench, 40001);
    bench.feed([old.send(0, &keepalive()), new.send(0, &faulty(&TWO[..1])), new.send(0, &end_of_rib().bytes())]);
    outlast(&mut bench, &mut new, 900);
    assert_eq!((bench.counts(), bench.changes()), (vec![1], vec![]));

    let (mut bench, _) = leaking(&from_outsider());
    let mut joined = Tcp::v4(40001);
    bench.feed([joined.send(0, &keepalive()), joined.send(0, &end_of_rib().withdraw(&TWO[..1]).bytes())]);
    outlast(&mut bench, &mut joined, 180);
    assert_eq!(bench.counts(), [1]);
}

#[test]
fn a_successor_whose_opens_were_missed_is_taken_to_have_the_same_roles() {
    let (mut bench, mut tcp) = from_outsider().roles(3, 0).start();
    bench.feed([tcp.send(0, &update("64496 700").attribute(0xc0, 35, &700_u32.to_be_bytes()).bytes())]);
    bench.idle(200);
    outlast(&mut bench, &mut Tcp::v4(40001), 90);
    assert_eq!(bench.changes(), [None]);
}
