//! The portal as an OAuth authorization server, for agents that cannot send a key.
//!
//! Registrations, pending requests, codes and tokens are sealed values. Only a grant is stored, as a key,
//! so a stranger can make the store keep nothing.

mod clients;
mod consent;
mod tokens;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
pub use consent::{decide, show_consent};
use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN};
use http::{HeaderValue, Method, StatusCode};
use serde_json::{Value, json};

use super::{Answer, Peer, State, Visit};
use crate::base::request_id::RequestId;
use crate::errors::{Dialect, Failure, Reason};
use crate::gateway::Gateway;

const BODY_BYTES_MAX: usize = 16 * 1024;

pub fn router(gateway: Arc<Gateway>) -> Router<Arc<Gateway>> {
    Router::new()
        .route("/.well-known/oauth-authorization-server", get(metadata))
        .route("/oauth/register", post(clients::register))
        .route("/oauth/authorize", get(consent::authorize))
        .route("/oauth/token", post(tokens::issue))
        .route_layer(DefaultBodyLimit::max(BODY_BYTES_MAX))
        .route_layer(from_fn_with_state(gateway, admit_client))
}

/// A refusal with one of OAuth's own codes.
#[derive(Clone)]
struct Refusal(&'static str, Failure);

impl Refusal {
    fn new(code: &'static str, message: &'static str) -> Self {
        Self(code, Failure::from(Reason::OauthRefused).saying(message))
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self("temporarily_unavailable", failure)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        Extension(self).into_response()
    }
}

/// These routes use no cookie, so any page may call them.
async fn admit_client(
    gateway: State,
    Extension(Peer(peer)): Extension<Peer>,
    Extension(id): Extension<RequestId>,
    mut request: Request,
    next: Next,
) -> Answer<Response> {
    let visit = Visit::begin(&gateway, peer, request.headers())?;
    if !gateway.catalog.load().apis.iter().any(|api| api.auth.oauth) {
        return Err(Reason::RouteNotFound.into());
    }
    request.extensions_mut().insert(visit);
    let mut response = match *request.method() {
        Method::OPTIONS => StatusCode::NO_CONTENT.into_response(),
        _ => next.run(request).await,
    };
    if let Some(Refusal(code, failure)) = response.extensions_mut().remove() {
        if gateway.admission.may_log_portal_refusal() {
            let (request_id, reason, cause) =
                (id.as_str(), failure.reason.info().name, failure.cause());
            tracing::info!(request_id, reason, code, cause, "an OAuth request was refused");
        }
        let reply = failure.render(Dialect::Callora, id.as_str());
        let body = json!({ "error": code, "error_description": failure.message() });
        response = (reply.status, reply.headers, body.to_string()).into_response();
    }
    for name in [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_ALLOW_HEADERS] {
        response.headers_mut().insert(name, HeaderValue::from_static("*"));
    }
    Ok(response)
}

/// RFC 8414.
async fn metadata(Visit { portal, .. }: Visit) -> Json<Value> {
    let issuer = &portal.origin;
    Json(json!({
        "issuer": issuer,
        "authorization_endpoint": format!("{issuer}/oauth/authorize"),
        "token_endpoint": format!("{issuer}/oauth/token"),
        "registration_endpoint": format!("{issuer}/oauth/register"),
        "response_types_supported": ["code"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": ["none"],
        "client_id_metadata_document_supported": true,
        "authorization_response_iss_parameter_supported": true,
    }))
}
