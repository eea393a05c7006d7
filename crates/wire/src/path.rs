//! AS_PATH and AS4_PATH.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Asn, Reader};

/// The size of AS numbers on a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Width {
    Two = 2,
    Four = 4,
}

impl Width {
    pub fn from_octets(octets: u32) -> Option<Self> {
        match octets {
            2 => Some(Self::Two),
            4 => Some(Self::Four),
            _ => None,
        }
    }

    pub fn other(self) -> Self {
        if self == Self::Two { Self::Four } else { Self::Two }
    }
}

/// How to read one message's AS_PATH.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum WidthReading {
    /// The configuration, the OPENs or the MRT header say so.
    Stated(Width),
    /// Other messages or this one show it, or it makes no difference.
    Inferred(Width),
    /// The path parses both ways, and nothing settles which is meant. The width is the likelier one, if either is.
    Ambiguous(Option<Width>),
}

impl WidthReading {
    /// The width to show the path at.
    #[inline]
    pub fn width(self) -> Width {
        match self {
            Self::Stated(width) | Self::Inferred(width) | Self::Ambiguous(Some(width)) => width,
            Self::Ambiguous(None) => Width::Four,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentType {
    Set = 1,
    Sequence = 2,
    ConfedSequence = 3,
    ConfedSet = 4,
}

impl SegmentType {
    pub fn is_confed(self) -> bool {
        matches!(self, Self::ConfedSequence | Self::ConfedSet)
    }

    pub fn is_set(self) -> bool {
        matches!(self, Self::Set | Self::ConfedSet)
    }
}

/// One sequence or set of a path.
#[derive(Clone, Copy, Debug)]
pub struct PathSegment<'a> {
    pub kind: SegmentType,
    width: Width,
    numbers: &'a [u8],
}

impl<'a> PathSegment<'a> {
    #[inline]
    fn read(path: &mut Reader<'a>, width: Width) -> Result<Self, Malformed> {
        let [kind, count] = path.array().ok_or(Malformed::StrayByte)?;
        let kind = match kind {
            1 => SegmentType::Set,
            2 => SegmentType::Sequence,
            3 => SegmentType::ConfedSequence,
            4 => SegmentType::ConfedSet,
            other => return Err(Malformed::UnknownType(other)),
        };
        if count == 0 {
            return Err(Malformed::EmptySegment);
        }
        let numbers = path.take(usize::from(count) * width as usize).ok_or(Malformed::Overrun)?;
        Ok(Self { kind, width, numbers })
    }

    pub fn asns(self) -> impl DoubleEndedIterator<Item = Asn> + ExactSizeIterator + Clone + 'a {
        self.numbers.chunks_exact(self.width as usize).map(Asn::from_wire)
    }

    /// Visits what [`Self::asns`] yields, with a loop for each width.
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(Asn)) {
        match self.width {
            Width::Four => self.numbers.as_chunks().0.iter().for_each(|asn| visit(Asn(u32::from_be_bytes(*asn)))),
            Width::Two => self.numbers.as_chunks().0.iter().for_each(|asn| visit(Asn(u16::from_be_bytes(*asn).into()))),
        }
    }

    /// The AS numbers as they stand on the wire, after the segment's two bytes of header.
    pub fn numbers(self) -> &'a [u8] {
        self.numbers
    }

    #[inline]
    pub fn first(self) -> Asn {
        Asn::from_wire(&self.numbers[..self.width as usize])
    }

    #[inline]
    pub fn holds(self, asn: Asn) -> bool {
        match self.width {
            Width::Four => self.numbers.as_chunks().0.contains(&asn.0.to_be_bytes()),
            Width::Two => u16::try_from(asn.0).is_ok_and(|asn| self.numbers.as_chunks().0.contains(&asn.to_be_bytes())),
        }
    }

    /// Appends the first `count` numbers as a 4-octet segment.
    fn widen(self, count: usize, out: &mut Vec<u8>) {
        out.extend([self.kind as u8, count.min(self.asns().len()) as u8]);
        out.extend(self.asns().take(count).flat_map(|asn| asn.0.to_be_bytes()));
    }
}

/// Why a path does not parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    UnknownType(u8),
    EmptySegment,
    Overrun,
    StrayByte,
}

impl std::error::Error for Malformed {}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownType(kind) => write!(f, "a segment of unknown type {kind}"),
            Self::EmptySegment => f.write_str("a segment with no AS numbers"),
            Self::Overrun => f.write_str("a segment that overruns the attribute"),
            Self::StrayByte => f.write_str("a stray byte after its last segment"),
        }
    }
}

/// A path that is known to be well formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AsPath<'a> {
    bytes: &'a [u8],
    width: Width,
    /// One bit for each segment type present.
    types: u8,
}

impl<'a> AsPath<'a> {
    pub const EMPTY: Self = Self { bytes: &[], width: Width::Four, types: 0 };

    #[inline]
    pub fn parse(bytes: &'a [u8], width: Width) -> Result<Self, Malformed> {
        let mut rest = Reader(bytes);
        let mut types = 0;
        while !rest.is_empty() {
            types |= 1 << PathSegment::read(&mut rest, width)?.kind as u8;
        }
        Ok(Self { bytes, width, types })
    }

    #[inline]
    pub fn segments(self) -> impl Iterator<Item = PathSegment<'a>> + Clone {
        let mut rest = Reader(self.bytes);
        std::iter::from_fn(move || PathSegment::read(&mut rest, self.width).ok())
    }

    /// The AS_SEQUENCE and AS_SET segments.
    pub fn public(self) -> impl Iterator<Item = PathSegment<'a>> + Clone {
        self.segments().filter(|segment| !segment.kind.is_confed())
    }

    pub fn confed(self) -> impl Iterator<Item = PathSegment<'a>> + Clone {
        self.segments().filter(|segment| segment.kind.is_confed())
    }

    pub fn has(self, kind: SegmentType) -> bool {
        self.types & 1 << kind as u8 != 0
    }

    pub fn has_confed(self) -> bool {
        self.has(SegmentType::ConfedSequence) || self.has(SegmentType::ConfedSet)
    }

    pub fn has_set(self) -> bool {
        self.has(SegmentType::Set) || self.has(SegmentType::ConfedSet)
    }

    pub fn holds(self, asn: Asn) -> bool {
        self.segments().any(|segment| segment.holds(asn))
    }

    /// The first AS, if the path leads with a segment of this type.
    #[inline]
    pub fn leading(self, kind: SegmentType) -> Option<Asn> {
        self.segments().next().filter(|segment| segment.kind == kind).map(PathSegment::first)
    }

    /// The origin AS (RFC 6811 §2): none if the path ends in a set, and `local` if it never left that AS.
    #[inline]
    pub fn origin(self, local: Option<Asn>) -> Option<Asn> {
        match self.public().last() {
            Some(segment) if segment.kind.is_set() => None,
            Some(segment) => segment.asns().next_back(),
            None => local,
        }
    }

    /// The ASes that the route has passed through, the latest first, up to any AS_SET.
    #[inline]
    pub fn sequence(self) -> impl Iterator<Item = Asn> + Clone {
        self.public().take_while(|segment| !segment.kind.is_set()).flat_map(PathSegment::asns)
    }

    /// The length for route selection: a set counts 1 and confederation segments 0 (RFC 5065 §5.3).
    pub fn length(self) -> usize {
        self.public().map(|segment| if segment.kind.is_set() { 1 } else { segment.asns().len() }).sum()
    }

    /// Appends the path in 4-octet form.
    pub fn widen(self, out: &mut Vec<u8>) {
        match self.width {
            Width::Four => out.extend(self.bytes),
            Width::Two => self.segments().for_each(|segment| segment.widen(usize::MAX, out)),
        }
    }

    /// Rebuilds the real path from this one and AS4_PATH (RFC 6793 §4.2.3).
    pub fn merge(self, as4_path: AsPath<'_>, out: &'a mut Vec<u8>) -> Self {
        let Some(mut keep) = self.length().checked_sub(as4_path.length()) else { return self };
        out.clear();
        for segment in self.segments() {
            let count = segment.asns().len();
            match segment.kind {
                SegmentType::ConfedSequence | SegmentType::ConfedSet => segment.widen(count, out),
                _ if keep == 0 => break,
                SegmentType::Set => {
                    segment.widen(count, out);
                    keep -= 1;
                }
                SegmentType::Sequence => {
                    segment.widen(keep, out);
                    let Some(left) = keep.checked_sub(count) else { break };
                    keep = left;
                }
            }
        }
        as4_path.public().for_each(|segment| segment.widen(usize::MAX, out));
        Self::parse(out, Width::Four).unwrap_or(self)
    }
}

/// FRR's notation: `(confed sequence) [confed,set] sequence {set,set}`.
impl fmt::Display for AsPath<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, segment) in self.segments().enumerate() {
            let (open, between, close) = match segment.kind {
                SegmentType::Set => ("{", ",", "}"),
                SegmentType::Sequence => ("", " ", ""),
                SegmentType::ConfedSequence => ("(", " ", ")"),
                SegmentType::ConfedSet => ("[", ",", "]"),
            };
            write!(f, "{}{open}", if index == 0 { "" } else { " " })?;
            for (index, asn) in segment.asns().enumerate() {
                write!(f, "{}{}", if index == 0 { "" } else { between }, asn.0)?;
            }
            f.write_str(close)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use bgp_inspect_testkit::path;

    use super::*;

    #[test]
    fn as4_path_replaces_the_tail_and_keeps_leading_confederation_segments() {
        for (as_path, as4_path, merged) in [
            ("700 23456 {23456,9}", "200000 {200001,9}", "700 200000 {200001,9}"),
            ("(65001) 23456", "200000", "(65001) 200000"),
            ("700 23456", "(65001) 200000", "700 200000"),
            ("{1,2} 23456", "200000", "{1,2} 200000"),
            ("23456", "200000 200001", "23456"),
        ] {
            let (narrow, wide) = (path(as_path, 2), path(as4_path, 4));
            let (narrow, wide) = (AsPath::parse(&narrow, Width::Two), AsPath::parse(&wide, Width::Four));
            assert_eq!(narrow.unwrap().merge(wide.unwrap(), &mut Vec::new()).to_string(), merged);
        }
    }
}
