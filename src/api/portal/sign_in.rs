//! Opening a session, by a one-time link or by OpenID Connect, and signing up on the way.

use std::time::Duration;

use axum::Json;
use axum::response::{AppendHeaders, IntoResponse};
use http::HeaderMap;
use http::header::SET_COOKIE;
use serde::Deserialize;
use serde_json::json;
use toml::Spanned;

use super::{Answer, State, Visit};
use crate::api::rest::extract::Body;
use crate::auth::{Person, secret, subscriber};
use crate::base::ids::random_hex;
use crate::catalog::Portal;
use crate::domain::{AccountRecord, AccountTerms};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::store::{self, SignIn, SignUp};

/// How long someone may take at the identity provider.
const FLOW_LIFETIME: Duration = Duration::from_mins(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkCode {
    code: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Callback {
    code: String,
    state: String,
}

pub async fn by_link(
    gateway: State,
    visit: Visit,
    Body(link): Body<LinkCode>,
) -> Answer<impl IntoResponse> {
    let (session, cookie) = new_session(&gateway, &visit.portal);
    let hash = secret::hash(link.code.as_bytes());
    if !gateway.off_thread(move |it| it.store.redeem_link(&hash, session, it.clock.now())).await? {
        return Err(Reason::LinkInvalid.into());
    }
    Ok((AppendHeaders([(SET_COOKIE, cookie)]), Json(json!({}))))
}

pub async fn begin_oidc(gateway: State, Visit { portal, .. }: Visit) -> Answer<impl IntoResponse> {
    let secret = random_hex::<32>();
    let url = portal.oidc()?.begin(secret.as_bytes(), &gateway.clock).await?;
    let cookie = portal.flow_cookie.set(&secret, FLOW_LIFETIME);
    Ok((AppendHeaders([(SET_COOKIE, cookie)]), Json(json!({ "url": url }))))
}

pub async fn finish_oidc(
    gateway: State,
    visit: Visit,
    request: HeaderMap,
    Body(Callback { code, state }): Body<Callback>,
) -> Answer<impl IntoResponse> {
    let portal = visit.portal.clone();
    let (oidc, secret) = (portal.oidc()?, portal.flow_cookie.read(&request));
    let secret = secret.ok_or_else(|| {
        Failure::from(Reason::SignInFailed).because("this browser began no sign-in")
    })?;
    let person = oidc.finish(secret, &state, code, &gateway.clock).await?;
    let (session, cookie) = new_session(&gateway, &portal);
    gateway.change(move |it| open_session(it, &visit, person, session)).await?;
    let cookies = [cookie, portal.flow_cookie.clear()].map(|cookie| (SET_COOKIE, cookie));
    Ok((AppendHeaders(cookies), Json(json!({}))))
}

/// What the store keeps of a session, and its `Set-Cookie`.
fn new_session(gateway: &Gateway, portal: &Portal) -> (SignIn, String) {
    let (secret, lifetime) = (random_hex::<32>(), portal.session_lifetime);
    let stored = SignIn {
        hash: secret::hash(secret.as_bytes()),
        expires_at: gateway.clock.now().after(lifetime),
    };
    (stored, portal.session_cookie.set(&secret, lifetime))
}

/// First signs a stranger up, if that is open. Blocks.
fn open_session(
    gateway: &Gateway,
    visit: &Visit,
    Person { identity, email }: Person,
    session: SignIn,
) -> store::Result<()> {
    if gateway.store.open_session(&identity, session)? {
        return Ok(());
    }
    let Some(config) = &visit.portal.sign_up else {
        let cause = format!("no account has the subject `{}`", identity.subject);
        return Err(Failure::from(Reason::SignUpClosed).because(cause).into());
    };
    let terms = AccountTerms {
        plan: config.plan.clone().map(Spanned::into_inner),
        ..AccountTerms::default()
    };
    let new = SignUp {
        identity,
        // Nothing that a stranger can choose, since tokens and upstreams know an account by its name.
        name: format!("user_{}", random_hex::<8>()),
        record: AccountRecord { terms, email, ..AccountRecord::default() },
        trial_credit: config.trial_credit,
        address: subscriber(visit.client),
        per_hour: config.per_hour,
        per_address_per_day: config.per_address_per_day,
    };
    gateway.store.sign_up(&new, gateway.clock.now())?;
    let is_open = gateway.store.open_session(&new.identity, session)?;
    is_open.then_some(()).ok_or_else(|| Failure::from(Reason::SignInFailed).into())
}
