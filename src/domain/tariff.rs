//! What an account pays for what it uses, where that is not just the list price from its balance.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    AccountRecord, Basis, BudgetId, Claim, Cost, Discount, Money, Owner, Period, Plan, Tier, Unit,
};
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;

/// An account's prices in one period.
#[derive(Clone)]
pub struct Tariff {
    pub account: AccountId,
    pub plan: Option<Arc<Plan>>,
    pub discount: Discount,
    pub credit_limit: Money,
    period: Period,
    pub starts_at: Timestamp,
    /// Set if a fee has bought the period. Any other follows the calendar.
    paid_until: Option<Timestamp>,
}

/// Why a charge cost what it did. The order and types of these fields are the journal's format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pricing {
    /// `None` for what is not sold by the unit.
    pub units: Option<u64>,
    /// Of one unit, or else of the whole call.
    pub list_price: Money,
    /// The units that are in none of these have the list price, less the discount.
    pub tiers: SmallVec<[TierUse; 1]>,
    pub discount: Discount,
    /// How much of the total the plan's credit paid.
    pub plan_credit: Money,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TierUse {
    /// Counted from one.
    pub tier: u8,
    pub units: u64,
    pub price: Money,
}

impl Tariff {
    /// `plan` is the record's. `None` if the account pays the list prices from its balance.
    pub fn of(
        account: AccountId,
        record: &AccountRecord,
        plan: Option<&Arc<Plan>>,
        now: Timestamp,
    ) -> Option<Self> {
        let (plan, terms) = (plan.filter(|plan| plan.has_prices()), &record.terms);
        if plan.is_none() && terms.discount.is_none() && terms.credit_limit.is_none() {
            return None;
        }
        let (period, starts_at, paid_until) = match &record.subscription {
            Some(paid) => (paid.period.into(), paid.starts_at, Some(paid.ends_at)),
            None => {
                let period = Period::from(plan.map(|plan| plan.period).unwrap_or_default());
                (period, period.start(now), None)
            }
        };
        Some(Self {
            account,
            discount: terms.discount.or(plan.map(|plan| plan.discount)).unwrap_or_default(),
            credit_limit: terms.credit_limit.unwrap_or_default(),
            plan: plan.cloned(),
            period,
            starts_at,
            paid_until,
        })
    }

    pub fn ends_at(&self) -> Timestamp {
        self.paid_until.or_else(|| self.period.end(self.starts_at)).unwrap_or(self.starts_at)
    }

    /// The tiers that the cost's units go through, and their meter.
    pub fn tiers_for(&self, cost: &Cost) -> Option<(&Arc<str>, &[Tier])> {
        let meter = cost.units()?.meter.as_ref()?;
        let (meter, tiers) = self.plan.as_ref()?.tiers.get_key_value(meter)?;
        Some((meter, tiers))
    }

    pub fn sells_overage(&self) -> bool {
        self.plan.as_ref().is_none_or(|plan| plan.overage)
    }

    /// One for each tier. Like those below, each is a claim for nothing yet.
    pub fn tier_claims(&self, meter: &Arc<str>, tiers: &[Tier]) -> impl Iterator<Item = Claim> {
        let unit = |index| Unit::Tier { meter: meter.clone(), index };
        tiers.iter().zip(0..).map(move |(tier, index)| self.claim(unit(index), tier.size))
    }

    /// Those of the tiers that are free, up to some number of units.
    pub fn free_tier_claims(
        &self,
        meter: &Arc<str>,
        tiers: &[Tier],
    ) -> impl Iterator<Item = Claim> {
        let is_included = |tier: &Tier| tier.price == Money::ZERO && tier.up_to.is_some();
        let all = self.tier_claims(meter, tiers).zip(tiers);
        all.filter_map(move |(claim, tier)| is_included(tier).then_some(claim))
    }

    pub fn credit_claim(&self) -> Option<Claim> {
        let credit = self.plan.as_ref()?.credit.units();
        (credit > 0).then(|| self.claim(Unit::Credit, credit))
    }

    pub fn overdraft_claim(&self) -> Option<Claim> {
        let (budget, limit) = (BudgetId::overdraft(self.account), self.credit_limit.units());
        (limit > 0).then_some(Claim { budget, limit: Some(limit), amount: 0 })
    }

    /// The budgets of what the period gives free, if only so much of it.
    pub fn included_claims(&self) -> Vec<Claim> {
        let mut claims = Vec::from_iter(self.credit_claim());
        for (meter, tiers) in self.plan.iter().flat_map(|plan| &plan.tiers) {
            claims.extend(self.free_tier_claims(meter, tiers));
        }
        claims
    }

    fn claim(&self, unit: Unit, limit: i64) -> Claim {
        let (owner, period, start) = (Owner::Account(self.account), self.period, self.starts_at);
        Claim { budget: BudgetId { owner, unit, period, start }, limit: Some(limit), amount: 0 }
    }

    /// Prices `cost`. `take` is asked of each tier in turn how many of the units that are left fall in it.
    pub fn price(&self, cost: &Cost, mut take: impl FnMut(usize, &Tier, u64) -> u64) -> Pricing {
        let mut pricing = Pricing { discount: self.discount, ..Pricing::at_list(cost) };
        for (index, tier) in self.tiers_for(cost).into_iter().flat_map(|it| it.1).enumerate() {
            let units = take(index, tier, pricing.units_at_list());
            if units > 0 {
                pricing.tiers.push(TierUse { tier: index as u8 + 1, units, price: tier.price });
            }
        }
        pricing
    }
}

impl Pricing {
    pub fn at_list(cost: &Cost) -> Self {
        match &cost.basis {
            Basis::Units(it) => {
                Self { units: Some(it.count), list_price: it.price, ..Self::default() }
            }
            Basis::List | Basis::Exact => Self { list_price: cost.money, ..Self::default() },
        }
    }

    pub fn units_at_list(&self) -> u64 {
        let in_tiers: u64 = self.tiers.iter().map(|tier| tier.units).sum();
        self.units.unwrap_or(1).saturating_sub(in_tiers)
    }

    pub fn total(&self) -> Money {
        let at_list = self.discount.apply(self.list_price.times(self.units_at_list()));
        self.tiers.iter().map(|it| it.price.times(it.units)).fold(at_list, Money::saturating_add)
    }

    /// Whether it tells anything that the charge's amount does not. `cost` is what it prices.
    pub fn is_notable(&self, cost: &Cost) -> bool {
        let is_reported = cost.units().is_some_and(|units| units.is_reported);
        let is_plain = self.units.is_none_or(|count| count == 1)
            && self.discount.is_zero()
            && self.plan_credit == Money::ZERO;
        !self.tiers.is_empty() || is_reported || (!is_plain && cost.money > Money::ZERO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::Units;

    #[test]
    fn units_go_through_the_tiers_and_only_the_rest_is_discounted() {
        let money = |text: &str| text.parse::<Money>().unwrap();
        let tier = |size, price| Tier { up_to: None, price: money(price), size };
        let meter: Arc<str> = "credits".into();
        let plan = Arc::new(Plan {
            tiers: [(meter.clone(), vec![tier(10, "0"), tier(90, "0.006")])].into(),
            discount: money("0.25").try_into().unwrap(),
            ..Plan::default()
        });
        let tariff =
            Tariff::of(AccountId(1), &Default::default(), Some(&plan), Timestamp(0)).unwrap();
        for (left, count, list_price, total) in [
            ([10, 90], 10, "0.008", "0"),
            ([3, 90], 5, "0.008", "0.012"),
            ([0, 2], 5, "0.008", "0.03"),
            ([1, 1], 3, "0.10", "0.081"),
            ([0, 0], 1, "0.0000001", "0.0000001"),
            ([0, 0], 0, "0.008", "0"),
        ] {
            let (price, meter) = (money(list_price), Some(meter.clone()));
            let cost = Cost::of_units(Units { count, price, meter, is_reported: false });
            let pricing = tariff.price(&cost, |index, _, wanted| wanted.min(left[index]));
            assert_eq!(pricing.total(), money(total), "{count} units with {left:?} left");
        }
        let tokens = tariff.price(&Cost::of_call(money("2"), 100), |_, _, wanted| wanted);
        assert_eq!((tokens.total(), tokens.tiers.len()), (money("1.50"), 0));
    }
}
