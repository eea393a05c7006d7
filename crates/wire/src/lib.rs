//! BGP, BMP and MRT, read and written.
//!
//! Messages are views that borrow the bytes that they were read from. Decoding carries on past a fault, and records
//! the fault in the view, so a malformed message can still be judged and shown.
//!
//! | To read | Begin at |
//! | --- | --- |
//! | BGP | [`header::parse`], then [`Update`], [`Open`] or [`Notification`] |
//! | BMP | [`bmp::BmpMessage`] |
//! | MRT | [`mrt::Decoder`] |
//! | Every field, as JSON | [`describe`] |
//!
//! ```
//! use bgp_inspect_wire::{Asn, HEADER_LEN, Update, Width, header, with_header};
//!
//! let message = with_header(header::UPDATE, &[
//!     0, 0, 0, 24, // no withdrawals, and 24 bytes of attributes
//!     0x40, 1, 1, 0, // ORIGIN
//!     0x40, 2, 10, 2, 2, 0, 0, 0xfb, 0xf0, 0, 0, 0xfb, 0xf1, // AS_PATH
//!     0x40, 3, 4, 192, 0, 2, 1, // NEXT_HOP
//!     24, 198, 51, 100, 24, 203, 0, 113,
//! ]);
//!
//! let update = Update::parse(&message[HEADER_LEN..]);
//! // The session's OPENs say how wide its AS numbers are.
//! let path = update.as_path(Width::Four).expect("an AS_PATH").expect("a well-formed one");
//! assert_eq!(path.to_string(), "64496 64497");
//! assert!(path.holds(Asn(64497)) && !path.has_set());
//!
//! let announced = update.blocks().into_iter().flatten().filter(|block| !block.withdrawn);
//! let prefixes: Vec<_> = announced.flat_map(|block| block.routes()).map(|route| route.prefix.to_string()).collect();
//! assert_eq!(prefixes, ["198.51.100.0/24", "203.0.113.0/24"]);
//! ```
//!
//! This crate is a part of bgp-inspect. It is not published, and promises no stable API.

pub mod address;
mod aggregate;
pub mod attribute;
mod attribute_set;
pub mod bmp;
pub mod capability;
pub mod describe;
mod error;
mod evpn;
mod family;
mod flowspec;
pub mod keyed;
pub mod mrt;
mod nlri;
mod notification;
mod open;
mod path;
mod prefix_list;
mod refresh;
mod side;
pub mod text;
mod time;
pub mod tlv;
mod update;
pub mod words;

use std::fmt;
use std::str::FromStr;

pub use aggregate::Aggregation;
pub use attribute_set::{
    AttributeSet, Carrier, Confinement, Encoding, FULL_UPDATE, PathAttributes, is_blackhole, is_confined,
};
pub use bgp_inspect_ebpf::header::{self, HEADER_LEN};
use bytes::BufMut;
pub use error::ParseError;
pub use nlri::{Block, Blocks, Family, Prefix, Route};
pub use notification::Notification;
pub use open::{Open, Parameter, read_parameters, stand_in_open};
pub use path::{AsPath, Malformed, PathSegment, SegmentType, Width, WidthReading};
pub use prefix_list::PrefixList;
pub use refresh::{RefreshMarker, is_malformed_marker, requested_family};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use side::{Side, Sides};
pub use time::Time;
pub use update::{Aggregator, INDEXED, Overrun, Reach, Update, end_of_rib, withdrawal};

/// An autonomous system number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Asn(pub u32);

impl Asn {
    /// Stands in for a 4-octet number on a 2-octet session (RFC 6793 §9).
    pub const TRANS: Self = Self(23456);

    /// Whether the number names a network, rather than standing for an unknown one.
    pub fn is_usable(self) -> bool {
        self.0 != 0 && self != Self::TRANS
    }

    /// RFC 6996 §5.
    pub fn is_private(self) -> bool {
        matches!(self.0, 64512..=65534 | 4_200_000_000..=4_294_967_294)
    }

    /// Why this number does not belong on the Internet, if it does not.
    pub fn reserved(self) -> Option<&'static str> {
        match self.0 {
            64496..=64511 | 65536..=65551 => Some("documentation"),
            64512..=65534 | 4_200_000_000..=4_294_967_294 => Some("private"),
            65535 | u32::MAX => Some("last"),
            _ => None,
        }
    }

    /// Reads a number of either width.
    pub fn from_wire(bytes: &[u8]) -> Self {
        match *bytes {
            [a, b, c, d] => Self(u32::from_be_bytes([a, b, c, d])),
            [a, b] => Self(u16::from_be_bytes([a, b]).into()),
            _ => Self(0),
        }
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AS{}", self.0)
    }
}

impl FromStr for Asn {
    type Err = ParseError;

    /// Reads `64500`, `AS64500` and asdot `1.10` (RFC 5396). AS 0 names no network and is refused.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let prefixed = text.get(..2).is_some_and(|start| start.eq_ignore_ascii_case("as"));
        let digits = if prefixed { text[2..].trim_start() } else { text };
        let half = |half: &str| half.parse::<u16>().ok().map(u32::from);
        let number = match digits.split_once('.') {
            Some((high, low)) => half(high).zip(half(low)).map(|(high, low)| high << 16 | low),
            None => digits.parse().ok(),
        };
        number.filter(|number| *number != 0).map(Self).ok_or_else(|| ParseError::Asn(text.to_owned()))
    }
}

/// A whole message of this type.
pub fn with_header(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut message = Vec::with_capacity(HEADER_LEN + body.len());
    message.put_bytes(0xff, header::MARKER_LEN);
    message.put_u16((HEADER_LEN + body.len()) as u16);
    message.put_u8(kind);
    message.put_slice(body);
    message
}

/// Writes what [`Reader::long_block`] reads.
fn put_long_block(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u16(bytes.len() as u16);
    out.put_slice(bytes);
}

/// Reads from the front of a slice. A read that does not fit gives `None`.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(count)?;
        self.0 = rest;
        Some(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Bytes preceded by their length in one octet.
    pub fn short_block(&mut self) -> Option<&'a [u8]> {
        let length = self.u8()?;
        self.take(length.into())
    }

    /// Bytes preceded by their length in two octets.
    pub fn long_block(&mut self) -> Option<&'a [u8]> {
        let length = self.u16()?;
        self.take(length.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn as_numbers_are_read_as_people_write_them() {
        for (text, number) in [("64500", 64500), ("AS64500", 64500), ("as 7", 7), ("1.10", 65546), ("AS1.1", 65537)] {
            assert_eq!(text.parse(), Ok(Asn(number)));
        }
        for text in ["0", "", "4294967296", "1.65536", "-1", "é", "1.2.3"] {
            assert!(text.parse::<Asn>().is_err(), "{text}");
        }
    }
}
