//! The state file: a SQLite database. Each record is JSON, but for the routes, of which there may be millions.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use bgp_inspect_engine::alerts::MAX_RESOLVED;
use bgp_inspect_engine::engine::peerings::PeeringChanges;
use bgp_inspect_engine::rib::{SavedRoute, StoredRoute, TableChanges, write_route};
use bgp_inspect_wire::{AttributeSet, Route};
use foldhash::HashMap;
use rusqlite::types::Null;
use rusqlite::{Connection, ErrorCode, ToSql, Transaction, params};
use serde::Serialize;

use super::contents::{Batch, Stored, set_aside, too_new};
use super::salvage;

/// A change to the tables, or to any type that is stored in them, needs a new version, a migration from each older
/// one, and a file of that version among the test fixtures.
const VERSION: u32 = 5;
const NAME: &str = "state.db";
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
/// Later versions have the same tables, with optional fields and further values.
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

fn version(connection: &Connection) -> rusqlite::Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn encode(route: Route) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_route(route, &mut bytes);
    bytes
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

pub struct Database {
    path: PathBuf,
    /// The file is made by the first write, so that a full disk does not stop a start.
    connection: Option<Connection>,
    /// The sizes of the file and its log after the last write.
    sizes: [u64; 2],
    /// Once it has been written to, the inodes of the file and its log.
    written: Option<[Option<u64>; 2]>,
    /// The routes that have changed since unused attributes were last deleted, and how many there were then.
    churn: usize,
    routes: usize,
}

fn code_of(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code)
}

/// Whether an error is in the file itself, so that trying again cannot help.
pub fn is_damage(error: &anyhow::Error) -> bool {
    !error.is::<std::io::Error>()
        && matches!(
            code_of(error),
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
        )
}

impl Database {
    fn at(path: PathBuf) -> Self {
        Self { path, connection: None, sizes: [0; 2], written: None, churn: 0, routes: 0 }
    }

    /// Also returns whether the file was damaged. It has then been set aside, and all that it held is to be stored again.
    pub fn open(directory: &Path) -> Result<(Self, Stored, bool)> {
        let path = directory.join(NAME);
        let mut database = Self::at(path.clone());
        if !path.exists() {
            return Ok((database, Stored::default(), false));
        }
        let (stored, trouble) = match database.connect().and_then(|connection| Ok((version(connection)?, connection))) {
            Ok((0, _)) => (Stored::default(), None),
            Ok((version @ 2..=VERSION, connection)) => salvage::read(connection, version),
            Ok((newer, _)) => return Err(too_new(&path, newer.into())),
            Err(error) => (Stored::default(), Some(error)),
        };
        database.routes = stored.snapshot.routes.values().map(Vec::len).sum();
        database.churn = database.routes / 2;
        match trouble {
            None => Ok((database, stored, false)),
            Some(error) if is_damage(&error) => database.discard(Some(&error)).map(|()| (database, stored, true)),
            Some(error) if code_of(&error) == Some(ErrorCode::DatabaseBusy) => {
                bail!("{} is in use: give each sensor its own --state-dir", path.display())
            }
            Some(error) => Err(error.context(format!("cannot read {}", path.display()))),
        }
    }

    fn files(&self) -> [PathBuf; 2] {
        [self.path.clone(), self.path.with_file_name(format!("{NAME}-wal"))]
    }

    fn measure(&self) -> [u64; 2] {
        self.files().map(|path| path.metadata().map_or(0, |file| file.len()))
    }

    fn inodes(&self) -> [Option<u64>; 2] {
        self.files().map(|path| path.metadata().ok().map(|metadata| metadata.ino()))
    }

    /// Whether the file or its log has been deleted, replaced or cut short, so that writes would go nowhere.
    pub fn is_gone(&self) -> bool {
        self.written.is_some_and(|inodes| {
            inodes != self.inodes() || self.measure().iter().zip(self.sizes).any(|(now, before)| *now < before)
        })
    }

    /// Lets go of the file, so that the next write makes a new one. A file with `damage` is kept under another name.
    pub fn discard(&mut self, damage: Option<&anyhow::Error>) -> Result<()> {
        *self = Self::at(self.path.clone());
        let [file, log] = self.files();
        // A log that is left behind would be played into the new file.
        if let Some(damage) = damage.filter(|_| file.exists()) {
            set_aside(&file, damage)?;
            let _ = fs::rename(&log, file.with_added_extension("damaged-wal"));
        }
        [file, log].iter().filter(|path| path.exists()).try_for_each(fs::remove_file)?;
        Ok(())
    }

    fn connect(&mut self) -> Result<&mut Connection> {
        if self.connection.is_none() {
            self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
            File::options().append(true).create(true).mode(0o600).open(&self.path)?;
            let connection = Connection::open(&self.path)?;
            connection.busy_timeout(Duration::from_secs(1))?;
            connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
            self.connection = Some(connection);
        }
        self.connection.as_mut().ok_or_else(|| anyhow!("it is not open"))
    }

    pub fn write(&mut self, Batch { changes, pages, past_alerts, .. }: &Batch) -> Result<()> {
        if self.written.is_none() {
            self.connect()?.execute_batch(SETTINGS)?;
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
        self.sizes = self.measure();
        self.written = self.written.or(Some(self.inodes()));
        self.churn = churn;
        self.routes = routes;
        Ok(())
    }
}
