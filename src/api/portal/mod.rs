//! The customers' portal, on its own listener. It faces the internet.
//!
//! No route takes an account's name. A handler gets its account from [`session::Customer`] alone.

mod account;
mod checkout;
mod guard;
mod keys;
mod oauth;
mod session;
mod sign_in;

use std::sync::Arc;

use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{get, patch, post};
use axum::{Json, Router};
pub use guard::Peer;
use guard::Visit;
use serde_json::{Value, json};

use super::pages::PORTAL;
use super::rest::Answer;
use super::rest::envelope::envelope;
use crate::catalog::CALLBACK_PATH;
use crate::errors::{Failure, Reason};
use crate::gateway::Gateway;

type State = axum::extract::State<Arc<Gateway>>;

/// Each request must carry its [`Peer`].
pub fn router(gateway: Arc<Gateway>) -> Router {
    Router::new()
        .route("/api/site", get(site))
        .route("/api/session", get(session::show))
        .route("/api/sign-in/link", post(sign_in::by_link))
        .route("/api/sign-in/oidc", post(sign_in::begin_oidc))
        .route("/api/sign-in/oidc/finish", post(sign_in::finish_oidc))
        .route("/api/sign-out", post(session::end))
        .route("/api/account", get(account::show))
        .route("/api/limits", get(account::limits))
        .route("/api/usage", get(account::usage))
        .route("/api/ledger", get(account::ledger))
        .route("/api/ledger.csv", get(account::ledger_csv))
        .route("/api/payments", get(checkout::list))
        .route("/api/top-ups", post(checkout::order))
        .route("/api/keys", get(keys::list).post(keys::create))
        .route("/api/keys/{id}", patch(keys::update))
        .route("/api/keys/{id}/limits", get(keys::limits))
        .route("/api/keys/{id}/rotate", post(keys::rotate))
        .route("/api/keys/{id}/revoke", post(keys::revoke))
        .route("/api/consent/show", post(oauth::show_consent))
        .route("/api/consent", post(oauth::decide))
        .route("/return/{id}", get(checkout::come_back))
        .route("/return/{id}/state", get(checkout::state))
        .route_layer(from_fn_with_state(gateway.clone(), guard::admit_visitor))
        .merge(oauth::router(gateway.clone()))
        .route("/{id}/webhook", post(checkout::webhook))
        .route("/", get(async || PORTAL.page()))
        .route(CALLBACK_PATH, get(async || PORTAL.page()))
        .route("/assets/{*id}", get(async |path| PORTAL.asset(path)))
        .fallback(async || Failure::from(Reason::RouteNotFound))
        .method_not_allowed_fallback(async || Failure::from(Reason::MethodNotAllowed))
        .layer(from_fn_with_state(gateway.clone(), guard::log_refusal))
        .layer(from_fn(envelope))
        .with_state(gateway)
}

/// All that anyone may know.
async fn site(gateway: State, visit: Visit) -> Answer<Json<Value>> {
    let (portal, catalog) = (&visit.portal, gateway.catalog.load());
    let mut plans: Vec<_> = catalog.plans.iter().filter(|plan| plan.public).collect();
    plans.sort_by_key(|plan| plan.fee);
    Ok(Json(json!({
        "name": portal.name,
        "currency": catalog.currency,
        "apis": portal.offers,
        "plans": plans,
        "oidc": portal.oidc().is_ok(),
        "signup": portal.sign_up.as_ref().map(|it| json!({ "trial_credit": it.trial_credit })),
        "top_ups": portal.payment_provider().ok().map(|provider| provider.terms()),
    })))
}
