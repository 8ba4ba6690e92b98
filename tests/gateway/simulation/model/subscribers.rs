//! An account on a paid plan, by `docs/pricing.md`. A run is far shorter than a period, so none ends.

use super::{Refusal, UNFUNDED};
use crate::simulation::prices::{PLANS, Plan, UNITS_MAX};

#[derive(Debug, Default)]
pub struct Subscriber {
    /// The balance, less what is owed. No debt is forgiven, so which charge left it does not matter.
    pub net: i64,
    pub credit_limit: i64,
    /// In hundredths.
    pub discount: i64,
    /// Its position in `PLANS`.
    pub plan: Option<usize>,
    /// Of this period.
    pub units_used: i64,
    pub credit_used: i64,
    /// The request id of each charge that can still be refunded, and what it was paid or owed for.
    pub charges: Vec<(String, i64)>,
}

impl Subscriber {
    /// Whether a call may reserve its most units.
    pub fn admit(&self, list_price: i64) -> Result<(), Refusal> {
        let past_the_tiers =
            self.plan().is_some_and(|it| self.units_used + UNITS_MAX > it.cheap_up_to);
        if past_the_tiers && self.plan().is_some_and(|plan| !plan.has_overage) {
            return Err((429, "quota.units.period"));
        }
        let room = self.net.max(0) + (self.credit_limit + self.net.min(0)).max(0);
        if self.price(UNITS_MAX, list_price) > self.credit_left() + room {
            return Err(UNFUNDED);
        }
        Ok(())
    }

    /// Returns what the account pays or owes for them.
    pub fn use_units(&mut self, units: i64, list_price: i64) -> i64 {
        let price = self.price(units, list_price);
        let from_credit = price.min(self.credit_left());
        self.units_used += units;
        self.credit_used += from_credit;
        self.net -= price - from_credit;
        price - from_credit
    }

    /// What moving up one plan costs. `None` if there is none, or if the time that is left could decide
    /// what is returned, since the model has no clock.
    pub fn cost_of_upgrade(&self) -> Option<i64> {
        let next = PLANS.get(self.plan.map_or(0, |plan| plan + 1))?;
        let Some(plan) = self.plan() else { return Some(next.fee) };
        let of_units = plan.fee * (plan.free_up_to - self.units_used).max(0) / plan.free_up_to;
        let of_credit = plan.fee * self.credit_left() / plan.credit;
        (self.units_used > 0).then_some(next.fee - of_units.min(of_credit))
    }

    pub fn upgrade(&mut self, cost: i64) -> Result<(), Refusal> {
        if cost > self.net {
            return Err((409, "admin.fee.uncovered"));
        }
        self.net -= cost;
        self.plan = Some(self.plan.map_or(0, |plan| plan + 1));
        (self.units_used, self.credit_used) = (0, 0);
        Ok(())
    }

    pub fn units_in_tiers(&self) -> i64 {
        self.plan().map_or(0, |plan| self.units_used.min(plan.cheap_up_to))
    }

    pub fn credit_left(&self) -> i64 {
        self.plan().map_or(0, |plan| plan.credit - self.credit_used)
    }

    fn plan(&self) -> Option<&Plan> {
        Some(&PLANS[self.plan?])
    }

    fn price(&self, units: i64, list_price: i64) -> i64 {
        let (mut in_tiers, mut at_list) = (0, 0);
        for number in self.units_used + 1..=self.units_used + units {
            match self.plan() {
                Some(plan) if number <= plan.free_up_to => {}
                Some(plan) if number <= plan.cheap_up_to => in_tiers += plan.cheap_price,
                _ => at_list += list_price,
            }
        }
        in_tiers + (at_list * (100 - self.discount) + 99) / 100
    }
}
