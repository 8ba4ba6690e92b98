//! What accounts owe: the parts of charges and reversals that their balances could not cover.
//!
//! Money that becomes free in the store pays debts before anything else can have it. Each function
//! here must run with the balance's row locked.

use super::entries::{Details, NewEntry};
use super::{Db, Row};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Money};
use crate::store::{EntryKind, Result};

const DEBTS_PER_STEP: i64 = 256;
/// An account owes at most this, so that no sum of debts overflows whatever an upstream reports.
const OWED_MAX: i64 = i64::MAX / 1024;

/// The part of a balance that is in no allowance. A drained vault makes it negative.
pub fn free(db: &Db, budget: &str) -> Result<i64> {
    db.number(
        "SELECT credited - spent - (SELECT coalesce(sum(amount), 0) FROM allowances WHERE budget = name)
         FROM budgets WHERE name = ?",
        [budget],
    )
}

pub fn owed(db: &Db, budget: &str) -> Result<i64> {
    db.number("SELECT sum(owed) FROM debts WHERE budget = ? AND owed > 0", [budget])
}

/// How much more the account can come to owe.
pub fn room(db: &Db, budget: &str) -> Result<i64> {
    owed(db, budget).map(|owed| OWED_MAX - owed)
}

/// Records that `amount` of `entry` is owed.
pub fn incur(db: &Db, entry: i64, account: AccountId, amount: i64) -> Result<()> {
    let budget = BudgetId::balance(account).to_string();
    let sql = "INSERT INTO debts (entry, account, budget, owed) VALUES (?, ?, ?, ?)";
    db.run(sql, (entry, account.0, &budget, amount))?;
    // It leaves less under the credit limit than processes may have been granted.
    recall_allowances(db, &BudgetId::overdraft(account).to_string())?;
    recall_allowances(db, &budget)
}

/// The debt that the account's charges of `day` under its credit limit share, if one is open.
pub fn shared(db: &Db, account: AccountId, day: Timestamp) -> Result<Option<i64>> {
    let sql = "SELECT entry FROM debts WHERE budget = ? AND owed > 0 AND day = ? ORDER BY entry DESC LIMIT 1";
    db.first(sql, (BudgetId::balance(account).to_string(), day.0), |row| row.get(0))
}

/// Adds to the shared debt that is named after `entry`, which may be new.
pub fn incur_shared(
    db: &Db,
    entry: i64,
    account: AccountId,
    day: Timestamp,
    amount: i64,
) -> Result<()> {
    let budget = BudgetId::balance(account).to_string();
    let sql = "INSERT INTO debts (entry, account, budget, owed, day) VALUES (?, ?, ?, ?, ?)
        ON CONFLICT (entry) DO UPDATE SET owed = debts.owed + excluded.owed";
    db.run(sql, (entry, account.0, &budget, amount, day.0))?;
    recall_allowances(db, &budget)
}

/// Takes a refunded charge's `amount` out of a debt. Returns how much of it was still owed, and how much
/// had been collected. The rest was forgiven.
pub fn cancel(db: &Db, debt: i64, amount: i64) -> Result<(i64, i64)> {
    let sql = "SELECT owed, collected FROM debts WHERE entry = ?";
    let (owed, collected): (i64, i64) = db.first(sql, [debt], Row::tuple)?.unwrap_or_default();
    let owed = owed.min(amount);
    let collected = collected.min(amount - owed);
    let sql = "UPDATE debts SET owed = owed - ?, collected = collected - ? WHERE entry = ?";
    db.run(sql, (owed, collected, debt)).map(|_| (owed, collected))
}

/// Asks every process to hand back what it holds of the budget.
pub fn recall_allowances(db: &Db, budget: &str) -> Result<()> {
    db.run("UPDATE allowances SET wanted = 1 WHERE budget = ? AND wanted = 0", [budget]).map(drop)
}

/// Pays debts from the free part of the balance, and returns how much that took.
pub fn collect(db: &Db, budget: &str, now: Timestamp) -> Result<i64> {
    let oldest = || {
        let sql = "SELECT entry, account, owed FROM debts WHERE budget = ? AND owed > 0
            ORDER BY entry LIMIT ?";
        db.all(sql, (budget, DEBTS_PER_STEP), Row::tuple::<(i64, i64, i64)>)
    };
    let mut debts = oldest()?;
    let Some(&(_, account, _)) = debts.first() else { return Ok(0) };
    let (free, mut collected) = (free(db, budget)?, 0);
    while collected < free && !debts.is_empty() {
        let mut payments = Vec::new();
        for (entry, _, owed) in debts {
            let paid @ 1.. = owed.min(free - collected) else { break };
            collected += paid;
            payments.push((paid, entry));
        }
        let sql = "UPDATE debts SET owed = owed - ?1, collected = collected + ?1 WHERE entry = ?2";
        db.run_each(sql, &payments)?;
        debts = oldest()?;
    }
    if collected > 0 {
        db.run("UPDATE budgets SET spent = spent + ? WHERE name = ?", (collected, budget))?;
        let amount = Money::from_units(-collected);
        let entry = NewEntry::new(AccountId(account), EntryKind::Collection, amount, "", now);
        NewEntry { details: Details { owed: Some(amount), ..Details::default() }, ..entry }
            .insert(db)?;
    }
    Ok(collected)
}
