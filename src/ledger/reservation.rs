//! A guard on what one call may spend: settling consumes it and dropping voids it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::LedgerError;
use super::allowance::Allowance;
use super::journal::{Commit, JournalWriter};
use super::portion::Portion;
use crate::domain::{Charge, Cost, Draw, Money, Purchase};

#[derive(Default)]
pub struct Reservation {
    portions: SmallVec<[Portion; 1]>,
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
        self.portions.push(Portion::new(allowance, reserved));
    }

    /// What the claim at `position` left of its budget, if that is known.
    pub fn remaining(&self, position: usize) -> Option<i64> {
        self.portions.get(position)?.allowance.remaining()
    }

    /// Spends the whole reservation without the journal. `write` puts the draws straight in the
    /// store, and returns whether it did.
    pub fn settle_by<E>(
        mut self,
        write: impl FnOnce(SmallVec<[Draw; 1]>) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let written = write(
            self.portions.iter_mut().map(|portion| portion.draw(portion.reserved)).collect(),
        )?;
        self.portions.into_iter().filter(|_| written).for_each(Portion::spend);
        Ok(written)
    }
}

impl ChargeWriter<'_> {
    /// Journals a charge for each sale, in one write. If that fails, nothing is spent.
    pub fn settle<'a>(
        self,
        sales: impl IntoIterator<Item = (Reservation, Purchase<'a>, &'a Cost)>,
    ) -> Result<Receipt, LedgerError> {
        let (mut portions, mut charges) =
            (SmallVec::<[Portion; 1]>::new(), SmallVec::<[Charge<'a>; 1]>::new());
        for (mut reservation, purchase, used) in sales {
            let draws = reservation
                .portions
                .iter_mut()
                .map(|portion| portion.draw(used.of(&portion.allowance.budget.unit)))
                .collect();
            charges.push(Charge { purchase, draws });
            portions.append(&mut reservation.portions);
        }
        if portions.is_empty() {
            // A free call is recorded only to be counted, which is no reason to fail or delay it.
            let _ = self.writer.append(&charges, []);
            return Ok(Receipt::default());
        }
        let draws = charges.iter().flat_map(|charge| &charge.draws);
        let exceeded: Vec<_> = (portions.iter().zip(draws))
            .filter(|(_, draw)| draw.excess > 0)
            .map(|(portion, draw)| (portion.allowance.clone(), draw.excess))
            .collect();
        let appended = self.writer.append(&charges, portions);
        for (allowance, excess) in exceeded {
            allowance.exceeded_by(excess, appended.is_ok());
        }
        let commit = Some(appended?);
        let prices = charges.iter().filter_map(Charge::payment).map(|it| it.amount + it.excess);
        Ok(Receipt { amount: Money::from_units(prices.fold(0, i64::saturating_add)), commit })
    }
}
