//! Taking a payment's money back, and giving it again if the refund fails or the dispute is won.
//!
//! Reports repeat and come in any order. So none of them moves money by itself: each is noted, and the
//! account is then brought to what all of them add up to.

use std::time::Duration;

use super::entries::NewEntry;
use super::payments::price_at;
use super::{Db, Word, debts};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::domain::{BudgetId, Money, Payment, Price, Reversal};
use crate::store::{EntryKind, Result};

/// Longer than a payment is waited for.
const UNCLAIMED_KEPT: Duration = Duration::from_hours(24 * 60);

pub fn note(db: &Db, provider: &str, reversal: &Reversal, now: Timestamp) -> Result<()> {
    let Reversal { external_id, reference, kind, price, released } = reversal;
    let (Price { amount, currency, live }, expires_at) = (price, now.after(UNCLAIMED_KEPT));
    db.run(
        "INSERT INTO reversals VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (provider, reference, external_id)
         DO UPDATE SET amount = greatest(reversals.amount, excluded.amount),
            released = greatest(reversals.released, excluded.released)",
        (provider, reference, external_id, Word(kind), amount.units(), &currency.0, live, released, expires_at.0),
    )
    .map(drop)
}

/// For a payment that has been credited. Returns how much more of it is now reversed.
pub fn reconcile(db: &Db, payment: &Payment, reference: &str, now: Timestamp) -> Result<Money> {
    let sql = "UPDATE reversals SET expires_at = NULL WHERE provider = ? AND reference = ?
        RETURNING external_id, kind, amount, currency, live, released";
    let reversals = db.all(sql, (&payment.provider, reference), |row| {
        Ok(Reversal {
            external_id: row.get(0)?,
            reference: reference.into(),
            kind: row.get::<Word<_>>(1)?.0,
            price: price_at(row, 2)?,
            released: row.get(5)?,
        })
    })?;
    let lost = payment.lost_to(&reversals).units();
    db.run("UPDATE payments SET reversed = ? WHERE id = ?", (lost, payment.number))?;
    let change = lost - payment.reversed.units();
    match change {
        0 => {}
        1.. => take(db, payment, change, now)?,
        ..0 => give_back(db, payment, -change, now)?,
    }
    Ok(Money::from_units(change))
}

/// What the free part of the balance cannot pay is owed.
fn take(db: &Db, payment: &Payment, amount: i64, now: Timestamp) -> Result<()> {
    let (account, budget) = (payment.account, BudgetId::balance(payment.account).to_string());
    let taken = debts::free(db, &budget)?.clamp(0, amount);
    let mut entry =
        NewEntry::new(account, EntryKind::Reversal, Money::from_units(-taken), &payment.id, now)
            .because("the payment was refunded or disputed");
    entry.details.owed = (taken < amount).then_some(Money::from_units(amount - taken));
    let id = entry.credit(db)?;
    if taken < amount { debts::incur(db, id, account, amount - taken) } else { Ok(()) }
}

/// The credit pays whatever is still owed. What was forgiven was never taken, and is not given.
fn give_back(db: &Db, payment: &Payment, amount: i64, now: Timestamp) -> Result<()> {
    let forgiven =
        db.number("SELECT forgiven FROM payments WHERE id = ?", [payment.number])?.min(amount);
    db.run("UPDATE payments SET forgiven = forgiven - ? WHERE id = ?", (forgiven, payment.number))?;
    let amount = Money::from_units(amount - forgiven);
    let entry = NewEntry::new(payment.account, EntryKind::Credit, amount, &payment.id, now);
    entry.because("the refund or dispute was cancelled").credit(db).map(drop)
}

/// Must come before the account's debts are forgiven.
pub fn note_forgiveness(db: &Db, account: AccountId) -> Result<()> {
    db.run(
        "UPDATE payments SET forgiven = forgiven + (
            SELECT coalesce(sum(d.owed), 0) FROM debts d JOIN entries e ON e.id = d.entry
            WHERE d.budget = ? AND d.owed > 0 AND e.kind = 'reversal' AND e.request_id = payments.name)
         WHERE account = ? AND reversed > 0",
        (BudgetId::balance(account).to_string(), account.0),
    )
    .map(drop)
}
