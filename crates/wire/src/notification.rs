//! NOTIFICATION, in words.

use std::fmt;

use crate::attribute::Attribute;
use crate::nlri::Family;
use crate::text::raw;
use crate::words::{grouped, join, printable};
use crate::{Asn, HEADER_LEN, Reader, attribute, capability};

/// A NOTIFICATION. `Display` gives its error, and what its data says.
#[derive(Clone, Copy, Debug)]
pub struct Notification<'a> {
    pub code: u8,
    pub subcode: u8,
    /// Whether the error came wrapped in a Hard Reset.
    pub hard_reset: bool,
    pub data: &'a [u8],
}

const CEASE: u8 = 6;
const HARD_RESET: u8 = 9;
/// The bytes of undecoded data that one line shows.
const SHOWN_DATA: usize = 32;

/// Each error code's name, then the names of its subcodes from 1.
#[rustfmt::skip]
const NAMES: [&[&str]; 8] = [
    &["Message Header Error", "Connection Not Synchronized", "Bad Message Length", "Bad Message Type"],
    &["OPEN Message Error", "Unsupported Version Number", "Bad Peer AS", "Bad BGP Identifier",
      "Unsupported Optional Parameter", "Authentication Failure", "Unacceptable Hold Time", "Unsupported Capability",
      "", "", "", "Role Mismatch"],
    &["UPDATE Message Error", "Malformed Attribute List", "Unrecognized Well-known Attribute",
      "Missing Well-known Attribute", "Attribute Flags Error", "Attribute Length Error", "Invalid ORIGIN Attribute",
      "AS Routing Loop", "Invalid NEXT_HOP Attribute", "Optional Attribute Error", "Invalid Network Field",
      "Malformed AS_PATH"],
    &["Hold Timer Expired"],
    &["Finite State Machine Error", "Unexpected Message in OpenSent", "Unexpected Message in OpenConfirm",
      "Unexpected Message in Established"],
    &["Cease", "Maximum Number of Prefixes Reached", "Administrative Shutdown", "Peer De-configured",
      "Administrative Reset", "Connection Rejected", "Other Configuration Change", "Connection Collision Resolution",
      "Out of Resources", "Hard Reset", "BFD Down"],
    &["ROUTE-REFRESH Message Error", "Invalid Message Length"],
    &["Send Hold Timer Expired"],
];

impl<'a> Notification<'a> {
    /// A Hard Reset gives way to the notification that it wraps (RFC 8538 §3.1).
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        match *message.get(HEADER_LEN..)? {
            [CEASE, HARD_RESET, code, subcode, ref data @ ..] => Some(Self { code, subcode, hard_reset: true, data }),
            [code, subcode, ref data @ ..] => {
                Some(Self { code, subcode, hard_reset: (code, subcode) == (CEASE, HARD_RESET), data })
            }
            _ => None,
        }
    }

    /// Whether the error can only be about a connection that never reached Established (RFC 4271 §6.2, RFC 4486 §4).
    pub fn refuses_connection(&self) -> bool {
        matches!((self.code, self.subcode), (2, _) | (5, 1 | 2) | (CEASE, 5 | 7))
    }

    pub fn is_cease(&self) -> bool {
        self.code == CEASE
    }

    /// Whether the error is a Cease that says that somebody chose it. One with no subcode does not: RFC 4271 §6.7 has
    /// it for a prefix limit, and BIRD sends it when BFD fails.
    pub fn is_chosen(&self) -> bool {
        self.code == CEASE && matches!(self.subcode, 2..=7)
    }

    /// Whether the error is a chosen Cease that ends this connection alone: a reset, a refusal, new settings or a collision.
    pub fn promises_return(&self) -> bool {
        self.code == CEASE && matches!(self.subcode, 4..=7)
    }

    /// The type of the attribute that an UPDATE error quotes, and as much of its value as is quoted (RFC 4271 §6.3).
    pub fn quoted(&self) -> Option<(u8, &'a [u8])> {
        let mut rest = Reader(self.data);
        match (self.code, self.subcode, Attribute::read(&mut rest).filter(|_| rest.is_empty()), self.data) {
            (3, 3 | 10, ..) | (..3 | 4.., ..) => None,
            (.., Some(found), _) => Some((found.code, found.value)),
            (_, 2 | 4..=6 | 8 | 9, _, [flags, code, rest @ ..]) => {
                Some((*code, rest.get(if flags & 0x10 == 0 { 1 } else { 2 }..).unwrap_or_default()))
            }
            _ => None,
        }
    }

    /// What the data says.
    fn detail(&self) -> Option<String> {
        if let Some((code, _)) = self.quoted() {
            return Some(format!("about {}", attribute::name(code)));
        }
        let mut data = Reader(self.data);
        Some(match (self.code, self.subcode, self.data) {
            (1, 2, [_, _]) => format!("about a length of {}", data.u16()?),
            (1, 3, [kind]) | (5, 1..=3, [kind]) => format!("about a message of type {kind}"),
            (2, 1, [_, _]) => format!("as it speaks version {}", data.u16()?),
            (2, 2, [_, _] | [_, _, _, _]) => format!("refusing {}", Asn::from_wire(self.data)),
            (2, 3, &[a, b, c, d]) => format!("refusing {}", std::net::Ipv4Addr::new(a, b, c, d)),
            (2, 6, [_, _]) => format!("refusing {} s", data.u16()?),
            (2, 7, _) => {
                let mut wanted = Vec::new();
                while let Some(code) = data.u8() {
                    wanted.push(capability::summary(code, data.short_block()?));
                }
                format!("about {}", join(wanted, ", "))
            }
            (3, 3, [code]) => format!("about {}", attribute::name(*code)),
            (CEASE, 1, [_, _, _, _, _, _, _]) => {
                let family = Family::read(&mut data)?;
                format!("at its limit of {} in {family}", grouped(data.u32()?.into()))
            }
            // RFC 9003: a shutdown communication.
            (CEASE, 2 | 4, [0]) => return Some(String::new()),
            (CEASE, 2 | 4, _) => format!("saying \"{}\"", printable(data.short_block()?)),
            _ => return None,
        })
    }
}

impl fmt::Display for Notification<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = NAMES.get(usize::from(self.code).wrapping_sub(1)).copied().unwrap_or(&["Unknown error"]);
        f.write_str(names[0])?;
        if let Some(name) = names.get(usize::from(self.subcode)).filter(|name| self.subcode != 0 && !name.is_empty()) {
            write!(f, ": {name}")?;
        }
        write!(f, " ({}/{})", self.code, self.subcode)?;
        if self.hard_reset && (self.code, self.subcode) != (CEASE, HARD_RESET) {
            f.write_str(" in a Hard Reset")?;
        }
        let shown = &self.data[..self.data.len().min(SHOWN_DATA)];
        let undecoded = || format!("with the data {}{}", raw(shown), if shown == self.data { "" } else { "…" });
        let detail = (!self.data.is_empty()).then(|| self.detail().unwrap_or_else(undecoded));
        if let Some(detail) = detail.filter(|detail| !detail.is_empty()) {
            write!(f, ", {detail}")?;
        }
        Ok(())
    }
}
