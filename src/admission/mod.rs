//! The one gate that every paid request passes: rate, then reserve; later, settle or drop.

mod in_progress;
mod invocations;
pub mod outcome;
mod pacing;
mod renewals;

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use in_progress::InProgress;
pub use invocations::Invocations;
use pingora_limits::inflight::Inflight;
use renewals::Renewals;
use smallvec::SmallVec;

use crate::auth::{Caller, OwnerLimits};
use crate::base::clock::{Clock, Timestamp};
use crate::domain::{
    Basis, BudgetId, Charge, Claim, Cost, Money, Plans, Pricing, Purchase, Tariff, Unit,
};
use crate::errors::{Failure, Reason};
use crate::ledger::{ChargeWriter, Ledger, LedgerError, Receipt, Reservation, Timing};
use crate::limits::{
    BufferQuota, KeylessRates, LimitStatus, Limited, Nonce, Permit, Quota, SharedRates,
};

/// What a call holds while it runs. Dropping it charges nothing.
pub struct Admission {
    permit: Permit,
    /// Gone once the call is settled or void. The permit lasts until the call ends.
    reservation: Option<Reservation>,
    status: Option<LimitStatus>,
    at: Timestamp,
}

/// What the rates said of a call. A refusal is reported only if no quota has a longer wait.
pub struct RateCheck {
    permit: Result<Permit, Failure>,
    quotas: Vec<Quota>,
    tariff: Option<Tariff>,
    at: Timestamp,
}

/// The counters and budgets that calls are admitted against.
pub struct AdmissionControl {
    pub keyless_rates: Arc<KeylessRates>,
    pub shared_rates: Option<Arc<SharedRates>>,
    /// Open calls by API id. It outlives reloads, as the calls do.
    pub in_flight: Inflight,
    pub deductions: InProgress,
    pub renewals: Renewals,
    /// The request bodies that are held in memory: all of them, and those of no known account.
    pub buffered_bytes: Arc<BufferQuota>,
    pub buffered_anonymous_bytes: Arc<BufferQuota>,
    ledger: Arc<Ledger>,
    clock: Arc<Clock>,
}

impl AdmissionControl {
    pub fn new(
        ledger: Arc<Ledger>,
        shared_rates: Option<Arc<SharedRates>>,
        clock: Arc<Clock>,
    ) -> Self {
        Self {
            keyless_rates: Arc::default(),
            shared_rates,
            in_flight: Inflight::new(),
            deductions: InProgress::default(),
            renewals: Renewals::default(),
            buffered_bytes: Arc::default(),
            buffered_anonymous_bytes: Arc::default(),
            ledger,
            clock,
        }
    }

    /// Checks the rates, then reserves. A call that one limit refuses uses up none of the others.
    pub async fn admit(
        &self,
        plans: &Plans,
        caller: &Caller,
        cost: &Cost,
        nonce: Option<Box<Nonce>>,
        uptime: Duration,
    ) -> Result<Admission, Failure> {
        let rated = self.check_rates(plans, caller, cost, nonce, uptime).await?;
        self.reserve(rated, caller, cost).await
    }

    /// The first half of [`Self::admit`].
    pub async fn check_rates(
        &self,
        plans: &Plans,
        caller: &Caller,
        cost: &Cost,
        nonce: Option<Box<Nonce>>,
        uptime: Duration,
    ) -> Result<RateCheck, Failure> {
        let (tariff, now) = self.tariff(plans, caller, cost).await?;
        let here =
            |all: &[OwnerLimits<'_>]| Permit::acquire(&rates_of(all), cost.tokens, uptime, now);
        let mut quotas = Vec::new();
        let mut add_quotas =
            |all: &[OwnerLimits<'_>]| all.iter().for_each(|it| it.add_quotas(now, &mut quotas));
        let permit = match &self.shared_rates {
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
                match Box::pin(shared.acquire(rules, nonce, &self.clock, locally)).await {
                    Err(failure) if failure.reason == Reason::NonceReused => return Err(failure),
                    permit => permit,
                }
            }
        };
        Ok(RateCheck { permit, quotas, tariff, at: now })
    }

    /// The second half of [`Self::admit`]: it holds `cost` against the quotas and the balance.
    pub async fn reserve(
        &self,
        rated: RateCheck,
        caller: &Caller,
        cost: &Cost,
    ) -> Result<Admission, Failure> {
        let RateCheck { permit, mut quotas, tariff, at: now } = rated;
        // A call that a rate refuses is still tried against the quotas, whose wait is longer. What a
        // tariff would make it cost is not found out.
        quotas.retain(|quota| match (&tariff, &quota.budget.unit) {
            (Some(_), Unit::Cost) if permit.is_err() => false,
            (tariff, unit) => counts_against(unit, cost, tariff.as_ref()),
        });
        // Longest wait first, so that a refusal's Retry-After is enough for all of them.
        quotas.sort_by_key(|quota| Reverse(quota.budget.period));

        let in_full = |claim: Claim| Claim { amount: cost.of(&claim.budget.unit), ..claim };
        let mut claims: SmallVec<[_; 1]> = quotas.iter().map(empty_claim).map(in_full).collect();
        let reserved = match tariff {
            Some(tariff) if permit.is_ok() => {
                Box::pin(self.ledger.reserve_at(tariff, cost, &claims, Timing::BeforeTheCall)).await
            }
            _ => {
                if permit.is_ok() && cost.money > Money::ZERO {
                    claims.push(in_full(empty_balance_claim(caller)?));
                }
                self.ledger.reserve(&claims).await
            }
        };
        let reservation = reserved.map_err(|error| match error {
            LedgerError::Exhausted(position) if position < quotas.len() => {
                quotas[position].refusal(now)
            }
            LedgerError::PastTiers(end) => Failure::from(error).retry_after(now.until(end)),
            error => error.into(),
        })?;
        let permit = permit?;
        let status = tightest(permit.status, &quotas, &reservation, now);
        Ok(Admission { permit, reservation: Some(reservation), status, at: now })
    }

    /// For the result of a call that was admitted, and has ended without it. The rates have counted it.
    pub async fn readmit(
        &self,
        plans: &Plans,
        caller: &Caller,
        cost: &Cost,
    ) -> Result<Admission, Failure> {
        let (tariff, at) = self.tariff(plans, caller, cost).await?;
        let (permit, quotas) = (Ok(Permit::default()), quotas_of(plans, caller, at)?);
        self.reserve(RateCheck { permit, quotas, tariff, at }, caller, cost).await
    }

    /// For usage that has happened already: settling counts it whatever the limits and the balance say.
    pub async fn after_the_fact(
        &self,
        plans: &Plans,
        caller: &Caller,
        cost: &Cost,
        at: Timestamp,
    ) -> Result<Reservation, Failure> {
        let (tariff, _) = self.tariff(plans, caller, cost).await?;
        let mut claims: Vec<_> = quotas_of(plans, caller, at)?.iter().map(empty_claim).collect();
        claims.retain(|claim| counts_against(&claim.budget.unit, cost, tariff.as_ref()));
        if let Some(tariff) = tariff {
            return Ok(self.ledger.reserve_at(tariff, cost, &claims, Timing::AfterTheFact).await?);
        }
        if cost.money > Money::ZERO {
            claims.push(empty_balance_claim(caller)?);
        }
        Ok(self.ledger.reserve(&claims).await?)
    }

    /// The caller's tariff for `cost`, if it has one, and the time at which that was found.
    async fn tariff(
        &self,
        plans: &Plans,
        caller: &Caller,
        cost: &Cost,
    ) -> Result<(Option<Tariff>, Timestamp), Failure> {
        loop {
            let now = self.clock.now();
            let Some(account) = caller.account().filter(|_| !matches!(cost.basis, Basis::Exact))
            else {
                return Ok((None, now));
            };
            if !account.is_changing_plan.load(Ordering::Acquire) {
                let record = account.record.load();
                if !record.is_due(now) {
                    let plan = plans.find(record.terms.plan.as_deref())?;
                    return Ok((Tariff::of(account.id, &record, plan, now), now));
                }
                // No renewal is coming for a plan that has gone.
                plans.find(record.coming_plan())?;
            }
            Box::pin(self.renewals.wait_for(account, &self.clock)).await?;
        }
    }

    /// Each of the caller's quotas, and how much of it is spent or reserved.
    pub async fn quota_use(
        &self,
        plans: &Plans,
        caller: &Caller,
    ) -> Result<Vec<(Quota, i64)>, Failure> {
        let quotas = quotas_of(plans, caller, self.clock.now())?;
        let known =
            self.ledger.reserve(&quotas.iter().map(empty_claim).collect::<Vec<_>>()).await?;
        let with_use = |(position, quota): (usize, Quota)| {
            let used = quota.limit.saturating_sub(known.remaining(position).unwrap_or(0));
            (quota, used)
        };
        Ok(quotas.into_iter().enumerate().map(with_use).collect())
    }

    /// Whether the caller could pay `cost` now. It holds nothing afterwards.
    pub async fn check_balance(
        &self,
        plans: &Plans,
        caller: &Caller,
        cost: &Cost,
    ) -> Result<(), Failure> {
        if let (Some(tariff), _) = self.tariff(plans, caller, cost).await? {
            self.ledger.reserve_at(tariff, cost, &[], Timing::BeforeTheCall).await?;
            return Ok(());
        }
        let covered = cost.money == Money::ZERO
            || self.balance_left(caller).await?.is_none_or(|left| left >= cost.money.units());
        covered.then_some(()).ok_or(Reason::BalanceInsufficient.into())
    }

    /// Has the ledger ask the store about each of the call's budgets that it knows nothing of yet.
    pub async fn learn_budgets(
        &self,
        caller: &Caller,
        admission: &Admission,
    ) -> Result<(), Failure> {
        let mut claims = admission.tariff().map(Tariff::included_claims).unwrap_or_default();
        claims.push(empty_balance_claim(caller)?);
        Ok(self.ledger.reserve(&claims).await.map(drop)?)
    }

    /// The unreserved balance as of the last refill. `None` if it has changed in the store since.
    pub async fn balance_left(&self, caller: &Caller) -> Result<Option<i64>, Failure> {
        Ok(self.ledger.reserve(&[empty_balance_claim(caller)?]).await?.remaining(0))
    }
}

/// A tier can have a price where the list price is zero.
fn counts_against(unit: &Unit, cost: &Cost, tariff: Option<&Tariff>) -> bool {
    cost.of(unit) > 0
        || (*unit == Unit::Cost && tariff.is_some_and(|it| it.tiers_for(cost).is_some()))
}

fn rates_of<'a>(all: &[OwnerLimits<'a>]) -> SmallVec<[Limited<'a>; 2]> {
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
    rate: Option<LimitStatus>,
    quotas: &[Quota],
    reservation: &Reservation,
    now: Timestamp,
) -> Option<LimitStatus> {
    let on_requests =
        quotas.iter().enumerate().filter(|(_, quota)| quota.budget.unit == Unit::Requests);
    let statuses = on_requests
        .filter_map(|(position, quota)| Some(quota.status(reservation.remaining(position)?, now)));
    statuses.fold(rate, |tightest, status| Some(status.tighter(tightest)))
}

impl Admission {
    /// The call goes ahead, and counts against the rates on requests however it ends.
    pub fn proceed(&mut self) {
        self.permit.keep_request();
    }

    /// Where the caller stood against the tightest limit on requests, once this one was counted.
    pub fn rate_headers(&self) -> impl Iterator<Item = (&'static HeaderName, HeaderValue)> + use<> {
        let at = self.at;
        self.status.into_iter().flat_map(move |status| status.headers(at))
    }

    /// The same for the rates alone.
    pub fn rate_status(&self) -> Option<LimitStatus> {
        self.permit.status
    }

    /// What `cost` would come to if the call were settled now.
    pub fn quote(&self, cost: &Cost) -> Option<Pricing> {
        Some(self.reservation.as_ref()?.quote(cost))
    }

    pub fn tariff(&self) -> Option<&Tariff> {
        self.reservation.as_ref()?.tariff()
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
        charge_writer: ChargeWriter<'_>,
        purchase: Option<Purchase<'_>>,
        cost: &Cost,
    ) -> Result<Receipt, Failure> {
        self.permit.keep_tokens(cost.tokens);
        match self.reservation.take().zip(purchase) {
            Some((reservation, purchase)) => {
                Ok(charge_writer.settle([(reservation, purchase, cost)])?)
            }
            None => Ok(Receipt::default()),
        }
    }

    /// See [`Reservation::settle_by`].
    pub fn settle_by<E>(
        mut self,
        purchase: Purchase<'_>,
        cost: &Cost,
        write: impl FnOnce(Charge<'_>) -> Result<bool, E>,
    ) -> Result<(), E> {
        if self.reservation.take().unwrap_or_default().settle_by(purchase, cost, write)? {
            self.proceed();
        }
        Ok(())
    }

    /// Voids what is not settled, and frees the call's place in the rates, as dropping it does.
    pub fn end(&mut self) {
        self.void();
        drop(std::mem::take(&mut self.permit));
    }
}
