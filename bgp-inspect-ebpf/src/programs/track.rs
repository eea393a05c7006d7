//! Follows TCP: copies each segment to the ring, and gives each byte to a scanner once.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_log_ebpf::warn;
use bgp_inspect_ebpf::header::HEADER_LEN;
use bgp_inspect_ebpf::maps::flow::{CLOSED, RESTARTING, STARTED};
use bgp_inspect_ebpf::maps::{CHUNK, Counters, FAR, FIN, Flow, RST, SYN, SegmentHeader};
use bgp_inspect_ebpf::scan::{self, Cursor};
use bgp_inspect_ebpf::session::Offer;

use crate::frame::Frame;
use crate::state::{BYTES, HOLES, Hole, Pass, Scratch, TAIL};
use crate::verifier::{bounded, hide, repeat};
use crate::{acks, judge, table};

/// Enough for the largest BIG TCP packet, 512 KiB.
const MAX_CHUNKS: u32 = 33;
/// What it costs to keep or fetch a hole, in the scanner's steps.
const HOLE_STEPS: u64 = 32;

#[inline(always)]
pub fn segment(frame: &impl Frame, scratch: &mut Scratch, counters: &mut Counters) {
    let (length, missing) = scratch.walk.payload();
    let walk = &scratch.walk;
    scratch.chunk.record = SegmentHeader {
        // SAFETY: the helper takes no arguments.
        time: unsafe { bpf_ktime_get_ns() },
        key: walk.key,
        seq: walk.seq,
        ack: walk.ack,
        interface: frame.interface(),
        missing: missing as u16,
        side: walk.side,
        flags: walk.flags,
    };
    scratch.pass = Pass { read: 0, scan: 0, end: length, dropped: 0 };
    if length == 0 {
        if acks::is_redundant(scratch) {
            return;
        }
        publish(scratch, 0, counters);
        if scratch.walk.flags & (SYN | FIN | RST) == 0 {
            return;
        }
    }
    let tracked = table::with_connection(frame, scratch, counters, |scratch, connection, counters| {
        let [first, second] = &mut connection.flows;
        let (flow, peer) = if scratch.walk.side == 0 { (first, &second.offer) } else { (second, &first.offer) };
        if length != 0 {
            data(frame, scratch, flow, peer, counters);
        }
        control(flow, scratch.walk.flags & if length == 0 { !0 } else { !SYN }, scratch.walk.seq);
    });
    if !tracked && length != 0 {
        if counters.untracked == 0 {
            warn!(frame, "a flow's state was out of reach, so the kernel left a segment to the agent");
        }
        counters.untracked += 1;
        repeat(MAX_CHUNKS, || read_chunk(frame, scratch).is_some_and(|size| publish(scratch, size, counters)));
    }
}

/// SYN, FIN and RST may be forged, so they change nothing until data agrees with them.
#[inline(always)]
fn control(flow: &mut Flow, flags: u8, seq: u32) {
    if flags & (FIN | RST) != 0 {
        flow.state |= CLOSED;
    } else if flags & SYN != 0 && (seq.wrapping_add(1) != flow.first || flow.state & CLOSED != 0) {
        flow.restart = seq.wrapping_add(1);
        flow.state |= RESTARTING;
    }
}

#[inline(always)]
fn restart(frame: &impl Frame, scratch: &mut Scratch, flow: &mut Flow, seq: u32) {
    flow.tags = scratch.walk.key.tags();
    flow.interface = table::link(&scratch.walk, frame);
    flow.opening = table::opening(frame, scratch);
    flow.segments = 0;
    flow.state = STARTED;
    flow.first = seq;
    flow.next = seq;
    flow.offer = Offer::default();
    flow.updates = 0;
    flow.findings = [0; 4];
    flow.flagged = 0;
    flow.scanner.lose();
}

#[inline(always)]
fn data(frame: &impl Frame, scratch: &mut Scratch, flow: &mut Flow, peer: &Offer, counters: &mut Counters) {
    let length = scratch.pass.end;
    let seq = scratch.walk.seq;
    let far = |flow: &Flow| (seq.wrapping_sub(flow.next) as i32).unsigned_abs() > FAR;
    let announced = flow.state & RESTARTING != 0 && seq == flow.restart && seq != flow.next;
    if announced || flow.state & STARTED == 0 || (far(flow) && seq == flow.far) {
        restart(frame, scratch, flow, seq);
    }
    flow.seen_at = scratch.chunk.record.time;
    scratch.tally = scratch.blank_tally;
    scratch.steps = scan::allowance(length).into();
    judge::prepare(flow, *peer, scratch);

    let ahead = seq.wrapping_sub(flow.next) as i32;
    if far(flow) {
        // One far-off segment may be forged. A second that continues it is a new connection.
        flow.far = seq.wrapping_add(length);
        counters.skipped_bytes += u64::from(length);
        scratch.pass.scan = length;
    } else {
        scratch.steps -= if ahead == 0 { 0 } else { HOLE_STEPS };
        if ahead > 0 {
            counters.skipped_bytes += u64::from(ahead as u32);
            open_hole(frame, scratch, flow, seq);
        } else if ahead < 0 {
            fill_hole(frame, scratch, flow, seq, counters);
            scratch.pass = Pass { read: 0, scan: ahead.unsigned_abs(), end: length, dropped: 0 };
        }
        if scratch.pass.scan < length {
            flow.next = seq.wrapping_add(length);
            flow.state &= !CLOSED;
            flow.segments = flow.segments.saturating_add(1);
        }
    }
    scratch.hole_key.seq = seq;
    repeat(MAX_CHUNKS, || {
        let Some(size) = read_chunk(frame, scratch) else { return false };
        publish(scratch, size, counters);
        aim_at_chunk(scratch, size);
        spend(scratch, |scratch| flow.scanner.step(&scratch.chunk.bytes, &mut scratch.cursor, &mut scratch.tally));
        flow.scanner.leave_rest(&scratch.cursor, &mut scratch.tally);
        scratch.pass.read < scratch.pass.end
    });
    judge::account(scratch, flow, *peer, counters);
}

/// Takes steps until they are done, or the packet's allowance is.
#[inline(always)]
fn spend(scratch: &mut Scratch, mut step: impl FnMut(&mut Scratch) -> bool) {
    repeat(scratch.steps as u32, || {
        scratch.steps -= 1;
        step(scratch)
    });
}

/// Parks the scanner at a gap, with the start of the segment that overtook it.
#[inline(always)]
fn open_hole(frame: &impl Frame, scratch: &mut Scratch, flow: &mut Flow, seq: u32) {
    let hole = &mut scratch.hole;
    hole.scanner = flow.scanner;
    hole.end = seq;
    hole.tail_length = scratch.pass.end.min(TAIL as u32);
    if frame.load::<TAIL, _>(scratch.walk.offset, hole.tail_length, &mut hole.tail) {
        name_hole(scratch, flow, flow.next);
        // The gap is already counted as skipped, which stays true if there is no room for the hole.
        let _ = HOLES.insert(&scratch.hole_key, &scratch.hole, 0);
    }
    flow.scanner.lose();
}

#[inline(always)]
fn name_hole(scratch: &mut Scratch, flow: &Flow, seq: u32) {
    scratch.hole_key.first = flow.first;
    scratch.hole_key.side = scratch.walk.side.into();
    scratch.hole_key.seq = seq;
}

/// Copies the hole that `scratch` names into it, and returns whether there is one.
///
/// The map may evict it meanwhile and give its memory to another. Only the holder of the bucket's lock adds this key,
/// so if it is still there afterwards, the copy is whole.
#[inline(always)]
fn fetch_hole(scratch: &mut Scratch) -> bool {
    type Block = [u64; 8];
    const LAST: u64 = (size_of::<Hole>() - size_of::<Block>()) as u64;
    let Some(stored) = HOLES.get_ptr(&scratch.hole_key) else { return false };
    scratch.copied = 0;
    repeat(size_of::<Hole>().div_ceil(size_of::<Block>()) as u32, || {
        let at = hide(scratch.copied.min(LAST)) as usize;
        if at > LAST as usize {
            return false;
        }
        let (from, to) = (stored.cast::<u64>(), (&raw mut scratch.hole).cast::<u64>());
        for word in 0..8 {
            // SAFETY: the block lies in both holes, at a multiple of eight. The map's memory stays mapped for the
            // program's run, no reference to it is made, and a hole is valid for any bit pattern.
            unsafe { to.byte_add(at).add(word).write(from.byte_add(at).add(word).read_volatile()) };
        }
        scratch.copied += size_of::<Block>() as u64;
        true
    });
    HOLES.get_ptr(&scratch.hole_key).is_some()
}

/// Scans a late segment, if it begins where a hole does.
#[inline(always)]
fn fill_hole(frame: &impl Frame, scratch: &mut Scratch, flow: &Flow, seq: u32, counters: &mut Counters) {
    name_hole(scratch, flow, seq);
    if !fetch_hole(scratch) {
        return;
    }
    scratch.hole.scanner.width = flow.scanner.width;
    scratch.hole.scanner.peer_width = flow.scanner.peer_width;
    scratch.pass.end = scratch.pass.end.min(scratch.hole.end.wrapping_sub(seq));
    repeat(MAX_CHUNKS, || {
        let Some(size) = read_chunk(frame, scratch) else { return false };
        aim_at_chunk(scratch, size);
        spend(scratch, |Scratch { hole, chunk, cursor, tally, .. }| {
            hole.scanner.plain_step(&chunk.bytes, cursor, tally)
        });
        scratch.hole.scanner.leave_rest(&scratch.cursor, &mut scratch.tally);
        true
    });
    counters.recovered_bytes += u64::from(scratch.pass.end);
    scratch.hole_key.seq = seq.wrapping_add(scratch.pass.end);
    if scratch.hole_key.seq == scratch.hole.end {
        // Finish the message that straddles the hole's end. The flow's own scanner took the ones after it.
        scratch.cursor = Cursor { position: 0, end: scratch.hole.tail_length, seq: scratch.hole.end, last: 1 };
        spend(scratch, |Scratch { hole, cursor, tally, .. }| hole.scanner.finish_message(&hole.tail, cursor, tally));
        counters.recovered_bytes += u64::from(scratch.cursor.position);
    } else {
        let _ = HOLES.insert(&scratch.hole_key, &scratch.hole, 0);
    }
    scratch.hole_key.seq = seq;
    let _ = HOLES.remove(&scratch.hole_key);
}

/// Loads the next chunk of the pass, and returns its size.
#[inline(always)]
fn read_chunk(frame: &impl Frame, scratch: &mut Scratch) -> Option<u32> {
    let pass = &mut scratch.pass;
    let size = pass.end.saturating_sub(pass.read).min(CHUNK as u32);
    let loaded = frame.load::<CHUNK, _>(scratch.walk.offset + pass.read, size, &mut scratch.chunk.bytes);
    pass.read += size;
    loaded.then_some(size)
}

/// Sets the cursor to what is new in the chunk just read. The hole key holds the segment's sequence number.
#[inline(always)]
fn aim_at_chunk(scratch: &mut Scratch, size: u32) {
    let start = scratch.pass.read - size;
    scratch.cursor = Cursor {
        position: scratch.pass.scan.saturating_sub(start),
        end: size,
        seq: scratch.hole_key.seq.wrapping_add(start),
        last: u32::from(scratch.pass.read == scratch.pass.end),
    };
}

/// Sends the chunk just read to the agent, as a segment of its own. Always returns true.
#[inline(always)]
fn publish(scratch: &mut Scratch, size: u32, counters: &mut Counters) -> bool {
    let (walk, pass, record) = (&scratch.walk, &mut scratch.pass, &mut scratch.chunk.record);
    let (start, last) = (pass.read - size, pass.read == pass.end);
    record.seq = walk.seq.wrapping_add(start);
    record.flags = walk.flags & !(if start == 0 { 0 } else { SYN } | if last { 0 } else { FIN | RST });
    record.missing = if last { walk.payload().1 as u16 } else { 0 };
    let payload = if size == 0 { 0 } else { bounded::<CHUNK>(size) as usize };
    // SAFETY: the record and at most `CHUNK` bytes after it lie in the chunk.
    let bytes = unsafe {
        core::slice::from_raw_parts((&raw const scratch.chunk).cast::<u8>(), size_of::<SegmentHeader>() + payload)
    };
    let routine = size as usize <= HEADER_LEN && walk.flags & (SYN | FIN | RST) == 0;
    if BYTES.output::<[u8]>(bytes, scratch.waker.flags(routine, scratch.chunk.record.time)).is_err() {
        counters.ring_drops += 1;
        pass.dropped = 1;
    }
    true
}
