//! Quotas: limits over the UTC calendar, which the ledger keeps as budgets.

use super::{Layered, Limits, Standing};
use crate::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::ledger::{BudgetId, Money, Owner, Period, Unit};

type Setting = fn(&Limits) -> Option<u64>;

const fn units(money: Money) -> u64 {
    money.units().unsigned_abs()
}

const KINDS: [(&str, Setting, Unit, Period); 9] = [
    ("lifetime_requests", |it| it.lifetime_requests, Unit::Requests, Period::Eternity),
    ("lifetime_tokens", |it| it.lifetime_tokens, Unit::Tokens, Period::Eternity),
    ("lifetime_cost", |it| it.lifetime_cost.map(units), Unit::Cost, Period::Eternity),
    ("monthly_requests", |it| it.monthly_requests, Unit::Requests, Period::Month),
    ("monthly_tokens", |it| it.monthly_tokens, Unit::Tokens, Period::Month),
    ("monthly_cost", |it| it.monthly_cost.map(units), Unit::Cost, Period::Month),
    ("daily_requests", |it| it.daily_requests, Unit::Requests, Period::Day),
    ("daily_tokens", |it| it.daily_tokens, Unit::Tokens, Period::Day),
    ("daily_cost", |it| it.daily_cost.map(units), Unit::Cost, Period::Day),
];

/// One quota in its current window.
pub struct Quota {
    pub name: &'static str,
    pub budget: BudgetId,
    pub limit: i64,
}

impl Quota {
    pub fn all(owner: Owner, limits: Layered<'_>, now: Timestamp) -> impl Iterator<Item = Self> {
        KINDS.iter().filter_map(move |(name, setting, unit, period)| {
            let limit = limits.get(setting)?.try_into().unwrap_or(i64::MAX);
            Some(Self { name, budget: BudgetId::at(owner, *unit, *period, now), limit })
        })
    }

    pub fn standing(&self, remaining: i64, now: Timestamp) -> Standing {
        let reset = self.budget.end().map(|end| now.until(end));
        Standing { limit: self.limit.unsigned_abs(), remaining: remaining.unsigned_abs(), reset }
    }

    pub fn refusal(&self, now: Timestamp) -> Failure {
        let reason = match (&self.budget.unit, self.budget.period) {
            (Unit::Tokens, Period::Eternity) => Reason::LifetimeTokens,
            (Unit::Tokens, _) => Reason::QuotaTokens,
            (Unit::Cost, Period::Eternity) => Reason::LifetimeCost,
            (Unit::Cost, _) => Reason::QuotaCost,
            (_, Period::Eternity) => Reason::LifetimeRequests,
            (_, Period::Month) => Reason::QuotaMonthlyRequests,
            (_, _) => Reason::QuotaDailyRequests,
        };
        let standing = self.standing(0, now);
        let mut failure = Failure::from(reason);
        failure.retry_after = standing.reset;
        if self.budget.unit == Unit::Cost {
            failure
        } else {
            failure.with_headers(standing.headers(now))
        }
    }
}

impl Layered<'_> {
    pub fn has_quota(&self) -> bool {
        KINDS.iter().any(|(_, setting, ..)| self.get(setting).is_some())
    }
}
