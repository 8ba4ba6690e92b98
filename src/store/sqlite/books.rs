//! Credits, holders and their allowances.

use std::ops::Range;

use rusqlite::Connection;

use super::idempotency::Once;
use super::{Commit, SqliteStore, Statements, fold, next_revision, reports, retention, vaults};
use crate::clock::Timestamp;
use crate::errors::Failure;
use crate::ids::AccountId;
use crate::ledger::{BudgetId, Charge, Money};
use crate::store::{Ask, Books, Credit, Credited, EntryKind, Grant, Holder, Result, StoreError};

impl Books for SqliteStore {
    fn credit(&self, credit: &Credit, now: Timestamp) -> Result<Credited> {
        let fingerprint = credit.amount.to_string();
        let once =
            Once::new(credit.account, "credit", credit.idempotency_key.as_deref(), &fingerprint);
        self.write(Commit::Synced, |db| {
            let earlier = once.recall(db, now)?;
            let id = match earlier {
                Some(id) => id,
                None => add_credit(db, credit, now)
                    .and_then(|id| once.remember(db, id, now).map(|()| id))?,
            };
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
            db.run("DELETE FROM leases WHERE holder = ?", [holder.0])?;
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
    if vaults::has_vault(db, credit.account)? {
        return Err(Failure::invalid(
            "body.amount",
            "this account's money is in its vault; deposit it there",
        )
        .into());
    }
    add_entry(db, credit.account, EntryKind::Credit, credit.amount, &credit.request_id, now)
}

/// Any entry but a charge. Returns its id.
pub fn add_entry(
    db: &Connection,
    account: AccountId,
    kind: EntryKind,
    amount: Money,
    request_id: &str,
    now: Timestamp,
) -> Result<i64> {
    let budget = BudgetId::balance(account).to_string();
    let credited = db.number("SELECT credited FROM budgets WHERE name = ?", [&budget])?;
    let credited = credited.checked_add(amount.units()).ok_or(StoreError::Overflow)?;
    db.run("UPDATE budgets SET credited = ? WHERE name = ?", (credited, &budget))?;
    announce(db, account)?;
    let kind =
        EntryKind::NAMES.into_iter().find_map(|(named, name)| name.filter(|_| named == kind));
    db.number(
        "INSERT INTO entries (at, account, amount, kind, request_id) VALUES (?, ?, ?, ?, ?) RETURNING id",
        (now.0, account.0, amount.units(), kind, request_id),
    )
}

/// Every process learns that the account may have more to spend, as a change to the account.
pub fn announce(db: &Connection, account: AccountId) -> Result<()> {
    db.run("UPDATE accounts SET revision = ? WHERE id = ?", (next_revision(db)?, account.0))
        .map(drop)
}

fn exchange(db: &Connection, holder: Holder, ask: &Ask) -> Result<Grant> {
    let name = ask.budget.to_string();
    let sql = "SELECT credited, spent, ceiling FROM budgets WHERE name = ?";
    let (credited, spent, ceiling): (i64, i64, Option<i64>) =
        db.first(sql, [&name], |row| row.try_into())?.unwrap_or_default();
    let withheld = ceiling.map_or(0, |ceiling| (credited - ceiling).max(0));
    let sql = "SELECT sum(amount) FROM allowances WHERE budget = ? AND (holder = ?) = ?";
    let kept = db.number(sql, (&name, holder.0, true))? - ask.give_back;
    let with_others = db.number(sql, (&name, holder.0, false))?;

    let free =
        (ask.limit.unwrap_or(credited - withheld) - spent).saturating_sub(kept + with_others);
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
    Ok(Grant { amount, in_store: free - amount, with_others, withheld })
}

fn folded(db: &Connection, journal: &str) -> Result<Option<u64>> {
    db.first("SELECT folded FROM journals WHERE name = ?", [journal], |row| {
        row.get(0).map(i64::unsigned_abs)
    })
}
