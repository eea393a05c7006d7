//! The faulty routes in the form that survives a restart, and a note of which have changed since they were stored.

use std::collections::{BTreeMap, BTreeSet};

use bgp_inspect_wire::words::join;
use foldhash::HashSet;

use super::table::{AdjRibId, RouteChange, RouteMap, RouteRef, Tables};
use crate::rules::{Policy, RuleSet};
use crate::session::SessionId;

mod clean;
mod saved;

pub use clean::{CleanRoute, CleanRouteWriter, CleanRoutes};
pub use saved::{
    SavedRoute, SavedStale, SavedTable, SavedUntraced, StoredRoute, TableChanges, read_route, write_route,
};

/// The routes that each table with changes gets into a batch, however many such tables there are.
const MIN_SHARE: usize = 16;

#[derive(Default)]
pub struct Journal {
    /// Nothing is noted until [`Self::start`], nor during a [hand-over](Self::hand_over).
    active: bool,
    /// The rules whose faults are stored with a route.
    carried: RuleSet,
    /// The tables under whose numbers routes are stored, and the numbers whose routes are all void.
    stored: HashSet<AdjRibId>,
    emptied: Vec<u64>,
    /// The routes that have changed, each with whether it is stored.
    unsaved: BTreeMap<AdjRibId, RouteMap<bool>>,
    /// The sessions whose [`SavedTable`] has changed.
    sessions: BTreeSet<SessionId>,
    /// Stored routes have gone for not being sent again. No message names them, so none could remove them after a
    /// crash: the next batch is due at once, and leaves nothing for a later one.
    pub has_purged: bool,
}

impl Journal {
    pub fn start(&mut self, policy: &Policy) {
        self.active = true;
        self.carried = policy.sent | policy.outlasting;
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.active
    }

    pub fn has_unsaved(&self) -> bool {
        !(self.emptied.is_empty() && self.unsaved.is_empty() && self.sessions.is_empty())
    }

    pub fn has_unsaved_routes(&self, id: AdjRibId) -> bool {
        self.unsaved.get(&id).is_some_and(|routes| !routes.is_empty())
    }

    /// Follows any change to a table's routes.
    #[inline]
    pub fn follow(&mut self, tables: &Tables, id: AdjRibId, changes: &[RouteChange]) {
        if self.active {
            changes.iter().filter(|change| change.marked).for_each(|change| self.note_route(tables, id, change));
        }
    }

    fn note_route(&mut self, tables: &Tables, id: AdjRibId, &RouteChange { route, old, new, .. }: &RouteChange) {
        let [old, new] = [old, new].map(|entry| {
            let RouteRef { attributes, status, .. } = tables.read(entry?);
            status.is_stored().then(|| (attributes, status.all_faults() & self.carried))
        });
        if old == new {
            return;
        }
        let unsaved = self.unsaved.entry(id).or_default();
        if unsaved.is_empty() && !self.stored.contains(&id) {
            self.sessions.insert(id.session);
        }
        // A route that comes and goes between two batches leaves no note, so a stuck disk cannot make them pile up.
        if !unsaved.insert_new(route, old.is_some()) && new.is_none() {
            unsaved.remove(route);
        }
    }

    /// Something of a table other than its routes has changed.
    pub fn note_table(&mut self, id: AdjRibId) {
        self.sessions.extend(self.active.then_some(id.session));
    }

    pub fn note_purge(&mut self, id: AdjRibId) {
        self.has_purged |= self.has_unsaved_routes(id);
        self.note_table(id);
    }

    /// What was stored is gone, so everything is to be stored again.
    pub fn start_afresh(&mut self, tables: &Tables) {
        self.stored.clear();
        self.emptied.clear();
        for (id, _) in tables.current() {
            self.note_revived(tables, id);
        }
    }

    pub fn note_restored(&mut self, id: AdjRibId) {
        self.stored.insert(id);
    }

    pub fn note_retired(&mut self, tables: &Tables, id: AdjRibId) {
        self.unsaved.remove(&id);
        self.emptied.extend(self.stored.remove(&id).then_some(tables[id].number));
        self.note_table(id);
    }

    pub fn note_revived(&mut self, tables: &Tables, id: AdjRibId) {
        if self.active {
            let unsaved = self.unsaved.entry(id).insert_entry(RouteMap::default()).into_mut();
            for (route, _) in tables.routes(id).marked().filter(|(_, entry)| entry.status.is_stored()) {
                unsaved.insert(route, false);
            }
            self.note_table(id);
        }
    }

    /// A session is gone, and whoever stores sessions knows that.
    pub fn note_removed(&mut self, session: SessionId) {
        self.sessions.remove(&session);
    }

    /// Lets a table that is about to take over another's routes have them as they are stored, if it has none itself.
    /// If this returns true, the move is not noted, and [`Self::start`] must follow it.
    pub fn hand_over(&mut self, tables: &mut Tables, old: AdjRibId, new: AdjRibId) -> bool {
        if !self.active || tables[new].size().marked != 0 || self.stored.contains(&new) {
            return false;
        }
        let spare = tables[new].number;
        tables[new].number = std::mem::replace(&mut tables[old].number, spare);
        if self.stored.remove(&old) {
            self.stored.insert(new);
        }
        let unsaved = self.unsaved.remove(&old).unwrap_or_default();
        self.unsaved.insert(new, unsaved);
        self.sessions.extend([old.session, new.session]);
        self.active = false;
        true
    }

    pub fn take_sessions(&mut self) -> BTreeSet<SessionId> {
        std::mem::take(&mut self.sessions)
    }

    /// About `limit` changed routes. Every table gets its share, so that a flood in one does not hold up another's.
    pub fn take_routes(&mut self, tables: &Tables, limit: usize, policy: &Policy) -> TableChanges {
        let mut changes = TableChanges { emptied: std::mem::take(&mut self.emptied), routes: Vec::new() };
        let limit = if std::mem::take(&mut self.has_purged) { usize::MAX } else { limit };
        let share = (limit / self.unsaved.len().max(1)).max(MIN_SHARE);
        self.unsaved.retain(|id, unsaved| {
            let Some(table) = tables.get(*id) else { return false };
            self.stored.extend((!unsaved.is_empty()).then_some(*id));
            for route in std::iter::from_fn(|| unsaved.pop()).take(share) {
                let saved =
                    tables.routes(*id).get_marked(route).filter(|entry| entry.status.is_stored()).map(|entry| {
                        SavedRoute {
                            attributes: entry.attributes.clone(),
                            carried: join(
                                (entry.carried(policy) | (entry.status.all_faults() & policy.outlasting))
                                    .iter()
                                    .map(|rule| rule.rule().id),
                                " ",
                            ),
                        }
                    });
                changes.routes.push(StoredRoute { table: table.number, route, saved });
            }
            !unsaved.is_empty()
        });
        changes
    }
}
