//! Billable calls and money, by day, account and API.

use axum::Json;
use jiff::civil::Date;
use serde::Deserialize;
use serde_json::Value;

use super::extract::Query;
use super::paging::{listing, page};
use super::{Answer, State};
use crate::clock::Timestamp;
use crate::store::UsageFilter;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    account: Option<String>,
    api: Option<String>,
    from: Option<Date>,
    to: Option<Date>,
    cursor: Option<i64>,
    limit: Option<u32>,
}

pub async fn list(admin: State, Query(query): Query<UsageQuery>) -> Answer<Json<Value>> {
    let page = page(query.cursor, query.limit)?;
    let rows = admin
        .report(move |gateway| {
            let catalog = gateway.catalog.load();
            gateway.store.usage(&UsageFilter {
                account: query
                    .account
                    .map(|name| gateway.store.account(&name))
                    .transpose()?
                    .map(|row| row.id),
                // An API that has left the configuration is still found by its id.
                api: query
                    .api
                    .map(|name| catalog.api(&name).map_or(name, |api| api.id.to_string())),
                from: Timestamp::from_date(query.from.unwrap_or(Date::MIN)),
                to: Timestamp::from_date(query.to.unwrap_or(Date::MAX)),
                page,
            })
        })
        .await?;
    Ok(listing("usage", page, rows.into_iter().map(|row| (row.id, row))))
}
