//! `GET /v1/account`: a caller's own balance, limits and usage.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::auth::{Allotment, Caller};
use crate::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::ids::AccountId;
use crate::ledger::{Money, Owner, Unit};
use crate::limits::{Guest, Layered, Limited, Limits, Permit, Quota, RateUse, Whose};
use crate::store::{Page, UsageFilter};

/// Per account and node.
const READS_PER_SECOND: u64 = 5;
const READS_AT_ONCE: u64 = 30;
const USAGE_SHOWN: Duration = Duration::from_hours(24 * 30);
const USAGE_ROWS_MAX: u32 = 1000;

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

pub async fn read(gateway: &Arc<Gateway>, caller: Caller) -> Result<Value, Failure> {
    let (id, name) = caller
        .account()
        .map(|account| (account.id, account.name.clone()))
        .ok_or(Reason::KeyMissing)?;
    pace_reads(gateway, id)?;
    let now = gateway.clock.now();

    // Without the flush the figures only lag.
    let _ = gateway.ledger.flush().await;
    let statement = move |gateway: &Gateway| {
        let (from, page) =
            (now.before(USAGE_SHOWN).day(), Page { after: None, limit: USAGE_ROWS_MAX });
        Ok(json!({
            "account": name,
            "key": caller.key().map(|key| key.id),
            "balance": gateway.store.account(&name)?.balance,
            "reserved": gateway.ledger.reserved(id),
            "limits": limits_in_use(gateway, &caller)?,
            "usage": gateway.store.usage(&UsageFilter { account: Some(id), api: None, from, to: now, page })?,
        }))
    };
    Ok(gateway.off_thread(statement).await?)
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

/// Blocks.
pub fn limits_in_use(gateway: &Gateway, caller: &Caller) -> Result<LimitsInUse, Failure> {
    caller.with_limits(&gateway.catalog.load().plans, |all| {
        all.iter().map(|it| describe(gateway, it, gateway.clock.now())).collect()
    })
}

fn describe(
    gateway: &Gateway,
    allotment: &Allotment<'_>,
    now: Timestamp,
) -> Result<(String, BTreeMap<String, LimitUse>), Failure> {
    let mut limits = BTreeMap::new();
    let shared = gateway.shared_rates.as_ref();
    let in_redis = shared.and_then(|shared| {
        futures_executor::block_on(shared.in_use(shared.rules(&[allotment.limited], 1)))
    });
    let Limited { rates, limits: applying, .. } = allotment.limited;
    for RateUse { name, limit, used } in
        in_redis.unwrap_or_else(|| rates.in_use(applying, gateway.clock.uptime()))
    {
        limits.insert(
            name.into(),
            LimitUse { limit: limit.into(), used: used.into(), resets_at: None },
        );
    }
    let mut quotas = Vec::new();
    allotment.add_quotas(now, &mut quotas);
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
        if matches!(allotment.owner, Some(Owner::Key(_))) { "key" } else { "account" }.into(),
        limits,
    ))
}
