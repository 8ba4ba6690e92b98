//! Accounts, their credits and their ledgers.

use std::collections::BTreeSet;

use axum::response::IntoResponse;
use axum::{Extension, Json};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::extract::{Body, Id, Query};
use super::paging::{listing, page};
use super::terms::{self, Fields};
use super::{Admin, Answer, State};
use crate::auth::{AccountRecord, AccountTerms};
use crate::billing::IDEMPOTENT_REPLAYED;
use crate::clock::Timestamp;
use crate::errors::Failure;
use crate::gateway::Gateway;
use crate::ledger::Money;
use crate::request_id::RequestId;
use crate::soroban;
use crate::store::{AccountRow, Credit, Entry};

const IDEMPOTENCY_KEY_BYTES_MAX: usize = 255;

#[derive(Serialize)]
pub struct AccountView {
    id: String,
    balance: Money,
    reserved: Money,
    #[serde(flatten)]
    terms: AccountTerms,
    suspended: bool,
    banned_users: BTreeSet<String>,
    vault: Option<String>,
    created_at: Timestamp,
}

impl AccountView {
    fn of(row: AccountRow, gateway: &Gateway) -> Self {
        Self {
            reserved: gateway.ledger.reserved(row.id),
            id: row.name,
            balance: row.balance,
            terms: row.record.terms,
            suspended: row.record.suspended,
            banned_users: row.record.banned_users,
            vault: row.record.vault,
            created_at: row.created_at,
        }
    }
}

/// An account's id goes into paths, headers and logs, so it has only characters that are safe there.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct AccountName(pub String);

impl TryFrom<String> for AccountName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.@:+|".contains(c);
        let valid = text.len() <= 128
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(allowed);
        valid.then_some(Self(text)).ok_or("an account id is up to 128 letters, digits and `-_.@:+|`, and starts with a letter or digit")
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ban {
    user: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Paging {
    cursor: Option<i64>,
    limit: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewCredit {
    amount: Money,
}

#[derive(Serialize)]
struct CreditView {
    entry: Entry,
    balance: Money,
}

pub async fn create(admin: State, Body(mut body): Body<Fields>) -> Answer<impl IntoResponse> {
    let name: AccountName = terms::take(&mut body, "id")?;
    let (vault, catalog) =
        (terms::take::<Option<String>>(&mut body, "vault")?, admin.gateway.catalog.load_full());
    if vault
        .as_ref()
        .is_some_and(|contract| catalog.chain.is_none() || !soroban::is_contract_address(contract))
    {
        return Err(Failure::invalid(
            "body.vault",
            "a vault is a contract address, which starts with C, and needs [soroban]",
        ));
    }
    let record = AccountRecord {
        terms: terms::of_account(&catalog, body)?,
        vault,
        ..AccountRecord::default()
    };
    let row = admin
        .change(move |gateway| gateway.store.create_account(&name.0, &record, gateway.clock.now()))
        .await?;
    Ok((StatusCode::CREATED, Json(AccountView::of(row, &admin.gateway))))
}

pub async fn show(admin: State, Id(name): Id) -> Answer<Json<AccountView>> {
    let row = admin.report(move |gateway| gateway.store.account(&name)).await?;
    Ok(Json(AccountView::of(row, &admin.gateway)))
}

pub async fn update(
    admin: State,
    Id(name): Id,
    Body(patch): Body<Fields>,
) -> Answer<Json<AccountView>> {
    let catalog = admin.gateway.catalog.load_full();
    edit(&admin, name, move |record| {
        terms::of_account(&catalog, terms::patched(&record.terms, &patch))
            .map(|terms| record.terms = terms)
    })
    .await
}

pub async fn set_suspended<const SUSPENDED: bool>(
    admin: State,
    Id(name): Id,
) -> Answer<Json<AccountView>> {
    edit(&admin, name, |record| {
        record.suspended = SUSPENDED;
        Ok(())
    })
    .await
}

pub async fn set_banned<const BANNED: bool>(
    admin: State,
    Id(name): Id,
    Body(ban): Body<Ban>,
) -> Answer<Json<AccountView>> {
    terms::check_user(&ban.user)?;
    edit(&admin, name, move |record| {
        if BANNED {
            record.banned_users.insert(ban.user.clone())
        } else {
            record.banned_users.remove(&ban.user)
        };
        Ok(())
    })
    .await
}

async fn edit(
    admin: &Admin,
    name: String,
    change: impl Fn(&mut AccountRecord) -> Answer<()> + Send + 'static,
) -> Answer<Json<AccountView>> {
    let _ = admin.gateway.ledger.flush().await;
    let row = admin.change(move |gateway| gateway.store.edit_account(&name, &change)).await?;
    Ok(Json(AccountView::of(row, &admin.gateway)))
}

pub async fn list(admin: State, Query(query): Query<Paging>) -> Answer<Json<Value>> {
    let page = page(query.cursor, query.limit)?;
    let rows = admin.report(move |gateway| gateway.store.accounts(page)).await?;
    Ok(listing(
        "accounts",
        page,
        rows.into_iter().map(|row| (row.id.0, AccountView::of(row, &admin.gateway))),
    ))
}

pub async fn credit(
    admin: State,
    Id(name): Id,
    Extension(request_id): Extension<RequestId>,
    headers: HeaderMap,
    Body(new): Body<NewCredit>,
) -> Answer<impl IntoResponse> {
    if new.amount == Money::ZERO {
        return Err(Failure::invalid("body.amount", "a credit is more than zero"));
    }
    let (idempotency_key, request_id) =
        (idempotency_key(&headers)?, request_id.as_str().to_owned());
    let _ = admin.gateway.ledger.flush().await;
    let (credited, balance) = admin
        .change(move |gateway| {
            let credit = Credit {
                account: gateway.store.account(&name)?.id,
                amount: new.amount,
                request_id,
                idempotency_key,
            };
            Ok((
                gateway.store.credit(&credit, gateway.clock.now())?,
                gateway.store.account(&name)?.balance,
            ))
        })
        .await?;
    let replayed = credited.replayed.then_some([(IDEMPOTENT_REPLAYED, "true")]);
    Ok((StatusCode::CREATED, replayed, Json(CreditView { entry: credited.entry, balance })))
}

pub async fn ledger(
    admin: State,
    Id(name): Id,
    Query(query): Query<Paging>,
) -> Answer<Json<Value>> {
    let page = page(query.cursor, query.limit)?;
    let entries = admin
        .report(move |gateway| gateway.store.entries(gateway.store.account(&name)?.id, page))
        .await?;
    Ok(listing("entries", page, entries.into_iter().map(|entry| (entry.id, entry))))
}

pub async fn vaults(admin: State, Query(query): Query<Paging>) -> Answer<Json<Value>> {
    let page = page(query.cursor, query.limit)?;
    let vaults = admin.report(move |gateway| gateway.store.vaults(page)).await?;
    Ok(listing("vaults", page, vaults.into_iter().map(|vault| (vault.id.0, vault))))
}

fn idempotency_key(headers: &HeaderMap) -> Answer<Option<String>> {
    let Some(value) = headers.get("idempotency-key") else { return Ok(None) };
    match value.to_str().map(str::trim) {
        Ok(key) if (1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&key.len()) => Ok(Some(key.to_owned())),
        _ => Err(Failure::invalid("headers.idempotency-key", "expected 1 to 255 ASCII characters")),
    }
}
