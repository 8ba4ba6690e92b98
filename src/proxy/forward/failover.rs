//! `failover`: choosing among a model's providers or an API's targets, and leaving one that says no.

use std::sync::Arc;
use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};
use jiff::fmt::rfc2822::DateTimeParser;
use pingora::http::ResponseHeader;

use super::{Admitted, RequestBody, Selection, masking};
use crate::base::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::observe::Attempt;
use crate::upstream::{Node, Sender};

/// Selects the first provider from `start` on that can be tried, and returns its node. If none can, the error
/// is that of the one which will be ready first.
pub fn pick_provider(
    selection: &mut Selection,
    start: usize,
    sender: Sender,
    now: Duration,
) -> Result<Arc<Node>, Failure> {
    if start == 0 && selection.source_count() == 1 {
        return pick_node(selection, 0, sender, now);
    }
    let mut refusal: Option<Failure> = None;
    let sources = start..selection.source_count();
    // One that rests is the last resort, and only for a call that has not been sent anywhere.
    let last_resorts = sources.clone().filter(|_| start == 0);
    let turns = sources.clone().map(|it| (it, false)).chain(last_resorts.map(|it| (it, true)));
    for (source, is_last_resort) in turns {
        let rest = &selection.provider_at(source).upstream.rest;
        let picked = match rest.left(now) {
            Some(left) if !is_last_resort || rest.binds(sender) => {
                Err(Failure::from(Reason::ProviderRateLimit).retry_after(left))
            }
            _ => pick_node(selection, source, sender, now),
        };
        match picked {
            Ok(node) => {
                selection.source = source;
                return Ok(node);
            }
            Err(failure) => {
                let wait = |it: &Failure| it.retry_after.unwrap_or(Duration::MAX);
                refusal = refusal.into_iter().chain([failure]).min_by_key(wait);
            }
        }
    }
    Err(refusal.unwrap_or(Reason::NoHealthyTarget.into()))
}

fn pick_node(
    selection: &Selection,
    source: usize,
    sender: Sender,
    now: Duration,
) -> Result<Arc<Node>, Failure> {
    let upstream = &selection.provider_at(source).upstream;
    let pick = |shunned: &[_]| upstream.pick(sender, selection.address, shunned, now);
    if selection.api.failover.is_empty() {
        return pick(&[]);
    }
    // A target's 429 may be about one caller, so it is still used if all of them rest.
    let mut resting = upstream.nodes();
    resting.retain(|node| node.rest.left(now).is_some());
    pick(&resting).or_else(|_| pick(&[]))
}

/// Learns from a final head. Returns whether another attempt has been lined up in its place.
pub fn leaves(admitted: &mut Admitted<'_>, head: &ResponseHeader) -> bool {
    let Admitted { worker, call, forward, .. } = admitted;
    let (selection, attempts, clock) =
        (&mut forward.selection, &mut forward.attempts, &worker.gateway.clock);
    let (provider, status, now) = (selection.provider(), head.status, clock.uptime());
    provider.attempts.iter().for_each(|metrics| metrics.count(Some(status)));
    // Some providers say with a 400 that the credit has run out.
    let is_unpaid = || {
        let preview = forward.response.preview.as_deref();
        preview.is_some_and(|body| masking::reason(head, body) == Some(Reason::ProviderAccount))
    };
    let is_listed = selection.api.fails_over_on(status)
        || (selection.api.fails_over_on(StatusCode::PAYMENT_REQUIRED) && is_unpaid());
    if !is_listed {
        return false;
    }
    if status == StatusCode::TOO_MANY_REQUESTS
        && let Some(wait) = asked_wait(&head.headers, clock.now())
    {
        let is_metered = selection.model.is_some();
        let rest = if is_metered { &provider.upstream.rest } else { &attempts.node.rest };
        rest.begin(wait, forward.caller.account().map(|account| account.id), now);
    }
    let attempt = Attempt::new(&provider.name, attempts.node.address, status.as_str());
    if matches!(forward.body, RequestBody::Gone) || !attempts.leave_after(status, selection, now) {
        return false;
    }
    attempts.earlier.push(attempt);
    forward.response.preview = None;
    selection.name_model_in(&mut forward.body);
    selection.api.metrics.retries.inc();
    call.upload.stop();
    true
}

/// `Retry-After` is a number of seconds or a date.
pub fn asked_wait(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let text = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let number =
        |name, unit: f64| Duration::try_from_secs_f64(text(name)?.parse::<f64>().ok()? * unit).ok();
    let until_date = || {
        let date = DateTimeParser::new().parse_timestamp(text(RETRY_AFTER.as_str())?).ok()?;
        Some(now.until(Timestamp(date.as_millisecond())))
    };
    number(RETRY_AFTER.as_str(), 1.0)
        .or_else(until_date)
        .or_else(|| number("retry-after-ms", 0.001))
}
