//! Whatever a mirror does to a stream, the findings are those of a clean capture, or fewer and a gap.

use fastrand::Rng;

use crate::engine::testing::*;
use crate::records::Finding;

fn essence(findings: Vec<Finding>) -> Vec<String> {
    let mut found: Vec<_> =
        findings.into_iter().map(|f| format!("{} {} {:?} {:?}", f.rule, f.ends.src, f.as_path, f.prefixes)).collect();
    found.sort();
    found
}

fn judge(packets: Vec<Packet>) -> (Vec<String>, crate::records::Summary) {
    let mut bench = Bench::new(CONFEDERATION);
    bench.feed(packets);
    (essence(bench.finish()), bench.engine.summary())
}

fn session(rng: &mut Rng, bytes: &[u8], largest: usize) -> Vec<Packet> {
    let mut tcp = Tcp { next: [rng.u32(..), u32::MAX - rng.u32(..50)], ..Tcp::v4(40000) };
    tcp.next[0] = if rng.bool() { u32::MAX - rng.u32(..3000) } else { tcp.next[0] };
    let greeting = tcp.establish([64496, 64500]);
    [greeting, tcp.stream(0, bytes, || random_size(rng, largest))].concat()
}

#[test]
fn cutting_duplicating_reordering_and_wrapping_change_nothing() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let bytes = random_messages(rng, 40, 4, true).concat();
        let mut clean = Tcp::v4(40000);
        let (expected, _) = judge([clean.establish([64496, 64500]), vec![clean.send(0, &bytes)]].concat());
        assert!(!expected.is_empty());

        let mut packets = session(rng, &bytes, 3000);
        let mut again = Tcp { next: [packets[6].seq, packets[6].ack], ..Tcp::v4(40000) };
        let mut retransmitted = again.stream(0, &bytes, || random_size(rng, 3000));
        retransmitted.retain(|_| rng.u8(..3) == 0);
        for extra in retransmitted.into_iter().chain(packets.clone()) {
            let after =
                packets.iter().position(|packet| packet.seq.wrapping_sub(extra.seq) < 3000).unwrap_or(packets.len());
            packets.insert(after, extra);
        }
        if seed % 3 == 0 {
            packets.retain(|packet| packet.flags & SYN == 0);
        }
        packets.chunks_mut(rng.usize(1..12)).for_each(|window| rng.shuffle(window));
        let (found, summary) = judge(packets);
        assert_eq!((found, summary.gaps, summary.skipped_bytes), (expected, 0, 0), "seed {seed}");
    }
}

#[test]
fn loss_never_adds_a_finding() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let bytes = random_messages(rng, 60, 4, false).concat();
        let mut packets = session(rng, &bytes, 400);
        let (mut expected, _) = judge(packets.clone());
        let data = packets.split_off(6);
        let kept: Vec<_> = data.iter().filter(|_| rng.u8(..8) != 0).cloned().collect();
        let lost_inside =
            data.iter().take_while(|packet| Some(packet.seq) != kept.last().map(|last| last.seq)).count() >= kept.len();
        let (found, summary) = judge([packets, kept].concat());
        for finding in found {
            let index = expected.iter().position(|other| *other == finding);
            expected.remove(index.unwrap_or_else(|| panic!("seed {seed} invented {finding}")));
        }
        assert_eq!(summary.gaps != 0, lost_inside, "seed {seed}");
    }
}

#[test]
fn with_every_tenth_segment_missing_most_updates_are_judged() {
    let mut tcp = Tcp::v4(40000);
    let greeting = tcp.establish([64496, 64500]);
    let data = tcp.stream(0, &table(64496, 5000, 4, |_| None).concat(), || 1448);
    let (found, summary) = judge(
        greeting.into_iter().chain(data.into_iter().enumerate().filter(|(n, _)| n % 10 != 5).map(|(_, p)| p)).collect(),
    );
    assert!(found.is_empty() && summary.messages.update >= 4250, "{}", summary.messages.update);
}

#[test]
fn a_gap_on_a_quiet_session_is_given_up_on_within_seconds() {
    let (mut bench, mut tcp) = from_outsider().start();
    let _lost = tcp.send(0, &update("64496").bytes());
    bench.feed([tcp.send(0, &update("64496 {1}").bytes())]);
    bench.wait(1000);
    assert!(bench.findings().is_empty());
    bench.wait(1100);
    assert_eq!((rules(&bench.findings()), bench.engine.gaps()), (vec!["as-set".to_owned()], 1));
}

#[test]
fn an_ack_is_a_gap_only_if_its_data_never_comes() {
    for data_comes in [true, false] {
        let (mut bench, mut tcp) = from_outsider().start();
        let data = tcp.send(0, &update("64496 {1}").bytes());
        bench.feed([tcp.send(1, &[])].into_iter().chain(data_comes.then_some(data)));
        bench.wait(3000);
        assert_eq!((bench.findings().len(), bench.engine.gaps()), (usize::from(data_comes), u64::from(!data_comes)));
    }
}

#[test]
fn a_reused_port_pair_is_a_new_session() {
    for (closed, next) in [(true, [1_000_000, 3_000_000_000]), (false, [1_000_050, 77]), (false, [5, 2_000_000_000])] {
        let (mut bench, mut old) = between_members().start();
        bench.feed([old.send(0, &update("(65001)").bytes())]);
        bench.feed(closed.then(|| old.segment(0, FIN | ACK, &[])));
        let mut new = Tcp { next, ..Tcp::v4(40000) };
        bench.feed(new.establish([64500, 64496]));
        bench.feed([new.send(0, &update("(65001)").bytes())]);
        assert_eq!((rules(&bench.finish()), bench.engine.gaps()), (vec!["confed-segment-external".to_owned()], 0));
    }
}

#[test]
fn a_reused_port_pair_is_noticed_without_its_handshake() {
    for (closed, back) in [(true, 50_000), (false, 50_000), (true, 1 << 30), (false, 1 << 30)] {
        let (mut bench, mut old) = between_members().start();
        bench.feed(closed.then(|| old.segment(0, FIN | ACK, &[])));
        let mut new = Tcp { next: old.next.map(|next| next.wrapping_sub(back)), ..old };
        bench.feed(new.establish([64500, 64496]).split_off(2));
        bench.feed([new.send(0, &update("(65001)").bytes())]);
        assert_eq!((rules(&bench.finish()), bench.engine.gaps()), (vec!["confed-segment-external".to_owned()], 0));
    }
}

#[test]
fn a_late_copy_of_a_refused_session_is_not_another_session() {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
    let packets = [tcp.establish([65001, 64496]), vec![tcp.send(1, &message(3, &[2, 2]))]].concat();
    bench.feed([packets.clone(), packets].concat());
    assert_eq!(rules(&bench.finish()), ["confed-open-mismatch", "notification"]);
}

#[test]
fn a_forged_open_header_or_syn_does_not_blind_us() {
    let (false_open, false_header) = (open(65002, "10.0.0.1").bytes(), message(2, &vec![0; 60_000])[..19].to_vec());
    let forgeries = [
        (ACK, 1 << 20, &false_open[..]),
        (ACK, 0, &false_header),
        (SYN, u32::MAX - 30, &[]),
        (SYN | ACK, 1 << 20, &[]),
    ];
    for (joined_late, (flags, ahead, payload)) in
        [false, true].into_iter().flat_map(|late| forgeries.map(|forgery| (late, forgery)))
    {
        let wire = from_outsider();
        let (mut bench, mut tcp) = if joined_late { wire.joined_late() } else { wire }.start();
        let mut forger = Tcp { next: [tcp.next[0].wrapping_add(ahead), tcp.next[1]], ..tcp.clone() };
        bench.feed([forger.segment(0, flags, payload)]);
        for _ in 0..10 {
            bench.wait(3000);
            bench.feed(vec![tcp.send(0, &update("64496 {200000}").bytes()); 2]);
        }
        let found = bench.finish();
        assert!(found.iter().filter(|finding| finding.rule == "as-set").count() >= 9, "{joined_late} {flags} {ahead}");
        assert_eq!(found[found.len() - 1].ends.session_kind, "external");
    }
}

#[test]
fn one_forged_segment_does_not_blind_us() {
    let forgeries = [
        (RST, 0, 0),
        (RST, 500, 0),
        (FIN, 0, 0),
        (SYN, 12345, 0),
        (ACK, 100_000, 0),
        (ACK, 100_000, 50),
        (ACK, 1 << 30, 50),
        (ACK, 0, 30),
    ];
    for (flags, ahead, size) in forgeries {
        let (mut bench, mut tcp) = to_outsider().start();
        let mut forger = Tcp { next: [tcp.next[0].wrapping_add(ahead), tcp.next[1]], ..tcp.clone() };
        bench.feed([forger.segment(0, flags, &vec![0x55; size])]);
        bench.wait(5000);
        bench.feed([tcp.send(0, &update("64500").bytes())]);
        for _ in 0..3 {
            bench.wait(5000);
            bench.findings();
            bench.feed([tcp.send(0, &update("(65002)").bytes())]);
            bench.wait(200);
            assert_eq!(rules(&bench.findings()), ["confed-segment-external"], "{flags} {ahead} {size}");
        }
        assert!(bench.engine.firing().iter().any(|alert| alert.prefixes == 1));
    }
}
