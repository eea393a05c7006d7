//! Reads the state file, and of a damaged one as much as can be read.

use std::net::IpAddr;

use anyhow::{Context, Error, Result, ensure};
use bgp_inspect_engine::alerts::SavedAlert;
use bgp_inspect_engine::engine::saved::{SessionRecord, Snapshot};
use bgp_inspect_engine::rib::{SavedRoute, read_route};
use bgp_inspect_wire::{AttributeSet, Reader};
use foldhash::HashMap;
use rusqlite::types::{FromSql, Value};
use rusqlite::{Connection, Row};
use serde::de::DeserializeOwned;

use super::contents::Stored;

struct Salvage<'a> {
    connection: &'a Connection,
    /// The first thing that went wrong.
    trouble: Option<Error>,
}

impl Salvage<'_> {
    /// Hands on each row that can be reached, and returns whether all were taken.
    fn rows(&mut self, query: &str, mut take: impl FnMut(&Row<'_>) -> Result<()>) -> bool {
        let mut refused = None;
        let reached = self.connection.prepare(query).and_then(|mut statement| {
            let mut rows = statement.query([])?;
            while let Some(row) = rows.next()? {
                refused = refused.take().or(take(row).err());
            }
            Ok(())
        });
        let trouble = reached.err().map(Error::from).or(refused);
        let is_whole = trouble.is_none();
        self.trouble = self.trouble.take().or(trouble);
        is_whole
    }

    fn records<K: FromSql, T: DeserializeOwned>(&mut self, table: &str) -> Vec<(K, T)> {
        let mut records = Vec::new();
        self.rows(&format!("SELECT key, record FROM {table}"), |row| {
            records.push((row.get(0)?, serde_json::from_str(row.get_ref(1)?.as_str()?)?));
            Ok(())
        });
        records
    }

    fn values<T: DeserializeOwned>(&mut self, table: &str) -> Vec<T> {
        self.records::<Value, T>(table).into_iter().map(|(_, record)| record).collect()
    }

    fn routes(&mut self, snapshot: &mut Snapshot) {
        let attributes: HashMap<i64, AttributeSet> = self.records("attributes").into_iter().collect();
        let is_whole = self.rows("SELECT adj_rib, nlri, attributes, rules FROM routes", |row| {
            let route = read_route(&mut Reader(row.get_ref(1)?.as_blob()?)).context("a route is malformed")?;
            let attributes = attributes.get(&row.get(2)?).context("a route has no attributes")?.clone();
            let table = row.get::<_, i64>(0)?.cast_unsigned();
            snapshot.routes.entry(table).or_default().push((route, SavedRoute { attributes, carried: row.get(3)? }));
            Ok(())
        });
        if !is_whole {
            for table in snapshot.sessions.iter_mut().flat_map(|(_, record)| record.tables.0.iter_mut().flatten()) {
                table.judged_under = None;
                table.seen = None;
            }
            snapshot
                .alerts
                .iter()
                .filter(|saved| saved.alert.prefixes != 0)
                .for_each(|saved| hold(saved, &mut snapshot.sessions));
        }
    }
}

/// An alert's routes may be lost, so it stands until a refresh or the end of its session.
fn hold(SavedAlert { peering, alert, .. }: &SavedAlert, sessions: &mut [(u64, SessionRecord)]) {
    for (_, record) in sessions {
        let facts = &record.session.facts;
        let [first, second] = facts.speakers.0.each_ref().map(|speaker| speaker.address);
        let is_it = |ends: &[IpAddr; 2]| *ends == [peering.src, peering.dst] && facts.zone == peering.zone;
        for (table, _) in
            record.tables.0.iter_mut().zip([[first, second], [second, first]]).filter(|(_, ends)| is_it(ends))
        {
            if let Some(table) = table {
                table.untraced.extend(super::version1::untraced(alert, &[]));
            }
        }
    }
}

/// Returns what was read, and why that is not all or the file cannot be written to.
pub fn read(connection: &Connection, version: u32) -> (Stored, Option<Error>) {
    let mut file = Salvage { connection, trouble: None };
    let mut stored = Stored { pages: file.values("pages"), ..Stored::default() };
    let snapshot = &mut stored.snapshot;
    let sessions = file.records::<i64, _>("sessions").into_iter();
    snapshot.sessions = sessions.map(|(serial, record)| (serial.cast_unsigned(), record)).collect();
    snapshot.alerts = file.values("alerts");
    file.routes(snapshot);
    if version >= 3 {
        snapshot.peerings = file.values("peerings");
        snapshot.events = file.values("events");
        stored.past_alerts = file.values("past_alerts");
    }
    // Reading touches neither the indexes nor the free pages.
    file.rows("PRAGMA quick_check(1)", |row| {
        let verdict: String = row.get(0)?;
        ensure!(verdict == "ok", "{}", verdict.lines().last().unwrap_or_default());
        Ok(())
    });
    stored.snapshot.is_partial = file.trouble.is_some();
    (stored, file.trouble)
}
