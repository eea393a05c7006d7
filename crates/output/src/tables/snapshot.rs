//! Tables as an MRT file that any reader of MRT can take. docs/reference/files.md describes the format.
//!
//! Each route is in a BGP4MP UPDATE, from the end that sent it, and a complete table ends with End-of-RIB. What MRT has
//! no field for is in *notes*: lines of text, which the view names of peer index tables carry.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::net::Ipv4Addr;

use bgp_inspect_engine::records::Table;
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_wire::mrt::{self, Bgp4mpHeader, Decoder, MrtEncoding, write};
use bgp_inspect_wire::{
    AttributeSet, Carrier, Encoding, HEADER_LEN, Side, Sides, Time, Update, Width, WidthReading, end_of_rib,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::TableFilter;

const MAGIC: &str = "bgp-inspect snapshot ";
const VERSION: u32 = 1;
/// The bytes that [`is_snapshot`] needs.
pub const HEAD: u64 = 160;
/// bgpdump reads no longer view name.
const PIECE: usize = 250;
const MAX_NOTE: usize = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the snapshot is cut short: write it again, with room on the disk")]
    CutShort,
    #[error("the snapshot is damaged: use another copy, or write it again")]
    Damaged,
    #[error("the snapshot has format version {0}, and this release reads version {VERSION}: upgrade bgp-inspect")]
    Newer(u32),
    #[error("{0}")]
    Unreadable(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::CutShort } else { Self::Unreadable(error) }
    }
}

/// The note that follows the version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contents {
    pub time: Time,
    /// All of these have chosen what the snapshot holds.
    pub filters: Vec<TableFilter>,
    pub tables: usize,
}

/// The note before a table's records.
#[derive(Serialize, Deserialize)]
struct Heading {
    table: Table,
    bytes: u64,
    checksum: u32,
}

fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

fn put_line(out: &mut Vec<u8>, time: Time, mut line: &str) {
    while !line.is_empty() {
        let (piece, rest) = line.split_at(line.floor_char_boundary(PIECE));
        write::peer_index(out, time, Ipv4Addr::UNSPECIFIED, piece, &[]);
        line = rest;
    }
}

fn put_note(out: &mut Vec<u8>, time: Time, note: &impl Serialize) {
    let json = serde_json::to_string(note).unwrap_or_default();
    put_line(out, time, &format!("{:08x} {json}\n", checksum(json.as_bytes())));
}

impl Contents {
    /// The beginning of a snapshot. Each of its tables must follow.
    pub fn bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_line(&mut out, self.time, &format!("{MAGIC}{VERSION}\n"));
        put_note(&mut out, self.time, self);
        out
    }
}

/// One table of a snapshot.
pub fn table_bytes(Listing { table, finished, attributes, routes }: &Listing, time: Time) -> Vec<u8> {
    let ends = &table.ends;
    // MRT's local end is ours. Both directions of a peering must agree on which that is.
    let sender = if (table.sent, ends.src) > (table.received, ends.dst) { Side::Second } else { Side::First };
    let header = Bgp4mpHeader {
        addresses: Sides::seen_from(sender, ends.src, ends.dst),
        asns: Sides::seen_from(sender, ends.src_as.unwrap_or_default(), ends.dst_as.unwrap_or_default()),
        interface: 0,
    };
    let mut body = Vec::new();
    for run in routes.chunk_by(|a, b| (a.1, a.0.prefix.family) == (b.1, b.0.prefix.family)) {
        let set = &attributes[run[0].1 as usize];
        let encoding = MrtEncoding { width: set.encoding.width.width(), add_path: set.encoding.add_path };
        set.announce_all(run[0].0.prefix.family, run.iter().map(|(route, _)| *route), |update| {
            write::message(&mut body, time, header, sender, encoding, update);
        });
    }
    for family in finished {
        let encoding = MrtEncoding { width: Width::Four, add_path: false };
        write::message(&mut body, time, header, sender, encoding, &end_of_rib(*family));
    }
    let mut out = Vec::new();
    put_note(&mut out, time, &Heading { table: table.clone(), bytes: body.len() as u64, checksum: checksum(&body) });
    out.append(&mut body);
    out
}

/// Whether a file that begins with these bytes is a snapshot, or what is left of one.
pub fn is_snapshot(head: &[u8]) -> bool {
    [MAGIC, r#"","filters":["#].iter().any(|words| head.windows(words.len()).any(|part| part == words.as_bytes()))
}

/// Yields a snapshot's tables. Each is checked before it is yielded, and the caller stops at the first error.
pub struct Reader<R> {
    pub contents: Contents,
    source: BufReader<R>,
    unread: usize,
}

fn read_line(source: &mut impl Read) -> Result<String, Error> {
    let mut line = Vec::new();
    while line.pop_if(|last| *last == b'\n').is_none() {
        let mut record = vec![0; mrt::Header::LEN];
        source.read_exact(&mut record)?;
        let header = mrt::Header::parse(&record).filter(|header| header.length <= PIECE + 8 && line.len() < MAX_NOTE);
        record.resize(mrt::Header::LEN + header.ok_or(Error::Damaged)?.length, 0);
        source.read_exact(&mut record[mrt::Header::LEN..])?;
        let before = line.len();
        let _ = Decoder::default().decode(&record, |record| {
            if let mrt::Record::PeerIndex { view, .. } = record {
                line.extend(view);
            }
        });
        if line.len() == before {
            return Err(Error::Damaged);
        }
    }
    String::from_utf8(line).map_err(|_| Error::Damaged)
}

fn read_note<T: DeserializeOwned>(source: &mut impl Read) -> Result<T, Error> {
    let line = read_line(source)?;
    let is_sound = |(sum, json): &(&str, &str)| u32::from_str_radix(sum, 16) == Ok(checksum(json.as_bytes()));
    line.split_once(' ').filter(is_sound).and_then(|(_, json)| serde_json::from_str(json).ok()).ok_or(Error::Damaged)
}

fn add_update(
    listing: &mut Listing,
    MrtEncoding { width, add_path }: MrtEncoding,
    message: &[u8],
    scratch: &mut Vec<u8>,
) {
    let update = Update::parse(&message[HEADER_LEN..]);
    listing.finished.extend(update.end_of_rib());
    let Some(mut block) = update.blocks().into_iter().flatten().next() else { return };
    block.add_path = add_path;
    let carrier = if update.nlri.is_empty() { Carrier::MpReach } else { Carrier::Nlri };
    let encoding = Encoding { width: WidthReading::Stated(width), add_path, carrier };
    let place = listing.attributes.len() as u32;
    listing.attributes.push(AttributeSet::of(&update, encoding, &[], scratch).into_shared());
    listing.routes.extend(block.routes().map(|route| (route, place)));
}

impl<R: Read> Reader<R> {
    pub fn new(source: R) -> Result<Self, Error> {
        let mut source = BufReader::new(source);
        match read_line(&mut source)?.strip_prefix(MAGIC).and_then(|version| version.parse().ok()) {
            Some(VERSION) => {}
            Some(version @ 1..) => return Err(Error::Newer(version)),
            _ => return Err(Error::Damaged),
        }
        let contents: Contents = read_note(&mut source)?;
        Ok(Self { unread: contents.tables, contents, source })
    }

    fn read_table(&mut self) -> Result<Listing, Error> {
        let heading: Heading = read_note(&mut self.source)?;
        let mut body = Vec::new();
        if (self.source.by_ref().take(heading.bytes).read_to_end(&mut body)? as u64) < heading.bytes {
            return Err(Error::CutShort);
        }
        let mut listing =
            Listing { table: heading.table, finished: Vec::new(), attributes: Vec::new(), routes: Vec::new() };
        let mut decoder = Decoder::default();
        let mut scratch = Vec::new();
        let mut rest = Some(&body[..]).filter(|body| checksum(body) == heading.checksum).ok_or(Error::Damaged)?;
        while let Some(header) = mrt::Header::parse(rest) {
            let record = rest.split_off(..mrt::Header::LEN + header.length).ok_or(Error::Damaged)?;
            let add = |record: mrt::Record<'_>| {
                if let mrt::Record::Message { encoding, bytes, .. } = record {
                    add_update(&mut listing, encoding, bytes, &mut scratch);
                }
            };
            decoder.decode(record, add).map_err(|_| Error::Damaged)?;
        }
        Some(listing).filter(|listing| listing.routes.len() as u64 == listing.table.routes).ok_or(Error::Damaged)
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Listing, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(unread) = self.unread.checked_sub(1) else {
            let rest = self.source.fill_buf().map_err(Error::from);
            return rest.and_then(|rest| if rest.is_empty() { Ok(()) } else { Err(Error::Damaged) }).err().map(Err);
        };
        self.unread = unread;
        Some(self.read_table())
    }
}
