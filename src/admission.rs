//! The one gate that every paid request passes: rate, then reserve; later, settle or drop.

use std::cmp::Reverse;
use std::num::NonZeroU64;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use smallvec::SmallVec;

use crate::auth::{Allotment, Caller};
use crate::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ids::AccountId;
use crate::ledger::{
    BudgetId, Charge, Claim, LedgerError, Money, Purchase, Receipt, Reservation, Till, Unit, Usage,
};
use crate::limits::{
    Guest, Layered, Limited, Limits, Nonce, Permit, Plans, Quota, Standing, Whose,
};

/// Per account and node.
const READS_PER_SECOND: u64 = 5;
const READS_AT_ONCE: u64 = 30;

/// What one request takes: at most, when it is admitted, and in fact, when it is settled.
#[derive(Clone, Debug)]
pub struct Cost {
    pub money: Money,
    pub tokens: u64,
    pub requests: u64,
    pub metrics: Vec<(Box<str>, u64)>,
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
    cost: &Cost,
    nonce: Option<Box<Nonce>>,
    uptime: Duration,
) -> Result<Admission, Failure> {
    let now = gateway.clock.now();
    let here = |all: &[Allotment<'_>]| Permit::acquire(&rates_of(all), cost.tokens, uptime, now);
    let mut quotas = Vec::new();
    let mut add_quotas =
        |all: &[Allotment<'_>]| all.iter().for_each(|it| it.add_quotas(now, &mut quotas));
    let permit = match &gateway.shared_rates {
        None => caller.with_limits(plans, |all| {
            add_quotas(all);
            Ok(here(all))
        })?,
        Some(shared) => {
            let rules = caller.with_limits(plans, |all| {
                add_quotas(all);
                Ok(shared.rules(&rates_of(all), cost.tokens))
            })?;
            let locally = || caller.with_limits(plans, here);
            match Box::pin(shared.acquire(rules, nonce, &gateway.clock, locally)).await {
                Err(failure) if failure.reason == Reason::NonceReused => return Err(failure),
                permit => permit,
            }
        }
    };
    quotas.retain(|quota| cost.of(&quota.budget.unit) > 0);
    // Longest wait first, so that a refusal's Retry-After is enough for all of them.
    quotas.sort_by_key(|quota| Reverse(quota.budget.period));

    let in_full = |claim: Claim| Claim { amount: cost.of(&claim.budget.unit), ..claim };
    let mut claims: SmallVec<[_; 1]> = quotas.iter().map(empty_claim).map(in_full).collect();
    // A call that a rate refuses is still tried against the quotas, whose wait is longer.
    if permit.is_ok() && cost.money > Money::ZERO {
        claims.push(in_full(empty_balance_claim(caller)?));
    }
    let reservation = gateway.ledger.reserve(&claims).await.map_err(|error| match error {
        LedgerError::Exhausted(position) if position < quotas.len() => {
            quotas[position].refusal(now)
        }
        error => error.into(),
    })?;
    let permit = permit?;
    let standing = tightest(permit.standing, &quotas, &reservation, now);
    Ok(Admission { permit, reservation: Some(reservation), standing, at: now })
}

/// For usage that has happened already: it holds nothing, and settling counts it whatever the limits say.
pub async fn after_the_fact(
    gateway: &Gateway,
    plans: &Plans,
    caller: &Caller,
    cost: &Cost,
    at: Timestamp,
) -> Result<Reservation, Failure> {
    let mut claims: Vec<_> = quotas_of(plans, caller, at)?.iter().map(empty_claim).collect();
    claims.push(empty_balance_claim(caller)?);
    claims.retain(|claim| cost.of(&claim.budget.unit) > 0);
    Ok(gateway.ledger.reserve(&claims).await?)
}

/// Each of the caller's quotas, and how much of it is spent or reserved.
pub async fn quota_use(
    gateway: &Gateway,
    plans: &Plans,
    caller: &Caller,
) -> Result<Vec<(Quota, i64)>, Failure> {
    let quotas = quotas_of(plans, caller, gateway.clock.now())?;
    let known = gateway.ledger.reserve(&quotas.iter().map(empty_claim).collect::<Vec<_>>()).await?;
    let with_use = |(position, quota): (usize, Quota)| {
        let used = quota.limit.saturating_sub(known.remaining(position).unwrap_or(0));
        (quota, used)
    };
    Ok(quotas.into_iter().enumerate().map(with_use).collect())
}

/// Whether the caller could pay `price` now. It holds nothing.
pub async fn check_balance(
    gateway: &Gateway,
    caller: &Caller,
    price: Money,
) -> Result<(), Failure> {
    let covered = price == Money::ZERO
        || balance_left(gateway, caller).await?.is_none_or(|left| left >= price.units());
    covered.then_some(()).ok_or(Reason::BalanceInsufficient.into())
}

/// The unreserved balance as of the last checkout, unless it has changed in the store since.
pub async fn balance_left(gateway: &Gateway, caller: &Caller) -> Result<Option<i64>, Failure> {
    Ok(gateway.ledger.reserve(&[empty_balance_claim(caller)?]).await?.remaining(0))
}

/// For the free requests that read the store.
pub fn pace_reads(gateway: &Gateway, account: AccountId) -> Result<(), Failure> {
    let pace = Limits {
        rps: NonZeroU64::new(READS_PER_SECOND),
        burst: NonZeroU64::new(READS_AT_ONCE),
        ..Limits::default()
    };
    let reader = Guest::Reader(account);
    let limited = Limited {
        whose: Whose::Guest(&reader),
        rates: &gateway.guests.of(&reader),
        limits: Layered::only(&pace),
    };
    Permit::acquire(&[limited], 0, gateway.clock.uptime(), gateway.clock.now())?.keep_request();
    Ok(())
}

fn rates_of<'a>(all: &[Allotment<'a>]) -> SmallVec<[Limited<'a>; 2]> {
    all.iter().map(|it| it.limited).collect()
}

fn quotas_of(plans: &Plans, caller: &Caller, at: Timestamp) -> Result<Vec<Quota>, Failure> {
    let mut quotas = Vec::new();
    caller.with_limits(plans, |limits| {
        limits.iter().for_each(|it| it.add_quotas(at, &mut quotas));
        Ok(quotas)
    })
}

fn empty_claim(quota: &Quota) -> Claim {
    Claim { budget: quota.budget.clone(), limit: Some(quota.limit), amount: 0 }
}

fn empty_balance_claim(caller: &Caller) -> Result<Claim, Reason> {
    // Only a free call may be anonymous.
    Ok(Claim {
        budget: BudgetId::balance(caller.account().ok_or(Reason::KeyMissing)?.id),
        limit: None,
        amount: 0,
    })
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
    pub fn of_call(money: Money, tokens: u64) -> Self {
        Self { money, tokens, requests: 1, metrics: Vec::new() }
    }
}

impl Usage for Cost {
    fn of(&self, unit: &Unit) -> i64 {
        let count = match unit {
            Unit::Balance | Unit::Cost => return self.money.units(),
            Unit::Requests => self.requests,
            Unit::Tokens => self.tokens,
            Unit::Metric(wanted) => {
                self.metrics.iter().find(|(name, _)| name == wanted).map_or(0, |(_, count)| *count)
            }
        };
        count.try_into().unwrap_or(i64::MAX)
    }
}

impl Admission {
    /// The call goes ahead, and counts against the rates on requests however it ends.
    pub fn proceed(&mut self) {
        self.permit.keep_request();
    }

    /// Where the caller stood against the tightest limit on requests, once this one was counted.
    pub fn rate_headers(&self) -> impl Iterator<Item = (&'static HeaderName, HeaderValue)> + use<> {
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
        cost: &Cost,
    ) -> Result<Receipt, Failure> {
        self.permit.keep_tokens(cost.tokens);
        match self.reservation.take().zip(purchase) {
            Some((reservation, purchase)) => Ok(till.settle([(reservation, purchase, cost)])?),
            None => Ok(Receipt::default()),
        }
    }

    /// For a charge that must reach the store together with something else; see [`Reservation::settle_by`].
    pub fn settle_by<E>(
        mut self,
        purchase: Purchase<'_>,
        write: impl FnOnce(&[Charge<'_>]) -> Result<bool, E>,
    ) -> Result<(), E> {
        let reservation = self.reservation.take().unwrap_or_default();
        if reservation.settle_by(|draws| write(&[Charge { purchase, draws }]))? {
            self.proceed();
        }
        Ok(())
    }

    /// As dropping it would: voids what is not settled, and frees the call's place in the rates.
    pub fn end(&mut self) {
        self.void();
        drop(std::mem::take(&mut self.permit));
    }
}
