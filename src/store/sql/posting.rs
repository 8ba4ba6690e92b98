//! Posting a batch of charges: an entry each, and one update per total they touch.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};

use super::charge_entries::{self, SplitCharge};
use super::{Db, allowances, debts, exchange, usage};
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Charge, Money, Unit};
use crate::store::{Holder, Payer, Result, StoreError};

/// The budgets that posting these charges will change.
pub fn budgets<'a>(charges: impl IntoIterator<Item = &'a Charge<'a>>) -> Vec<&'a BudgetId> {
    let all = charges.into_iter().flat_map(|charge| &charge.draws).map(|draw| &draw.budget);
    all.collect::<HashSet<_>>().into_iter().collect()
}

/// Returns the charges that it left out because their accounts do not exist.
pub fn post(db: &Db, charges: &[(Payer, &Charge<'_>)]) -> Result<Vec<(AccountId, Money)>> {
    let (mut epochs, mut splits) = (BTreeMap::new(), Vec::new());
    for &(payer, charge) in charges {
        let epoch = match epochs.get(&payer.holder()) {
            Some(known) => *known,
            None => {
                *epochs.entry(payer.holder()).or_insert(allowances::epoch_of(db, payer.holder())?)
            }
        };
        splits.push(SplitCharge::of(charge, payer, epoch));
    }
    // One account's entries then go into its index together. The sort keeps their order.
    splits.sort_by_key(|split| split.purchase.account.0);
    limit_to_allowances(db, &mut splits)?;
    let left_out = leave_out_lost_accounts(db, &mut splits)?;
    collect_excess(db, &mut splits)?;
    charge_entries::add(db, &splits)?;
    let sales: Vec<_> = splits.iter().map(|it| (it.purchase, it.paid + it.owed)).collect();
    usage::add(db, &sales)?;
    spend(db, &splits)?;
    Ok(left_out)
}

/// Posts a charge that is in no journal, and returns its entry's id.
pub fn post_now(db: &Db, holder: Holder, charge: &Charge<'_>) -> Result<i64> {
    // The holder's count of writes, which would show a rewind, is the bookkeeper's to check.
    if !post(db, &[(Payer::Recovering(holder), charge)])?.is_empty() {
        return Err(StoreError::UnknownAccount);
    }
    charge_entries::id_of(db, &charge.purchase)
}

/// A power cut or a rewind can lose a refill and keep the charges made from it. Those count as
/// excess, since the store may have put that money towards a debt by now.
fn limit_to_allowances(db: &Db, splits: &mut [SplitCharge<'_>]) -> Result<()> {
    let mut held = HashMap::default();
    for charge in splits {
        let Payer::Recovering(holder) = charge.payer else { continue };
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

/// A store that went back in time can lack an account. It then has no allowance of it either, so
/// only the charges with an excess need the check.
fn leave_out_lost_accounts(
    db: &Db,
    splits: &mut Vec<SplitCharge<'_>>,
) -> Result<Vec<(AccountId, Money)>> {
    let with_excess = splits.iter().filter(|it| it.uncollected > 0);
    let mut lost = HashSet::default();
    for account in with_excess.map(|it| it.purchase.account).collect::<HashSet<_>>() {
        if db.number("SELECT count(*) FROM accounts WHERE id = ?", [account.0])? == 0 {
            lost.insert(account);
        }
    }
    let left_out = splits.extract_if(.., |it| lost.contains(&it.purchase.account));
    Ok(left_out.map(|it| (it.purchase.account, Money::from_units(it.uncollected))).collect())
}

/// Takes each excess from the part of the balance that is in no allowance. The rest is owed.
fn collect_excess(db: &Db, splits: &mut [SplitCharge<'_>]) -> Result<()> {
    // They are in order of account.
    for run in splits.chunk_by_mut(|one, next| one.purchase.account == next.purchase.account) {
        let Some(budget) = run.iter().find(|it| it.uncollected > 0).map(SplitCharge::budget) else {
            continue;
        };
        let (free, mut room) = (debts::free(db, &budget)?.max(0), debts::room(db, &budget)?);
        let mut collected = 0;
        for charge in run {
            let part = charge.uncollected.min(free - collected);
            (charge.paid, charge.uncollected) = (charge.paid + part, charge.uncollected - part);
            charge.owed = charge.uncollected.min(room);
            (collected, room) = (collected + part, room - charge.owed);
        }
        db.run("UPDATE budgets SET spent = spent + ? WHERE name = ?", (collected, &budget))?;
    }
    Ok(())
}

/// Moves what was drawn from the holders' allowances to the budgets' spending.
fn spend(db: &Db, splits: &[SplitCharge<'_>]) -> Result<()> {
    let (mut spent, mut drawn) = (HashMap::<_, i64>::default(), HashMap::<_, i64>::default());
    let mut overrun = HashSet::default();
    for (draw, split) in splits.iter().flat_map(|it| it.draws.iter().map(move |draw| (draw, it))) {
        let (covered, over_quota) = match draw.budget.unit {
            Unit::Balance => (split.covered, 0),
            Unit::Overdraft => (draw.split(split.epoch).0, 0),
            _ => draw.split(split.epoch),
        };
        if over_quota > 0 {
            overrun.insert((&draw.budget, split.payer.holder().0));
        }
        // What is spent of a credit limit is in the debts.
        if draw.budget.unit != Unit::Overdraft {
            let total = spent.entry(&draw.budget).or_default();
            *total = total.saturating_add(covered).saturating_add(over_quota);
        }
        *drawn.entry((&draw.budget, split.payer.holder().0)).or_default() += covered;
    }
    let row = |(budget, spent): (&BudgetId, _)| {
        (budget.to_string(), spent, budget.over_by().map(|it| it.0))
    };
    // The `least` keeps an absurd report from overflowing, which would stop every later fold.
    db.run_rows(
        "INSERT INTO budgets (name, spent, ends_at) VALUES {rows} ON CONFLICT (name)
         DO UPDATE SET spent = budgets.spent + least(excluded.spent, 9223372036854775807 - budgets.spent)",
        "?, ?, ?",
        &spent.into_iter().map(row).collect::<Vec<_>>(),
    )?;
    let (mut held, mut windows) = (Vec::new(), Vec::new());
    for ((budget, holder), drawn) in drawn.into_iter().filter(|(_, drawn)| *drawn > 0) {
        held.push((budget.to_string(), holder, drawn));
        windows.extend(budget.end().map(|_| (budget.to_string(), holder)));
    }
    // After a power cut, a quota's allowance can be less than was spent from it.
    db.run_rows(
        "UPDATE allowances SET amount = greatest(amount - drawn.column3, 0)
         FROM (VALUES {rows}) AS drawn WHERE budget = drawn.column1 AND holder = drawn.column2",
        "?, CAST(? AS BIGINT), CAST(? AS BIGINT)",
        &held,
    )?;
    // What other processes hold of a quota that was overrun may be more than is left of it.
    let recalled: Vec<_> = overrun.iter().map(|(budget, by)| (budget.to_string(), by)).collect();
    db.run_each(exchange::RECALL, &recalled)?;
    // No exchange comes for a quota that was used up exactly, and each window would leave a row.
    db.run_each("DELETE FROM allowances WHERE budget = ? AND holder = ? AND amount = 0", &windows)
}
