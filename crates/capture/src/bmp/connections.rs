//! Puts the BMP connections of a capture in order, and finds the next message after a gap.

use std::collections::BTreeMap;
use std::time::Duration;

use bgp_inspect_ebpf::maps::{FIN, Key, RST, SYN};
use bgp_inspect_wire::bmp;
use bgp_inspect_wire::side::Side;
use bgp_inspect_wire::time::Time;
use foldhash::HashMap;

use crate::record::{FeedEvent, FeedNumber, Record};
use crate::tcp;
use crate::tcp::{Segment, Timeouts};

/// What may wait behind gaps: in one connection, and in all.
const MAX_WAITING: usize = 8 << 20;
const MAX_BUFFERED: usize = 128 << 20;
/// About what a waiting segment takes beyond its bytes.
const OVERHEAD: usize = 64;
const PATIENCE: Duration = Timeouts::FILE.retransmission;
const MAX_CONNECTIONS: usize = 65_536;
/// A segment that is further than this from where it is expected is of another connection.
const WINDOW: u32 = 1 << 28;

/// One direction of a connection.
struct BmpStream {
    feed: FeedNumber,
    /// The sequence number of its SYN, and whether that is all that has been seen.
    syn: Option<u32>,
    only_syn: bool,
    /// The next sequence number, and the same counted from the first.
    next: u32,
    position: u64,
    waiting: BTreeMap<u64, Box<[u8]>>,
    waiting_bytes: usize,
    waiting_since: Time,
    /// Bytes that are in order and make no whole message yet, and whether a message begins with them.
    partial: Vec<u8>,
    aligned: bool,
    ended: bool,
    time: Time,
}

#[derive(Default)]
pub struct BmpConnections {
    streams: HashMap<(Key, Side), BmpStream>,
    buffered: usize,
    /// The number of the next feed.
    pub feeds: FeedNumber,
    next_sweep: Time,
    /// Bytes that were part of no whole message, and segments of connections that there was no room for.
    pub skipped_bytes: u64,
    pub untracked: u64,
}

fn open_feed(segment: &Segment<'_>, feeds: &mut FeedNumber, emit: &mut impl FnMut(Record<'_>)) -> FeedNumber {
    feeds.open(&tcp::addresses(&segment.key)[segment.side].ip().to_string(), emit)
}

impl BmpStream {
    fn new(segment: &Segment<'_>, feed: FeedNumber) -> Self {
        let syn = (segment.flags & SYN != 0).then_some(segment.seq);
        Self {
            feed,
            syn,
            only_syn: syn.is_some(),
            next: segment.seq.wrapping_add(syn.is_some().into()),
            position: 0,
            waiting: BTreeMap::new(),
            waiting_bytes: 0,
            waiting_since: segment.time,
            partial: Vec::new(),
            aligned: syn.is_some(),
            ended: false,
            time: segment.time,
        }
    }

    fn size(&self) -> usize {
        self.waiting_bytes + self.partial.len()
    }

    fn is_other_connection(&self, segment: &Segment<'_>) -> bool {
        let distance = segment.seq.wrapping_sub(self.next).cast_signed().unsigned_abs();
        if segment.flags & SYN == 0 { distance > WINDOW } else { self.syn != Some(segment.seq) }
    }

    /// Takes bytes that are next in order, and returns how many were skipped.
    fn read(&mut self, bytes: &[u8], emit: &mut impl FnMut(Record<'_>)) -> u64 {
        self.next = self.next.wrapping_add(bytes.len() as u32);
        self.position += bytes.len() as u64;
        self.partial.extend_from_slice(bytes);
        let mut rest = &self.partial[..];
        let mut skipped = 0;
        while !rest.is_empty() {
            let length = bmp::length(rest);
            let is_short =
                |length: usize| rest.len() < if self.aligned { length } else { length.min(bmp::TELLING_LENGTH) };
            match length {
                Ok(length) if length.is_none_or(is_short) => break,
                Ok(Some(length)) if self.aligned => {
                    emit(Record::Feed(self.feed, FeedEvent::Message(&rest[..length], self.time)));
                    rest = &rest[length..];
                }
                Ok(_) if bmp::is_likely_start(rest) => self.aligned = true,
                _ => {
                    if std::mem::take(&mut self.aligned) {
                        emit(Record::Feed(self.feed, FeedEvent::Gap));
                    }
                    skipped += 1;
                    rest = &rest[1..];
                }
            }
        }
        self.partial.drain(..self.partial.len() - rest.len());
        skipped
    }

    /// Leaps over bytes that will not come.
    fn skip(&mut self, count: u64, emit: &mut impl FnMut(Record<'_>)) -> u64 {
        self.next = self.next.wrapping_add(count as u32);
        self.position += count;
        self.aligned = false;
        emit(Record::Feed(self.feed, FeedEvent::Gap));
        std::mem::take(&mut self.partial).len() as u64
    }

    /// Reads what waits and is now in order. With `force`, gaps are given up on.
    fn release(&mut self, force: bool, emit: &mut impl FnMut(Record<'_>)) -> u64 {
        let mut skipped = 0;
        while let Some(entry) = self.waiting.first_entry().filter(|entry| force || *entry.key() <= self.position) {
            let (start, bytes) = entry.remove_entry();
            self.waiting_bytes -= bytes.len() + OVERHEAD;
            self.waiting_since = self.time;
            if start > self.position {
                skipped += self.skip(start - self.position, emit);
            }
            skipped += self.read(bytes.get((self.position - start) as usize..).unwrap_or_default(), emit);
        }
        skipped
    }

    fn push(&mut self, segment: &Segment<'_>, emit: &mut impl FnMut(Record<'_>)) -> u64 {
        self.time = segment.time;
        let seq = segment.seq.wrapping_add((segment.flags & SYN != 0).into());
        // In a capture that was rewritten for replay, the SYN has data and takes no sequence number of its own.
        if segment.flags & SYN == 0
            && std::mem::take(&mut self.only_syn)
            && self.position != 0
            && seq.wrapping_add(1) == self.next
        {
            self.next = seq;
        }
        let ahead = i64::from(seq.wrapping_sub(self.next).cast_signed());
        let mut skipped = 0;
        if ahead <= 0 {
            skipped += self.read(segment.payload.get(-ahead as usize..).unwrap_or_default(), emit);
        } else {
            self.waiting_since = if self.waiting.is_empty() { self.time } else { self.waiting_since };
            let kept = self.waiting.entry(self.position + ahead as u64).or_insert_with(|| {
                self.waiting_bytes += OVERHEAD;
                Box::default()
            });
            if kept.len() < segment.payload.len() {
                self.waiting_bytes += segment.payload.len() - kept.len();
                *kept = segment.payload.into();
            }
        }
        skipped + self.release(self.waiting_bytes > MAX_WAITING, emit)
    }

    fn close(mut self, emit: &mut impl FnMut(Record<'_>)) -> u64 {
        let skipped = self.release(true, emit) + self.partial.len() as u64;
        if !self.partial.is_empty() && self.aligned {
            emit(Record::Feed(self.feed, FeedEvent::Gap));
        }
        emit(Record::Feed(self.feed, FeedEvent::Closed));
        skipped
    }
}

impl BmpConnections {
    pub fn push(&mut self, segment: &Segment<'_>, emit: &mut impl FnMut(Record<'_>)) {
        let key = (segment.key.anywhere(), segment.side);
        let has_data = !segment.payload.is_empty();
        if segment.flags & SYN != 0 || has_data {
            if self.streams.get(&key).is_some_and(|stream| stream.is_other_connection(segment)) {
                self.close(&key, emit);
            }
            if self.streams.len() >= MAX_CONNECTIONS && !self.streams.contains_key(&key) {
                self.untracked += u64::from(has_data);
                return;
            }
            let stream = self
                .streams
                .entry(key)
                .or_insert_with(|| BmpStream::new(segment, open_feed(segment, &mut self.feeds, emit)));
            // Data after its end shows that the end was forged, or overtook it.
            if stream.ended
                && segment.seq.wrapping_add(segment.payload.len() as u32).wrapping_sub(stream.next).cast_signed() > 0
            {
                stream.feed = open_feed(segment, &mut self.feeds, emit);
                stream.ended = false;
            }
            self.buffered -= stream.size();
            self.skipped_bytes += stream.push(segment, emit);
            self.buffered += stream.size();
        }
        if segment.flags & (FIN | RST) != 0 {
            for side in Side::BOTH.into_iter().filter(|side| *side == segment.side || segment.flags & RST != 0) {
                self.end(&(key.0, side), emit);
            }
        }
        if segment.time >= self.next_sweep || self.buffered > MAX_BUFFERED {
            self.sweep(segment.time, emit);
        }
    }

    /// A stream that has ended is remembered, so that its retransmissions are known. One with a gap stays open.
    fn end(&mut self, key: &(Key, Side), emit: &mut impl FnMut(Record<'_>)) {
        match self.streams.get_mut(key) {
            Some(stream) if stream.position == 0 && stream.waiting.is_empty() => self.close(key, emit),
            Some(stream) if stream.size() == 0 => {
                stream.ended = true;
                emit(Record::Feed(stream.feed, FeedEvent::Closed));
            }
            _ => {}
        }
    }

    fn close(&mut self, key: &(Key, Side), emit: &mut impl FnMut(Record<'_>)) {
        if let Some(stream) = self.streams.remove(key) {
            self.buffered -= stream.size();
            self.skipped_bytes += stream.close(emit);
        }
    }

    /// Gives up on the gaps that have lasted too long, or on all if too much waits.
    fn sweep(&mut self, time: Time, emit: &mut impl FnMut(Record<'_>)) {
        self.next_sweep = time + PATIENCE;
        let is_crowded = self.buffered > MAX_BUFFERED;
        let mut due: Vec<_> =
            self.streams.values_mut().filter(|stream| is_crowded || time - stream.waiting_since > PATIENCE).collect();
        due.sort_by_key(|stream| stream.feed);
        for stream in due {
            self.buffered -= stream.size();
            self.skipped_bytes += stream.release(true, emit);
            if is_crowded && !stream.partial.is_empty() {
                self.skipped_bytes += stream.skip(0, emit);
            }
            self.buffered += stream.size();
        }
    }

    pub fn finish(&mut self, emit: &mut impl FnMut(Record<'_>)) {
        let mut all: Vec<BmpStream> = self.streams.drain().map(|(_, stream)| stream).collect();
        all.sort_by_key(|stream| (stream.time, stream.feed));
        self.skipped_bytes += all.into_iter().map(|stream| stream.close(emit)).sum::<u64>();
        self.buffered = 0;
    }
}
