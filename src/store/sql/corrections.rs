//! The operator's corrections: adjustments, refunds and forgiveness.

use serde_json::Value;

use super::entries::{Details, NewEntry};
use super::idempotency::IdempotentRequest;
use super::{
    Access, Db, Durability, SqlStore, allowances, books, debts, reports, reversals, usage, vaults,
};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Draw, Money};
use crate::errors::{Failure, Reason};
use crate::store::{
    Correction, CorrectionKind, Corrections, EntryKind, Holder, MONEY_IN_VAULT, Posted, Result,
    StoreError,
};

impl Corrections for SqlStore {
    fn account_of_entry(&self, entry: i64) -> Result<AccountId> {
        let sql = "SELECT account FROM entries WHERE id = ?";
        let found = self.read(|db| db.first(sql, [entry], |row| row.get(0).map(AccountId)))?;
        found.ok_or(refusal(Reason::EntryUnknown))
    }

    fn recall_correction(&self, correction: &Correction, now: Timestamp) -> Result<Option<Posted>> {
        let fingerprint = fingerprint(correction);
        self.post_accounts([correction.account]);
        self.snapshot(|db| {
            let earlier = once(correction, &fingerprint).recall(db, now)?;
            if earlier.is_none() {
                check_not_in_vault(db, correction)?;
            }
            earlier.map(|entry| books::posted(db, correction.account, entry, true)).transpose()
        })
    }

    fn correct(
        &self,
        correction: &Correction,
        holder: Holder,
        draw: Option<&Draw>,
        now: Timestamp,
    ) -> Result<Posted> {
        let (account, fingerprint) = (correction.account, fingerprint(correction));
        let once = once(correction, &fingerprint);
        self.post_accounts([account]);
        self.transact(Access::All, Durability::Synced, |db| {
            if let Some(entry) = once.recall(db, now)? {
                return books::posted(db, account, entry, true);
            }
            check_not_in_vault(db, correction)?;
            let entry = NewEntry::new(
                account,
                EntryKind::Adjustment,
                Money::ZERO,
                &correction.request_id,
                now,
            )
            .because(&correction.reason);
            let id = match correction.kind {
                CorrectionKind::Adjustment(amount) => {
                    draw.map(|draw| allowances::withdraw(db, holder, draw)).transpose()?;
                    adjust(db, NewEntry { amount, ..entry })
                }
                CorrectionKind::Refund { charge } => refund(db, charge, entry),
                CorrectionKind::Forgiveness => forgive(db, entry),
            }?;
            once.remember(db, id, now)?;
            books::posted(db, account, id, false)
        })
    }
}

fn once<'a>(correction: &Correction, fingerprint: &'a str) -> IdempotentRequest<'a> {
    IdempotentRequest::new(
        correction.account,
        "correct",
        correction.idempotency_key.as_deref(),
        fingerprint,
    )
}

fn fingerprint(correction: &Correction) -> String {
    let what = match correction.kind {
        CorrectionKind::Adjustment(amount) => format!("adjust {amount}"),
        CorrectionKind::Refund { charge } => format!("refund {charge}"),
        CorrectionKind::Forgiveness => "forgive".into(),
    };
    format!("{what}: {}", correction.reason)
}

fn refusal(reason: Reason) -> StoreError {
    Failure::from(reason).into()
}

/// Only the chain can change a vault's balance.
fn check_not_in_vault(db: &Db, correction: &Correction) -> Result<()> {
    let moves_money = correction.kind != CorrectionKind::Forgiveness;
    if moves_money && vaults::has_vault(db, correction.account)? {
        return Err(Failure::invalid("body.amount", MONEY_IN_VAULT).into());
    }
    Ok(())
}

fn adjust(db: &Db, entry: NewEntry<'_>) -> Result<i64> {
    let budget = BudgetId::balance(entry.account).to_string();
    if entry.amount < Money::ZERO && debts::free(db, &budget)? < -entry.amount.units() {
        return Err(refusal(Reason::AdjustmentUncovered));
    }
    entry.credit(db)
}

/// Gives back all that the charge has taken so far, and cancels what is still owed for it.
fn refund(db: &Db, charge: i64, entry: NewEntry<'_>) -> Result<i64> {
    let original = reports::find_entry(db, charge)?.ok_or(refusal(Reason::EntryUnknown))?;
    if original.kind != EntryKind::Charge {
        let message = "only a charge can be refunded; correct other entries with an adjustment";
        return Err(Failure::invalid("params.id", message).into());
    }
    if db.number("SELECT count(*) FROM refunds WHERE charge = ?", [charge])? > 0 {
        return Err(refusal(Reason::EntryRefunded));
    }
    let debt = original.details.get("debt").and_then(Value::as_i64).unwrap_or(charge);
    let incurred = original.details.get("owed").and_then(|it| it.as_str()?.parse().ok());
    let (owed, collected) = debts::cancel(db, debt, incurred.map_or(0, Money::units))?;
    let paid = -original.amount.units();
    usage::reduce(db, entry.account, &original, paid + collected + owed)?;
    let owed = (owed > 0).then_some(Money::from_units(-owed));
    let id = NewEntry {
        kind: EntryKind::Refund,
        amount: Money::from_units(paid + collected),
        // The call's own id, so that looking the call up finds its refund too.
        request_id: &original.request_id,
        details: Details { owed, refund_of: Some(charge), ..entry.details },
        ..entry
    }
    .credit(db)?;
    db.run("INSERT INTO refunds (charge, refund) VALUES (?, ?)", (charge, id)).map(|_| id)
}

fn forgive(db: &Db, entry: NewEntry<'_>) -> Result<i64> {
    let budget = BudgetId::balance(entry.account).to_string();
    let owed @ 1.. = debts::owed(db, &budget)? else { return Err(refusal(Reason::NothingOwed)) };
    reversals::note_forgiveness(db, entry.account)?;
    db.run("UPDATE debts SET owed = 0 WHERE budget = ? AND owed > 0", [&budget])?;
    let details = Details { owed: Some(Money::from_units(-owed)), ..entry.details };
    NewEntry { kind: EntryKind::Forgiveness, details, ..entry }.credit(db)
}
