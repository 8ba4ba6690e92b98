//! What wraps every route: the request id and the error envelope.

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::HeaderValue;
use http::header::{ALLOW, CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};

use crate::base::request_id::{RequestId, X_REQUEST_ID};
use crate::errors::{Dialect, Failure, FailureSource};

/// A handler's failure rides on an empty response until [`envelope`] renders it with the request id.
impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        axum::Extension(self).into_response()
    }
}

/// These routes have one dialect, whatever callers are given, so that scripts can rely on it.
pub async fn envelope(mut request: Request, next: Next) -> Response {
    let id = RequestId::of(request.headers());
    request.extensions_mut().insert(id.clone());
    let mut response = next.run(request).await;
    if let Some(failure) = response.extensions_mut().remove::<Failure>() {
        if let Some(cause) = failure.cause() {
            let (request_id, reason) = (id.as_str(), failure.reason.info().name);
            match failure.reason.info().source {
                FailureSource::Client => {
                    tracing::warn!(request_id, reason, cause, "a request failed")
                }
                _ => tracing::error!(request_id, reason, cause, "a request failed"),
            }
        }
        let (reply, allowed) =
            (failure.render(Dialect::Callora, id.as_str()), response.headers_mut().remove(ALLOW));
        response = (reply.status, reply.body).into_response();
        response.headers_mut().extend(reply.headers);
        response.headers_mut().extend(allowed.map(|methods| (ALLOW, methods)));
    }
    response.headers_mut().insert(&X_REQUEST_ID, id.header());
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
