//! Takes up what was stored, and hands out what has changed since.

use bgp_inspect_capture::Clocks;
use bgp_inspect_capture::tcp::{Checkpoint, Checkpoints, Framing, MAX_ADVANCE};
use bgp_inspect_wire::{HEADER_LEN, Side, Sides};
use foldhash::HashMap;

use super::Engine;
use super::journal::SessionJournal;
use super::saved::{Changes, Drift, SessionRecord, Snapshot};
use super::sessions::Sessions;
use super::transport::Transport;
use crate::rib::{AdjRib, AdjRibId, CleanRouteReader, CleanRouteWriter, CleanRoutes, Restored, SavedTable};
use crate::session::{Session, SessionId};

/// The most sessions that [`Drift::Some`] marks.
const FEW: usize = 32;

impl Engine {
    /// Takes up what was stored, under today's settings. From here on, changes are noted for [`Self::take_unsaved`].
    pub fn restore(&mut self, mut snapshot: Snapshot, clean: impl IntoIterator<Item = CleanRoutes>, clocks: Clocks) {
        self.advance(clocks.now);
        self.set_time(clocks.time);
        self.sessions.pipeline.peerings.restore(snapshot.peerings, snapshot.events, clocks.now);
        let numbers =
            snapshot.sessions.iter().flat_map(|(_, record)| record.tables.iter().flatten()).map(|table| table.number);
        self.sessions.pipeline.rib.reserve_numbers(numbers.max().unwrap_or(0));
        snapshot.sessions.sort_by_key(|(serial, _)| *serial);
        let mut journal = SessionJournal::default();
        let mut restored = Vec::new();
        let mut by_number = HashMap::default();
        for (serial, SessionRecord { session, next_seqs, framing, stored_at, tables }) in snapshot.sessions {
            let checkpoints =
                Sides::from_fn(|side| Some(Checkpoint { next: next_seqs[side]?, framing: framing[side].clone() }));
            let Sessions { peers, pipeline, .. } = &mut self.sessions;
            let Transport { replayed, horizon, .. } = &mut self.transport;
            if *replayed {
                *horizon = Some(stored_at.min(clocks.time)).max(*horizon);
            }
            let whole = Sides::from_fn(|side| tables[side].as_ref().is_some_and(|table| table.seen().whole));
            let id = peers.restore(serial, &session, whole, *replayed, clocks, pipeline);
            if let Some(session) = peers.get(id) {
                pipeline.rib.open(session, &pipeline.policy);
            }
            journal.stored.insert(id, (serial, checkpoints.clone()));
            // The session is silent from now, however often the sensor starts again.
            journal.changed.extend(session.silent_since.or(session.ended.map(|_| clocks.time)).is_none().then_some(id));
            if session.facts.monitored.is_some() {
                self.monitors.restore(id, clocks, &self.sessions.peers);
            } else {
                self.sessions.await_connection(id, checkpoints);
            }
            for (id, table) in AdjRibId::both(id).into_iter().zip(tables.0) {
                let table = table.map(|table| {
                    by_number.insert((table.number, next_seqs[id.side]), restored.len());
                    let routes = snapshot.routes.remove(&table.number).unwrap_or_default();
                    Restored { table, routes, stale_clean: None, ended: session.ended.is_some() }
                });
                restored.push((id, table));
            }
        }
        // No alert is derived until every table is back.
        let pipeline = &mut self.sessions.pipeline;
        let mut reader = CleanRouteReader::default();
        for routes in clean {
            let found = by_number.get(&(routes.table, routes.next_seq)).map(|place| &mut restored[*place]);
            let stale = pipeline.rib.restore_clean(&mut reader, found.as_ref().map(|(id, _)| *id), routes);
            if let Some((_, Some(table))) = found {
                table.stale_clean = stale;
            }
        }
        for (id, table) in restored {
            pipeline.rib.restore(id, table, &pipeline.policy);
        }
        pipeline.journal = Some(journal);
        pipeline.rib.start_journal(&pipeline.policy);
        pipeline.rib.rejudge_changed(&pipeline.policy);
        pipeline.alerts.restore(snapshot.alerts, snapshot.is_partial, &pipeline.policy, clocks);
        pipeline.settle();
    }

    /// A checkpoint is never ahead of the routes that are stored, or a crash would lose them without a gap.
    fn checkpoints(&self, session: &Session) -> Checkpoints {
        let pipeline = &self.sessions.pipeline;
        let stored = pipeline.journal.as_ref().and_then(|journal| journal.stored.get(session.id));
        let seen =
            self.transport.connection_of(session.id).map(|id| self.connections.checkpoints(id)).unwrap_or_default();
        Sides::from_fn(|side| {
            let stored = stored.and_then(|(_, checkpoints)| checkpoints[side].clone());
            let behind = session.held() != 0
                || pipeline.rib.journal().has_unsaved_routes(AdjRibId { session: session.id, side });
            match seen[side].clone() {
                Some(seen) if !behind => Some(seen),
                Some(Checkpoint { next, framing: Framing { origin, .. } }) if stored.is_none() => {
                    let next = origin.unwrap_or(next.wrapping_sub(MAX_ADVANCE / 16));
                    Some(Checkpoint {
                        next,
                        framing: Framing { origin, aligned: origin.is_some(), partial: Vec::new() },
                    })
                }
                _ => stored,
            }
        })
    }

    fn is_worth_storing(&self, session: &Session) -> bool {
        let tables = self.sessions.pipeline.rib.tables();
        session.routers.is_some()
            && tables.is_current(session.id)
            && (session.is_proven() || tables.of(session.id).any(AdjRib::has_marked))
    }

    /// Marks sessions that have changed with no event.
    pub fn note_drift(&mut self, drift: Drift) {
        if drift == Drift::Far {
            self.count_traffic();
        }
        let Some(journal) = &self.sessions.pipeline.journal else { return };
        let matters = |moved: u32| match drift {
            Drift::Far => moved > MAX_ADVANCE / 16,
            Drift::Some => !moved.is_multiple_of(HEADER_LEN as u32),
            Drift::All => moved != 0,
        };
        let drifted = |session: &&Session| {
            let Some((_, stored)) = journal.stored.get(session.id) else {
                return drift != Drift::Some && self.is_worth_storing(session);
            };
            let next = self.transport.connection_of(session.id).map(|id| self.connections.next_seqs(id));
            Side::BOTH.into_iter().any(|side| {
                let differs = |next: u32| stored[side].as_ref().is_none_or(|old| matters(next.wrapping_sub(old.next)));
                next.and_then(|next| next[side]).is_some_and(differs)
            })
        };
        let sessions = self.sessions.peers.sessions().filter(drifted).map(|session| session.id);
        let ids: Vec<SessionId> = sessions.take(if drift == Drift::Some { FEW } else { usize::MAX }).collect();
        if let Some(journal) = &mut self.sessions.pipeline.journal {
            journal.changed.extend(ids);
        }
    }

    /// Marks all that has changed in any way, down to the alerts' counts.
    pub fn note_all_unsaved(&mut self) {
        self.note_drift(Drift::All);
        self.count_traffic();
        self.sessions.pipeline.alerts.note_all_unsaved();
    }

    fn count_traffic(&mut self) {
        for session in self.sessions.peers.sessions() {
            self.sessions.pipeline.count_traffic(session);
        }
    }

    /// What was stored is gone, so everything is marked.
    pub fn start_afresh(&mut self) {
        let Sessions { peers, pipeline, .. } = &mut self.sessions;
        let changed = peers.sessions().map(|session| session.id).collect();
        pipeline.journal = Some(SessionJournal { changed, ..SessionJournal::default() });
        let (routes, tables) = pipeline.rib.journal_mut();
        routes.start_afresh(tables);
        pipeline.alerts.note_all_unsaved();
        pipeline.peerings.note_all_unsaved();
    }

    /// The routes that [`Self::take_unsaved`] leaves out. They are good only if nothing is unsaved, and nothing more is fed.
    pub fn clean_routes(&self) -> impl Iterator<Item = CleanRoutes> {
        let pipeline = &self.sessions.pipeline;
        let stored = pipeline.journal.iter().flat_map(|journal| &journal.stored);
        let tables = stored.flat_map(|(session, (_, checkpoints))| {
            AdjRibId::both(session).map(|id| (id, checkpoints[id.side].as_ref().map(|checkpoint| checkpoint.next)))
        });
        let mut writer = CleanRouteWriter::default();
        tables.filter_map(move |(id, next_seq)| writer.write(pipeline.rib.tables(), id, next_seq))
    }

    /// Whether something has changed that a crash would get wrong, and not only leave unknown.
    pub fn has_urgent_changes(&self) -> bool {
        self.sessions.pipeline.rib.journal().has_purged
    }

    pub fn has_unsaved(&self) -> bool {
        let pipeline = &self.sessions.pipeline;
        let sessions = pipeline
            .journal
            .as_ref()
            .is_some_and(|journal| !(journal.changed.is_empty() && journal.forgotten.is_empty()));
        sessions
            || pipeline.rib.journal().has_unsaved()
            || pipeline.alerts.has_unsaved()
            || pipeline.peerings.has_unsaved()
    }

    /// What has changed, with up to `limit` routes.
    pub fn take_unsaved(&mut self, limit: usize) -> Changes {
        let pipeline = &mut self.sessions.pipeline;
        let Some(journal) = &mut pipeline.journal else { return Changes::default() };
        let mut changed = std::mem::take(&mut journal.changed);
        let (routes, tables) = pipeline.rib.journal_mut();
        changed.append(&mut routes.take_sessions());
        let sessions = journal.forgotten.drain(..).map(|serial| (serial, None)).collect();
        let tables = routes.take_routes(tables, limit, &pipeline.policy);
        // A peering's counts are stored with the checkpoint that they reach to.
        for session in changed.iter().filter_map(|id| self.sessions.peers.get(*id)) {
            pipeline.count_traffic(session);
        }
        let mut changes = Changes {
            sessions,
            tables,
            alerts: pipeline.alerts.take_unsaved(&pipeline.rib, &pipeline.policy),
            peerings: pipeline.peerings.take_unsaved(),
        };
        for id in changed {
            let Some(session) = self.sessions.peers.get(id) else { continue };
            let serial = session.serial;
            let pipeline = &self.sessions.pipeline;
            let checkpoints = self.checkpoints(session);
            let record = self.is_worth_storing(session).then(|| SessionRecord {
                session: session.save(pipeline.clocks()),
                stored_at: pipeline.clocks().time,
                next_seqs: Sides::from_fn(|side| Some(checkpoints[side].as_ref()?.next)),
                framing: Sides::from_fn(|side| checkpoints[side].clone().map(|at| at.framing).unwrap_or_default()),
                tables: Sides(
                    AdjRibId::both(id).map(|table| SavedTable::of(pipeline.rib.tables(), table, &pipeline.policy)),
                ),
            });
            let Some(journal) = &mut self.sessions.pipeline.journal else { break };
            let was_stored = match &record {
                Some(_) => journal.stored.insert(id, (serial, checkpoints)),
                None => journal.stored.remove(id),
            };
            if record.is_some() || was_stored.is_some() {
                changes.sessions.push((serial, record));
            }
        }
        changes
    }
}
