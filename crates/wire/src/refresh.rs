//! The markers of an enhanced route refresh (RFC 7313 §3.2).

use crate::HEADER_LEN;
use crate::nlri::Family;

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
