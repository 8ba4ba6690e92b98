//! The store in SQL, written once for SQLite and PostgreSQL.

mod activity;
mod allowances;
mod books;
mod charge_entries;
mod corrections;
mod db;
mod debts;
mod deductions;
mod entries;
mod exchange;
mod idempotency;
mod identities;
mod key_use;
mod mcp;
mod notices;
mod outbox;
mod payments;
mod plan_audit;
mod plan_changes;
mod poster;
mod postgres;
mod posting;
mod registry;
mod reports;
mod retention;
mod reversals;
mod rewinds;
mod sign_ins;
mod sqlite;
mod staging;
mod transfer;
mod turns;
mod usage;
mod value;
mod vaults;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicI64;
use std::time::Duration;

use db::{Access, Db, Durability};
use postgres::Postgres;
use rewinds::{Witness, next_revision};
use sqlite::Sqlite;
pub use sqlite::path_in as sqlite_path;
use value::{Json, Row, Word};

use super::{Result, StoreError};
use crate::base::clock::Timestamp;
use crate::config::PostgresSettings;

/// A store's format is the number of these that it has had. A released one never changes.
const MIGRATIONS: &[&str] = &[
    include_str!("001_initial.sql"),
    include_str!("002_debts_and_refunds.sql"),
    include_str!("003_staged_charges.sql"),
    include_str!("004_mcp.sql"),
    include_str!("005_portal.sql"),
    include_str!("006_rewinds_and_free_cuts.sql"),
    include_str!("007_plans.sql"),
    include_str!("008_mcp_marks.sql"),
];
const COUNTERS: &str = "CREATE TABLE IF NOT EXISTS counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) STRICT, WITHOUT ROWID";

pub struct SqlStore {
    database: Database,
    /// The folder that holds this store's journals.
    pub home: PathBuf,
    /// Only where other machines use the store too.
    lease: Option<Duration>,
    last_posted_shard: AtomicI64,
    noted_keys: key_use::NotedKeys,
    witness: Witness,
}

enum Database {
    Sqlite(Box<Sqlite>),
    Postgres(Box<Postgres>),
}

impl SqlStore {
    /// Creates the store if there is none, and migrates it to the current format.
    pub fn open(dir: &Path, shared: Option<&PostgresSettings>) -> Result<Self> {
        match shared {
            None => Self::embedded(Sqlite::open(dir)?, dir),
            Some(settings @ PostgresSettings { lease, .. }) => {
                let database = Database::Postgres(Postgres::new(settings).into());
                // A folder of its own, so that no journal is ever folded into the wrong store.
                Self::migrated(database, dir.join("cluster"), Some(*lease))
            }
        }
    }

    /// Makes `backup` the embedded store in `dir`, which must not have one.
    pub fn restore(backup: &Path, dir: &Path) -> Result<Self> {
        Self::embedded(Sqlite::restore(backup, dir)?, dir)
    }

    /// Writes a consistent copy to a new file.
    pub fn back_up(&self, destination: &Path) -> Result<()> {
        match &self.database {
            Database::Sqlite(sqlite) => sqlite.back_up(destination),
            Database::Postgres(_) => Err(StoreError::Postgres("use pg_dump".into())),
        }
    }

    fn embedded(sqlite: Sqlite, dir: &Path) -> Result<Self> {
        Self::migrated(Database::Sqlite(sqlite.into()), dir.into(), None)
    }

    fn migrated(database: Database, home: PathBuf, lease: Option<Duration>) -> Result<Self> {
        let (last_posted_shard, noted_keys) = Default::default();
        let witness = Witness::open(&home);
        let store = Self { database, home, lease, last_posted_shard, noted_keys, witness };
        let known = MIGRATIONS.len() as i64;
        // A node that joins must not hold up the others.
        if store.read(|db| db.counter("format")).is_ok_and(|found| found == known) {
            return Ok(store);
        }
        store.transact(Access::All, Durability::Synced, |db| {
            db.define(COUNTERS)?;
            let found = db.counter("format")?;
            if found > known {
                return Err(StoreError::NewerFormat { found, known });
            }
            MIGRATIONS.iter().skip(found as usize).try_for_each(|sql| db.define(sql))?;
            db.set_counter("format", known)
        })?;
        Ok(store)
    }

    fn transact<T>(
        &self,
        access: Access<'_>,
        durability: Durability,
        work: impl FnOnce(&Db) -> Result<T>,
    ) -> Result<T> {
        let work = |db: &Db| {
            // Such a write can come between a rewind and the poll that would notice it.
            if let Access::Registry = access {
                self.witness.protect_ids(db)?;
            }
            work(db)
        };
        match &self.database {
            Database::Sqlite(sqlite) => sqlite.transact(access, durability, work),
            Database::Postgres(postgres) => postgres.transact(access, work),
        }
    }

    fn snapshot<T>(&self, work: impl FnOnce(&Db) -> Result<T>) -> Result<T> {
        self.transact(Access::Snapshot, Durability::Lazy, work)
    }

    fn read<T>(&self, work: impl FnOnce(&Db) -> Result<T>) -> Result<T> {
        self.transact(Access::Read, Durability::Lazy, work)
    }

    /// Runs a job, unless some process has finished it within `rest`: a hundred nodes then lock the
    /// store no more often than one. `work` and this both return whether more is left to do.
    fn paced(
        &self,
        job: &str,
        rest: Duration,
        now: Timestamp,
        work: impl FnOnce(&Db) -> Result<bool>,
    ) -> Result<bool> {
        let finished = Timestamp(self.read(|db| db.counter(job))?);
        if (now.before(rest)..now.after(rest)).contains(&finished) {
            return Ok(false);
        }
        self.transact(Access::All, Durability::Lazy, |db| {
            let more = work(db)?;
            (!more).then(|| db.set_counter(job, now.0)).transpose().map(|_| more)
        })
    }
}
