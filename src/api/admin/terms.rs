//! Reading and checking the terms of a key or an account, whether new, patched or imported.

use serde_json::Value;

use super::Answer;
use crate::api::rest::extract::parse_fields;
use crate::base::ids::KeyId;
use crate::catalog::{Api, Catalog};
use crate::domain::{AccountTerms, EVERY_API, HITS, KeyTerms, Limits};
use crate::errors::Failure;

const USER_BYTES_MAX: usize = 256;

pub fn required<T>(field: Option<T>, name: &str) -> Answer<T> {
    field.ok_or_else(|| Failure::invalid(format!("body.{name}"), "required"))
}

pub fn of_account(catalog: &Catalog, fields: impl Into<Value>) -> Answer<AccountTerms> {
    let mut terms: AccountTerms = parse_fields(fields.into())?;
    check_limits(catalog, terms.plan.as_deref(), &mut terms.limits)?;
    Ok(terms)
}

/// Names of things that do not exist are refused: a typo would otherwise lock the key out quietly.
pub fn of_key(catalog: &Catalog, fields: impl Into<Value>) -> Answer<KeyTerms> {
    let mut terms: KeyTerms = parse_fields(fields.into())?;
    if terms.apis.is_empty() {
        return Err(Failure::invalid("body.apis", "name at least one API, or \"*\" for all"));
    }
    for name in terms.apis.iter_mut().filter(|name| *name != EVERY_API) {
        let unknown =
            || Failure::invalid("body.apis", format_args!("no API has the slug or id `{name}`"));
        *name = catalog.api(name).ok_or_else(unknown)?.id.to_string();
    }
    let check_scope = |kind: &str, names: &Option<Vec<String>>, has: fn(&Api, &str) -> bool| {
        let granted = || catalog.apis.iter().filter(|api| terms.grants(&api.id));
        match names.iter().flatten().find(|name| !granted().any(|api| has(api, name))) {
            Some(name) => Err(Failure::invalid(
                format!("body.scopes.{kind}"),
                format_args!("none of the key's APIs has `{name}`"),
            )),
            None => Ok(()),
        }
    };
    check_scope("endpoints", &terms.scopes.endpoints, |api, id| api.endpoints.has(id))?;
    check_scope("models", &terms.scopes.models, |api, name| api.model(name).is_some())?;
    // Only its server knows an MCP API's tools.
    check_scope("tools", &terms.scopes.tools, |api, _| api.mcp.is_some())?;
    if terms.app_id.as_ref().is_some_and(|id| id.trim().is_empty() || id.parse::<KeyId>().is_ok()) {
        return Err(Failure::invalid(
            "body.app_id",
            "an app_id is not blank, and does not look like a key's id",
        ));
    }
    terms.user.as_deref().map_or(Ok(()), check_user)?;
    check_limits(catalog, terms.plan.as_deref(), &mut terms.limits)?;
    Ok(terms)
}

pub fn check_user(user: &str) -> Answer<()> {
    let fit = (1..=USER_BYTES_MAX).contains(&user.len()) && !user.contains(char::is_control);
    fit.then_some(()).ok_or_else(|| {
        Failure::invalid("body.user", "a user is 1 to 256 bytes, with no control character")
    })
}

fn check_limits(
    catalog: &Catalog,
    plan: Option<&str>,
    own: &mut Option<Box<Limits>>,
) -> Answer<()> {
    own.take_if(|limits| **limits == Limits::default());
    let is_metric = |name: &str| {
        name == HITS
            || catalog
                .apis
                .iter()
                .any(|api| api.service.as_ref().is_some_and(|it| it.has_metric(name)))
    };
    if let Some(unknown) =
        own.iter().flat_map(|limits| limits.metrics.keys()).find(|name| !is_metric(&name.0))
    {
        return Err(Failure::invalid(
            "body.limits.metrics",
            format_args!("no API has the metric `{}`", unknown.0),
        ));
    }
    let layered = catalog.plans.layer(plan, own.as_deref());
    match layered
        .map_err(|unknown| Failure::invalid("body.plan", unknown.cause().unwrap_or_default()))?
    {
        Some(limits)
            if limits.get(|it| it.burst).is_some() && limits.get(|it| it.rps).is_none() =>
        {
            Err(Failure::invalid("body.limits.burst", "`burst` needs `rps`"))
        }
        _ => Ok(()),
    }
}
