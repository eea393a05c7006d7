//! The faulty routes in the form that survives a restart, and a note of which have changed since they were stored.

use std::collections::BTreeSet;
use std::sync::Arc;

use bgp_inspect_capture::clock::Clocks;
use bgp_inspect_wire::attribute_set::AttributeSet;
use bgp_inspect_wire::nlri::{Family, Route};
use bgp_inspect_wire::time::Time;
use bgp_inspect_wire::words::join;
use serde::{Deserialize, Serialize};

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId};
use super::entry::{RouteEntry, RouteStatus};
use super::rejudge::carried;
use super::route_map::RouteMap;
use super::stale::StalePhase;
use crate::records::{Finding, Resolution};
use crate::rules::{Basis, Evidence, Policy, RuleIndex, RuleSet, Violation};
use crate::session::SessionId;

/// The routes that each table with changes gets into a batch, however many such tables there are.
const MIN_SHARE: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedUntraced {
    pub family: Option<Family>,
    pub finding: Finding,
    pub basis: Basis,
    #[serde(with = "hex")]
    pub message: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedStale {
    family: Family,
    phase: StalePhase,
    until: Time,
}

/// All of a table but its routes, which are stored one by one under its number.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedTable {
    pub number: u64,
    pub untraced: Vec<SavedUntraced>,
    pub stale: Vec<SavedStale>,
    /// If it has all its faults, the [`Policy::digest`] that they were found under.
    #[serde(default)]
    pub judged_under: Option<u32>,
}

/// Other faults are found again from the attributes, under the settings of the day.
#[derive(Clone, Debug)]
pub struct SavedRoute {
    pub attributes: Arc<AttributeSet>,
    /// The ids of the rules that cannot be, with spaces between.
    pub carried: String,
}

#[derive(Clone, Debug)]
pub struct StoredRoute {
    pub table: u64,
    pub route: Route,
    /// `None` if it is gone.
    pub saved: Option<SavedRoute>,
}

#[derive(Debug, Default)]
pub struct TableChanges {
    /// The tables whose stored routes are all void. That comes before the other changes.
    pub emptied: Vec<u64>,
    pub routes: Vec<StoredRoute>,
}

#[derive(Default)]
pub struct Journal {
    /// The rules whose faults are stored with a route.
    carried: RuleSet,
    emptied: Vec<u64>,
    /// The tables with unsaved routes, and the sessions whose [`SavedTable`] has changed.
    tables: BTreeSet<AdjRibId>,
    sessions: BTreeSet<SessionId>,
}

impl Rib {
    /// From here on, changes are noted for [`Self::take_unsaved`].
    pub fn start_journal(&mut self, policy: &Policy) {
        self.journal = Some(Journal { carried: policy.sent, ..Journal::default() });
    }

    pub(super) fn note_unsaved(&mut self, id: AdjRibId, route: Route, entries: [Option<&RouteEntry>; 2]) {
        let Some(journal) = &mut self.journal else { return };
        let stored = |entry: &RouteEntry| {
            entry
                .status()
                .is_stored()
                .then(|| (Arc::as_ptr(&entry.attributes), entry.status().faults & journal.carried))
        };
        let [old, new] = entries.map(|entry| entry.and_then(stored));
        let table = &mut self.tables[id];
        if old == new {
            return;
        }
        if table.unsaved.is_empty() {
            journal.tables.insert(id);
            journal.sessions.extend((!table.stored).then_some(id.session));
        }
        // A route that comes and goes between two batches leaves no note, so a stuck disk cannot make them pile up.
        match table.unsaved.get(route) {
            Some(false) if new.is_none() => _ = table.unsaved.remove(route),
            Some(_) => {}
            None => _ = table.unsaved.insert(route, old.is_some()),
        }
    }

    pub(super) fn note_unsaved_table(&mut self, id: AdjRibId) {
        self.journal.iter_mut().for_each(|journal| _ = journal.sessions.insert(id.session));
    }

    pub(super) fn forget_stored(&mut self, id: AdjRibId) {
        let (Some(journal), table) = (&mut self.journal, &mut self.tables[id]) else { return };
        table.unsaved = RouteMap::default();
        journal.tables.remove(&id);
        journal.emptied.extend(std::mem::take(&mut table.stored).then_some(table.storage));
        journal.sessions.insert(id.session);
    }

    pub(super) fn store_anew(&mut self, id: AdjRibId) {
        let (Some(journal), table) = (&mut self.journal, &mut self.tables[id]) else { return };
        let stored = table.marked().iter().filter(|(_, entry)| entry.status().is_stored());
        table.unsaved = stored.map(|(route, _)| (route, false)).collect();
        journal.tables.insert(id);
        journal.sessions.insert(id.session);
    }

    /// Lets a table that is about to take over another's routes have them as they are stored, if it has none itself.
    /// Returns the journal, to be put back after the move.
    pub(super) fn hand_over_storage(&mut self, old: AdjRibId, new: AdjRibId) -> Option<Journal> {
        let unused = self.tables[new].size().marked == 0 && !self.tables[new].stored;
        let mut journal = self.journal.take_if(|_| unused)?;
        let spare = self.tables[new].storage;
        let from = &mut self.tables[old];
        let storage = std::mem::replace(&mut from.storage, spare);
        let stored = std::mem::take(&mut from.stored);
        let unsaved = std::mem::take(&mut from.unsaved);
        let to = &mut self.tables[new];
        to.storage = storage;
        to.stored = stored;
        to.unsaved = unsaved;
        journal.tables.insert(new);
        journal.sessions.extend([old.session, new.session]);
        Some(journal)
    }

    pub fn has_unsaved(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| {
            !(journal.emptied.is_empty() && journal.tables.is_empty() && journal.sessions.is_empty())
        })
    }

    pub fn has_unsaved_routes(&self, id: AdjRibId) -> bool {
        self.tables.get(id).is_some_and(|table| !table.unsaved.is_empty())
    }

    pub fn take_unsaved_sessions(&mut self) -> BTreeSet<SessionId> {
        self.journal.as_mut().map(|journal| std::mem::take(&mut journal.sessions)).unwrap_or_default()
    }

    /// A session is gone, and whoever stores sessions knows that.
    pub(super) fn drop_unsaved_session(&mut self, session: SessionId) {
        self.journal.iter_mut().for_each(|journal| _ = journal.sessions.remove(&session));
    }

    /// About `limit` changed routes. Every table gets its share, so that a flood in one does not hold up another's.
    pub fn take_unsaved(&mut self, limit: usize, policy: &Policy) -> TableChanges {
        let Some(journal) = &mut self.journal else { return TableChanges::default() };
        let mut changes = TableChanges { emptied: std::mem::take(&mut journal.emptied), routes: Vec::new() };
        let share = (limit / journal.tables.len().max(1)).max(MIN_SHARE);
        journal.tables.retain(|id| {
            let Some(table) = self.tables.get_mut(*id) else { return false };
            for _ in 0..share {
                let Some(route) = table.unsaved.pop() else { break };
                table.stored = true;
                let saved = table.get(route).filter(|entry| entry.status.is_stored()).map(|entry| SavedRoute {
                    attributes: Arc::clone(entry.attributes),
                    carried: join(carried(entry, policy).iter().map(|rule| rule.rule().id), " "),
                });
                changes.routes.push(StoredRoute { table: table.storage, route, saved });
            }
            !table.unsaved.is_empty()
        });
        changes
    }

    /// `None` if the table holds nothing and never will.
    pub fn save_table(&self, id: AdjRibId, clocks: Clocks, policy: &Policy) -> Option<SavedTable> {
        let table: &AdjRib = self.tables.get(id).filter(|table| table.is_current())?;
        let untraced = table.untraced.iter().map(|untraced| {
            let Violation { finding, basis, evidence, .. } = &untraced.violation;
            SavedUntraced {
                family: untraced.family,
                finding: finding.clone(),
                basis: *basis,
                message: evidence.message.clone(),
            }
        });
        // In a session that is up, a stale route may be sent again while we are away.
        let stale = table.stale.iter().filter(|_| table.completeness.ended);
        let stale = stale.map(|stale| SavedStale {
            family: stale.family,
            phase: stale.phase,
            until: clocks.to_time(stale.until),
        });
        let judged_under = table.completeness.has_all_faults().then_some(policy.digest);
        Some(SavedTable { number: table.storage, untraced: untraced.collect(), stale: stale.collect(), judged_under })
    }

    /// Stored tables have numbers up to this one.
    pub fn reserve_storage(&mut self, number: u64) {
        self.storage = self.storage.max(number);
    }

    /// Fills a table that has just been opened. Its routes are judged by [`Self::rejudge_changed`].
    pub fn restore(
        &mut self,
        id: AdjRibId,
        saved: Option<SavedTable>,
        routes: Vec<(Route, SavedRoute)>,
        clocks: Clocks,
        policy: &Policy,
    ) {
        if !self.has_tables(id.session) {
            return;
        }
        let Some(saved) = saved else { return self.retire(id, Resolution::SessionEnd, policy) };
        let direction = Arc::clone(&self.tables[id].direction);
        self.tables[id].storage = saved.number;
        self.tables[id].stored = true;
        self.tables[id].completeness.carried = saved.judged_under == Some(policy.digest);
        let mut last: Option<(Arc<AttributeSet>, Arc<AttributeSet>)> = None;
        for (route, SavedRoute { attributes, carried }) in routes {
            let known = last.take().filter(|(stored, _)| Arc::ptr_eq(stored, &attributes));
            let (_, shared) = last.insert(known.unwrap_or_else(|| {
                let shared = self.attributes.share(AttributeSet::clone(&attributes));
                (attributes, shared)
            }));
            let faults = carried.split(' ').filter(|id| !id.is_empty()).filter_map(RuleIndex::named).collect();
            let entry = self.entry(shared, RouteStatus { faults, retained: true, ..RouteStatus::default() });
            self.set(id, route, entry, Resolution::Configuration);
        }
        for SavedUntraced { family, finding, basis, message } in saved.untraced {
            let Some(rule) = RuleIndex::named(&finding.rule) else { continue };
            let evidence = Evidence { direction: Arc::clone(&direction), message };
            self.add_untraced(id, rule, family, || {
                Some(Violation { rule, finding, basis, evidence, context: Vec::new() })
            });
        }
        for SavedStale { family, phase, until } in saved.stale {
            self.tables[id].completeness.ended = true;
            self.tables[id].stale.retain(|stale| stale.family != family);
            self.mark_stale(id, family, phase, clocks.to_monotonic(until));
        }
        self.to_rejudge.insert(id);
    }
}
