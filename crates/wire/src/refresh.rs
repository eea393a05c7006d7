//! ROUTE-REFRESH: a request (RFC 2918), and the markers of an enhanced refresh (RFC 7313 §3.2).

use crate::nlri::Family;
use crate::{HEADER_LEN, header};

/// The family whose routes a message asks for. One that only sets filters for later (RFC 5291 §4) asks for none.
pub fn requested_family(message: &[u8]) -> Option<Family> {
    const IMMEDIATE: u8 = 1;
    match *message.get(HEADER_LEN - 1..)? {
        [header::ROUTE_REFRESH | header::OLD_ROUTE_REFRESH, high, low, 0, safi, ref filters @ ..]
            if matches!(filters, [] | [IMMEDIATE, ..]) =>
        {
            Some(Family { afi: u16::from_be_bytes([high, low]), safi })
        }
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefreshMarker {
    Begin(Family),
    End(Family),
}

impl RefreshMarker {
    /// Takes a ROUTE-REFRESH message. A plain request is no marker.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let [high, low, subtype, safi] = *message.get(HEADER_LEN..)? else { return None };
        let family = Family { afi: u16::from_be_bytes([high, low]), safi };
        match subtype {
            1 => Some(Self::Begin(family)),
            2 => Some(Self::End(family)),
            _ => None,
        }
    }
}

/// Whether a message has a marker's subtype, and another length than a marker must have (RFC 7313 §5).
pub fn is_malformed_marker(message: &[u8]) -> bool {
    matches!(message.get(HEADER_LEN - 1..), Some([header::ROUTE_REFRESH, _, _, 1 | 2, rest @ ..]) if rest.len() != 1)
}
