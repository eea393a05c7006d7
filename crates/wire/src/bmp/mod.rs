//! BMP messages (RFC 7854, RFC 8671 and RFC 9069) as borrowed views, and where they begin in a stream.
//!
//! [`length`] cuts a stream into messages, [`BmpMessage::parse`] reads one, and [`mod@write`] makes one.

mod caveats;
pub mod write;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use caveats::Caveats;

use crate::path::Width;
use crate::time::Time;
use crate::{Asn, HEADER_LEN, Reader, header};

pub const VERSION: u8 = 3;
/// A draft, whose three layouts nothing in a message tells apart. Its common header is the same.
pub const DRAFT_VERSION: u8 = 4;
pub const COMMON_HEADER: usize = 6;
const PEER_HEADER: usize = 42;
/// Far more than two extended BGP messages and their TLVs.
pub const MAX_LENGTH: usize = 1 << 20;
/// What [`is_likely_start`] reads at most.
pub const TELLING_LENGTH: usize = COMMON_HEADER + PEER_HEADER + header::MARKER_LEN;

pub const ROUTE_MONITORING: u8 = 0;
pub const STATISTICS: u8 = 1;
pub const PEER_DOWN: u8 = 2;
pub const PEER_UP: u8 = 3;
pub const INITIATION: u8 = 4;
pub const TERMINATION: u8 = 5;
pub const ROUTE_MIRRORING: u8 = 6;

const LOCAL_INSTANCE_PEER: u8 = 2;
pub const LOC_RIB_PEER: u8 = 3;
const IPV6_FLAG: u8 = 0x80;
const FILTERED_FLAG: u8 = 0x80;
const POST_POLICY_FLAG: u8 = 0x40;
const TWO_OCTET_FLAG: u8 = 0x20;
const OUTBOUND_FLAG: u8 = 0x10;

/// How the sysDescr of a feed from one of our sensors begins.
pub const SENSOR: &str = "bgp-inspect ";

/// How near the UPDATEs of a feed are to those that were sent. A recording stores the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fidelity {
    /// The router may encode each UPDATE again.
    Encoded = 0,
    /// The router builds each UPDATE as if it were sending the route on, which FRR does.
    Rebuilt = 1,
    /// One of our sensors copies each UPDATE from the wire.
    Verbatim = 2,
}

impl Fidelity {
    /// From the sysDescr of an Initiation.
    pub fn of(description: &[u8]) -> Self {
        match description {
            _ if description.starts_with(b"FRRouting") => Self::Rebuilt,
            _ if description.starts_with(SENSOR.as_bytes()) => Self::Verbatim,
            _ => Self::Encoded,
        }
    }
}

/// Why no message begins where one must. Nothing after it can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FramingFault {
    Version(u8),
    Length(u32),
}

impl std::error::Error for FramingFault {}

impl fmt::Display for FramingFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(0xff) => f.write_str("it holds BGP or noise where a BMP message must begin"),
            Self::Version(version) => write!(f, "a message has version {version}, and BMP is version {VERSION}"),
            Self::Length(length) => write!(f, "a BMP message claims {length} bytes, and must have from 6 to 1 MiB"),
        }
    }
}

/// The length of the message that begins here, or `None` if its header is not all there.
#[inline]
pub fn length(bytes: &[u8]) -> Result<Option<usize>, FramingFault> {
    match *bytes {
        [version, ..] if !matches!(version, VERSION | DRAFT_VERSION) => Err(FramingFault::Version(version)),
        [_, a, b, c, d, _, ..] => match u32::from_be_bytes([a, b, c, d]) {
            length if (COMMON_HEADER..=MAX_LENGTH).contains(&(length as usize)) => Ok(Some(length as usize)),
            length => Err(FramingFault::Length(length)),
        },
        _ => Ok(None),
    }
}

/// Whether these bytes begin a message beyond reasonable doubt. BMP has no marker, so this goes by what must be zero.
pub fn is_likely_start(bytes: &[u8]) -> bool {
    let Ok(Some(length)) = length(bytes) else { return false };
    let mut body = Reader(&bytes[COMMON_HEADER..bytes.len().min(length)]);
    match bytes[COMMON_HEADER - 1] {
        INITIATION | TERMINATION => body
            .u16()
            .zip(body.u16())
            .is_some_and(|(kind, size)| kind <= 2 && usize::from(size) + 10 <= length && length < 1 << 16),
        kind @ ..=ROUTE_MIRRORING => body.array::<PEER_HEADER>().is_some_and(|peer| {
            peer[0] <= LOC_RIB_PEER
                && peer[1].trailing_zeros() >= 4
                && (peer[1] & IPV6_FLAG != 0 || peer[10..22] == [0; 12])
                && (peer[0] != 0 || peer[10..30] != [0; 20] || kind == ROUTE_MONITORING)
                && (kind != ROUTE_MONITORING || bytes[0] != VERSION || body.0.starts_with(&[0xff; header::MARKER_LEN]))
        }),
        _ => false,
    }
}

/// The per-peer header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerHeader {
    pub kind: u8,
    flags: u8,
    distinguisher: u64,
    /// A Loc-RIB of which only a part is sent (RFC 9069 §4.2).
    pub filtered: bool,
    pub address: IpAddr,
    pub asn: Asn,
    pub id: Ipv4Addr,
}

#[inline]
fn address(octets: [u8; 16], v6: bool) -> IpAddr {
    let address = Ipv6Addr::from(octets);
    if v6 { address.to_canonical() } else { Ipv4Addr::from_bits(address.to_bits() as u32).into() }
}

impl PeerHeader {
    /// The header of a peer's Adj-RIB-In before policy, or of a Loc-RIB.
    pub fn new(address: IpAddr, asn: Asn, id: Ipv4Addr, vrf: Option<u64>, loc_rib: bool) -> Self {
        let kind = if loc_rib { LOC_RIB_PEER } else { vrf.is_some().into() };
        let flags = if address.is_ipv6() { IPV6_FLAG } else { 0 };
        Self { kind, flags, distinguisher: vrf.unwrap_or(0), filtered: false, address, asn, id }
    }

    /// The same peer in an instance that has no route distinguisher. Number 0 is the global instance.
    pub fn in_instance(self, distinguisher: u64) -> Self {
        Self { kind: if distinguisher == 0 { 0 } else { LOCAL_INSTANCE_PEER }, distinguisher, ..self }
    }

    /// The same peer's header for another view, and for messages with AS numbers of this width.
    pub fn with_view(self, outbound: bool, post_policy: bool, width: Width) -> Self {
        let flag = |holds: bool, flag: u8| if holds { flag } else { 0 };
        let view = flag(outbound, OUTBOUND_FLAG) | flag(post_policy, POST_POLICY_FLAG);
        Self { flags: self.flags & IPV6_FLAG | view | flag(width == Width::Two, TWO_OCTET_FLAG), ..self }
    }

    #[inline]
    fn read(body: &mut Reader<'_>) -> Option<Self> {
        let fields = &mut Reader(body.take(PEER_HEADER)?);
        let kind = fields.u8()?;
        // A Loc-RIB's flags are others.
        let (flags, filtered) = fields
            .u8()
            .map(|flags| if kind == LOC_RIB_PEER { (0, flags & FILTERED_FLAG != 0) } else { (flags, false) })?;
        Some(Self {
            kind,
            flags,
            filtered,
            distinguisher: u64::from_be_bytes(fields.array()?),
            address: address(fields.array()?, flags & IPV6_FLAG != 0),
            asn: Asn(fields.u32()?),
            id: fields.array()?.into(),
        })
    }

    /// What names the peer's instance, unless that is the global one.
    #[inline]
    pub fn vrf(&self) -> Option<u64> {
        (self.distinguisher != 0 || matches!(self.kind, 1 | 2)).then_some(self.distinguisher)
    }

    #[inline]
    pub fn is_post_policy(&self) -> bool {
        self.flags & POST_POLICY_FLAG != 0
    }

    #[inline]
    pub fn is_outbound(&self) -> bool {
        self.flags & OUTBOUND_FLAG != 0
    }

    #[inline]
    pub fn width(&self) -> Width {
        if self.flags & TWO_OCTET_FLAG == 0 { Width::Four } else { Width::Two }
    }
}

/// When a whole message says that its route was received or its peer changed. Zero stands for unknown.
#[inline]
pub fn time(message: &[u8]) -> Option<Time> {
    let has_peer = matches!(*message.get(COMMON_HEADER - 1)?, 0..=PEER_UP | ROUTE_MIRRORING);
    let mut stamp = Reader(message.get(COMMON_HEADER + PEER_HEADER - 8..).filter(|_| has_peer)?);
    Some(Time::new(stamp.u32().filter(|seconds| *seconds != 0)?, stamp.u32()?.min(999_999)))
}

#[derive(Clone, Copy, Debug)]
pub struct PeerUp<'a> {
    pub local: IpAddr,
    /// Of ports and OPENs, the peer's comes before the router's. An OPEN is empty if the router left it out.
    pub ports: [u16; 2],
    pub opens: [&'a [u8]; 2],
    /// When the session came up. From one of our sensors, when that first saw the session.
    pub since: Option<Time>,
    pub caveats: Caveats,
}

#[derive(Clone, Copy, Debug)]
pub struct PeerDown<'a> {
    pub reason: u8,
    pub data: &'a [u8],
}

impl PeerDown<'_> {
    /// Nothing more will be said of the peer, which need not be down (RFC 7854 §4.9).
    pub const UNREPORTED: Self = Self { reason: 5, data: &[] };
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Mirrored<'a> {
    /// The BGP message as it was received, so its header may be bad.
    pub message: Option<&'a [u8]>,
    /// The router treated the message as a withdrawal.
    pub errored: bool,
    /// Earlier messages were not mirrored.
    pub lost: bool,
}

/// What a message says of one peer.
#[derive(Clone, Copy, Debug)]
pub enum PeerReport<'a> {
    /// An UPDATE, and what follows it: TLVs, or against the RFC more UPDATEs.
    Routes(&'a [u8], &'a [u8]),
    /// A ROUTE-REFRESH, which some routers send in Route Monitoring to mark where a table begins and ends.
    Refresh(&'a [u8]),
    /// How many UPDATEs the router has treated as withdrawals, if it says.
    Statistics(Option<u32>),
    Down(PeerDown<'a>),
    Up(PeerUp<'a>),
    Mirrored(Mirrored<'a>),
}

/// One BMP message, decoded as far as it can be.
#[derive(Clone, Copy, Debug)]
pub enum BmpMessage<'a> {
    Initiation {
        description: &'a [u8],
        name: &'a [u8],
    },
    Termination {
        reason: Option<u16>,
        text: &'a [u8],
    },
    /// The report is `None` if it does not parse.
    Peer(PeerHeader, Option<PeerReport<'a>>),
    /// The message is too short to say which peer it is about.
    Truncated,
    Draft,
    UnknownType(u8),
    UnknownPeerType(u8),
}

fn tlvs(mut body: Reader<'_>) -> impl Iterator<Item = (u16, &[u8])> + Clone {
    std::iter::from_fn(move || body.u16().zip(body.long_block()))
}

fn tlv(body: Reader<'_>, wanted: u16) -> Option<&[u8]> {
    tlvs(body).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

/// Takes a BGP message of this type. It gives its own length, and Huawei puts TLVs after it.
#[inline]
pub fn bgp_message<'a>(body: &mut Reader<'a>, wanted: u8) -> Option<&'a [u8]> {
    let (length, kind) = header::parse(body.0.first_chunk()?)?;
    body.take(length as usize).filter(|_| kind == wanted)
}

fn peer_up<'a>(mut body: Reader<'a>, peer: &PeerHeader, since: Option<Time>) -> Option<PeerUp<'a>> {
    let local = address(body.array()?, peer.address.is_ipv6());
    let own_port = body.u16()?;
    let peer_port = body.u16()?;
    // FRR sends a bare header for an OPEN that it has not kept.
    let mut open = || {
        let length = Reader(body.0.get(header::MARKER_LEN..)?).u16()?;
        bgp_message(&mut Reader(body.take(usize::from(length).max(HEADER_LEN))?), header::OPEN)
    };
    let sent = open().unwrap_or_default();
    let received = open().unwrap_or_default();
    let caveats = Caveats::read(&tlvs(body).filter(|(kind, _)| *kind == 0).map(|(_, text)| text));
    Some(PeerUp { local, ports: [peer_port, own_port], opens: [received, sent], since, caveats })
}

fn mirrored(body: Reader<'_>) -> Option<Mirrored<'_>> {
    let informs = |code: u8| tlvs(body).any(|item| item == (1, &[0, code]));
    let adds_up = tlvs(body).map(|(_, value)| 4 + value.len()).sum::<usize>() == body.0.len();
    adds_up.then(|| Mirrored { message: tlv(body, 0), errored: informs(0), lost: informs(1) })
}

fn treated_as_withdrawn(mut body: Reader<'_>) -> Option<u32> {
    body.u32().and_then(|_| Reader(tlv(body, 11)?).u32())
}

impl<'a> BmpMessage<'a> {
    /// Takes a whole message.
    #[inline]
    pub fn parse(message: &'a [u8]) -> Self {
        let Some((&[version, .., kind], body)) = message.split_first_chunk::<COMMON_HEADER>() else {
            return Self::Truncated;
        };
        let mut body = Reader(body);
        let text = |kind: u16| tlv(body, kind).unwrap_or_default();
        match kind {
            _ if version != VERSION => return Self::Draft,
            INITIATION => return Self::Initiation { description: text(1), name: text(2) },
            TERMINATION => return Self::Termination { reason: Reader(text(1)).u16(), text: text(0) },
            ..=ROUTE_MIRRORING => {}
            _ => return Self::UnknownType(kind),
        }
        let Some(peer) = PeerHeader::read(&mut body) else { return Self::Truncated };
        let report = match kind {
            _ if peer.kind > LOC_RIB_PEER => return Self::UnknownPeerType(peer.kind),
            ROUTE_MONITORING if body.0.get(HEADER_LEN - 1) == Some(&header::ROUTE_REFRESH) => {
                bgp_message(&mut body, header::ROUTE_REFRESH).map(PeerReport::Refresh)
            }
            ROUTE_MONITORING => bgp_message(&mut body, header::UPDATE).map(|update| PeerReport::Routes(update, body.0)),
            STATISTICS => Some(PeerReport::Statistics(treated_as_withdrawn(body))),
            PEER_DOWN => Some(PeerReport::Down(PeerDown { reason: body.u8().unwrap_or(0), data: body.0 })),
            PEER_UP => peer_up(body, &peer, time(message)).map(PeerReport::Up),
            _ => mirrored(body).map(PeerReport::Mirrored),
        };
        Self::Peer(peer, report)
    }
}
