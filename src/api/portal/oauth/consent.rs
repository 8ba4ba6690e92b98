//! From a client's request, by way of the customer's consent, to a code.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::RawQuery;
use axum::response::Redirect;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use super::clients::{Client, fingerprint};
use super::tokens::{CODE_LIFETIME, Code, Holder, IDLE_MAX};
use super::{Answer, Refusal, State, Visit};
use crate::api::keys;
use crate::api::portal::session::Customer;
use crate::api::rest::extract::Body;
use crate::auth::Sealed;
use crate::base::clock::Timestamp;
use crate::base::ids::AccountId;
use crate::catalog::{Api, Catalog, Portal};
use crate::domain::{Cap, Grant, KeyRecord, KeySettings, KeyTerms};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::store::{self, Page};

/// Long enough to sign up first.
const REQUEST_LIFETIME: Duration = Duration::from_hours(1);
const KEYS_READ_MAX: u32 = 10_000;
const STATE_BYTES_MAX: usize = 2048;
/// Of a SHA-256 in base64.
const CHALLENGE_BYTES: usize = 43;

#[derive(Deserialize)]
struct Query {
    response_type: String,
    client_id: String,
    redirect_uri: String,
    code_challenge: String,
    code_challenge_method: String,
    resource: Option<String>,
    state: Option<String>,
}

/// A request that has been checked, and waits for the customer.
#[derive(Serialize, Deserialize)]
struct Pending {
    client: String,
    name: String,
    /// The host that has the client's document, and so vouches for its name.
    publisher: Option<String>,
    api: String,
    redirect_uri: String,
    challenge: String,
    state: Option<String>,
    expires_at: Timestamp,
}

impl Sealed for Pending {
    const MARK: &str = "tg_request_";
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Decision {
    request: String,
    #[serde(default)]
    allow: bool,
    cap: Option<Cap>,
}

/// A refusal is shown and not redirected: anyone can register an address, and would have an open redirect.
pub(super) async fn authorize(
    gateway: State,
    visit: Visit,
    RawQuery(query): RawQuery,
) -> Result<Redirect, Refusal> {
    let query = serde_urlencoded::from_str::<Query>(&query.unwrap_or_default()).ok().filter(|it| {
        (&*it.response_type, &*it.code_challenge_method, it.code_challenge.len())
            == ("code", "S256", CHALLENGE_BYTES)
            && it.state.as_ref().is_none_or(|state| state.len() <= STATE_BYTES_MAX)
    });
    let why = "Expected `response_type=code`, `client_id`, `redirect_uri`, an S256 `code_challenge`, and at most 2 KiB of `state`";
    let query = query.ok_or(Refusal::new("invalid_request", why))?;
    let api = api_of(&gateway.catalog.load(), &visit.portal, query.resource.as_deref()).ok_or(
        Refusal::new("invalid_target", "`resource` is not the URL of an API that takes OAuth"),
    )?;
    let (client, publisher) = Client::find(&gateway, &visit, &query.client_id, &api).await?;
    if !client.redirects_to(&query.redirect_uri) {
        return Err(Refusal::new("invalid_request", "`redirect_uri` is not one of the client's"));
    }
    let pending = Pending {
        client: fingerprint(&query.client_id),
        name: client.name(),
        publisher,
        api: api.id.to_string(),
        redirect_uri: query.redirect_uri,
        challenge: query.code_challenge,
        state: query.state,
        expires_at: gateway.clock.now().after(REQUEST_LIFETIME),
    };
    Ok(Redirect::to(&format!("/#/consent/{}", gateway.auth.sealer.seal(&pending))))
}

/// An older client names no resource, which will do if there is only one.
fn api_of(catalog: &Catalog, portal: &Portal, resource: Option<&str>) -> Option<Arc<Api>> {
    let is_named =
        |api: &Api| resource.is_none_or(|it| it.trim_end_matches('/') == portal.resource(api));
    let mut named = catalog.apis.iter().filter(|api| api.auth.oauth && is_named(api));
    named.next().filter(|_| named.next().is_none()).cloned()
}

pub async fn show_consent(
    gateway: State,
    _: Customer,
    Body(asked): Body<Decision>,
) -> Answer<Json<Value>> {
    let (pending, url) = open(&gateway, &asked.request)?;
    let returns_to = match url.scheme() {
        "http" | "https" => url.host_str().unwrap_or_default().to_owned(),
        scheme => format!("{scheme}:"),
    };
    let Pending { name, publisher, api, .. } = pending;
    Ok(Json(
        json!({ "client": name, "publisher": publisher, "api": api, "returns_to": returns_to }),
    ))
}

/// Returns where to send the browser.
pub async fn decide(
    gateway: State,
    customer: Customer,
    Body(decision): Body<Decision>,
) -> Answer<Json<Value>> {
    let (pending, mut url) = open(&gateway, &decision.request)?;
    let (name, value) = match decision.allow {
        true => ("code", grant(&gateway, &customer, &pending, decision.cap).await?),
        false => ("error", "access_denied".into()),
    };
    url.query_pairs_mut()
        .append_pair(name, &value)
        .extend_pairs(pending.state.map(|state| ("state", state)))
        .append_pair("iss", &customer.portal.origin);
    Ok(Json(json!({ "url": url.as_str() })))
}

fn open(gateway: &Gateway, request: &str) -> Answer<(Pending, Url)> {
    let is_current = |it: &Pending| {
        it.expires_at > gateway.clock.now()
            && gateway.catalog.load().api(&it.api).is_some_and(|api| api.auth.oauth)
    };
    let pending = gateway.auth.sealer.open(request).filter(is_current);
    let opened = pending.and_then(|it| Url::parse(&it.redirect_uri).ok().map(|url| (it, url)));
    opened.ok_or_else(|| {
        Failure::from(Reason::OauthRefused)
            .saying("This request has expired. Connect again from your agent")
    })
}

/// Makes the key, and returns the code for it.
async fn grant(
    gateway: &Arc<Gateway>,
    customer: &Customer,
    pending: &Pending,
    cap: Option<Cap>,
) -> Answer<String> {
    customer.check_active()?;
    let (account, now) = (customer.account.id, gateway.clock.now());
    let record = KeyRecord {
        terms: KeyTerms { apis: vec![pending.api.clone()], ..KeyTerms::default() },
        settings: KeySettings { name: pending.name.clone().try_into().ok(), cap },
        grant: Some(Grant { issues: 0, issued_at: now }.into()),
        ..KeyRecord::default()
    };
    gateway.admission.pace_new_keys(account)?;
    gateway.off_thread(move |it| revoke_lapsed(it, account, now)).await?;
    let (_, key) = keys::issue(gateway, account, record, Some(customer.keys_max())).await?;
    Ok(gateway.auth.sealer.seal(&Code {
        holder: Holder { key, client: pending.client.clone(), api: pending.api.clone(), issues: 0 },
        redirect_uri: fingerprint(&pending.redirect_uri),
        challenge: pending.challenge.clone(),
        expires_at: now.after(CODE_LIFETIME),
    }))
}

/// A grant whose code or refresh token has expired must not keep its place among the account's keys. Blocks.
fn revoke_lapsed(gateway: &Gateway, account: AccountId, now: Timestamp) -> store::Result<()> {
    let has_lapsed = |grant: &Grant| {
        grant.issued_at.until(now) >= if grant.issues == 0 { CODE_LIFETIME } else { IDLE_MAX }
    };
    let revoke = |record: &mut KeyRecord| {
        record.revoked |= record.grant.as_deref().is_some_and(has_lapsed);
        Ok(())
    };
    for row in gateway.store.keys(Some(account), Page { after: None, limit: KEYS_READ_MAX })? {
        if !row.record.revoked && row.record.grant.as_deref().is_some_and(has_lapsed) {
            gateway.store.edit_key(row.id, &revoke)?;
        }
    }
    Ok(())
}
