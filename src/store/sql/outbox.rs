//! What is waiting to be deducted on the chain, and the transactions in flight: at most one per vault.

use super::entries::NewEntry;
use super::value::Param;
use super::vaults::{COLUMNS, JOINED, set_ceiling, vault, vault_row};
use super::{Access, Db, Durability, Row, SqlStore};
use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, random_hex};
use crate::domain::{BudgetId, Money};
use crate::store::{
    Batch, DeductionState, EntryKind, Holder, NewDeduction, Outbox, Result, Settlement, Submission,
};

/// The most that `batch_deduct` takes.
const BATCH_ITEMS_MAX: i64 = 50;

impl Outbox for SqlStore {
    fn take_settler_lease(&self, holder: Holder, now: Timestamp, until: Timestamp) -> Result<bool> {
        let sql = "INSERT INTO leases VALUES ('settler', ?1, ?2) ON CONFLICT (name) DO UPDATE SET holder = ?1, ends_at = ?2
            WHERE leases.holder = ?1 OR leases.ends_at < ?3";
        self.transact(Access::ROWS, Durability::Lazy, |db| {
            Ok(db.run(sql, (holder.0, until.0, now.0))? > 0)
        })
    }

    fn gather(
        &self,
        sum_min: Money,
        item_max: Money,
        rested_since: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        self.transact(Access::All, Durability::Lazy, |db| {
            let idle = "NOT EXISTS (SELECT 1 FROM settlements WHERE account = v.account AND request_id IS NULL)";
            let sql = format!("SELECT {COLUMNS} {JOINED} WHERE b.spent > v.settled AND v.gathered_at <= ? AND {idle}");
            for vault in db.all(&sql, [rested_since.0], vault_row)? {
                let queued = db.number("SELECT sum(amount) FROM settlements WHERE account = ?", [vault.id.0])?;
                if vault.unsettled < sum_min && queued == 0 {
                    // It is left on purpose, so it is not overdue.
                    let sql = "UPDATE vaults SET unsettled_since = NULL WHERE account = ? AND unsettled_since IS NOT NULL";
                    db.run(sql, [vault.id.0])?;
                    continue;
                }
                // If the vault holds less than is unsettled, only what it holds is gathered.
                let mut left = vault.unsettled.min(vault.vault_balance).units() - queued;
                left = if left + queued < sum_min.units() { 0 } else { left };
                for _ in 0..BATCH_ITEMS_MAX {
                    let amount @ 1.. = left.min(item_max.units()) else { break };
                    queue(db, vault.id, amount, None, now)?;
                    left -= amount;
                }
                let sql = "UPDATE vaults SET gathered_at = ?1, unsettled_since = coalesce(unsettled_since, ?1) WHERE account = ?2";
                db.run(sql, (now.0, vault.id.0))?;
            }
            Ok(())
        })
    }

    fn next_batch(&self) -> Result<Option<Batch>> {
        self.read(|db| {
            let sql = "SELECT account FROM settlements WHERE account NOT IN
                (SELECT account FROM settlements WHERE submission IS NOT NULL) ORDER BY at LIMIT 1";
            let account = db.first(sql, (), |row| row.get::<i64>(0))?;
            account.map_or(Ok(None), |account| batch(db, "account", account))
        })
    }

    fn record_submission(
        &self,
        submission: &Submission,
        batch: &Batch,
        in_flight_max: usize,
    ) -> Result<bool> {
        self.transact(Access::All, Durability::Synced, |db| {
            let present = |item: &Settlement| {
                db.number("SELECT count(*) FROM settlements WHERE id = ?", [&item.id])
            };
            if is_in_flight(db, batch.account)?
                || db.number("SELECT count(*) FROM submissions", ())? >= in_flight_max as i64
                || batch.items.iter().map(present).sum::<Result<i64>>()? != batch.items.len() as i64
            {
                return Ok(false);
            }
            db.run(
                "INSERT INTO submissions VALUES (?, ?, ?)",
                (&submission.hash, &submission.envelope, submission.expires_at),
            )?;
            let sql = "UPDATE settlements SET submission = ?, attempts = attempts + 1 WHERE id = ?";
            batch
                .items
                .iter()
                .try_for_each(|item| db.run(sql, (&submission.hash, &item.id)).map(drop))
                .map(|()| true)
        })
    }

    fn submissions(&self) -> Result<Vec<(Submission, Batch)>> {
        self.snapshot(|db| {
            let read = |row: &Row<'_>| {
                Ok(Submission { hash: row.get(0)?, envelope: row.get(1)?, expires_at: row.get(2)? })
            };
            let all = db.all(
                "SELECT hash, envelope, expires_at FROM submissions ORDER BY expires_at",
                (),
                read,
            )?;
            let with_batch =
                |it: Submission| Ok(batch(db, "submission", &it.hash)?.map(|batch| (it, batch)));
            all.into_iter().filter_map(|it| with_batch(it).transpose()).collect()
        })
    }

    fn void_submission(&self, hash: &str) -> Result<bool> {
        self.transact(Access::All, Durability::Synced, |db| end_submission(db, hash))
    }

    fn confirm(
        &self,
        batch: &Batch,
        hash: Option<&str>,
        unsettled_max: Money,
        now: Timestamp,
    ) -> Result<()> {
        let account = batch.account.0;
        self.transact(Access::All, Durability::Synced, |db| {
            hash.map(|hash| end_submission(db, hash)).transpose()?;
            for (amount, request_id) in take_items(db, batch)? {
                db.run("UPDATE vaults SET settled = settled + ?1, observed = observed - ?1 WHERE account = ?2", (amount, account))?;
                let sql = "UPDATE deductions SET state = ?, transaction_hash = ? WHERE account = ? AND request_id = ?";
                db.run(sql, (DeductionState::Settled as i64, hash, account, request_id))?;
            }
            let vault = vault(db, batch.account)?;
            let since = (vault.unsettled > Money::ZERO).then_some(now.0);
            let sql = "UPDATE vaults SET unsettled_since = ? WHERE account = ?";
            // While the vault is short, the oldest debt is still there.
            if vault.shortfall == Money::ZERO {
                db.run(sql, (since, account))?;
            }
            set_ceiling(db, &vault, unsettled_max)
        })
    }

    fn abandon(&self, batch: &Batch, state: DeductionState, now: Timestamp) -> Result<()> {
        self.transact(Access::All, Durability::Synced, |db| {
            for (amount, request_id) in take_items(db, batch)? {
                request_id
                    .map(|request_id| refund(db, batch.account, amount, &request_id, state, now))
                    .transpose()?;
            }
            // The vault may have less than we think, so it is read again at once.
            let since = vault(db, batch.account)
                .map(|it| it.unsettled_since.filter(|_| it.unsettled > Money::ZERO))?;
            db.run(
                "UPDATE vaults SET due_at = 0, unsettled_since = ? WHERE account = ?",
                (since.map(|it| it.0), batch.account.0),
            )
            .map(drop)
        })
    }
}

/// Returns false for an account without a vault.
pub fn queue_deduction(db: &Db, new: &NewDeduction, now: Timestamp) -> Result<bool> {
    let sql = "UPDATE vaults SET unsettled_since = coalesce(unsettled_since, ?) WHERE account = ?";
    let has_vault = db.run(sql, (now.0, new.account.0))? > 0;
    has_vault
        .then(|| queue(db, new.account, new.amount.units(), Some(&new.request_id), now))
        .transpose()
        .map(|_| has_vault)
}

/// The id is ours, and fits a Symbol: a user's could be too long, or the same as another's.
fn queue(
    db: &Db,
    account: AccountId,
    amount: i64,
    request_id: Option<&str>,
    now: Timestamp,
) -> Result<()> {
    let (sql, id) = (
        "INSERT INTO settlements (id, account, amount, request_id, at) VALUES (?, ?, ?, ?, ?)",
        random_hex::<16>(),
    );
    db.run(sql, (id, account.0, amount, request_id, now.0)).map(drop)
}

fn batch(db: &Db, column: &str, value: impl Param) -> Result<Option<Batch>> {
    let sql = format!(
        "SELECT s.account, v.contract, s.id, s.amount, s.attempts FROM settlements s JOIN vaults v ON v.account = s.account
         WHERE s.{column} = ? ORDER BY s.at, s.id LIMIT {BATCH_ITEMS_MAX}"
    );
    let rows = db.all(&sql, [value], |row| {
        let item = Settlement {
            id: row.get(2)?,
            amount: Money::from_units(row.get(3)?),
            attempts: row.get(4)?,
        };
        Ok(((AccountId(row.get(0)?), row.get(1)?), item))
    })?;
    let (mut vaults, items): (Vec<_>, _) = rows.into_iter().unzip();
    Ok(vaults.pop().map(|(account, contract)| Batch { account, contract, items }))
}

pub fn is_in_flight(db: &Db, account: AccountId) -> Result<bool> {
    let sql = "SELECT count(*) FROM settlements WHERE account = ? AND submission IS NOT NULL";
    Ok(db.number(sql, [account.0])? > 0)
}

fn end_submission(db: &Db, hash: &str) -> Result<bool> {
    db.run("UPDATE settlements SET submission = NULL WHERE submission = ?", [hash])?;
    Ok(db.run("DELETE FROM submissions WHERE hash = ?", [hash])? > 0)
}

/// Removes those of the items that are still there and not in flight, and returns their amounts and requests.
fn take_items(db: &Db, batch: &Batch) -> Result<Vec<(i64, Option<String>)>> {
    let sql =
        "DELETE FROM settlements WHERE id = ? AND submission IS NULL RETURNING amount, request_id";
    batch
        .items
        .iter()
        .filter_map(|item| {
            db.first(sql, [&item.id], |row| Ok((row.get(0)?, row.get(1)?))).transpose()
        })
        .collect()
}

fn refund(
    db: &Db,
    account: AccountId,
    amount: i64,
    request_id: &str,
    state: DeductionState,
    now: Timestamp,
) -> Result<()> {
    let this = "FROM deductions WHERE account = ?1 AND request_id = ?2";
    db.run(
        &format!(
            "DELETE FROM idempotency WHERE account = ?1 AND key = (SELECT idempotency_key {this})"
        ),
        (account.0, request_id),
    )?;
    db.run(
        &format!(
            "UPDATE usage SET calls = calls - 1, amount = amount - ?3
             WHERE account = ?1 AND (day, api) = (SELECT at - at % 86400000, api FROM entries WHERE id = (SELECT entry {this}))"
        ),
        (account.0, request_id, amount),
    )?;
    db.run(
        "UPDATE deductions SET state = ? WHERE account = ? AND request_id = ?",
        (state as i64, account.0, request_id),
    )?;
    db.run("UPDATE vaults SET settled = settled + ? WHERE account = ?", (amount, account.0))?;
    db.run(
        "UPDATE budgets SET ceiling = ceiling + ? WHERE name = ?",
        (amount, BudgetId::balance(account).to_string()),
    )?;
    NewEntry::new(account, EntryKind::Refund, Money::from_units(amount), request_id, now)
        .credit(db)
        .map(drop)
}
