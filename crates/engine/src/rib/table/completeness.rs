//! How far a table can be relied on.

use bgp_inspect_wire::Family;
/// How much of what a direction carried was seen.
#[derive(Debug, Default)]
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
    /// Of a view that BMP gives: whether the router sends it at all, and with `--routes` in which families.
    pub reported: bool,
    pub families: Vec<Family>,
}

impl Completeness {
    /// Whether every route that was sent has been judged under today's settings.
    pub fn has_all_faults(&self) -> bool {
        (self.whole || self.carried) && !self.widened
    }
}
