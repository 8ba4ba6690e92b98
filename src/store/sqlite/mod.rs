//! The embedded store: one SQLite file in WAL mode, which several processes may share.

mod books;
mod deductions;
mod fold;
mod idempotency;
mod notices;
mod registry;
mod reports;
mod retention;
mod vaults;

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ToSql, ValueRef};
use rusqlite::{Connection, OpenFlags, Params, Row, TransactionBehavior};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Result, StoreError};

/// A store's format is the number of these that it has had. A released one never changes.
const MIGRATIONS: &[&str] = &[include_str!("001_initial.sql")];
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_READERS_MAX: usize = 4;

pub struct SqliteStore {
    path: PathBuf,
    writer: Mutex<Connection>,
    readers: Mutex<Vec<Connection>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Commit {
    /// On disk before it returns.
    Synced,
    /// Survives the process but not a power cut: for what the journal can replay.
    Lazy,
}

impl SqliteStore {
    pub fn path_in(dir: &Path) -> PathBuf {
        dir.join("tollgate.db")
    }

    /// Creates the store if there is none, and migrates it to the current format.
    pub fn open(dir: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let path = Self::path_in(dir);
        let writer = connect(&path, OpenFlags::default())?;
        writer.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 4000;",
        )?;
        let store = Self { path, writer: Mutex::new(writer), readers: Mutex::default() };
        store.migrate()?;
        Ok(store)
    }

    /// Makes `backup` the store in `dir`, which must not have one.
    pub fn restore(backup: &Path, dir: &Path) -> Result<Self> {
        let source = connect(backup, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let verdict: String = source.query_row("PRAGMA integrity_check", [], |row| row.get(0))?;
        if verdict != "ok" || format_of(&source)? == 0 {
            return Err(StoreError::Inconsistent("it is not an intact Tollgate backup".into()));
        }
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        if fs::read_dir(dir)?.next().is_some() {
            let dir = dir.display();
            return Err(StoreError::Inconsistent(format!(
                "{dir} is not empty; move it aside first"
            )));
        }
        reports::copy(&source, &Self::path_in(dir))?;
        Self::open(dir)
    }

    fn migrate(&self) -> Result<()> {
        self.write(Commit::Synced, |db| {
            let (found, known) = (format_of(db)?, MIGRATIONS.len() as i64);
            if found > known {
                return Err(StoreError::NewerFormat { found, known });
            }
            MIGRATIONS.iter().skip(found as usize).try_for_each(|sql| db.execute_batch(sql))?;
            Ok(db.pragma_update(None, "user_version", known)?)
        })
    }

    fn write<T>(&self, commit: Commit, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let mut db = self.writer.lock();
        if commit == Commit::Synced {
            db.execute_batch("PRAGMA synchronous = FULL")?;
        }
        let result = transact(&mut db, TransactionBehavior::Immediate, work);
        if commit == Commit::Synced {
            db.execute_batch("PRAGMA synchronous = NORMAL")?;
        }
        // A long run of batches must not starve a checkout.
        MutexGuard::unlock_fair(db);
        result
    }

    /// Runs `work` on one snapshot, without holding up the writer.
    fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let idle = self.readers.lock().pop();
        let mut db = idle.map_or_else(|| self.reader(), Ok)?;
        let result = transact(&mut db, TransactionBehavior::Deferred, work);
        let mut readers = self.readers.lock();
        if readers.len() < IDLE_READERS_MAX {
            readers.push(db);
        }
        result
    }

    fn reader(&self) -> Result<Connection> {
        connect(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)
    }
}

fn connect(path: &Path, flags: OpenFlags) -> Result<Connection> {
    let db = Connection::open_with_flags(path, flags)?;
    db.busy_timeout(BUSY_TIMEOUT)?;
    db.set_prepared_statement_cache_capacity(64);
    Ok(db)
}

fn transact<T>(
    db: &mut Connection,
    behavior: TransactionBehavior,
    work: impl FnOnce(&Connection) -> Result<T>,
) -> Result<T> {
    let transaction = db.transaction_with_behavior(behavior)?;
    let value = work(&transaction)?;
    transaction.commit()?;
    Ok(value)
}

fn format_of(db: &Connection) -> Result<i64> {
    Ok(db.pragma_query_value(None, "user_version", |row| row.get(0))?)
}

/// Shorthand for running cached statements.
trait Statements {
    fn run(&self, sql: &str, params: impl Params) -> Result<usize>;
    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>>;

    fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.all(sql, params, map)?.into_iter().next())
    }

    /// The one number that a query gives, or zero if it gives no row or NULL.
    fn number(&self, sql: &str, params: impl Params) -> Result<i64> {
        Ok(self.first(sql, params, |row| row.get::<_, Option<i64>>(0))?.flatten().unwrap_or(0))
    }
}

impl Statements for Connection {
    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.prepare_cached(sql)?.execute(params)?)
    }

    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.prepare_cached(sql)?.query_map(params, map)?.collect::<rusqlite::Result<_>>()?)
    }
}

fn next_revision(db: &Connection) -> Result<i64> {
    db.number("UPDATE counters SET value = value + 1 WHERE name = 'revision' RETURNING value", [])
}

/// A column that holds JSON.
struct Json<T>(T);

impl<T: Serialize> ToSql for Json<T> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        let text = serde_json::to_string(&self.0);
        text.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?.to_sql(slot)
    }
}

impl<T: DeserializeOwned> FromSql for Json<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map(Self).map_err(FromSqlError::other)
    }
}
