//! One direction of a TCP connection: from segments in any order to messages, and an account of what was missed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bgp_inspect_ebpf::maps;
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::{Time, header};

use super::checkpoint::{Checkpoint, Framing};
use super::framer::{BgpFramer, Frame, Framer};
use super::timeouts::Timeouts;
use crate::clock::Monotonic;

/// Out-of-order bytes kept for one direction: above Linux's largest default receive window.
const MAX_PENDING: usize = 8 << 20;
/// What a pending piece costs beyond its bytes.
const PIECE_OVERHEAD: usize = 96;
/// Ranges remembered as unseen, and as delivered.
const MAX_RANGES: usize = 32;
const FAR: u64 = maps::FAR as u64;

/// How many bytes of a stream come before a point, counted from an arbitrary start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

/// What one direction of a connection yields.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    /// `late` says that routes from further on in the stream have been handed on already.
    Message {
        bytes: &'a [u8],
        end: Position,
        late: bool,
    },
    BadHeader(&'a [u8; HEADER_LEN]),
    /// Bytes that never came. `new` is false if they only lengthen the last gap.
    Gap {
        bytes: u64,
        new: bool,
    },
    /// Bytes that came but could not be judged.
    Skipped(u64),
    /// A gap was given up on early, for want of room.
    Overflow,
}

#[derive(Debug)]
struct Piece {
    bytes: Box<[u8]>,
    time: Time,
    arrived: Monotonic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum StreamPhase {
    #[default]
    Unseen,
    /// Joined without a SYN at this time. Earlier segments may still be on their way.
    Joining(Monotonic),
    Running,
}

/// Positions are sequence numbers widened to 64 bits, so they do not wrap.
#[derive(Debug, Default)]
pub struct Stream<F> {
    phase: StreamPhase,
    /// The sequence number of the connection's first byte, if that is known.
    pub origin: Option<u32>,
    /// Where we came in, and the next byte expected.
    first: u64,
    next: u64,
    pending: BTreeMap<u64, Piece>,
    pending_bytes: usize,
    /// The furthest position that the sender is known to have reached, and the oldest such claim not yet met.
    known: u64,
    claim: Option<(u64, Monotonic)>,
    fin: Option<u64>,
    /// Where the last far-off segment that was not believed ended.
    stray_end: u64,
    pub framer: F,
    /// Ranges that were given up on, and a second framer for any part of them that comes after all.
    /// A forged segment can make us skip ahead, and this is what keeps the real stream in sight.
    unseen: VecDeque<Range<u64>>,
    late: F,
    delivered: Delivered,
    /// The time of the latest bytes framed, and when on the clock a lone message began to wait.
    time: Time,
    lone_since: Option<Monotonic>,
    /// The stream was taken up from a checkpoint, and no new data has come since.
    resuming: bool,
}

/// The length and version must be right too, as a run of ones in an attribute can look like a header.
pub(super) fn begins_with_open(bytes: &[u8]) -> bool {
    matches!(bytes.first_chunk().and_then(header::parse), Some((..=4096, header::OPEN)))
        && bytes.get(HEADER_LEN) == Some(&4)
}

/// Which parts of a stream have been handed on as messages.
#[derive(Debug, Default)]
struct Delivered {
    runs: VecDeque<Range<u64>>,
    /// The end of the furthest message that can change routes.
    furthest: u64,
}

impl Delivered {
    /// The oldest two runs merge when room runs out, which errs towards not reporting twice.
    #[inline]
    fn add(&mut self, run: Range<u64>) {
        if let Some(last) = self.runs.back_mut().filter(|last| last.end == run.start) {
            last.end = run.end;
            return;
        }
        if self.runs.len() == MAX_RANGES
            && let Some(oldest) = self.runs.pop_front()
        {
            self.runs[0] = oldest.start.min(self.runs[0].start)..oldest.end.max(self.runs[0].end);
        }
        self.runs.push_back(run);
    }
}

/// Turns frames into items, and notes which positions they covered.
fn relay<'a, F: Framer>(
    delivered: &'a mut Delivered,
    time: Time,
    emit: &'a mut impl FnMut(Item<'_>, Time),
) -> impl FnMut(Frame<'_>) + 'a {
    move |frame| match frame {
        Frame::Message(bytes, end) => {
            delivered.add(end - bytes.len() as u64..end);
            let late = end <= delivered.furthest;
            if !late && F::changes_routes(bytes) {
                delivered.furthest = end;
            }
            emit(Item::Message { bytes, end: Position(end), late }, time);
        }
        Frame::BadHeader(head) => emit(Item::BadHeader(head), time),
        Frame::Broken => emit(Item::Gap { bytes: 0, new: true }, time),
        Frame::Skipped(count) => emit(Item::Skipped(count as u64), time),
    }
}

/// How a BGP stream begins: at a SYN, at an OPEN, at a checkpoint, or wherever we join it.
impl Stream<BgpFramer> {
    /// The first byte is known, from a SYN or an OPEN. This does nothing to a running stream.
    pub fn begin(&mut self, seq: u32, emit: &mut impl FnMut(Item<'_>, Time)) {
        if self.phase != StreamPhase::Running {
            self.place(seq);
            self.phase = StreamPhase::Running;
            self.origin = Some(seq);
            self.framer = BgpFramer::synced();
            self.unseen.push_back(self.next - FAR..self.next);
            self.drain(emit);
            self.claim.take_if(|(claimed, _)| *claimed <= self.next + 1);
        }
    }

    pub fn checkpoint(&self) -> Option<Checkpoint> {
        let partial = self.framer.partial();
        let framing =
            Framing { origin: self.origin, aligned: partial.is_some(), partial: partial.unwrap_or_default().to_vec() };
        Some(Checkpoint { next: self.next_seq()?, framing })
    }

    /// Takes a stream up where an earlier run left it.
    pub fn resume(&mut self, Checkpoint { next, framing }: Checkpoint) {
        self.place(next);
        self.first -= FAR;
        self.phase = StreamPhase::Running;
        self.origin = framing.origin;
        self.resuming = true;
        self.delivered.add(self.first..self.next);
        if framing.aligned {
            self.framer = BgpFramer::resumed(self.next, framing.partial);
        }
    }

    /// Moves a resumed stream on to a segment, as what came before that will not come again.
    /// Returns false if the earlier run has read the segment.
    #[inline]
    pub fn catch_up(&mut self, seq: u32, length: usize, time: Time, emit: &mut impl FnMut(Item<'_>, Time)) -> bool {
        if !self.resuming {
            return true;
        }
        let ahead = i64::from(seq.wrapping_sub(self.next as u32) as i32);
        let new = ahead + length as i64;
        self.time = time;
        if new > 0 && length != 0 {
            self.skip_to(self.next.saturating_add_signed(ahead), emit);
            self.resuming = false;
        }
        new >= 0
    }

    /// Whether this is an OPEN that cannot belong to the stream as we know it.
    pub fn is_foreign_open(&self, seq: u32, bytes: &[u8]) -> bool {
        self.phase == StreamPhase::Running
            && seq != self.next as u32
            && self.origin != Some(seq)
            && begins_with_open(bytes)
    }

    pub fn push(&mut self, seq: u32, bytes: &[u8], time: Time, now: Monotonic, emit: &mut impl FnMut(Item<'_>, Time)) {
        if self.phase != StreamPhase::Running && begins_with_open(bytes) {
            self.begin(seq, emit);
        } else if self.phase == StreamPhase::Unseen {
            self.place(seq);
            self.phase = StreamPhase::Joining(now);
        }
        self.insert(seq, bytes, time, now, emit);
        self.lone_since = (self.framer.is_undecided() || self.late.is_undecided()).then_some(now);
        self.renew_claim(now);
    }
}

impl<F: Framer> Stream<F> {
    /// A stream that is read from `seq` on, with no wait for earlier segments.
    pub fn starting_at(seq: u32, framer: F) -> Self {
        let mut stream = Self { framer, ..Self::default() };
        stream.place(seq);
        stream.phase = StreamPhase::Running;
        stream
    }

    /// Whether no data has come.
    pub fn is_empty(&self) -> bool {
        self.next == self.first && self.pending.is_empty()
    }

    pub fn buffered(&self) -> usize {
        self.pending_bytes + self.framer.buffered() + self.late.buffered()
    }

    /// The next sequence number expected, once there is one.
    pub fn next_seq(&self) -> Option<u32> {
        (self.phase != StreamPhase::Unseen).then_some(self.next as u32)
    }

    fn position(&self, seq: u32) -> u64 {
        let ahead = u64::from(seq.wrapping_sub(self.next as u32));
        if ahead >= (1 << 32) - FAR { (self.next + ahead).saturating_sub(1 << 32) } else { self.next + ahead }
    }

    fn place(&mut self, seq: u32) {
        self.next = if self.phase == StreamPhase::Unseen { (1 << 33) + u64::from(seq) } else { self.position(seq) };
        self.first = self.next;
    }

    /// Whether a sequence number lies in the part of the stream that we have seen, or just at its end.
    #[inline]
    pub fn covers(&self, seq: u32) -> bool {
        let waiting = || self.pending.last_key_value().map_or(0, |(at, piece)| at + piece.bytes.len() as u64);
        let position = self.position(seq);
        self.phase != StreamPhase::Unseen && position >= self.first && (position <= self.next || position <= waiting())
    }

    /// Whether a sequence number lies within a window of the next one expected, once there is one.
    pub fn is_near(&self, seq: u32) -> Option<bool> {
        self.next_seq().map(|next| (seq.wrapping_sub(next) as i32).unsigned_abs() < maps::FAR)
    }

    /// Frames a segment and whatever waited for it, or keeps it if it is early. The stream must have been placed.
    #[inline]
    pub fn insert(
        &mut self,
        seq: u32,
        bytes: &[u8],
        time: Time,
        now: Monotonic,
        emit: &mut impl FnMut(Item<'_>, Time),
    ) {
        let position = self.position(seq);
        if self.phase == StreamPhase::Running && position <= self.next {
            self.deliver(position, bytes, time, emit);
            self.drain(emit);
        } else if self.pending.get(&position).is_none_or(|piece| piece.bytes.len() < bytes.len()) {
            self.pending_bytes += bytes.len() + PIECE_OVERHEAD;
            if let Some(shorter) = self.pending.insert(position, Piece { bytes: bytes.into(), time, arrived: now }) {
                self.pending_bytes -= shorter.bytes.len() + PIECE_OVERHEAD;
            }
            while self.pending_bytes > MAX_PENDING {
                if self.phase == StreamPhase::Running {
                    emit(Item::Overflow, time);
                }
                self.give_up(emit);
            }
        }
    }

    /// The sender is known to have sent everything before `seq`: its own header says so, or an ACK does.
    /// A far jump is believed after a restart, and from the kernel, which saw every segment on the way.
    pub fn reached(&mut self, seq: u32, far: bool, now: Monotonic) {
        let position = self.position(seq);
        let limit = if far || self.resuming { 1 << 31 } else { FAR };
        // One byte more than we have is what a FIN or a window probe looks like.
        if self.phase != StreamPhase::Unseen && position > self.known.max(self.next + 1) && position - self.next < limit
        {
            self.known = position;
            self.claim = self.claim.map(|(claimed, since)| (if far { position } else { claimed }, since));
            self.renew_claim(now);
        }
    }

    fn renew_claim(&mut self, now: Monotonic) {
        if self.claim.is_none_or(|(position, _)| position <= self.next + 1) {
            self.claim = (self.known > self.next + 1).then_some((self.known, now));
        }
    }

    /// An RST at `seq`. One that is ahead counts only if we know that bytes before it are outstanding.
    pub fn reset_at(&mut self, seq: u32) {
        if seq == self.next as u32 || self.is_waiting() {
            self.close_at(seq);
        }
    }

    /// A FIN at `seq`. It counts once the stream has come just that far (RFC 5961 §3.2).
    pub fn close_at(&mut self, seq: u32) {
        if self.phase == StreamPhase::Unseen {
            return;
        }
        let position = self.position(seq);
        if (self.next..self.next + FAR).contains(&position)
            && self.fin.is_none_or(|fin| position < fin || fin < self.next)
        {
            self.fin = Some(position);
        }
    }

    pub fn is_closed(&self) -> bool {
        self.fin == Some(self.next) && self.phase == StreamPhase::Running
    }

    /// Whether the byte at `seq` was part of a message that was handed on.
    pub fn was_delivered(&self, seq: u32) -> bool {
        let position = self.next.wrapping_add_signed((seq.wrapping_sub(self.next as u32) as i32).into());
        self.delivered.runs.iter().any(|run| run.contains(&position))
    }

    /// Whether bytes are known to be outstanding.
    pub fn is_waiting(&self) -> bool {
        !self.pending.is_empty() || self.claim.is_some()
    }

    fn gap_deadline(&self, timeouts: Timeouts) -> Option<Monotonic> {
        match (self.phase, self.pending.first_key_value()) {
            (StreamPhase::Joining(since), _) => Some(since + timeouts.reordering),
            (_, Some((_, piece))) => Some(piece.arrived + timeouts.retransmission),
            (_, None) => self.claim.map(|(_, since)| since + timeouts.retransmission),
        }
    }

    /// When [`Self::expire`] next has something to do.
    pub fn deadline(&self, timeouts: Timeouts) -> Option<Monotonic> {
        self.gap_deadline(timeouts).into_iter().chain(self.lone_since.map(|since| since + timeouts.reordering)).min()
    }

    /// Stops waiting for whatever is overdue. At [`Monotonic::NEVER`] that is everything.
    pub fn expire(&mut self, now: Monotonic, timeouts: Timeouts, emit: &mut impl FnMut(Item<'_>, Time)) {
        let mut settle = self.lone_since.is_some_and(|since| since + timeouts.reordering <= now);
        while self.gap_deadline(timeouts).is_some_and(|deadline| deadline <= now) {
            self.give_up(emit);
            self.renew_claim(now);
            settle = true;
        }
        if settle {
            self.lone_since = None;
            let mut relay = relay::<F>(&mut self.delivered, self.time, emit);
            self.late.settle(&mut relay);
            self.framer.settle(&mut relay);
        }
    }

    /// Judges what can be judged, and keeps the start of a message for a checkpoint.
    pub fn suspend(&mut self, emit: &mut impl FnMut(Item<'_>, Time)) {
        self.expire(Monotonic::NEVER, Timeouts::LIVE, emit);
    }

    /// Lets go of every buffer, judging what can be judged.
    pub fn flush(&mut self, emit: &mut impl FnMut(Item<'_>, Time)) {
        self.suspend(emit);
        let mut relay = relay::<F>(&mut self.delivered, self.time, emit);
        for framer in [&mut self.late, &mut self.framer] {
            if framer.buffered() != 0 {
                framer.lose(u64::MAX, &mut relay);
            }
        }
    }

    /// Moves on to the next bytes that we have, or that the sender claims.
    fn give_up(&mut self, emit: &mut impl FnMut(Item<'_>, Time)) {
        let first = self.pending.first_key_value().map(|(&position, _)| position);
        let resume = first.or(self.claim.map(|(position, _)| position)).unwrap_or(self.next);
        if self.phase != StreamPhase::Running {
            self.phase = StreamPhase::Running;
            self.next = resume;
            self.unseen.push_back(resume - FAR..resume);
        } else if F::IS_WARY
            && resume.saturating_sub(self.next.max(self.known)) >= FAR
            && resume != self.stray_end
            && self.pending.len() == 1
            && let Some((_, stray)) = self.pending.pop_first()
        {
            // One far-off segment may be forged. A second that continues it makes it real.
            emit(Item::Skipped(stray.bytes.len() as u64), stray.time);
            self.stray_end = resume + stray.bytes.len() as u64;
            self.pending_bytes = 0;
        } else {
            // The last byte of a claim may be a FIN.
            let resume = self.fin.filter(|&fin| first.is_none() && fin + 1 == resume).unwrap_or(resume);
            self.skip_to(resume, emit);
        }
        self.drain(emit);
    }

    fn skip_to(&mut self, resume: u64, emit: &mut impl FnMut(Item<'_>, Time)) {
        let Some(bytes) = resume.checked_sub(self.next).filter(|bytes| *bytes != 0) else { return };
        if self.resuming && self.framer.is_harmless(bytes) {
            self.next = resume;
            return;
        }
        self.framer.lose(bytes, &mut relay::<F>(&mut self.delivered, self.time, emit));
        let last = self.unseen.back_mut().filter(|range| range.end == self.next);
        emit(Item::Gap { bytes, new: last.is_none() }, self.time);
        match last {
            Some(range) => range.end = resume,
            None if F::IS_WARY => self.unseen.push_back(self.next..resume),
            None => {}
        }
        if self.unseen.len() > MAX_RANGES {
            self.unseen.pop_front();
        }
        self.next = resume;
    }

    fn drain(&mut self, emit: &mut impl FnMut(Item<'_>, Time)) {
        while let Some(entry) = self.pending.first_entry().filter(|entry| *entry.key() <= self.next) {
            let (position, piece) = entry.remove_entry();
            self.pending_bytes -= piece.bytes.len() + PIECE_OVERHEAD;
            self.deliver(position, &piece.bytes, piece.time, emit);
        }
    }

    /// Frames the parts that have not been framed of bytes that start at or before `next`.
    fn deliver(&mut self, position: u64, bytes: &[u8], time: Time, emit: &mut impl FnMut(Item<'_>, Time)) {
        // If nothing came after the last gap, it was only a claim, and the stream simply carries on.
        if let Some(range) = self.unseen.pop_back_if(|range| (range.start, range.end) == (position, self.next)) {
            self.next = range.start;
            self.known = range.start;
            self.claim = None;
            self.framer = F::default();
        }
        if position < self.next
            && self.framer.position() == self.next
            && self.framer.is_contradicted_by(position, bytes)
        {
            self.framer.lose(u64::MAX, &mut relay::<F>(&mut self.delivered, time, emit));
            self.next = position;
        }
        let (old, new) = bytes.split_at(bytes.len().min((self.next - position) as usize));
        if !old.is_empty() {
            self.deliver_late(position, old, time, emit);
        }
        if !new.is_empty() {
            self.time = time;
            self.framer.feed(self.next, new, &mut relay::<F>(&mut self.delivered, time, emit));
            self.next += new.len() as u64;
        }
    }

    fn deliver_late(&mut self, position: u64, bytes: &[u8], time: Time, emit: &mut impl FnMut(Item<'_>, Time)) {
        let end = position + bytes.len() as u64;
        while let Some(index) = self.unseen.iter().position(|range| range.start < end && position < range.end) {
            let range = self.unseen[index].clone();
            let from = range.start.max(position);
            let to = range.end.min(end);
            self.unseen.remove(index);
            for rest in [to..range.end, range.start..from] {
                if !rest.is_empty() && self.unseen.len() < MAX_RANGES {
                    self.unseen.insert(index, rest);
                }
            }
            self.time = time;
            let mut relay = relay::<F>(&mut self.delivered, time, emit);
            if self.late.position() != from {
                self.late.lose(u64::MAX, &mut relay);
            }
            self.late.feed(from, &bytes[(from - position) as usize..(to - position) as usize], &mut relay);
        }
    }
}
