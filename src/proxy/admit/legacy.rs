//! Callora's older `/api/gateway/{apiId}`. It is an ordinary call, with other words for its refusals.

use http::HeaderMap;

use crate::auth::X_API_KEY;
use crate::errors::{Failure, Reason};

const ID_CHARS_MAX: usize = 50;

/// What the route checks before it looks at the key, which it takes only from `X-Api-Key`.
pub fn check(id_chars: usize, request: &HeaderMap) -> Result<(), Failure> {
    if id_chars > ID_CHARS_MAX {
        return Err(Failure::invalid("params.apiId", "API ID too long"));
    }
    let has_key = request.get(X_API_KEY).is_some_and(|key| !key.is_empty());
    has_key.then_some(()).ok_or_else(|| {
        Failure::from(Reason::KeyMissing).saying("Unauthorized: missing x-api-key header")
    })
}

pub fn reword(failure: Failure) -> Failure {
    match failure.reason {
        Reason::KeyUnknown | Reason::KeyWrongApi => failure.saying("Unauthorized: invalid API key"),
        Reason::KeyRevoked => failure.saying("Forbidden: API key has been revoked"),
        _ => failure,
    }
}
