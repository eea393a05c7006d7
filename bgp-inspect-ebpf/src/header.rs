//! The BGP message header (RFC 4271 §4.1).

pub const MARKER_LEN: usize = 16;
pub const HEADER_LEN: usize = 19;

pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;
pub const NOTIFICATION: u8 = 3;
pub const KEEPALIVE: u8 = 4;
pub const ROUTE_REFRESH: u8 = 5;
pub const CAPABILITY: u8 = 6;
/// ROUTE-REFRESH as it was sent before RFC 2918.
pub const OLD_ROUTE_REFRESH: u8 = 128;

/// Whether a message of this type can have this length, header included.
#[inline(always)]
pub fn plausible(length: u32, kind: u8) -> bool {
    match kind {
        UPDATE | ROUTE_REFRESH | OLD_ROUTE_REFRESH => length >= 23,
        KEEPALIVE => length == 19,
        OPEN => length >= 29,
        NOTIFICATION => length >= 21,
        CAPABILITY => length >= 19,
        _ => false,
    }
}

/// The length and type, if these bytes are a marker and a plausible header.
#[inline(always)]
pub fn parse(header: &[u8; HEADER_LEN]) -> Option<(u32, u8)> {
    let [marker @ .., high, low, kind] = *header;
    let length = u32::from(u16::from_be_bytes([high, low]));
    (u128::from_ne_bytes(marker) == u128::MAX && plausible(length, kind)).then_some((length, kind))
}
