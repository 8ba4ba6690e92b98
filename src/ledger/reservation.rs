//! A guard on what one call may spend: settling consumes it and dropping voids it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::LedgerError;
use super::journal::{Commit, JournalWriter};
use super::portion::{Drawn, Portion};
use super::tariffed::Tariffed;
use crate::domain::{Charge, Cost, Draw, Money, Pricing, Purchase, Tariff, Unit};

#[derive(Default)]
pub struct Reservation {
    /// One for each claim, in order.
    pub(super) portions: SmallVec<[Portion; 1]>,
    pub(super) tariffed: Option<Box<Tariffed>>,
}

/// Writes one worker's charges to its journal file.
#[derive(Clone, Copy)]
pub struct ChargeWriter<'a> {
    pub(super) writer: &'a Arc<JournalWriter>,
}

/// What a settlement cost.
#[derive(Default)]
pub struct Receipt {
    /// All that the account pays, including any excess that the store collects later.
    pub amount: Money,
    /// The response must not complete before this does.
    pub commit: Option<Commit>,
}

impl Reservation {
    /// What the claim at `position` left of its budget, if that is known.
    pub fn remaining(&self, position: usize) -> Option<i64> {
        self.portions.get(position)?.allowance.remaining()
    }

    /// How much each claim holds.
    pub fn amounts(&self) -> impl Iterator<Item = i64> {
        self.portions.iter().map(|portion| portion.reserved)
    }

    pub fn join(&mut self, mut other: Self) {
        self.portions.append(&mut other.portions);
    }

    pub fn tariff(&self) -> Option<&Tariff> {
        Some(&self.tariffed.as_ref()?.tariff)
    }

    /// What `cost` would come to if the call were settled now.
    pub fn quote(&self, cost: &Cost) -> Pricing {
        self.tariffed.as_ref().map_or_else(|| Pricing::at_list(cost), |it| it.quote(cost))
    }

    /// Spends all that its claims hold, for an entry that is no charge. `write` puts the draws straight
    /// in the store, and returns whether it did.
    pub fn spend_by<E>(self, write: impl FnOnce(&[Draw]) -> Result<bool, E>) -> Result<bool, E> {
        let mut drawn = Drawn::default();
        for portion in self.portions {
            let reserved = portion.reserved;
            drawn.add_unless_zero(portion, reserved);
        }
        let written = write(&drawn.draws);
        drawn.conclude(matches!(written, Ok(true)));
        written
    }

    /// Settles without the journal, for a charge that must reach the store together with something else.
    pub fn settle_by<E>(
        self,
        purchase: Purchase<'_>,
        used: &Cost,
        write: impl FnOnce(Charge<'_>) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let mut drawn = Drawn::default();
        let written = write(self.charge(purchase, used, &mut drawn));
        drawn.conclude(matches!(written, Ok(true)));
        written
    }

    fn charge<'a>(self, purchase: Purchase<'a>, used: &Cost, drawn: &mut Drawn) -> Charge<'a> {
        let (pricing, money) = match self.tariffed {
            Some(tariffed) => {
                let pricing = tariffed.draw(used, drawn);
                let total = pricing.total();
                (pricing, total)
            }
            None => (Pricing::at_list(used), used.money),
        };
        for portion in self.portions {
            let amount = match &portion.allowance.budget.unit {
                Unit::Cost => money.units(),
                unit => used.of(unit),
            };
            drawn.add(portion, amount);
        }
        let pricing = pricing.is_notable(used).then_some(pricing);
        Charge { purchase, draws: std::mem::take(&mut drawn.draws), pricing }
    }
}

impl ChargeWriter<'_> {
    /// Journals a charge for each sale, in one write. If that fails, nothing is spent.
    pub fn settle<'a>(
        self,
        sales: impl IntoIterator<Item = (Reservation, Purchase<'a>, &'a Cost)>,
    ) -> Result<Receipt, LedgerError> {
        let (mut drawn, mut charges) = (Drawn::default(), SmallVec::<[Charge<'a>; 1]>::new());
        for (reservation, purchase, used) in sales {
            charges.push(reservation.charge(purchase, used, &mut drawn));
        }
        if drawn.portions.is_empty() {
            // A free call is recorded only to be counted, which is no reason to fail or delay it.
            let _ = self.writer.append(&charges, []);
            return Ok(Receipt::default());
        }
        let appended = self.writer.append(&charges, std::mem::take(&mut drawn.portions));
        drawn.conclude(appended.is_ok());
        let amount = charges.iter().map(Charge::amount).fold(0, i64::saturating_add);
        Ok(Receipt { amount: Money::from_units(amount), commit: Some(appended?) })
    }
}
