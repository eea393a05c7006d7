//! MRT (RFC 6396, and RFC 8050 for ADD-PATH). [`Decoder`] reads records, and [`mod@write`] makes them.

pub mod write;

use std::net::{IpAddr, Ipv4Addr};

use crate::nlri::Family;
use crate::path::Width;
use crate::side::{Side, Sides};
use crate::{Asn, HEADER_LEN, Reader, bmp, header};

const TABLE_DUMP: u16 = 12;
const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;
/// MRT has no place for BMP's views, so those have an unassigned type, whose subtype is its version.
/// The record holds microseconds, whether the router rebuilds UPDATEs, the router's source and name, and a BMP message.
const BMP: u16 = 65_000;
const ESTABLISHED: u16 = 6;

/// The common header of a record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub seconds: u32,
    pub kind: u16,
    pub subtype: u16,
    /// The bytes that follow the common header.
    pub length: usize,
}

impl Header {
    pub const LEN: usize = 12;

    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut head = Reader(bytes);
        Some(Self { seconds: head.u32()?, kind: head.u16()?, subtype: head.u16()?, length: head.u32()? as usize })
    }

    /// Whether the type is one that an RFC has defined, or that of [`Record::Bmp`].
    pub fn is_known(self) -> bool {
        type_name(self.kind).is_some()
    }

    /// Whether four bytes of microseconds follow the common header.
    #[inline]
    pub fn has_micros(self) -> bool {
        matches!(self.kind, BGP4MP_ET | BMP)
    }
}

/// What a BGP4MP record says of the peer and then of the collector. AS 0 and interface 0 stand for unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bgp4mpHeader {
    pub addresses: Sides<IpAddr>,
    pub asns: Sides<Asn>,
    pub interface: u16,
}

/// A peer as a table dump lists it.
#[derive(Clone, Copy, Debug)]
pub struct IndexedPeer {
    pub address: IpAddr,
    pub asn: Asn,
    pub id: Option<Ipv4Addr>,
}

/// What an MRT subtype says about the message in it.
#[derive(Clone, Copy, Debug)]
pub struct MrtEncoding {
    pub width: Width,
    pub add_path: bool,
}

/// One route of a table dump.
#[derive(Clone, Copy, Debug)]
pub struct DumpedRoute<'a> {
    pub encoding: MrtEncoding,
    pub family: Family,
    /// The prefix in wire form, after its path id if it has one.
    pub nlri: &'a [u8],
    pub attributes: &'a [u8],
}

/// What a record says. A RIB record yields one of these for each of its entries.
#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    /// A BGP message and its `kind`, or nineteen bytes or more that begin none. The peer is [`Side::First`].
    Message { header: Bgp4mpHeader, sender: Side, encoding: MrtEncoding, kind: Option<u8>, bytes: &'a [u8] },
    /// A message that is longer than its record. The record still shows who talks to whom.
    CutMessage { header: Bgp4mpHeader },
    /// A session entered or left Established.
    StateChange { header: Bgp4mpHeader, established: bool },
    /// A table dump begins.
    PeerIndex { collector: Ipv4Addr, view: &'a [u8], peers: &'a [IndexedPeer] },
    /// `peer` is a place in the latest index.
    Route { peer: usize, route: DumpedRoute<'a> },
    /// A route in the old format, which has no index.
    UnindexedRoute { view: u16, peer: IndexedPeer, route: DumpedRoute<'a> },
    /// A BMP message in a record of the unassigned type 65000.
    Bmp { source: &'a str, name: &'a str, fidelity: bmp::Fidelity, message: &'a [u8] },
}

/// Why a record was not read to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Error {
    /// The record holds no BGP that this crate reads. The subtype is 0 for a type of which it reads none.
    Unsupported {
        kind: u16,
        subtype: u16,
    },
    Malformed,
    /// The record is part of a table dump, and no PEER_INDEX_TABLE has come before it.
    NoPeerTable,
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self::Unsupported { kind, subtype } = *self else { return f.write_str("a malformed record") };
        match (type_name(kind), kind, subtype) {
            (Some(name), BGP4MP, 2) => write!(f, "{name}_ENTRY"),
            (_, TABLE_DUMP_V2, 7) => f.write_str("GEO_PEER_TABLE"),
            (Some(name), TABLE_DUMP | TABLE_DUMP_V2 | BGP4MP | BGP4MP_ET, _) => write!(f, "{name} subtype {subtype}"),
            (Some(name), ..) => f.write_str(name),
            (None, ..) => write!(f, "type {kind}"),
        }
    }
}

impl std::error::Error for Error {}

fn type_name(kind: u16) -> Option<&'static str> {
    const DEPRECATED: [&str; 10] =
        ["START", "DIE", "I_AM_DEAD", "PEER_DOWN", "BGP", "RIP", "IDRP", "RIPNG", "BGP4PLUS", "BGP4PLUS_01"];
    Some(match kind {
        1..=10 => DEPRECATED[usize::from(kind) - 1],
        11 => "OSPFv2",
        TABLE_DUMP => "TABLE_DUMP",
        TABLE_DUMP_V2 => "TABLE_DUMP_V2",
        BGP4MP => "BGP4MP",
        BGP4MP_ET => "BGP4MP_ET",
        32 => "ISIS",
        33 => "ISIS_ET",
        48 => "OSPFv3",
        49 => "OSPFv3_ET",
        BMP => "BMP",
        _ => return None,
    })
}

fn address(body: &mut Reader<'_>, v6: bool) -> Option<IpAddr> {
    if v6 { body.array::<16>().map(IpAddr::from) } else { body.array::<4>().map(IpAddr::from) }
}

fn asn(body: &mut Reader<'_>, width: Width) -> Option<Asn> {
    body.take(width as usize).map(Asn::from_wire)
}

/// The one NLRI of a RIB record.
#[inline]
fn nlri<'a>(body: &mut Reader<'a>, family: Family) -> Option<&'a [u8]> {
    let size = match (family.afi, family.safi, body.0) {
        (_, 5 | 70, [_, length, ..]) => 2 + usize::from(*length),
        (16388, _, [_, _, high, low, ..]) => 4 + usize::from(u16::from_be_bytes([*high, *low])),
        (25, 65, [high, low, ..]) | (_, 133 | 134, [high @ 0xf0..=0xff, low, ..]) => {
            2 + usize::from(u16::from_be_bytes([*high & 0xf, *low]))
        }
        (_, 133 | 134, [length, ..]) => 1 + usize::from(*length),
        (_, _, bytes) => 1 + usize::from(*bytes.first()?).div_ceil(8),
    };
    body.take(size)
}

/// The bytes that a RIB record has to spare, with path ids of these sizes before its NLRI and in each entry.
fn after_entries(mut body: Reader<'_>, family: Family, shared: usize, each: usize) -> Option<usize> {
    body.take(shared)?;
    nlri(&mut body, family)?;
    for _ in 0..body.u16()? {
        body.take(6 + each)?;
        body.long_block()?;
    }
    Some(body.0.len())
}

/// Reads the records of one file, in order.
#[derive(Debug, Default)]
pub struct Decoder {
    /// The latest peer index, which RIB records refer to.
    peers: Vec<IndexedPeer>,
    has_peer_table: bool,
    nlri: Vec<u8>,
}

impl Decoder {
    /// Reads one whole record. What comes before a fault is still yielded.
    #[inline]
    pub fn decode(&mut self, record: &[u8], mut each: impl FnMut(Record<'_>)) -> Result<(), Error> {
        let each = &mut each;
        let header = Header::parse(record).unwrap_or_default();
        let Header { kind, subtype, .. } = header;
        let body =
            Reader(record.get(if header.has_micros() { Header::LEN + 4 } else { Header::LEN }..).unwrap_or_default());
        let parsed = match (kind, subtype) {
            (BGP4MP | BGP4MP_ET, 0 | 1 | 4..=11) => bgp4mp(subtype, body, each),
            (BMP, 1) => reported(body).map(each),
            (TABLE_DUMP, 1 | 2) => self.table_dump(subtype, body, each),
            (TABLE_DUMP_V2, 1) => self.peer_index(body, each),
            (TABLE_DUMP_V2, 2..=6 | 8..=12) if !self.has_peer_table => return Err(Error::NoPeerTable),
            (TABLE_DUMP_V2, 2..=6 | 8..=12) => self.rib(subtype, body, each),
            (TABLE_DUMP | TABLE_DUMP_V2 | BGP4MP | BGP4MP_ET, _) => return Err(Error::Unsupported { kind, subtype }),
            _ => return Err(Error::Unsupported { kind, subtype: 0 }),
        };
        parsed.ok_or(Error::Malformed)
    }

    fn table_dump(&mut self, afi: u16, mut body: Reader<'_>, each: &mut impl FnMut(Record<'_>)) -> Option<()> {
        let view = body.u16()?;
        let _sequence = body.u16()?;
        let prefix = body.take(if afi == 2 { 16 } else { 4 })?;
        let length = body.u8()?;
        let _status_and_time = body.take(5)?;
        let peer = IndexedPeer { address: address(&mut body, afi == 2)?, asn: asn(&mut body, Width::Two)?, id: None };
        self.nlri.clear();
        self.nlri.push(length);
        self.nlri.extend(prefix.get(..usize::from(length).div_ceil(8))?);
        let route = DumpedRoute {
            encoding: MrtEncoding { width: Width::Two, add_path: false },
            family: Family { afi, safi: 1 },
            nlri: &self.nlri,
            attributes: body.long_block()?,
        };
        each(Record::UnindexedRoute { view, peer, route });
        Some(())
    }

    fn peer_index(&mut self, mut body: Reader<'_>, each: &mut impl FnMut(Record<'_>)) -> Option<()> {
        self.peers.clear();
        self.has_peer_table = true;
        let collector = Ipv4Addr::from(body.array()?);
        let view = body.long_block()?;
        let count = body.u16()?;
        self.peers.extend((0..count).map_while(|_| indexed_peer(&mut body)));
        each(Record::PeerIndex { collector, view, peers: &self.peers });
        (self.peers.len() == usize::from(count)).then_some(())
    }

    fn rib(&mut self, subtype: u16, mut body: Reader<'_>, each: &mut impl FnMut(Record<'_>)) -> Option<()> {
        let add_path = subtype >= 8;
        let _sequence = body.u32()?;
        let generic = matches!(subtype, 6 | 12);
        let specific = if add_path { subtype - 8 } else { subtype - 2 };
        let family = if generic {
            Family::read(&mut body)?
        } else {
            Family { afi: 1 + specific / 2, safi: 1 + specific as u8 % 2 }
        };
        // RFC 8050 §4.2 puts the generic subtype's path id in the NLRI. OpenBGPD and GoBGP put it in each entry, as
        // the other subtypes do, and only the lengths tell which it is.
        let adds_up = |shared: usize, each: usize| after_entries(Reader(body.0), family, shared, each) == Some(0);
        let shared = generic && add_path && (adds_up(4, 0) || !adds_up(0, 4));
        let shared_id = if shared { body.take(4)? } else { &[] };
        let prefix = nlri(&mut body, family)?;
        let encoding = MrtEncoding { width: Width::Four, add_path };
        for _ in 0..body.u16()? {
            let peer = usize::from(body.u16()?);
            let _originated = body.u32()?;
            self.nlri.clear();
            self.nlri.extend(if add_path && !shared { body.take(4)? } else { shared_id });
            self.nlri.extend(prefix);
            let attributes = body.long_block().filter(|_| peer < self.peers.len())?;
            each(Record::Route { peer, route: DumpedRoute { encoding, family, nlri: &self.nlri, attributes } });
        }
        Some(())
    }
}

fn indexed_peer(body: &mut Reader<'_>) -> Option<IndexedPeer> {
    let kind = body.u8()?;
    let id = Some(Ipv4Addr::from(body.array()?));
    let width = if kind & 2 == 0 { Width::Two } else { Width::Four };
    Some(IndexedPeer { address: address(body, kind & 1 != 0)?, asn: asn(body, width)?, id })
}

fn reported(mut body: Reader<'_>) -> Option<Record<'_>> {
    let fidelity = match body.u8()? {
        0 => bmp::Fidelity::Encoded,
        2 => bmp::Fidelity::Verbatim,
        _ => bmp::Fidelity::Rebuilt,
    };
    let mut text = || str::from_utf8(body.long_block()?).ok().filter(|text| !text.contains(char::is_control));
    let source = text()?;
    let name = text()?;
    (bmp::length(body.0) == Ok(Some(body.0.len()))).then_some(Record::Bmp { source, name, fidelity, message: body.0 })
}

#[inline]
fn bgp4mp(subtype: u16, mut body: Reader<'_>, each: &mut impl FnMut(Record<'_>)) -> Option<()> {
    let width = if matches!(subtype, 4 | 5 | 7 | 9 | 11) { Width::Four } else { Width::Two };
    let asns = Sides([asn(&mut body, width)?, asn(&mut body, width)?]);
    // Some writers leave the addresses out of a state change of a peer that has never connected.
    if matches!(subtype, 0 | 5) && body.0.len() <= 8 {
        return Some(());
    }
    let interface = body.u16()?;
    let v6 = body.u16().filter(|afi| matches!(afi, 1 | 2))? == 2;
    let header = Bgp4mpHeader { addresses: Sides([address(&mut body, v6)?, address(&mut body, v6)?]), asns, interface };
    if matches!(subtype, 0 | 5) {
        let [was, established] = [body.u16()?, body.u16()?].map(|state| state == ESTABLISHED);
        if was != established {
            each(Record::StateChange { header, established });
        }
        return Some(());
    }
    let (kind, bytes) = match header::parse(body.0.first_chunk::<HEADER_LEN>()?) {
        Some((length, _)) if body.0.len() < length as usize => {
            each(Record::CutMessage { header });
            return None;
        }
        Some((length, kind)) => (Some(kind), &body.0[..length as usize]),
        None => (None, body.0),
    };
    let sender = if matches!(subtype, 6 | 7 | 10 | 11) { Side::Second } else { Side::First };
    each(Record::Message { header, sender, encoding: MrtEncoding { width, add_path: subtype >= 8 }, kind, bytes });
    Some(())
}
