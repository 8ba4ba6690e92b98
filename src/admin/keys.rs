//! Issuing, listing and revoking keys.

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::extract::{Body, Id, Query};
use super::paging::{listing, page};
use super::{Answer, State};
use crate::auth::{EVERY_API, KeyTerms, secret};
use crate::catalog::Catalog;
use crate::clock::Timestamp;
use crate::errors::{Failure, Reason};
use crate::ids::KeyId;
use crate::limits::Limits;
use crate::store::{KeyRow, NewKey};

#[derive(Serialize)]
pub struct KeyView {
    id: KeyId,
    /// Only in the answer that issues the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    account: String,
    #[serde(flatten)]
    terms: KeyTerms,
    revoked: bool,
    created_at: Timestamp,
}

impl From<KeyRow> for KeyView {
    fn from(row: KeyRow) -> Self {
        let terms = serde_json::from_str(&row.terms).unwrap_or_default();
        Self {
            id: row.id,
            key: None,
            account: row.account_name,
            terms,
            revoked: row.revoked,
            created_at: row.created_at,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyRequest {
    account: String,
    apis: Vec<String>,
    limits: Option<Limits>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyFilter {
    account: Option<String>,
    cursor: Option<i64>,
    limit: Option<u32>,
}

pub async fn create(admin: State, Body(request): Body<KeyRequest>) -> Answer<impl IntoResponse> {
    let apis = api_ids(&admin.gateway.catalog.load(), &request.apis)?;
    let terms = KeyTerms { apis, limits: request.limits.unwrap_or_default() };
    let terms = serde_json::to_string(&terms).map_err(|_| Reason::Internal)?;
    let key = secret::generate();
    let digest = secret::digest(key.as_bytes());
    let row = admin
        .change(move |gateway| {
            let account = gateway.store.account(&request.account)?.id;
            gateway.store.create_key(&NewKey { account, digest, terms }, gateway.clock.now())
        })
        .await?;
    Ok((StatusCode::CREATED, Json(KeyView { key: Some(key), ..row.into() })))
}

pub async fn show(admin: State, Id(id): Id) -> Answer<Json<KeyView>> {
    let id = key_id(&id)?;
    Ok(Json(admin.gateway.off_thread(move |gateway| gateway.store.key(id)).await?.into()))
}

pub async fn list(admin: State, Query(filter): Query<KeyFilter>) -> Answer<Json<Value>> {
    let page = page(filter.cursor, filter.limit)?;
    let rows = admin
        .gateway
        .off_thread(move |gateway| {
            let account = filter.account.map(|name| gateway.store.account(&name)).transpose()?;
            gateway.store.keys(account.map(|row| row.id), page)
        })
        .await?;
    Ok(listing("keys", page, rows.into_iter().map(|row| (row.id.0, KeyView::from(row)))))
}

pub async fn revoke(admin: State, Id(id): Id) -> Answer<Json<KeyView>> {
    let id = key_id(&id)?;
    Ok(Json(admin.change(move |gateway| gateway.store.revoke_key(id)).await?.into()))
}

fn key_id(text: &str) -> Answer<KeyId> {
    text.parse().map_err(|()| Reason::KeyIdUnknown.into())
}

fn api_ids(catalog: &Catalog, names: &[String]) -> Answer<Vec<String>> {
    if names.is_empty() {
        return Err(Failure::invalid("body.apis", "name at least one API, or \"*\" for all"));
    }
    let id = |name: &String| match catalog.api(name) {
        Some(api) => Ok(api.id.to_string()),
        None if name == EVERY_API => Ok(name.clone()),
        None => {
            Err(Failure::invalid("body.apis", format_args!("no API has the slug or id `{name}`")))
        }
    };
    names.iter().map(id).collect()
}
