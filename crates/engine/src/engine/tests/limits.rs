//! Each limit is counted when it is reached, and the sessions that matter go on being judged.

use crate::engine::testing::*;

fn reached(bench: &Bench) -> Vec<String> {
    bench.engine.summary().limits.into_keys().collect()
}

fn forged(number: u32) -> Tcp {
    Tcp::new(&format!("{}:1025", std::net::Ipv4Addr::from_bits(0x0a00_0000 + number)), "192.0.2.2:179")
}

#[test]
fn a_flood_of_connections_displaces_only_itself() {
    let greeting = [open(1, "10.0.0.1").bytes(), keepalive()].concat();
    for payload in [&[][..], &[0x55; 30], &greeting] {
        let (mut bench, mut tcp) = to_outsider().with("[limits]\nconnections = 64").start();
        bench.feed(
            (0..2000).map(|number| forged(number).segment(0, if payload.is_empty() { SYN } else { ACK }, payload)),
        );
        let mut newcomer = Tcp::v4(40001);
        bench.feed(newcomer.establish([64500, 64496]));
        bench.feed([&mut tcp, &mut newcomer].map(|tcp| tcp.send(0, &update("(65002)").bytes())));
        assert_eq!(rules(&bench.finish()), ["confed-segment-external"; 2]);
        assert_eq!(reached(&bench), ["connections"]);
    }
}

#[test]
fn out_of_order_bytes_are_bounded_for_one_stream_and_for_all() {
    let filler = update("64496").attribute(0xc0, 200, &[7; 3900]).bytes().repeat(15);
    let (mut bench, mut tcp) = from_outsider().start();
    tcp.next[0] += 100;
    bench.feed((0..150).map(|_| tcp.send(0, &filler)));
    assert_eq!((reached(&bench), bench.engine.summary().messages.update), (vec!["out-of-order".to_owned()], 2250));

    let mut bench = Bench::new(CONFEDERATION);
    let half_a_message = &message(2, &vec![0; 65000])[..64000];
    for number in 0..2500 {
        let mut tcp = forged(number);
        bench.feed([tcp.segment(0, SYN, &[]), tcp.send(0, half_a_message)]);
    }
    assert!(reached(&bench) == ["buffers"] && bench.engine.connections.is_within_its_memory());
}

#[test]
fn held_messages_are_bounded() {
    let (mut bench, mut tcp) = unconfigured(0, 0).joined_late().start();
    bench.feed((0..1500).map(|_| tcp.send(0, &update("197000 197378 200000").bytes())));
    assert!(reached(&bench) == ["held"] && bench.engine.summary().held <= 1024);
}

#[test]
fn alerts_are_bounded_and_findings_go_on() {
    let mut bench = Bench::new("");
    for number in 0..10_010 {
        let mut tcp = forged(number);
        bench.feed([tcp.segment(0, SYN, &[]), tcp.send(0, &update("7 {200000}").bytes())]);
    }
    assert_eq!(
        (bench.finish().len(), bench.engine.firing().len(), reached(&bench)),
        (10_010, 10_000, vec!["alerts".to_owned()])
    );
    bench.reload("[[silence]]\npeer = '10.0.0.0/24'");
    assert_eq!(bench.engine.firing().len(), 10_010 - 256, "those that waited fire once there is room");
}

#[test]
fn at_the_limits_of_route_state_the_single_message_rules_go_on() {
    let (mut bench, mut tcp) = from_outsider().with("routes = true\n[limits]\nviolations = 10\nroutes = 20").start();
    bench.feed(table(64496, 50, 1, |_| Some("64496 {1}")).iter().map(|message| tcp.send(0, message)));
    assert_eq!((bench.finish().len(), reached(&bench)), (50, vec!["routes".to_owned(), "violations".to_owned()]));
    let alert = &bench.engine.firing()[0];
    assert_eq!((alert.prefixes, alert.exact), (10, false));
    assert_eq!(bench.tables().overview().faults_only, 1);
}

#[test]
fn sessions_that_come_and_go_leave_nothing_behind() {
    let mut bench = Bench::new("asn = 64500\nroutes = true\n[limits]\nconnections = 50");
    for number in 0..2000 {
        let mut tcp = forged(number);
        bench.feed(tcp.establish([700, 64500]));
        bench.feed([tcp.send(0, &update("700 {1}").bytes()), tcp.segment(0, FIN | ACK, &[])]);
    }
    assert!(bench.engine.sessions.peers.sessions().count() <= 50);
    bench.idle(700);
    bench.save();
    assert_eq!((bench.engine.sessions.peers.sessions().count(), bench.stored_routes()), (0, 0));
    assert!(bench.engine.sessions.pipeline.rib.is_empty() && bench.engine.sessions.pipeline.inspections.is_empty());
}

#[test]
fn a_history_that_has_no_room_pauses_the_cross_session_rules_and_says_so() {
    let (mut bench, mut inbound) = Wire::new("asn = 64500\nroutes = true\n[limits]\nhistory = 10", 700, 64500).start();
    let mut outbound = Tcp::new("192.0.2.2:40001", "192.0.2.3:179");
    bench.feed(outbound.establish([64500, 900]));
    bench.feed([update("700"), update("700").community(0xffff_ff01)].map(|update| inbound.send(0, &update.bytes())));
    bench.feed((0..20).map(|med| inbound.send(0, &update("700").prefixes(&["10.0.0.0/8"]).med(med).bytes())));
    bench.feed([outbound.send(0, &update("64500 700").bytes())]);
    assert_eq!(
        (bench.finish().len(), reached(&bench), bench.engine.summary().unchecked),
        (0, vec!["history".to_owned()], 1)
    );
}

#[test]
fn a_retransmission_that_comes_after_too_many_changes_is_counted_and_not_applied() {
    let (mut bench, mut tcp) = from_outsider().start();
    let late = tcp.send(0, &update("64496 {1}").bytes());
    bench.feed(table(64496, 50, 100, |_| None).iter().map(|message| tcp.send(0, message)));
    bench.idle(10);
    bench.feed([late]);
    assert_eq!(rules(&bench.finish()), ["as-set"]);
    assert_eq!((bench.engine.summary().unapplied, bench.engine.summary().standing_violations), (1, 0));
}
