//! The attributes that are kept with a route, shared between all routes that have the same.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use foldhash::HashSet;

use crate::message::Asn;
use crate::message::attribute::{CLUSTER_LIST, COMMUNITIES, LOCAL_PREF, MED, ORIGIN, ORIGINATOR_ID};
use crate::message::path::{AsPath, SegmentType, Width};
use crate::message::update::{Aggregator, Update};

/// The communities that limit how far a route travels (RFC 1997), widest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Confinement {
    NoExport,
    NoExportSubconfed,
    NoAdvertise,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Attributes {
    pub next_hop: Option<IpAddr>,
    pub origin: u8,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub originator: Option<Ipv4Addr>,
    pub aggregator: Option<Aggregator>,
    pub confinement: Option<Confinement>,
    /// Whether AS_PATH or AS4_PATH holds a set.
    pub has_set: bool,
    /// The rule for which the receiver must ignore the route, other than for a set, and for a set.
    pub ignored_for: Option<u8>,
    pub set_ignored_for: Option<u8>,
    /// CLUSTER_LIST and then the 4-octet path, in one allocation.
    lists: Box<[u8]>,
    path_start: u16,
}

impl Attributes {
    pub fn new(update: &Update<'_>, path: Option<AsPath<'_>>, next_hop: Option<IpAddr>) -> Self {
        let mut lists: Vec<u8> = update.words(CLUSTER_LIST).flat_map(u32::to_be_bytes).collect();
        let path_start = lists.len() as u16;
        if let Some(path) = path {
            path.widen(&mut lists);
        } else if let Some(hops) = update.secure_path() {
            // RFC 8205 §4.4: the Secure_Path stands for the AS_PATH.
            for (asn, confed) in hops {
                lists.extend([if confed { SegmentType::ConfedSequence } else { SegmentType::Sequence } as u8, 1]);
                lists.extend(asn.0.to_be_bytes());
            }
        }
        let confinement = |community| match community {
            0xffff_ff01 => Some(Confinement::NoExport),
            0xffff_ff02 => Some(Confinement::NoAdvertise),
            0xffff_ff03 => Some(Confinement::NoExportSubconfed),
            _ => None,
        };
        Self {
            next_hop,
            origin: update.get(ORIGIN).and_then(<[u8]>::first).map_or(2, |origin| *origin),
            med: update.word(MED),
            local_pref: update.word(LOCAL_PREF),
            originator: update.word(ORIGINATOR_ID).map(Ipv4Addr::from_bits),
            aggregator: update.aggregator(),
            confinement: update.words(COMMUNITIES).filter_map(confinement).max(),
            has_set: path.is_some_and(AsPath::has_set)
                || update.as4_path().is_some_and(|path| path.is_ok_and(AsPath::has_set)),
            ignored_for: None,
            set_ignored_for: None,
            lists: lists.into(),
            path_start,
        }
    }

    pub fn path(&self) -> AsPath<'_> {
        AsPath::parse(&self.lists[self.path_start.into()..], Width::Four).unwrap_or(AsPath::EMPTY)
    }

    pub fn clusters(&self) -> &[[u8; 4]] {
        self.lists[..self.path_start.into()].as_chunks().0
    }

    /// The path with each AS beside its segment's type, so that where segments split does not matter.
    pub fn hops(&self) -> impl Iterator<Item = (SegmentType, Asn)> + Clone {
        self.path().segments().flat_map(|segment| segment.asns().map(move |asn| (segment.kind, asn)))
    }

    pub fn same_path(&self, other: &Self) -> bool {
        self.hops().eq(other.hops())
    }

    /// The origin AS (RFC 6811 §2): none if the path ends in a set, and `local` if it never left that AS.
    pub fn origin_as(&self, local: Option<Asn>) -> Option<Asn> {
        match self.path().public().last() {
            Some(segment) if segment.kind.is_set() => None,
            Some(segment) => segment.asns().next_back(),
            None => local,
        }
    }
}

#[derive(Default)]
pub struct Pool {
    shared: HashSet<Arc<Attributes>>,
    /// The size at which unused entries are next swept out. Doubling keeps the sweeps linear overall.
    sweep_at: usize,
}

impl Pool {
    pub fn share(&mut self, attributes: Attributes) -> Arc<Attributes> {
        if let Some(shared) = self.shared.get(&attributes) {
            return Arc::clone(shared);
        }
        if self.shared.len() >= self.sweep_at {
            self.shared.retain(|shared| Arc::strong_count(shared) > 1);
            self.sweep_at = 2 * self.shared.len() + 1024;
        }
        let shared = Arc::new(attributes);
        self.shared.insert(Arc::clone(&shared));
        shared
    }
}
