//! Answering a batch of requests for allowances, in a few statements for all of them.

use foldhash::HashMap;

use super::{Db, Row, debts};
use crate::base::clock::Timestamp;
use crate::domain::{BudgetId, Owner, Unit};
use crate::store::{AllowanceRequest, Grant, Holder, Result};

/// A live holder sends heartbeats more often than every 1,500 ms.
const HOLDINGS: &str = "SELECT a.budget, a.holder, a.amount, h.seen_at < now_ms() - 1500
    FROM (VALUES {rows}) AS asked JOIN allowances a ON a.budget = asked.column1
    JOIN holders h ON h.id = a.holder";
const TOTALS: &str = "SELECT name, credited, spent, ceiling,
    (SELECT coalesce(sum(owed), 0) FROM debts WHERE budget = name AND owed > 0)
    FROM (VALUES {rows}) AS asked JOIN budgets ON name = asked.column1";
/// Asks every holder but one to hand back what it has of a budget.
pub const RECALL: &str =
    "UPDATE allowances SET wanted = 1 WHERE budget = ? AND holder != ? AND wanted = 0";

/// One budget, as the store has it.
#[derive(Clone, Copy, Default)]
struct Position {
    credited: i64,
    spent: i64,
    ceiling: Option<i64>,
    owed: i64,
    with_asker: i64,
    with_others: i64,
    stranded: bool,
}

/// No two of `asks` may be for the same budget.
pub fn answer(
    db: &Db,
    holder: Holder,
    asks: &[AllowanceRequest],
    now: Timestamp,
) -> Result<Vec<Grant>> {
    let names: Vec<_> = asks.iter().map(|ask| [ask.budget.to_string()]).collect();
    let mut positions = positions(db, holder, &names)?;
    for (ask, [name]) in asks.iter().zip(&names) {
        if let (Unit::Overdraft, Owner::Account(account)) = (&ask.budget.unit, ask.budget.owner) {
            let owed = debts::owed(db, &BudgetId::balance(account).to_string())?;
            positions.entry(name.clone()).or_default().spent = owed;
        }
    }
    let (mut grants, mut kept, mut emptied, mut recalled, mut in_debt) =
        (vec![], vec![], vec![], vec![], vec![]);
    for (ask, [name]) in asks.iter().zip(&names) {
        let position = positions.get(name).copied().unwrap_or_default();
        let grant = position.grant(ask);
        match position.with_asker - ask.give_back + grant.amount {
            // A refill that was already on its way does not answer a recall.
            amount @ 1.. => kept.push((name, holder.0, amount, ask.give_back == 0 && ask.want > 0)),
            _ => emptied.push((name, holder.0)),
        }
        if grant.amount < ask.need && grant.with_others > 0 {
            recalled.push((name, holder.0));
        }
        if position.owed > 0 {
            in_debt.push((name, position.owed));
        }
        grants.push(grant);
    }
    for (stays_wanted, wanted) in [(true, "allowances.wanted"), (false, "0")] {
        let rows = kept.iter().filter(|row| row.3 == stays_wanted).map(|row| (row.0, row.1, row.2));
        let sql = format!(
            "INSERT INTO allowances (budget, holder, amount) VALUES {{rows}}
             ON CONFLICT (budget, holder) DO UPDATE SET amount = excluded.amount, wanted = {wanted}"
        );
        db.run_rows(&sql, "?, ?, ?", &rows.collect::<Vec<_>>())?;
    }
    db.run_each("DELETE FROM allowances WHERE budget = ? AND holder = ?", &emptied)?;
    db.run_each(RECALL, &recalled)?;
    for (name, owed) in in_debt {
        if debts::collect(db, name, now)? < owed {
            debts::recall_allowances(db, name)?;
        }
    }
    Ok(grants)
}

fn positions(db: &Db, holder: Holder, names: &[[String; 1]]) -> Result<HashMap<String, Position>> {
    let mut positions = HashMap::default();
    db.each_of_rows(TOTALS, "?", names, |row| {
        let (name, credited, spent, ceiling, owed) = Row::tuple(row)?;
        positions.insert(name, Position { credited, spent, ceiling, owed, ..Position::default() });
        Ok(())
    })?;
    db.each_of_rows(HOLDINGS, "?", names, |row| {
        let (name, id, amount, is_silent): (String, i64, i64, bool) = Row::tuple(row)?;
        let position: &mut Position = positions.entry(name).or_default();
        if id == holder.0 {
            position.with_asker = amount;
        } else {
            position.with_others += amount;
            position.stranded |= is_silent && amount > 0;
        }
        Ok(())
    })?;
    Ok(positions)
}

impl Position {
    fn grant(self, ask: &AllowanceRequest) -> Grant {
        let Self { credited, spent, ceiling, owed, with_asker, with_others, stranded } = self;
        let withheld = ceiling.map_or(0, |ceiling| (credited - ceiling).max(0));
        let free = (ask.limit.unwrap_or(credited - withheld) - spent)
            .saturating_sub(with_asker - ask.give_back + with_others + owed);
        let amount = ask.share_of(free);
        Grant { amount, in_store: free - amount, with_others, stranded, withheld }
    }
}
