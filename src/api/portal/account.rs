//! A customer's balance, limits, spend and ledger.

use std::time::Duration;

use axum::Json;
use serde_json::{Value, json};

use super::session::Customer;
use super::{Answer, State};
use crate::api::limit_use::{self, LimitsView};
use crate::api::period;
use crate::api::rest::answers::Csv;
use crate::api::rest::export;
use crate::api::rest::extract::Query;
use crate::api::rest::paging::{Listing, Paging, listing};
use crate::gateway::Gateway;
use crate::store::{Entry, UsageFilter, UsageRow};

/// Today and the 29 days before it.
const USAGE_SHOWN: Duration = Duration::from_hours(24 * 29);

pub async fn show(gateway: State, customer: Customer) -> Answer<Json<Value>> {
    let account = customer.account.clone();
    period::await_renewal(&gateway, &account.name).await;
    let read = move |gateway: &Gateway| {
        let row = gateway.store.account(&account.name)?;
        Ok((period::view(gateway, &row)?, row))
    };
    let (period, row) = gateway.report(read).await?;
    Ok(Json(json!({
        "id": row.name,
        "balance": row.balance,
        "owed": row.owed,
        "plan": row.record.terms.plan,
        "period": period,
        "discount": period::discount(&gateway, &row),
        "credit_limit": row.record.terms.credit_limit,
        "suspended": row.record.suspended,
        "has_vault": row.record.vault.is_some(),
        "max_keys": customer.keys_max(),
    })))
}

pub async fn limits(gateway: State, customer: Customer) -> Answer<Json<LimitsView>> {
    limit_use::view(&gateway, customer.as_caller()).await.map(Json)
}

pub async fn usage(
    gateway: State,
    customer: Customer,
    Query(paging): Query<Paging>,
) -> Answer<Listing<UsageRow>> {
    let (page, now) = (paging.page()?, gateway.clock.now());
    let from = now.before(USAGE_SHOWN).day();
    let filter = UsageFilter { account: Some(customer.account.id), api: None, from, to: now, page };
    let rows = gateway.report(move |it| it.store.usage(&filter)).await?;
    Ok(listing(page, rows.into_iter().map(|row| (row.id, row))))
}

pub async fn ledger(
    gateway: State,
    customer: Customer,
    Query(paging): Query<Paging>,
) -> Answer<Listing<Entry>> {
    let page = paging.page()?;
    let entries = gateway.report(move |it| it.store.entries(customer.account.id, page)).await?;
    Ok(listing(page, entries.into_iter().map(|entry| (entry.id, entry))))
}

pub async fn ledger_csv(gateway: State, customer: Customer) -> Answer<Csv> {
    // An export can be millions of rows, so it has the slower of the two rates as well.
    gateway.admission.pace_reads(customer.account.id)?;
    let _ = gateway.ledger.flush().await;
    Ok(export::ledger(gateway.0, customer.account.id))
}
