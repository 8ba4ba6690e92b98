//! `authorize` and `authrep`: may this application use this much, and for `authrep`, count it.

use super::identify::{self, Application};
use super::status::{Status, UsageReport};
use super::{Request, endpoint_of, masked};
use crate::auth::Caller;
use crate::catalog::{Api, Operation, Service};
use crate::domain::Cost;
use crate::errors::threescale::{self, clip, quoting};
use crate::errors::{Dialect, Failure, Reason, Reply};
use crate::ledger::Receipt;
use crate::limits::LimitStatus;

pub async fn answer(
    request: &mut Request<'_>,
    api: &Api,
    service: &Service,
) -> Result<Reply, Failure> {
    let application = identify::application(request.gateway, api, &request.params)?;
    let caller = Caller::Key(application.key.clone());
    request.call.caller = Some(caller.clone());
    let usage = request.params.usage()?;
    let cost = service.cost(&usage, request.options.is_on("flat_usage"))?;

    let mut verdict = check(request, service, &application, &caller);
    let counts = matches!(request.operation, Operation::Authrep { .. }) && !usage.is_empty();
    let mut rate = None;
    if counts && verdict.is_ok() {
        verdict = count(request, api, &caller, &cost, &endpoint_of(&usage)).await.map(
            |(receipt, status)| {
                request.call.paid(receipt);
                rate = status;
            },
        );
    }
    let quotas = request.gateway.admission.quota_use(&request.catalog.plans, &caller).await;
    // The call is charged already, so a failure to read its usage reports must not fail it.
    let quotas = if counts && verdict.is_ok() { quotas.unwrap_or_default() } else { quotas? };
    let reports = quotas.into_iter().filter_map(|(quota, used)| {
        UsageReport::of(quota, used, (!usage.is_empty()).then_some(&cost))
    });
    let reports: Vec<_> = reports.filter(|report| service.has_metric(report.metric())).collect();
    if !counts && verdict.is_ok() {
        verdict = match reports.iter().find(|report| !report.has_room()) {
            Some(full) => Err(full.quota.refusal(request.gateway.clock.now())),
            None => {
                request
                    .gateway
                    .admission
                    .check_balance(&request.catalog.plans, &caller, &cost)
                    .await
            }
        };
    }

    if let Some(failure) = verdict.as_ref().err().filter(|it| !is_denial(it)) {
        return Err(failure.clone());
    }
    let status = Status {
        request,
        api,
        service,
        application: &application,
        reports: &reports,
        rate,
        denial: verdict.as_ref().err(),
    };
    let reply = status.reply();
    request.call.failure = verdict.err();
    Ok(reply)
}

fn is_denial(failure: &Failure) -> bool {
    matches!(Dialect::ThreeScale.spelling(failure.reason), Some((threescale::DENIED, _)))
}

/// Makes every check except the limits, in the order in which 3scale makes them.
fn check(
    request: &Request<'_>,
    service: &Service,
    application: &Application,
    caller: &Caller,
) -> Result<(), Failure> {
    let (params, record, oauth) =
        (&request.params, application.key.record.load(), request.operation.is_oauth());
    if oauth && !service.oauth {
        return Err(Reason::OauthDisabled.into());
    }
    match params.get("app_key") {
        _ if application.proven => {}
        Some(text) => {
            return Err(quoting(Reason::ApplicationKeyInvalid, "application key", &masked(text)));
        }
        // With OAuth or OpenID Connect the proxy has checked a token. A blank key is a wrong one.
        None if service.oauth && !params.has("app_key") => {}
        None => return Err(Reason::ApplicationKeyInvalid.into()),
    }
    let (name, reason) = params.redirect_parameter();
    let is_wrong = |&url: &&str| oauth && record.terms.redirect_url.as_deref() != Some(url);
    if let Some(url) = params.get(name).filter(is_wrong) {
        return Err(quoting(reason, name, url));
    }
    if let Some(filters) = record
        .terms
        .referrers
        .as_ref()
        .filter(|it| service.referrer_filters_required && !it.is_empty())
    {
        let referrer = params.get("referrer").ok_or(Reason::ReferrerDenied)?;
        if referrer != "*" && !filters.iter().any(|filter| fits(filter, referrer)) {
            return Err(Failure::from(Reason::ReferrerDenied)
                .saying(format!(r#"referrer "{}" is not allowed"#, clip(referrer))));
        }
    }
    // A proxy passes on only the key's text, and that alone must not stand in for a signature.
    if record.signing_salt.is_some() {
        return Err(Reason::SignatureMissing.into());
    }
    application.validity?;
    Ok(caller.check_account()?)
}

/// Whether all of `text` matches `filter`, in which `*` stands for anything.
fn fits(filter: &str, text: &str) -> bool {
    let mut parts = filter.split('*');
    let rest = text.strip_prefix(parts.next().unwrap_or_default());
    match parts.next_back() {
        None => rest == Some(""),
        Some(last) => rest
            .and_then(|rest| {
                parts
                    .try_fold(rest.strip_suffix(last)?, |rest, part| Some(rest.split_once(part)?.1))
            })
            .is_some(),
    }
}

async fn count(
    request: &Request<'_>,
    api: &Api,
    caller: &Caller,
    cost: &Cost,
    endpoint: &str,
) -> Result<(Receipt, Option<LimitStatus>), Failure> {
    let gateway = request.gateway;
    let mut admission = gateway
        .admission
        .admit(&request.catalog.plans, caller, cost, None, gateway.clock.uptime())
        .await?;
    admission.proceed();
    let purchase =
        caller.purchase(gateway.clock.now(), &api.id, endpoint, request.call.id.as_str());
    let rate = admission.rate_status();
    Ok((admission.settle(request.charge_writer, purchase, cost)?, rate))
}
