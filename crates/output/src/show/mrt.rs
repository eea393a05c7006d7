//! Writes messages as MRT (RFC 6396, and RFC 8050 for ADD-PATH).

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use bgp_inspect_engine::engine::log::{LogEntry, Shape};
use bgp_inspect_engine::session::{Direction, PeeringDirection, Speaker};
use bgp_inspect_wire::mrt::REPORTED;
use bgp_inspect_wire::nlri::Family;
use bgp_inspect_wire::path::Width;
use bgp_inspect_wire::time::Time;
use bgp_inspect_wire::update::Update;
use bgp_inspect_wire::{Asn, HEADER_LEN, header};
use foldhash::HashMap;

use super::bmp::Introductions;

const TABLE_DUMP_V2: u16 = 13;
const BGP4MP_ET: u16 = 17;

fn record(out: &mut Vec<u8>, time: Time, [kind, subtype]: [u16; 2], body: impl FnOnce(&mut Vec<u8>)) {
    out.extend((time.0.max(0) / 1_000_000).try_into().unwrap_or(u32::MAX).to_be_bytes());
    out.extend(kind.to_be_bytes().into_iter().chain(subtype.to_be_bytes()).chain([0; 4]));
    let start = out.len();
    body(out);
    let length = ((out.len() - start) as u32).to_be_bytes();
    out[start - 4..start].copy_from_slice(&length);
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

/// Whether the sender is the end that MRT calls local. That must not depend on what is learned later.
fn is_from_local(Direction { sender, receiver, .. }: &Direction) -> bool {
    let nearness = |end: &Speaker| (end.reported.collector.is_some(), end.reported.local.is_some(), end.address);
    nearness(sender) > nearness(receiver)
}

/// Appends a message. `introduced` must be new where a reader can begin.
#[inline]
pub fn message(out: &mut Vec<u8>, logged: &LogEntry<'_>, introduced: &mut Introductions) {
    let Some(monitored) = &logged.direction.monitored else { return bgp4mp(out, logged) };
    for message in introduced.restate(logged, monitored) {
        record(out, logged.time, REPORTED, |out| {
            out.extend((logged.time.0.rem_euclid(1_000_000) as u32).to_be_bytes());
            out.push(monitored.rebuilt.into());
            for text in [&monitored.reporter.source, &monitored.reporter.name] {
                out.extend((text.len() as u16).to_be_bytes().iter().chain(text.as_bytes()));
            }
            out.extend(message);
        });
    }
}

/// One BGP4MP_ET record.
#[inline]
fn bgp4mp(out: &mut Vec<u8>, &LogEntry { time, direction, bytes, reading, .. }: &LogEntry<'_>) {
    let outward = is_from_local(direction);
    let width = reading.width.width();
    let [peer, local] =
        if outward { [&direction.receiver, &direction.sender] } else { [&direction.sender, &direction.receiver] };
    let subtypes = if reading.path_ids.contains(&true) { [8, 9, 10, 11] } else { [1, 4, 6, 7] };
    record(out, time, [BGP4MP_ET, subtypes[2 * usize::from(outward) + usize::from(width == Width::Four)]], |out| {
        out.extend((time.0.rem_euclid(1_000_000) as u32).to_be_bytes());
        for asn in [peer, local].map(|end| end.presented.unwrap_or_default().0) {
            match width {
                Width::Four => out.extend(asn.to_be_bytes()),
                Width::Two => out.extend(u16::try_from(asn).unwrap_or(Asn::TRANS.0 as u16).to_be_bytes()),
            }
        }
        // There is room only for a number, which must at least keep link-local neighbours apart.
        let number = |name: &str| {
            name.parse().unwrap_or_else(|_| {
                name.bytes().fold(0, |hash: u16, byte| hash.wrapping_mul(31).wrapping_add(byte.into()))
            })
        };
        out.extend(direction.zone.interface.as_ref().map_or(0, |interface| number(interface.name())).to_be_bytes());
        out.extend([0, if peer.address.is_ipv4() { 1 } else { 2 }]);
        put_address(out, peer.address);
        put_address(
            out,
            match (peer.address, local.address) {
                (IpAddr::V4(_), IpAddr::V6(_)) => Ipv4Addr::UNSPECIFIED.into(),
                (IpAddr::V6(_), IpAddr::V4(_)) => Ipv6Addr::UNSPECIFIED.into(),
                (_, address) => address,
            },
        );
        out.extend_from_slice(bytes);
    });
}

/// A table dump's entries. They wait in a file, as the index of their peers must come before them.
struct DumpSpool {
    file: BufWriter<File>,
    peers: HashMap<(IpAddr, Option<Asn>), u16>,
    index: Vec<u8>,
    collector: Ipv4Addr,
    time: Time,
    sequence: u32,
}

#[derive(Default)]
pub struct MrtWriter {
    /// The OPENs that have been written for each peering.
    opened: HashMap<PeeringDirection, Box<[u8]>>,
    dump: Option<DumpSpool>,
    introduced: Introductions,
}

impl MrtWriter {
    /// A session's OPENs come before its first message, as some verdicts rest on them.
    pub fn write(&mut self, logged: &LogEntry<'_>, out: &mut Vec<u8>) -> io::Result<()> {
        if let Shape::Entry(family, nlri) = logged.shape {
            return self.entry(logged, family, nlri.into());
        }
        if logged.direction.monitored.is_some() {
            message(out, logged, &mut self.introduced);
            return Ok(());
        }
        let is_open = logged.bytes.get(HEADER_LEN - 1) == Some(&header::OPEN) && logged.shape == Shape::Message;
        if is_open {
            self.opened.insert(logged.direction.peering(), logged.bytes.into());
        } else if self.lacks_opens(logged.direction) {
            for direction in [logged.direction.as_ref().clone(), logged.direction.reversed()].map(Arc::new) {
                let Some(open) = direction.sender.open.as_ref().filter(|_| self.lacks_open(&direction)) else {
                    continue;
                };
                self.opened.insert(direction.peering(), open.bytes.clone());
                bgp4mp(out, &logged.with(&direction, &open.bytes));
            }
        }
        bgp4mp(out, logged);
        Ok(())
    }

    fn lacks_open(&self, direction: &Direction) -> bool {
        direction.sender.open.as_ref().is_some_and(|open| self.opened.get(&direction.peering()) != Some(&open.bytes))
    }

    fn lacks_opens(&self, direction: &Direction) -> bool {
        let back = || PeeringDirection {
            src: direction.receiver.address,
            dst: direction.sender.address,
            zone: direction.zone.clone(),
        };
        self.lacks_open(direction)
            || direction.receiver.open.as_ref().is_some_and(|open| self.opened.get(&back()) != Some(&open.bytes))
    }

    fn entry(&mut self, logged: &LogEntry<'_>, family: Family, nlri: usize) -> io::Result<()> {
        let Direction { sender, receiver, .. } = &**logged.direction;
        let time = logged.time;
        let dump = match &mut self.dump {
            Some(dump) => dump,
            none => {
                let file = BufWriter::new(tempfile::tempfile()?);
                let collector = receiver.id().unwrap_or(Ipv4Addr::UNSPECIFIED);
                none.insert(DumpSpool {
                    file,
                    peers: HashMap::default(),
                    index: Vec::new(),
                    collector,
                    time,
                    sequence: 0,
                })
            }
        };
        let next = u16::try_from(dump.peers.len()).ok().filter(|count| *count != u16::MAX);
        let next =
            next.ok_or_else(|| io::Error::other("an MRT table dump cannot have so many peers: narrow it with --peer"))?;
        let peer = *dump.peers.entry((sender.address, sender.presented)).or_insert_with(|| {
            dump.index.push(2 | u8::from(sender.address.is_ipv6()));
            dump.index.extend(sender.id().unwrap_or(Ipv4Addr::UNSPECIFIED).octets());
            put_address(&mut dump.index, sender.address);
            dump.index.extend(sender.presented.unwrap_or_default().0.to_be_bytes());
            next
        });
        let (list, nlri) = logged.bytes.split_at(logged.bytes.len() - nlri);
        let list = Update::stored(list, family, nlri).widened_list(logged.reading.width.width());
        let add_path = logged.reading.path_ids[3];
        let (id, prefix) = nlri.split_at(if add_path { nlri.len().min(4) } else { 0 });
        let specific =
            matches!((family.afi, family.safi), (1 | 2, 1 | 2)).then(|| 2 * family.afi + u16::from(family.safi) - 1);
        let mut out = Vec::new();
        record(&mut out, time, [TABLE_DUMP_V2, specific.unwrap_or(6) + if add_path { 6 } else { 0 }], |out| {
            out.extend(dump.sequence.to_be_bytes());
            if specific.is_none() {
                out.extend(family.afi.to_be_bytes().into_iter().chain([family.safi]));
                out.extend(id);
            }
            out.extend(prefix);
            out.extend([0, 1].into_iter().chain(peer.to_be_bytes()).chain(((time.0 / 1_000_000) as u32).to_be_bytes()));
            out.extend(if specific.is_some() { id } else { &[] });
            out.extend((list.len() as u16).to_be_bytes());
            out.extend(&list);
        });
        dump.sequence = dump.sequence.wrapping_add(1);
        dump.file.write_all(&out)
    }

    /// Writes the table dump, if there was one.
    pub fn finish(&mut self, out: &mut impl Write) -> io::Result<()> {
        let Some(DumpSpool { file, peers, index, collector, time, .. }) = self.dump.take() else { return Ok(()) };
        let mut head = Vec::new();
        let mut file = file.into_inner()?;
        record(&mut head, time, [TABLE_DUMP_V2, 1], |out| {
            out.extend(
                collector.octets().into_iter().chain([0, 0]).chain((peers.len() as u16).to_be_bytes()).chain(index),
            );
        });
        out.write_all(&head)?;
        file.rewind()?;
        io::copy(&mut file, out).map(drop)
    }
}
