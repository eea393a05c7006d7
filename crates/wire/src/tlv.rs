//! Attributes that are lists of types, lengths and values. Each has its own sizes for the first two.

use crate::Reader;

#[derive(Clone, Copy)]
pub enum TlvForm {
    /// One octet and two: Prefix-SID (RFC 8669 §3) and all within it.
    PrefixSid,
    /// One octet and two, with a length that counts the header too (RFC 7311 §3).
    Aigp,
    /// Two and two: tunnels (RFC 9012 §2) and BGP-LS.
    Wide,
    /// One and one, or two from type 128 on.
    TunnelDetail,
}

impl TlvForm {
    fn read<'a>(self, rest: &mut Reader<'a>) -> Option<(u16, &'a [u8])> {
        let kind = if matches!(self, Self::Wide) { rest.u16()? } else { rest.u8()?.into() };
        let length = match self {
            Self::Aigp => rest.u16()?.checked_sub(3)?,
            Self::TunnelDetail if kind < 128 => rest.u8()?.into(),
            _ => rest.u16()?,
        };
        Some((kind, rest.take(length.into())?))
    }

    /// The items, or `None` if they do not end where the bytes do.
    pub fn items(self, bytes: &[u8]) -> Option<impl Iterator<Item = (u16, &[u8])>> {
        let mut rest = Reader(bytes);
        let mut probe = Reader(bytes);
        while !probe.is_empty() {
            self.read(&mut probe)?;
        }
        Some(std::iter::from_fn(move || self.read(&mut rest)))
    }
}
