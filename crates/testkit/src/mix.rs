//! A routing table with the mix of a real one, and the messages that are least like it.
//!
//! The shares are those of a full IPv4 table of 707,576 prefixes in 139,279 UPDATEs. One UPDATE in six here is for
//! IPv6, which that table lacks.

use fastrand::Rng;

use super::{Update, end_of_rib, keepalive, update};

/// A value with the chance that its weight gives it.
fn weighted<T: Copy>(rng: &mut Rng, choices: &[(T, u32)]) -> T {
    let mut left = rng.u32(..choices.iter().map(|(_, weight)| weight).sum::<u32>());
    let chosen = choices.iter().find(|(_, weight)| left.checked_sub(*weight).map(|rest| left = rest).is_none());
    chosen.expect("a choice").0
}

fn attributes(rng: &mut Rng, first: u32) -> Update {
    let hops = weighted(rng, &[(2, 2), (3, 12), (4, 37), (5, 24), (6, 10), (7, 6), (8, 4), (9, 2), (12, 3)]);
    let mut number = || if rng.u8(..8) == 0 { rng.u32(131_072..400_000) } else { rng.u32(1..20_000) };
    let path: Vec<String> = [first].into_iter().chain((0..hops).map(|_| number())).map(|asn| asn.to_string()).collect();
    let (origin, has_set) = (number(), rng.u16(..800) == 0);
    let mut update = update(&(path.join(" ") + if has_set { " {20001,20002}" } else { "" }));
    if has_set || rng.u8(..8) == 0 {
        update = update.attribute(0x40, 6, &[]).aggregator(origin);
    }
    let communities = weighted(rng, &[(0, 12), (2, 18), (4, 24), (7, 30), (12, 16)]);
    let values: Vec<u8> = (0..communities).flat_map(|_| (3356 << 16 | rng.u32(..600)).to_be_bytes()).collect();
    if values.is_empty() { update } else { update.attribute(0xc0, 8, &values) }
}

/// UPDATEs from AS `first`, with this many distinct prefixes in no order. One in 800 has an AS_SET.
pub fn realistic_table(first: u32, prefixes: u32) -> Vec<Vec<u8>> {
    let (rng, mut updates, mut made) = (&mut Rng::with_seed(first.into()), Vec::new(), 0);
    while made < prefixes {
        let most = weighted(rng, &[(1, 54), (3, 33), (9, 8), (40, 4), (400, 1)]);
        let (count, v6) = (rng.u32(1..=most).min(prefixes - made), rng.u8(..6) == 0);
        // An odd factor visits each number once. The prefixes of one UPDATE lie near each other.
        let network = |number: u32| 0x1_0000 + ((number / 4).wrapping_mul(0x9e37_79b1) % (1 << 21)) * 4 + number % 4;
        let nlri = (made..made + count).map(|number| network(number).to_be_bytes()).flat_map(|[_, a, b, c]| {
            if v6 { vec![48, 0x2a, 0, 0, a, b, c] } else { vec![24, a.wrapping_add(u8::from(a >= 127)), b, c] }
        });
        let (nlri, mut update): (Vec<u8>, _) = (nlri.collect(), attributes(rng, first));
        if v6 {
            // RFC 7606 §5.1 has it come first.
            update =
                update.without(3).reach(2, 1, &0x2001_0db8_0000_0000_0000_0000_0000_0001_u128.to_be_bytes(), &nlri);
            update.attributes.rotate_right(1);
        } else {
            update = update.raw_nlri(&nlri);
        }
        updates.push(update.bytes());
        made += count;
    }
    updates
}

/// What costs the kernel's scanner the most when it is repeated.
pub fn costly_streams() -> Vec<(&'static str, Vec<u8>)> {
    let padded = |count: usize, path: &str| {
        let empty = end_of_rib().prefixes(&["10.0.0.0/8"]);
        (0..count).fold(empty, |update, _| update.repeat(0xc0, 99, &[])).path(path).bytes()
    };
    let capabilities = [&[4, 0, 1, 0, 90, 1, 1, 1, 1, 254, 2, 252][..], &[0; 252]].concat();
    vec![
        ("19-byte messages", keepalive()),
        ("3-byte attributes", padded(470, "64500")),
        ("short UPDATEs with many attributes", padded(15, &"{1} ".repeat(6))),
        ("short UPDATEs with more attributes and segments", padded(15, &"{1} ".repeat(7))),
        ("6-byte path segments", update(&"{1} ".repeat(230)).bytes()),
        ("empty capabilities", super::message(1, &capabilities)),
        ("all ones", vec![0xff]),
        ("broken markers", [&[0xff; 15][..], &[0]].concat()),
    ]
}
