//! How much of each of a caller's limits is used, for the caller and for the operator.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::auth::{Caller, OwnerLimits};
use crate::base::clock::Timestamp;
use crate::domain::{Money, Owner, Unit};
use crate::errors::Failure;
use crate::gateway::Gateway;
use crate::limits::{Limited, Quota, RateUse};

/// By `key` or `account`, and then by the limit's name.
pub type LimitsInUse = BTreeMap<String, BTreeMap<String, LimitUse>>;

/// A count, or for a quota on cost an amount.
#[derive(Serialize, JsonSchema)]
pub struct LimitUse {
    limit: Value,
    used: Value,
    /// Only a quota has it, and for one that never resets it is null.
    #[serde(skip_serializing_if = "Option::is_none")]
    resets_at: Option<Option<Timestamp>>,
}

#[derive(Serialize, JsonSchema)]
pub struct LimitsView {
    limits: LimitsInUse,
}

pub async fn view(gateway: &Arc<Gateway>, caller: Caller) -> Result<LimitsView, Failure> {
    gateway.report(move |it| Ok(LimitsView { limits: limits_in_use(it, &caller)? })).await
}

/// Blocks.
pub fn limits_in_use(gateway: &Gateway, caller: &Caller) -> Result<LimitsInUse, Failure> {
    caller.with_limits(&gateway.catalog.load().plans, |all| {
        all.iter().map(|it| describe(gateway, it, gateway.clock.now())).collect()
    })
}

fn describe(
    gateway: &Gateway,
    owner_limits: &OwnerLimits<'_>,
    now: Timestamp,
) -> Result<(String, BTreeMap<String, LimitUse>), Failure> {
    let mut limits = BTreeMap::new();
    let shared = gateway.admission.shared_rates.as_ref();
    let in_redis = shared.and_then(|shared| {
        futures_executor::block_on(shared.in_use(shared.rules(&[owner_limits.limited], 1)))
    });
    let Limited { rates, limits: applying, .. } = owner_limits.limited;
    for RateUse { name, limit, used } in
        in_redis.unwrap_or_else(|| rates.in_use(applying, gateway.clock.uptime()))
    {
        limits.insert(
            name.into(),
            LimitUse { limit: limit.into(), used: used.into(), resets_at: None },
        );
    }
    let mut quotas = Vec::new();
    owner_limits.add_quotas(now, &mut quotas);
    let spent = gateway
        .store
        .spent(&quotas.iter().map(|quota| quota.budget.clone()).collect::<Vec<_>>())?;
    for (quota @ Quota { budget, limit }, used) in quotas.iter().zip(spent) {
        let figure = |count| {
            if budget.unit == Unit::Cost { json!(Money::from_units(count)) } else { json!(count) }
        };
        limits.insert(
            quota.name(),
            LimitUse { limit: figure(*limit), used: figure(used), resets_at: Some(budget.end()) },
        );
    }
    Ok((
        if matches!(owner_limits.owner, Some(Owner::Key(_))) { "key" } else { "account" }.into(),
        limits,
    ))
}
