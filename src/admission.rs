//! The one gate that every paid request passes: rate, then reserve; later, settle or drop.

use std::time::Duration;

use crate::auth::Key;
use crate::errors::Failure;
use crate::gateway::Gateway;
use crate::ledger::{BudgetId, Claim, Lane, Money, Purchase, Receipt, Reservation};
use crate::limits::Permit;

/// What a call holds while it runs. Dropping it charges nothing.
pub struct Admission {
    permit: Permit,
    reservation: Reservation,
}

/// `now` is the clock's uptime. A call that one limit refuses uses up none of the others.
pub async fn admit(
    gateway: &Gateway,
    key: &Key,
    price: Money,
    now: Duration,
) -> Result<Admission, Failure> {
    let permit = key.rates.acquire(&key.terms.limits, now)?;
    let balance =
        Claim { budget: BudgetId::balance(key.account.id), limit: None, amount: price.units() };
    let reservation =
        gateway.ledger.reserve((price > Money::ZERO).then_some(balance).as_slice()).await?;
    Ok(Admission { permit, reservation })
}

impl Admission {
    /// The call goes ahead, and counts against the rates however it ends.
    pub fn proceed(&mut self) {
        self.permit.keep();
    }

    pub fn settle(self, lane: &Lane, purchase: Purchase<'_>) -> Result<Receipt, Failure> {
        Ok(self.reservation.settle(lane, purchase)?)
    }
}
