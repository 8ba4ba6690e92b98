//! Exchanging a code or a refresh token, each of which works once, for new tokens.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::clients::fingerprint;
use super::{Refusal, State, Visit};
use crate::auth::{AccessToken, Sealed, secret};
use crate::base::clock::Timestamp;
use crate::domain::{Grant, KeyRecord};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;

pub const CODE_LIFETIME: Duration = Duration::from_mins(5);
const ACCESS_LIFETIME: Duration = Duration::from_hours(1);
pub const IDLE_MAX: Duration = Duration::from_hours(90 * 24);
/// A client's parallel calls each refresh, and it signs out if one is refused. So the first answer waits
/// this long, and all that come meanwhile get the same successor.
const SHARING_TIME: Duration = Duration::from_millis(500);
/// A refresh that comes later still is refused, but is not yet taken for theft.
const RACE_TIME_MAX: Duration = Duration::from_mins(1);

/// Who may have a grant's next tokens. It is also the refresh token.
#[derive(Serialize, Deserialize)]
pub struct Holder {
    /// The text of the grant's key.
    pub key: String,
    pub client: String,
    pub api: String,
    /// What the grant's count must be.
    pub issues: u64,
}

impl Sealed for Holder {
    const MARK: &str = "tg_refresh_";
}

#[derive(Serialize, Deserialize)]
pub struct Code {
    pub holder: Holder,
    pub redirect_uri: String,
    pub challenge: String,
    pub expires_at: Timestamp,
}

impl Sealed for Code {
    const MARK: &str = "tg_code_";
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Form {
    grant_type: String,
    client_id: String,
    code: String,
    code_verifier: String,
    redirect_uri: Option<String>,
    refresh_token: String,
    resource: Option<String>,
}

pub(super) async fn issue(
    gateway: State,
    visit: Visit,
    body: Bytes,
) -> Result<Json<Value>, Refusal> {
    let form: Form = serde_urlencoded::from_bytes(&body)
        .map_err(|_| Refusal::new("invalid_request", "Expected a form with each field once"))?;
    if form.client_id.is_empty() {
        return Err(Refusal::new("invalid_client", "Expected `client_id` in the form"));
    }
    let (sealer, now) = (&gateway.auth.sealer, gateway.clock.now());
    let holder = match form.grant_type.as_str() {
        "authorization_code" => {
            sealer.open(&form.code).and_then(|code| holder_of(code, &form, now))
        }
        "refresh_token" => sealer.open(&form.refresh_token),
        _ => {
            return Err(Refusal::new(
                "unsupported_grant_type",
                "Expected a code or a refresh token",
            ));
        }
    };
    let holder = holder.filter(|it: &Holder| it.client == fingerprint(&form.client_id));
    let mut holder = holder.ok_or_else(invalid_grant)?;
    let api = gateway.catalog.load().api(&holder.api).filter(|api| api.auth.oauth).cloned();
    let resource = visit.portal.resource(&*api.ok_or_else(invalid_grant)?);
    if form.resource.is_some_and(|named| named.trim_end_matches('/') != resource) {
        return Err(Refusal::new("invalid_target", "The grant is for another `resource`"));
    }
    spend(&gateway, &holder, now).await?;
    if holder.issues > 0 {
        tokio::time::sleep(SHARING_TIME).await;
    }

    holder.issues += 1;
    let (key, api) = (holder.key.clone(), holder.api.clone());
    Ok(Json(json!({
        "access_token": sealer.seal(&AccessToken { key, api, expires_at: now.after(ACCESS_LIFETIME) }),
        "token_type": "Bearer",
        "expires_in": ACCESS_LIFETIME.as_secs(),
        "refresh_token": sealer.seal(&holder),
    })))
}

fn holder_of(code: Code, form: &Form, now: Timestamp) -> Option<Holder> {
    let is_proven = BASE64.encode(secret::hash(form.code_verifier.as_bytes())) == code.challenge;
    let is_same_way =
        form.redirect_uri.as_ref().is_none_or(|it| fingerprint(it) == code.redirect_uri);
    (is_proven && is_same_way && now < code.expires_at).then_some(code.holder)
}

async fn spend(gateway: &Arc<Gateway>, holder: &Holder, now: Timestamp) -> Result<(), Refusal> {
    gateway.off_thread(|it| it.auth.follow_store()).await.map_err(Failure::from)?;
    let Some((key, Ok(()))) = gateway.auth.directory.grant(&holder.key, &gateway.clock) else {
        return Err(invalid_grant());
    };
    gateway.admission.pace_customer(key.account.id)?;
    let issues = holder.issues;
    let advance = move |record: &mut KeyRecord| advance(record, issues, now);
    match gateway.change(move |it| it.store.edit_key(key.id, &advance)).await {
        Ok(row) if !row.record.revoked => Ok(()),
        Err(failure) if failure.reason != Reason::OauthRefused => Err(failure.into()),
        _ => Err(invalid_grant()),
    }
}

/// What comes a second time may have been stolen, and then ends the grant.
fn advance(record: &mut KeyRecord, issues: u64, now: Timestamp) -> Result<(), Failure> {
    let grant = record.grant.as_mut().ok_or(Reason::OauthRefused)?;
    let age = grant.issued_at.until(now);
    if issues > 0 && issues + 1 == grant.issues && age < RACE_TIME_MAX {
        return (age < SHARING_TIME).then_some(()).ok_or(Reason::OauthRefused.into());
    }
    if issues == grant.issues && age < IDLE_MAX {
        **grant = Grant { issues: issues + 1, issued_at: now };
    } else {
        record.revoked = true;
    }
    Ok(())
}

fn invalid_grant() -> Refusal {
    Refusal::new("invalid_grant", "The code or token is wrong, used, expired or revoked")
}
