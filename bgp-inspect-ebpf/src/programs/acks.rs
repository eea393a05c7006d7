//! Keeps the bare ACKs of a transfer out of the ring.
//!
//! The agent learns two things from one: that its sender is there, and that bytes were missed. So an ACK is left out
//! only if one like it has just been passed on, and it speaks of no byte beyond the latest that the kernel has seen.

use bgp_inspect_ebpf::maps::flow::STARTED;
use bgp_inspect_ebpf::maps::{ACK, FAR, FIN, RST, SYN, WAYS};

use crate::state::{BUCKETS, CONNECTIONS, Scratch, snapshot};
use crate::table::{place, way};
use crate::verifier::{hide, repeat};

const INTERVAL_NANOS: u64 = 10_000_000;
const REMEMBERED: usize = 256;

/// The directions that this CPU has lately passed an ACK on for, and when.
pub struct RecentAcks([(u64, u64); REMEMBERED]);

/// Whether the segment in `scratch`, which has no data, would tell the agent nothing.
#[inline(never)]
pub fn is_redundant(scratch: &mut Scratch) -> bool {
    let (walk, now) = (&scratch.walk, scratch.chunk.record.time);
    if walk.flags & (SYN | FIN | RST | ACK) != ACK || scratch.chunk.record.missing != 0 {
        return false;
    }
    let (number, mark) = place(&walk.key);
    let direction = u64::from(mark ^ u32::from(walk.side)) << 32 | u64::from(number);
    let latest = &mut scratch.acks.0[hide(u64::from(number << 1 | u32::from(walk.side))) as usize % REMEMBERED];
    if latest.0 != direction || now.wrapping_sub(latest.1) > INTERVAL_NANOS {
        *latest = (direction, now);
        return false;
    }
    // No lock is taken, as that would wait for the scan of the data. A stale number only lets the ACK through.
    let Some(bucket) = BUCKETS.get_ptr(number) else { return false };
    scratch.search.way = 0;
    scratch.search.rank = 0;
    repeat(WAYS as u32, || {
        let at = way(scratch.search.way);
        scratch.search.way += 1;
        // SAFETY: the pointer is to a whole bucket, and no reference is made.
        let found = snapshot(Some(unsafe { (&raw const (*bucket).index.marks).cast::<u32>().add(at) }));
        if found == Some(mark) {
            scratch.search.rank = is_covered(scratch, number * WAYS as u32 + at as u32).into();
        }
        found != Some(0) && scratch.search.rank == 0
    });
    scratch.search.rank != 0
}

/// Whether the connection in a slot has sent just what the segment says, and at least what it acknowledges.
#[inline(always)]
fn is_covered(scratch: &Scratch, slot: u32) -> bool {
    let Some(connection) = CONNECTIONS.get_ptr(slot) else { return false };
    // SAFETY: the pointer is to a whole connection, and no reference is made.
    let flows = unsafe { [&raw const (*connection).flows[0], &raw const (*connection).flows[1]] };
    // SAFETY: the same.
    let [first, second] = flows
        .map(|flow| unsafe { ((&raw const (*flow).state).read_volatile(), (&raw const (*flow).next).read_volatile()) });
    let (own, other) = if scratch.walk.side == 0 { (first, second) } else { (second, first) };
    own.0 & other.0 & STARTED != 0 && own.1 == scratch.walk.seq && other.1.wrapping_sub(scratch.walk.ack) < FAR
}
