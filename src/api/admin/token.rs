//! The token check in front of the admin routes.

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;

use super::{Answer, State};
use crate::auth::{self, secret};
use crate::errors::Reason;

pub async fn require_token(admin: State, request: Request, next: Next) -> Answer<Response> {
    let expected = secret::hash(admin.gateway.catalog.load().admin_token.expose().as_bytes());
    match auth::bearer(request.headers()) {
        Ok(token) if secret::matches(&expected, token) => Ok(next.run(request).await),
        _ => Err(Reason::AdminUnauthorized.into()),
    }
}
