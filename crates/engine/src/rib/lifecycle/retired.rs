//! Tables whose sessions are over. They are kept for a while, as they may still explain what their receivers send.

use std::collections::VecDeque;

use bgp_inspect_capture::Monotonic;

use crate::records::Resolution;
use crate::rib::inputs::MEMORY;
use crate::rib::store::Store;
use crate::rib::table::{AdjRibId, TableState};
use crate::rules::Policy;
use crate::session::SessionId;
#[derive(Default)]
pub struct Retired {
    /// Each since when.
    queue: VecDeque<(Monotonic, AdjRibId)>,
    /// The sessions whose tables have been dropped.
    dropped: Vec<SessionId>,
}

impl Retired {
    pub fn take_dropped(&mut self) -> Vec<SessionId> {
        std::mem::take(&mut self.dropped)
    }

    /// A current table's routes are gone, all at once.
    pub fn retire(&mut self, store: &mut Store, id: AdjRibId, cause: Resolution, policy: &Policy) {
        // Clean routes that no rule compares with anything can explain nothing.
        let table = &mut store.tables[id];
        if !store.inputs.routers.is_compared(table) && !table.slots().clean.is_empty() {
            table.completeness.whole = false;
            let clean = table.slots().clean.clone();
            store.in_batches(clean.iter().map(|(key, _)| key), |store, changes| store.apply(id, changes, cause));
        }
        store.tables.note_all_changed(id, cause);
        store.journal.note_retired(&store.tables, id);
        store.tables.retire(id);
        store.regroup(id);
        store.inputs.recheck_all(&store.tables, id, policy);
        let table = &store.tables[id];
        if table.sender.is_some() && (store.tables.keeps_clean || !table.is_empty()) {
            self.queue.push_back((store.tables.clocks.now, id));
        } else {
            self.drop_table(store, id, policy);
        }
        self.expire(store, policy);
    }

    /// Forgets the tables that are too old to explain anything, or that there is no room for.
    pub fn expire(&mut self, store: &mut Store, policy: &Policy) {
        let limits = policy.settings.limits;
        while let Some(&(since, _)) = self.queue.front() {
            let crowded = store.tables.retired_routes() > limits.history || self.queue.len() > 4 * limits.connections;
            if !crowded && since + MEMORY > store.tables.clocks.now {
                return;
            }
            self.forget_oldest(store, policy);
        }
    }

    /// Returns whether there was one.
    pub fn forget_oldest(&mut self, store: &mut Store, policy: &Policy) -> bool {
        let Some((since, id)) = self.queue.pop_front() else { return false };
        if store.tables.get(id).is_some_and(|table| table.state == TableState::Retired(since)) {
            self.forget(store, id, policy);
        }
        true
    }

    /// Forgets a table, if it is retired.
    pub fn forget(&mut self, store: &mut Store, id: AdjRibId, policy: &Policy) {
        if let Some(TableState::Retired(since)) = store.tables.get(id).map(|table| table.state) {
            store.inputs.forget_early(&mut store.tables, id, since, policy);
            self.drop_table(store, id, policy);
        }
    }

    /// Drops what a table holds, and both of a session's tables once neither holds anything.
    fn drop_table(&mut self, Store { tables, inputs, .. }: &mut Store, id: AdjRibId, policy: &Policy) {
        inputs.recheck_all(tables, id, policy);
        if tables[id.reversed()].state == TableState::Expired {
            for input in [id, id.reversed()] {
                inputs.routers.detach(tables, input);
            }
            tables.expire(id);
            tables.remove(id.session);
            self.dropped.push(id.session);
        } else {
            inputs.rebuild_after(tables, id, |tables| tables.expire(id));
        }
    }
}

/// Takes a table back into use.
pub fn revive(Store { tables, inputs, journal, .. }: &mut Store, id: AdjRibId) {
    tables.revive(id);
    tables.note_all_changed(id, Resolution::Fixed);
    journal.note_revived(tables, id);
    for (route, _) in tables.routes(id).marked() {
        inputs.routers.note_faulty_input(&tables[id], route.prefix);
    }
}
