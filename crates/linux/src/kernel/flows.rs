//! Reads the kernel's table of connections. A value may be changing as it is copied, which a counter can bear.

use aya::maps::{Array, MapData};
use bgp_inspect_capture::Monotonic;
use bgp_inspect_ebpf::maps::flow::{CLOSED, STARTED};
use bgp_inspect_ebpf::maps::{Bucket, Flow, FlowPair, Key, MAX_BUCKETS, WAYS};
use bgp_inspect_ebpf::session::Offer;

pub struct FlowTable {
    pub(super) buckets: Array<MapData, Bucket>,
    pub(super) connections: Array<MapData, FlowPair>,
    pub(super) seed: u64,
}

fn started(flow: Flow) -> Option<Flow> {
    (flow.state & STARTED != 0).then_some(flow)
}

impl FlowTable {
    fn in_bucket(&self, number: u32, wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = FlowPair> {
        let marks = self.buckets.get(&number, 0).unwrap_or_default().index.marks;
        let slots = (number * WAYS as u32..).zip(marks).filter(move |(_, mark)| wanted(*mark));
        slots.filter_map(|(slot, _)| self.connections.get(&slot, 0).ok())
    }

    /// The connections with these addresses and ports, whatever their tags.
    fn matching(&self, key: &Key) -> impl Iterator<Item = FlowPair> {
        let (number, mark) = key.hash(self.seed);
        self.in_bucket(number, move |found| found == mark).filter(|found| found.key.words() == key.words())
    }

    /// Each direction that the kernel follows, unless it is unclear which connection is meant.
    pub fn get(&self, key: &Key) -> [Option<Flow>; 2] {
        let mut found: Vec<FlowPair> = self.matching(key).collect();
        if found.len() > 1 {
            found.retain(|connection| {
                connection.flows.into_iter().filter_map(started).any(|flow| flow.tags == key.tags())
            });
        }
        if let [only] = &found[..] { only.flows.map(started) } else { [None; 2] }
    }

    /// When each direction last carried data.
    pub fn last_seen(&self, key: &Key) -> [Option<Monotonic>; 2] {
        let found: Vec<FlowPair> = self.matching(key).collect();
        let latest =
            |side: usize| found.iter().filter_map(|found| started(found.flows[side])).map(|flow| flow.seen_at).max();
        [0, 1].map(|side| latest(side).map(Monotonic::from_nanos))
    }

    /// How many bytes of each direction lie between the first that was seen and the last, modulo 2^32.
    pub fn extent(&self, key: &Key) -> [u32; 2] {
        let found: Vec<FlowPair> = self.matching(key).collect();
        [0, 1].map(|side| {
            found.iter().map(|found| found.flows[side].next.wrapping_sub(found.flows[side].first)).max().unwrap_or(0)
        })
    }

    /// What the OPENs said on each open connection that has its addresses and ports to itself.
    pub fn offers(&self) -> impl Iterator<Item = (Key, [Offer; 2])> {
        let all = (0..MAX_BUCKETS).flat_map(|number| self.in_bucket(number, |mark| mark != 0));
        let open = all.filter(|found| found.shared == 0 && found.flows.iter().all(|flow| flow.state & CLOSED == 0));
        open.map(|found| (found.key, found.flows.map(|flow| flow.offer)))
    }
}
