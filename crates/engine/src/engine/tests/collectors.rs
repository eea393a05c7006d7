//! MRT: who the collector is, and which of its peers a record is about.

use bgp_inspect_capture::{Ports, Progress, Timeline};

use crate::engine::testing::*;
use crate::records::Outcome;
use crate::replay::Replay;

const PREFIX: &str = "198.51.100.0/24";

fn read(settings: &str, records: &[Vec<u8>]) -> Bench {
    let mut bench = Bench::new(&format!("routes = true\n{settings}"));
    let mut replay = Replay::new(Timeline::from_bytes(records.concat(), Ports::default()).unwrap());
    while replay.step(&mut bench.engine).unwrap() != Progress::Done {}
    bench.engine.finish();
    bench
}

fn outcomes(records: &[Vec<u8>]) -> Vec<Outcome> {
    read("asn = 64500", records).impact().iter().map(|impact| impact.outcome).collect()
}

fn record(peer: &str, local: &str, interface: u8, asn: u32, message: &[u8]) -> Vec<u8> {
    let (numbers, afi) = ([asn, 64500].map(u32::to_be_bytes).concat(), 1 + u8::from(peer.contains(':')));
    mrt(
        16,
        4,
        &[numbers, vec![0, interface, 0, afi], octets(address(peer)), octets(address(local)), message.to_vec()]
            .concat(),
    )
}

#[test]
fn the_collector_is_one_router_whatever_its_addresses_and_the_order_of_records() {
    let dump = table_dump(&[700], &[(PREFIX, vec![(0, update("700 {1}"))])]);
    for (peer, local) in [("192.0.2.9", "192.0.2.200"), ("2001:db8::9", "2001:db8::2"), ("fe80::9", "fe80::2")] {
        let clean = record(peer, local, 0, 800, &update("800").bytes());
        assert_eq!(outcomes(&[dump.clone(), clean.clone()]), [Outcome::OtherPath]);
        assert_eq!(outcomes(&[clean, dump.clone()]), [Outcome::OtherPath]);
    }
}

#[test]
fn a_message_that_is_longer_than_its_record_still_shows_the_collectors_address() {
    let whole = update("700").bytes();
    let cut = record("192.0.2.1", "192.0.2.200", 0, 700, &whole[..whole.len() - 1]);
    let bench = read("asn = 64500", &[cut, table_dump(&[700], &[(PREFIX, vec![(0, update("700 {1}"))])])]);
    assert_eq!(bench.engine.firing()[0].ends().unwrap().dst, address("192.0.2.200"));
}

#[test]
fn dumps_and_updates_are_one_table_for_a_peer() {
    let dump = |path: &str| table_dump(&[700], &[(PREFIX, vec![(0, update(path))])]);
    let withdrawal = record("192.0.2.1", "10.0.0.1", 0, 700, &end_of_rib().withdraw(&[PREFIX]).bytes());
    let other = record("192.0.2.1", "10.0.0.1", 0, 700, &update("700 {1}").prefixes(&["10.0.0.0/8"]).bytes());
    assert_eq!(outcomes(&[dump("700 {1}"), withdrawal]), []);
    assert_eq!(outcomes(&[other, dump("700")]), []);
    assert_eq!(outcomes(&[dump("700 {1}"), dump("700")]), []);
}

#[test]
fn link_local_peers_differ_by_interface_or_else_by_as() {
    for (interfaces, second) in [([3, 4], 700), ([0, 0], 800)] {
        let faulty = record("fe80::1", "fe80::2", interfaces[0], 700, &update("700 {1}").bytes());
        let clean = record("fe80::1", "fe80::2", interfaces[1], second, &update(&second.to_string()).bytes());
        assert_eq!(outcomes(&[faulty.clone(), clean]), [Outcome::OtherPath]);
        let interface = read("", &[faulty]).findings().remove(0).ends.interface;
        assert_eq!(interface.as_deref(), (interfaces[0] != 0).then_some("3"));
    }
}

#[test]
fn a_dump_is_judged_from_where_its_collector_stands() {
    let found = |peers: &[u32], path: &str| {
        rules(&read(CONFEDERATION, &[table_dump(peers, &[(PREFIX, vec![(0, update(path))])])]).findings())
    };
    assert_eq!(found(&[64500], "(65001) 64500 700"), ["confed-segment-external"]);
    assert_eq!(found(&[65002, 700], "(65002) 700"), ["confed-boundary-unknown"], "it is in one member AS or another");
    assert!(found(&[700, 64500], "700 64500").is_empty(), "an outsider has no loop in a path through us");
}

#[test]
fn a_refused_second_connection_leaves_the_recorded_session_alone() {
    let from_peer = |message: &[u8]| bgp4mp(1, 700, message);
    let greeting = from_peer(&open(700, "192.0.2.1").bytes());
    let session = [greeting.clone(), from_peer(&keepalive()), from_peer(&update("700 {1}").bytes())].concat();
    assert_eq!(outcomes(&[session.clone(), greeting.clone(), from_peer(&message(3, &[6, 7]))]), [Outcome::Lost]);
    assert_eq!(outcomes(&[session, greeting, from_peer(&keepalive()), from_peer(&end_of_rib().bytes())]), []);
}

#[test]
fn a_later_dump_in_the_old_format_replaces_an_earlier_one() {
    let entry = |seconds: u32, network: u8| {
        let attributes = sized(&update("700 {1}").width(2).attribute_bytes());
        let body = [&[0, 0, 0, 0, network, 0, 0, 0, 8, 1, 0, 0, 0, 0, 192, 0, 2, 1, 2, 188][..], &attributes].concat();
        [&(START + seconds).to_be_bytes()[..], &mrt(12, 1, &body)[4..]].concat()
    };
    assert_eq!(outcomes(&[entry(0, 10), entry(5, 11)]).len(), 2);
    assert_eq!(outcomes(&[entry(0, 10), entry(7200, 11)]).len(), 1);
}
