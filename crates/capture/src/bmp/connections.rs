//! The BMP connections of a capture, each direction as a feed.

use std::time::Duration;

use bgp_inspect_ebpf::maps::{FIN, Key, RST, SYN};
use bgp_inspect_wire::{Side, Time};
use foldhash::HashMap;

use super::framer::BmpFramer;
use crate::clock::Monotonic;
use crate::record::{FeedEvent, FeedNumber, Record};
use crate::tcp::{self, Item, MAX_ADVANCE, MAX_BUFFERED, Segment, Stream, Timeouts};

const PATIENCE: Duration = Timeouts::FILE.retransmission;
const MAX_CONNECTIONS: usize = 65_536;

/// One direction of a connection.
struct Feed {
    number: FeedNumber,
    stream: Stream<BmpFramer>,
    /// The sequence number of the SYN, and whether the SYN is all that has been seen.
    syn: Option<u32>,
    only_syn: bool,
    /// What is added to sequence numbers: 1 if the SYN took none of its own.
    shift: u32,
    /// The time of the latest segment, and of the last one that began or ended a gap.
    time: Time,
    waiting_since: Time,
    ended: bool,
}

#[derive(Default)]
pub struct BmpConnections {
    feeds: HashMap<(Key, Side), Feed>,
    buffered: usize,
    pub next_feed: FeedNumber,
    next_sweep: Time,
    /// Bytes that were part of no whole message, and segments of connections that there was no room for.
    pub skipped_bytes: u64,
    pub untracked: u64,
}

fn open_feed(segment: &Segment<'_>, next_feed: &mut FeedNumber, emit: &mut impl FnMut(Record<'_>)) -> FeedNumber {
    next_feed.open(&tcp::addresses(&segment.key)[segment.side].ip().to_string(), emit)
}

/// Turns a stream's items into a feed's records, and counts the bytes that were skipped.
fn relay(
    feed: FeedNumber,
    time: Time,
    skipped: &mut u64,
    emit: &mut impl FnMut(Record<'_>),
) -> impl FnMut(Item<'_>, Time) {
    move |item, _| match item {
        Item::Message { bytes, .. } => emit(Record::Feed(feed, FeedEvent::Message(bytes, time))),
        Item::Gap { .. } | Item::BadHeader(_) => emit(Record::Feed(feed, FeedEvent::Gap)),
        Item::Skipped(count) => *skipped += count,
        Item::Overflow => {}
    }
}

impl Feed {
    fn new(segment: &Segment<'_>, number: FeedNumber) -> Self {
        let is_syn = segment.flags & SYN != 0;
        Self {
            number,
            stream: Stream::starting_at(segment.seq.wrapping_add(is_syn.into()), BmpFramer::new(is_syn)),
            syn: is_syn.then_some(segment.seq),
            only_syn: is_syn,
            shift: 0,
            time: segment.time,
            waiting_since: segment.time,
            ended: false,
        }
    }

    /// How far a sequence number lies beyond the next one expected.
    fn ahead(&self, seq: u32) -> i64 {
        seq.wrapping_add(self.shift).wrapping_sub(self.stream.next_seq().unwrap_or_default()).cast_signed().into()
    }

    fn is_other_connection(&self, &Segment { seq, flags, .. }: &Segment<'_>) -> bool {
        if flags & SYN == 0 { self.ahead(seq).abs() > MAX_ADVANCE.into() } else { self.syn != Some(seq) }
    }

    fn push(&mut self, segment: &Segment<'_>, skipped: &mut u64, emit: &mut impl FnMut(Record<'_>)) {
        let Segment { time, flags, payload, .. } = *segment;
        self.time = time;
        let seq = segment.seq.wrapping_add((flags & SYN != 0).into());
        // In a capture that was rewritten for replay, the SYN has data and takes no sequence number of its own.
        if flags & SYN == 0 && std::mem::take(&mut self.only_syn) && !self.stream.is_empty() && self.ahead(seq) == -1 {
            self.shift = 1;
        }
        let length = payload.len() as i64;
        if self.ahead(seq) + length <= 0 {
            return;
        }
        let was_waiting = self.stream.is_waiting();
        let relay = &mut relay(self.number, time, skipped, emit);
        self.stream.insert(seq.wrapping_add(self.shift), payload, time, Monotonic::from_recorded(time), relay);
        if !was_waiting || self.ahead(seq) + length < 0 {
            self.waiting_since = time;
        }
    }

    /// Stops waiting for missing bytes. With `flush`, the start of a message is given up on too.
    fn give_up(&mut self, flush: bool, skipped: &mut u64, emit: &mut impl FnMut(Record<'_>)) {
        let mut relay = relay(self.number, self.time, skipped, emit);
        self.stream.suspend(&mut relay);
        if flush {
            if self.stream.framer.is_inside_message() {
                relay(Item::Gap { bytes: 0, new: true }, self.time);
            }
            self.stream.flush(&mut relay);
        }
    }

    fn close(mut self, skipped: &mut u64, emit: &mut impl FnMut(Record<'_>)) {
        self.give_up(true, skipped, emit);
        emit(Record::Feed(self.number, FeedEvent::Closed));
    }
}

impl BmpConnections {
    pub fn push(&mut self, segment: &Segment<'_>, emit: &mut impl FnMut(Record<'_>)) {
        let key = (segment.key.anywhere(), segment.side);
        let has_data = !segment.payload.is_empty();
        if segment.flags & SYN != 0 || has_data {
            if self.feeds.get(&key).is_some_and(|feed| feed.is_other_connection(segment)) {
                self.close(&key, emit);
            }
            if self.feeds.len() >= MAX_CONNECTIONS && !self.feeds.contains_key(&key) {
                self.untracked += u64::from(has_data);
                return;
            }
            let feed = self
                .feeds
                .entry(key)
                .or_insert_with(|| Feed::new(segment, open_feed(segment, &mut self.next_feed, emit)));
            // Data after its end shows that the end was forged, or overtook it.
            if feed.ended && feed.ahead(segment.seq) + segment.payload.len() as i64 > 0 {
                feed.number = open_feed(segment, &mut self.next_feed, emit);
                feed.ended = false;
            }
            self.buffered -= feed.stream.buffered();
            feed.push(segment, &mut self.skipped_bytes, emit);
            self.buffered += feed.stream.buffered();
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

    /// A feed that has ended is remembered, so that its retransmissions are known. One with a gap stays open.
    fn end(&mut self, key: &(Key, Side), emit: &mut impl FnMut(Record<'_>)) {
        match self.feeds.get_mut(key) {
            Some(feed) if feed.stream.is_empty() => self.close(key, emit),
            Some(feed) if feed.stream.buffered() == 0 => {
                feed.ended = true;
                emit(Record::Feed(feed.number, FeedEvent::Closed));
            }
            _ => {}
        }
    }

    fn close(&mut self, key: &(Key, Side), emit: &mut impl FnMut(Record<'_>)) {
        if let Some(feed) = self.feeds.remove(key) {
            self.buffered -= feed.stream.buffered();
            feed.close(&mut self.skipped_bytes, emit);
        }
    }

    /// Gives up on the gaps that have lasted too long, or on all if too much waits.
    fn sweep(&mut self, time: Time, emit: &mut impl FnMut(Record<'_>)) {
        self.next_sweep = time + PATIENCE;
        let is_crowded = self.buffered > MAX_BUFFERED;
        let mut due: Vec<_> =
            self.feeds.values_mut().filter(|feed| is_crowded || time - feed.waiting_since > PATIENCE).collect();
        due.sort_by_key(|feed| (feed.time, feed.number));
        for feed in due {
            self.buffered -= feed.stream.buffered();
            feed.give_up(is_crowded, &mut self.skipped_bytes, emit);
            self.buffered += feed.stream.buffered();
        }
    }

    pub fn finish(&mut self, emit: &mut impl FnMut(Record<'_>)) {
        let mut all: Vec<Feed> = self.feeds.drain().map(|(_, feed)| feed).collect();
        all.sort_by_key(|feed| (feed.time, feed.number));
        for feed in all {
            feed.close(&mut self.skipped_bytes, emit);
        }
        self.buffered = 0;
    }
}
