//! What a call of an account with a tariff has reserved, and how its charge is drawn from that.

use smallvec::SmallVec;

use super::portion::{Drawn, Portion};
use crate::domain::{Cost, Money, Pricing, Tariff};

/// What a reservation holds besides its quotas.
pub struct Tariffed {
    pub tariff: Tariff,
    /// The meter's first tiers, up to the last that the call can reach.
    pub tiers: SmallVec<[Portion; 2]>,
    pub credit: Option<Portion>,
    /// `None` if the call is sure to be free.
    pub balance: Option<Portion>,
    pub overdraft: Option<Portion>,
    pub units_max: u64,
    pub money_max: i64,
}

impl Tariffed {
    pub fn new(tariff: Tariff, cost: &Cost) -> Self {
        let (tiers, units_max) = (SmallVec::new(), cost.units().map_or(0, |units| units.count));
        Self {
            tariff,
            tiers,
            credit: None,
            balance: None,
            overdraft: None,
            units_max,
            money_max: 0,
        }
    }

    /// Prices `cost` by what is reserved.
    pub fn quote(&self, cost: &Cost) -> Pricing {
        let reserved = |portion: Option<&Portion>| portion.map_or(0, |it| it.reserved);
        let in_tier = |index, _: &_, left: u64| left.min(reserved(self.tiers.get(index)) as u64);
        let mut pricing = self.tariff.price(cost, in_tier);
        pricing.plan_credit =
            pricing.total().min(Money::from_units(reserved(self.credit.as_ref())));
        pricing
    }

    /// Draws `used` from each list in turn. What is free and has come back since the call began is used first.
    pub fn draw(mut self, used: &Cost, drawn: &mut Drawn) -> Pricing {
        let is_overrun = used.units().is_some_and(|units| units.count > self.units_max);
        let mut portions = self.tiers.into_iter();
        let mut pricing = self.tariff.price(used, |_, tier, left| {
            let Some(mut portion) = portions.next() else { return 0 };
            let units = match (is_overrun, tier.price) {
                (true, _) => portion.cover_overrun(left as i64),
                (false, Money::ZERO) => portion.cover(left as i64),
                (false, _) => portion.reserved.min(left as i64),
            };
            drawn.add_unless_zero(portion, units);
            units as u64
        });

        let mut left = pricing.total().units();
        if let Some(mut credit) = self.credit.take() {
            let part =
                if left > self.money_max { credit.cover_overrun(left) } else { credit.cover(left) };
            (pricing.plan_credit, left) = (Money::from_units(part), left - part);
            drawn.add_unless_zero(credit, part);
        }
        if let Some(mut balance) = self.balance.take().filter(|_| left > 0) {
            if let Some(overdraft) = self.overdraft.take() {
                let part = overdraft.reserved.min(left - balance.cover(left));
                left -= part;
                drawn.add_unless_zero(overdraft, part);
            }
            // Even a draw of nothing has the store lock the balance, under which it keeps the debts.
            drawn.add(balance, left);
        }
        pricing
    }
}
