//! A guard on what one call may spend: settling consumes it and dropping voids it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::LedgerError;
use super::allowance::Allowance;
use super::journal::{Commit, JournalWriter};
use crate::domain::{Charge, Cost, Draw, Money, Purchase};

#[derive(Default)]
pub struct Reservation {
    holds: SmallVec<[Hold; 1]>,
}

pub(super) struct Hold {
    allowance: Arc<Allowance>,
    reserved: i64,
    /// What a charge takes of it, once that charge is recorded.
    drawn: i64,
    spent: i64,
}

/// Writes one worker's charges to its journal file.
#[derive(Clone, Copy)]
pub struct ChargeWriter<'a> {
    pub(super) writer: &'a Arc<JournalWriter>,
}

/// What a settlement cost.
#[derive(Default)]
pub struct Receipt {
    /// The whole price, including any excess that the store collects later.
    pub amount: Money,
    /// The response must not complete before this does.
    pub commit: Option<Commit>,
}

impl Reservation {
    pub(super) fn add(&mut self, allowance: Arc<Allowance>, reserved: i64) {
        self.holds.push(Hold { allowance, reserved, drawn: 0, spent: 0 });
    }

    /// What the claim at `position` left of its budget, if that is known.
    pub fn remaining(&self, position: usize) -> Option<i64> {
        self.holds.get(position)?.allowance.remaining()
    }

    /// Spends the whole reservation without the journal. `write` puts the draws straight in the
    /// store, and returns whether it did.
    pub fn settle_by<E>(
        mut self,
        write: impl FnOnce(SmallVec<[Draw; 1]>) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let written = write(self.holds.iter_mut().map(|hold| hold.draw(hold.reserved)).collect())?;
        self.holds.into_iter().filter(|_| written).for_each(Hold::spend);
        Ok(written)
    }
}

impl ChargeWriter<'_> {
    /// Journals a charge for each sale, in one write. If that fails, nothing is spent.
    pub fn settle<'a>(
        self,
        sales: impl IntoIterator<Item = (Reservation, Purchase<'a>, &'a Cost)>,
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
        if holds.is_empty() {
            // A free call is recorded only to be counted, which is no reason to fail or delay it.
            let _ = self.writer.append(&charges, []);
            return Ok(Receipt::default());
        }
        let draws = charges.iter().flat_map(|charge| &charge.draws);
        let exceeded: Vec<_> = (holds.iter().zip(draws))
            .filter(|(_, draw)| draw.excess > 0)
            .map(|(hold, draw)| (hold.allowance.clone(), draw.excess))
            .collect();
        let appended = self.writer.append(&charges, holds);
        for (allowance, excess) in exceeded {
            allowance.exceeded_by(excess, appended.is_ok());
        }
        let commit = Some(appended?);
        let prices = charges.iter().filter_map(Charge::payment).map(|it| it.amount + it.excess);
        Ok(Receipt { amount: Money::from_units(prices.fold(0, i64::saturating_add)), commit })
    }
}

impl Hold {
    fn draw(&mut self, used: i64) -> Draw {
        if used > self.reserved {
            self.reserved += self.allowance.take_up_to(used - self.reserved);
        }
        self.drawn = used.min(self.reserved);
        Draw {
            budget: self.allowance.budget.clone(),
            amount: self.drawn,
            excess: used - self.drawn,
            term: self.allowance.term,
        }
    }

    pub(super) fn spend(mut self) {
        self.spent = self.drawn;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.allowance.release(self.reserved, self.spent);
    }
}
