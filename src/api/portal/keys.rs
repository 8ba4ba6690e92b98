//! A customer's own keys. A new one is for APIs on the price list, and no route changes a key's terms.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::session::Customer;
use super::{Answer, State};
use crate::api::keys::{self, KeySummary, Rotation};
use crate::api::limit_use::{self, LimitsView};
use crate::api::rest::answers::Created;
use crate::api::rest::extract::{Body, Id, Query, parse_fields};
use crate::api::rest::paging::{Item, Listing, Paging, listing};
use crate::api::rest::patch::{Patch, patched};
use crate::auth::{Caller, Key};
use crate::base::clock::Timestamp;
use crate::catalog::{Catalog, Portal};
use crate::domain::{Cap, KeyName, KeyRecord, KeySettings, KeyTerms};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::store::KeyRow;

/// With no bound, rotating would give an account any number of working keys.
const OVERLAP_MAX: Duration = Duration::from_hours(24 * 7);

#[derive(Serialize, JsonSchema)]
pub struct KeyView {
    #[serde(flatten)]
    summary: KeySummary,
    apis: Vec<String>,
    expires_at: Option<Timestamp>,
}

impl Item for KeyView {
    const PLURAL: &str = "keys";
}

impl KeyView {
    fn of(row: KeyRow, text: Option<String>) -> Self {
        let summary = KeySummary::of(&row, text);
        let KeyTerms { apis, expires_at, .. } = row.record.terms;
        Self { summary, apis, expires_at }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    name: Option<KeyName>,
    cap: Option<Cap>,
    /// All of the price list's if absent.
    apis: Option<Vec<String>>,
}

pub async fn list(
    gateway: State,
    customer: Customer,
    Query(paging): Query<Paging>,
) -> Answer<Listing<KeyView>> {
    let page = paging.page()?;
    let rows = gateway.report(move |it| it.store.keys(Some(customer.account.id), page)).await?;
    Ok(listing(page, rows.into_iter().map(|row| (row.id.0, KeyView::of(row, None)))))
}

pub async fn create(
    gateway: State,
    customer: Customer,
    Body(new): Body<NewKey>,
) -> Answer<Created<KeyView>> {
    customer.check_active()?;
    let (portal, account) = (&customer.portal, customer.account.id);
    let record = KeyRecord {
        terms: KeyTerms {
            apis: offered(&gateway.catalog.load(), portal, new.apis)?,
            ..KeyTerms::default()
        },
        settings: KeySettings { name: new.name, cap: new.cap },
        ..KeyRecord::default()
    };
    gateway.admission.pace_new_keys(account)?;
    let (row, text) = keys::issue(&gateway, account, record, Some(customer.keys_max())).await?;
    Ok(Created { body: KeyView::of(row, Some(text)), replayed: false })
}

pub async fn update(
    gateway: State,
    customer: Customer,
    id: Id,
    Body(patch): Body<Patch<KeySettings>>,
) -> Answer<Json<KeyView>> {
    edit(&gateway, &customer, id, move |record| {
        parse_fields(patched(&record.settings, &patch.0).into())
            .map(|settings| record.settings = settings)
    })
    .await
}

pub async fn limits(gateway: State, customer: Customer, id: Id) -> Answer<Json<LimitsView>> {
    limit_use::view(&gateway, Caller::Key(own_key(&gateway, &customer, id)?)).await.map(Json)
}

pub async fn rotate(
    gateway: State,
    customer: Customer,
    id: Id,
    Body(rotation): Body<Rotation>,
) -> Answer<Json<KeyView>> {
    let id = own_key(&gateway, &customer, id)?.id;
    customer.check_active()?;
    let overlap = rotation.overlap()?;
    if overlap > OVERLAP_MAX {
        return Err(Failure::invalid("body.overlap", "the old text works for a week at most"));
    }
    gateway.admission.pace_new_keys(customer.account.id)?;
    let (row, text) = keys::rotate(&gateway, id, overlap).await?;
    Ok(Json(KeyView::of(row, Some(text))))
}

pub async fn revoke(gateway: State, customer: Customer, id: Id) -> Answer<Json<KeyView>> {
    edit(&gateway, &customer, id, |record| {
        record.revoked = true;
        Ok(())
    })
    .await
}

/// Another account's key looks like no key at all.
fn own_key(gateway: &Gateway, customer: &Customer, Id(id): Id) -> Answer<Arc<Key>> {
    let key = gateway.auth.directory.key_with_id(keys::parse_id(&id)?);
    Ok(key.filter(|key| key.account.id == customer.account.id).ok_or(Reason::KeyIdUnknown)?)
}

/// The ids of the chosen APIs, which must be on the price list.
fn offered(catalog: &Catalog, portal: &Portal, chosen: Option<Vec<String>>) -> Answer<Vec<String>> {
    let find = |name: &String| {
        let api = catalog.api(name)?;
        portal.offers.iter().position(|offer| offer.id == api.id)
    };
    let positions: Option<BTreeSet<_>> = match chosen {
        Some(names) => names.iter().map(find).collect(),
        None => Some((0..portal.offers.len()).collect()),
    };
    let positions = positions.filter(|positions| !positions.is_empty());
    let positions = positions.ok_or_else(|| {
        Failure::invalid("body.apis", "a key is for one or more of the APIs on the price list")
    })?;
    Ok(positions.into_iter().map(|position| portal.offers[position].id.to_string()).collect())
}

async fn edit(
    gateway: &Arc<Gateway>,
    customer: &Customer,
    id: Id,
    change: impl Fn(&mut KeyRecord) -> Answer<()> + Send + 'static,
) -> Answer<Json<KeyView>> {
    let id = own_key(gateway, customer, id)?.id;
    let row = gateway.change(move |it| it.store.edit_key(id, &change)).await?;
    Ok(Json(KeyView::of(row, None)))
}
