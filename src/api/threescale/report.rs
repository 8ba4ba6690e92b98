//! `POST /transactions.xml`: usage that has happened already, so no limit refuses it.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::{Request, endpoint_of, identify};
use crate::auth::Caller;
use crate::base::clock::Timestamp;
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
    let mut transactions = Vec::new();
    for fields in request.params.transactions()? {
        let caller = Caller::Key(identify::application(gateway, api, &fields)?.key);
        let usage =
            Some(fields.usage()?).filter(|usage| !usage.is_empty()).ok_or(Reason::UsageMissing)?;
        let cost = service.cost(&usage, request.options.is_on("flat_usage"))?;
        let at = fields.get("timestamp").map_or(Some(now), parse_time);
        let at = at
            .filter(|at| (now.before(AGE_MAX)..=now.after(LEAD_MAX)).contains(at))
            .ok_or(Reason::TimestampOutOfRange)?;
        transactions.push((caller, cost, at, endpoint_of(&usage)));
    }
    let mut sales = Vec::new();
    for (caller, cost, at, endpoint) in &transactions {
        let purchase =
            caller.purchase(*at, &api.id, endpoint, request.id).ok_or(Reason::Internal)?;
        sales.push((
            gateway.admission.after_the_fact(&request.catalog.plans, caller, cost, *at).await?,
            purchase,
            cost,
        ));
    }
    request.outcome.receipt = request.charge_writer.settle(sales)?;
    Ok(Reply { body: Default::default(), ..threescale::document(202, "") })
}

/// `2030-01-31 09:30:00`, in UTC unless an offset follows; RFC 3339; or Unix seconds.
fn parse_time(text: &str) -> Option<Timestamp> {
    let text = text.trim().trim_end_matches(" UTC");
    let with_offset =
        || text.parse().or_else(|_| text.replacen(" +", "+", 1).replacen(" -", "-", 1).parse());
    let in_utc = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>()?);
    let seconds = text.parse().ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    seconds
        .or_else(|| with_offset().or_else(|_| in_utc()).ok())
        .map(|time| Timestamp(time.as_millisecond()))
}
