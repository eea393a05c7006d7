//! The maps, and the types that only the kernel uses.

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf};
use bgp_inspect_ebpf::maps::{
    Bucket, CHUNK, Counters, Facts, Flag, FlowPair, Key, MAX_BUCKETS, MAX_CONNECTIONS, MAX_HINTS, MAX_MEMBERS,
    MAX_ROUTERS, NAP_NANOS, SegmentHeader, Settings,
};
use bgp_inspect_ebpf::scan::{Cursor, SLACK, Scanner, Tally};
use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_ebpf::walk::{Options, Walk};

use crate::acks::RecentAcks;

/// Set at load time, so that the verifier removes the code for tunnels when they are off.
#[unsafe(no_mangle)]
static PORT: Global<u16> = Global::new(179);
#[unsafe(no_mangle)]
static TUNNELS: Global<u8> = Global::new(0);

#[map]
pub static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
#[map]
pub static MEMBERS: HashMap<u32, u8> = HashMap::with_max_entries(MAX_MEMBERS, 0);
#[map]
pub static ROUTERS: LpmTrie<[u8; 16], Offer> = LpmTrie::with_max_entries(MAX_ROUTERS, BPF_F_NO_PREALLOC);
/// What the agent knows. Traffic cannot evict these, so they outlast a flood of connections.
#[map]
pub static HINTS: HashMap<Key, Facts> = HashMap::with_max_entries(MAX_HINTS, BPF_F_NO_PREALLOC);

/// Arrays, as the kernel may give a hash map's entry to another key while a program still points at it.
#[map]
pub static BUCKETS: Array<Bucket> = Array::with_max_entries(MAX_BUCKETS, 0);
#[map]
pub static CONNECTIONS: Array<FlowPair> = Array::with_max_entries(MAX_CONNECTIONS, 0);
/// Values are only ever copied in and out.
#[map]
pub static HOLES: LruHashMap<HoleKey, Hole> = LruHashMap::with_max_entries(1024, 0);
#[map]
pub static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);
#[map]
pub static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

pub const FLAGS_SIZE: u32 = 1 << 20;
#[map]
pub static FLAGS: RingBuf = RingBuf::with_byte_size(FLAGS_SIZE, 0);
/// The loader sets the size.
#[map]
pub static BYTES: RingBuf = RingBuf::with_byte_size(64 << 20, 0);

/// How much of the segment after a hole is kept: the rest of any message of ordinary size.
pub const TAIL: usize = 4096;

/// Names a hole by the first byte that it lacks.
#[repr(C)]
pub struct HoleKey {
    pub slot: u32,
    pub side: u32,
    /// The flow's first byte, which tells it from earlier ones in the slot.
    pub first: u32,
    pub seq: u32,
}

/// Bytes that were overtaken. The flow moves on, and this scanner waits in case they come.
#[repr(C, align(8))]
pub struct Hole {
    pub scanner: Scanner,
    pub end: u32,
    pub tail_length: u32,
    pub tail: [u8; TAIL + SLACK],
}

/// A ring record as it is sent.
#[repr(C)]
pub struct Chunk {
    pub record: SegmentHeader,
    pub bytes: [u8; CHUNK + SLACK],
}

/// The part of a segment that one pass over it has yet to read and to scan, as offsets in the payload.
pub struct Pass {
    pub read: u32,
    pub scan: u32,
    pub end: u32,
    /// Non-zero if the ring had no room for some of this segment.
    pub dropped: u32,
}

/// A look through a bucket.
pub struct Search {
    pub first_slot: u32,
    pub mark: u32,
    pub way: u32,
    /// The best way so far and how well it fits, and the last one with the same addresses and ports.
    pub best: u32,
    pub rank: u32,
    pub sibling: u32,
}

/// Decides which records wake the agent, as waking costs far more than reading.
pub struct Waker {
    woken_at: u64,
    /// The latest record that the agent is sure to come back after.
    announced_at: u64,
    unannounced: u64,
}

impl Waker {
    /// ACKs and keepalives wait for the agent's look each second, unless this many have gathered.
    const MAX_UNANNOUNCED: u64 = 256;
    /// In case a stalled CPU has broken the chain of naps.
    const MAX_UNWOKEN_NANOS: u64 = 100 * NAP_NANOS;

    /// The agent looks again after each nap for as long as it finds records, so a stream of them wakes it once.
    #[inline(always)]
    pub fn flags(&mut self, routine: bool, now: u64) -> u64 {
        if now.wrapping_sub(self.announced_at) < NAP_NANOS / 2
            && now.wrapping_sub(self.woken_at) < Self::MAX_UNWOKEN_NANOS
        {
            self.announced_at = now;
            return BPF_RB_NO_WAKEUP.into();
        }
        self.unannounced += 1;
        if routine && self.unannounced < Self::MAX_UNANNOUNCED {
            return BPF_RB_NO_WAKEUP.into();
        }
        *self = Self { woken_at: now, announced_at: now, unannounced: 0 };
        BPF_RB_FORCE_WAKEUP.into()
    }
}

/// Working memory. It is too large for the stack, and values kept here are opaque to the verifier.
#[repr(C)]
pub struct Scratch {
    pub walk: Walk,
    pub window: [u8; 64],
    pub pass: Pass,
    pub cursor: Cursor,
    pub tally: Tally,
    pub hole_key: HoleKey,
    pub flag: Flag,
    pub search: Search,
    /// The last connection that this CPU saw, with its bucket and its mark.
    pub last_key: [u64; 5],
    pub last_place: [u32; 2],
    pub locked: u64,
    pub copied: u64,
    /// The connection's own note, for the hints.
    pub shared: u64,
    /// What is left of the scanner's allowance for this packet.
    pub steps: u64,
    pub waker: Waker,
    pub acks: RecentAcks,
    pub chunk: Chunk,
    pub hole: Hole,
    /// Never written: initial values. A copy is a few moves, where clearing would be a loop over bytes.
    pub blank: FlowPair,
    pub blank_tally: Tally,
}

#[inline(always)]
pub fn options() -> Options {
    Options { port: PORT.load(), tunnels: TUNNELS.load() != 0 }
}

/// Copies a value that the agent may be writing. A mix of old and new is put right by the next generation.
#[inline(always)]
pub fn snapshot<T: Copy>(value: Option<*const T>) -> Option<T> {
    // SAFETY: a map's memory stays mapped for the program's run, and these types are valid for any bit pattern.
    value.map(|value| unsafe { value.read_volatile() })
}

#[inline(always)]
#[expect(clippy::mut_from_ref, reason = "the value is the kernel's, and not part of the map's definition")]
pub fn per_cpu<T>(map: &'static PerCpuArray<T>) -> Option<&'static mut T> {
    // SAFETY: the value belongs to this CPU, and these programs run with bottom halves off, so they do not nest.
    map.get_ptr_mut(0).map(|value| unsafe { &mut *value })
}
