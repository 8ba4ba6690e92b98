//! Holders, their epochs, and their allowances.

use std::time::Duration;

use super::poster::Poster;
use super::{Access, Db, Durability, Json, Row, SqlStore, debts, exchange, staging};
use crate::base::clock::{Timestamp, millis};
use crate::domain::{Draw, Epoch};
use crate::store::{AllowanceRequest, Allowances, Grant, Holder, Result, StoreError};

impl Allowances for SqlStore {
    fn lease(&self) -> Option<Duration> {
        self.lease
    }

    fn register(&self, holder: Holder, epoch: Epoch, now: Timestamp) -> Result<()> {
        // A node that joins has nothing to free, and must not hold up the others.
        let access = if epoch == 0 { Access::ROWS } else { Access::All };
        self.witness.forget_writes(holder);
        self.transact_as(holder, access, Durability::Synced, |db, poster| {
            staging::post_holder(db, poster, holder)?;
            let sql = "INSERT INTO holders (id, term, seen_at) VALUES (?1, ?2, now_ms())
                ON CONFLICT (id) DO UPDATE SET term = ?2, seen_at = now_ms()";
            db.run(sql, (holder.0, epoch))?;
            free_allowances(db, holder, now)
        })
    }

    fn heartbeat(&self, holder: Holder, epoch: Epoch) -> Result<bool> {
        let sql = "UPDATE holders SET seen_at = now_ms() WHERE id = ? AND term = ?";
        self.transact_as(holder, Access::ROWS, Durability::Lazy, |db, _| {
            Ok(db.run(sql, (holder.0, epoch))? > 0)
        })
    }

    fn local_holders(&self) -> Result<Vec<Holder>> {
        if self.lease.is_some() {
            return Ok(Vec::new());
        }
        self.read(|db| db.all("SELECT id FROM holders", (), |row| row.get(0).map(Holder)))
    }

    fn release(&self, holder: Holder, now: Timestamp) -> Result<()> {
        // In small transactions first, so that the one that shuts out all others is short.
        self.post_all()?;
        self.transact_posting(Access::All, Durability::Synced, |db, poster| {
            release(db, poster, holder, now)
        })
    }

    fn reclaim(&self, silent_for: Duration, now: Timestamp) -> Result<Vec<Holder>> {
        let silent = |db: &Db| {
            let sql = "SELECT id FROM holders WHERE seen_at < now_ms() - ?";
            db.all(sql, [millis(silent_for) as i64], |row| row.get(0).map(Holder))
        };
        if self.read(silent)?.is_empty() {
            return Ok(Vec::new());
        }
        self.transact_posting(Access::All, Durability::Synced, |db, poster| {
            silent(db)?
                .into_iter()
                .map(|holder| release(db, poster, holder, now).map(|()| holder))
                .collect()
        })
    }

    fn exchange(
        &self,
        holder: Holder,
        epoch: Epoch,
        number: i64,
        asks: &[AllowanceRequest],
        now: Timestamp,
    ) -> Result<Vec<Grant>> {
        let budgets: Vec<_> = asks.iter().map(|ask| &ask.budget).collect();
        let grants: Vec<Grant> =
            self.transact_as(holder, Access::Budgets(&budgets), Durability::Lazy, |db, _| {
                let sql = "SELECT exchange, grants FROM holders WHERE id = ? AND term = ? AND exchange <= ?";
                let last = db.first(sql, (holder.0, epoch, number), Row::tuple::<(i64, Json<_>)>)?;
                let (last, Json(grants)) = last.ok_or(StoreError::Fenced)?;
                if last == number {
                    return Ok(grants);
                }
                let grants = exchange::answer(db, holder, asks, now)?;
                db.run(
                    "UPDATE holders SET exchange = ?, grants = ? WHERE id = ?",
                    (number, Json(&grants), holder.0),
                )?;
                Ok(grants)
            })?;
        // What others seem to hold includes their staged charges. The next request must see the truth.
        let is_contended = |(ask, grant): &(&AllowanceRequest, &Grant)| {
            grant.amount < ask.need && grant.with_others > 0
        };
        self.post_budgets(
            asks.iter().zip(&grants).filter(is_contended).map(|(ask, _)| &ask.budget),
        );
        Ok(grants)
    }

    fn wanted(&self, holder: Holder) -> Result<Vec<String>> {
        let sql = "SELECT budget FROM allowances WHERE holder = ? AND wanted = 1 AND amount > 0";
        self.read(|db| db.all(sql, [holder.0], |row| row.get(0)))
    }
}

impl SqlStore {
    /// A write of a running holder's, which fails if the store has lost an earlier one. It locks the
    /// holder's row, so a repeat waits for the first attempt if that is still running.
    pub(super) fn transact_as<T>(
        &self,
        holder: Holder,
        access: Access<'_>,
        durability: Durability,
        work: impl Fn(&Db, &mut Poster) -> Result<T>,
    ) -> Result<T> {
        let (writes, value) = self.transact_posting(access, durability, |db, poster| {
            Ok((self.witness.count_write(db, holder)?, work(db, poster)?))
        })?;
        self.witness.confirm(holder, writes);
        Ok(value)
    }
}

/// `None` once its allowances have been taken back.
pub fn epoch_of(db: &Db, holder: Holder) -> Result<Option<Epoch>> {
    db.first("SELECT term FROM holders WHERE id = ?", [holder.0], |row| row.get(0))
}

pub fn held(db: &Db, holder: Holder, budget: &str) -> Result<i64> {
    db.number("SELECT amount FROM allowances WHERE budget = ? AND holder = ?", (budget, holder.0))
}

/// Takes what the holder has reserved out of its allowance, for an entry that is not a charge.
pub fn withdraw(db: &Db, holder: Holder, draw: &Draw) -> Result<()> {
    if epoch_of(db, holder)? != Some(draw.epoch) {
        return Err(StoreError::Fenced);
    }
    let sql =
        "UPDATE allowances SET amount = greatest(amount - ?, 0) WHERE budget = ? AND holder = ?";
    db.run(sql, (draw.amount, draw.budget.to_string(), holder.0)).map(drop)
}

fn free_allowances(db: &Db, holder: Holder, now: Timestamp) -> Result<()> {
    let sql = "SELECT DISTINCT budget FROM debts WHERE owed > 0
        AND budget IN (SELECT budget FROM allowances WHERE holder = ?)";
    let in_debt = db.all(sql, [holder.0], |row| row.get::<String>(0))?;
    db.run("DELETE FROM allowances WHERE holder = ?", [holder.0])?;
    in_debt.iter().try_for_each(|budget| debts::collect(db, budget, now).map(drop))
}

fn release(db: &Db, poster: &mut Poster, holder: Holder, now: Timestamp) -> Result<()> {
    staging::post_holder(db, poster, holder)?;
    free_allowances(db, holder, now)?;
    db.run("DELETE FROM leases WHERE holder = ?", [holder.0])?;
    db.run("DELETE FROM holders WHERE id = ?", [holder.0]).map(drop)
}
