//! `POST /transactions.xml`: usage that has happened already, so no limit refuses it.

use std::time::Duration;

use super::{Request, endpoint_of, identify, timestamp};
use crate::auth::Caller;
use crate::catalog::{Api, Service};
use crate::errors::{Failure, Reason, Reply, threescale};

const AGE_MAX: Duration = Duration::from_hours(24);
const LEAD_MAX: Duration = Duration::from_hours(1);

/// The whole batch is journalled in one write before the 202, or none of it is.
pub async fn answer(
    request: &mut Request<'_>,
    api: &Api,
    service: &Service,
) -> Result<Reply, Failure> {
    let (gateway, now) = (request.gateway, request.gateway.clock.now());
    if !request.params.usage()?.is_empty() {
        return Err(Reason::UsageMissing.into());
    }
    let mut transactions = Vec::new();
    for fields in request.params.transactions()? {
        let usage = fields.usage()?;
        if usage.is_empty() {
            continue;
        }
        let caller = Caller::Key(identify::application(gateway, api, &fields)?.key);
        let cost = service.cost(&usage, request.options.is_on("flat_usage"))?;
        let at = fields.get("timestamp").map_or(Some(now), timestamp::parse);
        let at = at
            .filter(|at| (now.before(AGE_MAX)..=now.after(LEAD_MAX)).contains(at))
            .ok_or(Reason::TimestampOutOfRange)?;
        transactions.push((caller, cost, at, endpoint_of(&usage)));
    }
    let mut sales = Vec::new();
    for (caller, cost, at, endpoint) in &transactions {
        let purchase = caller
            .purchase(*at, &api.id, endpoint, request.call.id.as_str())
            .ok_or(Reason::Internal)?;
        sales.push((
            gateway.admission.after_the_fact(&request.catalog.plans, caller, cost, *at).await?,
            purchase,
            cost,
        ));
    }
    let receipt = request.charge_writer.settle(sales)?;
    request.call.paid(receipt);
    Ok(Reply { body: Default::default(), ..threescale::document(202, "") })
}
