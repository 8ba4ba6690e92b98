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

    /// Settles past the journal: `write` puts the charge in the store, and says whether it did.
    pub fn settle_by<E>(
        mut self,
        purchase: Purchase<'_>,
        write: impl FnOnce(&[Charge<'_>]) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let draws = self.holds.iter_mut().map(|hold| hold.draw(hold.reserved)).collect();
        let written = write(&[Charge { purchase, draws }])?;
        self.holds.iter_mut().filter(|_| written).for_each(|hold| hold.spent = hold.reserved);
        Ok(written)
    }
}

/// How much of each unit something used.
pub trait Usage {
    fn of(&self, unit: &Unit) -> i64;
}

impl Till<'_> {
    /// Journals a charge for each sale, in one write. If that fails, nothing is spent.
    pub fn settle<'a, U: Usage + 'a>(
        self,
        sales: impl IntoIterator<Item = (Reservation, Purchase<'a>, &'a U)>,
    ) -> Result<Receipt, LedgerError> {
        let (mut holds, mut charges) =
            (SmallVec::<[Hold; 1]>::new(), SmallVec::<[Charge<'a>; 1]>::new());
        for (mut reservation, purchase, used) in sales {
            let draws = reservation
                .holds
                .iter_mut()
                .map(|hold| hold.draw(used.of(&hold.allowance.budget.unit)))
                .collect();
            charges.push(Charge { purchase, draws });
            holds.append(&mut reservation.holds);
        }
        let appended = self.lane.append(&charges);
        if holds.is_empty() {
            // A free call is recorded only to be counted, which is no reason to fail or delay it.
            return Ok(Receipt::default());
        }
        let durable = appended?;
        for (hold, draw) in holds.iter_mut().zip(charges.iter().flat_map(|charge| &charge.draws)) {
            hold.spent = draw.amount;
            if draw.excess > 0 {
                hold.allowance.exceeded_by(draw.excess);
                self.excess_unfolded.store(true, Ordering::Relaxed);
            }
        }
        let paid = charges.iter().filter_map(Charge::payment).map(|draw| draw.amount).sum();
        Ok(Receipt { amount: Money::from_units(paid), durable })
    }
}

impl Hold {
    fn draw(&mut self, used: i64) -> Draw {
        if used > self.reserved {
            self.reserved += self.allowance.take_up_to(used - self.reserved);
        }
        let amount = used.min(self.reserved);
        Draw {
            budget: self.allowance.budget.clone(),
            amount,
            excess: used - amount,
            term: self.allowance.term,
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.allowance.release(self.reserved, self.spent);
    }
}
