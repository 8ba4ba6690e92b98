//! The one gate that every paid request passes: rate, then reserve; later, settle or drop.

use std::cmp::Reverse;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use smallvec::SmallVec;

use crate::auth::Caller;
use crate::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ledger::{
    BudgetId, Claim, LedgerError, Money, Purchase, Receipt, Reservation, Till, Unit,
};
use crate::limits::{Limited, Permit, Plans, Quota, Standing};

/// What one request takes: at most, when it is admitted, and in fact, when it is settled.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    pub money: Money,
    pub tokens: u64,
}

/// What a call holds while it runs. Dropping it charges nothing.
pub struct Admission {
    permit: Permit,
    /// Gone once the call is settled or void. The permit lasts until the call ends.
    reservation: Option<Reservation>,
    standing: Option<Standing>,
    at: Timestamp,
}

/// A call that one limit refuses uses up none of the others.
pub async fn admit(
    gateway: &Gateway,
    plans: &Plans,
    caller: &Caller,
    cost: Cost,
    uptime: Duration,
) -> Result<Admission, Failure> {
    let now = gateway.clock.now();
    let (permit, quotas) = caller.with_limits(plans, |limits| {
        let rates: SmallVec<[_; 2]> =
            limits.iter().map(|it| Limited { rates: it.rates, limits: it.limits }).collect();
        let owned = limits.iter().filter_map(|it| Some(Quota::all(it.owner?, it.limits, now)));
        let mut quotas: Vec<_> =
            owned.flatten().filter(|quota| cost.of(&quota.budget.unit) > 0).collect();
        // Longest wait first, so that a refusal's Retry-After is enough for all of them.
        quotas.sort_by_key(|quota| Reverse(quota.budget.period));
        Ok((Permit::acquire(&rates, cost.tokens, uptime, now)?, quotas))
    })?;

    let claim = |budget: BudgetId, limit| Claim { amount: cost.of(&budget.unit), budget, limit };
    let mut claims: SmallVec<[_; 1]> =
        quotas.iter().map(|quota| claim(quota.budget.clone(), Some(quota.limit))).collect();
    if cost.money > Money::ZERO {
        // Only a free call may be anonymous.
        claims.push(claim(BudgetId::balance(caller.account().ok_or(Reason::KeyMissing)?.id), None));
    }
    let reservation = gateway.ledger.reserve(&claims).await.map_err(|error| match error {
        LedgerError::Exhausted(position) if position < quotas.len() => {
            quotas[position].refusal(now)
        }
        error => error.into(),
    })?;
    let standing = tightest(permit.standing, &quotas, &reservation, now);
    Ok(Admission { permit, reservation: Some(reservation), standing, at: now })
}

fn tightest(
    rate: Option<Standing>,
    quotas: &[Quota],
    reservation: &Reservation,
    now: Timestamp,
) -> Option<Standing> {
    let on_requests =
        quotas.iter().enumerate().filter(|(_, quota)| quota.budget.unit == Unit::Requests);
    let standings = on_requests.filter_map(|(position, quota)| {
        Some(quota.standing(reservation.remaining(position)?, now))
    });
    standings.fold(rate, |tightest, standing| Some(standing.tighter(tightest)))
}

impl Cost {
    fn of(&self, unit: &Unit) -> i64 {
        match unit {
            Unit::Balance | Unit::Cost => self.money.units(),
            Unit::Requests => 1,
            Unit::Tokens => self.tokens.try_into().unwrap_or(i64::MAX),
        }
    }
}

impl Admission {
    /// The call goes ahead, and counts against the rates on requests however it ends.
    pub fn proceed(&mut self) {
        self.permit.keep_request();
    }

    /// Where the caller stood against the tightest limit on requests, once this one was counted.
    pub fn rate_headers(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
        let at = self.at;
        self.standing.into_iter().flat_map(move |standing| standing.headers(at))
    }

    pub fn is_open(&self) -> bool {
        self.reservation.is_some()
    }

    pub fn void(&mut self) {
        self.reservation = None;
    }

    /// `purchase` is `None` for an anonymous call, which leaves no record.
    pub fn settle(
        &mut self,
        till: Till<'_>,
        purchase: Option<Purchase<'_>>,
        cost: Cost,
    ) -> Result<Receipt, Failure> {
        self.permit.keep_tokens(cost.tokens);
        match self.reservation.take().zip(purchase) {
            Some((reservation, purchase)) => {
                Ok(reservation.settle(till, purchase, |unit| cost.of(unit))?)
            }
            None => Ok(Receipt::default()),
        }
    }

    /// As dropping it would: voids what is not settled, and frees the call's place in the rates.
    pub fn end(&mut self) {
        self.void();
        drop(std::mem::take(&mut self.permit));
    }
}
