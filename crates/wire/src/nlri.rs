//! Address families and prefixes.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::{NonZeroU16, NonZeroU64};

use bytes::BufMut;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Reader;
pub use crate::family::Family;
use crate::keyed::KeyedRoute;
use crate::text::Distinguisher;

/// A destination. The order puts each prefix just before its more specific ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(Rust, packed(4))]
pub struct Prefix {
    pub family: Family,
    /// The route distinguisher, or 0.
    rd: u64,
    /// The address from the top bit down, with host bits clear. In a keyed family it is the key's hash.
    bits: u128,
    pub length: u8,
}

impl std::hash::Hash for Prefix {
    /// In two wide words, which takes half as long as field by field.
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        let kind = u64::from(self.family.afi) << 16 | u64::from(self.family.safi) << 8 | u64::from(self.length);
        state.write_u128(self.bits);
        state.write_u128(u128::from(self.rd) << 64 | u128::from(kind));
    }
}

impl Prefix {
    /// `bits` are the address from the top bit down.
    #[inline]
    pub fn new(family: Family, bits: u128, length: u8) -> Self {
        Self { family, rd: 0, bits, length: 0 }.shortened(length)
    }

    pub fn from_net(net: IpNet) -> Self {
        let (family, bits) = match net.addr() {
            IpAddr::V4(address) => (Family::IPV4, u128::from(address.to_bits()) << 96),
            IpAddr::V6(address) => (Family::IPV6, address.to_bits()),
        };
        Self::new(family, bits, net.prefix_len())
    }

    /// The default route, which comes before every other prefix of its family.
    pub fn first_of(family: Family) -> Self {
        Self { family, rd: 0, bits: 0, length: 0 }
    }

    pub fn keyed(family: Family, hash: u128) -> Self {
        Self { family, rd: 0, bits: hash, length: 128 }
    }

    pub fn key_hash(self) -> Option<u128> {
        self.family.is_keyed().then_some(self.bits)
    }

    /// Whether the destination is an IP prefix. Otherwise [`Self::net`] means nothing.
    #[inline]
    pub fn is_ip(self) -> bool {
        !self.family.is_keyed()
    }

    pub fn net(self) -> IpNet {
        let address = match self.family.afi {
            1 => IpAddr::V4(Ipv4Addr::from_bits((self.bits >> 96) as u32)),
            _ => IpAddr::V6(Ipv6Addr::from_bits(self.bits)),
        };
        IpNet::new(address, self.length).unwrap_or_else(|_| address.into())
    }

    /// The prefix of this length that covers this one.
    #[inline]
    pub fn shortened(self, length: u8) -> Self {
        Self { bits: self.bits & !u128::MAX.checked_shr(length.into()).unwrap_or(0), length, ..self }
    }

    /// Splits off the last 1 to 8 bits. Returns the prefix of whole bytes before them, and those bits behind a 1.
    #[inline]
    pub fn split(self) -> (Self, NonZeroU16) {
        let whole = self.length.saturating_sub(1) & 0x78;
        let byte = (self.bits >> (120 - whole)) as u8;
        let stem = Self { bits: self.bits ^ u128::from(byte) << (120 - whole), length: whole, ..self };
        (stem, NonZeroU16::new((0x100 | u16::from(byte)) >> (8 + whole - self.length)).unwrap_or(NonZeroU16::MIN))
    }

    /// Undoes [`Self::split`].
    #[inline]
    pub fn join(self, tail: NonZeroU16) -> Self {
        let added = tail.ilog2() as u8;
        let byte = (tail.get() << (8 - added)) as u8;
        Self { bits: self.bits | u128::from(byte) << (120 - self.length), length: self.length + added, ..self }
    }

    /// A unicast prefix of up to 56 bits as one word. Its last two bits are the AFI, so they are never both 0.
    #[inline]
    pub fn as_word(self) -> Option<NonZeroU64> {
        let fits = (self.family == Family::IPV4 || self.family == Family::IPV6) && self.length <= 56;
        NonZeroU64::new((self.bits >> 64) as u64 | u64::from(self.length) << 2 | u64::from(self.family.afi))
            .filter(|_| fits)
    }

    /// Undoes [`Self::as_word`].
    #[inline]
    pub fn from_word(word: u64) -> Self {
        let family = Family { afi: word as u16 & 3, safi: 1 };
        Self { family, rd: 0, bits: u128::from(word & !0xff) << 64, length: word as u8 >> 2 }
    }

    /// A cheap hash, for filters in front of exact look-ups.
    #[inline]
    pub fn fingerprint(self) -> u32 {
        let last_bytes = self.bits.unbounded_shr(128 - u32::from(self.length).next_multiple_of(8)) as u32;
        fingerprint(last_bytes.swap_bytes(), self.length)
    }

    /// The first and the last address, from the top bit down. IPv4 and IPv6 share that space.
    #[inline]
    pub fn range(self) -> [u128; 2] {
        [self.bits, self.bits | u128::MAX.unbounded_shr(self.length.into())]
    }

    #[inline]
    pub fn covers(self, other: Self) -> bool {
        other.length >= self.length && other.shortened(self.length) == self
    }

    /// The route distinguisher of a VPN route (RFC 4364 §4.2).
    pub fn distinguisher(self) -> Option<String> {
        self.family.is_vpn().then(|| Distinguisher(self.rd).to_string())
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.distinguisher() {
            Some(rd) => write!(f, "{} rd {rd}", self.net()),
            None => self.net().fmt(f),
        }
    }
}

/// For each length, the bits that belong to a prefix among the four bytes that end with it. Only three bytes count.
static OWN_BITS: [u32; 256] = {
    let mut masks = [0; 256];
    let mut length: usize = 1;
    while length <= 128 {
        let bytes = if length > 24 { 3 } else { length.div_ceil(8) };
        let whole: u32 = (1 << (8 * bytes)) - 1;
        masks[length] = (whole & (whole << (length.next_multiple_of(8) - length))).swap_bytes();
        length += 1;
    }
    masks
};

/// `last_bytes` end with a prefix's last byte, and are little-endian. So one read from the wire gives them.
#[inline]
fn fingerprint(last_bytes: u32, length: u8) -> u32 {
    let own = last_bytes & OWN_BITS[usize::from(length)];
    (u64::from(own | u32::from(length)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// A prefix and its ADD-PATH identifier, or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Route {
    pub prefix: Prefix,
    pub path_id: u32,
}

impl Route {
    /// Appends the route's NLRI. Labels are not kept, so a family that has them gets label 0.
    /// A keyed route appends nothing, as its attributes hold it.
    pub fn write(self, add_path: bool, out: &mut Vec<u8>) {
        if !self.prefix.is_ip() {
            return;
        }
        let Prefix { family, rd, bits, length } = self.prefix;
        if add_path {
            out.put_u32(self.path_id);
        }
        let label: &[u8] = if family.safi > 2 { &[0, 0, 1] } else { &[] };
        let rd: &[u8] = if family.is_vpn() { &rd.to_be_bytes() } else { &[] };
        out.put_u8(8 * (label.len() + rd.len()) as u8 + length);
        out.put_slice(label);
        out.put_slice(rd);
        out.put_slice(&bits.to_be_bytes()[..usize::from(length).div_ceil(8)]);
    }

    /// The route in one word, in the same order, if it is IPv4 unicast and its path id is small. Most are.
    #[inline]
    pub fn packed(self) -> Option<u64> {
        let Prefix { family, bits, length, .. } = self.prefix;
        (family == Family::IPV4 && self.path_id <= Self::MAX_PACKED_ID)
            .then(|| ((bits >> 96) as u64) << 32 | u64::from(length) << 24 | u64::from(self.path_id))
    }

    pub const MAX_PACKED_ID: u32 = (1 << 24) - 1;

    #[inline]
    pub fn unpacked(word: u64) -> Self {
        let prefix =
            Prefix { family: Family::IPV4, rd: 0, bits: u128::from(word >> 32) << 96, length: (word >> 24) as u8 };
        Self { prefix, path_id: word as u32 & Self::MAX_PACKED_ID }
    }
}

/// The runs of NLRI that an UPDATE can have: two of withdrawals, then its own field, then MP_REACH_NLRI.
pub type Blocks<'a> = [Option<Block<'a>>; 4];

/// A run of NLRI in one family.
#[derive(Clone, Copy, Debug)]
pub struct Block<'a> {
    pub family: Family,
    pub bytes: &'a [u8],
    pub withdrawn: bool,
    pub add_path: bool,
    /// Whether the block fails to parse although `add_path` is known, rather than just the likelier reading.
    pub malformed: bool,
    /// Whether the session is known not to have agreed on stacks of labels.
    pub single_label: bool,
    /// False once a [survey](Self::survey) has found none of the prefixes that its reader tracks.
    pub tracked: bool,
}

impl<'a> Block<'a> {
    /// Those of an UPDATE's blocks that are no withdrawals.
    #[inline]
    pub fn announced(blocks: &Blocks<'a>) -> impl Iterator<Item = Self> {
        blocks.iter().flatten().copied().filter(|block| !block.withdrawn)
    }

    pub fn new(family: Family, bytes: &'a [u8], withdrawn: bool) -> Self {
        Self { family, bytes, withdrawn, add_path: false, malformed: false, single_label: false, tracked: true }
    }

    /// The routes up to the first malformed one. There are none in a family that we do not decode.
    pub fn routes(self) -> impl Iterator<Item = Route> + 'a {
        self.singles().map(|(route, _)| route)
    }

    /// Like [`Self::routes`], and each route comes with a block of its own.
    #[inline]
    pub fn singles(self) -> impl Iterator<Item = (Route, Self)> + 'a {
        let mut rest = Reader(if self.family.has_routes() { self.bytes } else { &[] });
        std::iter::from_fn(move || {
            let before = rest.0;
            self.read(&mut rest).map(|route| (route, Self { bytes: &before[..before.len() - rest.0.len()], ..self }))
        })
    }

    /// The labels of the one route that [`Self::singles`] gave it for. In a withdrawal they mean nothing.
    pub fn labels(self, route: Route) -> impl Iterator<Item = u32> {
        let start = if self.add_path { 5 } else { 1 };
        let after = usize::from(route.prefix.length).div_ceil(8) + if self.family.is_vpn() { 8 } else { 0 };
        let labelled = self.family.has_prefixes() && !self.withdrawn;
        let labels = self.bytes.get(start..self.bytes.len().saturating_sub(after)).filter(|_| labelled);
        labels.unwrap_or_default().as_chunks().0.iter().map(|&[a, b, c]| u32::from_be_bytes([0, a, b, c]) >> 4)
    }

    /// What follows the last route that can be read.
    pub fn unread(self) -> &'a [u8] {
        &self.bytes[self.singles().map(|(_, one)| one.bytes.len()).sum()..]
    }

    /// The routes, if the block is of a keyed family.
    pub fn keyed(self) -> impl Iterator<Item = KeyedRoute<'a>> {
        let mut rest = Reader(if self.family.is_keyed() { self.bytes } else { &[] });
        std::iter::from_fn(move || {
            rest.take(if self.add_path { 4 } else { 0 })?;
            KeyedRoute::read(self.family, &mut rest)
        })
    }

    /// Appends what [`Self::routes`] yields, more quickly.
    #[inline]
    pub fn append_routes(self, routes: &mut Vec<Route>) {
        let mut rest = self.bytes;
        while self.family == Family::IPV4
            && !self.add_path
            && let [length @ 1..=24, a, b, c, ..] = rest
        {
            let address = u32::from_be_bytes([*a, *b, *c, 0]) & !(u32::MAX >> length);
            routes.push(Route::unpacked(u64::from(address) << 32 | u64::from(*length) << 24));
            rest = &rest[1 + usize::from(*length).div_ceil(8)..];
        }
        if !rest.is_empty() {
            routes.extend(Self { bytes: rest, ..self }.routes());
        }
    }

    /// Walks the prefixes without decoding them, and returns whether the [fingerprint](Prefix::fingerprint) of any
    /// passes a test. `None` if the block is malformed, or if only decoding can tell: keyed routes and stacks of labels.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "the family is often a constant")]
    pub fn survey(self, is_tracked: impl Fn(u32) -> bool) -> Option<bool> {
        let bytes = Some(self.bytes).filter(|_| self.family.has_prefixes())?;
        let id = if self.add_path { 4 } else { 0 };
        let labelled = self.family.safi > 2;
        let before_address = if self.family.is_vpn() { 88 } else { 24 * usize::from(labelled) };
        let may_be_stacked = labelled && !self.withdrawn && !self.single_label;
        let mut at = 0;
        let mut tracked = false;
        while let Some(&bits) = bytes.get(at + id) {
            let length = usize::from(bits).wrapping_sub(before_address);
            if length > self.family.address_bits().into() || (may_be_stacked && bytes.get(at + id + 3)? & 1 == 0) {
                return None;
            }
            at += id + 1 + usize::from(bits).div_ceil(8);
            let last = match *bytes.get(..at)? {
                [.., a, b, c, d] => u32::from_le_bytes([a, b, c, d]),
                ref short => {
                    std::hint::cold_path();
                    short.iter().fold(0, |word, &byte| word >> 8 | u32::from(byte) << 24)
                }
            };
            if is_tracked(fingerprint(last, length as u8)) {
                std::hint::cold_path();
                tracked = true;
            }
        }
        (at == bytes.len()).then_some(tracked)
    }

    #[inline(never)]
    fn decodes(self) -> bool {
        let mut rest = Reader(self.bytes);
        while !rest.is_empty() {
            if self.read(&mut rest).is_none() {
                return false;
            }
        }
        true
    }

    #[inline]
    pub fn is_well_formed(self) -> bool {
        self.survey(|_| false).is_some() || ((self.family.safi > 2 || !self.family.has_prefixes()) && self.decodes())
    }

    /// Whether the block begins as routers write one: with no route twice, and no bits beyond a prefix's length.
    /// Both are legal, but they are what bytes look like when path ids are wrongly assumed or overlooked.
    pub fn is_tidy(self) -> bool {
        const SAMPLE: usize = 8;
        let mut rest = Reader(self.bytes);
        let mut seen = [None; SAMPLE];
        for index in 0..SAMPLE {
            let before = rest.0;
            let Some(route) = self.read(&mut rest) else { break };
            let spare = route.prefix.length % 8;
            let last = before[before.len() - rest.0.len() - 1];
            if seen.contains(&Some(route)) || (spare != 0 && last << spare != 0) {
                return false;
            }
            seen[index] = Some(route);
        }
        true
    }

    #[inline]
    fn read(self, rest: &mut Reader<'_>) -> Option<Route> {
        let path_id = if self.add_path { rest.u32()? } else { 0 };
        if self.family.is_keyed() {
            return Some(Route {
                prefix: Prefix::keyed(self.family, KeyedRoute::read(self.family, rest)?.hash()),
                path_id,
            });
        }
        let length = usize::from(rest.u8()?);
        let bytes = rest.take(length.div_ceil(8))?;
        let prefix = if self.family.safi <= 2 {
            self.prefix(bytes, length, 0)
        } else {
            // A withdrawal has one label field, whose value means nothing, unless it is from before RFC 8277 §2.4.
            // So has an announcement, however it is marked, unless stacks were agreed on (§2.2). Older speakers just send them.
            let single = || self.prefix(bytes, length, 3);
            let last = || bytes.chunks_exact(3).position(|label| label[2] & 1 != 0);
            let stacked = || self.prefix(bytes, length, 3 * last()? + 3);
            if self.withdrawn || self.single_label { single().or_else(stacked) } else { stacked().or_else(single) }
        }?;
        Some(Route { prefix, path_id })
    }

    #[inline]
    fn prefix(self, bytes: &[u8], length: usize, labels: usize) -> Option<Prefix> {
        let mut rest = Reader(bytes.get(labels..)?);
        let rd = if self.family.is_vpn() { u64::from_be_bytes(rest.array()?) } else { 0 };
        let length = length.checked_sub(8 * (bytes.len() - rest.0.len()))?;
        if length > self.family.address_bits().into() {
            return None;
        }
        let word = |bytes: &[u8]| {
            bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)).unbounded_shl(64 - 8 * bytes.len() as u32)
        };
        let (high, low) = rest.0.split_at(rest.0.len().min(8));
        let bits = u128::from(word(high)) << 64 | u128::from(word(low));
        Some(Prefix { family: self.family, rd, bits, length: 0 }.shortened(length as u8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(afi: u16, safi: u8, withdrawn: bool, bytes: &[u8]) -> Vec<String> {
        let block = Block::new(Family { afi, safi }, bytes, withdrawn);
        assert!(block.is_well_formed());
        let (mut written, mut appended) = (Vec::new(), Vec::new());
        block.append_routes(&mut appended);
        assert!(block.routes().eq(appended));
        assert!(block.routes().all(|route| block.survey(|found| found == route.prefix.fingerprint()) != Some(false)));
        block.routes().for_each(|route| route.write(false, &mut written));
        assert!(Block::new(block.family, &written, false).routes().eq(block.routes()));
        assert!(block.routes().all(|Route { prefix, .. }| prefix.split().0.join(prefix.split().1) == prefix));
        assert!(block.routes().all(|route| route.packed().is_none_or(|word| Route::unpacked(word) == route)));
        block.routes().map(|route| route.prefix.to_string()).collect()
    }

    #[test]
    fn a_survey_agrees_with_decoding() {
        let rng = &mut fastrand::Rng::with_seed(23);
        let mut surveyed = 0;
        for _ in 0..100_000 {
            let family = Family { afi: rng.u16(1..=2), safi: [1, 2, 4, 128][rng.usize(..4)] };
            let add_path = rng.bool();
            let mut bytes = Vec::new();
            for _ in 0..rng.usize(1..4) {
                let bits = rng.u8(..=40) + [0, 24, 88, 100][rng.usize(..4)];
                bytes.extend(add_path.then(|| rng.u32(..).to_be_bytes()).into_iter().flatten().chain([bits]));
                bytes.extend((0..bits.div_ceil(8)).map(|_| rng.u8(..)));
            }
            bytes.truncate(bytes.len() - usize::from(rng.u8(..8) == 0));
            let block = Block { add_path, single_label: rng.bool(), ..Block::new(family, &bytes, rng.bool()) };
            assert_eq!(block.is_well_formed(), block.decodes(), "{block:?}");
            let seen = std::cell::RefCell::new(Vec::new());
            let note = |fingerprint| {
                seen.borrow_mut().push(fingerprint);
                false
            };
            if block.survey(note).is_some() {
                assert!(block.routes().map(|route| route.prefix.fingerprint()).eq(seen.take()), "{block:?}");
                surveyed += 1;
            }
        }
        assert!(surveyed > 10_000);
    }

    #[test]
    fn labels_and_distinguishers_are_not_part_of_the_prefix() {
        assert_eq!(decoded(1, 1, false, &[9, 10, 0xff, 25, 10, 0, 0, 0xff]), ["10.128.0.0/9", "10.0.0.128/25"]);
        assert_eq!(decoded(1, 1, false, &[23, 10, 0, 1, 0]), ["10.0.0.0/23", "0.0.0.0/0"]);
        assert_eq!(decoded(2, 1, false, &[72, 0x20, 1, 0x0d, 0xb8, 0, 0, 0, 1, 2]), ["2001:db8:0:1:200::/72"]);
        assert_eq!(decoded(1, 4, false, &[56, 0, 1, 0, 0, 2, 1, 10]), ["10.0.0.0/8"]);
        assert_eq!(decoded(1, 4, true, &[48, 0x80, 0, 0, 10, 1, 1]), ["10.1.1.0/24"]);
        assert_eq!(decoded(1, 4, true, &[48, 0, 6, 0x40, 10, 1, 1]), ["10.1.1.0/24"]);
        let vpn = [120, 0, 1, 1, 0, 0, 0xfb, 0xf4, 0, 0, 0, 7, 0x20, 1, 0x0d, 0xb8];
        assert_eq!(decoded(2, 128, false, &vpn), ["2001:db8::/32 rd 64500:7"]);
    }
}
