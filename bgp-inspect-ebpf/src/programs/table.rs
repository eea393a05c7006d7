//! Finds a segment's connection, and holds its lock while it is worked on.
//!
//! A connection is its addresses and ports. Offloads and mirrors add and strip tags, so where two connections share
//! those, the sequence numbers decide first and the tags second.

use bgp_inspect_ebpf::maps::flow::{CLOSED, STARTED};
use bgp_inspect_ebpf::maps::{ACK, BucketIndex, Counters, FAR, Flow, FlowPair, Key, WAYS};
use bgp_inspect_ebpf::walk::Walk;

use crate::frame::Frame;
use crate::state::{BUCKETS, CONNECTIONS, SETTINGS, Scratch, Search, snapshot};
use crate::verifier::{exchange, hide, repeat};

/// How long to wait for another CPU that is scanning in the same bucket: well beyond one 64 KiB segment.
const MAX_SPINS: u32 = 1 << 16;
/// For this long after its last data, a connection that has carried several segments outranks any that has not.
const PROVEN_NANOS: u64 = 15 * 60 * 1_000_000_000;
const NONE: u32 = u32::MAX;

/// Bits of a rank: the connection began where the segment was seen, and the sequence numbers agree.
const HERE: u32 = 1;
const FITS: u32 = 2;

/// Works on the connection of the segment in `scratch`, and returns whether it could.
/// Only data creates one, so a flood of SYNs evicts nothing.
#[inline(always)]
pub fn with_connection(
    frame: &impl Frame,
    scratch: &mut Scratch,
    counters: &mut Counters,
    work: impl FnOnce(&mut Scratch, &mut FlowPair, &mut Counters),
) -> bool {
    let seen = scratch.walk.key.words();
    if !is_same(&scratch.last_key, &seen) {
        let (number, mark) = place(&scratch.walk.key);
        scratch.last_place = [number, mark];
        scratch.last_key = seen;
    }
    let [number, mark] = scratch.last_place;
    let Some(bucket) = BUCKETS.get_ptr_mut(number) else { return false };
    // SAFETY: the pointer is to a whole bucket, and no reference is made.
    let lock = unsafe { &raw mut (*bucket).lock };
    if exchange(lock, 1) != 0 {
        repeat(MAX_SPINS, || {
            scratch.locked = exchange(lock, 1);
            scratch.locked != 0
        });
        if scratch.locked != 0 {
            return false;
        }
    }
    // SAFETY: programs touch a bucket's index only under its lock, which we hold, and the lock lies outside the index.
    let index = unsafe { &mut (*bucket).index };
    scratch.search = Search { first_slot: number * WAYS as u32, mark, way: 0, best: NONE, rank: 0, sibling: NONE };
    if !is_first(frame, scratch, index) {
        repeat(WAYS as u32, || consider_next(frame, scratch, index));
    }
    if scratch.search.rank == 0 && scratch.pass.end != 0 {
        admit(scratch, index, counters);
    }
    let found = with_way(scratch, scratch.search.best, |scratch, connection| {
        scratch.hole_key.slot = scratch.search.first_slot + scratch.search.best;
        scratch.shared = connection.shared;
        work(scratch, connection, counters);
        let [first, second] = &connection.flows;
        let proven = first.segments.saturating_add(second.segments) > 1 && (first.state | second.state) & CLOSED == 0;
        index.worth[way(scratch.search.best)] = scratch.chunk.record.time + if proven { PROVEN_NANOS } else { 0 };
    });
    exchange(lock, 0);
    found
}

/// A connection's bucket, and its mark there.
#[inline(always)]
pub fn place(key: &Key) -> (u32, u32) {
    key.hash(snapshot(SETTINGS.get_ptr(0)).map_or(0, |settings| settings.seed))
}

#[inline(always)]
pub fn way(number: u32) -> usize {
    hide(number.into()) as usize % WAYS
}

/// Only for use under the lock of the bucket that is being searched, and not from within `work`.
#[inline(always)]
fn with_way(scratch: &mut Scratch, way: u32, work: impl FnOnce(&mut Scratch, &mut FlowPair)) -> bool {
    let slot = if way == NONE { NONE } else { scratch.search.first_slot + way };
    let Some(connection) = CONNECTIONS.get_ptr_mut(slot) else { return false };
    // SAFETY: an array's values never move, the slot is in the bucket whose lock we hold, and calls do not nest, so
    // this is the only reference. The agent only takes copies.
    work(scratch, unsafe { &mut *connection });
    true
}

/// Whether the segment continues the bucket's first connection exactly. Most do, and that spares them the loop.
#[inline(always)]
fn is_first(frame: &impl Frame, scratch: &mut Scratch, index: &BucketIndex) -> bool {
    if index.marks[0] == scratch.search.mark {
        with_way(scratch, 0, |scratch, connection| {
            if has_key(scratch, connection) && plain_rank(frame, scratch, connection) == HERE | FITS {
                scratch.search = Search { best: 0, sibling: 0, rank: HERE | FITS, ..scratch.search };
            }
        });
    }
    snapshot(Some(&raw const scratch.search.rank)) != Some(0)
}

#[inline(always)]
fn has_key(scratch: &Scratch, connection: &FlowPair) -> bool {
    is_same(&connection.key.words(), &scratch.walk.key.words())
}

#[inline(always)]
fn is_same(known: &[u64; 5], seen: &[u64; 5]) -> bool {
    let differs = |word: usize| known[word] ^ seen[word];
    hide(differs(0) | differs(1) | differs(2) | differs(3) | differs(4)) == 0
}

/// Ranks the next way, and returns whether a better one may follow.
#[inline(always)]
fn consider_next(frame: &impl Frame, scratch: &mut Scratch, index: &BucketIndex) -> bool {
    let number = scratch.search.way;
    let mark = index.marks[way(number)];
    scratch.search.way += 1;
    if mark == scratch.search.mark {
        with_way(scratch, number, |scratch, connection| {
            if has_key(scratch, connection) {
                scratch.search.sibling = number;
                let rank = rank(frame, scratch, connection);
                if rank > scratch.search.rank {
                    scratch.search.rank = rank;
                    scratch.search.best = number;
                }
            }
        });
    }
    mark != 0 && scratch.search.rank != HERE | FITS
}

#[inline(always)]
fn plain_rank(frame: &impl Frame, scratch: &Scratch, connection: &FlowPair) -> u32 {
    let (walk, [first, second]) = (&scratch.walk, &connection.flows);
    let (own, other) = if walk.side == 0 { (first, second) } else { (second, first) };
    let (tags, interface) = (walk.key.tags(), link(walk, frame));
    let started = |flow: &Flow| flow.state & STARTED != 0;
    let began_here = |flow: &Flow| started(flow) && flow.tags == tags && flow.interface == interface;
    let is_far = |flow: &Flow, seq: u32| started(flow) && (seq.wrapping_sub(flow.next) as i32).unsigned_abs() > FAR;
    let fits = !is_far(own, walk.seq) && (walk.flags & ACK == 0 || !is_far(other, walk.ack));
    (if began_here(own) || began_here(other) { HERE } else { 0 }) | if fits { FITS } else { 0 }
}

#[inline(always)]
fn rank(frame: &impl Frame, scratch: &mut Scratch, connection: &FlowPair) -> u32 {
    let rank = plain_rank(frame, scratch, connection);
    if rank != FITS {
        return rank;
    }
    let (walk, [first, second]) = (&scratch.walk, &connection.flows);
    let (own, other) = if walk.side == 0 { (first, second) } else { (second, first) };
    // A first segment that shows up elsewhere too is a copy, unless it says something else or comes far too late.
    let retagged = own.tags != 0 && walk.key.tags() != 0 && own.updates + other.updates != 0;
    let twin =
        own.state & STARTED != 0 && walk.seq == own.first && (retagged || own.opening != opening(frame, scratch));
    if twin { 0 } else { FITS }
}

/// The interface, where it is part of what the addresses mean.
#[inline(always)]
pub fn link(walk: &Walk, frame: &impl Frame) -> u32 {
    if walk.key.is_link_local() { frame.interface() } else { 0 }
}

/// The bytes of a segment where an OPEN has its AS, hold time and identifier.
#[inline(always)]
pub fn opening(frame: &impl Frame, scratch: &mut Scratch) -> u64 {
    let loaded = scratch.pass.end >= 28 && frame.load::<8, _>(scratch.walk.offset + 20, 8, &mut scratch.window);
    scratch.window.first_chunk().filter(|_| loaded).map_or(0, |bytes| u64::from_ne_bytes(*bytes))
}

/// Gives the way that is least worth keeping to a new connection.
#[inline(always)]
fn admit(scratch: &mut Scratch, index: &mut BucketIndex, counters: &mut Counters) {
    scratch.search.best = 0;
    scratch.search.way = 0;
    repeat(WAYS as u32, || {
        let search = &mut scratch.search;
        if index.worth[way(search.way)] < index.worth[way(search.best)] {
            search.best = search.way;
        }
        search.way += 1;
        index.worth[way(search.best)] != 0
    });
    let victim = way(scratch.search.best);
    counters.evicted += u64::from(index.worth[victim] > scratch.chunk.record.time + PROVEN_NANOS / 16);
    index.marks[victim] = scratch.search.mark;
    with_way(scratch, scratch.search.sibling, |_, sibling| sibling.shared = 1);
    with_way(scratch, scratch.search.best, |scratch, connection| {
        *connection = scratch.blank;
        connection.key = scratch.walk.key;
        connection.shared = u64::from(scratch.search.sibling != NONE);
    });
}
