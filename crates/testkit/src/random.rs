//! Seeded random messages and damage, for property tests.

use fastrand::Rng;

use super::{Update, end_of_rib, keepalive, message, update};

fn random_path(rng: &mut Rng, width: usize) -> String {
    let segments = if rng.u8(..10) == 0 { rng.usize(0..7) } else { rng.usize(1..3) };
    let segment = |_| {
        let count = if rng.u8(..40) == 0 { 200 } else { rng.usize(1..5) };
        let numbers: Vec<String> =
            (0..count).map(|_| rng.u32(1..if width == 2 { 64000 } else { 400_000 }).to_string()).collect();
        let (open, close) = [("{", "}"), ("(", ")"), ("[", "]")].get(rng.usize(..9)).copied().unwrap_or_default();
        format!("{open}{}{close}", numbers.join(" "))
    };
    (0..segments).map(segment).collect::<Vec<_>>().join(" ")
}

/// Any shape of path, anywhere among any number of attributes, announced in any way or not at all.
pub fn random_update(rng: &mut Rng, width: usize) -> Update {
    let prefix = format!("10.{}.{}.0/24", rng.u8(..), rng.u8(..));
    let mut update = update(&random_path(rng, width)).width(width);
    update = match rng.u8(..10) {
        0 => update.prefixes(&[]).withdraw(&[&prefix]),
        1 => update.prefixes(&["2001:db8:1::/48"]),
        2 => update.reach(2, 1, &[0x20; 16], [&[][..], &[16, 0x20, 1]][rng.usize(..2)]),
        3 => update.prefixes(&[&prefix]).withdraw(&["10.0.0.0/8", "2001:db8::/32"]),
        _ => update.prefixes(&[&prefix]),
    };
    for code in 100..100 + if rng.u8(..6) == 0 { rng.u8(..20) } else { 0 } {
        // Runs of ones look like markers.
        update = update.attribute(
            0xc0,
            code,
            &vec![0xff; if rng.u8(..8) == 0 { rng.usize(..400) } else { rng.usize(..24) }],
        );
    }
    rng.shuffle(&mut update.attributes);
    for attribute in &mut update.attributes {
        attribute.flags |= if rng.u8(..8) == 0 { 0x10 } else { 0 };
    }
    if rng.u8(..20) == 0 { update.repeat(0x40, 2, &super::path("{1,2}", width)) } else { update }
}

/// Messages of an established session. With `damage`, some UPDATEs have a wrong byte after their header.
pub fn random_messages(rng: &mut Rng, count: usize, width: usize, damage: bool) -> Vec<Vec<u8>> {
    let next = |_| match rng.u8(..30) {
        0 => keepalive(),
        1 => end_of_rib().bytes(),
        2 => message(5, &[0, 1, 0, 1]),
        choice => {
            let mut bytes = random_update(rng, width).bytes();
            if damage && choice < 9 {
                let at = rng.usize(19..bytes.len().min(70));
                bytes[at] = if rng.bool() { rng.u8(..6) } else { rng.u8(..) };
            }
            bytes
        }
    };
    (0..count).map(next).collect()
}

/// A segment size: often tiny, usually ordinary, sometimes a super-packet.
pub fn random_size(rng: &mut Rng, largest: usize) -> usize {
    let limit = [4, 40, 200, 1448, 1448, largest][rng.usize(..6)];
    rng.usize(1..=limit.min(largest))
}

/// Changes a few bytes, and perhaps cuts the end off.
pub fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.usize(1..6) {
        let at = rng.usize(..if rng.clone().bool() { bytes.len().min(120) } else { bytes.len() });
        bytes[at] = [0, 0xff, rng.u8(..), rng.u8(..8)][rng.usize(..4)];
    }
    if rng.u8(..4) == 0 {
        bytes.truncate(rng.usize(..=bytes.len()));
    }
}
