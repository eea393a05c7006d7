//! The containers against the standard library's, with copies taken on the way that must not change.

use std::collections::BTreeMap;

use bgp_inspect_wire::Prefix;
use fastrand::Rng;
use ipnet::IpNet;

use super::entries::{Entries, EntryId};
use super::prefixes::{Among, PrefixId, PrefixIndex};
use super::slots::{RouteKey, Slots};
use super::status::RouteStatus;
use crate::engine::testing::{seeds, update};

/// Entries that differ in their MED.
fn entries(count: u32) -> Vec<EntryId> {
    use bgp_inspect_wire::{AttributeSet, Carrier, Encoding, HEADER_LEN, Update, Width, WidthReading};
    let mut entries = Entries::default();
    let encoding = Encoding { width: WidthReading::Stated(Width::Four), add_path: false, carrier: Carrier::Nlri };
    let mut share = |med| {
        let (bytes, mut room) = (update("700").med(med).bytes(), Vec::new());
        let update = Update::parse(&bytes[HEADER_LEN..]);
        entries.share(AttributeSet::of(&update, encoding, &[], &mut room), &RouteStatus::default())
    };
    let ids: Vec<EntryId> = (0..count).map(&mut share).collect();
    assert!(ids.is_sorted_by(|a, b| a < b) && (0..count).map(share).eq(ids.iter().copied()));
    ids
}

#[test]
fn slots_hold_what_a_map_would_however_close_their_routes_lie() {
    let entries = entries(5);
    for seed in 0..seeds(20) {
        let (mut rng, mut slots, mut model) = (Rng::with_seed(seed), Slots::default(), BTreeMap::new());
        let (prefixes, mut copies) = (rng.u32(10..2000), Vec::new());
        for step in 0..6000 {
            let key = RouteKey { prefix: PrefixId(rng.u32(..prefixes)), path_id: rng.u32(..12).saturating_sub(9) };
            // It fills and then empties, twice.
            if (step / 1500 % 2 == 0) == (rng.u8(..10) != 0) {
                let entry = entries[rng.usize(..5)];
                assert_eq!(slots.insert(key, entry, prefixes as usize), model.insert(key, entry));
            } else {
                let key = model.range(key..).next().map_or(key, |(key, _)| *key);
                assert_eq!(slots.remove(key), model.remove(&key));
            }
            assert_eq!((slots.get(key), slots.len()), (model.get(&key).copied(), model.len()));
            let paths = model.range(RouteKey::first(key.prefix)..).take_while(|(other, _)| other.prefix == key.prefix);
            assert!(slots.paths(key.prefix).eq(paths.map(|(key, entry)| (*key, *entry))), "seed {seed}, step {step}");
            copies.extend((step % 500 == 0).then(|| (slots.clone(), model.clone())));
        }
        for (slots, model) in copies {
            assert_eq!(slots.iter().collect::<BTreeMap<_, _>>(), model, "seed {seed}");
            assert_eq!(slots.filtered(|_| false).bytes(), 0);
        }
    }
}

/// Of any length in either family, and from few enough addresses that many cover others.
fn random_prefix(rng: &mut Rng) -> Prefix {
    let bits = rng.u128(..) & 0x8181_8101_0000_0081_0000_0000_0000_0181;
    let net = if rng.bool() {
        IpNet::new(std::net::Ipv4Addr::from_bits((bits >> 96) as u32).into(), rng.u8(..=32))
    } else {
        IpNet::new(std::net::Ipv6Addr::from_bits(bits).into(), rng.u8(..=128))
    };
    Prefix::from_net(net.unwrap().trunc())
}

#[test]
fn the_index_keeps_each_prefix_for_as_long_as_it_is_held() {
    for seed in 0..seeds(5) {
        let (mut rng, mut index, mut model) = (Rng::with_seed(seed), PrefixIndex::default(), BTreeMap::new());
        let mut copies = Vec::new();
        for step in 0..5000 {
            let prefix = random_prefix(&mut rng);
            assert_eq!(index.find(prefix), model.get(&prefix).copied());
            let id = index.number(&prefix);
            match model.get(&prefix) {
                Some(_) => _ = model.remove(&prefix).map(|id| index.release(id)),
                // A prefix that is never held goes at once.
                None if step % 8 == 0 => {}
                None => _ = (index.hold(id), model.insert(prefix, id)),
            }
            index.collect();
            copies.extend((step % 1000 == 999).then(|| (index.clone(), model.clone())));
        }
        for id in model.into_values() {
            index.release(id);
        }
        index.collect();
        assert_eq!((index.len(), index.find(random_prefix(&mut rng))), (0, None));
        for (index, model) in copies {
            assert!(index.len() == model.len() && model.iter().all(|(prefix, id)| index.prefix(*id) == *prefix));
            for cover in (0..100).map(|_| random_prefix(&mut rng)) {
                let mut found: Vec<_> = index.among(Among::Within(cover)).collect();
                found.sort();
                let within = model.iter().filter(|(prefix, _)| cover.net().contains(&prefix.net()));
                assert_eq!(found, within.map(|(prefix, id)| (*prefix, *id)).collect::<Vec<_>>(), "{cover}");
            }
        }
    }
}
