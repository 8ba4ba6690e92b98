//! Payments, from the order to its credit.

use std::time::Duration;

use super::entries::NewEntry;
use super::idempotency::IdempotentRequest;
use super::{Access, Db, Durability, Row, SqlStore, Word, reversals, vaults};
use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, random_hex};
use crate::domain::{Currency, Money, Payment, PaymentState, Price, Reversal};
use crate::errors::{Failure, Reason};
use crate::store::{
    EntryKind, MONEY_IN_VAULT, Moved, NewPayment, OPEN_PAYMENTS_MAX, Page, PaymentLookup, Payments,
    Result, StoreError,
};

const PAYMENTS: &str =
    "SELECT id, name, account, provider, external_id, amount, currency, live, state,
    reversed, url, created_at FROM payments";
/// How long a checkout stays open, and an idempotency key is kept.
const DAY: Duration = Duration::from_hours(24);
const DUE_PER_TURN: i64 = 8;

impl Payments for SqlStore {
    fn open_payment(&self, new: &NewPayment, now: Timestamp) -> Result<(Payment, bool)> {
        let NewPayment { account, provider, price: Price { amount, currency, live }, .. } = new;
        let fingerprint = amount.to_string();
        let once = IdempotentRequest::new(
            *account,
            "top-up",
            new.idempotency_key.as_deref(),
            &fingerprint,
        );
        self.transact(Access::Registry, Durability::Synced, |db| {
            let numbered = |number| db.first(&format!("{PAYMENTS} WHERE id = ?"), [number], payment_row);
            if let Some(earlier) = once.recall(db, now)?.map(numbered).transpose()?.flatten() {
                return Ok((earlier, true));
            }
            check_may_pay(db, *account, now)?;
            let (id, state) = (format!("pay_{}", random_hex::<16>()), Word(PaymentState::Open));
            let number = db.number(
                "INSERT INTO payments (name, account, provider, amount, currency, live, state, created_at, expires_at)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING id",
                (&id, account.0, provider, amount.units(), &currency.0, live, state, now.0, now.after(DAY).0),
            )?;
            once.remember(db, number, now)?;
            Ok((existing(db, &id)?, false))
        })
    }

    fn attach_checkout(
        &self,
        id: &str,
        external_id: &str,
        url: &str,
        due_at: Timestamp,
    ) -> Result<Payment> {
        let sql = "UPDATE payments SET external_id = ?, url = ?, due_at = ?, expires_at = NULL
            WHERE name = ? AND external_id IS NULL";
        self.transact(Access::ROWS, Durability::Synced, |db| {
            db.run(sql, (external_id, url, due_at.0, id))?;
            existing(db, id)
        })
    }

    fn discard_payment(&self, id: &str) -> Result<()> {
        let sql = "DELETE FROM payments WHERE name = ? AND external_id IS NULL";
        self.transact(Access::ROWS, Durability::Synced, |db| db.run(sql, [id]).map(drop))
    }

    fn payment(&self, by: PaymentLookup<'_>) -> Result<Option<Payment>> {
        self.read(|db| find(db, by))
    }

    fn payments(&self, account: AccountId, page: Page) -> Result<Vec<Payment>> {
        let sql = format!(
            "{PAYMENTS} WHERE account = ? AND id < ? AND external_id IS NOT NULL ORDER BY id DESC LIMIT ?"
        );
        let params = (account.0, page.after.unwrap_or(i64::MAX), page.limit);
        self.read(|db| db.all(&sql, params, payment_row))
    }

    fn advance_payment(
        &self,
        id: &str,
        state: PaymentState,
        reference: Option<&str>,
        now: Timestamp,
    ) -> Result<Moved> {
        // Only a change that moves money has to make every node's charges wait.
        let access = if state == PaymentState::Paid { Access::All } else { Access::Registry };
        self.transact(access, Durability::Synced, |db| {
            let payment = existing(db, id)?;
            if payment.state >= state {
                return Ok(Moved::default());
            }
            let sql = "UPDATE payments SET state = ? WHERE name = ?";
            db.run(sql, (Word(state), id))?;
            if state > PaymentState::Pending {
                db.run("UPDATE payments SET due_at = NULL WHERE name = ?", [id])?;
            }
            if state != PaymentState::Paid {
                return Ok(Moved::default());
            }
            db.run("UPDATE payments SET reference = ? WHERE name = ?", (reference, id))?;
            let credited = payment.price.amount;
            NewEntry::new(payment.account, EntryKind::Credit, credited, id, now)
                .because("top-up")
                .credit(db)?;
            let reversed = reference.map(|it| reversals::reconcile(db, &payment, it, now));
            Ok(Moved { credited, reversed: reversed.transpose()?.unwrap_or_default() })
        })
    }

    fn reverse_payment(
        &self,
        provider: &str,
        reversal: &Reversal,
        now: Timestamp,
    ) -> Result<Moved> {
        let reference = &reversal.reference;
        let paid = |db: &Db| find(db, PaymentLookup::Reference { provider, reference });
        // A payment that is credited after this finds the note by itself.
        let note = |db: &Db| reversals::note(db, provider, reversal, now).and_then(|()| paid(db));
        if self.transact(Access::Registry, Durability::Synced, note)?.is_none() {
            return Ok(Moved::default());
        }
        self.transact(Access::All, Durability::Synced, |db| {
            let reversed = paid(db)?.map(|it| reversals::reconcile(db, &it, reference, now));
            Ok(Moved { reversed: reversed.transpose()?.unwrap_or_default(), ..Moved::default() })
        })
    }

    fn take_due_payments(
        &self,
        now: Timestamp,
        pause: fn(Duration) -> Duration,
    ) -> Result<Vec<Payment>> {
        let sql = format!("{PAYMENTS} WHERE due_at <= ? ORDER BY due_at LIMIT ?");
        let mut taken = Vec::new();
        for payment in self.read(|db| db.all(&sql, (now.0, DUE_PER_TURN), payment_row))? {
            // Of several nodes, only one finds it still due.
            let sql = "UPDATE payments SET due_at = ? WHERE id = ? AND due_at <= ?";
            let params = (now.after(pause(payment.created_at.until(now))).0, payment.number, now.0);
            if self.transact(Access::ROWS, Durability::Lazy, |db| db.run(sql, params))? > 0 {
                taken.push(payment);
            }
        }
        Ok(taken)
    }
}

fn check_may_pay(db: &Db, account: AccountId, now: Timestamp) -> Result<()> {
    if vaults::has_vault(db, account)? {
        return Err(Failure::invalid("body.amount", MONEY_IN_VAULT).into());
    }
    // Those that never got a checkout do not count, or retries in an outage would lock the account out.
    let sql = "SELECT created_at FROM payments
        WHERE account = ? AND state = ? AND created_at > ? AND external_id IS NOT NULL
        ORDER BY id DESC LIMIT 1 OFFSET ?";
    let params = (account.0, Word(PaymentState::Open), now.before(DAY).0, OPEN_PAYMENTS_MAX - 1);
    db.check_window(sql, params, (DAY, now), Reason::PaymentsTooMany)
}

fn find(db: &Db, by: PaymentLookup<'_>) -> Result<Option<Payment>> {
    let of_provider = |column: &str, provider: &str, value: &str| {
        let sql = format!("{PAYMENTS} WHERE provider = ? AND {column} = ?");
        db.first(&sql, (provider, value), payment_row)
    };
    match by {
        PaymentLookup::Id(id) => db.first(&format!("{PAYMENTS} WHERE name = ?"), [id], payment_row),
        PaymentLookup::Checkout { provider, external_id } => {
            of_provider("external_id", provider, external_id)
        }
        PaymentLookup::Reference { provider, reference } => {
            of_provider("reference", provider, reference)
        }
    }
}

fn existing(db: &Db, id: &str) -> Result<Payment> {
    find(db, PaymentLookup::Id(id))?
        .ok_or_else(|| StoreError::Inconsistent(format!("payment {id} is missing")))
}

/// The three columns from `first` on.
pub fn price_at(row: &Row<'_>, first: usize) -> Result<Price> {
    Ok(Price {
        amount: Money::from_units(row.get(first)?),
        currency: Currency(row.get(first + 1)?),
        live: row.get(first + 2)?,
    })
}

fn payment_row(row: &Row<'_>) -> Result<Payment> {
    Ok(Payment {
        number: row.get(0)?,
        id: row.get(1)?,
        account: AccountId(row.get(2)?),
        provider: row.get(3)?,
        external_id: row.get(4)?,
        price: price_at(row, 5)?,
        state: row.get::<Word<_>>(8)?.0,
        reversed: Money::from_units(row.get(9)?),
        url: row.get(10)?,
        created_at: Timestamp(row.get(11)?),
    })
}
