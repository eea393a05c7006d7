//! What survives a restart of the sensor, and what storing it costs.

use crate::engine::testing::*;
use crate::records::Resolution::{Configuration, Fixed, SessionEnd, Silence};

fn leaked_table(wire: &Wire, updates: u32) -> (Bench, Tcp) {
    let (mut bench, mut tcp) = wire.start();
    bench.feed(table(0, updates, 100, |_| Some("(65002)")).iter().map(|message| tcp.send(0, message)));
    (bench, tcp)
}

#[test]
fn a_leaked_table_survives_a_restart_and_resolves_when_it_is_mended() {
    let (mut bench, mut tcp) = leaked_table(&to_outsider(), 300);
    let first = bench.engine.firing()[0].first;
    for _ in 0..2 {
        bench.idle(30);
        bench.restart(CONFEDERATION);
        assert_eq!((bench.counts(), bench.engine.firing()[0].first), (vec![30_000], first));
        assert!(bench.save() < 5, "what was just read is not written again");
    }
    bench.feed(table(64500, 300, 100, |_| None).iter().map(|message| tcp.send(0, message)));
    bench.save();
    assert_eq!((bench.changes(), bench.stored_routes()), (vec![None, Some(Fixed)], 0));
}

#[test]
fn silenced_routes_stay_silent_through_a_restart_and_fire_when_the_silence_goes() {
    let silence = "[[silence]]\nprefix = '0.0.0.0/1'";
    let (mut bench, _) = leaked_table(&to_outsider().with(silence), 150);
    bench.restart(&format!("{CONFEDERATION}{silence}"));
    assert_eq!(bench.changes(), []);
    bench.reload(CONFEDERATION);
    assert_eq!(bench.counts(), [15_000]);
}

#[test]
fn settings_that_changed_during_a_restart_resolve_with_their_reason() {
    for (text, cause) in
        [("[[silence]]\npeer = '192.0.2.2'", Silence), ("[rules]\nconfed-segment-external = 'off'", Configuration)]
    {
        let (mut bench, _) = leaked_table(&to_outsider(), 1);
        bench.restart(&format!("{CONFEDERATION}{text}"));
        assert_eq!(bench.changes(), [Some(cause)]);
    }
}

#[test]
fn a_session_that_was_replaced_while_we_were_away_ends_when_we_see_its_successor_open() {
    let (mut bench, _) = leaked_table(&to_outsider(), 1);
    bench.restart(CONFEDERATION);
    bench.idle(3600);
    assert_eq!(bench.changes(), [None]);
    to_outsider().connect(&mut bench, 40001);
    assert_eq!(bench.changes(), [Some(SessionEnd)]);
}

#[test]
fn stale_routes_keep_their_deadline_through_a_restart_and_are_not_stored_twice() {
    let wire = to_outsider().offering(GRACEFUL);
    for reconnects in [false, true] {
        let (mut bench, mut tcp) = leaked_table(&wire, 10);
        bench.feed([tcp.segment(0, FIN | ACK, &[])]);
        bench.idle(100);
        bench.restart(CONFEDERATION);
        if reconnects {
            let mut tcp = wire.connect(&mut bench, 40001);
            bench.feed([tcp.send(0, &update("64500").bytes())]);
            assert!(bench.save() < 10 && bench.stored_routes() == 1000);
        }
        bench.idle(30);
        assert_eq!(bench.changes().last(), Some(&(!reconnects).then_some(SessionEnd)));
    }
}

#[test]
fn an_inferred_session_is_still_known_after_a_restart() {
    let (mut bench, mut tcp) = unconfigured(0, 0).joined_late().start();
    bench.feed(["64500", "64500 7", "64500 8", "(65002)"].map(|path| tcp.send(0, &update(path).bytes())));
    bench.idle(1);
    bench.restart("");
    assert_eq!((bench.counts(), bench.sessions()[0].as_width), (vec![1], Some(4)));
}

#[test]
fn what_is_stored_follows_the_change_and_not_the_state() {
    let (mut bench, _) = leaked_table(&to_outsider(), 10);
    for number in 0..200 {
        let mut tcp = Tcp::new(&format!("10.0.0.{number}:1025"), "192.0.2.2:179");
        bench.feed([tcp.establish([700, 64500]), vec![tcp.send(0, &update("700 {1}").bytes())]].concat());
    }
    bench.save();
    let mut flapping = Tcp::new("10.0.1.1:1025", "192.0.2.2:179");
    bench.feed([flapping.establish([700, 64500]), vec![flapping.send(0, &update("700 {1}").bytes())]].concat());
    assert_eq!(bench.save(), 3);
    bench.feed([flapping.segment(0, FIN | ACK, &[])]);
    assert_eq!((bench.save(), bench.stored_routes()), (2, 1200));
}

#[test]
fn restarts_do_not_keep_a_dead_session_for_ever() {
    let settings = format!("{CONFEDERATION}[alerts]\nforget-after = '1h'");
    let (mut bench, _) = leaked_table(&to_outsider(), 1);
    for _ in 0..3 {
        bench.restart(&settings);
        bench.idle(1500);
    }
    assert!(bench.counts().is_empty());
}

#[test]
fn a_batch_never_voids_routes_that_stand_nor_leaves_a_table_waiting_for_a_flood() {
    let (mut bench, mut tcp) = leaked_table(&to_outsider(), 1000);
    bench.save();
    bench.feed(table(64500, 950, 100, |_| None).iter().map(|message| tcp.send(0, message)));
    let mut other = Tcp::v6(40000);
    bench.feed([other.establish([700, 64500]), vec![other.send(0, &update("700 {1}").bytes())]].concat());
    let changes = bench.engine.take_unsaved(1000).tables;
    assert!(changes.emptied.is_empty() && changes.routes.iter().filter(|route| route.saved.is_some()).count() == 1);
}

fn exact(bench: &Bench) -> Vec<bool> {
    bench.engine.firing().iter().map(|alert| alert.exact).collect()
}

#[test]
fn what_was_sent_while_we_were_away_is_a_gap_whatever_comes_next() {
    let next: [fn(&mut Tcp) -> Packet; 4] = [
        |tcp| tcp.send(0, &keepalive()),
        |tcp| tcp.send(1, &keepalive()),
        |tcp| tcp.segment(0, ACK, &[]),
        |tcp| tcp.segment(1, ACK, &[]),
    ];
    for (index, next) in next.into_iter().enumerate() {
        for missed in [60, 100 << 20] {
            let (mut bench, mut tcp) = leaked_table(&to_outsider(), 1);
            bench.stop_and_start(CONFEDERATION);
            tcp.next[0] += missed;
            bench.feed([next(&mut tcp)]);
            bench.idle(5);
            let summary = bench.engine.summary();
            assert_eq!((summary.gaps, summary.lost_bytes, exact(&bench)), (1, missed.into(), vec![false]), "{index}");
            bench.stop_and_start(CONFEDERATION);
            bench.feed([tcp.send(0, &keepalive())]);
            assert_eq!((bench.engine.gaps(), exact(&bench)), (0, vec![false]), "{index}");
        }
    }
}

#[test]
fn a_restart_that_misses_nothing_or_one_keepalive_has_no_gap_and_stays_exact() {
    for missed in [0, 1] {
        let (mut bench, mut tcp) = leaked_table(&to_outsider(), 1);
        for _ in 0..2 {
            bench.stop_and_start(CONFEDERATION);
            (0..missed).for_each(|_| drop([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]));
            bench.feed([tcp.send(0, &keepalive())]);
            bench.idle(5);
            assert_eq!((bench.engine.gaps(), exact(&bench)), (0, vec![true]));
        }
        bench.stop_and_start("asn = 64500\nmembers = [65001, 65002]");
        bench.feed([tcp.send(0, &keepalive())]);
        assert_eq!(exact(&bench), [false], "the clean routes passed under other settings");
    }
}

#[test]
fn a_message_that_a_restart_cuts_in_two_is_judged() {
    let leak = update("(65002)").bytes();
    for cut in 1..leak.len() {
        let (mut bench, mut tcp) = to_outsider().start();
        bench.feed([tcp.send(0, &leak[..cut])]);
        bench.stop_and_start(CONFEDERATION);
        bench.feed([tcp.send(0, &leak[cut..])]);
        assert_eq!((bench.counts(), bench.engine.summary().skipped_bytes), (vec![1], 0));
    }
}

#[test]
fn segments_that_a_pinned_ring_gives_again_are_not_judged_again() {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
    let mut packets = tcp.establish([64500, 64496]);
    packets.extend(table(0, 300, 100, |_| Some("(65002)")).iter().map(|message| tcp.send(0, message)));
    packets.extend(table(64500, 299, 100, |_| None).iter().map(|message| tcp.send(0, message)));
    bench.feed(packets.clone());
    for from in [0, 3, 10, packets.len() - 1] {
        bench.pinned = true;
        bench.stop_and_start(CONFEDERATION);
        assert_eq!(exact(&bench), [true]);
        bench.feed(packets[from..].iter().cloned().chain([tcp.send(0, &keepalive())]));
        bench.idle(5);
        assert_eq!(
            (bench.finish().len(), bench.engine.gaps(), bench.counts(), exact(&bench)),
            (0, 0, vec![100], vec![true])
        );
    }
}

#[test]
fn a_crash_before_all_routes_are_stored_shows_as_a_gap() {
    let (mut bench, mut tcp) = leaked_table(&to_outsider(), 300);
    bench.crash_after_one_batch(CONFEDERATION);
    bench.feed([tcp.send(0, &keepalive())]);
    assert_eq!((bench.engine.gaps(), exact(&bench)), (1, vec![false]));
}

#[test]
fn a_session_that_began_again_while_we_were_away_is_a_gap() {
    let (mut bench, _) = to_outsider().start();
    bench.stop_and_start(CONFEDERATION);
    let mut tcp = to_outsider().joined_late().connect(&mut bench, 40001);
    bench.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
    bench.idle(5);
    assert_eq!(bench.engine.gaps(), 2);
}

#[test]
fn an_earlier_session_that_a_pinned_ring_gives_again_does_not_take_its_successors_place() {
    let (mut bench, mut old) = to_outsider().start();
    let (began, tail) =
        (bench.now, [old.send(0, &keepalive()), old.send(1, &keepalive()), old.segment(0, FIN | ACK, &[])]);
    bench.feed(tail.clone());
    let mut new = to_outsider().connect(&mut bench, 40001);
    bench.feed([new.send(0, &update("(65002)").bytes())]);
    bench.pinned = true;
    bench.stop_and_start(CONFEDERATION);
    bench.now = began;
    bench.feed(tail);
    bench.idle(5);
    assert_eq!((bench.counts(), bench.engine.gaps()), (vec![1], 0));
}

#[test]
fn routes_that_are_not_sent_again_go_wherever_the_restart_falls() {
    let [kept, dropped] = ["10.0.0.0/8", "11.0.0.0/8"].map(|prefix| update("64496 {1}").prefixes(&[prefix]).bytes());
    for (is_graceful, place) in [true, false].into_iter().flat_map(|kind| (0..3).map(move |place| (kind, place))) {
        let wire = from_outsider().offering(GRACEFUL).offering(ENHANCED_REFRESH);
        let (mut bench, mut tcp) = wire.start();
        bench.feed([&kept, &dropped, &end_of_rib().bytes()].map(|message| tcp.send(0, message)));
        if is_graceful {
            bench.feed([tcp.segment(0, FIN | ACK, &[])]);
            tcp = wire.connect(&mut bench, 40001);
        }
        let rest = if is_graceful {
            [keepalive(), kept.clone(), end_of_rib().bytes()]
        } else {
            [begin_refresh(), kept.clone(), end_refresh()]
        };
        for (index, message) in rest.iter().enumerate() {
            bench.feed([tcp.send(0, message)]);
            if index == place {
                assert_eq!(bench.engine.has_urgent_changes(), place == 2);
                bench.stop_and_start(CONFEDERATION);
            }
        }
        bench.idle(1);
        let left: Vec<String> = bench.violations().iter().map(|route| route.prefix.unwrap().to_string()).collect();
        assert_eq!(left, ["10.0.0.0/8"], "graceful: {is_graceful}, after message {place}");
    }
}

#[test]
fn an_alert_with_no_route_behind_it_outlives_a_restart_and_then_resolves() {
    let (mut bench, mut tcp) = from_outsider().start();
    bench.feed([tcp.send(0, &message(3, &[3, 11]))]);
    let before = bench.engine.firing();
    bench.idle(5);
    bench.restart(CONFEDERATION);
    let said = |alerts: Vec<crate::records::Alert>| -> Vec<_> {
        alerts.into_iter().map(|alert| (alert.rule.to_string(), alert.first, alert.message)).collect()
    };
    assert_eq!((said(bench.engine.firing()), &*before[0].rule), (said(before.clone()), "notification"));
    bench.idle(600);
    assert!(bench.engine.firing().is_empty());
}

#[test]
fn everything_is_stored_again_when_the_state_is_lost() {
    let (mut bench, mut tcp) = from_outsider().start();
    bench.feed([tcp.send(0, &update("64496 {1}").bytes())]);
    bench.save();
    let first = bench.engine.firing()[0].first;
    bench.lose_state();
    bench.idle(5);
    bench.restart(CONFEDERATION);
    assert_eq!((bench.violations().len(), bench.engine.firing()[0].first), (1, first));
    assert_eq!(bench.peerings().len(), 1);
}
