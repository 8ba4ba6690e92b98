//! Ordering a top-up, with a key or in the portal, and listing an account's payments.

use std::sync::Arc;

use http::{HeaderValue, Method};
use serde::{Deserialize, Serialize};

use super::billing::IDEMPOTENT_REPLAYED;
use super::rest::Answer;
use super::rest::answers::Created;
use super::rest::extract::{IdempotencyKey, parse_json};
use super::rest::paging::{Item, Listing, Paging, listing};
use crate::auth::Account;
use crate::base::ids::AccountId;
use crate::domain::{Money, Payment};
use crate::errors::{Dialect, Reason, Reply};
use crate::gateway::Gateway;
use crate::incoming::Incoming;
use crate::incoming::body::Trust;
use crate::payments;

const BODY_BYTES_MAX: u64 = 4096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewTopUp {
    amount: Money,
}

#[derive(Serialize)]
pub struct TopUp {
    id: String,
    url: Option<String>,
}

impl Item for Payment {
    const PLURAL: &str = "payments";
}

pub async fn order(
    gateway: &Arc<Gateway>,
    account: &Account,
    IdempotencyKey(key): IdempotencyKey,
    new: NewTopUp,
) -> Answer<Created<TopUp>> {
    let portal = gateway.catalog.load().portal()?;
    let (Payment { id, url, .. }, replayed) =
        payments::order(gateway, &portal, account, new.amount, key).await?;
    Ok(Created { body: TopUp { id, url }, replayed })
}

pub async fn order_with_key(request: &mut Incoming<'_>) -> Answer<Reply> {
    request.call.dialect = Dialect::Callora;
    let caller = request.authenticate(&request.catalog.account_auth).await?;
    request.require(&[Method::POST])?;
    let body = request.whole_body(BODY_BYTES_MAX, Trust::Proven).await?;
    let (gateway, account) = (request.gateway, caller.account().ok_or(Reason::KeyMissing)?);
    gateway.admission.pace_customer(account.id)?;
    let created =
        order(gateway, account, IdempotencyKey::of(request.headers())?, parse_json(&body)?).await?;
    let mut reply = Reply::json(201, &created.body);
    reply
        .headers
        .extend(created.replayed.then(|| (IDEMPOTENT_REPLAYED, HeaderValue::from_static("true"))));
    Ok(reply)
}

pub async fn list(
    gateway: &Arc<Gateway>,
    account: AccountId,
    paging: Paging,
) -> Answer<Listing<Payment>> {
    let page = paging.page()?;
    let payments = gateway.off_thread(move |it| it.store.payments(account, page)).await?;
    Ok(listing(page, payments.into_iter().map(|payment| (payment.number, payment))))
}
