//! Signs in TCP itself that data cannot pass. Each rests on what both ends say, so none can come of a segment that only
//! the sensor has missed, or of a direction that it does not see.

use std::time::Duration;

use bgp_inspect_ebpf::maps::{ACK, NO_WINDOW, RST, SYN, TTL_LEAST, TTL_MOST};
use bgp_inspect_wire::{Side, Sides};

use super::segment::Segment;
use crate::clock::Monotonic;

/// A mirror's second copy of a segment comes sooner than this, and a retransmission later.
const COPY_TIME: Duration = Duration::from_millis(100);
/// Every link takes a segment that is smaller than this.
const LARGE: u32 = 500;
/// A segment is stuck once it has been sent this often.
const SENDINGS: u32 = 4;
/// A receiver that sends new data this long after other new data, with no repeat between, has had that acknowledged.
const CALM: Duration = Duration::from_millis(700);
/// A window that is closed for less than this is only a busy receiver's.
const CLOSED: Duration = Duration::from_secs(3);
const MAX_SIZES: usize = 16;

/// A TTL that says how its sender is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Least,
    Most,
}

impl Ttl {
    pub fn of(segment: &Segment<'_>) -> Option<Self> {
        match segment.flags & (TTL_LEAST | TTL_MOST) {
            TTL_LEAST => Some(Self::Least),
            TTL_MOST => Some(Self::Most),
            _ => None,
        }
    }
}

/// Each is about the data of one direction.
#[derive(Clone, Copy, Debug)]
pub enum Symptom {
    /// The TTL of its first segment.
    SentWith(Ttl),
    /// A segment of `size` bytes is sent again and again, while smaller ones pass. `passed` is the largest that has.
    BlackHole { size: u32, sendings: u32, passed: u32 },
    /// The receiver has had no room for this long.
    ClosedWindow(Duration),
    /// Data passes again, after either of those.
    Relief,
}

/// The first segment that is not acknowledged, if it is large and has been repeated.
#[derive(Clone, Copy, Debug)]
struct Stuck {
    size: u32,
    sendings: u32,
    last: Monotonic,
    /// Since when the receiver has sent new data and repeated none, and whether that shows that small segments reach it.
    calm_since: Option<Monotonic>,
    is_borne_out: bool,
    told: u32,
}

#[derive(Debug, Default)]
struct Flow {
    is_heard: bool,
    /// How far the data has been sent, when, and how far it is acknowledged.
    end: Option<u32>,
    sent_at: Monotonic,
    acknowledged: Option<u32>,
    /// The end and size of each segment in flight that is larger than all before it.
    sizes: Vec<(u32, u32)>,
    largest: u32,
    passed: u32,
    stuck: Option<Stuck>,
    closed_since: Option<Monotonic>,
    is_ailing: bool,
}

fn is_after(seq: u32, other: u32) -> bool {
    seq.wrapping_sub(other).cast_signed() > 0
}

impl Flow {
    /// Takes what the receiver says.
    #[inline]
    fn hear(&mut self, ack: u32, has_room: bool, now: Monotonic) -> Option<Symptom> {
        let has_moved = self.acknowledged.is_none_or(|before| is_after(ack, before));
        if has_moved {
            self.acknowledged = Some(ack);
            self.stuck = None;
            let arrived = self.sizes.iter().take_while(|(end, _)| !is_after(*end, ack)).count();
            self.passed = self.sizes.drain(..arrived).next_back().map_or(self.passed, |(_, size)| size);
        }
        let has_opened = self.closed_since.take_if(|_| has_moved || has_room).is_some();
        let lasted = (!has_room).then(|| now - *self.closed_since.get_or_insert(now));
        match lasted.filter(|lasted| *lasted >= CLOSED && self.is_heard) {
            Some(lasted) => {
                self.is_ailing = true;
                Some(Symptom::ClosedWindow(lasted))
            }
            None => ((has_moved || has_opened) && std::mem::take(&mut self.is_ailing)).then_some(Symptom::Relief),
        }
    }

    /// Takes a segment with data. Returns whether it is new, unless it may be only a copy.
    #[inline]
    fn send(&mut self, seq: u32, size: u32, now: Monotonic) -> Option<bool> {
        let end = seq.wrapping_add(size);
        if self.end.is_none_or(|before| !is_after(before, seq)) {
            if size > self.largest && self.sizes.len() < MAX_SIZES {
                self.largest = size;
                self.sizes.push((end, size));
            }
            self.end = Some(end);
            self.sent_at = now;
            return Some(true);
        }
        if Some(seq) == self.acknowledged && size >= LARGE {
            let stuck = self.stuck.get_or_insert(Stuck {
                size,
                sendings: 1,
                last: self.sent_at,
                calm_since: None,
                is_borne_out: false,
                told: 0,
            });
            stuck.size = stuck.size.min(size);
            stuck.sendings += u32::from(now - std::mem::replace(&mut stuck.last, now) >= COPY_TIME);
        }
        (now - self.sent_at >= COPY_TIME).then_some(false)
    }

    #[inline]
    fn black_hole(&mut self) -> Option<Symptom> {
        let stuck = self.stuck.as_mut().filter(|_| self.closed_since.is_none())?;
        let Stuck { size, sendings, told, .. } = *stuck;
        (sendings >= SENDINGS && sendings != told && stuck.is_borne_out).then(|| {
            stuck.told = sendings;
            self.is_ailing = true;
            Symptom::BlackHole { size, sendings, passed: self.passed }
        })
    }
}

#[derive(Debug, Default)]
pub struct Symptoms(Sides<Flow>);

impl Symptoms {
    #[inline]
    pub fn note(&mut self, segment: &Segment<'_>, now: Monotonic, mut tell: impl FnMut(Side, Symptom)) {
        let Segment { side, seq, ack, flags, .. } = *segment;
        if flags & (SYN | RST | ACK) != ACK {
            return;
        }
        let other = side.other();
        self.0[side].is_heard = true;
        if let Some(symptom) = self.0[other].hear(ack, flags & NO_WINDOW == 0, now) {
            tell(other, symptom);
        }
        let size = segment.payload.len() as u32 + segment.missing;
        if size != 0 {
            if let Some(ttl) = Ttl::of(segment).filter(|_| self.0[side].end.is_none()) {
                tell(side, Symptom::SentWith(ttl));
            }
            if let Some((is_new, stuck)) = self.0[side].send(seq, size, now).zip(self.0[other].stuck.as_mut()) {
                stuck.calm_since = stuck.calm_since.or(Some(now)).filter(|_| is_new);
                stuck.is_borne_out = stuck.calm_since.is_some_and(|since| now - since >= CALM);
            }
        }
        for side in Side::BOTH {
            if let Some(symptom) = self.0[side].black_hole() {
                tell(side, symptom);
            }
        }
    }
}
