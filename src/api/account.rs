//! `GET /v1/account`: a caller's own balance, limits and usage.

use std::time::Duration;

use http::Method;
use serde_json::json;

use crate::api::limit_use::limits_in_use;
use crate::api::period;
use crate::errors::{Failure, Reason, Reply};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::store::{Page, UsageFilter};

const USAGE_SHOWN: Duration = Duration::from_hours(24 * 30);
const USAGE_ROWS_MAX: u32 = 1000;

pub async fn read(request: &mut Incoming<'_>) -> Result<Reply, Failure> {
    let (gateway, caller) =
        (request.gateway, request.authenticate(&request.catalog.account_auth).await?);
    request.require(&[Method::GET])?;
    let (id, name) = caller
        .account()
        .map(|account| (account.id, account.name.clone()))
        .ok_or(Reason::KeyMissing)?;
    gateway.admission.pace_reads(id)?;
    period::await_renewal(gateway, &name).await;
    let now = gateway.clock.now();

    let statement = move |gateway: &Gateway| {
        let (from, page) =
            (now.before(USAGE_SHOWN).day(), Page { after: None, limit: USAGE_ROWS_MAX });
        let account = gateway.store.account(&name)?;
        Ok(json!({
            "account": name,
            "key": caller.key().map(|key| key.id),
            "balance": account.balance,
            "owed": account.owed,
            "currency": gateway.catalog.load().currency,
            "reserved": gateway.ledger.reserved(id),
            "credit_limit": account.record.terms.credit_limit,
            "discount": period::discount(gateway, &account),
            "plan": account.record.terms.plan,
            "period": period::view(gateway, &account)?,
            "limits": limits_in_use(gateway, &caller)?,
            "usage": gateway.store.usage(&UsageFilter { account: Some(id), api: None, from, to: now, page })?,
        }))
    };
    Ok(Reply::json(200, &gateway.report(statement).await?))
}
