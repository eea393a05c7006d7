//! A route's path attributes, kept as they were sent so that the route can be judged and shown again.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Deref;
use std::sync::Arc;

use bytes::BufMut;
use serde::{Deserialize, Deserializer, Serialize};

use crate::attribute::{
    Attribute, BGPSEC_PATH, CLUSTER_LIST, COMMUNITIES, EXTENDED_COMMUNITIES, LARGE_COMMUNITY, LOCAL_PREF, MED,
    MP_REACH, MP_UNREACH, NEXT_HOP, OPTIONAL, ORIGIN, ORIGINATOR_ID,
};
use crate::nlri::{Blocks, Family, Route};
use crate::path::{AsPath, SegmentType, Width, WidthReading};
use crate::update::{Aggregator, Reach, Update};
use crate::{Asn, HEADER_LEN, Reader, header, put_long_block, with_header};

const NO_EXPORT: u32 = 0xffff_ff01;
const NO_ADVERTISE: u32 = 0xffff_ff02;
const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;
const BLACKHOLE: u32 = 0xffff_029a;
const LLGR_STALE: u32 = 0xffff_0006;
const NO_LLGR: u32 = 0xffff_0007;

/// With this many bytes of attributes and routes, one more route and the headers still fit in 4,096.
pub const FULL_UPDATE: usize = 3950;

/// Where a route's prefix stood.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Carrier {
    Nlri,
    MpReach,
    /// A table dump, which holds attributes as the router's import policy left them.
    Dump,
    /// Only the prefix is known. A version 1 state file kept no more.
    Unknown,
}

/// What it takes to read a route's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Encoding {
    pub width: WidthReading,
    pub add_path: bool,
    pub carrier: Carrier,
}

/// A copy shares the bytes. `AttributeSet<&[u8]>` borrows them, mostly from the UPDATE itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(bound(serialize = "B: AsRef<[u8]>", deserialize = "B: From<Vec<u8>>"))]
pub struct AttributeSet<B = Arc<[u8]>> {
    pub encoding: Encoding,
    /// The attribute list with no routes in it but a keyed one, and then the 4-octet path if AS_PATH is not that already.
    #[serde(serialize_with = "hex::serialize", deserialize_with = "from_hex")]
    bytes: B,
    list_length: u16,
}

fn from_hex<'de, D: Deserializer<'de>, B: From<Vec<u8>>>(deserializer: D) -> Result<B, D::Error> {
    hex::deserialize::<_, Vec<u8>>(deserializer).map(B::from)
}

/// Copies an attribute list, with `rewrite` giving the value of each attribute that holds prefixes, in two parts.
fn copy_list<'a>(list: &'a [u8], out: &mut Vec<u8>, mut rewrite: impl FnMut(Attribute<'a>) -> [&'a [u8]; 2]) {
    let mut rest = Reader(list);
    let mut copied = 0;
    loop {
        let start = list.len() - rest.0.len();
        let Some(found) = Attribute::read(&mut rest) else { break };
        if matches!(found.code, MP_REACH | MP_UNREACH) {
            out.extend_from_slice(&list[copied..start]);
            copied = list.len() - rest.0.len();
            match rewrite(found) {
                [value, []] => Attribute { value, ..found }.write(out),
                parts => Attribute { value: &parts.concat(), ..found }.write(out),
            }
        }
    }
    out.extend_from_slice(&list[copied..]);
}

impl<'a> AttributeSet<&'a [u8]> {
    /// `keyed` is the NLRI of a keyed route, or empty. `scratch` is room for bytes that the UPDATE does not have as they are kept.
    #[inline]
    pub fn of(update: &Update<'a>, encoding: Encoding, keyed: &[u8], scratch: &'a mut Vec<u8>) -> Self {
        let width = encoding.width.width();
        if width == Width::Four && !(update.has(MP_REACH) || update.has(MP_UNREACH) || update.has(BGPSEC_PATH)) {
            return Self { encoding, bytes: update.list, list_length: update.list.len() as u16 };
        }
        scratch.clear();
        copy_list(update.list, scratch, |Attribute { code, value, .. }| {
            let abbreviated = value.first().is_some_and(|length| usize::from(*length) + 1 == value.len());
            let prefixes = match code {
                MP_UNREACH => value.len().saturating_sub(3),
                _ if abbreviated && encoding.carrier == Carrier::Dump => 0,
                _ => Reach::parse(value).map_or(0, |reach| reach.nlri.len()),
            };
            [&value[..value.len() - prefixes], if code == MP_REACH { keyed } else { &[] }]
        });
        let list_length = scratch.len() as u16;
        match update.merged_path(width, &mut Vec::new()) {
            Some(_) if width == Width::Four => {}
            Some(path) => path.widen(scratch),
            // RFC 8205 §4.4: the Secure_Path stands for the AS_PATH.
            None => {
                for (asn, confed) in update.secure_path().into_iter().flatten() {
                    scratch.extend([if confed { SegmentType::ConfedSequence } else { SegmentType::Sequence } as u8, 1]);
                    scratch.put_u32(asn.0);
                }
            }
        }
        Self { encoding, bytes: scratch, list_length }
    }
}

impl AttributeSet {
    pub fn unknown() -> Self {
        let encoding =
            Encoding { width: WidthReading::Stated(Width::Four), add_path: false, carrier: Carrier::Unknown };
        Self { encoding, bytes: Arc::default(), list_length: 0 }
    }
}

impl<B: Deref<Target = [u8]>> AttributeSet<B> {
    #[inline]
    pub fn borrowed(&self) -> AttributeSet<&[u8]> {
        AttributeSet { encoding: self.encoding, bytes: &self.bytes, list_length: self.list_length }
    }

    /// The same set, for keeping. This copies the bytes only if they are borrowed.
    #[inline]
    pub fn into_shared(self) -> AttributeSet
    where
        B: Into<Arc<[u8]>>,
    {
        AttributeSet { encoding: self.encoding, bytes: self.bytes.into(), list_length: self.list_length }
    }

    /// The bytes that the set holds.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    fn split(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(usize::from(self.list_length).min(self.bytes.len()))
    }

    /// Whether both lists were sent alike, however they were read.
    pub fn has_same_list(&self, other: &AttributeSet<&[u8]>) -> bool {
        self.split().0 == other.split().0
    }

    /// An UPDATE that announces one route with these attributes.
    pub fn announce(&self, route: Route) -> Vec<u8> {
        let mut nlri = Vec::new();
        route.write(self.encoding.add_path, &mut nlri);
        self.with_nlri(self.split().0, &nlri)
    }

    /// As few UPDATEs as will hold routes of one family. Each has the attribute list as it was sent, less what carried
    /// other routes: stations take an MP_REACH_NLRI with no routes for an error.
    pub fn announce_as_sent(&self, routes: impl Iterator<Item = Route>, mut each: impl FnMut(&[u8])) {
        let mut list = Vec::with_capacity(usize::from(self.list_length));
        let mut rest = Reader(self.split().0);
        let mut before = rest.0;
        while let Some(Attribute { code, .. }) = Attribute::read(&mut rest) {
            if code != MP_UNREACH && (code != MP_REACH || self.encoding.carrier == Carrier::MpReach) {
                list.put_slice(&before[..before.len() - rest.0.len()]);
            }
            before = rest.0;
        }
        list.put_slice(before);
        let mut routes = routes.peekable();
        let mut nlri = Vec::new();
        while let Some(first) = routes.next() {
            nlri.clear();
            first.write(self.encoding.add_path, &mut nlri);
            while let Some(route) = routes.next_if(|_| list.len() + nlri.len() < FULL_UPDATE) {
                route.write(self.encoding.add_path, &mut nlri);
            }
            each(&self.with_nlri(&list, &nlri));
        }
    }

    fn with_nlri(&self, attributes: &[u8], mut nlri: &[u8]) -> Vec<u8> {
        let mut list = Vec::with_capacity(attributes.len() + nlri.len());
        copy_list(attributes, &mut list, |Attribute { code, value, .. }| {
            let here = code == MP_REACH && self.encoding.carrier == Carrier::MpReach;
            [value, if here { std::mem::take(&mut nlri) } else { &[] }]
        });
        let mut body = Vec::with_capacity(4 + list.len() + nlri.len());
        body.put_u16(0);
        put_long_block(&mut body, &list);
        body.put_slice(nlri);
        with_header(header::UPDATE, &body)
    }

    /// Appends the NLRI of a route that has these attributes.
    pub fn write_nlri(&self, route: Route, out: &mut Vec<u8>) {
        if route.prefix.is_ip() {
            route.write(self.encoding.add_path, out);
        } else if let Some(reach) = Update::stored(self.split().0, route.prefix.family, &[]).reach {
            out.put_slice(reach.nlri);
        }
    }

    /// UPDATEs that announce routes of one family, as few as will hold them. Routes from a table dump get one too.
    pub fn announce_all(&self, family: Family, routes: impl Iterator<Item = Route>, mut each: impl FnMut(&[u8])) {
        let update = Update::stored(self.split().0, family, &[]);
        let is_classic = self.encoding.carrier == Carrier::Nlri
            || (family == Family::IPV4 && self.encoding.carrier != Carrier::MpReach && !update.has(MP_REACH));
        let mut others = Vec::with_capacity(update.list().len());
        for (found, _) in update.attributes() {
            if !matches!(found.code, MP_REACH | MP_UNREACH) && (is_classic || found.code != NEXT_HOP) {
                found.write(&mut others);
            }
        }
        others.extend(update.overrunning());
        let next_hop = update.reach.map(|reach| reach.next_hop).filter(|hop| hop.len() < 256).unwrap_or_default();
        let mut routes = routes.peekable();
        while routes.peek().is_some() {
            let mut nlri = Vec::new();
            while let Some(route) = routes.next_if(|_| nlri.is_empty() || others.len() + nlri.len() < FULL_UPDATE) {
                route.write(self.encoding.add_path, &mut nlri);
            }
            let mut list = Vec::new();
            if !is_classic {
                let head = [&family.afi.to_be_bytes()[..], &[family.safi, next_hop.len() as u8], next_hop, &[0]];
                let value = [head.concat(), std::mem::take(&mut nlri)].concat();
                Attribute { flags: OPTIONAL, code: MP_REACH, value: &value }.write(&mut list);
            }
            let length = ((list.len() + others.len()) as u16).to_be_bytes();
            each(&with_header(header::UPDATE, &[&[0, 0][..], &length, &list, &others, &nlri].concat()));
        }
    }

    /// In the order that they came.
    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'_>> {
        let mut rest = Reader(self.split().0);
        std::iter::from_fn(move || Attribute::read(&mut rest))
    }

    /// Lets `read` look at one route as it did when the route came.
    pub fn replay<T>(&self, route: Route, read: impl FnOnce(&Update<'_>, &Blocks<'_>) -> T) -> T {
        let mut bytes = Vec::new();
        let update = if self.encoding.carrier == Carrier::Dump {
            route.write(self.encoding.add_path, &mut bytes);
            Update::stored(self.split().0, route.prefix.family, &bytes)
        } else {
            bytes = self.announce(route);
            Update::parse(&bytes[HEADER_LEN..])
        };
        let mut blocks = update.blocks();
        for block in blocks.iter_mut().flatten() {
            block.add_path = self.encoding.add_path;
        }
        read(&update, &blocks)
    }

    pub fn decode(&self) -> PathAttributes<'_> {
        let (list, widened) = self.split();
        let update = Update::stored(list, Family::IPV4, &[]);
        let path = if widened.is_empty() && self.encoding.width.width() == Width::Four {
            update.as_path(Width::Four).and_then(Result::ok)
        } else {
            AsPath::parse(widened, Width::Four).ok()
        };
        let next_hop = match self.encoding.carrier {
            Carrier::Nlri => update.word(NEXT_HOP).map(|bits| IpAddr::V4(bits.into())),
            _ => update.reach.and_then(|reach| reach.address()),
        };
        let confinement = |community| match community {
            NO_EXPORT => Some(Confinement::NoExport),
            NO_ADVERTISE => Some(Confinement::NoAdvertise),
            NO_EXPORT_SUBCONFED => Some(Confinement::NoExportSubconfed),
            _ => None,
        };
        PathAttributes {
            path: path.unwrap_or(AsPath::EMPTY),
            next_hop,
            origin: update.get(ORIGIN).and_then(<[u8]>::first).map_or(2, |origin| *origin),
            med: update.word(MED),
            local_pref: update.word(LOCAL_PREF),
            originator: update.word(ORIGINATOR_ID).map(Ipv4Addr::from_bits),
            clusters: update.get(CLUSTER_LIST).filter(|list| list.len() % 4 == 0).unwrap_or_default().as_chunks().0,
            aggregator: update.aggregator(),
            confinement: update.words(COMMUNITIES).filter_map(confinement).max(),
            communities: [COMMUNITIES, EXTENDED_COMMUNITIES, LARGE_COMMUNITY]
                .map(|code| update.get(code).unwrap_or_default()),
            llgr_stale: update.words(COMMUNITIES).any(|community| community == LLGR_STALE),
            no_llgr: update.words(COMMUNITIES).any(|community| community == NO_LLGR),
        }
    }
}

/// Whether the value of COMMUNITIES asks that traffic be dropped (RFC 7999).
pub fn is_blackhole(communities: &[u8]) -> bool {
    communities.as_chunks().0.contains(&BLACKHOLE.to_be_bytes())
}

/// Whether the value of COMMUNITIES keeps a route within its receiver's AS.
pub fn is_confined(communities: &[u8]) -> bool {
    communities.as_chunks().0.iter().any(|one| (NO_EXPORT..=NO_EXPORT_SUBCONFED).contains(&u32::from_be_bytes(*one)))
}

/// The communities that limit how far a route travels (RFC 1997), widest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Confinement {
    NoExport,
    NoExportSubconfed,
    NoAdvertise,
}

/// The attributes that route selection and the cross-session rules read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathAttributes<'a> {
    pub path: AsPath<'a>,
    pub next_hop: Option<IpAddr>,
    pub origin: u8,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub originator: Option<Ipv4Addr>,
    pub clusters: &'a [[u8; 4]],
    pub aggregator: Option<Aggregator>,
    /// The values of the plain, extended and large communities.
    pub communities: [&'a [u8]; 3],
    pub confinement: Option<Confinement>,
    /// The route is not to be kept through a long-lived restart (RFC 9494 §3.3).
    pub no_llgr: bool,
    /// Some router has kept the route through one (RFC 9494 §3.2).
    pub llgr_stale: bool,
}

impl<'a> PathAttributes<'a> {
    /// The path with each AS beside its segment's type, so that where segments split does not matter.
    pub fn hops(&self) -> impl Iterator<Item = (SegmentType, Asn)> + Clone + use<'a> {
        self.path.segments().flat_map(|segment| segment.asns().map(move |asn| (segment.kind, asn)))
    }

    pub fn same_path(&self, other: &PathAttributes<'_>) -> bool {
        self.path == other.path || self.hops().eq(other.hops())
    }

    /// Whether the path, outside confederation segments, ends with the other's.
    pub fn extends(&self, other: &PathAttributes<'_>) -> bool {
        let [own, tail] = [self.hops(), other.hops()].map(|hops| hops.filter(|(kind, _)| !kind.is_confed()));
        own.clone().count().checked_sub(tail.clone().count()).is_some_and(|added| own.skip(added).eq(tail))
    }
}
