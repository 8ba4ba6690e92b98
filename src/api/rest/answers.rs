//! The answers that are more than a 200 with JSON.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::Serialize;

use crate::api::billing::IDEMPOTENT_REPLAYED;

pub struct Created<T> {
    pub body: T,
    /// An earlier request with this idempotency key made it.
    pub replayed: bool,
}

/// 503 unless the first field is true.
pub struct Verdict<T>(pub bool, pub T);

pub struct Csv(pub axum::body::Body);

pub struct Exposition(pub String);

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        let replayed = self.replayed.then_some([(IDEMPOTENT_REPLAYED, "true")]);
        (StatusCode::CREATED, replayed, Json(self.body)).into_response()
    }
}

impl<T: Serialize> IntoResponse for Verdict<T> {
    fn into_response(self) -> Response {
        (if self.0 { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(self.1))
            .into_response()
    }
}

impl IntoResponse for Csv {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/csv; charset=utf-8")], self.0).into_response()
    }
}

impl IntoResponse for Exposition {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.0).into_response()
    }
}
