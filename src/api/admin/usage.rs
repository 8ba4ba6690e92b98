//! What has been used: billable calls and money by day, and the share of each limit.

use axum::Json;
use jiff::civil::Date;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Answer, State};
use crate::api::limit_use::{self, LimitsView};
use crate::api::rest::extract::{Id, Query};
use crate::api::rest::paging::{Listing, listing, page};
use crate::auth::Caller;
use crate::base::clock::Timestamp;
use crate::errors::Reason;
use crate::store::{UsageFilter, UsageRow};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    account: Option<String>,
    api: Option<String>,
    #[schemars(with = "Option<String>", extend("format" = "date"))]
    from: Option<Date>,
    #[schemars(with = "Option<String>", extend("format" = "date"))]
    to: Option<Date>,
    /// The `next` of the page before.
    cursor: Option<i64>,
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
}

pub async fn list(admin: State, Query(query): Query<UsageQuery>) -> Answer<Listing<UsageRow>> {
    let page = page(query.cursor, query.limit)?;
    let rows = admin
        .gateway
        .report(move |gateway| {
            let catalog = gateway.catalog.load();
            gateway.store.usage(&UsageFilter {
                account: query.account.map(|name| gateway.store.account_id(&name)).transpose()?,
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
    Ok(listing(page, rows.into_iter().map(|row| (row.id, row))))
}

pub async fn account_limits(admin: State, Id(name): Id) -> Answer<Json<LimitsView>> {
    let account = admin.gateway.auth.directory.account(&name).ok_or(Reason::AccountUnknown)?;
    limit_use::view(&admin.gateway, Caller::Token { account, user: None }).await.map(Json)
}

pub async fn key_limits(admin: State, Id(id): Id) -> Answer<Json<LimitsView>> {
    let key = admin.gateway.auth.directory.application(&id).ok_or(Reason::KeyIdUnknown)?;
    limit_use::view(&admin.gateway, Caller::Key(key)).await.map(Json)
}
