//! The causes that only the packets show, each beside what looks like it and is not.

use bgp_inspect_ebpf::maps::SIGNED;

use crate::engine::testing::*;

/// The latest event's kind, cause and message.
fn latest(bench: &Bench) -> String {
    let change = bench.engine.peerings().changes.after(0).last();
    change.map_or(String::new(), |change| format!("{:?} {:?}: {}", change.event, change.cause, change.message))
}

#[track_caller]
fn says(bench: &Bench, words: &[&str]) {
    assert!(words.iter().all(|words| latest(bench).contains(words)), "{}", latest(bench));
}

fn state(bench: &Bench) -> (&'static str, usize) {
    (bench.peerings()[0].standing.state.name(), bench.engine.peerings().outages(bench.now).count())
}

/// A SYN and its answer, both sent again after these pauses.
fn handshake(pauses: &[u64], change: impl Fn(&mut [Packet; 2])) -> Bench {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
    let mut packets = [tcp.segment(0, SYN, &[]), tcp.segment(1, SYN | ACK, &[])];
    change(&mut packets);
    for pause in pauses {
        bench.idle(*pause);
        bench.feed(packets.clone());
    }
    bench.idle(10);
    bench
}

#[test]
fn answers_that_are_never_acknowledged_are_a_failure_and_copies_of_one_are_not() {
    says(&handshake(&[0, 1, 2], |_| {}), &["Failing Some(Unacknowledged)", "way back to 192.0.2.1"]);
    says(
        &handshake(&[0, 1, 2], |[syn, _]| syn.flags |= SIGNED & 0x20),
        &["192.0.2.1 signs with TCP-MD5 and 192.0.2.2 does not"],
    );
    for pauses in [&[0][..], &[0, 0, 0], &[0, 1]] {
        assert_eq!(latest(&handshake(pauses, |_| {})), "");
    }
}

#[test]
fn ttl_security_at_one_end_is_named_and_a_listeners_ttl_is_not() {
    says(
        &handshake(&[0, 1, 2], |[syn, answer]| (syn.ttl, answer.ttl) = (255, 1)),
        &["TTL security (RFC 5082) on 192.0.2.1 alone"],
    );
    assert!(!latest(&handshake(&[0, 1, 2], |[syn, answer]| (syn.ttl, answer.ttl) = (1, 255))).contains("security"));
    for (code, is_named) in [([4, 0], true), ([2, 2], false)] {
        let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v6(40000));
        let opens = [(0, 64496, 1), (1, 64500, 255)];
        bench.feed(opens.map(|(side, asn, ttl)| Packet { ttl, ..tcp.send(side, &open(asn, "192.0.2.1").bytes()) }));
        bench.feed([tcp.send(1, &message(3, &code))]);
        bench.idle(10);
        assert_eq!(latest(&bench).contains("security (RFC 5082) on 2001:db8::2 alone"), is_named, "{}", latest(&bench));
    }
}

#[test]
fn ttl_security_is_named_when_it_lets_only_the_open_through() {
    for has_worked in [false, true] {
        let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v6(40000));
        let opens = [(0, 64496, 1), (1, 64500, 255)];
        bench.feed(opens.map(|(side, asn, ttl)| Packet { ttl, ..tcp.send(side, &open(asn, "192.0.2.1").bytes()) }));
        bench.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive()), tcp.send(0, &end_of_rib().bytes())]);
        bench.feed(has_worked.then(|| tcp.send(1, &end_of_rib().bytes())));
        bench.feed([tcp.send(1, &message(3, &[4, 0]))]);
        bench.idle(10);
        assert_eq!(
            latest(&bench).contains("security (RFC 5082) on 2001:db8::2 alone"),
            !has_worked,
            "{}",
            latest(&bench)
        );
    }
}

/// A large UPDATE is sent six times. In these rounds the receiver sends a KEEPALIVE: a new one, or else the last again.
fn repeated(answers: &[(u32, bool)], has_it: bool) -> (Bench, Tcp) {
    let (mut bench, mut tcp) = to_outsider().start();
    bench.feed([tcp.send(0, &update("64500").attribute(0xc0, 8, &[1; 200]).bytes())]);
    let mut answer = tcp.send(1, &keepalive());
    let large = tcp.send(0, &update("64500").attribute(0xc0, 8, &[1; 1200]).bytes());
    bench.feed([answer.clone()]);
    for round in 0..6 {
        bench.feed([large.clone()]);
        for (_, is_new) in answers.iter().filter(|(at, _)| *at == round) {
            if *is_new {
                answer = Packet { ack: if has_it { tcp.next[0] } else { large.seq }, ..tcp.send(1, &keepalive()) };
            }
            bench.feed([answer.clone()]);
        }
        bench.idle(1);
    }
    (bench, tcp)
}

#[test]
fn an_mtu_black_hole_is_told_from_a_dead_link_and_from_what_a_mirror_loses() {
    let alive = [(2, true), (4, true)];
    let (mut bench, mut tcp) = repeated(&alive, false);
    says(&bench, &["Stalled Some(Mtu)", "one segment of 1,251 bytes 6 times", "the largest of 250 bytes"]);
    assert_eq!(state(&bench), ("stalled", 1));
    bench.feed([tcp.send(1, &keepalive())]);
    assert_eq!(state(&bench), ("up", 0));

    let (mut bench, mut tcp) = repeated(&alive, false);
    let ack = tcp.next[0] - 1251;
    bench.feed([Packet { ack, ..tcp.send(1, &message(3, &[4, 0])) }]);
    says(&bench, &["Down Some(Notification)", "Hold Timer Expired", "MTU black hole"]);

    // The receiver is not seen; it is cut off too; nothing reaches it, so it repeats itself; only its ACKs are lost.
    for (answers, has_it) in
        [(&[][..], false), (&alive[..1], false), (&[(2, true), (3, false), (4, true)], false), (&alive, true)]
    {
        assert_eq!(state(&repeated(answers, has_it).0), ("up", 0), "{answers:?}");
    }
}

#[test]
fn a_sender_that_only_probes_is_stalled_and_not_silent() {
    let (mut bench, mut tcp) = to_outsider().joined_late().start();
    bench.feed([tcp.send(1, &update("64496").bytes())]);
    for _ in 0..20 {
        bench.feed([Packet { window: 0, ..tcp.send(1, &keepalive()) }, tcp.send(0, &[])]);
        bench.idle(30);
        bench.engine.check_peerings(None, |_| false);
    }
    assert_eq!(state(&bench), ("stalled", 1));
}

#[test]
fn the_connecting_ends_acknowledgement_shows_an_answer_that_was_not_seen_or_that_is_repeated_in_vain() {
    for (answers, expected) in [(0, ""), (3, "although 192.0.2.1 has acknowledged it")] {
        let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
        let [syn, answer, ack] = [tcp.segment(0, SYN, &[]), tcp.segment(1, SYN | ACK, &[]), tcp.send(0, &[])];
        bench.feed([syn]);
        for round in 0..3 {
            bench.feed([answer.clone()].into_iter().filter(|_| round < answers).chain([ack.clone()]));
            bench.idle(2);
        }
        bench.idle(10);
        assert!(
            latest(&bench).contains(expected) && latest(&bench).is_empty() == expected.is_empty(),
            "{}",
            latest(&bench)
        );
    }
}

#[test]
fn a_window_that_stays_closed_beyond_the_hold_time_is_a_stall_and_a_slow_reader_is_not() {
    for (is_reading, rounds, expected) in [(false, 5, ("stalled", 1)), (false, 3, ("up", 0)), (true, 9, ("up", 0))] {
        let (mut bench, mut tcp) = to_outsider().start();
        for _ in 0..rounds {
            bench.idle(30);
            bench.feed(is_reading.then(|| tcp.send(0, &keepalive())));
            bench.feed([Packet { window: 0, ..tcp.send(1, &keepalive()) }]);
        }
        assert_eq!(state(&bench), expected);
        assert_eq!(latest(&bench).contains("192.0.2.2 has kept its TCP window at zero for 120 s"), expected.1 == 1);
        bench.feed([tcp.send(1, &keepalive())]);
        assert_eq!(state(&bench), ("up", 0));
    }
}

#[test]
fn a_second_daemon_is_told_from_a_collision_and_from_a_restart() {
    for (rejections, is_alive, is_named) in [(4, true, true), (2, true, false), (4, false, false)] {
        let (mut bench, mut tcp) = from_outsider().start();
        for round in 1..=rejections {
            let mut second = Tcp::v4(40000 + round);
            bench.feed([second.send(0, &open(64496, "192.0.2.9").bytes()), second.send(1, &message(3, &[6, 5]))]);
            bench.feed([tcp.send(usize::from(!is_alive), &keepalive())]);
            bench.idle(5);
        }
        assert_eq!(
            (latest(&bench).contains("Connection Rejected (6/5). That is no collision"), state(&bench)),
            (is_named, ("up", 0))
        );
    }
}

#[test]
fn a_return_that_drops_the_stale_routes_says_which_bit_was_clear() {
    for (offer, words) in [
        (&[64, 6, 0x80, 120, 0, 1, 1, 0][..], "192.0.2.1 came back with its forwarding bit clear for ipv4-unicast"),
        (GRACEFUL, "restart bit clear"),
        (&[], "without graceful restart"),
        (&[64, 6, 0x80, 120, 0, 1, 1, 0x80], ""),
    ] {
        let (mut bench, mut tcp) = from_outsider().offering(GRACEFUL).start();
        for (side, path) in [(0, "64496"), (1, "64500")] {
            bench.feed([update(path), end_of_rib()].map(|update| tcp.send(side, &update.bytes())));
        }
        bench.feed([tcp.segment(0, FIN | ACK, &[])]);
        from_outsider()
            .sender_open(|open| open.capabilities.extend(offer))
            .receiver_open(|open| open.capabilities.extend(GRACEFUL))
            .connect(&mut bench, 40001);
        assert!(
            latest(&bench).contains(words) && latest(&bench).contains("came back") != words.is_empty(),
            "{}",
            latest(&bench)
        );
    }
}

#[test]
fn two_members_that_both_open_with_the_identifier_are_named() {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
    bench.feed([0, 1].map(|side| tcp.send(side, &open(64500, &format!("192.0.2.{}", side + 1)).bytes())));
    bench.feed([tcp.send(1, &message(3, &[2, 2]))]);
    bench.idle(10);
    says(&bench, &["Bad Peer AS", "both ends opened with the confederation identifier AS64500"]);
    assert!(bench.finish()[0].message.starts_with("both ends opened"));
    assert!(Wire::new("asn = 64500", 64500, 64500).findings(&[]).is_empty());
}
