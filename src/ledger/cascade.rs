//! Reserving for an account with a tariff.
//!
//! A call's units go through the plan's tiers. Its money then comes from the plan's credit, the balance
//! and the credit limit. In each list, what one budget lacks is claimed from the next.

use super::portion::Portion;
use super::tariffed::Tariffed;
use super::{Ledger, LedgerError, Reservation};
use crate::domain::{BudgetId, Claim, Cost, Money, Tariff, Unit};

#[derive(Clone, Copy, PartialEq)]
pub enum Timing {
    BeforeTheCall,
    /// Nothing refuses it, and what cannot be paid is owed.
    AfterTheFact,
}

impl Ledger {
    /// Like [`Self::reserve`], with the balance's claim left to the tariff. A claim on cost is for what
    /// the tariff makes of `cost`.
    pub async fn reserve_at(
        &self,
        tariff: Tariff,
        cost: &Cost,
        quotas: &[Claim],
        timing: Timing,
    ) -> Result<Reservation, LedgerError> {
        let is_reported = cost.units().is_some_and(|units| units.is_reported);
        let is_free = cost.money == Money::ZERO && tariff.tiers_for(cost).is_none();
        if is_free || cost.units().is_some_and(|units| units.count == 0) {
            return self.reserve(quotas).await;
        }
        if !self.is_writable() {
            return Err(LedgerError::Unavailable);
        }
        let mut held = Box::new(Tariffed::new(tariff, cost));
        self.reserve_tiers(&mut held, cost, timing).await?;
        held.money_max = held.quote(cost).total().units();

        let mut reservation = Reservation::default();
        for (position, quota) in quotas.iter().enumerate() {
            let mut claim = quota.clone();
            if claim.budget.unit == Unit::Cost && timing == Timing::BeforeTheCall {
                claim.amount = held.money_max;
            }
            reservation.portions.push(self.reserve_all(&claim, position).await?);
        }
        if held.money_max > 0 || is_reported {
            self.reserve_money(&mut held, quotas.len(), timing).await?;
        }
        reservation.tariffed = Some(held);
        Ok(reservation)
    }

    async fn reserve_tiers(
        &self,
        held: &mut Tariffed,
        cost: &Cost,
        timing: Timing,
    ) -> Result<(), LedgerError> {
        let Tariffed { tariff, tiers: portions, units_max, .. } = held;
        let Some((meter, tiers)) = tariff.tiers_for(cost) else { return Ok(()) };
        let may_overrun = cost.units().is_some_and(|units| units.is_reported);
        let mut left = *units_max as i64;
        for claim in tariff.tier_claims(meter, tiers) {
            if left == 0 && !may_overrun {
                break;
            }
            let portion = self.reserve_part(Claim { amount: left, ..claim }).await?;
            left -= portion.reserved;
            portions.push(portion);
        }
        if left > 0 && !tariff.sells_overage() && timing == Timing::BeforeTheCall {
            return Err(LedgerError::PastTiers(tariff.ends_at()));
        }
        Ok(())
    }

    /// `position` is what [`LedgerError::Exhausted`] is to hold.
    async fn reserve_money(
        &self,
        held: &mut Tariffed,
        position: usize,
        timing: Timing,
    ) -> Result<(), LedgerError> {
        let (tariff, mut left) = (&held.tariff, held.money_max);
        if let Some(claim) = tariff.credit_claim() {
            left -= held
                .credit
                .insert(self.reserve_part(Claim { amount: left, ..claim }).await?)
                .reserved;
        }
        let balance =
            |amount| Claim { budget: BudgetId::balance(tariff.account), limit: None, amount };
        match tariff.overdraft_claim() {
            // The balance need not be known for an excess to be drawn on it.
            _ if left == 0 || timing == Timing::AfterTheFact => {
                held.balance = Some(Portion::new(self.allowance(&balance(0).budget), 0));
            }
            None => held.balance = Some(self.reserve_all(&balance(left), position).await?),
            Some(overdraft) => {
                left -= held.balance.insert(self.reserve_part(balance(left)).await?).reserved;
                if left > 0 {
                    let claim = Claim { amount: left, ..overdraft };
                    held.overdraft = Some(self.reserve_all(&claim, position).await?);
                }
            }
        }
        Ok(())
    }
}
