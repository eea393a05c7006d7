//! The messages that wait, until a deadline, for the facts that they need.

use std::collections::VecDeque;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Side, Time};

use super::event::{Arrival, Message};

const MAX_HELD: usize = 1024;
const MAX_HELD_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Held {
    pub side: Side,
    pub bytes: Box<[u8]>,
    time: Time,
    arrival: Arrival,
    due: Monotonic,
}

impl Held {
    pub fn new(&Message { side, bytes, time, arrival }: &Message<'_>, due: Monotonic) -> Self {
        Self { side, bytes: bytes.into(), time, arrival, due }
    }

    pub fn message(&self) -> Message<'_> {
        Message { side: self.side, bytes: &self.bytes, time: self.time, arrival: self.arrival }
    }
}

/// What a message may still wait for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Wait {
    /// The other OPEN, the AS width, or evidence of the session's kind.
    #[default]
    ForAnyFact,
    /// The AS width, and only if nothing suggests which it is.
    ForWidth,
    No,
}

#[derive(Debug, Default)]
pub(super) struct HoldQueue {
    pub waiting: VecDeque<Held>,
    /// UPDATEs that had to be judged at both widths, to be read again once the width is known.
    pub undecided: Vec<Held>,
    pub bytes: usize,
    /// A session waits once for the other OPEN and once for evidence.
    pub gave_up_on_open: bool,
    pub wait: Wait,
    /// The deadline that a timer has been set for.
    pub scheduled: Option<Monotonic>,
}

impl HoldQueue {
    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.waiting.front().map(|held| held.due)
    }

    pub fn is_overfull(&self) -> bool {
        self.waiting.len() + self.undecided.len() > MAX_HELD || self.bytes > MAX_HELD_BYTES
    }
}
