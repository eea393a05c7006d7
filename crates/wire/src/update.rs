//! UPDATE: one walk over the attributes, which are then read on demand.

use std::net::{IpAddr, Ipv4Addr};

use bytes::BufMut;

use crate::attribute::Attribute;
use crate::nlri::{Block, Blocks, Family};
use crate::path::{AsPath, Malformed, Width};
use crate::{Asn, Reader, attribute, header, put_long_block, with_header};

/// Attributes with codes below this are indexed. It covers every one that a rule reads.
pub const INDEXED: u8 = 36;

/// Which length field runs past its container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overrun {
    WithdrawnRoutes,
    AttributeList,
    Attribute,
}

/// MP_REACH_NLRI (RFC 4760 §3).
#[derive(Clone, Copy, Debug)]
pub struct Reach<'a> {
    pub family: Family,
    pub next_hop: &'a [u8],
    pub nlri: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Aggregator {
    pub asn: Asn,
    pub id: Ipv4Addr,
}

/// An UPDATE. Parsing never fails: `overrun` and `irregular` say what was wrong.
#[derive(Clone, Debug)]
pub struct Update<'a> {
    pub withdrawn: &'a [u8],
    pub nlri: &'a [u8],
    pub reach: Option<Reach<'a>>,
    pub(super) list: &'a [u8],
    /// One bit for each indexed code that is present, and where its first value starts and ends in the list.
    pub present: u64,
    index: [[u16; 2]; INDEXED as usize],
    pub overrun: Option<Overrun>,
    /// Whether some attribute may be repeated, or have the wrong flags, length or value.
    pub irregular: bool,
}

impl<'a> Update<'a> {
    #[inline]
    pub fn empty() -> Self {
        Self {
            withdrawn: &[],
            nlri: &[],
            reach: None,
            list: &[],
            present: 0,
            index: [[0; 2]; INDEXED as usize],
            overrun: None,
            irregular: false,
        }
    }

    /// Decodes what follows the message header.
    pub fn parse(body: &'a [u8]) -> Self {
        let mut update = Self::empty();
        update.fill(body);
        update
    }

    /// Like [`Self::parse`], into an [empty](Self::empty) UPDATE. This spares a copy of the index.
    #[inline]
    pub fn fill(&mut self, body: &'a [u8]) {
        let mut body = Reader(body);
        match body.long_block().map(|withdrawn| (withdrawn, body.long_block())) {
            None => self.overrun = Some(Overrun::WithdrawnRoutes),
            Some((_, None)) => self.overrun = Some(Overrun::AttributeList),
            Some((withdrawn, Some(list))) => {
                self.withdrawn = withdrawn;
                self.nlri = body.0;
                self.walk(list);
            }
        }
    }

    /// The attributes of a table dump entry, with its prefix in wire form.
    pub fn stored(list: &'a [u8], family: Family, nlri: &'a [u8]) -> Self {
        let mut update = Self::empty();
        update.walk(list);
        // RFC 6396 §4.3.4 keeps only the next hop of MP_REACH_NLRI, but some writers keep it all.
        let short = update.get(attribute::MP_REACH).and_then(|value| value.split_first());
        let next_hop = match short.filter(|(length, rest)| usize::from(**length) == rest.len()) {
            Some((_, next_hop)) => Some(next_hop),
            None => update.reach.map(|reach| reach.next_hop).or(update.get(attribute::NEXT_HOP)),
        };
        update.reach = Some(Reach { family, next_hop: next_hop.unwrap_or_default(), nlri });
        update.present &= !(1 << attribute::MP_UNREACH);
        update
    }

    #[inline]
    fn walk(&mut self, list: &'a [u8]) {
        self.list = list;
        let mut present = 0_u64;
        let mut irregular = false;
        let mut at = 0;
        while let Some(&[flags, code, first]) = list.get(at..at + 3) {
            let (start, length) = match list.get(at + 3) {
                _ if flags & attribute::EXTENDED_LENGTH == 0 => (at + 3, usize::from(first)),
                Some(&second) => (at + 4, usize::from(first) << 8 | usize::from(second)),
                None => break,
            };
            let Some(value) = list.get(start..start + length) else { break };
            at = start + length;
            if code < INDEXED && present >> code & 1 == 0 {
                present |= 1 << code;
                self.index[usize::from(code)] = [start as u16, at as u16];
                if (Attribute { flags, code, value }).is_regular() {
                    continue;
                }
            }
            std::hint::cold_path();
            irregular = true;
        }
        if at != list.len() {
            self.overrun = Some(Overrun::Attribute);
        }
        self.present = present;
        self.irregular = irregular;
        if let Some(value) = self.get(attribute::MP_REACH) {
            self.reach = Reach::parse(value);
            self.irregular |= self.reach.is_none();
        }
        self.irregular |= matches!(self.get(attribute::ORIGIN), Some([3..=0xff]));
    }

    #[inline]
    pub fn has(&self, code: u8) -> bool {
        self.present >> code & 1 != 0
    }

    /// The value of the first attribute with an indexed code.
    #[inline]
    pub fn get(&self, code: u8) -> Option<&'a [u8]> {
        let [start, end] = *self.index.get(usize::from(code)).filter(|_| self.has(code))?;
        self.list.get(start.into()..end.into())
    }

    /// An attribute that is four octets long, as it should be.
    pub fn word(&self, code: u8) -> Option<u32> {
        self.get(code)?.try_into().ok().map(u32::from_be_bytes)
    }

    /// The four-octet items of COMMUNITIES or CLUSTER_LIST. A malformed list has none.
    pub fn words(&self, code: u8) -> impl ExactSizeIterator<Item = u32> + Clone + use<'a> {
        let value = self.get(code).filter(|value| value.len() % 4 == 0).unwrap_or_default();
        value.as_chunks().0.iter().copied().map(u32::from_be_bytes)
    }

    /// Every attribute before an overrun, and whether it repeats an earlier one.
    pub fn attributes(&self) -> impl Iterator<Item = (Attribute<'a>, bool)> + use<'a> {
        let mut rest = Reader(self.list);
        let mut seen = [false; 256];
        std::iter::from_fn(move || {
            Attribute::read(&mut rest).map(|found| (found, std::mem::replace(&mut seen[usize::from(found.code)], true)))
        })
    }

    pub fn list(&self) -> &'a [u8] {
        self.list
    }

    /// The attribute list with 4-octet AS numbers, as the newer table dumps have it.
    pub fn widened_list(&self, width: Width) -> Vec<u8> {
        if width == Width::Four {
            return self.list.to_vec();
        }
        let mut list = Vec::new();
        for (found, _) in self.attributes() {
            let mut value = Vec::new();
            match (found.code, self.merged_path(width, &mut Vec::new()), self.aggregator()) {
                (attribute::AS4_PATH | attribute::AS4_AGGREGATOR, ..) => continue,
                (attribute::AS_PATH, Some(path), _) => path.widen(&mut value),
                (attribute::AGGREGATOR, _, Some(Aggregator { asn, id })) => {
                    value.put_u32(asn.0);
                    value.put_u32(id.to_bits());
                }
                _ => value.extend(found.value),
            }
            Attribute { value: &value, ..found }.write(&mut list);
        }
        list.extend(self.overrunning());
        list
    }

    /// The end of the attribute list, from an attribute that overruns it.
    pub fn overrunning(&self) -> &'a [u8] {
        let mut rest = Reader(self.list);
        let mut unread = self.list;
        while Attribute::read(&mut rest).is_some() {
            unread = rest.0;
        }
        unread
    }

    #[inline]
    pub fn announces(&self) -> bool {
        !self.nlri.is_empty() || self.reach.is_some_and(|reach| !reach.nlri.is_empty())
    }

    fn unreach(&self) -> Option<(Family, &'a [u8])> {
        let mut value = Reader(self.get(attribute::MP_UNREACH)?);
        Some((Family::read(&mut value)?, value.0))
    }

    /// The family that this message ends the initial table for (RFC 4724 §2).
    #[inline]
    pub fn end_of_rib(&self) -> Option<Family> {
        if !self.withdrawn.is_empty() || !self.nlri.is_empty() || self.overrun.is_some() {
            None
        } else if self.list.is_empty() {
            Some(Family::IPV4)
        } else {
            self.unreach().filter(|(_, nlri)| nlri.is_empty() && self.reach.is_none()).map(|(family, _)| family)
        }
    }

    /// The runs of NLRI that are not empty, withdrawals first.
    pub fn blocks(&self) -> Blocks<'a> {
        self.blocks_with(|block| block)
    }

    /// Like [`Self::blocks`], with each passed through `read`.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "built in place, the blocks are not copied, and IPv4's code is its own")]
    pub fn blocks_with(&self, mut read: impl FnMut(Block<'a>) -> Block<'a>) -> Blocks<'a> {
        let mut blocks = [None; 4];
        if !self.withdrawn.is_empty() {
            blocks[0] = Some(read(Block::new(Family::IPV4, self.withdrawn, true)));
        }
        if let Some((family, bytes @ [_, ..])) = self.unreach() {
            blocks[1] = Some(read(Block::new(family, bytes, true)));
        }
        if !self.nlri.is_empty() {
            blocks[2] = Some(read(Block::new(Family::IPV4, self.nlri, false)));
        }
        if let Some(Reach { family, nlri: bytes @ [_, ..], .. }) = self.reach {
            blocks[3] = Some(read(Block::new(family, bytes, false)));
        }
        blocks
    }

    /// AS_PATH as it was sent, if there is one. [`Self::merged_path`] also takes AS4_PATH into account.
    #[inline]
    pub fn as_path(&self, width: Width) -> Option<Result<AsPath<'a>, Malformed>> {
        self.get(attribute::AS_PATH).map(|value| AsPath::parse(value, width))
    }

    /// AS_PATH after merging AS4_PATH, for which `scratch` is the room.
    #[inline]
    pub fn merged_path<'b>(&self, width: Width, scratch: &'b mut Vec<u8>) -> Option<AsPath<'b>>
    where
        'a: 'b,
    {
        Some(self.merge(self.as_path(width)?.ok()?, width, scratch))
    }

    /// Like [`Self::merged_path`], for a caller that has parsed AS_PATH.
    #[inline]
    pub fn merge<'b>(&self, path: AsPath<'b>, width: Width, scratch: &'b mut Vec<u8>) -> AsPath<'b> {
        if width == Width::Two
            && let Some(Ok(as4_path)) = self.as4_path()
            && !self.as4_attributes_are_stale()
        {
            return path.merge(as4_path, scratch);
        }
        path
    }

    pub fn as4_path(&self) -> Option<Result<AsPath<'a>, Malformed>> {
        self.get(attribute::AS4_PATH).map(|value| AsPath::parse(value, Width::Four))
    }

    /// Whether a 2-octet speaker aggregated last, which voids the AS4 attributes (RFC 6793 §4.2.3).
    pub fn as4_attributes_are_stale(&self) -> bool {
        self.aggregator_in(attribute::AS4_AGGREGATOR).is_some()
            && self.aggregator_in(attribute::AGGREGATOR).is_some_and(|aggregator| aggregator.asn != Asn::TRANS)
    }

    pub fn aggregator_in(&self, code: u8) -> Option<Aggregator> {
        let (asn, id) = self.get(code)?.split_last_chunk::<4>()?;
        (asn.len() == 4 || (asn.len() == 2 && code == attribute::AGGREGATOR))
            .then(|| Aggregator { asn: Asn::from_wire(asn), id: (*id).into() })
    }

    /// Who aggregated the route, with AS_TRANS resolved.
    pub fn aggregator(&self) -> Option<Aggregator> {
        let narrow = self.aggregator_in(attribute::AGGREGATOR)?;
        self.aggregator_in(attribute::AS4_AGGREGATOR).filter(|_| narrow.asn == Asn::TRANS).or(Some(narrow))
    }

    /// The Secure_Path of a BGPsec UPDATE, newest first, as AS and Confed_Segment flag (RFC 8205 §3.1).
    pub fn secure_path(&self) -> Option<impl Iterator<Item = (Asn, bool)> + use<'a>> {
        let mut value = Reader(self.get(attribute::BGPSEC_PATH)?);
        let length = usize::from(value.u16()?).checked_sub(2)?;
        let segments = value.take(length)?.as_chunks::<6>().0;
        Some(segments.iter().map(|segment| (Asn::from_wire(&segment[2..]), segment[1] & 0x80 != 0)))
    }
}

/// The message that [`Update::end_of_rib`] reads.
pub fn end_of_rib(family: Family) -> Vec<u8> {
    withdrawal(family, &[])
}

/// An UPDATE that withdraws routes.
pub fn withdrawal(family: Family, nlri: &[u8]) -> Vec<u8> {
    let mut list = Vec::new();
    if family != Family::IPV4 {
        let value = &[&family.afi.to_be_bytes()[..], &[family.safi], nlri].concat();
        Attribute { flags: attribute::OPTIONAL, code: attribute::MP_UNREACH, value }.write(&mut list);
    }
    let mut body = Vec::new();
    put_long_block(&mut body, if family == Family::IPV4 { nlri } else { &[] });
    put_long_block(&mut body, &list);
    with_header(header::UPDATE, &body)
}

impl<'a> Reach<'a> {
    #[inline]
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let mut value = Reader(value);
        let family = Family::read(&mut value)?;
        let next_hop = value.short_block()?;
        let _reserved = value.u8()?;
        Some(Self { family, next_hop, nlri: value.0 })
    }

    /// The next hop: the global one of an IPv6 pair, unless it is left blank.
    pub fn address(&self) -> Option<IpAddr> {
        let v6 = |at: usize| self.next_hop[at..].first_chunk::<16>().map(|bytes| IpAddr::from(*bytes));
        let either = |global: usize, local: usize| v6(global).filter(|ip| !ip.is_unspecified()).or_else(|| v6(local));
        match self.next_hop.len() {
            4 | 12 => self.next_hop.last_chunk::<4>().map(|bytes| IpAddr::from(*bytes)),
            16 => v6(0),
            24 => v6(8),
            32 => either(0, 16),
            48 => either(8, 32),
            _ => None,
        }
    }
}
