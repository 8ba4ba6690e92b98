//! Paying: the order, the customer's return from the provider, and the provider's webhook.

use axum::Json;
use axum::extract::Request;
use axum::response::Redirect;
use http::StatusCode;
use serde_json::{Value, json};

use super::session::Customer;
use super::{Answer, State, Visit};
use crate::api::rest::answers::Created;
use crate::api::rest::extract::{Body, Id, IdempotencyKey, Query, read_body};
use crate::api::rest::paging::{Listing, Paging};
use crate::api::top_ups::{self, NewTopUp, TopUp};
use crate::domain::Payment;
use crate::errors::Reason;
use crate::observe::metrics::{self, PaymentOutcome};
use crate::payments;
use crate::store::PaymentLookup;

const EVENT_BYTES_MAX: usize = 256 * 1024;

pub async fn list(
    gateway: State,
    customer: Customer,
    Query(paging): Query<Paging>,
) -> Answer<Listing<Payment>> {
    top_ups::list(&gateway, customer.account.id, paging).await
}

pub async fn order(
    gateway: State,
    customer: Customer,
    key: IdempotencyKey,
    Body(new): Body<NewTopUp>,
) -> Answer<Created<TopUp>> {
    customer.check_active()?;
    top_ups::order(&gateway, &customer.account, key, new).await
}

/// This and [`state`] need no session, since whoever ordered with a key has none.
pub async fn come_back(gateway: State, visit: Visit, id: Id) -> Answer<Redirect> {
    let (provider, payment) = (visit.portal.payment_provider()?, find(&gateway, id).await?);
    gateway.admission.pace_reads(payment.account)?;
    // The webhook or the sweep will do what cannot be done now.
    if let Err(error) = payments::refresh(&gateway, provider, &payment).await {
        tracing::warn!(payment = payment.id, %error, "cannot ask about a payment");
    }
    Ok(Redirect::to(&format!("/#/payment/{}", payment.id)))
}

/// All that someone learns from having a payment's id.
pub async fn state(gateway: State, id: Id) -> Answer<Json<Value>> {
    Ok(Json(json!({ "state": find(&gateway, id).await?.state })))
}

async fn find(gateway: &State, Id(id): Id) -> Answer<Payment> {
    let payment = gateway.off_thread(move |it| it.store.payment(PaymentLookup::Id(&id))).await?;
    Ok(payment.ok_or(Reason::PaymentUnknown)?)
}

pub async fn webhook(gateway: State, Id(name): Id, request: Request) -> Answer<StatusCode> {
    let portal = gateway.catalog.load().portal()?;
    let provider = Some(portal.payment_provider()?).filter(|it| it.name() == name);
    let (provider, headers) = (provider.ok_or(Reason::RouteNotFound)?, request.headers().clone());
    let body = read_body(request, EVENT_BYTES_MAX).await?;
    let event = provider.read_event(&headers, &body, gateway.clock.now()).inspect_err(|failure| {
        if failure.reason == Reason::EventSignatureInvalid {
            metrics::count_payment(PaymentOutcome::BadSignature);
        }
    });
    if let Some(event) = event? {
        payments::apply(&gateway, provider.name(), event).await?;
    }
    Ok(StatusCode::OK)
}
