//! Triggers save work and change no verdict.

use bgp_inspect_wire::{HEADER_LEN, Update as Decoded, Width, WidthReading};
use fastrand::Rng;

use crate::engine::testing::*;
use crate::rules::{Readable, RuleSet, Verdict};

/// For each UPDATE: the rules that it triggers, their verdict, and that of all the session's rules.
fn verdicts(wire: &Wire, width: WidthReading, updates: &[Vec<u8>]) -> Vec<(RuleSet, [Verdict; 2])> {
    let (mut bench, mut tcp) = wire.start();
    bench.feed([tcp.send(0, &end_of_rib().bytes())]);
    bench.finish();
    let (session, pipeline) = (bench.engine.sessions.peers.sessions().next().unwrap(), &bench.engine.sessions.pipeline);
    let direction =
        session.directions.iter().find(|direction| direction.sender.address == address("192.0.2.1")).unwrap();
    let (policy, triggers) =
        (&pipeline.policy, &pipeline.inspections.get(session.id).unwrap()[direction.side].triggers);
    let verdict = |bytes: &Vec<u8>| {
        let update = &Decoded::parse(&bytes[HEADER_LEN..]);
        let mut blocks = update.blocks();
        blocks.iter_mut().flatten().for_each(|block| block.malformed = !block.is_well_formed());
        let readable = Readable { update, blocks: &blocks, width };
        let triggered = triggers.triggered(policy, direction, readable);
        (triggered, [triggered, triggers.rules].map(|rules| Verdict::of(policy, direction, rules, readable)))
    };
    updates.iter().map(verdict).collect()
}

#[test]
fn a_usual_route_triggers_no_rule_on_any_kind_of_session() {
    let inner = || update("700 800").local_pref(100).aggregator(800);
    for (wire, update) in [
        (to_outsider(), update("64500 700").community(7)),
        (from_outsider(), update("64496 700 200000")),
        (between_members(), inner().path("(65001 65003) 700")),
        (internal(), inner().path("(65002) 700")),
        (internal(), inner().originator("10.0.0.1").clusters(&["192.0.2.1"])),
    ] {
        let [(triggered, _)] = verdicts(&wire, WidthReading::Stated(Width::Four), &[update.bytes()])[..] else {
            panic!()
        };
        assert_eq!(triggered.iter().map(|rule| rule.rule().id).collect::<Vec<_>>(), [""; 0]);
    }
}

/// An UPDATE that is clean on some session, with a few changes.
fn nearly_usual(rng: &mut Rng, width: usize) -> Vec<u8> {
    let path = |rng: &mut Rng| {
        let first = ["64500", "64496", "(65001)", "65001", "(65003)", "{64500}", "23456", ""][rng.usize(..8)];
        let others =
            ["0", "700", "701", "702", "23456", "64496", "64500", "65001", "65003", "(65002)", "(7)", "[65003]", "{0}"];
        let rest: Vec<&str> = (0..rng.usize(..3)).map(|_| others[rng.usize(..others.len())]).collect();
        format!("{first} {}", rest.join(" ")).trim().to_owned()
    };
    let ids = ["192.0.2.2", "10.0.0.1", "0.0.0.0"];
    let mut update = update(&path(rng)).width(width).without(5);
    for _ in 0..rng.usize(..4) {
        update = match rng.u8(..16) {
            0 => update.prefixes(&["2001:db8:1::/48"]),
            1 => update.withdraw(&["10.0.0.0/8", "2001:db8::/32"][rng.usize(..2)..]),
            2 => update.prefixes(&[]),
            3 => update.aggregator(rng.u32(..2)),
            4 => update.without(rng.u8(1..4)),
            5 => update.attribute([0x40, 0x80, 0xc0][rng.usize(..3)], rng.u8(..42), &vec![0; rng.usize(..9)]),
            6 => update.next_hop(["0.1.2.3", "127.0.0.1", "224.0.0.1", "192.0.2.2"][rng.usize(..4)]),
            7 => update.attribute(0xc0, 35, &65001_u32.to_be_bytes()),
            8 => update.originator(ids[rng.usize(..3)]),
            9 => update.clusters(&[ids[rng.usize(..3)], ids[1]][..rng.usize(1..3)]),
            10 => update.as4_path(&path(rng)),
            11 => update.reach(rng.u16(1..3), [1, 4, 128][rng.usize(..3)], &[9; 16][..4 * rng.usize(..5)], &[0]),
            12 => update.attribute(0x80, 33, &[0, 8, 1, rng.u8(..2) << 7, 0, 0, 0, 7]),
            13 => update.repeat(0x80, 4, &[0; 4]).repeat(0x80, 4, &[0; 4]),
            _ => update.local_pref(100),
        };
    }
    let mut bytes = update.bytes();
    if rng.u8(..3) == 0 {
        let at = rng.usize(HEADER_LEN..bytes.len());
        bytes[at] = [0, 0xff, rng.u8(..), bytes[at] ^ 1 << rng.u8(..8)][rng.usize(..4)];
    }
    bytes
}

#[test]
fn every_rule_with_its_trigger_ignored_finds_the_same() {
    let off_by_default = "[rules]\naggregate-without-atomic = 'info'\nreserved-as-external = 'info'";
    let wires = [
        to_outsider().with(off_by_default),
        confederation(65001, 64496).with("[[router]]\naddresses = '192.0.2.1'\nroute-server = true"),
        confederation(65001, 64496),
        from_outsider().roles(3, 0),
        to_outsider().roles(4, 4),
        between_members(),
        internal(),
        Wire::new("asn = 64500", 64500, 64500),
        unconfigured(65001, 65002),
        to_outsider().joined_late(),
    ];
    let readings = [WidthReading::Stated(Width::Four), WidthReading::Stated(Width::Two), WidthReading::Ambiguous(None)];
    let mut broken = RuleSet::EMPTY;
    for (seed, (wire, reading)) in (0..).zip(wires.iter().flat_map(|wire| readings.map(|reading| (wire, reading)))) {
        let rng = &mut Rng::with_seed(seed);
        let updates: Vec<Vec<u8>> = (0..seeds(1500)).map(|_| nearly_usual(rng, reading.width() as usize)).collect();
        for ((_, [triggered, all]), update) in verdicts(wire, reading, &updates).into_iter().zip(&updates) {
            assert_eq!(triggered, all, "seed {seed}: {}", hex::encode(update));
            broken |= all.broken;
        }
    }
    let never_broken = Bench::new("").engine.policy().announcements - broken;
    assert_eq!(
        never_broken.iter().map(|rule| rule.rule().id).collect::<Vec<_>>(),
        [""; 0],
        "make `nearly_usual` break these"
    );
}
