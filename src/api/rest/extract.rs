//! Reading a request's body, query and path, with failures from the catalogue.

use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::HeaderMap;
use http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Answer;
use crate::errors::{Failure, Reason};

const JSON_BYTES_MAX: usize = 64 * 1024;
const IDEMPOTENCY_KEY_BYTES_MAX: usize = 255;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// A JSON body, whatever its `Content-Type`: `curl -d` calls everything a form.
pub struct Body<T>(pub T);

pub struct Query<T>(pub T);

/// The `{id}` of the route.
pub struct Id(pub String);

pub struct IdempotencyKey(pub Option<String>);

pub async fn read_body(request: Request, bytes_max: usize) -> Answer<Bytes> {
    let read =
        tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), bytes_max))
            .await;
    Ok(read.map_err(|_| Reason::RequestTimeout)?.map_err(|_| Reason::BodyTooLarge)?)
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Answer<T> {
    let text = crate::base::text::decode(bytes).map_err(|_| Reason::JsonInvalid)?;
    // No body at all stands for an object with no fields.
    let value: Value =
        serde_json::from_str(if text.is_empty() { "{}" } else { &text }).map_err(|error| {
            Failure::from(Reason::JsonInvalid)
                .saying(format!("Request body is not valid JSON: {error}"))
        })?;
    if !value.is_object() {
        return Err(Failure::invalid("body", "expected a JSON object"));
    }
    parse_fields(value)
}

pub fn parse_fields<T: DeserializeOwned>(body: Value) -> Answer<T> {
    // Serde would also read a struct from a list of its fields.
    match ["cap", "limits", "scopes"].into_iter().find(|name| body[*name].is_array()) {
        Some(name) => Err(Failure::invalid(format!("body.{name}"), "expected a JSON object")),
        None => serde_path_to_error::deserialize(body).map_err(|error| invalid("body", error)),
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Answer<Self> {
        parse_json(&read_body(request, JSON_BYTES_MAX).await?).map(Self)
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Answer<Self> {
        let pairs = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        let fields = serde_urlencoded::Deserializer::new(pairs);
        serde_path_to_error::deserialize(fields).map(Self).map_err(|error| invalid("query", error))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Answer<Self> {
        let path = axum::extract::Path::from_request_parts(request, state).await;
        path.map(|path| Self(path.0))
            .map_err(|_| Failure::invalid("params.id", "expected UTF-8 text"))
    }
}

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Answer<Self> {
        Self::of(&request.headers)
    }
}

impl IdempotencyKey {
    pub fn of(request: &HeaderMap) -> Answer<Self> {
        match request.get("idempotency-key").map(|value| value.to_str().map(str::trim)) {
            None => Ok(Self(None)),
            Some(Ok(key)) if (1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&key.len()) => {
                Ok(Self(Some(key.to_owned())))
            }
            _ => Err(Failure::invalid(
                "headers.idempotency-key",
                "expected 1 to 255 ASCII characters",
            )),
        }
    }
}

fn invalid<E: std::fmt::Display>(part: &str, error: serde_path_to_error::Error<E>) -> Failure {
    let field = format!("{part}.{}", error.path());
    Failure::invalid(field.trim_end_matches('.'), error.inner())
}
