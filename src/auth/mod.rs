//! Who is calling, and whether they may.

mod directory;
mod flood;
pub mod secret;
mod terms;

use std::sync::Arc;

pub use directory::{Directory, Key};
pub use flood::FloodGuard;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};
pub use terms::{EVERY_API, KeyTerms};

use crate::catalog::Api;
use crate::errors::Reason;

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

/// `X-Api-Key`, or else the bearer token. A blank header counts as absent.
pub fn credential(headers: &HeaderMap) -> Result<&[u8], Reason> {
    match headers.get(X_API_KEY).map(|value| value.as_bytes().trim_ascii()) {
        Some(key) if !key.is_empty() => Ok(key),
        _ => bearer(headers),
    }
}

pub fn bearer(headers: &HeaderMap) -> Result<&[u8], Reason> {
    let value = headers.get(AUTHORIZATION).map(|value| value.as_bytes().trim_ascii());
    match value.filter(|value| !value.is_empty()).ok_or(Reason::KeyMissing)?.split_at_checked(7) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => Ok(token.trim_ascii()),
        _ => Err(Reason::AuthHeaderMalformed),
    }
}

pub fn authenticate(directory: &Directory, headers: &HeaderMap) -> Result<Arc<Key>, Reason> {
    directory.key(credential(headers)?)
}

pub fn authorize(key: &Key, api: &Api) -> Result<(), Reason> {
    if key.revoked {
        return Err(Reason::KeyRevoked);
    }
    key.terms.grants(&api.id).then_some(()).ok_or(Reason::KeyWrongApi)
}
