//! Quotas: limits over the UTC calendar, which the ledger keeps as budgets.

use super::LimitStatus;
use crate::base::clock::Timestamp;
use crate::domain::{BudgetId, HITS, Layered, Limits, Money, Owner, Period, Unit};
use crate::errors::{Failure, Reason};

type Setting = fn(&Limits) -> Option<u64>;

const fn units(money: Money) -> u64 {
    money.units().unsigned_abs()
}

static KINDS: [(&str, Setting, Unit, Period); 9] = [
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
    pub budget: BudgetId,
    pub limit: i64,
}

impl Quota {
    pub fn all(owner: Owner, limits: Layered<'_>, now: Timestamp, quotas: &mut Vec<Self>) {
        let mut add = |unit: Unit, period, limit: u64| {
            let (budget, limit) =
                (BudgetId::at(owner, unit, period, now), limit.try_into().unwrap_or(i64::MAX));
            // `daily_requests` and a daily limit on `hits` are one budget, which has one limit.
            match quotas.iter_mut().find(|quota| quota.budget == budget) {
                Some(twin) => twin.limit = twin.limit.min(limit),
                None => quotas.push(Self { budget, limit }),
            }
        };
        for (_, setting, unit, period) in &KINDS {
            limits.get(setting).into_iter().for_each(|limit| add(unit.clone(), *period, limit));
        }
        if let Some(cap) = limits.cap {
            add(Unit::Cost, cap.period.into(), units(cap.amount));
        }
        for name in limits.has_metrics().then(|| limits.metrics()).into_iter().flatten() {
            let unit =
                if name.0 == HITS { Unit::Requests } else { Unit::Metric(name.0.as_str().into()) };
            for period in Period::ALL {
                let limit = limits.get(|it| it.metrics.get(name)?.get(&period).copied());
                limit.into_iter().for_each(|limit| add(unit.clone(), period, limit));
            }
        }
    }

    pub fn metric(&self) -> Option<&str> {
        match &self.budget.unit {
            Unit::Requests => Some(HITS),
            Unit::Metric(name) => Some(name),
            _ => None,
        }
    }

    /// As it is set: `daily_cost`, or `searches.minute`.
    pub fn name(&self) -> String {
        let kind = KINDS.iter().find(|(_, _, unit, period)| {
            (unit, period) == (&self.budget.unit, &self.budget.period)
        });
        kind.map_or_else(
            || format!("{}.{}", self.metric().unwrap_or_default(), self.budget.period.name()),
            |kind| kind.0.to_owned(),
        )
    }

    pub fn status(&self, remaining: i64, now: Timestamp) -> LimitStatus {
        let reset = self.budget.end().map(|end| now.until(end));
        LimitStatus {
            limit: self.limit.unsigned_abs(),
            remaining: remaining.max(0).unsigned_abs(),
            reset,
        }
    }

    pub fn refusal(&self, now: Timestamp) -> Failure {
        let reason = match (&self.budget.unit, self.budget.period) {
            (Unit::Tokens, Period::Eternity) => Reason::LifetimeTokens,
            (Unit::Tokens, _) => Reason::QuotaTokens,
            (Unit::Cost, Period::Eternity) => Reason::LifetimeCost,
            (Unit::Cost, _) => Reason::QuotaCost,
            (_, Period::Eternity) => Reason::LifetimeRequests,
            (Unit::Requests, Period::Month) => Reason::QuotaMonthlyRequests,
            (Unit::Requests, Period::Day) => Reason::QuotaDailyRequests,
            (_, _) => Reason::QuotaMetric,
        };
        let status = self.status(0, now);
        let mut failure = Failure::from(reason);
        failure.retry_after = status.reset;
        if self.budget.unit == Unit::Cost {
            failure
        } else {
            failure.with_headers(status.headers(now))
        }
    }
}

impl Layered<'_> {
    pub fn has_quota(&self) -> bool {
        self.has_metrics()
            || self.cap.is_some()
            || KINDS.iter().any(|(_, setting, ..)| self.get(setting).is_some())
    }
}
