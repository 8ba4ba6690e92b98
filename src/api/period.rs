//! What is left of an account's period: its tiers, its plan's credit, and what comes next.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use crate::base::clock::Timestamp;
use crate::domain::{Claim, Discount, Money, NextPlan, Tariff, Tier};
use crate::gateway::Gateway;
use crate::store::{self, AccountRow};

#[derive(Serialize, JsonSchema)]
pub struct PeriodView {
    plan: String,
    starts_at: Timestamp,
    ends_at: Timestamp,
    /// What was paid for it.
    fee: Money,
    /// Set if the account changes plan when it ends.
    next_plan: Option<NextPlan>,
    /// Whether units past a meter's last tier are sold.
    overage: bool,
    meters: BTreeMap<String, MeterUse>,
    credit: Option<CreditUse>,
}

#[derive(Serialize, JsonSchema)]
struct MeterUse {
    /// The units of its free tiers, and how many of those are left. Null if they have no end.
    included: Option<i64>,
    remaining: Option<i64>,
    /// The units of all its tiers.
    used: i64,
    tiers: Vec<TierState>,
}

#[derive(Serialize, JsonSchema)]
struct TierState {
    #[serde(flatten)]
    tier: Tier,
    used: i64,
}

#[derive(Serialize, JsonSchema)]
struct CreditUse {
    included: Money,
    remaining: Money,
}

/// Has a renewal that is due made first, so that a read shows the period that holds now.
pub async fn await_renewal(gateway: &Gateway, name: &str) {
    if let Some(account) = gateway.auth.directory.account(name) {
        let _ = gateway.admission.renewals.wait_for(&account, &gateway.clock).await;
    }
}

/// `None` unless the account is on a plan that has prices. Blocks.
pub fn view(gateway: &Gateway, account: &AccountRow) -> store::Result<Option<PeriodView>> {
    let Some(tariff) = tariff(gateway, account) else { return Ok(None) };
    let (Some(plan), record) = (&tariff.plan, &account.record) else { return Ok(None) };
    let spent = |claims: Vec<Claim>| {
        gateway.store.spent(&claims.into_iter().map(|claim| claim.budget).collect::<Vec<_>>())
    };
    let mut meters = BTreeMap::new();
    for (meter, tiers) in &plan.tiers {
        let used = spent(tariff.tier_claims(meter, tiers).collect())?;
        let tiers = tiers.iter().zip(used).map(|(&tier, used)| TierState { tier, used });
        meters.insert(meter.to_string(), MeterUse::of(tiers.collect()));
    }
    let credit = spent(Vec::from_iter(tariff.credit_claim()))?.first().map(|spent| CreditUse {
        included: plan.credit,
        remaining: Money::from_units((plan.credit.units() - spent).max(0)),
    });
    Ok(Some(PeriodView {
        plan: plan.name.clone(),
        starts_at: tariff.starts_at,
        ends_at: tariff.ends_at(),
        fee: record.subscription.map_or(Money::ZERO, |paid| paid.fee),
        next_plan: record.next_plan.clone(),
        overage: plan.overage,
        meters,
        credit,
    }))
}

/// The one that applies: the account's own, or else its plan's.
pub fn discount(gateway: &Gateway, account: &AccountRow) -> Option<Discount> {
    Some(tariff(gateway, account)?.discount).filter(|discount| !discount.is_zero())
}

fn tariff(gateway: &Gateway, account: &AccountRow) -> Option<Tariff> {
    let (catalog, record) = (gateway.catalog.load(), &account.record);
    let plan = record.terms.plan.as_deref().and_then(|name| catalog.plans.get(name));
    Tariff::of(account.id, record, plan, gateway.clock.now())
}

impl MeterUse {
    fn of(tiers: Vec<TierState>) -> Self {
        let free = || tiers.iter().filter(|it| it.tier.price == Money::ZERO);
        let has_end = free().all(|it| it.tier.up_to.is_some());
        Self {
            included: has_end.then(|| free().map(|it| it.tier.size).sum()),
            remaining: has_end.then(|| free().map(|it| (it.tier.size - it.used).max(0)).sum()),
            used: tiers.iter().map(|it| it.used).fold(0, i64::saturating_add),
            tiers,
        }
    }
}
