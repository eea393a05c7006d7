//! Route tables: one Adj-RIB for each direction of a session. Each holds its faulty routes always, and all of them
//! where routes are kept. The tables know nothing of alerts, and only say which counts have changed.
//!
//! Each part owns its state and takes the tables, or the store, as an argument. docs/internals/architecture.md lists the parts in their order.

mod inputs;
mod journal;
mod lifecycle;
mod propagation;
mod purges;
mod query;
mod store;
mod table;
mod update;
mod views;
mod watch;

use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_rpki::Rpki;
use bgp_inspect_wire::{Family, Route};
use ipnet::IpNet;
pub use journal::{
    CleanRouteWriter, CleanRoutes, Journal, SavedRoute, SavedTable, SavedUntraced, StoredRoute, TableChanges,
    read_route, write_route,
};
use lifecycle::Lifecycle;
pub use lifecycle::{CleanRouteReader, Restored};
use propagation::ingress::Tracer;
use propagation::offers::Beside;
use propagation::{Checker, Timing};
pub use purges::{Purge, Purges};
pub use query::standing::Standing;
pub use query::{Listing, RibSnapshot, Unread};
pub use store::CrossFinding;
use store::Store;
use table::Keeping;
pub use table::{AdjRib, AdjRibId, FaultChange, Tables};
use update::{Application, Scratch};
pub use update::{Applied, Judged};
use views::choice::is_shown;
pub use views::duplicates::Repeats;
pub use watch::CountAlerts;
use watch::{Flaps, Sizes};

use crate::limit::Limit;
use crate::records::{Alert, Resolution};
use crate::rules::{Policy, RuleIndex, Surroundings, Violation};
use crate::session::{Arrival, Routers, Session, SessionEvent, SessionId};

pub struct Rib {
    store: Store,
    lifecycle: Lifecycle,
    checker: Checker,
    tracer: Tracer,
    sizes: Sizes,
    /// `None` until counts are first checked, as only a live sensor does that.
    flaps: Option<Flaps>,
    scratch: Scratch,
    /// The most memory that was in use since that was last [given back](Self::has_freed).
    high_water: usize,
}

/// What the tables could not do, or hold only for a time.
pub struct Doubts {
    /// Routes that are kept through a graceful restart.
    pub stale: usize,
    pub unchecked: u64,
    pub unapplied: u64,
}

impl Rib {
    pub fn new(keeps_clean: bool, timeouts: Timeouts) -> Self {
        Self {
            store: Store::new(keeps_clean, timeouts.settling()),
            lifecycle: Lifecycle::default(),
            checker: Checker::default(),
            tracer: Tracer::default(),
            sizes: Sizes::default(),
            flaps: None,
            scratch: Scratch::default(),
            high_water: 0,
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let Store { tables, inputs, .. } = &self.store;
        let size = tables.size();
        let counts = [size.routes, size.marked, size.violations, tables.retired_routes(), inputs.history.versions()];
        tables.iter().count() + inputs.routers.ids().count() == 0
            && counts == [0; 5]
            && tables.shared.prefixes.len() == 0
            && tables.shared.entries.is_empty()
    }

    #[inline]
    pub fn tables(&self) -> &Tables {
        &self.store.tables
    }

    #[inline]
    pub fn clocks_mut(&mut self) -> &mut Clocks {
        &mut self.store.tables.clocks
    }

    /// Whether any router has sent BMP.
    pub fn has_views(&self) -> bool {
        self.store.duplicates.is_active()
    }

    pub fn doubts(&self) -> Doubts {
        Doubts {
            stale: self.lifecycle.stale.count(self.tables()),
            unchecked: self.checker.unchecked,
            unapplied: self.lifecycle.gaps.unapplied,
        }
    }

    /// Follows anything that happens in a session, other than a message.
    pub fn follow(&mut self, session: &Session, event: SessionEvent<'_>, policy: &Policy) {
        self.lifecycle.follow(&mut self.store, session, event, policy);
    }

    /// Creates a session's tables, which may be needed before the session is up.
    pub fn open(&mut self, session: &Session, policy: &Policy) {
        self.follow(session, SessionEvent::Up, policy);
    }

    #[inline(always)]
    #[expect(clippy::inline_always, reason = "where the table does not change, a call would be most of the cost")]
    pub fn apply(&mut self, id: AdjRibId, judged: &Judged<'_>, policy: &Policy) -> Applied {
        if matches!(judged.read.message.arrival, Arrival::Late(_)) {
            let is_unapplied = self.tables().get_current(id).is_some_and(|table| !table.since_gap.is_following());
            self.lifecycle.gaps.unapplied += u64::from(is_unapplied);
        }
        let application = Application {
            store: &mut self.store,
            flaps: &mut self.flaps,
            policy,
            id,
            judged,
            applied: Applied::default(),
        };
        application.run(&mut self.scratch).inspect(|applied| self.tidy(id, applied, policy)).unwrap_or_default()
    }

    /// Lets `judge` run the rules that look at each route by itself, with the tables at their side.
    #[inline]
    pub fn beside(&mut self, id: AdjRibId, judge: impl FnOnce(&Beside<'_>)) {
        let Store { tables, inputs, .. } = &mut self.store;
        if let Some(slot) =
            tables.get(id).filter(|table| table.direction.is_to_upstream()).and_then(|table| table.sender)
        {
            inputs.routers.index_holders(tables, slot.router);
        }
        let beside = Beside::new(&self.store, id);
        judge(&beside);
        self.checker.unchecked += beside.unchecked.get();
    }

    /// The same view of the tables, for putting a fault into words.
    pub fn surroundings(&self, id: AdjRibId) -> impl Surroundings {
        Beside::new(&self.store, id)
    }

    /// Frees what an UPDATE has left unused, and makes room if its table has taken too much.
    #[inline(never)]
    fn tidy(&mut self, id: AdjRibId, applied: &Applied, policy: &Policy) {
        self.checker.unchecked += applied.unchecked as u64;
        self.high_water = self.high_water.max(self.bytes() + self.store.inputs.queue.bytes());
        self.store.tables.collect();
        if lifecycle::is_over_budget(&self.store, policy)
            && self.tables()[id].completeness.keeping == Keeping::Everything
        {
            lifecycle::keep_to_budget(&mut self.store, &mut self.lifecycle.retired, policy);
        }
    }

    /// An estimate of the memory that the routes take, with their history.
    pub fn bytes(&self) -> usize {
        lifecycle::bytes(&self.store)
    }

    /// Whether the memory in use has fallen by so much since this was last true.
    pub fn has_freed(&mut self, bytes: usize) -> bool {
        let in_use = self.bytes() + self.store.inputs.queue.bytes();
        let has_freed = in_use + bytes <= self.high_water;
        self.high_water = if has_freed { in_use } else { self.high_water.max(in_use) };
        has_freed
    }

    /// The tables that have found no room for their routes, and keep only their faults.
    pub fn faults_only(&self) -> impl Iterator<Item = &AdjRib> {
        let any = self.tables().limits.get(Limit::Routes) != 0;
        let tables = self.tables().current().take_while(move |_| any).map(|(_, table)| table);
        tables.filter(|table| table.completeness.has_faults_only())
    }

    /// Notes a fault whose routes cannot be followed. `violation` is asked for only if the fault is news.
    pub fn add_untraced(
        &mut self,
        id: AdjRibId,
        rule: RuleIndex,
        family: Option<Family>,
        violation: impl FnOnce() -> Option<Violation>,
    ) {
        self.store.add_untraced(id, rule, family, violation);
    }

    /// A direction began, or ceased, to wait for missing bytes.
    pub fn set_stalled(&mut self, id: AdjRibId, stalled: bool) {
        let Some(table) = self.store.tables.get_mut(id) else { return };
        table.completeness.stalled = stalled;
        self.store.inputs.routers.note_completeness(&self.store.tables, id);
    }

    /// Checks what a session sent, and forgets its tables.
    pub fn remove(&mut self, session: SessionId, policy: &Policy) {
        while self.store.tables.has(session) && self.store.inputs.queue.holds(session) {
            self.checker.run_next(&mut self.store, Timing::Early, policy);
        }
        self.lifecycle.remove(&mut self.store, session, policy);
    }

    /// The sessions whose tables have been dropped since the last call.
    pub fn take_dropped(&mut self) -> Vec<SessionId> {
        self.lifecycle.retired.take_dropped()
    }

    #[inline]
    pub fn has_findings(&self) -> bool {
        !self.store.findings.is_empty()
    }

    pub fn take_findings(&mut self) -> Vec<CrossFinding> {
        std::mem::take(&mut self.store.findings)
    }

    pub fn take_changes(&mut self) -> Vec<FaultChange> {
        self.store.tables.take_changes()
    }

    /// When [`Self::check_next`] next has something to do.
    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.store.inputs.queue.deadline().into_iter().chain(self.store.unconfirmed.deadline()).min()
    }

    /// Whether so many checks wait that some must be done early.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.store.inputs.queue.is_crowded()
    }

    /// Does the next check, if it is due by `until` or too many wait. Returns whether there was one.
    pub fn check_next(&mut self, until: Monotonic, policy: &Policy) -> bool {
        let due = self.store.inputs.queue.deadline().is_some_and(|deadline| deadline <= until);
        let timing = match until {
            _ if !due => Timing::Early,
            Monotonic::NEVER => Timing::Last,
            _ => Timing::Due,
        };
        ((due || self.is_crowded()) && self.checker.run_next(&mut self.store, timing, policy))
            || self.store.confirm_next(until, policy)
    }

    /// Looks at the sizes of the tables, and at what has flapped. This is for every second.
    pub fn check_counts(&mut self, policy: &Policy) -> CountAlerts {
        if !self.tables().keeps_clean {
            return CountAlerts::default();
        }
        watch::check(&self.store.tables, &mut self.sizes, self.flaps.get_or_insert_default(), &policy.settings)
    }

    /// Takes up a surge or a collapse from before a restart.
    pub fn resume_count(&mut self, alert: &Alert, clocks: Clocks) {
        self.sizes.resume(alert, clocks);
    }

    /// Those of a session's tables that show what their direction of its peering carries.
    pub fn shown(&self, session: SessionId) -> impl Iterator<Item = &AdjRib> {
        let all = self.tables();
        all.of(session).filter(|table| all.keeps_clean && is_shown(all, table, AdjRib::is_all_complete))
    }

    /// The work that can wait a second.
    pub fn sweep(&mut self, policy: &Policy) {
        self.rejudge_changed(policy);
        let store = &mut self.store;
        self.lifecycle.expire_stale(store, policy);
        self.lifecycle.gaps.expire(&mut store.tables);
        store.inputs.expire_history(&mut store.tables, policy.settings.limits.history, policy);
        self.lifecycle.retired.expire(store, policy);
        self.tracer.retrace(store, policy);
        store.inputs.paths.sweep(store.tables.clocks.now);
        store.inputs.history.sweep(store.tables.clocks.now);
        store.inputs.queue.sweep();
        store.tables.collect();
        store.tables.shared.entries.sweep();
        if lifecycle::is_over_budget(store, policy) {
            lifecycle::keep_to_budget(store, &mut self.lifecycle.retired, policy);
        }
    }

    /// Judges the tables whose sessions' facts have changed.
    pub fn rejudge_changed(&mut self, policy: &Policy) {
        self.lifecycle.rejudge(&mut self.store, false, Resolution::Fixed, policy);
        self.tracer.retrace(&mut self.store, policy);
    }

    /// More is known of what some neighbour is to us.
    pub fn note_relationship(&mut self) {
        self.lifecycle.note_relationship(&self.store.tables);
    }

    /// The policy has other RPKI data than this now.
    pub fn revalidate(&mut self, old: &Rpki, policy: &Policy) {
        lifecycle::revalidate(&mut self.store, old, policy);
    }

    /// Each session is about to be described under settings that may find more faults.
    pub fn widen(&mut self) {
        self.lifecycle.widening = true;
    }

    /// Applies new settings. `judges_alike` says that they differ from the old in nothing but silences.
    pub fn reconfigure(&mut self, policy: &Policy, judges_alike: bool) {
        self.lifecycle.widening = false;
        self.lifecycle.rejudge(&mut self.store, !judges_alike, Resolution::Configuration, policy);
        for id in self.tables().current_ids().into_iter().filter(|_| !judges_alike) {
            self.checker.reassess_table(&mut self.store, id, policy);
        }
        self.resilence(None, policy);
        self.tracer.retrace(&mut self.store, policy);
    }

    /// Applies the silences as they are now to the routes within a prefix, or to all.
    pub fn resilence(&mut self, scope: Option<IpNet>, policy: &Policy) {
        lifecycle::resilence(&mut self.store, scope, policy);
    }

    pub fn journal(&self) -> &Journal {
        &self.store.journal
    }

    /// The journal, and the tables that it is about.
    pub fn journal_mut(&mut self) -> (&mut Journal, &Tables) {
        (&mut self.store.journal, &self.store.tables)
    }

    #[inline]
    pub fn purges(&mut self) -> &mut Purges {
        &mut self.store.purges
    }

    /// From here on, changes are noted in the journal.
    pub fn start_journal(&mut self, policy: &Policy) {
        self.store.journal.start(policy);
    }

    /// Stored tables have numbers up to this one.
    pub fn reserve_numbers(&mut self, last: u64) {
        self.store.tables.reserve_numbers(last);
    }

    /// The first step of filling a table that has just been opened. Returns the routes that were stale.
    pub fn restore_clean(
        &mut self,
        reader: &mut CleanRouteReader,
        id: Option<AdjRibId>,
        clean: CleanRoutes,
    ) -> Option<Vec<Route>> {
        reader.read(&mut self.store, id, clean)
    }

    /// The second step. The table's routes are left for [`Self::rejudge_changed`].
    pub fn restore(&mut self, id: AdjRibId, saved: Option<Restored>, policy: &Policy) {
        self.lifecycle.restore(&mut self.store, id, saved, policy);
    }

    /// `None` if the table has no fault under the rule, silenced or not.
    pub fn standing<'a>(&'a self, id: AdjRibId, rule: RuleIndex, policy: &'a Policy) -> Option<Standing<'a>> {
        Standing::of(&self.store, id, rule, policy)
    }

    /// Without `routers`, the snapshot can only list routes.
    pub fn snapshot(&self, routers: Option<&Routers>, policy: &Policy) -> RibSnapshot {
        RibSnapshot::new(&self.store, routers, policy)
    }
}
