//! The embedded database: one SQLite file in WAL mode, which several processes may share.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Assign, ToSql, ValueRef};
use rusqlite::{Connection, OpenFlags, TransactionBehavior, params_from_iter};

use super::db::{Access, Db, Durability, RowVisitor, Statements};
use super::value::{Row, Value, Values};
use crate::base::clock::millis;
use crate::base::files;
use crate::domain::BudgetId;
use crate::store::{Result, StoreError};

const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_READERS_MAX: usize = 4;
/// Rows are inserted this many at a time, since running a statement costs as much as storing a row.
const ROWS_PER_INSERT: usize = 32;
/// A fold that shares a core with a worker would hold up its calls for milliseconds, so it steps
/// aside this often. It does not when the batch shows a backlog, or has kept refills waiting.
const ROWS_PER_YIELD: usize = 3 * ROWS_PER_INSERT;
const YIELDING_ROWS_MAX: usize = 4096;
const YIELDING_TIME_MAX: Duration = Duration::from_millis(15);

pub struct Sqlite {
    path: PathBuf,
    readers: Mutex<Vec<Connection>>,
    /// Closes last, since only a writer can move the WAL into the file and remove it.
    writer: Mutex<Connection>,
}

pub fn path_in(dir: &Path) -> PathBuf {
    dir.join("tollgate.db")
}

impl Sqlite {
    pub fn open(dir: &Path) -> Result<Self> {
        files::create_folder(dir)?;
        let path = path_in(dir);
        let writer = connect(&path, OpenFlags::default())?;
        writer.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 4000;
             PRAGMA cache_size = -16384; PRAGMA temp_store = MEMORY;",
        )?;
        Ok(Self { path, readers: Mutex::default(), writer: Mutex::new(writer) })
    }

    /// Makes `backup` the database in `dir`, which must not have one.
    pub fn restore(backup: &Path, dir: &Path) -> Result<Self> {
        let source = connect(backup, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let verdict: String = source.query_row("PRAGMA integrity_check", [], |row| row.get(0))?;
        if verdict != "ok" || !(&source as &Db).counter("format").is_ok_and(|format| format > 0) {
            return Err(StoreError::Inconsistent("it is not an intact Tollgate backup".into()));
        }
        files::create_folder(dir)?;
        if fs::read_dir(dir)?.next().is_some() {
            let dir = dir.display();
            return Err(StoreError::Inconsistent(format!(
                "{dir} is not empty; move it aside first"
            )));
        }
        copy(&source, &path_in(dir))?;
        Self::open(dir)
    }

    pub fn back_up(&self, destination: &Path) -> Result<()> {
        copy(&self.reader()?, destination)
    }

    pub fn transact<T>(
        &self,
        access: Access<'_>,
        durability: Durability,
        work: impl FnOnce(&Db) -> Result<T>,
    ) -> Result<T> {
        if let Access::Read | Access::Snapshot = access {
            return self.read(work);
        }
        let mut db = self.writer.lock();
        if durability == Durability::Synced {
            db.execute_batch("PRAGMA synchronous = FULL")?;
        }
        let result = transact(&mut db, TransactionBehavior::Immediate, work);
        if durability == Durability::Synced {
            db.execute_batch("PRAGMA synchronous = NORMAL")?;
        }
        // A long run of batches must not starve a refill.
        MutexGuard::unlock_fair(db);
        result
    }

    fn read<T>(&self, work: impl FnOnce(&Db) -> Result<T>) -> Result<T> {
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
    db.set_prepared_statement_cache_capacity(128);
    let text = FunctionFlags::SQLITE_UTF8;
    db.create_scalar_function("least", 2, text, |it| Ok(it.get::<i64>(0)?.min(it.get(1)?)))?;
    db.create_scalar_function("greatest", 2, text, |it| Ok(it.get::<i64>(0)?.max(it.get(1)?)))?;
    db.create_scalar_function("now_ms", 0, text, |_| {
        Ok(UNIX_EPOCH.elapsed().map_or(0, millis) as i64)
    })?;
    // Every process that has seen an id is on this machine, and protects it by itself.
    db.create_scalar_function("account_floor", 0, text, |_| Ok(0))?;
    Ok(db)
}

fn transact<T>(
    db: &mut Connection,
    behavior: TransactionBehavior,
    work: impl FnOnce(&Db) -> Result<T>,
) -> Result<T> {
    let transaction = db.transaction_with_behavior(behavior)?;
    let value = work(&*transaction)?;
    transaction.commit()?;
    Ok(value)
}

/// The copy gets its name only once it is whole and on disk, and never replaces a file.
fn copy(source: &Connection, destination: &Path) -> Result<()> {
    let destination = std::path::absolute(destination)?;
    let folder = destination.parent().unwrap_or(Path::new("/"));
    let partial = tempfile::NamedTempFile::new_in(folder)?;
    source.execute("VACUUM INTO ?", [partial.path().to_string_lossy()])?;
    partial.as_file().sync_all()?;
    partial.persist_noclobber(&destination).map_err(|failed| failed.error)?;
    Ok(files::sync_folder(folder)?)
}

impl Statements for Connection {
    fn script(&self, sql: &str) -> Result<()> {
        Ok(self.execute_batch(sql)?)
    }

    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<usize> {
        Ok(self.prepare_cached(sql)?.execute(params_from_iter(params))?)
    }

    fn query(&self, sql: &str, params: &[Value<'_>], visit: RowVisitor<'_>) -> Result<()> {
        let mut statement = self.prepare_cached(sql)?;
        let columns = statement.column_count();
        let mut rows = statement.query(params_from_iter(params))?;
        while let Some(row) = rows.next()? {
            let values = (0..columns).map(|column| row.get_ref(column).map(decode));
            visit(&Row(&values.collect::<rusqlite::Result<Values<'_>>>()?))?;
        }
        Ok(())
    }

    fn execute_each(&self, sql: &str, sets: &[Values<'_>]) -> Result<()> {
        let mut statement = self.prepare_cached(sql)?;
        Ok(sets.iter().try_for_each(|set| statement.execute(params_from_iter(set)).map(drop))?)
    }

    fn insert_many(&self, table: &str, columns: &str, mut values: &[Value<'_>]) -> Result<()> {
        let width = columns.split(',').count();
        let row = format!("({})", vec!["?"; width].join(","));
        let (started, keeping_up) = (Instant::now(), values.len() < YIELDING_ROWS_MAX * width);
        for rows in [ROWS_PER_INSERT, 1] {
            // OR FAIL spares a statement journal; a failure rolls the whole transaction back anyway.
            let sql = format!(
                "INSERT OR FAIL INTO {table} ({columns}) VALUES {}",
                vec![&*row; rows].join(",")
            );
            let (mut statement, mut batches) =
                (self.prepare_cached(&sql)?, values.chunks_exact(rows * width));
            for (batch, count) in batches.by_ref().zip(1..) {
                statement.execute(params_from_iter(batch))?;
                let is_due = (count * rows) % ROWS_PER_YIELD == 0;
                if is_due && keeping_up && started.elapsed() < YIELDING_TIME_MAX {
                    std::thread::yield_now();
                }
            }
            values = batches.remainder();
        }
        Ok(())
    }

    /// The one writer has every lock already.
    fn lock(&self, _budgets: &[&BudgetId]) -> Result<()> {
        Ok(())
    }

    fn define(&self, schema: &str) -> Result<()> {
        self.script(schema)
    }
}

fn decode(value: ValueRef<'_>) -> Value<'_> {
    match value {
        ValueRef::Null | ValueRef::Real(_) => Value::Null,
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text)),
        ValueRef::Blob(bytes) => Value::Blob(bytes.into()),
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => slot.assign_null(),
            Self::Int(number) => slot.assign_int(*number),
            Self::Text(text) => slot.assign_transient_text(text),
            Self::Blob(bytes) => slot.assign_transient_blob(bytes),
        }
    }
}
