//! The routing table that the measurements use: from a file, or generated.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use bgp_inspect_testkit::{message, realistic_table, sized};
use bgp_inspect_tests::lab::tool;

const OUR_AS: u32 = 64500;
const BMP_HEADERS: usize = 48;
const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MP_REACH: u8 = 14;
const AS_SET: u8 = 1;

/// UPDATEs with 4-octet AS numbers.
pub struct Table {
    pub updates: Vec<Vec<u8>>,
}

/// An UPDATE's withdrawn routes, attributes and NLRI.
fn parts(update: &[u8]) -> [&[u8]; 3] {
    fn block(bytes: &[u8]) -> (&[u8], &[u8]) {
        bytes[2..].split_at(u16::from_be_bytes([bytes[0], bytes[1]]).into())
    }
    let (withdrawn, rest) = block(&update[19..]);
    let (list, nlri) = block(rest);
    [withdrawn, list, nlri]
}

/// Each as its flags, code and value.
fn attributes(mut list: &[u8]) -> impl Iterator<Item = (u8, u8, &[u8])> {
    std::iter::from_fn(move || {
        let ([flags, code, first], rest) = list.split_first_chunk().map(|(head, rest)| (*head, rest))?;
        let value;
        (value, list) = match flags & 0x10 {
            0 => rest.split_at(first.into()),
            _ => rest[1..].split_at(u16::from_be_bytes([first, rest[0]]).into()),
        };
        Some((flags, code, value))
    })
}

fn path(update: &[u8]) -> Option<&[u8]> {
    attributes(parts(update)[1]).find(|(_, code, _)| *code == AS_PATH).map(|(.., value)| value)
}

fn with_first_as(update: &[u8], asn: u32) -> Vec<u8> {
    let mut bytes = update.to_vec();
    if let Some(first) = path(update).and_then(|path| path.get(2..6)) {
        let at = first.as_ptr().addr() - update.as_ptr().addr();
        bytes[at..at + 4].copy_from_slice(&asn.to_be_bytes());
    }
    bytes
}

/// Each prefix with its length.
fn prefixes(mut nlri: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || nlri.split_off(..=usize::from(*nlri.first()?).div_ceil(8)))
}

/// An announcement, taken apart to be changed.
struct Announcement {
    attributes: Vec<(u8, u8, Vec<u8>)>,
    nlri: Vec<u8>,
}

impl Announcement {
    fn value(&mut self, code: u8) -> Option<&mut Vec<u8>> {
        self.attributes.iter_mut().find(|(_, found, _)| *found == code).map(|(.., value)| value)
    }

    fn add(&mut self, flags: u8, code: u8, value: &[u8]) {
        let place = self.attributes.iter().rposition(|(_, found, _)| *found < code).map_or(0, |place| place + 1);
        self.attributes.insert(place, (flags, code, value.to_vec()));
    }

    /// Moves the IPv4 prefixes to MP_REACH_NLRI, each with these bytes in front of its address.
    fn move_to(&mut self, family: [u8; 3], next_hop: &[u8], lead: &[u8]) {
        let nlri = std::mem::take(&mut self.nlri);
        if !nlri.is_empty() {
            let longer = |prefix: &[u8]| [&[prefix[0] + 8 * lead.len() as u8], lead, &prefix[1..]].concat();
            let nlri: Vec<u8> = prefixes(&nlri).flat_map(longer).collect();
            self.attributes.retain(|(_, code, _)| *code != NEXT_HOP);
            let value = [&family[..], &[next_hop.len() as u8], next_hop, &[0], &nlri].concat();
            self.attributes.insert(0, (0x90, MP_REACH, value));
        }
    }
}

impl Table {
    pub fn generate(prefixes: u32) -> Self {
        Self { updates: realistic_table(OUR_AS, prefixes) }
    }

    /// The Route Monitoring messages of a BMP stream, which may be compressed with xz.
    /// Each path's first AS becomes ours, so that we can be the one that sends the table.
    /// Withdrawals are left out, so that the table is the same in any order.
    pub fn read(file: &Path) -> Result<Self, String> {
        let name = file.display();
        let mut bytes = fs::read(file).map_err(|error| format!("cannot read {name}: {error}"))?;
        if bytes.starts_with(b"\xfd7zXZ") {
            bytes = tool("xz").arg("-dc").arg(file).output().map_err(|error| format!("xz: {error}"))?.stdout;
        }
        let (mut rest, mut updates) = (&bytes[..], Vec::new());
        while let Some(&[3, a, b, c, d, kind]) = rest.first_chunk()
            && let Some((record, after)) = rest.split_at_checked(u32::from_be_bytes([a, b, c, d]).max(6) as usize)
        {
            updates.extend(record.get(BMP_HEADERS..).filter(|_| kind == 0).map(|update| with_first_as(update, OUR_AS)));
            rest = after;
        }
        updates.retain(|update: &Vec<u8>| parts(update)[0].is_empty());
        if updates.is_empty() {
            return Err(format!("{name} holds no Route Monitoring message: give a raw BMP version 3 stream"));
        }
        Ok(Self { updates })
    }

    pub fn sent_by(&self, asn: u32) -> Self {
        Self { updates: self.updates.iter().map(|update| with_first_as(update, asn)).collect() }
    }

    pub fn shuffled(&self, seed: u64) -> Self {
        let mut updates = self.updates.clone();
        fastrand::Rng::with_seed(seed).shuffle(&mut updates);
        Self { updates }
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.updates.concat()
    }

    pub fn count(&self) -> u64 {
        self.updates.len() as u64
    }

    /// The UPDATEs that have a path.
    pub fn announcements(&self) -> u64 {
        self.updates.iter().filter_map(|update| path(update)).count() as u64
    }

    /// Those that have an AS_SET, counted without the product's help.
    pub fn sets(&self) -> u64 {
        let has_set = |mut path: &[u8]| {
            while let [kind, count, rest @ ..] = path {
                if *kind == AS_SET {
                    return true;
                }
                path = &rest[4 * usize::from(*count)..];
            }
            false
        };
        self.updates.iter().filter_map(|update| path(update)).filter(|path| has_set(path)).count() as u64
    }

    /// The routes, counted without the product's help.
    pub fn routes(&self) -> u64 {
        let reached = |list| attributes(list).filter(|(_, code, _)| *code == MP_REACH);
        let runs = self.updates.iter().map(|update| parts(update)).flat_map(|[_, list, nlri]| {
            reached(list).map(|(.., value)| &value[5 + usize::from(value[3])..]).chain([nlri])
        });
        runs.flat_map(prefixes).collect::<HashSet<&[u8]>>().len() as u64
    }

    /// Changes each announcement. One that grows too long for a message becomes two.
    fn changed(&self, change: &dyn Fn(&mut Announcement)) -> Self {
        fn rewrite(list: &[u8], nlri: &[u8], change: &dyn Fn(&mut Announcement)) -> Vec<Vec<u8>> {
            let attributes = attributes(list).map(|(flags, code, value)| (flags, code, value.to_vec())).collect();
            let mut announcement = Announcement { attributes, nlri: nlri.to_vec() };
            change(&mut announcement);
            let encode = |(flags, code, value): (u8, u8, Vec<u8>)| match u8::try_from(value.len()) {
                Ok(length) if flags & 0x10 == 0 => [vec![flags, code, length], value].concat(),
                _ => [vec![flags | 0x10, code], sized(&value)].concat(),
            };
            let changed: Vec<u8> = announcement.attributes.into_iter().flat_map(encode).collect();
            let update = message(2, &[sized(&[]), sized(&changed), announcement.nlri].concat());
            if update.len() <= 4096 {
                return vec![update];
            }
            let half = prefixes(nlri).take(prefixes(nlri).count() / 2).map(<[u8]>::len).sum();
            [rewrite(list, &nlri[..half], change), rewrite(list, &nlri[half..], change)].concat()
        }
        let each = |update: &Vec<u8>| match parts(update) {
            [_, list, nlri] if path(update).is_some() => rewrite(list, nlri, change),
            _ => vec![update.clone()],
        };
        Self { updates: self.updates.iter().flat_map(each).collect() }
    }

    /// The same routes with `(65002)` before each path.
    pub fn leaked(&self) -> Self {
        self.changed(&|route| _ = route.value(AS_PATH).expect("a path").splice(..0, [3, 1, 0, 0, 0xfd, 0xea]))
    }

    /// With LOCAL_PREF.
    pub fn internal(&self) -> Self {
        self.changed(&|route| route.add(0x40, 5, &[0, 0, 0, 100]))
    }

    /// As the reflector with this cluster id sends the routes of the router with that identifier.
    pub fn reflected(&self, cluster: [u8; 4], originator: [u8; 4]) -> Self {
        self.changed(&|route| {
            route.add(0x80, 9, &originator);
            route.add(0x80, 10, &cluster);
        })
    }

    pub fn with_next_hop(&self, address: [u8; 4]) -> Self {
        self.changed(&|route| route.value(NEXT_HOP).into_iter().for_each(|value| *value = address.to_vec()))
    }

    /// With a path id on each IPv4 prefix.
    pub fn with_path_ids(&self) -> Self {
        self.changed(&|route| {
            route.nlri = prefixes(&route.nlri).flat_map(|prefix| [&[0, 0, 0, 1], prefix].concat()).collect();
        })
    }

    /// Each IPv4 prefix as an IPv6 one that is 24 bits longer.
    pub fn in_ipv6(&self) -> Self {
        let next_hop = 0x2001_0db8_0000_0000_0000_0000_0000_0001_u128.to_be_bytes();
        self.changed(&|route| route.move_to([0, 2, 1], &next_hop, &[0x2a, 1, 0]))
    }

    /// Each IPv4 prefix with a label, a route distinguisher and a route target.
    pub fn in_vpn(&self) -> Self {
        self.changed(&|route| {
            let label_and_distinguisher = [0, 6, 0x41, 0, 0, 0xfb, 0xf4, 0, 0, 0, 7];
            route.move_to([0, 1, 128], &[0, 0, 0, 0, 0, 0, 0, 0, 192, 0, 2, 1], &label_and_distinguisher);
            if route.value(16).is_none() {
                route.add(0xc0, 16, &[0, 2, 0xfb, 0xf4, 0, 0, 0, 7]);
            }
        })
    }

    /// UPDATEs that withdraw all that these announce.
    pub fn withdrawn(&self) -> Self {
        let withdraw = |update: &Vec<u8>| {
            let [_, list, nlri] = parts(update);
            let unreach = attributes(list).filter(|(_, code, _)| *code == MP_REACH).flat_map(|(.., value)| {
                [vec![0x90, 15], sized(&[&value[..3], &value[5 + usize::from(value[3])..]].concat())].concat()
            });
            message(2, &[sized(nlri), sized(&unreach.collect::<Vec<u8>>())].concat())
        };
        Self { updates: self.updates.iter().map(withdraw).collect() }
    }
}
