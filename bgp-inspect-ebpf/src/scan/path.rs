//! Reads the segment headers of an AS_PATH at one AS width.

use super::outcome::UNDECIDED;
use super::whole::reread;

/// Bits of [`PathWalk::shape`]. Bits 1 to 4 stand for the segment types seen.
const LEADS_WITH_CONFED_SEQUENCE: u32 = 1;
const SET: u32 = 1 << 1;
const CONFED_SEQUENCE: u32 = 1 << 3;
const CONFED_SET: u32 = 1 << 4;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PathWalk {
    /// The offset of the next segment header.
    pub next: u32,
    shape: u32,
}

impl PathWalk {
    pub const INVALID: Self = Self { next: u32::MAX, shape: 0 };

    #[inline(always)]
    pub fn at(start: u32) -> Self {
        Self { next: start, shape: 0 }
    }

    /// A copy of which the verifier knows nothing.
    #[inline(always)]
    #[expect(clippy::trivially_copy_pass_by_ref, reason = "the place is what matters")]
    pub fn reread(&self) -> Self {
        Self { next: reread(&self.next), shape: reread(&self.shape) }
    }

    /// Whether another segment header fits before `end`.
    #[inline(always)]
    pub fn pending(self, end: u32) -> bool {
        u64::from(self.next) + 2 <= u64::from(end)
    }

    #[inline(always)]
    pub fn segment(&mut self, kind: u32, count: u32, width: u32) {
        if !(1..=4).contains(&kind) || count == 0 {
            *self = Self::INVALID;
            return;
        }
        self.shape |= u32::from(self.shape == 0 && kind == 3) | 1 << kind;
        self.next += 2 + count * width;
    }

    /// The rule bits that the path matches, if it ends exactly at `end`.
    #[inline(always)]
    pub fn rules(self, end: u32) -> Option<u32> {
        let has = |bits: u32| u32::from(self.shape & bits != 0);
        let rules = has(CONFED_SEQUENCE | CONFED_SET)
            | (1 - has(LEADS_WITH_CONFED_SEQUENCE)) << 1
            | has(SET) << 2
            | has(CONFED_SET) << 3;
        (self.next == end).then_some(rules)
    }

    /// The verdict from both widths. Where both parse, only what they agree on counts.
    #[inline(always)]
    pub fn agree(walks: [Self; 2], end: u32) -> u32 {
        match (walks[0].rules(end), walks[1].rules(end)) {
            (Some(a), Some(b)) if a != b => a & b | UNDECIDED,
            (Some(rules), _) | (None, Some(rules)) => rules,
            (None, None) => 0,
        }
    }
}
