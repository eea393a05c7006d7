//! What survives a restart, and which of it has changed since it was last stored.

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use slotmap::SecondaryMap;

use super::Engine;
use super::transport::{MAX_ADVANCE, NextSeqs, Transport};
use crate::alerts::SavedAlert;
use crate::message::nlri::Route;
use crate::peers::{SavedSession, Session, SessionId};
use crate::rib::{AdjRibId, SavedRoute, SavedTable, StoredRoute, TableChanges};
use crate::side::{Side, Sides};
use crate::time::Clocks;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionRecord {
    pub session: SavedSession,
    pub next_seqs: NextSeqs,
    pub tables: Sides<Option<SavedTable>>,
}

/// All that was stored.
#[derive(Debug, Default)]
pub struct Snapshot {
    /// By serial.
    pub sessions: Vec<(u64, SessionRecord)>,
    /// By their table's number.
    pub routes: HashMap<u64, Vec<(Route, SavedRoute)>>,
    pub alerts: Vec<SavedAlert>,
}

/// What to store in one step. `None` deletes.
#[derive(Debug, Default)]
pub struct Changes {
    pub sessions: Vec<(u64, Option<SessionRecord>)>,
    pub tables: TableChanges,
    pub alerts: Vec<(String, Option<SavedAlert>)>,
}

impl Snapshot {
    /// What would store it all.
    pub fn as_changes(&self) -> Changes {
        let routes = self.routes.iter().flat_map(|(table, routes)| {
            routes.iter().map(|(route, saved)| StoredRoute { table: *table, route: *route, saved: Some(saved.clone()) })
        });
        Changes {
            sessions: self.sessions.iter().map(|(serial, record)| (*serial, Some(record.clone()))).collect(),
            tables: TableChanges { emptied: Vec::new(), routes: routes.collect() },
            alerts: self.alerts.iter().map(|alert| (alert.name(), Some(alert.clone()))).collect(),
        }
    }
}

#[derive(Default)]
pub struct SessionJournal {
    /// The serial and the sequence numbers of each session that is stored.
    stored: SecondaryMap<SessionId, (u64, NextSeqs)>,
    changed: BTreeSet<SessionId>,
    forgotten: Vec<u64>,
}

impl SessionJournal {
    pub fn note(&mut self, session: &Session) {
        if session.is_up() || self.stored.contains_key(session.id) {
            self.changed.insert(session.id);
        }
    }

    pub fn forget(&mut self, id: SessionId) {
        self.changed.remove(&id);
        self.forgotten.extend(self.stored.remove(id).map(|(serial, _)| serial));
    }
}

impl Engine {
    /// Takes up what was stored, under today's settings. From here on, changes are noted for [`Self::take_unsaved`].
    pub fn restore(&mut self, mut snapshot: Snapshot, clocks: Clocks) {
        self.advance(clocks.now);
        self.set_time(clocks.time);
        let numbers =
            snapshot.sessions.iter().flat_map(|(_, record)| record.tables.iter().flatten()).map(|table| table.number);
        self.transport.pipeline.rib.reserve_storage(numbers.max().unwrap_or(0));
        snapshot.sessions.sort_by_key(|(serial, _)| *serial);
        let (mut journal, mut restored) = (SessionJournal::default(), Vec::new());
        for (serial, SessionRecord { session, next_seqs, tables }) in snapshot.sessions {
            let Transport { peers, pipeline, .. } = &mut self.transport;
            let id = peers.restore(serial, &session, clocks, pipeline);
            peers.get(id).into_iter().for_each(|session| pipeline.rib.open(session, &pipeline.policy));
            journal.stored.insert(id, (serial, next_seqs));
            // It is silent from now, however often the sensor starts again.
            journal.changed.extend(session.silent_since.or(session.ended.map(|_| clocks.time)).is_none().then_some(id));
            self.transport.await_connection(id, next_seqs);
            restored.extend(AdjRibId::both(id).into_iter().zip(tables.0));
        }
        // No alert is derived until every table is back.
        let pipeline = &mut self.transport.pipeline;
        for (id, table) in restored {
            let routes = table.as_ref().and_then(|table| snapshot.routes.remove(&table.number)).unwrap_or_default();
            pipeline.rib.restore(id, table, routes, clocks, &pipeline.policy);
        }
        pipeline.journal = Some(journal);
        pipeline.rib.start_journal(&pipeline.policy);
        pipeline.rib.rejudge_changed(&pipeline.policy);
        pipeline.alerts.restore(snapshot.alerts);
        pipeline.settle();
    }

    fn next_seqs(&self, session: &Session) -> NextSeqs {
        let stored = || Some(self.pipeline().journal.as_ref()?.stored.get(session.id)?.1);
        let known = self.transport.awaited_seqs(session).or_else(stored).unwrap_or_default();
        let seen =
            self.transport.connection_of(session.id).map(|id| self.connections.next_seqs(id)).unwrap_or_default();
        Sides::from_fn(|side| seen[side].or(known[side]))
    }

    fn is_worth_storing(&self, session: &Session) -> bool {
        let rib = &self.pipeline().rib;
        session.routers.is_some() && rib.is_current(session.id) && (session.is_proven() || rib.has_marked(session.id))
    }

    /// Marks the sessions that have changed with no event: they have proved to be real, or their connections have
    /// gone too far to be known again. `exactly` marks any movement, and the alerts' counts too.
    pub fn note_drift(&mut self, exactly: bool) {
        let Some(journal) = &self.pipeline().journal else { return };
        let drifted = |session: &&Session| {
            let Some((_, stored)) = journal.stored.get(session.id) else { return self.is_worth_storing(session) };
            let (next, allowed) = (self.next_seqs(session), if exactly { 0 } else { MAX_ADVANCE / 16 });
            Side::BOTH.into_iter().any(|side| {
                next[side].is_some_and(|next| stored[side].is_none_or(|stored| next.wrapping_sub(stored) > allowed))
            })
        };
        let ids: Vec<SessionId> = self.transport.peers.sessions().filter(drifted).map(|session| session.id).collect();
        let pipeline = &mut self.transport.pipeline;
        pipeline.journal.iter_mut().for_each(|journal| journal.changed.extend(&ids));
        if exactly {
            pipeline.alerts.note_all_unsaved();
        }
    }

    pub fn has_unsaved(&self) -> bool {
        let pipeline = self.pipeline();
        let sessions = pipeline
            .journal
            .as_ref()
            .is_some_and(|journal| !(journal.changed.is_empty() && journal.forgotten.is_empty()));
        sessions || pipeline.rib.has_unsaved() || pipeline.alerts.has_unsaved()
    }

    /// What has changed, with up to `limit` routes.
    pub fn take_unsaved(&mut self, limit: usize) -> Changes {
        let pipeline = &mut self.transport.pipeline;
        let Some(journal) = &mut pipeline.journal else { return Changes::default() };
        let mut changed = std::mem::take(&mut journal.changed);
        changed.append(&mut pipeline.rib.take_unsaved_sessions());
        let mut changes = Changes {
            sessions: journal.forgotten.drain(..).map(|serial| (serial, None)).collect(),
            tables: pipeline.rib.take_unsaved(limit, &pipeline.policy),
            alerts: pipeline.alerts.take_unsaved(),
        };
        for id in changed {
            let Some(session) = self.transport.peers.get(id) else { continue };
            let (serial, pipeline) = (session.serial, self.pipeline());
            let record = self.is_worth_storing(session).then(|| SessionRecord {
                session: session.save(pipeline.clocks),
                next_seqs: self.next_seqs(session),
                tables: Sides(AdjRibId::both(id).map(|table| pipeline.rib.save_table(table, pipeline.clocks))),
            });
            let Some(journal) = &mut self.transport.pipeline.journal else { break };
            let was_stored = match &record {
                Some(record) => journal.stored.insert(id, (serial, record.next_seqs)),
                None => journal.stored.remove(id),
            };
            if record.is_some() || was_stored.is_some() {
                changes.sessions.push((serial, record));
            }
        }
        changes
    }
}
