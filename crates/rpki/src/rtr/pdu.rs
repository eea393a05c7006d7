//! PDUs, read and written (RFC 8210 §5).

use std::time::Duration;

use bgp_inspect_wire::words::printable;
use bgp_inspect_wire::{Asn, Family, Prefix, Reader};
use bytes::BufMut;

use crate::Vrp;

pub const HEADER_LEN: usize = 8;
/// Version 2 sets this bound. The earlier ones have no PDU near it.
const MAX_LEN: usize = 65_535;
/// Of a cache's text in an Error Report, so many bytes are shown.
const SHOWN_TEXT: usize = 200;

pub const SERIAL_NOTIFY: u8 = 0;
pub const SERIAL_QUERY: u8 = 1;
pub const RESET_QUERY: u8 = 2;
const CACHE_RESPONSE: u8 = 3;
const IPV4_PREFIX: u8 = 4;
const IPV6_PREFIX: u8 = 6;
const END_OF_DATA: u8 = 7;
const CACHE_RESET: u8 = 8;
const ROUTER_KEY: u8 = 9;
pub const ERROR_REPORT: u8 = 10;
const ASPA: u8 = 11;

/// The error codes (RFC 8210 §12).
pub mod code {
    pub const CORRUPT_DATA: u16 = 0;
    pub const INTERNAL_ERROR: u16 = 1;
    pub const NO_DATA: u16 = 2;
    pub const UNSUPPORTED_VERSION: u16 = 4;
    pub const UNSUPPORTED_TYPE: u16 = 5;
    pub const UNKNOWN_WITHDRAWAL: u16 = 6;
    pub const DUPLICATE: u16 = 7;
    pub const UNEXPECTED_VERSION: u16 = 8;
}

/// What is wrong with a PDU.
#[derive(Debug)]
pub struct Fault {
    pub code: u16,
    pub text: String,
}

impl Fault {
    pub fn new(code: u16, text: impl Into<String>) -> Self {
        Self { code, text: text.into() }
    }

    pub fn corrupt(text: impl Into<String>) -> Self {
        Self::new(code::CORRUPT_DATA, text)
    }

    /// The Error Report. It has only the header of a `pdu` that would make it too long.
    pub fn report(&self, version: u8, pdu: &[u8]) -> Vec<u8> {
        let pdu = if pdu.len() > MAX_LEN / 2 { &pdu[..HEADER_LEN] } else { pdu };
        let mut body = Vec::new();
        for part in [pdu, self.text.as_bytes()] {
            body.put_u32(part.len() as u32);
            body.put_slice(part);
        }
        write(version, ERROR_REPORT, self.code, &body)
    }
}

/// RFC 8210 §6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub refresh: Duration,
    pub retry: Duration,
    pub expire: Duration,
}

impl Timers {
    pub const DEFAULT: Self =
        Self { refresh: Duration::from_hours(1), retry: Duration::from_mins(10), expire: Duration::from_hours(2) };

    /// An expiry that is sooner than the RFC allows is honoured, as data must not be kept past it.
    fn read(body: &mut Reader<'_>) -> Option<Self> {
        let mut seconds = |most: u32| Some(Duration::from_secs(body.u32()?.clamp(1, most).into()));
        let [refresh, retry, expire] = [seconds(86_400)?, seconds(7200)?, seconds(172_800)?];
        Some(Self { refresh: if refresh < expire { refresh } else { expire / 2 }, retry, expire })
    }
}

/// Version 2 has had two forms of the ASPA PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Draft 10: flags, a family and a count come before the customer.
    ByFamily,
    /// From draft 14 on: the flags are in the header.
    Plain,
}

impl Layout {
    /// A plain withdrawal that lists providers can look like the other form, but an announcement cannot.
    fn of(header_flags: u8, body: &[u8]) -> Self {
        match *body {
            [0 | 1, _, high, low, _, _, _, _, ref providers @ ..]
                if header_flags & 1 == 0 && providers.len() == 4 * usize::from(u16::from_be_bytes([high, low])) =>
            {
                Self::ByFamily
            }
            _ => Self::Plain,
        }
    }
}

pub struct Aspa {
    pub layout: Layout,
    pub customer: Asn,
    pub is_ipv6: bool,
    pub providers: Vec<Asn>,
    pub is_announced: bool,
}

/// What a cache can send.
pub enum Pdu {
    SerialNotify { session: u16, serial: u32 },
    CacheResponse { session: u16 },
    Prefix { vrp: Vrp, is_announced: bool },
    RouterKey,
    Aspa(Aspa),
    EndOfData { session: u16, serial: u32, timers: Timers },
    CacheReset,
    ErrorReport { code: u16, text: String },
}

pub fn write(version: u8, kind: u8, field: u16, body: &[u8]) -> Vec<u8> {
    let mut pdu = vec![version, kind];
    pdu.put_u16(field);
    pdu.put_u32((HEADER_LEN + body.len()) as u32);
    pdu.put_slice(body);
    pdu
}

pub fn announcement(version: u8, Vrp { prefix, max_length, asn }: Vrp) -> Vec<u8> {
    let mut body = vec![1, prefix.length, max_length, 0];
    body.put_slice(&prefix.range()[0].to_be_bytes()[..usize::from(prefix.family.address_bits() / 8)]);
    body.put_u32(asn.0);
    write(version, if prefix.family == Family::IPV4 { IPV4_PREFIX } else { IPV6_PREFIX }, 0, &body)
}

/// The length of the PDU with this header. One of a fixed size is refused at once, as its rest may never come.
pub fn length([version, kind, _, _, length @ ..]: [u8; HEADER_LEN]) -> Result<usize, Fault> {
    let length = u32::from_be_bytes(length) as usize;
    let allowed = match (kind, version) {
        (SERIAL_NOTIFY, _) | (END_OF_DATA, 0) => 12..=12,
        (CACHE_RESPONSE | CACHE_RESET, _) => 8..=8,
        (IPV4_PREFIX, _) => 20..=20,
        (IPV6_PREFIX, _) => 32..=32,
        (END_OF_DATA, _) => 24..=24,
        (ROUTER_KEY, 1..) => 32..=MAX_LEN,
        (ERROR_REPORT, _) => 8..=MAX_LEN,
        (ASPA, 2..) => 12..=MAX_LEN,
        _ => {
            return Err(Fault::new(
                code::UNSUPPORTED_TYPE,
                format!("version {version} has no PDU of type {kind} for a router"),
            ));
        }
    };
    if !allowed.contains(&length) || (kind == ASPA && !length.is_multiple_of(4)) {
        return Err(Fault::corrupt(format!("a PDU of type {kind} cannot be {length} bytes long")));
    }
    Ok(length)
}

fn prefix(family: Family, mut body: Reader<'_>) -> Option<Pdu> {
    let [flags, length, max_length, _] = body.array()?;
    let address = body.take(usize::from(family.address_bits() / 8))?;
    let mut bits = [0; 16];
    bits[..address.len()].copy_from_slice(address);
    let bits = u128::from_be_bytes(bits);
    let vrp = Vrp { prefix: Prefix::new(family, bits, length), max_length, asn: Asn(body.u32()?) };
    (vrp.is_sound() && vrp.prefix.range()[0] == bits).then_some(Pdu::Prefix { vrp, is_announced: flags & 1 != 0 })
}

fn aspa(header_flags: u8, mut body: Reader<'_>, known: Option<Layout>) -> Option<Pdu> {
    let looks = Layout::of(header_flags, body.0);
    let layout = known.unwrap_or(looks);
    let [flags, family, ..] = match layout {
        Layout::ByFamily => body.array().filter(|_| looks == layout)?,
        Layout::Plain => [header_flags, 0, 0, 0],
    };
    let customer = Asn(body.u32()?);
    let providers: Vec<Asn> = body.0.chunks(4).map(Asn::from_wire).collect();
    let is_announced = flags & 1 != 0;
    let is_whole = !(is_announced && providers.is_empty() && layout == Layout::Plain);
    is_whole.then_some(Pdu::Aspa(Aspa { layout, customer, is_ipv6: family & 1 != 0, providers, is_announced }))
}

fn error_text(mut body: Reader<'_>) -> Option<String> {
    let mut part = || body.u32().and_then(|length| body.take(length as usize));
    let text = part().and_then(|_| part())?;
    let text = text.strip_suffix(&[0]).unwrap_or(text);
    Some(printable(&text[..text.len().min(SHOWN_TEXT)]))
}

impl Pdu {
    /// Takes a PDU whose [`length`] is sound. `layout` is that of the cache's earlier ASPAs.
    pub fn read(pdu: &[u8], layout: Option<Layout>) -> Result<Self, Fault> {
        let read = || {
            let mut body = Reader(pdu);
            let [version, kind, high, low, ..] = body.array::<HEADER_LEN>()?;
            let session = u16::from_be_bytes([high, low]);
            Some(match kind {
                SERIAL_NOTIFY => Self::SerialNotify { session, serial: body.u32()? },
                CACHE_RESPONSE => Self::CacheResponse { session },
                IPV4_PREFIX => prefix(Family::IPV4, body)?,
                IPV6_PREFIX => prefix(Family::IPV6, body)?,
                END_OF_DATA => {
                    let serial = body.u32()?;
                    let timers = if version == 0 { Timers::DEFAULT } else { Timers::read(&mut body)? };
                    Self::EndOfData { session, serial, timers }
                }
                CACHE_RESET => Self::CacheReset,
                ROUTER_KEY => Self::RouterKey,
                ASPA => aspa(high, body, layout)?,
                _ => Self::ErrorReport { code: session, text: error_text(body).unwrap_or_default() },
            })
        };
        read().ok_or_else(|| {
            Fault::corrupt(match pdu.get(1) {
                Some(&ASPA) => "an ASPA has no providers, or not as many as it says",
                _ => "a prefix has impossible lengths, or bits beyond its length",
            })
        })
    }
}
