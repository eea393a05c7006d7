//! BMP in raw streams and in captures.

use crate::prelude::*;

const OURS: &str = "--asn 64500 --members 65001,65002 --format json";

/// A feed of 200 routes in two views, every tenth with a set.
fn feed() -> Vec<u8> {
    let peer = bmp_peer(64496, 64500);
    let route = |number: u32| {
        update(if number.is_multiple_of(10) { "64496 {1,2}" } else { "64496 700" })
            .prefixes(&[&format!("10.{number}.0.0/16")])
    };
    let routes = (0..200)
        .flat_map(|number| [peer.routes(&route(number)), peer.post_policy().routes(&route(number).local_pref(90))]);
    let ends = [peer.routes(&end_of_rib()), peer.post_policy().routes(&end_of_rib())];
    [initiation("Junos", "edge"), peer.up()].into_iter().chain(routes).chain(ends).flatten().collect()
}

fn segments(bytes: &[u8], size: usize) -> Vec<Packet> {
    let mut tcp = Tcp::new("192.0.2.2:50000", "192.0.2.9:11019");
    [vec![tcp.segment(0, SYN, &[])], tcp.stream(0, bytes, || size), vec![tcp.segment(0, FIN | ACK, &[])]].concat()
}

fn counts(outcome: &Outcome) -> (u64, u64, u64) {
    let summary = outcome.summary();
    (count(&summary["bmp"]["route_monitoring"]), count(&summary["findings"]["as-set"]), count(&summary["gaps"]))
}

#[test]
fn every_command_reads_a_raw_stream_compressed_or_not() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&feed()).unwrap();
    for file in [feed(), gzip.finish().unwrap()] {
        let ask = |command: &str| inspect(&format!("{command} 0 {OURS}"), &[&file]);
        let scan = ask("scan");
        assert_eq!((scan.code, counts(&scan), &scan.summary()["standing_violations"]), (1, (402, 20, 0), &json!(20)));
        assert_eq!(scan.records("finding")[0]["view"], "adj-rib-in-pre-policy");
        let impacts = ask("impact").records("impact");
        assert_eq!(
            (impacts.len(), &impacts[0]["views"], &impacts[0]["complete"]),
            (20, &json!(["adj-rib-in-post-policy"]), &json!(true))
        );
        assert_eq!(ask("routes 10.1.0.0/16").records("route")[0]["candidates"][0]["local_pref"], 90);
        assert_eq!(ask("events").records("event")[0]["event"], "up");
        let views: Vec<Value> =
            ask("show").records("message").iter().take(4).map(|shown| shown["view"].clone()).collect();
        assert_eq!(views, ["peer-up", "peer-up", "adj-rib-in-pre-policy", "adj-rib-in-post-policy"]);
    }
}

#[test]
fn a_capture_is_read_whatever_tcp_did_to_it() {
    let scan = |packets: &[Packet]| inspect(&format!("scan 0 --bmp-port 11019 {OURS}"), &[&pcap(packets)]);
    for seed in 0..8 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut packets = segments(&feed(), rng.usize(7..1500));
        for _ in 0..20 {
            let at = rng.usize(2..packets.len() - 2);
            packets.swap(at, at + 1);
            packets.insert(at + 1, packets[rng.usize(..at)].clone());
        }
        assert_eq!(counts(&scan(&packets)), (402, 20, 0), "seed {seed}");
    }
    let mut lossy = segments(&feed(), 1000);
    lossy.remove(10);
    let outcome = scan(&lossy);
    let (read, sets, gaps) = counts(&outcome);
    assert!((388..394).contains(&read) && (19..=20).contains(&sets) && gaps == 1, "{read}");
    assert!(outcome.log.contains("BMP messages are missing in 1 place"));
    let (read, sets, _) = counts(&scan(&lossy[20..]));
    assert!(read > 150 && sets > 7);
}

#[test]
fn a_capture_of_bmp_says_so_and_is_never_read_as_bgp() {
    let mut tcp = Tcp::v4(40000);
    let (alone, mixed) = (segments(&feed(), 1400), [tcp.establish(OUTWARD), segments(&feed(), 1400)].concat());
    for options in ["", "--port 11019", "--bmp-port 1790"] {
        let outcome = inspect(&format!("scan 0 {OURS} {options}"), &[&pcap(&alone)]);
        outcome.fails_with("holds BMP on TCP port 11019, which was not read: add --bmp-port 11019");
        assert!(outcome.records("finding").is_empty());
    }
    assert!(inspect("scan 0", &[&pcap(&mixed)]).log.contains("--bmp-port 11019"));
}

#[test]
fn a_route_on_a_tagged_wire_and_in_bmp_is_one_finding() {
    let (mut tcp, peer, faulty) = (Tcp::v4(40000), bmp_peer(64496, 64500), update("64496 {1,2}"));
    let tagged = |packet: &Packet| ethernet(0x8100, &[&[0, 10, 8, 0][..], &packet.ip()].concat());
    let wire: Vec<_> =
        [tcp.establish([64496, 64500]), vec![tcp.send(0, &faulty.bytes())]].concat().iter().map(tagged).collect();
    let reported = segments(&[initiation("Junos", "edge"), peer.up(), peer.routes(&faulty)].concat(), 1400);
    let reported: Vec<_> = reported.iter().map(Packet::frame).collect();
    for frames in [[wire.clone(), reported.clone()], [reported, wire]] {
        let file = Pcap::default().write(frames.concat());
        let summary = inspect(&format!("scan 0 --bmp-port 11019 {OURS}"), &[&file]).summary();
        assert_eq!(
            [&summary["findings"]["as-set"], &summary["standing_violations"], &summary["bmp"]["repeats"]],
            [1, 1, 1]
        );
    }
}

#[test]
fn a_draft_damaged_or_cut_stream_says_what_was_not_read() {
    let draft = [&[4][..], &initiation("a", "b")[1..], &[4], &bmp_peer(1, 2).up()[1..]].concat();
    inspect("scan 0", &[&draft]).fails_with("2 BMP messages of version 4 went unread");
    inspect("scan 0", &[&[feed(), vec![9; 100]].concat()]).fails_with("a message has version 9, and BMP is version 3");
    inspect("scan 0", &[&[feed(), vec![3, 255, 0, 0, 0, 0]].concat()]).fails_with("must have from 6 to 1 MiB");
    let cut = inspect(&format!("impact 0 {OURS}"), &[&feed()[..20_011]]);
    let impacts = cut.records("impact");
    assert!(cut.log.contains("truncated") && !impacts.is_empty());
    assert!(impacts.iter().all(|impact| impact["complete"] == false));
}

#[test]
fn what_is_written_as_mrt_keeps_its_views_and_its_verdicts() {
    let (folder, peer) = (folder(), bmp_peer(64496, 64500).vrf(7));
    let more = [
        peer.up(),
        peer.mirror(&update("(65002)").bytes()),
        peer.loc_rib().routes(&update("{3,4}")),
        peer.down(3, &message(3, &[3, 1])),
    ];
    let (file, out) = ([feed(), more.concat()].concat(), folder.path().join("out.mrt"));
    assert_eq!(inspect(&format!("show 0 {OURS} --write {}", out.display()), &[&file]).code, 0);
    for command in ["scan", "show"] {
        let [before, after] =
            [file.clone(), fs::read(&out).unwrap()].map(|file| inspect(&format!("{command} 0 {OURS}"), &[&file]));
        let kind = if command == "scan" { "finding" } else { "message" };
        assert!(before.records(kind).len() > 21 && before.records(kind) == after.records(kind), "{command}");
    }
}
