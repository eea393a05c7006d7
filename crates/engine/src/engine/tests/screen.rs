//! The screen passes the usual UPDATE, and nothing that a rule would find a fault in.

use bgp_inspect_capture::tcp::Position;
use bgp_inspect_wire::{HEADER_LEN, Side, Width};
use fastrand::Rng;

use crate::engine::testing::*;
use crate::rules::is_clean;
use crate::session::{Arrival, Message, Observer};

/// Whether the screen passes each UPDATE, and whether the rules do.
fn verdicts(wire: &Wire, width: Width, updates: &[Vec<u8>]) -> Vec<[bool; 2]> {
    let (mut bench, mut tcp) = wire.start();
    bench.feed([tcp.send(0, &end_of_rib().bytes())]);
    let (peers, pipeline) = (&bench.engine.sessions.peers, &mut bench.engine.sessions.pipeline);
    let session = peers.sessions().next().unwrap();
    let side = Side::BOTH.into_iter().find(|side| session.speaker(*side).address == address("192.0.2.1")).unwrap();
    let verdict = |bytes: &Vec<u8>| {
        let message = &Message { side, bytes, time: bench.now, arrival: Arrival::InOrder(Position::default()) };
        let rules = pipeline.inspections.get(session.id).unwrap()[side].rules;
        [
            pipeline.is_clean(session, message, width),
            is_clean(&pipeline.policy, &session.directions[side], rules, message, width),
        ]
    };
    updates.iter().map(verdict).collect()
}

#[test]
fn nearly_all_of_a_table_passes() {
    for (wire, first) in [(to_outsider(), 64500), (from_outsider(), 64496)] {
        let verdicts = verdicts(&wire, Width::Four, &realistic_table(first, 10_000));
        assert!(verdicts.iter().filter(|[passed, _]| *passed).count() > verdicts.len() * 98 / 100);
    }
}

/// One that is clean on some session, perhaps with a small change.
fn nearly_usual(rng: &mut Rng, width: usize) -> Vec<u8> {
    let numbers = ["0", "700", "701", "702", "703", "704", "23456", "64496", "64500", "65001", "65003"];
    let first = ["64500", "64496", ""][rng.usize(..3)];
    let rest: Vec<&str> = (0..rng.usize(..3)).map(|_| numbers[rng.usize(..numbers.len())]).collect();
    let mut update = update(format!("{first} {}", rest.join(" ")).trim()).width(width).without(5);
    for _ in 0..rng.usize(..3) {
        update = match rng.u8(..10) {
            0 => update.prefixes(&["2001:db8:1::/48"]),
            1 => update.withdraw(&["10.0.0.0/8", "2001:db8::/32"][rng.usize(..2)..]),
            2 => update.prefixes(&[]),
            3 => update.aggregator(rng.u32(..2)),
            4 => update.without(rng.u8(1..4)),
            5 => update.attribute([0x80, 0xc0][rng.usize(..2)], rng.u8(..40), &vec![0; rng.usize(..9)]),
            6 => update.next_hop(["0.1.2.3", "127.0.0.1", "224.0.0.1", "192.0.2.2"][rng.usize(..4)]),
            7 => update.attribute(0xc0, 35, &65001_u32.to_be_bytes()),
            _ => update.local_pref(100),
        };
    }
    let mut bytes = update.bytes();
    if rng.bool() {
        let at = rng.usize(HEADER_LEN..bytes.len());
        bytes[at] = [0, 0xff, rng.u8(..), bytes[at] ^ 1 << rng.u8(..8)][rng.usize(..4)];
    }
    bytes
}

#[test]
fn what_passes_breaks_no_rule() {
    let every_rule = "[rules]\naggregate-without-atomic = 'info'";
    let wires =
        [to_outsider(), from_outsider(), internal(), to_outsider().with(every_rule), unconfigured(64500, 64500)];
    for (seed, wire) in (0..).zip(wires) {
        for (wire, width) in [(wire.clone(), Width::Four), (wire.two_octet(), Width::Two)] {
            let rng = &mut Rng::with_seed(seed);
            let updates: Vec<Vec<u8>> = (0..seeds(6000)).map(|_| nearly_usual(rng, width as usize)).collect();
            let verdicts = verdicts(&wire, width, &updates);
            assert!(verdicts.iter().filter(|[passed, _]| *passed).count() > 100, "{seed}");
            assert_eq!(verdicts.iter().position(|[passed, clean]| *passed && !clean), None, "{seed}");
        }
    }
}
