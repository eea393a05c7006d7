//! Faults across the sessions of one router: where they came in, and when they are gone.

use crate::engine::testing::*;
use crate::records::Resolution::{Configuration, Fixed, Silence};

const NO_EXPORT: u32 = 0xffff_ff01;
const TABLES: &str = "asn = 64500\nroutes = true\n";

/// The router 192.0.2.2 in AS 64500. It is side 1 of a session with each neighbour.
fn router(settings: &str, neighbours: impl IntoIterator<Item = u32>) -> (Bench, Vec<Tcp>) {
    let mut bench = Bench::new(settings);
    let connect = |(asn, number): (u32, u32)| {
        let mut tcp =
            Tcp::new(&format!("{}:40000", std::net::Ipv4Addr::from_bits(0x0a00_0001 + number)), "192.0.2.2:179");
        bench.feed(tcp.establish([asn, 64500]));
        tcp
    };
    let sessions = neighbours.into_iter().zip(0..).map(connect).collect();
    (bench, sessions)
}

fn send_to_all(bench: &mut Bench, sessions: &mut [Tcp], update: &Update) {
    bench.feed(sessions.iter_mut().map(|tcp| tcp.send(1, &update.bytes())));
}

fn passed_on(neighbours: u32) -> (Bench, Vec<Tcp>) {
    let (mut bench, mut sessions) = router("asn = 64500", 700..=700 + neighbours);
    bench.feed([sessions[0].send(0, &update("700 {1,2}").bytes())]);
    send_to_all(&mut bench, &mut sessions[1..], &update("64500 700 {1,2}"));
    (bench, sessions)
}

fn paged(bench: &Bench) -> Vec<(String, u64)> {
    let roots = bench.engine.firing().into_iter().filter(|alert| !alert.is_derived());
    roots.map(|alert| (alert.ends().unwrap().src.to_string(), alert.passed_on_to)).collect()
}

#[test]
fn a_set_that_is_passed_on_is_one_page_that_names_where_it_came_in() {
    for neighbours in [3, 9, 90] {
        let (mut bench, _) = passed_on(neighbours);
        for _ in 0..2 {
            assert_eq!(paged(&bench), [("10.0.0.1".to_owned(), u64::from(neighbours))]);
            assert_eq!(bench.engine.firing()[1].derived_from[0].src, address("10.0.0.1"));
            bench.restart("asn = 64500");
        }
    }
}

#[test]
fn a_fault_is_traced_through_two_routers_whatever_the_order_that_we_see_it_in() {
    let (mut bench, mut sessions) = router("asn = 64500", [700, 64500]);
    let mut onward = Tcp::new("10.0.0.2:40001", "10.9.9.9:179");
    bench.feed(onward.establish([64500, 900]));
    bench.feed([
        onward.send(0, &update("64500 700 {1}").bytes()),
        sessions[1].send(1, &update("700 {1}").local_pref(1).bytes()),
    ]);
    bench.feed([sessions[0].send(0, &update("700 {1}").bytes())]);
    for _ in 0..2 {
        bench.idle(200);
        assert_eq!(paged(&bench), [("10.0.0.1".to_owned(), 2)]);
        bench.restart("asn = 64500");
    }
}

#[test]
fn a_silence_where_a_fault_comes_in_covers_what_derives_from_it_and_no_more() {
    let (mut bench, mut sessions) = passed_on(9);
    bench.changes();
    bench.reload("asn = 64500\n[[silence]]\npeer = '10.0.0.1'");
    assert_eq!(bench.changes(), [Some(Silence); 10]);
    send_to_all(&mut bench, &mut sessions[1..], &update("64500 700 {1,2}"));
    assert!(bench.findings().is_empty());
    bench.feed([sessions[1].send(1, &update("64500 {700,3}").bytes())]);
    assert_eq!(paged(&bench), [("192.0.2.2".to_owned(), 0)]);
}

#[test]
fn a_router_that_goes_on_sending_what_no_longer_comes_in_is_paged_itself() {
    let (mut bench, mut sessions) = passed_on(1);
    bench.feed([sessions[0].send(0, &update("700").bytes())]);
    bench.idle(60);
    assert_eq!(paged(&bench), []);
    bench.idle(100);
    assert_eq!(paged(&bench), [("192.0.2.2".to_owned(), 0)]);
}

fn exported(neighbours: u32) -> (Bench, Vec<Tcp>) {
    let (mut bench, mut sessions) = router(TABLES, 700..=700 + neighbours);
    bench.feed([sessions[0].send(0, &update("700").community(NO_EXPORT).bytes())]);
    send_to_all(&mut bench, &mut sessions[1..], &update("64500 700"));
    bench.idle(3);
    (bench, sessions)
}

#[test]
fn a_cross_session_alert_does_not_flap_when_its_route_is_sent_again() {
    let (mut bench, mut sessions) = exported(1);
    for again in [update("64500 700"), update("64500 700").med(5)] {
        send_to_all(&mut bench, &mut sessions[1..], &again);
        bench.idle(3);
    }
    assert_eq!(bench.changes(), [None]);
    bench.restart(TABLES);
    send_to_all(&mut bench, &mut sessions[1..], &update("64500 700").med(5));
    bench.idle(3);
    assert!(bench.engine.firing()[0].message.contains("from 10.0.0.1 with NO_EXPORT"));
}

#[test]
fn a_fix_on_the_input_side_resolves_it_at_any_size() {
    for neighbours in [1, 640] {
        let (mut bench, mut sessions) = exported(neighbours);
        assert_eq!(bench.changes().len() as u32, neighbours);
        bench.feed([sessions[0].send(0, &update("700").bytes())]);
        bench.idle(3);
        assert_eq!(bench.changes(), vec![Some(Fixed); neighbours as usize]);
    }
}

#[test]
fn an_aggregate_follows_its_parts() {
    let (mut bench, mut sessions) = router(TABLES, [700]);
    bench.feed([sessions[0].send(1, &update("64500").prefixes(&["10.0.0.0/8"]).aggregator(64500).bytes())]);
    for (part, change) in
        [(update("700").prefixes(&["10.1.0.0/16"]), None), (end_of_rib().withdraw(&["10.1.0.0/16"]), Some(Fixed))]
    {
        bench.idle(5);
        bench.feed([sessions[0].send(0, &part.bytes())]);
        bench.idle(6);
        assert_eq!(bench.changes(), [change]);
    }
}

#[test]
fn an_oscillation_is_seen_towards_any_number_of_clients() {
    let (mut bench, mut clients) = router(TABLES, [64500; 160]);
    for (path, med) in [("10 100", 10), ("6 100", 1)].repeat(3) {
        send_to_all(&mut bench, &mut clients, &update(path).local_pref(100).med(med));
    }
    assert_eq!(rules(&bench.finish()), ["med-oscillation"; 160]);
}

#[test]
fn trouble_on_other_routers_hides_nothing() {
    let (mut bench, mut sessions) = router(TABLES, [700, 900]);
    for number in 0..70 {
        let mut other = Tcp::new(&format!("172.16.0.{number}:40000"), &format!("172.16.1.{number}:179"));
        bench.feed(other.establish([1, 2]));
        other.next[0] += 100;
        bench.feed([other.send(0, &keepalive())]);
    }
    let prefixes: Vec<u8> = (0..900_u32).flat_map(|number| (0x1801_0000 + number).to_be_bytes()).collect();
    bench.feed([sessions[0].send(0, &update("700").community(NO_EXPORT).raw_nlri(&prefixes).bytes())]);
    // So many wait that most are checked early.
    bench.feed([0; 300].map(|_| sessions[1].send(1, &update("64500 700").raw_nlri(&prefixes).bytes())));
    assert_eq!((bench.finish().len(), bench.engine.summary().unchecked), (300, 0));
}

#[test]
fn a_fault_that_comes_in_twice_is_traced_to_the_link_that_still_brings_it() {
    let (mut bench, mut sessions) = router("asn = 64500", [700, 700, 900]);
    bench.feed([0, 1].map(|link| sessions[link].send(0, &update("700 {1}").bytes())));
    send_to_all(&mut bench, &mut sessions[2..], &update("64500 700 {1}"));
    bench.feed([sessions[0].segment(0, FIN | ACK, &[])]);
    bench.idle(400);
    assert_eq!(paged(&bench), [("10.0.0.2".to_owned(), 1)]);
}

#[test]
fn a_route_that_no_longer_comes_in_loses_its_cover_although_others_still_do() {
    for settings in ["asn = 64500", "asn = 64500\n[[silence]]\npeer = '10.0.0.1'"] {
        let (mut bench, mut sessions) = passed_on(1);
        bench.reload(settings);
        bench.feed(
            [update("700 {1}").prefixes(&["10.0.0.0/8"]), update("700")]
                .map(|update| sessions[0].send(0, &update.bytes())),
        );
        bench.idle(140);
        assert!(paged(&bench).contains(&("192.0.2.2".to_owned(), 0)));
    }
}

#[test]
fn the_right_source_is_found_among_many_routes_to_one_prefix() {
    let (mut bench, mut sessions) = router(TABLES, 700..800);
    let route = |asn: usize| update(&format!("{asn} {{1}}")).community(NO_EXPORT);
    send_to_all(&mut bench, &mut sessions[..1], &update("64500 790 {1}"));
    bench.feed(sessions.iter_mut().zip(700..).map(|(tcp, asn)| tcp.send(0, &route(asn).bytes())));
    send_to_all(&mut bench, &mut sessions[1..50], &update("64500 790 {1}"));
    bench.idle(5);
    let firing = bench.engine.firing();
    assert_eq!(firing.iter().filter(|alert| alert.message.contains("from 10.0.0.91 with NO_EXPORT")).count(), 50);
    assert!(paged(&bench).contains(&("10.0.0.91".to_owned(), 50)));
    bench.feed([sessions[99].send(0, &update("790 {1}").bytes())]);
    bench.idle(5);
    assert!(bench.engine.firing().iter().all(|alert| alert.rule == "as-set"));
}

#[test]
fn no_export_that_is_added_to_a_route_already_sent_fires_once_the_router_has_had_time() {
    let (mut bench, mut sessions) = exported(1);
    for (input, expected) in [(update("700"), 0), (update("700").community(NO_EXPORT), 1)] {
        bench.feed([sessions[0].send(0, &input.bytes())]);
        for _ in 0..12 {
            bench.feed(sessions.iter_mut().map(|tcp| tcp.send(0, &keepalive())));
            bench.idle(30);
        }
        assert_eq!(bench.counts().len(), expected);
    }
    bench.feed([sessions[0].segment(0, FIN | ACK, &[])]);
    bench.idle(400);
    assert!(bench.counts().is_empty());
}

#[test]
fn a_reload_judges_the_cross_session_rules_again() {
    let (mut bench, _) = exported(1);
    bench.reload(&format!("{TABLES}[rules]\nno-export-propagated = 'off'"));
    bench.reload(TABLES);
    assert_eq!(bench.changes(), [None, Some(Configuration), None]);

    let clients = |client: u8| format!("{TABLES}[[router]]\naddresses = '192.0.2.2'\nclients = ['10.0.0.{client}']");
    let (mut bench, mut sessions) = router(&clients(9), [64500; 2]);
    let route = update("700").local_pref(100);
    bench.feed([
        sessions[0].send(0, &route.bytes()),
        sessions[1].send(1, &route.originator("10.0.0.1").clusters(&["192.0.2.2"]).bytes()),
    ]);
    bench.idle(3);
    for client in [1, 9, 2] {
        bench.reload(&clients(client));
    }
    assert_eq!(bench.changes(), [None, Some(Configuration)].repeat(2));
}

#[test]
fn an_input_that_comes_last_is_traced_among_many() {
    let (mut bench, mut sessions) = router("asn = 64500", 700..800);
    send_to_all(&mut bench, &mut sessions[..50], &update("64500 799 {1}"));
    for (tcp, asn) in sessions.iter_mut().zip(700..) {
        bench.feed([tcp.send(0, &update(&format!("{asn} {{1}}")).bytes())]);
        bench.wait(500);
    }
    bench.idle(2);
    assert!(paged(&bench).contains(&("10.0.0.100".to_owned(), 50)));
}
