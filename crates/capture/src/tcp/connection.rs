//! One TCP connection: two streams, and the evidence that its ports have passed to another.

use bgp_inspect_ebpf::maps::{ACK, FIN, RST, SYN};
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::{Side, Sides, Time, header};

use super::copies::{Copies, Sighting};
use super::framer::BgpFramer;
use super::listener::{Endpoints, Listener, OneWay, SessionProgress, TcpEvent};
use super::segment::Segment;
use super::stream::{Item, Stream, begins_with_open};
use super::symptoms::Symptoms;
use super::timeouts::Timeouts;
use crate::clock::Monotonic;
use crate::zone::Zone;

/// Data this soon after a SYN's sequence number belongs to that SYN.
const SYN_WINDOW: u32 = 1 << 16;
/// So many segments with messages show that their receiver is there: TCP sends nothing new to one that is not.
const SIGNS_OF_LIFE: u32 = 3;

/// What a connection has carried, which says how likely it is to be real.
#[derive(Debug, Default)]
struct Traffic {
    messages: Sides<u64>,
    updates: bool,
    /// Segments that completed a message.
    productive: u32,
}

impl Traffic {
    #[inline]
    fn total(&self) -> u64 {
        self.messages.iter().sum()
    }
}

#[derive(Debug)]
pub struct Connection {
    pub endpoints: Endpoints,
    pub streams: Sides<Stream<BgpFramer>>,
    /// Connections are numbered in the order that they began.
    serial: u64,
    /// Where each direction would begin if the latest SYNs are real. Alone, a SYN may be forged.
    restart: Sides<Option<u32>>,
    /// An OPEN that does not fit its stream.
    aside: Option<Sighting>,
    pub copies: Copies,
    /// Whether each side has been heard, the latest byte of its that was acknowledged, and since when those
    /// acknowledgements are all that we know of it.
    heard: Sides<bool>,
    acknowledged: Sides<Option<u32>>,
    unheard_since: Sides<Option<Monotonic>>,
    /// What the listener has been told of each direction.
    closed: Sides<bool>,
    stalled: Sides<bool>,
    traffic: Traffic,
    symptoms: Symptoms,
    /// The clock at the latest segment.
    pub active: Monotonic,
    /// The table's notes: the timer that it has set, and the memory that it has counted.
    pub scheduled: Monotonic,
    pub counted: usize,
}

/// Hands a stream's items to the listener.
fn relay<'a>(
    endpoints: &'a Endpoints,
    traffic: &'a mut Traffic,
    side: Side,
    listener: &'a mut impl Listener,
) -> impl FnMut(Item<'_>, Time) + 'a {
    move |item, time| {
        if let Item::Message { bytes, .. } = item {
            traffic.messages[side] += 1;
            traffic.updates |= bytes[HEADER_LEN - 1] == header::UPDATE;
        }
        listener.handle(endpoints, TcpEvent::Stream(side, item, time));
    }
}

impl Connection {
    pub fn new(endpoints: Endpoints, serial: u64, now: Monotonic) -> Self {
        Self {
            endpoints,
            streams: Sides::default(),
            serial,
            restart: Sides::default(),
            aside: None,
            copies: Copies::default(),
            heard: Sides::default(),
            acknowledged: Sides::default(),
            unheard_since: Sides::default(),
            closed: Sides::default(),
            stalled: Sides::default(),
            traffic: Traffic::default(),
            symptoms: Symptoms::default(),
            active: now,
            scheduled: Monotonic::NEVER,
            counted: 0,
        }
    }

    fn is_ended(&self, listener: &impl Listener) -> bool {
        match listener.progress(self.endpoints.id) {
            SessionProgress::Opening => self.closed.iter().any(|closed| *closed),
            progress => progress != SessionProgress::Established,
        }
    }

    /// Whether a segment's sequence numbers are this connection's, and its bytes too, as far as we can tell.
    pub fn fits(&self, segment: &Segment<'_>) -> bool {
        let Segment { side, seq, ack, flags, payload, key, .. } = *segment;
        let own = &self.streams[side];
        let other = &self.streams[side.other()];
        let start = seq.wrapping_add(u32::from(flags & SYN != 0 && payload.is_empty()));
        let begins = flags & SYN != 0 || begins_with_open(payload);
        if own.is_near(seq) == Some(false)
            || (flags & ACK != 0 && other.is_near(ack) == Some(false))
            || (begins && own.origin.is_some_and(|origin| origin != start))
            || self.copies.contradict(segment)
        {
            return false;
        }
        // Mirrors and offloads add and strip tags all the time. They seldom change one, so that needs more proof.
        let differ = |known: u64, seen: u64| known != 0 && seen != 0 && known & 0xfff != seen & 0xfff;
        let retagged =
            |zone: &Zone| differ(zone.vlans, key.vlans) || (zone.vni != 0 && key.vni != 0 && zone.vni != key.vni);
        if !self.endpoints.zones[side].as_ref().is_some_and(retagged) {
            return true;
        }
        (own.covers(start) || (flags & ACK != 0 && other.covers(ack))) && !(begins && self.traffic.updates)
    }

    /// Follows whether each side is heard itself, or only through the other's acknowledgements.
    #[inline]
    fn listen(&mut self, &Segment { side, ack, flags, .. }: &Segment<'_>, now: Monotonic) {
        let other = side.other();
        self.heard[side] = true;
        self.unheard_since[side] = None;
        if flags & (ACK | RST) != ACK {
            return;
        }
        let moved = self.acknowledged[other].replace(ack).is_some_and(|before| before != ack);
        let alive = if self.heard[other] {
            moved && !self.streams[other].covers(ack.wrapping_sub(1))
        } else {
            moved
                || self.traffic.productive >= SIGNS_OF_LIFE
                || (self.streams[side].origin.is_some() && self.traffic.productive > 1)
        };
        if alive {
            self.unheard_since[other].get_or_insert(now);
        }
    }

    pub fn one_way(&self) -> Option<OneWay> {
        Side::BOTH.into_iter().find_map(|unheard| {
            let never = !self.heard[unheard];
            let since = self.unheard_since[unheard];
            let answered = self.traffic.messages[unheard.other()] != 0 && self.acknowledged[unheard].is_some();
            (answered && (never || since.is_some())).then_some(OneWay { unheard, never, since })
        })
    }

    #[inline]
    pub fn push(&mut self, segment: &Segment<'_>, now: Monotonic, listener: &mut impl Listener) {
        let Segment { side, flags, payload, time, .. } = *segment;
        // Routers put no data on a SYN. Tools that write captures do, and then give the SYN no number of its own.
        let seq = segment.seq.wrapping_add(u32::from(flags & SYN != 0 && payload.is_empty()));
        self.active = now;
        let length = if flags & RST == 0 { payload.len() } else { 0 };
        let emit = relay(&self.endpoints, &mut self.traffic, side, listener);
        if !self.streams[side].catch_up(seq, length, time, &mut { emit }) {
            return;
        }
        if flags & SYN != 0 {
            self.syn(segment, seq, listener);
        } else if !payload.is_empty() && !self.belongs(segment, listener) {
            return;
        }
        let copy = !segment.is_in(self.endpoints.zones[side].get_or_insert_with(|| segment.zone()));
        self.copies.note(segment, copy, self.traffic.messages[side] == 0 && begins_with_open(payload));

        self.symptoms
            .note(segment, now, |side, symptom| listener.handle(&self.endpoints, TcpEvent::Symptom(side, symptom)));

        let end = seq.wrapping_add(payload.len() as u32).wrapping_add(segment.missing);
        let stream = &mut self.streams[side];
        // The data in an RST is a diagnostic, not part of the stream.
        if flags & RST != 0 {
            stream.reset_at(seq);
        } else {
            if !payload.is_empty() {
                let before = self.traffic.total();
                stream.push(seq, payload, time, now, &mut relay(&self.endpoints, &mut self.traffic, side, listener));
                self.traffic.productive =
                    self.traffic.productive.saturating_add((self.traffic.total() != before).into());
            }
            if payload.is_empty() || segment.missing != 0 {
                stream.reached(end, false, now);
            }
            if flags & FIN != 0 {
                stream.close_at(end);
            }
            if flags & ACK != 0 {
                self.streams[side.other()].reached(segment.ack, false, now);
            }
        }
        self.listen(segment, now);
    }

    /// Notices a new connection whose handshake was not seen whole. An OPEN that is out of place may be forged,
    /// so it is set aside, and this returns false, until something bears it out.
    #[inline]
    fn belongs(&mut self, segment: &Segment<'_>, listener: &mut impl Listener) -> bool {
        let Segment { side, seq, payload, time, .. } = *segment;
        let foreign = self.streams[side].is_foreign_open(seq, payload);
        let borne_out = |aside: &mut Sighting| {
            if aside.side == side {
                seq == aside.seq.wrapping_add(aside.bytes.len() as u32) && self.streams[side].next_seq() != Some(seq)
            } else {
                foreign
            }
        };
        if let Some(aside) = self.aside.take_if(borne_out) {
            self.restart = Sides::default();
            self.begin_again(listener);
            let relay = &mut relay(&self.endpoints, &mut self.traffic, aside.side, listener);
            self.streams[aside.side].push(aside.seq, &aside.bytes, time, self.active, relay);
        } else if foreign && (self.is_ended(listener) || self.restart[side] == Some(seq)) {
            self.restart = Sides::default();
            self.begin_again(listener);
        } else if foreign {
            self.aside = Some(Sighting::of(segment, false));
            return false;
        }
        true
    }

    fn syn(&mut self, segment: &Segment<'_>, start: u32, listener: &mut impl Listener) {
        let side = segment.side;
        let ended = self.is_ended(listener);
        let progress = listener.progress(self.endpoints.id);
        let stream = &self.streams[side];
        // A refused session is over so fast that a mirror's second copy of its SYN can come after its end.
        let current = match progress {
            SessionProgress::Ended { lately } => lately && (!self.traffic.updates || stream.origin != Some(start)),
            _ => true,
        };
        let untouched = stream.next_seq().is_none() && self.restart[side.other()].is_none() && !ended;
        let overtaken =
            stream.origin.is_none() && stream.next_seq().is_some_and(|next| next.wrapping_sub(start) < SYN_WINDOW);
        // A SYN that opens a direction we have not heard from must fit the other direction, if that is in use.
        let fits = progress == SessionProgress::Opening
            || segment.flags & ACK != 0
            || self.streams[side.other()].origin.is_some();
        if current && (stream.origin == Some(start) || overtaken || (untouched && fits)) {
            self.streams[side].begin(start, &mut relay(&self.endpoints, &mut self.traffic, side, listener));
            return;
        }
        self.restart[side] = Some(start);
        // A real router answers a forged SYN with an ACK, never with a SYN of its own.
        let answered = segment.flags & ACK != 0 && self.restart[side.other()] == Some(segment.ack);
        let unused = progress == SessionProgress::Opening && self.traffic.total() == 0;
        if ended || answered || (unused && !self.streams.iter().any(Stream::is_waiting)) {
            self.begin_again(listener);
        }
    }

    /// The same ports now carry a new connection.
    fn begin_again(&mut self, listener: &mut impl Listener) {
        self.flush(listener);
        self.report(listener);
        listener.handle(&self.endpoints, TcpEvent::Reused);
        let restart = self.restart;
        let scheduled = self.scheduled;
        let counted = self.counted;
        *self = Self { scheduled, counted, ..Self::new(self.endpoints.clone(), self.serial, self.active) };
        for side in Side::BOTH {
            if let Some(start) = restart[side] {
                self.heard[side] = true;
                self.streams[side].begin(start, &mut |_, _| {});
            }
        }
    }

    /// Tells the listener of directions that have closed, stalled or gone on.
    #[inline]
    pub fn report(&mut self, listener: &mut impl Listener) {
        for side in Side::BOTH {
            let closed = self.streams[side].is_closed();
            if closed && !self.closed[side] {
                self.streams[side].flush(&mut relay(&self.endpoints, &mut self.traffic, side, listener));
                listener.handle(&self.endpoints, TcpEvent::Closed(side));
            }
            self.closed[side] = closed;
            let stalled = self.streams[side].is_waiting();
            if std::mem::replace(&mut self.stalled[side], stalled) != stalled {
                listener.handle(&self.endpoints, TcpEvent::Stalled(side, stalled));
            }
        }
    }

    #[inline]
    pub fn deadline(&self, timeouts: Timeouts) -> Monotonic {
        self.streams.iter().filter_map(|stream| stream.deadline(timeouts)).min().unwrap_or(Monotonic::NEVER)
    }

    pub fn expire(&mut self, now: Monotonic, timeouts: Timeouts, listener: &mut impl Listener) {
        for side in Side::BOTH {
            self.streams[side].expire(now, timeouts, &mut relay(&self.endpoints, &mut self.traffic, side, listener));
        }
    }

    pub fn suspend(&mut self, listener: &mut impl Listener) {
        for side in Side::BOTH {
            self.streams[side].suspend(&mut relay(&self.endpoints, &mut self.traffic, side, listener));
        }
    }

    /// Hands on whatever is buffered, and lets go of it.
    pub fn flush(&mut self, listener: &mut impl Listener) {
        for side in Side::BOTH {
            self.streams[side].flush(&mut relay(&self.endpoints, &mut self.traffic, side, listener));
        }
        listener.handle(&self.endpoints, TcpEvent::Flush);
    }

    #[inline]
    pub fn buffered(&self) -> usize {
        let aside = self.aside.as_ref().map_or(0, |aside| aside.bytes.len());
        aside + self.copies.bytes() + self.streams.iter().map(Stream::buffered).sum::<usize>()
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn worth(&self, listener: &impl Listener) -> Worth {
        let open = !self.is_ended(listener);
        let two_way = self.traffic.messages.iter().all(|count| *count != 0);
        let talks = open && self.traffic.total() > 1;
        Worth {
            proven: open && (two_way || self.traffic.productive > 1),
            open,
            configured: open && listener.is_configured(&self.endpoints.key),
            talks,
            age: if talks { -(self.serial as i64) } else { self.serial as i64 },
        }
    }
}

/// Connections with the least of this go first when room runs out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth {
    /// The connection has shown itself to be a real session: messages both ways, or in more than one segment.
    pub proven: bool,
    pub open: bool,
    configured: bool,
    talks: bool,
    /// Of those that have said nothing the oldest go; of the others the newest, so that a flood displaces only itself.
    age: i64,
}
