//! The kernel's scanner on the host, and counts in a form that both tiers can be compared in.

use bgp_inspect_ebpf::scan::{Cursor, SLACK, Scanner, Tally};
use bgp_inspect_ebpf::session::{Kind, RULES, rules_for};
use bgp_inspect_testkit::Packet;
use serde_json::Value;

/// UPDATEs, then the findings of each kernel rule.
pub type Counts = [u64; 5];

pub fn counts(updates: &Value, findings: &Value) -> Counts {
    let [a, b, c, d] = RULES.map(|rule| findings[rule].as_u64().unwrap_or(0));
    [updates.as_u64().expect("a count"), a, b, c, d]
}

/// Scans what is sent to port 179, in order and in segments of up to 4,096 bytes. It must skip nothing.
pub fn scan_on_host(packets: &[Packet], kind: u32, peer_width: u32) -> Counts {
    let (mut scanner, mut tally, mut buffer) = (Scanner::default(), Tally::default(), [0xff; 4096 + SLACK]);
    scanner.peer_width = peer_width;
    for packet in packets.iter().filter(|packet| packet.dst.port() == 179) {
        buffer[..packet.payload.len()].copy_from_slice(&packet.payload);
        let mut cursor = Cursor { position: 0, end: packet.payload.len() as u32, seq: packet.seq, last: 1 };
        while scanner.step(&buffer, &mut cursor, &mut tally) {}
    }
    assert_eq!(tally.skipped, 0);
    let [a, b, c, d] =
        [0, 1, 2, 3].map(|rule| u64::from(tally.hits[rule] * (rules_for(Kind::from_raw(kind)) >> rule & 1)));
    [tally.updates.into(), a, b, c, d]
}
