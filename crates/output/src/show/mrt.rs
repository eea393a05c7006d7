//! Writes logged messages as MRT.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bgp_inspect_engine::engine::log::{LogEntry, Shape};
use bgp_inspect_engine::session::{Direction, PeeringDirection, Speaker};
use bgp_inspect_wire::mrt::{Bgp4mpHeader, DumpedRoute, IndexedPeer, MrtEncoding, write};
use bgp_inspect_wire::{Asn, Family, HEADER_LEN, Side, Sides, Time, Update, Width, header};
use foldhash::HashMap;

use super::bmp::Introductions;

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
        let reporter = &monitored.reporter;
        write::bmp(out, logged.time, &reporter.source, &reporter.name, monitored.fidelity(), &message);
    }
}

/// One BGP4MP_ET record.
#[inline]
fn bgp4mp(out: &mut Vec<u8>, &LogEntry { time, direction, bytes, reading, .. }: &LogEntry<'_>) {
    let sender = if is_from_local(direction) { Side::Second } else { Side::First };
    let ends = Sides::seen_from(sender, &direction.sender, &direction.receiver).0;
    let header = Bgp4mpHeader {
        addresses: Sides(ends.map(|end| end.address)),
        asns: Sides(ends.map(|end| end.presented.unwrap_or_default())),
        interface: direction.zone.interface.as_ref().map_or(0, |interface| interface_number(interface.name())),
    };
    let encoding = MrtEncoding { width: reading.width.width(), add_path: reading.path_ids.contains(&true) };
    write::message(out, time, header, sender, encoding, bytes);
}

/// MRT has room only for a number, which must at least keep link-local neighbours apart.
fn interface_number(name: &str) -> u16 {
    let hash = || name.bytes().fold(0, |hash: u16, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    name.parse().unwrap_or_else(|_| hash())
}

/// A table dump's entries. They wait in a file, as the index of their peers must come before them.
struct DumpSpool {
    file: BufWriter<File>,
    peers: HashMap<(IpAddr, Option<Asn>), u16>,
    index: Vec<IndexedPeer>,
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
            let asn = sender.presented.unwrap_or_default();
            dump.index.push(IndexedPeer { address: sender.address, asn, id: sender.id() });
            next
        });
        let (list, nlri) = logged.bytes.split_at(logged.bytes.len() - nlri);
        let list = Update::stored(list, family, nlri).widened_list(logged.reading.width.width());
        let encoding = MrtEncoding { width: Width::Four, add_path: logged.reading.path_ids[3] };
        let mut out = Vec::new();
        write::route(&mut out, time, dump.sequence, peer, DumpedRoute { encoding, family, nlri, attributes: &list });
        dump.sequence = dump.sequence.wrapping_add(1);
        dump.file.write_all(&out)
    }

    /// Writes the table dump, if there was one.
    pub fn finish(&mut self, out: &mut impl Write) -> io::Result<()> {
        let Some(DumpSpool { file, index, collector, time, .. }) = self.dump.take() else { return Ok(()) };
        let mut head = Vec::new();
        let mut file = file.into_inner()?;
        write::peer_index(&mut head, time, collector, "", &index);
        out.write_all(&head)?;
        file.rewind()?;
        io::copy(&mut file, out).map(drop)
    }
}
