//! Credits, holders and their allowances.

use std::ops::Range;
use std::time::Duration;

use rusqlite::Connection;

use super::{Commit, SqliteStore, Statements, fold, next_revision, reports, retention};
use crate::clock::Timestamp;
use crate::ledger::{BudgetId, Charge};
use crate::store::{Ask, Books, Credit, Credited, Grant, Holder, Result, StoreError};

const IDEMPOTENCY_KEPT: Duration = Duration::from_hours(24);

impl Books for SqliteStore {
    fn credit(&self, credit: &Credit, now: Timestamp) -> Result<Credited> {
        let (account, key) = (credit.account.0, credit.idempotency_key.as_deref());
        let fingerprint = format!("credit {}", credit.amount);
        self.write(Commit::Synced, |db| {
            let earlier: Option<(String, i64)> = db.first(
                "SELECT fingerprint, entry FROM idempotency WHERE account = ? AND key = ? AND expires_at > ?",
                (account, key, now.0),
                |row| row.try_into(),
            )?;
            let id = match &earlier {
                Some((earlier, id)) if *earlier == fingerprint => *id,
                Some(_) => return Err(StoreError::IdempotencyConflict),
                None => add_credit(db, credit, now)?,
            };
            if key.is_some() && earlier.is_none() {
                db.run(
                    "INSERT OR REPLACE INTO idempotency VALUES (?, ?, ?, ?, ?)",
                    (account, key, &fingerprint, id, now.after(IDEMPOTENCY_KEPT).0),
                )?;
            }
            Ok(Credited { entry: reports::entry(db, id)?, replayed: earlier.is_some() })
        })
    }

    fn heartbeat(&self, holder: Holder, now: Timestamp) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO holders VALUES (?, ?)";
        self.write(Commit::Lazy, |db| db.run(sql, (holder.0, now.0)).map(drop))
    }

    fn holders(&self) -> Result<Vec<Holder>> {
        self.read(|db| db.all("SELECT id FROM holders", [], |row| row.get(0).map(Holder)))
    }

    fn release(&self, holder: Holder) -> Result<()> {
        self.write(Commit::Synced, |db| {
            db.run("DELETE FROM allowances WHERE holder = ?", [holder.0])?;
            db.run("DELETE FROM holders WHERE id = ?", [holder.0]).map(drop)
        })
    }

    fn exchange(&self, holder: Holder, asks: &[Ask]) -> Result<Vec<Grant>> {
        self.write(Commit::Lazy, |db| asks.iter().map(|ask| exchange(db, holder, ask)).collect())
    }

    fn wanted(&self, holder: Holder) -> Result<Vec<String>> {
        let sql = "SELECT budget FROM allowances WHERE holder = ? AND wanted";
        self.read(|db| db.all(sql, [holder.0], |row| row.get(0)))
    }

    fn fold(
        &self,
        holder: Holder,
        journal: &str,
        bytes: Range<u64>,
        charges: &[Charge<'_>],
    ) -> Result<()> {
        self.write(Commit::Lazy, |db| {
            if folded(db, journal)?.is_some_and(|offset| offset != bytes.start) {
                return Err(StoreError::Inconsistent(format!(
                    "{journal} was folded by another process"
                )));
            }
            db.run("INSERT OR REPLACE INTO journals VALUES (?, ?)", (journal, bytes.end as i64))?;
            fold::absorb(db, holder, charges)
        })
    }

    fn folded(&self, journal: &str) -> Result<Option<u64>> {
        self.read(|db| folded(db, journal))
    }

    fn forget_journal(&self, journal: &str) -> Result<()> {
        self.write(Commit::Lazy, |db| {
            db.run("DELETE FROM journals WHERE name = ?", [journal]).map(drop)
        })
    }

    fn sync(&self) -> Result<()> {
        // SQLite syncs only for a transaction that wrote something.
        let sql = "UPDATE counters SET value = value + 1 WHERE name = 'syncs'";
        self.write(Commit::Synced, |db| db.run(sql, []).map(drop))
    }

    fn retire(&self, cutoff: Timestamp, now: Timestamp) -> Result<bool> {
        self.write(Commit::Lazy, |db| retention::retire(db, cutoff, now))
    }
}

/// Returns the new entry's id.
pub fn add_credit(db: &Connection, credit: &Credit, now: Timestamp) -> Result<i64> {
    let (account, units) = (credit.account.0, credit.amount.units());
    let budget = BudgetId::balance(credit.account).to_string();
    let credited = db.number("SELECT credited FROM budgets WHERE name = ?", [&budget])?;
    let credited = credited.checked_add(units).ok_or(StoreError::Overflow)?;
    db.run("UPDATE budgets SET credited = ? WHERE name = ?", (credited, &budget))?;
    // Other processes learn of the credit as a change to the account.
    db.run("UPDATE accounts SET revision = ? WHERE id = ?", (next_revision(db)?, account))?;
    db.number(
        "INSERT INTO entries (at, account, amount, request_id) VALUES (?, ?, ?, ?) RETURNING id",
        (now.0, account, units, &credit.request_id),
    )
}

fn exchange(db: &Connection, holder: Holder, ask: &Ask) -> Result<Grant> {
    let name = ask.budget.to_string();
    let sql = "SELECT credited, spent FROM budgets WHERE name = ?";
    let (credited, spent): (i64, i64) =
        db.first(sql, [&name], |row| row.try_into())?.unwrap_or_default();
    let sql = "SELECT sum(amount) FROM allowances WHERE budget = ? AND (holder = ?) = ?";
    let kept = db.number(sql, (&name, holder.0, true))? - ask.give_back;
    let with_others = db.number(sql, (&name, holder.0, false))?;

    let free = (ask.limit.unwrap_or(credited) - spent).saturating_sub(kept + with_others);
    let amount = ask.share_of(free);
    if kept + amount > 0 {
        db.run(
            "INSERT INTO allowances (budget, holder, amount) VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET amount = ?3, wanted = wanted AND NOT ?4",
            (&name, holder.0, kept + amount, ask.give_back > 0 || ask.want == 0),
        )?;
    } else {
        db.run("DELETE FROM allowances WHERE budget = ? AND holder = ?", (&name, holder.0))?;
    }
    if amount < ask.need && with_others > 0 {
        db.run(
            "UPDATE allowances SET wanted = 1 WHERE budget = ? AND holder != ?",
            (&name, holder.0),
        )?;
    }
    Ok(Grant { amount, in_store: free - amount, with_others })
}

fn folded(db: &Connection, journal: &str) -> Result<Option<u64>> {
    db.first("SELECT folded FROM journals WHERE name = ?", [journal], |row| {
        row.get(0).map(i64::unsigned_abs)
    })
}
