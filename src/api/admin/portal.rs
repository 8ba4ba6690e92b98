//! The operator's side of the portal: who may sign in to an account, and what it has paid.

use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Admin, Answer, State};
use crate::api::rest::extract::{Body, Id, IdempotencyKey, Query};
use crate::api::rest::paging::{Listing, Paging};
use crate::api::top_ups;
use crate::auth::secret;
use crate::base::ids::{AccountId, random_hex};
use crate::domain::{Currency, Payment};
use crate::errors::Failure;
use crate::gateway::Gateway;
use crate::store::{Identity, SignIn};

const LINK_LIFETIME: Duration = Duration::from_mins(15);

#[derive(Serialize, JsonSchema)]
pub struct Settings {
    currency: Option<Currency>,
    portal_url: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Link {
    url: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Ended {
    /// Sessions and unused links.
    ended: usize,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Subject {
    /// The `sub` claim of the person's ID token.
    subject: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Identities {
    identities: Vec<Identity>,
}

pub async fn settings(admin: State) -> Answer<Json<Settings>> {
    let catalog = admin.gateway.catalog.load();
    let portal_url = catalog.portal.as_ref().map(|portal| portal.origin.clone());
    Ok(Json(Settings { currency: catalog.currency.clone(), portal_url }))
}

pub async fn issue_link(
    admin: State,
    Id(name): Id,
    IdempotencyKey(key): IdempotencyKey,
) -> Answer<Json<Link>> {
    let catalog = admin.gateway.catalog.load_full();
    let (portal, account) = (catalog.portal()?, admin.account_id(name).await?);
    let issue = move |gateway: &Gateway| {
        // A repeat must get the same link, and the store must not be able to tell what that is. So the
        // code comes from the stored seed together with the admin token, which is not stored.
        let (salt, now) = (key.clone().unwrap_or_else(random_hex::<32>), gateway.clock.now());
        let code = |seed| {
            let message = format!("portal-link {} {seed} {salt}", account.0);
            hex::encode(secret::hmac(catalog.admin_token.expose().as_bytes(), message.as_bytes()))
        };
        let link = |seed| SignIn {
            hash: secret::hash(code(seed).as_bytes()),
            expires_at: now.after(LINK_LIFETIME),
        };
        gateway.store.issue_link(account, key.as_deref(), &link, now).map(code)
    };
    Ok(Json(Link { url: portal.link_url(&admin.gateway.off_thread(issue).await?) }))
}

pub async fn sign_out(admin: State, Id(name): Id) -> Answer<Json<Ended>> {
    let account = admin.account_id(name).await?;
    Ok(Json(Ended {
        ended: admin.gateway.off_thread(move |it| it.store.end_sign_ins(account)).await?,
    }))
}

pub async fn identities(admin: State, Id(name): Id) -> Answer<Json<Identities>> {
    list_identities(&admin, admin.account_id(name).await?).await
}

pub async fn add_identity(
    admin: State,
    Id(name): Id,
    Body(body): Body<Subject>,
) -> Answer<Json<Identities>> {
    let identity = admin.gateway.catalog.load().portal()?.oidc()?.identity(&body.subject);
    let identity = identity.ok_or_else(|| {
        Failure::invalid("body.subject", "a subject is 1 to 255 bytes, with no control character")
    })?;
    let account = admin.account_id(name).await?;
    admin.gateway.off_thread(move |it| it.store.add_identity(account, &identity)).await?;
    list_identities(&admin, account).await
}

pub async fn remove_identity(
    admin: State,
    Id(name): Id,
    Body(body): Body<Subject>,
) -> Answer<Json<Identities>> {
    let account = admin.account_id(name).await?;
    admin.gateway.off_thread(move |it| it.store.remove_identity(account, &body.subject)).await?;
    list_identities(&admin, account).await
}

pub async fn payments(
    admin: State,
    Id(name): Id,
    Query(paging): Query<Paging>,
) -> Answer<Listing<Payment>> {
    top_ups::list(&admin.gateway, admin.account_id(name).await?, paging).await
}

async fn list_identities(admin: &Admin, account: AccountId) -> Answer<Json<Identities>> {
    let identities = admin.gateway.off_thread(move |it| it.store.identities(account)).await?;
    Ok(Json(Identities { identities }))
}
