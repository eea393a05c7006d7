//! One route on its way into a table, or out of it. Changes are made in batches, mostly the routes of one UPDATE,
//! so that whatever follows them looks at its own state once for the batch.

use bgp_inspect_wire::Route;

use super::entries::{Entries, EntryId};
use super::slots::RouteKey;

#[derive(Clone, Copy)]
pub struct RouteChange {
    pub route: Route,
    pub key: RouteKey,
    /// `None` takes the route out.
    pub new: Option<EntryId>,
    /// Once the change is made, what it replaced.
    pub old: Option<EntryId>,
    /// Whether the old or the new entry is marked. Before the change is made, false saves looking for a marked one.
    pub marked: bool,
}

impl RouteChange {
    #[inline]
    pub fn new(route: Route, key: RouteKey, new: Option<EntryId>) -> Self {
        Self { route, key, new, old: None, marked: true }
    }

    /// Whether the route has the attributes that it had, or is absent as it was.
    #[inline]
    pub fn is_repeat(&self, entries: &Entries) -> bool {
        self.old == self.new
            || (self.marked
                && self
                    .old
                    .zip(self.new)
                    .is_some_and(|(old, new)| entries.get(old).attributes == entries.get(new).attributes))
    }
}
