//! The daily totals of each account and API, and of the models and tools within them.
//!
//! Totals are kept for good, and a caller can invent names. So the names of one day are limited, and
//! what does not fit is totalled as [`OTHER`].

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Db, Row};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{Purchase, usage_item};
use crate::store::{Entry, Result};

const OTHER: &str = "(other)";
/// The most items in one daily total, and the most APIs that one day's deductions may name.
const NAMES_MAX: i64 = 100;
/// The items that a daily total keeps once its charges have been retired.
const RETIRED_ITEMS_MAX: i64 = 16;
const TOTALS_PER_BATCH: i64 = 200;

/// The `least` keeps an absurd report from overflowing, which would stop every later fold.
const ADD_TOTALS: &str =
    "INSERT INTO usage (day, account, api, calls, amount, input, output) VALUES {rows}
    ON CONFLICT (account, day, api) DO UPDATE SET calls = usage.calls + excluded.calls,
    amount = usage.amount + least(excluded.amount, 9223372036854775807 - greatest(usage.amount, 0)),
    input = usage.input + least(excluded.input, 9223372036854775807 - usage.input),
    output = usage.output + least(excluded.output, 9223372036854775807 - usage.output)";
const ADD_TO_ITEM: &str = "ON CONFLICT (account, day, api, name) DO UPDATE SET calls = item_usage.calls + excluded.calls,
    amount = item_usage.amount + least(excluded.amount, 9223372036854775807 - greatest(item_usage.amount, 0))";
const ITEMS_OF_TOTAL: &str = "item_usage WHERE account = ?1 AND day = ?2 AND api = ?3";

/// Adds each purchase, with what it cost.
pub fn add(db: &Db, sales: &[(&Purchase<'_>, i64)]) -> Result<()> {
    add_totals(db, sales)?;
    add_items(db, sales)
}

fn add_totals(db: &Db, sales: &[(&Purchase<'_>, i64)]) -> Result<()> {
    let mut totals: HashMap<(i64, i64, &str), [i64; 4]> = HashMap::default();
    let count = |tokens: u64| tokens.try_into().unwrap_or(i64::MAX);
    for (purchase, amount) in sales {
        let tokens = purchase.metered.as_ref().map(|metered| metered.tokens).unwrap_or_default();
        let total =
            totals.entry((purchase.at.day().0, purchase.account.0, purchase.api)).or_default();
        let added = [1, *amount, count(tokens.all_input()), count(tokens.output)];
        total.iter_mut().zip(added).for_each(|(total, added)| *total = total.saturating_add(added));
    }
    let row = |((day, account, api), [calls, amount, input, output]): (_, [i64; 4])| {
        (day, account, api, calls, amount, input, output)
    };
    let mut rows: Vec<_> = totals.into_iter().map(row).collect();
    // One order for every node, so that two folds cannot deadlock.
    rows.sort_unstable();
    db.run_rows(ADD_TOTALS, "?, ?, ?, ?, ?, ?, ?", &rows)
}

fn add_items(db: &Db, sales: &[(&Purchase<'_>, i64)]) -> Result<()> {
    let mut totals = BTreeMap::<_, (i64, i64)>::new();
    for (it, amount) in sales {
        let model = it.metered.as_ref().map(|metered| metered.model);
        if let Some(name) = usage_item(it.endpoint, model) {
            let key = (model.is_some(), it.account.0, it.at.day().0, it.api, name);
            let total = totals.entry(key).or_default();
            *total = (total.0 + 1, total.1.saturating_add(*amount));
        }
    }
    let (mut models, mut named_by_callers) = (Vec::new(), Vec::new());
    for ((is_model, account, day, api, name), (calls, amount)) in &totals {
        let rows = if *is_model { &mut models } else { &mut named_by_callers };
        rows.push((account, day, api, &**name, calls, amount));
    }
    let sql = format!("INSERT INTO item_usage VALUES {{rows}} {ADD_TO_ITEM}");
    db.run_rows(&sql, "?, ?, ?, ?, ?, ?", &models)?;
    // A statement for each, since two names can become one in the database.
    let sql = format!(
        "INSERT INTO item_usage VALUES (?1, ?2, ?3, CASE
            WHEN EXISTS (SELECT 1 FROM {ITEMS_OF_TOTAL} AND name = ?4) THEN ?4
            WHEN (SELECT count(*) FROM {ITEMS_OF_TOTAL}) < {NAMES_MAX} THEN ?4
            ELSE '{OTHER}' END, ?5, ?6) {ADD_TO_ITEM}"
    );
    db.run_each(&sql, &named_by_callers)
}

/// The API under which to record a purchase whose caller may have invented that name.
pub fn bounded_api<'a>(db: &Db, purchase: &Purchase<'a>) -> Result<&'a str> {
    let sql = "SELECT count(*) FROM usage WHERE account = ?1 AND day = ?2
        AND NOT EXISTS (SELECT 1 FROM usage WHERE account = ?1 AND day = ?2 AND api = ?3)";
    let others = db.number(sql, (purchase.account.0, purchase.at.day().0, purchase.api))?;
    Ok(if others < NAMES_MAX { purchase.api } else { OTHER })
}

/// Takes a refund of `amount` off the totals that `charge` went into.
pub fn reduce(db: &Db, account: AccountId, charge: &Entry, amount: i64) -> Result<()> {
    let (day, api) = (charge.at.day().0, &charge.api);
    let sql = "UPDATE usage SET amount = amount - ? WHERE account = ? AND day = ? AND api = ?";
    db.run(sql, (amount, account.0, day, api))?;
    let model = charge.details.get("model").and_then(|name| name.as_str());
    let Some(item) = usage_item(charge.endpoint.as_deref().unwrap_or_default(), model) else {
        return Ok(());
    };
    let sql = "UPDATE item_usage SET amount = greatest(amount - ?, 0)
        WHERE account = ? AND day = ? AND api = ? AND name = ?";
    if db.run(sql, (amount, account.0, day, api, &*item))? == 0 && model.is_none() {
        db.run(sql, (amount, account.0, day, api, OTHER))?;
    }
    Ok(())
}

/// Merges the small items of a batch of totals whose days ended before `cutoff`. Totals are nearly in
/// order of time, as entries are. Returns how many it looked at.
pub fn retire_items(db: &Db, cutoff: Timestamp) -> Result<usize> {
    let sql = "SELECT id, account, day, api,
            (SELECT count(*) FROM item_usage i WHERE (i.account, i.day, i.api) = (u.account, u.day, u.api))
        FROM usage u WHERE id > ? ORDER BY id LIMIT ?";
    let batch = (db.counter("items_retired")?, TOTALS_PER_BATCH);
    let mut totals = db.all(sql, batch, Row::tuple::<(i64, i64, i64, String, i64)>)?;
    totals.truncate(totals.iter().take_while(|(_, _, day, ..)| *day < cutoff.day().0).count());
    for (_, account, day, api, items) in &totals {
        if *items > RETIRED_ITEMS_MAX {
            merge_small_items(db, (*account, *day, api))?;
        }
    }
    if let Some((last, ..)) = totals.last() {
        db.set_counter("items_retired", *last)?;
    }
    Ok(totals.len())
}

fn merge_small_items(db: &Db, (account, day, api): (i64, i64, &str)) -> Result<()> {
    let sql = format!(
        "DELETE FROM {ITEMS_OF_TOTAL} AND name NOT LIKE 'model:%' AND name NOT IN
            (SELECT name FROM {ITEMS_OF_TOTAL} ORDER BY amount DESC, name LIMIT {RETIRED_ITEMS_MAX})
         RETURNING calls, amount"
    );
    let (mut calls, mut amount) = (0, 0i64);
    for small in db.all(&sql, (account, day, api), Row::tuple::<(i64, i64)>)? {
        (calls, amount) = (calls + small.0, amount.saturating_add(small.1));
    }
    if calls > 0 {
        let sql = format!("INSERT INTO item_usage VALUES (?, ?, ?, ?, ?, ?) {ADD_TO_ITEM}");
        db.run(&sql, (account, day, api, OTHER, calls, amount))?;
    }
    Ok(())
}
