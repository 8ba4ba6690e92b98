//! Charging for work that ends after its call, such as a job.

use std::sync::Arc;

use axum::Extension;
use schemars::JsonSchema;
use serde::Deserialize;

use super::accounts::PostedView;
use super::{Answer, State};
use crate::api::rest::answers::Created;
use crate::api::rest::extract::{Body, Id, IdempotencyKey};
use crate::auth::Caller;
use crate::base::request_id::RequestId;
use crate::catalog::{Api, Endpoint};
use crate::domain::{Cost, Money, Pricing};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::store::{StoreError, UsageReport};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewUsage {
    /// Its slug or id.
    api: String,
    /// The id of the endpoint whose price applies. Without one, the API's own does.
    endpoint: Option<String>,
    units: u32,
}

pub async fn charge(
    admin: State,
    Id(name): Id,
    Extension(request_id): Extension<RequestId>,
    IdempotencyKey(idempotency_key): IdempotencyKey,
    Body(new): Body<NewUsage>,
) -> Answer<Created<PostedView>> {
    let (gateway, catalog) = (&admin.gateway, admin.gateway.catalog.load_full());
    let unknown =
        || Failure::invalid("body.api", format_args!("no API has the slug or id `{}`", new.api));
    let api = catalog.api(&new.api).ok_or_else(unknown)?.clone();
    let endpoint = endpoint_of(&api, new.endpoint.as_deref())?;
    // The call that ordered the work has been counted as a request already.
    let (label, cost) =
        (endpoint.id.clone(), Cost { requests: 0, ..endpoint.cost_of(new.units.into()) });
    let account = admin.account(name).await?;
    let fingerprint = format!("{} {label} {}", api.id, new.units);
    let report = Arc::new(UsageReport { account: account.id, idempotency_key, fingerprint });

    // A repeat must not hold free units, or a call would pay for them meanwhile.
    let repeat = report.clone();
    if let Some(earlier) =
        gateway.report(move |it| it.store.recall_usage(&repeat, it.clock.now())).await?
    {
        return Ok(earlier.into());
    }
    let (caller, now) = (Caller::Token { account, user: None }, gateway.clock.now());
    let reservation = gateway.admission.after_the_fact(&catalog.plans, &caller, &cost, now).await?;
    let write = move |gateway: &Gateway| {
        let purchase = caller.purchase(now, &api.id, &label, request_id.as_str());
        let mut posted = None;
        reservation.settle_by(purchase.ok_or(Reason::Internal)?, &cost, |mut charge| {
            // With a pricing it gets an entry even if it is free.
            charge.pricing.get_or_insert_with(|| Pricing::at_list(&cost));
            let written = gateway.store.post_usage(&report, gateway.ledger.holder(), &charge, now);
            if let Err(StoreError::Unconfirmed(_)) = written {
                gateway.ledger.start_afresh();
            }
            let is_new = !posted.insert(written?).replayed;
            if is_new {
                api.metrics.add_charged(Money::from_units(charge.amount()));
            }
            Ok::<_, StoreError>(is_new)
        })?;
        posted.ok_or(Failure::from(Reason::Internal))
    };
    Ok(gateway.off_thread(write).await?.into())
}

fn endpoint_of<'a>(api: &'a Api, id: Option<&str>) -> Answer<&'a Endpoint> {
    let endpoint = id.map_or(Some(api.endpoints.usual()), |id| api.endpoints.with_id(id));
    let Some(endpoint) = endpoint else {
        let ids: Vec<_> = api.endpoints.iter().map(|endpoint| &*endpoint.id).collect();
        let message = format!("the API's endpoints are `{}`", ids.join("`, `"));
        return Err(Failure::invalid("body.endpoint", message));
    };
    if endpoint.metered || api.mcp.is_some() {
        return Err(Failure::invalid(
            "body.api",
            "it is sold by the token or the tool, not by the unit",
        ));
    }
    Ok(endpoint)
}
