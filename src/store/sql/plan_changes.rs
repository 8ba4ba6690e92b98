//! Moving an account to another plan or period, together with the fee for it.

use super::entries::{NewEntry, PaidPeriod};
use super::registry::{ACCOUNTS, account_row, save_account};
use super::{Access, Db, Durability, SqlStore, allowances, debts, notices};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{AccountRecord, BudgetId, Draw, Money, PlanState, Unit};
use crate::errors::{Failure, Reason};
use crate::store::{
    AccountRow, Edit, EntryKind, Holder, PlanChange, PlanChanges, Result, StoreError,
};

impl PlanChanges for SqlStore {
    fn change_plan(
        &self,
        change: &PlanChange,
        edit: Edit<'_, AccountRecord>,
        holder: Holder,
        draws: &[Draw],
        now: Timestamp,
    ) -> Result<Option<AccountRow>> {
        self.post_accounts([change.account]);
        let can_pay_after_all = |row: &AccountRow| {
            change
                .lapse
                .as_ref()
                .is_some_and(|it| row.balance.units() - row.owed.units() >= it.fee.units())
        };
        let is_stale =
            |row: &AccountRow| row.record.plan_state() != change.from || can_pay_after_all(row);
        // A change that must be tried again and again does not shut other writes out each time.
        if is_stale(&self.read(|db| account(db, change.account))?) {
            return Ok(None);
        }
        self.transact(Access::All, Durability::Synced, |db| {
            let mut row = account(db, change.account)?;
            if is_stale(&row) {
                return Ok(None);
            }
            edit(&mut row.record)?;
            row.record.set_plan_state(change.to.clone());
            save_account(db, &row)?;
            draws.iter().try_for_each(|draw| spend(db, holder, draw))?;
            take_fee(db, change, now)?;
            if let Some(notice) = change.lapse.as_ref().and_then(|lapse| lapse.notice.as_ref()) {
                notices::queue(db, notice, now)?;
            }
            account(db, change.account).map(Some)
        })
    }
}

fn account(db: &Db, id: AccountId) -> Result<AccountRow> {
    db.first(&format!("{ACCOUNTS} WHERE a.id = ?"), [id.0], account_row)?
        .ok_or(StoreError::UnknownAccount)
}

/// Money leaves the balance by the fee's entry. What the old period had unused is marked as spent, since a
/// node that has not heard of the change could still use it.
fn spend(db: &Db, holder: Holder, draw: &Draw) -> Result<()> {
    allowances::withdraw(db, holder, draw)?;
    if draw.budget.unit == Unit::Balance {
        return Ok(());
    }
    let sql = "INSERT INTO budgets (name, spent, ends_at) VALUES (?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET spent = budgets.spent + excluded.spent";
    db.run(sql, (draw.budget.to_string(), draw.amount, draw.budget.over_by().map(|it| it.0)))
        .map(drop)
}

fn take_fee(db: &Db, change: &PlanChange, now: Timestamp) -> Result<()> {
    let Some(bought) = change.from.bought(&change.to) else { return Ok(()) };
    let entry = |kind, amount, state| {
        let mut entry = NewEntry::new(change.account, kind, amount, &change.request_id, now);
        entry.details.period = paid_period(state);
        entry
    };
    if change.returned > Money::ZERO {
        let refund = entry(EntryKind::Refund, change.returned, &change.from);
        refund.because("the unused part of the plan").post(db)?;
    }
    if debts::free(db, &BudgetId::balance(change.account).to_string())? < bought.fee.units() {
        return Err(Failure::from(Reason::FeeUncovered).into());
    }
    entry(EntryKind::Fee, Money::from_units(-bought.fee.units()), &change.to).credit(db).map(drop)
}

fn paid_period(state: &PlanState) -> Option<PaidPeriod<'_>> {
    let paid = state.subscription?;
    Some(PaidPeriod {
        plan: state.plan.as_deref(),
        starts_at: paid.starts_at,
        ends_at: paid.ends_at,
    })
}
