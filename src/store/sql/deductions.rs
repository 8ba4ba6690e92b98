//! The billing API's deductions.

use super::idempotency::IdempotentRequest;
use super::{Access, Db, Durability, SqlStore, outbox, posting, usage};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Charge, Money, Purchase};
use crate::errors::{Failure, Reason};
use crate::store::{Deducted, Deduction, DeductionState, Deductions, Holder, NewDeduction, Result};

/// What an idempotency key remembers: whether its request made the deduction or found it made.
const MADE: i64 = 0;
const FOUND: i64 = 1;

impl Deductions for SqlStore {
    fn recall_deduction(&self, new: &NewDeduction, now: Timestamp) -> Result<Option<Deducted>> {
        let once = once(new);
        match self.snapshot(|db| earlier(db, new, &once, now))? {
            // A new key for an old request has to be remembered too.
            Some(found) if !found.replayed && once.key().is_some() => {
                let access = Access::Budgets(&[&BudgetId::balance(new.account)]);
                self.transact(access, Durability::Synced, |db| repeat(db, new, &once, now))
            }
            found => Ok(found),
        }
    }

    fn deduct(
        &self,
        new: &NewDeduction,
        holder: Holder,
        charge: &Charge<'_>,
        now: Timestamp,
    ) -> Result<Deducted> {
        self.post_accounts([new.account]);
        // The balance's lock is what makes copies of a request take turns.
        let (once, balance) = (once(new), BudgetId::balance(new.account));
        let mut budgets = posting::budgets([charge]);
        budgets.push(&balance);
        self.transact(Access::Budgets(&budgets), Durability::Synced, |db| {
            if let Some(found) = repeat(db, new, &once, now)? {
                return Ok(found);
            }
            let api = usage::bounded_api(db, &charge.purchase)?;
            let entry = posting::post_now(db, holder, &charge.relabelled(Purchase { api, ..charge.purchase.clone() }))?;
            let queued = outbox::queue_deduction(db, new, now)?;
            let state = if queued { DeductionState::Pending } else { DeductionState::Settled };
            db.run("DELETE FROM deductions WHERE account = ? AND request_id = ?", (new.account.0, &new.request_id))?;
            db.run(
                "INSERT INTO deductions (account, request_id, amount, entry, at, idempotency_key, state)
                 VALUES (?, ?, ?, ?, ?, ?, ?)",
                (new.account.0, &new.request_id, new.amount.units(), entry, now.0, once.key(), state as i64),
            )?;
            once.remember(db, MADE, now)?;
            let deduction = Deduction { entry, amount: new.amount, state, transaction: None };
            Ok(Deducted { deduction, replayed: false, already_processed: false })
        })
    }

    fn deduction(&self, account: AccountId, request_id: &str) -> Result<Option<Deduction>> {
        self.read(|db| deduction(db, account, request_id))
    }
}

fn once(new: &NewDeduction) -> IdempotentRequest<'_> {
    IdempotentRequest::new(new.account, "deduct", new.idempotency_key.as_deref(), &new.fingerprint)
}

/// A deduction that failed is as if it had never been asked for.
fn earlier(
    db: &Db,
    new: &NewDeduction,
    once: &IdempotentRequest<'_>,
    now: Timestamp,
) -> Result<Option<Deducted>> {
    let remembered = once.recall(db, now)?;
    match deduction(db, new.account, &new.request_id)?.filter(|it| !it.state.is_failed()) {
        Some(deduction) if deduction.amount != new.amount => {
            Err(Failure::from(Reason::RequestIdReused).into())
        }
        found => Ok(found.map(|deduction| Deducted {
            deduction,
            replayed: remembered.is_some(),
            already_processed: remembered != Some(MADE),
        })),
    }
}

fn repeat(
    db: &Db,
    new: &NewDeduction,
    once: &IdempotentRequest<'_>,
    now: Timestamp,
) -> Result<Option<Deducted>> {
    let found = earlier(db, new, once, now)?;
    if found.as_ref().is_some_and(|found| !found.replayed) {
        once.remember(db, FOUND, now)?;
    }
    Ok(found)
}

fn deduction(db: &Db, account: AccountId, request_id: &str) -> Result<Option<Deduction>> {
    let sql = "SELECT entry, amount, state, transaction_hash FROM deductions WHERE account = ? AND request_id = ?";
    db.first(sql, (account.0, request_id), |row| {
        let stored: i64 = row.get(2)?;
        let state = DeductionState::ALL
            .into_iter()
            .find(|&state| state as i64 == stored)
            .unwrap_or(DeductionState::Rejected);
        Ok(Deduction {
            entry: row.get(0)?,
            amount: Money::from_units(row.get(1)?),
            state,
            transaction: row.get(3)?,
        })
    })
}
