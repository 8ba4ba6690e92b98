//! Issuing keys, and all that can be done to one afterwards.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::terms;
use super::{Admin, Answer, State};
use crate::api::keys::{self, KeySummary, Rotation};
use crate::api::rest::answers::Created;
use crate::api::rest::extract::{Body, Id, Query, parse_fields};
use crate::api::rest::paging::{Item, Listing, listing, page};
use crate::api::rest::patch::{Fields, Patch, patched};
use crate::base::ids::random_hex;
use crate::domain::{KeyRecord, KeySettings, KeyTerms};
use crate::store::KeyRow;

#[derive(Serialize, JsonSchema)]
pub struct KeyView {
    #[serde(flatten)]
    summary: KeySummary,
    account: String,
    #[serde(flatten)]
    terms: KeyTerms,
    signing: bool,
}

impl Item for KeyView {
    const PLURAL: &str = "keys";
}

impl KeyView {
    fn of(row: KeyRow, text: Option<String>) -> Self {
        let summary = KeySummary::of(&row, text);
        let KeyRecord { terms, signing_salt, .. } = row.record;
        Self { summary, account: row.account_name, terms, signing: signing_salt.is_some() }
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
        terms: terms::of_key(&admin.gateway.catalog.load(), fields, None)?,
        settings: parse_fields(settings.into())?,
        signing_salt: signing.then(random_hex::<32>),
        ..KeyRecord::default()
    };
    let (row, text) =
        keys::issue(&admin.gateway, admin.account_id(account).await?, record, None).await?;
    Ok(Created { body: KeyView::of(row, Some(text)), replayed: false })
}

pub async fn show(admin: State, Id(id): Id) -> Answer<Json<KeyView>> {
    let id = keys::parse_id(&id)?;
    let row = admin.gateway.report(move |gateway| gateway.store.key(id)).await?;
    Ok(Json(KeyView::of(row, None)))
}

pub async fn list(admin: State, Query(filter): Query<KeyFilter>) -> Answer<Listing<KeyView>> {
    let page = page(filter.cursor, filter.limit)?;
    let rows = admin
        .gateway
        .report(move |gateway| {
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
        record.terms =
            terms::of_key(&catalog, patched(&record.terms, &fields), record.terms.plan.as_deref())?;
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

pub async fn rotate(
    admin: State,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> Answer<Json<KeyView>> {
    let (row, text) =
        keys::rotate(&admin.gateway, keys::parse_id(&id)?, rotation.overlap()?).await?;
    Ok(Json(KeyView::of(row, Some(text))))
}

async fn edit(
    admin: &Admin,
    id: &str,
    change: impl Fn(&mut KeyRecord) -> Answer<()> + Send + 'static,
) -> Answer<Json<KeyView>> {
    let id = keys::parse_id(id)?;
    let row = admin.gateway.change(move |gateway| gateway.store.edit_key(id, &change)).await?;
    Ok(Json(KeyView::of(row, None)))
}
