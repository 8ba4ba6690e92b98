//! Absorbing a batch of journalled charges: an entry each, and one update per total they touch.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};
use serde::Serialize;
use serde_json::value::RawValue;

use super::value::{Param, Value};
use super::{Db, Json, allowances, debts};
use crate::domain::{BudgetId, Charge, Metered, Money, Purchase, Term, Unit};
use crate::store::{Holder, Payer, Result};

const ENTRY_COLUMNS: &str = "at, account, amount, key, api, endpoint, request_id, metered";

/// A charge, with its price divided by how it is paid.
struct SplitCharge<'a> {
    purchase: &'a Purchase<'a>,
    /// Out of the holder's allowance.
    covered: i64,
    /// The rest of the price: first all of it, and then what the balance could not pay.
    uncollected: i64,
    paid: i64,
    /// The part of `uncollected` that became a debt: all of it, short of an absurd sum.
    owed: i64,
}

#[derive(Serialize)]
struct ChargeDetails<'a> {
    #[serde(flatten)]
    metered: Option<&'a Metered<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<&'a RawValue>,
    uncollected: Money,
    #[serde(skip_serializing_if = "Option::is_none")]
    owed: Option<Money>,
}

/// The budgets that absorbing these charges will change.
pub fn budgets<'a>(charges: &'a [Charge<'_>]) -> Vec<&'a BudgetId> {
    let all = charges.iter().flat_map(|charge| &charge.draws).map(|draw| &draw.budget);
    all.collect::<HashSet<_>>().into_iter().collect()
}

pub fn absorb(db: &Db, payer: Payer, charges: &[Charge<'_>]) -> Result<()> {
    let (holder, term) = (payer.holder(), allowances::term_of(db, payer.holder())?);
    let mut splits: Vec<_> = charges.iter().map(|charge| SplitCharge::of(charge, term)).collect();
    if matches!(payer, Payer::Dead(_)) {
        limit_to_allowances(db, holder, &mut splits)?;
    }
    collect_excess(db, &mut splits)?;
    add_entries(db, &splits)?;
    add_usage(db, &splits)?;
    spend(db, holder, charges.iter().zip(&splits), term)
}

impl<'a> SplitCharge<'a> {
    fn of(charge: &'a Charge<'a>, term: Option<Term>) -> Self {
        let (covered, uncollected) = charge.payment().map(|it| it.split(term)).unwrap_or_default();
        Self { purchase: &charge.purchase, covered, uncollected, paid: covered, owed: 0 }
    }

    fn budget(&self) -> String {
        BudgetId::balance(self.purchase.account).to_string()
    }

    fn entry(&self) -> [Value<'a>; 8] {
        let Self { purchase, paid, uncollected, owed, .. } = *self;
        let details = (purchase.metered.is_some() || uncollected > 0).then(|| ChargeDetails {
            metered: purchase.metered.as_ref(),
            items: purchase
                .metered
                .as_ref()
                .and_then(|it| serde_json::from_str(it.items.as_ref()?).ok()),
            uncollected: Money::from_units(uncollected),
            owed: (owed > 0).then_some(Money::from_units(owed)),
        });
        [
            purchase.at.0.value(),
            purchase.account.0.value(),
            Value::Int(-paid),
            purchase.key.map_or(Value::Null, |key| Value::Int(key.0)),
            purchase.api.value(),
            purchase.endpoint.value(),
            purchase.request_id.value(),
            details.map(Json).value().into_owned(),
        ]
    }
}

/// A power cut can lose a checkout and keep the charges made from it. Those count as excess, since
/// the store may have put that money towards a debt by now.
fn limit_to_allowances(db: &Db, holder: Holder, splits: &mut [SplitCharge<'_>]) -> Result<()> {
    let mut held = HashMap::default();
    for charge in splits {
        let left = match held.entry(charge.purchase.account) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(allowances::held(db, holder, &charge.budget())?),
        };
        let covered = charge.covered.min(*left);
        *left -= covered;
        charge.uncollected += charge.covered - covered;
        (charge.covered, charge.paid) = (covered, covered);
    }
    Ok(())
}

/// Takes each excess from the part of the balance that no one has checked out. The rest is owed.
fn collect_excess(db: &Db, splits: &mut [SplitCharge<'_>]) -> Result<()> {
    let mut rooms = HashMap::default();
    for charge in splits.iter_mut().filter(|charge| charge.uncollected > 0) {
        let budget = charge.budget();
        let collected = debts::free(db, &budget)?.clamp(0, charge.uncollected);
        db.run("UPDATE budgets SET spent = spent + ? WHERE name = ?", (collected, &budget))?;
        (charge.paid, charge.uncollected) =
            (charge.paid + collected, charge.uncollected - collected);
        if charge.uncollected > 0 {
            let room = match rooms.entry(charge.purchase.account) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(debts::room(db, &budget)?),
            };
            charge.owed = charge.uncollected.min(*room);
            *room -= charge.owed;
        }
    }
    Ok(())
}

/// In bulk, but for an entry whose id a debt needs.
fn add_entries(db: &Db, splits: &[SplitCharge<'_>]) -> Result<()> {
    let mut values = Vec::with_capacity(splits.len() * 8);
    for charge in splits.iter().filter(|charge| charge.paid > 0 || charge.uncollected > 0) {
        if charge.owed == 0 {
            values.extend(charge.entry());
            continue;
        }
        db.insert_many("entries", ENTRY_COLUMNS, &std::mem::take(&mut values))?;
        let sql = format!(
            "INSERT INTO entries ({ENTRY_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?) RETURNING id"
        );
        debts::incur(db, db.number(&sql, charge.entry())?, charge.purchase.account, charge.owed)?;
    }
    db.insert_many("entries", ENTRY_COLUMNS, &values)
}

fn add_usage(db: &Db, splits: &[SplitCharge<'_>]) -> Result<()> {
    let mut totals: HashMap<(i64, i64, &str), [i64; 4]> = HashMap::default();
    for SplitCharge { purchase, paid, owed, .. } in splits {
        let tokens = purchase.metered.as_ref().map(|metered| metered.tokens).unwrap_or_default();
        let total =
            totals.entry((purchase.at.day().0, purchase.account.0, purchase.api)).or_default();
        let added = [1, paid + owed, tokens.all_input() as i64, tokens.output as i64];
        total.iter_mut().zip(added).for_each(|(total, added)| *total = total.saturating_add(added));
    }
    let row = |((day, account, api), [calls, amount, input, output]): (_, [i64; 4])| {
        (day, account, api, calls, amount, input, output)
    };
    let mut rows: Vec<_> = totals.into_iter().map(row).collect();
    // One order for every node, so that two folds cannot deadlock.
    rows.sort_unstable();
    db.run_each(
        "INSERT INTO usage (day, account, api, calls, amount, input, output) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
         ON CONFLICT (account, day, api) DO UPDATE SET calls = usage.calls + ?4, amount = usage.amount + least(?5, 9223372036854775807 - greatest(usage.amount, 0)),
           
            input = usage.input + ?6, output = usage.output + ?7",
        &rows,
    )
}

/// Moves what was drawn from the holder's allowances to the budgets' spending.
fn spend<'a>(
    db: &Db,
    holder: Holder,
    splits: impl Iterator<Item = (&'a Charge<'a>, &'a SplitCharge<'a>)>,
    term: Option<Term>,
) -> Result<()> {
    let mut totals: HashMap<&BudgetId, (i64, i64)> = HashMap::default();
    for (draw, split) in
        splits.flat_map(|(it, split)| it.draws.iter().map(move |draw| (draw, split)))
    {
        let (drawn, over_quota) = totals.entry(&draw.budget).or_default();
        let (covered, excess) = match draw.budget.unit {
            Unit::Balance => (split.covered, 0),
            _ => draw.split(term),
        };
        *drawn += covered;
        *over_quota = over_quota.saturating_add(excess);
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
    // After a power cut, a quota's allowance can be less than was spent from it.
    db.run_each(
        "UPDATE allowances SET amount = greatest(amount - ?, 0) WHERE budget = ? AND holder = ?",
        &held,
    )?;
    // No exchange comes for a quota that was used up exactly, and each window would leave a row.
    db.run_each("DELETE FROM allowances WHERE budget = ? AND holder = ? AND amount = 0", &windows)
}
