//! The shared database: a small pool of PostgreSQL connections, and the locks of each access.

mod charset;
mod hosts;
mod session;
mod wire;

use std::time::Duration;

use hosts::Hosts;
use parking_lot::{Condvar, Mutex};
use session::Session;

use super::db::{Access, Db, Statements};
use crate::config::PostgresSettings;
use crate::store::{Result, StoreError};

const CONNECTIONS_MAX: usize = 4;
const POOL_WAIT_MAX: Duration = Duration::from_secs(5);
/// For one statement. A snapshot may be an audit of every entry.
const ANSWER_WAIT_MAX: Duration = Duration::from_secs(10);
const SNAPSHOT_WAIT_MAX: Duration = Duration::from_mins(10);

/// The server ends the transaction of a node that freezes in it, and so frees its locks. The rest
/// overrides a role's or a database's settings: a short timeout would fail a large fold for good,
/// and a commit that is not synced can be lost.
const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '5s';
    SET LOCAL idle_in_transaction_session_timeout = '2s'; SET LOCAL statement_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
const BEGIN_SNAPSHOT: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = '10min'";
/// The first number is "TOLL" in ASCII.
const LOCK_REGISTRY: &str = "SELECT pg_advisory_xact_lock(1414483020, 1)";
const LOCK_BOOKS: &str = "SELECT pg_advisory_xact_lock(1414483020, 2)";
const SHARE_BOOKS: &str = "SELECT pg_advisory_xact_lock_shared(1414483020, 2)";

pub struct Postgres {
    hosts: Hosts,
    pool: Mutex<Pool>,
    returned: Condvar,
}

#[derive(Default)]
struct Pool {
    idle: Vec<Session>,
    lent: usize,
}

impl Postgres {
    pub fn new(settings: &PostgresSettings) -> Self {
        Self { hosts: Hosts::new(settings), pool: Mutex::default(), returned: Condvar::new() }
    }

    pub fn transact<T>(
        &self,
        access: Access<'_>,
        work: impl FnOnce(&Db) -> Result<T>,
    ) -> Result<T> {
        let mut pooled = self.borrow()?;
        let session = match &mut pooled.session {
            Some(session) => session,
            none => none.insert(self.hosts.connect()?),
        };
        session.timeout = ANSWER_WAIT_MAX;
        session.is_in_transaction = !matches!(access, Access::Read);
        let begun = match access {
            Access::Read => return work(session),
            Access::Snapshot => {
                session.timeout = SNAPSHOT_WAIT_MAX;
                session.script(BEGIN_SNAPSHOT)
            }
            Access::Registry => session.script(&format!("{BEGIN_WRITE}; {LOCK_REGISTRY}")),
            Access::All => session.script(&format!("{BEGIN_WRITE}; {LOCK_REGISTRY}; {LOCK_BOOKS}")),
            Access::Budgets(budgets) => session
                .script(&format!("{BEGIN_WRITE}; {SHARE_BOOKS}"))
                .and_then(|()| session.lock(budgets)),
        };
        match begun.and_then(|()| work(session)) {
            Ok(value) => session
                .script("COMMIT")
                .map(|()| value)
                .map_err(|error| StoreError::Unconfirmed(error.into())),
            Err(error) => {
                if session.script("ROLLBACK").is_err() {
                    pooled.session = None;
                }
                Err(error)
            }
        }
    }

    fn borrow(&self) -> Result<PooledSession<'_>> {
        let mut pool = self.pool.lock();
        let is_empty = |pool: &mut Pool| pool.lent == CONNECTIONS_MAX;
        self.returned.wait_while_for(&mut pool, is_empty, POOL_WAIT_MAX);
        if is_empty(&mut pool) {
            return Err(StoreError::Postgres("every connection is busy".into()));
        }
        pool.lent += 1;
        pool.idle.retain(Session::is_usable);
        Ok(PooledSession { from: self, session: pool.idle.pop() })
    }
}

/// The right to one connection, which may not have been made yet.
struct PooledSession<'a> {
    from: &'a Postgres,
    session: Option<Session>,
}

impl Drop for PooledSession<'_> {
    fn drop(&mut self) {
        let mut pool = self.from.pool.lock();
        pool.lent -= 1;
        // After a panic its transaction may still be open.
        pool.idle
            .extend(self.session.take().filter(|it| it.is_usable() && !std::thread::panicking()));
        self.from.returned.notify_one();
    }
}
