//! How far a table can be relied on.

use bgp_inspect_wire::Family;

/// Which routes a table takes in. The faulty ones are always among them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Keeping {
    #[default]
    Faults,
    Everything,
    /// Only faults, for want of room, until the table is next sent whole.
    FallenBack,
}

/// How much of what a direction carried was seen, and kept.
#[derive(Clone, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a separate way of not knowing")]
pub struct Completeness {
    /// Every message since the OPEN.
    pub whole: bool,
    /// The same, but partly by an earlier run, which kept only the faulty routes.
    pub carried: bool,
    /// Table dumps give the routes.
    pub dumped: bool,
    /// Nothing has been seen for the hold time, or since the sensor started.
    pub silent: bool,
    /// The session is over, so any routes are stale.
    pub ended: bool,
    /// The stream is waiting for missing bytes.
    pub stalled: bool,
    /// The settings or facts have changed since the clean routes passed, and those were not kept.
    pub widened: bool,
    /// The families that have reached End-of-RIB, and those that were sent again whole since the last gap.
    pub finished: Vec<Family>,
    pub refreshed: Vec<Family>,
    pub keeping: Keeping,
    /// The families whose clean routes found no room, and those of them that have had room since a refresh began.
    pub lacking: Vec<Family>,
    pub refilling: Vec<Family>,
    /// Of a view that BMP gives: whether the router sends it at all, and where routes are kept, in which families.
    pub reported: bool,
    pub families: Vec<Family>,
}

impl Completeness {
    /// Whether the table holds every route that it was seen to be sent.
    pub fn has_kept_all(&self) -> bool {
        self.keeping == Keeping::Everything && self.lacking.is_empty()
    }

    pub fn note_lacking(&mut self, family: Family) {
        if family.has_prefixes() && !self.lacking.contains(&family) {
            self.lacking.push(family);
        }
    }

    /// Whether every route that was sent has been judged under today's settings.
    pub fn has_all_faults(&self) -> bool {
        (self.whole || self.carried) && !self.widened
    }
}
