//! Absorbing a batch of journalled charges: an entry each, and one update per total they touch.

use foldhash::HashMap;
use once_cell::sync::Lazy;
use rusqlite::{Connection, Statement};

use super::Statements;
use crate::ledger::{BudgetId, Charge, Money};
use crate::store::{Holder, Result};

/// Rows per `INSERT`. Much of a row's cost is the statement's, and is shared this way.
const ROWS_PER_INSERT: usize = 32;
const COLUMNS: usize = 7;

static INSERT_ONE: Lazy<String> = Lazy::new(|| insert_sql(1));
static INSERT_MANY: Lazy<String> = Lazy::new(|| insert_sql(ROWS_PER_INSERT));

pub fn absorb(db: &Connection, holder: Holder, charges: &[Charge<'_>]) -> Result<()> {
    add_entries(db, charges)?;
    add_usage(db, charges)?;
    spend(db, holder, charges)
}

fn insert_sql(rows: usize) -> String {
    let row = format!("({})", ["?"; COLUMNS].join(","));
    // OR FAIL spares a statement journal; a failure rolls the whole transaction back anyway.
    let columns = "at, account, amount, key, api, endpoint, request_id";
    format!("INSERT OR FAIL INTO entries ({columns}) VALUES {}", vec![row; rows].join(","))
}

fn add_entries(db: &Connection, charges: &[Charge<'_>]) -> Result<()> {
    let paid: Vec<_> = charges.iter().filter(|charge| charge.amount() > Money::ZERO).collect();
    let (batches, rest) = paid.as_chunks::<ROWS_PER_INSERT>();
    let mut many = db.prepare_cached(&INSERT_MANY)?;
    batches.iter().try_for_each(|batch| insert(&mut many, batch))?;
    let mut one = db.prepare_cached(&INSERT_ONE)?;
    rest.chunks(1).try_for_each(|single| insert(&mut one, single))
}

fn insert(statement: &mut Statement<'_>, charges: &[&Charge<'_>]) -> Result<()> {
    for (row, charge) in charges.iter().enumerate() {
        let purchase = &charge.purchase;
        let values: [&dyn rusqlite::ToSql; COLUMNS] = [
            &purchase.at.0,
            &purchase.account.0,
            &-charge.amount().units(),
            &purchase.key.map(|key| key.0),
            &purchase.api,
            &purchase.endpoint,
            &purchase.request_id,
        ];
        for (column, value) in values.into_iter().enumerate() {
            statement.raw_bind_parameter(row * COLUMNS + column + 1, value)?;
        }
    }
    Ok(statement.raw_execute().map(drop)?)
}

fn add_usage(db: &Connection, charges: &[Charge<'_>]) -> Result<()> {
    let mut totals: HashMap<(i64, i64, &str), (i64, i64)> = HashMap::default();
    for charge in charges {
        let purchase = &charge.purchase;
        let (calls, amount) =
            totals.entry((purchase.at.day().0, purchase.account.0, purchase.api)).or_default();
        *calls += 1;
        *amount += charge.amount().units();
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_unstable();
    for ((day, account, api), (calls, amount)) in totals {
        db.run(
            "INSERT INTO usage (account, day, api, calls, amount) VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT (account, day, api) DO UPDATE SET calls = calls + ?4, amount = amount + ?5",
            (account, day, api, calls, amount),
        )?;
    }
    Ok(())
}

/// Moves what was drawn from the holder's allowances to the budgets' spending.
fn spend(db: &Connection, holder: Holder, charges: &[Charge<'_>]) -> Result<()> {
    let mut totals: HashMap<&BudgetId, i64> = HashMap::default();
    for draw in charges.iter().flat_map(|charge| &charge.draws) {
        *totals.entry(&draw.budget).or_default() += draw.amount;
    }
    for (budget, amount) in totals {
        let name = budget.to_string();
        db.run(
            "INSERT INTO budgets (name, spent, ends_at) VALUES (?1, ?2, ?3)
             ON CONFLICT (name) DO UPDATE SET spent = spent + ?2",
            (&name, amount, budget.end().map(|end| end.0)),
        )?;
        // A power cut can lose a checkout and keep the charges made from it.
        let sql =
            "UPDATE allowances SET amount = max(amount - ?, 0) WHERE budget = ? AND holder = ?";
        db.run(sql, (amount, &name, holder.0))?;
    }
    Ok(())
}
