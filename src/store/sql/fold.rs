//! Absorbing a batch of journalled charges: an entry each, and one update per total they touch.

use foldhash::{HashMap, HashSet};

use serde::Serialize;

use super::value::{Param, Value};
use super::{Db, Json, allowances};
use crate::ledger::{BudgetId, Charge, Metered, Money, Purchase, Unit};
use crate::store::{Holder, Result, Term};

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

/// The budgets that absorbing these charges will change.
pub fn budgets<'a>(charges: &'a [Charge<'_>]) -> Vec<&'a BudgetId> {
    let all = charges.iter().flat_map(|charge| &charge.draws).map(|draw| &draw.budget);
    all.collect::<HashSet<_>>().into_iter().collect()
}

pub fn absorb(db: &Db, holder: Holder, charges: &[Charge<'_>]) -> Result<()> {
    let term = allowances::term_of(db, holder)?;
    let sales =
        charges.iter().map(|charge| collect(db, charge, term)).collect::<Result<Vec<_>>>()?;
    add_entries(db, &sales)?;
    add_usage(db, &sales)?;
    spend(db, holder, charges, term)
}

/// Takes a charge's excess from the part of the balance that no one has checked out.
fn collect<'a>(db: &Db, charge: &'a Charge<'a>, term: Option<Term>) -> Result<Sale<'a>> {
    let mut sale = Sale { purchase: &charge.purchase, paid: 0, uncollected: 0 };
    let Some(payment) = charge.payment() else { return Ok(sale) };
    let (covered, excess) = payment.split(term);
    let mut collected = 0;
    if excess > 0 {
        let name = payment.budget.to_string();
        let free = db.number(
            "SELECT credited - spent - (SELECT coalesce(sum(amount), 0) FROM allowances WHERE budget = name)
             FROM budgets WHERE name = ?",
            [&name],
        )?;
        collected = free.clamp(0, excess);
        db.run("UPDATE budgets SET spent = spent + ? WHERE name = ?", (collected, name))?;
    }
    (sale.paid, sale.uncollected) = (covered + collected, excess - collected);
    Ok(sale)
}

fn add_entries(db: &Db, sales: &[Sale<'_>]) -> Result<()> {
    let mut values = Vec::with_capacity(sales.len() * 8);
    for Sale { purchase, paid, uncollected } in
        sales.iter().filter(|sale| sale.paid > 0 || sale.uncollected > 0)
    {
        let (metered, uncollected) = (purchase.metered.as_ref(), Money::from_units(*uncollected));
        let is_plain = metered.is_none() && uncollected == Money::ZERO;
        values.extend([
            purchase.at.0.value(),
            purchase.account.0.value(),
            Value::Int(-paid),
            purchase.key.map_or(Value::Null, |key| Value::Int(key.0)),
            purchase.api.value(),
            purchase.endpoint.value(),
            purchase.request_id.value(),
            (!is_plain)
                .then_some(Json(MeteredColumn { metered, uncollected }))
                .value()
                .into_owned(),
        ]);
    }
    db.insert_many(
        "entries",
        "at, account, amount, key, api, endpoint, request_id, metered",
        &values,
    )
}

fn add_usage(db: &Db, sales: &[Sale<'_>]) -> Result<()> {
    let mut totals: HashMap<(i64, i64, &str), [i64; 4]> = HashMap::default();
    for Sale { purchase, paid, .. } in sales {
        let tokens = purchase.metered.as_ref().map(|metered| metered.tokens).unwrap_or_default();
        let total =
            totals.entry((purchase.at.day().0, purchase.account.0, purchase.api)).or_default();
        let added = [1, *paid, tokens.all_input() as i64, tokens.output as i64];
        total.iter_mut().zip(added).for_each(|(total, added)| *total += added);
    }
    let row = |((day, account, api), [calls, amount, input, output]): (_, [i64; 4])| {
        (day, account, api, calls, amount, input, output)
    };
    let mut rows: Vec<_> = totals.into_iter().map(row).collect();
    // One order for every node, so that two folds cannot deadlock.
    rows.sort_unstable();
    db.run_each(
        "INSERT INTO usage (day, account, api, calls, amount, input, output) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
         ON CONFLICT (account, day, api) DO UPDATE SET calls = usage.calls + ?4, amount = usage.amount + ?5,
            input = usage.input + ?6, output = usage.output + ?7",
        &rows,
    )
}

/// Moves what was drawn from the holder's allowances to the budgets' spending.
fn spend(db: &Db, holder: Holder, charges: &[Charge<'_>], term: Option<Term>) -> Result<()> {
    let mut totals: HashMap<&BudgetId, (i64, i64)> = HashMap::default();
    for draw in charges.iter().flat_map(|charge| &charge.draws) {
        let ((drawn, over_quota), (covered, excess)) =
            (totals.entry(&draw.budget).or_default(), draw.split(term));
        *drawn += covered;
        if draw.budget.unit != Unit::Balance {
            *over_quota = over_quota.saturating_add(excess);
        }
    }
    let (mut spent, mut held, mut windows) = (Vec::new(), Vec::new(), Vec::new());
    for (budget, (drawn, over_quota)) in totals {
        spent.push((
            budget.to_string(),
            drawn.saturating_add(over_quota),
            budget.end().map(|end| end.0),
        ));
        held.push((drawn, budget.to_string(), holder.0));
        windows.extend(budget.end().map(|_| (budget.to_string(), holder.0)));
    }
    // The `least` keeps an absurd report from overflowing, which would stop every later fold.
    db.run_each(
        "INSERT INTO budgets (name, spent, ends_at) VALUES (?1, ?2, ?3)
         ON CONFLICT (name) DO UPDATE SET spent = budgets.spent + least(?2, 9223372036854775807 - budgets.spent)",
        &spent,
    )?;
    // A power cut can lose a checkout and keep the charges made from it.
    db.run_each(
        "UPDATE allowances SET amount = greatest(amount - ?, 0) WHERE budget = ? AND holder = ?",
        &held,
    )?;
    // No exchange comes for a quota that was used up exactly, and each window would leave a row.
    db.run_each("DELETE FROM allowances WHERE budget = ? AND holder = ? AND amount = 0", &windows)
}
