//! Follows one direction of a BGP stream and reports the shape of each announced AS_PATH.
//!
//! A run of ordinary UPDATEs takes one step ([`usual`]), and so does another message that lies whole in the buffer
//! ([`whole`]). Any other is read a field a step ([`fields`]), which can stop and resume at any byte.

mod fields;
mod path;
mod usual;
mod whole;

use path::PathWalk;

use crate::header::{self, HEADER_LEN};
use crate::session::{Offer, negotiate};

/// A buffer is a power of two plus this slack, so that a masked index and a short read stay inside it.
pub const SLACK: usize = 32;

/// The steps that a segment of this length may take. A real table needs only a few.
#[inline(always)]
pub fn allowance(length: u32) -> u32 {
    length.max(1448) / 10
}

const AS_PATH: u32 = 2;
const MP_REACH_NLRI: u32 = 14;

/// Bits of [`Scanner::seen`] above those of [`outcome`].
const PATH: u32 = 0x100;
const REACH: u32 = 0x200;
const ANNOUNCES: u32 = 0x400;
const EXTENDED_PARAMETERS: u32 = 0x800;

/// The part of a buffer that is still to be scanned.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    pub position: u32,
    pub end: u32,
    /// The sequence number of the buffer's first byte.
    pub seq: u32,
    /// Non-zero if `end` is also the end of a TCP segment.
    pub last: u32,
}

/// What the scanner found. It counts each rule's pattern whatever the session's kind.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub updates: u32,
    pub undecided: u32,
    pub skipped: u32,
    pub hits: [u32; 4],
    /// For each rule, the sequence number of the last byte of the latest hit.
    pub hit_at: [u32; 4],
    /// From the latest OPEN.
    pub offer: Offer,
}

/// Bits of [`Scanner::outcome`] above the four rule bits.
mod outcome {
    pub const UNDECIDED: u32 = 0x10;
    pub const UPDATE: u32 = 0x20;
    pub const OPEN: u32 = 0x40;
    pub const OTHER: u32 = 0x80;
}

/// All zeroes is a scanner that is looking for its first message boundary.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Scanner {
    /// The session's AS width, and the one that the other end offered; 0 if unknown. The caller sets both.
    pub width: u32,
    pub peer_width: u32,
    /// Non-zero once a message boundary has been confirmed.
    trusted: u32,
    /// The field being read, where it starts in the message, the bytes it lacks, and its value so far.
    field: u32,
    target: u32,
    lacking: u32,
    value: u32,
    /// The next byte's offset in the message.
    at: u32,
    length: u32,
    /// The ends of the attribute list or capability list, and of the current item.
    list_end: u32,
    item_end: u32,
    item: u32,
    seen: u32,
    /// The path read with 2-octet and with 4-octet AS numbers.
    walks: [PathWalk; 2],
    open: Offer,
    /// What the latest message came to, until its boundary is confirmed, and its last byte.
    outcome: u32,
    ended_at: u32,
    found: whole::Found,
}

/// The `K` bytes at `at`. The mask is what proves the read safe to the verifier.
#[inline(always)]
fn read<const K: usize, const N: usize>(bytes: &[u8; N], at: u32) -> &[u8; K] {
    const { assert!((N - SLACK).is_power_of_two() && K <= SLACK) };
    bytes[at as usize & (N - SLACK - 1)..].first_chunk().unwrap_or(&[0; K])
}

impl Scanner {
    /// Forgets the position in the stream, after a gap.
    #[inline(always)]
    pub fn lose(&mut self) {
        self.trusted = 0;
        self.outcome = 0;
        self.field = fields::MARKER;
        self.at = 0;
    }

    /// Like [`Self::step`], but only to the end of a message that has begun.
    #[inline(always)]
    pub fn finish_message<const N: usize>(&mut self, bytes: &[u8; N], cursor: &mut Cursor, tally: &mut Tally) -> bool {
        let unfinished = self.at != 0 && cursor.position < cursor.end;
        if unfinished {
            self.next_field(bytes, cursor, tally);
        }
        unfinished
    }

    /// Scans on from the cursor, and returns whether bytes remain. Every step consumes at least one.
    #[inline(always)]
    pub fn step<const N: usize>(&mut self, bytes: &[u8; N], cursor: &mut Cursor, tally: &mut Tally) -> bool {
        if self.at == 0 && self.usual_updates(bytes, cursor, tally) {
            return cursor.position < cursor.end;
        }
        self.plain_step(bytes, cursor, tally)
    }

    /// The same without [`usual`], which is much to verify for a caller that is seldom used.
    #[inline(always)]
    pub fn plain_step<const N: usize>(&mut self, bytes: &[u8; N], cursor: &mut Cursor, tally: &mut Tally) -> bool {
        if whole::reread(&cursor.position) >= cursor.end {
            return false;
        }
        if self.at != 0 || !self.whole_message(bytes, cursor, tally) {
            self.next_field(bytes, cursor, tally);
        }
        cursor.position < cursor.end
    }

    /// The [`allowance`] is spent: counts what is left as skipped, with the message that it is part of.
    #[inline(always)]
    pub fn leave_rest(&mut self, cursor: &Cursor, tally: &mut Tally) {
        if cursor.position < cursor.end {
            tally.skipped += cursor.end - cursor.position;
            self.abandon(tally);
        }
    }

    /// Whether the header at `at` is plausible, or not all there to be judged.
    #[inline(always)]
    fn may_be_header<const N: usize>(bytes: &[u8; N], cursor: &Cursor, at: u32) -> bool {
        at + HEADER_LEN as u32 > cursor.end || header::parse(read(bytes, at)).is_some()
    }

    /// Counts the latest message, now that its boundary is beyond doubt.
    #[inline(always)]
    fn commit(&mut self, tally: &mut Tally) {
        self.trusted = 1;
        tally.record(self.outcome, self.ended_at);
        if self.outcome & outcome::OPEN != 0 {
            tally.offer = self.open;
            self.width = negotiate(self.open.width, self.peer_width);
        }
        self.outcome = 0;
    }
}

impl Tally {
    #[inline(always)]
    fn record(&mut self, outcome: u32, last_byte: u32) {
        self.updates += u32::from(outcome & outcome::UPDATE != 0);
        if outcome & (outcome::UNDECIDED | 0xf) == 0 {
            return;
        }
        self.undecided += u32::from(outcome & outcome::UNDECIDED != 0);
        for rule in 0..4 {
            if outcome >> rule & 1 != 0 {
                self.hits[rule] += 1;
                self.hit_at[rule] = last_byte;
            }
        }
    }
}
