//! The routing table that the measurements use: from a file, or generated.

use std::fs;
use std::path::Path;

use bgp_inspect_testkit::{message, realistic_table, sized};
use bgp_inspect_tests::lab::tool;

const OUR_AS: u32 = 64500;
const BMP_HEADERS: usize = 48;
const AS_PATH: u8 = 2;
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

impl Table {
    pub fn generate(prefixes: u32) -> Self {
        Self { updates: realistic_table(OUR_AS, prefixes) }
    }

    /// The Route Monitoring messages of a BMP stream, which may be compressed with xz.
    /// Each path's first AS becomes ours, so that we can be the one that sends the table.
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
        if updates.is_empty() {
            return Err(format!("{name} holds no Route Monitoring message: give a raw BMP version 3 stream"));
        }
        Ok(Self { updates })
    }

    pub fn sent_by(&self, asn: u32) -> Self {
        Self { updates: self.updates.iter().map(|update| with_first_as(update, asn)).collect() }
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

    /// The same routes with `(65002)` before each path.
    pub fn leaked(&self) -> Self {
        let leak = |update: &Vec<u8>| {
            let [withdrawn, list, nlri] = parts(update);
            let rewrite = |(flags, code, value): (u8, u8, &[u8])| {
                let value = [if code == AS_PATH { &[3, 1, 0, 0, 0xfd, 0xea][..] } else { &[] }, value].concat();
                match u8::try_from(value.len()) {
                    Ok(length) if flags & 0x10 == 0 => [vec![flags, code, length], value].concat(),
                    _ => [vec![flags | 0x10, code], sized(&value)].concat(),
                }
            };
            let list: Vec<u8> = attributes(list).flat_map(rewrite).collect();
            message(2, &[&sized(withdrawn), &sized(&list), nlri].concat())
        };
        Self { updates: self.updates.iter().map(leak).collect() }
    }

    /// UPDATEs that withdraw all that these announce.
    pub fn withdrawn(&self) -> Self {
        let withdraw = |update: &Vec<u8>| {
            let [_, list, nlri] = parts(update);
            let unreach = attributes(list).filter(|(_, code, _)| *code == 14).flat_map(|(.., value)| {
                [vec![0x90, 15], sized(&[&value[..3], &value[5 + usize::from(value[3])..]].concat())].concat()
            });
            message(2, &[sized(nlri), sized(&unreach.collect::<Vec<u8>>())].concat())
        };
        Self { updates: self.updates.iter().map(withdraw).collect() }
    }
}
