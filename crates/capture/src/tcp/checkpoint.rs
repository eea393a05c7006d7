//! How far each direction of a connection had been read, so that a restarted sensor can take it up there.

use bgp_inspect_ebpf::maps::{ACK, SYN};
use bgp_inspect_wire::Sides;
use serde::{Deserialize, Serialize};

use super::segment::Segment;

/// How far a connection may have got since it was stored: several full tables.
/// A new connection on the same ports lands in this range in both directions one time in 256.
pub const MAX_ADVANCE: u32 = 1 << 28;
/// A retransmission may come from before where we stopped.
const MAX_RETREAT: u32 = 1 << 16;
/// A pinned ring may give this much again that was read before a crash.
pub const MAX_REPLAY: u32 = 1 << 26;

/// Where messages begin.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Framing {
    /// The sequence number of the connection's first byte, if that is known.
    pub origin: Option<u32>,
    /// Whether a message begins where `partial` does.
    pub aligned: bool,
    /// The last bytes that were read, which are not a whole message yet.
    #[serde(with = "hex")]
    pub partial: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The next sequence number expected.
    pub next: u32,
    pub framing: Framing,
}

pub type Checkpoints = Sides<Option<Checkpoint>>;

/// Whether a segment is of the connection that had got this far. `replayed` says that it may have been read before.
pub fn continues(stored: &Checkpoints, segment: &Segment<'_>, replayed: bool) -> bool {
    let retreat = if replayed { MAX_REPLAY } else { MAX_RETREAT };
    let follows = |known: &Checkpoint, seq: u32| seq.wrapping_sub(known.next).wrapping_add(retreat) < MAX_ADVANCE;
    let sent = stored[segment.side].as_ref();
    let acknowledged = stored[segment.side.other()].as_ref().filter(|_| segment.flags & ACK != 0);
    if segment.flags & SYN != 0 {
        return replayed && sent.is_some_and(|known| known.framing.origin == Some(segment.seq.wrapping_add(1)));
    }
    sent.or(acknowledged).is_some()
        && sent.is_none_or(|known| follows(known, segment.seq))
        && acknowledged.is_none_or(|known| follows(known, segment.ack))
}
