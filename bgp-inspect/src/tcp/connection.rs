//! One TCP connection: two streams, and the evidence that its ports have passed to another.

use bgp_inspect_ebpf::maps::{ACK, FIN, RST, SYN};

use super::stream::{Item, Stream, begins_with_open};
use super::{Endpoints, Listener, Segment, SessionProgress, TcpEvent, Timeouts};
use crate::message::header::{self, HEADER_LEN};
use crate::side::{Side, Sides};
use crate::time::{Monotonic, Time};
use crate::zone::Interface;

/// Data this soon after a SYN's sequence number belongs to that SYN.
const SYN_WINDOW: u32 = 1 << 16;
/// Both directions, on four interfaces.
const MAX_GREETINGS: usize = 8;

/// A segment that begins with an OPEN.
#[derive(Clone, Debug)]
pub struct Greeting {
    pub side: Side,
    pub seq: u32,
    pub bytes: Box<[u8]>,
    interface: Option<Interface>,
}

impl Greeting {
    fn of(segment: &Segment<'_>) -> Self {
        let Segment { side, seq, payload, interface, .. } = *segment;
        Self { side, seq, bytes: payload.into(), interface: interface.cloned() }
    }
}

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
    pub streams: Sides<Stream>,
    /// Connections are numbered in the order that they began.
    serial: u64,
    /// Where each direction would begin if the latest SYNs are real. Alone, a SYN may be forged.
    restart: Sides<Option<u32>>,
    /// An OPEN that does not fit its stream.
    aside: Option<Greeting>,
    /// The OPENs as each interface saw them, to tell a copy of this connection from another link's.
    greetings: Vec<Greeting>,
    /// What the listener has been told of each direction.
    closed: Sides<bool>,
    stalled: Sides<bool>,
    traffic: Traffic,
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
            greetings: Vec::new(),
            closed: Sides::default(),
            stalled: Sides::default(),
            traffic: Traffic::default(),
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

    pub fn was_first_seen_on(&self, interface: &Interface) -> bool {
        self.endpoints.interfaces.iter().flatten().any(|own| own == interface)
    }

    /// Whether a segment's sequence numbers are this connection's, and any OPEN in it too.
    pub fn fits(&self, segment: &Segment<'_>) -> bool {
        let acknowledged = self.streams[segment.side.other()].is_near(segment.ack).filter(|_| segment.flags & ACK != 0);
        let differs = |known: &Greeting| {
            (known.side, known.seq) == (segment.side, segment.seq)
                && known.bytes.iter().zip(segment.payload).any(|(old, new)| old != new)
        };
        self.streams[segment.side].is_near(segment.seq) != Some(false)
            && acknowledged != Some(false)
            && !(begins_with_open(segment.payload) && self.greetings.iter().any(differs))
    }

    /// Gives up what was taken for a copy, now that the interface turns out to have a connection of its own.
    pub fn disown(&mut self, interface: &Interface) -> Vec<Greeting> {
        let original = self.greetings.first().and_then(|first| first.interface.clone());
        let copied =
            |greeting: &mut Greeting| greeting.interface.as_ref() == Some(interface) && greeting.interface != original;
        self.greetings.extract_if(.., copied).collect()
    }

    #[inline]
    pub fn push(&mut self, segment: &Segment<'_>, now: Monotonic, listener: &mut impl Listener) {
        let Segment { side, flags, payload, time, .. } = *segment;
        // Routers put no data on a SYN. Tools that write captures do, and then give the SYN no number of its own.
        let seq = segment.seq.wrapping_add(u32::from(flags & SYN != 0 && payload.is_empty()));
        self.active = now;
        if flags & SYN != 0 {
            self.syn(segment, seq, listener);
        } else if !payload.is_empty() && !self.belongs(segment, listener) {
            return;
        }
        if let Some(interface) = segment.interface {
            self.endpoints.interfaces[side].get_or_insert_with(|| interface.clone());
            if begins_with_open(payload) && self.greetings.len() < MAX_GREETINGS {
                self.greetings.push(Greeting::of(segment));
            }
        }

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
    }

    /// Notices a new connection whose handshake was not seen whole. An OPEN that is out of place may be forged,
    /// so it is set aside, and this returns false, until something bears it out.
    #[inline]
    fn belongs(&mut self, segment: &Segment<'_>, listener: &mut impl Listener) -> bool {
        let Segment { side, seq, payload, time, .. } = *segment;
        let foreign = self.streams[side].is_foreign_open(seq, payload);
        let borne_out = |aside: &mut Greeting| {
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
            self.aside = Some(Greeting::of(segment));
            return false;
        }
        true
    }

    fn syn(&mut self, segment: &Segment<'_>, start: u32, listener: &mut impl Listener) {
        let (side, ended, progress) = (segment.side, self.is_ended(listener), listener.progress(self.endpoints.id));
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
        let (restart, scheduled, counted) = (self.restart, self.scheduled, self.counted);
        *self = Self { scheduled, counted, ..Self::new(self.endpoints.clone(), self.serial, self.active) };
        for side in Side::BOTH {
            if let Some(start) = restart[side] {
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

    /// Hands on whatever is buffered, and lets go of it.
    pub fn flush(&mut self, listener: &mut impl Listener) {
        for side in Side::BOTH {
            self.streams[side].flush(&mut relay(&self.endpoints, &mut self.traffic, side, listener));
        }
        listener.handle(&self.endpoints, TcpEvent::Flush);
    }

    #[inline]
    pub fn buffered(&self) -> usize {
        let greetings = self.aside.iter().chain(&self.greetings).map(|greeting| greeting.bytes.len());
        greetings.chain(self.streams.iter().map(Stream::buffered)).sum()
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
    /// It has shown itself to be a real session: messages both ways, or in more than one segment.
    pub proven: bool,
    pub open: bool,
    configured: bool,
    talks: bool,
    /// Of those that have said nothing the oldest go; of the others the newest, so that a flood displaces only itself.
    age: i64,
}
