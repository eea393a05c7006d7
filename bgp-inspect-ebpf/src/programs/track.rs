//! Follows TCP: copies each segment to the ring, and gives each byte to a scanner once.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_log_ebpf::warn;
use bgp_inspect_ebpf::header::HEADER_LEN;
use bgp_inspect_ebpf::maps::flow::{CLOSED, RESTARTING, STARTED};
use bgp_inspect_ebpf::maps::{CHUNK, Counters, FAR, FIN, Flow, RST, SYN, SegmentHeader};
use bgp_inspect_ebpf::scan::{Cursor, Scanner};
use bgp_inspect_ebpf::session::Offer;

use crate::frame::Frame;
use crate::judge;
use crate::state::{BYTES, CONNECTIONS, HOLES, Pass, Scratch, TAIL};
use crate::verifier::{bounded, exchange, repeat};

/// Enough for the largest BIG TCP packet, 512 KiB.
const MAX_CHUNKS: u32 = 33;
/// How long to wait for another CPU that is scanning the same flow: well beyond one 64 KiB segment.
const MAX_SPINS: u32 = 1 << 16;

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
        publish(scratch, 0, counters);
        if scratch.walk.flags & (SYN | FIN | RST) == 0 {
            return;
        }
    }
    let Some((flow, peer)) = lock(scratch, length != 0) else {
        if length != 0 {
            if counters.untracked == 0 {
                warn!(frame, "a flow's state was out of reach, so the kernel left a segment to the agent");
            }
            counters.untracked += 1;
            repeat(MAX_CHUNKS, || read_chunk(frame, scratch).is_some_and(|size| publish(scratch, size, counters)));
        }
        return;
    };
    if length != 0 {
        data(frame, scratch, flow, peer, counters);
    }
    control(flow, scratch.walk.flags & if length == 0 { !0 } else { !SYN }, scratch.walk.seq);
    exchange(&raw mut flow.lock, 0);
}

/// Finds and locks the sender's flow. Only data creates one, so a flood of SYNs evicts nothing.
#[inline(always)]
fn lock(scratch: &mut Scratch, create: bool) -> Option<(&'static mut Flow, &'static Offer)> {
    let (key, blank) = (&scratch.walk.key, &scratch.blank);
    let mut connection = CONNECTIONS.get_ptr_mut(key);
    if connection.is_none() && create {
        // Losing the race to another CPU is as good as winning it.
        let _ = CONNECTIONS.insert(key, blank, BPF_NOEXIST.into());
        connection = CONNECTIONS.get_ptr_mut(key);
    }
    // SAFETY: map values outlive the program run. The flow is only used under its lock, and of the other
    // direction only the offer is read, where a stale value is put right by the next segment.
    let [first, second] = unsafe { &mut (*connection?).flows };
    let (flow, peer) = if scratch.walk.side == 0 { (first, &second.offer) } else { (second, &first.offer) };
    let word = &raw mut flow.lock;
    if exchange(word, 1) != 0 {
        repeat(MAX_SPINS, || {
            scratch.locked = exchange(word, 1);
            scratch.locked != 0
        });
        if scratch.locked != 0 {
            return None;
        }
    }
    Some((flow, peer))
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
fn restart(flow: &mut Flow, seq: u32) {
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
        restart(flow, seq);
    }
    scratch.tally = scratch.blank_tally;
    judge::prepare(flow, *peer, &scratch.walk);

    let ahead = seq.wrapping_sub(flow.next) as i32;
    if far(flow) {
        // One far-off segment may be forged. A second that continues it is a new connection.
        flow.far = seq.wrapping_add(length);
        counters.skipped_bytes += u64::from(length);
        scratch.pass.scan = length;
    } else {
        if ahead > 0 {
            counters.skipped_bytes += u64::from(ahead as u32);
            open_hole(frame, scratch, flow, seq);
        } else if ahead < 0 {
            fill_hole(frame, scratch, flow, seq, counters);
            scratch.pass = Pass { read: 0, scan: ahead.unsigned_abs(), end: length, dropped: 0 };
        }
        if scratch.pass.scan < length {
            flow.next = seq.wrapping_add(length);
        }
    }
    scratch.hole_key.seq = seq;
    repeat(MAX_CHUNKS, || {
        let Some(size) = read_chunk(frame, scratch) else { return false };
        publish(scratch, size, counters);
        scan_chunk(scratch, size, &mut flow.scanner);
        scratch.pass.read < scratch.pass.end
    });
    judge::account(scratch, flow, *peer, counters);
}

/// Parks the scanner at a gap, with the start of the segment that overtook it.
#[inline(always)]
fn open_hole(frame: &impl Frame, scratch: &mut Scratch, flow: &mut Flow, seq: u32) {
    let hole = &mut scratch.hole;
    hole.scanner = flow.scanner;
    hole.end = seq;
    hole.tail_length = scratch.pass.end.min(TAIL as u32);
    if frame.load::<TAIL, _>(scratch.walk.offset, hole.tail_length, &mut hole.tail) {
        name_hole(scratch, flow.next);
        // The gap is already counted as skipped, which stays true if there is no room for the hole.
        let _ = HOLES.insert(&scratch.hole_key, &scratch.hole, 0);
    }
    flow.scanner.lose();
}

#[inline(always)]
fn name_hole(scratch: &mut Scratch, seq: u32) {
    scratch.hole_key.key = scratch.walk.key;
    scratch.hole_key.side = scratch.walk.side.into();
    scratch.hole_key.seq = seq;
}

/// Scans a late segment, if it begins where a hole does.
#[inline(always)]
fn fill_hole(frame: &impl Frame, scratch: &mut Scratch, flow: &Flow, seq: u32, counters: &mut Counters) {
    name_hole(scratch, seq);
    let Some(hole) = HOLES.get_ptr_mut(&scratch.hole_key) else { return };
    // SAFETY: the value outlives the program run, and the flow's lock covers its holes.
    let hole = unsafe { &mut *hole };
    (hole.scanner.width, hole.scanner.peer_width) = (flow.scanner.width, flow.scanner.peer_width);
    scratch.pass.end = scratch.pass.end.min(hole.end.wrapping_sub(seq));
    repeat(MAX_CHUNKS, || {
        let Some(size) = read_chunk(frame, scratch) else { return false };
        scan_chunk(scratch, size, &mut hole.scanner);
        true
    });
    counters.recovered_bytes += u64::from(scratch.pass.end);
    scratch.hole_key.seq = seq.wrapping_add(scratch.pass.end);
    if scratch.hole_key.seq == hole.end {
        // Finish the message that straddles the hole's end. The flow's own scanner took the ones after it.
        scratch.cursor = Cursor { position: 0, end: hole.tail_length, seq: hole.end, last: 1 };
        repeat(TAIL as u32, || {
            hole.scanner.in_message() && hole.scanner.step(&hole.tail, &mut scratch.cursor, &mut scratch.tally)
        });
        counters.recovered_bytes += u64::from(scratch.cursor.position);
    } else {
        let _ = HOLES.insert(&scratch.hole_key, &*hole, 0);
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

/// Scans what is new in the chunk just read. The hole key holds the segment's sequence number.
#[inline(always)]
fn scan_chunk(scratch: &mut Scratch, size: u32, scanner: &mut Scanner) {
    let start = scratch.pass.read - size;
    scratch.cursor = Cursor {
        position: scratch.pass.scan.saturating_sub(start),
        end: size,
        seq: scratch.hole_key.seq.wrapping_add(start),
        last: u32::from(scratch.pass.read == scratch.pass.end),
    };
    repeat(CHUNK as u32, || scanner.step(&scratch.chunk.bytes, &mut scratch.cursor, &mut scratch.tally));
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
