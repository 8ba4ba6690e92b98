//! Absorbing a batch of journalled charges: an entry each, and one update per total they touch.

use foldhash::HashMap;
use once_cell::sync::Lazy;
use rusqlite::{Connection, Statement};
use serde::Serialize;

use super::{Json, Statements};
use crate::ledger::{BudgetId, Charge, Metered, Money, Purchase, Unit};
use crate::store::{Holder, Result};

/// Rows per `INSERT`. Much of a row's cost is the statement's, and is shared this way.
const ROWS_PER_INSERT: usize = 32;
const COLUMNS: usize = 8;

static INSERT_ONE: Lazy<String> = Lazy::new(|| insert_sql(1));
static INSERT_MANY: Lazy<String> = Lazy::new(|| insert_sql(ROWS_PER_INSERT));

/// A charge once its excess has been collected.
struct Sale<'a> {
    purchase: &'a Purchase<'a>,
    paid: i64,
    uncollected: i64,
}

#[derive(Serialize)]
struct MeteredColumn<'a> {
    #[serde(flatten)]
    metered: Option<&'a Metered<'a>>,
    uncollected: Money,
}

pub fn absorb(db: &Connection, holder: Holder, charges: &[Charge<'_>]) -> Result<()> {
    let sales = charges.iter().map(|charge| collect(db, charge)).collect::<Result<Vec<_>>>()?;
    add_entries(db, &sales)?;
    add_usage(db, &sales)?;
    spend(db, holder, charges)
}

/// Takes a charge's excess from the part of the balance that no one has checked out.
fn collect<'a>(db: &Connection, charge: &'a Charge<'a>) -> Result<Sale<'a>> {
    let mut sale = Sale { purchase: &charge.purchase, paid: 0, uncollected: 0 };
    let Some(payment) = charge.payment() else { return Ok(sale) };
    let mut collected = 0;
    if payment.excess > 0 {
        let name = payment.budget.to_string();
        let free = db.number(
            "SELECT credited - spent - (SELECT coalesce(sum(amount), 0) FROM allowances WHERE budget = name)
             FROM budgets WHERE name = ?",
            [&name],
        )?;
        collected = free.clamp(0, payment.excess);
        db.run("UPDATE budgets SET spent = spent + ? WHERE name = ?", (collected, name))?;
    }
    (sale.paid, sale.uncollected) = (payment.amount + collected, payment.excess - collected);
    Ok(sale)
}

fn insert_sql(rows: usize) -> String {
    let row = format!("({})", ["?"; COLUMNS].join(","));
    // OR FAIL spares a statement journal; a failure rolls the whole transaction back anyway.
    let columns = "at, account, amount, key, api, endpoint, request_id, metered";
    format!("INSERT OR FAIL INTO entries ({columns}) VALUES {}", vec![row; rows].join(","))
}

fn add_entries(db: &Connection, sales: &[Sale<'_>]) -> Result<()> {
    let paid: Vec<_> = sales.iter().filter(|sale| sale.paid > 0 || sale.uncollected > 0).collect();
    let (batches, rest) = paid.as_chunks::<ROWS_PER_INSERT>();
    let mut many = db.prepare_cached(&INSERT_MANY)?;
    batches.iter().try_for_each(|batch| insert(&mut many, batch))?;
    let mut one = db.prepare_cached(&INSERT_ONE)?;
    rest.chunks(1).try_for_each(|single| insert(&mut one, single))
}

fn insert(statement: &mut Statement<'_>, sales: &[&Sale<'_>]) -> Result<()> {
    for (row, Sale { purchase, paid, uncollected }) in sales.iter().enumerate() {
        let (metered, uncollected) = (purchase.metered.as_ref(), Money::from_units(*uncollected));
        let is_plain = metered.is_none() && uncollected == Money::ZERO;
        let values: [&dyn rusqlite::ToSql; COLUMNS] = [
            &purchase.at.0,
            &purchase.account.0,
            &-paid,
            &purchase.key.map(|key| key.0),
            &purchase.api,
            &purchase.endpoint,
            &purchase.request_id,
            &(!is_plain).then_some(Json(MeteredColumn { metered, uncollected })),
        ];
        for (column, value) in values.into_iter().enumerate() {
            statement.raw_bind_parameter(row * COLUMNS + column + 1, value)?;
        }
    }
    Ok(statement.raw_execute().map(drop)?)
}

fn add_usage(db: &Connection, sales: &[Sale<'_>]) -> Result<()> {
    let mut totals: HashMap<(i64, i64, &str), [i64; 4]> = HashMap::default();
    for Sale { purchase, paid, .. } in sales {
        let tokens = purchase.metered.as_ref().map(|metered| metered.tokens).unwrap_or_default();
        let total =
            totals.entry((purchase.at.day().0, purchase.account.0, purchase.api)).or_default();
        let added = [1, *paid, tokens.all_input() as i64, tokens.output as i64];
        total.iter_mut().zip(added).for_each(|(total, added)| *total += added);
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_unstable();
    for ((day, account, api), [calls, amount, input, output]) in totals {
        db.run(
            "INSERT INTO usage (account, day, api, calls, amount, input, output) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
             ON CONFLICT (account, day, api)
             DO UPDATE SET calls = calls + ?4, amount = amount + ?5, input = input + ?6, output = output + ?7",
            (account, day, api, calls, amount, input, output),
        )?;
    }
    Ok(())
}

/// Moves what was drawn from the holder's allowances to the budgets' spending.
fn spend(db: &Connection, holder: Holder, charges: &[Charge<'_>]) -> Result<()> {
    let mut totals: HashMap<&BudgetId, (i64, i64)> = HashMap::default();
    for draw in charges.iter().flat_map(|charge| &charge.draws) {
        let (drawn, over_quota) = totals.entry(&draw.budget).or_default();
        *drawn += draw.amount;
        if draw.budget.unit != Unit::Balance {
            *over_quota = over_quota.saturating_add(draw.excess);
        }
    }
    for (budget, (drawn, over_quota)) in totals {
        let name = budget.to_string();
        // The `min` keeps an absurd report from overflowing, which would stop every later fold.
        db.run(
            "INSERT INTO budgets (name, spent, ends_at) VALUES (?1, ?2, ?3)
             ON CONFLICT (name) DO UPDATE SET spent = spent + min(?2, 9223372036854775807 - spent)",
            (&name, drawn.saturating_add(over_quota), budget.end().map(|end| end.0)),
        )?;
        // A power cut can lose a checkout and keep the charges made from it.
        let sql =
            "UPDATE allowances SET amount = max(amount - ?, 0) WHERE budget = ? AND holder = ?";
        db.run(sql, (drawn, &name, holder.0))?;
    }
    Ok(())
}
