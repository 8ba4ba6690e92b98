//! Issuing keys, and all that can be done to one afterwards.

use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::terms;
use super::{Admin, Answer, State};
use crate::api::rest::answers::Created;
use crate::api::rest::extract::{Body, Id, Query, parse_fields};
use crate::api::rest::paging::{Item, Listing, listing, page};
use crate::api::rest::patch::{Fields, Patch, patched};
use crate::auth::{secret, signing_secret};
use crate::base::clock::Timestamp;
use crate::base::ids::{KeyId, random_hex};
use crate::domain::{KeyRecord, KeySettings, KeyTerms};
use crate::errors::{Failure, Reason};
use crate::store::{KeyRow, NewKey};

const OVERLAP_DEFAULT: Duration = Duration::from_hours(24);

#[derive(Serialize, JsonSchema)]
pub struct KeyView {
    id: KeyId,
    /// These two are only in the answer that makes them.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    account: String,
    #[serde(flatten)]
    settings: KeySettings,
    #[serde(flatten)]
    terms: KeyTerms,
    signing: bool,
    revoked: bool,
    frozen: bool,
    created_at: Timestamp,
    /// The UTC day of its last billable call.
    #[schemars(with = "Option<String>")]
    last_used: Option<jiff::civil::Date>,
}

impl Item for KeyView {
    const PLURAL: &str = "keys";
}

impl KeyView {
    fn of(row: KeyRow, key: Option<String>) -> Self {
        let KeyRecord { terms, settings, revoked, frozen, signing_salt } = row.record;
        Self {
            id: row.id,
            secret: key
                .as_ref()
                .zip(signing_salt.as_ref())
                .map(|(key, salt)| signing_secret(key.as_bytes(), salt)),
            key,
            account: row.account_name,
            settings,
            terms,
            signing: signing_salt.is_some(),
            revoked,
            frozen,
            created_at: row.created_at,
            last_used: row.last_used,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyFilter {
    account: Option<String>,
    /// The `next` of the page before.
    cursor: Option<i64>,
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    overlap: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct NewKeyRequest {
    #[schemars(required)]
    account: Option<String>,
    signing: Option<bool>,
    #[serde(flatten)]
    #[schemars(with = "KeyFields")]
    fields: Fields,
}

/// For the schema: a request has a key's settings and its terms side by side.
#[derive(JsonSchema)]
#[expect(dead_code)]
pub struct KeyFields {
    #[serde(flatten)]
    settings: KeySettings,
    #[serde(flatten)]
    terms: KeyTerms,
}

/// Returns the settings, and then the terms.
fn split(fields: Fields) -> (Fields, Fields) {
    fields.into_iter().partition(|(name, _)| matches!(name.as_str(), "name" | "cap"))
}

pub async fn create(admin: State, Body(new): Body<NewKeyRequest>) -> Answer<Created<KeyView>> {
    let (account, signing) = (terms::required(new.account, "account")?, new.signing == Some(true));
    let (settings, fields) = split(new.fields);
    let record = KeyRecord {
        terms: terms::of_key(&admin.gateway.catalog.load(), fields)?,
        settings: parse_fields(settings.into())?,
        signing_salt: signing.then(random_hex::<32>),
        ..KeyRecord::default()
    };
    let key = secret::generate();
    let digest = secret::digest(key.as_bytes());
    let row = admin
        .gateway
        .change(move |gateway| {
            let account = gateway.store.account_id(&account)?;
            gateway.store.create_key(&NewKey { account, digest, record }, gateway.clock.now())
        })
        .await?;
    Ok(Created { body: KeyView::of(row, Some(key)), replayed: false })
}

pub async fn show(admin: State, Id(id): Id) -> Answer<Json<KeyView>> {
    let id = key_id(&id)?;
    Ok(Json(KeyView::of(
        admin.gateway.off_thread(move |gateway| gateway.store.key(id)).await?,
        None,
    )))
}

pub async fn list(admin: State, Query(filter): Query<KeyFilter>) -> Answer<Listing<KeyView>> {
    let page = page(filter.cursor, filter.limit)?;
    let rows = admin
        .gateway
        .off_thread(move |gateway| {
            let account = filter.account.map(|name| gateway.store.account_id(&name)).transpose()?;
            gateway.store.keys(account, page)
        })
        .await?;
    Ok(listing(page, rows.into_iter().map(|row| (row.id.0, KeyView::of(row, None)))))
}

pub async fn update(
    admin: State,
    Id(id): Id,
    Body(patch): Body<Patch<KeyFields>>,
) -> Answer<Json<KeyView>> {
    let (catalog, (settings, fields)) = (admin.gateway.catalog.load_full(), split(patch.0));
    edit(&admin, &id, move |record| {
        record.terms = terms::of_key(&catalog, patched(&record.terms, &fields))?;
        record.settings = parse_fields(patched(&record.settings, &settings).into())?;
        Ok(())
    })
    .await
}

pub async fn revoke(admin: State, Id(id): Id) -> Answer<Json<KeyView>> {
    edit(&admin, &id, |record| {
        record.revoked = true;
        Ok(())
    })
    .await
}

pub async fn thaw(admin: State, Id(id): Id) -> Answer<Json<KeyView>> {
    edit(&admin, &id, |record| {
        record.frozen = false;
        Ok(())
    })
    .await
}

/// The key keeps its id, and with it its terms, rates and quotas.
pub async fn rotate(
    admin: State,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> Answer<Json<KeyView>> {
    let overlap =
        rotation.overlap.as_deref().map_or(Ok(OVERLAP_DEFAULT), humantime::parse_duration);
    let overlap = overlap.map_err(|_| {
        Failure::invalid("body.overlap", "expected a time such as \"24h\" or \"0s\"")
    })?;
    let (id, key) = (key_id(&id)?, secret::generate());
    let digest = secret::digest(key.as_bytes());
    let row = admin
        .gateway
        .change(move |gateway| match gateway.store.key(id)?.record.revoked {
            true => Err(Failure::invalid("params.id", "a revoked key cannot be rotated").into()),
            false => gateway.store.rotate_key(id, digest, gateway.clock.now().after(overlap)),
        })
        .await?;
    Ok(Json(KeyView::of(row, Some(key))))
}

async fn edit(
    admin: &Admin,
    id: &str,
    change: impl Fn(&mut KeyRecord) -> Answer<()> + Send + 'static,
) -> Answer<Json<KeyView>> {
    let id = key_id(id)?;
    Ok(Json(KeyView::of(
        admin.gateway.change(move |gateway| gateway.store.edit_key(id, &change)).await?,
        None,
    )))
}

fn key_id(text: &str) -> Answer<KeyId> {
    text.parse().map_err(|()| Reason::KeyIdUnknown.into())
}
