//! NOTIFICATION, in words.

use std::fmt;

use super::{Asn, HEADER_LEN, Reader};
use crate::words::printable;

#[derive(Clone, Copy, Debug)]
pub struct Notification<'a> {
    pub code: u8,
    pub subcode: u8,
    /// Whether it came wrapped in a Hard Reset.
    pub hard_reset: bool,
    data: &'a [u8],
}

const CEASE: u8 = 6;
const HARD_RESET: u8 = 9;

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

    /// Whether it can only be about a connection that never reached Established (RFC 4271 §6.2, RFC 4486 §4).
    pub fn refuses_connection(&self) -> bool {
        matches!((self.code, self.subcode), (2, _) | (5, 1 | 2) | (CEASE, 5 | 7))
    }

    pub fn is_cease(&self) -> bool {
        self.code == CEASE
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
        match (self.code, self.subcode, self.data.len()) {
            (2, 2, 2 | 4) => write!(f, ", refusing {}", Asn::from_wire(self.data)),
            // RFC 9003: a shutdown communication.
            (CEASE, 2 | 4, 2..) => match Reader(self.data).short_block() {
                Some(text) => write!(f, ", saying \"{}\"", printable(text)),
                None => Ok(()),
            },
            _ => Ok(()),
        }
    }
}
