//! Keeping the store bounded: old charges live on only in their daily totals.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;

use super::{Db, Json, Row, usage};
use crate::base::clock::Timestamp;
use crate::domain::Money;
use crate::store::{DeductionState, Result};

/// Small enough that a refill waiting behind a batch is not noticed.
const BATCH_ROWS: i64 = 2000;
/// A call reserved in one window can settle long after that window has ended.
const ENDED_BUDGET_KEPT: Duration = Duration::from_hours(48);
/// However short the retention, a deduction outlives its idempotency key.
const DEDUCTION_KEPT_MIN: Duration = Duration::from_hours(48);

/// A quote inside a JSON string is escaped, so the pattern matches only the field's name.
const SHARES_A_DEBT: &str = r#"metered LIKE '%,"debt":%'"#;

/// An entry's part of a shared debt.
#[derive(Deserialize)]
struct Share {
    debt: i64,
    owed: Money,
}

pub fn retire(db: &Db, cutoff: Timestamp, now: Timestamp) -> Result<bool> {
    let charges = retire_charges(db, cutoff)?;
    let budgets = db.run(
        "DELETE FROM budgets WHERE name IN (SELECT name FROM budgets WHERE ends_at < ? LIMIT ?)",
        (now.before(ENDED_BUDGET_KEPT).0, BATCH_ROWS),
    )?;
    let deductions = db.run(
        "DELETE FROM deductions WHERE (account, request_id) IN
         (SELECT account, request_id FROM deductions WHERE at < ? AND state != ? LIMIT ?)",
        (cutoff.min(now.before(DEDUCTION_KEPT_MIN)).0, DeductionState::Pending as i64, BATCH_ROWS),
    )?;
    let expire = |table: &str, key: &str| {
        let expired = format!("SELECT {key} FROM {table} WHERE expires_at < ? LIMIT ?");
        db.run(&format!("DELETE FROM {table} WHERE ({key}) IN ({expired})"), (now.0, BATCH_ROWS))
    };
    Ok(charges
        + usage::retire_items(db, cutoff)?
        + budgets
        + deductions
        + expire("free_cuts", "account, day")?
        + expire("idempotency", "account, key")?
        + expire("mcp_marks", "name")?
        + expire("nonces", "key, nonce")?
        + expire("payments", "id")?
        + expire("reversals", "provider, reference, external_id")?
        + expire("sign_ins", "hash")?
        + expire("sign_ups", "account")?
        + expire("tasks", "api, account, id")?
        + expire("turns", "id")?
        + expire("activity", "step, at, name")?
        > 0)
}

/// Entries are nearly in order of time, so the old ones are found at the start with no index.
/// Credits stay: they are few, and each one is somebody's payment. So do charges that began a debt,
/// since the audit traces what is owed to them.
fn retire_charges(db: &Db, cutoff: Timestamp) -> Result<usize> {
    let after = db.counter("retired")?;
    let sql = "SELECT id, at FROM entries WHERE id > ? ORDER BY id LIMIT ?";
    let oldest: Vec<(i64, i64)> = db.all(sql, (after, BATCH_ROWS), Row::tuple)?;
    let is_old = |(_, at): &&(i64, i64)| *at < cutoff.0;
    let Some((last, _)) = oldest.iter().rfind(is_old) else { return Ok(0) };
    let old_charges = "entries WHERE id > ? AND id <= ? AND at < ? AND kind IS NULL
        AND NOT EXISTS (SELECT 1 FROM debts WHERE entry = entries.id)";
    let roll_up = format!(
        "UPDATE usage SET retired = retired - old.amount
         FROM (SELECT account, at - at % 86400000 AS day, api, sum(amount) AS amount
               FROM {old_charges} GROUP BY 1, 2, 3) AS old
         WHERE (usage.account, usage.day, usage.api) = (old.account, old.day, old.api)"
    );
    db.run(&roll_up, (after, last, cutoff.0))?;
    let (mut retired, sql) = (
        BTreeMap::<i64, i64>::new(),
        format!("SELECT metered FROM {old_charges} AND {SHARES_A_DEBT}"),
    );
    db.each(&sql, (after, last, cutoff.0), |row| {
        let Json(Share { debt, owed }) = row.get(0)?;
        *retired.entry(debt).or_default() += owed.units();
        Ok(())
    })?;
    db.run_each(
        "UPDATE debts SET retired = retired + ?2 WHERE entry = ?1",
        &Vec::from_iter(retired),
    )?;
    let deleted = db.run(&format!("DELETE FROM {old_charges}"), (after, last, cutoff.0))?;
    if let Some((passed, _)) = oldest.iter().take_while(is_old).last() {
        db.set_counter("retired", *passed)?;
    }
    Ok(deleted)
}
