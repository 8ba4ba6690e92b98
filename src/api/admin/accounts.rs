//! Accounts, their credits and their ledgers.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::terms::{self, AccountFields};
use super::{Admin, Answer, State};
use crate::api::period::{self, PeriodView};
use crate::api::rest::answers::{Created, Csv};
use crate::api::rest::export;
use crate::api::rest::extract::{Body, Id, IdempotencyKey, Query};
use crate::api::rest::paging::{Item, Listing, Paging, listing, page};
use crate::api::rest::patch::{Fields, Patch, patched};
use crate::base::clock::Timestamp;
use crate::base::request_id::RequestId;
use crate::domain::{AccountRecord, AccountTerms, Money, NextPlan};
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;
use crate::protocols::soroban;
use crate::store::{AccountRow, Credit, Entry, Posted, VaultRow};
use crate::subscriptions;

#[derive(Serialize, JsonSchema)]
pub struct AccountView {
    id: String,
    balance: Money,
    reserved: Money,
    /// What charges could not collect. It is taken first from money that comes later.
    owed: Money,
    /// The billable responses of the last 30 days that were cut short and not charged.
    free_cuts: i64,
    #[serde(flatten)]
    terms: AccountTerms,
    /// If its plan has prices. A list of accounts leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    period: Option<PeriodView>,
    /// Set if it changes plan at the end of the period.
    #[serde(skip_serializing_if = "Option::is_none")]
    next_plan: Option<NextPlan>,
    suspended: bool,
    banned_users: BTreeSet<String>,
    vault: Option<String>,
    email: Option<String>,
    created_at: Timestamp,
}

impl Item for AccountView {
    const PLURAL: &str = "accounts";
}

impl Item for VaultRow {
    const PLURAL: &str = "vaults";
}

impl AccountView {
    fn of(row: AccountRow, gateway: &Gateway) -> Self {
        Self {
            reserved: gateway.ledger.reserved(row.id),
            id: row.name,
            balance: row.balance,
            owed: row.owed,
            free_cuts: row.free_cuts,
            terms: row.record.terms,
            period: None,
            next_plan: row.record.next_plan,
            suspended: row.record.suspended,
            banned_users: row.record.banned_users,
            vault: row.record.vault,
            email: row.record.email,
            created_at: row.created_at,
        }
    }

    async fn with_period(row: AccountRow, admin: &Admin) -> Answer<Self> {
        let read = move |gateway: &Gateway| {
            let period = period::view(gateway, &row)?;
            Ok(Self { period, ..Self::of(row, gateway) })
        };
        admin.gateway.off_thread(read).await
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
        valid.then_some(Self(text)).ok_or(
            "an account id is up to 128 letters, digits and `-_.@:+|`, \
             and starts with a letter or digit",
        )
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ban {
    user: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCredit {
    amount: Money,
}

#[derive(Serialize, JsonSchema)]
pub struct PostedView {
    entry: Entry,
    balance: Money,
    owed: Money,
}

impl From<Posted> for Created<PostedView> {
    fn from(Posted { entry, balance, owed, replayed }: Posted) -> Self {
        Self { body: PostedView { entry, balance, owed }, replayed }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct NewAccount {
    #[schemars(required)]
    id: Option<AccountName>,
    vault: Option<String>,
    #[serde(flatten)]
    #[schemars(with = "AccountFields")]
    terms: Fields,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Search {
    /// A part of the id or the email address, in either case.
    search: Option<String>,
    /// The `next` of the page before.
    cursor: Option<i64>,
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
}

pub async fn create(admin: State, Body(new): Body<NewAccount>) -> Answer<Created<AccountView>> {
    let (name, vault, catalog) =
        (terms::required(new.id, "id")?, new.vault, admin.gateway.catalog.load_full());
    if vault
        .as_ref()
        .is_some_and(|contract| catalog.chain.is_none() || !soroban::is_contract_address(contract))
    {
        return Err(Failure::invalid(
            "body.vault",
            "a vault is a contract address, which starts with C, and needs [soroban]",
        ));
    }
    let mut record = AccountRecord { vault, ..AccountRecord::default() };
    terms::set_account(&catalog, &mut record, new.terms)?;
    if terms::fee_of(&catalog, &record.terms) > Money::ZERO {
        let message =
            "A new account cannot pay a plan's fee; add credit first, and then set its plan";
        return Err(Failure::from(Reason::FeeUncovered).saying(message));
    }
    let row = admin
        .gateway
        .change(move |gateway| gateway.store.create_account(&name.0, &record, gateway.clock.now()))
        .await?;
    Ok(Created { body: AccountView::with_period(row, &admin).await?, replayed: false })
}

pub async fn show(admin: State, Id(name): Id) -> Answer<Json<AccountView>> {
    period::await_renewal(&admin.gateway, &name).await;
    let row = admin.gateway.report(move |gateway| gateway.store.account(&name)).await?;
    AccountView::with_period(row, &admin).await.map(Json)
}

pub async fn update(
    admin: State,
    Id(name): Id,
    Extension(request_id): Extension<RequestId>,
    Body(patch): Body<Patch<AccountFields<'static>>>,
) -> Answer<Json<AccountView>> {
    let (gateway, names_plan) = (&admin.gateway, patch.0.contains_key("plan"));
    let catalog = gateway.catalog.load_full();
    let apply = move |record: &mut AccountRecord| {
        let fields = AccountFields { terms: &record.terms, email: record.email.as_deref() };
        let fields = patched(&fields, &patch.0);
        terms::set_account(&catalog, record, fields)
    };
    if !names_plan {
        return edit(&admin, name, apply).await;
    }
    let account = admin.account(name).await?;
    let mut wanted = AccountRecord::clone(&account.record.load());
    apply(&mut wanted)?;
    let _ = gateway.ledger.flush().await;
    let (plan, apply) = (wanted.terms.plan.as_deref(), Arc::new(apply));
    let row = subscriptions::change(gateway, &account, plan, apply, request_id.as_str()).await?;
    AccountView::with_period(row, &admin).await.map(Json)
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
    let row =
        admin.gateway.change(move |gateway| gateway.store.edit_account(&name, &change)).await?;
    AccountView::with_period(row, admin).await.map(Json)
}

pub async fn list(admin: State, Query(query): Query<Search>) -> Answer<Listing<AccountView>> {
    let page = page(query.cursor, query.limit)?;
    let rows = admin
        .gateway
        .report(move |gateway| gateway.store.accounts(&query.search.unwrap_or_default(), page))
        .await?;
    Ok(listing(page, rows.into_iter().map(|row| (row.id.0, AccountView::of(row, &admin.gateway)))))
}

pub async fn credit(
    admin: State,
    Id(name): Id,
    Extension(request_id): Extension<RequestId>,
    IdempotencyKey(idempotency_key): IdempotencyKey,
    Body(new): Body<NewCredit>,
) -> Answer<Created<PostedView>> {
    if new.amount == Money::ZERO {
        return Err(Failure::invalid("body.amount", "a credit is more than zero"));
    }
    let request_id = request_id.as_str().to_owned();
    let _ = admin.gateway.ledger.flush().await;
    let posted = admin
        .gateway
        .change(move |gateway| {
            let credit = Credit {
                account: gateway.store.account_id(&name)?,
                amount: new.amount,
                request_id,
                idempotency_key,
            };
            gateway.store.credit(&credit, gateway.clock.now())
        })
        .await?;
    Ok(posted.into())
}

pub async fn ledger(
    admin: State,
    Id(name): Id,
    Query(query): Query<Paging>,
) -> Answer<Listing<Entry>> {
    let page = query.page()?;
    period::await_renewal(&admin.gateway, &name).await;
    let entries = admin
        .gateway
        .report(move |gateway| gateway.store.entries(gateway.store.account_id(&name)?, page))
        .await?;
    Ok(listing(page, entries.into_iter().map(|entry| (entry.id, entry))))
}

pub async fn ledger_csv(admin: State, Id(name): Id) -> Answer<Csv> {
    let account = admin.gateway.report(move |gateway| gateway.store.account_id(&name)).await?;
    Ok(export::ledger(admin.gateway.clone(), account))
}

pub async fn vaults(admin: State, Query(query): Query<Paging>) -> Answer<Listing<VaultRow>> {
    let page = query.page()?;
    let vaults = admin.gateway.report(move |gateway| gateway.store.vaults(page)).await?;
    Ok(listing(page, vaults.into_iter().map(|vault| (vault.id.0, vault))))
}
