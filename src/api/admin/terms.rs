//! Reading and checking the terms of a key or an account, whether new, patched or imported.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Answer;
use crate::api::rest::extract::parse_fields;
use crate::api::rest::patch::Fields;
use crate::base::ids::KeyId;
use crate::catalog::{Api, Catalog};
use crate::domain::{AccountRecord, AccountTerms, EVERY_API, HITS, KeyTerms, Limits, Money};
use crate::errors::Failure;

const USER_BYTES_MAX: usize = 256;
const EMAIL_BYTES_MAX: usize = 254;

/// What an operator can set on an account.
#[derive(Serialize, JsonSchema)]
pub struct AccountFields<'a> {
    #[serde(flatten)]
    pub terms: &'a AccountTerms,
    pub email: Option<&'a str>,
}

#[derive(Deserialize)]
struct Contact {
    email: Option<String>,
}

pub fn required<T>(field: Option<T>, name: &str) -> Answer<T> {
    field.ok_or_else(|| Failure::invalid(format!("body.{name}"), "required"))
}

/// Makes `fields` the record's terms and email address.
pub fn set_account(
    catalog: &Catalog,
    record: &mut AccountRecord,
    mut fields: Fields,
) -> Answer<()> {
    let Contact { email } = parse_fields(json!({ "email": fields.remove("email") }))?;
    let mut terms: AccountTerms = parse_fields(fields.into())?;
    check_limits(catalog, terms.plan.as_deref(), &mut terms.limits)?;
    if email != record.email && email.as_deref().is_some_and(|text| !is_email(text)) {
        return Err(Failure::invalid(
            "body.email",
            "expected an address such as \"ada@example.com\"",
        ));
    }
    if record.vault.is_some() {
        if terms.credit_limit > Some(Money::ZERO) {
            return Err(Failure::invalid(
                "body.credit_limit",
                "an account with a vault has no credit limit",
            ));
        }
        if terms.plan != record.terms.plan && fee_of(catalog, &terms) > Money::ZERO {
            return Err(Failure::invalid("body.plan", "a fee cannot be taken from a vault"));
        }
    }
    (record.terms, record.email) = (terms, email);
    Ok(())
}

pub fn fee_of(catalog: &Catalog, terms: &AccountTerms) -> Money {
    terms
        .plan
        .as_deref()
        .and_then(|name| catalog.plans.get(name))
        .map_or(Money::ZERO, |plan| plan.fee)
}

fn is_email(text: &str) -> bool {
    let has_parts =
        text.rsplit_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty());
    has_parts
        && text.len() <= EMAIL_BYTES_MAX
        && !text.contains(|it: char| it.is_control() || it.is_whitespace())
}

/// Only an account's plan sets prices, so on a key they would be ignored without a word.
fn check_key_plan(catalog: &Catalog, terms: &KeyTerms) -> Answer<()> {
    match terms.plan.as_deref().and_then(|name| catalog.plans.get(name)) {
        Some(plan) if plan.has_prices() => {
            Err(Failure::invalid("body.plan", "this plan has prices; put the key's account on it"))
        }
        _ => Ok(()),
    }
}

/// Names of things that do not exist are refused: a typo would otherwise lock the key out quietly.
/// `plan_now` is the key's plan, if the key exists.
pub fn of_key(
    catalog: &Catalog,
    fields: impl Into<Value>,
    plan_now: Option<&str>,
) -> Answer<KeyTerms> {
    let mut terms: KeyTerms = parse_fields(fields.into())?;
    if terms.plan.as_deref() != plan_now {
        check_key_plan(catalog, &terms)?;
    }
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
    check_scope("endpoints", &terms.scopes.endpoints, |api, id| {
        api.endpoints.with_id(id).is_some()
    })?;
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
