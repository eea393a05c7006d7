//! Tables through the filter, the snapshot and the comparison.

use bgp_inspect_engine::engine::testing::*;
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::describe::communities;

use super::diff::{Comparison, pair};
use super::snapshot::{Contents, Error, Reader, is_snapshot, table_bytes};
use super::{TableFilter, Way, listings};
use crate::show::Peer;

const SETTINGS: &str = "asn = 64500\nroutes = true";

fn outward() -> Wire {
    Wire::new(SETTINGS, 64500, 700)
}

fn tables(wire: &Wire, messages: &[Vec<u8>], filter: TableFilter) -> Vec<Listing> {
    let (mut bench, mut tcp) = wire.start();
    bench.feed(messages.iter().chain([&ends_of_rib()]).map(|message| tcp.send(0, message)));
    bench.finish();
    listings(bench.tables(), filter).collect()
}

fn sent(wire: &Wire, updates: &[Update]) -> Listing {
    let messages: Vec<_> = updates.iter().map(Update::bytes).collect();
    tables(wire, &messages, TableFilter { way: Some(Way::Sent), ..TableFilter::default() }).remove(0)
}

fn differences(before: Listing, after: Listing) -> Vec<String> {
    let comparison = Comparison::new([Some(before), Some(after)]);
    comparison
        .changes()
        .map(|change| format!("{:?} {}", change.difference, change.what).trim_end().to_owned())
        .collect()
}

fn snapshot(tables: &[Listing]) -> Vec<u8> {
    let contents = Contents { time: Time(0), filters: Vec::new(), tables: tables.len() };
    [contents.bytes()].into_iter().chain(tables.iter().map(|table| table_bytes(table, Time(0)))).flatten().collect()
}

fn read(bytes: &[u8]) -> Result<Vec<Listing>, Error> {
    Reader::new(bytes)?.collect()
}

#[test]
fn each_change_has_its_words() {
    let route = || update("64500 5 6").community(1);
    for (after, expected) in [
        (route().path("64500 64500 5 6"), "gained a prepend of AS64500"),
        (route().path("64500 7 6"), "went through AS7 in place of AS5"),
        (route().path("64500 5 7"), "changed origin from AS6 to AS7"),
        (route().med(10), "gained MED 10"),
        (route().attribute(0x40, 1, &[9]), "changed ORIGIN from igp to the malformed 9"),
        (route().next_hop("192.0.2.9"), "changed next hop from 192.0.2.1 to 192.0.2.9"),
        (update("64500 5 6").community(0xffff_ff01), "gained the community no-export, lost the community 0:1"),
        (route().attribute(0xc0, 99, &[1]), "gained attribute 99 0x01"),
    ] {
        assert_eq!(
            differences(sent(&outward(), &[route()]), sent(&outward(), &[after])),
            [format!("Changed {expected}")]
        );
    }
    let other = route().prefixes(&["11.0.0.0/8"]);
    assert_eq!(differences(sent(&outward(), &[route()]), sent(&outward(), &[other])), ["Gained", "Lost"]);
}

#[test]
fn another_encoding_and_new_path_ids_are_no_change() {
    let tagged = |tags: [u32; 2]| update("64500 70000").attribute(0xc0, 8, &tags.map(u32::to_be_bytes).concat());
    let narrow = tagged([1, 2]).path("64500 23456").width(2).as4_path("64500 70000");
    let in_reach = tagged([1, 2]).prefixes(&[]).without(3).reach(1, 1, &[192, 0, 2, 1], &prefix("198.51.100.0/24"));
    for (wire, update) in [
        (outward(), tagged([2, 1])),
        (outward().two_octet(), narrow),
        (outward(), in_reach),
        (outward().add_path(), tagged([1, 2]).path_id(7)),
    ] {
        assert_eq!(differences(sent(&outward(), &[tagged([1, 2])]), sent(&wire, &[update])), [""; 0]);
    }
    let paths = |paths: &[(u32, u32)]| {
        sent(
            &outward().add_path(),
            &paths.iter().map(|(id, med)| update("64500").med(*med).path_id(*id)).collect::<Vec<_>>(),
        )
    };
    assert_eq!(differences(paths(&[(1, 10), (2, 20)]), paths(&[(3, 20), (4, 10)])), [""; 0]);
    assert_eq!(differences(paths(&[(1, 10), (2, 20)]), paths(&[(3, 20)])), ["Changed lost a path"]);
}

#[test]
fn what_an_incomplete_table_lacks_is_not_lost() {
    let late =
        sent(&outward().joined_late().with("router = { addresses = '192.0.2.1', asn = 64500 }"), &[update("64500")]);
    let comparison =
        Comparison::new([Some(sent(&outward(), &[update("64500").prefixes(&["11.0.0.0/8"])])), Some(late)]);
    assert_eq!(comparison.doubts(), ["the table after is incomplete, as it was not seen from its OPEN, or has a gap"]);
    assert_eq!(comparison.changes().map(|change| change.prefix.to_string()).collect::<Vec<_>>(), ["198.51.100.0/24"]);
}

#[test]
fn each_filter_matches_by_value() {
    let messages =
        [update("64500 5").community(0xffff_029a), update("64500 6").prefixes(&["11.0.0.0/8", "11.1.0.0/16"])]
            .map(|update| update.bytes());
    let all = TableFilter::default;
    let peer = |text| vec![Peer::parse(text).unwrap()];
    for (filter, expected) in [
        (all(), &[3, 0][..]),
        (TableFilter { way: Some(Way::Received), peers: peer("192.0.2.2"), ..all() }, &[0]),
        (TableFilter { way: Some(Way::Sent), peers: peer("192.0.2.1"), ..all() }, &[3]),
        (TableFilter { peers: peer("192.0.2.3"), ..all() }, &[]),
        (TableFilter { prefixes: vec!["11.0.0.0/9".parse().unwrap()], ..all() }, &[1, 0]),
        (TableFilter { prefixes: vec!["11.1.0.1/32".parse().unwrap()], ..all() }, &[2, 0]),
        (TableFilter { asns: vec![bgp_inspect_wire::Asn(6)], ..all() }, &[2, 0]),
        (TableFilter { communities: vec![communities::parse("65535:666").unwrap()], ..all() }, &[1, 0]),
    ] {
        let sizes: Vec<_> =
            tables(&outward(), &messages, filter.clone()).iter().map(|listing| listing.table.routes).collect();
        assert_eq!(sizes, expected, "{filter:?}");
    }
    assert!(["70000:1", "64500", "blackhol", ""].iter().all(|text| communities::parse(text).is_err()));
}

#[test]
fn bmp_gives_what_was_received_and_what_was_accepted() {
    let (mut bench, peer) = (Bench::new(SETTINGS), bmp_peer(700, 64500));
    let messages =
        [peer.up(), peer.routes(&update("700")), peer.routes(&end_of_rib()), peer.post_policy().routes(&end_of_rib())];
    bench.connect_router("Junos", &messages);
    let sizes = |way| {
        listings(bench.tables(), TableFilter { way: Some(way), ..TableFilter::default() })
            .map(|one| one.table.routes)
            .collect::<Vec<_>>()
    };
    assert_eq!([Way::Received, Way::Accepted, Way::Sent].map(sizes), [vec![1], vec![0], vec![]]);
}

#[test]
fn a_snapshot_gives_back_any_table() {
    let mut routes = 0;
    for seed in 0..60 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (wire, width) = if seed % 3 == 0 { (outward().two_octet(), 2) } else { (outward(), 4) };
        let messages = [random_messages(rng, 40, width, true), table(64500, 3, 900, |_| None)].concat();
        let written = tables(&wire.family(2, 1), &messages, TableFilter::default());
        let read = read(&snapshot(&written)).unwrap();
        let list =
            |listings: &[Listing]| serde_json::json!(listings.iter().map(|listing| &listing.table).collect::<Vec<_>>());
        assert_eq!(list(&read), list(&written));
        routes += read.iter().map(|listing| listing.routes.len()).sum::<usize>();
        let complete = |mut listing: Listing| {
            listing.table.complete = true;
            Ok::<_, Error>(listing)
        };
        for versions in pair(written.into_iter().map(complete), read.into_iter().map(complete)) {
            assert_eq!(
                Comparison::new(versions.unwrap()).changes().map(|change| change.what).next(),
                None,
                "seed {seed}"
            );
        }
    }
    assert!(routes > 10_000);
}

#[test]
fn no_cut_and_no_changed_byte_gives_other_routes() {
    let written = tables(&outward(), &[update("64500").bytes()], TableFilter::default());
    let bytes = snapshot(&written);
    assert!(is_snapshot(&bytes) && !is_snapshot(&bgp4mp(1, 700, &keepalive())));
    assert!(read(&[&bytes[..], &[0]].concat()).is_err());
    for place in 0..bytes.len() {
        assert!(matches!(read(&bytes[..place]), Err(Error::CutShort)), "{place}");
        let mut damaged = bytes.clone();
        damaged[place] ^= 1;
        assert!(!read(&damaged).is_ok_and(|read| snapshot(&read) != bytes), "{place}");
    }
}
