//! A guard on what one call may spend: settling consumes it and dropping voids it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::allowance::Allowance;
use super::charge::{Charge, Draw, Purchase};
use super::journal::{Durable, Lane};
use super::{LedgerError, Money};

#[derive(Default)]
pub struct Reservation {
    holds: SmallVec<[Hold; 1]>,
}

struct Hold {
    allowance: Arc<Allowance>,
    reserved: i64,
    spent: i64,
}

/// Proof that a charge is in the journal.
#[derive(Default)]
pub struct Receipt {
    pub amount: Money,
    /// With `store.sync = "always"`: the response must not complete before this does.
    pub durable: Option<Durable>,
}

impl Reservation {
    pub(super) fn add(&mut self, allowance: Arc<Allowance>, reserved: i64) {
        self.holds.push(Hold { allowance, reserved, spent: 0 });
    }

    /// Journals the charge. If that fails, nothing is spent.
    pub fn settle(mut self, lane: &Lane, purchase: Purchase<'_>) -> Result<Receipt, LedgerError> {
        let draw =
            |hold: &Hold| Draw { budget: hold.allowance.budget.clone(), amount: hold.reserved };
        let charge = Charge { purchase, draws: self.holds.iter().map(draw).collect() };
        let appended = lane.append(&charge);
        if self.holds.is_empty() {
            // A free call is recorded only to be counted, which is no reason to fail or delay it.
            return Ok(Receipt::default());
        }
        let durable = appended?;
        for (hold, draw) in self.holds.iter_mut().zip(&charge.draws) {
            hold.spent = draw.amount;
        }
        Ok(Receipt { amount: charge.amount(), durable })
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.allowance.release(self.reserved, self.spent);
    }
}
