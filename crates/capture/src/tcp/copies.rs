//! A connection's first segments as each link showed them, to tell a copy of it from another link's connection.

use bgp_inspect_wire::Side;

use super::segment::Segment;
use crate::zone::Zone;

const MAX_SEGMENTS: usize = 32;
const MAX_BYTES: usize = 4096;

/// A segment that is kept.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub side: Side,
    pub seq: u32,
    pub bytes: Box<[u8]>,
    zone: Zone,
    /// The segment's direction was first seen elsewhere.
    copy: bool,
}

impl Sighting {
    pub fn of(segment: &Segment<'_>, copy: bool) -> Self {
        Self { side: segment.side, seq: segment.seq, bytes: segment.payload.into(), zone: segment.zone(), copy }
    }
}

#[derive(Debug, Default)]
pub struct Copies {
    first: Vec<Sighting>,
    bytes: usize,
    /// Once there has been a copy, more than the OPENs is worth keeping.
    any: bool,
}

impl Copies {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn note(&mut self, segment: &Segment<'_>, copy: bool, opens: bool) {
        self.any |= copy;
        if (self.any || opens)
            && !segment.payload.is_empty()
            && self.first.len() < MAX_SEGMENTS
            && self.bytes < MAX_BYTES
        {
            let kept = Segment { payload: &segment.payload[..segment.payload.len().min(MAX_BYTES)], ..*segment };
            self.bytes += kept.payload.len();
            self.first.push(Sighting::of(&kept, copy));
        }
    }

    /// Whether another link showed other bytes in a segment's place.
    pub fn contradict(&self, segment: &Segment<'_>) -> bool {
        // A single byte may be the filler of a keep-alive probe.
        segment.payload.len() > 1
            && self.first.iter().any(|known| {
                (known.side, known.seq) == (segment.side, segment.seq)
                    && !segment.is_in(&known.zone)
                    && known.bytes.iter().zip(segment.payload).any(|(old, new)| old != new)
            })
    }

    /// Gives up what was taken for a copy, now that a segment that follows it has a connection of its own.
    pub fn disown(&mut self, segment: &Segment<'_>) -> Vec<Sighting> {
        let follows = |known: &Sighting| {
            let reached = if known.side == segment.side { segment.seq } else { segment.ack };
            (reached.wrapping_sub(known.seq) as usize) < 2 * MAX_BYTES
        };
        self.first.extract_if(.., |known| known.copy && segment.is_in(&known.zone) && follows(known)).collect()
    }
}
