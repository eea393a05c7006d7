//! Route tables: one Adj-RIB for each direction of a session. Each holds its faulty routes always, and all of them
//! with `--routes`. They know nothing of alerts, and only say which counts have changed.

mod adj_rib;
mod bloom;
mod bulk;
mod choice;
mod cross;
pub mod decision;
mod dense;
mod duplicates;
mod entry;
mod explanation;
mod history;
pub mod impact;
mod ingress;
mod late;
mod loc_rib;
mod overview;
mod path_faults;
mod path_index;
mod pool;
mod recheck;
mod rejudge;
mod route_map;
mod routers;
pub mod rpki;
mod saved;
mod sessions;
mod stale;
mod standing;
mod tally;
mod update;

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

pub use adj_rib::AdjRibId;
use adj_rib::{AdjRib, TableSize};
use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_wire::attribute_set::AttributeSet;
use bgp_inspect_wire::nlri::{Prefix, Route};
use bgp_inspect_wire::side::Sides;
use bgp_inspect_wire::time::Time;
use cross::Checks;
pub use cross::CrossFinding;
use duplicates::Duplicates;
pub use duplicates::Repeats;
use entry::{RouteEntry, RouteStatus};
use foldhash::HashMap;
use loc_rib::Unconfirmed;
use path_index::PathIndexes;
use pool::Pool;
use routers::RouterTables;
use saved::Journal;
pub use saved::{SavedRoute, SavedTable, SavedUntraced, StoredRoute, TableChanges};
use slotmap::SecondaryMap;
pub use standing::Standing;
pub use update::{Applied, Judged};

use crate::limit::LimitCounts;
use crate::records::Resolution;
use crate::rules::{Policy, RuleSet};
use crate::session::{Direction, RouterId, SessionId};

/// A table's faults under these rules have changed in a way that matters to alerts.
pub struct FaultChange {
    pub table: AdjRibId,
    pub direction: Arc<Direction>,
    pub rules: RuleSet,
    /// Why, if that was the last of them.
    pub cause: Resolution,
}

#[derive(Default)]
struct Tables(SecondaryMap<SessionId, Box<Sides<AdjRib>>>);

impl Tables {
    #[inline]
    fn get(&self, id: AdjRibId) -> Option<&AdjRib> {
        self.0.get(id.session).map(|pair| &pair[id.side])
    }

    fn get_mut(&mut self, id: AdjRibId) -> Option<&mut AdjRib> {
        self.0.get_mut(id.session).map(|pair| &mut pair[id.side])
    }

    fn current(&self) -> impl Iterator<Item = (AdjRibId, &AdjRib)> {
        self.0.keys().flat_map(AdjRibId::both).map(|id| (id, &self[id])).filter(|(_, table)| table.is_current())
    }
}

impl Index<AdjRibId> for Tables {
    type Output = AdjRib;

    #[inline]
    fn index(&self, id: AdjRibId) -> &AdjRib {
        &self.0[id.session][id.side]
    }
}

impl IndexMut<AdjRibId> for Tables {
    #[inline]
    fn index_mut(&mut self, id: AdjRibId) -> &mut AdjRib {
        &mut self.0[id.session][id.side]
    }
}

pub struct Rib {
    tables: Tables,
    routers: HashMap<RouterId, RouterTables>,
    attributes: Pool<AttributeSet>,
    statuses: Pool<RouteStatus>,
    /// With `--routes`, until their limit is reached.
    keeps_clean: bool,
    /// New settings are being applied that may find faults in routes that were clean.
    widening: bool,
    /// Of the current tables, and the routes of the retired ones.
    size: TableSize,
    retired_routes: usize,
    /// The routes in all histories.
    versions: usize,
    /// The retired tables and the routes with a history, each since when.
    retired: VecDeque<(Monotonic, AdjRibId)>,
    replaced: VecDeque<(Monotonic, AdjRibId, Route)>,
    /// For a prefix that had too many versions, until when one that found no room might have explained something.
    overflowed: HashMap<(RouterId, Prefix), Monotonic>,
    path_indexes: PathIndexes,
    /// The routers that have routes to trace again: now, and when they have had time to stop sending them.
    to_retrace: BTreeSet<RouterId>,
    orphan_timers: VecDeque<(Monotonic, RouterId)>,
    /// The tables that have stale routes, by their next deadline.
    stale_timers: BTreeSet<(Monotonic, AdjRibId)>,
    /// The sessions whose tables have been dropped.
    spent: Vec<SessionId>,
    /// The tables that note what changes after a gap, and those whose facts have changed.
    after_gap: Vec<AdjRibId>,
    to_rejudge: BTreeSet<AdjRibId>,
    unapplied: u64,
    checks: Checks,
    /// There are none until a router has sent BMP.
    duplicates: Option<Duplicates>,
    unconfirmed: Unconfirmed,
    journal: Option<Journal>,
    storage: u64,
    now: Monotonic,
    time: Time,
    limits: LimitCounts,
    changes: Vec<FaultChange>,
    /// Room for the routes of one UPDATE.
    announced: Vec<Route>,
}

impl Rib {
    pub fn new(keeps_clean: bool, timeouts: Timeouts) -> Self {
        Self {
            tables: Tables::default(),
            routers: HashMap::default(),
            attributes: Pool::default(),
            statuses: Pool::default(),
            keeps_clean,
            widening: false,
            size: TableSize::default(),
            retired_routes: 0,
            versions: 0,
            retired: VecDeque::new(),
            replaced: VecDeque::new(),
            overflowed: HashMap::default(),
            path_indexes: PathIndexes::default(),
            to_retrace: BTreeSet::new(),
            orphan_timers: VecDeque::new(),
            stale_timers: BTreeSet::new(),
            spent: Vec::new(),
            after_gap: Vec::new(),
            to_rejudge: BTreeSet::new(),
            unapplied: 0,
            checks: Checks::new(timeouts.settling()),
            duplicates: None,
            unconfirmed: Unconfirmed::new(timeouts.settling()),
            journal: None,
            storage: 0,
            now: Monotonic::default(),
            time: Time::default(),
            limits: LimitCounts::default(),
            changes: Vec::new(),
            announced: Vec::new(),
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let counts = [self.size.routes, self.size.marked, self.size.violations, self.retired_routes, self.versions];
        self.tables.0.is_empty() && self.routers.is_empty() && counts == [0; 5]
    }

    pub fn keeps_all_routes(&self) -> bool {
        self.keeps_clean
    }

    pub fn limits(&self) -> &LimitCounts {
        &self.limits
    }

    pub fn violations(&self) -> usize {
        self.size.violations
    }

    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<FaultChange> {
        std::mem::take(&mut self.changes)
    }

    #[inline]
    pub fn set_clock(&mut self, now: Monotonic) {
        self.now = now;
    }

    /// The time to give a finding that no message has just led to.
    #[inline]
    pub fn set_time(&mut self, time: Time) {
        self.time = time;
    }

    /// The work that can wait a second.
    pub fn sweep(&mut self, policy: &Policy) {
        self.rejudge_changed(policy);
        self.expire_stale(policy);
        self.expire_gaps();
        self.expire_history(policy);
        self.expire_retired(policy);
        self.retrace(policy);
        self.path_indexes.sweep(self.now);
        self.overflowed.retain(|_, until| *until > self.now);
        let in_use = self.size.routes + self.retired_routes + self.versions + self.checks.len();
        if self.attributes.len() + self.statuses.len() > 4 * in_use + 4096 {
            self.attributes.sweep();
            self.statuses.sweep();
        }
    }

    fn note_change(&mut self, table: AdjRibId, rules: RuleSet, cause: Resolution) {
        if !rules.is_empty() {
            self.changes.push(FaultChange {
                table,
                direction: Arc::clone(&self.tables[table].direction),
                rules,
                cause,
            });
        }
    }

    /// The entry for a route, or `None` if it need not be kept.
    #[inline]
    fn entry(&mut self, attributes: &Arc<AttributeSet>, status: RouteStatus) -> Option<RouteEntry> {
        let status = (!status.is_clean()).then(|| self.statuses.share_repeated(status));
        (self.keeps_clean || status.is_some()).then(|| RouteEntry { attributes: Arc::clone(attributes), status })
    }

    /// Changes a route of a current table, and returns what it was.
    #[inline]
    fn set(&mut self, id: AdjRibId, route: Route, new: Option<RouteEntry>, cause: Resolution) -> Option<RouteEntry> {
        if self.duplicates.is_some()
            && (self.tables[id].may_be_marked(route.prefix) || new.as_ref().is_some_and(|entry| entry.status.is_some()))
        {
            return self.set_among_views(id, route, new, cause);
        }
        self.put(id, route, new, cause)
    }

    /// The one place where a route changes, apart from [`bulk`].
    #[inline]
    fn put(&mut self, id: AdjRibId, route: Route, new: Option<RouteEntry>, cause: Resolution) -> Option<RouteEntry> {
        let table = &mut self.tables[id];
        let present = new.is_some();
        let size = table.size();
        let marked = new.as_ref().filter(|entry| entry.status.is_some()).cloned();
        let (old, changed) = table.replace(route, new);
        self.size.exchange(size, table.size());
        if present != old.is_some() {
            self.reindex(id, route.prefix, present);
        }
        if present {
            self.index_path(id, route);
        }
        let was_marked = old.as_ref().filter(|entry| entry.status.is_some());
        if marked.is_some() || was_marked.is_some() {
            self.note_change(id, changed, cause);
            self.rewatch(id, route.prefix, [was_marked, marked.as_ref()].map(|entry| entry.map(RouteEntry::status)));
            self.note_unsaved(id, route, [was_marked, marked.as_ref()]);
            let bears = |entry: &RouteEntry| self.may_explain(id, route.prefix, &entry.attributes);
            if was_marked.and_then(RouteEntry::as_cause) != marked.as_ref().and_then(RouteEntry::as_cause)
                && was_marked.into_iter().chain(&marked).any(bears)
            {
                self.note_faulty_input(id, route.prefix);
            }
        }
        old
    }
}
