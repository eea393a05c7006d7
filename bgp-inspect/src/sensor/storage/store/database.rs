//! The state file: a SQLite database. Each record is JSON, but for the routes, of which there may be millions.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bgp_inspect_engine::alerts::MAX_RESOLVED;
use bgp_inspect_engine::engine::peerings::PeeringChanges;
use bgp_inspect_engine::engine::saved::Snapshot;
use bgp_inspect_engine::rib::{SavedRoute, StoredRoute, TableChanges};
use bgp_inspect_wire::{AttributeSet, Block, Family, Prefix, Reader, Route};
use foldhash::HashMap;
use rusqlite::types::{FromSql, Null};
use rusqlite::{Connection, ErrorCode, ToSql, Transaction, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::contents::{Batch, Stored, set_aside, too_new};

/// A change to the tables, or to any type that is stored in them, needs a new version, a migration from each older
/// one, and a file of that version among the test fixtures.
const VERSION: u32 = 4;
const NAME: &str = "state.db";
const TABLES: [&str; 5] = ["sessions", "attributes", "routes", "alerts", "pages"];
const SCHEMA: &str = "
    CREATE TABLE sessions (key INTEGER PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE attributes (key INTEGER PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE routes (
        adj_rib INTEGER NOT NULL, nlri BLOB NOT NULL, attributes INTEGER NOT NULL, rules TEXT NOT NULL,
        PRIMARY KEY (adj_rib, nlri)
    ) WITHOUT ROWID;
    CREATE TABLE alerts (key TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE pages (key TEXT PRIMARY KEY, record TEXT NOT NULL);";
/// What version 3 adds to those tables. It also has keyed routes, and a field for them in findings and alerts.
/// Version 4 has the same tables, with optional fields and further values for what BMP reports.
const HISTORY_SCHEMA: &str = "
    CREATE TABLE peerings (key TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE events (key INTEGER PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE past_alerts (key INTEGER PRIMARY KEY, record TEXT NOT NULL);";
/// The exclusive lock keeps a second sensor out, and spares the log its shared-memory file.
const SETTINGS: &str = "
    PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA journal_size_limit = 4194304; PRAGMA temp_store = MEMORY;";
/// Unused attributes are not looked for until this many routes have changed, nor until half of them have.
const MIN_CHURN: usize = 10_000;

/// A route's family, and then its NLRI with a path id. A keyed route has its hash in place of the NLRI.
fn encode(route: Route) -> Vec<u8> {
    let Family { afi, safi } = route.prefix.family;
    let mut bytes = [&afi.to_be_bytes()[..], &[safi]].concat();
    route.write(true, &mut bytes);
    if let Some(hash) = route.prefix.key_hash() {
        bytes.extend(route.path_id.to_be_bytes().into_iter().chain(hash.to_be_bytes()));
    }
    bytes
}

fn decode(bytes: &[u8]) -> Option<Route> {
    let mut bytes = Reader(bytes);
    let family = Family::read(&mut bytes)?;
    if family.is_keyed() {
        return Some(Route {
            path_id: bytes.u32()?,
            prefix: Prefix::keyed(family, u128::from_be_bytes(bytes.array()?)),
        });
    }
    Block { add_path: true, ..Block::new(family, bytes.0, false) }.routes().next()
}

fn records<K: FromSql, T: DeserializeOwned>(connection: &Connection, table: &str) -> Result<Vec<(K, T)>> {
    let mut statement = connection.prepare(&format!("SELECT key, record FROM {table}"))?;
    statement.query_and_then([], |row| Ok((row.get(0)?, serde_json::from_str(row.get_ref(1)?.as_str()?)?)))?.collect()
}

fn values<T: DeserializeOwned>(connection: &Connection, table: &str) -> Result<Vec<T>> {
    Ok(records::<rusqlite::types::Value, T>(connection, table)?.into_iter().map(|(_, record)| record).collect())
}

fn put(transaction: &Transaction<'_>, table: &str, key: &dyn ToSql, record: Option<&impl Serialize>) -> Result<()> {
    match record.map(serde_json::to_string).transpose()? {
        Some(record) => {
            transaction.prepare_cached(&format!("REPLACE INTO {table} VALUES (?, ?)"))?.execute(params![key, record])
        }
        None => transaction.prepare_cached(&format!("DELETE FROM {table} WHERE key = ?"))?.execute([key]),
    }?;
    Ok(())
}

/// Returns how many routes were changed.
fn put_routes(transaction: &Transaction<'_>, changes: &TableChanges) -> Result<usize> {
    let mut changed = changes.routes.len();
    for table in &changes.emptied {
        changed +=
            transaction.prepare_cached("DELETE FROM routes WHERE adj_rib = ?")?.execute([table.cast_signed()])?;
    }
    let mut insert_attributes = transaction.prepare_cached("INSERT INTO attributes (record) VALUES (?)")?;
    let mut insert = transaction.prepare_cached("REPLACE INTO routes VALUES (?, ?, ?, ?)")?;
    let mut delete = transaction.prepare_cached("DELETE FROM routes WHERE adj_rib = ? AND nlri = ?")?;
    let mut keys: HashMap<&AttributeSet, i64> = HashMap::default();
    for StoredRoute { table, route, saved } in &changes.routes {
        let Some(SavedRoute { attributes, carried }) = saved else {
            delete.execute(params![table.cast_signed(), encode(*route)])?;
            continue;
        };
        let known = keys.get(attributes).copied();
        let key =
            known.map_or_else(|| anyhow::Ok(insert_attributes.insert([serde_json::to_string(attributes)?])?), Ok)?;
        keys.insert(attributes, key);
        insert.execute(params![table.cast_signed(), encode(*route), key, carried])?;
    }
    Ok(changed)
}

fn version(connection: &Connection) -> rusqlite::Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn read(connection: &Connection) -> Result<Stored> {
    let attributes: HashMap<i64, AttributeSet> = records(connection, "attributes")?.into_iter().collect();
    let sessions =
        records::<i64, _>(connection, "sessions")?.into_iter().map(|(serial, record)| (serial.cast_unsigned(), record));
    let alerts = values(connection, "alerts")?;
    let mut snapshot = Snapshot { sessions: sessions.collect(), alerts, ..Snapshot::default() };
    let mut statement = connection.prepare("SELECT adj_rib, nlri, attributes, rules FROM routes")?;
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        let route = decode(row.get_ref(1)?.as_blob()?).context("a route is malformed")?;
        let attributes = attributes.get(&row.get(2)?).context("a route has no attributes")?.clone();
        let table = row.get::<_, i64>(0)?.cast_unsigned();
        snapshot.routes.entry(table).or_default().push((route, SavedRoute { attributes, carried: row.get(3)? }));
    }
    let pages = values(connection, "pages")?;
    let mut past_alerts = Vec::new();
    if version(connection)? >= 3 {
        snapshot.peerings = values(connection, "peerings")?;
        snapshot.events = values(connection, "events")?;
        past_alerts = values(connection, "past_alerts")?;
    }
    Ok(Stored { snapshot, pages, past_alerts })
}

pub struct Database {
    path: PathBuf,
    /// The file is made by the first write, so that a full disk does not stop a start.
    connection: Option<Connection>,
    configured: bool,
    /// The routes that have changed since unused attributes were last deleted, and how many there were then.
    churn: usize,
    routes: usize,
}

impl Database {
    pub fn open(directory: &Path) -> Result<(Self, Stored)> {
        let mut database =
            Self { path: directory.join(NAME), connection: None, configured: false, churn: 0, routes: 0 };
        if !database.path.exists() {
            return Ok((database, Stored::default()));
        }
        let path = database.path.clone();
        let found = database.connect().and_then(|connection| match version(connection)? {
            0 => Ok(Ok(Stored::default())),
            2..=VERSION => read(connection).map(Ok),
            newer => Ok(Err(newer)),
        });
        let error = match found {
            Ok(Ok(stored)) => {
                database.routes = stored.snapshot.routes.values().map(Vec::len).sum();
                database.churn = database.routes / 2;
                return Ok((database, stored));
            }
            Ok(Err(newer)) => return Err(too_new(&path, newer.into())),
            Err(error) => error,
        };
        match error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code) {
            Some(ErrorCode::DatabaseBusy) => {
                bail!("{} is in use: give each sensor its own --state-dir", path.display())
            }
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
                if !error.is::<std::io::Error>() =>
            {
                database.connection = None;
                set_aside(&path, &error)?;
                // A log that is left behind would be played into the new file.
                let _ =
                    fs::rename(directory.join(format!("{NAME}-wal")), directory.join(format!("{NAME}.damaged-wal")));
                Ok((database, Stored::default()))
            }
            _ => Err(error.context(format!("cannot read {}", path.display()))),
        }
    }

    fn connect(&mut self) -> Result<&mut Connection> {
        if self.connection.is_none() {
            File::options().append(true).create(true).mode(0o600).open(&self.path)?;
            let connection = Connection::open(&self.path)?;
            connection.busy_timeout(Duration::from_secs(1))?;
            connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
            self.connection = Some(connection);
        }
        self.connection.as_mut().ok_or_else(|| anyhow!("it is not open"))
    }

    pub fn write(&mut self, batch: &Batch) -> Result<()> {
        self.commit(batch, false)
    }

    /// Stores a batch in the place of all that is there.
    pub fn replace(&mut self, batch: &Batch) -> Result<()> {
        self.commit(batch, true)
    }

    fn commit(&mut self, Batch { changes, pages, past_alerts }: &Batch, afresh: bool) -> Result<()> {
        if !self.configured {
            self.connect()?.execute_batch(SETTINGS)?;
            self.configured = true;
        }
        let mut churn = self.churn;
        let mut routes = self.routes;
        let transaction = self.connect()?.transaction()?;
        if version(&transaction)? == 0 {
            transaction.execute_batch(SCHEMA)?;
        }
        if version(&transaction)? < 3 {
            transaction.execute_batch(HISTORY_SCHEMA)?;
        }
        if version(&transaction)? < VERSION {
            transaction.pragma_update(None, "user_version", VERSION)?;
        }
        for table in TABLES.iter().filter(|_| afresh) {
            transaction.execute(&format!("DELETE FROM {table}"), [])?;
        }
        changes
            .sessions
            .iter()
            .try_for_each(|(serial, record)| put(&transaction, "sessions", &serial.cast_signed(), record.as_ref()))?;
        changes.alerts.iter().try_for_each(|(name, alert)| put(&transaction, "alerts", name, alert.as_ref()))?;
        pages.iter().try_for_each(|(identity, paged)| put(&transaction, "pages", identity, paged.as_ref()))?;
        let PeeringChanges { peerings, events } = &changes.peerings;
        peerings.iter().try_for_each(|(name, peering)| put(&transaction, "peerings", name, peering.as_ref()))?;
        events.iter().try_for_each(|(id, event)| put(&transaction, "events", &id.cast_signed(), event.as_ref()))?;
        for alert in past_alerts {
            put(&transaction, "past_alerts", &Null, Some(alert))?;
            let oldest = transaction.last_insert_rowid() - MAX_RESOLVED as i64;
            transaction.prepare_cached("DELETE FROM past_alerts WHERE key <= ?")?.execute([oldest])?;
        }
        churn += put_routes(&transaction, &changes.tables)?;
        if churn > MIN_CHURN.max(routes / 2) {
            transaction.execute("DELETE FROM attributes WHERE key NOT IN (SELECT attributes FROM routes)", [])?;
            transaction.prepare("PRAGMA incremental_vacuum")?.query_map([], |_| Ok(()))?.collect::<Result<(), _>>()?;
            routes = transaction.query_row("SELECT count(*) FROM routes", [], |row| row.get::<_, i64>(0))? as usize;
            churn = 0;
        }
        transaction.commit()?;
        self.churn = churn;
        self.routes = routes;
        Ok(())
    }
}
