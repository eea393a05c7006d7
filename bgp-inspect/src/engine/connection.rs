//! A TCP connection: two streams, and the session that they carry.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bgp_inspect_ebpf::maps::{ACK, FIN, Facts, Key, RST, SYN};

use super::conversation::{Conversation, Message, Phase};
use super::judge::Judge;
use super::ledger::Event;
use super::report::Limit;
use crate::session::Scope;
use crate::stream::{Item, Segment, Stream};
use crate::time::Time;

/// Data this soon after a SYN's sequence number belongs to that SYN.
const SYN_WINDOW: u32 = 1 << 16;
/// The silence after which a session with no known hold time is taken to be dead.
const ASSUMED_HOLD_TIME: Duration = Duration::from_mins(15);

/// A segment that begins with an OPEN and does not fit its stream.
#[derive(Debug)]
struct Aside {
    side: usize,
    seq: u32,
    bytes: Box<[u8]>,
}

#[derive(Debug)]
pub struct Connection {
    pub key: Key,
    pub streams: [Stream; 2],
    pub conversation: Conversation,
    /// Where each direction would begin if the latest SYNs are real. Alone, a SYN may be forged.
    restart: [Option<u32>; 2],
    aside: Option<Aside>,
    /// Whether each direction's FIN or RST has been acted on.
    closed: [bool; 2],
    /// Segments that completed a message.
    productive: u32,
    /// The clock at the latest segment.
    pub active: Time,
    /// The engine's notes: the timer that it has set, and the memory that it has counted.
    pub scheduled: Time,
    pub counted: usize,
    hint: Facts,
}

/// Hands a stream's items to the session.
fn consumer<'a>(
    conversation: &'a mut Conversation,
    judge: &'a mut Judge,
    side: usize,
) -> impl FnMut(Item<'_>, Time) + 'a {
    move |item, time| match item {
        Item::Message(bytes) => conversation.receive(judge, Message { side, bytes, time, encoding: None }),
        Item::BadHeader(head) => conversation.bad_header(judge, side, head, time),
        Item::Overflow => judge.ledger.reach(Limit::OutOfOrder),
        Item::Skipped(bytes) => {
            judge.ledger.totals.skipped_bytes += bytes;
            conversation.missed(judge, side);
        }
        Item::Gap { bytes, new } => {
            judge.ledger.totals.lost_bytes += bytes;
            judge.ledger.totals.gaps += u64::from(new);
            conversation.tallies[side].gaps += u64::from(new);
            conversation.missed(judge, side);
        }
    }
}

impl Connection {
    pub fn new(judge: &mut Judge, key: Key, time: Time) -> Self {
        let ends =
            [0, 1].map(|side| SocketAddr::new(IpAddr::from(key.addresses[side]).to_canonical(), key.ports[side]));
        Self {
            key,
            streams: Default::default(),
            conversation: Conversation::new(judge, ends, Scope { vni: key.vni, vlans: key.vlans }, time),
            restart: [None; 2],
            aside: None,
            closed: [false; 2],
            productive: 0,
            active: judge.now,
            scheduled: Time::NEVER,
            counted: 0,
            hint: Facts::default(),
        }
    }

    pub fn is_ended(&self) -> bool {
        matches!(self.conversation.phase, Phase::Ended { .. })
    }

    #[inline]
    pub fn push(&mut self, judge: &mut Judge, segment: &Segment<'_>) {
        let Segment { side, flags, payload, time, .. } = *segment;
        // Routers put no data on a SYN. Tools that write captures do, and then give the SYN no number of its own.
        let seq = segment.seq.wrapping_add(u32::from(flags & SYN != 0 && payload.is_empty()));
        self.active = judge.now;
        if flags & SYN != 0 {
            self.syn(judge, segment, seq);
        } else if !payload.is_empty() && !self.belongs(judge, segment) {
            return;
        }

        let (now, end) = (judge.now, seq.wrapping_add(payload.len() as u32).wrapping_add(segment.missing));
        let stream = &mut self.streams[side];
        // The data in an RST is a diagnostic, not part of the stream.
        if flags & RST != 0 {
            stream.reset_at(seq);
        } else {
            if !payload.is_empty() {
                let before = self.conversation.messages();
                stream.push(seq, payload, time, now, &mut consumer(&mut self.conversation, judge, side));
                self.productive = self.productive.saturating_add((self.conversation.messages() != before).into());
            }
            if payload.is_empty() || segment.missing != 0 {
                stream.reached(end, false, now);
            }
            if flags & FIN != 0 {
                stream.close_at(end);
            }
            if flags & ACK != 0 {
                self.streams[1 - side].reached(segment.ack, false, now);
            }
        }
        self.notice_close(judge);
    }

    /// Notices a new connection whose handshake was not seen whole. An OPEN that is out of place may be forged,
    /// so it is set aside, and this returns false, until something bears it out.
    #[inline]
    fn belongs(&mut self, judge: &mut Judge, segment: &Segment<'_>) -> bool {
        let Segment { side, seq, payload, time, .. } = *segment;
        let foreign = self.streams[side].is_foreign_open(seq, payload);
        let borne_out = |aside: &mut Aside| {
            if aside.side == side {
                seq == aside.seq.wrapping_add(aside.bytes.len() as u32) && self.streams[side].next_seq() != Some(seq)
            } else {
                foreign
            }
        };
        if let Some(aside) = self.aside.take_if(borne_out) {
            self.restart = [None; 2];
            self.begin_again(judge, time);
            let consumer = &mut consumer(&mut self.conversation, judge, aside.side);
            self.streams[aside.side].push(aside.seq, &aside.bytes, time, self.active, consumer);
        } else if foreign && (self.is_ended() || self.restart[side] == Some(seq)) {
            self.restart = [None; 2];
            self.begin_again(judge, time);
        } else if foreign {
            self.aside = Some(Aside { side, seq, bytes: payload.into() });
            return false;
        }
        true
    }

    fn syn(&mut self, judge: &mut Judge, segment: &Segment<'_>, start: u32) {
        let (side, ended) = (segment.side, self.is_ended());
        let stream = &self.streams[side];
        // A refused session is over so fast that a mirror's second copy of its SYN can come after its end.
        let refused = self.conversation.tallies.iter().all(|tally| tally.messages.update == 0);
        let current = match self.conversation.phase {
            Phase::Ended { grace, .. } => judge.now <= grace && (refused || stream.origin != Some(start)),
            _ => true,
        };
        let untouched = stream.next_seq().is_none() && self.restart[1 - side].is_none() && !ended;
        let overtaken =
            stream.origin.is_none() && stream.next_seq().is_some_and(|next| next.wrapping_sub(start) < SYN_WINDOW);
        // A SYN that opens a direction we have not heard from must fit the other direction, if that is in use.
        let fits = self.conversation.phase == Phase::Opening
            || segment.flags & ACK != 0
            || self.streams[1 - side].origin.is_some();
        let stream = &mut self.streams[side];
        if current && (stream.origin == Some(start) || overtaken || (untouched && fits)) {
            return stream.begin(start, &mut consumer(&mut self.conversation, judge, side));
        }
        self.restart[side] = Some(start);
        // A real router answers a forged SYN with an ACK, never with a SYN of its own.
        let answered = segment.flags & ACK != 0 && self.restart[1 - side] == Some(segment.ack);
        if ended || answered || (self.conversation.messages() == 0 && !self.streams.iter().any(Stream::is_waiting)) {
            self.begin_again(judge, segment.time);
        }
    }

    /// The same ports now carry a new connection.
    fn begin_again(&mut self, judge: &mut Judge, time: Time) {
        self.close(judge);
        let (restart, scheduled, counted) = (self.restart, self.scheduled, self.counted);
        *self = Self { scheduled, counted, ..Self::new(judge, self.key, time) };
        for (stream, start) in self.streams.iter_mut().zip(restart) {
            if let Some(start) = start {
                stream.begin(start, &mut |_, _| {});
            }
        }
    }

    #[inline]
    fn notice_close(&mut self, judge: &mut Judge) {
        for side in 0..2 {
            let closed = self.streams[side].is_closed();
            if closed && !self.closed[side] {
                self.streams[side].flush(&mut consumer(&mut self.conversation, judge, side));
                self.conversation.end(judge, side);
            }
            self.closed[side] = closed;
        }
    }

    #[inline]
    pub fn deadline(&self, judge: &Judge) -> Time {
        let streams = self.streams.each_ref().map(|stream| stream.deadline(judge.patience));
        [streams[0], streams[1], self.conversation.deadline].into_iter().flatten().min().unwrap_or(Time::NEVER)
    }

    pub fn expire(&mut self, judge: &mut Judge) {
        let (now, patience) = (judge.now, judge.patience);
        for (side, stream) in self.streams.iter_mut().enumerate() {
            stream.expire(now, patience, &mut consumer(&mut self.conversation, judge, side));
        }
        if self.conversation.deadline.is_some_and(|deadline| deadline <= now) {
            self.conversation.stop_waiting(judge);
        }
        self.notice_close(judge);
    }

    /// Judges whatever is buffered, and lets go of it.
    pub fn flush(&mut self, judge: &mut Judge) {
        for (side, stream) in self.streams.iter_mut().enumerate() {
            stream.flush(&mut consumer(&mut self.conversation, judge, side));
        }
        self.conversation.flush(judge);
        self.notice_close(judge);
    }

    /// Ends the connection for good.
    pub fn close(&mut self, judge: &mut Judge) {
        self.flush(judge);
        self.conversation.end(judge, 0);
        if std::mem::take(&mut self.hint) != Facts::default() {
            judge.ledger.events.push(Event::Hint(self.key, None));
        }
    }

    /// Tells the kernel of facts that have changed.
    #[inline]
    pub fn hint(&mut self, judge: &mut Judge) {
        if !std::mem::take(&mut self.conversation.news) || self.conversation.phase != Phase::Established {
            return;
        }
        let session = &self.conversation.session;
        let facts = Facts { kind: session.kind() as u32, width: session.width().map_or(0, |(width, _)| width as u32) };
        if std::mem::replace(&mut self.hint, facts) != facts {
            judge.ledger.events.push(Event::Hint(self.key, (facts != Facts::default()).then_some(facts)));
        }
    }

    #[inline]
    pub fn buffered(&self) -> usize {
        self.aside.as_ref().map_or(0, |aside| aside.bytes.len())
            + self.streams[0].buffered()
            + self.streams[1].buffered()
            + self.conversation.buffered()
    }

    /// How long it can be silent and still be alive. A hold time of 0 means for ever.
    pub fn hold_time(&self) -> Option<Duration> {
        let offers =
            [0, 1].map(|side| self.conversation.session.speaker(side).open.as_ref().map(|open| open.hold_time));
        match offers.into_iter().flatten().min() {
            _ if self.conversation.phase != Phase::Established => Some(Duration::from_mins(5)),
            Some(0) => None,
            Some(seconds) => Some(Duration::from_secs(u64::from(seconds) + 30)),
            None => Some(ASSUMED_HOLD_TIME),
        }
    }

    /// Whether it has shown itself to be a real session: messages both ways, or in more than one segment.
    pub fn is_proven(&self) -> bool {
        let two_way = self.conversation.tallies.iter().all(|tally| tally.messages.total() != 0);
        !self.is_ended() && (two_way || self.productive > 1)
    }

    /// Connections with the least of this go first when room runs out.
    /// Of those that have said nothing the oldest go; of the others the newest, so that a flood displaces only itself.
    pub fn worth(&self) -> (bool, bool, bool, i64) {
        let session = &self.conversation.session;
        let configured = (0..2).all(|side| session.speaker(side).router.is_some()) && !self.is_ended();
        let talks = self.conversation.messages() > 1 && !self.is_ended();
        let age = session.links[0].flow.0 as i64;
        (self.is_proven(), configured, talks, if talks { -age } else { age })
    }
}
