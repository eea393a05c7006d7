//! Why a peering went down, and what keeps it from coming up.

use bgp_inspect_capture::Interface;
use bgp_inspect_ebpf::maps::SIGNED;

use crate::engine::map::place_routers;
use crate::engine::testing::*;

/// Each as its kind, its cause and the last number of its source.
fn changes(bench: &Bench) -> Vec<String> {
    let line = |change: serde_json::Value| {
        let text = |field: &str| change[field].as_str().unwrap_or("-").to_owned();
        format!("{} {} {}", text("event"), text("cause"), text("src").rsplit('.').next().unwrap())
    };
    bench.engine.peerings().changes.after(0).map(|change| line(serde_json::to_value(change).unwrap())).collect()
}

fn outages(bench: &Bench) -> usize {
    bench.engine.peerings().outages(bench.now).count()
}

fn pass(bench: &mut Bench, seconds: u64) {
    for _ in 0..seconds {
        bench.wait(1000);
        bench.engine.check_peerings(None, |_| false);
    }
}

#[test]
fn an_end_is_an_outage_unless_somebody_chose_it() {
    let cases: [(u8, &[u8], &str, usize); 10] = [
        (FIN | ACK, &[], "fin", 1),
        (RST, &[], "rst", 1),
        (ACK, &[4, 0], "notification", 1),
        (ACK, &[6, 1], "notification", 1),
        (ACK, &[6, 0], "notification", 1),
        (ACK, &[6, 9], "notification", 1),
        (ACK, &[6, 77], "notification", 1),
        (ACK, &[6, 9, 6, 10], "notification", 1),
        (ACK, &[6, 2], "notification", 0),
        (ACK, &[6, 9, 6, 3], "notification", 0),
    ];
    for (flags, codes, cause, expected) in cases {
        let (mut bench, mut tcp) = from_outsider().start();
        bench.feed([tcp.segment(1, flags, &if codes.is_empty() { Vec::new() } else { message(3, codes) })]);
        pass(&mut bench, 200);
        assert_eq!(
            (changes(&bench), outages(&bench)),
            (vec!["up - 1".to_owned(), format!("down {cause} 2")], expected)
        );
        from_outsider().connect(&mut bench, 40001);
        pass(&mut bench, 3);
        assert_eq!((changes(&bench).len(), outages(&bench), bench.peerings()[0].standing.flaps), (3, 0, 1));
    }
}

#[test]
fn a_notification_that_the_close_overtook_gives_the_reason() {
    let (mut bench, mut tcp) = from_outsider().start();
    let farewell = tcp.send(0, &message(3, &[6, 2]));
    let close = Packet { ack: farewell.seq, ..tcp.segment(1, FIN | ACK, &[]) };
    bench.feed([close, farewell]);
    assert_eq!((&*changes(&bench)[1], outages(&bench)), ("down notification 1", 0));
}

#[test]
fn an_end_that_is_silent_for_its_hold_time_is_down_until_it_is_heard() {
    let (mut bench, mut tcp) = from_outsider().start();
    for _ in 0..3 {
        pass(&mut bench, 30);
        bench.feed([tcp.send(1, &keepalive())]);
    }
    assert_eq!(outages(&bench), 0);
    bench.wait(5000);
    bench.engine.check_peerings(None, |_| true);
    assert_eq!(outages(&bench), 0, "the sensor knows that it is blind");
    pass(&mut bench, 1);
    assert_eq!((&*changes(&bench)[1], outages(&bench)), ("down silence 1", 1));
    bench.feed([tcp.send(0, &keepalive())]);
    pass(&mut bench, 4);
    assert_eq!((changes(&bench).len(), outages(&bench)), (3, 0));
}

#[test]
fn attempts_are_folded_and_a_missing_signature_is_named() {
    let mut bench = Bench::new(CONFEDERATION);
    for port in 40_000..40_100 {
        let mut refused = Tcp::new(&format!("192.0.2.9:{port}"), "192.0.2.2:179");
        let mut ours = Tcp::new(&format!("192.0.2.2:{port}"), "192.0.2.1:179");
        bench.feed([refused.segment(0, SYN, &[]), refused.segment(1, RST | ACK, &[]), ours.segment(0, SYN, &[])]);
        bench.feed([Tcp::v4(port).segment(0, SYN | 1 << SIGNED.trailing_zeros(), &[])]);
        pass(&mut bench, 1);
    }
    pass(&mut bench, 8);
    assert_eq!(changes(&bench), ["failing refused 9", "failing unanswered 2"]);
    let folded: Vec<_> = bench.engine.peerings().changes.after(0).collect();
    assert_eq!([folded[0].attempts, folded[1].attempts], [Some(100), Some(200)]);
    assert!(folded[1].message.ends_with("192.0.2.1 signs with TCP-MD5 and 192.0.2.2 does not"));
    assert_eq!((bench.peerings().len(), outages(&bench)), (2, 0));
}

#[test]
fn a_collision_a_refused_open_and_a_lone_forgery_are_no_outage() {
    let (mut bench, _winner) = from_outsider().start();
    let mut loser = Tcp::new("192.0.2.2:50000", "192.0.2.1:179");
    bench.feed(loser.establish([64500, 64496]));
    bench.feed([loser.send(0, &message(3, &[6, 7]))]);
    let mut refused = Tcp::new("192.0.2.7:50000", "192.0.2.2:179");
    let opens = [open(7, "192.0.2.7"), open(64500, "192.0.2.2")].map(|open| open.bytes());
    bench.feed([refused.send(0, &opens[0]), refused.send(1, &opens[1]), refused.send(0, &keepalive())]);
    bench.feed([
        refused.send(1, &message(3, &[2, 2])),
        Tcp::new("192.0.2.8:1", "192.0.2.2:179").send(0, &message(3, &[4, 0])),
    ]);
    pass(&mut bench, 10);
    assert_eq!(
        (changes(&bench), outages(&bench)),
        (["up - 1", "down notification 8", "failing notification 2"].map(str::to_owned).to_vec(), 0)
    );
}

#[test]
fn a_scan_of_the_port_pushes_out_no_real_event() {
    let (mut bench, _tcp) = from_outsider().start();
    bench.engine.bound_events();
    bench.feed((0..12_000_u32).map(|host| {
        Tcp::new(&format!("10.0.{}.{}:1024", host >> 8, host & 255), "192.0.2.2:179").segment(0, SYN, &[])
    }));
    pass(&mut bench, 8);
    assert_eq!((&*changes(&bench)[0], changes(&bench).len()), ("up - 1", 1001));
    assert!(bench.peerings().len() <= 10_001 && bench.engine.summary().limits["peerings"] > 0);
}

#[test]
fn a_notification_names_only_a_route_that_has_what_it_quotes() {
    let odd = |value: u8, prefix: &str| update("64496").attribute(0xc0, 99, &[value]).prefixes(&[prefix]).bytes();
    let sent = [odd(1, "10.1.0.0/16"), odd(2, "10.2.0.0/16"), odd(2, "10.3.0.0/16"), odd(3, "10.4.0.0/16")];
    let named = |data: &[u8]| {
        let found = from_outsider().answered(&sent, &[message(3, &[&[3, 9], data].concat())]).remove(0);
        found.prefixes.iter().map(ToString::to_string).collect::<Vec<_>>()
    };
    assert_eq!(named(&[0xc0, 99, 1, 2]), ["10.2.0.0/16"]);
    assert!(named(&[0xc0, 99, 1, 9]).is_empty() && named(&[]).is_empty());
}

#[test]
fn a_reset_is_an_outage_only_when_the_peering_stays_away() {
    for (subcode, refused, wait, expected) in
        [(4, true, 15, 0), (6, true, 25, 1), (4, false, 140, 0), (4, false, 155, 1), (2, true, 200, 0)]
    {
        let (mut bench, mut tcp) = from_outsider().start();
        bench.feed([tcp.send(1, &message(3, &[6, subcode]))]);
        let mut again = Tcp::v4(40001);
        bench.feed([again.segment(0, SYN, &[]), again.segment(1, RST | ACK, &[])].into_iter().filter(|_| refused));
        pass(&mut bench, wait);
        assert_eq!(outages(&bench), expected, "{subcode} {wait}");
    }
}

#[test]
fn a_session_whose_socket_is_gone_is_down_and_the_far_end_is_named() {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
    bench.feed([tcp.send(1, &update("64500").bytes())]);
    let own = [([tcp.ends[1], tcp.ends[0]], None)].into();
    for (sockets, expected) in [(Some(own), 0), (None, 0), (Some([].into()), 1)] {
        for _ in 0..6 {
            bench.wait(1000);
            bench.engine.check_peerings(sockets.as_ref(), |_| false);
        }
        assert_eq!(outages(&bench), expected);
    }
    assert_eq!(changes(&bench), ["down silence 1"]);
}

#[test]
fn a_mirror_that_shows_nothing_at_all_is_no_outage() {
    let mut bench = Bench::new("asn = 64500\nspan = true");
    let _tcp = from_outsider().connect(&mut bench, 40000);
    pass(&mut bench, 100);
    assert_eq!(outages(&bench), 0);
    bench.feed([Tcp::new("192.0.2.7:50000", "192.0.2.2:179").send(0, &keepalive())]);
    pass(&mut bench, 1);
    assert_eq!(outages(&bench), 1);
}

#[test]
fn nothing_is_kept_of_peerings_that_nobody_will_ask_about() {
    let mut bench = Bench::new(CONFEDERATION);
    bench.engine.ignore_peerings();
    let mut tcp = from_outsider().connect(&mut bench, 40000);
    bench.feed([tcp.send(1, &message(3, &[4, 0])), Tcp::v4(40001).segment(0, SYN, &[])]);
    bench.wait(10_000);
    bench.wait(10_000);
    assert_eq!((changes(&bench).len(), bench.peerings().len()), (0, 0));
}

fn state(bench: &Bench) -> &'static str {
    bench.peerings()[0].standing.state.name()
}

/// The neighbour is side 0, and our router side 1.
fn ceased(by: usize, subcode: u8) -> Bench {
    let (mut bench, mut tcp) = from_outsider().start();
    bench.feed([tcp.send(by, &message(3, &[6, subcode]))]);
    bench
}

#[test]
fn a_shutdown_is_a_warning_after_twenty_seconds_unless_it_is_our_own() {
    for subcode in [2, 3] {
        let mut bench = ceased(0, subcode);
        pass(&mut bench, 19);
        assert_eq!(outages(&bench), 0);
        bench.stop_and_start(CONFEDERATION);
        pass(&mut bench, 2);
        let outage = bench.engine.peerings().outages(bench.now).next().unwrap();
        assert!(outage.is_deliberate && outage.message.contains("192.0.2.1 sent Cease") && state(&bench) == "shutdown");

        let mut bench = ceased(1, subcode);
        pass(&mut bench, 300);
        assert_eq!(outages(&bench), 0);
    }
}

#[test]
fn a_peering_that_cannot_come_back_after_a_cease_is_failing() {
    // Who sent which Cease, who then sends signed SYNs in vain, and what that comes to.
    let cases = [
        (0, 0, 1, "failing"),
        (0, 6, 0, "failing"),
        (1, 4, 0, "failing"),
        (0, 2, 1, "failing"),
        (1, 2, 1, "failing"),
        (1, 2, 0, "shutdown"),
    ];
    for (by, subcode, tries, expected) in cases {
        let mut bench = ceased(by, subcode);
        pass(&mut bench, 1);
        let ends = ["192.0.2.1", "192.0.2.2"];
        let mut tcp = Tcp::new(&format!("{}:40001", ends[tries]), &format!("{}:179", ends[1 - tries]));
        bench.feed([tcp.segment(0, SYN | 1 << SIGNED.trailing_zeros(), &[])]);
        pass(&mut bench, 30);
        let grave = bench.engine.peerings().outages(bench.now).filter(|outage| !outage.is_deliberate).count();
        assert_eq!((state(&bench), grave), (expected, usize::from(expected == "failing")), "6/{subcode} by {by}");
        from_outsider().connect(&mut bench, 40002);
        pass(&mut bench, 3);
        assert_eq!((state(&bench), outages(&bench)), ("up", 0));
    }
}

#[test]
fn a_peering_counts_each_direction_over_all_its_sessions_and_restarts() {
    let mut bench = Bench::new(CONFEDERATION);
    for round in 1..=3 {
        let mut tcp = from_outsider().connect(&mut bench, 40000 + round);
        bench.feed(["64496", "64496 {1}"].map(|path| tcp.send(0, &update(path).bytes())));
        bench.feed([tcp.send(1, &update("64500").bytes()), tcp.segment(0, FIN | ACK, &[])]);
        match round {
            1 => bench.idle(1000),
            2 => bench.stop_and_start(CONFEDERATION),
            _ => {}
        }
        let report = bench.peerings().remove(0);
        let counts = [report.updates, report.src_updates, report.dst_updates, report.findings];
        assert_eq!(counts, [3, 2, 1, 2].map(|count| count * u64::from(round)));
    }
}

#[test]
fn a_crash_keeps_the_counts_up_to_the_last_checkpoint() {
    let (mut bench, mut tcp) = from_outsider().start();
    bench.save();
    bench.feed([tcp.send(0, &update("64496").bytes())]);
    bench.engine.note_drift(crate::engine::saved::Drift::Some);
    bench.restart(CONFEDERATION);
    assert_eq!(bench.peerings()[0].src_updates, 1);
}

#[test]
fn on_a_router_an_internal_neighbours_shutdown_is_not_our_own() {
    for (side, expected) in [(0, 1), (1, 0)] {
        let mut bench = Bench::new(CONFEDERATION);
        bench.run_on("192.0.2.2");
        let mut tcp = internal().connect(&mut bench, 40000);
        bench.feed([tcp.send(side, &message(3, &[6, 2]))]);
        pass(&mut bench, 25);
        assert_eq!(outages(&bench), expected);
    }
}

#[test]
fn a_peering_that_comes_back_while_it_is_being_listed_is_not_unseen() {
    let (mut bench, mut tcp) = to_outsider().start();
    let listed = bench.engine.peering_list().grouped();
    bench.feed([tcp.segment(0, FIN | ACK, &[])]);
    to_outsider().connect(&mut bench, 40001);
    assert_eq!(bench.engine.peering(&listed[0]).unwrap().report.standing.state.name(), "up");
}

#[test]
fn unheard_sockets_are_peerings_of_one_router_and_one_that_goes_is_down_until_it_returns() {
    let mut bench = Bench::new("asn = 64500");
    let socket = |port: u16, link: &str| {
        (
            [format!("[fe80::1]:{port}"), "[fe80::2]:179".to_owned()].map(|end| end.parse().unwrap()),
            Some(Interface::new(link)),
        )
    };
    for (sockets, expected) in [
        (vec![socket(1001, "swp1"), socket(1002, "swp2")], &["swp1 unseen", "swp2 unseen"][..]),
        (vec![socket(1001, "swp1")], &["swp1 unseen", "swp2 down"]),
        (vec![socket(1001, "swp1"), socket(1003, "swp2")], &["swp1 unseen"]),
    ] {
        bench.engine.check_peerings(Some(&sockets.into_iter().collect()), |_| false);
        let (routers, peerings) = place_routers(bench.engine.unheard_peerings(), bench.engine.settings(), true);
        let states =
            peerings.iter().map(|one| format!("{} {}", one.seen_on.as_ref().unwrap(), one.standing.state.name()));
        assert_eq!(states.collect::<Vec<_>>(), expected);
        assert_eq!((routers.len(), outages(&bench)), (1 + peerings.len(), 0));
    }
}
