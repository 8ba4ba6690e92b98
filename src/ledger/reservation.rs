//! A guard on what one call may spend: settling consumes it and dropping voids it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use smallvec::SmallVec;

use super::allowance::Allowance;
use super::charge::{Charge, Draw, Purchase};
use super::journal::{Durable, Lane};
use super::{LedgerError, Money, Unit};

#[derive(Default)]
pub struct Reservation {
    holds: SmallVec<[Hold; 1]>,
}

struct Hold {
    allowance: Arc<Allowance>,
    reserved: i64,
    spent: i64,
}

/// Where one worker settles.
#[derive(Clone, Copy)]
pub struct Till<'a> {
    pub(super) lane: &'a Lane,
    pub(super) excess_unfolded: &'a AtomicBool,
}

/// Proof that a charge is in the journal.
#[derive(Default)]
pub struct Receipt {
    /// Without any excess, which the store collects later.
    pub amount: Money,
    /// With `store.sync = "always"`: the response must not complete before this does.
    pub durable: Option<Durable>,
}

impl Reservation {
    pub(super) fn add(&mut self, allowance: Arc<Allowance>, reserved: i64) {
        self.holds.push(Hold { allowance, reserved, spent: 0 });
    }

    /// What the claim at `position` left of its budget, if that is known.
    pub fn remaining(&self, position: usize) -> Option<i64> {
        self.holds.get(position)?.allowance.remaining()
    }

    /// Journals a charge for what was `used` of each unit. If that fails, nothing is spent.
    pub fn settle(
        mut self,
        till: Till<'_>,
        purchase: Purchase<'_>,
        used: impl Fn(&Unit) -> i64,
    ) -> Result<Receipt, LedgerError> {
        let draws = self
            .holds
            .iter_mut()
            .map(|hold| hold.draw(used(&hold.allowance.budget.unit)))
            .collect();
        let charge = Charge { purchase, draws };
        let appended = till.lane.append(&charge);
        if self.holds.is_empty() {
            // A free call is recorded only to be counted, which is no reason to fail or delay it.
            return Ok(Receipt::default());
        }
        let durable = appended?;
        if charge.draws.iter().any(|draw| draw.excess > 0) {
            till.excess_unfolded.store(true, Ordering::Relaxed);
        }
        for (hold, draw) in self.holds.iter_mut().zip(&charge.draws) {
            hold.spent = draw.amount;
        }
        Ok(Receipt {
            amount: Money::from_units(charge.payment().map_or(0, |draw| draw.amount)),
            durable,
        })
    }
}

impl Hold {
    fn draw(&mut self, used: i64) -> Draw {
        if used > self.reserved {
            self.reserved += self.allowance.take_up_to(used - self.reserved);
        }
        let amount = used.min(self.reserved);
        Draw { budget: self.allowance.budget.clone(), amount, excess: used - amount }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.allowance.release(self.reserved, self.spent);
    }
}
