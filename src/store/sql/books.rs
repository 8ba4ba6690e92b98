//! Credits, and how far each journal has been folded.

use std::ops::Range;
use std::time::Duration;

use super::idempotency::Once;
use super::{Access, Commit, Db, SqlStore, fold, next_revision, reports, retention, vaults};
use crate::clock::Timestamp;
use crate::errors::Failure;
use crate::ids::AccountId;
use crate::ledger::{BudgetId, Charge, Money};
use crate::store::{
    Books, Credit, Credited, EntryKind, Holder, MONEY_IN_VAULT, Result, StoreError,
};

const RETENTION_REST: Duration = Duration::from_millis(900);

impl Books for SqlStore {
    fn credit(&self, credit: &Credit, now: Timestamp) -> Result<Credited> {
        let fingerprint = credit.amount.to_string();
        let once =
            Once::new(credit.account, "credit", credit.idempotency_key.as_deref(), &fingerprint);
        self.transact(Access::Registry, Commit::Synced, |db| {
            let earlier = once.recall(db, now)?;
            let id = match earlier {
                Some(id) => id,
                None => add_credit(db, credit, now)
                    .and_then(|id| once.remember(db, id, now).map(|()| id))?,
            };
            let sql = "SELECT credited - spent FROM budgets WHERE name = ?";
            let balance = db.number(sql, [BudgetId::balance(credit.account).to_string()])?;
            let (entry, balance) = (reports::entry(db, id)?, Money::from_units(balance));
            Ok(Credited { entry, balance, replayed: earlier.is_some() })
        })
    }

    fn fold(
        &self,
        holder: Holder,
        journal: &str,
        bytes: Range<u64>,
        charges: &[Charge<'_>],
    ) -> Result<u64> {
        let (start, end) = (bytes.start as i64, bytes.end as i64);
        self.transact(Access::Budgets(&fold::budgets(charges)), Commit::Lazy, |db| {
            // An update, so that a repeat waits for the first attempt if that is still running.
            let sql = "INSERT INTO journals VALUES (?, ?)
                ON CONFLICT (name) DO UPDATE SET folded = journals.folded RETURNING folded";
            match db.number(sql, (journal, start))? {
                folded if folded > start => return Ok(folded.unsigned_abs()),
                folded if folded < start => {
                    let lost =
                        format!("the store has lost part of {journal}; a restart folds it again");
                    return Err(StoreError::Inconsistent(lost));
                }
                _ => db.run("UPDATE journals SET folded = ? WHERE name = ?", (end, journal))?,
            };
            fold::absorb(db, holder, charges).map(|()| bytes.end)
        })
    }

    fn folded(&self, journal: &str) -> Result<Option<u64>> {
        let sql = "SELECT folded FROM journals WHERE name = ?";
        self.glance(|db| db.first(sql, [journal], |row| row.get(0).map(i64::unsigned_abs)))
    }

    fn forget_journal(&self, journal: &str) -> Result<()> {
        self.transact(Access::ROWS, Commit::Lazy, |db| {
            db.run("DELETE FROM journals WHERE name = ?", [journal]).map(drop)
        })
    }

    fn sync(&self) -> Result<()> {
        // SQLite syncs only for a transaction that changed something.
        self.transact(Access::ROWS, Commit::Synced, |db| {
            db.set_counter("syncs", db.counter("syncs")? + 1)
        })
    }

    fn retire(&self, cutoff: Timestamp, now: Timestamp) -> Result<bool> {
        self.paced("retired_at", RETENTION_REST, now, |db| retention::retire(db, cutoff, now))
    }
}

/// Returns the new entry's id.
pub fn add_credit(db: &Db, credit: &Credit, now: Timestamp) -> Result<i64> {
    if vaults::has_vault(db, credit.account)? {
        return Err(Failure::invalid("body.amount", MONEY_IN_VAULT).into());
    }
    add_entry(db, credit.account, EntryKind::Credit, credit.amount, &credit.request_id, now)
}

/// Any entry but a charge. Returns its id.
pub fn add_entry(
    db: &Db,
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
pub fn announce(db: &Db, account: AccountId) -> Result<()> {
    db.run("UPDATE accounts SET revision = ? WHERE id = ?", (next_revision(db)?, account.0))
        .map(drop)
}
