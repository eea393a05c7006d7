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
    /// The settings have changed so, or a release has added rules. Facts that are inferred are known after a few UPDATEs,
    /// so they leave a table judged.
    pub reconfigured: bool,
    /// The families that have reached End-of-RIB, and those that were sent again whole since the last gap.
    pub finished: Vec<Family>,
    pub refreshed: Vec<Family>,
    /// How many routes the table had when its last family reached End-of-RIB.
    pub first_size: Option<usize>,
    /// Routes may have been withdrawn in a gap. Only a refresh with markers can show which, so a plain one leaves its
    /// families `resent` and not `refreshed`.
    pub may_hold_withdrawn: bool,
    pub resent: Vec<Family>,
    pub keeping: Keeping,
    pub fell_back: bool,
    /// The families whose clean routes found no room or were lost in a crash, and those of them that have been kept
    /// since a refresh began.
    pub lacking: Vec<Family>,
    pub refilling: Vec<Family>,
    /// Of a view that BMP gives, whether the router sends it at all.
    pub reported: bool,
    /// Where routes are kept, the families that the table has had any in.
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

    #[inline]
    pub fn note_family(&mut self, family: Family) {
        if family.has_prefixes() && !self.families.contains(&family) {
            self.families.push(family);
        }
    }

    /// Whether every route that was sent has been judged under today's settings.
    pub fn has_all_faults(&self) -> bool {
        self.whole && !self.widened
    }

    /// Whether every route has passed under today's settings, or else each of these families has been sent again.
    pub fn is_judged(&self, mut families: impl Iterator<Item = Family>) -> bool {
        let was_resent = |family: Family| self.refreshed.contains(&family) || self.resent.contains(&family);
        (self.whole && !self.reconfigured)
            || (self.refreshed.len() + self.resent.len() != 0 && families.all(was_resent))
    }

    pub fn note_resent(&mut self, family: Family, is_exact: bool) {
        let families = if is_exact { &mut self.refreshed } else { &mut self.resent };
        if !families.contains(&family) {
            families.push(family);
        }
    }

    pub fn widen(&mut self, by_settings: bool) {
        self.widened = true;
        self.reconfigured |= by_settings;
        for family in std::mem::take(&mut self.refreshed) {
            self.note_resent(family, false);
        }
        self.resent.retain(|_| !by_settings);
    }

    pub fn forget_refreshes(&mut self) {
        self.refreshed.clear();
        self.resent.clear();
    }

    /// Whether the table lacks routes for want of room.
    pub fn has_faults_only(&self) -> bool {
        self.fell_back && !self.lacking.is_empty()
    }
}
