//! What a database must offer for the store's SQL to run on it.
//!
//! That SQL is the part that SQLite and PostgreSQL share, with `?` or `?1` for parameters and four
//! functions that both are given: `least`, `greatest`, `now_ms` and `account_floor`.

use std::time::Duration;

use super::value::{Params, Row, Value, Values};
use crate::base::clock::Timestamp;
use crate::domain::BudgetId;
use crate::errors::{Failure, Reason};
use crate::store::Result;

pub type Db<'a> = dyn Statements + 'a;
pub type RowVisitor<'a> = &'a mut dyn FnMut(&Row<'_>) -> Result<()>;

/// What a transaction needs. SQLite has one writer at a time, so there every write has [`Self::All`].
#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// Reads that need not agree with each other.
    Read,
    /// Reads of one moment.
    Snapshot,
    /// Accounts, keys and credits, whose changes must commit in the order of their revisions.
    Registry,
    /// These budgets with their allowances and charges, and what [`Self::ROWS`] covers.
    Budgets(&'a [&'a BudgetId]),
    /// No other write runs meanwhile.
    All,
}

impl Access<'_> {
    /// Changes that take one statement, and so need no lock beyond their own row's.
    pub const ROWS: Self = Self::Budgets(&[]);
}

/// PostgreSQL syncs every commit, since a lost refill could be granted to another node again.
#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    /// On disk before it returns.
    Synced,
    /// Survives the process but not a power cut: for what the journal can replay.
    Lazy,
}

pub trait Statements {
    /// Runs statements that have no parameters.
    fn script(&self, sql: &str) -> Result<()>;
    /// Returns how many rows it changed.
    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<usize>;
    fn query(&self, sql: &str, params: &[Value<'_>], visit: RowVisitor<'_>) -> Result<()>;
    /// Runs one statement with each set of parameters, in order.
    fn execute_each(&self, sql: &str, sets: &[Values<'_>]) -> Result<()>;
    /// `values` holds row after row of the comma-separated `columns`.
    fn insert_many(&self, table: &str, columns: &str, values: &[Value<'_>]) -> Result<()>;
    /// Takes what [`Access::Budgets`] would have, for a transaction that began with none of them.
    fn lock(&self, budgets: &[&BudgetId]) -> Result<()>;
    /// Runs a migration, which is written for SQLite.
    fn define(&self, schema: &str) -> Result<()>;
}

impl Db<'_> {
    pub fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.execute(sql, &params.values())
    }

    pub fn run_each(&self, sql: &str, sets: &[impl Params]) -> Result<()> {
        if sets.is_empty() {
            return Ok(());
        }
        self.execute_each(sql, &sets.iter().map(Params::values).collect::<Vec<_>>())
    }

    /// Runs `sql` over all of `rows`, with `{rows}` standing for a list of `(placeholders)`.
    pub fn run_rows(&self, sql: &str, placeholders: &str, rows: &[impl Params]) -> Result<()> {
        in_groups(sql, placeholders, rows, |sql, sets| self.execute_each(sql, sets))
    }

    /// The same for a query.
    pub fn each_of_rows(
        &self,
        sql: &str,
        placeholders: &str,
        rows: &[impl Params],
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        in_groups(sql, placeholders, rows, |sql, sets| {
            sets.iter().try_for_each(|set| self.query(sql, set, &mut visit))
        })
    }

    pub fn each(
        &self,
        sql: &str,
        params: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.query(sql, &params.values(), &mut visit)
    }

    pub fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        mut map: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.each(sql, params, |row| map(row).map(|mapped| all.push(mapped)))?;
        Ok(all)
    }

    /// For a query that gives one row at most.
    pub fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        mut map: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.each(sql, params, |row| map(row).map(|mapped| found = Some(mapped)))?;
        Ok(found)
    }

    /// The one number that a query gives, or zero if it gives no row or NULL.
    pub fn number(&self, sql: &str, params: impl Params) -> Result<i64> {
        Ok(self.first(sql, params, |row| row.get::<Option<i64>>(0))?.flatten().unwrap_or(0))
    }

    /// Refuses with `reason` if a sliding `window` is full. `sql` gives the time of the event that must
    /// leave the window first, if there are enough.
    pub fn check_window(
        &self,
        sql: &str,
        params: impl Params,
        (window, now): (Duration, Timestamp),
        reason: Reason,
    ) -> Result<()> {
        match self.first(sql, params, |row| row.get(0).map(Timestamp))? {
            Some(oldest) => {
                Err(Failure::from(reason).retry_after(now.until(oldest.after(window))).into())
            }
            None => Ok(()),
        }
    }

    pub fn counter(&self, name: &str) -> Result<i64> {
        self.number("SELECT value FROM counters WHERE name = ?", [name])
    }

    pub fn set_counter(&self, name: &str, value: i64) -> Result<()> {
        let sql =
            "INSERT INTO counters VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
        self.run(sql, (name, value)).map(drop)
    }
}

/// A statement costs more than a row, so each takes several. With only three sizes, all stay prepared.
fn in_groups(
    sql: &str,
    placeholders: &str,
    mut rows: &[impl Params],
    mut run: impl FnMut(&str, &[Values<'_>]) -> Result<()>,
) -> Result<()> {
    for size in [32, 4, 1] {
        let groups = rows.chunks_exact(size);
        rows = groups.remainder();
        let sets: Vec<_> = groups.map(|it| it.iter().flat_map(Params::values).collect()).collect();
        if !sets.is_empty() {
            run(&sql.replace("{rows}", &vec![format!("({placeholders})"); size].join(",")), &sets)?;
        }
    }
    Ok(())
}
